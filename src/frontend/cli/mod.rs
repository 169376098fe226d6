//! The command lines of the two programs: `glance`, the client, and `glanced`, the node.
//!
//! `args` declares the client's commands and `entry` dispatches them. Each other module runs one
//! group of commands: it calls the local node, and prints the result.

mod args;
mod browse;
mod client;
mod completeness;
mod confirm;
mod daemon;
mod demo;
mod entry;
mod global_args;
mod man_pages;
mod member_names;
mod members;
mod pasted_paths;
mod progress;
mod query;
mod store;

#[cfg(any(test, feature = "lab"))]
pub use entry::plan_from_args;
pub use entry::{client_main, daemon_main};
