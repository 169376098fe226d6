//! What a disk that hangs, or is full, costs its own node and the others.

use futures::{TryStreamExt, stream};

use super::tests::{SECOND, content, key};
use super::*;
use crate::store::StoreOperation;

#[tokio::test(start_paused = true)]
async fn a_hung_disk_holds_a_bounded_number_of_calls_and_catches_up_afterwards() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let (store, hung) = (cluster.store(0).unwrap(), &cluster.hosts[1].hung_disk_work);
    *hung.lock() = Some(Vec::new());

    for number in 0..300 {
        store.client.put(key(number), stream::iter([Ok(content(1))])).await.unwrap();
    }
    sleep(30 * SECOND).await;

    let troubles = cluster.store(1).unwrap().usage().warnings;
    assert!(troubles.iter().any(|it| it.contains("seems to hang")), "{troubles:?}");
    let waiting = hung.lock().take().unwrap();
    // Beside the calls: the index's two threads, a pass and a look at the disks.
    assert!((64..=68).contains(&waiting.len()), "{} are waiting", waiting.len());
    waiting.into_iter().for_each(|work| work());
    cluster.wait_until_settled().await.unwrap();
    let held: usize = cluster.hosts.iter().map(|host| host.machine.lock().block_count()).sum();
    assert_eq!(held, 3 * 300);
}

#[tokio::test(start_paused = true)]
async fn a_hung_disk_is_noticed_by_slow_requests_that_wait_behind_a_resync() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let [writer, holder] = [0, 1].map(|at| cluster.store(at).unwrap());
    *cluster.hosts[1].hung_disk_work.lock() = Some(Vec::new());
    let put = |number| writer.client.put(key(number), stream::iter([Ok(content(1))]));
    put(0).await.unwrap();
    sleep(SECOND).await;
    let mender = holder.clone();
    tokio::spawn(async move {
        mender
            .handle_request(StoreRequest { layout_digest: None, operation: StoreOperation::Repair })
            .await
    });

    for number in 1..80 {
        sleep(5 * SECOND).await;
        put(number).await.unwrap();
    }

    let troubles = holder.usage().warnings;
    assert!(troubles.iter().any(|it| it.contains("seems to hang")), "{troubles:?}");
}

#[tokio::test(start_paused = true)]
async fn puts_and_checks_through_a_hung_node_are_eventually_refused() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let store = cluster.store(1).unwrap();
    let mut upload = store.begin_upload(key(0));
    upload.write_content(stream::iter([Ok(content(1))])).await.unwrap();
    *cluster.hosts[1].hung_disk_work.lock() = Some(Vec::new());
    let ask = |call| {
        let store = store.clone();
        tokio::spawn(async move {
            store.handle_request(StoreRequest { layout_digest: None, operation: call }).await
        })
    };
    (0..1024).for_each(|number| drop(ask(StoreOperation::ReadRecord(key(number)))));
    (0..64).for_each(|_| drop(ask(StoreOperation::Scrub)));
    sleep(SECOND).await;

    let put = tokio::time::timeout(100 * SECOND, upload.commit(Default::default())).await;
    let check = tokio::time::timeout(100 * SECOND, ask(StoreOperation::Scrub)).await;

    assert!(put.unwrap().unwrap_err().to_string().contains("seems to hang"));
    assert!(
        matches!(check, Ok(Ok(StoreResponse::Failed(reason))) if reason.contains("seems to hang"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_writer_buffers_few_blocks_for_a_hung_replica_and_waits_for_it_once() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let store = cluster.store(3).unwrap();
    let put_all = async || {
        let (began, mut most) = (Instant::now(), 0);
        for number in 0..100 {
            store.client.put(key(number), stream::iter([Ok(content(1))])).await.unwrap();
            most = most.max(Arc::strong_count(&cluster.hosts[3].blocks_in_flight) - 1);
        }
        (began.elapsed(), most)
    };
    let (usual, _) = put_all().await;
    *cluster.hosts[1].hung_disk_work.lock() = Some(Vec::new());

    let (took, most) = put_all().await;

    // Eight for the hung holder, and a few that the others have yet to answer.
    assert!((8..=12).contains(&most), "{most} blocks were on their way");
    assert!(took < 3 * usual + 5 * SECOND, "{took:?}, and usually {usual:?}");
}

#[tokio::test(start_paused = true)]
async fn gets_wait_once_for_a_hung_replica_and_then_ask_the_others_first() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    let store = cluster.store(3).unwrap();
    for number in 0..30 {
        store.client.put(key(number), stream::iter([Ok(content(1))])).await.unwrap();
    }
    *cluster.hosts[1].hung_disk_work.lock() = Some(Vec::new());

    let mut long_waits = Vec::new();
    for number in 0..30 {
        let (began, download) = (Instant::now(), store.get(&key(number), 0..u64::MAX).await);
        let pieces: Vec<_> = download.unwrap().chunks.try_collect().await.unwrap();
        assert_eq!(*pieces[0], content(1));
        long_waits.extend(Some(began.elapsed()).filter(|took| *took > 2 * SECOND));
    }

    assert!(matches!(long_waits[..], [once] if once < 7 * SECOND), "{long_waits:?}");
}

#[tokio::test(start_paused = true)]
async fn a_put_that_a_full_state_directory_refuses_leaves_no_block() {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    cluster.hosts[3].machine.lock().free_bytes = 0;

    let put = cluster.store(3).unwrap().client.put(key(0), stream::iter([Ok(content(1))])).await;
    sleep(5 * SECOND).await;

    assert_eq!(put.unwrap_err().to_string(), "the disk of /state is full");
    assert_eq!(
        cluster.hosts.iter().map(|host| host.machine.lock().block_count()).sum::<usize>(),
        0
    );
}
