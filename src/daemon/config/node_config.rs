//! The settings that a node runs with, after all their sources have been merged and checked.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::values::parse_node_name;
use crate::cluster::hierarchy::HierarchySettings;
use crate::cluster::membership::Weight;
use crate::engine::catalog::WatchMode;
use crate::engine::executor::OperatorPolicy;
use crate::engine::similarity::nest::HashingMethod;
use crate::engine::walk::Volume;
use crate::query::Pattern;
use crate::rpc::NodeAddress;
use crate::store::{DiskSpec, StoreSettings};

/// The settings of one root, which is a directory tree that the node answers queries about.
///
/// A switch that is `None` takes the value of the node's setting of the same name.
#[derive(Clone, Debug, PartialEq)]
pub struct RootConfig {
    pub path: PathBuf,
    /// The network export that this root is. A file server sets it, so that the root is recognised
    /// as the same files that its clients have mounted.
    pub shared_as_export: Option<Volume>,
    /// Whether the root is read from the file system for each query, with no catalog.
    pub no_catalog: Option<bool>,
    /// Whether the elements of the root's XML documents can be searched.
    pub reads_xml: Option<bool>,
    /// Whether the root includes the local disks that are mounted below it.
    pub cross_mounts: Option<bool>,
}

impl RootConfig {
    /// Returns a root at `path` that has no settings of its own.
    pub fn at(path: PathBuf) -> Self {
        Self { path, shared_as_export: None, no_catalog: None, reads_xml: None, cross_mounts: None }
    }

    pub fn path_bytes(&self) -> Vec<u8> {
        self.path.as_os_str().as_bytes().to_vec()
    }
}

/// All the settings of a node. `DaemonFlags` has the help text for each of them.
///
/// The type does not implement `Debug`, so that the invite token in `invite_token` cannot be logged.
#[derive(Clone)]
pub struct NodeConfig {
    pub state_dir: PathBuf,
    pub name: Option<String>,
    /// The values of the labels by their keys. Of two labels with one key, the later is kept.
    pub labels: BTreeMap<String, String>,
    pub listen_address: NodeAddress,
    pub advertise_address: Option<NodeAddress>,
    pub http_address: Option<NodeAddress>,
    pub s3_address: Option<NodeAddress>,
    /// The roots have absolute paths, and no path appears twice.
    pub roots: Vec<RootConfig>,
    /// Whether each local disk below the roots is a root too, for as long as it is mounted.
    pub treats_local_disks_as_roots: bool,
    pub excludes: Vec<Pattern>,
    pub invite_token: Option<String>,
    pub weight: Option<Weight>,
    pub watch_mode: WatchMode,
    pub rescan_interval: Option<Duration>,
    pub operators: OperatorPolicy,
    pub hierarchy: HierarchySettings,
    /// The disks for stored objects, with absolute paths.
    pub disks: Vec<DiskSpec>,
    pub initial_replica_count: Option<u8>,
    pub similarity_hashing_method: HashingMethod,
    pub store: StoreSettings,
}

/// Returns this machine's host name, without the characters that a node's name may not have.
pub fn default_node_name() -> String {
    let host_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let cleaned = host_name.replace(|c: char| !c.is_alphanumeric() && !"._-".contains(c), "-");
    parse_node_name(cleaned.trim_matches(['.', '_', '-'])).unwrap_or_else(|_| "localhost".into())
}
