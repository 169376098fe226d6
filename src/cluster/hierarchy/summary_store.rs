//! Holds this node's own summaries, its copies of its neighbours', and a journal of recent changes to
//! them.
//!
//! The union of these summaries is never kept whole. It is computed, one filter at a time, for a
//! subscriber that needs all of it. An incremental update needs only the bits that the journal names.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::message::{CoveredNode, NodeFreshness, SummaryScope, short_hash};
use super::neighbour::Relation;
use crate::cluster::membership::NodeId;
use crate::engine::summary::{
    FilterKeyCounts, Summary, SummaryDelta, SummaryFilterSizes, SummaryFreshness,
};
use crate::query::PathProblem;

/// How many bits wider than needed a Bloom filter's hash range may be before the filter is made
/// coarser.
const MAX_EXCESS_RANGE_BITS: u8 = 2;

/// Says where a held summary comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SummaryOrigin {
    /// This node's own root directories.
    Local,
    /// A subscription to a neighbour.
    Neighbour(NodeId, Relation, SummaryScope),
}

/// The summaries from one origin, and the nodes that they cover.
pub struct HeldSummary {
    /// One summary for each of this node's root directories, or the single copy from a neighbour.
    pub summaries: Vec<Summary>,
    pub covered_nodes: BTreeMap<NodeId, CoveredNode<Instant>>,
    /// The summaries hold every change up to this time on the nodes that are marked as current.
    pub current_as_of: Instant,
    /// Whether the neighbour has failed to confirm the copy in time, so that it rules nothing out.
    pub is_lease_expired: bool,
}

/// One change to the held summaries, which subscribers that are behind have yet to get.
pub struct JournalEntry {
    /// The version of the store that this change produced.
    pub version: u64,
    pub origin: SummaryOrigin,
    pub delta: SummaryDelta,
    /// The nodes that were added, dropped or changed among those that the origin covers.
    pub changed_nodes: Vec<NodeId>,
}

/// All the summaries that one node holds.
pub struct SummaryStore {
    me: NodeId,
    pub summaries_by_origin: BTreeMap<SummaryOrigin, HeldSummary>,
    /// Counts the changes that have been written to the journal.
    pub version: u64,
    /// The latest changes, oldest first, each with the memory that it takes.
    journal: VecDeque<(Arc<JournalEntry>, usize)>,
    /// The estimated number of keys in the union of the summaries that this node republishes.
    pub union_key_counts: FilterKeyCounts,
    /// The size of each Bloom filter that this union needs.
    pub union_shape: SummaryFilterSizes,
    /// How many bits the summaries had when the union was last measured, and how many have changed since.
    set_bits_at_last_measurement: usize,
    bits_changed_since_measured: usize,
    /// The cached result of [`Self::cluster_content_digest`].
    cluster_content_digest: Option<u32>,
}

impl SummaryOrigin {
    /// Returns the neighbour that publishes the summary, or `None` for this node's own.
    pub fn publishing_neighbour(self) -> Option<NodeId> {
        match self {
            Self::Local => None,
            Self::Neighbour(peer, ..) => Some(peer),
        }
    }

    /// Returns whether the summary can be part of one that this node publishes. That of another root's
    /// tree cannot, because every root gets it directly.
    fn is_republished(self) -> bool {
        !matches!(
            self,
            Self::Neighbour(_, Relation::PeerRoot, SummaryScope::Subtree | SummaryScope::NodeList)
        )
    }
}

impl HeldSummary {
    pub fn new(summaries: Vec<Summary>, now: Instant) -> Self {
        Self {
            summaries,
            covered_nodes: BTreeMap::new(),
            current_as_of: now,
            is_lease_expired: false,
        }
    }

    /// Returns what the summary says about a node. Once the lease has expired, the freshness of every
    /// node is unknown.
    pub fn covered_node(&self, node: NodeId) -> Option<CoveredNode<Instant>> {
        let mut entry = self.covered_nodes.get(&node)?.clone();
        if self.is_lease_expired {
            entry.freshness = NodeFreshness::Unknown;
        }
        Some(entry)
    }

    pub fn memory_bytes(&self) -> usize {
        self.summaries.iter().map(Summary::memory_bytes).sum()
    }
}

impl SummaryStore {
    pub fn new(me: NodeId, incarnation: u32, now: Instant) -> Self {
        let local_entry = CoveredNode {
            incarnation,
            content_epoch: 0,
            freshness: NodeFreshness::Unknown,
            paths_not_entered: Arc::default(),
        };
        let mut local = HeldSummary::new(Vec::new(), now);
        local.covered_nodes.insert(me, local_entry);
        Self {
            me,
            summaries_by_origin: [(SummaryOrigin::Local, local)].into(),
            version: 0,
            journal: VecDeque::new(),
            union_key_counts: FilterKeyCounts::default(),
            union_shape: FilterKeyCounts::default().ideal_filter_sizes(),
            set_bits_at_last_measurement: 0,
            bits_changed_since_measured: 0,
            cluster_content_digest: None,
        }
    }

    fn local_held_summary_mut(&mut self) -> &mut HeldSummary {
        self.summaries_by_origin.get_mut(&SummaryOrigin::Local).expect("it is never removed")
    }

    /// Returns the summary of each of this node's root directories.
    pub fn local_summaries(&self) -> Vec<&Summary> {
        self.summaries_by_origin[&SummaryOrigin::Local].summaries.iter().collect()
    }

    fn local_covered_node(&self) -> CoveredNode<Instant> {
        self.summaries_by_origin[&SummaryOrigin::Local].covered_nodes[&self.me].clone()
    }

    pub fn has_usable_local_summary(&self) -> bool {
        self.local_covered_node().freshness != NodeFreshness::Unknown
    }

    /// Replaces the summary of one of this node's root directories. Returns whether any bit may have
    /// changed.
    pub fn set_root_directory_summary(
        &mut self,
        root_index: usize,
        summary: Summary,
        delta: SummaryDelta,
    ) -> bool {
        let summaries = &mut self.local_held_summary_mut().summaries;
        if summaries.len() <= root_index {
            summaries.resize_with(root_index + 1, Summary::default);
        }
        summaries[root_index] = summary;
        self.record_change(SummaryOrigin::Local, delta, Vec::new())
    }

    /// Sets how far this node's own summaries can be relied on. Returns whether they have just become
    /// usable.
    pub fn set_local_freshness(&mut self, trust: SummaryFreshness) -> bool {
        let was_usable = self.has_usable_local_summary();
        let freshness = match trust {
            SummaryFreshness::Incomplete => NodeFreshness::Unknown,
            SummaryFreshness::AsOf(time) => NodeFreshness::AsOf(time),
            SummaryFreshness::Current(time) => {
                self.local_held_summary_mut().current_as_of = time;
                NodeFreshness::Current
            }
        };
        self.set_local_covered_node(CoveredNode { freshness, ..self.local_covered_node() });
        !was_usable && self.has_usable_local_summary()
    }

    pub fn set_paths_not_entered(&mut self, not_entered: Arc<[PathProblem]>) {
        self.set_local_covered_node(CoveredNode {
            paths_not_entered: not_entered,
            ..self.local_covered_node()
        });
    }

    pub fn set_content_epoch(&mut self, content_epoch: u32) {
        self.set_local_covered_node(CoveredNode { content_epoch, ..self.local_covered_node() });
    }

    fn set_local_covered_node(&mut self, entry: CoveredNode<Instant>) {
        let me = self.me;
        let previous = self.local_held_summary_mut().covered_nodes.insert(me, entry.clone());
        if previous != Some(entry) {
            self.record_change(SummaryOrigin::Local, SummaryDelta::default(), vec![me]);
        }
    }

    /// Drops the copy from a neighbour, and journals that its bits and nodes have gone.
    pub fn remove(&mut self, origin: SummaryOrigin) {
        if let Some(HeldSummary { summaries, covered_nodes, .. }) =
            self.summaries_by_origin.remove(&origin)
        {
            let delta = SummaryDelta::between(&summaries[0], &Summary::default());
            self.record_change(origin, delta, covered_nodes.into_keys().collect());
        }
    }

    /// Journals a change to the bits of a held summary, or to the entries of these nodes. Returns false
    /// if the change is empty, or concerns no subscriber.
    pub fn record_change(
        &mut self,
        origin: SummaryOrigin,
        delta: SummaryDelta,
        nodes: Vec<NodeId>,
    ) -> bool {
        if !nodes.is_empty() {
            self.cluster_content_digest = None;
        }
        let is_empty = delta.0.is_empty() && nodes.is_empty();
        if is_empty || !origin.is_republished() {
            return false;
        }
        self.version += 1;
        self.bits_changed_since_measured += delta.set_and_cleared_bit_count();
        let bytes = delta.memory_bytes() + size_of_val(&nodes[..]);
        let entry = JournalEntry { version: self.version, origin, delta, changed_nodes: nodes };
        self.journal.push_back((Arc::new(entry), bytes));
        true
    }

    /// Returns the changes made after `version`, or `None` if the journal does not go back so far.
    pub fn changes_since(&self, version: u64) -> Option<impl Iterator<Item = &Arc<JournalEntry>>> {
        let change_count = usize::try_from(self.version.checked_sub(version)?).ok()?;
        let first = self.journal.len().checked_sub(change_count)?;
        Some(self.journal.range(first..).map(|(entry, _)| entry))
    }

    /// Forgets the changes that every subscriber has, and further ones until the journal fits in
    /// `max_bytes`. A subscriber that is behind the start of the journal gets a whole summary instead.
    pub fn trim_journal(&mut self, oldest_subscriber_version: Option<u64>, max_bytes: usize) {
        let mut total_bytes: usize = self.journal.iter().map(|(_, bytes)| bytes).sum();
        while let Some((oldest, bytes)) = self.journal.front() {
            let is_needed =
                oldest_subscriber_version.is_some_and(|version| version < oldest.version);
            if is_needed && total_bytes <= max_bytes {
                break;
            }
            total_bytes -= bytes;
            self.journal.pop_front();
        }
    }

    /// Measures the union of the republished summaries again, once an eighth of their bits has changed.
    ///
    /// A move to a finer shape makes every node below this one send its filters again. A fine shape is
    /// therefore kept until it is far finer than needed.
    pub fn update_union_shape(&mut self) {
        if self.bits_changed_since_measured <= self.set_bits_at_last_measurement / 8 {
            return;
        }
        let republished =
            self.summaries_by_origin.iter().filter(|(origin, _)| origin.is_republished());
        let summaries: Vec<&Summary> = republished.flat_map(|(_, held)| &held.summaries).collect();
        self.union_key_counts = FilterKeyCounts::of_union(&summaries);
        self.set_bits_at_last_measurement =
            summaries.iter().map(|summary| summary.set_bit_count()).sum();
        self.bits_changed_since_measured = 0;
        let keep_if_close = |current: u8, ideal: u8| {
            if (ideal..=ideal + MAX_EXCESS_RANGE_BITS).contains(&current) { current } else { ideal }
        };
        self.union_shape = self
            .union_shape
            .combine_with(self.union_key_counts.ideal_filter_sizes(), keep_if_close);
    }

    /// Returns the copies of all the summaries that one neighbour publishes to this node.
    pub fn summaries_from(&self, peer: NodeId) -> impl Iterator<Item = &Summary> {
        let from_peer = self
            .summaries_by_origin
            .iter()
            .filter(move |(origin, _)| origin.publishing_neighbour() == Some(peer));
        from_peer.flat_map(|(_, held)| &held.summaries)
    }

    /// Returns the neighbours whose summaries of `node` come from another run of that node than
    /// `incarnation`.
    pub fn peers_with_other_incarnation(
        &self,
        node: NodeId,
        incarnation: u32,
    ) -> impl Iterator<Item = NodeId> {
        let is_stale = move |held: &HeldSummary| {
            held.covered_nodes.get(&node).is_some_and(|entry| entry.incarnation != incarnation)
        };
        let stale = self.summaries_by_origin.iter().filter(move |(_, held)| is_stale(held));
        stale.filter_map(|(origin, _)| origin.publishing_neighbour())
    }

    pub fn covers_node(&self, node: NodeId) -> bool {
        self.summaries_by_origin.values().any(|held| held.covered_nodes.contains_key(&node))
    }

    pub fn neighbour_summary_bytes(&self) -> usize {
        let copies =
            self.summaries_by_origin.iter().filter(|(origin, _)| **origin != SummaryOrigin::Local);
        copies.map(|(_, held)| held.memory_bytes()).sum()
    }

    /// Returns a hash that changes when a covered node starts, stops or gets substantially different
    /// files. It is a sum over the nodes, so it does not change when one merely moves to another parent.
    pub fn cluster_content_digest(&mut self) -> u32 {
        *self.cluster_content_digest.get_or_insert_with(|| {
            // The per-distance summaries (rings) are left out, because their nodes are also in a
            // node list.
            let is_ring = |origin: &SummaryOrigin| {
                matches!(origin, SummaryOrigin::Neighbour(_, _, SummaryScope::Ring { .. }))
            };
            let hash = |entry: &CoveredNode<Instant>| {
                short_hash(
                    [entry.incarnation, entry.content_epoch].map(u32::to_le_bytes).as_flattened(),
                )
            };
            let subtrees = self.summaries_by_origin.iter().filter(|(origin, _)| !is_ring(origin));
            let entries = subtrees.flat_map(|(_, held)| held.covered_nodes.values());
            entries.map(hash).fold(0, u32::wrapping_add)
        })
    }
}
