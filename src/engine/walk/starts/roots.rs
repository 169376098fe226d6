//! Describes a node's roots: the directory trees that it was configured to serve, and
//! the local disks mounted below them.

use crate::base::path;
use crate::engine::walk::boundaries::unentered_mounts;
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::{Volume, is_excluded};
use crate::query::Pattern;

/// A directory tree that a node answers queries about.
#[derive(Clone, Debug)]
pub struct Root {
    pub path: Vec<u8>,
    /// The path with its symbolic links resolved, as of the last lookup.
    pub real_path: Vec<u8>,
    /// The root's file system and its path within that file system, or `None` if the last lookup
    /// could not reach it.
    pub volume: Option<Volume>,
    /// The name of the whole btrfs file system, if `volume` names only one of its subvolumes.
    pub whole_btrfs_name: Option<String>,
    /// The disk, if this root was discovered in the mount table rather than configured. Such a root
    /// exists only while that disk is mounted.
    pub discovered_disk: Option<MountedDisk>,
}

/// A local disk that is a root because it is mounted below another root.
#[derive(Clone, Debug, PartialEq)]
pub struct MountedDisk {
    device: u64,
    /// The directory of the file system that is visible at the mount point.
    path_in_file_system: Vec<u8>,
    /// The root whose totals include this disk. If it is `None`, the disk has a row of its own.
    pub counted_under_root: Option<Vec<u8>>,
}

/// Whether the disks mounted below a root get their own rows in an answer, or count towards that
/// root.
#[derive(Clone, Copy, PartialEq)]
pub enum DiskRowMode {
    OwnRow,
    CountedInParentRoot,
}

impl Root {
    /// Returns a root for `path` that has not been looked up yet.
    pub fn unresolved(path: &[u8]) -> Self {
        Self {
            path: path.to_vec(),
            real_path: path.to_vec(),
            volume: None,
            whole_btrfs_name: None,
            discovered_disk: None,
        }
    }

    /// Returns false if this root is a discovered disk that has since been unmounted. It reads only
    /// the mount table, and touches no disk.
    pub(super) fn is_mounted(&self, mounts: &MountTable) -> bool {
        let Some(disk) = &self.discovered_disk else { return true };
        let is_the_disk = |mount: &Mount| {
            mount.mount_point == self.real_path
                && mount.device_number() == disk.device
                && mount.root_in_file_system == disk.path_in_file_system
        };
        mounts.visible_mount_at(&self.real_path).is_some_and(is_the_disk)
    }

    /// Returns the local disks that are mounted below this root and not excluded, outermost first.
    /// The returned roots have not been looked up.
    pub fn disks_below(
        &self,
        mounts: &MountTable,
        excludes: &[Pattern],
        row_mode: DiskRowMode,
    ) -> Vec<Self> {
        let Some(root_mount) = mounts.visible_mount_at(&self.real_path) else { return Vec::new() };
        let mut disks: Vec<Self> = Vec::new();
        let mut submounts = unentered_mounts(mounts, root_mount, &self.real_path);
        submounts.sort_by_key(|mount| &mount.mount_point);
        for mount in submounts.into_iter().filter(|mount| mount.is_local_disk()) {
            let relative =
                path::strip_ancestor(&mount.mount_point, &self.real_path).unwrap_or_default();
            let shown_path = path::join(&self.path, relative);
            let parent = mounts.visible_mount_at(path::ancestor(&mount.mount_point, 1));
            let is_entered_from_parent =
                parent.is_some_and(|parent| mount.is_same_device_and_subvolume(parent));
            if is_entered_from_parent || is_excluded(excludes, &shown_path, &self.path) {
                continue;
            }
            let disk = MountedDisk {
                device: mount.device_number(),
                path_in_file_system: mount.root_in_file_system.clone(),
                counted_under_root: (row_mode == DiskRowMode::CountedInParentRoot)
                    .then(|| self.path.clone()),
            };
            disks.push(Self {
                real_path: mount.mount_point.clone(),
                discovered_disk: Some(disk),
                ..Self::unresolved(&shown_path)
            });
        }
        disks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &str = "\
        20 1 0:30 /@ / rw - btrfs /dev/sda1 rw,subvolid=256,subvol=/@\n\
        21 20 0:30 /@home /home rw - btrfs /dev/sda1 rw,subvolid=257,subvol=/@home\n\
        22 20 0:30 /@/srv/www /var/www rw - btrfs /dev/sda1 rw,subvolid=256,subvol=/@\n\
        23 20 0:31 / /run rw - tmpfs tmpfs rw\n\
        24 23 8:17 / /run/media/stick rw - exfat /dev/sdb1 rw\n\
        25 20 8:33 / /data rw - xfs /dev/sdc1 rw\n\
        26 25 8:33 /a /data/b rw - xfs /dev/sdc1 rw\n\
        27 20 8:49 / /backup/disk rw - ext4 /dev/sdd1 rw\n\
        28 20 0:32 / /nas rw - nfs4 filer:/vol rw\n";

    #[test]
    fn the_disks_below_a_root_are_those_that_no_walk_would_enter() {
        let mounts = MountTable::parse(TABLE.as_bytes());
        let excludes = [Pattern::for_exclude(b"/backup").unwrap()];

        let disks = Root::unresolved(b"/").disks_below(&mounts, &excludes, DiskRowMode::OwnRow);

        let paths: Vec<&[u8]> = disks.iter().map(|disk| &disk.path[..]).collect();
        assert_eq!(paths, [&b"/data"[..], b"/home", b"/run/media/stick"]);
    }

    #[test]
    fn a_disk_is_a_root_only_while_it_shows_at_its_mount_point() {
        let mounts = MountTable::parse(TABLE.as_bytes());
        let data = Root::unresolved(b"/").disks_below(&mounts, &[], DiskRowMode::OwnRow).remove(1);
        let covered = format!("{TABLE}29 25 0:33 / /data rw - tmpfs tmpfs rw\n");

        assert_eq!(data.path, b"/data");
        assert!(data.is_mounted(&mounts));
        assert!(!data.is_mounted(&MountTable::parse(covered.as_bytes())));
    }
}
