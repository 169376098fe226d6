//! Asks btrfs whether a subvolume is read-only. Walks treat such a subvolume as a snapshot, and do
//! not enter it.

use std::ffi::CString;
use std::os::fd::OwnedFd;

use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

use super::coverage::SUBVOLUME_ROOT_INODE;
use super::{DiskTree, FileTree};
use crate::base::path;
use crate::query::AttributeMask;

/// These are `BTRFS_IOC_SUBVOL_GETFLAGS` and `BTRFS_SUBVOL_RDONLY` in `linux/btrfs.h`.
const SUBVOL_GETFLAGS_IOCTL: Opcode = opcode::read::<u64>(0x94, 25);
const SUBVOL_READ_ONLY_FLAG: u64 = 1 << 1;

/// Returns whether the subvolume with the open top directory `top` is read-only. Any user who can
/// open the directory may ask.
pub fn is_read_only(top: &OwnedFd) -> bool {
    // SAFETY: the ioctl writes one `u64`, and the getter provides room for exactly that.
    let flags = unsafe { ioctl(top, Getter::<SUBVOL_GETFLAGS_IOCTL, u64>::new()) };
    flags.is_ok_and(|flags| flags & SUBVOL_READ_ONLY_FLAG != 0)
}

/// Returns whether the directory at `real`, which has this device number, is in a read-only
/// subvolume.
pub fn is_in_read_only_subvolume(real: &[u8], device: u64) -> bool {
    let disk = DiskTree::new();
    for levels in 0..=path::components(real).count() as u32 {
        let dir = path::ancestor(real, levels);
        let Ok(c_path) = CString::new(dir) else { return false };
        let Ok((_, attributes)) = disk.stat(None, &c_path, AttributeMask::INODE) else {
            return false;
        };
        if attributes.device != device {
            return false;
        }
        if attributes.inode == SUBVOLUME_ROOT_INODE {
            return disk.open(None, dir).is_ok_and(|top| is_read_only(&top));
        }
    }
    false
}
