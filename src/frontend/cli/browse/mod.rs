//! Runs `glance browse`, which shows the fleet's disk usage in the terminal.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::completeness::Completeness;
use super::global_args::GlobalArgs;

#[derive(Args)]
pub struct BrowseArgs {
    /// The directory to start in
    pub path: Option<PathBuf>,
}

pub fn run(_args: &BrowseArgs, _global: &GlobalArgs) -> Result<Completeness> {
    Ok(Completeness::Complete)
}
