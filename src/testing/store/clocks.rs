//! When a write in doubt can take effect after a later write. The oracle's one exception rests on this.

use futures::{TryStreamExt, stream};

use super::StoreCluster;
use super::tests::key;

const KEY_COUNT: usize = 24;
const HOUR_IN_MICROSECONDS: u64 = 3_600_000_000;
/// The nodes that make the three writes. Only the second is a replica.
const FIRST_WRITER: usize = 3;
const DOUBTFUL_WRITER: usize = 0;
const LAST_WRITER: usize = 4;

/// Writes each key three times, the second time in doubt. Returns how many end with that write.
async fn count_late_writes(node_with_fast_clock: Option<usize>) -> usize {
    let cluster = StoreCluster::with_weights(0, false).await.unwrap();
    for (at, host) in cluster.hosts.iter().enumerate() {
        *host.clock_skew_micros.lock() =
            if node_with_fast_clock == Some(at) { HOUR_IN_MICROSECONDS } else { 0 };
    }
    let put = async |writer: usize, number| {
        let content = stream::iter([Ok(vec![writer as u8])]);
        cluster.store(writer).unwrap().client.put(key(number), content).await
    };
    let set_free_space_of_other_replicas = |free: u64| {
        for at in [1, 2, 5] {
            cluster.hosts[at].machine.lock().free_bytes = free;
        }
    };

    for number in 0..KEY_COUNT {
        put(FIRST_WRITER, number).await.unwrap();
    }
    set_free_space_of_other_replicas(0);
    for number in 0..KEY_COUNT {
        let error = put(DOUBTFUL_WRITER, number).await.unwrap_err().to_string();
        assert!(error.contains("may yet take effect"), "{error}");
    }
    *cluster.hosts[DOUBTFUL_WRITER].partition_side.lock() = true;
    tokio::time::sleep(super::tests::SECOND).await;
    set_free_space_of_other_replicas(1 << 39);
    for number in 0..KEY_COUNT {
        put(LAST_WRITER, number).await.unwrap();
    }
    *cluster.hosts[DOUBTFUL_WRITER].partition_side.lock() = false;
    cluster.wait_until_settled().await.unwrap();

    let reader = cluster.store(LAST_WRITER).unwrap();
    reader.check().await;
    let mut late = 0;
    for number in 0..KEY_COUNT {
        let download = reader.get(&key(number), 0..u64::MAX).await.unwrap();
        let pieces: Vec<_> = download.chunks.try_collect().await.unwrap();
        late += usize::from(*pieces[0] == [DOUBTFUL_WRITER as u8]);
    }
    late
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_stays_replaced_unless_a_clock_was_ahead_of_the_later_writers() {
    assert_eq!(count_late_writes(None).await, 0);
    assert_eq!(count_late_writes(Some(LAST_WRITER)).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_can_come_late_if_its_own_clock_was_ahead() {
    assert!(count_late_writes(Some(DOUBTFUL_WRITER)).await > 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_can_come_late_if_an_earlier_writers_clock_was_ahead() {
    assert!(count_late_writes(Some(FIRST_WRITER)).await > 0);
}
