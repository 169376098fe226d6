//! Implements [`FileTree`] for the real file system, with `openat`, `getdents64` and `statx`.

use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{
    self, AtFlags, CWD, FileType, Mode, OFlags, RawDir, ResolveFlags, StatxAttributes, StatxFlags,
    StatxTimestamp,
};
use rustix::io::Errno;

use super::{DirListing, FileTree, ReadDirStatus, StartDir, subvolume};
use crate::base::path;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The longest path to pass to the kernel in one call. Longer paths are opened in several steps.
const MAX_PATH_BYTES_PER_CALL: usize = 4000;
/// The directory offset that ext4 reports after the last entry of a hashed directory.
const EXT4_END_OF_DIR_COOKIE: u64 = i64::MAX as u64;
/// A sentinel device number, given to a directory that would trigger an automount if it were
/// entered.
pub(super) const AUTOMOUNT_DEVICE: u64 = u64::MAX;

/// The real file system, read with the permissions of this process.
pub struct DiskTree {
    /// Whether to open directories with `O_NOATIME`. Reading should not change `atime`, but only a
    /// file's owner or root may use that flag.
    keeps_atime: bool,
}

impl DiskTree {
    pub fn new() -> Self {
        Self { keeps_atime: rustix::process::geteuid().is_root() }
    }

    fn open_child_dir(&self, base: BorrowedFd<'_>, name: &[u8]) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        if self.keeps_atime {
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
            let top = fs::openat(
                base,
                if path.starts_with(b"/") { "/" } else { "." },
                flags,
                Mode::empty(),
            )?;
            path::components(path)
                .try_fold(top, |dir, name| fs::openat(dir, name, flags, Mode::empty()))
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
            reached = Some(open_without_symlinks(
                reached.as_ref().map_or(base, AsFd::as_fd),
                &path[..slash.max(1)],
            )?);
            path = &path[slash + 1..];
        }
        let name = if path.is_empty() { b"." } else { path };
        Ok(self.open_child_dir(reached.as_ref().map_or(base, AsFd::as_fd), name)?)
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
            let (name, position) = (entry.file_name().to_bytes(), entry.next_entry_cookie());
            if name != b"." && name != b".." {
                listing.push(name, entry.ino(), to_entry_kind(entry.file_type()));
            }
            if entries.is_buffer_empty() {
                // Recognising ext4's end marker saves most directories a second `getdents64` call.
                return Ok(if start.is_ext4 && position == EXT4_END_OF_DIR_COOKIE {
                    ReadDirStatus::Done
                } else {
                    ReadDirStatus::More
                });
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
        let found = fs::statx(base.map_or(CWD, AsFd::as_fd), name, flags, statx_mask(fields))?;
        let attributes = InodeAttributes {
            size: found.stx_size,
            allocated: found.stx_blocks.saturating_mul(512),
            mtime: to_nanoseconds(found.stx_mtime),
            ctime: to_nanoseconds(found.stx_ctime),
            atime: to_nanoseconds(found.stx_atime),
            uid: found.stx_uid,
            gid: found.stx_gid,
            mode: u32::from(found.stx_mode) & 0o7777,
            links: found.stx_nlink,
            device: match found.stx_attributes.contains(StatxAttributes::AUTOMOUNT) {
                true => AUTOMOUNT_DEVICE,
                false => fs::makedev(found.stx_dev_major, found.stx_dev_minor),
            },
            inode: found.stx_ino,
        };
        Ok((
            to_entry_kind(FileType::from_raw_mode(found.stx_mode.into()))
                .unwrap_or(EntryKind::File),
            attributes,
        ))
    }

    fn is_read_only_subvolume(&self, parent: &OwnedFd, name: &[u8]) -> bool {
        // If the subvolume cannot be opened, reading it fails too, and that failure is reported.
        self.open_child_dir(parent.as_fd(), name).is_ok_and(|top| subvolume::is_read_only(&top))
    }
}

/// Converts `fields` to a `statx` mask. Network file systems can skip a round trip for attributes
/// that are not requested.
fn statx_mask(fields: AttributeMask) -> StatxFlags {
    const MASKS: [(AttributeMask, StatxFlags); 10] = [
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
    MASKS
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
    let Ok(block) = std::fs::canonicalize(format!(
        "/sys/dev/block/{}:{}",
        fs::major(device),
        fs::minor(device)
    )) else {
        return false;
    };
    let is_virtual =
        ["/virtio", "/vbd-", "/loop"].iter().any(|mark| block.to_string_lossy().contains(mark));
    let flag = |queue: &str| std::fs::read(block.join(queue).join("rotational"));
    !is_virtual
        && flag("queue").or_else(|_| flag("../queue")).is_ok_and(|flag| flag.starts_with(b"1"))
}
