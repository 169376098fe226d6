//! The set of Bloom filters that together summarise one or more directory trees.

use super::filter::SparseBloomFilter;
use super::keys::{FILTER_COUNT, SummaryKey};

/// The Bloom filters of the names and owners in a tree. Cloning is cheap, because clones share their
/// bytes.
#[derive(Clone, Default)]
pub struct Summary {
    pub(super) filters: [SparseBloomFilter; FILTER_COUNT],
}

impl Summary {
    pub fn may_contain(&self, key: SummaryKey) -> bool {
        self.filters[usize::from(key.filter_index)].may_contain(key.hash)
    }

    pub fn set_bit_count(&self) -> usize {
        self.filters.iter().map(SparseBloomFilter::set_bit_count).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.filters.iter().map(SparseBloomFilter::memory_bytes).sum()
    }

    /// Halves the range of every filter, which saves memory at the cost of more false positives. Returns
    /// false if no filter could be made smaller.
    pub fn halve_filter_ranges(&mut self) -> bool {
        let mut has_folded = false;
        for filter in &mut self.filters {
            if filter.log2_bit_count() > 0 && !filter.is_empty() {
                *filter = SparseBloomFilter::union(&[filter], filter.log2_bit_count() - 1);
                has_folded = true;
            }
        }
        has_folded
    }
}
