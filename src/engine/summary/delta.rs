//! The difference between two versions of a summary, which nodes send instead of the whole summary.

use itertools::{EitherOrBoth, Itertools};

use super::filter::SparseBloomFilter;
use super::filter_set::Summary;
use super::keys::FILTER_COUNT;
use super::shape::SummaryFilterSizes;

/// The changes that turn one version of a summary into a later one, with at most one item per filter.
#[derive(Clone, Default)]
pub struct SummaryDelta(pub Vec<FilterDelta>);

/// The changes to one Bloom filter of a summary.
#[derive(Clone)]
pub struct FilterDelta {
    /// The index of the filter in the summary.
    pub filter_index: usize,
    pub bits_to_set: SparseBloomFilter,
    /// The bits to clear, unless they are also in `set_bits`. If this is `None`, `set_bits` replaces the
    /// whole filter.
    pub bits_to_clear: Option<SparseBloomFilter>,
}

/// The positions of the bits of one filter that have changed their value.
#[derive(Default)]
pub(super) struct FlippedBits {
    set_positions: Vec<u32>,
    cleared_positions: Vec<u32>,
}

impl FlippedBits {
    pub fn push(&mut self, position: u32, is_set: bool) {
        let positions = if is_set { &mut self.set_positions } else { &mut self.cleared_positions };
        positions.push(position);
    }

    /// Compresses the positions, which must be sorted and distinct.
    pub fn into_delta(self, filter: usize, range_bits: u8) -> FilterDelta {
        FilterDelta {
            filter_index: filter,
            bits_to_set: SparseBloomFilter::from_positions(
                range_bits,
                self.set_positions.into_iter(),
            ),
            bits_to_clear: Some(SparseBloomFilter::from_positions(
                range_bits,
                self.cleared_positions.into_iter(),
            )),
        }
    }

    /// Collects the bits that any of the deltas sets or clears, folded to `range_bits`. Returns `None` if
    /// a delta replaces its whole filter, or has been folded further than that already.
    fn from_deltas<'a>(
        deltas: impl Iterator<Item = &'a FilterDelta>,
        range_bits: u8,
    ) -> Option<Self> {
        let mut flipped = Self::default();
        for delta in deltas {
            let cleared_bits = delta.bits_to_clear.as_ref()?;
            if delta
                .cleared_and_set_bitmaps()
                .any(|bits| bits.log2_bit_count() < range_bits && !bits.is_empty())
            {
                return None;
            }
            let set = delta.bits_to_set.positions(range_bits);
            for position in set.merge_join_by(cleared_bits.positions(range_bits), u32::cmp) {
                match position {
                    EitherOrBoth::Left(position) => flipped.set_positions.push(position),
                    EitherOrBoth::Right(position) => flipped.cleared_positions.push(position),
                    EitherOrBoth::Both(..) => {}
                }
            }
        }
        for positions in [&mut flipped.set_positions, &mut flipped.cleared_positions] {
            positions.sort_unstable();
            positions.dedup();
        }
        Some(flipped)
    }
}

impl FilterDelta {
    /// Returns a delta that clears every bit of the old filter and sets every bit of the new one.
    pub(super) fn clearing_old_setting_new(filter: usize, old: &Summary, new: &Summary) -> Self {
        Self {
            filter_index: filter,
            bits_to_set: new.filters[filter].clone(),
            bits_to_clear: Some(old.filters[filter].clone()),
        }
    }

    /// Works out how one filter of a union has changed, from the deltas of its sources. Returns `None` if
    /// that is not possible, or would cost more than computing the whole union again.
    fn from_source_deltas(
        filter: usize,
        sources: &[&SparseBloomFilter],
        source_deltas: &[&SummaryDelta],
        range_bits: u8,
    ) -> Option<Self> {
        let all_deltas = source_deltas.iter().flat_map(|delta| &delta.0);
        let own_deltas = all_deltas.filter(|delta| delta.filter_index == filter);
        let mut flipped = FlippedBits::from_deltas(own_deltas, range_bits)?;
        let source_bit_count: usize = sources.iter().map(|source| source.set_bit_count()).sum();
        if flipped.cleared_positions.len() > source_bit_count / 16 + 64 {
            return None;
        }
        // A bit that one source has cleared may be set in another, so each is looked up. A bit that no
        // source has cleared is certainly still set.
        let FlippedBits { set_positions: set, cleared_positions: cleared } = &mut flipped;
        cleared.retain(|&position| {
            !sources.iter().any(|source| source.is_folded_bit_set(position, range_bits))
        });
        set.retain(|position| cleared.binary_search(position).is_err());
        Some(flipped.into_delta(filter, range_bits))
    }

    fn cleared_and_set_bitmaps(&self) -> impl Iterator<Item = &SparseBloomFilter> {
        self.bits_to_clear.iter().chain([&self.bits_to_set])
    }

    pub(super) fn sets_or_clears_any_bit(&self) -> bool {
        self.cleared_and_set_bitmaps().any(|bits| !bits.is_empty())
    }

    fn can_apply_to(&self, filter: &SparseBloomFilter) -> bool {
        let replaces_filter = self.bits_to_clear.is_none();
        replaces_filter
            || self
                .cleared_and_set_bitmaps()
                .all(|bits| bits.log2_bit_count() == filter.log2_bit_count())
    }

    /// Changes the filter, and returns the bits that may have changed as a result.
    fn apply_to(self, filter: &mut SparseBloomFilter) -> Self {
        let Some(cleared_bits) = &self.bits_to_clear else {
            let old_filter = std::mem::replace(filter, self.bits_to_set.clone());
            return Self { bits_to_clear: Some(old_filter), ..self };
        };
        let range_bits = filter.log2_bit_count();
        let new_values: Vec<(u32, bool)> = self
            .bits_to_set
            .positions(range_bits)
            .merge_join_by(cleared_bits.positions(range_bits), u32::cmp)
            .map(|position| {
                let is_set = position.has_left();
                (position.into_left(), is_set)
            })
            .collect();
        // Only bits that really flip are reported. A bit that was never set must not be reported as
        // cleared, because after folding it could cancel a bit that was set.
        let mut flipped = FlippedBits::default();
        filter.update_counts_at_positions(&new_values, |position, old_count, is_set| {
            if is_set != (old_count > 0) {
                flipped.push(position, is_set);
            }
            is_set.into()
        });
        flipped.into_delta(self.filter_index, range_bits)
    }
}

impl SummaryDelta {
    /// Returns a delta that turns `old` into `new`. It is not minimal, since it lists every bit of both.
    pub fn between(old: &Summary, new: &Summary) -> Self {
        let deltas =
            (0..FILTER_COUNT).map(|filter| FilterDelta::clearing_old_setting_new(filter, old, new));
        Self(deltas.filter(FilterDelta::sets_or_clears_any_bit).collect())
    }

    /// Returns the delta that brings a copy of the union of `sources` up to date, in the given shape.
    ///
    /// `existing_copy` has the copy's present shape, and every delta of the sources since it was made.
    /// Without it, the result replaces every filter.
    pub fn for_updating_union(
        sources: &[Summary],
        shape: SummaryFilterSizes,
        existing_copy: Option<(SummaryFilterSizes, &[&Self])>,
    ) -> Self {
        let mut deltas = Vec::new();
        for (filter, range_bits) in shape.0.into_iter().enumerate() {
            let source_filters = sources.iter().map(|source| &source.filters[filter]).collect_vec();
            let incremental = match existing_copy {
                Some((copy_shape, source_deltas)) if copy_shape.0[filter] == range_bits => {
                    FilterDelta::from_source_deltas(
                        filter,
                        &source_filters,
                        source_deltas,
                        range_bits,
                    )
                }
                _ => None,
            };
            match incremental {
                Some(delta) if delta.sets_or_clears_any_bit() => deltas.push(delta),
                Some(_) => {}
                None => {
                    let set_bits = SparseBloomFilter::union(&source_filters, range_bits);
                    deltas.push(FilterDelta {
                        filter_index: filter,
                        bits_to_set: set_bits,
                        bits_to_clear: None,
                    });
                }
            }
        }
        Self(deltas)
    }

    fn cleared_and_set_bitmaps(&self) -> impl Iterator<Item = &SparseBloomFilter> {
        self.0.iter().flat_map(FilterDelta::cleared_and_set_bitmaps)
    }

    /// Returns the number of bits that the delta sets or clears.
    pub fn set_and_cleared_bit_count(&self) -> usize {
        self.cleared_and_set_bitmaps().map(SparseBloomFilter::set_bit_count).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.cleared_and_set_bitmaps()
            .map(|bits| size_of::<SparseBloomFilter>() + bits.memory_bytes())
            .sum()
    }
}

impl Summary {
    /// Applies a delta, and returns the bits that may have changed as a result. If the delta was
    /// made for a summary whose filters have other sizes, it changes nothing and returns `None`.
    pub fn apply(&mut self, SummaryDelta(deltas): SummaryDelta) -> Option<SummaryDelta> {
        if !deltas.iter().all(|delta| delta.can_apply_to(&self.filters[delta.filter_index])) {
            return None;
        }
        let mut changes = Vec::new();
        for delta in deltas {
            let filter = &mut self.filters[delta.filter_index];
            let change = delta.apply_to(filter);
            if change.sets_or_clears_any_bit() {
                changes.push(change);
            }
        }
        Some(SummaryDelta(changes))
    }
}
