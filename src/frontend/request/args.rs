//! Declares the query commands and their flags. Clap turns the doc comments here into `--help`, and
//! the HTTP API derives its routes and its OpenAPI description from them.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};

use crate::base::units::{parse_fraction, parse_positive_duration};
use crate::query::SamplingOptions;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum QueryCommand {
    /// Show what uses the disk space, largest first, counted as `du -x` counts it
    Du {
        /// List directories down to this depth; 0 gives the totals alone [default: 1]
        #[arg(short, long, alias = "max-depth", value_name = "N", conflicts_with = "by")]
        depth: Option<u32>,
        /// Add up the lengths of files, not the blocks that they use
        #[arg(long)]
        apparent_size: bool,
        /// Group by this instead of by directory
        #[arg(long)]
        by: Option<UsageGrouping>,
        /// Write every entry in ncdu's export format, for `ncdu -f`
        #[arg(long, conflicts_with_all = ["depth", "by", "apparent_size", "error", "max_dirs", "max_stats", "method"])]
        ncdu: bool,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
    /// Show what grew and what shrank, down to the directories that explain the change
    Growth {
        /// A length of time such as 7d, or a time such as yesterday or 2026-03-01
        #[arg(long, default_value = "1d", value_name = "WHEN", allow_hyphen_values = true)]
        since: String,
        /// List every directory that changed, down to this depth
        #[arg(short, long, value_name = "N", conflicts_with = "by")]
        depth: Option<u32>,
        /// Add up the lengths of files, not the blocks that they use
        #[arg(long)]
        apparent_size: bool,
        /// Group by this instead of by directory; age means the age of the change
        #[arg(long)]
        by: Option<UsageGrouping>,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
    /// List the largest files, or the newest
    Top {
        /// How many files to list
        #[arg(short = 'n', long = "limit", default_value_t = 20, value_name = "N")]
        count: u64,
        /// What to rank by: the length, the time of the last change, or the bytes used on disk
        #[arg(long, default_value = "size")]
        by: TopRanking,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
    /// Find files and directories by name
    #[command(after_long_help = include_str!("help/find.txt"))]
    Find {
        /// A word in the name, or a glob such as '*.h' or 'net/socket.c'
        pattern: OsString,
        /// Treat the pattern as a path of XML elements, and find the documents that have it, as in 'device/**/camera'
        #[arg(long)]
        xml: bool,
        /// Stop at the first match
        #[arg(long, conflicts_with = "limit")]
        first: bool,
        /// Stop at this many matches
        #[arg(short = 'n', long, value_name = "N")]
        limit: Option<u64>,
        /// A further condition, such as "size > '10 MiB'"
        #[arg(long = "where", value_name = "SQL")]
        conditions: Vec<String>,
        /// End each match with a NUL byte, and do not escape its name
        #[arg(short = '0', long)]
        print0: bool,
        /// Print paths without the names of their nodes, although they may be on other machines
        #[arg(long)]
        bare: bool,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
    /// List the files that are most like a given one in name, type, size, time and owner
    Similar {
        /// The file on this machine to compare with. With --like, this is the first PATH instead
        #[arg(required_unless_present = "like")]
        file: Option<PathBuf>,
        /// Describe the file instead: name=…,ext=…,size=…,mtime=…,owner=…, of which any may be left out
        #[arg(long, value_name = "ATTRIBUTES")]
        like: Option<String>,
        /// How many files to list
        #[arg(short = 'n', long = "limit", default_value = "10", value_name = "N", value_parser = parse_count, allow_hyphen_values = true)]
        count: u64,
        /// Compare with every file instead of using the index, which may miss some of the nearest
        #[arg(long)]
        exact: bool,
        /// A condition, such as "size > '10 MiB'"
        #[arg(long = "where", value_name = "SQL")]
        conditions: Vec<String>,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
    /// Run an SQL query over the tables files, dirs, entries and objects
    #[command(after_help = include_str!("help/query.txt"))]
    Query {
        /// A SELECT statement, or - to read one from standard input
        sql: String,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
}

// These flags choose where a query looks, and how exact it is. This is not a doc comment, because clap would make that the
// title of every command that includes these flags.
#[derive(Args)]
pub struct QueryScopeArgs {
    /// Look only here, on every node [default: all roots, or . without a node]
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,

    /// Leave out a name such as .git, or a path. Only with --local, since a node has its own list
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

fn parse_count(text: &str) -> Result<u64, &'static str> {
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

/// What `du --by` and `growth --by` can group their totals by.
#[derive(Clone, Copy, ValueEnum)]
pub enum UsageGrouping {
    Owner,
    Group,
    Ext,
    Node,
    Age,
}

/// What `top --by` can rank files by.
#[derive(Clone, Copy, ValueEnum)]
pub enum TopRanking {
    Size,
    Mtime,
    Allocated,
}
