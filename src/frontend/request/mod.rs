//! The query commands, such as `df`, `du` and `find`, which the command line and the HTTP API share.
//!
//! `args` declares them, `plan` turns one into a plan, and `finalize` turns the merged partial of all
//! nodes into the answer. A command with many flags has a module of its own.

mod args;
mod df;
mod du;
mod finalize;
pub mod find;
mod grand_total;
mod growth;
mod human_readable;
mod plan;
mod scope_args;
pub mod search_paths;
pub mod similar;
mod usage_keys;
mod writers;

pub use args::QueryCommand;
pub use finalize::{check_any_node_answered, check_paths_were_found};
