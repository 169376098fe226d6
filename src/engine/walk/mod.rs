//! Reading directories.
//!
//! [`locate`] turns roots and paths into [`Start`]s that share no file. A [`Survey`] is a plan
//! about to be run from them, and [`full_walk`] runs it exactly. All of it happens on the threads of a
//! [`Crew`], so that a mount which never answers costs a thread and not the query.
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

pub use absolute::absolute;
pub use access::{Guard, Guarded, Viewer};
pub use collectors::Collectors;
pub use comparison::{Comparison, DoubtKind, Grouping, Probe, Round, Subject};
pub use context::{Control, Survey, describe, has_vanished};
pub use coverage::{Boundary, SUBVOLUME_INODE, boundary_at};
pub use disk::{Disk, is_spinning};
#[cfg(any(test, feature = "lab"))]
pub use exports::parse as parse_exports;
pub use fingerprint::{
    FINGERPRINT_TIMEOUT, Fingerprint, FingerprintTarget, ListedDirectory, ListedEntry,
    take_fingerprints,
};
pub use full_walk::walk;
pub use identity::{Basis, Source, THIS_MACHINE, Volume};
pub use listing::Listing;
pub use locate::{Located, MountsBelow, Request, is_excluded, locate};
pub use location::{BindMount, Place, Start};
#[cfg(any(test, feature = "lab"))]
pub use memory::Memory;
pub use mount_watch::MountWatch;
pub use mounts::Mounts;
pub use provenance::{Provenance, provenance};
pub use reader::{Handle, Reader, Visit, may_keep_open};
pub use roots::{DiskRows, Lookup, Root, identify};
pub use thread_pool::{CORES, Crew, Hand, Job};
pub use watchdog::NOT_RESPONDING;

use crate::query::{Attributes, Fields, Kind};

/// Whether a directory has more to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    More,
    Done,
}

/// The calls that a walk makes. None follows a symbolic link.
pub trait Tree: Send + Sync + 'static {
    type Dir: Send + Sync;

    /// Opens a directory. Without a `base` the path is absolute, and may be of any length.
    fn open(&self, base: Option<&Self::Dir>, path: &[u8]) -> io::Result<Self::Dir>;

    /// Adds some more of the directory's entries to `listing`.
    fn read(&self, dir: &Self::Dir, start: &Start, listing: &mut Listing) -> io::Result<Progress>;

    fn stat(
        &self,
        base: Option<&Self::Dir>,
        name: &CStr,
        fields: Fields,
    ) -> io::Result<(Kind, Attributes)>;

    /// Whether the btrfs subvolume of this name is read-only.
    fn is_read_only_subvolume(&self, _parent: &Self::Dir, _name: &[u8]) -> bool {
        false
    }
}
