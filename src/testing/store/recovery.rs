//! Tests what the store does in the background while a node is down or slow, and what it must not
//! do.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::{TryStreamExt, stream};
use tokio::time::sleep;

use super::cluster::{DISKS, NODE_COUNT, SECOND, StoreCluster, key};
use crate::cluster::membership::{MemberChange, Weight};
use crate::store::{ObjectKey, ObjectMetadata, PartId, Store};

/// This content is too long to be kept in its record, so it makes one block.
const CONTENT: [u8; 5000] = [7; 5000];

async fn put(store: &Arc<Store>, key: ObjectKey) {
    store.client.put(key, stream::iter([Ok(CONTENT.to_vec())])).await.unwrap();
}

async fn put_parts(store: &Arc<Store>) -> Vec<ObjectKey> {
    let parts = Vec::from_iter(
        (1..=3).map(|number| key(0).part_key(PartId { multipart_upload_id: 1, number })),
    );
    for part in &parts {
        put(store, part.clone()).await;
    }
    parts
}

/// Takes the steps that the S3 front end takes for a multipart upload of `key(0)`.
async fn put_in_parts(store: &Arc<Store>) {
    let parts = put_parts(store).await;
    let mut upload = store.client.begin_upload(key(0));
    let records = upload.set_content_from_parts(parts).await.unwrap();
    upload.commit(ObjectMetadata::default()).await.unwrap();
    for record in &records {
        store.client.write_tombstone(record).await.unwrap();
    }
}

fn blocks_except_on(cluster: &StoreCluster, down: usize) -> usize {
    let up = cluster.hosts.iter().enumerate().filter(|(node, _)| *node != down);
    up.map(|(_, host)| host.machine.lock().block_count()).sum()
}

#[tokio::test(start_paused = true)]
async fn a_multipart_object_is_freed_whichever_member_is_down() {
    // Node 1 is a replica, node 3 ran the upload and stores nothing, and node 4 took no part in it.
    for down in [1, 3, 4] {
        let cluster = StoreCluster::start_without_faults().await;
        put_in_parts(&cluster.store(3).unwrap()).await;
        cluster.hosts[down].machine.lock().crash();
        sleep(SECOND).await;
        assert!(blocks_except_on(&cluster, down) >= 6);

        cluster.store(0).unwrap().client.remove(key(0)).await.unwrap();
        sleep(10 * SECOND).await;

        assert_eq!(blocks_except_on(&cluster, down), 0, "with node {down} down");
    }
}

#[tokio::test(start_paused = true)]
async fn garbage_collection_frees_a_removed_object_while_its_writer_is_down() {
    let cluster = StoreCluster::start_without_faults().await;
    let writer = cluster.store(3).unwrap();
    put_in_parts(&writer).await;
    put(&writer, key(1)).await;
    let store = cluster.store(0).unwrap();
    for number in [0, 1] {
        store
            .client
            .write_tombstone(&store.client.get_record(&key(number)).await.unwrap())
            .await
            .unwrap();
    }
    cluster.hosts[3].machine.lock().crash();
    sleep(SECOND).await;
    assert!(blocks_except_on(&cluster, 3) >= 8);

    store.admin.scrub_and_repair_all_nodes().await;

    assert_eq!(blocks_except_on(&cluster, 3), 0);
}

#[tokio::test(start_paused = true)]
async fn parts_stay_while_a_partitioned_member_is_completing_their_upload() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    let parts = put_parts(&store).await;
    let mut upload = cluster.store(3).unwrap().client.begin_upload(key(0));
    upload.set_content_from_parts(parts.clone()).await.unwrap();
    *cluster.hosts[3].partition_side.lock() = true;

    for part in parts {
        store.client.remove(part).await.unwrap();
    }
    sleep(10 * SECOND).await;
    store.admin.scrub_and_repair_all_nodes().await;
    *cluster.hosts[3].partition_side.lock() = false;
    upload.commit(ObjectMetadata::default()).await.unwrap();

    let download = store.client.get(&key(0), 0..u64::MAX).await.unwrap();
    let chunks: Vec<_> = download.chunks.try_collect().await.unwrap();
    assert_eq!(chunks, vec![Arc::new(CONTENT.to_vec()); 3]);
}

#[tokio::test(start_paused = true)]
async fn a_discard_that_waits_for_a_hung_disk_does_not_delay_repair_hints() {
    let cluster = StoreCluster::start_without_faults().await;
    let writer = cluster.store(3).unwrap();
    for number in 0..8 {
        put(&writer, key(number)).await;
    }
    sleep(SECOND).await;
    cluster.hosts[1].hang_disks();
    for number in 0..8 {
        writer.client.remove(key(number)).await.unwrap();
    }
    sleep(2 * SECOND).await;
    let waiting_discards = cluster.hosts[1].hung_disk_work.lock().replace(Vec::new());

    // Node 2 misses writes while it is cut off, and is owed a repair hint that says so.
    *cluster.hosts[2].partition_side.lock() = true;
    for number in 10..18 {
        let writer = writer.clone();
        tokio::spawn(
            async move { writer.client.put(key(number), stream::iter([Ok(vec![1])])).await },
        );
    }
    sleep(3 * SECOND).await;
    assert!(writer.status.missing_copy_count() > 0);
    *cluster.hosts[2].partition_side.lock() = false;
    sleep(5 * SECOND).await;

    assert_eq!(writer.status.missing_copy_count(), 0);
    drop(waiting_discards);
}

#[tokio::test(start_paused = true)]
async fn a_resync_is_not_repeated_until_the_replica_that_is_down_returns() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    for number in 0..40 {
        put(&store, key(number)).await;
    }
    *cluster.hosts[1].partition_side.lock() = true;
    // By then the first garbage collection has found that node 1 does not respond.
    sleep(100 * SECOND).await;
    assert!(store.status.usage().warnings[0].contains("cannot copy to n1"));

    for _ in 0..12_000 {
        sleep(SECOND / 100).await;
        assert_eq!(store.status.usage().activity, "");
    }

    *cluster.hosts[1].partition_side.lock() = false;
    sleep(40 * SECOND).await;
    assert_eq!(store.status.usage().warnings, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_of_removing_a_disk_starts_no_resync() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    assert!(store.status.usage().is_settled);

    store.local_replica.start_removing_disk(DISKS[0].into(), true, true).await.unwrap();

    assert!(store.status.usage().is_settled);
}

#[tokio::test(start_paused = true)]
async fn a_block_that_is_deleted_during_a_move_is_not_reported_as_corrupt() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    let put_numbered = |number: usize| {
        // Every third object is small enough to be kept in its record.
        let length = if number.is_multiple_of(3) { 4 } else { 4400 };
        store.client.put(key(number), stream::iter([Ok(vec![number as u8; length])]))
    };
    try_join_all((0..100).map(put_numbered)).await.unwrap();
    try_join_all((0..100).map(|number| store.client.remove(key(number)))).await.unwrap();
    let before = cluster.block_copy_count();
    for _ in 0..6000 {
        if cluster.block_copy_count() != before {
            break;
        }
        sleep(SECOND / 100).await;
    }
    let left = cluster.block_copy_count();
    assert!((before / 2..before).contains(&left), "the discards have just begun");

    let add_replica = MemberChange::SetWeight { node: cluster.hosts[3].id, weight: Weight(9) };
    cluster.apply_member_change(0, add_replica);

    for _ in 0..200 {
        sleep(SECOND / 10).await;
        for node in 0..NODE_COUNT {
            assert_eq!(cluster.store(node).unwrap().status.usage().warnings, [""; 0]);
        }
    }
    cluster.wait_until_settled().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_resync_worker_reports_its_progress_and_a_replica_that_is_down() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    for number in 0..10 {
        put(&store, key(number)).await;
    }
    *cluster.hosts[1].partition_side.lock() = true;

    sleep(100 * SECOND).await;

    let workers = cluster.hosts[0].workers.worker_reports();
    let resync = workers.into_iter().find(|worker| worker.name == "store resync").unwrap();
    assert!(resync.progress.unwrap().contains("records and blocks"));
    assert!(resync.last_error.unwrap().message.contains("cannot copy to n1"));
}
