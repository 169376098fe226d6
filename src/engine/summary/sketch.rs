//! How alike two nodes' trees are.
//!
//! The Manhattan distance between routing filters mostly tells how far their sizes differ. So it is
//! taken between filters of one size that each hold a node's smallest hashes, equally many.

use itertools::Itertools;

use super::{SparseBloomFilter, Summary, SummaryKey};

const HASHES_PER_FILTER: usize = 512;
const DENSE_FILTER_BITS: usize = 16_384;
/// How many of its keys are looked up to tell whether a branch has its like.
const OVERLAP_SAMPLE_KEYS: usize = 48;

/// The smallest hashes of each Depth filter: of names, pairs and triples.
#[derive(Clone, Default)]
pub struct SummarySketch(pub [SparseBloomFilter; 3]);

impl SummarySketch {
    /// Takes summaries that have never been folded.
    pub fn from_summaries(parts: &[&Summary]) -> Self {
        Self(std::array::from_fn(|at| {
            let hashes = parts
                .iter()
                .map(|part| part.filters[at].positions(SparseBloomFilter::MAX_RANGE_BITS));
            SparseBloomFilter::from_positions(
                SparseBloomFilter::MAX_RANGE_BITS,
                hashes.kmerge().dedup().take(HASHES_PER_FILTER),
            )
        }))
    }

    pub fn from_untrusted_filters(filters: Vec<SparseBloomFilter>) -> Option<Self> {
        let is_sound = filters.iter().all(|filter| filter.set_bit_count() <= HASHES_PER_FILTER);
        filters.try_into().ok().filter(|_| is_sound).map(Self)
    }

    fn to_dense_filter(&self, level: usize) -> [u64; DENSE_FILTER_BITS / 64] {
        let mut words = [0; DENSE_FILTER_BITS / 64];
        for hash in self.0[level].positions(SparseBloomFilter::MAX_RANGE_BITS) {
            words[hash as usize % DENSE_FILTER_BITS / 64] |= 1 << (hash % 64);
        }
        words
    }

    /// From 0, for a Manhattan distance that chance would give, to 1, for none.
    pub fn similarity(&self, other: &Self) -> f32 {
        let (mut distance, mut by_chance) = (0.0, 0.0);
        for level in 0..self.0.len() {
            let (ours, theirs) = (self.to_dense_filter(level), other.to_dense_filter(level));
            let ones =
                |words: &[u64]| words.iter().map(|word| word.count_ones()).sum::<u32>() as f32;
            distance +=
                ours.iter().zip(theirs).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>() as f32;
            by_chance += ones(&ours) + ones(&theirs)
                - 2.0 * ones(&ours) * ones(&theirs) / DENSE_FILTER_BITS as f32;
        }
        if by_chance > 0.0 { (1.0 - distance / by_chance).max(0.0) } else { 1.0 }
    }

    /// The share of its names that a summary may hold.
    pub fn fraction_contained_in(&self, summary: &Summary) -> f32 {
        let scouts =
            self.0[0].positions(SparseBloomFilter::MAX_RANGE_BITS).take(OVERLAP_SAMPLE_KEYS);
        let held =
            scouts.filter(|&hash| summary.may_contain(SummaryKey { filter: 0, hash })).count();
        held as f32 / self.0[0].set_bit_count().clamp(1, OVERLAP_SAMPLE_KEYS) as f32
    }
}
