//! Puts, gets and removals through faults, checked against the history of what was acknowledged.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::clients::{ObjectShape, SimulatedClients, block_count};
use super::*;
use crate::cluster::membership::Weight;
use crate::store::{ObjectKey, StoreOperation};
use crate::testing::machine::DiskFault;
use crate::testing::seeds;

const NODE_COUNT: usize = 6;
const KEY_COUNT: usize = 8;
pub const SECOND: Duration = Duration::from_secs(1);

/// What a run destroys for good. It is never more than the copies of an object can make up for.
#[derive(Clone, Copy, PartialEq)]
enum PermanentLoss {
    /// The number of copies may fall to one.
    Nothing,
    /// The last node dies at some point, and the number of copies stays at three.
    Node,
    /// Bits flip in one node's index, and there are always at least two copies.
    Index,
}

pub fn key(number: usize) -> ObjectKey {
    ObjectKey::try_from(format!("bucket/{number}").into_bytes()).unwrap()
}

/// Every third is small enough to be kept in its record.
pub fn content(value: u32) -> Vec<u8> {
    value.to_le_bytes().repeat(if value.is_multiple_of(3) { 1 } else { 1100 })
}

impl StoreCluster {
    /// All are up, and four store.
    pub(super) async fn with_weights(seed: u64, releases_early: bool) -> Result<Arc<Self>, String> {
        let cluster = Self::new(seed, NODE_COUNT, releases_early);
        for at in 0..NODE_COUNT {
            cluster.start(at).await;
        }
        tokio::spawn(cluster.clone().gossip());
        cluster.sign(
            0,
            &[0, 1, 2, 5].map(|at| MemberChange::SetWeight {
                node: cluster.hosts[at].id,
                weight: Weight(1),
            }),
        );
        cluster.wait_until_settled().await.map(|()| cluster)
    }

    pub(super) fn random_below(&self, sides: usize) -> usize {
        self.rng.lock().random_range(..sides)
    }

    pub(super) fn member_store(&self, at: usize) -> Option<Arc<Store>> {
        self.store(at).filter(|_| !self.hosts[at].membership.lock().1.is_removed(self.hosts[at].id))
    }

    pub(super) fn apply_member_change(&self, at: usize, change: MemberChange) {
        if let Some(store) = self.member_store(at) {
            self.sign(at, &[change]);
            let _ = store.propose_layout();
        }
    }

    pub(super) async fn wait_until_settled(&self) -> Result<(), String> {
        // An index that has been mended is still reported, until an operator reclaims.
        let is_expected = |trouble: &String| {
            *self.may_report_damage.lock() && trouble.ends_with("`glance store check --reclaim`")
        };
        for _ in 0..300 {
            sleep(SECOND).await;
            let stores: Vec<_> = (0..NODE_COUNT).filter_map(|at| self.member_store(at)).collect();
            let is_calm = |store: &Arc<Store>| {
                let usage = store.usage();
                usage.is_settled
                    && usage.warnings.iter().all(is_expected)
                    && store.layouts().digest == stores[0].layouts().digest
            };
            if stores.iter().all(is_calm) {
                return Ok(());
            }
        }
        let usages = (0..NODE_COUNT)
            .filter_map(|at| self.member_store(at))
            .map(|it| (it.usage().activity, it.usage().warnings));
        Err(format!("it does not settle: {:?}", usages.collect::<Vec<_>>()))
    }

    /// Chance seldom gives all the weight to nodes that cannot be reached.
    async fn move_all_across_a_partition(
        self: &Arc<Self>,
        clients: &SimulatedClients,
    ) -> Result<(), SimulationFailure> {
        let gateway = self.gateway(0).unwrap();
        for number in 0..KEY_COUNT {
            let shape = if number % 3 == 0 { ObjectShape::Inline } else { ObjectShape::OneBlock };
            clients.put(&gateway, &key(number), shape).await;
        }
        for (weights, is_cut) in [([0, 0, 0, 1, 1, 0], true), ([1, 1, 1, 1, 1, 1], false)] {
            for (host, weight) in self.hosts.iter().zip(weights) {
                *host.partition_side.lock() = is_cut && weight > 0;
                self.sign(0, &[MemberChange::SetWeight { node: host.id, weight: Weight(weight) }]);
            }
            sleep(5 * SECOND).await;
        }
        for number in 0..KEY_COUNT {
            if clients.get(&gateway, &key(number)).await.is_err() {
                clients.check_blocks_exist(&gateway, &key(number)).await?;
            }
        }
        Ok(())
    }

    /// A node's own first sweep comes after a minute, when the clients have long finished.
    async fn collect_garbage_at_random_times(self: Arc<Self>) {
        loop {
            sleep(Duration::from_millis(self.random_below(4000) as u64)).await;
            if let Some(store) = self.member_store(self.random_below(NODE_COUNT)) {
                store
                    .handle_request(StoreRequest {
                        layout_digest: None,
                        operation: StoreOperation::Repair,
                    })
                    .await;
            }
        }
    }

    /// The first three nodes always keep a weight.
    async fn inject_random_faults(self: &Arc<Self>, loss: PermanentLoss) {
        let may_lose = loss == PermanentLoss::Node;
        let fewest_copies = if loss == PermanentLoss::Index { 2 } else { 1 };
        let mut is_lost = false;
        for _ in 0..40 {
            sleep(Duration::from_millis(self.random_below(700) as u64)).await;
            let (at, other) = (
                self.random_below(NODE_COUNT - usize::from(is_lost)),
                self.random_below(NODE_COUNT),
            );
            let (machine, node, disk) =
                (&self.hosts[at].machine, self.hosts[other].id, DISKS[self.random_below(2)].into());
            match self.random_below(20) {
                0 => machine.lock().crash(),
                1 | 2 => machine.lock().writes_until_power_cut = Some(self.random_below(30) as u32),
                3..=7 => self.start(at).await,
                8 | 9 => self
                    .hosts
                    .iter()
                    .for_each(|host| *host.partition_side.lock() = self.random_below(3) == 0),
                10 => self.hosts.iter().for_each(|host| *host.partition_side.lock() = false),
                11 => {
                    _ = machine.lock().faults.insert(
                        disk,
                        [DiskFault::Full, DiskFault::Failing, DiskFault::Unmounted]
                            [self.random_below(3)],
                    )
                }
                12 => machine.lock().faults.clear(),
                13 if !may_lose => {
                    let copies = (1 + self.random_below(4) as u8).max(fewest_copies);
                    self.apply_member_change(at, MemberChange::SetReplicas(copies));
                }
                13 | 14 if may_lose && at < 3 && self.member_store(at).is_some() => {
                    self.hosts[NODE_COUNT - 1].machine.lock().crash();
                    self.apply_member_change(
                        at,
                        MemberChange::Remove { node: self.hosts[NODE_COUNT - 1].id },
                    );
                    is_lost = true;
                }
                15 if other == 3 => self.apply_member_change(at, MemberChange::Drain { node }),
                _ => {
                    let weight = [1, 2, 50, 0, 0][self.random_below(if other < 3 { 3 } else { 5 })];
                    self.apply_member_change(
                        at,
                        MemberChange::SetWeight { node, weight: Weight(weight) },
                    );
                }
            }
        }
        *self.message_loss_rate.lock() = 0.0;
        for (at, host) in self.hosts.iter().enumerate().take(NODE_COUNT - usize::from(is_lost)) {
            (*host.partition_side.lock(), host.machine.lock().writes_until_power_cut) =
                (false, None);
            host.machine.lock().faults.clear();
            self.start(at).await;
        }
    }
}

/// Runs one random operation through any node. If it writes blocks, they begin with this shape.
async fn run_random_operation(
    cluster: &StoreCluster,
    clients: &SimulatedClients,
    shape: ObjectShape,
) -> Result<(), SimulationFailure> {
    sleep(Duration::from_millis(cluster.random_below(800) as u64)).await;
    let Some(gateway) = cluster.random_gateway() else { return Ok(()) };
    let key = key(cluster.random_below(KEY_COUNT));
    match cluster.random_below(16) {
        0..3 => _ = clients.put(&gateway, &key, shape).await,
        3..6 => {
            let shapes = [shape, ObjectShape::OneBlock, ObjectShape::OneBlock];
            clients.upload_in_parts(&key, &shapes[..2 + cluster.random_below(2)]).await;
        }
        6 => _ = clients.put(&gateway, &key, ObjectShape::Inline).await,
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
async fn check_final_state(
    cluster: &Arc<StoreCluster>,
    clients: &SimulatedClients,
) -> Result<(), SimulationFailure> {
    let up: Vec<usize> = (0..NODE_COUNT).filter(|&at| cluster.member_store(at).is_some()).collect();
    for &at in &up {
        cluster.hosts[at].machine.lock().crash();
        cluster.start(at).await;
    }
    cluster.wait_until_settled().await?;
    let gateway = cluster.gateway(0).unwrap();
    if *cluster.may_report_damage.lock() {
        // The cluster has settled, so the index was mended with no operator. Only garbage waits.
        gateway.store.reclaim().await?;
        *cluster.may_report_damage.lock() = false;
        cluster.wait_until_settled().await?;
    }
    clients.abort_all_uploads(&gateway).await?;
    gateway.store.check().await;

    let mut present = BTreeMap::new();
    for key in (0..KEY_COUNT).map(key) {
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
    let roster = cluster.hosts[0].membership.lock().1.clone();
    let storing = roster.members().filter(|member| member.weight.0 > 0).count();
    let copies = storing.min(roster.replicas.into());
    let needed = copies * present.into_values().map(block_count).sum::<usize>();
    let held: usize = up.iter().map(|&at| cluster.hosts[at].machine.lock().block_count()).sum();
    if held != needed {
        return Err(format!("the disks hold {held} blocks, and the objects need {needed}").into());
    }
    Ok(())
}

async fn run_through_faults(
    seed: u64,
    cluster: &Arc<StoreCluster>,
    clients: &SimulatedClients,
) -> Result<(), SimulationFailure> {
    if seed % 4 == 1 {
        cluster.move_all_across_a_partition(clients).await?;
    }
    *cluster.message_loss_rate.lock() = [0.0, 0.02, 0.1][cluster.random_below(3)];

    let sweeps = tokio::spawn(cluster.clone().collect_garbage_at_random_times());
    // Every operation runs to its end even if one fails, since the oracle must know of all writes.
    let operations = stream::iter(0..100).map(|step| {
        // Full blocks are slow, so only one run in five writes any, and few of them.
        let is_large = seed.is_multiple_of(5) && step % 16 == 0;
        run_random_operation(
            cluster,
            clients,
            if is_large { ObjectShape::TwoBlocks } else { ObjectShape::OneBlock },
        )
    });
    let operations = operations.buffer_unordered(5).collect::<Vec<_>>();
    let loss = match seed % 8 {
        0 | 4 | 6 => PermanentLoss::Node,
        2 | 3 | 5 => PermanentLoss::Index,
        _ => PermanentLoss::Nothing,
    };
    let damage = async {
        if loss == PermanentLoss::Index {
            cluster.damage_one_index().await;
        }
    };
    let (outcomes, (), ()) = futures::join!(operations, cluster.inject_random_faults(loss), damage);
    sweeps.abort();
    outcomes.into_iter().collect::<Result<(), _>>()?;
    cluster.wait_until_settled().await?;
    check_final_state(cluster, clients).await
}

/// Runs the future on a simulated clock, and then drops every task that it has spawned.
pub(super) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(future)
}

pub(super) fn simulate(
    seed: u64,
    planted: Option<PlantedStoreFault>,
) -> Result<(), SimulationFailure> {
    block_on(async {
        let cluster =
            StoreCluster::with_weights(seed, planted == Some(PlantedStoreFault::EarlyRelease))
                .await?;
        *cluster.planted_fault.lock() = planted;
        let clients = SimulatedClients::new(cluster.clone());
        let outcome = run_through_faults(seed, &cluster, &clients).await;
        // A wrong answer is reported first, since it may be the cause of any other failure.
        clients.check().and(outcome)
    })
}

#[tokio::test(start_paused = true)]
async fn a_block_that_is_deleted_during_a_move_is_not_reported_as_corrupt() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let store = cluster.store(0).unwrap();
    let put = |number| store.client.put(key(number), stream::iter([Ok(content(number as u32))]));
    try_join_all((0..100).map(put)).await.unwrap();
    try_join_all((0..100).map(|number| store.remove(key(number)))).await.unwrap();
    let held = || cluster.hosts.iter().map(|host| host.machine.lock().block_count()).sum::<usize>();
    let before = held();
    for _ in (0..6000).take_while(|_| held() == before) {
        sleep(SECOND / 100).await;
    }
    assert!((before / 2..before).contains(&held()), "the discards have just begun");

    cluster.apply_member_change(
        0,
        MemberChange::SetWeight { node: cluster.hosts[3].id, weight: Weight(9) },
    );

    for _ in 0..200 {
        sleep(SECOND / 10).await;
        let troubles = (0..NODE_COUNT).flat_map(|at| cluster.store(at).unwrap().usage().warnings);
        assert_eq!(Vec::from_iter(troubles), [""; 0]);
    }
    cluster.wait_until_settled().await.unwrap();
}

#[test]
fn nothing_acknowledged_is_lost_or_stale_through_faults() {
    for seed in seeds(8) {
        if let Err(failure) = simulate(seed, None) {
            panic!("{failure}\nrepeat it with GLANCE_SEEDS={seed}..{}", seed + 1);
        }
    }
}
