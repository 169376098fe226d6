//! How large a range each filter gets.

use itertools::Itertools;

use super::keys::FilterRole;
use super::{FILTER_COUNT, SparseBloomFilter, Summary};

/// A filter with fewer keys is sized as for this many, so that small ones are not sent again and
/// again as they grow.
const MIN_SIZED_KEY_COUNT: f64 = 4096.0;
/// How many of a union's first bits its size is judged from.
const SIZE_SAMPLE_POSITIONS: usize = 128;

/// For each filter, the logarithm of its range.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SummaryShape(pub [u8; FILTER_COUNT]);

/// For each filter, about how many keys it has.
#[derive(Clone, Copy, Default)]
pub struct FilterKeyCounts([f64; FILTER_COUNT]);

/// One lookup passes by chance about once in 2 to the power of this. A name or a tag may be all
/// that a query has. A path also meets the other filters, and a word has many parts.
fn precision_bits(role: FilterRole) -> u8 {
    match role {
        FilterRole::Names => 7,
        FilterRole::Pairs => 5,
        FilterRole::Triples => 3,
        FilterRole::Level => 0,
        FilterRole::Ngrams => 1,
        FilterRole::Tags => 10,
    }
}

impl SummaryShape {
    pub fn combine_with(self, other: Self, combine: impl Fn(u8, u8) -> u8) -> Self {
        Self(std::array::from_fn(|at| combine(self.0[at], other.0[at])))
    }

    /// The same, where no source is too coarse for that.
    pub fn limited_by<'a>(mut self, sources: impl Iterator<Item = &'a Summary>) -> Self {
        for source in sources {
            let pairs =
                self.0.iter_mut().zip(&source.filters).filter(|(_, it)| it.set_bit_count() > 0);
            pairs.for_each(|(bits, filter)| *bits = filter.range_bits().min(*bits));
        }
        self
    }
}

impl FilterKeyCounts {
    /// Of the OR of some summaries.
    pub fn of_union(sources: &[&Summary]) -> Self {
        let bits = SummaryShape([SparseBloomFilter::MAX_RANGE_BITS; FILTER_COUNT])
            .limited_by(sources.iter().copied())
            .0;
        Self(std::array::from_fn(|at| {
            let parts = sources.iter().map(|source| source.filters[at].positions(bits[at]));
            let first = parts.kmerge().dedup().take(SIZE_SAMPLE_POSITIONS).zip(1..).last();
            let estimate = match first {
                Some((last, SIZE_SAMPLE_POSITIONS)) => {
                    SIZE_SAMPLE_POSITIONS as f64 * f64::from(bits[at]).exp2()
                        / (f64::from(last) + 1.0)
                }
                short => short.map_or(0.0, |(_, count)| count as f64),
            };
            let lens = sources.iter().map(|source| source.filters[at].set_bit_count());
            estimate.min(lens.clone().sum::<usize>() as f64).max(lens.max().unwrap_or(0) as f64)
        }))
    }

    /// Of the OR of some of the summaries that these are the sizes of, at most.
    pub fn of_subset(self, sources: &[&Summary]) -> Self {
        let sum = |at: usize| {
            sources.iter().map(|it| it.filters[at].set_bit_count()).sum::<usize>() as f64
        };
        Self(std::array::from_fn(|at| self.0[at].min(sum(at))))
    }

    /// The shape that gives each filter its precision.
    pub fn ideal_shape(&self) -> SummaryShape {
        SummaryShape(std::array::from_fn(|at| {
            let bits = self.0[at].max(MIN_SIZED_KEY_COUNT).log2().round() as u8
                + precision_bits(FilterRole::of_filter(at));
            bits.min(SparseBloomFilter::MAX_RANGE_BITS)
        }))
    }

    /// About how much memory a summary of these sizes takes in that shape.
    pub fn estimated_bytes(&self, shape: SummaryShape) -> usize {
        let filters = self.0.iter().zip(shape.0).filter(|(keys, _)| **keys > 0.0);
        let bytes = filters.map(|(keys, bits)| {
            let range = f64::from(bits).exp2();
            let set = range * -(-keys / range).exp_m1();
            64.0 + set * ((range / set).log2() + 2.8) / 8.0
        });
        bytes.sum::<f64>() as usize
    }

    /// The shape, with every filter folded as often as it takes to fit.
    pub fn fold_to_fit(&self, mut shape: SummaryShape, bytes: usize) -> SummaryShape {
        while shape != SummaryShape::default() && self.estimated_bytes(shape) > bytes {
            shape = SummaryShape(shape.0.map(|bits| bits.saturating_sub(1)));
        }
        shape
    }
}
