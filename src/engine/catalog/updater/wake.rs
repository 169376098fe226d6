//! Puts a catalog's updater to sleep until a request, a file system event or a change of mounts.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::engine::catalog::shared_state::Catalog;
use crate::engine::walk::MountTableWatcher;

/// The kinds of change that the kernel reported while a catalog's updater was asleep.
#[derive(Clone, Copy)]
pub struct KernelWakeReasons {
    pub have_mounts_changed: bool,
    pub has_file_events: bool,
}

/// Sleeps until another thread wakes the updater, or the timeout passes.
pub fn wait_for_wakeup(catalog: &Catalog, timeout: Duration) {
    wait_for_wakeup_or_events(catalog, None, None, timeout);
}

/// Sleeps until another thread wakes the updater, the mount table changes, `event_fd` has file system
/// events, or the timeout passes.
pub fn wait_for_wakeup_or_events(
    catalog: &Catalog,
    mount_watcher: Option<&MountTableWatcher>,
    event_fd: Option<BorrowedFd<'_>>,
    timeout: Duration,
) -> KernelWakeReasons {
    let mut fds = vec![PollFd::new(&catalog.wake_fd, PollFlags::IN)];
    fds.extend(mount_watcher.map(MountTableWatcher::poll_fd));
    let event_fd_index = fds.len();
    fds.extend(event_fd.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
    // A signal may interrupt the poll, which is only an early wakeup.
    let _ = poll(&mut fds, Timespec::try_from(timeout).ok().as_ref());
    // Reading resets the eventfd. It fails if nobody has written to it, which is no error.
    let _ = rustix::io::read(&catalog.wake_fd, &mut [0; 8]);
    let is_ready = |fd: &PollFd<'_>| !fd.revents().is_empty();
    KernelWakeReasons {
        have_mounts_changed: fds[1..event_fd_index].iter().any(is_ready),
        has_file_events: fds[event_fd_index..].iter().any(is_ready),
    }
}
