//! Tests an index that is restored from a backup, and a damaged one whose salvaged records an
//! operator accepts while some node runs a version that is too old for that.

use std::path::Path;
use std::sync::Arc;

use futures::stream;
use tokio::time::sleep;

use super::cluster::{DISKS, SECOND, StoreCluster, key};
use crate::cluster::membership::MemberChange;
use crate::store::StoreFileSystem;
use crate::testing::machine::{DiskFault, SimulatedFileSystem};

const INDEX_FILES: [&str; 2] = ["/state/objects", "/state/objects-manifest"];
/// Objects are put through this node, which stores nothing.
const GATEWAY_NODE: usize = 3;

async fn start_cluster_with_one_copy() -> Arc<StoreCluster> {
    let cluster = StoreCluster::start_without_faults().await;
    cluster.apply_member_change(0, MemberChange::SetReplicas(1));
    cluster.wait_until_settled().await.unwrap();
    cluster
}

async fn put(cluster: &StoreCluster, numbers: std::ops::Range<usize>) {
    let store = cluster.store(GATEWAY_NODE).unwrap();
    for number in numbers {
        store.client.put(key(number), stream::iter([Ok(vec![7; 5000])])).await.unwrap();
    }
    sleep(3 * SECOND).await;
}

fn back_up_index(cluster: &StoreCluster) -> [Vec<u8>; 2] {
    let machine = cluster.hosts[0].machine.lock();
    INDEX_FILES.map(|file| machine.file_content_ignoring_faults(Path::new(file)).unwrap().to_vec())
}

/// Cuts the power of node 0, and starts it with these contents in its index and manifest.
async fn restart_with_index(cluster: &Arc<StoreCluster>, contents: &[Vec<u8>; 2]) {
    let machine = &cluster.hosts[0].machine;
    machine.lock().crash();
    let file_system = SimulatedFileSystem::for_current_boot(machine);
    for (file, content) in INDEX_FILES.iter().zip(contents) {
        file_system.write(Path::new(file), &[content]).unwrap();
    }
    file_system.sync_dir(Path::new("/state")).unwrap();
    cluster.start_node(0).await;
}

/// Leaves exactly these disks of node 0 unmounted.
fn set_unmounted_disks(cluster: &StoreCluster, disks: &[&str]) {
    let faults = disks.iter().map(|disk| (disk.into(), DiskFault::Unmounted));
    cluster.hosts[0].machine.lock().faults_by_mount_point = faults.collect();
}

#[tokio::test(start_paused = true)]
async fn a_restored_index_is_noticed_when_its_disks_return_after_it_has_made_more_commits() {
    let cluster = start_cluster_with_one_copy().await;
    let backup = back_up_index(&cluster);
    put(&cluster, 0..20).await;
    let blocks = cluster.block_names();

    set_unmounted_disks(&cluster, &DISKS);
    restart_with_index(&cluster, &backup).await;
    let store = cluster.store(0).unwrap();
    for number in 100..140 {
        store.client.put(key(number), stream::iter([Ok(vec![1])])).await.unwrap();
    }
    assert_eq!(store.status.garbage_collection_pause_reason(), None);
    set_unmounted_disks(&cluster, &[]);
    sleep(100 * SECOND).await;

    assert!(store.status.usage().warnings.concat().contains("older than the disk"));
    assert!(cluster.block_names() == blocks);
}

#[tokio::test(start_paused = true)]
async fn a_rebuilt_index_is_not_taken_for_a_restored_one_by_a_disk_that_was_away() {
    let cluster = start_cluster_with_one_copy().await;
    for round in 0..2 {
        put(&cluster, 20 * round..20 * (round + 1)).await;
        set_unmounted_disks(&cluster, &DISKS[..1]);
        restart_with_index(&cluster, &Default::default()).await;
        let store = cluster.store(0).unwrap();
        assert!(store.status.usage().warnings.concat().contains("it is empty"));
        store.admin.resume_garbage_collection().await.unwrap();

        set_unmounted_disks(&cluster, &[]);
        cluster.hosts[0].machine.lock().crash();
        cluster.start_node(0).await;

        assert_eq!(
            cluster.store(0).unwrap().status.garbage_collection_pause_reason(),
            None,
            "round {round}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_at_any_step_of_a_put_raises_no_alarm() {
    let cluster = StoreCluster::start_without_faults().await;
    for steps in 0..60 {
        cluster.hosts[0].machine.lock().writes_until_power_cut = Some(steps);
        put(&cluster, 0..1).await;
        cluster.hosts[0].machine.lock().crash();

        cluster.start_node(0).await;

        assert_eq!(
            cluster.store(0).unwrap().status.garbage_collection_pause_reason(),
            None,
            "step {steps}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn salvaged_records_are_not_accepted_while_a_node_is_too_old_to_keep_blocks() {
    let cluster = start_cluster_with_one_copy().await;
    put(&cluster, 0..20).await;
    restart_with_index(&cluster, &Default::default()).await;
    let store = cluster.store(0).unwrap();
    *cluster.hosts[1].emulates_first_release.lock() = true;

    let refusal = store.admin.accept_salvaged_records().await.unwrap_err().to_string();

    assert!(refusal.contains("upgrade n1 first"), "{refusal}");
    assert!(store.status.usage().warnings.concat().contains("Records may be missing"));
    *cluster.hosts[1].emulates_first_release.lock() = false;
    store.admin.accept_salvaged_records().await.unwrap();
    assert!(store.status.usage().warnings.concat().contains("in use again"));
}
