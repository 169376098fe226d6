//! From a config to a running node.
//!
//! All that can be refused here is refused before the invite is shown, so a mistake costs no use.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::callers::PerUserLimit;
use super::membership::Membership;
use super::root_indexes::RootIndexes;
use super::roots::{self, NodeRoot};
use super::state_dir::StateDir;
use super::store_rpc::Surroundings;
use super::{Node, NodeConfig, NodeHandle, Scope, config, hierarchy_driver, join, serve};
use crate::base::envelope::{self, StoredError};
use crate::base::path;
use crate::cluster::hierarchy::Hierarchy;
use crate::cluster::membership::{
    InviteToken, MemberChange, MemberLog, NodeDescription, NodeId, NodeIdentity, Roster,
    StoredMemberLog,
};
use crate::coordinator::local_query;
use crate::engine::catalog::CatalogSet;
use crate::engine::summary::builder::{self, RootSummaryEvent, SummaryBuilders};
use crate::engine::walk::MountTableWatcher;
use crate::rpc::{Address, Network, RefusalKind};
use crate::store::{OsFileSystem, Store};

/// How long a start waits for a copy of itself to answer, and then for its peers.
const BRIEFLY: Duration = Duration::from_secs(1);
/// A peer that suspects a copy takes a second to make sure.
const FIRST_DIALS: Duration = Duration::from_secs(2);

/// Dropping it stops the node.
pub struct RunningNode {
    pub(super) node: Arc<Node>,
    _tasks: JoinSet<()>,
    _state: StateDir,
}

impl Drop for RunningNode {
    fn drop(&mut self) {
        let catalogs = self.node.scope.lock().catalogs.clone();
        catalogs.stop();
    }
}

impl RunningNode {
    pub fn create_invite(&self, uses: u32, valid: Duration) -> Result<String> {
        self.node.invite(uses, valid)
    }

    pub fn handle(&self) -> NodeHandle {
        NodeHandle(self.node.clone())
    }

    /// Returns only if the node must not go on.
    pub async fn wait_for_fatal_error(&self) -> anyhow::Error {
        self.node.links.was_refused.notified().await;
        while !self.node.links.all_refuse(RefusalKind::Cloned) {
            tokio::time::sleep(BRIEFLY).await;
        }
        anyhow!(super::CLONED)
    }
}

pub async fn start(config: NodeConfig) -> Result<RunningNode> {
    let state = StateDir::lock(&config.state_dir)?;
    let dir = &state.path;
    let invites = envelope::load(dir)?.unwrap_or_default();
    let passes = envelope::load(dir)?;
    let kept =
        envelope::load::<StoredMemberLog>(dir)?.map(StoredMemberLog::into_verified_log).transpose();
    let kept = kept.map_err(|_| StoredError::damaged::<StoredMemberLog>(dir))?;
    let identity = match envelope::load(dir)? {
        Some(identity) => identity,
        None if kept.is_some() => bail!(StoredError::damaged::<NodeIdentity>(dir)),
        None => NodeIdentity::generate(),
    };
    let id = identity.id();
    let before = match &kept {
        Some(log) => Roster::from_log(log).get(id).context(super::REMOVED)?.description.clone(),
        None => Arc::default(),
    };
    let kept_name = kept.as_ref().map(|_| before.name.clone());
    let name = config.name.clone().or(kept_name).unwrap_or_else(config::default_node_name);
    let token = token_to_show(&config, kept.as_ref())?;
    // It is opened before the table is first read, so that no change falls between the two.
    let mounts = MountTableWatcher::new().ok();
    let roots = find_roots(&config, &before).await?;
    ensure!(!is_running_elsewhere(id, &before.addresses).await?, super::CLONED);

    let (network, events) = Network::start(&identity)?;
    listen(&network, &config.listen, &before).await?;
    let socket = state.bind_socket()?;
    if kept.is_none() {
        envelope::save(dir, &identity)?;
    }
    let world = Arc::new(Surroundings::default());
    let store = open_store(id, world.clone(), &config).await.map_err(|reason| anyhow!(reason))?;
    let log = match (token, kept) {
        (None, Some(log)) => log,
        (token, _) => {
            let log = match token {
                Some(token) => join::join(&network, &token, id, &name).await?,
                None => {
                    let mut log = MemberLog::found_cluster(&identity, &name, rand::random())?;
                    config
                        .replicas
                        .map(|it| log.sign_and_append(&identity, &MemberChange::SetReplicas(it)))
                        .transpose()?;
                    log
                }
            };
            envelope::save(dir, &StoredMemberLog::new(&log))?;
            log
        }
    };
    let roster = Arc::new(Roster::from_log(&log));
    if roster.get(id).is_some_and(|me| me.description.name != name) {
        join::check_name_is_free(&roster, id, &name)?;
    }

    let (instance, now) = (rand::random::<u64>(), std::time::Instant::now());
    let overlay = Hierarchy::new(id, instance as u32, config.overlay, roster, now);
    let overlay = Arc::new(hierarchy_driver::Shared::new(overlay));
    let catalogs = Arc::new(CatalogSet::default());
    let scribes = Arc::new(new_scribes(&config, catalogs.clone(), overlay.clone()));
    let root_moved = Arc::new(tokio::sync::Notify::new());
    let mut root_indexes =
        RootIndexes::new(&config, catalogs.clone(), scribes.clone(), root_moved.clone())?;
    let scope = Scope {
        node: name.clone(),
        excludes: config.excludes.clone(),
        catalogs,
        shards: root_indexes.shards.clone(),
        operators: config.operators,
        ..Scope::default()
    };
    let scope = scope.with_roots(&roots);
    root_indexes.update(roots, &config)?;
    let node = Arc::new(Node {
        id,
        instance,
        scribes,
        root_indexes: root_indexes.into(),
        root_moved,
        root_rounds: Default::default(),
        overlay,
        membership: Membership::new(identity, dir.clone(), network.clone(), log).into(),
        store,
        network,
        invites: parking_lot::Mutex::new(invites),
        passes: passes.into(),
        meters: super::metrics::Meters::new()?,
        links: Default::default(),
        scope: Arc::new(scope).into(),
        comparisons: Default::default(),
        turns: local_query::Turns::default(),
        calls: PerUserLimit::new(serve::CALLS_PER_USER),
        queries: PerUserLimit::new(serve::QUERIES_PER_USER),
        config,
    });
    world.0.get_or_init(|| (Arc::downgrade(&node), node.membership.clone()));
    node.describe()?;
    let mut tasks = JoinSet::new();
    tasks.spawn(node.clone().serve_peers(events));
    tasks.spawn(node.clone().keep_links());
    tasks.spawn(node.clone().keep_described());
    tasks.spawn(node.clone().follow_roots(mounts));
    tasks.spawn(node.clone().run_overlay());

    // Users are let in after the first dials, so that a node which answers is known to its peers.
    node.overlay.wait_for(FIRST_DIALS, |overlay| overlay.is_attached()).await;
    node.check_standing()?;
    ensure!(!node.links.all_refuse(RefusalKind::Cloned), super::CLONED);
    if let Err(reason) = node.store.propose_layout() {
        warn!("{reason}");
    }
    tasks.spawn(node.clone().run_store());
    tasks.spawn(node.clone().serve_users(socket));
    let listening: Vec<String> =
        node.network.listen_addresses.borrow().iter().map(Address::to_string).collect();
    info!(
        "{name} ({id}) is ready, in a cluster of {}, and listens on {}",
        node.membership.view().roster.members().len(),
        listening.join(" and ")
    );
    Ok(RunningNode { node, _tasks: tasks, _state: state })
}

async fn open_store(
    id: NodeId,
    world: Arc<Surroundings>,
    config: &NodeConfig,
) -> Result<Arc<Store>, String> {
    let store =
        Store::open(id, world, Arc::new(OsFileSystem), config.state_dir.clone(), config.store)?;
    for disk in &config.disks {
        match store.disks.was_removed(&disk.path) {
            true => warn!(
                "ignoring --disk {:?}, which was removed; `glance disk add` brings it back",
                disk.path
            ),
            false => store.add_disk(crate::store::NewDisk::FromConfig(disk.clone())).await?,
        }
    }
    Ok(store)
}

fn new_scribes(
    config: &NodeConfig,
    catalogs: Arc<CatalogSet>,
    overlay: Arc<hierarchy_driver::Shared>,
) -> SummaryBuilders {
    let settings = builder::SummarySettings {
        excludes: config.excludes.clone(),
        rescan_interval: config.rescan,
    };
    let tell = move |RootSummaryEvent { change, trust, not_entered }| {
        overlay.change(|overlay, now| {
            if let Some((part, summary, delta)) = change {
                overlay.set_root_summary(part, summary, delta, now);
            }
            overlay.set_not_entered(not_entered);
            overlay.set_summary_freshness(trust, now);
        });
    };
    SummaryBuilders::new(settings, catalogs, tell)
}

/// The invite, if it is needed.
fn token_to_show(config: &NodeConfig, kept: Option<&MemberLog>) -> Result<Option<InviteToken>> {
    let Some(token) = config.join.as_deref().map(str::parse::<InviteToken>) else {
        return Ok(None);
    };
    let has_peers = kept.is_some_and(|log| Roster::from_log(log).members().len() > 1);
    match token {
        Ok(token) if kept.is_some_and(|log| log.cluster() == token.cluster) => Ok(None),
        Ok(_) if has_peers => bail!(
            "the invite is to another cluster than the one that this node shares with others; \
             drop --join, or give a new --state-dir"
        ),
        Ok(token) => Ok(Some(token)),
        Err(reason) if has_peers => {
            warn!("ignoring --join, since this node is a member already: {reason}");
            Ok(None)
        }
        Err(reason) => bail!("--join: {reason}"),
    }
}

/// A new root that is not there is taken for a slip. One that has gone is named in answers.
async fn find_roots(config: &NodeConfig, before: &NodeDescription) -> Result<Vec<NodeRoot>> {
    let config = config.clone();
    let roots = tokio::task::spawn_blocking(move || roots::look_up(&config, &[])).await??;
    for NodeRoot { root, failure, .. } in &roots {
        let Some(reason) = failure else { continue };
        let shown = path::as_std_path(&root.path);
        let is_known = before.roots.iter().any(|known| known.path == root.path);
        ensure!(
            is_known || root.disk.is_some() || reason == crate::engine::walk::NOT_RESPONDING,
            "cannot use {shown:?} as a root: {reason}; correct --root"
        );
        warn!("cannot reach the root {shown:?}: {reason}");
    }
    Ok(roots)
}

/// Whether our identity answers at the addresses that we last had. We ask as someone else, since
/// libp2p will not dial its own.
async fn is_running_elsewhere(id: NodeId, addresses: &[String]) -> Result<bool> {
    if addresses.is_empty() {
        return Ok(false);
    }
    let (network, _events) = Network::start(&NodeIdentity::generate())?;
    Ok(matches!(tokio::time::timeout(BRIEFLY, network.connect(id, addresses)).await, Ok(Ok(_))))
}

async fn listen(network: &Network, address: &Address, before: &NodeDescription) -> Result<()> {
    // With any port to choose from, the last one lets a cluster restart all at once.
    let last = before.addresses.first().and_then(|address| address.parse::<Address>().ok());
    if let Some(last) = last.filter(|_| address.port == 0) {
        let mut again = address.clone();
        again.port = last.port;
        if network.listen(&again).await.is_ok() {
            return Ok(());
        }
    }
    let listening = network.listen(address).await;
    listening.map_err(|error| anyhow!("cannot listen on {address}: {error}; give another --listen"))
}
