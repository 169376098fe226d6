//! Glance: `df`, `du`, `find` and `locate` for a whole fleet, with no server.
//!
//! Every query is compiled to a *plan*. Each node runs the plan over its own files and returns a
//! *partial* answer, and partials merge into one answer that says how complete and exact it is.
//!
//! The table below is a map of the source. A module imports only from those below it, and no files
//! import each other in a circle; `tests/user/layout.rs` checks both rules.
//!
//! | module | what it does |
//! | --- | --- |
//! | `testing` | Simulators, fuzz targets and workloads, for tests and benchmarks. |
//! | `frontend` | Turns a command line, an HTTP request or an S3 request into a call, and shows the result. |
//! | `daemon` | Reads the config, starts the parts of a node, authorizes callers and serves the local socket. |
//! | `coordinator` | Runs one query across the fleet: chooses nodes, fans the plan out and merges the replies. |
//! | `rpc` | Connects to peers over libp2p, and defines the wire format. |
//! | `store` | The object store: its data model, quorum client, replicas, maintenance and placement. |
//! | `cluster` | The signed records of who is a member, and the hierarchy that routes plans. |
//! | `engine` | Answers a plan on one machine: by a walk, a catalog, a sample or a similarity index. |
//! | `query` | Compiles SQL and patterns to plans, and merges partials. |
//! | `base` | Versioned file formats, background workers, paths and units. |
//!
//! `docs/internals/architecture.md` follows a query through these modules, and `CONTRIBUTING.md`
//! says where to make the common changes.
//!
//! The library exists only for the two binaries. Other programs should run those, with `--json`.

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
