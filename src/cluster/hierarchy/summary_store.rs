//! This node's summaries, its copies of its neighbours', and a journal of their recent changes.
//!
//! Their OR is never kept whole. It is made, filter by filter, for whoever pulls it, and a delta
//! needs only the bits that the journal names.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::message::short_hash;
use super::{CoveredNode, NodeFreshness, Relation, SummaryScope};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{FilterKeyCounts, Summary, SummaryDelta, SummaryShape, SummaryTrust};
use crate::query::PathProblem;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SummaryOrigin {
    Local,
    Neighbour(NodeId, Relation, SummaryScope),
}

pub struct HeldSummary {
    /// One for each root of this node, or a single copy.
    pub summaries: Vec<Summary>,
    /// The nodes that it speaks for.
    pub covered_nodes: BTreeMap<NodeId, CoveredNode<Instant>>,
    /// It has all changes until then, of those that are current.
    pub as_of: Instant,
    pub is_lease_expired: bool,
}

pub struct JournalEntry {
    pub version: u64,
    pub origin: SummaryOrigin,
    pub delta: SummaryDelta,
    pub nodes: Vec<NodeId>,
}

pub struct SummaryStore {
    me: NodeId,
    pub held: BTreeMap<SummaryOrigin, HeldSummary>,
    pub version: u64,
    journal: VecDeque<(Arc<JournalEntry>, usize)>,
    /// Of the OR of all that it passes on, and the shape that this needs.
    pub union_sizes: FilterKeyCounts,
    pub union_shape: SummaryShape,
    /// How many bits have come or gone since those were worked out, and how many there were.
    unsized_bits: (usize, usize),
    fleet_digest: Option<u32>,
}

impl SummaryOrigin {
    pub fn peer(self) -> Option<NodeId> {
        match self {
            Self::Local => None,
            Self::Neighbour(peer, ..) => Some(peer),
        }
    }

    fn is_republished(self) -> bool {
        !matches!(
            self,
            Self::Neighbour(_, Relation::PeerRoot, SummaryScope::Subtree | SummaryScope::NodeList)
        )
    }
}

impl HeldSummary {
    pub fn new(summaries: Vec<Summary>, now: Instant) -> Self {
        Self { summaries, covered_nodes: BTreeMap::new(), as_of: now, is_lease_expired: false }
    }

    pub fn covered_node(&self, node: NodeId) -> Option<CoveredNode<Instant>> {
        let entry = self.covered_nodes.get(&node)?.clone();
        Some(if self.is_lease_expired {
            CoveredNode { freshness: NodeFreshness::Unknown, ..entry }
        } else {
            entry
        })
    }

    pub fn bytes(&self) -> usize {
        self.summaries.iter().map(Summary::memory_bytes).sum()
    }
}

impl SummaryStore {
    pub fn new(me: NodeId, run: u32, now: Instant) -> Self {
        let own = CoveredNode {
            incarnation: run,
            content_epoch: 0,
            freshness: NodeFreshness::Unknown,
            not_entered: Arc::default(),
        };
        let cover = [(me, own)].into();
        Self {
            me,
            held: [(
                SummaryOrigin::Local,
                HeldSummary { covered_nodes: cover, ..HeldSummary::new(Vec::new(), now) },
            )]
            .into(),
            version: 0,
            journal: VecDeque::new(),
            union_sizes: FilterKeyCounts::default(),
            union_shape: FilterKeyCounts::default().ideal_shape(),
            unsized_bits: (0, 0),
            fleet_digest: None,
        }
    }

    fn local_mut(&mut self) -> &mut HeldSummary {
        self.held.get_mut(&SummaryOrigin::Local).expect("it is never removed")
    }

    pub fn local_summaries(&self) -> Vec<&Summary> {
        self.held[&SummaryOrigin::Local].summaries.iter().collect()
    }

    fn local_entry(&self) -> CoveredNode<Instant> {
        self.held[&SummaryOrigin::Local].covered_nodes[&self.me].clone()
    }

    pub fn has_usable_local_summary(&self) -> bool {
        self.local_entry().freshness != NodeFreshness::Unknown
    }

    /// Says whether any bit may have changed.
    pub fn set_root_summary(&mut self, part: usize, summary: Summary, delta: SummaryDelta) -> bool {
        let parts = &mut self.local_mut().summaries;
        parts.resize_with(parts.len().max(part + 1), Summary::default);
        parts[part] = summary;
        self.record_change(SummaryOrigin::Local, delta, Vec::new())
    }

    /// Says whether it has just ceased to be open.
    pub fn set_local_freshness(&mut self, trust: SummaryTrust) -> bool {
        let (was_open, word) = (
            !self.has_usable_local_summary(),
            match trust {
                SummaryTrust::Incomplete => NodeFreshness::Unknown,
                SummaryTrust::AsOf(then) => NodeFreshness::AsOf(then),
                SummaryTrust::Current(then) => {
                    self.local_mut().as_of = then;
                    NodeFreshness::Current
                }
            },
        );
        self.set_local_entry(CoveredNode { freshness: word, ..self.local_entry() });
        was_open && self.has_usable_local_summary()
    }

    pub fn set_not_entered(&mut self, not_entered: Arc<[PathProblem]>) {
        self.set_local_entry(CoveredNode { not_entered, ..self.local_entry() });
    }

    pub fn set_content_epoch(&mut self, era: u32) {
        self.set_local_entry(CoveredNode { content_epoch: era, ..self.local_entry() });
    }

    fn set_local_entry(&mut self, entry: CoveredNode<Instant>) {
        let me = self.me;
        if self.local_mut().covered_nodes.insert(me, entry.clone()) != Some(entry) {
            self.record_change(SummaryOrigin::Local, SummaryDelta::default(), vec![me]);
        }
    }

    pub fn remove(&mut self, origin: SummaryOrigin) {
        if let Some(HeldSummary { summaries, covered_nodes: cover, .. }) = self.held.remove(&origin)
        {
            let delta = SummaryDelta::between(&summaries[0], &Summary::default());
            self.record_change(origin, delta, cover.into_keys().collect());
        }
    }

    /// Says whether there was anything to record.
    pub fn record_change(
        &mut self,
        origin: SummaryOrigin,
        delta: SummaryDelta,
        nodes: Vec<NodeId>,
    ) -> bool {
        self.fleet_digest.take_if(|_| !nodes.is_empty());
        let is_news = origin.is_republished() && !(delta.0.is_empty() && nodes.is_empty());
        if is_news {
            self.version += 1;
            self.unsized_bits.0 += delta.bit_count();
            let bytes = delta.memory_bytes() + size_of_val(&nodes[..]);
            let change = JournalEntry { version: self.version, origin, delta, nodes };
            self.journal.push_back((change.into(), bytes));
        }
        is_news
    }

    /// `None` if the journal does not go back so far.
    pub fn changes_since(&self, version: u64) -> Option<impl Iterator<Item = &Arc<JournalEntry>>> {
        let count = usize::try_from(self.version.checked_sub(version)?).ok()?;
        Some(self.journal.range(self.journal.len().checked_sub(count)?..).map(|(change, _)| change))
    }

    /// Forgets what no subscriber needs, and more if need be. Whoever is further behind pulls all.
    pub fn trim_journal(&mut self, oldest_held: Option<u64>, most_bytes: usize) {
        let mut bytes: usize = self.journal.iter().map(|(_, bytes)| bytes).sum();
        while let Some((_, freed)) = self.journal.pop_front_if(|(change, _)| {
            bytes > most_bytes || oldest_held.is_none_or(|held| change.version <= held)
        }) {
            bytes -= freed;
        }
    }

    /// A finer shape makes all beneath this node send their filters again, so it is given up only
    /// once it is far too fine.
    pub fn update_union_shape(&mut self) {
        if self.unsized_bits.0 <= self.unsized_bits.1 / 8 {
            return;
        }
        let passed_on = self.held.iter().filter(|(origin, _)| origin.is_republished());
        let summaries: Vec<&Summary> = passed_on.flat_map(|(_, it)| &it.summaries).collect();
        self.union_sizes = FilterKeyCounts::of_union(&summaries);
        self.unsized_bits = (0, summaries.iter().map(|summary| summary.set_bit_count()).sum());
        let keep = |old: u8, new: u8| if (new..=new + 2).contains(&old) { old } else { new };
        self.union_shape = self.union_shape.combine_with(self.union_sizes.ideal_shape(), keep);
    }

    pub fn summaries_from(&self, peer: NodeId) -> impl Iterator<Item = &Summary> {
        let held = self.held.iter().filter(move |(origin, _)| origin.peer() == Some(peer));
        held.flat_map(|(_, source)| &source.summaries)
    }

    /// The peers whose summaries have another run of the node than this.
    pub fn peers_with_other_incarnation(
        &self,
        node: NodeId,
        run: u32,
    ) -> impl Iterator<Item = NodeId> {
        let differs = move |source: &HeldSummary| {
            source.covered_nodes.get(&node).is_some_and(|it| it.incarnation != run)
        };
        let misled = self.held.iter().filter(move |(_, source)| differs(source));
        misled.filter_map(|(origin, _)| origin.peer())
    }

    pub fn covers_node(&self, node: NodeId) -> bool {
        self.held.values().any(|source| source.covered_nodes.contains_key(&node))
    }

    pub fn neighbour_summary_bytes(&self) -> usize {
        let held = self.held.iter().filter(|(origin, _)| **origin != SummaryOrigin::Local);
        held.map(|(_, source)| source.bytes()).sum()
    }

    /// Changes when a node comes, goes or gets other content, and not when it merely moves.
    pub fn fleet_digest(&mut self) -> u32 {
        *self.fleet_digest.get_or_insert_with(|| {
            let is_tally = |origin: &SummaryOrigin| {
                !matches!(origin, SummaryOrigin::Neighbour(_, _, SummaryScope::Ring { .. }))
            };
            let covers = self.held.iter().filter(|(origin, _)| is_tally(origin));
            covers.flat_map(|(_, source)| source.covered_nodes.values()).fold(
                0,
                |sum: u32, entry| {
                    sum.wrapping_add(short_hash(
                        [entry.incarnation, entry.content_epoch]
                            .map(u32::to_le_bytes)
                            .as_flattened(),
                    ))
                },
            )
        })
    }
}
