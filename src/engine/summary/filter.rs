//! One sparse Bloom filter. A key sets the bit that the top of its hash names, so that folding
//! keeps the order, and filters of any two sizes can be ORed in one pass.

use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::rice::{CountedPosition, MAX_RUN_POSITIONS, RiceRun};

/// It has 2 to the power of `bits` bits. Clones share their bytes.
#[derive(Clone, Default)]
pub struct SparseBloomFilter {
    bits: u8,
    len: u32,
    bytes: usize,
    runs: Arc<[RiceRun]>,
}

impl SparseBloomFilter {
    pub const MAX_RANGE_BITS: u8 = 32;

    pub fn empty(bits: u8) -> Self {
        Self { bits, ..Self::default() }
    }

    /// Takes distinct positions, in order.
    pub fn from_positions(bits: u8, positions: impl Iterator<Item = u32>) -> Self {
        let mut packer = Packer::default();
        positions.for_each(|position| packer.push((position, 1)));
        packer.finish(bits)
    }

    /// Checks runs from elsewhere, each with its last position.
    pub fn from_untrusted_runs(bits: u32, runs: Vec<(RiceRun, u32)>) -> Option<Self> {
        let bits = u8::try_from(bits).ok().filter(|&bits| bits <= Self::MAX_RANGE_BITS)?;
        let is_in_order = runs.is_sorted_by(|(_, last), (next, _)| *last < next.first);
        let is_in_range = runs.last().is_none_or(|&(_, last)| u64::from(last) >> bits == 0);
        let runs = runs.into_iter().map(|(run, _)| run).collect();
        (is_in_order && is_in_range).then(|| Packer { runs, loose: Vec::new() }.finish(bits))
    }

    /// The OR of filters that have at least so many bits, or are empty.
    pub fn union(parts: &[&Self], bits: u8) -> Self {
        Self::from_positions(bits, parts.iter().map(|part| part.positions(bits)).kmerge().dedup())
    }

    pub fn range_bits(&self) -> u8 {
        self.bits
    }

    pub fn set_bit_count(&self) -> usize {
        self.len as usize
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn runs(&self) -> &[RiceRun] {
        &self.runs
    }

    /// The bits that are set once it is folded to `bits`.
    pub fn positions(&self, bits: u8) -> impl Iterator<Item = u32> {
        let shift = self.bits.saturating_sub(bits);
        let tallies = self.runs.iter().flat_map(RiceRun::counted_positions);
        tallies.map(move |(position, _)| (u64::from(position) >> shift) as u32).dedup()
    }

    pub fn may_contain(&self, hash: u32) -> bool {
        self.is_set((u64::from(hash) >> (Self::MAX_RANGE_BITS - self.bits)) as u32, self.bits)
    }

    /// Whether this bit is set once it is folded to `bits`.
    pub fn is_set(&self, position: u32, bits: u8) -> bool {
        let shift = self.bits.saturating_sub(bits);
        let (from, to) = (u64::from(position) << shift, (u64::from(position) + 1) << shift);
        let after = self.runs.partition_point(|run| u64::from(run.first) < from);
        if self.runs.get(after).is_some_and(|run| u64::from(run.first) < to) {
            return true;
        }
        let tallies = self.runs[..after].last().into_iter().flat_map(RiceRun::counted_positions);
        let mut positions = tallies.map(|(position, _)| u64::from(position));
        positions.find(|&held| held >= from).is_some_and(|held| held < to)
    }

    /// Gives distinct positions, in order, the counts that `recount` makes of their old ones. Only
    /// the runs that they fall in are written again.
    pub fn update_counts<T: Copy>(
        &mut self,
        mut changes: &[(u32, T)],
        mut recount: impl FnMut(u32, u32, T) -> u32,
    ) {
        let mut packer = Packer::default();
        for at in 0..self.runs.len().max(1) {
            let end = self.runs.get(at + 1).map(|next| next.first);
            let is_here = |(position, _): &(u32, T)| end.is_none_or(|end| *position < end);
            let (here, run);
            ((here, changes), run) =
                (changes.split_at(changes.partition_point(is_here)), self.runs.get(at));
            // A short run takes in the next, so that removals do not leave many small ones.
            if here.is_empty() && !(1..MAX_RUN_POSITIONS / 8).contains(&packer.loose.len()) {
                packer.close();
                packer.runs.extend(run.cloned());
                continue;
            }
            let old = run.into_iter().flat_map(RiceRun::counted_positions);
            for pair in old.merge_join_by(here, |old, change| old.0.cmp(&change.0)) {
                packer.push(match pair {
                    EitherOrBoth::Left(old) => old,
                    EitherOrBoth::Right(&(at, change)) => (at, recount(at, 0, change)),
                    EitherOrBoth::Both((at, old), &(_, change)) => (at, recount(at, old, change)),
                });
            }
        }
        *self = packer.finish(self.bits);
    }
}

#[derive(Default)]
struct Packer {
    runs: Vec<RiceRun>,
    loose: Vec<CountedPosition>,
}

impl Packer {
    /// Runs are left with room, so that a few more keys do not split them.
    const FULL: usize = MAX_RUN_POSITIONS * 3 / 4;

    fn push(&mut self, tally: CountedPosition) {
        if tally.1 > 0 {
            self.loose.push(tally);
        }
        if self.loose.len() == MAX_RUN_POSITIONS {
            self.runs.push(RiceRun::new(&self.loose[..Self::FULL]));
            self.loose.drain(..Self::FULL);
        }
    }

    fn close(&mut self) {
        if !self.loose.is_empty() {
            self.runs.push(RiceRun::new(&self.loose));
            self.loose.clear();
        }
    }

    fn finish(mut self, bits: u8) -> SparseBloomFilter {
        self.close();
        let len = self.runs.iter().fold(0, |len: u32, run| len.saturating_add(run.len.into()));
        SparseBloomFilter {
            bits,
            len,
            bytes: self.runs.iter().map(RiceRun::memory_bytes).sum(),
            runs: self.runs.into(),
        }
    }
}
