//! Reads this machine's directories to answer a plan.
//!
//! [`locate_start_dirs`] turns a node's roots and a query's paths into [`StartDir`]s that share no
//! file. A [`WalkContext`] combines them with the plan, and [`run_full_walk`] computes the exact
//! answer. Every call on a walked file system runs on a [`ThreadPool`], so that a mount which never
//! answers costs one thread and not the whole query.
//!
//! | module | its job |
//! | --- | --- |
//! | [`starts`] | Resolves roots and queried paths into start paths that do not overlap. |
//! | [`full_walk`], [`reader`] | Walk the tree, and read one directory. |
//! | [`boundaries`] | Decides where a walk stops, and what the answer says about the rest. |
//! | [`thread_pool`], [`watchdog`] | Run the work, and abandon threads that hang. |
//! | [`file_tree`] | Makes the system calls, and applies a user's permissions. |
//! | [`mounts`] | Reads the mount table and the NFS exports. |
//! | [`identity`] | Detects mounts that show the same files, on one machine or on many. |

mod absolute;
mod boundaries;
mod collectors;
mod context;
mod file_tree;
mod full_walk;
mod identity;
mod io_errors;
mod location;
mod mounts;
mod reader;
mod starts;
#[cfg(test)]
mod tests;
mod thread_pool;
mod watchdog;

pub use absolute::{AbsolutePathError, to_absolute_path};
pub use boundaries::{WalkBoundary, boundary_at};
pub use collectors::ThreadCollectors;
pub use context::{WalkContext, WalkControl};
pub use file_tree::btrfs::SUBVOLUME_ROOT_INODE;
pub use file_tree::disk::{AUTOMOUNT_DEVICE, DiskTree, is_rotational_disk};
pub use file_tree::links::LinkReader;
pub use file_tree::listing::DirListing;
#[cfg(any(test, feature = "lab"))]
pub use file_tree::memory::InMemoryTree;
pub use file_tree::path_cursor::PathCursor;
pub use file_tree::permission_checked::PermissionCheckedTree;
pub use file_tree::permissions::{PosixPermissions, QueryingUser};
pub use file_tree::{FileTree, ReadDirStatus};
pub use full_walk::run_full_walk;
pub use identity::comparison::{
    AmbiguityKind, ComparedDir, FileSystemGroups, FingerprintProbe, FingerprintsByProbe,
    MountComparison,
};
pub use identity::fingerprint::{
    DirFingerprint, FINGERPRINT_TIMEOUT, FingerprintTarget, ListedDirectory, ListedEntry,
    take_fingerprints,
};
pub use identity::provenance::{RootProvenance, describe_shared_roots};
pub use identity::volume::{KERNEL_BOOT_ID, MountSource, Volume, VolumeNameBasis};
pub use io_errors::{describe_io_error, has_vanished};
pub use location::{BindMount, DirLocation, StartDir};
#[cfg(any(test, feature = "lab"))]
pub use mounts::exports::parse as parse_exports;
pub use mounts::table::{Mount, MountTable};
pub use mounts::watcher::MountTableWatcher;
pub use reader::{DirHandle, DirReader, DirVisit, may_keep_dir_open};
pub use starts::exclusions::is_excluded;
pub use starts::locate::{LocatedStartDirs, locate_start_dirs};
pub use starts::request::{PathRequest, SubmountPolicy};
pub use starts::resolve::UnreachablePathError;
pub use starts::root_lookup::{ResolvedRoot, resolve_roots};
pub use starts::roots::{DiskRowMode, Root};
pub use thread_pool::{CORE_COUNT, PoolJob, PoolThread, ThreadPool};
pub use watchdog::HANG_TIMEOUT;
