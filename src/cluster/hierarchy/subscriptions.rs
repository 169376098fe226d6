//! Subscribes to the summaries of this node's neighbours, and keeps the copies current and within the
//! node's memory limit.
//!
//! A copy is held under a lease. If its publisher does not confirm it in time, it stops ruling nodes
//! out until it is confirmed again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::action::HierarchyAction;
use super::message::{
    HierarchyMessage, SubscribeRequest, SummaryScope, SummaryUpdateForSubscriber, short_hash,
};
use super::neighbour::Relation;
use super::settings::HierarchySettings;
use super::summary_store::{HeldSummary, SummaryOrigin, SummaryStore};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Summary, SummaryDelta, SummaryFilterSizes};

/// This node's subscriptions to the summaries of its neighbours.
pub struct Subscriptions {
    settings: HierarchySettings,
    /// The time from which the timestamps in subscribe requests count.
    started_at: Instant,
    neighbours: Vec<(NodeId, Relation)>,
    by_origin: BTreeMap<SummaryOrigin, Subscription>,
    min_shapes: MinSummaryShapes,
}

/// The state of one subscription. The copy itself is in the summary store.
struct Subscription {
    /// The version of the copy, or `None` until the first update has arrived.
    held_version: Option<u64>,
    /// When the request was sent that the last update answered. The lease counts from this time.
    confirmed_at: Instant,
    /// The publisher's estimate of the memory that the copy would take at full resolution.
    full_resolution_bytes: Option<usize>,
    must_send_request: bool,
}

/// The lowest resolutions of Bloom filters that this node accepts from its neighbours.
#[derive(Clone, Copy, Default, PartialEq)]
struct MinSummaryShapes {
    /// The resolution that this node's own union of summaries needs. The per-distance summaries
    /// (rings) from a parent or another root must have it.
    for_per_distance_summaries: SummaryFilterSizes,
    /// A child's summary also ends up in the union of this node's parent, and must be fine enough for both.
    for_children: SummaryFilterSizes,
}

impl MinSummaryShapes {
    fn for_subscription(self, relation: Relation, scope: SummaryScope) -> SummaryFilterSizes {
        match (relation, scope) {
            (Relation::Child, _) => self.for_children,
            (_, SummaryScope::Ring { .. }) => self.for_per_distance_summaries,
            _ => SummaryFilterSizes::default(),
        }
    }
}

impl Subscriptions {
    pub fn new(settings: HierarchySettings, started_at: Instant) -> Self {
        Self {
            settings,
            started_at,
            neighbours: Vec::new(),
            by_origin: BTreeMap::new(),
            min_shapes: MinSummaryShapes::default(),
        }
    }

    /// Returns the memory for the journal of changes, which is a quarter of the limit. The rest is for
    /// the copies.
    pub fn max_journal_bytes(&self) -> usize {
        self.settings.max_neighbour_summary_bytes / 4
    }

    fn max_total_copy_bytes(&self) -> usize {
        self.settings.max_neighbour_summary_bytes - self.max_journal_bytes()
    }

    /// Returns the summaries to subscribe to at a neighbour. If `settings.horizon` is unset, that
    /// is the subtree of a child or of another root, and nothing from the parent. Otherwise it is
    /// one summary (a ring) of the nodes at each distance within the horizon.
    fn scopes_for(&self, relation: Relation) -> Vec<SummaryScope> {
        let is_parent = relation == Relation::Parent;
        let mut scopes: Vec<SummaryScope> = (0..self.settings.summary_horizon_hops.unwrap_or(0))
            .map(|distance| SummaryScope::Ring { distance, is_all_directions: is_parent })
            .collect();
        if !is_parent {
            let has_horizon = self.settings.summary_horizon_hops.is_some();
            scopes.push(if has_horizon { SummaryScope::NodeList } else { SummaryScope::Subtree });
        }
        scopes
    }

    /// Subscribes to new neighbours, and drops the copies from nodes that are no longer neighbours.
    pub fn set_neighbours(
        &mut self,
        neighbours: &[(NodeId, Relation)],
        store: &mut SummaryStore,
        now: Instant,
    ) {
        if self.neighbours == neighbours {
            return;
        }
        self.neighbours = neighbours.to_vec();
        let is_neighbour = |origin: &SummaryOrigin| match *origin {
            SummaryOrigin::Neighbour(peer, relation, _) => neighbours.contains(&(peer, relation)),
            SummaryOrigin::Local => false,
        };
        for (origin, _) in self.by_origin.extract_if(.., |origin, _| !is_neighbour(origin)) {
            store.remove(origin);
        }
        for &(peer, relation) in neighbours {
            for scope in self.scopes_for(relation) {
                let origin = SummaryOrigin::Neighbour(peer, relation, scope);
                if self.by_origin.contains_key(&origin) {
                    continue;
                }
                let subscription = Subscription {
                    held_version: None,
                    confirmed_at: now,
                    full_resolution_bytes: None,
                    must_send_request: true,
                };
                self.by_origin.insert(origin, subscription);
                store
                    .summaries_by_origin
                    .insert(origin, HeldSummary::new(vec![Summary::default()], now));
            }
        }
    }

    /// Makes the next poll send a request for every subscription.
    pub fn mark_all_for_renewal(&mut self) {
        for subscription in self.by_origin.values_mut() {
            subscription.must_send_request = true;
        }
    }

    /// Returns whether every subscription has had at least one update.
    pub fn are_all_answered(&self) -> bool {
        self.by_origin.values().all(|subscription| subscription.held_version.is_some())
    }

    /// Applies an update to the copy from a neighbour. An update that does not fit the copy is dropped,
    /// and the next subscribe request tells the publisher what this node holds.
    pub fn apply_update(
        &mut self,
        from: NodeId,
        update: SummaryUpdateForSubscriber,
        store: &mut SummaryStore,
        now: Instant,
    ) {
        let Some(&(_, relation)) = self.neighbours.iter().find(|(peer, _)| *peer == from) else {
            return;
        };
        let origin = SummaryOrigin::Neighbour(from, relation, update.scope);
        let Some(subscription) = self.by_origin.get_mut(&origin) else { return };
        let Some(held) = store.summaries_by_origin.get_mut(&origin) else { return };
        let requested_at =
            self.started_at.checked_add(Duration::from_micros(update.request_sent_at_micros));
        let Some(requested_at) = requested_at.filter(|&time| time <= now) else { return };

        // A delta from an earlier version than the copy's fits too, because it gives the new value of
        // each bit and not a difference.
        let copy = &mut held.summaries[0];
        let fits = update.base_version_and_shape_hash.is_none_or(|(base_version, shape_hash)| {
            Some(base_version) <= subscription.held_version
                && shape_hash == short_hash(&copy.filter_sizes().0)
        });
        if !fits || subscription.held_version > Some(update.version) {
            return;
        }
        let needs_acknowledging =
            subscription.held_version != Some(update.version) || !update.delta.0.is_empty();
        let Some(applied_delta) = copy.apply(update.delta) else { return };
        subscription.must_send_request |= needs_acknowledging;
        subscription.held_version = Some(update.version);
        subscription.full_resolution_bytes = Some(update.full_resolution_bytes as usize);
        subscription.confirmed_at = requested_at;

        // Ages count back from when the request was sent, so a delay only makes a copy seem older.
        let to_instant = |age| requested_at.checked_sub(age).unwrap_or(self.started_at);
        let mut changed_nodes: Vec<NodeId> =
            update.changed_covered_nodes.iter().map(|(node, _)| *node).collect();
        if update.base_version_and_shape_hash.is_none() {
            changed_nodes.extend(std::mem::take(&mut held.covered_nodes).into_keys());
        }
        for (node, entry) in update.changed_covered_nodes {
            match entry {
                Some(entry) => held.covered_nodes.insert(node, entry.map_time(to_instant)),
                None => held.covered_nodes.remove(&node),
            };
        }
        held.current_as_of = to_instant(update.oldest_summary_age);
        store.record_change(origin, applied_delta, changed_nodes);
        self.shrink_copies_to_fit_memory(store);
    }

    /// Makes the largest copies coarser until all fit in memory. Publishers keep to the limit that they
    /// are given, but that limit lags behind when many new neighbours arrive at once.
    fn shrink_copies_to_fit_memory(&mut self, store: &mut SummaryStore) {
        while store.neighbour_summary_bytes() > self.max_total_copy_bytes() {
            let copies = store
                .summaries_by_origin
                .iter_mut()
                .filter(|(origin, _)| **origin != SummaryOrigin::Local);
            let Some((_, largest)) = copies.max_by_key(|(_, held)| held.memory_bytes()) else {
                return;
            };
            if !largest.summaries[0].halve_filter_ranges() {
                return;
            }
            self.mark_all_for_renewal();
        }
    }

    /// Returns the most memory that one copy may take. Small copies get what they need, with half as much
    /// again to grow into, and the large ones share the rest equally.
    fn max_bytes_per_copy(&self) -> usize {
        let demand = |subscription: &Subscription| {
            subscription.full_resolution_bytes.unwrap_or(usize::MAX).saturating_mul(3) / 2
        };
        let mut largest_first: Vec<usize> = self.by_origin.values().map(demand).collect();
        largest_first.sort_unstable_by(|left, right| right.cmp(left));
        let mut bytes_left = self.max_total_copy_bytes();
        while let [_, .., smallest] = largest_first[..]
            && smallest <= bytes_left / largest_first.len()
        {
            bytes_left -= smallest;
            largest_first.pop();
        }
        bytes_left / largest_first.len().max(1)
    }

    /// Sends the subscribe requests that are due, and expires leases. Returns when the next lease will
    /// expire. `parent_min_shape` is the coarsest shape that this node's parent accepts from it.
    pub fn poll(
        &mut self,
        parent_min_shape: SummaryFilterSizes,
        store: &mut SummaryStore,
        actions: &mut Vec<HierarchyAction>,
        now: Instant,
    ) -> Option<Instant> {
        let min_shapes = MinSummaryShapes {
            for_per_distance_summaries: store.union_shape,
            for_children: store.union_shape.combine_with(parent_min_shape, u8::max),
        };
        if self.min_shapes != min_shapes {
            self.min_shapes = min_shapes;
            self.mark_all_for_renewal();
        }
        self.send_requests(store, actions, now);
        self.update_lease_expiry_flags(store, now)
    }

    fn send_requests(
        &mut self,
        store: &SummaryStore,
        actions: &mut Vec<HierarchyAction>,
        now: Instant,
    ) {
        if !self.by_origin.values().any(|subscription| subscription.must_send_request) {
            return;
        }
        let max_bytes = self.max_bytes_per_copy() as u64;
        for (origin, subscription) in &mut self.by_origin {
            let SummaryOrigin::Neighbour(peer, relation, scope) = *origin else { continue };
            let Some(held) = store.summaries_by_origin.get(origin) else { continue };
            if !std::mem::take(&mut subscription.must_send_request) {
                continue;
            }
            let request = SubscribeRequest {
                scope,
                held_version: subscription.held_version,
                held_shape: held.summaries[0].filter_sizes(),
                min_shape: self.min_shapes.for_subscription(relation, scope),
                max_bytes,
                sent_at_micros: (now - self.started_at).as_micros() as u64,
            };
            actions.push(HierarchyAction::Send(peer, HierarchyMessage::Subscribe(request)));
        }
    }

    /// Marks each copy as expired or valid, and returns when the next valid one will expire.
    fn update_lease_expiry_flags(&self, store: &mut SummaryStore, now: Instant) -> Option<Instant> {
        let mut next_expiry: Option<Instant> = None;
        for (&origin, subscription) in &self.by_origin {
            let Some(held) = store.summaries_by_origin.get_mut(&origin) else { continue };
            let expiry = subscription.confirmed_at + self.settings.lease;
            let is_expired = expiry <= now;
            if held.is_lease_expired != is_expired {
                held.is_lease_expired = is_expired;
                // This changes the freshness of every covered node, which subscribers must be told.
                let nodes = held.covered_nodes.keys().copied().collect();
                store.record_change(origin, SummaryDelta::default(), nodes);
            }
            if !is_expired {
                next_expiry = Some(next_expiry.map_or(expiry, |earliest| earliest.min(expiry)));
            }
        }
        next_expiry
    }
}
