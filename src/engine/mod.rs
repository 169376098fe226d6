//! Answers a plan from the files of one machine, with no knowledge of other nodes or the network.
//!
//! | module | what it does |
//! | --- | --- |
//! | [`executor`] | Takes a plan, and chooses which of the modules below answer it. |
//! | [`walk`] | Reads directories from the disk, and knows which mounts a root covers. |
//! | [`sampling`] | Estimates an answer from a sample of the directories. |
//! | [`catalog`] | Keeps an index of every entry of a root, and a history of its totals. |
//! | [`summary`] | Builds the Bloom filters that tell other nodes what this one may hold. |
//! | [`similarity`] | Finds the files whose metadata most resembles a given file's. |
//! | [`directory_totals`] | Adds up everything beneath each directory. |
//! | [`file_systems`] | Lists the file systems, keeps a history of how full they are, and forecasts it. |
//! | [`used_space`] | Splits a file system's used space into its causes. |
//! | [`processes`] | Finds the files that processes hold open. |
//! | [`writers`] | Measures which files are growing. |
//! | [`ioctl`] | Asks file systems about themselves and about the extents of a file. |
//! | [`xml`] | Reads the element paths of XML documents. |

pub mod catalog;
pub mod directory_totals;
pub mod executor;
pub mod file_systems;
mod ioctl;
pub mod processes;
pub mod sampling;
pub mod similarity;
pub mod summary;
pub mod used_space;
pub mod walk;
pub mod writers;
pub mod xml;
