//! inotify: a watch for each directory.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};
use rustix::io::Errno;

use super::News;
use crate::engine::catalog::root_dir::Dir;
use crate::engine::catalog::row;

const MOST_AT_ONCE: usize = 32_768;

pub struct Inotify {
    descriptor: OwnedFd,
    watches: Mutex<Watches>,
}

#[derive(Default)]
struct Watches {
    dirs: HashMap<i32, Arc<[u8]>>,
    /// The directories that could have none. A later scan tries them again.
    refused: HashSet<Arc<[u8]>>,
}

impl Inotify {
    pub fn new() -> io::Result<Self> {
        let descriptor = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { descriptor, watches: Mutex::default() })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }

    pub fn gap(&self) -> Option<String> {
        let refused = self.watches.lock().refused.len();
        (refused > 0).then(|| {
            format!("{refused} directories are past the kernel's limit; raise the sysctl fs.inotify.max_user_watches")
        })
    }

    pub fn watch(&self, dir: &Dir) {
        let flags = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::MOVE_SELF
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::EXCL_UNLINK
            | WatchFlags::ONLYDIR;
        // Under the lock, so that no event is read for a watch that is not yet known.
        let mut watches = self.watches.lock();
        match inotify::add_watch(&self.descriptor, dir.short_path(b"."), flags) {
            Ok(watch) => {
                watches.dirs.insert(watch, dir.key.clone());
                watches.refused.remove(&dir.key);
            }
            Err(Errno::NOSPC | Errno::NOMEM) => _ = watches.refused.insert(dir.key.clone()),
            Err(_) => {}
        }
    }

    pub fn forget(&self, subtrees: &HashSet<Vec<u8>>) {
        if subtrees.is_empty() {
            return;
        }
        let Watches { dirs, refused } = &mut *self.watches.lock();
        let is_gone = |dir: &[u8]| match subtrees.len() {
            ..8 => subtrees.iter().any(|top| row::is_within(dir, top)),
            _ => row::ancestors(dir).any(|dir| subtrees.contains(dir)),
        };
        refused.retain(|dir| !is_gone(dir));
        for (watch, _) in dirs.extract_if(|_, dir| is_gone(dir)) {
            // It fails if the directory was removed, which has ended the watch already.
            let _ = inotify::remove_watch(&self.descriptor, watch);
        }
    }

    pub fn drain(&self, news: &mut News<'_>) {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let (mut events, mut count) = (Reader::new(&self.descriptor, &mut buffer), 0);
        while count < MOST_AT_ONCE || !events.is_buffer_empty() {
            let Ok(event) = events.next() else { break };
            let (has, mut watches) =
                (|flags| event.events().intersects(flags), self.watches.lock());
            count += 1;
            news.doubts.is_lost |= has(ReadFlags::QUEUE_OVERFLOW);
            let Some(dir) = watches.dirs.get(&event.wd()) else { continue };
            news.is_uprooted |= dir.is_empty() && has(ReadFlags::MOVE_SELF);
            // A new root may have the old one's inode number, and so look as if nothing had happened.
            news.is_cut_off |= dir.is_empty() && has(ReadFlags::IGNORED);
            let name = event.file_name().unwrap_or_default().to_bytes();
            let has_come = has(ReadFlags::CREATE | ReadFlags::MOVED_TO);
            news.of_entry(dir, name, has_come, has(ReadFlags::DELETE | ReadFlags::MOVED_FROM));
            if has(ReadFlags::IGNORED) {
                watches.dirs.remove(&event.wd());
            }
        }
    }
}
