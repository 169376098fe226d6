//! Declares the query commands and their flags. Clap turns the doc comments here into `--help`, and
//! the HTTP API derives its routes and its OpenAPI description from them.

use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};

use super::df::DfArgs;
use super::du::DuArgs;
use super::find::FindArgs;
use super::growth::GrowthArgs;
use super::scope_args::{QueryScopeArgs, parse_count};
use super::writers::WritersArgs;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum QueryCommand {
    /// Show how full each file system is, fullest first, and how many days it has left
    Df(DfArgs),
    /// List the files that are growing fastest now, and the processes that write them
    Writers(WritersArgs),
    /// Show what uses the disk space, largest first, counted as `du -x` counts it
    Du(DuArgs),
    /// Show what grew and what shrank, down to the directories that explain the change
    Growth(GrowthArgs),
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
    Find(FindArgs),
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
    /// Run an SQL query over files, directories, file systems or stored objects
    #[command(after_help = include_str!("help/query.txt"))]
    Query {
        /// A SELECT statement, or - to read one from standard input
        sql: String,
        #[command(flatten)]
        scope: QueryScopeArgs,
    },
}

/// What `top --by` can rank files by.
#[derive(Clone, Copy, ValueEnum)]
pub enum TopRanking {
    Size,
    Mtime,
    Allocated,
}
