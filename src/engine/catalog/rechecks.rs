//! Entries that change with no event, and so are looked at again by the clock.
//!
//! XFS sets space aside beyond the end of a file that is appended to, and frees it minutes later.
//! A btrfs subvolume can be made read-only, or writable. And several file systems, ZFS above all,
//! settle how many blocks a file takes only when they write it out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::block::{CatalogDamaged, usual_allocation};
use super::edit::Change;
use super::refresh::Doubts;
use super::row::{self, Mark, OwnedKey, Row, borrowed};
use super::snapshot::Snapshot;
use crate::engine::walk::{SUBVOLUME_ROOT_INODE, StartDir, WalkBoundary};
use crate::query::EntryKind;

const INTERVAL: Duration = Duration::from_secs(60);
/// With many entries, the interval grows by this much for each, which bounds the cost.
const INTERVAL_PER_ENTRY: Duration = Duration::from_millis(2);
/// Entries past these limits are left to the whole scans.
const MAX_UNSTABLE: usize = 100_000;
const MAX_WRITTEN: usize = 10_000;

pub struct Rechecks {
    has_speculative_allocation: bool,
    has_subvolumes: bool,
    /// The entries that may change silently at any time.
    unstable: BTreeSet<OwnedKey>,
    has_overflowed: bool,
    /// The files that changed in this interval, and in the one before. Each gets one more look.
    written: BTreeSet<OwnedKey>,
    written_before: BTreeSet<OwnedKey>,
    interval_began: Instant,
    /// When the unstable entries were last looked at.
    checked: Instant,
}

/// How well the entries that change silently are known.
#[derive(Clone, Copy, Default)]
pub enum Freshness {
    /// There are none.
    #[default]
    Current,
    CheckedAt(Instant),
    /// There are too many, so only a whole scan looks at them all.
    LeftToScans,
}

impl Rechecks {
    /// `checked` is when the rows of the snapshot were read.
    pub fn new(
        start: &StartDir,
        snapshot: &Snapshot,
        checked: Instant,
    ) -> Result<Self, CatalogDamaged> {
        let mut rechecks = Self {
            has_speculative_allocation: start.file_system_type == "xfs",
            has_subvolumes: start.has_subvolumes(),
            unstable: BTreeSet::new(),
            has_overflowed: false,
            written: BTreeSet::new(),
            written_before: BTreeSet::new(),
            interval_began: Instant::now(),
            checked,
        };
        if rechecks.has_speculative_allocation || rechecks.has_subvolumes {
            for row in snapshot.rows() {
                rechecks.note_if_unstable(&row?);
            }
        }
        Ok(rechecks)
    }

    fn is_unstable(&self, row: &Row) -> bool {
        let attributes = &row.attributes;
        match row.kind {
            EntryKind::File => {
                self.has_speculative_allocation
                    && attributes.allocated > usual_allocation(attributes.size)
            }
            EntryKind::Dir => self.has_subvolumes && attributes.inode == SUBVOLUME_ROOT_INODE,
            _ => row.mark.as_deref() == Some(&Mark::NotEntered(WalkBoundary::ReadOnlySnapshot)),
        }
    }

    fn note_if_unstable(&mut self, row: &Row) {
        if !self.is_unstable(row) || row.key() == row::own_row(b"") {
            return;
        }
        if self.unstable.len() < MAX_UNSTABLE {
            self.unstable.insert(row::owned(row.key()));
        } else {
            self.has_overflowed = true;
        }
    }

    pub fn follow(&mut self, change: Change<'_>) {
        match change {
            Change::Came(row) => {
                self.note_if_unstable(row);
                if row.kind == EntryKind::File && self.written.len() < MAX_WRITTEN {
                    self.written.insert(row::owned(row.key()));
                }
            }
            Change::Went(row) if self.is_unstable(row) => {
                self.unstable.remove(&row::owned(row.key()));
            }
            Change::Went(_) => {}
        }
    }

    /// Adds the entries whose time has come to `doubts`. If `is_wanted_now`, the unstable ones do
    /// not wait for the end of the interval.
    pub fn add_those_due(&mut self, doubts: &mut Doubts, is_wanted_now: bool, now: Instant) {
        let interval = INTERVAL + INTERVAL_PER_ENTRY * self.unstable.len() as u32;
        let has_interval_ended = now.duration_since(self.interval_began) >= interval;
        if has_interval_ended {
            self.interval_began = now;
            let written = std::mem::take(&mut self.written);
            for key in std::mem::replace(&mut self.written_before, written) {
                doubts.add(borrowed(&key), false);
            }
        }
        if has_interval_ended || is_wanted_now {
            self.checked = now;
            for key in &self.unstable {
                doubts.add(borrowed(key), false);
            }
        }
    }

    pub fn freshness(&self) -> Freshness {
        if self.has_overflowed {
            Freshness::LeftToScans
        } else if self.unstable.is_empty() {
            Freshness::Current
        } else {
            Freshness::CheckedAt(self.checked)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::InodeAttributes;

    fn file(size: u64, allocated: u64) -> Row {
        let attributes = InodeAttributes { size, allocated, ..InodeAttributes::default() };
        Row {
            dir: b""[..].into(),
            name: b"log"[..].into(),
            kind: EntryKind::File,
            attributes,
            mark: None,
        }
    }

    /// For each of the next four minutes and a bit, whether the file is looked at again.
    fn looks_at(row: &Row, file_system_type: &str) -> [bool; 4] {
        let start = StartDir {
            file_system_type: file_system_type.into(),
            ..StartDir::without_mounts(b"/data")
        };
        let mut rechecks = Rechecks::new(&start, &Snapshot::default(), Instant::now()).unwrap();
        rechecks.follow(Change::Came(row));
        let began = Instant::now();
        [1, 2, 3, 4].map(|step| {
            let mut doubts = Doubts::default();
            rechecks.add_those_due(&mut doubts, false, began + Duration::from_secs(61 * step));
            !doubts.is_empty()
        })
    }

    #[test]
    fn a_file_with_space_set_aside_on_xfs_is_looked_at_every_minute() {
        assert_eq!(looks_at(&file(100_000, 1 << 20), "xfs"), [true; 4]);
    }

    #[test]
    fn any_other_file_is_looked_at_once_more_when_it_has_been_written_out() {
        assert_eq!(looks_at(&file(100_000, 512), "zfs"), [false, true, false, false]);
        assert_eq!(looks_at(&file(100_000, 102_400), "xfs"), [false, true, false, false]);
    }
}
