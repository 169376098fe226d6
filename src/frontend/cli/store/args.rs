//! The command lines of `glance store` and `glance disk`.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use clap::Subcommand;

use crate::base::units::parse_size;
use crate::rpc::ChangeOptions;
use crate::store::DiskSpec;

#[derive(Subcommand)]
pub enum StoreSubcommand {
    /// Store a file, with its mode and date. It returns once a majority of the copies are on disk
    Put {
        /// - is standard input
        file: PathBuf,
        /// bucket/name; if it ends in a slash, the file's name is added
        key: OsString,
        /// Store every file under a directory, with KEY as their prefix
        #[arg(short, long)]
        recursive: bool,
    },
    /// Fetch an object. A file appears only once it is whole
    Get {
        /// bucket/name, or with -r a prefix
        key: OsString,
        /// - is standard output [default: the last part of the key]
        file: Option<PathBuf>,
        /// Fetch every object under the prefix KEY into a directory
        #[arg(short, long)]
        recursive: bool,
        /// Only the bytes from FIRST to LAST, both included, or from FIRST on
        #[arg(long, value_name = "FIRST-[LAST]", value_parser = parse_range, conflicts_with = "recursive")]
        range: Option<Range<u64>>,
    },
    /// List objects, in order of their keys
    Ls {
        /// Only keys that start with this
        prefix: Option<OsString>,
        /// Start after this key
        #[arg(long, value_name = "KEY")]
        after: Option<OsString>,
        /// Stop at this many
        #[arg(short = 'n', long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Remove an object
    Rm {
        /// bucket/name, or with -r a prefix
        key: OsString,
        /// Remove every object under the prefix KEY
        #[arg(short, long)]
        recursive: bool,
    },
    /// The node and disk of each copy of an object's blocks
    Where {
        /// bucket/name
        key: OsString,
    },
    /// Read every copy, mend those that are missing or rotten, and reclaim space
    Check {
        /// Where a damaged index cannot be mended, go on with its salvaged records; keep all blocks
        #[arg(long)]
        trust_index: bool,
        /// As --trust-index, and delete for good the blocks that were kept for lack of a record
        #[arg(long)]
        reclaim: bool,
    },
    /// Set the number of copies of each object
    Replicas {
        /// From 1 to 7
        count: u8,
        #[command(flatten)]
        caution: ChangeOptions,
    },
    /// Let a move end without the nodes that are down, or cannot hand over
    Retire {
        #[command(flatten)]
        caution: ChangeOptions,
    },
}

#[derive(Subcommand)]
pub enum DiskSubcommand {
    /// This node's disks
    List,
    /// Add a directory as a disk, or change a disk's figures
    Add {
        /// A directory on the disk
        #[arg(value_name = "PATH[,capacity=SIZE][,bandwidth=RATE]")]
        disk: DiskSpec,
        #[command(flatten)]
        caution: ChangeOptions,
    },
    /// Move a disk's blocks to the others, and stop using it
    Remove {
        /// As `glance disk list` shows it
        path: PathBuf,
        #[command(flatten)]
        caution: ChangeOptions,
    },
}

fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let (first, last) = text.split_once('-').ok_or("write it like 0-1023 or 1MiB-")?;
    let end = if last.is_empty() { u64::MAX } else { parse_size(last)?.saturating_add(1) };
    Some(parse_size(first)?..end)
        .filter(|range| !range.is_empty())
        .ok_or("it ends before it starts".into())
}
