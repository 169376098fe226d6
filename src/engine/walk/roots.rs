//! The trees that a node answers for: those that it was given, and the disks mounted below them.

use std::sync::Arc;

use super::coverage::unentered_mounts;
use super::locate::is_excluded;
use super::mounts::{Mount, MountTable};
use super::resolve::{PathResolution, resolve_all};
use super::{PathRequest, Volume};
use crate::base::path;
use crate::query::{EntryKind, Pattern, QueryError};

/// A tree that a node answers for.
#[derive(Clone, Debug)]
pub struct Root {
    pub path: Vec<u8>,
    /// Where its symbolic links led when it was last looked up.
    pub real_path: Vec<u8>,
    /// Unknown if the root could not be reached then.
    pub volume: Option<Volume>,
    /// On btrfs the volume names a subvolume, and this names the whole file system.
    pub whole_file_system: Option<String>,
    /// Set if it was found in the mount table. It is then a root only while that disk is mounted.
    pub disk: Option<MountedDisk>,
}

/// A local disk that is a root because it is mounted below another root.
#[derive(Clone, Debug, PartialEq)]
pub struct MountedDisk {
    device: u64,
    /// The directory of the file system that shows at the mount point.
    inner_path: Vec<u8>,
    /// The root whose totals include it. Without one it has a row of its own.
    pub part_of: Option<Vec<u8>>,
}

/// What looking up a root has found.
pub struct RootLookup {
    pub root: Root,
    /// What kind of entry it is, or the reason why it cannot be reached.
    pub kind: Result<EntryKind, String>,
}

/// How the disks below a root are shown.
#[derive(Clone, Copy, PartialEq)]
pub enum DiskRowMode {
    Separate,
    WithinTheRoot,
}

impl Root {
    /// A root that has not been looked up.
    pub fn unresolved(path: &[u8]) -> Self {
        Self {
            path: path.to_vec(),
            real_path: path.to_vec(),
            volume: None,
            whole_file_system: None,
            disk: None,
        }
    }

    /// False for a disk that has been unmounted. It reads the table alone, and touches no disk.
    pub(super) fn is_mounted(&self, mounts: &MountTable) -> bool {
        let Some(disk) = &self.disk else { return true };
        let is_the_disk = |mount: &Mount| {
            mount.point == self.real_path
                && mount.device_number() == disk.device
                && mount.root == disk.inner_path
        };
        mounts.visible_mount_at(&self.real_path).is_some_and(is_the_disk)
    }

    /// The local disks that are mounted below this root now and not excluded, outermost first.
    /// They have not been looked up.
    pub fn disks_below(
        &self,
        mounts: &MountTable,
        excludes: &[Pattern],
        rows: DiskRowMode,
    ) -> Vec<Self> {
        let Some(holder) = mounts.visible_mount_at(&self.real_path) else { return Vec::new() };
        let mut disks: Vec<Self> = Vec::new();
        let mut below = unentered_mounts(mounts, holder, &self.real_path);
        below.sort_by_key(|mount| &mount.point);
        for mount in below.into_iter().filter(|mount| mount.is_local_disk()) {
            let relative = path::strip_ancestor(&mount.point, &self.real_path).unwrap_or_default();
            let shown = path::join(&self.path, relative);
            let parent = mounts.visible_mount_at(path::ancestor(&mount.point, 1));
            let is_entered_from_parent =
                parent.is_some_and(|parent| mount.is_bind_mount_within(parent));
            if is_entered_from_parent || is_excluded(excludes, &shown, &self.path) {
                continue;
            }
            let disk = MountedDisk {
                device: mount.device_number(),
                inner_path: mount.root.clone(),
                part_of: (rows == DiskRowMode::WithinTheRoot).then(|| self.path.clone()),
            };
            disks.push(Self {
                real_path: mount.point.clone(),
                disk: Some(disk),
                ..Self::unresolved(&shown)
            });
        }
        disks
    }
}

/// Looks up where each of these roots leads now, and what it holds. A root that has been looked up
/// before stays as it was if its automount has expired.
pub fn look_up_roots(roots: Vec<Root>) -> Result<Vec<RootLookup>, QueryError> {
    let request = |root: &Root| PathRequest {
        is_background: root.volume.is_some(),
        ..PathRequest::for_whole_root(root)
    };
    let requests: Vec<PathRequest> = roots.iter().map(request).collect();
    let mut mounts = Arc::new(MountTable::read().unwrap_or_default());
    let outcomes = resolve_all(&requests, &[], &mut mounts, None)?;
    let mut lookups = Vec::new();
    for (mut root, outcome) in roots.into_iter().zip(outcomes) {
        let kind = match outcome {
            Ok(PathResolution::Found(found)) => {
                let volume =
                    Volume::from_mount(found.mount(&mounts), &found.real_path, found.device);
                let whole = found.volume(&mounts).file_system;
                root.whole_file_system = (whole != volume.file_system).then_some(whole);
                root.volume = Some(volume);
                root.real_path = found.real_path;
                Ok(found.kind)
            }
            Ok(_) => Err("it is not mounted now".into()),
            Err(reason) => {
                // A mount that hangs is still in the table, and may well be shared.
                let mount =
                    mounts.visible_mount_at(&root.path).filter(|mount| mount.origin().is_some());
                root.volume = mount.map(|mount| Volume::from_mount(Some(mount), &root.path, 0));
                Err(reason)
            }
        };
        lookups.push(RootLookup { root, kind });
    }
    Ok(lookups)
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
        let excludes = [Pattern::glob(b"/backup").unwrap()];

        let disks = Root::unresolved(b"/").disks_below(&mounts, &excludes, DiskRowMode::Separate);

        let paths: Vec<&[u8]> = disks.iter().map(|disk| &disk.path[..]).collect();
        assert_eq!(paths, [&b"/data"[..], b"/home", b"/run/media/stick"]);
    }

    #[test]
    fn a_disk_is_a_root_only_while_it_shows_at_its_mount_point() {
        let mounts = MountTable::parse(TABLE.as_bytes());
        let data =
            Root::unresolved(b"/").disks_below(&mounts, &[], DiskRowMode::Separate).remove(1);
        let covered = format!("{TABLE}29 25 0:33 / /data rw - tmpfs tmpfs rw\n");

        assert_eq!(data.path, b"/data");
        assert!(data.is_mounted(&mounts));
        assert!(!data.is_mounted(&MountTable::parse(covered.as_bytes())));
    }
}
