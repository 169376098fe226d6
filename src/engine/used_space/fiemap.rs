//! Asks where on the disk a file's data lies, and adds up the space that files save by sharing it.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use foldhash::HashSet;
use rustix::ioctl::{Opcode, opcode};

use super::ioctl::{self, set_u32, set_u64, u32_at, u64_at};

/// The sizes of `struct fiemap` and `struct fiemap_extent` in `linux/fiemap.h`.
const HEADER_BYTES: usize = 32;
const EXTENT_BYTES: usize = 56;
const FS_IOC_FIEMAP: Opcode = opcode::read_write::<[u8; HEADER_BYTES]>(b'f', 11);
const EXTENTS_PER_CALL: usize = 128;

const IS_LAST: u32 = 0x1;
const HAS_NO_ADDRESS_YET: u32 = 0x2;
const IS_COMPRESSED: u32 = 0x8;
const IS_INLINE: u32 = 0x200;
const IS_SHARED: u32 = 0x2000;

/// A run of a file's data that is contiguous on the disk.
pub struct Extent {
    offset_in_file: u64,
    address: u64,
    /// The length in the file. A compressed extent is shorter on the disk.
    length: u64,
    flags: u32,
}

impl Extent {
    /// Returns the offset at which the file's next extent may start, or `None` if this is its last.
    pub fn next_offset(&self) -> Option<u64> {
        let end = self.offset_in_file.checked_add(self.length)?;
        (self.flags & IS_LAST == 0 && self.length > 0).then_some(end)
    }
}

/// Returns the first few extents of a file from `offset` on. It reads none of the file's content.
pub fn read_extents(file: BorrowedFd<'_>, offset: u64) -> io::Result<Vec<Extent>> {
    let mut buffer = [0; HEADER_BYTES + EXTENTS_PER_CALL * EXTENT_BYTES];
    set_u64(&mut buffer, 0, offset);
    set_u64(&mut buffer, 8, u64::MAX - offset);
    set_u32(&mut buffer, 24, EXTENTS_PER_CALL as u32);
    // SAFETY: the buffer holds the header and as many extents as the header asks for.
    unsafe { ioctl::call(file, FS_IOC_FIEMAP, &mut buffer) }?;
    let parse = |record: &[u8]| Extent {
        offset_in_file: u64_at(record, 0),
        address: u64_at(record, 8),
        length: u64_at(record, 16),
        flags: u32_at(record, 40),
    };
    let count = u32_at(&buffer, 20) as usize;
    Ok(buffer[HEADER_BYTES..].chunks(EXTENT_BYTES).take(count).map(parse).collect())
}

/// The shared extents that have been seen, and the space that they save.
#[derive(Default)]
pub struct SharedExtents {
    /// The end of each range of the disk by its start. No two ranges overlap or touch.
    seen_ranges: BTreeMap<u64, u64>,
    /// The compressed extents, whose ends on the disk are unknown, by their addresses.
    seen_compressed_addresses: HashSet<u64>,
    /// The bytes that were seen again after a first time.
    pub reflinked_bytes: u64,
    /// The space that `du` counts for files which are stored within the metadata.
    pub inline_bytes: u64,
}

impl SharedExtents {
    /// Adds one extent of a file that takes `allocated_bytes` in all.
    pub fn add(&mut self, extent: &Extent, allocated_bytes: u64) {
        if extent.flags & IS_INLINE != 0 {
            self.inline_bytes += extent.length.min(allocated_bytes);
        } else if extent.flags & (IS_SHARED | HAS_NO_ADDRESS_YET) != IS_SHARED {
            // No other file uses this extent.
        } else if extent.flags & IS_COMPRESSED == 0 {
            let range = extent.address..extent.address.saturating_add(extent.length);
            self.reflinked_bytes += self.insert_and_measure_overlap(range);
        } else if !self.seen_compressed_addresses.insert(extent.address) {
            self.reflinked_bytes += extent.length;
        }
    }

    pub fn saved_bytes(&self) -> u64 {
        self.reflinked_bytes + self.inline_bytes
    }

    /// Adds a range of the disk, and returns how much of it had been seen before.
    fn insert_and_measure_overlap(&mut self, range: Range<u64>) -> u64 {
        let mut merged = range.clone();
        let mut overlap = 0;
        while let Some((&start, &end)) = self.seen_ranges.range(..=range.end).next_back()
            && end >= range.start
        {
            self.seen_ranges.remove(&start);
            overlap += end.min(range.end) - start.max(range.start);
            merged = merged.start.min(start)..merged.end.max(end);
        }
        self.seen_ranges.insert(merged.start, merged.end);
        overlap
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(500))]

        #[test]
        fn each_use_of_a_byte_after_the_first_is_saved(ranges in vec((0..60_u64, 1..20_u64), 0..12)) {
            let mut shared = SharedExtents::default();
            let mut uses = Vec::new();
            for (address, length) in ranges {
                shared.add(&Extent { offset_in_file: 0, address, length, flags: IS_SHARED }, length);
                uses.extend(address..address + length);
            }
            let distinct: BTreeSet<&u64> = uses.iter().collect();
            prop_assert_eq!(shared.saved_bytes() as usize, uses.len() - distinct.len());
        }
    }
}
