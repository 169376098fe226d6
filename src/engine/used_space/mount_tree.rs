//! Reads directories either by their real paths, or through a detached copy of a mount.
//!
//! `open_tree` copies one mount without the mounts on top of it, and attaches the copy nowhere. It
//! therefore shows what those mounts hide, changes no mount table, and vanishes once it is closed.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};

use crate::base::path;
use crate::engine::walk::{
    DirListing, FileTree, PermissionCheckedTree, QueryingUser, ReadDirStatus, StartDir,
};
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// A view of this machine's files. Its clones share one detached mount.
#[derive(Clone)]
pub struct MountTree {
    disk: Arc<PermissionCheckedTree>,
    viewer: Option<Arc<QueryingUser>>,
    detached_mount: Option<Arc<DetachedMount>>,
}

struct DetachedMount {
    top: OwnedFd,
    /// The place of the original mount. Paths in the copy are spelt as if it were mounted there.
    mount_point: Vec<u8>,
}

impl MountTree {
    /// Returns the files that paths lead to, as far as `viewer` may list them.
    pub fn visible_to(viewer: Option<Arc<QueryingUser>>) -> Self {
        let disk = Arc::new(PermissionCheckedTree::new(viewer.clone()));
        Self { disk, viewer, detached_mount: None }
    }

    /// Returns the files of the mount at `mount_point`, as if nothing were mounted beneath it. This
    /// needs `CAP_SYS_ADMIN`.
    pub fn without_submounts(mount_point: Vec<u8>) -> io::Result<Self> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_NO_AUTOMOUNT
            | OpenTreeFlags::AT_SYMLINK_NOFOLLOW;
        let top = open_tree(CWD, &mount_point[..], flags)?;
        let detached_mount = Some(Arc::new(DetachedMount { top, mount_point }));
        Ok(Self { detached_mount, ..Self::visible_to(None) })
    }

    /// Returns the kind and the attributes of the entry at which a walk is to start. It fails if the
    /// viewer could not get there.
    pub fn stat_top(&self, real_path: &[u8]) -> io::Result<(EntryKind, InodeAttributes)> {
        if let Some(viewer) = &self.viewer {
            viewer.check_path_access(real_path)?;
        }
        self.stat(None, &CString::new(real_path)?, AttributeMask::ALL)
    }
}

impl FileTree for MountTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, path: &[u8]) -> io::Result<OwnedFd> {
        let (None, Some(detached)) = (base, &self.detached_mount) else {
            return self.disk.open(base, path);
        };
        let relative =
            path::strip_ancestor(path, &detached.mount_point).ok_or(io::ErrorKind::NotFound)?;
        self.disk.open(Some(&detached.top), relative)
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
        if base.is_some() || self.detached_mount.is_none() {
            return self.disk.stat(base, name, fields);
        }
        let real_path = name.to_bytes();
        let parent = self.open(None, path::ancestor(real_path, 1))?;
        self.disk.stat(Some(&parent), &name[path::file_name_offset(real_path)..], fields)
    }

    fn is_read_only_subvolume(&self, parent: &OwnedFd, name: &[u8]) -> bool {
        self.disk.is_read_only_subvolume(parent, name)
    }
}
