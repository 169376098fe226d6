//! Tests that need root, `/dev/fuse`, loop devices and the programs that `.ci/run` installs.
//! `cargo test --test privileged` runs them.

#[path = "../support/mod.rs"]
pub mod support;

mod catalog;
mod coverage;
mod df;
mod directory_service;
mod directory_totals;
mod disks;
mod du_keys;
mod entry_columns;
mod file_systems;
mod identity;
mod metrics;
mod mounts;
mod nested_roots;
mod package;
mod random_mounts;
mod recipes;
mod soak;
mod store;
mod terminal;
mod used_space;
mod users;
mod writers;
