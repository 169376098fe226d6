//! The settings that all the catalogs of a node share.

use std::path::PathBuf;
use std::time::Duration;

use super::watch::WatchMode;
use crate::query::Pattern;

pub struct CatalogSettings {
    /// The directory that holds a subdirectory for the catalog of each root.
    pub storage_dir: PathBuf,
    /// The real path of the node's state directory. Events in it are ignored, because saving one
    /// change to the catalog would cause the next.
    pub node_state_dir: Vec<u8>,
    pub excludes: Vec<Pattern>,
    pub watch_mode: WatchMode,
    /// The time between full scans of a root. By default it is a multiple of how long a scan takes.
    pub rescan_interval: Option<Duration>,
    /// The updater calls this when a root's path no longer leads to the directory that was catalogued.
    pub on_root_moved: Box<dyn Fn() + Send + Sync>,
}
