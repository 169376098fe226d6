//! The command line of `glance`, and its `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};

use super::store::{DiskCommand, KeyCommand, StoreCommand};
use crate::base::units::parse_duration;
use crate::cluster::membership::Weight;
use crate::frontend::output::Looks;
use crate::frontend::request::Question;
use crate::rpc::Caution;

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
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub shared: Shared,
}

#[derive(Args)]
#[command(next_help_heading = "Whom to ask")]
pub struct Shared {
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
    pub looks: Looks,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
    #[command(flatten)]
    Question(Box<Question>),
    #[command(flatten)]
    Cluster(ClusterCommand),
    /// Keep objects on the pooled disks of the nodes
    #[command(subcommand)]
    Store(StoreCommand),
    /// This node's disks for objects
    #[command(subcommand)]
    Disk(DiskCommand),
    /// Keys for the S3 API, each to one bucket and valid on every node
    #[command(subcommand)]
    Key(KeyCommand),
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
    Demo(Demo),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum ClusterCommand {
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
    Node(NodeChange),
}

#[derive(Subcommand)]
pub enum NodeChange {
    /// Set a node's share of stored objects, where 1 stands for 1 TB
    Weight {
        /// As `glance status` shows it
        name: String,
        /// Any decimal from 0
        #[arg(allow_negative_numbers = true)]
        weight: Weight,
        #[command(flatten)]
        caution: Caution,
    },
    /// Remove a node for good, once its objects have moved. To come back it needs a new state directory and a new invite
    Remove {
        /// As `glance status` shows it
        name: String,
        /// Do not ask first. Without a terminal it never asks
        #[arg(short, long)]
        yes: bool,
        #[command(flatten)]
        caution: Caution,
    },
}

#[derive(Args)]
pub struct Demo {
    /// A node's root [default: /usr/bin, /usr/lib and /usr/share]
    #[arg(value_name = "DIR")]
    pub dirs: Vec<PathBuf>,
    /// Exit after the examples, instead of staying up to be tried
    #[arg(long)]
    pub once: bool,
}
