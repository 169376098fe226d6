//! Decides what one user may list or read, by the kernel's rules for mode bits and POSIX access
//! control lists (ACLs).
//!
//! A node reads the disk with its own permissions, and often answers from its catalog, so it has to
//! apply these rules itself.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::path_cursor::PathCursor;
use crate::base::path;
use crate::engine::walk::DiskTree;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The extended attribute in which Linux stores an ACL.
const ACL_XATTR_NAME: &str = "system.posix_acl_access";
/// The length of the version number that precedes the entries of an ACL.
const ACL_HEADER_BYTES: usize = 4;
/// The tag of an ACL entry for a named user.
const ACL_USER: u16 = 2;
/// The tag of the ACL entry for the file's own group.
const ACL_GROUP_OBJ: u16 = 4;
/// The tag of an ACL entry for a named group.
const ACL_GROUP: u16 = 8;

/// The `x` bit, which on a directory allows looking up a name in it.
const SEARCH_PERMISSION: u32 = 1;
/// The `r` bit, which on a directory allows listing its names.
const READ_PERMISSION: u32 = 4;

/// The owner, mode and ACL of one directory or file. Catalogs store this struct in postcard, so it
/// cannot gain a field without a new version of their format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PosixPermissions {
    uid: u32,
    gid: u32,
    mode: u32,
    /// The ACL in the kernel's binary format. It is empty if there is none.
    acl: Vec<u8>,
}

struct AclEntry {
    tag: u16,
    permissions: u32,
    /// The user or group that the entry names.
    id: u32,
}

impl PosixPermissions {
    /// Combines `attributes` with the ACL that `get_acl` writes into a buffer. If the ACL cannot be
    /// read, only the owner keeps any permissions, since the ACL might deny the others.
    fn read(
        attributes: &InodeAttributes,
        get_acl: impl Fn(&mut [u8]) -> Result<usize, Errno>,
    ) -> Self {
        let InodeAttributes { uid, gid, mode, .. } = *attributes;
        let read_into = |buffer: &mut [u8]| get_acl(buffer).map(|length| buffer[..length].to_vec());
        let acl = match read_into(&mut [0; 512]) {
            Err(Errno::RANGE) => read_into(&mut vec![0; 64 << 10]),
            other => other,
        };
        match acl {
            Ok(acl) => Self { uid, gid, mode, acl },
            Err(Errno::NODATA | Errno::NOTSUP) => Self { uid, gid, mode, acl: Vec::new() },
            Err(_) => Self { uid, gid, mode: mode & 0o700, acl: Vec::new() },
        }
    }

    /// Reads the permissions of the entry at `real_path`, whose attributes are already known.
    pub fn read_at_path(real_path: &[u8], attributes: &InodeAttributes) -> Self {
        Self::read(attributes, |buffer| rustix::fs::lgetxattr(real_path, ACL_XATTR_NAME, buffer))
    }

    /// Reads the permissions of an open file or directory, whose attributes are already known.
    pub(super) fn read_from_fd(fd: impl AsFd, attributes: &InodeAttributes) -> Self {
        Self::read(attributes, |buffer| rustix::fs::fgetxattr(&fd, ACL_XATTR_NAME, buffer))
    }

    /// Returns the permissions of each directory above `real_path` that not everyone may list.
    pub fn of_restricted_ancestors(real_path: &[u8]) -> impl Iterator<Item = Self> {
        let depth = path::components(real_path).count() as u32;
        let ancestors = (1..=depth).map(|levels| path::ancestor(real_path, levels));
        let read_permissions = |dir: &[u8]| {
            // A directory that cannot be examined gets the mode 0, which lets nobody in.
            let found = DiskTree::new().stat_path(dir, AttributeMask::ALL);
            let attributes = found.map(|(_, attributes)| attributes).unwrap_or_default();
            Self::read_at_path(dir, &attributes)
        };
        ancestors.map(read_permissions).filter(|permissions| !permissions.is_listable_by_all())
    }

    /// Returns whether every user may list the directory.
    pub fn is_listable_by_all(&self) -> bool {
        self.mode & 0o555 == 0o555 && self.acl.is_empty()
    }

    fn acl_entries(&self) -> impl Iterator<Item = AclEntry> {
        let (entries, _) = self.acl.get(ACL_HEADER_BYTES..).unwrap_or_default().as_chunks::<8>();
        entries.iter().map(|bytes| AclEntry {
            tag: u16::from_le_bytes([bytes[0], bytes[1]]),
            permissions: u16::from_le_bytes([bytes[2], bytes[3]]).into(),
            id: u32::from_le_bytes([bytes[4], bytes[5], bytes[6], bytes[7]]),
        })
    }
}

/// A user whose query may see only what their own file permissions allow.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct QueryingUser {
    /// The user's id, or `None` if this machine has no account for them.
    pub uid: Option<u32>,
    pub groups: Vec<u32>,
}

impl QueryingUser {
    /// Returns whether the user may both list a directory and look up its entries. Read permission
    /// alone is not enough, because answers also show the entries' attributes.
    pub fn may_list(&self, dir: &PosixPermissions) -> bool {
        self.has_permission(READ_PERMISSION, dir) && self.may_search(dir)
    }

    /// Returns whether the user may look up a name in a directory.
    pub fn may_search(&self, dir: &PosixPermissions) -> bool {
        self.has_permission(SEARCH_PERMISSION, dir)
    }

    /// Returns whether the user could have opened this file for reading themselves.
    pub fn may_read(&self, file: &File) -> io::Result<bool> {
        let real_path = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        let metadata = file.metadata()?;
        let attributes = InodeAttributes {
            uid: metadata.uid(),
            gid: metadata.gid(),
            mode: metadata.mode(),
            ..InodeAttributes::default()
        };
        let permissions = PosixPermissions::read_from_fd(file, &attributes);
        Ok(self.has_permission(READ_PERMISSION, &permissions)
            && self.check_path_access(&real_path.into_os_string().into_vec()).is_ok())
    }

    /// Applies the access check algorithm of acl(5) for the permission bits `wanted`.
    fn has_permission(&self, wanted: u32, file: &PosixPermissions) -> bool {
        let grants = |permissions: u32| permissions & wanted == wanted;
        if self.uid == Some(file.uid) {
            return grants(file.mode >> 6);
        }
        // With an ACL, the mode's group bits are a mask on its entries. If they are all off, the
        // kernel does not consult the ACL.
        let group_bits = (file.mode >> 3) & 7;
        let is_in_file_group = self.groups.contains(&file.gid);
        if group_bits == 0 || file.acl_entries().next().is_none() {
            return grants(if is_in_file_group { group_bits } else { file.mode });
        }
        let names_user = |entry: &AclEntry| entry.tag == ACL_USER && Some(entry.id) == self.uid;
        if let Some(entry) = file.acl_entries().find(names_user) {
            return grants(entry.permissions & group_bits);
        }
        let names_own_group = |entry: &AclEntry| match entry.tag {
            ACL_GROUP_OBJ => is_in_file_group,
            ACL_GROUP => self.groups.contains(&entry.id),
            _ => false,
        };
        let mut group_entries = file.acl_entries().filter(names_own_group).peekable();
        if group_entries.peek().is_none() {
            return grants(file.mode);
        }
        group_entries.any(|entry| grants(entry.permissions & group_bits))
    }

    /// Follows a path as the kernel would for this user. It fails at the first directory that they
    /// may not search, so the error reveals nothing about what lies beyond it.
    pub fn check_path_access(&self, given: &[u8]) -> io::Result<()> {
        let disk = DiskTree::new();
        let mut cursor = PathCursor::new(given);
        while let Some(name) = cursor.next_name() {
            let dir = cursor.resolved_prefix();
            let (kind, attributes) = disk.stat_path(dir, AttributeMask::ALL)?;
            if kind != EntryKind::Dir {
                return Err(Errno::NOTDIR.into());
            }
            if !self.may_search(&PosixPermissions::read_at_path(dir, &attributes)) {
                return Err(Errno::ACCESS.into());
            }
            let next = match &name[..] {
                b"." => continue,
                b".." => path::ancestor(dir, 1).to_vec(),
                _ => path::join(dir, &name),
            };
            let (next_kind, _) = disk.stat_path(&next, AttributeMask::ALL)?;
            if next_kind == EntryKind::Symlink {
                cursor.follow_link(&next)?;
            } else {
                cursor.move_to(next);
            }
        }
        Ok(())
    }
}
