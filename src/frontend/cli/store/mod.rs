//! Runs the commands of the object store: `glance store`, `glance disk` and `glance key`.
//!
//! All of them send `StoreCommand`s to the local node over a `StoreSession`.

mod args;
mod attributes;
mod commands;
mod directories;
mod disks;
mod keys;
mod object_names;
mod partial_download;
mod recursive;
mod reports;
mod session;
mod streaming_table;
mod transfer;

pub use args::{DiskSubcommand, KeySubcommand, StoreSubcommand};
pub use commands::{change_layout, run_store_command};
pub use disks::run_disk_command;
pub use keys::run_key_command;
