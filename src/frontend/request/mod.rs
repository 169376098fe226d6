//! The query commands (`du`, `growth`, `top`, `find`, `similar` and `query`), which the command line
//! and the HTTP API share.
//!
//! `args` declares them, `plan` turns one into a plan, and `finalize` turns the merged partial of all
//! nodes into the answer.

mod args;
mod finalize;
mod plan;
pub mod similar;

pub use args::QueryCommand;
