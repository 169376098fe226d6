//! A Bloom filter with one hash function and a very large range, stored as its compressed set bits.
//!
//! A key sets the bit that the top bits of its hash name. Folding a filter to a smaller range therefore
//! keeps its bits in order, and filters of any two sizes can be merged in one pass.

use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::rice::{BitPositionAndKeyCount, MAX_SET_BITS_PER_RICE_RUN, RiceRun};

/// A rewritten run with fewer positions is merged with the next, so that removals do not leave many
/// small runs.
const MIN_SET_BITS_PER_RICE_RUN: usize = MAX_SET_BITS_PER_RICE_RUN / 8;
/// A new run is filled only this far, so that a few more keys do not split it.
const TARGET_SET_BITS_PER_RICE_RUN: usize = MAX_SET_BITS_PER_RICE_RUN * 3 / 4;

/// A compressed Bloom filter. Cloning is cheap, because clones share their bytes.
#[derive(Clone, Default)]
pub struct SparseBloomFilter {
    /// The filter has 2 to the power of this many bits.
    log2_bit_count: u8,
    set_bit_count: u32,
    memory_bytes: usize,
    encoded_runs: Arc<[RiceRun]>,
}

impl SparseBloomFilter {
    pub const MAX_LOG2_BIT_COUNT: u8 = 32;

    pub fn empty(range_bits: u8) -> Self {
        Self { log2_bit_count: range_bits, ..Self::default() }
    }

    /// Creates a filter from the positions of its set bits, which must be sorted and distinct.
    pub fn from_positions(range_bits: u8, positions: impl Iterator<Item = u32>) -> Self {
        let mut builder = FilterBuilder::default();
        positions.for_each(|position| builder.push((position, 1)));
        builder.finish(range_bits)
    }

    /// Creates a filter from runs that another node has sent, each with its last position. Returns `None`
    /// if they overlap, are out of order or lie outside the range.
    pub fn from_untrusted_runs(range_bits: u32, runs: Vec<(RiceRun, u32)>) -> Option<Self> {
        if range_bits > Self::MAX_LOG2_BIT_COUNT.into() {
            return None;
        }
        let is_in_order = runs.is_sorted_by(|(_, last), (next, _)| *last < next.first_position);
        let is_in_range = runs.last().is_none_or(|&(_, last)| u64::from(last) >> range_bits == 0);
        if !is_in_order || !is_in_range {
            return None;
        }
        Some(Self::from_runs(range_bits as u8, runs.into_iter().map(|(run, _)| run).collect()))
    }

    fn from_runs(range_bits: u8, runs: Vec<RiceRun>) -> Self {
        Self {
            log2_bit_count: range_bits,
            set_bit_count: runs
                .iter()
                .fold(0, |sum: u32, run| sum.saturating_add(run.set_bit_count.into())),
            memory_bytes: runs.iter().map(RiceRun::memory_bytes).sum(),
            encoded_runs: runs.into(),
        }
    }

    /// Returns the bitwise OR of the filters, folded to `range_bits`. Each filter must have at least that
    /// range, or be empty.
    pub fn union(filters: &[&Self], range_bits: u8) -> Self {
        let positions = filters.iter().map(|filter| filter.positions(range_bits));
        Self::from_positions(range_bits, positions.kmerge().dedup())
    }

    pub fn log2_bit_count(&self) -> u8 {
        self.log2_bit_count
    }

    pub fn set_bit_count(&self) -> usize {
        self.set_bit_count as usize
    }

    pub fn is_empty(&self) -> bool {
        self.set_bit_count == 0
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn encoded_runs(&self) -> &[RiceRun] {
        &self.encoded_runs
    }

    /// Returns the positions of the set bits in order, as they are once the filter is folded to
    /// `range_bits`.
    pub fn positions(&self, range_bits: u8) -> impl Iterator<Item = u32> {
        let shift = self.log2_bit_count.saturating_sub(range_bits);
        let positions = self.encoded_runs.iter().flat_map(RiceRun::decode_positions_with_counts);
        positions.map(move |(position, _)| (u64::from(position) >> shift) as u32).dedup()
    }

    pub fn may_contain(&self, hash: u32) -> bool {
        let position = u64::from(hash) >> (Self::MAX_LOG2_BIT_COUNT - self.log2_bit_count);
        self.is_folded_bit_set(position as u32, self.log2_bit_count)
    }

    /// Returns whether the bit at `position` is set once the filter is folded to `range_bits`.
    pub fn is_folded_bit_set(&self, position: u32, range_bits: u8) -> bool {
        // The folded bit is set if any bit from `start` up to `end` is set in this filter.
        let shift = self.log2_bit_count.saturating_sub(range_bits);
        let start = u64::from(position) << shift;
        let end = (u64::from(position) + 1) << shift;
        let next_run =
            self.encoded_runs.partition_point(|run| u64::from(run.first_position) < start);
        if self.encoded_runs.get(next_run).is_some_and(|run| u64::from(run.first_position) < end) {
            return true;
        }
        let Some(previous_run) = self.encoded_runs[..next_run].last() else { return false };
        let mut set_bits =
            previous_run.decode_positions_with_counts().map(|(bit, _)| u64::from(bit));
        set_bits.find(|&bit| bit >= start).is_some_and(|bit| bit < end)
    }

    /// Changes the counts at some positions, which must be sorted and distinct. `new_count` is given each
    /// position, its old count and its change. Only the runs that contain a change are encoded again.
    pub fn update_counts_at_positions<T: Copy>(
        &mut self,
        mut changes: &[(u32, T)],
        mut new_count: impl FnMut(u32, u32, T) -> u32,
    ) {
        let mut builder = FilterBuilder::default();
        for index in 0..self.encoded_runs.len().max(1) {
            let run = self.encoded_runs.get(index);
            let change_count = match self.encoded_runs.get(index + 1) {
                Some(next_run) => {
                    changes.partition_point(|(position, _)| *position < next_run.first_position)
                }
                None => changes.len(),
            };
            let (run_changes, later_changes) = changes.split_at(change_count);
            changes = later_changes;

            let has_short_remainder =
                (1..MIN_SET_BITS_PER_RICE_RUN).contains(&builder.unencoded_positions.len());
            if run_changes.is_empty() && !has_short_remainder {
                builder.flush();
                builder.runs.extend(run.cloned());
                continue;
            }
            let old = run.into_iter().flat_map(RiceRun::decode_positions_with_counts);
            for pair in old.merge_join_by(run_changes, |(old, _), (changed, _)| old.cmp(changed)) {
                builder.push(match pair {
                    EitherOrBoth::Left(unchanged) => unchanged,
                    EitherOrBoth::Right(&(position, change)) => {
                        (position, new_count(position, 0, change))
                    }
                    EitherOrBoth::Both((position, old_count), &(_, change)) => {
                        (position, new_count(position, old_count, change))
                    }
                });
            }
        }
        *self = builder.finish(self.log2_bit_count);
    }
}

/// Packs positions, which arrive in order, into the compressed runs of a filter.
#[derive(Default)]
struct FilterBuilder {
    runs: Vec<RiceRun>,
    /// The positions that follow the runs, and are not yet encoded.
    unencoded_positions: Vec<BitPositionAndKeyCount>,
}

impl FilterBuilder {
    fn push(&mut self, (position, count): BitPositionAndKeyCount) {
        if count > 0 {
            self.unencoded_positions.push((position, count));
        }
        if self.unencoded_positions.len() == MAX_SET_BITS_PER_RICE_RUN {
            self.runs.push(RiceRun::new(&self.unencoded_positions[..TARGET_SET_BITS_PER_RICE_RUN]));
            self.unencoded_positions.drain(..TARGET_SET_BITS_PER_RICE_RUN);
        }
    }

    fn flush(&mut self) {
        if !self.unencoded_positions.is_empty() {
            self.runs.push(RiceRun::new(&self.unencoded_positions));
            self.unencoded_positions.clear();
        }
    }

    fn finish(mut self, range_bits: u8) -> SparseBloomFilter {
        self.flush();
        SparseBloomFilter::from_runs(range_bits, self.runs)
    }
}
