//! Declares the flags of `glance df`, and turns them into a plan.

use std::time::Duration;

use anyhow::Result;
use clap::{Arg, Args};

use super::human_readable::HumanReadableArgs;
use super::scope_args::QueryScopeArgs;
use crate::base::units::parse_positive_duration;
use crate::query::file_system_plans::{DangerLimits, df_plan, history_plan, used_space_plan};
use crate::query::{FileSystemSelection, Plan};

const SECONDS_PER_DAY: f64 = 86_400.0;

/// The flags of other queries that mean nothing here, since file systems are never sampled. They are
/// accepted, but left out of the help.
const HIDDEN_FLAGS: [&str; 12] = [
    "cross_mounts",
    "error",
    "max_dirs",
    "max_stats",
    "confidence",
    "seed",
    "method",
    "crawled_levels",
    "selection",
    "min_selected",
    "descents",
    "pruning_ratio",
];

#[derive(Args)]
#[command(mut_args(adapt_shared_help))]
pub struct DfArgs {
    /// Split the used space of each file system into its causes, and say what to do about each
    #[arg(long, conflicts_with_all = ["history", "above", "within"])]
    pub why: bool,

    /// List how full each file system has been, from the samples that its node has kept
    #[arg(long, conflicts_with_all = ["above", "within"])]
    pub history: bool,

    /// Keep only the file systems with at least this share of their bytes or inodes used, such as 90%
    #[arg(long, value_name = "SHARE", value_parser = parse_percent, allow_hyphen_values = true)]
    pub above: Option<f64>,

    /// Keep only the file systems that are forecast to be full within this time, such as 7d. With
    /// --above, either is enough
    #[arg(long, value_name = "DURATION", value_parser = parse_positive_duration, allow_hyphen_values = true)]
    pub within: Option<Duration>,

    /// Also show tmpfs and the like, read-only images such as snaps, and containers' overlays
    #[arg(short, long)]
    pub all: bool,

    #[command(flatten)]
    human_readable: HumanReadableArgs,

    #[command(flatten)]
    pub scope: QueryScopeArgs,
}

impl DfArgs {
    /// Returns the command's plan, which has no paths or budget yet.
    pub fn to_plan(&self) -> Result<Plan> {
        let selection = FileSystemSelection { includes_all: self.all };
        if self.why {
            return Ok(used_space_plan(selection));
        }
        if self.history {
            return Ok(history_plan(selection));
        }
        let limits = DangerLimits {
            min_percent: self.above,
            max_days_left: self.within.map(|time| time.as_secs_f64() / SECONDS_PER_DAY),
        };
        Ok(df_plan(selection, limits))
    }
}

/// Rewords or hides an argument that all queries share, where its usual help would mislead.
fn adapt_shared_help(argument: Arg) -> Arg {
    match argument.get_id().as_str() {
        "paths" => argument.help(
            "Show the file system that holds this path, on each node that has it, or on one node as \
             NODE:/path [default: every real file system]",
        ),
        "exclude" => argument.help("Leave out the mount points at or below this name or path; repeatable"),
        "timeout" => argument.help("Answer within this time, and name the mounts and nodes that were too slow"),
        other if HIDDEN_FLAGS.contains(&other) => argument.hide(true),
        _ => argument,
    }
}

/// Parses `90%` or `0.9` as 90. A percentage does not pass through a fraction, whose rounding would
/// leave out a file system that is exactly at the limit.
fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let percent = match text.trim().strip_suffix('%') {
        Some(number) => number.trim_end().parse().ok(),
        None => format!("{}e2", text.trim()).parse().ok(),
    };
    let in_range = percent.filter(|percent| (0.0..=100.0).contains(percent));
    in_range.ok_or("give a share from 0% to 100%, written like '90%' or '0.9'")
}
