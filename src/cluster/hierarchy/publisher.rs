//! Publishes this node's summaries to the neighbours that subscribe to them.
//!
//! Each subscriber is sent only what its copy lacks, with at most one update in flight and a pause
//! between updates.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::action::{HierarchyAction, UnfinishedSummaryUpdate};
use super::message::{
    CoveredNode, HierarchyMessage, NodeFreshness, SubscribeRequest, SummaryScope,
    SummaryUpdateForSubscriber, short_hash,
};
use super::neighbour::{NEIGHBOUR_TIMEOUT, Relation};
use super::summary_store::{HeldSummary, JournalEntry, SummaryOrigin, SummaryStore};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Summary, SummaryDelta, SummaryFilterSizes};

/// The least time between two updates to one subscription.
const MIN_UPDATE_INTERVAL: Duration = Duration::from_millis(100);
/// How long to wait for an update to be acknowledged before sending it again.
const UPDATE_RESEND_TIMEOUT: Duration = Duration::from_secs(2);

/// The subscriptions that other nodes have to this node's summaries.
#[derive(Default)]
pub struct SummaryPublisher(BTreeMap<(NodeId, SummaryScope), Subscriber>);

/// What the publisher knows about one subscription.
struct Subscriber {
    /// The latest request, which says what the subscriber holds.
    latest_request: SubscribeRequest,
    last_heard: Instant,
    /// Whether the latest request has been dealt with.
    is_latest_request_answered: bool,
    /// The version of the summary store at which the subscriber was last found to lack nothing.
    up_to_date_at_version: Option<u64>,
    /// The version of the update that is not yet acknowledged, and when it was sent.
    unacknowledged_update: Option<(u64, Instant)>,
    next_update_allowed_at: Instant,
}

/// What a subscriber needs to be sent.
enum PreparedUpdate {
    /// It lacks nothing. This empty update says so, and renews its lease.
    LeaseRenewalOnly(SummaryUpdateForSubscriber),
    WholeSummaryOrDelta(UnfinishedSummaryUpdate),
}

/// Returns whether the summary from `origin` is part of the union that `subscriber` gets for `scope`.
fn is_in_scope(origin: SummaryOrigin, scope: SummaryScope, subscriber: NodeId) -> bool {
    use SummaryOrigin::{Local, Neighbour};
    use SummaryScope::{NodeList, Ring, Subtree};
    match (scope, origin) {
        (_, Neighbour(peer, ..)) if peer == subscriber => false,
        (Ring { distance, .. }, Local) => distance == 0,
        (Ring { distance, is_all_directions }, Neighbour(_, relation, held_scope)) => {
            matches!(held_scope, Ring { distance: held_distance, .. } if held_distance + 1 == distance)
                && (is_all_directions || relation == Relation::Child)
        }
        (_, Local | Neighbour(_, Relation::Child, Subtree | NodeList)) => true,
        _ => false,
    }
}

impl SummaryPublisher {
    /// Starts or renews a subscription. A request that a later one has overtaken is ignored.
    pub fn handle_subscribe(&mut self, from: NodeId, request: SubscribeRequest, now: Instant) {
        let subscriber = self.0.entry((from, request.scope)).or_insert(Subscriber {
            latest_request: request,
            last_heard: now,
            is_latest_request_answered: false,
            up_to_date_at_version: None,
            unacknowledged_update: None,
            next_update_allowed_at: now,
        });
        let previous = subscriber.latest_request;
        if request.sent_at_micros < previous.sent_at_micros {
            return;
        }
        // A change in what the subscriber holds acknowledges the update in flight, or makes it useless.
        if request.held_version != previous.held_version
            || request.held_shape != previous.held_shape
        {
            subscriber.unacknowledged_update = None;
        }
        subscriber.latest_request = request;
        subscriber.last_heard = now;
        subscriber.is_latest_request_answered = false;
        subscriber.up_to_date_at_version = None;
    }

    pub fn remove_subscriber(&mut self, peer: NodeId) {
        self.0.retain(|(subscriber, _), _| *subscriber != peer);
    }

    fn subscriptions_of(&self, peer: NodeId) -> impl Iterator<Item = &Subscriber> {
        let of_peer = self.0.iter().filter(move |((node, _), _)| *node == peer);
        of_peer.map(|(_, subscriber)| subscriber)
    }

    /// Returns the lowest resolution of Bloom filters that satisfies all of a peer's subscriptions.
    pub fn min_shape_for(&self, peer: NodeId) -> SummaryFilterSizes {
        let shapes =
            self.subscriptions_of(peer).map(|subscriber| subscriber.latest_request.min_shape);
        shapes.fold(SummaryFilterSizes::default(), |finest, shape| {
            finest.combine_with(shape, u8::max)
        })
    }

    /// Returns whether a peer has subscribed, and lacks nothing in any of its subscriptions.
    pub fn is_subscriber_up_to_date(&self, peer: NodeId, store: &SummaryStore) -> bool {
        self.subscriptions_of(peer).next().is_some()
            && self
                .subscriptions_of(peer)
                .all(|subscriber| subscriber.up_to_date_at_version == Some(store.version))
    }

    /// Returns the oldest version that a subscriber holds or is about to get. The journal must keep the
    /// changes after it.
    pub fn oldest_subscriber_version(&self) -> Option<u64> {
        let version_of = |subscriber: &Subscriber| {
            let in_flight_version = subscriber.unacknowledged_update.map(|(version, _)| version);
            subscriber.latest_request.held_version.or(in_flight_version)
        };
        self.0.values().filter_map(version_of).min()
    }

    /// Drops the subscribers that have gone silent, and sends the updates that are due. Returns when the
    /// next update will be due.
    pub fn poll(
        &mut self,
        store: &SummaryStore,
        actions: &mut Vec<HierarchyAction>,
        now: Instant,
    ) -> Option<Instant> {
        self.0.retain(|_, subscriber| now - subscriber.last_heard < NEIGHBOUR_TIMEOUT);
        let subscribers = self.0.iter_mut();
        subscribers
            .filter_map(|(&(node, _), subscriber)| subscriber.poll(node, store, actions, now))
            .min()
    }
}

impl Subscriber {
    /// Sends this subscriber what it lacks. If that must wait, it returns until when.
    fn poll(
        &mut self,
        node: NodeId,
        store: &SummaryStore,
        actions: &mut Vec<HierarchyAction>,
        now: Instant,
    ) -> Option<Instant> {
        if self.up_to_date_at_version == Some(store.version) {
            return None;
        }
        let due = match self.unacknowledged_update {
            Some((_, sent_at)) => sent_at + UPDATE_RESEND_TIMEOUT,
            None => self.next_update_allowed_at,
        };
        if self.unacknowledged_update.is_some() && now < due {
            return Some(due);
        }
        let was_answered = std::mem::replace(&mut self.is_latest_request_answered, true);
        match self.prepare_update(node, store, now) {
            PreparedUpdate::LeaseRenewalOnly(update) => {
                self.up_to_date_at_version = Some(store.version);
                self.unacknowledged_update = None;
                if !was_answered {
                    actions.push(HierarchyAction::Send(node, HierarchyMessage::Update(update)));
                }
                None
            }
            PreparedUpdate::WholeSummaryOrDelta(_) if now < due => Some(due),
            PreparedUpdate::WholeSummaryOrDelta(update) => {
                self.unacknowledged_update = Some((store.version, now));
                self.next_update_allowed_at = now + MIN_UPDATE_INTERVAL;
                actions.push(HierarchyAction::PublishSummaryUpdate(node, update));
                None
            }
        }
    }

    /// Works out what the subscriber lacks, apart from the costly computation of the bits themselves.
    fn prepare_update(&self, node: NodeId, store: &SummaryStore, now: Instant) -> PreparedUpdate {
        let SubscribeRequest { scope, held_version: version, held_shape, sent_at_micros, .. } =
            self.latest_request;
        let is_node_list = scope == SummaryScope::NodeList;
        let in_scope = store
            .summaries_by_origin
            .iter()
            .filter(|(origin, _)| is_in_scope(**origin, scope, node));
        let sources: Vec<&HeldSummary> = in_scope.map(|(_, held)| held).collect();
        let summaries: Vec<&Summary> = if is_node_list {
            Vec::new()
        } else {
            sources.iter().flat_map(|held| &held.summaries).collect()
        };
        let (shape, unfolded_bytes) =
            if is_node_list { (held_shape, 0) } else { self.choose_shape(&summaries, store) };

        // Without a version that the journal reaches back to, the subscriber gets everything.
        let changes: Option<Vec<Arc<JournalEntry>>> = version.and_then(|version| {
            let changes = store.changes_since(version)?;
            Some(
                changes.filter(|change| is_in_scope(change.origin, scope, node)).cloned().collect(),
            )
        });
        let changed_nodes: BTreeSet<NodeId> = match &changes {
            Some(changes) => {
                changes.iter().flat_map(|change| &change.changed_nodes).copied().collect()
            }
            None => sources.iter().flat_map(|held| held.covered_nodes.keys()).copied().collect(),
        };
        let base_version = if changes.is_some() { version } else { None };
        let update = SummaryUpdateForSubscriber {
            scope,
            base_version_and_shape_hash: base_version
                .map(|version| (version, short_hash(&held_shape.0))),
            version: store.version,
            request_sent_at_micros: sent_at_micros,
            oldest_summary_age: age_of_oldest_current_summary(&sources, now),
            full_resolution_bytes: unfolded_bytes as u64,
            delta: SummaryDelta::default(),
            changed_covered_nodes: changed_nodes
                .into_iter()
                .map(|node| (node, covered_node_to_publish(node, &sources, scope, now)))
                .collect(),
        };

        let are_bits_unchanged = changes.as_ref().is_some_and(|changes| {
            is_node_list || changes.iter().all(|change| change.delta.0.is_empty())
        });
        if are_bits_unchanged && shape == held_shape && update.changed_covered_nodes.is_empty() {
            return PreparedUpdate::LeaseRenewalOnly(update);
        }
        PreparedUpdate::WholeSummaryOrDelta(UnfinishedSummaryUpdate {
            update_without_delta: update,
            summaries_to_union: summaries.into_iter().cloned().collect(),
            target_shape: shape,
            held_shape_and_changes: changes.map(|changes| (held_shape, changes)),
        })
    }

    /// Returns the shape in which to send the union of `summaries`, and the bytes that it would take in
    /// its ideal shape. To change the shape of a filter costs sending all of it, so the subscriber keeps
    /// the shape that it holds while that is within a tolerated range.
    fn choose_shape(
        &self,
        summaries: &[&Summary],
        store: &SummaryStore,
    ) -> (SummaryFilterSizes, usize) {
        let SubscribeRequest { held_shape, min_shape, max_bytes, .. } = self.latest_request;
        let max_bytes = max_bytes as usize;
        let key_counts = store.union_key_counts.upper_bounds_for_subset(summaries);
        let ideal = min_shape.combine_with(store.union_shape, u8::max);
        let one_bit_finer = SummaryFilterSizes(ideal.0.map(|range_bits| range_bits + 1));
        let fit = |shape, bytes| {
            key_counts
                .shrink_sizes_to_fit_bytes(shape, bytes)
                .capped_at_smallest_source(summaries.iter().copied())
        };
        // A new shape takes at most 70% of the limit, which leaves the summary room to grow.
        let coarsest = fit(ideal, max_bytes / 10 * 7);
        let finest = fit(one_bit_finer, max_bytes);
        let shape = std::array::from_fn(|filter| {
            let held_bits = held_shape.0[filter];
            let is_tolerated = (coarsest.0[filter]..=finest.0[filter]).contains(&held_bits);
            if is_tolerated { held_bits } else { coarsest.0[filter] }
        });
        (SummaryFilterSizes(shape), key_counts.estimated_bytes(ideal))
    }
}

/// Returns the age of the oldest of these summaries that covers a node which is marked as current.
fn age_of_oldest_current_summary(sources: &[&HeldSummary], now: Instant) -> Duration {
    let covers_current_node = |held: &HeldSummary| {
        !held.is_lease_expired
            && held.covered_nodes.values().any(|entry| entry.freshness == NodeFreshness::Current)
    };
    let current = sources.iter().filter(|held| covers_current_node(held));
    current.map(|held| now - held.current_as_of).max().unwrap_or_default()
}

/// Returns what an update should say about a node, or `None` if no source covers it any more.
fn covered_node_to_publish(
    node: NodeId,
    sources: &[&HeldSummary],
    scope: SummaryScope,
    now: Instant,
) -> Option<CoveredNode<Duration>> {
    let entries = sources.iter().filter_map(|held| held.covered_node(node));
    let mut entry = entries.reduce(merge_conservatively)?;
    if scope == SummaryScope::NodeList {
        entry.freshness = NodeFreshness::Unknown;
        entry.paths_not_entered = Arc::default();
    }
    Some(entry.map_time(|time| now - time))
}

/// Merges two entries for one node into one that claims no more than either. A node that is changing
/// its parent may be in two subtrees at once.
fn merge_conservatively(
    one: CoveredNode<Instant>,
    other: CoveredNode<Instant>,
) -> CoveredNode<Instant> {
    use NodeFreshness::{AsOf, Current, Unknown};
    let freshness = match (one.freshness, other.freshness) {
        _ if one.incarnation != other.incarnation
            || one.paths_not_entered != other.paths_not_entered =>
        {
            Unknown
        }
        (Unknown, _) | (_, Unknown) => Unknown,
        (AsOf(one_time), AsOf(other_time)) => AsOf(one_time.min(other_time)),
        (Current, freshness) | (freshness, Current) => freshness,
    };
    CoveredNode { freshness, content_epoch: one.content_epoch.max(other.content_epoch), ..one }
}
