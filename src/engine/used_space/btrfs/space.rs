//! Reads how much data and metadata a btrfs file system holds. None of it needs a privilege.

use std::io;
use std::os::fd::BorrowedFd;

use data_encoding::HEXLOWER;
use rustix::ioctl::{Opcode, opcode};

use crate::engine::ioctl::{self, set_u64, superblock, u64_at};

// These are declared in `linux/btrfs.h` and `linux/btrfs_tree.h`.
const HEADER_BYTES: usize = 16;
const RECORD_BYTES: usize = 24;
const BTRFS_IOC_SPACE_INFO: Opcode = opcode::read_write::<[u8; HEADER_BYTES]>(0x94, 20);
const HOLDS_DATA: u64 = 1;
const HOLDS_METADATA: u64 = 1 << 2;
const IS_GLOBAL_RESERVE: u64 = 1 << 49;
/// The profiles RAID1, DUP and RAID10.
const HAS_TWO_COPIES: u64 = 0b111 << 4;
const HAS_THREE_COPIES: u64 = 1 << 9;
const HAS_FOUR_COPIES: u64 = 1 << 10;

/// There is one record for each kind of content and RAID profile, which makes fewer than this.
const MAX_RECORDS: usize = 64;

/// The used space of a btrfs file system, as `df` counts it: the space on all devices, divided by
/// the number of copies that are kept of data.
#[derive(Clone, Copy)]
pub struct BtrfsSpace {
    pub data_bytes: u64,
    pub metadata_bytes: u64,
    /// The space that is kept free so that files can be deleted from a full disk.
    pub reserve_bytes: u64,
    /// Whether data and metadata share their block groups. Both then count as `data_bytes`.
    pub is_mixed: bool,
}

impl BtrfsSpace {
    pub fn read(dir: BorrowedFd<'_>) -> io::Result<Self> {
        let mut buffer = [0; HEADER_BYTES + MAX_RECORDS * RECORD_BYTES];
        set_u64(&mut buffer, 0, MAX_RECORDS as u64);
        // SAFETY: the buffer holds the header and as many records as the header asks for.
        unsafe { ioctl::call(dir, BTRFS_IOC_SPACE_INFO, &mut buffer) }?;

        let mut space =
            Self { data_bytes: 0, metadata_bytes: 0, reserve_bytes: 0, is_mixed: false };
        let mut copies_of_data = 1;
        let record_count = u64_at(&buffer, 8) as usize;
        for record in buffer[HEADER_BYTES..].chunks(RECORD_BYTES).take(record_count) {
            let flags = u64_at(record, 0);
            let bytes_on_devices = u64_at(record, 16).saturating_mul(copy_count(flags));
            if flags & IS_GLOBAL_RESERVE != 0 {
                space.reserve_bytes = u64_at(record, 8);
            } else if flags & HOLDS_DATA != 0 {
                space.data_bytes += bytes_on_devices;
                space.is_mixed |= flags & HOLDS_METADATA != 0;
                copies_of_data = copy_count(flags);
            } else {
                space.metadata_bytes += bytes_on_devices;
            }
        }
        space.data_bytes /= copies_of_data;
        space.metadata_bytes /= copies_of_data;
        Ok(space)
    }
}

fn copy_count(flags: u64) -> u64 {
    match flags {
        _ if flags & HAS_FOUR_COPIES != 0 => 4,
        _ if flags & HAS_THREE_COPIES != 0 => 3,
        _ if flags & HAS_TWO_COPIES != 0 => 2,
        _ => 1,
    }
}

/// Returns the size of the data that files hold but `df` does not count yet, because btrfs has not
/// committed it to the disk.
pub fn unwritten_bytes(dir: BorrowedFd<'_>) -> io::Result<u64> {
    let uuid_bytes = superblock::read_btrfs_uuid(dir)?;
    let uuid_parts = [0..4, 4..6, 6..8, 8..10, 10..16];
    let uuid = uuid_parts.map(|part| HEXLOWER.encode(&uuid_bytes[part])).join("-");

    let mut bytes = 0;
    for counter in ["bytes_may_use", "bytes_reserved"] {
        let path = format!("/sys/fs/btrfs/{uuid}/allocation/data/{counter}");
        bytes += std::fs::read_to_string(path)?.trim().parse::<u64>().map_err(io::Error::other)?;
    }
    Ok(bytes)
}
