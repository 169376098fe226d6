//! Finding the best place in the hierarchy.
//!
//! The paper has a joining node broadcast its summary. Here it probes the roots, and then goes down
//! the few branches that hold most of its names, so a search costs a few probes for each level.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{AttachmentPolicy, ChildCapacity, ProbeReply};
use crate::cluster::membership::NodeId;

/// A peer is close from here up. A node leaves a parent for being too far only below `FAR`, and
/// for another only if that is closer by `MARGIN`, so that it does not go back and forth.
pub const GOOD_PARENT_CLOSENESS: f32 = 0.1;
const POOR_PARENT_CLOSENESS: f32 = 0.07;
const MIN_CLOSENESS_GAIN_TO_MOVE: f32 = 0.15;
/// Each level is a hop in every query, so of two that are about as close the higher is taken.
const CLOSENESS_PENALTY_PER_LEVEL: f32 = 0.03;
/// How many branches are followed on each level.
const BEAM_WIDTH: usize = 8;
/// The round trip at which a peer is half as close as it can be.
const HALF_CLOSENESS_ROUND_TRIP: Duration = Duration::from_millis(2);
/// After so many searches that came to nothing, a node takes what it can get.
const MAX_SEARCH_RETRIES: u32 = 4;

pub struct ParentSearch {
    pub id: u32,
    pub deadline: Instant,
    /// Whom it has asked to be its parent, or for leave to become a root.
    pub pending_request: Option<SearchDecision>,
    attachment: AttachmentPolicy,
    probed: BTreeSet<NodeId>,
    /// When each was probed, and whether that was on a link known to be open.
    pending_probes: BTreeMap<NodeId, (Instant, bool)>,
    candidates: Vec<ParentCandidate>,
    /// For the next round: branches with their promise and the depth of their room, and roots.
    subtrees_to_probe: Vec<(NodeId, f32, u8)>,
    roots_to_probe: BTreeSet<NodeId>,
    /// Those that answered as roots, by seniority.
    roots: BTreeMap<usize, NodeId>,
    has_probed_seeds: bool,
    was_refused: bool,
}

#[derive(Clone, Copy)]
struct ParentCandidate {
    node: NodeId,
    closeness: f32,
    depth: Option<u8>,
    capacity: ChildCapacity,
}

/// Where the searching node stands.
pub struct SearchContext {
    pub parent: Option<NodeId>,
    pub is_root: bool,
    /// Whether it is a root, and as many as there may be are senior to it.
    pub is_surplus_root: bool,
    /// Whether it knows what it is close to.
    pub can_measure_closeness: bool,
    pub height: u8,
    pub max_depth: u8,
    pub max_roots: usize,
    pub failed_searches: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SearchDecision {
    Stay,
    Attach(NodeId),
    /// The most senior root lets one node at a time become another, or a fleet that starts all at
    /// once would be all roots.
    RequestRoot {
        arbiter: NodeId,
        is_needed: bool,
    },
    BecomeRoot,
    Retry,
}

impl ParentSearch {
    pub fn new(serial: u32, attachment: AttachmentPolicy, now: Instant) -> Self {
        let (asked, waiting, candidates, leads, rumoured, roots) = Default::default();
        let (deadline, courted, was_refused) = (now, None, false);
        Self {
            id: serial,
            deadline,
            pending_request: courted,
            attachment,
            probed: asked,
            pending_probes: waiting,
            candidates,
            subtrees_to_probe: leads,
            roots_to_probe: rumoured,
            roots,
            has_probed_seeds: false,
            was_refused,
        }
    }

    /// Says whether the node is yet to be probed.
    pub fn begin_probe(&mut self, node: NodeId, now: Instant) -> bool {
        let is_new = self.probed.insert(node);
        self.pending_probes.extend(is_new.then_some((node, (now, false))));
        is_new
    }

    /// Says whether to probe it again, since a first round trip includes connecting.
    pub fn record_probe_reply(
        &mut self,
        from: NodeId,
        ranks: [usize; 2],
        offer: ProbeReply,
        now: Instant,
    ) -> bool {
        let Some((sent, is_timed)) = self.pending_probes.remove(&from) else { return false };
        let [own_rank, rank] = ranks;
        let closeness = match self.attachment {
            AttachmentPolicy::Content => offer.similarity,
            AttachmentPolicy::Proximity if is_timed => {
                1.0 / (1.0 + (now - sent).div_duration_f32(HALF_CLOSENESS_ROUND_TRIP))
            }
            AttachmentPolicy::Proximity => {
                return self.pending_probes.insert(from, (now, true)).is_none();
            }
        };
        self.roots_to_probe.extend(offer.roots);
        self.roots.extend((offer.depth == Some(0)).then_some((rank, from)));
        if rank < own_rank {
            let (node, depth, room) = (from, offer.depth, offer.capacity);
            self.candidates.push(ParentCandidate { node, closeness, depth, capacity: room });
        }
        for (lead, depth) in offer.child_hints.iter().filter_map(|lead| Some((lead, offer.depth?)))
        {
            let is_by_content = self.attachment == AttachmentPolicy::Content;
            let promise = if is_by_content { lead.name_overlap } else { closeness };
            let depth = depth.saturating_add(lead.free_slot_depth).saturating_add(1);
            self.subtrees_to_probe.push((lead.node, promise, depth));
        }
        false
    }

    pub fn give_up_on(&mut self, node: NodeId) {
        self.pending_probes.remove(&node);
        if let Some(
            SearchDecision::Attach(courted) | SearchDecision::RequestRoot { arbiter: courted, .. },
        ) = self.pending_request
            && courted == node
        {
            self.fail_pending_request();
        }
    }

    pub fn fail_pending_request(&mut self) {
        match self.pending_request.take() {
            Some(SearchDecision::Attach(node)) => {
                self.candidates.retain(|other| other.node != node)
            }
            Some(_) => self.pending_request = Some(SearchDecision::Retry),
            None => return,
        }
        self.was_refused = true;
    }

    pub fn is_waiting(&self) -> bool {
        !self.pending_probes.is_empty()
            || self.pending_request.is_some_and(|choice| choice != SearchDecision::Retry)
    }

    /// Gives up on those that have not answered, and says whom to probe next.
    pub fn next_round(&mut self, here: &SearchContext) -> Vec<NodeId> {
        self.pending_probes.clear();
        self.fail_pending_request();
        let has_fallback = here.parent.is_some()
            || here.is_root && !here.is_surplus_root
            || self.best_candidate(ChildCapacity::Free, 0.0, here.height, here).is_some();
        let mut leads = std::mem::take(&mut self.subtrees_to_probe);
        leads.retain(|(node, promise, _)| {
            !self.probed.contains(node) && (*promise >= POOR_PARENT_CLOSENESS || !has_fallback)
        });
        let worth = |&(_, promise, depth): &(NodeId, f32, u8)| {
            promise
                - CLOSENESS_PENALTY_PER_LEVEL * f32::from(depth)
                - f32::from(depth >= here.max_depth)
        };
        leads.sort_by(|a, b| worth(b).total_cmp(&worth(a)));
        let roots = std::mem::take(&mut self.roots_to_probe).into_iter();
        roots.chain(leads.iter().take(BEAM_WIDTH).map(|lead| lead.0)).collect()
    }

    /// Holds once, if it has heard from no root.
    pub fn take_seed_turn(&mut self) -> bool {
        self.roots.is_empty() && !std::mem::replace(&mut self.has_probed_seeds, true)
    }

    pub fn roots(&self) -> Vec<NodeId> {
        self.roots.values().copied().collect()
    }

    pub fn closeness(&self, node: NodeId) -> Option<f32> {
        self.candidates.iter().find(|it| it.node == node).map(|it| it.closeness)
    }

    /// The best with such room, at least so close, under which a branch of this height fits.
    fn best_candidate(
        &self,
        room: ChildCapacity,
        least: f32,
        height: u8,
        here: &SearchContext,
    ) -> Option<SearchDecision> {
        let fitting = self.candidates.iter().filter_map(|it| {
            let depth = it.depth.filter(|depth| depth.saturating_add(height) < here.max_depth)?;
            let is_fit =
                it.capacity == room && it.closeness >= least && Some(it.node) != here.parent;
            is_fit
                .then_some((it.node, it.closeness - CLOSENESS_PENALTY_PER_LEVEL * f32::from(depth)))
        });
        fitting.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(node, _)| SearchDecision::Attach(node))
    }

    pub fn decide(&self, here: &SearchContext) -> SearchDecision {
        let is_patient = here.failed_searches < MAX_SEARCH_RETRIES;
        let retry = (self.was_refused && is_patient).then_some(SearchDecision::Retry);
        let fitting = |least| {
            let free = self.best_candidate(ChildCapacity::Free, least, here.height, here);
            free.or(retry).or_else(|| {
                self.best_candidate(ChildCapacity::ByEviction, least, here.height, here)
            })
        };
        let claim = |is_needed| {
            let arbiter = *self.roots.values().next().filter(|_| is_patient)?;
            Some(SearchDecision::RequestRoot { arbiter, is_needed })
        };
        let as_root = || {
            claim(false).filter(|_| here.can_measure_closeness && self.roots.len() < here.max_roots)
        };
        // Those beneath it that end up too deep find other places.
        let any = || {
            fitting(0.0).or_else(|| {
                self.best_candidate(ChildCapacity::Free, 0.0, 0, here)
                    .or_else(|| self.best_candidate(ChildCapacity::ByEviction, 0.0, 0, here))
            })
        };
        let choice = match here.parent.map(|parent| self.closeness(parent)) {
            _ if self.pending_request == Some(SearchDecision::Retry) => Some(SearchDecision::Retry),
            Some(None) => is_patient.then_some(SearchDecision::Retry),
            Some(Some(now)) if now < POOR_PARENT_CLOSENESS => {
                fitting(GOOD_PARENT_CLOSENESS).or_else(as_root)
            }
            Some(Some(now)) => self.best_candidate(
                ChildCapacity::Free,
                now + MIN_CLOSENESS_GAIN_TO_MOVE,
                here.height,
                here,
            ),
            None if here.is_surplus_root => fitting(GOOD_PARENT_CLOSENESS).or_else(any),
            None if here.is_root => fitting(GOOD_PARENT_CLOSENESS),
            None => fitting(GOOD_PARENT_CLOSENESS)
                .or_else(as_root)
                .or_else(any)
                .or_else(|| claim(true))
                .or({
                    // With no root in sight, a senior that answered is about to become one.
                    let must_wait = is_patient && !self.candidates.is_empty();
                    Some(if must_wait { SearchDecision::Retry } else { SearchDecision::BecomeRoot })
                }),
        };
        choice.unwrap_or(SearchDecision::Stay)
    }
}
