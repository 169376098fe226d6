//! Follows a path to the mount that holds it, with the permissions of the user who asked, and
//! without triggering an automount.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::Instant;

use rustix::io::Errno;

use super::mount_calls::{MountNotResponding, call_on_mount};
use crate::base::path;
use crate::engine::walk::{
    AUTOMOUNT_DEVICE, DiskTree, Mount, MountTable, PathCursor, PosixPermissions, QueryingUser,
    describe_io_error, has_vanished,
};
use crate::query::{AttributeMask, EntryKind, PathProblem};

/// Only a path in this directory is checked for being a block device.
const DEVICES_DIR: &[u8] = b"/dev";

/// The reason why a file system could not be found or measured.
#[derive(Debug, thiserror::Error)]
pub enum MountAccessError {
    #[error("{}", PathProblem::HUNG_FILE_SYSTEM_REASON)]
    NotResponding,
    #[error("it is an automount point that is not mounted now; list it to mount it")]
    NotMounted,
    #[error("it is a device that is not mounted; give a mount point, or a path within one")]
    DeviceNotMounted,
    #[error("the mounts changed while it was read; ask again")]
    MountsChanged,
    #[error("it is on no mount that the mount table shows, as happens in a chroot")]
    NotInMountTable,
    #[error("{}", describe_io_error(.0))]
    Io(#[from] io::Error),
}

impl MountAccessError {
    pub fn is_permission_denied(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == io::ErrorKind::PermissionDenied)
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io(error) if has_vanished(error))
    }
}

impl From<MountNotResponding> for MountAccessError {
    fn from(_: MountNotResponding) -> Self {
        Self::NotResponding
    }
}

impl From<Errno> for MountAccessError {
    fn from(error: Errno) -> Self {
        Self::Io(error.into())
    }
}

/// Follows paths for one query. Its methods may block for ever on a mount that hangs.
pub struct PathLookup<'a> {
    pub mount_table: &'a MountTable,
    /// The user whose permissions apply, or `None` for one who may see everything.
    pub viewer: Option<&'a QueryingUser>,
    pub deadline: Instant,
}

impl<'a> PathLookup<'a> {
    /// Returns the mount that holds the absolute path `given`, after following its symbolic links. For
    /// a block device, it returns the mount of that device, as GNU `df` does.
    pub fn mount_holding(&self, given: &[u8]) -> Result<&'a Mount, MountAccessError> {
        let mut cursor = PathCursor::new(given);
        while let Some(name) = cursor.next_name() {
            self.check_viewer_may_search(cursor.resolved_prefix())?;
            let next = path::normalize(&path::join(cursor.resolved_prefix(), &name));
            if self.is_symlink(&next)? {
                self.call_at(&next, || cursor.follow_link(&next))??;
            } else {
                cursor.move_to(next);
            }
        }
        let real_path = cursor.resolved_prefix();
        let mount = self
            .mount_table
            .visible_mount_at(real_path)
            .ok_or(MountAccessError::NotInMountTable)?;
        if mount.is_automount_point() {
            return Err(MountAccessError::NotMounted);
        }
        match self.block_device_at(real_path)? {
            Some(device) => self.mount_of_device(device),
            None => Ok(mount),
        }
    }

    /// Returns the number of the block device at this path, if it is one.
    fn block_device_at(&self, path: &[u8]) -> Result<Option<u64>, MountNotResponding> {
        if !path::is_within(path, DEVICES_DIR) {
            return Ok(None);
        }
        let metadata = self.call_at(path, || path::as_std_path(path).metadata())?.ok();
        let device = metadata.filter(|metadata| metadata.file_type().is_block_device());
        Ok(device.map(|metadata| metadata.rdev()))
    }

    /// Returns the shortest mount of a block device that the viewer may reach.
    fn mount_of_device(&self, device: u64) -> Result<&'a Mount, MountAccessError> {
        let mut mounts: Vec<&Mount> = self.mount_table.visible_mounts().collect();
        mounts.sort_by_key(|mount| mount.mount_point.len());
        for mount in mounts {
            // The mount table gives btrfs a made-up number, so its source must be looked at.
            let is_on_device = mount.device_number() == device
                || self.block_device_at(mount.source.as_bytes())? == Some(device);
            if is_on_device && self.check_viewer_may_reach(mount).is_ok() {
                return Ok(mount);
            }
        }
        Err(MountAccessError::DeviceNotMounted)
    }

    /// Fails unless the viewer may enter every directory above the mount point. It does not touch
    /// the mount itself.
    pub fn check_viewer_may_reach(&self, mount: &Mount) -> Result<(), MountAccessError> {
        let depth = path::components(&mount.mount_point).count() as u32;
        for levels in (1..=depth).rev() {
            self.check_viewer_may_search(path::ancestor(&mount.mount_point, levels))?;
        }
        self.check_viewer_may_use_fuse(mount)
    }

    /// Fails for a FUSE mount that the kernel keeps for another user than the viewer.
    pub fn check_viewer_may_use_fuse(&self, mount: &Mount) -> Result<(), MountAccessError> {
        let Some(viewer) = self.viewer else { return Ok(()) };
        let options = || mount.super_options.split(',');
        let Some(owner) = options().find_map(|option| option.strip_prefix("user_id=")) else {
            return Ok(());
        };
        let is_owner = viewer.uid.is_some_and(|uid| uid.to_string() == owner);
        if is_owner || options().any(|option| option == "allow_other") {
            return Ok(());
        }
        Err(Errno::ACCESS.into())
    }

    fn check_viewer_may_search(&self, dir: &[u8]) -> Result<(), MountAccessError> {
        let Some(viewer) = self.viewer else { return Ok(()) };
        if self.is_within_automounter(dir) {
            return Ok(());
        }
        if let Some(mount) = self.mount_table.visible_mount_at(dir) {
            self.check_viewer_may_use_fuse(mount)?;
        }
        self.call_at(dir, || {
            let (kind, attributes) = DiskTree::new().stat_path(dir, AttributeMask::ALL)?;
            if kind != EntryKind::Dir {
                return Err(Errno::NOTDIR.into());
            }
            if !viewer.may_search(&PosixPermissions::read_at_path(dir, &attributes)) {
                return Err(Errno::ACCESS.into());
            }
            Ok(())
        })?
    }

    fn is_symlink(&self, real_path: &[u8]) -> Result<bool, MountAccessError> {
        if self.is_within_automounter(real_path) {
            return Ok(false);
        }
        let stat = || DiskTree::new().stat_path(real_path, AttributeMask::NONE);
        let (kind, attributes) = self.call_at(real_path, stat)??;
        // NFS referrals and DFS links are automount points that the mount table does not show.
        if attributes.device == AUTOMOUNT_DEVICE {
            return Err(MountAccessError::NotMounted);
        }
        Ok(kind == EntryKind::Symlink)
    }

    /// Returns whether the path is one of an automounter's own directories. They are never touched,
    /// since looking up a name in one may mount it.
    fn is_within_automounter(&self, real_path: &[u8]) -> bool {
        self.mount_table.visible_mount_at(real_path).is_some_and(Mount::is_automount_point)
    }

    fn call_at<T>(
        &self,
        real_path: &[u8],
        call: impl FnOnce() -> T,
    ) -> Result<T, MountNotResponding> {
        match self.mount_table.visible_mount_at(real_path) {
            Some(mount) => call_on_mount(mount, self.deadline, call),
            None => Ok(call()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn links_are_followed_and_an_automounter_is_passed_only_to_what_it_has_mounted() {
        let temporary = tempfile::tempdir().unwrap();
        let top = temporary.path().canonicalize().unwrap().display().to_string();
        std::fs::create_dir_all(format!("{top}/home/ann/work")).unwrap();
        std::os::unix::fs::symlink("home/ann", format!("{top}/link")).unwrap();
        let table = format!(
            "9020 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
             9021 9020 0:40 / {top}/home rw - autofs auto.home rw,fd=7,timeout=300,indirect\n\
             9022 9021 0:41 / {top}/home/ann rw - nfs4 filer:/home/ann rw\n"
        );
        let lookup = PathLookup {
            mount_table: &MountTable::parse(table.as_bytes()),
            viewer: None,
            deadline: Instant::now() + Duration::from_secs(60),
        };
        let mount_holding = |given: &str| lookup.mount_holding(format!("{top}/{given}").as_bytes());

        assert_eq!(mount_holding("link/work").unwrap().source, "filer:/home/ann");
        assert!(matches!(mount_holding("home/bob/work"), Err(MountAccessError::NotMounted)));
        assert!(mount_holding("link/play").unwrap_err().is_not_found());
    }
}
