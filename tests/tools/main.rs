//! Other people's programs against real nodes: `cargo test --test tools`. `.ci/run` installs them.

#[path = "../support/mod.rs"]
pub mod support;

mod browser;
mod builds;
mod clients;
mod clock;
mod deployment;
mod page;
