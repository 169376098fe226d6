//! Tells whether following a path would make the kernel mount something, without doing so.

use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;

use super::disk::AUTOMOUNT_DEVICE;
use super::mounts::MountTable;
use super::{DiskTree, FileTree};
use crate::base::path;
use crate::query::{AttributeMask, EntryKind};

/// The kernel gives up on a path after this many symbolic links.
const MAX_LINKS: usize = 40;

/// The real path of the first automount point on the way to `given` where nothing is mounted yet.
pub fn first_unmounted_automount(given: &[u8], mounts: &MountTable) -> Option<Vec<u8>> {
    let mut real = b"/".to_vec();
    let mut ahead = reversed_names(given);
    let mut links = 0;
    while let Some(name) = ahead.pop() {
        let next = path::normalize(&path::join(&real, &name));
        if mounts.visible_mount_at(&next).is_some_and(|mount| mount.is_automount_point()) {
            if !leads_to_a_mount(&next, &ahead, mounts) {
                return Some(next);
            }
            real = next;
            continue;
        }
        let (kind, attributes) =
            DiskTree::new().stat(None, &CString::new(&next[..]).ok()?, AttributeMask::NONE).ok()?;
        // NFS referrals and DFS links are automount points that the table does not show.
        if attributes.device == AUTOMOUNT_DEVICE {
            return Some(next);
        }
        if kind != EntryKind::Symlink {
            real = next;
            continue;
        }
        links += 1;
        if links > MAX_LINKS {
            return None;
        }
        let target = std::fs::read_link(path::as_std_path(&next)).ok()?.into_os_string().into_vec();
        if target.starts_with(b"/") {
            real = b"/".to_vec();
        }
        ahead.extend(reversed_names(&target));
    }
    None
}

fn reversed_names(path: &[u8]) -> Vec<Vec<u8>> {
    path::components(path).rev().map(<[u8]>::to_vec).collect()
}

/// Whether the names that are left lead from an automounter's directory to what it has mounted.
fn leads_to_a_mount(dir: &[u8], ahead: &[Vec<u8>], mounts: &MountTable) -> bool {
    let mut deeper = dir.to_vec();
    ahead.iter().rev().any(|name| {
        path::push(&mut deeper, name);
        mounts.visible_mount_at(&deeper).is_some_and(|mount| !mount.is_automount_point())
    })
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
        let stop =
            |given: &str| first_unmounted_automount(format!("{top}/{given}").as_bytes(), &mounts);

        let automounter = Some(format!("{top}/home").into_bytes());
        assert_eq!(stop("home/ann/work"), None);
        assert_eq!(stop("home/bob/work"), automounter);
        assert_eq!(stop("link/work"), automounter);
    }
}
