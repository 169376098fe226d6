//! Defines [`FileTree`], the few file system calls that a walk makes, with implementations for the
//! real file system, for one user's view of it, and for a copy in memory.

pub mod btrfs;
pub mod disk;
pub mod links;
pub mod listing;
#[cfg(any(test, feature = "lab"))]
pub mod memory;
pub mod path_cursor;
pub mod permission_checked;
pub mod permissions;

use std::ffi::CStr;
use std::io;

use super::StartDir;
use crate::query::{AttributeMask, EntryKind, InodeAttributes};
use listing::DirListing;

/// Whether a directory has more entries to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadDirStatus {
    More,
    Done,
}

/// The file system calls that a walk makes. None of them follows a symbolic link.
pub trait FileTree: Send + Sync + 'static {
    /// An open directory.
    type Dir: Send + Sync;

    /// Opens the directory at `path` within `base`. Without a `base` the path must be absolute, and
    /// may be of any length.
    fn open(&self, base: Option<&Self::Dir>, path: &[u8]) -> io::Result<Self::Dir>;

    /// Appends the next entries of a directory to `listing`. `start` is the start path that the
    /// directory lies beneath, which tells the type of its file system.
    fn read(
        &self,
        dir: &Self::Dir,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus>;

    /// Returns the kind of the entry `name` within `base`, and at least the attributes in `fields`.
    fn stat(
        &self,
        base: Option<&Self::Dir>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)>;

    /// Returns whether the btrfs subvolume with this name in `parent` is read-only.
    fn is_read_only_subvolume(&self, _parent: &Self::Dir, _name: &[u8]) -> bool {
        false
    }
}
