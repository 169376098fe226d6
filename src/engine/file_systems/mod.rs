//! Lists this machine's file systems, keeps a history of how full they are, and forecasts it.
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
//! | [`sampler`], [`monitor`] | Take a sample every ten minutes, and show the samples to queries. |
//! | [`history`], [`clock_correction`] | Store the samples, and move them when the clock is set. |
//! | [`trend`], [`forecast`] | Find the growth per day in the samples, and the days that are left. |

mod clock_correction;
mod forecast;
mod history;
mod identity;
mod kind;
mod listing;
mod monitor;
mod mount_calls;
mod path_lookup;
mod persistent_id;
mod sampler;
mod trend;
mod usage;

#[cfg(any(test, feature = "lab"))]
pub use forecast::GrowthRates;
#[cfg(any(test, feature = "lab"))]
pub use history::FileSystemHistory;
pub use identity::{FileSystemIdentity, group_by_file_system};
pub use listing::{FileSystemListing, FileSystemRequest, MountedFileSystem, list_file_systems};
pub use monitor::{FileSystemMonitor, FileSystemReading};
pub use sampler::FileSystemSampler;
pub use usage::FileSystemUsage;
