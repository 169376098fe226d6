//! A summary that counts the keys behind each bit, so that a key can be removed again.
//!
//! Changing a compressed filter is costly, so changes are batched in two stages. They are first added
//! up by key in a hash map, and then queued by filter until there are enough to rewrite that filter.

use foldhash::HashMap;

use super::delta::{FilterDelta, FlippedBits, SummaryDelta};
use super::filter::SparseBloomFilter;
use super::filter_set::Summary;
use super::keys::{FILTER_COUNT, SummaryKey};

/// Once the changes to this many keys have been added up, they are moved to the queues of their filters.
const MAX_BUFFERED_KEYS: usize = 100_000;

/// Whether a key is being added to a counting summary or removed from it.
#[derive(Clone, Copy)]
pub enum CountChange {
    Add = 1,
    Remove = -1,
}

/// The summary of one root while it is being built and updated.
pub struct CountingSummary {
    summary: Summary,
    last_committed_summary: Summary,
    buffered_changes_by_key: HashMap<SummaryKey, i32>,
    /// For each filter, the bit positions whose counts are still to be changed, and by how much.
    queued_changes_by_filter: [Vec<(u32, i32)>; FILTER_COUNT],
    /// For each filter, whether its queue grew so long that it was applied before the next commit.
    was_queue_applied_before_commit: [bool; FILTER_COUNT],
}

impl Default for CountingSummary {
    fn default() -> Self {
        let empty_filter = |_| SparseBloomFilter::empty(SparseBloomFilter::MAX_LOG2_BIT_COUNT);
        let summary = Summary { filters: std::array::from_fn(empty_filter) };
        Self {
            last_committed_summary: summary.clone(),
            summary,
            buffered_changes_by_key: HashMap::default(),
            queued_changes_by_filter: Default::default(),
            was_queue_applied_before_commit: [false; FILTER_COUNT],
        }
    }
}

impl CountingSummary {
    /// Adds or removes one occurrence of a key. Only a key that was added may be removed.
    pub fn update_count(&mut self, key: SummaryKey, change: CountChange) {
        *self.buffered_changes_by_key.entry(key).or_default() += change as i32;
        if self.buffered_changes_by_key.len() < MAX_BUFFERED_KEYS {
            return;
        }
        self.queue_buffered_changes();
        for filter in 0..FILTER_COUNT {
            let max_queued =
                MAX_BUFFERED_KEYS.max(self.summary.filters[filter].set_bit_count() / 6);
            if self.queued_changes_by_filter[filter].len() > max_queued {
                self.apply_queued_changes(filter, |_, _| {});
                self.was_queue_applied_before_commit[filter] = true;
            }
        }
    }

    /// Applies all changes. Returns the summary, and the bits that may differ from the last commit.
    pub fn commit(&mut self) -> (Summary, SummaryDelta) {
        self.queue_buffered_changes();
        self.buffered_changes_by_key = HashMap::default();
        let mut deltas = Vec::new();
        for filter in 0..FILTER_COUNT {
            let mut flipped = FlippedBits::default();
            if !self.queued_changes_by_filter[filter].is_empty() {
                self.apply_queued_changes(filter, |position, is_set| {
                    flipped.push(position, is_set)
                });
            }
            let delta = if std::mem::take(&mut self.was_queue_applied_before_commit[filter]) {
                // The bits that flipped earlier were not recorded, so any bit may have changed.
                FilterDelta::clearing_old_setting_new(
                    filter,
                    &self.last_committed_summary,
                    &self.summary,
                )
            } else {
                flipped.into_delta(filter, SparseBloomFilter::MAX_LOG2_BIT_COUNT)
            };
            if delta.sets_or_clears_any_bit() {
                deltas.push(delta);
            }
        }
        self.last_committed_summary = self.summary.clone();
        (self.summary.clone(), SummaryDelta(deltas))
    }

    fn queue_buffered_changes(&mut self) {
        for (key, change) in self.buffered_changes_by_key.drain().filter(|&(_, change)| change != 0)
        {
            self.queued_changes_by_filter[usize::from(key.filter_index)].push((key.hash, change));
        }
    }

    /// Applies a filter's queue, and calls `on_flip` with each bit that changes and its new value.
    fn apply_queued_changes(&mut self, filter: usize, mut on_flip: impl FnMut(u32, bool)) {
        let mut changes = std::mem::take(&mut self.queued_changes_by_filter[filter]);
        changes.sort_unstable_by_key(|&(position, _)| position);
        changes.dedup_by(|(position, change), (kept_position, kept_change)| {
            let is_same_position = position == kept_position;
            if is_same_position {
                *kept_change += *change;
            }
            is_same_position
        });
        self.summary.filters[filter].update_counts_at_positions(
            &changes,
            |position, old_count, change| {
                let new_count = old_count.saturating_add_signed(change);
                if (old_count == 0) != (new_count == 0) {
                    on_flip(position, new_count > 0);
                }
                new_count
            },
        );
    }
}
