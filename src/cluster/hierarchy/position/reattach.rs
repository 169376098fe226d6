//! Decides when a node looks for a better parent, runs that search, and moves the node.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use itertools::Itertools;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::state::{ParentLink, TreePosition, TreeRole};
use crate::cluster::hierarchy::message::{HierarchyMessage, ProbeReply};
use crate::cluster::hierarchy::parent_search::{
    GOOD_PARENT_CLOSENESS, ParentSearch, SearchContext, SearchDecision,
};
use crate::cluster::hierarchy::settings::AttachmentPolicy;
use crate::cluster::membership::NodeId;
use crate::engine::summary::SummarySketch;

/// How long the nodes that are probed in one round have to reply.
const PROBE_ROUND_TIMEOUT: Duration = Duration::from_millis(1500);
/// A node that knows no root probes this many of the members that joined first, and as many random
/// ones.
const SEED_NODE_COUNT: usize = 3;
/// A node's files count as changed once their similarity to the last sample of their names falls
/// below this.
const UNCHANGED_CONTENT_SIMILARITY: f32 = 0.9;

impl TreePosition {
    /// Takes a new sample of this node's file names. If they have changed substantially, it
    /// increments the content epoch, which counts such changes, and schedules a search for a better
    /// parent. Returns the content epoch.
    pub fn update_sketch_if_changed(&mut self, sketch: SummarySketch, now: Instant) -> u32 {
        let has_changed = self
            .file_name_sketch
            .as_ref()
            .is_none_or(|old| old.similarity(&sketch) < UNCHANGED_CONTENT_SIMILARITY);
        if has_changed {
            self.file_name_sketch = Some(sketch);
            self.content_epoch += 1;
            self.schedule_search(now);
        }
        self.content_epoch
    }

    /// Takes the digest of the fleet's content. A change means that a better parent may have appeared, so
    /// it schedules a search, unless this node has a good parent already.
    pub fn set_cluster_content_digest(&mut self, content_digest: u32, now: Instant) {
        let digest = content_digest ^ self.peer_roots().count() as u32;
        let has_good_parent = self
            .parent_and_closeness()
            .is_some_and(|(_, closeness)| closeness >= GOOD_PARENT_CLOSENESS);
        if digest != self.cluster_content_digest && !has_good_parent {
            self.schedule_search(now);
        }
        self.cluster_content_digest = digest;
    }

    /// Schedules a search, because something has changed that may make another parent better.
    pub(super) fn schedule_search(&mut self, now: Instant) {
        self.search_backoff.schedule(&mut self.rng, now);
    }

    /// Makes a scheduled search start at once.
    pub fn skip_search_backoff(&mut self, now: Instant) {
        self.search_backoff.make_search_due_now(now);
    }

    fn is_surplus_root(&self) -> bool {
        let senior_roots = self.peer_roots().filter(|&root| self.joined_before(root, self.me));
        senior_roots.count() >= self.settings.max_roots
    }

    fn search_context(&self) -> SearchContext {
        SearchContext {
            parent: self.parent_id(),
            is_root: self.is_root(),
            is_surplus_root: self.is_surplus_root(),
            can_measure_closeness: self.file_name_sketch.is_some()
                || self.settings.attachment_policy == AttachmentPolicy::Proximity,
            own_subtree_height: self.subtree_shape().height,
            max_depth: self.max_depth(),
            max_roots: self.settings.max_roots,
            consecutive_failed_searches: self.search_backoff.consecutive_failed_searches,
        }
    }

    /// Starts a search if one is due. If the current round is over, it starts the next or, with nobody
    /// left to probe, acts on the result.
    pub(super) fn advance_search(&mut self, now: Instant) {
        if self.active_parent_search.is_none() {
            self.start_search_if_due(now);
        }
        let is_round_over =
            |search: &mut ParentSearch| !search.is_awaiting_reply() || search.round_deadline <= now;
        let Some(mut search) = self.active_parent_search.take_if(is_round_over) else { return };
        let context = self.search_context();
        let mut to_probe = search.end_round_and_choose_probes(&context);
        if self.is_detached() && search.begin_seed_probes_if_needed() {
            to_probe.extend(self.choose_seed_nodes());
        }
        self.start_probe_round(&mut search, to_probe, now);
        if search.is_awaiting_reply() {
            self.active_parent_search = Some(search);
        } else {
            self.act_on_search_result(search, &context, now);
        }
    }

    fn start_search_if_due(&mut self, now: Instant) {
        // A root that is over the limit on roots keeps looking for a parent, whatever its backoff says.
        let has_too_many_roots = self.peer_roots().count() >= self.settings.max_roots;
        if has_too_many_roots && self.is_surplus_root() {
            self.search_backoff.schedule_no_later_than(
                self.search_backoff.last_search_at + PROBE_ROUND_TIMEOUT / 3,
            );
        }
        if !self.search_backoff.take_due_search(now) {
            return;
        }
        // The id 0 is left for the probes with which roots discover each other.
        let search_id = self.rng.random_range(1..=u32::MAX);
        let mut search = ParentSearch::new(search_id, self.settings.attachment_policy, now);
        let to_probe = self.known_tree_roots.iter().copied().chain(self.parent_id()).collect();
        self.start_probe_round(&mut search, to_probe, now);
        self.active_parent_search = Some(search);
    }

    /// Chooses the members to probe when no root is known: those that joined first, and some at
    /// random.
    fn choose_seed_nodes(&mut self) -> Vec<NodeId> {
        let others = || self.roster.members().filter(|member| member.id != self.me);
        let most_senior = others().k_smallest_by_key(SEED_NODE_COUNT, |member| member.join_order);
        let random = others().sample(&mut self.rng, SEED_NODE_COUNT);
        most_senior.chain(random).map(|member| member.id).collect()
    }

    fn start_probe_round(&mut self, search: &mut ParentSearch, nodes: Vec<NodeId>, now: Instant) {
        search.round_deadline = now + PROBE_ROUND_TIMEOUT;
        for node in nodes {
            let has_just_timed_out =
                self.timed_out_parent.is_some_and(|(parent, until)| parent == node && now < until);
            let is_other_member = node != self.me && self.roster.get(node).is_some();
            if is_other_member && !has_just_timed_out && search.begin_probe(node, now) {
                self.send_probe(node, search.id);
            }
        }
    }

    /// Sends a probe. The sample of this node's file names is large, so it goes only to a node that
    /// could become the parent.
    fn send_probe(&mut self, node: NodeId, search_id: u32) {
        let needs_sketch = self.settings.attachment_policy == AttachmentPolicy::Content
            && self.joined_before(node, self.me);
        let sketch = if needs_sketch { self.file_name_sketch.clone() } else { None };
        self.queue_message(node, HierarchyMessage::ProbeParentCandidate { search_id, sketch });
    }

    /// Passes a reply to the search that asked for it. A root also greets any other root that the reply
    /// names and that it does not know.
    pub(super) fn handle_probe_reply(&mut self, from: NodeId, reply: ProbeReply, now: Instant) {
        if let TreeRole::Root(peer_roots) = &self.role {
            for &root in &reply.known_tree_roots {
                if root != self.me && !peer_roots.contains_key(&root) {
                    self.outbox.push((root, HierarchyMessage::AnnounceRoot { wants_reply: true }));
                }
            }
        }
        let sender_seniority = self.join_order_of(from);
        let own_seniority = self.join_order_of(self.me);
        let search_id = reply.search_id;
        let Some(search) =
            self.active_parent_search.as_mut().filter(|search| search.id == search_id)
        else {
            return;
        };
        let must_probe_again =
            search.record_probe_reply(from, sender_seniority, own_seniority, reply, now);
        if must_probe_again {
            self.send_probe(from, search_id);
        }
    }

    fn act_on_search_result(
        &mut self,
        mut search: ParentSearch,
        context: &SearchContext,
        now: Instant,
    ) {
        if let TreeRole::Child(parent) = &mut self.role
            && let Some(closeness) = search.measured_closeness_to(parent.node)
        {
            parent.closeness = closeness;
        }
        let decision = search.decide_placement(context);
        let (to, request) = match decision {
            SearchDecision::KeepCurrentPosition => return self.search_backoff.record_search(now),
            SearchDecision::BecomeRoot => return self.become_root(&search, now),
            SearchDecision::Retry => return self.search_backoff.schedule_retry(&mut self.rng, now),
            SearchDecision::Attach(parent) => {
                (parent, HierarchyMessage::RequestAttachAsChild(self.subtree_shape()))
            }
            SearchDecision::RequestRoot { arbiter, is_needed } => {
                let known_root_count = search.replied_roots().len() as u32;
                (arbiter, HierarchyMessage::RequestRoot { known_root_count, is_needed })
            }
        };
        self.queue_message(to, request);
        search.pending_request = Some(decision);
        self.active_parent_search = Some(search);
    }

    /// Becomes a root, if `from` is the node that this one has asked for permission.
    pub(super) fn handle_root_grant(&mut self, from: NodeId, now: Instant) {
        let has_asked = |search: &mut ParentSearch| match search.pending_request {
            Some(SearchDecision::RequestRoot { arbiter, .. }) => arbiter == from,
            _ => false,
        };
        if let Some(search) = self.active_parent_search.take_if(has_asked) {
            self.become_root(&search, now);
        }
    }

    fn become_root(&mut self, search: &ParentSearch, now: Instant) {
        self.change_role(TreeRole::Root(BTreeMap::new()), now);
        self.depth = 0;
        for root in search.replied_roots() {
            self.queue_message(root, HierarchyMessage::AnnounceRoot { wants_reply: true });
        }
    }

    /// Becomes the child of `node`, if that is the node that this one has asked to be its parent.
    pub(super) fn become_child_if_requested(
        &mut self,
        node: NodeId,
        content_epoch: u32,
        now: Instant,
    ) {
        let has_asked = |search: &mut ParentSearch| {
            search.pending_request == Some(SearchDecision::Attach(node))
        };
        if let Some(search) = self.active_parent_search.take_if(has_asked) {
            let closeness = search.measured_closeness_to(node).unwrap_or(0.0);
            let parent = ParentLink { node, closeness, content_epoch, last_heard: now };
            self.change_role(TreeRole::Child(parent), now);
        }
    }

    /// Takes on a new role, and tells the former parent or the other roots that this node has left them.
    fn change_role(&mut self, role: TreeRole, now: Instant) {
        let former_links: Vec<NodeId> = self.peer_roots().chain(self.parent_id()).collect();
        if !self.is_detached() {
            self.search_backoff.record_parent_change(now);
        }
        self.search_backoff.record_search(now);
        self.role = role;
        for node in former_links {
            if Some(node) != self.parent_id() {
                self.queue_message(node, HierarchyMessage::SenderIsNotYourChildOrARoot);
            }
        }
    }
}
