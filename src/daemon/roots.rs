//! Keeps a node's roots in step with the machine: disks come and go, and links are repointed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tracing::{info, warn};

use super::config::{NodeConfig, RootConfig};
use super::{Node, Scope};
use crate::base::path;
use crate::engine::walk::{self, DiskRowMode, MountTable, MountTableWatcher, Root, RootLookup};
use crate::query::EntryKind;

/// How often the roots are looked up again if nothing has said that they changed.
const LOOK_EVERY: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);
/// Mounts often come in bursts, which are then dealt with together.
const GATHER: Duration = Duration::from_millis(50);
/// Each root takes three threads and a place in the node's signed description. Further disks are
/// named in answers as not entered.
const MAX_DISKS: usize = 1000;

/// A root, with the settings that it has or has inherited.
#[derive(Clone)]
pub struct NodeRoot {
    pub root: Root,
    pub has_catalog: bool,
    pub reads_xml: bool,
    /// The reason why it cannot be reached, if it cannot.
    pub failure: Option<String>,
    /// If it is a mount point, what was mounted on and in it when it was looked up.
    mount_stamp: Option<u64>,
}

impl NodeRoot {
    fn new(
        RootLookup { root, kind }: RootLookup,
        config: &RootConfig,
        mounts: &MountTable,
    ) -> Self {
        Self {
            mount_stamp: mounts.hash_of_mounts_under(&root.path),
            root,
            has_catalog: config.no_catalog != Some(true),
            reads_xml: config.xml == Some(true),
            failure: kind.err(),
        }
    }

    /// Returns a copy that has a catalog if `config` asks for one, even if it has none at present.
    fn with_settings(&self, config: &RootConfig) -> Self {
        Self { has_catalog: config.no_catalog != Some(true), ..self.clone() }
    }

    /// Whether the catalog, summary and similarity index of `other` can go on serving this.
    pub fn is_same_tree(&self, other: &Self) -> bool {
        self.root.path == other.root.path
            && self.root.real_path == other.root.real_path
            && self.root.disk == other.root.disk
            && self.has_catalog == other.has_catalog
    }
}

/// How many times the node has begun to look its roots up again, and how many times it has ended.
#[derive(Default)]
pub struct Rounds {
    begun: u64,
    ended: u64,
}

/// Looks up the configured roots, and finds the disks below those that take them in. It blocks.
pub fn look_up(config: &NodeConfig, known: &[NodeRoot]) -> Result<Vec<NodeRoot>> {
    let known_at = |path: &[u8]| known.iter().find(|known| known.root.path == path);
    let mounts = match MountTable::read() {
        Err(error) if config.has_all_local_disks => {
            return Err(error).context("cannot list the local disks; give each with --root");
        }
        mounts => mounts.unwrap_or_default(),
    };
    // A mount that is known is not touched again, so that it can be unmounted at any time.
    let unchanged = |given: &RootConfig| {
        let known = known_at(&given.path_bytes()).filter(|known| known.failure.is_none())?;
        let stamp = mounts.hash_of_mounts_under(&known.root.path)?;
        (known.mount_stamp == Some(stamp)).then(|| known.with_settings(given))
    };
    // A root that cannot be reached keeps its last real path, and so its catalog.
    let as_last_seen = |given: &RootConfig| {
        let path = given.path_bytes();
        known_at(&path).map_or_else(|| Root::unresolved(&path), |known| known.root.clone())
    };
    let changed = config.roots.iter().filter(|given| unchanged(given).is_none());
    let mut lookups = walk::look_up_roots(changed.map(as_last_seen).collect())?.into_iter();
    let mut roots = Vec::new();
    for given in &config.roots {
        let looked_up = || {
            let mut lookup = lookups.next()?;
            lookup.root.volume = given.shared_as.clone().or(lookup.root.volume);
            Some(NodeRoot::new(lookup, given, &mounts))
        };
        roots.extend(unchanged(given).or_else(looked_up));
    }

    for (disk, given) in disks_below(config, &roots, &mounts) {
        let is_unchanged =
            |known: &&NodeRoot| known.root.disk == disk.disk && known.failure.is_none();
        if let Some(known) = known_at(&disk.path).filter(is_unchanged) {
            roots.push(known.with_settings(given));
            continue;
        }
        // A single file can be bind-mounted from a disk too.
        let is_a_tree =
            |lookup: &RootLookup| !matches!(lookup.kind, Ok(kind) if kind != EntryKind::Dir);
        let lookup = walk::look_up_roots(vec![disk])?.into_iter().find(is_a_tree);
        roots.extend(lookup.map(|lookup| NodeRoot::new(lookup, given, &mounts)));
    }
    Ok(roots)
}

/// The disks that are to be roots, each with the settings of the deepest root above it.
fn disks_below<'a>(
    config: &'a NodeConfig,
    configured: &[NodeRoot],
    mounts: &MountTable,
) -> Vec<(Root, &'a RootConfig)> {
    let mut takers = Vec::new();
    for (NodeRoot { root, .. }, given) in configured.iter().zip(&config.roots) {
        if given.cross_mounts == Some(true) {
            takers.push((root, given, DiskRowMode::WithinTheRoot));
        } else if config.has_all_local_disks {
            takers.push((root, given, DiskRowMode::Separate));
        }
    }
    takers.sort_by_key(|(root, ..)| std::cmp::Reverse(root.real_path.len()));
    let mut taken: foldhash::HashSet<Vec<u8>> =
        configured.iter().map(|known| known.root.real_path.clone()).collect();
    let mut disks = Vec::new();
    for (root, given, rows) in takers {
        for disk in root.disks_below(mounts, &config.excludes, rows) {
            if disks.len() < MAX_DISKS && taken.insert(disk.real_path.clone()) {
                disks.push((disk, given));
            }
        }
    }
    disks
}

impl Scope {
    pub fn with_roots(&self, roots: &[NodeRoot]) -> Self {
        let xml_roots = roots.iter().filter(|known| known.reads_xml);
        Self {
            roots: Some(roots.iter().map(|known| known.root.clone()).collect()),
            xml_roots: xml_roots.map(|known| known.root.path.clone()).collect(),
            ..self.clone()
        }
    }
}

impl Node {
    /// Makes the roots what the config and the mount table say now, and tells the cluster.
    async fn refresh_roots(self: &Arc<Self>) -> Result<()> {
        let node = self.clone();
        tokio::task::spawn_blocking(move || {
            let mut indexes = node.root_indexes.lock();
            let roots = look_up(&node.config, &indexes.running)?;
            log_changes(&indexes.running, &roots);
            let scope = node.scope.lock().with_roots(&roots);
            *node.scope.lock() = Arc::new(scope);
            indexes.update(roots, &node.config)
        })
        .await??;
        self.describe()
    }

    /// Has the roots looked up again, and says whether that was done in time.
    pub async fn settle_roots(&self, timeout: Duration) -> bool {
        let mut rounds = self.root_rounds.subscribe();
        let next_round = rounds.borrow().begun + 1;
        self.root_moved.notify_one();
        let has_ended = rounds.wait_for(|rounds| rounds.ended >= next_round);
        tokio::time::timeout(timeout, has_ended).await.is_ok()
    }

    pub async fn follow_roots(self: Arc<Self>, mounts: Option<MountTableWatcher>) {
        // SAFETY: a `MountWatch` owns its descriptor, and never closes or replaces it.
        let register =
            |watch| unsafe { AsyncFd::register_with_interest(watch, Interest::PRIORITY) }.ok();
        let mounts = mounts.and_then(register);
        let mut pause = LOOK_EVERY;
        loop {
            tokio::select! {
                () = next_change(mounts.as_ref()) => tokio::time::sleep(GATHER).await,
                () = self.root_moved.notified() => {}
                () = tokio::time::sleep(pause) => {}
            }
            self.root_rounds.send_modify(|rounds| rounds.begun += 1);
            let outcome = self.refresh_roots().await;
            self.root_rounds.send_modify(|rounds| rounds.ended += 1);
            if let Some(error) = outcome.as_ref().err().filter(|_| pause != RETRY) {
                warn!("cannot update this node's roots: {error:#}");
            }
            pause = if outcome.is_ok() { LOOK_EVERY } else { RETRY };
        }
    }
}

/// Never returns if the mount table cannot be watched.
async fn next_change(mounts: Option<&AsyncFd<MountTableWatcher>>) {
    if let Some(mounts) = mounts
        && let Ok(mut readiness) = mounts.ready(Interest::PRIORITY).await
    {
        return readiness.clear_ready();
    }
    std::future::pending().await
}

fn log_changes(old: &[NodeRoot], new: &[NodeRoot]) {
    for NodeRoot { root, .. } in new {
        let shown = path::as_std_path(&root.path);
        match old.iter().find(|old| old.root.path == root.path) {
            None => info!("the disk that was mounted at {shown:?} is now a root"),
            Some(old) if old.root.real_path != root.real_path => {
                info!("the root {shown:?} now leads to {:?}", path::as_std_path(&root.real_path));
            }
            Some(_) => {}
        }
    }
    for NodeRoot { root, .. } in old {
        if new.iter().all(|new| new.root.path != root.path) {
            info!("{:?} was unmounted, and is no longer a root", path::as_std_path(&root.path));
        }
    }
}
