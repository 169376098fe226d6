//! Declares the flags that every query command has: where the query looks, and how exact it is.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};

use crate::base::units::{parse_fraction, parse_positive_duration};
use crate::query::SamplingOptions;

// These flags choose where a query looks, and how exact it is. This is not a doc comment, because clap would make that the
// title of every command that includes these flags.
#[derive(Args)]
pub struct QueryScopeArgs {
    /// Look only here, on every node, or as NODE:/path on that one [default: all roots, or . without a node]
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,

    /// Leave out a name such as .git, or a path, with everything beneath it; repeatable
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<OsString>,

    /// Also read the local disks that are mounted below each PATH. Only with --local, since a node
    /// has its own setting
    #[arg(long)]
    pub cross_mounts: bool,

    /// Show the route that the query took, and why each branch was skipped
    #[arg(long)]
    pub explain: bool,

    #[command(flatten)]
    pub accuracy: AccuracyArgs,
}

#[derive(Args)]
#[command(next_help_heading = "How exact")]
pub struct AccuracyArgs {
    /// Read the file system now, on every node, and trust no catalog or summary
    #[arg(long)]
    pub live: bool,

    /// Read the file system wherever the catalog or summary is older than this
    #[arg(long, value_name = "DURATION", value_parser = parse_positive_duration, allow_hyphen_values = true)]
    pub max_age: Option<Duration>,

    /// Answer within this time, with an estimate if there is no time to read everything
    #[arg(long, value_name = "DURATION", value_parser = parse_positive_duration, allow_hyphen_values = true)]
    pub timeout: Option<Duration>,

    /// Stop sampling once the margin of error of every figure is at most this, such as 5%
    #[arg(long, value_name = "SHARE", value_parser = parse_fraction, allow_hyphen_values = true)]
    pub error: Option<f64>,

    /// Read at most this many directories on each node
    #[arg(long, value_name = "N", value_parser = parse_count, allow_hyphen_values = true)]
    pub max_dirs: Option<u64>,

    /// Fetch the attributes of at most this many entries on each node
    #[arg(long, value_name = "N", value_parser = parse_count, allow_hyphen_values = true)]
    pub max_stats: Option<u64>,

    /// The confidence level of the intervals
    #[arg(long, default_value = "95%", value_name = "SHARE", value_parser = parse_fraction,
          allow_hyphen_values = true)]
    pub confidence: f64,

    /// The random seed, which makes a sample repeatable [default: a random one]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,

    /// The sampling method. The last two only reproduce those of the Glance paper
    #[arg(long, hide_short_help = true, default_value = "adaptive")]
    pub method: SamplingMethodArg,

    /// For breadth-first: how many top levels are read completely
    #[arg(long, hide_short_help = true, value_name = "N",
          default_value_t = SamplingOptions::default().fully_read_top_levels)]
    pub crawled_levels: u32,

    /// For breadth-first: the share of subdirectories that are read below those levels
    #[arg(long, hide_short_help = true, value_name = "SHARE", value_parser = parse_fraction,
          default_value_t = SamplingOptions::default().subdir_sample_fraction)]
    pub selection: f64,

    /// For breadth-first: the fewest subdirectories that are read in one directory
    #[arg(long, hide_short_help = true, value_name = "N",
          default_value_t = SamplingOptions::default().min_sampled_subdirs)]
    pub min_selected: u32,

    /// For descent: how many random paths to follow
    #[arg(long, hide_short_help = true, value_name = "N",
          default_value_t = SamplingOptions::default().random_descent_count)]
    pub descents: u32,

    /// For a top list by breadth-first or descent: keep reading a subtree if its best sampled row,
    /// multiplied by this ratio, would make the list
    #[arg(long, hide_short_help = true, value_name = "RATIO",
          default_value_t = SamplingOptions::default().top_k_pruning_ratio)]
    pub pruning_ratio: f64,
}

pub fn parse_count(text: &str) -> Result<u64, &'static str> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or("give a whole number, 1 or more")
}

/// The values of `--method`.
#[derive(Clone, Copy, ValueEnum)]
pub enum SamplingMethodArg {
    /// Read everything or, under a limit, whatever improves the estimate most
    Adaptive,
    /// Read the top levels, then a share of each directory's subdirectories (FS_Agg)
    BreadthFirst,
    /// Follow random paths from the top to a leaf (FS_Agg_Basic)
    Descent,
}
