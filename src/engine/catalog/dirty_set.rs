//! Collects the entries that may have changed on disk, until the catalog updater reads them again.
//!
//! An event only says where to look, so it does no harm if events come late, out of order or twice.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::key::{self, OwnedRowKey, RowKey};

/// With more dirty entries than this, a full scan is faster and takes less memory.
const MAX_DIRTY_ENTRIES: usize = 300_000;

/// The entries of a catalog that may differ from the disk.
#[derive(Default)]
pub struct DirtySet {
    /// Each entry maps to whether it may be newly created, in which case the contents of a directory
    /// must be read again too.
    pub may_be_new_by_key: BTreeMap<OwnedRowKey, bool>,
    /// Every hard link to these inodes is dirty.
    pub dirty_inodes: HashSet<u64>,
    /// Whether some changes could not be recorded, so that only a full scan will find them.
    pub has_lost_changes: bool,
    /// Whether one name was created twice, so that the first entry of that name was never seen.
    pub was_any_name_created_twice: bool,
}

impl DirtySet {
    pub fn add(&mut self, key: RowKey<'_>, may_be_new: bool) {
        if self.may_be_new_by_key.len() >= MAX_DIRTY_ENTRIES {
            self.has_lost_changes = true;
            return;
        }
        let was_new = self.may_be_new_by_key.entry(key::to_owned_key(key)).or_default();
        self.was_any_name_created_twice |= *was_new && may_be_new;
        *was_new |= may_be_new;
    }

    /// Marks an entry as modified or removed, but not as newly created.
    pub fn add_modified(&mut self, key: RowKey<'_>) {
        self.add(key, false);
    }

    /// Marks every directory above a dirty entry as modified.
    pub fn mark_ancestor_dirs_modified(&mut self) {
        let dirs = self.may_be_new_by_key.keys().flat_map(|(dir, _)| key::self_and_ancestors(dir));
        let dirs: HashSet<Vec<u8>> = dirs.map(<[u8]>::to_vec).collect();
        for dir in dirs {
            self.add_modified(key::row_key_of_dir(&dir));
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (key, may_be_new) in &other.may_be_new_by_key {
            self.add(key::borrow_key(key), *may_be_new);
        }
        self.dirty_inodes.extend(other.dirty_inodes);
        self.has_lost_changes |= other.has_lost_changes;
    }

    pub fn is_empty(&self) -> bool {
        self.may_be_new_by_key.is_empty() && self.dirty_inodes.is_empty()
    }
}
