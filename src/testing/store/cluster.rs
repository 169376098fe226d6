//! A simulated cluster of stores: six machines, and a network that delays, drops and partitions
//! messages. Nodes are numbered from 0, and node 0 is named `n0`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::failure::SimulationFailure;
use super::planted::PlantedStoreFault;
use crate::base::worker::WorkerRegistry;
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, NodeSecretKey, Roster, Weight};
use crate::store::{
    DiskSpec, EnvironmentError, NewDisk, ObjectKey, Store, StoreEnvironment, StoreOperation,
    StoreRequest, StoreResponse, StoreSettings,
};
use crate::testing::machine::{SimulatedFileSystem, SimulatedMachine};

pub const NODE_COUNT: usize = 6;
/// The nodes that have a weight at first. Nodes 3 and 4 are members that store nothing.
pub const STORAGE_NODES: [usize; 4] = [0, 1, 2, 5];
/// The mount points of the two disks that every machine has.
pub const DISKS: [&str; 2] = ["/a", "/b"];
pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR_IN_MICROSECONDS: u64 = 3_600_000_000;

type BlockingWork = Box<dyn FnOnce() + Send>;

/// Returns the key of test object number `number`.
pub fn key(number: usize) -> ObjectKey {
    ObjectKey::try_from(format!("bucket/{number}").into_bytes()).unwrap()
}

/// Has a store carry out an operation directly, without the network.
pub async fn run_operation(store: Arc<Store>, operation: StoreOperation) -> StoreResponse {
    store.handle_request(StoreRequest { layout_digest: None, operation }).await
}

/// Runs the future on a simulated clock, and then drops every task that it has spawned.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(future)
}

/// The machines of one simulation, and the network between them.
pub struct StoreCluster {
    pub hosts: Vec<SimulatedHost>,
    rng: Mutex<SmallRng>,
    /// The probability that any one message is lost.
    pub message_loss_rate: Mutex<f64>,
    started_at: Instant,
    /// Whether the stores have the planted bug of deleting copies before other nodes confirm
    /// theirs.
    has_early_deletion_bug: bool,
    pub planted_fault: Mutex<Option<PlantedStoreFault>>,
    /// Whether a bit of an index was flipped, and no operator has resolved that damage since.
    pub has_unresolved_index_damage: Mutex<bool>,
}

/// One simulated machine, with the state that outlasts the crashes of its node.
pub struct SimulatedHost {
    identity: NodeSecretKey,
    pub id: NodeId,
    pub machine: Arc<Mutex<SimulatedMachine>>,
    membership: Mutex<(Arc<MemberLog>, Arc<Roster>)>,
    running_node: Mutex<Option<RunningNode>>,
    pub workers: WorkerRegistry,
    /// Two hosts can exchange messages only while this is the same for both.
    pub partition_side: Mutex<bool>,
    /// Whether the node fails the requests that the first release of Glance cannot decode.
    pub emulates_first_release: Mutex<bool>,
    /// While the host's disks hang, this holds the work that is waiting for them.
    pub hung_disk_work: Mutex<Option<Vec<BlockingWork>>>,
    /// Each block that the node is sending holds a clone of this, so that tests can count those
    /// blocks.
    pub in_flight_block_refcount: Arc<()>,
    /// How far ahead of the true time the host's clock is.
    pub clock_skew_micros: Mutex<u64>,
}

/// A node's store from its start until its machine crashes.
struct RunningNode {
    file_system: SimulatedFileSystem,
    store: Arc<Store>,
    /// Dropping this stops the store's background workers.
    _workers: JoinSet<()>,
}

impl SimulatedHost {
    pub fn roster(&self) -> Arc<Roster> {
        self.membership.lock().1.clone()
    }

    fn member_log(&self) -> Arc<MemberLog> {
        self.membership.lock().0.clone()
    }

    /// Makes all further work on this host's disks wait in [`Self::hung_disk_work`].
    pub fn hang_disks(&self) {
        *self.hung_disk_work.lock() = Some(Vec::new());
    }
}

impl StoreCluster {
    /// Creates a cluster whose nodes are all members, but are not running and have no weight yet.
    fn new(seed: u64, releases_early: bool) -> Arc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let secret_keys: Vec<[u8; 32]> = (0..NODE_COUNT).map(|_| rng.random()).collect();
        let founder = NodeSecretKey(secret_keys[0]);
        let mut log = MemberLog::found_cluster(&founder, "n0", 0).unwrap();
        for (number, secret_key) in secret_keys.iter().enumerate().skip(1) {
            let node = NodeSecretKey(*secret_key).id();
            let admission = MemberChange::Admit { node, name: format!("n{number}") };
            log.sign_and_append(&founder, &admission).unwrap();
        }
        let roster = Arc::new(Roster::from_log(&log));
        let membership = (Arc::new(log), roster);
        // A clock that is ahead excuses some late writes, so in a third of the runs all clocks are
        // right.
        let skew_unit = if seed % 3 == 2 { 0 } else { HOUR_IN_MICROSECONDS };
        let dirs = ["/state", DISKS[0], DISKS[1]];
        let new_host = |secret_key: [u8; 32]| SimulatedHost {
            identity: NodeSecretKey(secret_key),
            id: NodeSecretKey(secret_key).id(),
            machine: Arc::new(Mutex::new(SimulatedMachine::new(rng.random(), &dirs))),
            membership: Mutex::new(membership.clone()),
            running_node: Mutex::default(),
            workers: WorkerRegistry::default(),
            partition_side: Mutex::default(),
            emulates_first_release: Mutex::default(),
            hung_disk_work: Mutex::default(),
            in_flight_block_refcount: Arc::default(),
            clock_skew_micros: Mutex::new(rng.random_range(0..3) * skew_unit),
        };
        let hosts = secret_keys.into_iter().map(new_host).collect();
        Arc::new(Self {
            hosts,
            rng: Mutex::new(rng),
            message_loss_rate: Mutex::default(),
            started_at: Instant::now(),
            has_early_deletion_bug: releases_early,
            planted_fault: Mutex::default(),
            has_unresolved_index_damage: Mutex::default(),
        })
    }

    /// Starts all nodes, gives the [`STORAGE_NODES`] equal weights, and waits until the cluster is
    /// idle.
    pub async fn start_settled(
        seed: u64,
        planted_fault: Option<PlantedStoreFault>,
    ) -> Result<Arc<Self>, SimulationFailure> {
        let cluster = Self::new(seed, planted_fault == Some(PlantedStoreFault::EarlyRelease));
        for node in 0..NODE_COUNT {
            cluster.start_node(node).await;
        }
        tokio::spawn(cluster.clone().run_gossip_loop());
        let set_weight = |node: usize| MemberChange::SetWeight {
            node: cluster.hosts[node].id,
            weight: Weight(1),
        };
        cluster.sign_member_changes(0, &STORAGE_NODES.map(set_weight));
        cluster.wait_until_settled().await?;
        *cluster.planted_fault.lock() = planted_fault;
        Ok(cluster)
    }

    /// Starts the cluster that the tests of single scenarios use. It has a fixed seed, and no
    /// faults.
    pub async fn start_without_faults() -> Arc<Self> {
        Self::start_settled(0, None).await.unwrap()
    }

    pub fn random_below(&self, limit: usize) -> usize {
        self.rng.lock().random_range(..limit)
    }

    pub async fn sleep_random_millis_below(&self, limit: usize) {
        sleep(Duration::from_millis(self.random_below(limit) as u64)).await;
    }

    /// Returns a node's store, or `None` if the node is down.
    pub fn store(&self, node: usize) -> Option<Arc<Store>> {
        let mut running = self.hosts[node].running_node.lock();
        running.take_if(|running| !running.file_system.is_from_current_boot());
        running.as_ref().map(|running| running.store.clone())
    }

    /// Returns a node's store, or `None` if the node is down or knows that it has been removed.
    pub fn store_if_running_member(&self, node: usize) -> Option<Arc<Store>> {
        let host = &self.hosts[node];
        let store = self.store(node)?;
        (!host.roster().is_removed(host.id)).then_some(store)
    }

    /// Starts a node, unless it is running. It stays down if its power fails while it starts.
    pub async fn start_node(self: &Arc<Self>, node: usize) {
        let host = &self.hosts[node];
        if self.store(node).is_some() {
            return;
        }
        let file_system = SimulatedFileSystem::for_current_boot(&host.machine);
        let environment =
            SimulatedEnvironment { cluster: self.clone(), node, file_system: file_system.clone() };
        let opened = Store::open(
            host.id,
            Arc::new(environment),
            Arc::new(file_system.clone()),
            "/state".into(),
            StoreSettings::default(),
        );
        let store = match opened {
            Err(_) if !file_system.is_from_current_boot() => return,
            opened => opened.unwrap(),
        };
        if self.has_early_deletion_bug {
            store.plant_early_deletion_bug();
        }
        if !store.local_replica.block_store.has_ever_had_disk() {
            for disk in DISKS {
                let spec = DiskSpec {
                    path: disk.into(),
                    capacity: Some(1 << 30),
                    bandwidth: Some(1 << 20),
                };
                store.local_replica.add_disk(NewDisk::FromConfig(spec)).await.unwrap();
            }
        }
        let workers = JoinSet::from_iter([store.new_workers_task(&host.workers)]);
        *host.running_node.lock() = Some(RunningNode { file_system, store, _workers: workers });
    }

    /// Has a node sign member records, whether or not it is running.
    pub fn sign_member_changes(&self, node: usize, changes: &[MemberChange]) {
        let host = &self.hosts[node];
        let mut log = MemberLog::clone(&host.member_log());
        for change in changes {
            log.sign_and_append(&host.identity, change).unwrap();
        }
        self.set_member_log(node, log);
    }

    /// Has a node sign a change and propose the layout that follows, if the node is a running
    /// member.
    pub fn apply_member_change(&self, node: usize, change: MemberChange) {
        let Some(store) = self.store_if_running_member(node) else { return };
        self.sign_member_changes(node, &[change]);
        if let Err(error) = store.cluster.sign_new_layout_if_outdated() {
            debug!(%error, "cannot propose a layout; some node's layout worker will");
        }
    }

    fn set_member_log(&self, node: usize, log: MemberLog) {
        let roster = Roster::from_log(&log);
        *self.hosts[node].membership.lock() = (Arc::new(log), Arc::new(roster));
        if let Some(store) = self.store(node) {
            store.notify_membership_changed();
        }
    }

    /// Waits until all running members have the same layouts, nothing to move, and no unexpected
    /// warning.
    pub async fn wait_until_settled(&self) -> Result<(), SimulationFailure> {
        // An index that has been repaired is still reported, until an operator runs `glance store
        // check --reclaim`.
        let is_expected = |warning: &String| {
            *self.has_unresolved_index_damage.lock()
                && warning.ends_with("`glance store check --reclaim`")
        };
        let member_stores =
            || (0..NODE_COUNT).filter_map(|node| self.store_if_running_member(node));
        for _ in 0..300 {
            sleep(SECOND).await;
            let stores: Vec<_> = member_stores().collect();
            let is_settled = |store: &Arc<Store>| {
                let usage = store.status.usage();
                usage.is_settled
                    && usage.warnings.iter().all(is_expected)
                    && store.cluster.layouts().layouts_digest
                        == stores[0].cluster.layouts().layouts_digest
            };
            if stores.iter().all(is_settled) {
                return Ok(());
            }
        }
        let usages = member_stores().map(|store| store.status.usage());
        let states: Vec<_> = usages.map(|usage| (usage.activity, usage.warnings)).collect();
        Err(format!("the cluster does not settle: {states:?}").into())
    }

    /// Decides whether one message between two nodes arrives.
    fn can_deliver_message(&self, one: usize, other: usize) -> bool {
        let side = |node: usize| *self.hosts[node].partition_side.lock();
        let is_up = |node| self.store(node).is_some();
        let sides = [one, other].map(side);
        sides[0] == sides[1]
            && is_up(one)
            && is_up(other)
            && !self.rng.lock().random_bool(*self.message_loss_rate.lock())
    }

    /// Has two nodes send each other their member records. Either message may be lost.
    fn sync_membership(&self, one: usize, other: usize) {
        for (sender, receiver) in [(one, other), (other, one)] {
            if !self.can_deliver_message(one, other) {
                continue;
            }
            let sent = self.hosts[sender].member_log();
            let known = self.hosts[receiver].member_log();
            if !known.is_superset_of(&sent) {
                let mut merged = MemberLog::clone(&known);
                merged.merge(sent.records_except(|id| known.contains(id)).collect());
                self.set_member_log(receiver, merged);
            }
        }
    }

    /// Waits as long as one message takes. Most take about a millisecond, and a few up to 300.
    async fn network_delay(&self) {
        let delay = Duration::from_millis(300).mul_f64(self.rng.lock().random::<f64>().powi(8));
        sleep(delay + Duration::from_millis(1)).await;
    }

    /// Has two random nodes exchange their member records, ten times a second.
    async fn run_gossip_loop(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(100)).await;
            let one = self.random_below(NODE_COUNT);
            let other = self.random_below(NODE_COUNT);
            self.sync_membership(one, other);
        }
    }

    /// Returns the names of the block files on all nodes, including those that cannot be read at
    /// present.
    pub fn block_names(&self) -> BTreeSet<String> {
        self.hosts.iter().flat_map(|host| host.machine.lock().block_file_names()).collect()
    }

    /// Returns the number of block files on all nodes together, counting each copy.
    pub fn block_copy_count(&self) -> usize {
        self.hosts.iter().map(|host| host.machine.lock().block_count()).sum()
    }

    fn node_number(&self, id: NodeId) -> usize {
        self.hosts.iter().position(|host| host.id == id).unwrap()
    }
}

/// The cluster as one node's store sees it, from the node's start until its machine crashes.
struct SimulatedEnvironment {
    cluster: Arc<StoreCluster>,
    node: usize,
    file_system: SimulatedFileSystem,
}

impl SimulatedEnvironment {
    fn host(&self) -> &SimulatedHost {
        &self.cluster.hosts[self.node]
    }

    /// Carries a request to a peer and its response back. Either node may crash at any point in
    /// between.
    async fn send_request(
        &self,
        peer: usize,
        request: StoreRequest,
    ) -> Result<StoreResponse, EnvironmentError> {
        let cluster = &self.cluster;
        let has_block = !request.body().is_empty();
        let _block_in_flight = has_block.then(|| self.host().in_flight_block_refcount.clone());
        let was_request_sent = self.file_system.is_from_current_boot();
        cluster.network_delay().await;
        let store = match cluster.store(peer) {
            Some(store) if was_request_sent && cluster.can_deliver_message(self.node, peer) => {
                store
            }
            _ => return Err("it is down".into()),
        };
        let is_newer_than_first_release = matches!(
            request.operation,
            StoreOperation::ListIntact { .. } | StoreOperation::TrustIndex
        );
        if is_newer_than_first_release && *cluster.hosts[peer].emulates_first_release.lock() {
            return Ok(StoreResponse::Failed("a message was malformed".into()));
        }

        let decoded = postcard::from_bytes(&postcard::to_stdvec(&request).unwrap()).unwrap();
        let received = StoreRequest::with_body((decoded, request.body().into()));
        let planted_fault = *cluster.planted_fault.lock();
        let response = match planted_fault {
            Some(fault) => fault.handle_request(&store, received).await,
            None => store.handle_request(received).await,
        };

        let was_response_sent =
            cluster.store(peer).is_some_and(|current| Arc::ptr_eq(&current, &store));
        cluster.network_delay().await;
        let has_arrived = was_response_sent
            && self.file_system.is_from_current_boot()
            && cluster.can_deliver_message(peer, self.node);
        if has_arrived { Ok(response) } else { Err("it fell silent".into()) }
    }
}

impl StoreEnvironment for SimulatedEnvironment {
    fn call_peer(
        &self,
        peer: NodeId,
        request: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, EnvironmentError>> {
        self.send_request(self.cluster.node_number(peer), request).boxed()
    }

    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.cluster.network_delay().await;
            self.cluster.sync_membership(self.node, self.cluster.node_number(peer));
        })
    }

    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>) {
        self.host().membership.lock().clone()
    }

    fn sign_changes(&self, changes: Vec<MemberChange>) -> Result<(), EnvironmentError> {
        if !self.file_system.is_from_current_boot() {
            return Err("the power has failed".into());
        }
        self.cluster.sign_member_changes(self.node, &changes);
        Ok(())
    }

    fn spawn_blocking(&self, work: BlockingWork) {
        if let Some(waiting) = &mut *self.host().hung_disk_work.lock() {
            waiting.push(work);
            return;
        }
        let delay = Duration::from_millis(self.cluster.rng.lock().random_range(0..4));
        tokio::spawn(sleep(delay).map(|()| work()));
    }

    fn now_micros(&self) -> u64 {
        self.cluster.started_at.elapsed().as_micros() as u64 + *self.host().clock_skew_micros.lock()
    }

    fn random(&self) -> u128 {
        self.cluster.rng.lock().random()
    }
}
