//! Records how the disk usage of each directory has changed, by owner and by extension.
//!
//! The changes are kept in a [`journal`] of epochs, which are merged into longer ones as they age.
//! The usage at one moment is kept in a separate [`checkpoint`]. Whenever the catalog is loaded or
//! rebuilt, it is compared with the checkpoint, so no change is lost to a crash or to damage.
//!
//! When the wall clock is set, every time in the history moves with it, so each change keeps its age.

mod checkpoint;
mod journal;
#[cfg(test)]
mod tests;
mod usage;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use tracing::warn;

use checkpoint::UsageCheckpoint;
pub use journal::HistoryEpoch;
use journal::{HistoryJournal, MAX_JOURNAL_USAGE_SUMS};
pub use usage::{UsageChanges, UsageDelta, UsageSumKey};

use super::block::CatalogDamaged;
use super::snapshot::CatalogSnapshot;
use crate::base::clock::{ClockReading, StepDetectingClock};
use crate::base::envelope::{self, Stored, StoredFileError};
use crate::engine::walk::PosixPermissions;

const SAVE_RETRY_DELAY: Duration = Duration::from_secs(60);

/// The growth history of one root, and the schedule on which it is saved.
pub struct GrowthHistory {
    storage_dir: PathBuf,
    root_real_path: Vec<u8>,
    pub journal: HistoryJournal,
    clock: StepDetectingClock,
    /// When the journal is next to be saved, or `None` if it has no unsaved changes.
    next_save_at: Option<Instant>,
    /// The error of the last attempt to save, if it failed.
    pub write_error: Option<StoredFileError>,
}

/// Reads a file of the history. One that is damaged or unreadable is logged, and counts as missing.
fn ok_or_warn<T: Stored>(loaded: Result<Option<T>, StoredFileError>) -> Option<T> {
    loaded.unwrap_or_else(|error| {
        warn!("{error}");
        None
    })
}

impl GrowthHistory {
    /// Opens the history in `dir`, or starts an empty one. Returns `None` if it is from a newer Glance.
    pub fn open(dir: &Path, root_real_path: &[u8]) -> Option<Self> {
        Self::open_with_clock(dir, root_real_path, StepDetectingClock::new(ClockReading::now))
    }

    fn open_with_clock(
        dir: &Path,
        root_real_path: &[u8],
        clock: StepDetectingClock,
    ) -> Option<Self> {
        if let Err(StoredFileError::Newer { .. }) = envelope::load::<UsageCheckpoint>(dir) {
            return None;
        }
        let mut journal = match envelope::load::<HistoryJournal>(dir) {
            Err(StoredFileError::Newer { .. }) => return None,
            loaded => ok_or_warn(loaded).unwrap_or_default(),
        };
        let stored_period = (journal.complete_since, journal.complete_until);
        journal.move_future_times_back(clock.last_read_wall_time());
        let has_changed = stored_period != (journal.complete_since, journal.complete_until);
        Some(Self {
            storage_dir: dir.into(),
            root_real_path: root_real_path.into(),
            journal,
            clock,
            next_save_at: has_changed.then(Instant::now),
            write_error: None,
        })
    }

    /// Reads the clock, and shifts every time in the journal if the clock has been set.
    fn shift_times_if_clock_was_set(&mut self) {
        if let Some(step) = self.clock.read_and_detect_step() {
            self.journal.shift_times(step);
            self.next_save_at = Some(Instant::now());
        }
    }

    /// Returns the current time, on the same clock as the times in the journal.
    pub fn now(&mut self) -> SystemTime {
        self.shift_times_if_clock_was_set();
        self.clock.last_read_wall_time()
    }

    /// Returns how far back the history is complete.
    pub fn covered_duration(&mut self) -> Duration {
        let now = self.now();
        now.duration_since(self.journal.complete_since.unwrap_or(now)).unwrap_or_default()
    }

    /// Converts a time that the caller read earlier, perhaps before the clock was set, to the
    /// journal's clock.
    fn adjust_time_for_clock_step(&mut self, time: SystemTime) -> SystemTime {
        self.shift_times_if_clock_was_set();
        self.clock.adjust_past_time_for_step(time)
    }

    /// Records changes that were made at some time between `from` and `to`.
    pub fn record_changes(&mut self, changes: UsageChanges, from: SystemTime, to: SystemTime) {
        if !changes.is_empty() {
            let to = self.adjust_time_for_clock_step(to);
            let from = self.adjust_time_for_clock_step(from);
            self.journal.changes_since_checkpoint.add_all(&changes);
            self.append_epoch(changes, from, to);
        }
    }

    /// Records entries that existed before the catalog came to cover them, and so are not growth.
    pub fn add_usage_to_baseline(&mut self, usage: &UsageChanges) {
        if !usage.is_empty() {
            self.journal.changes_since_checkpoint.add_all(usage);
            self.next_save_at = Some(Instant::now());
        }
    }

    fn append_epoch(&mut self, changes: UsageChanges, from: SystemTime, to: SystemTime) {
        let ancestor_permissions =
            PosixPermissions::of_restricted_ancestors(&self.root_real_path).collect();
        self.journal.append_epoch_and_compact(HistoryEpoch {
            start_time: from,
            end_time: to,
            usage_changes: changes,
            root_ancestor_permissions: ancestor_permissions,
        });
        // A larger journal costs more to write, so it is written less often.
        let delay = Duration::from_secs(30 + self.journal.usage_sum_count() as u64 / 200);
        self.next_save_at.get_or_insert_with(|| Instant::now() + delay);
    }

    /// Compares a snapshot that is current as of `now` with the checkpoint, and records any difference
    /// that the journal does not explain.
    pub fn reconcile_with_snapshot(
        &mut self,
        snapshot: &CatalogSnapshot,
        now: SystemTime,
    ) -> Result<(), CatalogDamaged> {
        let now = self.adjust_time_for_clock_step(now);
        let stored = ok_or_warn(envelope::load::<UsageCheckpoint>(&self.storage_dir));
        let current = UsageCheckpoint::from_snapshot(snapshot)?;
        if let Some(stored) = stored
            && stored.id == self.journal.checkpoint_id
        {
            let mut unrecorded = current.changes_since(&stored);
            unrecorded.subtract_all(&self.journal.changes_since_checkpoint);
            if unrecorded.is_empty() {
                return Ok(());
            }
            self.append_epoch(unrecorded, self.journal.complete_until.unwrap_or(now), now);
        } else {
            // Without a checkpoint, earlier changes may be missing, so the history starts again.
            self.journal.complete_since = Some(now);
            self.journal.epochs = Vec::new();
        }
        self.save_checkpoint(&current, now);
        Ok(())
    }

    /// Saves a new checkpoint, and then a journal that refers to it.
    fn save_checkpoint(&mut self, checkpoint: &UsageCheckpoint, now: SystemTime) {
        self.write_error = envelope::save(&self.storage_dir, checkpoint).err();
        if self.write_error.is_none() {
            self.journal.checkpoint_id = checkpoint.id;
            self.journal.changes_since_checkpoint = UsageChanges::default();
            self.journal.complete_until = Some(now);
            self.next_save_at = Some(Instant::now());
            self.save_if_changed();
        }
    }

    /// Saves the journal if its time has come. It first takes a new checkpoint from the snapshot if
    /// much has changed since the last one, or if the last save failed.
    pub fn save_if_due(
        &mut self,
        snapshot: &CatalogSnapshot,
        now: SystemTime,
    ) -> Result<(), CatalogDamaged> {
        let now = self.adjust_time_for_clock_step(now);
        if self.next_save_at.is_some_and(|due| due <= Instant::now()) {
            let changed_cell_count = self.journal.changes_since_checkpoint.usage_sum_count();
            if changed_cell_count > MAX_JOURNAL_USAGE_SUMS / 4 || self.write_error.is_some() {
                self.save_checkpoint(&UsageCheckpoint::from_snapshot(snapshot)?, now);
            }
            self.save_if_changed();
        }
        Ok(())
    }

    pub fn save_if_changed(&mut self) {
        // The saved times must agree with the clock that the next start will find.
        self.shift_times_if_clock_was_set();
        if self.next_save_at.take().is_none() {
            return;
        }
        self.write_error = envelope::save(&self.storage_dir, &self.journal).err();
        if self.write_error.is_some() {
            self.next_save_at = Some(Instant::now() + SAVE_RETRY_DELAY);
        }
    }
}
