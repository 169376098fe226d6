//! A node's settings. A flag wins over a `GLANCE_*` variable, and that over the file.

mod characters;
mod exclusions;
mod file;
mod flags;
mod values;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

pub use exclusions::{Exclusion, compile_exclusions};
#[cfg(any(test, feature = "lab"))]
pub use file::read as read_file;
pub use flags::DaemonFlags;

use super::callers::Operators;
use crate::cluster::hierarchy;
use crate::cluster::membership::Weight;
use crate::engine::catalog::WatchMode;
use crate::engine::similarity::nest::HashingMethod;
use crate::engine::walk::Volume;
use crate::query::Pattern;
use crate::rpc::Address;
use crate::store::{self, DiskSpec};
use values::parse_name;

#[derive(Clone, Debug, PartialEq)]
pub struct RootConfig {
    pub path: PathBuf,
    /// The export that this is, for a node that holds it under another identity, as its server does.
    pub shared_as: Option<Volume>,
    /// Unless these are set, as for the node.
    pub no_catalog: Option<bool>,
    pub xml: Option<bool>,
    /// Whether it takes in the local disks that are mounted below it.
    pub cross_mounts: Option<bool>,
}

impl RootConfig {
    pub fn at(path: PathBuf) -> Self {
        Self { path, shared_as: None, no_catalog: None, xml: None, cross_mounts: None }
    }

    pub fn path_bytes(&self) -> Vec<u8> {
        self.path.as_os_str().as_bytes().to_vec()
    }
}

/// It has no `Debug`, since it may hold a token.
#[derive(Clone)]
pub struct NodeConfig {
    pub state_dir: PathBuf,
    pub name: Option<String>,
    pub listen: Address,
    pub advertise: Option<Address>,
    pub http: Option<Address>,
    pub s3: Option<Address>,
    /// Absolute, and each once.
    pub roots: Vec<RootConfig>,
    /// Whether each local disk below the roots is a root too, for as long as it is mounted.
    pub has_all_local_disks: bool,
    pub excludes: Vec<Pattern>,
    pub join: Option<String>,
    pub weight: Option<Weight>,
    pub watching: WatchMode,
    pub rescan: Option<Duration>,
    pub operators: Operators,
    pub overlay: hierarchy::HierarchySettings,
    /// With absolute paths.
    pub disks: Vec<DiskSpec>,
    pub replicas: Option<u8>,
    pub hashing: HashingMethod,
    pub store: store::StoreSettings,
}

impl NodeConfig {
    /// A node with no roots yet, which only this machine can reach.
    pub fn on_loopback(state_dir: PathBuf) -> Self {
        Self {
            state_dir,
            name: None,
            listen: Address::any_loopback_port(),
            advertise: None,
            http: None,
            s3: None,
            roots: Vec::new(),
            has_all_local_disks: false,
            excludes: Vec::new(),
            join: None,
            weight: None,
            watching: WatchMode::Auto,
            rescan: None,
            operators: Operators::default(),
            overlay: hierarchy::HierarchySettings::default(),
            disks: Vec::new(),
            replicas: None,
            hashing: HashingMethod::default(),
            store: store::StoreSettings::default(),
        }
    }
}

/// This machine's name, made fit to be a node's.
pub fn default_node_name() -> String {
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let plain = name.replace(|c: char| !c.is_alphanumeric() && !"._-".contains(c), "-");
    parse_name(plain.trim_matches(['.', '_', '-'])).unwrap_or_else(|_| "localhost".into())
}
