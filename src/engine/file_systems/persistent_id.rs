//! Names a file system in a way that survives a reboot, after which its device number may differ.

use std::os::fd::{AsFd, OwnedFd};

use data_encoding::HEXLOWER;
use rustix::fs::{Mode, OFlags, StatVfs, openat};

use crate::engine::ioctl::superblock::{read_btrfs_uuid, read_xfs_uuid};
use crate::engine::walk::Mount;

/// File system types whose `f_fsid` comes from an id on the disk. On most others it is the device
/// number, and on btrfs it differs between subvolumes.
const TYPES_WITH_PERSISTENT_FSID: [&str; 5] = ["ext2", "ext3", "ext4", "zfs", "bcachefs"];

/// Returns the id that is stored on the disk, if the file system has one. `mount_point` is the open
/// mount point of `mount`.
pub fn read_id_on_disk(mount: &Mount, mount_point: &OwnedFd, figures: &StatVfs) -> Option<String> {
    match mount.file_system_type.as_str() {
        "xfs" => {
            let uuid = read_xfs_uuid(open_for_ioctl(mount_point)?.as_fd()).ok()?;
            Some(HEXLOWER.encode(&uuid))
        }
        "btrfs" => {
            let uuid = read_btrfs_uuid(open_for_ioctl(mount_point)?.as_fd()).ok()?;
            Some(HEXLOWER.encode(&uuid))
        }
        other if TYPES_WITH_PERSISTENT_FSID.contains(&other) && figures.f_fsid != 0 => {
            Some(format!("{:016x}", figures.f_fsid))
        }
        _ => None,
    }
}

/// Returns an id for a file system that has none on its disk.
pub fn id_from_mount_table(mount: &Mount) -> String {
    // The name of a device may change at the next boot, while that of a server does not.
    let server = if mount.source.starts_with("/dev/") { "" } else { &mount.source };
    format!("{} {server} {}", mount.file_system_type, mount.mount_point.escape_ascii())
}

fn open_for_ioctl(mount_point: &OwnedFd) -> Option<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    openat(mount_point, ".", flags, Mode::empty()).ok()
}
