//! A summary with a count behind each bit, so that a key can be taken out again.

use foldhash::HashMap;

use super::{FILTER_COUNT, FilterDelta, SparseBloomFilter, Summary, SummaryDelta, SummaryKey};

/// Keys that repeat are added up in a table of this size before they are sorted.
const TABLE: usize = 100_000;

#[derive(Clone, Copy)]
pub enum CountChange {
    Add = 1,
    Remove = -1,
}

pub struct CountingSummary {
    summary: Summary,
    /// As of the last commit.
    committed: Summary,
    table: HashMap<SummaryKey, i32>,
    waiting: [Vec<(u32, i32)>; FILTER_COUNT],
    /// The filters that have been written since the last commit, to make room.
    is_rewritten: [bool; FILTER_COUNT],
}

impl Default for CountingSummary {
    fn default() -> Self {
        let summary = Summary {
            filters: [(); FILTER_COUNT]
                .map(|()| SparseBloomFilter::empty(SparseBloomFilter::MAX_RANGE_BITS)),
        };
        let (table, waiting, is_rewritten) = Default::default();
        Self { committed: summary.clone(), summary, table, waiting, is_rewritten }
    }
}

impl CountingSummary {
    /// Only a key that was added may be removed.
    pub fn update_count(&mut self, key: SummaryKey, sign: CountChange) {
        *self.table.entry(key).or_default() += sign as i32;
        if self.table.len() < TABLE {
            return;
        }
        self.empty_table();
        for at in 0..FILTER_COUNT {
            if self.waiting[at].len() > TABLE.max(self.summary.filters[at].set_bit_count() / 6) {
                self.write(at, |_, _| {});
                self.is_rewritten[at] = true;
            }
        }
    }

    /// The summary as it is now, and the bits that may differ from the last time.
    pub fn commit(&mut self) -> (Summary, SummaryDelta) {
        self.empty_table();
        self.table = HashMap::default();
        let mut edits = Vec::new();
        for at in 0..FILTER_COUNT {
            let mut flipped = [Vec::new(), Vec::new()];
            if !self.waiting[at].is_empty() {
                self.write(at, |position, is_set| flipped[usize::from(is_set)].push(position));
            }
            let [went, came] = match std::mem::take(&mut self.is_rewritten[at]) {
                true => [&self.committed, &self.summary].map(|it| it.filters[at].clone()),
                false => flipped.map(|it| {
                    SparseBloomFilter::from_positions(
                        SparseBloomFilter::MAX_RANGE_BITS,
                        it.into_iter(),
                    )
                }),
            };
            if came.set_bit_count() + went.set_bit_count() > 0 {
                edits.push(FilterDelta { filter: at, set_bits: came, cleared_bits: Some(went) });
            }
        }
        self.committed = self.summary.clone();
        (self.summary.clone(), SummaryDelta(edits))
    }

    fn empty_table(&mut self) {
        for (key, change) in self.table.drain().filter(|&(_, change)| change != 0) {
            self.waiting[usize::from(key.filter)].push((key.hash, change));
        }
    }

    fn write(&mut self, at: usize, mut flip: impl FnMut(u32, bool)) {
        let mut changes = std::mem::take(&mut self.waiting[at]);
        changes.sort_unstable_by_key(|&(position, _)| position);
        changes.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0 };
            next.0 == kept.0
        });
        self.summary.filters[at].update_counts(&changes, |position, old, change| {
            let new = old.saturating_add_signed(change);
            if (old == 0) != (new == 0) {
                flip(position, new > 0);
            }
            new
        });
    }
}
