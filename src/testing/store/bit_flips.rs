//! Flips bits in a node's index. With replicas, the runs through faults must mend that. With one
//! copy, the test here requires that the damage is reported and that no block is deleted.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use memchr::memmem;
use tokio::time::sleep;

use super::clients::{ObjectShape, SimulatedClients};
use super::tests::{SECOND, block_on, key};
use super::{SimulationFailure, StoreCluster};
use crate::cluster::membership::MemberChange;
use crate::testing::seeds;

const INDEX: &str = "/state/objects";
const PAGE_SIZE: usize = 4096;

impl StoreCluster {
    /// Does nothing if the node has no index yet.
    ///
    /// Most of the file is free space, so the flip is aimed at a key, a record, the file's header,
    /// or the start of a page that has been written, where redb keeps its lengths and pointers.
    pub(super) fn flip_index_bit(&self, at: usize) {
        let mut machine = self.hosts[at].machine.lock();
        let Some(index) = machine.content(Path::new(INDEX)) else { return };
        let (starts, reach): (Vec<usize>, usize) = match self.random_below(8) {
            0..3 => (memmem::find_iter(index, b"bucket/").collect(), 8),
            3..5 => (memmem::find_iter(index, b"GLNC-").collect(), 100),
            5 => (vec![0], 320),
            _ => {
                let pages = (0..index.len()).step_by(PAGE_SIZE);
                (pages.filter(|&start| index[start] != 0).collect(), 64)
            }
        };
        if starts.is_empty() {
            return;
        }
        let byte = starts[self.random_below(starts.len())] + self.random_below(reach);
        if byte < index.len() {
            machine.flip_bit(Path::new(INDEX), 8 * byte + self.random_below(8));
            *self.may_report_damage.lock() = true;
        }
    }

    /// Damages one node's index again and again, while it runs or as its power fails.
    pub(super) async fn damage_one_index(self: &Arc<Self>) {
        let victim = [0, 1, 2, 5][self.random_below(4)];
        for _ in 0..4 {
            sleep(Duration::from_millis(self.random_below(6000) as u64)).await;
            if self.random_below(2) == 0 {
                self.hosts[victim].machine.lock().crash();
            }
            self.flip_index_bit(victim);
            self.start(victim).await;
        }
    }
}

const KEY_COUNT: usize = 24;

/// Returns whether the store noticed damage. A flip in a free page does none.
async fn damage_the_only_copy(seed: u64) -> Result<bool, SimulationFailure> {
    let cluster = StoreCluster::with_weights(seed, false).await?;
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
    gateway.store.check().await;
    let needed_blocks = cluster.block_names();
    let list = async || gateway.store.list(Vec::new(), Vec::new()).try_concat().await;
    let objects = list().await?.len();

    let victim = cluster.random_below(3);
    if seed.is_multiple_of(2) {
        cluster.hosts[victim].machine.lock().crash();
    }
    for _ in 0..3 {
        cluster.flip_index_bit(victim);
    }
    cluster.start(victim).await;

    // The first round meets the damage by itself, and the second comes after a check.
    let mut is_any_refused = false;
    let mut is_reported = false;
    for _ in 0..2 {
        for number in 0..KEY_COUNT {
            is_any_refused |= clients.get(&gateway, &key(number)).await.is_err();
        }
        clients.check()?;
        if let Ok(listed) = list().await
            && listed.len() != objects
        {
            return Err(format!("a listing gives {} objects of {objects}", listed.len()).into());
        }
        is_reported |= gateway.store.check().await.values().any(|tally| tally.error.is_some());
    }
    if is_any_refused && !is_reported {
        return Err("objects cannot be read, and a check reports nothing".to_string().into());
    }

    gateway.store.trust_indexes().await?;
    gateway.store.check().await;
    if let Some(name) = needed_blocks.difference(&cluster.block_names()).next() {
        return Err(format!("the block {name} was deleted").into());
    }
    Ok(gateway.store.garbage_collection_pause_reason().is_some())
}

#[test]
fn with_one_copy_a_damaged_index_gives_no_wrong_answer_and_costs_no_block() {
    let mut noticed = 0;
    for seed in seeds(8) {
        match block_on(damage_the_only_copy(seed)) {
            Ok(is_noticed) => noticed += usize::from(is_noticed),
            Err(failure) => panic!("{failure}\nrepeat it with GLANCE_SEEDS={seed}..{}", seed + 1),
        }
    }
    assert!(noticed > 0, "no flip did any damage, so nothing was tested");
}
