//! Answers plans that read the totals of directories: `total_size`, `total_allocated`,
//! `total_files` and `newest_mtime`.
//!
//! The tree is read once, from a catalog or from the disk. When everything beneath a directory has
//! been added up, the plan is evaluated on that directory, and its totals are added to its parent's.
//! Only unfinished directories are kept in memory, and a row never has a partial total.
//!
//! | module | its job |
//! | --- | --- |
//! | [`sums`] | Adds up entries, and counts a hard-linked file once in each directory above it. |
//! | [`path_conditions`] | Decides which parts of the tree the answer needs. |
//! | [`plan`] | Binds the columns of totals, and works out which attributes the plan needs. |
//! | [`rows`] | Evaluates the plan on each finished directory. |
//! | [`walk`] | Reads the tree from the disk. Catalogs are read by `catalog::scan`. |

mod path_conditions;
mod plan;
mod rows;
mod sums;
mod walk;

pub use plan::DirectoryTotalsPlan;
pub use rows::{DirectoryRowCollector, FinishedDirectory};
pub use sums::SubtreeTotals;
pub use walk::{DirectoryTotalsWalk, plan_for_walk};
