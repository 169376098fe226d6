//! The operations on objects that the command line, S3 and queries use: put, get, remove, list and
//! locate.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, TryStreamExt};

use super::caller::ReplicaCaller;
use super::completion_markers::CompletionMarkers;
use super::download::{BlockFetcher, ContentStream, Download};
use super::listing::{ListingPage, OnDamagedIndex, list_pages};
use super::quorum::QuorumCaller;
use super::records::RecordClient;
use super::slow_replicas::RecentlySlowReplicas;
use super::upload::{Upload, UploadContext};
use crate::cluster::membership::NodeId;
use crate::store::model::{
    BlockLocation, ClusterView, ListedObject, ObjectContent, ObjectKey, ObjectMetadata,
    ObjectRecord, ReplicatedItem, StoreError, StoreOperation, StoreResponse,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;

/// The largest number of blocks that `locate_block_copies` asks one node about in one request.
const MAX_BLOCKS_PER_LOCATE_REQUEST: usize = 1024;

/// Reads and writes objects anywhere in the cluster. Every node has one, even if it stores nothing.
pub struct StoreClient {
    cluster: Arc<ClusterView>,
    work_queues: Arc<WorkQueues>,
    quorum_caller: Arc<QuorumCaller>,
    upload_context: Arc<UploadContext>,
    block_fetcher: Arc<BlockFetcher>,
    pub(in crate::store) replica_caller: Arc<ReplicaCaller>,
    pub(in crate::store) record_client: Arc<RecordClient>,
    pub(in crate::store) completion_markers: Arc<CompletionMarkers>,
}

impl StoreClient {
    pub(in crate::store) fn new(
        cluster: Arc<ClusterView>,
        replica: Arc<LocalReplica>,
        queues: Arc<WorkQueues>,
    ) -> Self {
        let local_node = cluster.local_node;
        let caller = Arc::new(ReplicaCaller::new(cluster.clone(), replica.clone()));
        let quorum = Arc::new(QuorumCaller::new(cluster.clone(), caller.clone(), queues.clone()));
        let records = Arc::new(RecordClient::new(cluster.clone(), quorum.clone()));
        let markers =
            Arc::new(CompletionMarkers::new(local_node, replica.clone(), records.clone()));
        let uploads = Arc::new(UploadContext {
            local_node,
            local_replica: replica.clone(),
            quorum_caller: quorum.clone(),
            record_client: records.clone(),
            completion_markers: markers.clone(),
            work_queues: queues.clone(),
        });
        let fetcher = Arc::new(BlockFetcher {
            cluster: cluster.clone(),
            local_replica: replica,
            replica_caller: caller.clone(),
            record_client: records.clone(),
            slow_replicas: RecentlySlowReplicas::default(),
        });
        Self {
            cluster,
            work_queues: queues,
            quorum_caller: quorum,
            upload_context: uploads,
            block_fetcher: fetcher,
            replica_caller: caller,
            record_client: records,
            completion_markers: markers,
        }
    }

    /// Begins a put. The caller gives it its content, and then commits it.
    pub fn begin_upload(&self, key: ObjectKey) -> Upload {
        Upload::begin(self.upload_context.clone(), key)
    }

    /// Stores an object without metadata. Every chunk but the last must be exactly one block long.
    pub async fn put(
        &self,
        key: ObjectKey,
        chunks: impl Stream<Item = Result<Vec<u8>, StoreError>>,
    ) -> Result<(), StoreError> {
        let mut upload = self.begin_upload(key);
        upload.write_stream(chunks).await?;
        upload.commit(ObjectMetadata::default()).await?;
        Ok(())
    }

    /// Returns the record of an object, or [`StoreError::NotFound`] if there is no such object.
    pub async fn get_record(&self, key: &ObjectKey) -> Result<ObjectRecord, StoreError> {
        self.record_client.read_or_not_found_error(key).await
    }

    /// Returns the record of an object, or `None` if there is no such object.
    pub async fn find_record(&self, key: &ObjectKey) -> Result<Option<ObjectRecord>, StoreError> {
        Ok(self.record_client.read_unless_tombstone(key).await?)
    }

    /// Begins to read a range of an object. The range may extend beyond the end of the object.
    pub async fn get(&self, key: &ObjectKey, range: Range<u64>) -> Result<Download, StoreError> {
        let record = self.get_record(key).await?;
        let size = record.size().unwrap_or(0);
        if range.start >= size.max(1) {
            let reason = format!("the range starts beyond the {size} bytes of {key}");
            return Err(StoreError::Failed(reason));
        }
        let metadata = record.metadata.clone();
        Ok(Download { size, metadata, chunks: self.stream_content(record, range) })
    }

    /// Streams a range of the content of an object whose record the caller has already read.
    pub fn stream_content(&self, record: ObjectRecord, range: Range<u64>) -> ContentStream {
        self.block_fetcher.stream_content(record, range)
    }

    /// Removes an object, and queues its blocks for deletion.
    pub async fn remove(&self, key: ObjectKey) -> Result<(), StoreError> {
        let record = self.get_record(&key).await?;
        self.write_tombstone(&record).await?;
        self.work_queues.garbage.push_blocks_of_superseded_record(record, Duration::ZERO);
        Ok(())
    }

    /// Replaces a record with a tombstone. Its blocks are left to the hourly garbage collection.
    pub async fn write_tombstone(&self, record: &ObjectRecord) -> Result<(), StoreError> {
        let upload = self.record_client.new_upload_id();
        let key = record.key.clone();
        let mut tombstone = self.record_client.new_superseding_record(
            Some(record),
            key,
            upload,
            ObjectContent::Deleted,
        );
        tombstone.metadata = ObjectMetadata::for_tombstone_of(record);
        let in_doubt =
            |error| StoreError::Failed(format!("{error}; the removal may yet take effect"));
        self.record_client.write(tombstone).await.map_err(in_doubt)
    }

    /// Streams, in pages, the objects whose keys have the prefix and sort after `after`.
    pub fn list(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<Vec<ListedObject>, StoreError>> + Unpin + use<> {
        let pages = list_pages(self.quorum_caller.clone(), prefix, after, OnDamagedIndex::Fail);
        pages.map_ok(|page| page.objects)
    }

    /// Works like [`Self::list`], but a damaged index makes a page incomplete instead of an error.
    pub fn list_despite_index_damage(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
    ) -> impl Stream<Item = Result<ListingPage, StoreError>> + Unpin + use<> {
        list_pages(self.quorum_caller.clone(), prefix, after, OnDamagedIndex::ListIntactRecords)
    }

    /// Asks the replicas of each block of an object whether they have it, and on which disk. For an
    /// object that is kept in its record, the record is reported as its only block.
    pub async fn locate_block_copies(
        &self,
        key: &ObjectKey,
    ) -> Result<Vec<BlockLocation>, StoreError> {
        let record = self.get_record(key).await?;
        let mut items: Vec<_> = record
            .block_ids_and_hashes()
            .into_iter()
            .map(|(id, _)| ReplicatedItem::Block(id))
            .collect();
        if items.is_empty() {
            items.push(ReplicatedItem::Record(record.key, record.version));
        }
        let mut positions_by_node = BTreeMap::<NodeId, Vec<usize>>::new();
        for (position, item) in items.iter().enumerate() {
            for node in self.cluster.replica_nodes(item.placement_hash()) {
                positions_by_node.entry(node).or_default().push(position);
            }
        }
        let mut locations = Vec::new();
        for (node, positions) in positions_by_node {
            let name = self.cluster.node_name(node);
            for batch in positions.chunks(MAX_BLOCKS_PER_LOCATE_REQUEST) {
                let offer =
                    batch.iter().map(|&position| (items[position].clone(), false)).collect();
                let response =
                    self.replica_caller.call(node, None, StoreOperation::Offer(offer)).await;
                let mut disks = match response {
                    Ok(StoreResponse::Stored(disks)) => disks.into_iter(),
                    _ => Vec::new().into_iter(),
                };
                for &position in batch {
                    let disk = disks.next().flatten();
                    locations.push(BlockLocation {
                        block: position as u32,
                        node: name.clone(),
                        disk,
                    });
                }
            }
        }
        locations.sort_by(|left, right| (left.block, &left.node).cmp(&(right.block, &right.node)));
        Ok(locations)
    }
}
