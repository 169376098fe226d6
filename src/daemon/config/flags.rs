//! Declares every setting of `glanced`, each in one field of [`DaemonFlags`].
//!
//! To add a setting, add a field here. Its long flag is also its key in the config file, and its doc
//! comment is its help. A repeatable setting is a `Vec` and has no `env` attribute, because clap
//! cannot split a variable at colons without splitting the flag's value too. Its variable is named
//! after its flag, as `GLANCE_ROOT` is after `--root`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{
    BoolishValueParser, OsStringValueParser, PathBufValueParser, TypedValueParser,
};
use clap::{Arg, Parser};

use super::exclusions::Exclusion;
use super::label::Label;
use super::node_config::RootConfig;
use super::values::{
    GroupId, parse_bandwidth_share, parse_group, parse_horizon, parse_max_roots,
    parse_memory_limit, parse_node_name, parse_out_degree, parse_rate, parse_replicas,
    parse_summary_lease,
};
use crate::base::units::parse_positive_duration;
use crate::cluster::hierarchy::AttachmentPolicy;
use crate::cluster::membership::Weight;
use crate::engine::catalog::WatchMode;
use crate::engine::similarity::nest::HashingMethod;
use crate::rpc::NodeAddress;
use crate::store::DiskSpec;
use crate::store::placement::Clustering;

const ROUTING_HEADING: &str = "Routing";
const STORING_HEADING: &str = "Storing";

/// A node of a Glance cluster: it answers for this machine's files, and asks the other nodes
/// about theirs.
///
/// Started with no invite, it creates a new cluster of one node. `glance invite` then prints a token
/// with which another machine can --join. A restart with the same state directory needs no token.
///
/// Every flag has a key of the same name in the config file. Logs go to standard error; set
/// GLANCE_LOG=debug for more.
#[derive(Parser)]
#[command(name = "glanced", version, args_override_self = true)]
pub struct DaemonFlags {
    /// A TOML file of settings [default: /etc/glance/glanced.toml, if present]
    #[arg(long, env = "GLANCE_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,

    /// Run as the system-wide node, which every user's `glance` finds [default: on for root]
    #[arg(long, env = "GLANCE_SYSTEM", boolean_setting())]
    pub(super) system: Option<bool>,

    /// Where the node keeps its identity, its list of members and its socket [default:
    /// /var/lib/glance with --system, else $XDG_STATE_HOME/glance]
    #[arg(long, env = "GLANCE_STATE_DIR", value_name = "DIR")]
    pub(super) state_dir: Option<PathBuf>,

    /// The node's name, unique in the cluster [default: the name it had before, else the host name]
    #[arg(long, env = "GLANCE_NAME", value_parser = parse_node_name)]
    pub(super) name: Option<String>,

    /// Describe the node, for `du --by label:KEY` and for label('KEY') in SQL; repeatable
    /// [env: GLANCE_LABEL, with colons between]
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) label: Vec<Label>,

    /// Where to listen for other nodes; port 0 picks a free one, and a multiaddress works too
    #[arg(long, env = "GLANCE_LISTEN", value_name = "HOST:PORT", default_value = "0.0.0.0:7464")]
    pub(super) listen: NodeAddress,

    /// The address that other nodes should connect to, if it differs from --listen
    #[arg(long, env = "GLANCE_ADVERTISE", value_name = "HOST:PORT")]
    pub(super) advertise: Option<NodeAddress>,

    /// Serve the web page, its API, /metrics and /health here; `glance web` prints a link
    #[arg(long, env = "GLANCE_HTTP", value_name = "HOST:PORT")]
    pub(super) http: Option<NodeAddress>,

    /// Serve the S3 API here; `glance key create` makes a key
    #[arg(long, env = "GLANCE_S3", value_name = "HOST:PORT")]
    pub(super) s3: Option<NodeAddress>,

    /// A directory tree to answer queries about; repeatable [env: GLANCE_ROOT, with colons between]
    /// [default: the local disks with --system, else the home directory]
    #[arg(long, value_name = "PATH", value_parser = PathBufValueParser::new().map(RootConfig::at))]
    pub(super) root: Vec<RootConfig>,

    /// Include the local disks that are mounted below the roots, now and later
    #[arg(long, env = "GLANCE_CROSS_MOUNTS", boolean_setting())]
    pub(super) cross_mounts: Option<bool>,

    /// Never read or count this: a name such as `.git`, or a path such as `/home/*/.cache`;
    /// repeatable [env: GLANCE_EXCLUDE, with colons between]
    #[arg(long, value_name = "GLOB", value_parser = OsStringValueParser::new().map(Exclusion::from))]
    pub(super) exclude: Vec<Exclusion>,

    /// Keep no catalog, and answer from the file system. Other nodes may then skip this one based on
    /// a summary that is as old as its last scan, unless their query is --live
    #[arg(long, env = "GLANCE_NO_CATALOG", boolean_setting())]
    pub(super) no_catalog: Option<bool>,

    /// How to learn that files have changed
    #[arg(long, env = "GLANCE_WATCHER", default_value = "auto")]
    pub(super) watcher: WatchMode,

    /// The time between full scans of each root [default: chosen from how long a scan takes]
    #[arg(long, env = "GLANCE_RESCAN", value_name = "DURATION", value_parser = parse_positive_duration)]
    pub(super) rescan: Option<Duration>,

    /// A group whose members, like root and the node's own user, see everything and may change the
    /// cluster
    #[arg(long, env = "GLANCE_OPERATORS", value_name = "GROUP", value_parser = parse_group)]
    pub(super) operators: Option<GroupId>,

    /// Join a cluster with a token from `glance invite`; harmless on later starts
    #[arg(long, env = "GLANCE_JOIN", hide_env_values = true, value_name = "TOKEN")]
    pub(super) join: Option<String>,

    /// This node's share of stored objects, where 1 stands for 1 TB. A restart with the same value
    /// does not undo `glance node weight` [default: the capacity of its disks]
    #[arg(long, env = "GLANCE_WEIGHT", value_name = "W", allow_negative_numbers = true)]
    pub(super) weight: Option<Weight>,

    /// Read XML documents, so that `glance find --xml` can search their elements
    #[arg(long, env = "GLANCE_XML", boolean_setting())]
    pub(super) xml: Option<bool>,

    /// The hash functions of the index that `glance similar` uses
    #[arg(long, env = "GLANCE_HASHING", default_value = "learned", hide_short_help = true)]
    pub(super) hashing: HashingMethod,

    /// How this node chooses its parent in the hierarchy that routes queries
    #[arg(long, env = "GLANCE_ATTACH", value_name = "BY", default_value = "content",
          hide_short_help = true, help_heading = ROUTING_HEADING)]
    pub(super) attach: AttachmentPolicy,

    /// The maximum number of children of this node in the hierarchy that routes queries
    #[arg(long, env = "GLANCE_OUT_DEGREE", value_name = "N", default_value = "5",
          value_parser = parse_out_degree, help_heading = ROUTING_HEADING)]
    pub(super) out_degree: usize,

    /// The maximum number of nodes at the top level of the hierarchy
    #[arg(long, env = "GLANCE_MAX_ROOTS", value_name = "N", default_value = "16",
          value_parser = parse_max_roots, help_heading = ROUTING_HEADING)]
    pub(super) max_roots: usize,

    /// Keep summaries of the nodes up to N links away, instead of summaries of whole subtrees
    #[arg(long, env = "GLANCE_HORIZON", value_name = "N", value_parser = parse_horizon,
          hide_short_help = true, help_heading = ROUTING_HEADING)]
    pub(super) horizon: Option<u8>,

    /// How long after a node was last heard from queries may still skip it based on its summary
    #[arg(long, env = "GLANCE_LEASE", value_name = "DURATION", default_value = "10s",
          value_parser = parse_summary_lease, help_heading = ROUTING_HEADING)]
    pub(super) lease: Duration,

    /// The memory limit for other nodes' summaries; above it they become less precise
    #[arg(long, env = "GLANCE_SUMMARY_MEMORY", value_name = "SIZE", default_value = "256MiB",
          value_parser = parse_memory_limit, help_heading = ROUTING_HEADING)]
    pub(super) summary_memory: usize,

    /// A directory on a disk for stored objects; repeatable [env: GLANCE_DISK, with colons between]
    /// [default: the state directory, if the node has a weight]
    #[arg(long, value_name = "PATH[,capacity=SIZE][,bandwidth=RATE]", help_heading = STORING_HEADING)]
    pub(super) disk: Vec<DiskSpec>,

    /// The number of copies of each object in a new cluster; `glance store replicas` changes it later
    /// [default: 3, or one for each storing node while there are fewer]
    #[arg(long, env = "GLANCE_REPLICAS", value_name = "N", value_parser = parse_replicas,
          help_heading = STORING_HEADING)]
    pub(super) replicas: Option<u8>,

    /// The most data that this node moves, repairs or scrubs in a second
    #[arg(long, env = "GLANCE_MOVE_RATE", value_name = "SIZE", default_value = "100MiB",
          value_parser = parse_rate, help_heading = STORING_HEADING)]
    pub(super) move_rate: u64,

    /// How much of a disk's weight comes from its bandwidth, and not its capacity
    #[arg(long, env = "GLANCE_BANDWIDTH_SHARE", value_name = "SHARE", default_value = "25%",
          value_parser = parse_bandwidth_share, help_heading = STORING_HEADING)]
    pub(super) bandwidth_share: f64,

    /// How block placement treats the fractional part of each disk's weight
    #[arg(long, env = "GLANCE_CLUSTERING", value_name = "METHOD", default_value = "partial",
          hide_short_help = true, help_heading = STORING_HEADING)]
    pub(super) clustering: Clustering,
}

/// Adds `boolean_setting()` to what an `#[arg(...)]` attribute can call.
trait BooleanSetting {
    /// Accepts `--flag` for true, and also `--flag=false`, so that a flag can override a config file
    /// that turns the setting on.
    fn boolean_setting(self) -> Self;
}

impl BooleanSetting for Arg {
    fn boolean_setting(self) -> Self {
        self.value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .value_parser(BoolishValueParser::new())
    }
}
