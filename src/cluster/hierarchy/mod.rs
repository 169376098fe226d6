//! Who is whose parent, which summaries each node holds, and where a plan goes next.
//!
//! An [`Hierarchy`] is a state machine with no sockets, threads or clock. Messages and the time go
//! in, and [`HierarchyAction`]s come out. Any message may be lost, late or out of order.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`position`] | keep a place among parent, children and fellow roots |
//! | [`parent_search`] | find the best place |
//! | [`summary_store`] | this node's summaries, its copies of others', and their recent changes |
//! | [`subscriptions`], [`publisher`] | the two ends of keeping a copy current |
//! | [`routing`] | divide a query's nodes among neighbours, or rule them out |
//! | [`shared_file_systems`], [`claims`] | give each shared file system to one node |

mod claims;
mod message;
mod parent_search;
mod position;
mod publisher;
mod routing;
mod settings;
mod shared_file_systems;
mod subscriptions;
mod summary_store;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use claims::{Share, SharePart};
pub use message::{
    ChildCapacity, ChildHint, CoveredNode, HierarchyMessage, NodeFreshness, ParentHeartbeat,
    ProbeReply, SubscribeRequest, SubtreeShape, SummaryScope, SummaryUpdate,
};
pub use publisher::PendingUpdate;
pub use routing::{
    PruningQuery, RouteDirection, RoutingDecision, SkippedNode, SkippedSubtree, SubQuery,
};
pub use settings::{AttachmentPolicy, HierarchySettings};
pub use shared_file_systems::SharedReadAssignment;

use super::membership::{NodeId, Roster};
use crate::engine::summary::{Summary, SummaryDelta, SummarySketch, SummaryTrust};
use crate::query::PathProblem;
use position::TreePosition;
use publisher::SummaryPublisher;
use subscriptions::Subscriptions;
use summary_store::SummaryStore;

/// How often neighbours hear from each other.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A neighbour that has been silent for this long is none any more.
const NEIGHBOUR_TIMEOUT: Duration = Duration::from_secs(4);

pub enum HierarchyAction {
    Send(NodeId, HierarchyMessage),
    /// The same, for a message that may take long to make.
    Publish(NodeId, PendingUpdate),
    /// Tell the roots' channel that this node is one.
    AnnounceAsRoot,
}

/// What one node is to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Relation {
    Parent,
    Child,
    /// Both are roots.
    PeerRoot,
}

pub struct Hierarchy {
    me: NodeId,
    roster: Arc<Roster>,
    position: TreePosition,
    summary_store: SummaryStore,
    subscriptions: Subscriptions,
    publisher: SummaryPublisher,
    /// The run that each node was last known to be in, and until when that is worth knowing.
    incarnations: BTreeMap<NodeId, (u32, Instant)>,
    settings: HierarchySettings,
    /// When to see whether this node's content has changed, if it may have.
    next_sketch: Option<Instant>,
    next_heartbeat: Instant,
    actions: Vec<HierarchyAction>,
}

impl Hierarchy {
    /// `run` tells this run of the node from its others, and seeds its choices.
    pub fn new(
        me: NodeId,
        run: u32,
        settings: HierarchySettings,
        roster: Arc<Roster>,
        now: Instant,
    ) -> Self {
        Self {
            position: TreePosition::new(me, run, settings, roster.clone(), now),
            summary_store: SummaryStore::new(me, run, now),
            subscriptions: Subscriptions::new(settings, now),
            publisher: SummaryPublisher::default(),
            incarnations: BTreeMap::new(),
            settings,
            next_sketch: None,
            next_heartbeat: now,
            actions: Vec::new(),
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

    /// Takes the summary of one of this node's roots, and the bits that differ from its last.
    pub fn set_root_summary(
        &mut self,
        part: usize,
        summary: Summary,
        delta: SummaryDelta,
        now: Instant,
    ) {
        if self.summary_store.set_root_summary(part, summary, delta) {
            self.next_sketch.get_or_insert(now + HEARTBEAT_INTERVAL);
        }
    }

    /// Takes the mounts and snapshots below this node's roots that none of the parts covers.
    pub fn set_not_entered(&mut self, not_entered: Arc<[PathProblem]>) {
        self.summary_store.set_not_entered(not_entered);
    }

    /// Says how far all the parts together can be relied on.
    pub fn set_summary_freshness(&mut self, trust: SummaryTrust, now: Instant) {
        if self.summary_store.set_local_freshness(trust) {
            self.next_sketch = Some(now);
        }
    }

    pub fn receive(&mut self, from: NodeId, run: u32, message: HierarchyMessage, now: Instant) {
        if from == self.me || self.roster.get(from).is_none() {
            return;
        }
        self.record_incarnation(from, run, now);
        match message {
            HierarchyMessage::Subscribe(want) => self.publisher.handle_subscribe(from, want, now),
            HierarchyMessage::Update(update) => {
                self.subscriptions.apply_update(from, update, &mut self.summary_store, now);
            }
            HierarchyMessage::NewIncarnation(node, run) if node != self.me => {
                self.record_incarnation(node, run, now)
            }
            HierarchyMessage::Probe { search_id: serial, sketch } => {
                let promise = |child| {
                    let held = self.summary_store.summaries_from(child);
                    let shares = held
                        .flat_map(|it| sketch.as_ref().map(|own| own.fraction_contained_in(it)));
                    shares.fold(0.0, f32::max)
                };
                self.position.answer_probe(from, serial, sketch.as_ref(), promise);
            }
            message => self.position.receive(from, message, now),
        }
    }

    /// A summary from another run of a node may lack what came while it was down. Whoever passed
    /// such a one on is told, so that the news reaches all that hold it.
    fn record_incarnation(&mut self, node: NodeId, run: u32, now: Instant) {
        let known = self
            .incarnations
            .insert(node, (run, now + self.settings.lease + 2 * NEIGHBOUR_TIMEOUT));
        match known {
            Some((known, _)) if known == run => return,
            Some(_) => self.mark_unreachable(node, now),
            None => {}
        }
        let misled = self.summary_store.peers_with_other_incarnation(node, run);
        self.actions.extend(
            misled.map(|peer| {
                HierarchyAction::Send(peer, HierarchyMessage::NewIncarnation(node, run))
            }),
        );
    }

    /// Takes note that a peer cannot be reached, without waiting for its silence to tell.
    pub fn mark_unreachable(&mut self, peer: NodeId, now: Instant) {
        self.position.mark_unreachable(peer, now);
        self.publisher.remove_subscriber(peer);
        self.subscriptions.set_neighbours(
            &self.position.neighbours(),
            &mut self.summary_store,
            now,
        );
    }

    /// Does what is due, and says when to be called again. It is also to be called after any input.
    pub fn poll(&mut self, now: Instant) -> (Vec<HierarchyAction>, Instant) {
        let mut actions = std::mem::take(&mut self.actions);
        if self.next_sketch.take_if(|due| *due <= now).is_some()
            && self.summary_store.has_usable_local_summary()
        {
            let era = self.position.set_sketch(
                SummarySketch::from_summaries(&self.summary_store.local_summaries()),
                now,
            );
            self.summary_store.set_content_epoch(era);
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT_INTERVAL;
            self.incarnations.retain(|_, (_, until)| *until > now);
            self.position.on_heartbeat(
                |node| self.summary_store.covers_node(node),
                &mut actions,
                now,
            );
            self.subscriptions.renew_all();
        }
        if self.is_root() {
            self.position.set_fleet_digest(self.summary_store.fleet_digest(), now);
        }
        let placing = self.position.poll(&mut actions, now);
        self.subscriptions.set_neighbours(
            &self.position.neighbours(),
            &mut self.summary_store,
            now,
        );
        self.summary_store.update_union_shape();
        let least = self.parent().map(|(parent, _)| self.publisher.min_shape_for(parent));
        let lapsing = self.subscriptions.poll(
            least.unwrap_or_default(),
            &mut self.summary_store,
            &mut actions,
            now,
        );
        let feeding = self.publisher.poll(&self.summary_store, &mut actions, now);
        self.summary_store.trim_journal(
            self.publisher.oldest_subscriber_version(),
            self.subscriptions.max_journal_bytes(),
        );
        let times = [placing, lapsing, feeding, self.next_sketch].into_iter().flatten();
        (actions, times.fold(self.next_heartbeat, Instant::min))
    }

    pub fn is_root(&self) -> bool {
        self.position.is_root()
    }

    /// With how close it is, from 0 to 1.
    pub fn parent(&self) -> Option<(NodeId, f32)> {
        self.position.parent()
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn peer_roots(&self) -> Vec<NodeId> {
        self.position.peer_roots().collect()
    }

    pub fn is_attached(&self) -> bool {
        self.is_root() || self.parent().is_some()
    }

    pub fn has_child(&self, node: NodeId) -> bool {
        self.position.neighbours().contains(&(node, Relation::Child))
    }

    /// The memory that its own summaries take, and that its copies of others' do.
    pub fn summary_bytes(&self) -> (usize, usize) {
        let own = self.summary_store.local_summaries().iter().map(|part| part.memory_bytes()).sum();
        (own, self.summary_store.neighbour_summary_bytes())
    }

    /// Ends the pauses that keep a node from moving often, for an operator who waits.
    pub fn skip_backoff(&mut self, now: Instant) {
        self.next_sketch = self.next_sketch.map(|_| now);
        self.position.skip_backoff(now);
    }

    /// Whether it means to stay where it is, and it and its neighbours hold all that each other has.
    pub fn is_settled(&self) -> bool {
        let is_fed = |&(peer, kin): &(NodeId, Relation)| {
            kin == Relation::Child || self.publisher.is_up_to_date(peer, &self.summary_store)
        };
        self.position.is_settled()
            && self.next_sketch.is_none()
            && self.subscriptions.are_all_answered()
            && self.position.neighbours().iter().all(is_fed)
    }
}
