//! Declares the commands of `glance`. Clap turns the doc comments here into `--help` and man pages.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};

use super::browse::BrowseArgs;
use super::global_args::GlobalArgs;
use super::store::{DiskSubcommand, KeySubcommand, StoreSubcommand};
use crate::base::units::parse_positive_duration;
use crate::cluster::membership::Weight;
use crate::frontend::request::QueryCommand;
use crate::rpc::DataMoveOptions;

/// df, du, find and locate for a whole fleet.
///
/// A query covers every node of the cluster that this machine's `glanced` belongs to. If no node
/// was ever set up here, it reads this machine alone. `glance demo` shows a cluster at work.
#[derive(Parser)]
#[command(
    name = "glance",
    version,
    args_override_self = true,
    after_help = "Exit status: 0 for a complete answer, 1 for one with something missing, 2 for none."
)]
pub struct ClientArgs {
    #[command(subcommand)]
    pub command: ClientCommand,
    #[command(flatten)]
    pub global: GlobalArgs,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum ClientCommand {
    #[command(flatten)]
    Query(Box<QueryCommand>),
    /// Explore the fleet's disks and directories in the terminal, with the keys of ncdu
    Browse(BrowseArgs),
    #[command(flatten)]
    Cluster(ClusterSubcommand),
    /// Store and fetch objects on the pooled disks of the nodes
    #[command(subcommand)]
    Store(StoreSubcommand),
    /// List, add and remove the disks on which this node stores objects
    #[command(subcommand)]
    Disk(DiskSubcommand),
    /// Manage access keys for the S3 API. Each opens one bucket, on every node
    #[command(subcommand)]
    Key(KeySubcommand),
    /// Print the completion script for a shell
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
        /// Print the script for glanced, not for glance
        #[arg(long)]
        daemon: bool,
    },
    /// Write the man pages of glance and glanced into a directory
    Manuals {
        /// The directory to write them in
        dir: PathBuf,
    },
    /// Start a throw-away cluster on loopback, with a node for each directory, and query it
    Demo(DemoArgs),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum ClusterSubcommand {
    /// List the nodes of the cluster, their hierarchy, and whether they are up
    Status {
        /// Wait until the cluster has settled: this node has started, all nodes that are up agree on
        /// the members and have current catalogs and summaries, and no objects are moving
        #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "60s",
              value_parser = parse_positive_duration)]
        wait: Option<Duration>,
        /// List the disks of each node instead
        #[arg(long)]
        disks: bool,
        /// List the background workers of each node instead, with their progress and last error
        #[arg(long, conflicts_with = "disks")]
        workers: bool,
    },
    /// Print a token with which another machine can join: glanced --join TOKEN
    Invite {
        /// How many nodes may join with the token
        #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        uses: u32,
        /// How long the token is valid, by this node's clock
        #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = parse_positive_duration)]
        valid: Duration,
    },
    /// Print a link to this node's web page, with a token that carries your own permissions
    Web {
        /// How long the token is valid, up to 30d
        #[arg(long, default_value = "12h", value_name = "DURATION", value_parser = parse_positive_duration)]
        valid: Duration,
        /// Print the token for /metrics instead, which does not expire
        #[arg(long, conflicts_with = "valid")]
        metrics: bool,
        /// First revoke all earlier tokens of the same kind on this node
        #[arg(long)]
        revoke: bool,
    },
    /// Change a node's weight, or remove a node
    #[command(subcommand)]
    Node(NodeSubcommand),
}

#[derive(Subcommand)]
pub enum NodeSubcommand {
    /// Set a node's share of stored objects, where 1 stands for 1 TB
    Weight {
        /// The node's name, as `glance status` shows it
        name: String,
        /// The new weight, which is a decimal number of 0 or more
        #[arg(allow_negative_numbers = true)]
        weight: Weight,
        #[command(flatten)]
        options: DataMoveOptions,
    },
    /// Remove a node permanently, once its objects have moved. To come back it needs a new state directory and a new invite
    Remove {
        /// The node's name, as `glance status` shows it
        name: String,
        /// Do not ask for confirmation. Without a terminal, glance never asks
        #[arg(short, long)]
        yes: bool,
        #[command(flatten)]
        options: DataMoveOptions,
    },
}

#[derive(Args)]
pub struct DemoArgs {
    /// A directory to start a node for [default: /usr/bin, /usr/lib and /usr/share]
    #[arg(value_name = "DIR")]
    pub dirs: Vec<PathBuf>,
    /// Exit after the examples, instead of staying up for you to try
    #[arg(long)]
    pub once: bool,
}
