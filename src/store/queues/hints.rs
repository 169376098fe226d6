//! The repair hints that this node has yet to deliver. A hint tells another node that one of the
//! two may lack records or blocks, so that the repair starts at once and not at the next hourly
//! resync.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cluster::membership::{NodeId, Roster};
use crate::store::model::{ClusterView, RepairHint};

/// Holds each repair hint until its receiver has acknowledged it, and counts the missing copies.
#[derive(Default)]
pub struct HintQueue {
    state: Mutex<HintState>,
    wakeup: Notify,
}

#[derive(Default)]
struct HintState {
    pending: BTreeMap<(NodeId, RepairHint), DeliveryState>,
    /// The number of copies that the last resync pass could neither confirm nor make.
    missing_copies_after_resync: u64,
    /// The number of this node's writes that each replica has missed since the last resync pass.
    missed_write_counts: BTreeMap<NodeId, u64>,
}

#[derive(Clone, Copy, Default)]
struct DeliveryState {
    was_attempted: bool,
    /// Whether there has been a new reason to send the hint since the last attempt began.
    was_requeued_since_attempt: bool,
}

impl HintQueue {
    fn push(&self, receiver: NodeId, hint: RepairHint) {
        self.state.lock().pending.entry((receiver, hint)).or_default().was_requeued_since_attempt =
            true;
    }

    /// Queues a hint for a replica that did not acknowledge a write.
    pub fn record_missed_write(&self, replica: NodeId) {
        self.push(replica, RepairHint::YouMissedWrite);
        *self.state.lock().missed_write_counts.entry(replica).or_default() += 1;
    }

    /// Queues a hint that asks each other storage node to send this node the copies that it lacks.
    pub fn request_missing_copies(&self, cluster: &ClusterView) {
        for node in cluster.other_storage_nodes() {
            self.push(node, RepairHint::SendMissingCopies);
        }
        self.wakeup.notify_one();
    }

    /// Waits until there are hints that should be sent without waiting for the next tick.
    pub async fn wait_for_wakeup(&self) {
        self.wakeup.notified().await;
    }

    /// Drops the hints for nodes that have been removed, and returns the others.
    pub fn prune_and_list_pending(&self, roster: &Roster) -> Vec<(NodeId, RepairHint)> {
        let pending = &mut self.state.lock().pending;
        pending.retain(|(receiver, _), _| !roster.is_removed(*receiver));
        pending.keys().copied().collect()
    }

    /// Runs `send`, and removes the hint if `send` returns true.
    ///
    /// A hint that was queued again in the meantime stays, because the repair that the first one
    /// started may overlook a write that was missed while the hint was on its way.
    pub async fn deliver_and_dequeue_if_acknowledged(
        &self,
        receiver: NodeId,
        hint: RepairHint,
        send: impl Future<Output = bool>,
    ) {
        let entry = (receiver, hint);
        let attempt = DeliveryState { was_attempted: true, was_requeued_since_attempt: false };
        self.state.lock().pending.insert(entry, attempt);
        if !send.await {
            return;
        }
        let pending = &mut self.state.lock().pending;
        if pending.remove(&entry).is_some_and(|delivery| delivery.was_requeued_since_attempt) {
            pending.insert(entry, DeliveryState::default());
        }
    }

    /// Returns whether this node has tried at least once to send each pending hint.
    pub fn were_all_attempted(&self) -> bool {
        self.state.lock().pending.values().all(|delivery| delivery.was_attempted)
    }

    /// Replaces the count of missing copies with the count that a resync pass has just made.
    pub fn reset_missing_copy_count(&self, missing_after_resync: u64) {
        let mut state = self.state.lock();
        state.missing_copies_after_resync = missing_after_resync;
        state.missed_write_counts.clear();
    }

    /// Returns the copies that the last resync pass left missing, plus the writes missed by
    /// replicas that have not been told yet.
    pub fn missing_copy_count(&self) -> u64 {
        let state = self.state.lock();
        let mut count = state.missing_copies_after_resync;
        for (replica, missed) in &state.missed_write_counts {
            if state.pending.contains_key(&(*replica, RepairHint::YouMissedWrite)) {
                count += missed;
            }
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_write_that_is_missed_while_a_hint_is_in_flight_gets_another_hint() {
        let hints = HintQueue::default();
        let node = NodeId([1; 32]);
        let miss_another_write = async {
            hints.record_missed_write(node);
            true
        };
        hints.record_missed_write(node);

        hints
            .deliver_and_dequeue_if_acknowledged(
                node,
                RepairHint::YouMissedWrite,
                miss_another_write,
            )
            .await;
        let left_after_first = hints.state.lock().pending.len();
        hints
            .deliver_and_dequeue_if_acknowledged(node, RepairHint::YouMissedWrite, async { true })
            .await;

        assert_eq!([left_after_first, hints.state.lock().pending.len()], [1, 0]);
    }
}
