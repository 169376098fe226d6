//! A directory beneath a catalogued root that is open for reading.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use crate::base::path;
use crate::engine::walk::StartDir;

/// A name can be appended to a shorter path without passing the kernel's limit of 4096 bytes.
const MAX_DIRECT_PATH_BYTES: usize = 3000;

/// An open directory, with its key in the catalog and its paths.
pub struct OpenCatalogDir {
    pub dir_key: Arc<[u8]>,
    pub fd: OwnedFd,
    /// The root and the mounts beneath it, as they were when this directory was opened.
    pub root_start_dir: Arc<StartDir>,
    /// The path that answers show, which may go through symbolic links.
    pub display_path: Vec<u8>,
    pub real_path: Vec<u8>,
}

impl OpenCatalogDir {
    /// Returns a path to an entry that is short enough for a system call, however deep the entry is.
    pub fn syscall_safe_entry_path(&self, name: &[u8]) -> Vec<u8> {
        if self.real_path.len() < MAX_DIRECT_PATH_BYTES {
            return path::join(&self.real_path, name);
        }
        path::join(format!("/proc/self/fd/{}", self.fd.as_raw_fd()).as_bytes(), name)
    }
}
