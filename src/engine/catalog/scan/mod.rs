//! Runs a query's plan over catalogs instead of over the disk.
//!
//! | module | its job |
//! | --- | --- |
//! | [`scan_plan`] | works out which columns a plan needs, and which shortcuts it allows |
//! | [`driver`] | divides the blocks among threads, and streams the rows |
//! | [`reader`] | evaluates the plan on one block |
//! | [`sums`] | adds up sizes by file type without evaluating any expression |
//! | [`baseline`] | lets a sample of the disk be compared with a catalog that is out of date |

mod baseline;
mod driver;
mod reader;
mod scan_plan;
mod sums;

pub use baseline::sample_with_baseline;
pub use driver::scan_catalogs;
