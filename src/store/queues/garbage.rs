//! The blocks, parts and multipart completion markers that puts and removals through this node have
//! left behind, and that are waiting to be deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::store::model::{BlockId, ObjectContent, ObjectKey, ObjectPart, ObjectRecord};

/// Holds garbage until it is due for deletion. The delay lets reads that are under way finish.
#[derive(Default)]
pub struct GarbageQueue {
    pending_block_discards: Mutex<Vec<PendingDiscard>>,
    discard_wakeup: Notify,
    pending_part_checks: Mutex<Vec<PendingPartLivenessCheck>>,
    /// The objects for which this node may have left behind the marker record that says it is
    /// completing their multipart upload.
    stale_completion_markers: Mutex<BTreeSet<ObjectKey>>,
}

/// The blocks of one upload, which no record needs.
struct PendingDiscard {
    due_at: Instant,
    blocks: Vec<BlockId>,
}

/// Parts whose blocks may be deleted if a check shows that their object does not need them.
struct PendingPartLivenessCheck {
    due_at: Instant,
    object_key: ObjectKey,
    parts: Vec<ObjectPart>,
}

impl GarbageQueue {
    /// Queues the blocks of a record that was replaced or removed.
    ///
    /// The blocks of a part may belong to two records, the part's own and the multipart object's,
    /// so they are queued for a check instead of for deletion.
    pub fn push_blocks_of_superseded_record(&self, record: ObjectRecord, delay: Duration) {
        if let Some(object_key) = record.key.object_key_of_part() {
            let part = ObjectPart::from_record(&record);
            self.push_part_check(object_key, Vec::from_iter(part), delay);
        } else if let ObjectContent::Multipart(parts) = record.content {
            self.push_part_check(record.key, parts, delay);
        } else {
            let blocks = record.block_ids_and_hashes().into_iter().map(|(id, _)| id).collect();
            self.push_discard(blocks, delay);
        }
    }

    /// Queues the blocks of one upload for deletion on their replicas.
    pub fn push_discard(&self, blocks: Vec<BlockId>, delay: Duration) {
        if !blocks.is_empty() {
            self.pending_block_discards
                .lock()
                .push(PendingDiscard { due_at: Instant::now() + delay, blocks });
            self.discard_wakeup.notify_one();
        }
    }

    fn push_part_check(&self, object_key: ObjectKey, parts: Vec<ObjectPart>, delay: Duration) {
        if !parts.is_empty() {
            let due = Instant::now() + delay;
            self.pending_part_checks.lock().push(PendingPartLivenessCheck {
                due_at: due,
                object_key,
                parts,
            });
        }
    }

    /// Queues the removal of this node's completion marker for a multipart object.
    pub fn push_stale_completion_marker(&self, object_key: ObjectKey) {
        self.stale_completion_markers.lock().insert(object_key);
    }

    /// Waits until blocks have been queued for deletion.
    pub async fn wait_until_discard_queued(&self) {
        self.discard_wakeup.notified().await;
    }

    /// Removes and returns the blocks that are due for deletion, in one list for each upload.
    pub fn take_due_discards(&self) -> Vec<Vec<BlockId>> {
        let now = Instant::now();
        let mut discards = self.pending_block_discards.lock();
        let due = discards.extract_if(.., |discard| discard.due_at <= now);
        due.map(|discard| discard.blocks).collect()
    }

    /// Removes and returns the parts that are due for a check, by the key of their object.
    pub fn take_due_part_checks(&self) -> BTreeMap<ObjectKey, Vec<ObjectPart>> {
        let now = Instant::now();
        let mut by_object = BTreeMap::<ObjectKey, Vec<ObjectPart>>::new();
        for check in self.pending_part_checks.lock().extract_if(.., |check| check.due_at <= now) {
            by_object.entry(check.object_key).or_default().extend(check.parts);
        }
        by_object
    }

    pub fn take_stale_completion_markers(&self) -> BTreeSet<ObjectKey> {
        std::mem::take(&mut self.stale_completion_markers.lock())
    }
}
