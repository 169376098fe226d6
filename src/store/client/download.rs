//! Runs a get: it fetches the blocks of an object from their replicas, verifies them, and streams
//! their bytes in order.

use std::ops::Range;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream, FuturesUnordered};
use itertools::Itertools;
use tokio::time::timeout;

use super::caller::ReplicaCaller;
use super::records::RecordClient;
use super::slow_replicas::{RecentlySlowReplicas, SLOW_REPLICA_TIMEOUT};
use crate::cluster::membership::NodeId;
use crate::store::model::{
    BlockHash, BlockId, ClusterView, NodeStopping, ObjectContent, ObjectMetadata, ObjectRecord,
    StoreError, StoreOperation, StoreResponse,
};
use crate::store::replica::LocalReplica;

/// How many blocks of one get are being fetched at once.
const MAX_BLOCKS_IN_FLIGHT: usize = 6;

/// The bytes of an object in order, in chunks of at most one block.
pub type ContentStream = BoxStream<'static, Result<Arc<Vec<u8>>, StoreError>>;

/// A get whose record has been read, and whose content is fetched as the stream is polled.
pub struct Download {
    /// The size of the whole object, even if only a range of it was asked for.
    pub size: u64,
    pub metadata: ObjectMetadata,
    pub chunks: ContentStream,
}

/// Fetches the content of objects from the replicas of their blocks.
pub(super) struct BlockFetcher {
    pub cluster: Arc<ClusterView>,
    pub local_replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub record_client: Arc<RecordClient>,
    pub slow_replicas: RecentlySlowReplicas,
}

/// One block of an object, and the position in the object at which it starts.
struct BlockAtObjectOffset {
    offset: u64,
    id: BlockId,
    hash: BlockHash,
}

/// Returns the blocks of an object that overlap a range of its bytes.
fn blocks_in_range(record: &ObjectRecord, range: &Range<u64>) -> Vec<BlockAtObjectOffset> {
    let mut blocks = Vec::new();
    let mut offset = 0;
    for (id, hash) in record.block_ids_and_hashes() {
        let end = offset + u64::from(id.length);
        if offset < range.end && range.start < end {
            blocks.push(BlockAtObjectOffset { offset, id, hash });
        }
        offset = end;
    }
    blocks
}

/// Cuts a chunk that starts at `offset` in its object down to the bytes that are in `range`.
fn trim_to_range(chunk: Arc<Vec<u8>>, offset: u64, range: &Range<u64>) -> Arc<Vec<u8>> {
    let position_in_chunk =
        |position: u64| position.saturating_sub(offset).min(chunk.len() as u64) as usize;
    let start = position_in_chunk(range.start);
    let end = position_in_chunk(range.end.max(range.start));
    if end - start == chunk.len() { chunk } else { Arc::new(chunk[start..end].to_vec()) }
}

impl BlockFetcher {
    /// Streams those bytes of the object that are in `range`.
    pub fn stream_content(
        self: &Arc<Self>,
        record: ObjectRecord,
        range: Range<u64>,
    ) -> ContentStream {
        if let ObjectContent::Inline(bytes) = record.content {
            return stream::iter([Ok(trim_to_range(Arc::new(bytes), 0, &range))]).boxed();
        }
        let blocks = blocks_in_range(&record, &range);
        let record = Arc::new(record);
        let fetcher = self.clone();
        let start_fetch = move |BlockAtObjectOffset { offset, id, hash }| {
            let task = tokio::spawn(fetcher.clone().fetch_block(record.clone(), id, hash));
            let range = range.clone();
            async move {
                let bytes = task.await.map_err(StoreError::failed)??;
                Ok(trim_to_range(bytes, offset, &range))
            }
        };
        stream::iter(blocks).map(start_fetch).buffered(MAX_BLOCKS_IN_FLIGHT).boxed()
    }

    /// Fetches one block from its replicas. If none has it, this asks all members twice, because a
    /// copy may be moving from one node to another.
    async fn fetch_block(
        self: Arc<Self>,
        record: Arc<ObjectRecord>,
        id: BlockId,
        hash: BlockHash,
    ) -> Result<Arc<Vec<u8>>, StoreError> {
        let local_node = self.cluster.local_node;
        let mut replicas = self.cluster.replica_nodes(id.placement_hash());
        replicas.sort_by_key(|&node| (self.slow_replicas.is_slow(node), node != local_node));
        let members = self.cluster.member_ids();
        for nodes in [&replicas, &members, &members] {
            if let Some(bytes) = self.fetch_first_intact_copy(nodes, id, hash).await? {
                return Ok(bytes);
            }
            let current = self.record_client.read_with_write_back(&record.key).await?;
            if current.is_some_and(|current| current.version != record.version) {
                return Err(StoreError::Changed(record.key.clone()));
            }
        }
        let names = replicas.iter().map(|node| self.cluster.node_name(*node)).join(", ");
        Err(StoreError::Failed(format!(
            "no sound copy of block {} of {} can be reached; it belongs on {names}",
            id.index, record.key
        )))
    }

    /// Asks the nodes in turn, and returns the first intact copy of the block. When a node is slow
    /// the next one is asked too, and whichever responds first is used.
    async fn fetch_first_intact_copy(
        &self,
        nodes: &[NodeId],
        id: BlockId,
        hash: BlockHash,
    ) -> Result<Option<Arc<Vec<u8>>>, NodeStopping> {
        let mut unasked = nodes.iter().copied();
        let mut in_flight = FuturesUnordered::new();
        loop {
            let last_asked = unasked.next();
            if let Some(node) = last_asked {
                in_flight.push(self.replica_caller.call(node, None, StoreOperation::GetBlock(id)));
            }
            let Ok(outcome) = timeout(SLOW_REPLICA_TIMEOUT, in_flight.next()).await else {
                if let Some(node) = last_asked {
                    self.slow_replicas.mark_slow(node);
                }
                continue;
            };
            let Some(response) = outcome else { return Ok(None) };
            if let Ok(StoreResponse::Block(Some(block))) = response
                && block.label.hash == hash
                && let Some(block) =
                    self.local_replica.run_blocking(|_| block.into_verified()).await?
            {
                return Ok(Some(block.bytes().clone()));
            }
        }
    }
}
