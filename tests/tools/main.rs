//! Tests that run third-party programs against real nodes. `.ci/run` installs those programs, and
//! `cargo test --test tools` runs the tests.

#[path = "../support/mod.rs"]
pub mod support;

mod browse;
mod browser;
mod builds;
mod clock;
mod deployment;
mod s3_clients;
mod web_page;
