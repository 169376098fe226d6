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
//! | [`xml`] | Reads the element paths of XML documents. |

pub mod catalog;
pub mod executor;
pub mod sampling;
pub mod similarity;
pub mod summary;
pub mod walk;
pub mod xml;
