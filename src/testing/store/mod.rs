//! A seeded simulator of the object store. It runs the shipped store, index and member records on
//! tokio's paused clock, over a made-up network and disks.
//!
//! | part | its one job |
//! | --- | --- |
//! | this file | the nodes, and the network between them |
//! | [`clients`] | put, get and remove, and record what happened |
//! | [`oracle`] | judge that record |
//! | [`tests`] | run the clients through crashes, partitions and changes of layout |
//! | [`bit_flips`] | damage a node's index |
//! | [`planted`] | break the store on purpose, to show that such a run then fails |
//! | [`bad_disks`], [`clocks`] | stories of disks that hang or are full, and of wrong clocks |
//! | [`recovery`] | stories of background work while a node is down |
//! | [`restores`] | stories of an index that is restored from a backup, or trusted |

mod bad_disks;
mod bit_flips;
mod clients;
mod clocks;
mod oracle;
mod planted;
mod recovery;
mod restores;
mod tests;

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

use super::machine::{SimulatedFileSystem, SimulatedMachine};
use crate::cluster::membership::{MemberChange, MemberLog, NodeId, NodeIdentity, Roster};
use crate::store::{
    DiskSpec, Store, StoreEnvironment, StoreOperation, StoreRequest, StoreResponse, StoreSettings,
};
use planted::PlantedStoreFault;

const DISKS: [&str; 2] = ["/a", "/b"];

type Process = (SimulatedFileSystem, Arc<Store>, JoinSet<()>);
type BlockingWork = Box<dyn FnOnce() + Send>;

/// Why a run failed.
#[derive(Debug, thiserror::Error)]
enum SimulationFailure {
    #[error(transparent)]
    Oracle(#[from] oracle::ConsistencyViolation),
    #[error("a block of the current {key} is on no disk")]
    LostBlock { key: String },
    #[error("{0}")]
    Other(String),
}

impl From<String> for SimulationFailure {
    fn from(reason: String) -> Self {
        Self::Other(reason)
    }
}

struct StoreCluster {
    hosts: Vec<SimulatedHost>,
    rng: Mutex<SmallRng>,
    /// The share of messages that are lost.
    message_loss_rate: Mutex<f64>,
    started_at: Instant,
    releases_early: bool,
    planted_fault: Mutex<Option<PlantedStoreFault>>,
    /// Whether a bit of an index was flipped, and no operator has reclaimed since.
    may_report_damage: Mutex<bool>,
}

struct SimulatedHost {
    identity: NodeIdentity,
    id: NodeId,
    machine: Arc<Mutex<SimulatedMachine>>,
    membership: Mutex<(Arc<MemberLog>, Arc<Roster>)>,
    running: Mutex<Option<Process>>,
    partition_side: Mutex<bool>,
    /// Whether it fails the calls that the first release cannot decode.
    is_first_release: Mutex<bool>,
    /// While its disks hang, the work that waits for them.
    hung_disk_work: Mutex<Option<Vec<BlockingWork>>>,
    /// Each block that it is sending holds a clone.
    blocks_in_flight: Arc<()>,
    /// Of its clock, in microseconds.
    clock_skew_micros: Mutex<u64>,
}

/// The cluster as one run of one node sees it.
struct SimulatedEnvironment {
    cluster: Arc<StoreCluster>,
    host_index: usize,
    file_system: SimulatedFileSystem,
}

impl StoreCluster {
    /// All are members, and none has a weight yet.
    fn new(seed: u64, size: usize, releases_early: bool) -> Arc<Self> {
        let mut chance = SmallRng::seed_from_u64(seed);
        let keys: Vec<[u8; 32]> = (0..size).map(|_| chance.random()).collect();
        let mut log = MemberLog::found_cluster(&NodeIdentity(keys[0]), "n0", 0).unwrap();
        for (at, key) in keys.iter().enumerate().skip(1) {
            log.sign_and_append(
                &NodeIdentity(keys[0]),
                &MemberChange::Admit { node: NodeIdentity(*key).id(), name: format!("n{at}") },
            )
            .unwrap();
        }
        let records = (Arc::new(log.clone()), Arc::new(Roster::from_log(&log)));
        // A clock that is ahead excuses some late writes, so in a third of the runs none is.
        let hour = if seed % 3 == 2 { 0 } else { 3_600_000_000 };
        let host = |key: [u8; 32]| SimulatedHost {
            identity: NodeIdentity(key),
            id: NodeIdentity(key).id(),
            machine: Mutex::new(SimulatedMachine::new(
                chance.random(),
                &["/state", DISKS[0], DISKS[1]],
            ))
            .into(),
            membership: records.clone().into(),
            running: None.into(),
            partition_side: false.into(),
            is_first_release: false.into(),
            hung_disk_work: None.into(),
            blocks_in_flight: Arc::default(),
            clock_skew_micros: Mutex::new(chance.random_range(0..3) * hour),
        };
        let hosts = keys.into_iter().map(host).collect();
        Arc::new(Self {
            hosts,
            rng: chance.into(),
            message_loss_rate: 0.0.into(),
            started_at: Instant::now(),
            releases_early,
            planted_fault: None.into(),
            may_report_damage: false.into(),
        })
    }

    fn store(&self, at: usize) -> Option<Arc<Store>> {
        let mut running = self.hosts[at].running.lock();
        running.take_if(|(run, ..)| !run.is_alive());
        running.as_ref().map(|(_, store, _)| store.clone())
    }

    async fn start(self: &Arc<Self>, at: usize) {
        let host = &self.hosts[at];
        if self.store(at).is_some() {
            return;
        }
        let run = SimulatedFileSystem(host.machine.clone(), host.machine.lock().boot_count);
        let seat = Arc::new(SimulatedEnvironment {
            cluster: self.clone(),
            host_index: at,
            file_system: run.clone(),
        });
        let opened = Store::open(
            host.id,
            seat,
            Arc::new(run.clone()),
            "/state".into(),
            StoreSettings::default(),
        );
        let store = match opened {
            Err(_) if !run.is_alive() => return,
            opened => opened.unwrap(),
        };
        if self.releases_early {
            store.plant_early_release();
        }
        let is_new = !store.disks.has_ever_had_disk();
        for disk in DISKS.into_iter().filter(|_| is_new) {
            let spec =
                DiskSpec { path: disk.into(), capacity: Some(1 << 30), bandwidth: Some(1 << 20) };
            store.add_disk(crate::store::NewDisk::FromConfig(spec)).await.unwrap();
        }
        let tasks = JoinSet::from_iter([store.clone().work()]);
        *host.running.lock() = Some((run, store, tasks));
    }

    fn sign(&self, at: usize, changes: &[MemberChange]) {
        let mut log = MemberLog::clone(&self.hosts[at].membership.lock().0);
        changes.iter().for_each(|change| {
            drop(log.sign_and_append(&self.hosts[at].identity, change).unwrap())
        });
        self.set_member_log(at, log);
    }

    fn set_member_log(&self, at: usize, log: MemberLog) {
        let roster = Roster::from_log(&log);
        *self.hosts[at].membership.lock() = (log.into(), roster.into());
        self.store(at).inspect(|store| store.notify_membership_changed());
    }

    fn can_deliver_message(&self, one: usize, other: usize) -> bool {
        let [one_side, other_side] = [one, other].map(|at| *self.hosts[at].partition_side.lock());
        let is_up = |at| self.store(at).is_some();
        one_side == other_side
            && is_up(one)
            && is_up(other)
            && !self.rng.lock().random_bool(*self.message_loss_rate.lock())
    }

    fn sync_membership(&self, one: usize, other: usize) {
        for (from, to) in [(one, other), (other, one)]
            .into_iter()
            .filter(|_| self.can_deliver_message(one, other))
        {
            let [given, held] = [from, to].map(|at| self.hosts[at].membership.lock().0.clone());
            if !held.is_superset_of(&given) {
                let mut log = MemberLog::clone(&held);
                log.merge(given.records_except(|id| held.contains(id)).collect());
                self.set_member_log(to, log);
            }
        }
    }

    async fn network_delay(&self) {
        let delay = Duration::from_millis(300).mul_f64(self.rng.lock().random::<f64>().powi(8));
        sleep(delay + Duration::from_millis(1)).await;
    }

    async fn gossip(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(100)).await;
            let [one, other] = [(); 2].map(|()| self.rng.lock().random_range(..self.hosts.len()));
            self.sync_membership(one, other);
        }
    }

    /// The names of the block files on all nodes, whether or not they can be read now.
    fn block_names(&self) -> BTreeSet<String> {
        self.hosts.iter().flat_map(|host| host.machine.lock().block_names()).collect()
    }

    fn host_index_of(&self, node: NodeId) -> usize {
        self.hosts.iter().position(|host| host.id == node).unwrap()
    }
}

impl StoreEnvironment for SimulatedEnvironment {
    fn call(
        &self,
        peer: NodeId,
        ask: StoreRequest,
    ) -> BoxFuture<'_, Result<StoreResponse, String>> {
        let (cluster, to) = (&self.cluster, self.cluster.host_index_of(peer));
        async move {
            let _counted = (!ask.body().is_empty())
                .then(|| cluster.hosts[self.host_index].blocks_in_flight.clone());
            let has_left = self.file_system.is_alive();
            cluster.network_delay().await;
            let store = cluster
                .store(to)
                .filter(|_| has_left && cluster.can_deliver_message(self.host_index, to))
                .ok_or("it is down")?;
            let is_new_call = matches!(
                ask.operation,
                StoreOperation::ListIntact { .. } | StoreOperation::TrustIndex
            );
            if is_new_call && *cluster.hosts[to].is_first_release.lock() {
                return Ok(StoreResponse::Failed("a message was malformed".into()));
            }
            let sent = postcard::from_bytes(&postcard::to_stdvec(&ask).unwrap()).unwrap();
            let received = StoreRequest::with_body((sent, ask.body().into()));
            let planted = *cluster.planted_fault.lock();
            let answer = match planted {
                Some(fault) => fault.handle_request(&store, received).await,
                None => store.handle_request(received).await,
            };
            let has_left = cluster.store(to).is_some_and(|now| Arc::ptr_eq(&now, &store));
            cluster.network_delay().await;
            let has_come = has_left
                && self.file_system.is_alive()
                && cluster.can_deliver_message(to, self.host_index);
            has_come.then_some(answer).ok_or("it fell silent".into())
        }
        .boxed()
    }

    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        self.cluster
            .network_delay()
            .map(move |()| {
                self.cluster.sync_membership(self.host_index, self.cluster.host_index_of(peer))
            })
            .boxed()
    }

    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>) {
        self.cluster.hosts[self.host_index].membership.lock().clone()
    }

    fn sign(&self, changes: Vec<MemberChange>) -> Result<(), String> {
        self.file_system
            .is_alive()
            .then(|| self.cluster.sign(self.host_index, &changes))
            .ok_or("the power has failed".into())
    }

    fn spawn_blocking(&self, work: BlockingWork) {
        if let Some(waiting) = &mut *self.cluster.hosts[self.host_index].hung_disk_work.lock() {
            return waiting.push(work);
        }
        let delay = Duration::from_millis(self.cluster.rng.lock().random_range(0..4));
        tokio::spawn(sleep(delay).map(|()| work()));
    }

    fn now_micros(&self) -> u64 {
        self.cluster.started_at.elapsed().as_micros() as u64
            + *self.cluster.hosts[self.host_index].clock_skew_micros.lock()
    }

    fn random(&self) -> u128 {
        self.cluster.rng.lock().random()
    }
}
