//! The real binaries, as an ordinary user runs them.

#[path = "../support/mod.rs"]
pub mod support;

mod api;
mod catalog;
mod cluster;
mod daemon;
mod df;
mod directory_totals;
mod du_flags;
mod entry_columns;
mod estimates;
mod exclusions;
mod find_flags;
mod format_versions;
mod growth;
mod input_mistakes;
mod invalid_input;
mod layout;
mod local_walk;
mod membership;
mod metrics;
mod node_failures;
mod node_paths;
mod output;
mod partial_answers;
mod roots;
mod routing;
mod s3;
mod similar;
mod sql_functions;
mod sqlite;
mod store;
mod store_rebalancing;
mod store_recovery;
mod tutorial;
mod used_space;
mod workers;
mod writers;
