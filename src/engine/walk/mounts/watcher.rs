//! Detects that a file system was mounted or unmounted, by polling the kernel's mount table.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::table::MOUNT_TABLE_PATH;

/// An open handle on the mount table. The kernel reports each change once, to the first `poll` of
/// the handle after the change.
pub struct MountTableWatcher(File);

impl MountTableWatcher {
    pub fn new() -> io::Result<Self> {
        File::open(MOUNT_TABLE_PATH).map(Self)
    }

    /// Returns the descriptor to poll, for a caller that waits on other descriptors too.
    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(&self.0, PollFlags::PRI)
    }

    /// Returns whether the mount table has changed since the last poll. It does not block.
    pub fn has_changed(&self) -> bool {
        poll(&mut [self.poll_fd()], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }
}

impl AsRawFd for MountTableWatcher {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
