//! Asks where on the disk a file's data lies.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::ioctl::{Opcode, opcode};

use super::{call, set_u32, set_u64, u32_at, u64_at};

/// The sizes of `struct fiemap` and `struct fiemap_extent` in `linux/fiemap.h`.
const HEADER_BYTES: usize = 32;
const EXTENT_BYTES: usize = 56;
const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u8; HEADER_BYTES]>(b'f', 11);

const IS_LAST: u32 = 0x1;
pub const HAS_NO_ADDRESS_YET: u32 = 0x2;
pub const IS_COMPRESSED: u32 = 0x8;
pub const IS_INLINE: u32 = 0x200;
pub const IS_SHARED: u32 = 0x2000;

/// A run of a file's data that is contiguous on the disk.
pub struct Extent {
    pub offset_in_file: u64,
    pub address: u64,
    /// The length in the file. A compressed extent is shorter on the disk.
    pub length: u64,
    pub flags: u32,
}

impl Extent {
    /// Returns the offset at which the file's next extent may start, or `None` if this is its last.
    pub fn next_offset(&self) -> Option<u64> {
        let end = self.offset_in_file.checked_add(self.length)?;
        (self.flags & IS_LAST == 0 && self.length > 0).then_some(end)
    }
}

/// Returns up to `max_count` extents of a file from `offset` on. It reads none of the file's content.
pub fn read_extents(file: BorrowedFd<'_>, offset: u64, max_count: u32) -> io::Result<Vec<Extent>> {
    let mut buffer = vec![0; HEADER_BYTES + max_count as usize * EXTENT_BYTES];
    set_u64(&mut buffer, 0, offset);
    set_u64(&mut buffer, 8, u64::MAX - offset);
    set_u32(&mut buffer, 24, max_count);
    // SAFETY: the buffer holds the header and as many extents as the header asks for.
    unsafe { call(file, FS_IOC_FIEMAP, &mut buffer) }?;
    let parse = |record: &[u8]| Extent {
        offset_in_file: u64_at(record, 0),
        address: u64_at(record, 8),
        length: u64_at(record, 16),
        flags: u32_at(record, 40),
    };
    let count = u32_at(&buffer, 20) as usize;
    Ok(buffer[HEADER_BYTES..].chunks(EXTENT_BYTES).take(count).map(parse).collect())
}
