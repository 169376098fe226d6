//! Declares the subcommands of `glance store`, `glance disk` and `glance key`, and their help.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use crate::base::units::parse_size;
use crate::rpc::DataMoveOptions;
use crate::store::DiskSpec;

#[derive(Subcommand)]
pub enum StoreSubcommand {
    /// Store a file, with its mode and date. It returns once a majority of the copies are on disk
    Put {
        /// The file to store, or - for standard input
        file: PathBuf,
        /// The object's key, as bucket/name. If it ends in a slash, the file's name is added
        key: OsString,
        /// Store every file under a directory, with KEY as their prefix
        #[arg(short, long)]
        recursive: bool,
    },
    /// Fetch an object. The file appears only once it is complete
    Get {
        /// The object's key, as bucket/name, or a prefix with -r
        key: OsString,
        /// The file to write, or - for standard output [default: the last part of the key]
        file: Option<PathBuf>,
        /// Fetch every object under the prefix KEY into a directory
        #[arg(short, long)]
        recursive: bool,
        /// Fetch only the bytes from FIRST to LAST, both included, or from FIRST to the end
        #[arg(long, value_name = "FIRST-[LAST]", value_parser = parse_byte_range, conflicts_with = "recursive")]
        range: Option<Range<u64>>,
    },
    /// List objects, in order of their keys
    Ls {
        /// List only the keys that start with this
        prefix: Option<OsString>,
        /// Start after this key
        #[arg(long, value_name = "KEY")]
        after: Option<OsString>,
        /// List at most this many objects
        #[arg(short = 'n', long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Remove an object
    Rm {
        /// The object's key, as bucket/name, or a prefix with -r
        key: OsString,
        /// Remove every object under the prefix KEY
        #[arg(short, long)]
        recursive: bool,
    },
    /// Show the node and the disk that hold each copy of each block of an object
    Where {
        /// The object's key, as bucket/name
        key: OsString,
    },
    /// Read every copy, repair those that are missing or corrupt, and reclaim unused space
    Check {
        /// If a node's damaged index cannot be repaired, go on with the records that were salvaged
        /// from it, and keep all blocks
        #[arg(long)]
        trust_index: bool,
        /// Like --trust-index, but also permanently delete the blocks that no record refers to
        #[arg(long)]
        reclaim: bool,
    },
    /// Set the number of copies of each object
    Replicas {
        /// The number of copies, from 1 to 7
        count: u8,
        #[command(flatten)]
        options: DataMoveOptions,
    },
    /// End a move of objects without waiting for nodes that are down or cannot hand theirs over
    Retire {
        #[command(flatten)]
        options: DataMoveOptions,
    },
}

#[derive(Subcommand)]
pub enum DiskSubcommand {
    /// List this node's disks
    List,
    /// Add a directory as a disk, or change a disk's capacity or bandwidth
    Add {
        /// A directory on the disk
        #[arg(value_name = "PATH[,capacity=SIZE][,bandwidth=RATE]")]
        disk: DiskSpec,
        #[command(flatten)]
        options: DataMoveOptions,
    },
    /// Move a disk's blocks to the other disks, and stop using it
    Remove {
        /// The disk's path, as `glance disk list` shows it
        path: PathBuf,
        #[command(flatten)]
        options: DataMoveOptions,
    },
}

#[derive(Subcommand)]
pub enum KeySubcommand {
    /// Create an access key with full rights to one bucket, and create the bucket if it is missing
    Create {
        /// The bucket that the key gives access to
        bucket: String,
    },
    /// List the access keys, without their secrets
    List,
    /// Revoke an access key, and the URLs that were signed with it, on every node at once
    Revoke {
        /// The access key, as `glance key list` shows it
        id: String,
    },
}

/// Parses `FIRST-LAST`, in which LAST is included and may be left out, into a half-open range.
fn parse_byte_range(text: &str) -> Result<Range<u64>> {
    let (first, last) = text.split_once('-').context("write it like 0-1023 or 1MiB-")?;
    let end = if last.is_empty() { u64::MAX } else { parse_size(last)?.saturating_add(1) };
    let start = parse_size(first)?;
    ensure!(start < end, "it ends before it starts");
    Ok(start..end)
}
