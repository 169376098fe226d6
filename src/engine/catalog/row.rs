//! The row that a catalog stores for each entry of the file system.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::key::RowKey;
use crate::engine::walk::{PosixPermissions, WalkBoundary};
use crate::query::{EntryKind, InodeAttributes};

/// One entry of the file system, or a placeholder for something that was not read.
#[derive(Clone, Debug, PartialEq)]
pub struct CatalogRow {
    /// The key of the directory that contains the entry.
    pub parent_dir_key: Arc<[u8]>,
    pub name: Box<[u8]>,
    pub kind: EntryKind,
    /// The catalog stores neither `atime` nor the device, so both are 0 here.
    pub attributes: InodeAttributes,
    pub marker: Option<Box<RowMarker>>,
}

/// Extra information that only a few rows of a catalog need.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RowMarker {
    /// The row is a directory that not every user may list.
    Restricted(PosixPermissions),
    /// The row is a placeholder for an entry that could not be read, with the `errno`. If its name is
    /// empty, it is the directory that could not be listed.
    ReadFailed(i32),
    /// The row is a placeholder for a directory that the catalog does not enter.
    NotEntered(WalkBoundary),
    /// The row is a file with several hard links, on another device than the root. Its inode number
    /// is unique only on that device, which is a btrfs subvolume or a layer of an overlay file system.
    OnDevice(u64),
}

/// One step of a change to a catalog. A row that is modified is removed and then added again.
#[derive(Clone, Copy)]
pub enum RowChange<'a> {
    Added(&'a CatalogRow),
    Removed(&'a CatalogRow),
}

impl<'a> RowChange<'a> {
    pub fn row(self) -> &'a CatalogRow {
        let (Self::Added(row) | Self::Removed(row)) = self;
        row
    }
}

impl CatalogRow {
    pub fn read_failure(dir: &Arc<[u8]>, name: &[u8], error: &std::io::Error) -> Self {
        let errno = error.raw_os_error().unwrap_or(libc::EIO);
        Self::unread_placeholder(dir, name, RowMarker::ReadFailed(errno))
    }

    /// Creates a row that stands for something that was not read. Its kind has no meaning.
    pub fn unread_placeholder(dir: &Arc<[u8]>, name: &[u8], marker: RowMarker) -> Self {
        Self {
            parent_dir_key: dir.clone(),
            name: name.into(),
            kind: EntryKind::Fifo,
            attributes: InodeAttributes::default(),
            marker: Some(Box::new(marker)),
        }
    }

    pub fn key(&self) -> RowKey<'_> {
        (&self.parent_dir_key, &self.name)
    }

    /// Returns whether the row stands for an entry that could not be read or is not entered.
    pub fn is_placeholder(&self) -> bool {
        matches!(self.marker.as_deref(), Some(RowMarker::ReadFailed(_) | RowMarker::NotEntered(_)))
    }

    pub fn is_permission_restricted_dir(&self) -> bool {
        matches!(self.marker.as_deref(), Some(RowMarker::Restricted(_)))
    }

    pub fn not_entered_reason(&self) -> Option<WalkBoundary> {
        match self.marker.as_deref() {
            Some(RowMarker::NotEntered(boundary)) => Some(*boundary),
            _ => None,
        }
    }

    pub fn has_other_hard_links(&self) -> bool {
        self.kind != EntryKind::Dir && self.attributes.hard_link_count > 1
    }
}
