//! Starts a node from its config: loads its saved state, joins or founds a cluster, builds each
//! part, and starts the workers.
//!
//! Everything that can fail because of a mistake in the config is done before the invite is
//! presented, so that such a mistake does not spend one of the invite's uses.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::auth_tokens::AuthTokens;
use super::config::{self, NodeConfig};
use super::hierarchy_driver::HierarchyDriver;
use super::invites::ensure_name_is_free;
use super::join::join_cluster;
use super::local_status::LocalStatusReporter;
use super::node_description::{
    AdvertisedAddresses, DescriptionPublisher, DescriptionRepublishWorker,
};
use super::node_handle::NodeHandle;
use super::peer_server::PeerListener;
use super::root_indexes::{RootIndexManager, RootIndexes};
use super::root_watcher::{RootRefreshTrigger, RootWatcher};
use super::roots::{NodeRoot, determine_roots, executor_with_roots};
use super::running_node::RunningNode;
use super::servers::{ServerDependencies, build_servers};
use super::state_dir::StateDir;
use super::store_rpc::{NetworkStoreEnvironment, StoreMembershipNotifier};
use super::user_server::SocketListener;
use crate::base::envelope::{self, StoredFileError};
use crate::base::path;
use crate::base::worker::WorkerRegistry;
use crate::cluster::hierarchy::Hierarchy;
use crate::cluster::membership::{
    InviteToken, MemberChange, MemberLog, NodeDescription, NodeId, NodeSecretKey, Roster,
    StoredMemberLog,
};
use crate::coordinator::{CurrentExecutor, SharedHierarchy};
use crate::engine::executor::Executor;
use crate::engine::file_systems::FileSystemSampler;
use crate::engine::walk::{MountTableWatcher, UnreachablePathError};
use crate::rpc::connections::{
    ClusterHandle, ConnectionSupervisor, LocalMembership, NodeCloned, NodeRemoved, PeerProber,
};
use crate::rpc::{Network, NodeAddress};
use crate::store::{NewDisk, OsFileSystem, Store};

/// How long start-up waits to see whether another process answers under this node's identity.
const DUPLICATE_IDENTITY_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long start-up waits for the node to find its place in the hierarchy. It leaves time for a
/// peer to check that no other process has this node's identity, which takes a second.
const HIERARCHY_ATTACH_TIMEOUT: Duration = Duration::from_secs(2);

/// Starts a node, and returns once it is ready to serve users.
pub async fn start(config: NodeConfig) -> Result<RunningNode> {
    let config = Arc::new(config);
    let state_dir = StateDir::lock(&config.state_dir)?;
    let issued_invites = envelope::load(&state_dir.path)?.unwrap_or_default();
    let auth_tokens = AuthTokens::load(state_dir.path.clone(), config.http_address.clone())?;
    let SavedMembership { identity, log: saved_log, last_published_description: last_description } =
        SavedMembership::load(&state_dir.path)?;
    let local_id = identity.id();
    let name = match (&config.name, &saved_log) {
        (Some(name), _) => name.clone(),
        (None, Some(_)) => last_description.name.clone(),
        (None, None) => config::default_node_name(),
    };
    let invite = invite_if_join_needed(&config, saved_log.as_ref())?;
    // The watcher is opened before the mount table is first read, so that no change is missed.
    let mount_watcher = MountTableWatcher::new().ok();
    let roots = resolve_initial_roots(config.clone(), &last_description).await?;
    ensure!(!is_clone_running(local_id, &last_description.addresses).await?, NodeCloned);

    let workers = WorkerRegistry::default();
    let (network, network_events) = Network::start(&identity, &workers)?;
    listen_for_peers(&network, &config.listen_address, &last_description).await?;
    let socket = state_dir.bind_socket()?;
    if saved_log.is_none() {
        envelope::save(&state_dir.path, &identity)?;
    }
    let peers = ClusterHandle::new(LocalMembership::empty(
        identity,
        state_dir.path.clone(),
        network.clone(),
    ));
    let store = open_store(&config, &peers).await?;
    let log = match (invite, saved_log) {
        (None, Some(log)) => log,
        (invite, _) => join_or_found_cluster(&config, &network, &peers, invite, &name).await?,
    };
    peers.membership.set_initial_log(log);
    let roster = peers.membership.roster();
    if roster.get(local_id).is_some_and(|member| member.description.name != name) {
        ensure_name_is_free(&roster, local_id, &name)?;
    }

    let hierarchy =
        Hierarchy::new(local_id, peers.incarnation(), config.hierarchy, roster, Instant::now());
    let hierarchy = Arc::new(SharedHierarchy::new(hierarchy));
    let indexes = RootIndexes::new(&config, hierarchy.clone(), &workers);
    let root_refresh = Arc::new(RootRefreshTrigger::default());
    let on_root_moved = {
        let root_refresh = root_refresh.clone();
        move || root_refresh.request_refresh()
    };
    let mut indexed_roots = RootIndexManager::new(config.clone(), indexes.clone(), on_root_moved)?;
    let executor = Arc::new(CurrentExecutor::new(new_executor(&config, &name, &indexes, &roots)));
    indexed_roots.set_roots(roots)?;
    let description = Arc::new(DescriptionPublisher {
        config: config.clone(),
        peers: peers.clone(),
        addresses: AdvertisedAddresses {
            advertise_override: config.advertise_address.clone(),
            listen_addresses: network.listen_addresses.clone(),
        },
        executor: executor.clone(),
        store: store.clone(),
    });
    let local_status = LocalStatusReporter {
        peers: peers.clone(),
        indexes: indexes.clone(),
        root_refresh_trigger: root_refresh.clone(),
        workers: workers.clone(),
        store: store.clone(),
    };
    let (user_server, peer_server) = build_servers(ServerDependencies {
        config: &config,
        peers: &peers,
        hierarchy: &hierarchy,
        executor: &executor,
        store: &store,
        description_publisher: &description,
        local_status_reporter: local_status,
        issued_invites,
        auth_tokens,
    })?;
    description.publish_if_changed()?;

    let on_dial_failed = {
        let hierarchy = hierarchy.clone();
        Box::new(move |peer| {
            hierarchy.update_and_wake_driver(|state, now| state.mark_unreachable(peer, now))
        })
    };
    let mut tasks = JoinSet::new();
    let file_system_monitor = executor.get().file_system_monitor.clone();
    let sampler = FileSystemSampler::open(state_dir.path.clone(), file_system_monitor);
    tasks.spawn(workers.register_async_worker(sampler));
    tasks.spawn(
        workers.register_async_worker(PeerListener { events: network_events, server: peer_server }),
    );
    tasks.spawn(workers.register_async_worker(ConnectionSupervisor {
        peers: peers.clone(),
        network: network.clone(),
        on_dial_failed,
    }));
    // Only the metrics need to know about members that nothing calls.
    if config.http_address.is_some() {
        tasks.spawn(workers.register_async_worker(PeerProber(peers.clone())));
    }
    tasks.spawn(workers.register_async_worker(DescriptionRepublishWorker(description.clone())));
    tasks.spawn(workers.register_async_worker(RootWatcher {
        config,
        indexed_roots: Arc::new(Mutex::new(indexed_roots)),
        executor,
        description_publisher: description,
        trigger: root_refresh,
        mount_watcher,
    }));
    tasks.spawn(workers.register_async_worker(HierarchyDriver {
        peers: peers.clone(),
        network: network.clone(),
        hierarchy: hierarchy.clone(),
        summary_builders: indexes.summary_builders,
    }));

    // Users are served only after the first dials, so that a node which answers them is already
    // known to its peers.
    hierarchy.wait_until(HIERARCHY_ATTACH_TIMEOUT, |hierarchy| hierarchy.is_attached()).await;
    peers.ensure_not_removed()?;
    peers.ensure_not_cloned()?;
    if let Err(error) = store.cluster.sign_new_layout_if_outdated() {
        warn!("{error}");
    }
    tasks.spawn(workers.register_async_worker(StoreMembershipNotifier {
        peers: peers.clone(),
        store: store.clone(),
    }));
    tasks.spawn({
        let store = store.clone();
        let workers = workers.clone();
        async move { store.new_workers_task(&workers).await }
    });
    tasks.spawn(
        workers.register_async_worker(SocketListener { socket, server: user_server.clone() }),
    );
    log_ready(&name, &peers, &network);
    Ok(RunningNode {
        handle: NodeHandle { user_server, peers, store, workers },
        catalogs: indexes.catalogs,
        _tasks: tasks,
        _state_dir: state_dir,
    })
}

/// What the state directory says about this node's place in a cluster.
struct SavedMembership {
    /// This is newly generated if the directory had none.
    identity: NodeSecretKey,
    /// This is `None` if the node has never joined or founded a cluster.
    log: Option<MemberLog>,
    /// The description that the node last published, which is empty if there is no log.
    last_published_description: Arc<NodeDescription>,
}

impl SavedMembership {
    fn load(state_dir: &Path) -> Result<Self> {
        let Some(stored_log) = envelope::load::<StoredMemberLog>(state_dir)? else {
            let identity = envelope::load(state_dir)?.unwrap_or_else(NodeSecretKey::generate);
            return Ok(Self { identity, log: None, last_published_description: Arc::default() });
        };
        let log = stored_log
            .into_verified_log()
            .map_err(|_| StoredFileError::damaged::<StoredMemberLog>(state_dir))?;
        let identity: NodeSecretKey = envelope::load(state_dir)?
            .ok_or_else(|| StoredFileError::damaged::<NodeSecretKey>(state_dir))?;
        let roster = Roster::from_log(&log);
        let description = roster.get(identity.id()).context(NodeRemoved)?.description.clone();
        Ok(Self { identity, log: Some(log), last_published_description: description })
    }
}

/// Returns the invite from `--join`, unless there is none or the node is already in its cluster.
fn invite_if_join_needed(
    config: &NodeConfig,
    saved_log: Option<&MemberLog>,
) -> Result<Option<InviteToken>> {
    let Some(text) = &config.invite_token else { return Ok(None) };
    let has_peers = saved_log.is_some_and(|log| Roster::from_log(log).members().len() > 1);
    match text.parse::<InviteToken>() {
        Ok(invite) if saved_log.is_some_and(|log| log.cluster() == invite.cluster) => Ok(None),
        Ok(_) if has_peers => bail!(
            "the invite is to another cluster than the one that this node shares with others; \
             drop --join, or give a new --state-dir"
        ),
        Ok(invite) => Ok(Some(invite)),
        Err(error) if has_peers => {
            warn!("ignoring --join, since this node is a member already: {error}");
            Ok(None)
        }
        Err(error) => bail!("--join: {error}"),
    }
}

/// Resolves the roots at start-up. A new root that does not exist is taken to be a typing mistake,
/// and is an error. A root that existed in the last run only gets a warning, here and in answers.
async fn resolve_initial_roots(
    config: Arc<NodeConfig>,
    last_description: &NodeDescription,
) -> Result<Vec<NodeRoot>> {
    let roots = tokio::task::spawn_blocking(move || determine_roots(&config, &[])).await??;
    for NodeRoot { root, unreachable_reason, .. } in &roots {
        let Some(reason) = unreachable_reason else { continue };
        let shown = path::as_std_path(&root.path);
        let was_published = last_description.roots.iter().any(|known| known.path == root.path);
        let is_hung = matches!(reason, UnreachablePathError::NotResponding);
        ensure!(
            was_published || root.discovered_disk.is_some() || is_hung,
            "cannot use {shown:?} as a root: {reason}; correct --root"
        );
        warn!("cannot reach the root {shown:?}: {reason}");
    }
    Ok(roots)
}

/// Returns whether a process with this node's identity answers at the addresses that the node last
/// published. It dials with a temporary identity, because libp2p refuses to dial its own.
async fn is_clone_running(local_id: NodeId, addresses: &[String]) -> Result<bool> {
    if addresses.is_empty() {
        return Ok(false);
    }
    let (network, _events) =
        Network::start(&NodeSecretKey::generate(), &WorkerRegistry::default())?;
    let dial = tokio::time::timeout(
        DUPLICATE_IDENTITY_CHECK_TIMEOUT,
        network.connect(local_id, addresses),
    );
    Ok(matches!(dial.await, Ok(Ok(_))))
}

async fn listen_for_peers(
    network: &Network,
    address: &NodeAddress,
    last_description: &NodeDescription,
) -> Result<()> {
    // If any port will do, the previous one is tried first, so that the nodes of a cluster can
    // still find each other after all of them restart at once.
    if address.port == 0
        && let Some(Ok(previous)) =
            last_description.addresses.first().map(|text| text.parse::<NodeAddress>())
    {
        let mut with_previous_port = address.clone();
        with_previous_port.port = previous.port;
        if network.listen(&with_previous_port).await.is_ok() {
            return Ok(());
        }
    }
    let outcome = network.listen(address).await;
    outcome.map_err(|error| anyhow!("cannot listen on {address}: {error}; give another --listen"))
}

async fn open_store(config: &NodeConfig, peers: &ClusterHandle) -> Result<Arc<Store>> {
    let environment = Arc::new(NetworkStoreEnvironment(peers.clone()));
    let file_system = Arc::new(OsFileSystem);
    let state_dir = config.state_dir.clone();
    let store = Store::open(peers.local_id, environment, file_system, state_dir, config.store)?;
    for disk in &config.disks {
        if store.local_replica.block_store.is_disk_removed_or_draining(&disk.path) {
            let path = &disk.path;
            warn!("ignoring --disk {path:?}, which was removed; `glance disk add` brings it back");
        } else {
            store.local_replica.add_disk(NewDisk::FromConfig(disk.clone())).await?;
        }
    }
    Ok(store)
}

/// Joins the cluster of `invite` or, without one, founds a cluster. Saves and returns its member
/// log.
async fn join_or_found_cluster(
    config: &NodeConfig,
    network: &Network,
    peers: &ClusterHandle,
    invite: Option<InviteToken>,
    name: &str,
) -> Result<MemberLog> {
    let log = if let Some(invite) = invite {
        join_cluster(network, &invite, peers.local_id, name).await?
    } else {
        let identity = peers.membership.identity();
        let mut log = MemberLog::found_cluster(identity, name, rand::random())?;
        if let Some(count) = config.initial_replica_count {
            log.sign_and_append(identity, &MemberChange::SetReplicas(count))?;
        }
        log
    };
    envelope::save(&config.state_dir, &StoredMemberLog::new(&log))?;
    Ok(log)
}

fn new_executor(
    config: &NodeConfig,
    node_name: &str,
    indexes: &RootIndexes,
    roots: &[NodeRoot],
) -> Executor {
    let state_dir = config.state_dir.canonicalize().ok();
    let without_roots = Executor {
        state_dir: state_dir.map(|dir| dir.into_os_string().into_encoded_bytes()),
        node_name: node_name.into(),
        labels: config.labels.clone(),
        excludes: config.excludes.clone(),
        catalogs: indexes.catalogs.clone(),
        similarity_indexers: indexes.similarity_indexers.clone(),
        operator_policy: config.operators,
        ..Executor::default()
    };
    executor_with_roots(&without_roots, roots)
}

fn log_ready(name: &str, peers: &ClusterHandle, network: &Network) {
    let addresses: Vec<String> =
        network.listen_addresses.borrow().iter().map(NodeAddress::to_string).collect();
    info!(
        "{name} ({}) is ready, in a cluster of {}, and listens on {}",
        peers.local_id,
        peers.membership.roster().members().len(),
        addresses.join(" and ")
    );
}
