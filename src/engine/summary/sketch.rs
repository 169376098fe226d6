//! How alike two nodes' trees are.
//!
//! The Manhattan distance between routing filters mostly tells how far their sizes differ. So it is
//! taken between filters of one size that each hold a node's smallest hashes, equally many.

use itertools::Itertools;

use super::{Filter, Key, Summary};

const KEYS: usize = 512;
const BITS: usize = 16_384;
/// How many of its keys are looked up to tell whether a branch has its like.
const SCOUTS: usize = 48;

/// The smallest hashes of each Depth filter: of names, pairs and triples.
#[derive(Clone, Default)]
pub struct Sketch(pub [Filter; 3]);

impl Sketch {
    /// Takes summaries that have never been folded.
    pub fn of(parts: &[&Summary]) -> Self {
        Self(std::array::from_fn(|at| {
            let hashes = parts.iter().map(|part| part.filters[at].positions(Filter::MOST_BITS));
            Filter::of(Filter::MOST_BITS, hashes.kmerge().dedup().take(KEYS))
        }))
    }

    pub fn received(filters: Vec<Filter>) -> Option<Self> {
        let is_sound = filters.iter().all(|filter| filter.len() <= KEYS);
        filters.try_into().ok().filter(|_| is_sound).map(Self)
    }

    fn dense(&self, level: usize) -> [u64; BITS / 64] {
        let mut words = [0; BITS / 64];
        for hash in self.0[level].positions(Filter::MOST_BITS) {
            words[hash as usize % BITS / 64] |= 1 << (hash % 64);
        }
        words
    }

    /// From 0, for a Manhattan distance that chance would give, to 1, for none.
    pub fn similarity(&self, other: &Self) -> f32 {
        let (mut distance, mut by_chance) = (0.0, 0.0);
        for level in 0..self.0.len() {
            let (ours, theirs) = (self.dense(level), other.dense(level));
            let ones =
                |words: &[u64]| words.iter().map(|word| word.count_ones()).sum::<u32>() as f32;
            distance +=
                ours.iter().zip(theirs).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>() as f32;
            by_chance +=
                ones(&ours) + ones(&theirs) - 2.0 * ones(&ours) * ones(&theirs) / BITS as f32;
        }
        if by_chance > 0.0 { (1.0 - distance / by_chance).max(0.0) } else { 1.0 }
    }

    /// The share of its names that a summary may hold.
    pub fn share_in(&self, summary: &Summary) -> f32 {
        let scouts = self.0[0].positions(Filter::MOST_BITS).take(SCOUTS);
        let held = scouts.filter(|&hash| summary.holds(Key { filter: 0, hash })).count();
        held as f32 / self.0[0].len().clamp(1, SCOUTS) as f32
    }
}
