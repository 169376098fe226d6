//! The first release did not enter btrfs subvolumes. What the first scan of its catalog finds in
//! them has been there all along, and must not count as growth.

use foldhash::HashSet;

use crate::engine::catalog::edit::Change;
use crate::engine::catalog::history::Changes;
use crate::engine::catalog::row;
use crate::engine::walk::SUBVOLUME_ROOT_INODE;
use crate::query::EntryKind;

#[derive(Default)]
pub struct SubvolumeUpgrade {
    /// The keys of the subvolumes that have been met.
    subvolumes: HashSet<Vec<u8>>,
    found: Changes,
}

impl SubvolumeUpgrade {
    /// Keeps the change if it is of a subvolume or within one, and says whether it did.
    pub fn takes(&mut self, change: Change<'_>) -> bool {
        let (Change::Came(entry) | Change::Went(entry)) = change;
        let is_subvolume = entry.kind == EntryKind::Dir
            && entry.attributes.inode == SUBVOLUME_ROOT_INODE
            && entry.key() != row::own_row(b"");
        if is_subvolume {
            self.subvolumes.insert(row::inside(entry.key()));
        }
        let is_taken =
            is_subvolume || row::ancestors(&entry.dir).any(|dir| self.subvolumes.contains(dir));
        if is_taken {
            self.found.follow(change);
        }
        is_taken
    }

    pub fn take_found(&mut self) -> Changes {
        std::mem::take(&mut self.found)
    }
}
