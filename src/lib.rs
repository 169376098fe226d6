//! Glance: `du`, `find` and `locate` for a whole fleet, with no server.
//!
//! Every question is a plan, and every answer a partial that merges. This is a map of the source.
//! Imports point down it, and from `overlay` down nothing knows of tokio or the network.
//!
//! | module | its one job |
//! | --- | --- |
//! | `lab` | run the parts in memory and in simulated time, for tests and benchmarks |
//! | `cli` | turn a command line into a call on a node, and show the result |
//! | `http`, `s3` | the same for the web page with its API, and for S3 |
//! | `listener` | take HTTP connections, within limits |
//! | `question` | what users can ask, as a plan |
//! | `output` | answers as tables, JSON, CSV and ncdu's exports |
//! | `node` | read the config, wire the parts together and run their tasks |
//! | `net` | libp2p and the wire format, which no other module sees |
//! | `store` | objects: quorums, hand-over, repair, and blocks on disks |
//! | `overlay` | keep a place in the hierarchy, pass summaries on, and decide where a plan goes |
//! | `members` | who belongs, and with what weight: signed records and invites |
//! | `scribe` | keep the summary of each root current |
//! | `shards` | keep a similarity index of each catalog, and search it |
//! | `documents` | read the element paths of XML files |
//! | `summary` | multi-level Bloom filters, and what a plan needs of one |
//! | `nest` | NEST: cuckoo tables and segments of points, and the nearest in them |
//! | `placement` | BroadScale: the nodes and the disk of a block |
//! | `catalog` | remember each root, keep that current, and answer from it |
//! | `envelope` | the one envelope of every file that is kept |
//! | `integrity` | accept or refuse a checksum or a signature, which only fuzzing may skip |
//! | `estimate` | answer from a sample |
//! | `tree` | read directories |
//! | `query` | entries, SQL, patterns, plans, and the merging of partials |
//!
//! The library exists for the two binaries. Programs should use those, with `--json`.

#![cfg_attr(fuzzing, allow(dead_code, unused_imports, reason = "a fuzzing build has no programs"))]

mod base;
mod cluster;
mod coordinator;
mod daemon;
mod engine;
mod frontend;
mod query;
mod rpc;
mod store;
#[cfg(any(test, feature = "lab"))]
#[doc(hidden)]
pub mod testing;

// These are the only ways to start a node, and a build that can skip checksums must have none.
#[cfg(not(fuzzing))]
pub use frontend::cli::{client_main, daemon_main};
