//! The real binaries, as an ordinary user runs them.

#[path = "../support/mod.rs"]
pub mod support;

mod api;
mod catalog;
mod cluster;
mod daemon;
mod estimates;
mod format_versions;
mod growth;
mod input_mistakes;
mod invalid_input;
mod layout;
mod local_walk;
mod membership;
mod node_failures;
mod output;
mod partial_answers;
mod roots;
mod routing;
mod s3;
mod similar;
mod sqlite;
mod store;
mod store_rebalancing;
mod store_recovery;
mod tutorial;
mod workers;
