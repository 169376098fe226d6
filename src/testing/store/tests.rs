//! Puts, gets and removals through faults, checked against the history of what was acknowledged.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::clients::{Clients, Shape, block_count};
use super::*;
use crate::cluster::membership::Weight;
use crate::store::{Call, Key};
use crate::testing::machine::Fault;
use crate::testing::seeds;

const NODES: usize = 6;
const KEYS: usize = 8;
pub const SECOND: Duration = Duration::from_secs(1);

/// What a run destroys for good. It is never more than the copies of an object can make up for.
#[derive(Clone, Copy, PartialEq)]
enum Loss {
    /// The number of copies may fall to one.
    Nothing,
    /// The last node dies at some point, and the number of copies stays at three.
    Node,
    /// Bits flip in one node's index, and there are always at least two copies.
    Index,
}

pub fn key(number: usize) -> Key {
    Key::try_from(format!("bucket/{number}").into_bytes()).unwrap()
}

/// Every third is small enough to be kept in its record.
pub fn content(value: u32) -> Vec<u8> {
    value.to_le_bytes().repeat(if value.is_multiple_of(3) { 1 } else { 1100 })
}

impl Cluster {
    /// All are up, and four store.
    pub(super) async fn with_weights(seed: u64, releases_early: bool) -> Result<Arc<Self>, String> {
        let cluster = Self::new(seed, NODES, releases_early);
        for at in 0..NODES {
            cluster.start(at).await;
        }
        tokio::spawn(cluster.clone().gossip());
        cluster.sign(
            0,
            &[0, 1, 2, 5].map(|at| Change::Weigh { node: cluster.hosts[at].id, weight: Weight(1) }),
        );
        cluster.settle().await.map(|()| cluster)
    }

    pub(super) fn roll(&self, sides: usize) -> usize {
        self.chance.lock().random_range(..sides)
    }

    pub(super) fn member(&self, at: usize) -> Option<Arc<Store>> {
        self.store(at).filter(|_| !self.hosts[at].records.lock().1.is_removed(self.hosts[at].id))
    }

    pub(super) fn change(&self, at: usize, change: Change) {
        if let Some(store) = self.member(at) {
            self.sign(at, &[change]);
            let _ = store.propose();
        }
    }

    pub(super) async fn settle(&self) -> Result<(), String> {
        // An index that has been mended is still reported, until an operator reclaims.
        let is_expected = |trouble: &String| {
            *self.may_report_damage.lock() && trouble.ends_with("`glance store check --reclaim`")
        };
        for _ in 0..300 {
            sleep(SECOND).await;
            let stores: Vec<_> = (0..NODES).filter_map(|at| self.member(at)).collect();
            let is_calm = |store: &Arc<Store>| {
                let usage = store.usage();
                usage.is_settled
                    && usage.troubles.iter().all(is_expected)
                    && store.layouts().view == stores[0].layouts().view
            };
            if stores.iter().all(is_calm) {
                return Ok(());
            }
        }
        let usages = (0..NODES)
            .filter_map(|at| self.member(at))
            .map(|it| (it.usage().activity, it.usage().troubles));
        Err(format!("it does not settle: {:?}", usages.collect::<Vec<_>>()))
    }

    /// Chance seldom gives all the weight to nodes that cannot be reached.
    async fn move_all_across_a_partition(
        self: &Arc<Self>,
        clients: &Clients,
    ) -> Result<(), Failure> {
        let gateway = self.gateway(0).unwrap();
        for number in 0..KEYS {
            let shape = if number % 3 == 0 { Shape::Inline } else { Shape::OneBlock };
            clients.put(&gateway, &key(number), shape).await;
        }
        for (weights, is_cut) in [([0, 0, 0, 1, 1, 0], true), ([1, 1, 1, 1, 1, 1], false)] {
            for (host, weight) in self.hosts.iter().zip(weights) {
                *host.side.lock() = is_cut && weight > 0;
                self.sign(0, &[Change::Weigh { node: host.id, weight: Weight(weight) }]);
            }
            sleep(5 * SECOND).await;
        }
        for number in 0..KEYS {
            if clients.get(&gateway, &key(number)).await.is_err() {
                clients.check_blocks_exist(&gateway, &key(number)).await?;
            }
        }
        Ok(())
    }

    /// A node's own first sweep comes after a minute, when the clients have long finished.
    async fn sweep_now_and_then(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(self.roll(4000) as u64)).await;
            if let Some(store) = self.member(self.roll(NODES)) {
                store.answer(Ask { view: None, call: Call::Mend }).await;
            }
        }
    }

    /// The first three nodes always keep a weight.
    async fn make_trouble(self: &Arc<Self>, loss: Loss) {
        let may_lose = loss == Loss::Node;
        let fewest_copies = if loss == Loss::Index { 2 } else { 1 };
        let mut is_lost = false;
        for _ in 0..40 {
            sleep(Duration::from_millis(self.roll(700) as u64)).await;
            let (at, other) = (self.roll(NODES - usize::from(is_lost)), self.roll(NODES));
            let (machine, node, disk) =
                (&self.hosts[at].machine, self.hosts[other].id, DISKS[self.roll(2)].into());
            match self.roll(20) {
                0 => machine.lock().crash(),
                1 | 2 => machine.lock().fuse = Some(self.roll(30) as u32),
                3..=7 => self.start(at).await,
                8 | 9 => self.hosts.iter().for_each(|host| *host.side.lock() = self.roll(3) == 0),
                10 => self.hosts.iter().for_each(|host| *host.side.lock() = false),
                11 => {
                    _ = machine
                        .lock()
                        .faults
                        .insert(disk, [Fault::Full, Fault::Failing, Fault::Unmounted][self.roll(3)])
                }
                12 => machine.lock().faults.clear(),
                13 if !may_lose => {
                    let copies = (1 + self.roll(4) as u8).max(fewest_copies);
                    self.change(at, Change::Replicas(copies));
                }
                13 | 14 if may_lose && at < 3 && self.member(at).is_some() => {
                    self.hosts[NODES - 1].machine.lock().crash();
                    self.change(at, Change::Remove { node: self.hosts[NODES - 1].id });
                    is_lost = true;
                }
                15 if other == 3 => self.change(at, Change::Drain { node }),
                _ => {
                    let weight = [1, 2, 50, 0, 0][self.roll(if other < 3 { 3 } else { 5 })];
                    self.change(at, Change::Weigh { node, weight: Weight(weight) });
                }
            }
        }
        *self.loss.lock() = 0.0;
        for (at, host) in self.hosts.iter().enumerate().take(NODES - usize::from(is_lost)) {
            (*host.side.lock(), host.machine.lock().fuse) = (false, None);
            host.machine.lock().faults.clear();
            self.start(at).await;
        }
    }
}

/// Runs one random operation through any node. If it writes blocks, they begin with this shape.
async fn operate(cluster: &Cluster, clients: &Clients, shape: Shape) -> Result<(), Failure> {
    sleep(Duration::from_millis(cluster.roll(800) as u64)).await;
    let Some(gateway) = cluster.random_gateway() else { return Ok(()) };
    let key = key(cluster.roll(KEYS));
    match cluster.roll(16) {
        0..3 => _ = clients.put(&gateway, &key, shape).await,
        3..6 => {
            let shapes = [shape, Shape::OneBlock, Shape::OneBlock];
            clients.upload_in_parts(&key, &shapes[..2 + cluster.roll(2)]).await;
        }
        6 => _ = clients.put(&gateway, &key, Shape::Inline).await,
        7..9 => _ = clients.remove(&gateway, &key).await,
        _ => {
            if clients.get(&gateway, &key).await.is_err() {
                clients.check_blocks_exist(&gateway, &key).await?;
            }
        }
    }
    Ok(())
}

/// Whatever was acknowledged survives a power cut everywhere, and nothing else takes up room.
async fn check_what_is_left(cluster: &Arc<Cluster>, clients: &Clients) -> Result<(), Failure> {
    let up: Vec<usize> = (0..NODES).filter(|&at| cluster.member(at).is_some()).collect();
    for &at in &up {
        cluster.hosts[at].machine.lock().crash();
        cluster.start(at).await;
    }
    cluster.settle().await?;
    let gateway = cluster.gateway(0).unwrap();
    if *cluster.may_report_damage.lock() {
        // The cluster has settled, so the index was mended with no operator. Only garbage waits.
        gateway.store.reclaim().await?;
        *cluster.may_report_damage.lock() = false;
        cluster.settle().await?;
    }
    clients.abort_all_uploads(&gateway).await?;
    gateway.store.check().await;

    let mut present = BTreeMap::new();
    for key in (0..KEYS).map(key) {
        match clients.get(&gateway, &key).await {
            Ok(size) => present.extend(size.map(|size| (key, size))),
            Err(error) => {
                clients.check_blocks_exist(&gateway, &key).await?;
                return Err(format!("{key} cannot be read: {error}").into());
            }
        }
    }
    let listed = gateway.store.list(Vec::new(), Vec::new()).try_concat().await?;
    let listed: Vec<_> = listed.into_iter().map(|object| object.key).collect();
    if !listed.iter().eq(present.keys()) {
        return Err(format!("the listing is {listed:?}, but gets find {present:?}").into());
    }
    for key in present.keys() {
        let copies = gateway.store.locate(key).await.map_err(|error| error.to_string())?;
        if copies.iter().any(|copy| copy.disk.is_none()) {
            return Err(format!("{key} lacks a copy").into());
        }
    }
    let roster = cluster.hosts[0].records.lock().1.clone();
    let storing = roster.members().filter(|member| member.weight.0 > 0).count();
    let copies = storing.min(roster.replicas.into());
    let needed = copies * present.into_values().map(block_count).sum::<usize>();
    let held: usize = up.iter().map(|&at| cluster.hosts[at].machine.lock().blocks()).sum();
    if held != needed {
        return Err(format!("the disks hold {held} blocks, and the objects need {needed}").into());
    }
    Ok(())
}

async fn run_through_faults(
    seed: u64,
    cluster: &Arc<Cluster>,
    clients: &Clients,
) -> Result<(), Failure> {
    if seed % 4 == 1 {
        cluster.move_all_across_a_partition(clients).await?;
    }
    *cluster.loss.lock() = [0.0, 0.02, 0.1][cluster.roll(3)];

    let sweeps = tokio::spawn(cluster.clone().sweep_now_and_then());
    // Every operation runs to its end even if one fails, since the oracle must know of all writes.
    let operations = stream::iter(0..100).map(|step| {
        // Full blocks are slow, so only one run in five writes any, and few of them.
        let is_large = seed.is_multiple_of(5) && step % 16 == 0;
        operate(cluster, clients, if is_large { Shape::TwoBlocks } else { Shape::OneBlock })
    });
    let operations = operations.buffer_unordered(5).collect::<Vec<_>>();
    let loss = match seed % 8 {
        0 | 4 | 6 => Loss::Node,
        2 | 3 | 5 => Loss::Index,
        _ => Loss::Nothing,
    };
    let damage = async {
        if loss == Loss::Index {
            cluster.damage_one_index().await;
        }
    };
    let (outcomes, (), ()) = futures::join!(operations, cluster.make_trouble(loss), damage);
    sweeps.abort();
    outcomes.into_iter().collect::<Result<(), _>>()?;
    cluster.settle().await?;
    check_what_is_left(cluster, clients).await
}

/// Runs the future on a simulated clock, and then drops every task that it has spawned.
pub(super) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(future)
}

pub(super) fn simulate(seed: u64, planted: Option<Planted>) -> Result<(), Failure> {
    block_on(async {
        let cluster = Cluster::with_weights(seed, planted == Some(Planted::EarlyRelease)).await?;
        *cluster.planted.lock() = planted;
        let clients = Clients::new(cluster.clone());
        let outcome = run_through_faults(seed, &cluster, &clients).await;
        // A wrong answer is reported first, since it may be the cause of any other failure.
        clients.check().and(outcome)
    })
}

#[tokio::test(start_paused = true)]
async fn a_block_that_is_deleted_during_a_move_is_not_taken_for_rotten() {
    let cluster = Cluster::with_weights(0, false).await.unwrap();
    let store = cluster.store(0).unwrap();
    let put = |number| store.put(key(number), stream::iter([Ok(content(number as u32))]));
    try_join_all((0..100).map(put)).await.unwrap();
    try_join_all((0..100).map(|number| store.remove(key(number)))).await.unwrap();
    let held = || cluster.hosts.iter().map(|host| host.machine.lock().blocks()).sum::<usize>();
    let before = held();
    for _ in (0..6000).take_while(|_| held() == before) {
        sleep(SECOND / 100).await;
    }
    assert!((before / 2..before).contains(&held()), "the discards have just begun");

    cluster.change(0, Change::Weigh { node: cluster.hosts[3].id, weight: Weight(9) });

    for _ in 0..200 {
        sleep(SECOND / 10).await;
        let troubles = (0..NODES).flat_map(|at| cluster.store(at).unwrap().usage().troubles);
        assert_eq!(Vec::from_iter(troubles), [""; 0]);
    }
    cluster.settle().await.unwrap();
}

#[test]
fn nothing_acknowledged_is_lost_or_stale_through_faults() {
    for seed in seeds(8) {
        if let Err(failure) = simulate(seed, None) {
            panic!("{failure}\nrepeat it with GLANCE_SEEDS={seed}..{}", seed + 1);
        }
    }
}
