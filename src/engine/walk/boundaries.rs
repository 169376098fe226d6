//! Decides which directories beneath a root or a queried path are read, and where reading stops.
//!
//! Every entry beneath a root is counted, or excluded by the user, or lies under a path that the
//! answer lists as not entered. Two rules decide which. The walk, the sampling, the catalog and the
//! summaries all follow them:
//!
//! 1. Mount points come from the mount table. They are never touched, since that could hang or
//!    trigger an automount. [`unentered_mounts`] lists those that can hold files. A bind mount of
//!    the same file system is entered, unless its files are reached by another path.
//! 2. Some boundaries are not in the mount table. [`StartDir::snapshot_dir_boundary_by_name`] and
//!    [`boundary_at`] detect those when their parent directory is read. A btrfs subvolume is a
//!    boundary only if it is read-only.

use std::io;

use serde::{Deserialize, Serialize};

use super::file_tree::btrfs::SUBVOLUME_ROOT_INODE;
use super::file_tree::disk::AUTOMOUNT_DEVICE;
use super::mounts::table::{Mount, MountTable};
use super::{FileTree, StartDir};
use crate::base::path;
use crate::query::{AttributeMask, InodeAttributes, PathProblem};

/// The inode number of the empty directory that a btrfs snapshot has in place of a nested
/// subvolume.
const BTRFS_NESTED_SUBVOLUME_STUB_INODE: u64 = 2;

/// The reason why a walk does not enter a directory that is not in the mount table. Catalogs store
/// this enum by position, so new variants must go last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum WalkBoundary {
    ReadOnlySnapshot,
    /// A directory in which the file system shows its snapshots, as ZFS does in `.zfs`.
    SnapshotDirectory,
    Automount,
    OtherFileSystem,
}

impl WalkBoundary {
    /// Returns the entry of the answer's report that says why `path` was not entered.
    pub fn to_problem(self, path: &[u8]) -> PathProblem {
        let reason = match self {
            Self::ReadOnlySnapshot => "it is a read-only snapshot",
            Self::SnapshotDirectory => "it holds the file system's snapshots",
            Self::Automount => "it is an automount point, and nothing is mounted there now",
            Self::OtherFileSystem => "it is on another file system",
        };
        PathProblem { path: path.to_vec(), reason: reason.into() }
    }
}

impl StartDir {
    /// Recognises a directory of snapshots, such as `.zfs`, by its path alone. ZFS mounts each
    /// snapshot that is accessed, so these directories must be skipped before any system call is
    /// made on them.
    pub fn snapshot_dir_boundary_by_name(&self, shown_path: &[u8]) -> Option<WalkBoundary> {
        let name = &shown_path[path::file_name_offset(shown_path)..];
        let holds_snapshots = match name {
            b".zfs" if self.file_system_type == "zfs" => self.is_at_top_of_file_system(shown_path),
            // An NFS client cannot tell where the server's datasets or volumes begin, so these
            // names count at any depth.
            b".zfs" | b".snapshot" => ["nfs", "nfs4"].contains(&self.file_system_type.as_str()),
            b".snapshots" => self.file_system_type == "gpfs",
            _ => false,
        };
        holds_snapshots.then_some(WalkBoundary::SnapshotDirectory)
    }

    fn is_at_top_of_file_system(&self, shown_path: &[u8]) -> bool {
        self.to_path_in_file_system(path::ancestor(shown_path, 1))
            .is_some_and(|inner| inner == b"/")
    }
}

/// Returns the reason not to enter the directory at `shown_path`, or `None` if it may be entered.
/// `parent` is its open parent directory.
pub fn boundary_at<T: FileTree>(
    tree: &T,
    start: &StartDir,
    parent: &T::Dir,
    shown_path: &[u8],
    attributes: &InodeAttributes,
) -> io::Result<Option<WalkBoundary>> {
    if attributes.device == start.device {
        return Ok(None);
    }
    if attributes.device == AUTOMOUNT_DEVICE {
        return Ok(Some(WalkBoundary::Automount));
    }
    if !start.has_subvolumes() {
        return Ok(Some(WalkBoundary::OtherFileSystem));
    }
    // Each btrfs subvolume has its own device number, so a different device does not prove a
    // different file system.
    if attributes.inode == SUBVOLUME_ROOT_INODE {
        let name = &shown_path[path::file_name_offset(shown_path)..];
        let is_read_only = tree.is_read_only_subvolume(parent, name);
        return Ok(is_read_only.then_some(WalkBoundary::ReadOnlySnapshot));
    }
    // A btrfs snapshot has an empty placeholder directory for each subvolume that was nested in the
    // original. It has another device number, but is no boundary.
    let is_placeholder =
        attributes.inode == BTRFS_NESTED_SUBVOLUME_STUB_INODE && attributes.size == 0;
    let is_bind_mount = start.bind_mounts.iter().any(|bind| bind.mount_point == shown_path);
    if is_placeholder || is_bind_mount {
        return Ok(None);
    }
    let (_, parent_attributes) = tree.stat(Some(parent), c".", AttributeMask::NONE)?;
    Ok((parent_attributes.device != attributes.device).then_some(WalkBoundary::OtherFileSystem))
}

/// Returns the mounts beneath the directory `real_path` that can hold files and that a walk from there
/// does not enter. `containing_mount` is the mount that contains `real_path`.
pub fn unentered_mounts<'a>(
    mounts: &'a MountTable,
    containing_mount: &'a Mount,
    real_path: &[u8],
) -> Vec<&'a Mount> {
    let mut unentered = Vec::new();
    let mut stack = vec![(containing_mount, true)];
    while let Some((parent, is_parent_entered)) = stack.pop() {
        for mount in mounts
            .child_mounts(parent)
            .filter(|mount| path::is_within(&mount.mount_point, real_path))
        {
            let is_entered = is_parent_entered && mount.is_same_device_and_subvolume(parent);
            // systemd keeps an automount point in `/proc`. It leads to no files, so it is not listed.
            let is_kernel_automount = mount.is_automount_point() && !parent.can_hold_files();
            if !is_entered && mount.can_hold_files() && !is_kernel_automount {
                unentered.push(mount);
            }
            stack.push((mount, is_entered));
        }
    }
    unentered
}

/// Returns the entry of the answer's report for a mount that is not entered. `shown_path` is the mount
/// point as the answer spells it.
pub fn unentered_mount_problem(mount: &Mount, shown_path: &[u8]) -> PathProblem {
    if mount.is_automount_point() {
        return WalkBoundary::Automount.to_problem(shown_path);
    }
    let reason = format!("another file system ({}) is mounted there", mount.file_system_type);
    PathProblem { path: shown_path.to_vec(), reason }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mount table of a server under systemd, in the format of proc_pid_mountinfo(5).
    const TABLE: &str = "\
        20 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
        21 20 0:5 / /dev rw - devtmpfs udev rw\n\
        22 21 0:22 / /dev/shm rw - tmpfs tmpfs rw\n\
        23 20 0:20 / /proc rw - proc proc rw\n\
        24 23 0:30 / /proc/sys/fs/binfmt_misc rw - autofs systemd-1 rw,fd=29,direct\n\
        25 20 0:31 / /net rw - autofs -hosts rw,fd=7,indirect\n\
        26 20 0:32 / /boot rw - autofs systemd-1 rw,fd=40,direct\n\
        27 26 8:2 / /boot rw - vfat /dev/sda2 rw\n\
        28 20 8:1 /srv/www /var/www rw - ext4 /dev/sda1 rw\n\
        29 28 0:33 / /var/www/cache rw - tmpfs tmpfs rw\n\
        30 20 8:3 / /mnt/old/disk rw - xfs /dev/sda3 rw\n\
        31 20 0:34 / /mnt/old rw - tmpfs tmpfs rw\n";

    fn unentered_mounts_beneath(real_path: &str) -> Vec<String> {
        let mounts = MountTable::parse(TABLE.as_bytes());
        let containing_mount = mounts.visible_mount_at(real_path.as_bytes()).unwrap();
        let mut descriptions: Vec<String> =
            unentered_mounts(&mounts, containing_mount, real_path.as_bytes())
                .into_iter()
                .map(|mount| {
                    format!(
                        "{} {}",
                        path::as_std_path(&mount.mount_point).display(),
                        mount.file_system_type
                    )
                })
                .collect();
        descriptions.sort();
        descriptions
    }

    #[test]
    fn visible_mounts_that_can_hold_files_are_listed_as_not_entered() {
        let expected = [
            "/boot vfat",
            "/dev/shm tmpfs",
            "/mnt/old tmpfs",
            "/net autofs",
            "/var/www/cache tmpfs",
        ];
        assert_eq!(unentered_mounts_beneath("/"), expected);
        assert_eq!(unentered_mounts_beneath("/var"), ["/var/www/cache tmpfs"]);
        assert_eq!(unentered_mounts_beneath("/srv"), [""; 0]);
    }

    fn start_on(line: &str, real_path: &str) -> StartDir {
        let mounts = MountTable::parse(line.as_bytes());
        let mount = mounts.visible_mount_at(real_path.as_bytes()).unwrap();
        StartDir {
            file_system_type: mount.file_system_type.clone(),
            path_in_file_system: mount.to_path_in_file_system(real_path.as_bytes()),
            ..StartDir::without_mounts(real_path.as_bytes())
        }
    }

    #[test]
    fn the_snapshots_of_zfs_are_not_entered_but_a_directory_that_is_named_alike_is() {
        let line = "40 1 0:50 / /tank/home rw,relatime shared:60 - zfs tank/home rw,xattr,noacl";
        let start = start_on(line, "/tank/home");

        assert_eq!(
            start.snapshot_dir_boundary_by_name(b"/tank/home/.zfs"),
            Some(WalkBoundary::SnapshotDirectory)
        );
        assert_eq!(start.snapshot_dir_boundary_by_name(b"/tank/home/copy/.zfs"), None);
        let deeper = start_on(line, "/tank/home/copy");
        assert_eq!(deeper.snapshot_dir_boundary_by_name(b"/tank/home/copy/.zfs"), None);
    }

    #[test]
    fn a_file_server_s_snapshots_are_not_entered_and_the_same_names_on_a_disk_are() {
        let client = start_on("41 1 0:51 / /data rw - nfs4 filer:/vol rw,vers=4.1", "/data");
        let disk = start_on("42 1 8:1 / /data rw - ext4 /dev/sda1 rw", "/data");

        for shown_path in [&b"/data/project/.zfs"[..], b"/data/.snapshot"] {
            assert_eq!(
                client.snapshot_dir_boundary_by_name(shown_path),
                Some(WalkBoundary::SnapshotDirectory)
            );
            assert_eq!(disk.snapshot_dir_boundary_by_name(shown_path), None);
        }
    }
}
