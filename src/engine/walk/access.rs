//! What one user may list, by the kernel's rules for modes and POSIX access lists.
//!
//! A node reads with its own rights, and from its catalog, so it has to apply the rules itself.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::{DirListing, DiskTree, FileTree, ReadDirStatus, StartDir};
use crate::base::path;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

const ACL_XATTR_NAME: &str = "system.posix_acl_access";
const SEARCH_PERMISSION: u32 = 1;
const READ_PERMISSION: u32 = 4;
const MAX_LINKS: usize = 40;

/// Who may do what with one directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PosixPermissions {
    uid: u32,
    gid: u32,
    mode: u32,
    /// The access list as the kernel gives it, or nothing.
    acl: Vec<u8>,
}

impl PosixPermissions {
    /// Where the list cannot be read, only the owner is let in.
    fn read(dir: &InodeAttributes, get: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Self {
        let InodeAttributes { uid, gid, mode, .. } = *dir;
        let within = |room: &mut [u8]| get(room).map(|length| room[..length].to_vec());
        let list = match within(&mut [0; 512]) {
            Err(Errno::RANGE) => within(&mut vec![0; 64 << 10]),
            other => other,
        };
        match list {
            Ok(list) => Self { uid, gid, mode, acl: list },
            Err(Errno::NODATA | Errno::NOTSUP) => Self { uid, gid, mode, acl: Vec::new() },
            Err(_) => Self { uid, gid, mode: mode & 0o700, acl: Vec::new() },
        }
    }

    pub fn read_at_path(real: &[u8], dir: &InodeAttributes) -> Self {
        Self::read(dir, |into| rustix::fs::lgetxattr(real, ACL_XATTR_NAME, into))
    }

    /// Those of the directories above `real` that are not open.
    pub fn of_restricted_ancestors(real: &[u8]) -> impl Iterator<Item = Self> {
        let dirs =
            (1..=path::components(real).count() as u32).map(|levels| path::ancestor(real, levels));
        let guard = |dir: &[u8]| {
            let found = DiskTree::new().stat(None, &CString::new(dir).ok()?, AttributeMask::ALL);
            Some(Self::read_at_path(
                dir,
                &found.map(|(_, attributes)| attributes).unwrap_or_default(),
            ))
        };
        dirs.filter_map(guard).filter(|guard| !guard.is_listable_by_all())
    }

    /// Whether anyone at all may list the directory.
    pub fn is_listable_by_all(&self) -> bool {
        self.mode & 0o555 == 0o555 && self.acl.is_empty()
    }

    /// Each entry's tag, permissions and id.
    fn acl_entries(&self) -> impl Iterator<Item = (u16, u32, u32)> + Clone {
        let entries = self.acl.get(4..).unwrap_or_default().as_chunks().0.iter();
        entries.map(|&[a, b, c, d, e, f, g, h]| {
            let (tag, rights) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
            (tag, rights.into(), u32::from_le_bytes([e, f, g, h]))
        })
    }
}

/// A user who does not see everything. One that this machine does not know has no uid.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Viewer {
    pub uid: Option<u32>,
    pub groups: Vec<u32>,
}

impl Viewer {
    /// Names alone, without the right to look at them, count as not listing.
    pub fn may_list(&self, guard: &PosixPermissions) -> bool {
        self.has_permission(READ_PERMISSION, guard) && self.has_permission(SEARCH_PERMISSION, guard)
    }

    pub fn may_search(&self, guard: &PosixPermissions) -> bool {
        self.has_permission(SEARCH_PERMISSION, guard)
    }

    /// Whether they could have opened this file for reading themselves.
    pub fn may_read(&self, file: &File) -> io::Result<bool> {
        let real = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        let about = file.metadata()?;
        let (uid, gid, mode) = (about.uid(), about.gid(), about.mode());
        let attributes = InodeAttributes { uid, gid, mode, ..InodeAttributes::default() };
        let guard = PosixPermissions::read(&attributes, |into| {
            rustix::fs::fgetxattr(file, ACL_XATTR_NAME, into)
        });
        Ok(self.has_permission(READ_PERMISSION, &guard)
            && self.check_path_access(&real.into_os_string().into_vec()).is_ok())
    }

    fn has_permission(&self, wanted: u32, guard: &PosixPermissions) -> bool {
        const USER: u16 = 2;
        const OWNING_GROUP: u16 = 4;
        const GROUP: u16 = 8;
        let grants = |rights: u32| rights & wanted == wanted;
        // With a list, the group's bits of the mode are its mask. If they are all off, the kernel
        // does not consult the list.
        let mask = guard.mode >> 3 & 7;
        let mut entries = guard.acl_entries().filter(|_| mask != 0);
        let in_group = self.groups.contains(&guard.gid);
        if self.uid == Some(guard.uid) {
            return grants(guard.mode >> 6);
        } else if entries.clone().next().is_none() {
            return grants(if in_group { mask } else { guard.mode });
        }
        let is_ours = |&(tag, _, id): &(u16, u32, u32)| {
            tag == OWNING_GROUP && in_group || tag == GROUP && self.groups.contains(&id)
        };
        let mut groups = entries.clone().filter(is_ours).peekable();
        match entries.find(|&(tag, _, id)| tag == USER && Some(id) == self.uid) {
            Some((_, rights, _)) => grants(rights & mask),
            None if groups.peek().is_some() => groups.any(|(_, rights, _)| grants(rights & mask)),
            None => grants(guard.mode),
        }
    }

    /// Follows a path as the kernel would for this user. It fails at the first directory that they
    /// may not search, so the error says nothing of what lies beyond.
    pub fn check_path_access(&self, given: &[u8]) -> io::Result<()> {
        let stat = |at: &[u8]| DiskTree::new().stat(None, &CString::new(at)?, AttributeMask::ALL);
        let backwards =
            |at: &[u8]| path::components(at).rev().map(<[u8]>::to_vec).collect::<Vec<_>>();
        let (mut real, mut ahead, mut links) = (b"/".to_vec(), backwards(given), 0);
        while let Some(name) = ahead.pop() {
            let (kind, dir) = stat(&real)?;
            if kind != EntryKind::Dir {
                return Err(Errno::NOTDIR.into());
            } else if !self
                .has_permission(SEARCH_PERMISSION, &PosixPermissions::read_at_path(&real, &dir))
            {
                return Err(Errno::ACCESS.into());
            }
            let next = match &name[..] {
                b"." => continue,
                b".." => path::ancestor(&real, 1).to_vec(),
                _ => path::join(&real, &name),
            };
            if stat(&next)?.0 != EntryKind::Symlink {
                real = next;
                continue;
            }
            links += 1;
            if links > MAX_LINKS {
                return Err(Errno::LOOP.into());
            }
            let target = std::fs::read_link(path::as_std_path(&next))?.into_os_string().into_vec();
            real.truncate(if target.starts_with(b"/") { 1 } else { real.len() });
            ahead.extend(backwards(&target));
        }
        Ok(())
    }
}

/// The disk as one user may see it, or whole. It checks each directory as it is opened.
pub struct PermissionCheckedTree {
    disk: DiskTree,
    viewer: Option<Arc<Viewer>>,
}

impl PermissionCheckedTree {
    pub fn new(viewer: Option<Arc<Viewer>>) -> Self {
        Self { disk: DiskTree::new(), viewer }
    }
}

impl FileTree for PermissionCheckedTree {
    type Dir = OwnedFd;

    fn open(&self, base: Option<&OwnedFd>, path: &[u8]) -> io::Result<OwnedFd> {
        let dir = self.disk.open(base, path)?;
        if let Some(viewer) = &self.viewer {
            let (_, attributes) = self.disk.stat(Some(&dir), c".", AttributeMask::ALL)?;
            let get = |into: &mut [u8]| rustix::fs::fgetxattr(&dir, ACL_XATTR_NAME, into);
            if !viewer.may_list(&PosixPermissions::read(&attributes, get)) {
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
