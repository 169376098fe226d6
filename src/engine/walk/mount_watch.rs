//! Learns from the kernel that something was mounted or unmounted.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::mounts::MOUNT_TABLE_PATH;

/// The kernel reports each change of the table once, to the first `poll` of this that follows it.
pub struct MountTableWatcher(File);

impl MountTableWatcher {
    pub fn new() -> io::Result<Self> {
        File::open(MOUNT_TABLE_PATH).map(Self)
    }

    /// For a caller that waits on other descriptors too.
    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(&self.0, PollFlags::PRI)
    }

    /// Whether the table has changed since this was last polled. It does not wait.
    pub fn has_changed(&self) -> bool {
        poll(&mut [self.poll_fd()], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }
}

impl AsRawFd for MountTableWatcher {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
