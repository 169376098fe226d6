//! Deals with replicas that are slower than the others. It limits how far such a replica may fall
//! behind the writes, and remembers which replicas a get should ask last.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::cluster::membership::NodeId;
use crate::store::model::StoreOperation;
use crate::store::replica::limiter::{SemaphoreStalled, StallAwareSemaphore};

/// How long a client waits for one replica when the other replicas are enough.
pub const SLOW_REPLICA_TIMEOUT: Duration = Duration::from_secs(5);
/// How many block writes one replica may still owe a response to after their quorums were reached.
const MAX_BLOCK_WRITE_BACKLOG: usize = 8;
/// The same limit as [`MAX_BLOCK_WRITE_BACKLOG`], for all requests other than block writes.
const MAX_RECORD_BACKLOG: usize = 1024;
/// How long gets ask a replica last after it has kept one of them waiting.
const SLOW_REPLICA_DEMOTION_PERIOD: Duration = Duration::from_secs(60);

/// Limits, for each replica, the calls that are still running although their quorum was reached.
#[derive(Default)]
pub struct StragglerCallBacklogs {
    /// A backlog exists only for as long as some call has, or is waiting for, a slot in it.
    semaphores: Mutex<BTreeMap<BacklogKey, Weak<StallAwareSemaphore>>>,
}

/// Each replica has one backlog for blocks and one for records. The two are stored on different
/// disks, of which only one may hang.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BacklogKey {
    node: NodeId,
    is_for_blocks: bool,
}

impl BacklogKey {
    fn new(node: NodeId, operation: &StoreOperation) -> Self {
        Self { node, is_for_blocks: matches!(operation, StoreOperation::PutBlock(_)) }
    }
}

/// One call's slot in a replica's backlog. Dropping it frees the slot.
pub struct BacklogSlot {
    _permit: OwnedSemaphorePermit,
    _backlog: Arc<StallAwareSemaphore>,
}

impl StragglerCallBacklogs {
    /// Waits for a slot in the replica's backlog. Writers therefore slow to the pace of a replica
    /// that works, but give up on one that hangs.
    pub async fn reserve_slot(
        &self,
        node: NodeId,
        operation: &StoreOperation,
    ) -> Result<BacklogSlot, SemaphoreStalled> {
        let backlog = self.get_or_create(BacklogKey::new(node, operation));
        let permit = backlog.acquire().await?;
        Ok(BacklogSlot { _permit: permit, _backlog: backlog })
    }

    /// Records that a replica has responded. Any response shows that it works, even if it has not
    /// yet responded to the calls in its backlog.
    pub fn record_response(&self, node: NodeId, operation: &StoreOperation) {
        let key = BacklogKey::new(node, operation);
        let backlog = self.semaphores.lock().get(&key).and_then(Weak::upgrade);
        if let Some(backlog) = backlog {
            backlog.record_progress();
        }
    }

    fn get_or_create(&self, key: BacklogKey) -> Arc<StallAwareSemaphore> {
        let mut backlogs = self.semaphores.lock();
        if let Some(backlog) = backlogs.get(&key).and_then(Weak::upgrade) {
            return backlog;
        }
        let slots = if key.is_for_blocks { MAX_BLOCK_WRITE_BACKLOG } else { MAX_RECORD_BACKLOG };
        let backlog = Arc::new(StallAwareSemaphore::new(slots, SLOW_REPLICA_TIMEOUT));
        backlogs.retain(|_, other| other.strong_count() > 0);
        backlogs.insert(key, Arc::downgrade(&backlog));
        backlog
    }
}

/// The replicas that have recently kept a get waiting for a block.
#[derive(Default)]
pub struct RecentlySlowReplicas {
    slow_until: Mutex<BTreeMap<NodeId, Instant>>,
}

impl RecentlySlowReplicas {
    pub fn mark_slow(&self, node: NodeId) {
        let now = Instant::now();
        let mut slow_until = self.slow_until.lock();
        slow_until.retain(|_, until| *until > now);
        slow_until.insert(node, now + SLOW_REPLICA_DEMOTION_PERIOD);
    }

    pub fn is_slow(&self, node: NodeId) -> bool {
        self.slow_until.lock().get(&node).is_some_and(|until| *until > Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_replica_with_a_full_backlog_is_waited_for_as_long_as_it_responds() {
        let backlogs = StragglerCallBacklogs::default();
        let node = NodeId([1; 32]);
        let write = StoreOperation::WriteRecords(Vec::new());
        let fill = (0..MAX_RECORD_BACKLOG).map(|_| backlogs.reserve_slot(node, &write));
        let _slots = futures::future::try_join_all(fill).await.unwrap();
        let started_at = Instant::now();
        let respond_ten_times = async {
            for _ in 0..10 {
                tokio::time::sleep(SLOW_REPLICA_TIMEOUT / 2).await;
                backlogs.record_response(node, &write);
            }
        };

        let (slot, ()) = tokio::join!(backlogs.reserve_slot(node, &write), respond_ten_times);

        assert_eq!(slot.err(), Some(SemaphoreStalled { is_first_refusal: true }));
        assert_eq!(started_at.elapsed().as_secs(), 6 * SLOW_REPLICA_TIMEOUT.as_secs());
    }
}
