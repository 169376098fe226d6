//! The stored list of epochs that makes up a growth history.
//!
//! Neighbouring epochs are merged as they age, so the journal stays small while recent changes keep a
//! fine time resolution.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::usage::UsageChanges;
use crate::base::clock::ClockStep;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::engine::walk::PosixPermissions;

/// When the epochs together have more cells (sums of changes by directory, owner and extension)
/// than this, the oldest epochs are dropped.
pub const MAX_JOURNAL_USAGE_SUMS: usize = 200_000;
/// Two epochs are merged if their age is more than this many times their combined length.
pub const AGE_TO_EPOCH_LENGTH_RATIO: u32 = 8;
const MAX_EPOCH_AGE: Duration = Duration::from_secs(2 * 366 * 86_400);

/// The changes to disk usage that were made between two times.
#[derive(Serialize, Deserialize)]
pub struct HistoryEpoch {
    pub start_time: SystemTime,
    pub end_time: SystemTime,
    pub usage_changes: UsageChanges,
    /// The restrictive permissions that the directories above the root had during the epoch. A user who
    /// could not reach the root then is not shown the epoch.
    pub root_ancestor_permissions: BTreeSet<PosixPermissions>,
}

/// The epochs of a growth history, oldest first.
#[derive(Default, Serialize, Deserialize)]
pub struct HistoryJournal {
    /// The epochs contain every change that was made after this time.
    pub complete_since: Option<SystemTime>,
    pub epochs: Vec<HistoryEpoch>,
    /// The id of the checkpoint to which `changes_since_checkpoint` is relative.
    pub(super) checkpoint_id: u64,
    pub(super) changes_since_checkpoint: UsageChanges,
    /// The time of the latest epoch or checkpoint.
    pub(super) complete_until: Option<SystemTime>,
}

impl FirstVersion for HistoryJournal {}

impl Stored for HistoryJournal {
    const FILE: &str = "history";
    const MAGIC: [u8; 8] = *b"GLNC-HIS";
    const REMEDY: &str = "the history starts again";
}

impl HistoryJournal {
    pub fn usage_sum_count(&self) -> usize {
        self.epochs.iter().map(|epoch| epoch.usage_changes.usage_sum_count()).sum()
    }

    /// Adds the newest epoch, and then merges and drops old ones to bound the journal's size.
    pub(super) fn append_epoch_and_compact(&mut self, mut epoch: HistoryEpoch) {
        // Merging relies on the epochs being in order, but the clock may be set back by a small amount.
        if let Some(last) = self.epochs.last() {
            epoch.end_time = epoch.end_time.max(last.end_time);
        }
        epoch.start_time = epoch.start_time.min(epoch.end_time);
        let now = epoch.end_time;
        self.epochs.push(epoch);
        self.complete_until = Some(now);

        let age_of = |time: SystemTime| now.duration_since(time).unwrap_or_default();
        self.epochs.dedup_by(|later, earlier| {
            let combined_length = age_of(earlier.start_time).saturating_sub(age_of(later.end_time));
            let should_merge = combined_length < age_of(later.end_time) / AGE_TO_EPOCH_LENGTH_RATIO;
            if should_merge {
                earlier.usage_changes.add_all(&later.usage_changes);
                earlier.root_ancestor_permissions.append(&mut later.root_ancestor_permissions);
                earlier.end_time = later.end_time;
            }
            should_merge
        });

        let mut cell_count = self.usage_sum_count();
        while let Some(oldest) = self.epochs.first()
            && (cell_count > MAX_JOURNAL_USAGE_SUMS || age_of(oldest.end_time) > MAX_EPOCH_AGE)
        {
            cell_count -= oldest.usage_changes.usage_sum_count();
            self.complete_since = Some(oldest.end_time);
            self.epochs.remove(0);
        }
    }

    fn times_oldest_first(&mut self) -> impl DoubleEndedIterator<Item = &mut SystemTime> {
        let epoch_times =
            self.epochs.iter_mut().flat_map(|epoch| [&mut epoch.start_time, &mut epoch.end_time]);
        self.complete_since.iter_mut().chain(epoch_times).chain(&mut self.complete_until)
    }

    pub(super) fn shift_times(&mut self, step: ClockStep) {
        for time in self.times_oldest_first() {
            *time = step.shift_time(*time);
        }
    }

    /// Repairs a journal whose clock was set back while the node was stopped. It moves each time that is
    /// in the future, and all earlier ones, back by the least that puts them in order and in the past.
    pub(super) fn move_future_times_back(&mut self, now: SystemTime) {
        let mut step = ClockStep::Back(Duration::ZERO);
        let mut following_time = now;
        for time in self.times_oldest_first().rev() {
            if step.shift_time(*time) > now {
                step = ClockStep::Back(time.duration_since(following_time).unwrap_or_default());
            }
            *time = step.shift_time(*time);
            following_time = *time;
        }
    }
}
