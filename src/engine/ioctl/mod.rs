//! Calls the ioctls by which file systems describe themselves, and reads the fields of their replies.
//!
//! | module | its job |
//! | --- | --- |
//! | [`fiemap`] | Lists the extents of a file. |
//! | [`superblock`] | Reads what XFS and btrfs say about a whole file system. |

pub mod fiemap;
pub mod superblock;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::ioctl::Opcode;

/// Calls an ioctl that reads its request from `buffer`, and writes its reply over it.
///
/// # Safety
/// The ioctl must access no memory outside `buffer`, given the counts that the request states.
pub unsafe fn call(file: BorrowedFd<'_>, opcode: Opcode, buffer: &mut [u8]) -> io::Result<()> {
    // SAFETY: the caller guarantees that the kernel stays within the buffer.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), opcode as _, buffer.as_mut_ptr()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Returns the `N` bytes at `offset`, or zeros if the buffer ends before them.
pub fn bytes_at<const N: usize>(buffer: &[u8], offset: usize) -> [u8; N] {
    let field = buffer.get(offset..).and_then(<[u8]>::first_chunk);
    field.copied().unwrap_or([0; N])
}

pub fn u32_at(buffer: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(bytes_at(buffer, offset))
}

pub fn u64_at(buffer: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(bytes_at(buffer, offset))
}

pub fn set_u32(buffer: &mut [u8], offset: usize, value: u32) {
    buffer[offset..][..4].copy_from_slice(&value.to_ne_bytes());
}

pub fn set_u64(buffer: &mut [u8], offset: usize, value: u64) {
    buffer[offset..][..8].copy_from_slice(&value.to_ne_bytes());
}
