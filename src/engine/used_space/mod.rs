//! Explains the used space of a file system, as rows that add up to what `df` reports.
//!
//! Each cause is measured on its own, and none is inferred from the others. What remains is the
//! row `unexplained`, which names each check that could not be made.
//!
//! | module | its job |
//! | --- | --- |
//! | [`explain`] | Runs the steps for one file system, in order. |
//! | [`investigation`] | Holds what those steps share. |
//! | [`findings`] | Collects the rows, and the checks that could not be made. |
//! | [`counted_files`] | Describes what `du` counts, which is the cause `files`. |
//! | [`subtrees`] | Divides the file system into parts that are counted, outside the roots or hidden. |
//! | [`deleted_open`], [`under_mount`], [`not_covered`], [`metadata`], [`reflinks`] | Measure one cause each. |
//! | [`ext4`], [`xfs`], [`btrfs`], [`loop_devices`] | Ask the kernel about a file system. |
//! | [`shared_extents`] | Adds up the extents that several files use. |
//! | [`subtree_walk`], [`mount_tree`], [`uncounted_tree`] | Walk the parts that `du` does not count. |
//! | [`time_limit`] | Bounds each step, and each call that might hang. |
//! | [`total`], [`shell`] | Put sizes and paths into the text of a row. |

mod btrfs;
mod counted_files;
mod deleted_open;
mod explain;
mod ext4;
mod findings;
mod investigation;
mod loop_devices;
mod metadata;
mod mount_tree;
mod not_covered;
mod reflinks;
mod shared_extents;
mod shell;
mod subtree_walk;
mod subtrees;
mod time_limit;
mod total;
mod uncounted_tree;
mod under_mount;
mod xfs;

pub use counted_files::CountedFiles;
pub use explain::explain;
pub use findings::Explanation;
pub use investigation::Investigation;
pub use time_limit::TimeLimit;
pub use total::Total;
