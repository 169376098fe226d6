//! Names a file system in a way that survives a reboot, after which its device number may differ.

use std::os::fd::OwnedFd;

use data_encoding::HEXLOWER;
use rustix::fs::{Mode, OFlags, StatVfs, openat};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::engine::walk::Mount;

/// File system types whose `f_fsid` comes from an id on the disk. On most others it is the device
/// number, and on btrfs it differs between subvolumes.
const TYPES_WITH_PERSISTENT_FSID: [&str; 5] = ["ext2", "ext3", "ext4", "zfs", "bcachefs"];

/// The `xfs_fsop_geom_v4` of `xfs_fs.h`, which has the UUID at offset 64.
type XfsGeometry = [u8; 112];
const XFS_GEOMETRY_IOCTL: Opcode = opcode::read::<XfsGeometry>(b'X', 124);
/// The `btrfs_ioctl_fs_info_args` of `linux/btrfs.h`, which has the UUID at offset 16.
type BtrfsInfo = [u8; 1024];
const BTRFS_INFO_IOCTL: Opcode = opcode::read::<BtrfsInfo>(0x94, 31);

/// Returns the id that is stored on the disk, if the file system has one. `mount_point` is the open
/// mount point of `mount`.
pub fn read_id_on_disk(mount: &Mount, mount_point: &OwnedFd, figures: &StatVfs) -> Option<String> {
    match mount.file_system_type.as_str() {
        "xfs" => read_xfs_uuid(&open_for_ioctl(mount_point)?),
        "btrfs" => read_btrfs_uuid(&open_for_ioctl(mount_point)?),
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

fn read_xfs_uuid(dir: &OwnedFd) -> Option<String> {
    let mut geometry: XfsGeometry = [0; _];
    // SAFETY: the ioctl writes at most the size that its opcode states, which is that of the array.
    unsafe { ioctl(dir, Updater::<XFS_GEOMETRY_IOCTL, _>::new(&mut geometry)) }.ok()?;
    Some(HEXLOWER.encode(&geometry[64..80]))
}

fn read_btrfs_uuid(dir: &OwnedFd) -> Option<String> {
    let mut info: BtrfsInfo = [0; _];
    // SAFETY: the ioctl reads and writes at most the size that its opcode states, which is that of
    // the array.
    unsafe { ioctl(dir, Updater::<BTRFS_INFO_IOCTL, _>::new(&mut info)) }.ok()?;
    Some(HEXLOWER.encode(&info[16..32]))
}
