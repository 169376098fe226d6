//! Carries out the requests that store clients, on this node or another, send to this node's
//! replica.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use tokio::time::timeout;

use super::disks::NewDisk;
use super::error::ReplicaError;
use super::index::IndexEdit;
use super::local_replica::LocalReplica;
use crate::store::model::{
    NodeStopping, ObjectBlock, ReplicatedItem, StoreOperation, StoreRequest, StoreResponse,
};

/// The name that is reported as the disk of a record, since records are kept in the index.
const DISK_NAME_FOR_RECORDS: &str = "(index)";

impl LocalReplica {
    /// Responds to a request for this node's records or blocks.
    pub(in crate::store) async fn handle_request(
        self: &Arc<Self>,
        request: StoreRequest,
    ) -> StoreResponse {
        let replica = self.clone();
        self.admit_and_run_request(
            request,
            |operation| async move { replica.execute(operation).await },
        )
        .await
    }

    /// Passes the request's operation to `execute`, once the limiter has given it a permit, and
    /// only if the caller knows the same layouts as this node. It also applies the request's
    /// timeout.
    pub(in crate::store) async fn admit_and_run_request<Execution, Error>(
        self: &Arc<Self>,
        request: StoreRequest,
        execute: impl FnOnce(StoreOperation) -> Execution + Send + 'static,
    ) -> StoreResponse
    where
        Execution: Future<Output = Result<StoreResponse, Error>> + Send + 'static,
        Error: Display + Send + 'static,
    {
        let time_limit = request.timeout();
        let respond = async {
            let permit = self.request_limiter.acquire(&request.operation).await?;
            let replica = self.clone();
            // The work is a task of its own, so that the permit and the layout barrier are held
            // until the disk is done, even if the caller stops waiting.
            let task = tokio::spawn(async move {
                let work = replica.execute_if_layouts_match(request, execute);
                let response =
                    replica.request_limiter.run_and_warn_if_overdue(time_limit, work).await;
                drop(permit);
                response
            });
            task.await.map_err(|_| ReplicaError::from(NodeStopping))
        };
        match timeout(time_limit, respond).await {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => StoreResponse::Failed(error.to_string()),
            Err(_) => StoreResponse::Failed(ReplicaError::TimedOut.to_string()),
        }
    }

    async fn execute_if_layouts_match<Execution, Error: Display>(
        &self,
        request: StoreRequest,
        execute: impl FnOnce(StoreOperation) -> Execution,
    ) -> StoreResponse
    where
        Execution: Future<Output = Result<StoreResponse, Error>>,
    {
        let _barrier_guard = match request.layout_digest {
            Some(_) => Some(self.layout_barrier.read().await),
            None => None,
        };
        if request
            .layout_digest
            .is_some_and(|digest| digest != self.cluster.layouts().layouts_digest)
        {
            return StoreResponse::LayoutMismatch;
        }
        match execute(request.operation).await {
            Ok(response) => response,
            Err(error) => StoreResponse::Failed(error.to_string()),
        }
    }

    /// Carries out an operation that [`Self::admit_and_run_request`] has admitted.
    pub(in crate::store) async fn execute(
        self: &Arc<Self>,
        operation: StoreOperation,
    ) -> Result<StoreResponse, ReplicaError> {
        if operation.is_write() && !self.block_store.has_ever_had_disk() {
            self.add_disk(NewDisk::StateDir).await?;
        }
        match operation {
            StoreOperation::ReadRecord(key) => {
                Ok(StoreResponse::Record(self.read_record(key).await?))
            }
            StoreOperation::WriteRecords(records) => {
                self.edit_index(records.into_iter().map(IndexEdit::StoreRecord).collect()).await?;
                Ok(StoreResponse::Done)
            }
            StoreOperation::List { prefix, after } => {
                let list = move |replica: &Self| {
                    replica.index.list_page_if_index_complete(&prefix, &after)
                };
                let page = self.run_blocking(list).await??;
                Ok(StoreResponse::Page(page.records, page.has_more))
            }
            StoreOperation::ListIntact { prefix, after } => {
                let list =
                    move |replica: &Self| replica.index.list_page_despite_damage(&prefix, &after);
                let page = self.run_blocking(list).await??;
                Ok(StoreResponse::Page(page.records, page.has_more))
            }
            StoreOperation::PutBlock(block) => {
                self.run_blocking(|replica| replica.verify_and_write_block(block)).await??;
                Ok(StoreResponse::Done)
            }
            StoreOperation::GetBlock(id) => {
                let block = self.run_blocking(move |replica| replica.block_store.read(id)).await?;
                Ok(StoreResponse::Block(block))
            }
            StoreOperation::Offer(items) => {
                let disks =
                    self.run_blocking(move |replica| replica.locate_items(&items)).await??;
                Ok(StoreResponse::Stored(disks))
            }
            StoreOperation::DiscardUpload(upload) => {
                self.run_blocking(move |replica| replica.block_store.discard_upload(upload))
                    .await?;
                Ok(StoreResponse::Done)
            }
            StoreOperation::IsUploadOpen(upload) => {
                self.may_still_write_response(self.may_still_write_upload(upload).await?)
            }
            StoreOperation::IsWritingKey(key) => {
                self.may_still_write_response(self.is_writing_key(&key).await?)
            }
            StoreOperation::Hint(_)
            | StoreOperation::Scrub
            | StoreOperation::Repair
            | StoreOperation::TrustIndex
            | StoreOperation::Usage => Err(ReplicaError::NotAReplicaOperation),
        }
    }

    fn verify_and_write_block(&self, block: ObjectBlock) -> Result<(), ReplicaError> {
        let block = block.into_verified().ok_or(ReplicaError::BlockDamagedInTransit)?;
        Ok(self.block_store.write(&block)?)
    }

    /// Builds the response that says whether this node may still write a record. A rebuilt index
    /// has lost its write intents, so while damage to the index is unresolved the node cannot
    /// promise that a write has ended.
    fn may_still_write_response(&self, is_open: bool) -> Result<StoreResponse, ReplicaError> {
        if !is_open && self.unresolved_index_damage().is_some() {
            return Err(ReplicaError::IntentsMayBeLost);
        }
        Ok(StoreResponse::IsOpen(is_open))
    }

    /// Returns the disk that durably stores each item, or `None` for an item that this node lacks.
    /// A block whose flag is set counts only if it has been read, and matches its hash.
    fn locate_items(
        &self,
        items: &[(ReplicatedItem, bool)],
    ) -> Result<Vec<Option<String>>, ReplicaError> {
        let mut unsynced_shards = BTreeSet::new();
        let mut locations = Vec::with_capacity(items.len());
        for (item, must_verify) in items {
            let location = match item {
                ReplicatedItem::Record(key, version) => {
                    // A record that cannot be read counts as missing, so that the caller sends it.
                    let stored = self.index.get(key).ok().flatten();
                    let is_stored = stored.is_some_and(|stored| stored.version >= *version);
                    is_stored.then(|| DISK_NAME_FOR_RECORDS.into())
                }
                ReplicatedItem::Block(id) => {
                    let disk = self.block_store.find_disk_holding_block(
                        *id,
                        *must_verify,
                        &mut unsynced_shards,
                    );
                    if *must_verify && disk.is_some() {
                        self.request_limiter.record_progress();
                    }
                    disk
                }
            };
            locations.push(location);
        }
        self.block_store.sync_shards(&unsynced_shards)?;
        Ok(locations)
    }
}
