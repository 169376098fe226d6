//! Reads what XFS and btrfs say about a whole file system. Any user who can open one of its
//! directories may ask.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Opcode, opcode};

use super::{bytes_at, call};

/// The `struct xfs_fsop_geom_v4` of `xfs/xfs_fs.h`.
pub type XfsGeometryReply = [u8; 112];
const XFS_IOC_FSGEOMETRY_V4: Opcode = opcode::read::<XfsGeometryReply>(b'X', 124);
const XFS_UUID_OFFSET: usize = 64;

/// The `struct btrfs_ioctl_fs_info_args` of `linux/btrfs.h`.
type BtrfsInfoReply = [u8; 1024];
const BTRFS_IOC_FS_INFO: Opcode = opcode::read::<BtrfsInfoReply>(0x94, 31);
const BTRFS_UUID_OFFSET: usize = 16;

pub fn read_xfs_geometry(dir: BorrowedFd<'_>) -> io::Result<XfsGeometryReply> {
    let mut reply: XfsGeometryReply = [0; _];
    // SAFETY: the ioctl writes at most the size that its opcode states, which is that of the array.
    unsafe { call(dir, XFS_IOC_FSGEOMETRY_V4, &mut reply) }?;
    Ok(reply)
}

pub fn read_xfs_uuid(dir: BorrowedFd<'_>) -> io::Result<[u8; 16]> {
    Ok(bytes_at(&read_xfs_geometry(dir)?, XFS_UUID_OFFSET))
}

pub fn read_btrfs_uuid(dir: BorrowedFd<'_>) -> io::Result<[u8; 16]> {
    let mut reply: BtrfsInfoReply = [0; _];
    // SAFETY: the ioctl reads and writes at most the size that its opcode states, which is that of
    // the array.
    unsafe { call(dir, BTRFS_IOC_FS_INFO, &mut reply) }?;
    Ok(bytes_at(&reply, BTRFS_UUID_OFFSET))
}
