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
    discards: Mutex<Vec<PendingDiscard>>,
    discard_wakeup: Notify,
    part_checks: Mutex<Vec<PendingPartCheck>>,
    /// The objects for which this node may have left behind the marker record that says it is
    /// completing their multipart upload.
    stale_completion_markers: Mutex<BTreeSet<ObjectKey>>,
}

/// The blocks of one upload, which no record needs.
struct PendingDiscard {
    due: Instant,
    blocks: Vec<BlockId>,
}

/// Parts whose blocks may be deleted if a check shows that their object does not need them.
struct PendingPartCheck {
    due: Instant,
    object_key: ObjectKey,
    parts: Vec<ObjectPart>,
}

impl GarbageQueue {
    /// Queues the blocks of a record that was replaced or removed.
    ///
    /// The blocks of a part may belong to two records, the part's own and the multipart object's,
    /// so they are queued for a check instead of for deletion.
    pub fn push_superseded_record(&self, record: ObjectRecord, delay: Duration) {
        if let Some(object_key) = record.key.multipart_object_key() {
            let part = ObjectPart::from_record(&record);
            self.push_part_check(object_key, Vec::from_iter(part), delay);
        } else if let ObjectContent::Multipart(parts) = record.content {
            self.push_part_check(record.key, parts, delay);
        } else {
            let blocks = record.blocks().into_iter().map(|(id, _)| id).collect();
            self.push_discard(blocks, delay);
        }
    }

    /// Queues the blocks of one upload for deletion on their replicas.
    pub fn push_discard(&self, blocks: Vec<BlockId>, delay: Duration) {
        if !blocks.is_empty() {
            self.discards.lock().push(PendingDiscard { due: Instant::now() + delay, blocks });
            self.discard_wakeup.notify_one();
        }
    }

    fn push_part_check(&self, object_key: ObjectKey, parts: Vec<ObjectPart>, delay: Duration) {
        if !parts.is_empty() {
            let due = Instant::now() + delay;
            self.part_checks.lock().push(PendingPartCheck { due, object_key, parts });
        }
    }

    /// Queues the removal of this node's completion marker for a multipart object.
    pub fn push_stale_completion_marker(&self, object_key: ObjectKey) {
        self.stale_completion_markers.lock().insert(object_key);
    }

    /// Waits until blocks have been queued for deletion.
    pub async fn wait_for_discard(&self) {
        self.discard_wakeup.notified().await;
    }

    /// Removes and returns the blocks that are due for deletion, in one list for each upload.
    pub fn take_due_discards(&self) -> Vec<Vec<BlockId>> {
        let now = Instant::now();
        let mut discards = self.discards.lock();
        let due = discards.extract_if(.., |discard| discard.due <= now);
        due.map(|discard| discard.blocks).collect()
    }

    /// Removes and returns the parts that are due for a check, by the key of their object.
    pub fn take_due_part_checks(&self) -> BTreeMap<ObjectKey, Vec<ObjectPart>> {
        let now = Instant::now();
        let mut by_object = BTreeMap::<ObjectKey, Vec<ObjectPart>>::new();
        for check in self.part_checks.lock().extract_if(.., |check| check.due <= now) {
            by_object.entry(check.object_key).or_default().extend(check.parts);
        }
        by_object
    }

    pub fn take_stale_completion_markers(&self) -> BTreeSet<ObjectKey> {
        std::mem::take(&mut self.stale_completion_markers.lock())
    }
}
