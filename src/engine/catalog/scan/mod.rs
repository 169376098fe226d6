//! Runs a query's plan over catalogs instead of over the disk.
//!
//! | module | its job |
//! | --- | --- |
//! | [`scan_plan`] | works out which columns a plan needs, and which shortcuts it allows |
//! | [`block_task`] | the part of one block that a scan reads |
//! | [`driver`] | divides the blocks among threads, and streams the rows |
//! | [`reader`] | evaluates the plan on one block |
//! | [`sums`] | adds up sizes by file type without evaluating any expression |
//! | [`usage`] | adds up each directory of a block for `du` |
//! | [`grouped_usage`] | adds up a block for `du` by type, owner, group or age |
//! | [`subtrees`] | adds up everything beneath each directory, for the columns of totals |
//! | [`baseline`] | lets a sample of the disk be compared with a catalog that is out of date |

mod baseline;
mod block_task;
mod driver;
mod grouped_usage;
mod reader;
mod scan_plan;
mod subtrees;
mod sums;
mod usage;

pub use baseline::sample_with_baseline;
pub use driver::scan_catalogs;
pub use subtrees::scan_directory_totals;
