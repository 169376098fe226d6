//! Asks btrfs whether a subvolume is read-only. Walks treat such a subvolume as a snapshot, and do
//! not enter it.

use std::os::fd::OwnedFd;

use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

/// The inode number of the top directory of every btrfs subvolume.
pub const SUBVOLUME_ROOT_INODE: u64 = 256;

/// The ioctl that reads a subvolume's flags, `BTRFS_IOC_SUBVOL_GETFLAGS` in `linux/btrfs.h`.
const SUBVOL_GETFLAGS_IOCTL: Opcode = opcode::read::<u64>(0x94, 25);
/// The flag that marks a read-only subvolume, `BTRFS_SUBVOL_RDONLY` in `linux/btrfs.h`.
const SUBVOL_READ_ONLY_FLAG: u64 = 1 << 1;

/// Returns whether the subvolume with the open top directory `top` is read-only. Any user who can
/// open the directory may ask.
pub fn is_read_only(top: &OwnedFd) -> bool {
    // SAFETY: the ioctl writes one `u64`, and the getter provides room for exactly that.
    let flags = unsafe { ioctl(top, Getter::<SUBVOL_GETFLAGS_IOCTL, u64>::new()) };
    flags.is_ok_and(|flags| flags & SUBVOL_READ_ONLY_FLAG != 0)
}
