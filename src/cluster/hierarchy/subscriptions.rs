//! Keeps this node's copies of its neighbours' summaries current, and within its memory.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::message::stamp;
use super::summary_store::{Holdings, Origin, Source};
use super::{Action, Kin, Message, Reach, Settings, Update, Want};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Shape, Summary};

pub struct Subscriptions {
    settings: Settings,
    /// Stamps count from this.
    born: Instant,
    neighbours: Vec<(NodeId, Kin)>,
    all: BTreeMap<Origin, Subscription>,
    least: [Shape; 2],
}

struct Subscription {
    version: Option<u64>,
    /// When the want was sent that the last update answered.
    confirmed: Instant,
    demand: Option<usize>,
    must_ask: bool,
}

impl Subscriptions {
    pub fn new(settings: Settings, born: Instant) -> Self {
        let (neighbours, all, least) = Default::default();
        Self { settings, born, neighbours, all, least }
    }

    /// A quarter of the memory is for the journal, and the rest for the copies.
    pub fn journal_bytes(&self) -> usize {
        self.settings.memory / 4
    }

    fn copy_bytes(&self) -> usize {
        self.settings.memory - self.journal_bytes()
    }

    fn reaches(&self, kin: Kin) -> Vec<Reach> {
        let is_all_round = kin == Kin::Parent;
        let rings = (0..self.settings.horizon.unwrap_or(0))
            .map(|distance| Reach::Ring { distance, is_all_round });
        let branch = if self.settings.horizon.is_some() { Reach::Census } else { Reach::Branch };
        rings.chain((!is_all_round).then_some(branch)).collect()
    }

    pub fn follow(&mut self, neighbours: &[(NodeId, Kin)], holdings: &mut Holdings, now: Instant) {
        if self.neighbours == neighbours {
            return;
        }
        self.neighbours = neighbours.to_vec();
        let is_gone = |origin: &Origin, _: &mut _| !matches!(*origin, Origin::Held(peer, kin, _) if neighbours.contains(&(peer, kin)));
        self.all.extract_if(.., is_gone).for_each(|(origin, _)| holdings.remove(origin));
        for &(peer, kin) in neighbours {
            for origin in self.reaches(kin).into_iter().map(|reach| Origin::Held(peer, kin, reach))
            {
                self.all.entry(origin).or_insert_with(|| {
                    holdings.sources.insert(origin, Source::new(vec![Summary::default()], now));
                    Subscription { version: None, confirmed: now, demand: None, must_ask: true }
                });
            }
        }
    }

    pub fn ask_all(&mut self) {
        self.all.values_mut().for_each(|subscription| subscription.must_ask = true);
    }

    pub fn are_all_answered(&self) -> bool {
        self.all.values().all(|subscription| subscription.version.is_some())
    }

    /// An update that does not fit is dropped. The next want says what is held.
    pub fn take(&mut self, from: NodeId, update: Update, holdings: &mut Holdings, now: Instant) {
        let kin = self.neighbours.iter().find(|(peer, _)| *peer == from);
        let Some(origin) = kin.map(|&(_, kin)| Origin::Held(from, kin, update.reach)) else {
            return;
        };
        let asked = self.born.checked_add(Duration::from_micros(update.stamp));
        let (Some(subscription), Some(source), Some(asked)) = (
            self.all.get_mut(&origin),
            holdings.sources.get_mut(&origin),
            asked.filter(|&asked| asked <= now),
        ) else {
            return;
        };
        // A delta from an earlier version does as well, since it says what each bit now is.
        let fits = update.base.is_none_or(|(base, shape)| {
            Some(base) <= subscription.version && shape == stamp(&source.summaries[0].shape().0)
        });
        if !fits || subscription.version > Some(update.version) {
            return;
        }
        let is_news = subscription.version != Some(update.version) || !update.delta.0.is_empty();
        let Some(delta) = source.summaries[0].apply(update.delta) else { return };
        subscription.must_ask |= is_news;
        (subscription.version, subscription.demand) =
            (Some(update.version), Some(update.demand as usize));
        subscription.confirmed = asked;

        let before = |age| asked.checked_sub(age).unwrap_or(self.born);
        source.as_of = asked.checked_sub(update.age).unwrap_or(self.born);
        let mut nodes: Vec<NodeId> = update.cover.iter().map(|(node, _)| *node).collect();
        if update.base.is_none() {
            nodes.extend(std::mem::take(&mut source.cover).into_keys());
        }
        for (node, entry) in update.cover {
            match entry {
                Some(entry) => source.cover.insert(node, entry.map(before)),
                None => source.cover.remove(&node),
            };
        }
        holdings.record(origin, delta, nodes);
        self.make_room(holdings);
    }

    /// Publishers keep to what they are told there is room for, but that lags when many arrive.
    fn make_room(&mut self, holdings: &mut Holdings) {
        while holdings.bytes_held() > self.copy_bytes() {
            let copies = holdings.sources.iter_mut().filter(|(origin, _)| **origin != Origin::Here);
            let largest = copies.max_by_key(|(_, source)| source.bytes());
            if !largest.is_some_and(|(_, source)| source.summaries[0].fold()) {
                return;
            }
            self.ask_all();
        }
    }

    /// The most that one copy may take. What the small ones leave is shared among the large.
    fn allowance(&self) -> usize {
        let demands =
            self.all.values().map(|it| it.demand.unwrap_or(usize::MAX).saturating_mul(3) / 2);
        let mut demands: Vec<usize> = demands.collect();
        demands.sort_unstable_by(|a, b| b.cmp(a));
        let mut left = self.copy_bytes();
        while demands.len() > 1 && demands[demands.len() - 1] <= left / demands.len() {
            left -= demands.pop().unwrap_or(0);
        }
        left / demands.len().max(1)
    }

    /// `above` is the shape that this node's parent needs. Says when the next lease lapses.
    pub fn poll(
        &mut self,
        above: Shape,
        holdings: &mut Holdings,
        out: &mut Vec<Action>,
        now: Instant,
    ) -> Option<Instant> {
        let least = [holdings.grain, holdings.grain.zip(above, u8::max)];
        if std::mem::replace(&mut self.least, least) != least {
            self.ask_all();
        }
        let is_asking = self.all.values().any(|subscription| subscription.must_ask);
        let (most_bytes, mut next) = (if is_asking { self.allowance() as u64 } else { 0 }, None);
        for (&origin, subscription) in &mut self.all {
            let (Origin::Held(peer, kin, reach), Some(source)) =
                (origin, holdings.sources.get_mut(&origin))
            else {
                continue;
            };
            if std::mem::take(&mut subscription.must_ask) {
                let least = match (kin, reach) {
                    (Kin::Child, _) => least[1],
                    (_, Reach::Ring { .. }) => least[0],
                    _ => Shape::default(),
                };
                let (version, held) = (subscription.version, source.summaries[0].shape());
                let stamp = (now - self.born).as_micros() as u64;
                let want = Want { reach, version, held, least, most_bytes, stamp };
                out.push(Action::Send(peer, Message::Want(want)));
            }
            let end = subscription.confirmed + self.settings.lease;
            if std::mem::replace(&mut source.is_lapsed, end <= now) != source.is_lapsed {
                let nodes = source.cover.keys().copied().collect();
                holdings.record(origin, Default::default(), nodes);
            }
            next = next.into_iter().chain((end > now).then_some(end)).min();
        }
        next
    }
}
