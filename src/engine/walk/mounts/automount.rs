//! Detects that following a path would trigger an automount, without triggering it.

use super::table::MountTable;
use crate::base::path;
use crate::engine::walk::DiskTree;
use crate::engine::walk::file_tree::disk::AUTOMOUNT_DEVICE;
use crate::engine::walk::file_tree::path_cursor::PathCursor;
use crate::query::{AttributeMask, EntryKind};

/// Returns the real path of the first automount point on the way to `given` at which nothing is
/// mounted yet. Returns `None` if there is none, or if the path cannot be followed.
pub fn first_unmounted_automount(given: &[u8], mounts: &MountTable) -> Option<Vec<u8>> {
    let mut cursor = PathCursor::new(given);
    while let Some(name) = cursor.next_name() {
        let next = path::normalize(&path::join(cursor.resolved_prefix(), &name));
        if mounts.visible_mount_at(&next).is_some_and(|mount| mount.is_automount_point()) {
            if !leads_to_a_mount(&next, &cursor, mounts) {
                return Some(next);
            }
            cursor.move_to(next);
            continue;
        }
        let (kind, attributes) = DiskTree::new().stat_path(&next, AttributeMask::NONE).ok()?;
        // NFS referrals and DFS links are automount points that the mount table does not show.
        if attributes.device == AUTOMOUNT_DEVICE {
            return Some(next);
        }
        if kind == EntryKind::Symlink {
            cursor.follow_link(&next).ok()?;
        } else {
            cursor.move_to(next);
        }
    }
    None
}

/// Returns whether the rest of the path leads from an automounter's directory to a file system that
/// it has already mounted.
fn leads_to_a_mount(automount_dir: &[u8], cursor: &PathCursor, mounts: &MountTable) -> bool {
    let mut deeper = automount_dir.to_vec();
    for name in cursor.remaining_names() {
        path::push(&mut deeper, name);
        if mounts.visible_mount_at(&deeper).is_some_and(|mount| !mount.is_automount_point()) {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stops_at_an_automount_point_unless_its_file_system_is_mounted() {
        let temporary = tempfile::tempdir().unwrap();
        let top = temporary.path().canonicalize().unwrap().display().to_string();
        std::fs::create_dir_all(format!("{top}/home/ann/work")).unwrap();
        std::os::unix::fs::symlink("home/bob", format!("{top}/link")).unwrap();
        let table = format!(
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
             21 20 0:40 / {top}/home rw - autofs auto.home rw,fd=7,timeout=300,indirect\n\
             22 21 0:41 / {top}/home/ann rw - nfs4 filer:/home/ann rw\n"
        );
        let mounts = MountTable::parse(table.as_bytes());
        let first_automount =
            |given: &str| first_unmounted_automount(format!("{top}/{given}").as_bytes(), &mounts);

        let automounter = Some(format!("{top}/home").into_bytes());
        assert_eq!(first_automount("home/ann/work"), None);
        assert_eq!(first_automount("home/bob/work"), automounter);
        assert_eq!(first_automount("link/work"), automounter);
    }
}
