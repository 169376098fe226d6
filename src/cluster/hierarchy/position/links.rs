//! Keeps up a node's links in the hierarchy: it answers probes, accepts and evicts children, exchanges
//! heartbeats, and drops the neighbours that have gone silent.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use super::state::{ChildLink, NON_MEMBER_JOIN_ORDER, StateForChildren, TreePosition, TreeRole};
use crate::cluster::hierarchy::action::HierarchyAction;
use crate::cluster::hierarchy::message::{
    ChildCapacity, ChildProbeHint, HierarchyMessage, ParentHeartbeat, ProbeReply, SubtreeShape,
};
use crate::cluster::hierarchy::neighbour::{HEARTBEAT_INTERVAL, NEIGHBOUR_TIMEOUT, Relation};
use crate::cluster::membership::{NodeId, Roster};
use crate::engine::summary::SummarySketch;

/// How many members a root checks on each heartbeat for being covered by some summary.
const MAX_MEMBERS_CHECKED_PER_HEARTBEAT: usize = 256;
/// How many members that no summary covers a root probes on each heartbeat.
const MAX_DISCOVERY_PROBES_PER_HEARTBEAT: usize = 2;

impl TreePosition {
    /// Adopts a new roster, and drops each link that is to a removed node or breaks the rule that a
    /// parent joined the cluster before its child.
    pub fn set_roster(&mut self, roster: Arc<Roster>, now: Instant) {
        self.roster = roster;
        for (peer, relation) in self.neighbours() {
            let is_member = self.join_order_of(peer) != NON_MEMBER_JOIN_ORDER;
            let keeps_order = match relation {
                Relation::Parent => self.joined_before(peer, self.me),
                Relation::Child => !self.joined_before(peer, self.me),
                Relation::PeerRoot => true,
            };
            if !is_member || !keeps_order {
                self.drop_links_to(peer, now);
            }
        }
    }

    /// Tells a node that looks for a parent how good a one this node would be. `name_overlap`
    /// returns the fraction of the prober's file names that the subtree under a child may hold.
    pub fn answer_probe(
        &mut self,
        prober: NodeId,
        search_id: u32,
        sketch: Option<&SummarySketch>,
        name_overlap: impl Fn(NodeId) -> f32,
    ) {
        let possible_parents =
            self.children.iter().filter(|(child, _)| self.joined_before(**child, prober));
        let child_hints = possible_parents.map(|(&node, link)| ChildProbeHint {
            node,
            file_name_overlap: name_overlap(node),
            free_slot_depth: link.subtree_shape.free_slot_depth,
        });
        let similarity = match (sketch, &self.file_name_sketch) {
            (Some(theirs), Some(ours)) => theirs.similarity(ours),
            _ => 0.0,
        };
        let (capacity, _) = self.capacity_and_child_to_evict(prober);
        let reply = ProbeReply {
            search_id,
            file_similarity: similarity,
            depth: (!self.is_detached()).then_some(self.depth),
            child_capacity: capacity,
            children_to_probe: child_hints.collect(),
            known_tree_roots: self.known_tree_roots.clone(),
        };
        self.queue_message(prober, HierarchyMessage::ProbeReply(reply));
    }

    /// Returns whether this node can take `node` as a child and, if that needs an eviction, which
    /// child would go. Of the children that joined the cluster after `node`, that is the one with
    /// the lowest subtree, whose move disturbs the fewest nodes.
    fn capacity_and_child_to_evict(&self, node: NodeId) -> (ChildCapacity, Option<NodeId>) {
        if self.is_detached() || !self.joined_before(self.me, node) {
            return (ChildCapacity::Full, None);
        }
        if self.children.len() < self.settings.out_degree || self.children.contains_key(&node) {
            return (ChildCapacity::HasFreeSlot, None);
        }
        let juniors = self.children.iter().filter(|(child, _)| self.joined_before(node, **child));
        let to_evict = juniors.min_by_key(|(child, link)| {
            (link.subtree_shape.height, Reverse(self.join_order_of(**child)))
        });
        match to_evict {
            Some((&child, _)) => (ChildCapacity::OnlyByEvictingChild, Some(child)),
            None => (ChildCapacity::Full, None),
        }
    }

    /// Handles a message about this node's links. Messages about summaries are ignored.
    pub fn receive(&mut self, from: NodeId, message: HierarchyMessage, now: Instant) {
        match message {
            HierarchyMessage::ProbeReply(reply) => self.handle_probe_reply(from, reply, now),
            HierarchyMessage::RequestAttachAsChild(subtree) => {
                self.handle_attach(from, subtree, now)
            }
            HierarchyMessage::ChildHeartbeat(subtree, roots_hash) => {
                match self.children.get_mut(&from) {
                    Some(link) => {
                        *link = ChildLink { subtree_shape: subtree, last_heard: now };
                        self.send_parent_heartbeat(from, Some(roots_hash));
                    }
                    None => self.queue_message(from, HierarchyMessage::RejectChild),
                }
            }
            HierarchyMessage::ParentHeartbeat(heartbeat) => {
                self.handle_parent_heartbeat(from, heartbeat, now)
            }
            HierarchyMessage::RequestRoot { known_root_count, is_needed } => {
                self.handle_root_request(from, known_root_count as usize, is_needed, now);
            }
            HierarchyMessage::GrantRoot => self.handle_root_grant(from, now),
            HierarchyMessage::RefuseRoot => {
                if let Some(search) = &mut self.active_parent_search {
                    search.give_up_on(from);
                }
            }
            HierarchyMessage::RejectChild if self.joined_before(from, self.me) => {
                self.abandon_as_parent(from, now)
            }
            HierarchyMessage::SenderIsNotYourChildOrARoot => {
                self.children.remove(&from);
                self.remove_peer_root(from);
            }
            HierarchyMessage::AnnounceRoot { wants_reply } => {
                self.handle_root_announcement(from, wants_reply, now)
            }
            _ => {}
        }
    }

    fn handle_attach(&mut self, from: NodeId, subtree: SubtreeShape, now: Instant) {
        let (capacity, to_evict) = self.capacity_and_child_to_evict(from);
        if capacity == ChildCapacity::Full {
            self.queue_message(from, HierarchyMessage::RejectChild);
            return;
        }
        if let Some(child) = to_evict {
            self.children.remove(&child);
            self.queue_message(child, HierarchyMessage::RejectChild);
        }
        // The new child may have been linked to this node in another way, such as being another root.
        self.drop_links_to(from, now);
        self.children.insert(from, ChildLink { subtree_shape: subtree, last_heard: now });
        self.send_parent_heartbeat(from, None);
    }

    /// Allows one node at a time to become a root, and only one that has already considered every root
    /// as a parent.
    fn handle_root_request(
        &mut self,
        from: NodeId,
        known_root_count: usize,
        is_needed: bool,
        now: Instant,
    ) {
        let root_count = self.peer_roots().count() + 1;
        let is_grant_free =
            self.pending_root_grant.is_none_or(|(holder, expiry)| holder == from || expiry <= now);
        let has_room = root_count < self.settings.max_roots || is_needed;
        let knows_all_roots = known_root_count >= root_count;
        if self.is_root() && is_grant_free && has_room && knows_all_roots {
            self.pending_root_grant = Some((from, now + HEARTBEAT_INTERVAL));
            self.queue_message(from, HierarchyMessage::GrantRoot);
        } else {
            self.queue_message(from, HierarchyMessage::RefuseRoot);
        }
    }

    fn handle_root_announcement(&mut self, from: NodeId, wants_reply: bool, now: Instant) {
        match &mut self.role {
            TreeRole::Root(peer_roots) => {
                let is_new = peer_roots.insert(from, now).is_none();
                if is_new || wants_reply {
                    self.queue_message(from, HierarchyMessage::AnnounceRoot { wants_reply: false });
                }
                self.children.remove(&from);
                self.pending_root_grant.take_if(|(holder, _)| *holder == from);
            }
            // To the parent, `Leave` would also mean that this node is no longer its child.
            TreeRole::Child(parent) if parent.node == from => {}
            _ => self.queue_message(from, HierarchyMessage::SenderIsNotYourChildOrARoot),
        }
    }

    /// Sends a child this node's state. The list of roots is left out if `child_roots_hash` shows that
    /// the child knows it.
    fn send_parent_heartbeat(&mut self, child: NodeId, child_roots_hash: Option<u32>) {
        let knows_roots = child_roots_hash == Some(self.roots_hash());
        let heartbeat = ParentHeartbeat {
            depth: self.depth,
            content_epoch: self.content_epoch,
            cluster_content_digest: self.cluster_content_digest,
            tree_roots_if_changed: if knows_roots {
                Vec::new()
            } else {
                self.known_tree_roots.clone()
            },
        };
        self.queue_message(child, HierarchyMessage::ParentHeartbeat(heartbeat));
    }

    fn handle_parent_heartbeat(&mut self, from: NodeId, heartbeat: ParentHeartbeat, now: Instant) {
        self.become_child_if_requested(from, heartbeat.content_epoch, now);
        let parent = match &mut self.role {
            TreeRole::Child(parent) if parent.node == from => parent,
            _ => {
                self.queue_message(from, HierarchyMessage::SenderIsNotYourChildOrARoot);
                return;
            }
        };
        parent.last_heard = now;
        if parent.content_epoch != heartbeat.content_epoch {
            parent.content_epoch = heartbeat.content_epoch;
            self.schedule_search(now);
        }
        self.depth = heartbeat.depth.saturating_add(1);
        if !heartbeat.tree_roots_if_changed.is_empty() {
            self.known_tree_roots = heartbeat.tree_roots_if_changed;
        }
        self.set_cluster_content_digest(heartbeat.cluster_content_digest, now);
        if self.depth > self.max_depth() {
            self.queue_message(from, HierarchyMessage::SenderIsNotYourChildOrARoot);
            self.abandon_as_parent(from, now);
        }
    }

    fn remove_peer_root(&mut self, node: NodeId) {
        if let TreeRole::Root(peer_roots) = &mut self.role {
            peer_roots.remove(&node);
        }
    }

    /// Stops waiting for `node` to become the parent. If it is the parent already, this node detaches and
    /// starts a new search at once.
    fn abandon_as_parent(&mut self, node: NodeId, now: Instant) {
        if let Some(search) = &mut self.active_parent_search {
            search.give_up_on(node);
        }
        if self.parent_id() == Some(node) {
            self.role = TreeRole::Detached;
            self.active_parent_search = None;
            self.search_backoff.next_search_at = Some(now);
        }
    }

    /// Drops every link to a peer.
    pub fn drop_links_to(&mut self, peer: NodeId, now: Instant) {
        self.children.remove(&peer);
        self.remove_peer_root(peer);
        self.known_tree_roots.retain(|&root| root != peer);
        self.abandon_as_parent(peer, now);
    }

    /// Sends this node's heartbeats, and drops the neighbours that have timed out. `is_covered` returns
    /// whether some summary that this node holds covers a node.
    pub fn heartbeat_and_expire_neighbours(
        &mut self,
        is_covered: impl Fn(NodeId) -> bool,
        actions: &mut Vec<HierarchyAction>,
        now: Instant,
    ) {
        let mut last_heard: Vec<(NodeId, Instant)> =
            self.children.iter().map(|(&node, link)| (node, link.last_heard)).collect();
        match &self.role {
            TreeRole::Detached => {}
            TreeRole::Child(parent) => {
                last_heard.push((parent.node, parent.last_heard));
                let heartbeat = HierarchyMessage::ChildHeartbeat(
                    self.shape_last_sent_to_parent,
                    self.roots_hash(),
                );
                self.queue_message(parent.node, heartbeat);
            }
            TreeRole::Root(peer_roots) => {
                if !peer_roots.is_empty() {
                    actions.push(HierarchyAction::AnnounceAsRoot);
                }
                for (&root, &announced_at) in peer_roots {
                    last_heard.push((root, announced_at));
                    // Gossip loses messages, and has no mesh at first, so a quiet root is asked directly.
                    if now - announced_at > HEARTBEAT_INTERVAL + HEARTBEAT_INTERVAL / 2 {
                        self.outbox
                            .push((root, HierarchyMessage::AnnounceRoot { wants_reply: true }));
                    }
                }
                self.probe_uncovered_members(is_covered);
            }
        }
        for (peer, heard_at) in last_heard {
            if now - heard_at < NEIGHBOUR_TIMEOUT {
                continue;
            }
            if self.parent_id() == Some(peer) {
                self.timed_out_parent = Some((peer, now + NEIGHBOUR_TIMEOUT));
            }
            self.drop_links_to(peer, now);
        }
    }

    /// Probes a few members that no summary covers. Such a member is down, or is in a tree whose root this
    /// one has not heard of, as after a partition. In that case its reply names the missing roots.
    fn probe_uncovered_members(&mut self, is_covered: impl Fn(NodeId) -> bool) {
        let roster = self.roster.clone();
        let mut probes_left = MAX_DISCOVERY_PROBES_PER_HEARTBEAT;
        for member in roster
            .members_wrapping_after(self.last_member_checked_for_coverage)
            .take(MAX_MEMBERS_CHECKED_PER_HEARTBEAT)
        {
            self.last_member_checked_for_coverage = member.id;
            if !is_covered(member.id) {
                self.queue_message(
                    member.id,
                    HierarchyMessage::ProbeParentCandidate { search_id: 0, sketch: None },
                );
                probes_left -= 1;
                if probes_left == 0 {
                    return;
                }
            }
        }
    }

    /// Advances the search for a parent, tells neighbours what has changed, and hands over all queued
    /// messages. Returns when the search next needs attention.
    pub fn poll(&mut self, actions: &mut Vec<HierarchyAction>, now: Instant) -> Option<Instant> {
        self.advance_search(now);
        if self.is_root() {
            self.known_tree_roots = std::iter::once(self.me).chain(self.peer_roots()).collect();
        }
        self.send_changes_to_neighbours();
        actions
            .extend(self.outbox.drain(..).map(|(to, message)| HierarchyAction::Send(to, message)));
        self.active_parent_search
            .as_ref()
            .map(|search| search.round_deadline)
            .or(self.search_backoff.next_search_at)
    }

    fn send_changes_to_neighbours(&mut self) {
        let roots_hash = self.roots_hash();
        let subtree = self.subtree_shape();
        if subtree != self.shape_last_sent_to_parent
            && let Some(parent) = self.parent_id()
        {
            self.queue_message(parent, HierarchyMessage::ChildHeartbeat(subtree, roots_hash));
        }
        self.shape_last_sent_to_parent = subtree;

        let state =
            StateForChildren { depth: self.depth, content_epoch: self.content_epoch, roots_hash };
        if state != self.state_last_sent_to_children {
            let children: Vec<NodeId> = self.children.keys().copied().collect();
            for child in children {
                self.send_parent_heartbeat(
                    child,
                    Some(self.state_last_sent_to_children.roots_hash),
                );
            }
        }
        self.state_last_sent_to_children = state;
    }
}
