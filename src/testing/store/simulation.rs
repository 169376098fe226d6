//! Runs random puts, gets and removals while nodes crash, disks fail and the layout changes. It
//! then checks that no acknowledged write was lost, no read was stale, and no garbage is left on
//! the disks.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::bit_flips::damage_one_index;
use super::clients::{ObjectShape, SimulatedClients, expected_block_count};
use super::cluster::{DISKS, NODE_COUNT, SECOND, StoreCluster, block_on, key, run_operation};
use super::failure::SimulationFailure;
use super::planted::PlantedStoreFault;
use crate::cluster::membership::{MemberChange, Weight};
use crate::store::StoreOperation;
use crate::testing::machine::DiskFault;
use crate::testing::simulation_seed_range;

const KEY_COUNT: usize = 8;
const LAST_NODE: usize = NODE_COUNT - 1;

/// What a run destroys for good. It is never more than the other copies of an object can make up
/// for.
#[derive(Clone, Copy, PartialEq)]
enum PermanentLoss {
    /// Nothing is destroyed, so the run may set the cluster's replica count as low as one.
    NoLoss,
    /// The last node dies at some point, and the number of copies stays at three.
    LastNodeDies,
    /// Bits flip in one node's index, and there are always at least two copies.
    IndexBitFlips,
}

/// Gives all the weight to nodes on the other side of a partition, and then heals it. Random faults
/// seldom reach this case.
async fn move_everything_across_a_partition(
    cluster: &StoreCluster,
    clients: &SimulatedClients,
) -> Result<(), SimulationFailure> {
    let gateway = cluster.gateway(0).unwrap();
    for number in 0..KEY_COUNT {
        let shape = if number % 3 == 0 { ObjectShape::Inline } else { ObjectShape::OneBlock };
        clients.put(&gateway, &key(number), shape).await;
    }
    for (weights, is_partitioned) in [([0, 0, 0, 1, 1, 0], true), ([1, 1, 1, 1, 1, 1], false)] {
        for (host, weight) in cluster.hosts.iter().zip(weights) {
            *host.partition_side.lock() = is_partitioned && weight > 0;
            cluster.sign_member_changes(
                0,
                &[MemberChange::SetWeight { node: host.id, weight: Weight(weight) }],
            );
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

/// Makes random nodes collect garbage while the clients run. A node's own first collection comes
/// only after a minute, when the clients have long finished.
async fn collect_garbage_at_random_times(cluster: Arc<StoreCluster>) {
    loop {
        cluster.sleep_random_millis_below(4000).await;
        if let Some(store) = cluster.store_if_running_member(cluster.random_below(NODE_COUNT)) {
            run_operation(store, StoreOperation::Repair).await;
        }
    }
}

/// Causes 40 random faults and changes of layout, and then heals all that are not permanent. The
/// first three nodes always keep a weight.
async fn inject_random_faults(cluster: &Arc<StoreCluster>, loss: PermanentLoss) {
    let may_lose_node = loss == PermanentLoss::LastNodeDies;
    let fewest_copies = if loss == PermanentLoss::IndexBitFlips { 2 } else { 1 };
    let mut surviving_nodes = NODE_COUNT;
    for _ in 0..40 {
        cluster.sleep_random_millis_below(700).await;
        // The fault happens on `node`. A change to the members is signed by `node`, and is about
        // `subject`.
        let node = cluster.random_below(surviving_nodes);
        let subject = cluster.random_below(NODE_COUNT);
        let disk = DISKS[cluster.random_below(2)];
        let machine = &cluster.hosts[node].machine;
        let subject_id = cluster.hosts[subject].id;
        match cluster.random_below(20) {
            0 => machine.lock().crash(),
            1 | 2 => machine.lock().writes_until_power_cut = Some(cluster.random_below(30) as u32),
            3..=7 => cluster.start_node(node).await,
            8 | 9 => {
                for host in &cluster.hosts {
                    *host.partition_side.lock() = cluster.random_below(3) == 0;
                }
            }
            10 => {
                for host in &cluster.hosts {
                    *host.partition_side.lock() = false;
                }
            }
            11 => {
                let faults = [DiskFault::Full, DiskFault::Failing, DiskFault::Unmounted];
                machine
                    .lock()
                    .faults_by_mount_point
                    .insert(disk.into(), faults[cluster.random_below(3)]);
            }
            12 => machine.lock().faults_by_mount_point.clear(),
            13 if !may_lose_node => {
                let copies = (1 + cluster.random_below(4) as u8).max(fewest_copies);
                cluster.apply_member_change(node, MemberChange::SetReplicas(copies));
            }
            13 | 14
                if may_lose_node && node < 3 && cluster.store_if_running_member(node).is_some() =>
            {
                let lost_host = &cluster.hosts[LAST_NODE];
                lost_host.machine.lock().crash();
                cluster.apply_member_change(node, MemberChange::Remove { node: lost_host.id });
                surviving_nodes = NODE_COUNT - 1;
            }
            15 if subject == 3 => {
                cluster.apply_member_change(node, MemberChange::Drain { node: subject_id });
            }
            _ => {
                let weights: &[u64] = if subject < 3 { &[1, 2, 50] } else { &[1, 2, 50, 0, 0] };
                let weight = Weight(weights[cluster.random_below(weights.len())]);
                cluster.apply_member_change(
                    node,
                    MemberChange::SetWeight { node: subject_id, weight },
                );
            }
        }
    }
    *cluster.message_loss_rate.lock() = 0.0;
    for (node, host) in cluster.hosts.iter().enumerate().take(surviving_nodes) {
        *host.partition_side.lock() = false;
        host.machine.lock().writes_until_power_cut = None;
        host.machine.lock().faults_by_mount_point.clear();
        cluster.start_node(node).await;
    }
}

/// Runs one random operation through a random node. If it writes blocks, the first have this shape.
async fn run_random_operation(
    cluster: &StoreCluster,
    clients: &SimulatedClients,
    shape: ObjectShape,
) -> Result<(), SimulationFailure> {
    cluster.sleep_random_millis_below(800).await;
    let Some(gateway) = cluster.random_gateway() else { return Ok(()) };
    let key = key(cluster.random_below(KEY_COUNT));
    // A write may fail, which is no error. The oracle knows the outcome of each.
    match cluster.random_below(16) {
        0..3 => {
            clients.put(&gateway, &key, shape).await;
        }
        3..6 => {
            let shapes = [shape, ObjectShape::OneBlock, ObjectShape::OneBlock];
            let part_count = 2 + cluster.random_below(2);
            clients.upload_in_parts(&key, &shapes[..part_count]).await;
        }
        6 => {
            clients.put(&gateway, &key, ObjectShape::Inline).await;
        }
        7..9 => {
            clients.remove(&gateway, &key).await;
        }
        _ => {
            if clients.get(&gateway, &key).await.is_err() {
                clients.check_blocks_exist(&gateway, &key).await?;
            }
        }
    }
    Ok(())
}

/// Checks that whatever was acknowledged survives a power cut on every node, and that nothing else
/// takes up room on the disks.
async fn check_final_state(
    cluster: &Arc<StoreCluster>,
    clients: &SimulatedClients,
) -> Result<(), SimulationFailure> {
    let members: Vec<usize> =
        (0..NODE_COUNT).filter(|&node| cluster.store_if_running_member(node).is_some()).collect();
    for &node in &members {
        cluster.hosts[node].machine.lock().crash();
        cluster.start_node(node).await;
    }
    cluster.wait_until_settled().await?;
    let gateway = cluster.gateway(0).unwrap();
    let store = &gateway.store;
    if *cluster.has_unresolved_index_damage.lock() {
        // The cluster has settled, so the index was repaired without an operator. Only the deletion
        // of garbage still needs one.
        store.admin.resume_garbage_collection().await?;
        *cluster.has_unresolved_index_damage.lock() = false;
        cluster.wait_until_settled().await?;
    }
    clients.abort_all_uploads(&gateway).await?;
    store.admin.scrub_and_repair_all_nodes().await;

    let mut sizes = BTreeMap::new();
    for key in (0..KEY_COUNT).map(key) {
        match clients.get(&gateway, &key).await {
            Ok(Some(size)) => {
                sizes.insert(key, size);
            }
            Ok(None) => {}
            Err(error) => {
                clients.check_blocks_exist(&gateway, &key).await?;
                let reason = error.to_string();
                return Err(SimulationFailure::Unreadable { key: key.to_string(), reason });
            }
        }
    }
    let listed = store.client.list(Vec::new(), Vec::new()).try_concat().await?;
    let listed: Vec<_> = listed.into_iter().map(|object| object.key).collect();
    if !listed.iter().eq(sizes.keys()) {
        return Err(format!("the listing is {listed:?}, but gets find {sizes:?}").into());
    }
    for key in sizes.keys() {
        let locations = store.client.locate_block_copies(key).await?;
        if locations.iter().any(|location| location.disk.is_none()) {
            return Err(format!("{key} lacks a copy").into());
        }
    }
    let roster = cluster.hosts[0].roster();
    let storage_node_count = roster.members().filter(|member| member.weight.0 > 0).count();
    let copies = storage_node_count.min(roster.replica_count.into());
    let needed = copies * sizes.into_values().map(expected_block_count).sum::<usize>();
    let stored: usize =
        members.iter().map(|&node| cluster.hosts[node].machine.lock().block_count()).sum();
    if stored != needed {
        return Err(format!("the disks hold {stored} blocks, and the objects need {needed}").into());
    }
    Ok(())
}

async fn run_workload_under_faults(
    seed: u64,
    cluster: &Arc<StoreCluster>,
    clients: &SimulatedClients,
) -> Result<(), SimulationFailure> {
    if seed % 4 == 1 {
        move_everything_across_a_partition(cluster, clients).await?;
    }
    *cluster.message_loss_rate.lock() = [0.0, 0.02, 0.1][cluster.random_below(3)];

    let collections = tokio::spawn(collect_garbage_at_random_times(cluster.clone()));
    // Every operation runs to its end even if one fails, because the oracle must know of all
    // writes.
    let operations = stream::iter(0..100).map(|step| {
        // Full blocks are slow, so only one run in five writes any, and few of them.
        let is_large = seed.is_multiple_of(5) && step % 16 == 0;
        let shape = if is_large { ObjectShape::TwoBlocks } else { ObjectShape::OneBlock };
        run_random_operation(cluster, clients, shape)
    });
    let operations = operations.buffer_unordered(5).collect::<Vec<_>>();
    let loss = match seed % 8 {
        0 | 4 | 6 => PermanentLoss::LastNodeDies,
        2 | 3 | 5 => PermanentLoss::IndexBitFlips,
        _ => PermanentLoss::NoLoss,
    };
    let damage = async {
        if loss == PermanentLoss::IndexBitFlips {
            damage_one_index(cluster).await;
        }
    };
    let (outcomes, (), ()) =
        futures::join!(operations, inject_random_faults(cluster, loss), damage);
    collections.abort();
    for outcome in outcomes {
        outcome?;
    }
    cluster.wait_until_settled().await?;
    check_final_state(cluster, clients).await
}

/// Runs one whole simulation. The same seed and fault always give the same run.
pub fn simulate(
    seed: u64,
    planted_fault: Option<PlantedStoreFault>,
) -> Result<(), SimulationFailure> {
    block_on(async {
        let cluster = StoreCluster::start_settled(seed, planted_fault).await?;
        let clients = SimulatedClients::new(cluster.clone());
        let outcome = run_workload_under_faults(seed, &cluster, &clients).await;
        // A wrong answer is reported first, because it may be the cause of any other failure.
        clients.check_history().and(outcome)
    })
}

#[test]
fn nothing_acknowledged_is_lost_or_stale_through_faults() {
    for seed in simulation_seed_range(8) {
        if let Err(failure) = simulate(seed, None) {
            panic!("{failure}\nrepeat it with GLANCE_SEEDS={seed}..{}", seed + 1);
        }
    }
}
