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
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::machine::{Machine, Run};
use crate::cluster::membership::{Change, Identity, Log, NodeId, Roster};
use crate::store::{Answer, Ask, Call, DiskSpec, Settings, Store, World};
use planted::Planted;

const DISKS: [&str; 2] = ["/a", "/b"];

type Process = (Run, Arc<Store>, JoinSet<()>);
type Work = Box<dyn FnOnce() + Send>;

/// Why a run failed.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Oracle(#[from] oracle::Violation),
    #[error("a block of the current {key} is on no disk")]
    LostBlock { key: String },
    #[error("{0}")]
    Other(String),
}

impl From<String> for Failure {
    fn from(reason: String) -> Self {
        Self::Other(reason)
    }
}

struct Cluster {
    hosts: Vec<Host>,
    chance: Mutex<SmallRng>,
    /// The share of messages that are lost.
    loss: Mutex<f64>,
    began: Instant,
    releases_early: bool,
    planted: Mutex<Option<Planted>>,
    /// Whether a bit of an index was flipped, and no operator has reclaimed since.
    may_report_damage: Mutex<bool>,
}

struct Host {
    identity: Identity,
    id: NodeId,
    machine: Arc<Mutex<Machine>>,
    records: Mutex<(Arc<Log>, Arc<Roster>)>,
    running: Mutex<Option<Process>>,
    side: Mutex<bool>,
    /// Whether it fails the calls that the first release cannot decode.
    is_first_release: Mutex<bool>,
    /// While its disks hang, the work that waits for them.
    hung: Mutex<Option<Vec<Work>>>,
    /// Each block that it is sending holds a clone.
    blocks_on_the_way: Arc<()>,
    /// Of its clock, in microseconds.
    skew: Mutex<u64>,
}

/// The cluster as one run of one node sees it.
struct Seat {
    cluster: Arc<Cluster>,
    at: usize,
    run: Run,
}

impl Cluster {
    /// All are members, and none has a weight yet.
    fn new(seed: u64, size: usize, releases_early: bool) -> Arc<Self> {
        let mut chance = SmallRng::seed_from_u64(seed);
        let keys: Vec<[u8; 32]> = (0..size).map(|_| chance.random()).collect();
        let mut log = Log::found(&Identity(keys[0]), "n0", 0).unwrap();
        for (at, key) in keys.iter().enumerate().skip(1) {
            log.sign(
                &Identity(keys[0]),
                &Change::Admit { node: Identity(*key).id(), name: format!("n{at}") },
            )
            .unwrap();
        }
        let records = (Arc::new(log.clone()), Arc::new(Roster::of(&log)));
        // A clock that is ahead excuses some late writes, so in a third of the runs none is.
        let hour = if seed % 3 == 2 { 0 } else { 3_600_000_000 };
        let host = |key: [u8; 32]| Host {
            identity: Identity(key),
            id: Identity(key).id(),
            machine: Mutex::new(Machine::new(chance.random(), &["/state", DISKS[0], DISKS[1]]))
                .into(),
            records: records.clone().into(),
            running: None.into(),
            side: false.into(),
            is_first_release: false.into(),
            hung: None.into(),
            blocks_on_the_way: Arc::default(),
            skew: Mutex::new(chance.random_range(0..3) * hour),
        };
        let hosts = keys.into_iter().map(host).collect();
        Arc::new(Self {
            hosts,
            chance: chance.into(),
            loss: 0.0.into(),
            began: Instant::now(),
            releases_early,
            planted: None.into(),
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
        let run = Run(host.machine.clone(), host.machine.lock().run);
        let seat = Arc::new(Seat { cluster: self.clone(), at, run: run.clone() });
        let opened =
            Store::open(host.id, seat, Arc::new(run.clone()), "/state".into(), Settings::default());
        let store = match opened {
            Err(_) if !run.is_alive() => return,
            opened => opened.unwrap(),
        };
        store.releases_early.store(self.releases_early, Relaxed);
        let is_new = !store.disks.has_had_any();
        for disk in DISKS.into_iter().filter(|_| is_new) {
            let spec =
                DiskSpec { path: disk.into(), capacity: Some(1 << 30), bandwidth: Some(1 << 20) };
            store.add_disk(crate::store::NewDisk::Flagged(spec)).await.unwrap();
        }
        let tasks = JoinSet::from_iter([store.clone().work()]);
        *host.running.lock() = Some((run, store, tasks));
    }

    fn sign(&self, at: usize, changes: &[Change]) {
        let mut log = Log::clone(&self.hosts[at].records.lock().0);
        changes.iter().for_each(|change| drop(log.sign(&self.hosts[at].identity, change).unwrap()));
        self.adopt(at, log);
    }

    fn adopt(&self, at: usize, log: Log) {
        let roster = Roster::of(&log);
        *self.hosts[at].records.lock() = (log.into(), roster.into());
        self.store(at).inspect(|store| store.wake());
    }

    fn are_linked(&self, one: usize, other: usize) -> bool {
        let [one_side, other_side] = [one, other].map(|at| *self.hosts[at].side.lock());
        let is_up = |at| self.store(at).is_some();
        one_side == other_side
            && is_up(one)
            && is_up(other)
            && !self.chance.lock().random_bool(*self.loss.lock())
    }

    fn compare(&self, one: usize, other: usize) {
        for (from, to) in
            [(one, other), (other, one)].into_iter().filter(|_| self.are_linked(one, other))
        {
            let [given, held] = [from, to].map(|at| self.hosts[at].records.lock().0.clone());
            if !held.includes(&given) {
                let mut log = Log::clone(&held);
                log.merge(given.records_but(|id| held.holds(id)).collect());
                self.adopt(to, log);
            }
        }
    }

    async fn delay(&self) {
        let delay = Duration::from_millis(300).mul_f64(self.chance.lock().random::<f64>().powi(8));
        sleep(delay + Duration::from_millis(1)).await;
    }

    async fn gossip(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(100)).await;
            let [one, other] =
                [(); 2].map(|()| self.chance.lock().random_range(..self.hosts.len()));
            self.compare(one, other);
        }
    }

    /// The names of the block files on all nodes, whether or not they can be read now.
    fn block_names(&self) -> BTreeSet<String> {
        self.hosts.iter().flat_map(|host| host.machine.lock().block_names()).collect()
    }

    fn position(&self, node: NodeId) -> usize {
        self.hosts.iter().position(|host| host.id == node).unwrap()
    }
}

impl World for Seat {
    fn call(&self, peer: NodeId, ask: Ask) -> BoxFuture<'_, Result<Answer, String>> {
        let (cluster, to) = (&self.cluster, self.cluster.position(peer));
        async move {
            let _counted =
                (!ask.body().is_empty()).then(|| cluster.hosts[self.at].blocks_on_the_way.clone());
            let has_left = self.run.is_alive();
            cluster.delay().await;
            let store = cluster
                .store(to)
                .filter(|_| has_left && cluster.are_linked(self.at, to))
                .ok_or("it is down")?;
            let is_new_call = matches!(ask.call, Call::ListIntact { .. } | Call::TrustIndex);
            if is_new_call && *cluster.hosts[to].is_first_release.lock() {
                return Ok(Answer::Failed("a message was malformed".into()));
            }
            let sent = postcard::from_bytes(&postcard::to_stdvec(&ask).unwrap()).unwrap();
            let received = Ask::with_body((sent, ask.body().into()));
            let planted = *cluster.planted.lock();
            let answer = match planted {
                Some(fault) => fault.answer(&store, received).await,
                None => store.answer(received).await,
            };
            let has_left = cluster.store(to).is_some_and(|now| Arc::ptr_eq(&now, &store));
            cluster.delay().await;
            let has_come = has_left && self.run.is_alive() && cluster.are_linked(to, self.at);
            has_come.then_some(answer).ok_or("it fell silent".into())
        }
        .boxed()
    }

    fn compare(&self, peer: NodeId) -> BoxFuture<'_, ()> {
        self.cluster
            .delay()
            .map(move |()| self.cluster.compare(self.at, self.cluster.position(peer)))
            .boxed()
    }

    fn members(&self) -> (Arc<Log>, Arc<Roster>) {
        self.cluster.hosts[self.at].records.lock().clone()
    }

    fn sign(&self, changes: Vec<Change>) -> Result<(), String> {
        self.run
            .is_alive()
            .then(|| self.cluster.sign(self.at, &changes))
            .ok_or("the power has failed".into())
    }

    fn run(&self, work: Work) {
        if let Some(waiting) = &mut *self.cluster.hosts[self.at].hung.lock() {
            return waiting.push(work);
        }
        let delay = Duration::from_millis(self.cluster.chance.lock().random_range(0..4));
        tokio::spawn(sleep(delay).map(|()| work()));
    }

    fn clock(&self) -> u64 {
        self.cluster.began.elapsed().as_micros() as u64 + *self.cluster.hosts[self.at].skew.lock()
    }

    fn random(&self) -> u128 {
        self.cluster.chance.lock().random()
    }
}
