//! Schedules periodic reads of the catalog entries that are known to change silently, without any
//! file system event.
//!
//! XFS preallocates space beyond the end of a file that is appended to, and frees it minutes later.
//! A btrfs subvolume can be made read-only, or writable. Several file systems, ZFS above all,
//! decide how many blocks a file takes only when they write it out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::block::{CatalogDamaged, round_up_to_4_kib};
use super::dirty_set::DirtySet;
use super::key::{OwnedRowKey, ROOT_ROW_KEY, borrow_key, to_owned_key};
use super::row::{CatalogRow, RowChange};
use super::snapshot::CatalogSnapshot;
use crate::engine::walk::{SUBVOLUME_ROOT_INODE, StartDir, WalkBoundary};
use crate::query::EntryKind;

const MIN_SILENT_CHANGE_CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// The interval between reads of the entries that change without an event grows by this much for
/// each of them, which bounds the cost.
const CHECK_INTERVAL_PER_ENTRY: Duration = Duration::from_millis(2);
/// Beyond this number, entries that may change without an event are refreshed only by full scans.
const MAX_SILENTLY_CHANGING_ENTRIES: usize = 100_000;
/// Recently written files beyond this number are refreshed only by full scans.
const MAX_RECENTLY_WRITTEN_FILES: usize = 10_000;

/// The entries of a catalog that must be read again on a timer, because no event will report their
/// next change.
pub struct SilentChangeRecheckSchedule {
    has_xfs_preallocation: bool,
    has_subvolumes: bool,
    /// The entries that may change without an event at any time.
    silently_changing_entries: BTreeSet<OwnedRowKey>,
    has_too_many_entries_to_track: bool,
    /// Each file that was written is read once more at the end of the following interval.
    files_written_this_interval: BTreeSet<OwnedRowKey>,
    files_written_last_interval: BTreeSet<OwnedRowKey>,
    interval_began_at: Instant,
    entries_checked_at: Instant,
}

/// How recently a catalog has read those entries that can change without an event.
#[derive(Clone, Copy, Default)]
pub enum LastSilentChangeCheck {
    /// The catalog has no such entries.
    #[default]
    NotNeeded,
    CheckedAt(Instant),
    /// There are too many such entries to track, so only a full scan reads them all.
    LeftToFullScans,
}

impl SilentChangeRecheckSchedule {
    /// Finds the entries that may change without an event, in a snapshot whose rows were read from
    /// the disk at `read_at`.
    pub fn new(
        start: &StartDir,
        snapshot: &CatalogSnapshot,
        read_at: Instant,
    ) -> Result<Self, CatalogDamaged> {
        let mut schedule = Self {
            has_xfs_preallocation: start.file_system_type == "xfs",
            has_subvolumes: start.has_subvolumes(),
            silently_changing_entries: BTreeSet::new(),
            has_too_many_entries_to_track: false,
            files_written_this_interval: BTreeSet::new(),
            files_written_last_interval: BTreeSet::new(),
            interval_began_at: Instant::now(),
            entries_checked_at: read_at,
        };
        if schedule.has_xfs_preallocation || schedule.has_subvolumes {
            for row in snapshot.rows() {
                schedule.track_if_silently_changing(&row?);
            }
        }
        Ok(schedule)
    }

    fn may_change_silently(&self, row: &CatalogRow) -> bool {
        let attributes = &row.attributes;
        match row.kind {
            EntryKind::File => {
                self.has_xfs_preallocation
                    && attributes.allocated_bytes > round_up_to_4_kib(attributes.size)
            }
            EntryKind::Dir => self.has_subvolumes && attributes.inode == SUBVOLUME_ROOT_INODE,
            _ => row.not_entered_reason() == Some(WalkBoundary::ReadOnlySnapshot),
        }
    }

    fn track_if_silently_changing(&mut self, row: &CatalogRow) {
        if !self.may_change_silently(row) || row.key() == ROOT_ROW_KEY {
            return;
        }
        if self.silently_changing_entries.len() < MAX_SILENTLY_CHANGING_ENTRIES {
            self.silently_changing_entries.insert(to_owned_key(row.key()));
        } else {
            self.has_too_many_entries_to_track = true;
        }
    }

    pub fn record_change(&mut self, change: RowChange<'_>) {
        match change {
            RowChange::Added(row) => {
                self.track_if_silently_changing(row);
                let has_room = self.files_written_this_interval.len() < MAX_RECENTLY_WRITTEN_FILES;
                if row.kind == EntryKind::File && has_room {
                    self.files_written_this_interval.insert(to_owned_key(row.key()));
                }
            }
            RowChange::Removed(row) if self.may_change_silently(row) => {
                self.silently_changing_entries.remove(&to_owned_key(row.key()));
            }
            RowChange::Removed(_) => {}
        }
    }

    /// Marks the entries that are due to be read again as dirty. If `is_requested`, those that may
    /// change without an event at any time are due at once instead of at the end of the interval.
    pub fn mark_due_entries_dirty(
        &mut self,
        dirty: &mut DirtySet,
        is_requested: bool,
        now: Instant,
    ) {
        let interval = MIN_SILENT_CHANGE_CHECK_INTERVAL
            + CHECK_INTERVAL_PER_ENTRY * self.silently_changing_entries.len() as u32;
        let has_interval_ended = now.duration_since(self.interval_began_at) >= interval;
        if has_interval_ended {
            self.interval_began_at = now;
            for key in &self.files_written_last_interval {
                dirty.add_modified(borrow_key(key));
            }
            self.files_written_last_interval =
                std::mem::take(&mut self.files_written_this_interval);
        }
        if has_interval_ended || is_requested {
            self.entries_checked_at = now;
            for key in &self.silently_changing_entries {
                dirty.add_modified(borrow_key(key));
            }
        }
    }

    pub fn last_check(&self) -> LastSilentChangeCheck {
        if self.has_too_many_entries_to_track {
            LastSilentChangeCheck::LeftToFullScans
        } else if self.silently_changing_entries.is_empty() {
            LastSilentChangeCheck::NotNeeded
        } else {
            LastSilentChangeCheck::CheckedAt(self.entries_checked_at)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::InodeAttributes;

    fn file_row(size: u64, allocated: u64) -> CatalogRow {
        CatalogRow {
            parent_dir_key: b""[..].into(),
            name: b"log"[..].into(),
            kind: EntryKind::File,
            attributes: InodeAttributes {
                size,
                allocated_bytes: allocated,
                ..InodeAttributes::default()
            },
            marker: None,
        }
    }

    /// Returns whether a newly written file is read from the disk again in each of the next four
    /// intervals.
    fn rechecks_per_interval(row: &CatalogRow, file_system_type: &str) -> [bool; 4] {
        let start = StartDir {
            file_system_type: file_system_type.into(),
            ..StartDir::without_mounts(b"/data")
        };
        let mut schedule =
            SilentChangeRecheckSchedule::new(&start, &CatalogSnapshot::default(), Instant::now())
                .unwrap();
        schedule.record_change(RowChange::Added(row));
        let began = Instant::now();
        [1, 2, 3, 4].map(|interval| {
            let mut dirty = DirtySet::default();
            schedule.mark_due_entries_dirty(
                &mut dirty,
                false,
                began + Duration::from_secs(61 * interval),
            );
            !dirty.is_empty()
        })
    }

    #[test]
    fn a_file_with_preallocated_space_on_xfs_is_rechecked_every_minute() {
        assert_eq!(rechecks_per_interval(&file_row(100_000, 1 << 20), "xfs"), [true; 4]);
    }

    #[test]
    fn any_other_written_file_is_rechecked_once() {
        let once = [false, true, false, false];
        assert_eq!(rechecks_per_interval(&file_row(100_000, 512), "zfs"), once);
        assert_eq!(rechecks_per_interval(&file_row(100_000, 102_400), "xfs"), once);
    }
}
