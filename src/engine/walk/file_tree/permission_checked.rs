//! Implements [`FileTree`] for the real file system as one user is allowed to see it.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::io::Errno;

use crate::engine::walk::{
    DirListing, DiskTree, FileTree, PosixPermissions, QueryingUser, ReadDirStatus, StartDir,
};
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The real file system, in which a directory can be opened only if the viewer may list it. Without
/// a viewer, nothing is checked.
pub struct PermissionCheckedTree {
    disk: DiskTree,
    viewer: Option<Arc<QueryingUser>>,
}

impl PermissionCheckedTree {
    pub fn new(viewer: Option<Arc<QueryingUser>>) -> Self {
        Self { disk: DiskTree::new(), viewer }
    }
}

impl FileTree for PermissionCheckedTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, path: &[u8]) -> io::Result<OwnedFd> {
        let dir = self.disk.open(base, path)?;
        if let Some(viewer) = &self.viewer {
            let (_, attributes) = self.disk.stat(Some(&dir), c".", AttributeMask::ALL)?;
            let permissions = PosixPermissions::read_from_fd(&dir, &attributes);
            if !viewer.may_list(&permissions) {
                return Err(Errno::ACCESS.into());
            }
        }
        Ok(dir)
    }

    fn read(
        &self,
        dir: &OwnedFd,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        self.disk.read(dir, start, listing)
    }

    fn stat(
        &self,
        base: Option<&OwnedFd>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        self.disk.stat(base, name, fields)
    }

    fn is_read_only_subvolume(&self, parent: &OwnedFd, name: &[u8]) -> bool {
        self.disk.is_read_only_subvolume(parent, name)
    }
}
