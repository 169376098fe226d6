//! Multi-level Bloom filters: what a tree may hold, in a form that merges by OR.
//!
//! A [`Summary`] has Breadth filters (all names, and those of each level), Depth filters (the
//! sub-paths of two and three names), and filters for parts of names and for attributes. A
//! [`PlanFilter`] is what a plan needs of one.
//!
//! The paper sizes each filter for its own node and sets four bits for a key. The OR of a few such
//! filters passes everything. Here a key sets one bit in a large range, the filter is kept
//! compressed, and it is folded only as far as the union that it goes into allows.

pub mod builder;
mod counters;
mod delta;
mod filter;
mod keys;
#[cfg(test)]
mod mixed_versions;
mod plan_filter;
mod required_keys;
mod rice;
mod shape;
mod sketch;
#[cfg(test)]
mod tests;
mod trust;

pub use counters::{CountChange, CountingSummary};
pub use delta::{FilterDelta, SummaryDelta};
pub use filter::SparseBloomFilter;
#[cfg(any(test, feature = "lab"))]
pub use keys::FilterRole;
pub use keys::{
    FILTER_COUNT, SummaryKey, SummaryTag, TreeKind, for_each_entry_key, for_each_path_key,
    for_each_unreadable_dir_key,
};
pub use plan_filter::{PlanFilter, PruneReason};
#[cfg(any(test, feature = "lab"))]
pub use required_keys::RequiredKeys;
pub use rice::RiceRun;
pub use shape::{FilterKeyCounts, SummaryShape};
pub use sketch::SummarySketch;
pub use trust::SummaryTrust;

/// Clones share their bytes.
#[derive(Clone, Default)]
pub struct Summary {
    filters: [SparseBloomFilter; FILTER_COUNT],
}

impl Summary {
    pub fn may_contain(&self, key: SummaryKey) -> bool {
        self.filters[usize::from(key.filter)].may_contain(key.hash)
    }

    pub fn shape(&self) -> SummaryShape {
        SummaryShape(self.filters.each_ref().map(SparseBloomFilter::range_bits))
    }

    /// How many bits are set.
    pub fn set_bit_count(&self) -> usize {
        self.filters.iter().map(SparseBloomFilter::set_bit_count).sum()
    }

    /// In memory.
    pub fn memory_bytes(&self) -> usize {
        self.filters.iter().map(SparseBloomFilter::memory_bytes).sum()
    }

    /// Halves the range of every filter. Says whether any could be.
    pub fn fold(&mut self) -> bool {
        let foldable =
            self.filters.iter_mut().filter(|it| it.range_bits() > 0 && it.set_bit_count() > 0);
        foldable.map(|it| *it = SparseBloomFilter::union(&[it], it.range_bits() - 1)).count() > 0
    }
}
