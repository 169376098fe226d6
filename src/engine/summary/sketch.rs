//! A small sample of a summary, from which nodes estimate how alike their directory trees are.
//!
//! The Manhattan distance between two whole summaries mostly reflects the difference in their sizes. It
//! is therefore taken between filters of one fixed size, each holding the same number of a node's
//! smallest hashes, as in MinHash.

use itertools::Itertools;

use super::filter::SparseBloomFilter;
use super::filter_set::Summary;
use super::keys::SummaryKey;

const HASHES_PER_FILTER: usize = 512;
const DENSE_FILTER_BITS: usize = 16_384;
/// This many of the sampled name hashes are looked up in another summary, to estimate how much the
/// two trees overlap.
const OVERLAP_SAMPLE_KEYS: usize = 48;
const UNFOLDED_LOG2_BIT_COUNT: u8 = SparseBloomFilter::MAX_LOG2_BIT_COUNT;

/// The smallest hashes in a summary's filters of names, of pairs of names and of triples of names.
#[derive(Clone, Default)]
pub struct SummarySketch(pub [SparseBloomFilter; 3]);

impl SummarySketch {
    /// Takes the smallest hashes of the union of some summaries, whose filters must all still have
    /// their full range.
    pub fn from_summaries(summaries: &[&Summary]) -> Self {
        Self(std::array::from_fn(|filter| {
            let hashes = summaries
                .iter()
                .map(|summary| summary.filters[filter].positions(UNFOLDED_LOG2_BIT_COUNT));
            let smallest = hashes.kmerge().dedup().take(HASHES_PER_FILTER);
            SparseBloomFilter::from_positions(UNFOLDED_LOG2_BIT_COUNT, smallest)
        }))
    }

    /// Validates a sketch (a sample of a summary's smallest hashes) that another node has sent. It
    /// must have three filters of limited size.
    pub fn from_untrusted_filters(filters: Vec<SparseBloomFilter>) -> Option<Self> {
        if filters.iter().any(|filter| filter.set_bit_count() > HASHES_PER_FILTER) {
            return None;
        }
        filters.try_into().ok().map(Self)
    }

    /// Returns 1 if the two samples of hashes are the same, and 0 if they differ as much as random
    /// ones would.
    pub fn similarity(&self, other: &Self) -> f32 {
        let count_ones =
            |words: &[u64]| words.iter().map(|word| word.count_ones()).sum::<u32>() as f32;
        let mut distance = 0.0;
        let mut random_distance = 0.0;
        for (ours, theirs) in self.0.iter().zip(&other.0) {
            let ours = to_dense_filter(ours);
            let theirs = to_dense_filter(theirs);
            let differing_bits: u32 =
                ours.iter().zip(theirs).map(|(a, b)| (a ^ b).count_ones()).sum();
            distance += differing_bits as f32;

            let our_count = count_ones(&ours);
            let their_count = count_ones(&theirs);
            random_distance +=
                our_count + their_count - 2.0 * our_count * their_count / DENSE_FILTER_BITS as f32;
        }
        if random_distance > 0.0 { (1.0 - distance / random_distance).max(0.0) } else { 1.0 }
    }

    /// Estimates, from this sample of a tree's name hashes, the fraction of its names that the
    /// summary may contain.
    pub fn fraction_contained_in(&self, summary: &Summary) -> f32 {
        let [names, ..] = &self.0;
        let sample = names.positions(UNFOLDED_LOG2_BIT_COUNT).take(OVERLAP_SAMPLE_KEYS);
        let contained =
            sample.filter(|&hash| summary.may_contain(SummaryKey { filter_index: 0, hash }));
        contained.count() as f32 / names.set_bit_count().clamp(1, OVERLAP_SAMPLE_KEYS) as f32
    }
}

/// Converts a filter to an uncompressed bitmap, which is indexed by the lowest bits of each hash.
fn to_dense_filter(filter: &SparseBloomFilter) -> [u64; DENSE_FILTER_BITS / 64] {
    let mut words = [0; DENSE_FILTER_BITS / 64];
    for hash in filter.positions(UNFOLDED_LOG2_BIT_COUNT) {
        words[hash as usize % DENSE_FILTER_BITS / 64] |= 1 << (hash % 64);
    }
    words
}
