//! Asks a file system how many bytes it has allocated past the end of a file.
//!
//! XFS reserves space ahead of a growing file, in steps as large as the file, and counts it in
//! `st_blocks`. The written part of a sparse file can only be told by subtracting that.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::{self, Mode, OFlags};

use crate::engine::ioctl::fiemap::{self, Extent};
use crate::engine::processes::FileStatus;

/// A preallocation is usually one extent, so this many are ample.
const MAX_EXTENTS: u32 = 64;
/// How often the file is measured again, if its writer changes it during a measurement.
const MAX_ATTEMPTS: usize = 4;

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
    let extents = fiemap::read_extents(file.as_fd(), offset, MAX_EXTENTS)?;
    let bytes_past_offset = |extent: &Extent| {
        let end = extent.offset_in_file.saturating_add(extent.length);
        end.saturating_sub(extent.offset_in_file.max(offset))
    };
    Ok(extents.iter().map(bytes_past_offset).sum())
}
