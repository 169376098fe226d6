//! Tests when a failed write that "may yet take effect" can do so after a later, acknowledged
//! write. It can only if some clock was ahead, and the oracle's one exception to linearizability
//! rests on that.

use futures::{TryStreamExt, stream};

use super::cluster::{HOUR_IN_MICROSECONDS, SECOND, StoreCluster, key};

const KEY_COUNT: usize = 24;
// These nodes make the three writes of each key. Only the second of them is a replica.
const FIRST_WRITER: usize = 3;
const IN_DOUBT_WRITER: usize = 0;
const LAST_WRITER: usize = 4;

/// Writes each key three times, and makes the second write fail after it has reached one replica.
/// Returns how many keys end up with the content of that second write.
async fn count_in_doubt_writes_winning(node_with_fast_clock: Option<usize>) -> usize {
    let cluster = StoreCluster::start_without_faults().await;
    for (node, host) in cluster.hosts.iter().enumerate() {
        *host.clock_skew_micros.lock() =
            if node_with_fast_clock == Some(node) { HOUR_IN_MICROSECONDS } else { 0 };
    }
    let put = async |writer: usize, number| {
        let content = stream::iter([Ok(vec![writer as u8])]);
        cluster.store(writer).unwrap().client.put(key(number), content).await
    };
    let set_free_space_of_other_replicas = |free: u64| {
        for node in [1, 2, 5] {
            cluster.hosts[node].machine.lock().free_bytes = free;
        }
    };

    for number in 0..KEY_COUNT {
        put(FIRST_WRITER, number).await.unwrap();
    }
    set_free_space_of_other_replicas(0);
    for number in 0..KEY_COUNT {
        let error = put(IN_DOUBT_WRITER, number).await.unwrap_err().to_string();
        assert!(error.contains("may yet take effect"), "{error}");
    }
    *cluster.hosts[IN_DOUBT_WRITER].partition_side.lock() = true;
    tokio::time::sleep(SECOND).await;
    set_free_space_of_other_replicas(1 << 39);
    for number in 0..KEY_COUNT {
        put(LAST_WRITER, number).await.unwrap();
    }
    *cluster.hosts[IN_DOUBT_WRITER].partition_side.lock() = false;
    cluster.wait_until_settled().await.unwrap();

    let reader = cluster.store(LAST_WRITER).unwrap();
    reader.admin.scrub_and_repair_all_nodes().await;
    let mut late = 0;
    for number in 0..KEY_COUNT {
        let download = reader.client.get(&key(number), 0..u64::MAX).await.unwrap();
        let chunks: Vec<_> = download.chunks.try_collect().await.unwrap();
        late += usize::from(*chunks[0] == [IN_DOUBT_WRITER as u8]);
    }
    late
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_stays_replaced_unless_a_clock_was_ahead_of_the_later_writers() {
    assert_eq!(count_in_doubt_writes_winning(None).await, 0);
    assert_eq!(count_in_doubt_writes_winning(Some(LAST_WRITER)).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_can_come_late_if_its_own_clock_was_ahead() {
    assert!(count_in_doubt_writes_winning(Some(IN_DOUBT_WRITER)).await > 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_can_come_late_if_an_earlier_writers_clock_was_ahead() {
    assert!(count_in_doubt_writes_winning(Some(FIRST_WRITER)).await > 0);
}
