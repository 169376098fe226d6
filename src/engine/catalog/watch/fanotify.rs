//! Watches a root with fanotify, which covers a whole file system with one mark.
//!
//! It needs `CAP_SYS_ADMIN`, `CAP_DAC_READ_SEARCH` and Linux 5.9. An event identifies its directory
//! by a file handle, which is opened to learn the directory's path.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use foldhash::HashMap;
use libc::{
    FAN_ATTRIB, FAN_CLOSE_WRITE, FAN_CREATE, FAN_DELETE, FAN_MODIFY, FAN_MOVED_FROM, FAN_MOVED_TO,
    FAN_ONDIR,
};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

use super::event_sink::WatchEventSink;
use crate::base::path;
use crate::engine::catalog::key;

const CREATE_EVENTS: u64 = FAN_CREATE | FAN_MOVED_TO;
const REMOVE_EVENTS: u64 = FAN_DELETE | FAN_MOVED_FROM;
const MAX_READS_PER_DRAIN: usize = 128;
const MAX_CACHED_DIR_HANDLES: usize = 16_384;

/// Room for the kernel's largest `file_handle`, which is a length, a type and 128 bytes.
type FileHandleBuffer = [u32; 34];

pub struct FanotifyWatcher {
    fd: OwnedFd,
    root_real_path: Vec<u8>,
    /// The directory that each file handle stands for, or `None` if it lies outside the root.
    dir_by_handle: Mutex<HashMap<Vec<u8>, Option<ResolvedDir>>>,
}

/// The place in the catalog of the directory that an event names.
struct ResolvedDir {
    dir_key: Vec<u8>,
    /// If this is false, the directory's path was too long to read, and `key` is an ancestor's.
    is_exact_not_ancestor: bool,
}

/// Converts the result of a system call that returns a new file descriptor.
fn to_owned_fd(result: libc::c_int) -> io::Result<OwnedFd> {
    match result {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the call that returned the descriptor has just opened it, so nothing else owns it.
        raw => Ok(unsafe { OwnedFd::from_raw_fd(raw) }),
    }
}

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Opens the root, which `open_by_handle_at` needs to identify the file system. The root is not kept
/// open, because that would prevent an unmount.
fn open_root(real_path: &[u8]) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(real_path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}

fn open_by_handle(root: &OwnedFd, handle_bytes: &[u8]) -> io::Result<OwnedFd> {
    let mut handle: FileHandleBuffer = [0; 34];
    let buffer: &mut [u8] = bytemuck::cast_slice_mut(&mut handle);
    let length = handle_bytes.len().min(buffer.len());
    buffer[..length].copy_from_slice(&handle_bytes[..length]);
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: the kernel refuses a length over 128, which is the room that the handle has.
    to_owned_fd(unsafe {
        libc::open_by_handle_at(root.as_raw_fd(), handle.as_mut_ptr().cast(), flags)
    })
}

/// Unwraps the result of opening a file handle. A handle fails if its file has been removed, which
/// another event reports. Any other failure means that a change has been lost.
fn ok_or_record_lost_change<T>(result: io::Result<T>, sink: &mut WatchEventSink<'_>) -> Option<T> {
    if let Err(error) = &result {
        let is_removed = matches!(error.raw_os_error(), Some(libc::ESTALE | libc::ENOENT));
        sink.dirty_set.has_lost_changes |= !is_removed;
    }
    result.ok()
}

impl FanotifyWatcher {
    pub fn new(root_real_path: &[u8]) -> io::Result<Self> {
        let root = open_root(root_real_path)?;
        let init_flags = libc::FAN_CLOEXEC
            | libc::FAN_NONBLOCK
            | libc::FAN_REPORT_DFID_NAME
            | libc::FAN_REPORT_FID;
        // SAFETY: the call takes only integers.
        let fd = to_owned_fd(unsafe { libc::fanotify_init(init_flags, libc::O_RDONLY as _) })?;

        let events =
            CREATE_EVENTS | REMOVE_EVENTS | FAN_MODIFY | FAN_ATTRIB | FAN_CLOSE_WRITE | FAN_ONDIR;
        let mark_flags = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
        let root_fd = root.as_raw_fd();
        let dot = c".".as_ptr();
        // SAFETY: the path is a C string.
        if unsafe { libc::fanotify_mark(fd.as_raw_fd(), mark_flags, events, root_fd, dot) } < 0 {
            return Err(io::Error::last_os_error());
        }

        let mut handle: FileHandleBuffer = [128; 34];
        let handle_ptr = handle.as_mut_ptr().cast();
        let mut mount_id = 0;
        // SAFETY: the path is a C string, and the handle has the room that its first field says.
        if unsafe { libc::name_to_handle_at(root_fd, dot, handle_ptr, &mut mount_id, 0) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let watcher =
            Self { fd, root_real_path: root_real_path.into(), dir_by_handle: Mutex::default() };
        // Some file systems give out handles that they cannot open again, so the root's is tried.
        match watcher.resolve_dir_handle(&root, bytemuck::cast_slice(&handle))? {
            Some(resolved) if resolved.dir_key.is_empty() => Ok(watcher),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    pub fn event_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn has_mark(&self) -> bool {
        let fd_info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.fd.as_raw_fd()));
        fd_info.is_ok_and(|fd_info| fd_info.contains("fanotify sdev:"))
    }

    /// Finds the catalog key of the directory with this file handle. The kernel cannot return a very
    /// long path, and in that case this finds the deepest ancestor whose path it can return.
    fn resolve_dir_handle(&self, root: &OwnedFd, handle: &[u8]) -> io::Result<Option<ResolvedDir>> {
        let mut dir = open_by_handle(root, handle)?;
        let mut is_exact = true;
        loop {
            match std::fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())) {
                Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => is_exact = false,
                real_path => {
                    let real_path = real_path?.into_os_string().into_vec();
                    let key = key::path_to_dir_key(&real_path, &self.root_real_path);
                    return Ok(key
                        .map(|key| ResolvedDir { dir_key: key, is_exact_not_ancestor: is_exact }));
                }
            }
            dir = rustix::fs::openat(&dir, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        }
    }

    pub fn drain_events(&self, sink: &mut WatchEventSink<'_>) {
        let mut buffer = [0; 32 << 10];
        for _ in 0..MAX_READS_PER_DRAIN {
            let Ok(length) = rustix::io::read(&self.fd, &mut buffer) else { return };
            let Ok(root) = open_root(&self.root_real_path) else {
                sink.dirty_set.has_lost_changes = true;
                sink.root_may_have_moved = true;
                return;
            };
            let mut rest = &buffer[..length];
            while let Some(event_length) = bytes_at(rest, 0).map(u32::from_ne_bytes)
                && let Some(event) = rest.split_off(..event_length.max(1) as usize)
            {
                self.handle_event(&root, event, sink);
            }
        }
    }

    /// Records one event in the sink, or returns `None` if the event is short or its file has gone.
    ///
    /// An event is a 24-byte header with the mask at offset 8, followed by records. A record has its
    /// type at offset 0, its length at 2, a file handle at 12, and perhaps a name after the handle.
    fn handle_event(
        &self,
        root: &OwnedFd,
        event: &[u8],
        sink: &mut WatchEventSink<'_>,
    ) -> Option<()> {
        let mask = u64::from_ne_bytes(bytes_at(event, 8)?);
        sink.dirty_set.has_lost_changes |= mask & libc::FAN_Q_OVERFLOW != 0;
        let record = event.get(24..)?;
        let handle_end = 20 + u32::from_ne_bytes(bytes_at(record, 12)?) as usize;
        let handle = record.get(12..handle_end)?;
        if record[0] != libc::FAN_EVENT_INFO_TYPE_DFID_NAME {
            // An event that names no directory says that a file's number of hard links has changed.
            let file = ok_or_record_lost_change(open_by_handle(root, handle), sink)?;
            let stat = rustix::fs::fstat(file).ok()?;
            if stat.st_nlink > 0 {
                sink.dirty_set.dirty_inodes.insert(stat.st_ino);
            }
            return Some(());
        }

        let name = record[handle_end..].split(|&byte| byte == 0).next()?;
        let is_dir = mask & FAN_ONDIR != 0;
        let is_created = mask & CREATE_EVENTS != 0;
        let is_removed = mask & REMOVE_EVENTS != 0;
        let is_moved = mask & (FAN_MOVED_FROM | FAN_MOVED_TO) != 0;
        let mut dir_by_handle = self.dir_by_handle.lock();
        // Moving a directory changes the path of every directory beneath it.
        if (is_dir && is_moved) || dir_by_handle.len() > MAX_CACHED_DIR_HANDLES {
            dir_by_handle.clear();
        }
        if !dir_by_handle.contains_key(handle) {
            let resolved = ok_or_record_lost_change(self.resolve_dir_handle(root, handle), sink)?;
            dir_by_handle.insert(handle.into(), resolved);
        }
        match dir_by_handle.get(handle)? {
            Some(dir) if dir.is_exact_not_ancestor => {
                sink.record_event(&dir.dir_key, name, is_created, is_removed)
            }
            Some(ancestor) => sink.dirty_set.add(key::row_key_of_dir(&ancestor.dir_key), true),
            None if is_dir && (is_created || is_removed) => {
                let mut root_components = path::components(&self.root_real_path);
                sink.root_may_have_moved |= root_components.any(|component| component == name);
            }
            None => {}
        }
        Some(())
    }
}
