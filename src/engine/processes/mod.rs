//! Finds the regular files that this machine's processes hold open or have mapped, as `lsof` does.
//!
//! [`scan_open_files`] reads `/proc`, and returns each file once with all the processes that hold
//! it. It also says what it could not see, and which right that would take.
//!
//! | module | its job |
//! | --- | --- |
//! | [`scan`] | Runs the stages of a scan, and merges the references to each file. |
//! | [`process`], [`container`] | List the processes, and describe one. |
//! | [`references`] | Lists the descriptors and the mappings of a process. |
//! | [`file_status`] | Reads the attributes of a file without asking a file server. |
//! | [`locator`], [`overlay`] | Find the disk that holds a file, and its paths on this machine. |
//! | [`gaps`] | Describes what a scan has missed. |
//! | [`timed_steps`] | Runs calls that may hang on a thread that can be abandoned. |

mod container;
mod file_status;
#[cfg(any(test, feature = "lab"))]
pub mod fuzz;
mod gaps;
mod locator;
mod overlay;
mod process;
mod references;
mod scan;
mod timed_steps;

pub use file_status::{FileId, FileStatus};
pub use gaps::ScanGaps;
pub use process::Process;
pub use references::FileSelection;
pub use scan::{Holder, OpenFile, OpenFileScan, scan_open_files};
pub use timed_steps::map_with_timeout;
