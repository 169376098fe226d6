//! The real binaries, as an ordinary user runs them.

#[path = "../support/mod.rs"]
pub mod support;

mod api;
mod catalog;
mod cluster;
mod daemon;
mod damage;
mod estimates;
mod faults;
mod growth;
mod layout;
mod membership;
mod output;
mod partial_answers;
mod refusals;
mod roots;
mod routing;
mod s3;
mod similar;
mod slips;
mod sqlite;
mod store;
mod storing;
mod tutorial;
mod upgrades;
mod walking;
mod workers;
