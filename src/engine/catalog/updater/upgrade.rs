//! Keeps btrfs subvolumes out of the growth history when a catalog of the first release is upgraded.
//!
//! That release does not enter subvolumes. What the first scan of its catalog finds in them has been
//! there all along, and must not count as growth.

use foldhash::HashSet;

use crate::engine::catalog::history::UsageChanges;
use crate::engine::catalog::key::{self, ROOT_ROW_KEY};
use crate::engine::catalog::row::RowChange;
use crate::engine::walk::SUBVOLUME_ROOT_INODE;
use crate::query::EntryKind;

/// Sets aside the rows in btrfs subvolumes that are added to a catalog of the first release.
#[derive(Default)]
pub struct PreexistingSubvolumeUsage {
    /// The directory keys of the subvolumes that have been found so far.
    subvolume_dir_keys: HashSet<Vec<u8>>,
    usage_in_subvolumes: UsageChanges,
}

impl PreexistingSubvolumeUsage {
    /// Records the change if it is to a subvolume or to an entry within one, and returns whether it is.
    pub fn record_if_in_subvolume(&mut self, change: RowChange<'_>) -> bool {
        let row = change.row();
        let is_subvolume = row.kind == EntryKind::Dir
            && row.attributes.inode == SUBVOLUME_ROOT_INODE
            && row.key() != ROOT_ROW_KEY;
        if is_subvolume {
            self.subvolume_dir_keys.insert(key::row_key_to_dir_key(row.key()));
        }
        let is_in_subvolume = is_subvolume
            || key::self_and_ancestors(&row.parent_dir_key)
                .any(|dir| self.subvolume_dir_keys.contains(dir));
        if is_in_subvolume {
            self.usage_in_subvolumes.record_change(change);
        }
        is_in_subvolume
    }

    pub fn take_usage(&mut self) -> UsageChanges {
        std::mem::take(&mut self.usage_in_subvolumes)
    }
}
