//! Finds the few patterns of a long list that could match a path, without trying them all.
//!
//! Each pattern is filed under one n-gram that every path it matches must contain: of the pattern's
//! n-grams, the one that the fewest other patterns have. A path is then compared only with the
//! patterns that are filed under its own n-grams.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::query::case_folding::case_folded_if_different;
use crate::query::folding::strip_case_and_accents;
use crate::query::outline::{OutlineStep, PathOutline, WILDCARD_BYTE};

/// The lengths that an n-gram may have, longest first. Each length in use costs a pass over a path.
const NGRAM_LENGTHS: [usize; 5] = [8, 4, 3, 2, 1];

/// An index from n-grams to the positions of patterns in a list.
#[derive(Debug, Default)]
pub struct NgramIndex {
    positions_by_ngram: HashMap<u64, Vec<usize>>,
    /// The positions of the patterns that have no literal text, and must always be tried.
    positions_without_ngram: Vec<usize>,
    lengths_in_use: BTreeSet<usize>,
    /// Whether some pattern has text for a directory above the entry's own name.
    needs_whole_path: bool,
}

/// A few consecutive bytes of a path, in lower case and without accents.
#[derive(Clone, Copy)]
struct Ngram {
    packed: u64,
    length: usize,
}

/// Packs up to eight bytes into a number. None is NUL, so different lengths cannot collide.
fn pack(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte))
}

/// Returns the n-grams that every path which fits the outline contains, once a slash is appended.
fn required_ngrams(outline: &PathOutline) -> Vec<Ngram> {
    let mut ngrams = Vec::new();
    for step in &outline.0 {
        let OutlineStep::Name(name) = step else { continue };
        let delimited = [b"/", &name[..], b"/"].concat();
        let literals = delimited.split(|&byte| byte == WILDCARD_BYTE);
        for literal in literals.filter(|literal| *literal != b"/") {
            let fitting = NGRAM_LENGTHS.into_iter().find(|&length| length <= literal.len());
            let Some(length) = fitting else { continue };
            ngrams
                .extend(literal.windows(length).map(|bytes| Ngram { packed: pack(bytes), length }));
        }
    }
    ngrams
}

impl NgramIndex {
    /// Builds the index from pairs of a pattern's position and one of its outlines.
    pub fn new(outlines: &[(usize, PathOutline)]) -> Self {
        let ngrams_by_outline: Vec<Vec<Ngram>> =
            outlines.iter().map(|(_, outline)| required_ngrams(outline)).collect();
        let mut frequencies: HashMap<u64, usize> = HashMap::default();
        for ngram in ngrams_by_outline.iter().flatten() {
            *frequencies.entry(ngram.packed).or_default() += 1;
        }

        let mut index = Self::default();
        for ((position, outline), ngrams) in outlines.iter().zip(&ngrams_by_outline) {
            let names = outline.0.iter().filter(|step| matches!(step, OutlineStep::Name(_)));
            index.needs_whole_path |= names.count() > 1;
            let rarity = |ngram: &&Ngram| (frequencies[&ngram.packed], Reverse(ngram.length));
            // Among equals the last is best, since a name is shared by fewer paths than a directory.
            match ngrams.iter().rev().min_by_key(rarity) {
                Some(rarest) => {
                    index.lengths_in_use.insert(rarest.length);
                    index.positions_by_ngram.entry(rarest.packed).or_default().push(*position);
                }
                None => index.positions_without_ngram.push(*position),
            }
        }
        index
    }

    /// Returns whether `test` accepts the position of any pattern that could match `path`, whose
    /// last component is `name`.
    pub fn any_candidate(&self, path: &[u8], name: &[u8], test: impl Fn(usize) -> bool) -> bool {
        let text = if self.needs_whole_path { path } else { name };
        self.positions_without_ngram.iter().any(|&position| test(position))
            || self.any_filed_under_ngrams_of(text, &test)
            || case_folded_if_different(text)
                .is_some_and(|folded| self.any_filed_under_ngrams_of(&folded, &test))
    }

    fn any_filed_under_ngrams_of(&self, text: &[u8], test: &impl Fn(usize) -> bool) -> bool {
        let delimited = [b"/", &*strip_case_and_accents(text), b"/"].concat();
        let ngrams = self.lengths_in_use.iter().flat_map(|&length| delimited.windows(length));
        let mut candidates =
            ngrams.filter_map(|bytes| self.positions_by_ngram.get(&pack(bytes))).flatten();
        candidates.any(|&position| test(position))
    }
}
