//! Measures one file, and computes how much it has grown between two measurements.
//!
//! Neither of a file's two sizes gives its growth. Its length also grows by holes, which take no
//! space. Its allocated bytes grow in whole blocks, and on XFS in huge steps ahead of the writer.
//! The smaller of the two is free of both errors.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::time::Instant;

use foldhash::HashMap;
use rustix::fs::{self, Mode, OFlags};

use super::preallocation::status_without_preallocation;
use crate::engine::processes::{FileStatus, OpenFile};
use crate::engine::walk::{Mount, MountTable};

/// Allocated bytes that outgrow a file's length by more than this were reserved on purpose, with
/// `fallocate`. Less may be rounding or the file's own metadata.
const MIN_DELIBERATE_RESERVATION_BYTES: u64 = 1 << 20;

/// How far a file system's count of a file's blocks can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BlockCounting {
    Exact,
    /// The count includes space that the file system has reserved on speculation, as on XFS.
    Speculative,
    /// The count follows the writes only after seconds, as on ZFS and on network file systems.
    Delayed,
}

impl BlockCounting {
    fn of_mount(mount: &Mount) -> Self {
        match mount.file_system_type.as_str() {
            "xfs" => Self::Speculative,
            "zfs" | "fuseblk" => Self::Delayed,
            _ if mount.is_remote() => Self::Delayed,
            _ => Self::Exact,
        }
    }
}

/// The sizes of a file at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    pub taken_at: Instant,
    pub size: u64,
    pub allocated: u64,
}

impl Measurement {
    fn is_sparse(self) -> bool {
        self.allocated < self.size
    }

    fn written_bytes(self) -> u64 {
        self.size.min(self.allocated)
    }

    /// Returns by how many bytes the file has grown since `earlier`, or 0 if it has shrunk.
    pub fn growth_since(self, earlier: Self, counting: BlockCounting) -> u64 {
        let size_growth = self.size.saturating_sub(earlier.size);
        let written_growth = self.written_bytes().saturating_sub(earlier.written_bytes());
        let allocated_growth = self.allocated.saturating_sub(earlier.allocated);
        let has_reserved_space =
            allocated_growth > written_growth.saturating_add(MIN_DELIBERATE_RESERVATION_BYTES);
        // A new reservation can be larger than the holes of a file, and so hide them.
        let may_hide_holes = earlier.is_sparse() && !self.is_sparse() && size_growth > 0;
        match counting {
            BlockCounting::Delayed => size_growth,
            BlockCounting::Exact if has_reserved_space => allocated_growth,
            BlockCounting::Speculative if may_hide_holes => written_growth.min(size_growth),
            BlockCounting::Exact | BlockCounting::Speculative => written_growth,
        }
    }
}

/// A file as one sample has found it.
pub struct MeasuredFile {
    pub status: FileStatus,
    pub measurement: Measurement,
    pub block_counting: BlockCounting,
    pub file_system_device: u64,
}

/// Measures files, knowing the type of each mounted file system.
pub struct FileMeasurer {
    pub mounts: MountTable,
    counting_by_device: HashMap<u64, BlockCounting>,
}

impl FileMeasurer {
    pub fn new(mounts: MountTable) -> Self {
        let counting_by_device = mounts
            .all_mounts()
            .iter()
            .map(|mount| (mount.device_number(), BlockCounting::of_mount(mount)))
            .collect();
        Self { mounts, counting_by_device }
    }

    /// Measures a file that a scan of the processes has found. Returns `None` if it has since been
    /// closed and has no path.
    pub fn measure_open_file(&self, file: &OpenFile) -> Option<MeasuredFile> {
        let measure = |handle: io::Result<OwnedFd>| {
            let measured = self.measure_handle(&handle.ok()?, file.file_system_device)?;
            (measured.status.id == file.status.id).then_some(measured)
        };
        measure(open_handle(file.proc_link.as_bytes(), OFlags::empty()))
            .or_else(|| measure(open_handle(file.local_paths.first()?, OFlags::NOFOLLOW)))
    }

    /// Measures the regular file at `path`, and returns it with its path without symbolic links.
    ///
    /// A file on a network mount is left out. Its writer may be on any machine, and each machine
    /// that has the mount would report it.
    pub fn measure_path(&self, path: &[u8]) -> Option<(MeasuredFile, Vec<u8>)> {
        if self.mounts.visible_mount_at(path).is_some_and(Mount::is_remote) {
            return None;
        }
        let handle = open_handle(path, OFlags::NOFOLLOW).ok()?;
        let real_path = std::fs::read_link(format!("/proc/self/fd/{}", handle.as_raw_fd())).ok()?;
        let real_path = real_path.into_os_string().into_vec();
        let mount = self.mounts.visible_mount_at(&real_path);
        if mount.is_some_and(Mount::is_remote) {
            return None;
        }
        let measured = self.measure_handle(&handle, mount.map_or(0, Mount::device_number))?;
        (!measured.status.is_deleted).then_some((measured, real_path))
    }

    fn measure_handle(&self, handle: &OwnedFd, file_system_device: u64) -> Option<MeasuredFile> {
        let status = FileStatus::of_handle(handle).ok()??;
        let known_counting = self.counting_by_device.get(&file_system_device);
        let block_counting = known_counting.copied().unwrap_or(BlockCounting::Exact);
        let mut sizes = status;
        // Without the right to read the file, its preallocation cannot be told from its data.
        if block_counting == BlockCounting::Speculative
            && status.allocated < status.size
            && let Ok(Some(corrected)) = status_without_preallocation(handle)
        {
            sizes = corrected;
        }
        let measurement =
            Measurement { taken_at: Instant::now(), size: sizes.size, allocated: sizes.allocated };
        Some(MeasuredFile { status, measurement, block_counting, file_system_device })
    }
}

/// Returns a handle that refers to a file without opening it, which a device or a FIFO would notice.
fn open_handle(path: &[u8], extra_flags: OFlags) -> io::Result<OwnedFd> {
    Ok(fs::open(path, OFlags::PATH | OFlags::CLOEXEC | extra_flags, Mode::empty())?)
}

#[cfg(test)]
mod tests {
    use super::BlockCounting::{Delayed, Exact, Speculative};
    use super::*;

    #[test]
    fn growth_leaves_out_holes_rounding_and_speculation() {
        const MIB: u64 = 1 << 20;
        let at = |(size, allocated)| Measurement { taken_at: Instant::now(), size, allocated };
        for (case, counting, before, after, expected) in [
            ("within a block", Exact, (100, 4096), (150, 4096), 50),
            ("a hole", Exact, (4096, 4096), (900 * MIB, 4096), 0),
            ("filling a hole", Exact, (900 * MIB, MIB), (900 * MIB, 3 * MIB), 2 * MIB),
            ("fallocate --keep-size", Exact, (0, 0), (0, 50 * MIB), 50 * MIB),
            ("truncated", Exact, (MIB, MIB), (10, 4096), 0),
            ("a new reservation", Speculative, (9 * MIB, 10 * MIB), (12 * MIB, 28 * MIB), 3 * MIB),
            ("within one", Speculative, (12 * MIB, 28 * MIB), (15 * MIB, 28 * MIB), 3 * MIB),
            ("blocks that lag", Delayed, (MIB, 512), (3 * MIB, 512), 2 * MIB),
        ] {
            assert_eq!(at(after).growth_since(at(before), counting), expected, "{case}");
        }
    }
}
