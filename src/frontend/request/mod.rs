//! The query commands (`du`, `growth`, `top`, `find`, `similar` and `query`), which the command line
//! and the HTTP API share.
//!
//! `args` declares them, `plan` turns one into a plan, and `finalize` turns the merged partial of all
//! nodes into the answer.

mod args;
mod df;
mod finalize;
mod plan;
mod scope_args;
pub mod search_paths;
pub mod similar;
mod writers;

pub use args::QueryCommand;
