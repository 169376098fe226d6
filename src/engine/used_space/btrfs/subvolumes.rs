//! Lists the subvolumes of a btrfs file system, and says which of them a walk reaches.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::ioctl::{Opcode, opcode};

use super::tree_search::for_each_item;
use crate::engine::ioctl::{self, set_u64, u64_at};
use crate::engine::used_space::time_limit::TimeLimit;
use crate::engine::walk::{DiskTree, FileTree, SUBVOLUME_ROOT_INODE};

// These are declared in `linux/btrfs.h` and `linux/btrfs_tree.h`.
const BTRFS_IOC_INO_LOOKUP: Opcode = opcode::read_write::<[u8; 4096]>(0x94, 18);
const TREE_OF_SUBVOLUMES: u64 = 1;
const TOP_LEVEL_SUBVOLUME: u64 = 5;
const ROOT_ITEM_KIND: u8 = 132;
const ROOT_BACKREF_KIND: u8 = 144;
/// The offset of `flags` in `struct btrfs_root_item`, and its bit for a read-only subvolume.
const ROOT_FLAGS_OFFSET: usize = 208;
const IS_READ_ONLY: u64 = 1;

/// How the files of a subvolume figure in an explanation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SubvolumeRole {
    /// A walk reaches its files, so one of the other causes includes them.
    Walked,
    /// It is writable, but no mount leads to it.
    NotMounted,
    /// It is read-only, and no walk starts in it.
    Snapshot,
}

#[derive(Default)]
struct Subvolume {
    is_read_only: bool,
    /// The subvolume that contains this one. A deleted subvolume has none, nor has the top level.
    parent_id: Option<u64>,
}

/// Returns the role of each subvolume by its id, given the directories at which walks start.
pub fn list(
    dir: BorrowedFd<'_>,
    walked_dirs: &[Vec<u8>],
    limit: &TimeLimit,
) -> io::Result<BTreeMap<u64, SubvolumeRole>> {
    let mut subvolumes: BTreeMap<u64, Subvolume> = BTreeMap::new();
    for_each_item(dir, TREE_OF_SUBVOLUMES, limit, |item| {
        let id = item.key.object_id;
        if item.key.kind == ROOT_ITEM_KIND {
            let is_read_only = item.u64_at(ROOT_FLAGS_OFFSET) & IS_READ_ONLY != 0;
            subvolumes.entry(id).or_default().is_read_only = is_read_only;
        } else if item.key.kind == ROOT_BACKREF_KIND {
            subvolumes.entry(id).or_default().parent_id = Some(item.key.offset);
        }
        Ok(())
    })?;
    // The tree also describes btrfs's internal trees, none of which has a parent.
    subvolumes.retain(|&id, subvolume| id == TOP_LEVEL_SUBVOLUME || subvolume.parent_id.is_some());

    // A path that is no directory holds a single file, and says nothing about its subvolume.
    let walked_ids: BTreeSet<u64> =
        walked_dirs.iter().filter_map(|path| subvolume_id_of(path).ok()).collect();
    Ok(subvolumes.keys().map(|&id| (id, role_of(id, &subvolumes, &walked_ids))).collect())
}

fn subvolume_id_of(real_path: &[u8]) -> io::Result<u64> {
    let dir = DiskTree::new().open(None, real_path)?;
    let mut buffer = [0; 4096];
    set_u64(&mut buffer, 8, SUBVOLUME_ROOT_INODE);
    // SAFETY: the ioctl reads and writes one `struct btrfs_ioctl_ino_lookup_args`, of the buffer's size.
    unsafe { ioctl::call(dir.as_fd(), BTRFS_IOC_INO_LOOKUP, &mut buffer) }?;
    Ok(u64_at(&buffer, 0))
}

/// A walk goes down from where it starts into every subvolume that is not read-only.
fn role_of(
    id: u64,
    subvolumes: &BTreeMap<u64, Subvolume>,
    walked_ids: &BTreeSet<u64>,
) -> SubvolumeRole {
    let is_read_only =
        |id: u64| subvolumes.get(&id).is_some_and(|subvolume| subvolume.is_read_only);
    let ancestors = std::iter::successors(Some(id), |id| subvolumes.get(id)?.parent_id);
    for ancestor in ancestors.take(subvolumes.len()) {
        if walked_ids.contains(&ancestor) {
            return SubvolumeRole::Walked;
        }
        if is_read_only(ancestor) {
            break;
        }
    }
    if is_read_only(id) { SubvolumeRole::Snapshot } else { SubvolumeRole::NotMounted }
}
