//! Implements [`FileTree`] for the real file system, with `openat`, `getdents64` and `statx`.

use std::ffi::{CStr, CString};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{
    self, AtFlags, CWD, FileType, Mode, OFlags, RawDir, ResolveFlags, StatxAttributes, StatxFlags,
    StatxTimestamp,
};
use rustix::io::Errno;

use super::btrfs;
use crate::base::path;
use crate::engine::walk::{DirListing, FileTree, ReadDirStatus, StartDir};
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The longest path to pass to the kernel in one call. Longer paths are opened in several steps.
const MAX_PATH_BYTES_PER_CALL: usize = 4000;
/// The directory offset that ext4 reports after the last entry of a hashed directory.
const EXT4_END_OF_DIR_COOKIE: u64 = i64::MAX as u64;
/// A sentinel device number, given to a directory that would trigger an automount if it were
/// entered.
pub const AUTOMOUNT_DEVICE: u64 = u64::MAX;

/// The real file system, read with the permissions of this process.
pub struct DiskTree {
    /// Whether to open directories with `O_NOATIME`. Reading should not change `atime`, but only a
    /// file's owner or root may use that flag.
    opens_with_noatime: bool,
}

impl DiskTree {
    pub fn new() -> Self {
        Self { opens_with_noatime: rustix::process::geteuid().is_root() }
    }

    /// Calls `stat` on an absolute path, without following a final symbolic link.
    pub fn stat_path(
        &self,
        path: &[u8],
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        self.stat(None, &CString::new(path)?, fields)
    }

    /// Returns whether the directory at `real_path`, which has this device number, lies in a
    /// read-only btrfs subvolume.
    pub fn is_in_read_only_subvolume(&self, real_path: &[u8], device: u64) -> bool {
        for levels in 0..=path::components(real_path).count() as u32 {
            let dir = path::ancestor(real_path, levels);
            let Ok((_, attributes)) = self.stat_path(dir, AttributeMask::INODE) else {
                return false;
            };
            if attributes.device != device {
                return false;
            }
            if attributes.inode == btrfs::SUBVOLUME_ROOT_INODE {
                return self.open(None, dir).is_ok_and(|top| btrfs::is_read_only(&top));
            }
        }
        false
    }

    fn open_child_dir(&self, base: BorrowedFd<'_>, name: &[u8]) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        if self.opens_with_noatime {
            match fs::openat(base, name, flags | OFlags::NOATIME, Mode::empty()) {
                Err(Errno::PERM) => {}
                result => return result,
            }
        }
        fs::openat(base, name, flags, Mode::empty())
    }
}

/// Opens `path` with `O_PATH`, which reads nothing. It fails rather than follow a symbolic link
/// that has replaced a directory since the path was listed.
fn open_without_symlinks(base: BorrowedFd<'_>, path: &[u8]) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat2(base, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        // Kernels before 5.6 lack `openat2`, and some sandboxes forbid it.
        Err(Errno::NOSYS | Errno::PERM) => {
            let first = if path.starts_with(b"/") { "/" } else { "." };
            let mut dir = fs::openat(base, first, flags, Mode::empty())?;
            for name in path::components(path) {
                dir = fs::openat(dir, name, flags, Mode::empty())?;
            }
            Ok(dir)
        }
        result => result,
    }
}

impl FileTree for DiskTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, mut path: &[u8]) -> io::Result<OwnedFd> {
        let base = base.map_or(CWD, AsFd::as_fd);
        let mut reached: Option<OwnedFd> = None;
        while let Some(slash) =
            memchr::memrchr(b'/', &path[..path.len().min(MAX_PATH_BYTES_PER_CALL)])
        {
            let from = reached.as_ref().map_or(base, AsFd::as_fd);
            reached = Some(open_without_symlinks(from, &path[..slash.max(1)])?);
            path = &path[slash + 1..];
        }
        let name = if path.is_empty() { b"." } else { path };
        let parent = reached.as_ref().map_or(base, AsFd::as_fd);
        Ok(self.open_child_dir(parent, name)?)
    }

    fn read(
        &self,
        dir: &OwnedFd,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = RawDir::new(dir, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name().to_bytes();
            let next_cookie = entry.next_entry_cookie();
            if name != b"." && name != b".." {
                listing.push(name, entry.ino(), to_entry_kind(entry.file_type()));
            }
            if entries.is_buffer_empty() {
                // Recognising ext4's end marker saves most directories a second `getdents64` call.
                let is_at_end = start.is_ext4 && next_cookie == EXT4_END_OF_DIR_COOKIE;
                return Ok(if is_at_end { ReadDirStatus::Done } else { ReadDirStatus::More });
            }
        }
        Ok(ReadDirStatus::Done)
    }

    fn stat(
        &self,
        base: Option<&OwnedFd>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let statx = fs::statx(base.map_or(CWD, AsFd::as_fd), name, flags, statx_mask(fields))?;
        let device = if statx.stx_attributes.contains(StatxAttributes::AUTOMOUNT) {
            AUTOMOUNT_DEVICE
        } else {
            fs::makedev(statx.stx_dev_major, statx.stx_dev_minor)
        };
        let attributes = InodeAttributes {
            size: statx.stx_size,
            allocated_bytes: statx.stx_blocks.saturating_mul(512),
            mtime: to_nanoseconds(statx.stx_mtime),
            ctime: to_nanoseconds(statx.stx_ctime),
            atime: to_nanoseconds(statx.stx_atime),
            uid: statx.stx_uid,
            gid: statx.stx_gid,
            mode: u32::from(statx.stx_mode) & 0o7777,
            hard_link_count: statx.stx_nlink,
            device,
            inode: statx.stx_ino,
        };
        let kind = to_entry_kind(FileType::from_raw_mode(statx.stx_mode.into()));
        Ok((kind.unwrap_or(EntryKind::File), attributes))
    }

    fn is_read_only_subvolume(&self, parent: &OwnedFd, name: &[u8]) -> bool {
        // If the subvolume cannot be opened, reading it fails too, and that failure is reported.
        self.open_child_dir(parent.as_fd(), name).is_ok_and(|top| btrfs::is_read_only(&top))
    }
}

/// Converts `fields` to a `statx` mask. Network file systems can skip a round trip for attributes
/// that are not requested.
fn statx_mask(fields: AttributeMask) -> StatxFlags {
    const STATX_FLAGS: [(AttributeMask, StatxFlags); 10] = [
        (AttributeMask::SIZE, StatxFlags::SIZE),
        (AttributeMask::ALLOCATED, StatxFlags::BLOCKS),
        (AttributeMask::MTIME, StatxFlags::MTIME),
        (AttributeMask::CTIME, StatxFlags::CTIME),
        (AttributeMask::ATIME, StatxFlags::ATIME),
        (AttributeMask::UID, StatxFlags::UID),
        (AttributeMask::GID, StatxFlags::GID),
        (AttributeMask::MODE, StatxFlags::MODE),
        (AttributeMask::LINKS, StatxFlags::NLINK),
        (AttributeMask::INODE, StatxFlags::INO),
    ];
    STATX_FLAGS
        .iter()
        .filter(|(field, _)| fields.contains(*field))
        .fold(StatxFlags::TYPE, |mask, (_, flag)| mask | *flag)
}

fn to_nanoseconds(time: StatxTimestamp) -> i128 {
    i128::from(time.tv_sec) * 1_000_000_000 + i128::from(time.tv_nsec)
}

fn to_entry_kind(file_type: FileType) -> Option<EntryKind> {
    Some(match file_type {
        FileType::RegularFile => EntryKind::File,
        FileType::Directory => EntryKind::Dir,
        FileType::Symlink => EntryKind::Symlink,
        FileType::Fifo => EntryKind::Fifo,
        FileType::Socket => EntryKind::Socket,
        FileType::BlockDevice => EntryKind::Block,
        FileType::CharacterDevice => EntryKind::Char,
        FileType::Unknown => return None,
    })
}

/// Returns whether the device is a spinning hard disk. Virtual disks often claim to be rotational
/// and seldom are, so they count as not.
pub fn is_rotational_disk(device: u64) -> bool {
    let link = format!("/sys/dev/block/{}:{}", fs::major(device), fs::minor(device));
    let Ok(sysfs_dir) = std::fs::canonicalize(link) else { return false };
    let sysfs_path = sysfs_dir.to_string_lossy();
    if ["/virtio", "/vbd-", "/loop"].iter().any(|driver| sysfs_path.contains(driver)) {
        return false;
    }
    // A partition has no queue of its own, and uses that of the whole disk.
    let read_flag = |queue: &str| std::fs::read(sysfs_dir.join(queue).join("rotational"));
    let flag = read_flag("queue").or_else(|_| read_flag("../queue"));
    flag.is_ok_and(|flag| flag.starts_with(b"1"))
}
