//! This node's summaries, its copies of its neighbours', and a journal of their recent changes.
//!
//! Their OR is never kept whole. It is made, filter by filter, for whoever pulls it, and a delta
//! needs only the bits that the journal names.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::message::stamp;
use super::{Entry, Kin, Reach, Word};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{Delta, Shape, Sizes, Summary, Trust};
use crate::query::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Here,
    Held(NodeId, Kin, Reach),
}

pub struct Source {
    /// One for each root of this node, or a single copy.
    pub summaries: Vec<Summary>,
    /// The nodes that it speaks for.
    pub cover: BTreeMap<NodeId, Entry<Instant>>,
    /// It has all changes until then, of those that are current.
    pub as_of: Instant,
    pub is_lapsed: bool,
}

pub struct Change {
    pub version: u64,
    pub origin: Origin,
    pub delta: Delta,
    pub nodes: Vec<NodeId>,
}

pub struct Holdings {
    me: NodeId,
    pub sources: BTreeMap<Origin, Source>,
    pub version: u64,
    journal: VecDeque<(Arc<Change>, usize)>,
    /// Of the OR of all that it passes on, and the shape that this needs.
    pub sizes: Sizes,
    pub grain: Shape,
    /// How many bits have come or gone since those were worked out, and how many there were.
    unsized_bits: (usize, usize),
    census: Option<u32>,
}

impl Origin {
    pub fn peer(self) -> Option<NodeId> {
        match self {
            Self::Here => None,
            Self::Held(peer, ..) => Some(peer),
        }
    }

    fn is_passed_on(self) -> bool {
        !matches!(self, Self::Held(_, Kin::Fellow, Reach::Branch | Reach::Census))
    }
}

impl Source {
    pub fn new(summaries: Vec<Summary>, now: Instant) -> Self {
        Self { summaries, cover: BTreeMap::new(), as_of: now, is_lapsed: false }
    }

    pub fn entry(&self, node: NodeId) -> Option<Entry<Instant>> {
        let entry = self.cover.get(&node)?.clone();
        Some(if self.is_lapsed { Entry { word: Word::Open, ..entry } } else { entry })
    }

    pub fn bytes(&self) -> usize {
        self.summaries.iter().map(Summary::bytes).sum()
    }
}

impl Holdings {
    pub fn new(me: NodeId, run: u32, now: Instant) -> Self {
        let own = Entry { run, era: 0, word: Word::Open, not_entered: Arc::default() };
        let cover = [(me, own)].into();
        Self {
            me,
            sources: [(Origin::Here, Source { cover, ..Source::new(Vec::new(), now) })].into(),
            version: 0,
            journal: VecDeque::new(),
            sizes: Sizes::default(),
            grain: Sizes::default().shape(),
            unsized_bits: (0, 0),
            census: None,
        }
    }

    fn here(&mut self) -> &mut Source {
        self.sources.get_mut(&Origin::Here).expect("it is never removed")
    }

    pub fn parts(&self) -> Vec<&Summary> {
        self.sources[&Origin::Here].summaries.iter().collect()
    }

    fn own(&self) -> Entry<Instant> {
        self.sources[&Origin::Here].cover[&self.me].clone()
    }

    pub fn is_vouched_for(&self) -> bool {
        self.own().word != Word::Open
    }

    /// Says whether any bit may have changed.
    pub fn set_part(&mut self, part: usize, summary: Summary, delta: Delta) -> bool {
        let parts = &mut self.here().summaries;
        parts.resize_with(parts.len().max(part + 1), Summary::default);
        parts[part] = summary;
        self.record(Origin::Here, delta, Vec::new())
    }

    /// Says whether it has just ceased to be open.
    pub fn set_trust(&mut self, trust: Trust) -> bool {
        let (was_open, word) = (
            !self.is_vouched_for(),
            match trust {
                Trust::Open => Word::Open,
                Trust::AsOf(then) => Word::AsOf(then),
                Trust::Current(then) => {
                    self.here().as_of = then;
                    Word::Current
                }
            },
        );
        self.set_own(Entry { word, ..self.own() });
        was_open && self.is_vouched_for()
    }

    pub fn set_not_entered(&mut self, not_entered: Arc<[Problem]>) {
        self.set_own(Entry { not_entered, ..self.own() });
    }

    pub fn set_era(&mut self, era: u32) {
        self.set_own(Entry { era, ..self.own() });
    }

    fn set_own(&mut self, entry: Entry<Instant>) {
        let me = self.me;
        if self.here().cover.insert(me, entry.clone()) != Some(entry) {
            self.record(Origin::Here, Delta::default(), vec![me]);
        }
    }

    pub fn remove(&mut self, origin: Origin) {
        if let Some(Source { summaries, cover, .. }) = self.sources.remove(&origin) {
            let delta = Delta::between(&summaries[0], &Summary::default());
            self.record(origin, delta, cover.into_keys().collect());
        }
    }

    /// Says whether there was anything to record.
    pub fn record(&mut self, origin: Origin, delta: Delta, nodes: Vec<NodeId>) -> bool {
        self.census.take_if(|_| !nodes.is_empty());
        let is_news = origin.is_passed_on() && !(delta.0.is_empty() && nodes.is_empty());
        if is_news {
            self.version += 1;
            self.unsized_bits.0 += delta.len();
            let bytes = delta.bytes() + size_of_val(&nodes[..]);
            let change = Change { version: self.version, origin, delta, nodes };
            self.journal.push_back((change.into(), bytes));
        }
        is_news
    }

    /// `None` if the journal does not go back so far.
    pub fn changes_since(&self, version: u64) -> Option<impl Iterator<Item = &Arc<Change>>> {
        let count = usize::try_from(self.version.checked_sub(version)?).ok()?;
        Some(self.journal.range(self.journal.len().checked_sub(count)?..).map(|(change, _)| change))
    }

    /// Forgets what no subscriber needs, and more if need be. Whoever is further behind pulls all.
    pub fn trim(&mut self, oldest_held: Option<u64>, most_bytes: usize) {
        let mut bytes: usize = self.journal.iter().map(|(_, bytes)| bytes).sum();
        while let Some((_, freed)) = self.journal.pop_front_if(|(change, _)| {
            bytes > most_bytes || oldest_held.is_none_or(|held| change.version <= held)
        }) {
            bytes -= freed;
        }
    }

    /// A finer shape makes all beneath this node send their filters again, so it is given up only
    /// once it is far too fine.
    pub fn resize(&mut self) {
        if self.unsized_bits.0 <= self.unsized_bits.1 / 8 {
            return;
        }
        let passed_on = self.sources.iter().filter(|(origin, _)| origin.is_passed_on());
        let summaries: Vec<&Summary> = passed_on.flat_map(|(_, it)| &it.summaries).collect();
        self.sizes = Sizes::of_union(&summaries);
        self.unsized_bits = (0, summaries.iter().map(|summary| summary.len()).sum());
        let keep = |old: u8, new: u8| if (new..=new + 2).contains(&old) { old } else { new };
        self.grain = self.grain.zip(self.sizes.shape(), keep);
    }

    pub fn summaries_from(&self, peer: NodeId) -> impl Iterator<Item = &Summary> {
        let held = self.sources.iter().filter(move |(origin, _)| origin.peer() == Some(peer));
        held.flat_map(|(_, source)| &source.summaries)
    }

    /// The peers whose summaries have another run of the node than this.
    pub fn with_another_run(&self, node: NodeId, run: u32) -> impl Iterator<Item = NodeId> {
        let differs =
            move |source: &Source| source.cover.get(&node).is_some_and(|it| it.run != run);
        let misled = self.sources.iter().filter(move |(_, source)| differs(source));
        misled.filter_map(|(origin, _)| origin.peer())
    }

    pub fn lists(&self, node: NodeId) -> bool {
        self.sources.values().any(|source| source.cover.contains_key(&node))
    }

    pub fn bytes_held(&self) -> usize {
        let held = self.sources.iter().filter(|(origin, _)| **origin != Origin::Here);
        held.map(|(_, source)| source.bytes()).sum()
    }

    /// Changes when a node comes, goes or gets other content, and not when it merely moves.
    pub fn census(&mut self) -> u32 {
        *self.census.get_or_insert_with(|| {
            let is_tally =
                |origin: &Origin| !matches!(origin, Origin::Held(_, _, Reach::Ring { .. }));
            let covers = self.sources.iter().filter(|(origin, _)| is_tally(origin));
            covers.flat_map(|(_, source)| source.cover.values()).fold(0, |sum: u32, entry| {
                sum.wrapping_add(stamp([entry.run, entry.era].map(u32::to_le_bytes).as_flattened()))
            })
        })
    }
}
