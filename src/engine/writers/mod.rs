//! Measures which files are growing now, and finds the processes that write them.
//!
//! [`watch_files`] takes a few samples over a period. Each sample measures the files that processes
//! have open for writing, and those that have changed recently, which finds a file that is closed
//! again after each write. The rate of a file comes from its first and its last measurement.
//!
//! | module | its job |
//! | --- | --- |
//! | [`watch`] | Decides when to take the samples, and takes them. |
//! | [`scope`] | Decides which files a query covers, and under which path it shows them. |
//! | [`measurement`] | Measures one file, and tells real growth from holes and preallocation. |
//! | [`preallocation`] | Asks XFS how much it has reserved past the end of a file. |
//! | [`tracker`] | Follows each file from one sample to the next. |

mod measurement;
mod preallocation;
mod scope;
mod tracker;
mod watch;

pub use scope::{WatchScope, resolve_watched_paths};
pub use tracker::GrowingFile;
pub use watch::{ChangedFileSource, WatchOutcome, WatchRequest, watch_files};
