//! Asks ext2, ext3 and ext4 for the metadata that counts as used space.
//!
//! Nearly all of their metadata does not: the inode tables, the bitmaps and the journal are
//! subtracted from the size instead. The blocks that map a file's data count as part of the file.
//! That leaves the one block of the resize inode, which lists the blocks reserved for growing.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Opcode, opcode};

use crate::engine::ioctl::{self, set_u32, u32_at, u64_at};

/// The sizes of `struct fsmap_head` and `struct fsmap` in `linux/fsmap.h`.
const HEADER_BYTES: usize = 192;
const RECORD_BYTES: usize = 64;
const FS_IOC_GETFSMAP: Opcode = opcode::read_write::<[u8; HEADER_BYTES]>(b'X', 59);
/// The owner of the blocks that are reserved for growing, `EXT4_FMR_OWN_RESV_GDT`.
const RESERVED_FOR_GROWING: u64 = (b'f' as u64) << 32 | 2;
/// Those blocks follow the first superblock, so they are among this many extents.
const RECORD_COUNT: usize = 8;
/// A resize inode cannot address more blocks than this.
const MAX_BLOCKS_WITH_RESIZE_INODE: u64 = 1 << 32;

/// Returns the space that the resize inode takes, which is zero if there is none.
pub fn resize_inode_bytes(dir: BorrowedFd<'_>) -> io::Result<u64> {
    let usage = rustix::fs::fstatvfs(dir)?;
    if usage.f_blocks > MAX_BLOCKS_WITH_RESIZE_INODE {
        return Ok(0);
    }
    let mut buffer = [0; HEADER_BYTES + RECORD_COUNT * RECORD_BYTES];
    set_u32(&mut buffer, 8, RECORD_COUNT as u32);
    // The header ends with the highest key to list. Its device, flags, address, owner and offset
    // are set to their maximum.
    buffer[HEADER_BYTES - RECORD_BYTES..][..32].fill(0xff);
    // SAFETY: the buffer holds the header and as many records as the header asks for.
    unsafe { ioctl::call(dir, FS_IOC_GETFSMAP, &mut buffer) }?;

    let record_count = u32_at(&buffer, 12) as usize;
    let mut records = buffer[HEADER_BYTES..].chunks(RECORD_BYTES).take(record_count);
    let has_resize_inode = records.any(|record| u64_at(record, 16) == RESERVED_FOR_GROWING);
    Ok(if has_resize_inode { usage.f_frsize } else { 0 })
}
