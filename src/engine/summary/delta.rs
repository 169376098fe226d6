//! The difference between two versions of a summary, which nodes send instead of the whole summary.

use itertools::{EitherOrBoth, Itertools};

use super::filter::SparseBloomFilter;
use super::filter_set::Summary;
use super::keys::FILTER_COUNT;
use super::shape::SummaryShape;

/// The changes that turn one version of a summary into a later one, with at most one item per filter.
#[derive(Clone, Default)]
pub struct SummaryDelta(pub Vec<FilterDelta>);

/// The changes to one Bloom filter of a summary.
#[derive(Clone)]
pub struct FilterDelta {
    /// The index of the filter in the summary.
    pub filter: usize,
    pub set_bits: SparseBloomFilter,
    /// The bits to clear, unless they are also in `set_bits`. If this is `None`, `set_bits` replaces the
    /// whole filter.
    pub cleared_bits: Option<SparseBloomFilter>,
}

/// The positions of the bits of one filter that have changed their value.
#[derive(Default)]
pub(super) struct FlippedBits {
    set: Vec<u32>,
    cleared: Vec<u32>,
}

impl FlippedBits {
    pub fn push(&mut self, position: u32, is_set: bool) {
        let positions = if is_set { &mut self.set } else { &mut self.cleared };
        positions.push(position);
    }

    /// Compresses the positions, which must be sorted and distinct.
    pub fn into_delta(self, filter: usize, range_bits: u8) -> FilterDelta {
        FilterDelta {
            filter,
            set_bits: SparseBloomFilter::from_positions(range_bits, self.set.into_iter()),
            cleared_bits: Some(SparseBloomFilter::from_positions(
                range_bits,
                self.cleared.into_iter(),
            )),
        }
    }

    /// Collects the bits that any of the deltas sets or clears, folded to `range_bits`. Returns `None` if
    /// a delta replaces its whole filter, or has been folded further than that already.
    fn collect<'a>(deltas: impl Iterator<Item = &'a FilterDelta>, range_bits: u8) -> Option<Self> {
        let mut flipped = Self::default();
        for delta in deltas {
            let cleared_bits = delta.cleared_bits.as_ref()?;
            if delta.bit_sets().any(|bits| bits.range_bits() < range_bits && !bits.is_empty()) {
                return None;
            }
            let set = delta.set_bits.positions(range_bits);
            for position in set.merge_join_by(cleared_bits.positions(range_bits), u32::cmp) {
                match position {
                    EitherOrBoth::Left(position) => flipped.set.push(position),
                    EitherOrBoth::Right(position) => flipped.cleared.push(position),
                    EitherOrBoth::Both(..) => {}
                }
            }
        }
        for positions in [&mut flipped.set, &mut flipped.cleared] {
            positions.sort_unstable();
            positions.dedup();
        }
        Some(flipped)
    }
}

impl FilterDelta {
    /// Returns a delta that clears every bit of the old filter and sets every bit of the new one.
    pub(super) fn between(filter: usize, old: &Summary, new: &Summary) -> Self {
        Self {
            filter,
            set_bits: new.filters[filter].clone(),
            cleared_bits: Some(old.filters[filter].clone()),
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
        let own_deltas = all_deltas.filter(|delta| delta.filter == filter);
        let mut flipped = FlippedBits::collect(own_deltas, range_bits)?;
        let source_bit_count: usize = sources.iter().map(|source| source.set_bit_count()).sum();
        if flipped.cleared.len() > source_bit_count / 16 + 64 {
            return None;
        }
        // A bit that one source has cleared may be set in another, so each is looked up. A bit that no
        // source has cleared is certainly still set.
        let FlippedBits { set, cleared } = &mut flipped;
        cleared
            .retain(|&position| !sources.iter().any(|source| source.is_set(position, range_bits)));
        set.retain(|position| cleared.binary_search(position).is_err());
        Some(flipped.into_delta(filter, range_bits))
    }

    fn bit_sets(&self) -> impl Iterator<Item = &SparseBloomFilter> {
        self.cleared_bits.iter().chain([&self.set_bits])
    }

    pub(super) fn has_bits(&self) -> bool {
        self.bit_sets().any(|bits| !bits.is_empty())
    }

    fn can_apply_to(&self, filter: &SparseBloomFilter) -> bool {
        let replaces_filter = self.cleared_bits.is_none();
        replaces_filter || self.bit_sets().all(|bits| bits.range_bits() == filter.range_bits())
    }

    /// Changes the filter, and returns the bits that may have changed as a result.
    fn apply_to(self, filter: &mut SparseBloomFilter) -> Self {
        let Some(cleared_bits) = &self.cleared_bits else {
            let old_filter = std::mem::replace(filter, self.set_bits.clone());
            return Self { cleared_bits: Some(old_filter), ..self };
        };
        let range_bits = filter.range_bits();
        let new_values: Vec<(u32, bool)> = self
            .set_bits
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
        filter.update_counts(&new_values, |position, old_count, is_set| {
            if is_set != (old_count > 0) {
                flipped.push(position, is_set);
            }
            is_set.into()
        });
        flipped.into_delta(self.filter, range_bits)
    }
}

impl SummaryDelta {
    /// Returns a delta that turns `old` into `new`. It is not minimal, since it lists every bit of both.
    pub fn between(old: &Summary, new: &Summary) -> Self {
        let deltas = (0..FILTER_COUNT).map(|filter| FilterDelta::between(filter, old, new));
        Self(deltas.filter(FilterDelta::has_bits).collect())
    }

    /// Returns the delta that brings a copy of the union of `sources` up to date, in the given shape.
    ///
    /// `existing_copy` has the copy's present shape, and every delta of the sources since it was made.
    /// Without it, the result replaces every filter.
    pub fn for_union(
        sources: &[Summary],
        shape: SummaryShape,
        existing_copy: Option<(SummaryShape, &[&Self])>,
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
                Some(delta) if delta.has_bits() => deltas.push(delta),
                Some(_) => {}
                None => {
                    let set_bits = SparseBloomFilter::union(&source_filters, range_bits);
                    deltas.push(FilterDelta { filter, set_bits, cleared_bits: None });
                }
            }
        }
        Self(deltas)
    }

    fn bit_sets(&self) -> impl Iterator<Item = &SparseBloomFilter> {
        self.0.iter().flat_map(FilterDelta::bit_sets)
    }

    /// Returns the number of bits that the delta sets or clears.
    pub fn bit_count(&self) -> usize {
        self.bit_sets().map(SparseBloomFilter::set_bit_count).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bit_sets().map(|bits| size_of::<SparseBloomFilter>() + bits.memory_bytes()).sum()
    }
}

impl Summary {
    /// Applies a delta, and returns the bits that may have changed as a result. If the delta was
    /// made for a summary whose filters have other sizes, it changes nothing and returns `None`.
    pub fn apply(&mut self, SummaryDelta(deltas): SummaryDelta) -> Option<SummaryDelta> {
        if !deltas.iter().all(|delta| delta.can_apply_to(&self.filters[delta.filter])) {
            return None;
        }
        let mut changes = Vec::new();
        for delta in deltas {
            let filter = &mut self.filters[delta.filter];
            let change = delta.apply_to(filter);
            if change.has_bits() {
                changes.push(change);
            }
        }
        Some(SummaryDelta(changes))
    }
}
