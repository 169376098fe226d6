//! Runs a put. The blocks are sent to their replicas first, and writing the record then makes them
//! an object.
//!
//! A multipart upload stores each part as a hidden object. Completing it writes a record that names
//! the parts' blocks, so no byte is copied.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::JoinError;
use tracing::debug;

use super::completion_markers::CompletionMarkers;
use super::quorum::{Quorum, QuorumCaller};
use super::records::RecordClient;
use crate::cluster::membership::NodeId;
use crate::store::model::{
    BLOCK_BYTES, BlockHash, BlockId, MAX_INLINE_BYTES, MAX_OBJECT_BLOCKS, MAX_OBJECT_BYTES,
    NodeStopping, ObjectBlock, ObjectContent, ObjectKey, ObjectMetadata, ObjectPart, ObjectRecord,
    StoreError, StoreOperation, UploadId,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::index::{IndexEdit, IndexError};
use crate::store::replica::{LocalReplica, ReplicaError};

/// How many blocks of one put are being sent at once.
const MAX_BLOCKS_IN_FLIGHT: usize = 6;
/// How many records of parts are read at once when a multipart upload is completed.
const MAX_CONCURRENT_PART_READS: usize = 16;
/// How long the blocks of a replaced object are kept for the gets that are still reading them.
const REPLACED_BLOCKS_GRACE_PERIOD: Duration = Duration::from_secs(30);
/// How long after an upload is abandoned its blocks are discarded. Some may still be in flight.
const ABANDONED_BLOCKS_DISCARD_DELAY: Duration = Duration::from_secs(2);

/// Why the content of a put was refused.
#[derive(Debug, thiserror::Error)]
enum UploadContentError {
    #[error("the content did not come in whole blocks")]
    NotWholeBlocks,
    #[error("an object may have at most {} GiB; split it", MAX_OBJECT_BYTES >> 30)]
    TooManyBytes,
    #[error("an object may have at most {MAX_OBJECT_BLOCKS} blocks; split it")]
    TooManyBlocks,
}

impl From<UploadContentError> for StoreError {
    fn from(error: UploadContentError) -> Self {
        Self::failed(error)
    }
}

/// The parts of the store that every upload through this node uses.
pub(super) struct UploadContext {
    pub local_node: NodeId,
    pub local_replica: Arc<LocalReplica>,
    pub quorum_caller: Arc<QuorumCaller>,
    pub record_client: Arc<RecordClient>,
    pub completion_markers: Arc<CompletionMarkers>,
    pub work_queues: Arc<WorkQueues>,
}

/// A put in progress. While it exists, no node deletes its blocks. If it is dropped without being
/// committed, the key keeps its old value.
pub struct Upload {
    context: Arc<UploadContext>,
    id: UploadId,
    key: ObjectKey,
    content: ObjectContent,
    /// The blocks to discard if the upload is dropped.
    uncommitted_blocks: Vec<BlockId>,
    /// Whether the upload may have stored a completion marker (the record that protects its parts
    /// from deletion) that has yet to be removed.
    has_completion_marker: bool,
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.context.local_replica.unregister_upload(self.id);
        let garbage = &self.context.work_queues.garbage;
        garbage.push_discard(
            std::mem::take(&mut self.uncommitted_blocks),
            ABANDONED_BLOCKS_DISCARD_DELAY,
        );
        if self.has_completion_marker {
            garbage.push_stale_completion_marker(self.key.clone());
        }
    }
}

/// A block that a majority of its replicas has stored.
struct StoredBlock {
    index: usize,
    hash: BlockHash,
}

impl Upload {
    /// Begins an upload whose content is empty.
    pub(super) fn begin(context: Arc<UploadContext>, key: ObjectKey) -> Self {
        let id = context.record_client.new_upload_id();
        context.local_replica.register_upload(id, key.clone());
        Self {
            context,
            id,
            key,
            content: ObjectContent::Inline(Vec::new()),
            uncommitted_blocks: Vec::new(),
            has_completion_marker: false,
        }
    }

    /// Stores the content, and returns once a majority of the replicas has each block. Every chunk
    /// but the last must have exactly [`BLOCK_BYTES`] bytes.
    pub async fn write_stream(
        &mut self,
        chunks: impl Stream<Item = Result<Vec<u8>, StoreError>>,
    ) -> Result<(), StoreError> {
        self.content = self.send_blocks_or_inline(chunks).await?;
        Ok(())
    }

    async fn send_blocks_or_inline(
        &mut self,
        chunks: impl Stream<Item = Result<Vec<u8>, StoreError>>,
    ) -> Result<ObjectContent, StoreError> {
        let mut chunks = std::pin::pin!(chunks);
        let window = Arc::new(Semaphore::new(MAX_BLOCKS_IN_FLIGHT));
        let mut in_flight = FuturesUnordered::new();
        let mut hashes = Vec::new();
        let mut size = 0;
        while let Some(bytes) = chunks.try_next().await? {
            let index = self.uncommitted_blocks.len();
            let length = bytes.len();
            if index == MAX_OBJECT_BLOCKS {
                return Err(UploadContentError::TooManyBytes.into());
            }
            if length > BLOCK_BYTES || size != index * BLOCK_BYTES {
                return Err(UploadContentError::NotWholeBlocks.into());
            }
            // A part is never kept in its record, because a multipart object can name only blocks.
            if index == 0 && length <= MAX_INLINE_BYTES && self.key.split_part_key().is_none() {
                return match chunks.try_next().await? {
                    None => Ok(ObjectContent::Inline(bytes)),
                    Some(_) => Err(UploadContentError::NotWholeBlocks.into()),
                };
            }
            if length == 0 {
                continue;
            }
            size += length;
            let id = BlockId { upload: self.id, index: index as u32, length: length as u32 };
            self.uncommitted_blocks.push(id);

            let permit = window.clone().acquire_owned().await.expect("the window is never closed");
            let store_block = self.context.clone().store_block(self.key.clone(), id, bytes);
            in_flight.push(tokio::spawn(async move {
                let outcome = store_block.await;
                drop(permit);
                outcome
            }));
            while let Some(Some(outcome)) = in_flight.next().now_or_never() {
                record_block_hash(&mut hashes, outcome)?;
            }
        }
        while let Some(outcome) = in_flight.next().await {
            record_block_hash(&mut hashes, outcome)?;
        }
        if size == 0 {
            return Ok(ObjectContent::Inline(Vec::new()));
        }
        Ok(ObjectContent::Blocks { size: size as u64, hashes })
    }

    /// Makes the parts under these keys the upload's content, and returns their records.
    pub async fn set_content_from_parts(
        &mut self,
        part_keys: Vec<ObjectKey>,
    ) -> Result<Vec<ObjectRecord>, StoreError> {
        self.has_completion_marker = true;
        self.context.completion_markers.set(&self.key).await?;
        let read_part = |key: ObjectKey| {
            let records = self.context.record_client.clone();
            async move { records.read_or_not_found_error(&key).await }
        };
        let reads = stream::iter(part_keys).map(read_part).buffered(MAX_CONCURRENT_PART_READS);
        let records: Vec<ObjectRecord> = reads.try_collect().await?;
        let parts: Vec<ObjectPart> = records.iter().filter_map(ObjectPart::from_record).collect();
        let block_count: usize = parts.iter().map(|part| part.hashes.len()).sum();
        if block_count > MAX_OBJECT_BLOCKS {
            return Err(UploadContentError::TooManyBlocks.into());
        }
        self.content = ObjectContent::Multipart(parts);
        Ok(records)
    }

    /// Writes the object's record, and returns it.
    pub async fn commit(self, metadata: ObjectMetadata) -> Result<ObjectRecord, StoreError> {
        // The commit is a task of its own, so that the upload stays open until its write intent is
        // stored, even if the caller stops waiting.
        tokio::spawn(self.commit_record_and_clean_up(metadata)).await.map_err(|_| NodeStopping)?
    }

    async fn commit_record_and_clean_up(
        mut self,
        metadata: ObjectMetadata,
    ) -> Result<ObjectRecord, StoreError> {
        let context = self.context.clone();
        let id = self.id;
        let previous = context.record_client.read_for_overwrite(&self.key).await?;
        let content = std::mem::replace(&mut self.content, ObjectContent::Deleted);
        let has_blocks = !matches!(content, ObjectContent::Inline(_));
        let mut record = context.record_client.new_superseding_record(
            previous.as_ref(),
            self.key.clone(),
            id,
            content,
        );
        record.metadata = metadata;

        if has_blocks {
            self.store_write_intent(&record).await?;
        }
        if let Err(error) = context.record_client.write(record.clone()).await {
            return Err(context.request_resync_for_uncertain_put(error));
        }
        if let Some(previous) = previous {
            context
                .work_queues
                .garbage
                .push_blocks_of_superseded_record(previous, REPLACED_BLOCKS_GRACE_PERIOD);
        }
        if self.has_completion_marker {
            // The multipart completion marker is removed before the caller hears of success,
            // because this node may be stopped right after that.
            context.remove_write_intent(id).await;
            self.has_completion_marker = false;
            drop(self);
            context.completion_markers.clear_unless_still_writing(&record.key).await;
        } else if has_blocks {
            tokio::spawn(async move { context.remove_write_intent(id).await });
        }
        Ok(record)
    }

    /// Stores a write intent for the record in the local index.
    ///
    /// Once any replica may have the record, the record may win, so its blocks must stay. If this
    /// node fails after this step, the intent keeps the blocks until the node has finished the
    /// write.
    async fn store_write_intent(&mut self, record: &ObjectRecord) -> Result<(), StoreError> {
        let replica = &self.context.local_replica;
        // This has no time limit, because an intent that was stored after its upload had closed
        // might name blocks that were already deleted.
        let _permit =
            replica.request_limiter.acquire_for_record_write().await.map_err(StoreError::failed)?;
        let blocks = std::mem::take(&mut self.uncommitted_blocks);
        match replica.edit_index(vec![IndexEdit::AddIntent(record.clone())]).await {
            Ok(()) => Ok(()),
            Err(refusal @ ReplicaError::Index(IndexError::DiskFull { .. })) => {
                // The intent was certainly not stored, so the blocks can be discarded.
                self.uncommitted_blocks = blocks;
                Err(StoreError::failed(refusal))
            }
            Err(error) => Err(self.context.request_resync_for_uncertain_put(error)),
        }
    }
}

/// Puts the hash of a block whose task has ended at that block's position in `hashes`.
fn record_block_hash(
    hashes: &mut Vec<BlockHash>,
    outcome: Result<Result<StoredBlock, StoreError>, JoinError>,
) -> Result<(), StoreError> {
    let StoredBlock { index, hash } = outcome.map_err(|_| NodeStopping)??;
    if hashes.len() <= index {
        hashes.resize(index + 1, [0; 32]);
    }
    hashes[index] = hash;
    Ok(())
}

impl UploadContext {
    /// Hashes one block off the runtime's threads, and stores it on a majority of its replicas.
    async fn store_block(
        self: Arc<Self>,
        key: ObjectKey,
        id: BlockId,
        bytes: Vec<u8>,
    ) -> Result<StoredBlock, StoreError> {
        let writer = self.local_node;
        let block = self
            .local_replica
            .run_blocking(move |_| ObjectBlock::new(key, writer, id.upload, id.index, bytes))
            .await?;
        let hash = block.label.hash;
        let quorum = Quorum::Majority(id.placement_hash());
        self.quorum_caller.call(quorum, StoreOperation::PutBlock(block)).await?;
        Ok(StoredBlock { index: id.index as usize, hash })
    }

    /// Returns the error for a put whose record or intent may have been stored. It also requests a
    /// resync pass, which finishes such writes.
    fn request_resync_for_uncertain_put(&self, cause: impl std::fmt::Display) -> StoreError {
        self.work_queues.resync_schedule.request_pass();
        StoreError::Failed(format!("{cause}; the put may yet take effect"))
    }

    async fn remove_write_intent(&self, upload: UploadId) {
        if let Err(error) =
            self.local_replica.edit_index(vec![IndexEdit::RemoveIntent(upload)]).await
        {
            debug!(%error, "cannot remove a write intent; the next resync pass removes it");
        }
    }
}
