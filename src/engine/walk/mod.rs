//! Reading directories.
//!
//! [`locate`] turns roots and paths into [`StartDir`]s that share no file. A [`WalkContext`] is a plan
//! about to be run from them, and [`full_walk`] runs it exactly. All of it happens on the threads of a
//! [`ThreadPool`], so that a mount which never answers costs a thread and not the query.
//! [`coverage`] says where reading stops, and what an answer says about the rest.

pub mod absolute;
mod access;
mod aliases;
mod automount;
mod collectors;
mod comparison;
mod context;
mod coverage;
mod disk;
mod evidence;
mod exports;
mod fingerprint;
mod full_walk;
mod identity;
mod left_out;
mod listing;
mod locate;
mod location;
#[cfg(any(test, feature = "lab"))]
mod memory;
mod mount_watch;
mod mounts;
mod overlap;
mod provenance;
mod reader;
mod resolve;
mod roots;
mod subvolume;
#[cfg(test)]
mod tests;
mod thread_pool;
mod watchdog;

use std::ffi::CStr;
use std::io;

pub use absolute::to_absolute_path;
pub use access::{PermissionCheckedTree, PosixPermissions, Viewer};
pub use collectors::ThreadCollectors;
pub use comparison::{
    AmbiguityKind, ComparedDir, FileSystemGroups, FingerprintProbe, FingerprintRound,
    MountComparison,
};
pub use context::{WalkContext, WalkControl, describe_io_error, has_vanished};
pub use coverage::{SUBVOLUME_ROOT_INODE, WalkBoundary, boundary_at};
pub use disk::{DiskTree, is_rotational_disk};
#[cfg(any(test, feature = "lab"))]
pub use exports::parse as parse_exports;
pub use fingerprint::{
    DirFingerprint, FINGERPRINT_TIMEOUT, FingerprintTarget, ListedDirectory, ListedEntry,
    take_fingerprints,
};
pub use full_walk::run_full_walk;
pub use identity::{KERNEL_BOOT_ID, MountSource, Volume, VolumeNameBasis};
pub use listing::DirListing;
pub use locate::{LocatedPaths, PathRequest, SubmountPolicy, is_excluded, locate_start_dirs};
pub use location::{BindMount, DirLocation, StartDir};
#[cfg(any(test, feature = "lab"))]
pub use memory::InMemoryTree;
pub use mount_watch::MountTableWatcher;
pub use mounts::MountTable;
pub use provenance::{RootProvenance, describe_shared_roots};
pub use reader::{DirHandle, DirReader, DirVisit, may_keep_dir_open};
pub use roots::{DiskRowMode, Root, RootLookup, look_up_roots};
pub use thread_pool::{CORE_COUNT, PoolJob, PoolThread, ThreadPool};
pub use watchdog::NOT_RESPONDING;

use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// Whether a directory has more to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadDirStatus {
    More,
    Done,
}

/// The calls that a walk makes. None follows a symbolic link.
pub trait FileTree: Send + Sync + 'static {
    type Dir: Send + Sync;

    /// Opens a directory. Without a `base` the path is absolute, and may be of any length.
    fn open(&self, base: Option<&Self::Dir>, path: &[u8]) -> io::Result<Self::Dir>;

    /// Adds some more of the directory's entries to `listing`.
    fn read(
        &self,
        dir: &Self::Dir,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus>;

    fn stat(
        &self,
        base: Option<&Self::Dir>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)>;

    /// Whether the btrfs subvolume of this name is read-only.
    fn is_read_only_subvolume(&self, _parent: &Self::Dir, _name: &[u8]) -> bool {
        false
    }
}
