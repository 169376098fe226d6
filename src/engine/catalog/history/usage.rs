//! Adds up changes to disk usage by directory, owner and extension. One such sum is called a cell.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::engine::catalog::key;
use crate::engine::catalog::row::{RowChange, RowMarker};
use crate::engine::walk::PosixPermissions;
use crate::query::{EntryKind, extension};

/// What one sum (cell) of the growth history counts, within its directory.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum UsageSumKey {
    /// The cell counts the entries that have this owner, group and extension.
    Entries { uid: u32, gid: u32, ext: Box<[u8]> },
    /// The cell records that the directory had these restrictive permissions. They are counted like a
    /// file, so that a directory that has been deleted still hides its history from other users.
    Permissions(Box<PosixPermissions>),
}

/// A change to disk usage. The bytes of a file with several hard links are divided among its links.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageDelta {
    pub allocated_bytes: i64,
    pub apparent_bytes: i64,
    pub file_count: i64,
}

impl UsageDelta {
    fn multiplied_by(self, factor: i64) -> Self {
        Self {
            allocated_bytes: self.allocated_bytes.wrapping_mul(factor),
            apparent_bytes: self.apparent_bytes.wrapping_mul(factor),
            file_count: self.file_count.wrapping_mul(factor),
        }
    }

    fn add(&mut self, other: Self) {
        self.allocated_bytes = self.allocated_bytes.wrapping_add(other.allocated_bytes);
        self.apparent_bytes = self.apparent_bytes.wrapping_add(other.apparent_bytes);
        self.file_count = self.file_count.wrapping_add(other.file_count);
    }
}

/// The sums of changes in one directory, sorted by what they count. One that is all zero is
/// removed.
type DirUsageSums = Vec<(UsageSumKey, UsageDelta)>;

/// The net changes to disk usage in a set of directories.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageChanges {
    usage_sums_by_dir: BTreeMap<Box<[u8]>, DirUsageSums>,
}

impl UsageChanges {
    /// Adds the usage of a row that was added, or subtracts that of a row that was removed. A
    /// directory's own usage counts towards itself, and not towards its parent.
    pub fn record_change(&mut self, change: RowChange<'_>) {
        let (row, sign) = match change {
            RowChange::Added(row) => (row, 1),
            RowChange::Removed(row) => (row, -1),
        };
        if row.is_placeholder() {
            return;
        }
        let is_dir = row.kind == EntryKind::Dir;
        let own_key = is_dir.then(|| key::row_key_to_dir_key(row.key()));
        let dir = own_key.as_deref().unwrap_or(&row.parent_dir_key);
        if let Some(RowMarker::Restricted(permissions)) = row.marker.as_deref() {
            let delta = UsageDelta { file_count: sign, ..UsageDelta::default() };
            self.add_to_usage_sum(dir, UsageSumKey::Permissions(permissions.clone().into()), delta);
        }
        let attributes = &row.attributes;
        let link_count = if is_dir { 1 } else { u64::from(attributes.hard_link_count.max(1)) };
        let usage = UsageDelta {
            allocated_bytes: (attributes.allocated_bytes / link_count) as i64,
            apparent_bytes: if is_dir { 0 } else { (attributes.size / link_count) as i64 },
            file_count: (row.kind == EntryKind::File).into(),
        };
        let ext = extension(&row.name, row.kind).into();
        let group = UsageSumKey::Entries { uid: attributes.uid, gid: attributes.gid, ext };
        self.add_to_usage_sum(dir, group, usage.multiplied_by(sign));
    }

    pub(super) fn add_to_usage_sum(&mut self, dir: &[u8], group: UsageSumKey, delta: UsageDelta) {
        // Looking the directory up first saves allocating its key when it is there already.
        let cells = match self.usage_sums_by_dir.get_mut(dir) {
            Some(cells) => cells,
            None => self.usage_sums_by_dir.entry(dir.into()).or_default(),
        };
        let index = match cells.binary_search_by(|(other, _)| other.cmp(&group)) {
            Ok(index) => index,
            Err(index) => {
                cells.reserve_exact(cells.len() / 2 + 1);
                cells.insert(index, (group, UsageDelta::default()));
                index
            }
        };
        let (_, sum) = &mut cells[index];
        sum.add(delta);
        if *sum == UsageDelta::default() {
            cells.remove(index);
            if cells.is_empty() {
                self.usage_sums_by_dir.remove(dir);
            }
        }
    }

    pub(super) fn add_all_scaled(&mut self, other: &Self, factor: i64) {
        for (dir, (group, delta)) in other.usage_sums() {
            self.add_to_usage_sum(dir, group.clone(), delta.multiplied_by(factor));
        }
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        self.add_all_scaled(other, 1);
    }

    pub(super) fn subtract_all(&mut self, other: &Self) {
        self.add_all_scaled(other, -1);
    }

    /// Returns every cell with the key of its directory, in the order of those keys.
    pub fn usage_sums(&self) -> impl Iterator<Item = (&[u8], &(UsageSumKey, UsageDelta))> {
        self.usage_sums_by_dir
            .iter()
            .flat_map(|(dir, cells)| cells.iter().map(move |cell| (&**dir, cell)))
    }

    pub fn usage_sum_count(&self) -> usize {
        self.usage_sums_by_dir.values().map(Vec::len).sum()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.usage_sums_by_dir.is_empty()
    }

    pub(super) fn into_first_dir_key(mut self) -> Option<Box<[u8]>> {
        self.usage_sums_by_dir.pop_first().map(|(dir, _)| dir)
    }
}
