//! This node's share of the object store: its index of records, its disks of blocks, and the
//! uploads that it is running.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{RwLock, oneshot};
use tracing::debug;

use super::disks::{BlockStore, NewDisk, StoreFileSystem};
use super::error::ReplicaError;
use super::index::{IndexDamage, IndexEdit, IndexError, PossiblyLostKeys, RecordIndex};
use super::limiter::RequestLimiter;
use super::watermarks::IndexCommitWatermarks;
use crate::store::model::{
    BlockId, ClusterView, ListedObject, NodeStopping, ObjectKey, ObjectRecord, StoreSettings,
    UploadId,
};
use crate::store::queues::WorkQueues;

/// The records and blocks that this node stores.
pub struct LocalReplica {
    pub(super) cluster: Arc<ClusterView>,
    work_queues: Arc<WorkQueues>,
    pub(in crate::store) index: RecordIndex,
    pub block_store: BlockStore,
    /// A request holds this lock for reading from when its layouts are checked until it has been
    /// carried out. So whoever holds it for writing knows that nothing is still being stored under
    /// older layouts.
    pub(in crate::store) layout_barrier: RwLock<()>,
    pub(in crate::store) request_limiter: RequestLimiter,
    /// The key of each upload that this node is running.
    running_uploads: Mutex<BTreeMap<UploadId, ObjectKey>>,
    commit_watermarks: IndexCommitWatermarks,
}

impl LocalReplica {
    /// Opens the disks and the index that are recorded in the state directory.
    pub(in crate::store) fn open(
        cluster: Arc<ClusterView>,
        queues: Arc<WorkQueues>,
        file_system: Arc<dyn StoreFileSystem>,
        state_dir: PathBuf,
        settings: StoreSettings,
    ) -> Result<Self, ReplicaError> {
        let disks =
            BlockStore::open(cluster.local_node, file_system.clone(), state_dir.clone(), settings)?;
        let environment = cluster.environment.clone();
        let new_incident_id = Box::new(move || environment.random() as u64);
        let must_exist = disks.has_ever_had_disk();
        let index = RecordIndex::open(file_system, state_dir, must_exist, new_incident_id)?;
        let replica = Self {
            cluster,
            work_queues: queues,
            index,
            block_store: disks,
            layout_barrier: RwLock::default(),
            request_limiter: RequestLimiter::default(),
            running_uploads: Mutex::default(),
            commit_watermarks: IndexCommitWatermarks::default(),
        };
        replica.detect_index_rollback()?;
        Ok(replica)
    }

    /// Runs work that may wait for a disk on a thread for blocking work. Once started, the work
    /// runs to its end even if the caller stops waiting.
    pub(in crate::store) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, NodeStopping> {
        let (sender, receiver) = oneshot::channel();
        self.spawn_blocking(move |replica| {
            // The caller may have stopped waiting, which is not an error.
            let _ = sender.send(work(replica));
        });
        receiver.await.map_err(|_| NodeStopping)
    }

    fn spawn_blocking(self: &Arc<Self>, work: impl FnOnce(&Self) + Send + 'static) {
        let replica = self.clone();
        self.cluster.environment.spawn_blocking(Box::new(move || work(&replica)));
    }

    /// Starts to use a disk, or updates the capacity and bandwidth of one that is already known.
    pub async fn add_disk(self: &Arc<Self>, new_disk: NewDisk) -> Result<(), ReplicaError> {
        let new_disk_id = self.cluster.environment.random() as u64;
        let add = move |replica: &Self| -> Result<(), ReplicaError> {
            replica.index.create_if_absent()?;
            let protect_blocks = |path: &Path| replica.mark_damaged_for_unknown_blocks(path);
            replica.block_store.add_or_update_disk(new_disk, new_disk_id, protect_blocks)?;
            Ok(replica.detect_index_rollback()?)
        };
        self.run_blocking(add).await??;
        self.work_queues.resync_schedule.request_pass();
        Ok(())
    }

    /// Marks the index as damaged because a disk that is new to this node already has blocks. Their
    /// records may have been lost, so garbage collection must not delete them.
    fn mark_damaged_for_unknown_blocks(&self, disk: &Path) -> Result<(), ReplicaError> {
        let is_index_empty = self.index.totals().record_count == 0;
        let damage = IndexDamage {
            incident_id: self.cluster.environment.random() as u64,
            description: format!(
                "the disk {disk:?} was added with blocks on it, whose index may have been lost"
            ),
            possibly_lost_keys: if is_index_empty {
                PossiblyLostKeys::all_keys()
            } else {
                PossiblyLostKeys::default()
            },
        };
        Ok(self.index.commit(&[&IndexEdit::MarkDamaged(damage)])?)
    }

    /// Starts to move the blocks off a disk, and returns how many bytes are on it.
    pub async fn start_removing_disk(
        self: &Arc<Self>,
        path: PathBuf,
        force: bool,
        dry_run: bool,
    ) -> Result<u64, ReplicaError> {
        let drain =
            move |replica: &Self| replica.block_store.start_draining_disk(&path, force, dry_run);
        let bytes = self.run_blocking(drain).await??;
        if !dry_run {
            self.work_queues.resync_schedule.request_pass();
        }
        Ok(bytes)
    }

    /// Returns the size of the file system that holds a directory. The file system may hang, so it
    /// is not asked on the runtime's threads.
    pub async fn file_system_size(self: &Arc<Self>, dir: PathBuf) -> Result<u64, ReplicaError> {
        Ok(self.run_blocking(move |replica| replica.block_store.file_system_size(&dir)).await??)
    }

    /// Returns the blocks of one shard in order, or none if the node is stopping.
    pub(in crate::store) async fn list_shard(self: &Arc<Self>, shard: u8) -> Vec<BlockId> {
        self.run_blocking(move |replica| replica.block_store.list_shard(shard))
            .await
            .unwrap_or_default()
    }

    /// Reads one record from the index. Reads are served in batches, because waking a thread for
    /// each would take longer than the read itself.
    pub(super) async fn read_record(
        self: &Arc<Self>,
        key: ObjectKey,
    ) -> Result<Option<ObjectRecord>, ReplicaError> {
        let start_server = || self.spawn_blocking(|replica| replica.index.serve_pending_reads());
        let response = self.index.pending_reads.submit(key, start_server);
        Ok(response.await.map_err(|_| NodeStopping)??)
    }

    /// Commits edits to the index. Edits that arrive while a commit is being synced share the next
    /// one.
    ///
    /// After [`IndexError::DiskFull`] none of the edits was made. After any other error they may
    /// have been.
    pub(in crate::store) async fn edit_index(
        self: &Arc<Self>,
        edits: Vec<IndexEdit>,
    ) -> Result<(), ReplicaError> {
        let start_server = || self.spawn_blocking(|replica| replica.index.commit_pending_edits());
        let response = self.index.pending_edits.submit(edits, start_server);
        Ok(response.await.map_err(|_| NodeStopping)??)
    }

    /// Calls `visit` for each user's object of which this node is the first replica, as the local
    /// index has it. This blocks while it reads the disk.
    pub fn for_each_primary_object(
        &self,
        mut visit: impl FnMut(&ListedObject),
    ) -> Result<(), ReplicaError> {
        let layouts = self.cluster.layouts();
        let Some(target) = layouts.target_version() else { return Ok(()) };
        let is_primary = |key: &ObjectKey| {
            target.replica_nodes(key.placement_hash()).first() == Some(&self.cluster.local_node)
        };
        let mut after = ObjectKey::HIDDEN_KEYS_UPPER_BOUND.to_vec();
        loop {
            let page = self.index.list_page_if_index_complete(&[], &after)?;
            for object in &page.records {
                if object.size.is_some() && is_primary(&object.key) {
                    visit(object);
                }
            }
            let Some(last_key) = page.continuation_key() else { return Ok(()) };
            after = last_key.as_bytes().to_vec();
        }
    }

    /// Records that an upload has begun, so that garbage collection on every node leaves its
    /// blocks.
    pub(in crate::store) fn register_upload(&self, upload: UploadId, key: ObjectKey) {
        self.running_uploads.lock().insert(upload, key);
    }

    pub(in crate::store) fn unregister_upload(&self, upload: UploadId) {
        self.running_uploads.lock().remove(&upload);
    }

    pub(in crate::store) fn is_upload_running(&self, upload: UploadId) -> bool {
        self.running_uploads.lock().contains_key(&upload)
    }

    pub(in crate::store) fn has_running_uploads(&self) -> bool {
        !self.running_uploads.lock().is_empty()
    }

    /// Returns the records that this node has begun to write, and may not have written to a
    /// majority.
    pub(in crate::store) async fn list_write_intents(
        self: &Arc<Self>,
    ) -> Result<Vec<ObjectRecord>, ReplicaError> {
        Ok(self.run_blocking(|replica| replica.index.intents()).await??)
    }

    /// Returns whether this node may still write a record for the upload.
    pub(super) async fn may_still_write_upload(
        self: &Arc<Self>,
        upload: UploadId,
    ) -> Result<bool, ReplicaError> {
        // The running uploads are checked first, because an upload stores its intent before it
        // ends.
        let is_running = self.is_upload_running(upload);
        let intents = self.list_write_intents().await?;
        Ok(is_running || intents.iter().any(|record| record.version.upload == upload))
    }

    /// Returns whether this node may still write a record under the key.
    pub(in crate::store) async fn is_writing_key(
        self: &Arc<Self>,
        key: &ObjectKey,
    ) -> Result<bool, ReplicaError> {
        // The running uploads are checked first, because an upload stores its intent before it
        // ends.
        let is_running = self.running_uploads.lock().values().any(|open_key| open_key == key);
        let intents = self.list_write_intents().await?;
        Ok(is_running || intents.iter().any(|record| record.key == *key))
    }

    /// Returns the latest damage to the index, unless an operator has resolved it with `glance
    /// store check --reclaim`.
    pub(in crate::store) fn unresolved_index_damage(&self) -> Option<Arc<IndexDamage>> {
        let damage = self.index.damage()?;
        let is_closed =
            self.cluster.layouts().resolved_index_damage_incidents.contains(&damage.incident_id);
        (!is_closed).then_some(damage)
    }

    /// Returns the latest damage to the index, if the member records do not mention it yet.
    pub(in crate::store) fn unannounced_damage(&self) -> Option<Arc<IndexDamage>> {
        let damage = self.index.damage()?;
        let is_announced =
            self.cluster.layouts().node_by_index_damage_incident.contains_key(&damage.incident_id);
        (!is_announced).then_some(damage)
    }

    /// Checks that the index is not older than any disk that has appeared since the last check.
    pub(in crate::store) fn detect_index_rollback(&self) -> Result<(), IndexError> {
        self.commit_watermarks.check_index_against_new_disks(&self.block_store, &self.index)
    }

    /// Compares the index with any disk that has come back, and records its latest commit on all
    /// disks.
    pub(in crate::store) fn update_commit_watermarks(&self) {
        if let Err(error) = self.detect_index_rollback() {
            debug!(%error, "cannot compare the index with the disks; trying again");
        }
        self.commit_watermarks.save_commit_count_to_disks(&self.block_store, &self.index);
    }

    /// Makes the requests that name their layouts wait until the returned guard is dropped.
    #[cfg(test)]
    pub async fn pause_layout_checked_requests(&self) -> tokio::sync::RwLockWriteGuard<'_, ()> {
        self.layout_barrier.write().await
    }
}

impl Drop for LocalReplica {
    fn drop(&mut self) {
        self.commit_watermarks.save_commit_count_to_disks(&self.block_store, &self.index);
    }
}
