//! Tests what a disk that hangs, or is full, costs its own node and the other nodes.

use std::sync::Arc;

use futures::{TryStreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::cluster::{SECOND, StoreCluster, key, run_operation};
use crate::store::{ObjectMetadata, Store, StoreError, StoreOperation, StoreResponse};

/// This content is too long to be kept in its record, so it makes one block.
const CONTENT: [u8; 4400] = [1; 4400];

async fn put(store: &Store, number: usize) -> Result<(), StoreError> {
    store.client.put(key(number), stream::iter([Ok(CONTENT.to_vec())])).await
}

#[track_caller]
fn assert_reports_hung_disk(store: &Store) {
    let warnings = store.status.usage().warnings;
    assert!(warnings.iter().any(|warning| warning.contains("seems to hang")), "{warnings:?}");
}

#[tokio::test(start_paused = true)]
async fn a_hung_disk_holds_a_bounded_number_of_requests_and_catches_up_afterwards() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(0).unwrap();
    cluster.hosts[1].hang_disks();

    for number in 0..300 {
        put(&store, number).await.unwrap();
    }
    sleep(30 * SECOND).await;

    assert_reports_hung_disk(&cluster.store(1).unwrap());
    let waiting = cluster.hosts[1].hung_disk_work.lock().take().unwrap();
    // Beside the 64 requests, the index's two threads, a resync and a check of the disks may be
    // waiting.
    assert!((64..=68).contains(&waiting.len()), "{} are waiting", waiting.len());
    for work in waiting {
        work();
    }
    cluster.wait_until_settled().await.unwrap();
    assert_eq!(cluster.block_copy_count(), 3 * 300);
}

#[tokio::test(start_paused = true)]
async fn a_hung_disk_is_noticed_by_slow_requests_that_wait_behind_a_resync() {
    let cluster = StoreCluster::start_without_faults().await;
    let writer = cluster.store(0).unwrap();
    let hung_replica = cluster.store(1).unwrap();
    cluster.hosts[1].hang_disks();
    put(&writer, 0).await.unwrap();
    sleep(SECOND).await;
    tokio::spawn(run_operation(hung_replica.clone(), StoreOperation::Repair));

    for number in 1..80 {
        sleep(5 * SECOND).await;
        put(&writer, number).await.unwrap();
    }

    assert_reports_hung_disk(&hung_replica);
}

#[tokio::test(start_paused = true)]
async fn puts_and_checks_through_a_hung_node_are_eventually_refused() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(1).unwrap();
    let mut upload = store.client.begin_upload(key(0));
    upload.write_stream(stream::iter([Ok(CONTENT.to_vec())])).await.unwrap();
    cluster.hosts[1].hang_disks();
    let spawn_operation = |operation| tokio::spawn(run_operation(store.clone(), operation));
    for number in 0..1024 {
        spawn_operation(StoreOperation::ReadRecord(key(number)));
    }
    for _ in 0..64 {
        spawn_operation(StoreOperation::Scrub);
    }
    sleep(SECOND).await;

    let put = timeout(100 * SECOND, upload.commit(ObjectMetadata::default())).await;
    let check = timeout(100 * SECOND, spawn_operation(StoreOperation::Scrub)).await;

    assert!(put.unwrap().unwrap_err().to_string().contains("seems to hang"));
    assert!(
        matches!(check, Ok(Ok(StoreResponse::Failed(reason))) if reason.contains("seems to hang"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_writer_buffers_few_blocks_for_a_hung_replica_and_waits_for_it_once() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(3).unwrap();
    let put_all = async || {
        let started_at = Instant::now();
        let mut most_in_flight = 0;
        for number in 0..100 {
            put(&store, number).await.unwrap();
            let in_flight = Arc::strong_count(&cluster.hosts[3].in_flight_block_refcount) - 1;
            most_in_flight = most_in_flight.max(in_flight);
        }
        (started_at.elapsed(), most_in_flight)
    };
    let (usual_time, _) = put_all().await;
    cluster.hosts[1].hang_disks();

    let (time, most_in_flight) = put_all().await;

    // Eight blocks wait for the hung replica, and a few more for responses from the others.
    assert!((8..=12).contains(&most_in_flight), "{most_in_flight} blocks were in flight");
    assert!(time < 3 * usual_time + 5 * SECOND, "{time:?}, and usually {usual_time:?}");
}

#[tokio::test(start_paused = true)]
async fn gets_wait_once_for_a_hung_replica_and_then_ask_the_others_first() {
    let cluster = StoreCluster::start_without_faults().await;
    let store = cluster.store(3).unwrap();
    for number in 0..30 {
        put(&store, number).await.unwrap();
    }
    cluster.hosts[1].hang_disks();

    let mut long_waits = Vec::new();
    for number in 0..30 {
        let started_at = Instant::now();
        let download = store.client.get(&key(number), 0..u64::MAX).await.unwrap();
        let chunks: Vec<_> = download.chunks.try_collect().await.unwrap();
        assert_eq!(*chunks[0], CONTENT);
        if started_at.elapsed() > 2 * SECOND {
            long_waits.push(started_at.elapsed());
        }
    }

    assert!(matches!(long_waits[..], [once] if once < 7 * SECOND), "{long_waits:?}");
}

#[tokio::test(start_paused = true)]
async fn a_put_that_a_full_state_directory_refuses_leaves_no_block() {
    let cluster = StoreCluster::start_without_faults().await;
    cluster.hosts[3].machine.lock().free_bytes = 0;

    let outcome = put(&cluster.store(3).unwrap(), 0).await;
    sleep(5 * SECOND).await;

    assert_eq!(outcome.unwrap_err().to_string(), "the disk of /state is full");
    assert_eq!(cluster.block_copy_count(), 0);
}
