//! Declares the query commands and their flags. Clap turns the doc comments here into `--help`, and
//! the HTTP API derives its routes and its OpenAPI description from them.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};

use super::df::DfArgs;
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
