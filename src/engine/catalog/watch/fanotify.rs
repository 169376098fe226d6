//! fanotify: one mark for a whole file system. It takes `CAP_SYS_ADMIN`, `CAP_DAC_READ_SEARCH` and
//! Linux 5.9. An event names a directory by a handle, which is opened to learn its path.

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

use super::News;
use crate::base::path;
use crate::engine::catalog::row;

const CAME: u64 = FAN_CREATE | FAN_MOVED_TO;
const WENT: u64 = FAN_DELETE | FAN_MOVED_FROM;
const MOST_READS: usize = 128;
const MOST_REMEMBERED: usize = 16_384;
/// A `file_handle` at its largest: its length, its type and 128 bytes.
type Handle = [u32; 34];

pub struct Fanotify {
    group: OwnedFd,
    real: Vec<u8>,
    /// For each handle, or `None` for a directory outside the root.
    places: Mutex<HashMap<Vec<u8>, Option<Place>>>,
}

struct Place {
    key: Vec<u8>,
    /// If not, the directory is somewhere beneath.
    is_exact: bool,
}

fn descriptor(result: libc::c_int) -> io::Result<OwnedFd> {
    match result {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the call that gave this opened it, and nothing else owns it.
        raw => Ok(unsafe { OwnedFd::from_raw_fd(raw) }),
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Handles are opened through it. It is not kept open, since that would prevent an unmount.
fn open_root(real: &[u8]) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(real, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}

/// A handle fails if its file has gone, of which another event tells. Any other failure loses news.
fn unless_gone<T>(outcome: io::Result<T>, news: &mut News<'_>) -> Option<T> {
    let is_gone =
        |error: &io::Error| matches!(error.raw_os_error(), Some(libc::ESTALE | libc::ENOENT));
    outcome.inspect_err(|error| news.doubts.is_lost |= !is_gone(error)).ok()
}

impl Fanotify {
    pub fn new(real: &[u8]) -> io::Result<Self> {
        let root = open_root(real)?;
        let flags = libc::FAN_CLOEXEC
            | libc::FAN_NONBLOCK
            | libc::FAN_REPORT_DFID_NAME
            | libc::FAN_REPORT_FID;
        // SAFETY: the call takes only integers.
        let group = descriptor(unsafe { libc::fanotify_init(flags, libc::O_RDONLY as _) })?;
        let events = CAME | WENT | FAN_MODIFY | FAN_ATTRIB | FAN_CLOSE_WRITE | FAN_ONDIR;
        let how = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
        let (mut handle, mut mount): (Handle, _) = ([128; 34], 0);
        let (group_fd, root_fd, here) = (group.as_raw_fd(), root.as_raw_fd(), c".".as_ptr());
        // SAFETY: the path is a C string, and the handle has the room that its first field says.
        let has_failed = unsafe {
            libc::fanotify_mark(group_fd, how, events, root_fd, here) < 0
                || libc::name_to_handle_at(root_fd, here, handle.as_mut_ptr().cast(), &mut mount, 0)
                    < 0
        };
        if has_failed {
            return Err(io::Error::last_os_error());
        }
        let fanotify = Self { group, real: real.into(), places: Mutex::default() };
        // Some file systems give handles that they cannot open again.
        let own = fanotify.place(&root, handle.map(u32::to_ne_bytes).as_flattened())?;
        own.filter(|own| own.key.is_empty())
            .map(|_| fanotify)
            .ok_or(io::ErrorKind::Unsupported.into())
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.group.as_fd()
    }

    pub fn has_mark(&self) -> bool {
        let about =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.group.as_raw_fd()));
        about.is_ok_and(|about| about.contains("fanotify sdev:"))
    }

    fn open(root: &OwnedFd, bytes: &[u8]) -> io::Result<OwnedFd> {
        let mut handle: Handle = [0; 34];
        for (word, bytes) in handle.iter_mut().zip(bytes.chunks(4)) {
            *word =
                u32::from_ne_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
        }
        let (root, flags) = (root.as_raw_fd(), libc::O_PATH | libc::O_CLOEXEC);
        // SAFETY: the kernel refuses a length over 128, which is the room that the handle has.
        descriptor(unsafe { libc::open_by_handle_at(root, handle.as_mut_ptr().cast(), flags) })
    }

    /// The kernel cannot spell a very long path. Then this is the deepest directory above that it can.
    fn place(&self, root: &OwnedFd, handle: &[u8]) -> io::Result<Option<Place>> {
        let (mut dir, mut is_exact) = (Self::open(root, handle)?, true);
        loop {
            match std::fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())) {
                Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => is_exact = false,
                real => {
                    let key = row::key_of(&real?.into_os_string().into_vec(), &self.real);
                    return Ok(key.map(|key| Place { key, is_exact }));
                }
            }
            dir = rustix::fs::openat(&dir, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        }
    }

    pub fn drain(&self, news: &mut News<'_>) {
        let mut buffer = [0; 32 << 10];
        for _ in 0..MOST_READS {
            let Ok(length) = rustix::io::read(&self.group, &mut buffer) else { return };
            let Ok(root) = open_root(&self.real) else {
                (news.doubts.is_lost, news.is_uprooted) = (true, true);
                return;
            };
            let mut rest = &buffer[..length];
            while let Some(event) = field(rest, 0)
                .and_then(|length| rest.split_off(..u32::from_ne_bytes(length).max(1) as usize))
            {
                self.take(&root, event, news);
            }
        }
    }

    /// An event is a header of 24 bytes with the mask at 8, and then records. Each of those has its
    /// type, its length at 2, a handle at 12, and perhaps a name after that.
    fn take(&self, root: &OwnedFd, event: &[u8], news: &mut News<'_>) -> Option<()> {
        let mask = u64::from_ne_bytes(field(event, 8)?);
        news.doubts.is_lost |= mask & libc::FAN_Q_OVERFLOW != 0;
        let record = event.get(24..)?;
        let handle_end = 20 + u32::from_ne_bytes(field(record, 12)?) as usize;
        let (handle, name) = (record.get(12..handle_end)?, record.get(handle_end..)?);
        if record[0] != libc::FAN_EVENT_INFO_TYPE_DFID_NAME {
            // With no directory, it says that a file's count of links has changed.
            let file = rustix::fs::fstat(unless_gone(Self::open(root, handle), news)?).ok()?;
            news.doubts.inodes.extend((file.st_nlink > 0).then_some(file.st_ino));
            return Some(());
        }
        let (name, mut places) = (name.split(|&byte| byte == 0).next()?, self.places.lock());
        let has_moved_dir = mask & FAN_ONDIR != 0 && mask & (FAN_MOVED_FROM | FAN_MOVED_TO) != 0;
        if has_moved_dir || places.len() > MOST_REMEMBERED {
            places.clear();
        }
        if !places.contains_key(handle) {
            places.insert(handle.into(), unless_gone(self.place(root, handle), news)?);
        }
        match places.get(handle)? {
            Some(Place { key, is_exact: false }) => news.doubts.add(row::own_row(key), true),
            Some(Place { key, .. }) => news.of_entry(key, name, mask & CAME != 0, mask & WENT != 0),
            None if mask & FAN_ONDIR != 0 && mask & (CAME | WENT) != 0 => {
                news.is_uprooted |= path::components(&self.real).any(|above| above == name);
            }
            None => {}
        }
        Some(())
    }
}
