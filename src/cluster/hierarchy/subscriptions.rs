//! Keeps this node's copies of its neighbours' summaries current, and within its memory.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::message::short_hash;
use super::summary_store::{HeldSummary, SummaryOrigin, SummaryStore};
use super::{
    HierarchyAction, HierarchyMessage, HierarchySettings, Relation, SubscribeRequest, SummaryScope,
    SummaryUpdate,
};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Summary, SummaryShape};

pub struct Subscriptions {
    settings: HierarchySettings,
    /// Stamps count from this.
    started_at: Instant,
    neighbours: Vec<(NodeId, Relation)>,
    by_origin: BTreeMap<SummaryOrigin, Subscription>,
    min_shapes: [SummaryShape; 2],
}

struct Subscription {
    version: Option<u64>,
    /// When the want was sent that the last update answered.
    confirmed_at: Instant,
    unfolded_bytes: Option<usize>,
    must_send_request: bool,
}

impl Subscriptions {
    pub fn new(settings: HierarchySettings, born: Instant) -> Self {
        let (neighbours, all, least) = Default::default();
        Self { settings, started_at: born, neighbours, by_origin: all, min_shapes: least }
    }

    /// A quarter of the memory is for the journal, and the rest for the copies.
    pub fn max_journal_bytes(&self) -> usize {
        self.settings.max_memory_bytes / 4
    }

    fn max_copy_bytes(&self) -> usize {
        self.settings.max_memory_bytes - self.max_journal_bytes()
    }

    fn scopes_for(&self, kin: Relation) -> Vec<SummaryScope> {
        let is_all_round = kin == Relation::Parent;
        let rings = (0..self.settings.horizon.unwrap_or(0))
            .map(|distance| SummaryScope::Ring { distance, is_all_directions: is_all_round });
        let branch = if self.settings.horizon.is_some() {
            SummaryScope::NodeList
        } else {
            SummaryScope::Subtree
        };
        rings.chain((!is_all_round).then_some(branch)).collect()
    }

    pub fn set_neighbours(
        &mut self,
        neighbours: &[(NodeId, Relation)],
        holdings: &mut SummaryStore,
        now: Instant,
    ) {
        if self.neighbours == neighbours {
            return;
        }
        self.neighbours = neighbours.to_vec();
        let is_gone = |origin: &SummaryOrigin, _: &mut _| !matches!(*origin, SummaryOrigin::Neighbour(peer, kin, _) if neighbours.contains(&(peer, kin)));
        self.by_origin.extract_if(.., is_gone).for_each(|(origin, _)| holdings.remove(origin));
        for &(peer, kin) in neighbours {
            for origin in self
                .scopes_for(kin)
                .into_iter()
                .map(|reach| SummaryOrigin::Neighbour(peer, kin, reach))
            {
                self.by_origin.entry(origin).or_insert_with(|| {
                    holdings.held.insert(origin, HeldSummary::new(vec![Summary::default()], now));
                    Subscription {
                        version: None,
                        confirmed_at: now,
                        unfolded_bytes: None,
                        must_send_request: true,
                    }
                });
            }
        }
    }

    pub fn renew_all(&mut self) {
        self.by_origin.values_mut().for_each(|subscription| subscription.must_send_request = true);
    }

    pub fn are_all_answered(&self) -> bool {
        self.by_origin.values().all(|subscription| subscription.version.is_some())
    }

    /// An update that does not fit is dropped. The next want says what is held.
    pub fn apply_update(
        &mut self,
        from: NodeId,
        update: SummaryUpdate,
        holdings: &mut SummaryStore,
        now: Instant,
    ) {
        let kin = self.neighbours.iter().find(|(peer, _)| *peer == from);
        let Some(origin) = kin.map(|&(_, kin)| SummaryOrigin::Neighbour(from, kin, update.scope))
        else {
            return;
        };
        let asked =
            self.started_at.checked_add(Duration::from_micros(update.request_sent_at_micros));
        let (Some(subscription), Some(source), Some(asked)) = (
            self.by_origin.get_mut(&origin),
            holdings.held.get_mut(&origin),
            asked.filter(|&asked| asked <= now),
        ) else {
            return;
        };
        // A delta from an earlier version does as well, since it says what each bit now is.
        let fits = update.base.is_none_or(|(base, shape)| {
            Some(base) <= subscription.version
                && shape == short_hash(&source.summaries[0].shape().0)
        });
        if !fits || subscription.version > Some(update.version) {
            return;
        }
        let is_news = subscription.version != Some(update.version) || !update.delta.0.is_empty();
        let Some(delta) = source.summaries[0].apply(update.delta) else { return };
        subscription.must_send_request |= is_news;
        (subscription.version, subscription.unfolded_bytes) =
            (Some(update.version), Some(update.unfolded_bytes as usize));
        subscription.confirmed_at = asked;

        let before = |age| asked.checked_sub(age).unwrap_or(self.started_at);
        source.as_of = asked.checked_sub(update.age).unwrap_or(self.started_at);
        let mut nodes: Vec<NodeId> = update.covered_nodes.iter().map(|(node, _)| *node).collect();
        if update.base.is_none() {
            nodes.extend(std::mem::take(&mut source.covered_nodes).into_keys());
        }
        for (node, entry) in update.covered_nodes {
            match entry {
                Some(entry) => source.covered_nodes.insert(node, entry.map_time(before)),
                None => source.covered_nodes.remove(&node),
            };
        }
        holdings.record_change(origin, delta, nodes);
        self.fold_copies_to_fit(holdings);
    }

    /// Publishers keep to what they are told there is room for, but that lags when many arrive.
    fn fold_copies_to_fit(&mut self, holdings: &mut SummaryStore) {
        while holdings.neighbour_summary_bytes() > self.max_copy_bytes() {
            let copies =
                holdings.held.iter_mut().filter(|(origin, _)| **origin != SummaryOrigin::Local);
            let largest = copies.max_by_key(|(_, source)| source.bytes());
            if !largest.is_some_and(|(_, source)| source.summaries[0].fold()) {
                return;
            }
            self.renew_all();
        }
    }

    /// The most that one copy may take. What the small ones leave is shared among the large.
    fn max_bytes_per_copy(&self) -> usize {
        let demands = self
            .by_origin
            .values()
            .map(|it| it.unfolded_bytes.unwrap_or(usize::MAX).saturating_mul(3) / 2);
        let mut demands: Vec<usize> = demands.collect();
        demands.sort_unstable_by(|a, b| b.cmp(a));
        let mut left = self.max_copy_bytes();
        while demands.len() > 1 && demands[demands.len() - 1] <= left / demands.len() {
            left -= demands.pop().unwrap_or(0);
        }
        left / demands.len().max(1)
    }

    /// `above` is the shape that this node's parent needs. Says when the next lease lapses.
    pub fn poll(
        &mut self,
        above: SummaryShape,
        holdings: &mut SummaryStore,
        out: &mut Vec<HierarchyAction>,
        now: Instant,
    ) -> Option<Instant> {
        let least = [holdings.union_shape, holdings.union_shape.combine_with(above, u8::max)];
        if std::mem::replace(&mut self.min_shapes, least) != least {
            self.renew_all();
        }
        let is_asking = self.by_origin.values().any(|subscription| subscription.must_send_request);
        let (most_bytes, mut next) =
            (if is_asking { self.max_bytes_per_copy() as u64 } else { 0 }, None);
        for (&origin, subscription) in &mut self.by_origin {
            let (SummaryOrigin::Neighbour(peer, kin, reach), Some(source)) =
                (origin, holdings.held.get_mut(&origin))
            else {
                continue;
            };
            if std::mem::take(&mut subscription.must_send_request) {
                let least = match (kin, reach) {
                    (Relation::Child, _) => least[1],
                    (_, SummaryScope::Ring { .. }) => least[0],
                    _ => SummaryShape::default(),
                };
                let (version, held) = (subscription.version, source.summaries[0].shape());
                let stamp = (now - self.started_at).as_micros() as u64;
                let want = SubscribeRequest {
                    scope: reach,
                    version,
                    held_shape: held,
                    min_shape: least,
                    max_bytes: most_bytes,
                    sent_at_micros: stamp,
                };
                out.push(HierarchyAction::Send(peer, HierarchyMessage::Subscribe(want)));
            }
            let end = subscription.confirmed_at + self.settings.lease;
            if std::mem::replace(&mut source.is_lease_expired, end <= now)
                != source.is_lease_expired
            {
                let nodes = source.covered_nodes.keys().copied().collect();
                holdings.record_change(origin, Default::default(), nodes);
            }
            next = next.into_iter().chain((end > now).then_some(end)).min();
        }
        next
    }
}
