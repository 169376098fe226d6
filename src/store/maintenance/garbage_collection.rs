//! Deletes the blocks of uploads that were abandoned, replaced or removed.
//!
//! No decision here depends on a clock or on the age of a block. A block is deleted only when its
//! key's record, and if need be the node that wrote it, show that no record can ever need it.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use tracing::debug;

use super::error::MaintenanceError;
use super::part_collection::PartLivenessChecker;
use crate::base::units::format_size;
use crate::store::client::{RecordClient, ReplicaCaller};
use crate::store::model::{
    BlockId, BlockLabel, ClusterView, ObjectRecord, StoreOperation, StoreResponse, UploadId,
};
use crate::store::replica::LocalReplica;

/// Finds and deletes the blocks that no object needs.
pub struct GarbageCollector {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub record_client: Arc<RecordClient>,
    pub part_checker: Arc<PartLivenessChecker>,
    /// What the last complete collection kept because some node's index was damaged or lost.
    pub retained_in_last_run: Mutex<RetainedOrphanBlockTotals>,
}

/// The blocks without a record that a garbage collection kept, because an index was damaged and may
/// have lost their records.
#[derive(Clone, Copy, Default)]
pub struct RetainedOrphanBlockTotals {
    count: u64,
    bytes: u64,
}

/// What one garbage collection of all of a node's blocks has found so far.
#[derive(Default)]
pub struct GarbageCollectionRun {
    /// The parts that were seen in the records of multipart objects, so that each such record is
    /// read only once.
    known_needed_part_uploads: BTreeSet<UploadId>,
    retained_orphans: RetainedOrphanBlockTotals,
}

/// What the records say about the blocks of one upload.
#[derive(PartialEq)]
enum UploadLiveness {
    /// A record needs the blocks, or may yet come to need them.
    Needed,
    /// A tombstone names the upload. That proves it is garbage, even after an index was damaged.
    Tombstoned,
    /// No record names the upload, so it is garbage unless an index has lost its record.
    NoRecord,
}

impl UploadLiveness {
    /// Judges an upload by the current record of the key under which it was uploaded.
    fn from_record(upload: UploadId, record: Option<ObjectRecord>) -> Self {
        match record {
            Some(record) if record.version.upload == upload => Self::Needed,
            Some(record) if record.is_tombstone_of(upload) => Self::Tombstoned,
            _ => Self::NoRecord,
        }
    }
}

impl GarbageCollector {
    /// Tells the replicas of one upload's blocks to delete them. A replica that misses the request
    /// deletes them in its own garbage collection.
    pub async fn discard_on_replicas(&self, blocks: &[BlockId]) {
        let Some(first) = blocks.first() else { return };
        let replicas: BTreeSet<_> =
            blocks.iter().flat_map(|id| self.cluster.replica_nodes(id.placement_hash())).collect();
        let discard = |node| {
            self.replica_caller.call(node, None, StoreOperation::DiscardUpload(first.upload))
        };
        for outcome in join_all(replicas.into_iter().map(discard)).await {
            if let Err(error) = outcome {
                debug!(%error, "a replica did not discard an upload; its garbage collection will");
            }
        }
    }

    /// Deletes those of `blocks` that nothing needs from this node's disks, and removes them from
    /// the list. The list must be sorted. Returns how many blocks were deleted.
    pub async fn delete_local_garbage_blocks(
        &self,
        blocks: &mut Vec<BlockId>,
        run: &mut GarbageCollectionRun,
    ) -> u64 {
        let by_upload = blocks.chunk_by(|left, right| left.upload == right.upload);
        let by_upload: Vec<Vec<BlockId>> = by_upload.map(<[_]>::to_vec).collect();
        let mut deleted = BTreeSet::new();
        for upload_blocks in by_upload {
            let upload = upload_blocks[0].upload;
            if !self.is_garbage(upload_blocks, run).await {
                continue;
            }
            let discard = move |replica: &LocalReplica| replica.block_store.discard_upload(upload);
            if self.replica.run_blocking(discard).await.is_ok() {
                deleted.insert(upload);
            }
        }
        blocks.extract_if(.., |id| deleted.contains(&id.upload)).count() as u64
    }

    /// Records what a collection that has visited all blocks had to keep.
    pub fn save_retained_totals(&self, run: GarbageCollectionRun) {
        *self.retained_in_last_run.lock() = run.retained_orphans;
    }

    /// Returns whether the blocks, which are of one upload, may be deleted. Any doubt keeps them.
    async fn is_garbage(&self, blocks: Vec<BlockId>, run: &mut GarbageCollectionRun) -> bool {
        let count = blocks.len() as u64;
        let bytes: u64 = blocks.iter().map(|id| u64::from(id.length)).sum();
        let Ok(Some(label)) = self.read_first_available_block_label(blocks).await else {
            return false;
        };
        match self.find_liveness(&label, &mut run.known_needed_part_uploads).await {
            Ok(UploadLiveness::Needed) => false,
            Ok(UploadLiveness::Tombstoned) => true,
            Ok(UploadLiveness::NoRecord) | Err(_) if self.is_orphan_deletion_paused() => {
                run.retained_orphans.count += count;
                run.retained_orphans.bytes += bytes;
                false
            }
            Ok(UploadLiveness::NoRecord) => true,
            Err(_) => false,
        }
    }

    async fn read_first_available_block_label(
        &self,
        blocks: Vec<BlockId>,
    ) -> Result<Option<BlockLabel>, MaintenanceError> {
        let read_label = move |replica: &LocalReplica| {
            // The blocks may be on a disk that has only just come back, and whose saved count of
            // index commits shows that the index has lost records.
            replica.detect_index_rollback()?;
            Ok(blocks.iter().find_map(|&id| replica.block_store.read_label(id)))
        };
        self.replica.run_blocking(read_label).await?
    }

    async fn find_liveness(
        &self,
        label: &BlockLabel,
        parts_in_use: &mut BTreeSet<UploadId>,
    ) -> Result<UploadLiveness, MaintenanceError> {
        let upload = label.id.upload;
        if parts_in_use.contains(&upload) {
            return Ok(UploadLiveness::Needed);
        }
        let liveness = self.find_liveness_under_own_key(label).await?;
        if liveness == UploadLiveness::Needed {
            return Ok(liveness);
        }
        let Some(object_key) = label.key.object_key_of_part() else { return Ok(liveness) };
        // A part's own record is removed when its upload is completed, so its tombstone proves
        // nothing.
        let is_needed =
            self.part_checker.is_needed_by_object(&object_key, upload, parts_in_use).await?;
        Ok(if is_needed { UploadLiveness::Needed } else { UploadLiveness::NoRecord })
    }

    /// Finds out whether the record under the upload's own key needs it, or ever can.
    ///
    /// Once the writer is done with an upload, the upload's record either was never written or has
    /// been on a majority. So if a read after that returns another record, the upload's can never
    /// win.
    async fn find_liveness_under_own_key(
        &self,
        label: &BlockLabel,
    ) -> Result<UploadLiveness, MaintenanceError> {
        let BlockLabel { key, writer_node: writer, .. } = label;
        let upload = label.id.upload;
        let liveness = UploadLiveness::from_record(
            upload,
            self.record_client.read_with_write_back(key).await?,
        );
        if liveness != UploadLiveness::NoRecord {
            return Ok(liveness);
        }
        if self.cluster.roster().is_removed(*writer) {
            // The writer cannot be asked, and may have left the record on only one replica.
            return Ok(UploadLiveness::from_record(
                upload,
                self.record_client.read_from_all_replicas(key).await?,
            ));
        }
        match self.replica_caller.call(*writer, None, StoreOperation::IsUploadOpen(upload)).await? {
            StoreResponse::IsOpen(false) => Ok(UploadLiveness::from_record(
                upload,
                self.record_client.read_with_write_back(key).await?,
            )),
            _ => Ok(UploadLiveness::Needed),
        }
    }

    /// Returns whether blocks without a record must be kept, because an index was damaged and no
    /// operator has run `glance store check --reclaim` since.
    fn is_orphan_deletion_paused(&self) -> bool {
        self.replica.unresolved_index_damage().is_some()
            || self.cluster.layouts().unresolved_index_damage().next().is_some()
    }

    /// Returns why blocks without a record are being kept, if they are.
    pub fn orphan_deletion_pause_reason(&self) -> Option<String> {
        let layouts = self.cluster.layouts();
        let mut nodes: Vec<_> = layouts.unresolved_index_damage().map(|(_, node)| node).collect();
        if self.replica.unresolved_index_damage().is_some() {
            nodes.push(self.cluster.local_node);
        }
        let names = nodes.into_iter().unique().map(|node| self.cluster.node_name(node)).join(", ");
        (!names.is_empty()).then(|| format!("the index of {names} was damaged or lost"))
    }

    /// Returns a warning about the blocks that the last collection kept because of unresolved
    /// damage to an index.
    pub fn retained_blocks_warning(&self) -> Option<String> {
        let RetainedOrphanBlockTotals { count, bytes } = *self.retained_in_last_run.lock();
        if count == 0 {
            return None;
        }
        let reason = self.orphan_deletion_pause_reason()?;
        Some(format!(
            "blocks with no record are kept, since {reason}: {count}, of {}. They may be the only \
             copies of lost objects, and stay until `glance store check --reclaim`",
            format_size(bytes as f64)
        ))
    }
}
