//! Watches a root with inotify, which needs no privileges but one watch for each directory.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};
use rustix::io::Errno;
use tracing::debug;

use super::event_sink::WatchEventSink;
use crate::engine::catalog::key;
use crate::engine::catalog::open_dir::OpenCatalogDir;

const MAX_EVENTS_PER_DRAIN: usize = 32_768;

pub struct InotifyWatcher {
    fd: OwnedFd,
    watches: Mutex<InotifyWatches>,
}

#[derive(Default)]
struct InotifyWatches {
    dir_by_descriptor: HashMap<i32, Arc<[u8]>>,
    /// The directories for which the kernel had no watch left. A later scan tries them again.
    unwatched_dirs: HashSet<Arc<[u8]>>,
}

impl InotifyWatcher {
    pub fn new() -> io::Result<Self> {
        let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { fd, watches: Mutex::default() })
    }

    pub fn event_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn missed_events_reason(&self) -> Option<String> {
        let count = self.watches.lock().unwatched_dirs.len();
        (count > 0).then(|| {
            format!("{count} directories are past the kernel's limit; raise the sysctl fs.inotify.max_user_watches")
        })
    }

    pub fn watch_dir(&self, dir: &OpenCatalogDir) {
        let flags = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::MOVE_SELF
            | WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::EXCL_UNLINK
            | WatchFlags::ONLYDIR;
        // The watch is added under the lock, so that none of its events is read before it is in the map.
        let mut watches = self.watches.lock();
        match inotify::add_watch(&self.fd, dir.syscall_safe_entry_path(b"."), flags) {
            Ok(descriptor) => {
                watches.dir_by_descriptor.insert(descriptor, dir.dir_key.clone());
                watches.unwatched_dirs.remove(&dir.dir_key);
            }
            Err(Errno::NOSPC | Errno::NOMEM) => {
                watches.unwatched_dirs.insert(dir.dir_key.clone());
            }
            Err(error) => debug!(%error, "cannot watch a directory; it may have been removed"),
        }
    }

    pub fn unwatch_subtrees(&self, subtrees: &HashSet<Vec<u8>>) {
        if subtrees.is_empty() {
            return;
        }
        let InotifyWatches { dir_by_descriptor, unwatched_dirs } = &mut *self.watches.lock();
        // Comparing with a few subtrees is faster than hashing every ancestor of a directory.
        let is_in_subtrees = |dir: &[u8]| match subtrees.len() {
            ..8 => subtrees.iter().any(|subtree| key::is_within(dir, subtree)),
            _ => key::self_and_ancestors(dir).any(|ancestor| subtrees.contains(ancestor)),
        };
        unwatched_dirs.retain(|dir| !is_in_subtrees(dir));
        for (descriptor, _) in dir_by_descriptor.extract_if(|_, dir| is_in_subtrees(dir)) {
            // This fails if the directory was removed, which has ended the watch already.
            let _ = inotify::remove_watch(&self.fd, descriptor);
        }
    }

    pub fn drain_events(&self, sink: &mut WatchEventSink<'_>) {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut events = Reader::new(&self.fd, &mut buffer);
        let mut event_count = 0;
        while event_count < MAX_EVENTS_PER_DRAIN || !events.is_buffer_empty() {
            let Ok(event) = events.next() else { break };
            event_count += 1;
            let has_any = |flags| event.events().intersects(flags);
            sink.dirty_set.has_lost_changes |= has_any(ReadFlags::QUEUE_OVERFLOW);

            let mut watches = self.watches.lock();
            let Some(dir) = watches.dir_by_descriptor.get(&event.wd()) else { continue };
            let is_root = dir.is_empty();
            sink.root_may_have_moved |= is_root && has_any(ReadFlags::MOVE_SELF);
            // A new root may reuse the old root's inode number, so only this event reveals the change.
            sink.has_lost_root_watch |= is_root && has_any(ReadFlags::IGNORED);

            let name = event.file_name().unwrap_or_default().to_bytes();
            let is_created = has_any(ReadFlags::CREATE | ReadFlags::MOVED_TO);
            let is_removed = has_any(ReadFlags::DELETE | ReadFlags::MOVED_FROM);
            sink.record_event(dir, name, is_created, is_removed);
            if has_any(ReadFlags::IGNORED) {
                watches.dir_by_descriptor.remove(&event.wd());
            }
        }
    }
}
