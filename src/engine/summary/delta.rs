//! What turns one version of a summary into a later one.

use itertools::{EitherOrBoth, Itertools};

use super::{FILTER_COUNT, SparseBloomFilter, Summary, SummaryShape};

/// At most one edit for each filter.
#[derive(Clone, Default)]
pub struct SummaryDelta(pub Vec<FilterDelta>);

#[derive(Clone)]
pub struct FilterDelta {
    pub filter: usize,
    /// Bits that are now set.
    pub set_bits: SparseBloomFilter,
    /// Bits that are now clear, unless they also came. With `None`, all others are.
    pub cleared_bits: Option<SparseBloomFilter>,
}

impl SummaryDelta {
    /// The bits that may differ between two summaries.
    pub fn between(old: &Summary, new: &Summary) -> Self {
        let pairs = old.filters.iter().zip(&new.filters).enumerate();
        let edits = pairs
            .filter(|(_, (old, new))| old.set_bit_count() + new.set_bit_count() > 0)
            .map(|(filter, (old, new))| FilterDelta {
                filter,
                set_bits: new.clone(),
                cleared_bits: Some(old.clone()),
            });
        Self(edits.collect())
    }

    /// What brings a copy of the OR of `sources` up to date, in the given shape. `since` has the
    /// copy's shape, and all that has happened to sources since it was made.
    pub fn for_union(
        sources: &[Summary],
        shape: SummaryShape,
        since: Option<(SummaryShape, &[&Self])>,
    ) -> Self {
        let edit = |filter: usize| {
            let bits = shape.0[filter];
            let parts: Vec<&SparseBloomFilter> =
                sources.iter().map(|it| &it.filters[filter]).collect();
            let whole = || FilterDelta {
                filter,
                set_bits: SparseBloomFilter::union(&parts, bits),
                cleared_bits: None,
            };
            let Some((_, deltas)) = since.filter(|(held, _)| held.0[filter] == bits) else {
                return Some(whole());
            };
            let edits = deltas.iter().flat_map(|delta| &delta.0);
            let Some([mut came, mut went]) = touched(edits.filter(|it| it.filter == filter), bits)
            else {
                return Some(whole());
            };
            // A bit that none of them went from is still set. Another may have been set elsewhere.
            if went.len() > parts.iter().map(|part| part.set_bit_count()).sum::<usize>() / 16 + 64 {
                return Some(whole());
            }
            went.retain(|&position| !parts.iter().any(|part| part.is_set(position, bits)));
            came.retain(|position| went.binary_search(position).is_err());
            let [came, went] =
                [came, went].map(|it| SparseBloomFilter::from_positions(bits, it.into_iter()));
            (came.set_bit_count() + went.set_bit_count() > 0).then_some(FilterDelta {
                filter,
                set_bits: came,
                cleared_bits: Some(went),
            })
        };
        Self((0..FILTER_COUNT).filter_map(edit).collect())
    }

    fn sides(&self) -> impl Iterator<Item = &SparseBloomFilter> {
        self.0.iter().flat_map(|edit| edit.cleared_bits.iter().chain([&edit.set_bits]))
    }

    /// How many bits it names.
    pub fn bit_count(&self) -> usize {
        self.sides().map(SparseBloomFilter::set_bit_count).sum()
    }

    /// In memory.
    pub fn memory_bytes(&self) -> usize {
        self.sides().map(|filter| size_of::<SparseBloomFilter>() + filter.memory_bytes()).sum()
    }
}

/// The bits that came and those that went in some source, folded. `None` if one is too coarse.
fn touched<'a>(edits: impl Iterator<Item = &'a FilterDelta>, bits: u8) -> Option<[Vec<u32>; 2]> {
    let (mut came, mut went) = (Vec::new(), Vec::new());
    for edit in edits {
        let sides = [&edit.set_bits, edit.cleared_bits.as_ref()?];
        if sides.iter().any(|side| side.range_bits() < bits && side.set_bit_count() > 0) {
            return None;
        }
        for pair in sides[0].positions(bits).merge_join_by(sides[1].positions(bits), u32::cmp) {
            match pair {
                EitherOrBoth::Left(position) => came.push(position),
                EitherOrBoth::Right(position) => went.push(position),
                EitherOrBoth::Both(..) => {}
            }
        }
    }
    Some([came, went].map(|mut positions| {
        positions.sort_unstable();
        positions.dedup();
        positions
    }))
}

impl Summary {
    /// Returns the bits that may have changed, or `None` and changes nothing if the delta is for
    /// another shape.
    pub fn apply(&mut self, SummaryDelta(mut edits): SummaryDelta) -> Option<SummaryDelta> {
        let fits = |FilterDelta { filter, set_bits: came, cleared_bits: went }: &FilterDelta| {
            let bits = self.filters[*filter].range_bits();
            went.as_ref().is_none_or(|went| came.range_bits() == bits && went.range_bits() == bits)
        };
        if !edits.iter().all(fits) {
            return None;
        }
        for FilterDelta { filter, set_bits: came, cleared_bits: went } in &mut edits {
            let filter = &mut self.filters[*filter];
            let Some(went) = went else {
                *went = Some(std::mem::replace(filter, came.clone()));
                continue;
            };
            let bits = filter.range_bits();
            let changes = came.positions(bits).merge_join_by(went.positions(bits), u32::cmp);
            let changes = changes.map(|pair| (pair.has_left(), pair.into_left()));
            let changes: Vec<_> = changes.map(|(is_set, position)| (position, is_set)).collect();
            // A bit that was never here must not be said to have gone: folded, it would hide one
            // that came.
            let mut flipped = [Vec::new(), Vec::new()];
            filter.update_counts(&changes, |position, old, is_set| {
                flipped[usize::from(is_set)].extend((is_set != (old > 0)).then_some(position));
                is_set.into()
            });
            [*went, *came] =
                flipped.map(|it| SparseBloomFilter::from_positions(bits, it.into_iter()));
        }
        edits.retain(|edit| {
            edit.cleared_bits.iter().chain([&edit.set_bits]).any(|side| side.set_bit_count() > 0)
        });
        Some(SummaryDelta(edits))
    }
}
