//! Chooses the range of each Bloom filter of a summary, which trades memory against false positives.

use itertools::Itertools;

use super::filter::SparseBloomFilter;
use super::filter_set::Summary;
use super::keys::{FILTER_COUNT, FilterRole};

/// A filter with fewer keys is sized as if it had this many. Otherwise a small filter would change its
/// range, and be sent in full, again and again as it grew.
const MIN_KEY_COUNT_FOR_SIZING: f64 = 4096.0;
/// The number of keys in a union is estimated from the density of this many of its lowest set bits.
const CARDINALITY_SAMPLE_SIZE: usize = 128;

/// The size of each filter of a summary, as the base-2 logarithm of its number of bits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SummaryFilterSizes(pub [u8; FILTER_COUNT]);

/// The estimated number of keys in each filter of a summary.
#[derive(Clone, Copy, Default)]
pub struct FilterKeyCounts([f64; FILTER_COUNT]);

/// Returns `n` such that about one lookup in `2^n` is a false positive for this kind of filter.
///
/// A name or a tag may be all that a query has, so those filters are precise. A path is tested against
/// several filters, and a word has many n-grams, so those filters can be coarser.
fn log2_inverse_false_positive_rate(role: FilterRole) -> u8 {
    match role {
        FilterRole::Names => 7,
        FilterRole::ParentChildNamePairs => 5,
        FilterRole::ThreeNameSubPaths => 3,
        FilterRole::NamesAtOneDepth => 0,
        FilterRole::Ngrams => 1,
        FilterRole::Tags => 10,
    }
}

impl Summary {
    pub fn filter_sizes(&self) -> SummaryFilterSizes {
        SummaryFilterSizes(self.filters.each_ref().map(SparseBloomFilter::log2_bit_count))
    }
}

impl SummaryFilterSizes {
    /// Combines two sets of filter sizes filter by filter, for example with `u8::max`.
    pub fn combine_with(self, other: Self, combine: impl Fn(u8, u8) -> u8) -> Self {
        Self(std::array::from_fn(|filter| combine(self.0[filter], other.0[filter])))
    }

    /// Lowers each filter's range to the smallest that any source has, because a Bloom filter that
    /// has been shrunk cannot be enlarged again.
    pub fn capped_at_smallest_source<'a>(
        mut self,
        sources: impl Iterator<Item = &'a Summary>,
    ) -> Self {
        for source in sources {
            for (range_bits, filter) in self.0.iter_mut().zip(&source.filters) {
                if !filter.is_empty() {
                    *range_bits = filter.log2_bit_count().min(*range_bits);
                }
            }
        }
        self
    }
}

/// Returns the number of set bits in one filter of each of the summaries.
fn set_bit_counts(sources: &[&Summary], filter: usize) -> impl Iterator<Item = usize> {
    sources.iter().map(move |source| source.filters[filter].set_bit_count())
}

/// Estimates the number of keys in one filter of the union of the summaries, without building it.
fn estimate_union_key_count(sources: &[&Summary], filter: usize, range_bits: u8) -> f64 {
    let positions = sources.iter().map(|source| source.filters[filter].positions(range_bits));
    let sample = positions.kmerge().dedup().take(CARDINALITY_SAMPLE_SIZE);
    let estimate = match sample.zip(1..).last() {
        Some((last_position, CARDINALITY_SAMPLE_SIZE)) => {
            let range = f64::from(range_bits).exp2();
            CARDINALITY_SAMPLE_SIZE as f64 * range / (f64::from(last_position) + 1.0)
        }
        Some((_, exact_count)) => exact_count as f64,
        None => 0.0,
    };
    let upper_bound: usize = set_bit_counts(sources, filter).sum();
    let lower_bound = set_bit_counts(sources, filter).max().unwrap_or(0);
    estimate.min(upper_bound as f64).max(lower_bound as f64)
}

impl FilterKeyCounts {
    /// Estimates the key counts of the union of the summaries.
    pub fn of_union(sources: &[&Summary]) -> Self {
        let unfolded = SummaryFilterSizes([SparseBloomFilter::MAX_LOG2_BIT_COUNT; FILTER_COUNT]);
        let shape = unfolded.capped_at_smallest_source(sources.iter().copied());
        Self(std::array::from_fn(|filter| {
            estimate_union_key_count(sources, filter, shape.0[filter])
        }))
    }

    /// Returns upper bounds on the key counts of the union of `subset`, which must be some of the
    /// summaries whose union has these counts.
    pub fn upper_bounds_for_subset(self, subset: &[&Summary]) -> Self {
        Self(std::array::from_fn(|filter| {
            let sum: usize = set_bit_counts(subset, filter).sum();
            self.0[filter].min(sum as f64)
        }))
    }

    /// Returns the filter sizes at which each filter has its intended rate of false positives.
    pub fn ideal_filter_sizes(&self) -> SummaryFilterSizes {
        SummaryFilterSizes(std::array::from_fn(|filter| {
            let key_count_bits = self.0[filter].max(MIN_KEY_COUNT_FOR_SIZING).log2().round() as u8;
            let range_bits =
                key_count_bits + log2_inverse_false_positive_rate(FilterRole::of_filter(filter));
            range_bits.min(SparseBloomFilter::MAX_LOG2_BIT_COUNT)
        }))
    }

    /// Estimates the memory that a summary with these key counts takes if its filters have the
    /// sizes in `shape`.
    pub fn estimated_bytes(&self, shape: SummaryFilterSizes) -> usize {
        let mut bytes = 0.0;
        for (key_count, range_bits) in self.0.into_iter().zip(shape.0) {
            if key_count > 0.0 {
                let range = f64::from(range_bits).exp2();
                let set_bit_count = range * -(-key_count / range).exp_m1();
                let bits_per_code = (range / set_bit_count).log2() + 2.8;
                bytes += 64.0 + set_bit_count * bits_per_code / 8.0;
            }
        }
        bytes as usize
    }

    /// Halves the range of every filter in the shape until the summary would fit in `max_bytes`.
    pub fn shrink_sizes_to_fit_bytes(
        &self,
        mut shape: SummaryFilterSizes,
        max_bytes: usize,
    ) -> SummaryFilterSizes {
        while shape != SummaryFilterSizes::default() && self.estimated_bytes(shape) > max_bytes {
            shape = SummaryFilterSizes(shape.0.map(|range_bits| range_bits.saturating_sub(1)));
        }
        shape
    }
}
