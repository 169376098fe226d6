//! Flips bits in a node's index. When there are other replicas, the random simulation requires that
//! the index is repaired. With one copy, the test here requires that the damage is reported and
//! that no block is deleted.

use std::path::Path;
use std::sync::Arc;

use futures::TryStreamExt;
use memchr::memmem;
use tokio::time::sleep;

use super::clients::{ObjectShape, SimulatedClients};
use super::cluster::{SECOND, STORAGE_NODES, StoreCluster, block_on, key};
use super::failure::SimulationFailure;
use crate::cluster::membership::MemberChange;
use crate::testing::simulation_seed_range;

const INDEX_FILE: &str = "/state/objects";
const REDB_PAGE_BYTES: usize = 4096;

/// Flips one bit in a node's index, unless the node has no index yet.
///
/// Most of the file is free space, so the flip is aimed at a key, a record, the file's header, or
/// the start of a page that has been written, where redb keeps its lengths and pointers.
fn flip_index_bit(cluster: &StoreCluster, node: usize) {
    let mut machine = cluster.hosts[node].machine.lock();
    let Some(index) = machine.file_content_ignoring_faults(Path::new(INDEX_FILE)) else { return };
    let (target_offsets, target_length): (Vec<usize>, usize) = match cluster.random_below(8) {
        0..3 => (memmem::find_iter(index, b"bucket/").collect(), 8),
        3..5 => (memmem::find_iter(index, b"GLNC-").collect(), 100),
        5 => (vec![0], 320),
        _ => {
            let pages = (0..index.len()).step_by(REDB_PAGE_BYTES);
            (pages.filter(|&start| index[start] != 0).collect(), 64)
        }
    };
    if target_offsets.is_empty() {
        return;
    }
    let target = target_offsets[cluster.random_below(target_offsets.len())];
    let byte = target + cluster.random_below(target_length);
    if byte < index.len() {
        machine.flip_bit(Path::new(INDEX_FILE), 8 * byte + cluster.random_below(8));
        *cluster.has_unresolved_index_damage.lock() = true;
    }
}

/// Damages one storage node's index four times, each time either while it runs or as its power
/// fails.
pub async fn damage_one_index(cluster: &Arc<StoreCluster>) {
    let victim = STORAGE_NODES[cluster.random_below(STORAGE_NODES.len())];
    for _ in 0..4 {
        cluster.sleep_random_millis_below(6000).await;
        if cluster.random_below(2) == 0 {
            cluster.hosts[victim].machine.lock().crash();
        }
        flip_index_bit(cluster, victim);
        cluster.start_node(victim).await;
    }
}

const KEY_COUNT: usize = 24;

/// Flips bits in an index whose records have no other copy, and checks what clients then see.
/// Returns whether the store noticed damage, which a flip in a free page does not cause.
async fn run_single_copy_damage_trial(seed: u64) -> Result<bool, SimulationFailure> {
    let cluster = StoreCluster::start_settled(seed, None).await?;
    cluster.apply_member_change(0, MemberChange::SetReplicas(1));
    cluster.wait_until_settled().await?;
    let clients = SimulatedClients::new(cluster.clone());
    let gateway = cluster.gateway(3).unwrap();
    // Free pages keep the replaced versions, and those must not come back.
    for number in (0..KEY_COUNT).chain(0..KEY_COUNT / 2) {
        let shape =
            if cluster.random_below(4) == 0 { ObjectShape::Inline } else { ObjectShape::OneBlock };
        assert!(clients.put(&gateway, &key(number), shape).await);
    }
    for number in (0..KEY_COUNT).step_by(6) {
        assert!(clients.remove(&gateway, &key(number)).await);
    }
    sleep(2 * SECOND).await;
    gateway.store.admin.scrub_and_repair_all_nodes().await;
    let needed_blocks = cluster.block_names();
    let list = async || gateway.store.client.list(Vec::new(), Vec::new()).try_concat().await;
    let objects = list().await?.len();

    let victim = cluster.random_below(3);
    if seed.is_multiple_of(2) {
        cluster.hosts[victim].machine.lock().crash();
    }
    for _ in 0..3 {
        flip_index_bit(&cluster, victim);
    }
    cluster.start_node(victim).await;

    // In the first round the gets run into the damage. The second round comes after a check has
    // found it.
    let mut is_any_refused = false;
    let mut is_reported = false;
    for _ in 0..2 {
        for number in 0..KEY_COUNT {
            is_any_refused |= clients.get(&gateway, &key(number)).await.is_err();
        }
        clients.check_history()?;
        if let Ok(listed) = list().await
            && listed.len() != objects
        {
            return Err(format!("a listing gives {} objects of {objects}", listed.len()).into());
        }
        is_reported |= gateway
            .store
            .admin
            .scrub_and_repair_all_nodes()
            .await
            .values()
            .any(|report| report.error.is_some());
    }
    if is_any_refused && !is_reported {
        return Err("objects cannot be read, and a check reports nothing".to_string().into());
    }

    gateway.store.admin.accept_salvaged_records().await?;
    gateway.store.admin.scrub_and_repair_all_nodes().await;
    if let Some(name) = needed_blocks.difference(&cluster.block_names()).next() {
        return Err(format!("the block {name} was deleted").into());
    }
    Ok(gateway.store.status.garbage_collection_pause_reason().is_some())
}

#[test]
fn with_one_copy_a_damaged_index_gives_no_wrong_answer_and_costs_no_block() {
    let mut noticed = 0;
    for seed in simulation_seed_range(8) {
        match block_on(run_single_copy_damage_trial(seed)) {
            Ok(is_noticed) => noticed += usize::from(is_noticed),
            Err(failure) => panic!("{failure}\nrepeat it with GLANCE_SEEDS={seed}..{}", seed + 1),
        }
    }
    assert!(noticed > 0, "no flip did any damage, so nothing was tested");
}
