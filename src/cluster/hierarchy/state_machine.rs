//! One node's whole state in the hierarchy. It passes each input to the part that deals with it, and
//! collects the messages that the parts want sent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::action::HierarchyAction;
use super::message::HierarchyMessage;
use super::neighbour::{HEARTBEAT_INTERVAL, NEIGHBOUR_TIMEOUT, Relation};
use super::position::TreePosition;
use super::publisher::SummaryPublisher;
use super::settings::HierarchySettings;
use super::subscriptions::Subscriptions;
use super::summary_store::SummaryStore;
use crate::cluster::membership::{NodeId, Roster};
use crate::engine::summary::{Summary, SummaryDelta, SummaryFreshness, SummarySketch};
use crate::query::PathProblem;

/// One node's position in the hierarchy, and the summaries that it holds there.
///
/// Its driver must call [`Hierarchy::poll`] after every input, and at the time that `poll` returns.
pub struct Hierarchy {
    pub(super) me: NodeId,
    pub(super) roster: Arc<Roster>,
    pub(super) settings: HierarchySettings,
    pub(super) position: TreePosition,
    pub(super) summary_store: SummaryStore,
    subscriptions: Subscriptions,
    publisher: SummaryPublisher,
    /// The latest incarnation (the random id of one run) heard of for each node, with the time at
    /// which it can be forgotten because no summary from an earlier one can still be in use.
    pub(super) latest_incarnations: BTreeMap<NodeId, (u32, Instant)>,
    /// When to sample the file names in this node's summaries again, if they have changed since the
    /// last sample.
    next_sketch_refresh: Option<Instant>,
    next_heartbeat: Instant,
    pending_actions: Vec<HierarchyAction>,
}

impl Hierarchy {
    /// Creates a detached node. `incarnation` is a random number that tells this start of the node
    /// from its others, and also seeds its random choices.
    pub fn new(
        me: NodeId,
        incarnation: u32,
        settings: HierarchySettings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            position: TreePosition::new(me, incarnation, settings, roster.clone(), now),
            summary_store: SummaryStore::new(me, incarnation, now),
            subscriptions: Subscriptions::new(settings, now),
            publisher: SummaryPublisher::default(),
            latest_incarnations: BTreeMap::new(),
            settings,
            next_sketch_refresh: None,
            next_heartbeat: now,
            pending_actions: Vec::new(),
            me,
            roster,
        }
    }

    pub fn set_roster(&mut self, roster: Arc<Roster>, now: Instant) {
        if !Arc::ptr_eq(&roster, &self.roster) {
            self.position.set_roster(roster.clone(), now);
            self.roster = roster;
        }
    }

    /// Replaces the summary of one of this node's root directories. `delta` holds the bits in which it
    /// differs from the summary that it replaces.
    pub fn set_root_directory_summary(
        &mut self,
        root_index: usize,
        summary: Summary,
        delta: SummaryDelta,
        now: Instant,
    ) {
        if self.summary_store.set_root_directory_summary(root_index, summary, delta) {
            self.next_sketch_refresh.get_or_insert(now + HEARTBEAT_INTERVAL);
        }
    }

    /// Sets the mounts and snapshots below this node's root directories that no summary covers.
    pub fn set_paths_not_entered(&mut self, not_entered: Arc<[PathProblem]>) {
        self.summary_store.set_paths_not_entered(not_entered);
    }

    /// Sets how far this node's summaries, taken together, can be relied on to rule it out.
    pub fn set_summary_freshness(&mut self, trust: SummaryFreshness, now: Instant) {
        let has_become_usable = self.summary_store.set_local_freshness(trust);
        if has_become_usable {
            self.next_sketch_refresh = Some(now);
        }
    }

    /// Handles a message from a peer. `incarnation` is the random id of the peer's current run.
    pub fn receive(
        &mut self,
        from: NodeId,
        incarnation: u32,
        message: HierarchyMessage,
        now: Instant,
    ) {
        if from == self.me || self.roster.get(from).is_none() {
            return;
        }
        self.record_incarnation(from, incarnation, now);
        match message {
            HierarchyMessage::Subscribe(request) => {
                self.publisher.handle_subscribe(from, request, now)
            }
            HierarchyMessage::Update(update) => {
                self.subscriptions.apply_update(from, update, &mut self.summary_store, now);
            }
            HierarchyMessage::NewIncarnation(node, incarnation) if node != self.me => {
                self.record_incarnation(node, incarnation, now);
            }
            HierarchyMessage::ProbeParentCandidate { search_id, sketch } => {
                let name_overlap = |child| {
                    let Some(sketch) = &sketch else { return 0.0 };
                    let summaries = self.summary_store.summaries_from(child);
                    summaries
                        .map(|summary| sketch.fraction_contained_in(summary))
                        .fold(0.0, f32::max)
                };
                self.position.answer_probe(from, search_id, sketch.as_ref(), name_overlap);
            }
            message => self.position.receive(from, message, now),
        }
    }

    /// Remembers which incarnation a node is in. A summary from another incarnation may lack the files
    /// that were created while the node was down. Each neighbour that has passed on such a summary is
    /// therefore told, and tells its own, until all that hold the summary know.
    fn record_incarnation(&mut self, node: NodeId, incarnation: u32, now: Instant) {
        let forget_at = now + self.settings.lease + 2 * NEIGHBOUR_TIMEOUT;
        match self.latest_incarnations.insert(node, (incarnation, forget_at)) {
            Some((known, _)) if known == incarnation => return,
            Some(_) => self.mark_unreachable(node, now),
            None => {}
        }
        for peer in self.summary_store.peers_with_other_incarnation(node, incarnation) {
            let message = HierarchyMessage::NewIncarnation(node, incarnation);
            self.pending_actions.push(HierarchyAction::Send(peer, message));
        }
    }

    /// Drops the link to a peer that cannot be reached, without waiting for it to time out.
    pub fn mark_unreachable(&mut self, peer: NodeId, now: Instant) {
        self.position.drop_links_to(peer, now);
        self.publisher.remove_subscriber(peer);
        self.subscriptions.set_neighbours(
            &self.position.neighbours(),
            &mut self.summary_store,
            now,
        );
    }

    /// Does the work that is due. Returns the messages to send, and when to be called again.
    pub fn poll(&mut self, now: Instant) -> (Vec<HierarchyAction>, Instant) {
        let mut actions = std::mem::take(&mut self.pending_actions);
        self.refresh_sketch_if_due(now);
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT_INTERVAL;
            self.latest_incarnations.retain(|_, (_, forget_at)| *forget_at > now);
            self.position.heartbeat_and_expire_neighbours(
                |node| self.summary_store.covers_node(node),
                &mut actions,
                now,
            );
            self.subscriptions.mark_all_for_renewal();
        }
        if self.is_root() {
            self.position
                .set_cluster_content_digest(self.summary_store.cluster_content_digest(), now);
        }
        let next_search_step = self.position.poll(&mut actions, now);

        self.subscriptions.set_neighbours(
            &self.position.neighbours(),
            &mut self.summary_store,
            now,
        );
        self.summary_store.update_union_shape();
        let parent_min_shape = self
            .parent_and_closeness()
            .map(|(parent, _)| self.publisher.min_shape_for(parent))
            .unwrap_or_default();
        let next_lease_expiry =
            self.subscriptions.poll(parent_min_shape, &mut self.summary_store, &mut actions, now);
        let next_update = self.publisher.poll(&self.summary_store, &mut actions, now);
        self.summary_store.trim_journal(
            self.publisher.oldest_subscriber_version(),
            self.subscriptions.max_journal_bytes(),
        );

        let deadlines =
            [next_search_step, next_lease_expiry, next_update, self.next_sketch_refresh];
        (actions, deadlines.into_iter().flatten().fold(self.next_heartbeat, Instant::min))
    }

    fn refresh_sketch_if_due(&mut self, now: Instant) {
        let is_due = self.next_sketch_refresh.take_if(|due| *due <= now).is_some();
        if is_due && self.summary_store.has_usable_local_summary() {
            let sketch = SummarySketch::from_summaries(&self.summary_store.local_summaries());
            let content_epoch = self.position.update_sketch_if_changed(sketch, now);
            self.summary_store.set_content_epoch(content_epoch);
        }
    }

    /// Returns whether this node is the root of one of the hierarchy's trees.
    pub fn is_root(&self) -> bool {
        self.position.is_root()
    }

    /// Returns this node's parent, and how close the two are, from 0 to 1.
    pub fn parent_and_closeness(&self) -> Option<(NodeId, f32)> {
        self.position.parent_and_closeness()
    }

    /// Returns the other roots that this node knows of, if it is a root itself.
    #[cfg(any(test, feature = "lab"))]
    pub fn peer_roots(&self) -> Vec<NodeId> {
        self.position.peer_roots().collect()
    }

    /// Returns whether this node has a parent or is a root.
    pub fn is_attached(&self) -> bool {
        self.is_root() || self.parent_and_closeness().is_some()
    }

    pub fn has_child(&self, node: NodeId) -> bool {
        self.position.neighbours().contains(&(node, Relation::Child))
    }

    /// Returns the memory that this node's own summaries take, and that its copies of others' take.
    pub fn local_and_neighbour_summary_bytes(&self) -> (usize, usize) {
        let local_summaries = self.summary_store.local_summaries();
        let local_bytes = local_summaries.into_iter().map(Summary::memory_bytes).sum();
        (local_bytes, self.summary_store.neighbour_summary_bytes())
    }

    /// Ends the pauses that keep a node from changing its parent often, because an operator is waiting
    /// for the hierarchy to settle.
    pub fn skip_parent_search_backoff(&mut self, now: Instant) {
        if let Some(due) = &mut self.next_sketch_refresh {
            *due = now;
        }
        self.position.skip_search_backoff(now);
    }

    /// Returns whether this node plans no move, and has exchanged up-to-date summaries with all its
    /// neighbours.
    pub fn is_settled(&self) -> bool {
        let has_our_summary = |&(peer, relation): &(NodeId, Relation)| {
            relation == Relation::Child
                || self.publisher.is_subscriber_up_to_date(peer, &self.summary_store)
        };
        self.position.is_settled()
            && self.next_sketch_refresh.is_none()
            && self.subscriptions.are_all_answered()
            && self.position.neighbours().iter().all(has_our_summary)
    }
}
