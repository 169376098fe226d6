//! Lists this machine's file systems, and measures how full each one is.
//!
//! | module | its job |
//! | --- | --- |
//! | [`listing`] | Finds each file system once, and measures all of them at the same time. |
//! | [`kind`] | Tells disks from file systems in memory, read-only images and the like. |
//! | [`usage`] | Derives the figures of `df` from those of `statvfs`. |
//! | [`path_lookup`] | Follows a path to its mount, with a user's permissions. |
//! | [`mount_calls`] | Lets at most one thread get stuck on a mount that hangs. |
//! | [`identity`] | Decides whether two mounts, on any machines, are one file system. |
//! | [`persistent_id`] | Names a file system in a way that survives a reboot. |

mod identity;
mod kind;
mod listing;
mod mount_calls;
mod path_lookup;
mod persistent_id;
mod usage;

pub use identity::{FileSystemIdentity, group_by_file_system};
pub use listing::{FileSystemListing, FileSystemRequest, MountedFileSystem, list_file_systems};
pub use usage::FileSystemUsage;
