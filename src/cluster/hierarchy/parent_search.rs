//! Searches the hierarchy for the best parent of this node.
//!
//! In the published design on which this hierarchy is based, a joining node broadcasts its summary.
//! Here it does a beam search instead. It probes the roots, and then descends into the few subtrees
//! that hold most of its file names, so a search costs only a few probes for each level.
//!
//! Candidates are ranked by closeness, a number from 0 to 1. It is the similarity of two nodes'
//! files or, under the proximity policy, a measure of how short their round trip is.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::message::{ChildCapacity, ProbeReply};
use super::settings::AttachmentPolicy;
use crate::cluster::membership::NodeId;

/// The closeness (from 0 to 1, by similar files or a short round trip) from which a candidate is a
/// good parent.
pub const GOOD_PARENT_CLOSENESS: f32 = 0.1;
/// The closeness below which a node leaves its parent for any good one. It is lower than that of a good
/// parent, so that a node near the threshold does not move back and forth.
const POOR_PARENT_CLOSENESS: f32 = 0.07;
/// How much closer a candidate must be for a node to leave a parent that is not poor.
const MIN_CLOSENESS_GAIN_TO_MOVE: f32 = 0.15;
/// Each level of depth adds a hop to every query. With this penalty, the higher of two candidates wins
/// if they are about equally close.
const CLOSENESS_PENALTY_PER_LEVEL: f32 = 0.03;
/// How many subtrees the search descends into on each level.
const BEAM_WIDTH: usize = 8;
/// The round-trip time that gives a closeness of one half under the proximity policy.
const HALF_CLOSENESS_ROUND_TRIP: Duration = Duration::from_millis(2);
/// After so many failed searches in a row, a node settles for whatever position it can get.
const MAX_SEARCH_RETRIES: u32 = 4;

/// The state of one search for a parent. It goes in rounds of probes, and ends with a request to attach
/// or to become a root.
pub struct ParentSearch {
    /// A random number that matches replies to this search.
    pub id: u32,
    /// When the current round stops waiting for replies.
    pub round_deadline: Instant,
    /// The request to attach, or to become a root, that is waiting for its answer.
    pub pending_request: Option<SearchDecision>,
    attachment_policy: AttachmentPolicy,
    probed_nodes: BTreeSet<NodeId>,
    pending_probes: BTreeMap<NodeId, PendingProbe>,
    candidates: Vec<ParentCandidate>,
    /// The subtrees and roots that replies have named, for the next round.
    subtrees_to_probe: Vec<SubtreeToProbe>,
    roots_to_probe: BTreeSet<NodeId>,
    /// The nodes that have replied as roots, keyed by the order in which they joined the cluster.
    replied_roots_by_join_order: BTreeMap<usize, NodeId>,
    has_probed_seeds: bool,
    /// Whether a request to attach, or to become a root, has been refused or has gone unanswered.
    has_failed_request: bool,
}

struct PendingProbe {
    sent_at: Instant,
    /// Whether the connection was known to be open, so that the round trip does not include a handshake.
    is_on_open_connection: bool,
}

/// A node that has replied to a probe, and may be the parent because it joined the cluster before
/// this one.
#[derive(Clone, Copy)]
struct ParentCandidate {
    node: NodeId,
    closeness: f32,
    depth: Option<u8>,
    child_capacity: ChildCapacity,
}

/// A subtree that the search may descend into.
struct SubtreeToProbe {
    top_node: NodeId,
    expected_closeness: f32,
    /// The depth of the highest node in the subtree that has room for another child.
    free_slot_depth: u8,
}

/// The searching node's current position and limits.
pub struct SearchContext {
    pub parent: Option<NodeId>,
    pub is_root: bool,
    /// Whether the node is a root although roots that joined the cluster earlier already meet the
    /// limit on roots.
    pub is_surplus_root: bool,
    /// False while closeness depends on file similarity, and the node has no summary yet.
    pub can_measure_closeness: bool,
    /// The height of the node's own subtree, which moves with it.
    pub own_subtree_height: u8,
    pub max_depth: u8,
    pub max_roots: usize,
    pub consecutive_failed_searches: u32,
}

/// What a node should do at the end of a search.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SearchDecision {
    KeepCurrentPosition,
    /// Ask this node to be the parent.
    Attach(NodeId),
    /// Ask the root that joined the cluster first for permission to become a root. It grants that
    /// to one node at a time, or else a fleet that starts all at once would consist of roots alone.
    RequestRoot {
        arbiter: NodeId,
        is_needed: bool,
    },
    /// Become a root without permission, because there is nobody to ask.
    BecomeRoot,
    /// Search again after a pause.
    Retry,
}

impl SearchContext {
    fn may_retry(&self) -> bool {
        self.consecutive_failed_searches < MAX_SEARCH_RETRIES
    }
}

impl ParentSearch {
    pub fn new(id: u32, attachment: AttachmentPolicy, now: Instant) -> Self {
        Self {
            id,
            round_deadline: now,
            pending_request: None,
            attachment_policy: attachment,
            probed_nodes: BTreeSet::new(),
            pending_probes: BTreeMap::new(),
            candidates: Vec::new(),
            subtrees_to_probe: Vec::new(),
            roots_to_probe: BTreeSet::new(),
            replied_roots_by_join_order: BTreeMap::new(),
            has_probed_seeds: false,
            has_failed_request: false,
        }
    }

    /// Starts to wait for a node's reply. Returns false if this search has probed the node before.
    pub fn begin_probe(&mut self, node: NodeId, now: Instant) -> bool {
        let is_new = self.probed_nodes.insert(node);
        if is_new {
            self.pending_probes
                .insert(node, PendingProbe { sent_at: now, is_on_open_connection: false });
        }
        is_new
    }

    /// Takes in the reply to a probe. Returns true if the sender must be probed again, which the proximity
    /// policy needs because a first round trip includes connecting.
    pub fn record_probe_reply(
        &mut self,
        from: NodeId,
        sender_seniority: usize,
        own_seniority: usize,
        reply: ProbeReply,
        now: Instant,
    ) -> bool {
        let Some(probe) = self.pending_probes.remove(&from) else { return false };
        let closeness = match self.attachment_policy {
            AttachmentPolicy::Content => reply.file_similarity,
            AttachmentPolicy::Proximity if probe.is_on_open_connection => {
                let round_trip = now - probe.sent_at;
                1.0 / (1.0 + round_trip.div_duration_f32(HALF_CLOSENESS_ROUND_TRIP))
            }
            AttachmentPolicy::Proximity => {
                self.pending_probes
                    .insert(from, PendingProbe { sent_at: now, is_on_open_connection: true });
                return true;
            }
        };
        let ProbeReply {
            depth,
            child_capacity: capacity,
            children_to_probe: child_hints,
            known_tree_roots: roots,
            ..
        } = reply;
        self.roots_to_probe.extend(roots);
        if depth == Some(0) {
            self.replied_roots_by_join_order.insert(sender_seniority, from);
        }
        if sender_seniority < own_seniority {
            self.candidates.push(ParentCandidate {
                node: from,
                closeness,
                depth,
                child_capacity: capacity,
            });
        }
        let Some(depth) = depth else { return false };
        for hint in child_hints {
            self.subtrees_to_probe.push(SubtreeToProbe {
                top_node: hint.node,
                expected_closeness: match self.attachment_policy {
                    AttachmentPolicy::Content => hint.file_name_overlap,
                    AttachmentPolicy::Proximity => closeness,
                },
                free_slot_depth: depth.saturating_add(hint.free_slot_depth).saturating_add(1),
            });
        }
        false
    }

    /// Stops waiting for any answer from a node that has refused this one, or cannot be reached.
    pub fn give_up_on(&mut self, node: NodeId) {
        self.pending_probes.remove(&node);
        if let Some(
            SearchDecision::Attach(asked) | SearchDecision::RequestRoot { arbiter: asked, .. },
        ) = self.pending_request
            && asked == node
        {
            self.fail_pending_request();
        }
    }

    /// Treats the pending request, if there is one, as refused. After a refused attach the next best
    /// candidate is tried. After a refused request to become a root, the whole search is retried.
    fn fail_pending_request(&mut self) {
        match self.pending_request.take() {
            Some(SearchDecision::Attach(node)) => {
                self.candidates.retain(|candidate| candidate.node != node)
            }
            Some(_) => self.pending_request = Some(SearchDecision::Retry),
            None => return,
        }
        self.has_failed_request = true;
    }

    /// Returns whether a probe or a request is still waiting for its answer.
    pub fn is_awaiting_reply(&self) -> bool {
        !self.pending_probes.is_empty()
            || self.pending_request.is_some_and(|request| request != SearchDecision::Retry)
    }

    /// Gives up on the nodes that have not answered, and returns the nodes to probe in the next round.
    pub fn end_round_and_choose_probes(&mut self, context: &SearchContext) -> Vec<NodeId> {
        self.pending_probes.clear();
        self.fail_pending_request();

        // A node that already has somewhere to be explores only the subtrees that look promising.
        let has_fallback = context.parent.is_some()
            || (context.is_root && !context.is_surplus_root)
            || self
                .choose_best_parent(
                    ChildCapacity::HasFreeSlot,
                    0.0,
                    context.own_subtree_height,
                    context,
                )
                .is_some();
        let mut subtrees = std::mem::take(&mut self.subtrees_to_probe);
        subtrees.retain(|subtree| {
            let is_promising = subtree.expected_closeness >= POOR_PARENT_CLOSENESS;
            !self.probed_nodes.contains(&subtree.top_node) && (is_promising || !has_fallback)
        });
        let score = |subtree: &SubtreeToProbe| {
            let is_too_deep = subtree.free_slot_depth >= context.max_depth;
            let depth_penalty = CLOSENESS_PENALTY_PER_LEVEL * f32::from(subtree.free_slot_depth);
            subtree.expected_closeness - depth_penalty - f32::from(is_too_deep)
        };
        subtrees.sort_by(|left, right| score(right).total_cmp(&score(left)));

        let roots = std::mem::take(&mut self.roots_to_probe).into_iter();
        roots.chain(subtrees.iter().take(BEAM_WIDTH).map(|subtree| subtree.top_node)).collect()
    }

    /// Returns true if no root has replied, so that arbitrary members should be probed. It does so at most
    /// once in a search.
    pub fn begin_seed_probes_if_needed(&mut self) -> bool {
        let needs_seeds = self.replied_roots_by_join_order.is_empty() && !self.has_probed_seeds;
        self.has_probed_seeds |= needs_seeds;
        needs_seeds
    }

    /// Returns the nodes that have replied as roots, in the order in which they joined the cluster.
    pub fn replied_roots(&self) -> Vec<NodeId> {
        self.replied_roots_by_join_order.values().copied().collect()
    }

    /// Returns the closeness that this search has measured to a candidate.
    pub fn measured_closeness_to(&self, node: NodeId) -> Option<f32> {
        let candidate = self.candidates.iter().find(|candidate| candidate.node == node)?;
        Some(candidate.closeness)
    }

    /// Chooses the best new parent that has this capacity and closeness, and under which a subtree of this
    /// height stays within the depth limit.
    fn choose_best_parent(
        &self,
        capacity: ChildCapacity,
        min_closeness: f32,
        height: u8,
        context: &SearchContext,
    ) -> Option<SearchDecision> {
        let scored = self.candidates.iter().filter_map(|candidate| {
            let depth = candidate.depth?;
            let is_suitable = depth.saturating_add(height) < context.max_depth
                && candidate.child_capacity == capacity
                && candidate.closeness >= min_closeness
                && Some(candidate.node) != context.parent;
            let score = candidate.closeness - CLOSENESS_PENALTY_PER_LEVEL * f32::from(depth);
            is_suitable.then_some((candidate.node, score))
        });
        let (best, _) = scored.max_by(|(_, left), (_, right)| left.total_cmp(right))?;
        Some(SearchDecision::Attach(best))
    }

    /// Decides what to do, once there is nobody left to probe.
    pub fn decide_placement(&self, context: &SearchContext) -> SearchDecision {
        if self.pending_request == Some(SearchDecision::Retry) {
            return SearchDecision::Retry;
        }
        let good_parent = || self.choose_parent_fitting_subtree(GOOD_PARENT_CLOSENESS, context);
        let decision = match context.parent {
            Some(parent) => match self.measured_closeness_to(parent) {
                // The parent has not replied, so there is nothing to compare the candidates with.
                None => context.may_retry().then_some(SearchDecision::Retry),
                Some(closeness) if closeness < POOR_PARENT_CLOSENESS => {
                    good_parent().or_else(|| self.choose_own_tree_if_allowed(context))
                }
                Some(closeness) => {
                    let min_closeness = closeness + MIN_CLOSENESS_GAIN_TO_MOVE;
                    self.choose_best_parent(
                        ChildCapacity::HasFreeSlot,
                        min_closeness,
                        context.own_subtree_height,
                        context,
                    )
                }
            },
            None if context.is_surplus_root => {
                good_parent().or_else(|| self.choose_fallback_parent(context))
            }
            None if context.is_root => good_parent(),
            None => return self.decide_for_detached_node(context),
        };
        decision.unwrap_or(SearchDecision::KeepCurrentPosition)
    }

    fn decide_for_detached_node(&self, context: &SearchContext) -> SearchDecision {
        let decision = self
            .choose_parent_fitting_subtree(GOOD_PARENT_CLOSENESS, context)
            .or_else(|| self.choose_own_tree_if_allowed(context))
            .or_else(|| self.choose_fallback_parent(context))
            .or_else(|| self.choose_to_request_root(true, context));
        // If no root is in sight but a node that joined earlier has replied, that node is about to
        // become a root.
        let must_wait = context.may_retry() && !self.candidates.is_empty();
        decision.unwrap_or(if must_wait {
            SearchDecision::Retry
        } else {
            SearchDecision::BecomeRoot
        })
    }

    /// Chooses a parent under which this node's whole subtree fits. After a refusal, the search is retried
    /// before another node's child is evicted.
    fn choose_parent_fitting_subtree(
        &self,
        min_closeness: f32,
        context: &SearchContext,
    ) -> Option<SearchDecision> {
        let with_capacity = |capacity| {
            self.choose_best_parent(capacity, min_closeness, context.own_subtree_height, context)
        };
        let retry =
            (self.has_failed_request && context.may_retry()).then_some(SearchDecision::Retry);
        with_capacity(ChildCapacity::HasFreeSlot)
            .or(retry)
            .or_else(|| with_capacity(ChildCapacity::OnlyByEvictingChild))
    }

    /// Chooses a parent however distant, and if need be one under which only this node itself fits. Its
    /// descendants that end up too deep then find other parents.
    fn choose_fallback_parent(&self, context: &SearchContext) -> Option<SearchDecision> {
        self.choose_parent_fitting_subtree(0.0, context)
            .or_else(|| self.choose_best_parent(ChildCapacity::HasFreeSlot, 0.0, 0, context))
            .or_else(|| {
                self.choose_best_parent(ChildCapacity::OnlyByEvictingChild, 0.0, 0, context)
            })
    }

    /// Chooses to become a root because no parent is close, if the limit on roots allows that.
    fn choose_own_tree_if_allowed(&self, context: &SearchContext) -> Option<SearchDecision> {
        let is_allowed = context.can_measure_closeness
            && self.replied_roots_by_join_order.len() < context.max_roots;
        if is_allowed { self.choose_to_request_root(false, context) } else { None }
    }

    fn choose_to_request_root(
        &self,
        is_needed: bool,
        context: &SearchContext,
    ) -> Option<SearchDecision> {
        let arbiter = *self.replied_roots_by_join_order.values().next()?;
        context.may_retry().then_some(SearchDecision::RequestRoot { arbiter, is_needed })
    }
}
