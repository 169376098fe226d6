//! What turns one version of a summary into a later one.

use itertools::{EitherOrBoth, Itertools};

use super::{FILTERS, Filter, Shape, Summary};

/// At most one edit for each filter.
#[derive(Clone, Default)]
pub struct Delta(pub Vec<Edit>);

#[derive(Clone)]
pub struct Edit {
    pub filter: usize,
    /// Bits that are now set.
    pub came: Filter,
    /// Bits that are now clear, unless they also came. With `None`, all others are.
    pub went: Option<Filter>,
}

impl Delta {
    /// The bits that may differ between two summaries.
    pub fn between(old: &Summary, new: &Summary) -> Self {
        let pairs = old.filters.iter().zip(&new.filters).enumerate();
        let edits = pairs.filter(|(_, (old, new))| old.len() + new.len() > 0).map(
            |(filter, (old, new))| Edit { filter, came: new.clone(), went: Some(old.clone()) },
        );
        Self(edits.collect())
    }

    /// What brings a copy of the OR of `sources` up to date, in the given shape. `since` has the
    /// copy's shape, and all that has happened to sources since it was made.
    pub fn catch_up(sources: &[Summary], shape: Shape, since: Option<(Shape, &[&Self])>) -> Self {
        let edit = |filter: usize| {
            let bits = shape.0[filter];
            let parts: Vec<&Filter> = sources.iter().map(|it| &it.filters[filter]).collect();
            let whole = || Edit { filter, came: Filter::union(&parts, bits), went: None };
            let Some((_, deltas)) = since.filter(|(held, _)| held.0[filter] == bits) else {
                return Some(whole());
            };
            let edits = deltas.iter().flat_map(|delta| &delta.0);
            let Some([mut came, mut went]) = touched(edits.filter(|it| it.filter == filter), bits)
            else {
                return Some(whole());
            };
            // A bit that none of them went from is still set. Another may have been set elsewhere.
            if went.len() > parts.iter().map(|part| part.len()).sum::<usize>() / 16 + 64 {
                return Some(whole());
            }
            went.retain(|&position| !parts.iter().any(|part| part.is_set(position, bits)));
            came.retain(|position| went.binary_search(position).is_err());
            let [came, went] = [came, went].map(|it| Filter::of(bits, it.into_iter()));
            (came.len() + went.len() > 0).then_some(Edit { filter, came, went: Some(went) })
        };
        Self((0..FILTERS).filter_map(edit).collect())
    }

    fn sides(&self) -> impl Iterator<Item = &Filter> {
        self.0.iter().flat_map(|edit| edit.went.iter().chain([&edit.came]))
    }

    /// How many bits it names.
    pub fn len(&self) -> usize {
        self.sides().map(Filter::len).sum()
    }

    /// In memory.
    pub fn bytes(&self) -> usize {
        self.sides().map(|filter| size_of::<Filter>() + filter.bytes()).sum()
    }
}

/// The bits that came and those that went in some source, folded. `None` if one is too coarse.
fn touched<'a>(edits: impl Iterator<Item = &'a Edit>, bits: u8) -> Option<[Vec<u32>; 2]> {
    let (mut came, mut went) = (Vec::new(), Vec::new());
    for edit in edits {
        let sides = [&edit.came, edit.went.as_ref()?];
        if sides.iter().any(|side| side.bits() < bits && side.len() > 0) {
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
    pub fn apply(&mut self, Delta(mut edits): Delta) -> Option<Delta> {
        let fits = |Edit { filter, came, went }: &Edit| {
            let bits = self.filters[*filter].bits();
            went.as_ref().is_none_or(|went| came.bits() == bits && went.bits() == bits)
        };
        if !edits.iter().all(fits) {
            return None;
        }
        for Edit { filter, came, went } in &mut edits {
            let filter = &mut self.filters[*filter];
            let Some(went) = went else {
                *went = Some(std::mem::replace(filter, came.clone()));
                continue;
            };
            let bits = filter.bits();
            let changes = came.positions(bits).merge_join_by(went.positions(bits), u32::cmp);
            let changes = changes.map(|pair| (pair.has_left(), pair.into_left()));
            let changes: Vec<_> = changes.map(|(is_set, position)| (position, is_set)).collect();
            // A bit that was never here must not be said to have gone: folded, it would hide one
            // that came.
            let mut flipped = [Vec::new(), Vec::new()];
            filter.edit(&changes, |position, old, is_set| {
                flipped[usize::from(is_set)].extend((is_set != (old > 0)).then_some(position));
                is_set.into()
            });
            [*went, *came] = flipped.map(|it| Filter::of(bits, it.into_iter()));
        }
        edits.retain(|edit| edit.went.iter().chain([&edit.came]).any(|side| side.len() > 0));
        Some(Delta(edits))
    }
}
