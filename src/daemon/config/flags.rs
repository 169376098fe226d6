//! The flags of `glanced`, and how they, the environment, the file and the defaults make a config.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Parser;
use clap::builder::BoolishValueParser;

use super::values::*;
use super::{Exclusion, NodeConfig, RootConfig, compile_exclusions, file};
use crate::base::units::parse_duration;
use crate::cluster::hierarchy::{self, AttachmentPolicy};
use crate::cluster::membership::Weight;
use crate::daemon::callers::Operators;
use crate::daemon::state_dir;
use crate::engine::catalog::WatchMode;
use crate::engine::similarity::nest::HashingMethod;
use crate::engine::walk::to_absolute_path;
use crate::rpc::Address;
use crate::store::placement::Clustering;
use crate::store::{self, DiskSpec};

const DEFAULT_CONFIG_FILE: &str = "/etc/glance/glanced.toml";
const ROUTING: &str = "Routing";
const STORING: &str = "Storing";
const DEFAULT_LISTEN: &str = "0.0.0.0:7464";

/// A node of a Glance cluster: it answers for this machine's files, and asks the other nodes
/// about theirs.
///
/// Started with no invite, it founds a cluster of one. `glance invite` then prints a token with
/// which another machine can --join. A restart with the same state directory needs no token.
///
/// Every flag has a key of the same name in the config file. Logs go to standard error; set
/// GLANCE_LOG=debug for more.
#[derive(Default, Parser)]
#[command(name = "glanced", version, args_override_self = true)]
pub struct DaemonFlags {
    /// A TOML file of settings [default: /etc/glance/glanced.toml, if present]
    #[arg(long, env = "GLANCE_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,

    /// Be the machine's node, which every user's `glance` finds [default: on for root]
    #[arg(long, env = "GLANCE_SYSTEM", value_name = "BOOL", num_args = 0..=1, require_equals = true,
          default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub(super) system: Option<bool>,

    /// Where the identity, the members and the socket are kept [default: /var/lib/glance with
    /// --system, else $XDG_STATE_HOME/glance]
    #[arg(long, env = "GLANCE_STATE_DIR", value_name = "DIR")]
    pub(super) state_dir: Option<PathBuf>,

    /// Unique in the cluster [default: the name it had before, else the host name]
    #[arg(long, env = "GLANCE_NAME", value_parser = parse_name)]
    pub(super) name: Option<String>,

    /// For peer traffic; port 0 picks a free one, and a multiaddress works too [default: 0.0.0.0:7464]
    #[arg(long, env = "GLANCE_LISTEN", value_name = "HOST:PORT")]
    pub(super) listen: Option<Address>,

    /// Where peers should dial, if that differs from --listen
    #[arg(long, env = "GLANCE_ADVERTISE", value_name = "HOST:PORT")]
    pub(super) advertise: Option<Address>,

    /// Serve the web page, its API, /metrics and /health here; `glance web` prints a link
    #[arg(long, env = "GLANCE_HTTP", value_name = "HOST:PORT")]
    pub(super) http: Option<Address>,

    /// Serve the S3 API here; `glance key create` makes a key
    #[arg(long, env = "GLANCE_S3", value_name = "HOST:PORT")]
    pub(super) s3: Option<Address>,

    /// A tree to answer for; repeatable [env: GLANCE_ROOT, with colons between] [default: the
    /// local disks with --system, else the home directory]
    #[arg(long, value_name = "PATH", value_parser = clap::builder::TypedValueParser::map(
          clap::builder::PathBufValueParser::new(), RootConfig::at))]
    pub(super) root: Vec<RootConfig>,

    /// Take in the local disks that are mounted below the roots, now and later
    #[arg(long, env = "GLANCE_CROSS_MOUNTS", value_name = "BOOL", num_args = 0..=1,
          require_equals = true, default_missing_value = "true",
          value_parser = BoolishValueParser::new())]
    pub(super) cross_mounts: Option<bool>,

    /// Never entered nor counted: a name such as `.git`, or a path such as `/home/*/.cache`;
    /// repeatable [env: GLANCE_EXCLUDE, with colons between]
    #[arg(long, value_name = "GLOB", value_parser = clap::builder::TypedValueParser::map(
          clap::builder::OsStringValueParser::new(), Exclusion::from))]
    pub(super) exclude: Vec<Exclusion>,

    /// Keep no catalog, and answer from the file system. Searches from other nodes go by a summary
    /// as old as its last walk, unless they are --live
    #[arg(long, env = "GLANCE_NO_CATALOG", value_name = "BOOL", num_args = 0..=1,
          require_equals = true, default_missing_value = "true",
          value_parser = BoolishValueParser::new())]
    pub(super) no_catalog: Option<bool>,

    /// How to learn of changes [default: auto]
    #[arg(long, env = "GLANCE_WATCHER")]
    pub(super) watcher: Option<WatchMode>,

    /// The time between whole scans of each root [default: follows from how long one takes]
    #[arg(long, env = "GLANCE_RESCAN", value_name = "DURATION", value_parser = parse_duration)]
    pub(super) rescan: Option<Duration>,

    /// A group whose members, like root and the node's own user, see everything and may change the
    /// cluster
    #[arg(long, env = "GLANCE_OPERATORS", value_name = "GROUP", value_parser = parse_group)]
    pub(super) operators: Option<u32>,

    /// Join a cluster with a token from `glance invite`; harmless on later starts
    #[arg(long, env = "GLANCE_JOIN", hide_env_values = true, value_name = "TOKEN")]
    pub(super) join: Option<String>,

    /// This node's share of stored objects, where 1 stands for 1 TB. A restart with the same value
    /// does not undo `glance node weight` [default: the capacity of its disks]
    #[arg(long, env = "GLANCE_WEIGHT", value_name = "W", allow_negative_numbers = true)]
    pub(super) weight: Option<Weight>,

    /// Read XML documents, so that `glance find --xml` can search their elements
    #[arg(long, env = "GLANCE_XML", value_name = "BOOL", num_args = 0..=1, require_equals = true,
          default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub(super) xml: Option<bool>,

    /// The hash functions of the index behind `glance similar` [default: learned]
    #[arg(long, env = "GLANCE_HASHING")]
    pub(super) hashing: Option<HashingMethod>,

    /// Which peer to take as parent [default: content]
    #[arg(long, env = "GLANCE_ATTACH", value_name = "BY", help_heading = ROUTING)]
    pub(super) attach: Option<AttachmentPolicy>,

    /// The most children of this node [default: 5]
    #[arg(long, env = "GLANCE_OUT_DEGREE", value_name = "N", help_heading = ROUTING,
          value_parser = parse_out_degree)]
    pub(super) out_degree: Option<usize>,

    /// The most roots of the hierarchy [default: 16]
    #[arg(long, env = "GLANCE_MAX_ROOTS", value_name = "N", help_heading = ROUTING,
          value_parser = parse_max_roots)]
    pub(super) max_roots: Option<usize>,

    /// Hold summaries of the nodes up to N links away, in place of those of whole branches
    #[arg(long, env = "GLANCE_HORIZON", value_name = "N", help_heading = ROUTING,
          value_parser = parse_horizon)]
    pub(super) horizon: Option<u8>,

    /// How long a peer's summary may rule it out after the last word from it [default: 10s]
    #[arg(long, env = "GLANCE_LEASE", value_name = "DURATION", help_heading = ROUTING,
          value_parser = parse_lease)]
    pub(super) lease: Option<Duration>,

    /// The most memory for other nodes' summaries; past it they get coarser [default: 256MiB]
    #[arg(long, env = "GLANCE_SUMMARY_MEMORY", value_name = "SIZE", help_heading = ROUTING,
          value_parser = parse_memory)]
    pub(super) summary_memory: Option<usize>,

    /// A directory on a disk for stored objects; repeatable [env: GLANCE_DISK, with colons between]
    /// [default: with a weight, the state directory]
    #[arg(long, value_name = "PATH[,capacity=SIZE][,bandwidth=RATE]", help_heading = STORING)]
    pub(super) disk: Vec<DiskSpec>,

    /// Copies of each object, when founding a cluster; later, `glance store replicas` [default: 3, or
    /// one for each storing node while there are fewer]
    #[arg(long, env = "GLANCE_REPLICAS", value_name = "N", help_heading = STORING, value_parser = parse_replicas)]
    pub(super) replicas: Option<u8>,

    /// The most that this node moves, repairs or scrubs in a second [default: 100MiB]
    #[arg(long, env = "GLANCE_MOVE_RATE", value_name = "SIZE", help_heading = STORING, value_parser = parse_rate)]
    pub(super) move_rate: Option<u64>,

    /// How much of a disk's weight comes from its bandwidth, and not its capacity [default: 25%]
    #[arg(long, env = "GLANCE_BANDWIDTH_SHARE", value_name = "SHARE", help_heading = STORING, value_parser = parse_bandwidth_share)]
    pub(super) bandwidth_share: Option<f64>,

    /// What becomes of the fractions of disks' weights [default: partial]
    #[arg(long, env = "GLANCE_CLUSTERING", value_name = "METHOD", help_heading = STORING)]
    pub(super) clustering: Option<Clustering>,
}

impl DaemonFlags {
    /// Fills in what the flags left open, from the environment, the file and the defaults.
    pub fn resolve(mut self) -> Result<NodeConfig> {
        let listed = |variable| {
            let list = std::env::var_os(variable).unwrap_or_default();
            let items = std::env::split_paths(&list).filter(|item| !item.as_os_str().is_empty());
            items.collect::<Vec<_>>().into_iter()
        };
        let disk = listed("GLANCE_DISK").map(|item| item.to_string_lossy().parse());
        let disk = disk
            .collect::<Result<_, String>>()
            .map_err(|reason| anyhow::anyhow!("GLANCE_DISK: {reason}"))?;
        self = self.or(Self {
            disk,
            root: listed("GLANCE_ROOT").map(RootConfig::at).collect(),
            exclude: listed("GLANCE_EXCLUDE").map(|glob| glob.into_os_string().into()).collect(),
            ..Self::default()
        });
        let default_file = Some(Path::new(DEFAULT_CONFIG_FILE)).filter(|file| file.exists());
        if let Some(file) = self.config.as_deref().or(default_file) {
            let from_file = file::read(file)?;
            self = self.or(from_file);
        }
        self.with_defaults()
    }

    fn or(self, other: Self) -> Self {
        Self {
            config: self.config,
            system: self.system.or(other.system),
            state_dir: self.state_dir.or(other.state_dir),
            name: self.name.or(other.name),
            listen: self.listen.or(other.listen),
            advertise: self.advertise.or(other.advertise),
            http: self.http.or(other.http),
            s3: self.s3.or(other.s3),
            root: if self.root.is_empty() { other.root } else { self.root },
            exclude: if self.exclude.is_empty() { other.exclude } else { self.exclude },
            cross_mounts: self.cross_mounts.or(other.cross_mounts),
            no_catalog: self.no_catalog.or(other.no_catalog),
            watcher: self.watcher.or(other.watcher),
            rescan: self.rescan.or(other.rescan),
            operators: self.operators.or(other.operators),
            join: self.join.or(other.join),
            weight: self.weight.or(other.weight),
            xml: self.xml.or(other.xml),
            hashing: self.hashing.or(other.hashing),
            disk: if self.disk.is_empty() { other.disk } else { self.disk },
            replicas: self.replicas.or(other.replicas),
            move_rate: self.move_rate.or(other.move_rate),
            bandwidth_share: self.bandwidth_share.or(other.bandwidth_share),
            clustering: self.clustering.or(other.clustering),
            attach: self.attach.or(other.attach),
            out_degree: self.out_degree.or(other.out_degree),
            max_roots: self.max_roots.or(other.max_roots),
            horizon: self.horizon.or(other.horizon),
            lease: self.lease.or(other.lease),
            summary_memory: self.summary_memory.or(other.summary_memory),
        }
    }

    pub(super) fn with_defaults(self) -> Result<NodeConfig> {
        let is_system = self.system.unwrap_or_else(|| rustix::process::geteuid().is_root());
        let state_dir = match self.state_dir {
            Some(dir) => std::path::absolute(dir)?,
            None if is_system => state_dir::SYSTEM_STATE_DIR.into(),
            None => state_dir::user_state_dir()
                .context("there is no home directory; give --state-dir")?,
        };
        let mut given = self.root;
        let has_all_local_disks = given.is_empty() && is_system;
        if has_all_local_disks {
            given.push(RootConfig::at("/".into()));
        } else if given.is_empty() {
            let home = std::env::home_dir().context("there is no home directory; give --root")?;
            given.push(RootConfig::at(home));
        }
        let mut roots: Vec<RootConfig> = Vec::new();
        for root in given {
            let path = PathBuf::from(OsString::from_vec(to_absolute_path(&root.path)?));
            if roots.iter().all(|known| known.path != path) {
                roots.push(RootConfig {
                    path,
                    no_catalog: root.no_catalog.or(self.no_catalog),
                    xml: root.xml.or(self.xml),
                    cross_mounts: root.cross_mounts.or(self.cross_mounts),
                    ..root
                });
            }
        }
        if let Some(address) =
            self.advertise.as_ref().filter(|address| address.is_unspecified() || address.port == 0)
        {
            bail!("peers cannot dial {address}; --advertise needs a real host and port");
        }
        let tops: Vec<Vec<u8>> = roots.iter().map(RootConfig::path_bytes).collect();
        let excluded = compile_exclusions(&self.exclude, &tops)?;
        for warning in &excluded.warnings {
            tracing::warn!("{warning}");
        }
        let (usual, storing) =
            (hierarchy::HierarchySettings::default(), store::StoreSettings::default());
        let whole = |disk: DiskSpec| {
            Ok(DiskSpec { path: OsString::from_vec(to_absolute_path(&disk.path)?).into(), ..disk })
        };
        Ok(NodeConfig {
            state_dir,
            name: self.name,
            listen: self
                .listen
                .map_or_else(|| DEFAULT_LISTEN.parse(), Ok)
                .map_err(anyhow::Error::msg)?,
            advertise: self.advertise,
            http: self.http,
            s3: self.s3,
            roots,
            has_all_local_disks,
            excludes: excluded.patterns,
            join: self.join.filter(|token| !token.trim().is_empty()),
            weight: self.weight,
            watching: self.watcher.unwrap_or_default(),
            rescan: self.rescan,
            operators: Operators(self.operators),
            disks: self.disk.into_iter().map(whole).collect::<Result<_>>()?,
            replicas: self.replicas,
            hashing: self.hashing.unwrap_or_default(),
            store: store::StoreSettings {
                clustering: self.clustering.unwrap_or(storing.clustering),
                bandwidth_share: self.bandwidth_share.unwrap_or(storing.bandwidth_share),
                background_bytes_per_second: self
                    .move_rate
                    .unwrap_or(storing.background_bytes_per_second),
            },
            overlay: hierarchy::HierarchySettings {
                out_degree: self.out_degree.unwrap_or(usual.out_degree),
                max_roots: self.max_roots.unwrap_or(usual.max_roots),
                attachment: self.attach.unwrap_or(usual.attachment),
                horizon: self.horizon,
                lease: self.lease.unwrap_or(usual.lease),
                max_memory_bytes: self.summary_memory.unwrap_or(usual.max_memory_bytes),
            },
        })
    }
}
