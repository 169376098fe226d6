//! Reads the attributes of a regular file from the kernel's cache, so that no file server is asked.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, Statx, StatxFlags, StatxTimestamp};

/// The unit of `st_blocks`.
const BLOCK_BYTES: u64 = 512;

/// The identity of a file, as `stat` reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// The attributes of a regular file at one moment.
#[derive(Clone, Copy, Debug)]
pub struct FileStatus {
    pub id: FileId,
    pub size: u64,
    /// The bytes that the file takes on its disk.
    pub allocated: u64,
    pub owner: u32,
    /// Whether the file has no name left in any directory.
    pub is_deleted: bool,
    /// When the file was created, if its file system records that.
    pub birth_time: Option<SystemTime>,
}

impl FileStatus {
    /// Returns the status of the file behind `handle`, or `None` if it is not a regular file.
    pub fn of_handle(handle: impl AsFd) -> io::Result<Option<Self>> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let statx = fs::statx(handle, c"", flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        Ok(Self::from_statx(&statx))
    }

    fn from_statx(statx: &Statx) -> Option<Self> {
        if FileType::from_raw_mode(statx.stx_mode.into()) != FileType::RegularFile {
            return None;
        }
        let has_birth_time = statx.stx_mask & StatxFlags::BTIME.bits() != 0;
        Some(Self {
            id: file_id(statx),
            size: statx.stx_size,
            allocated: statx.stx_blocks.saturating_mul(BLOCK_BYTES),
            owner: statx.stx_uid,
            is_deleted: statx.stx_nlink == 0,
            birth_time: to_system_time(statx.stx_btime).filter(|_| has_birth_time),
        })
    }
}

/// Returns a handle that refers to whatever a link in `/proc` leads to, without opening it. The
/// handle keeps referring to that file if the process closes its descriptor or reuses the number.
pub(super) fn open_handle(proc_link: &str) -> io::Result<OwnedFd> {
    Ok(fs::open(proc_link, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// Returns the identity of the entry at `path`, which may be of any kind.
pub(super) fn id_at_path(path: &[u8]) -> Option<FileId> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    let statx = fs::statx(CWD, path, flags, StatxFlags::INO).ok()?;
    Some(file_id(&statx))
}

fn file_id(statx: &Statx) -> FileId {
    FileId { device: fs::makedev(statx.stx_dev_major, statx.stx_dev_minor), inode: statx.stx_ino }
}

fn to_system_time(time: StatxTimestamp) -> Option<SystemTime> {
    let seconds = Duration::from_secs(time.tv_sec.try_into().ok()?);
    let since_epoch = seconds.checked_add(Duration::from_nanos(time.tv_nsec.into()))?;
    SystemTime::UNIX_EPOCH.checked_add(since_epoch)
}
