//! Asks a file system how many bytes it has allocated past the end of a file.
//!
//! XFS reserves space ahead of a growing file, in steps as large as the file, and counts it in
//! `st_blocks`. The written part of a sparse file can only be told by subtracting that.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{self, Mode, OFlags};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::engine::processes::FileStatus;

/// The ioctl that lists the extents of a file, `FS_IOC_FIEMAP` in `linux/fiemap.h`.
const FIEMAP_IOCTL: Opcode = opcode::read_write::<FiemapHeader>(b'f', 11);
/// A preallocation is usually one extent, so this many are ample.
const MAX_EXTENTS: usize = 64;
/// How often the file is measured again, if its writer changes it during a measurement.
const MAX_ATTEMPTS: usize = 4;

#[repr(C)]
#[derive(Default)]
struct FiemapHeader {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extent_count: u32,
    extent_capacity: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct FiemapExtent {
    logical_offset: u64,
    physical_offset: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    reserved_words: [u32; 3],
}

#[repr(C)]
struct FiemapRequest {
    header: FiemapHeader,
    extents: [FiemapExtent; MAX_EXTENTS],
}

/// Returns the status of the regular file behind `handle`, whose `allocated` leaves out what lies
/// past the end of the file.
pub fn status_without_preallocation(handle: &OwnedFd) -> io::Result<Option<FileStatus>> {
    // The ioctl needs a real descriptor. `NONBLOCK` keeps the call from waiting for a lease.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = fs::open(format!("/proc/self/fd/{}", handle.as_raw_fd()), flags, Mode::empty())?;
    for _attempt in 0..MAX_ATTEMPTS {
        let Some(status) = FileStatus::of_handle(&file)? else { break };
        let past_end = bytes_allocated_from(&file, status.size)?;
        if FileStatus::of_handle(&file)?.is_some_and(|after| after.allocated == status.allocated) {
            let allocated = status.allocated.saturating_sub(past_end);
            return Ok(Some(FileStatus { allocated, ..status }));
        }
    }
    Ok(None)
}

fn bytes_allocated_from(file: &OwnedFd, offset: u64) -> io::Result<u64> {
    let header = FiemapHeader {
        start: offset,
        length: u64::MAX - offset,
        extent_capacity: MAX_EXTENTS as u32,
        ..FiemapHeader::default()
    };
    let mut request = FiemapRequest { header, extents: [FiemapExtent::default(); MAX_EXTENTS] };
    // SAFETY: the request has the layout of `struct fiemap`, followed by room for as many extents
    // as its header allows the kernel to write.
    unsafe { ioctl(file, Updater::<FIEMAP_IOCTL, FiemapRequest>::new(&mut request)) }?;
    let extents = request.extents.iter().take(request.header.mapped_extent_count as usize);
    let bytes_past_offset = |extent: &FiemapExtent| {
        let end = extent.logical_offset.saturating_add(extent.length);
        end.saturating_sub(extent.logical_offset.max(offset))
    };
    Ok(extents.map(bytes_past_offset).sum())
}
