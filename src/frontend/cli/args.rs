//! The command line of `glance`, and its `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};

use super::store::{DiskSubcommand, KeySubcommand, StoreSubcommand};
use crate::base::units::parse_duration;
use crate::cluster::membership::Weight;
use crate::frontend::output::OutputOptions;
use crate::frontend::request::QueryCommand;
use crate::rpc::ChangeOptions;

/// du, find and locate for a whole fleet.
///
/// A query covers every node of the cluster that this machine's `glanced` belongs to. Where no
/// node was ever set up, it reads this machine alone. `glance demo` shows a cluster at work.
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

#[derive(Args)]
#[command(next_help_heading = "Whom to ask")]
pub struct GlobalArgs {
    /// The state directory of the node to ask [default: your own node's, else the system's]
    #[arg(long, global = true, env = "GLANCE_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<OsString>,

    /// Read this machine's file system, with no node
    #[arg(long, global = true)]
    pub local: bool,

    /// Cover only the nodes whose names match; repeatable
    #[arg(long, global = true, value_name = "GLOB")]
    pub node: Vec<String>,

    #[command(flatten)]
    pub output: OutputOptions,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum ClientCommand {
    #[command(flatten)]
    Question(Box<QueryCommand>),
    #[command(flatten)]
    Cluster(ClusterSubcommand),
    /// Keep objects on the pooled disks of the nodes
    #[command(subcommand)]
    Store(StoreSubcommand),
    /// This node's disks for objects
    #[command(subcommand)]
    Disk(DiskSubcommand),
    /// Keys for the S3 API, each to one bucket and valid on every node
    #[command(subcommand)]
    Key(KeySubcommand),
    /// Print a shell's completions
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
        /// Those of glanced
        #[arg(long)]
        daemon: bool,
    },
    /// Write the man pages of glance and glanced into a directory
    Manuals {
        /// Where to write them
        dir: PathBuf,
    },
    /// Start a throw-away cluster on loopback, with a node for each directory, and query it
    Demo(DemoArgs),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum ClusterSubcommand {
    /// The members, their hierarchy, and whether they are up
    Status {
        /// Wait until the node has started, and all that are up agree on the members and have current
        /// catalogs and summaries, and no objects are moving
        #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "60s",
              value_parser = parse_duration)]
        wait: Option<Duration>,
        /// A row for each disk of each node instead
        #[arg(long)]
        disks: bool,
    },
    /// Print a token with which another machine can join: glanced --join TOKEN
    Invite {
        /// How many nodes may join with it
        #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..))]
        uses: u32,
        /// For how long, by this node's clock
        #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = parse_duration)]
        valid: Duration,
    },
    /// Print a link to this node's web page, with a token that shows what you may see
    Web {
        /// For how long, up to 30d
        #[arg(long, default_value = "12h", value_name = "DURATION", value_parser = parse_duration)]
        valid: Duration,
        /// Print the token for /metrics instead, which does not expire
        #[arg(long, conflicts_with = "valid")]
        metrics: bool,
        /// First end all earlier tokens of that kind, on this node
        #[arg(long)]
        revoke: bool,
    },
    /// Change a member
    #[command(subcommand)]
    Node(NodeSubcommand),
}

#[derive(Subcommand)]
pub enum NodeSubcommand {
    /// Set a node's share of stored objects, where 1 stands for 1 TB
    Weight {
        /// As `glance status` shows it
        name: String,
        /// Any decimal from 0
        #[arg(allow_negative_numbers = true)]
        weight: Weight,
        #[command(flatten)]
        caution: ChangeOptions,
    },
    /// Remove a node for good, once its objects have moved. To come back it needs a new state directory and a new invite
    Remove {
        /// As `glance status` shows it
        name: String,
        /// Do not ask first. Without a terminal it never asks
        #[arg(short, long)]
        yes: bool,
        #[command(flatten)]
        caution: ChangeOptions,
    },
}

#[derive(Args)]
pub struct DemoArgs {
    /// A node's root [default: /usr/bin, /usr/lib and /usr/share]
    #[arg(value_name = "DIR")]
    pub dirs: Vec<PathBuf>,
    /// Exit after the examples, instead of staying up to be tried
    #[arg(long)]
    pub once: bool,
}
