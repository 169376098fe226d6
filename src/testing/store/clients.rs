//! The simulated users of the store. They put, get and remove objects of every shape, and record
//! each operation for the oracle.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use data_encoding::HEXLOWER;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::oneshot;

use super::cluster::StoreCluster;
use super::failure::SimulationFailure;
use super::oracle::{LogicalTime, ObservedWrite, OperationHistory, ReadOutcome, WriteOutcome};
use super::planted::TEST_CONTENT_PREFIX;
use crate::store::{
    BLOCK_BYTES, ObjectKey, ObjectMetadata, ObjectRecord, PartId, Store, StoreError,
};

/// The documentation promises that an object of up to this size is kept in its record.
const MAX_INLINE_BYTES: usize = 4096;
const SMALL_BLOCK_BYTES: usize = 4400;

/// How the store keeps the content of a test object, which follows from its size.
#[derive(Clone, Copy)]
pub enum ObjectShape {
    Inline,
    OneBlock,
    /// The object has a full block and a short one. Hashing and copying 4 MiB is slow, so use it
    /// sparingly.
    TwoBlocks,
}

/// The node through which a client runs an operation. It was up when the client chose it, but may
/// have lost power since.
pub struct GatewayNode {
    pub store: Arc<Store>,
    clock_ahead_by: Duration,
}

impl StoreCluster {
    /// Returns a node for a client to use, or `None` if it is down or has been removed.
    pub(super) fn gateway(&self, node: usize) -> Option<GatewayNode> {
        let clock_lead = Duration::from_micros(*self.hosts[node].clock_skew_micros.lock());
        self.store_if_running_member(node)
            .map(|store| GatewayNode { store, clock_ahead_by: clock_lead })
    }

    /// Tries up to three random nodes, and returns the first that is a running member.
    pub(super) fn random_gateway(&self) -> Option<GatewayNode> {
        (0..3).find_map(|_| self.gateway(self.random_below(self.hosts.len())))
    }
}

/// Runs operations on the simulated store, and records each in a history for the oracle.
pub struct SimulatedClients {
    cluster: Arc<StoreCluster>,
    history: RefCell<OperationHistory>,
    unique_content_counter: Cell<u64>,
}

/// Returns how many blocks the store should make of an object of this size from these clients.
pub fn expected_block_count(size: usize) -> usize {
    if size <= MAX_INLINE_BYTES {
        0
    } else {
        size / BLOCK_BYTES + size % BLOCK_BYTES / SMALL_BLOCK_BYTES
    }
}

impl SimulatedClients {
    pub fn new(cluster: Arc<StoreCluster>) -> Self {
        Self { cluster, history: RefCell::default(), unique_content_counter: Cell::new(0) }
    }

    /// Has the oracle judge all operations so far. None of them may still be running.
    pub fn check_history(&self) -> Result<(), SimulationFailure> {
        Ok(self.history.borrow().check()?)
    }

    /// Makes content for an object. No two blocks are alike, so a misplaced block shows as wrong
    /// bytes.
    fn new_content(&self, shape: ObjectShape) -> Vec<u8> {
        let lengths: &[usize] = match shape {
            ObjectShape::Inline => &[32],
            ObjectShape::OneBlock => &[SMALL_BLOCK_BYTES],
            ObjectShape::TwoBlocks => &[BLOCK_BYTES, SMALL_BLOCK_BYTES],
        };
        let mut content = Vec::new();
        for length in lengths {
            self.unique_content_counter.update(|count| count + 1);
            let pattern =
                [TEST_CONTENT_PREFIX, &self.unique_content_counter.get().to_le_bytes()].concat();
            content.append(&mut pattern.repeat(length / pattern.len()));
        }
        content
    }

    fn now(&self) -> LogicalTime {
        self.history.borrow_mut().advance_logical_time()
    }

    fn record_read(&self, key: &ObjectKey, began: LogicalTime, seen: ReadOutcome) {
        self.history.borrow_mut().record_read(&key.to_string(), began, seen);
    }

    /// Runs a put, or a removal if there is no `content`. Returns whether it was acknowledged.
    async fn run_and_record_write<T>(
        &self,
        gateway: &GatewayNode,
        key: &ObjectKey,
        content: Option<Vec<u8>>,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> bool {
        let began = self.now();
        let outcome = match operation.await {
            Ok(_) => WriteOutcome::Acknowledged,
            // A removal has found no object, or a multipart completion no part. That counts as a
            // read.
            Err(StoreError::NotFound(missing)) => {
                self.record_read(&missing, began, ReadOutcome::Absent);
                WriteOutcome::Refused
            }
            Err(error) if error.to_string().contains("may yet take effect") => {
                WriteOutcome::InDoubt
            }
            Err(_) => WriteOutcome::Refused,
        };
        let write = ObservedWrite {
            began_at: began,
            content,
            writer_clock_ahead_by: gateway.clock_ahead_by,
            outcome,
        };
        self.history.borrow_mut().record_write(&key.to_string(), write);
        outcome == WriteOutcome::Acknowledged
    }

    pub async fn put(&self, gateway: &GatewayNode, key: &ObjectKey, shape: ObjectShape) -> bool {
        self.put_content(gateway, key, self.new_content(shape)).await
    }

    async fn put_content(&self, gateway: &GatewayNode, key: &ObjectKey, content: Vec<u8>) -> bool {
        let pieces: Vec<_> = content.chunks(BLOCK_BYTES).map(|piece| Ok(piece.to_vec())).collect();
        let put = gateway.store.client.put(key.clone(), stream::iter(pieces));
        self.run_and_record_write(gateway, key, Some(content), put).await
    }

    pub async fn remove(&self, gateway: &GatewayNode, key: &ObjectKey) -> bool {
        self.run_and_record_write(gateway, key, None, gateway.store.client.remove(key.clone()))
            .await
    }

    /// Returns the size of the object, or `None` if it is absent. The oracle judges the bytes.
    pub async fn get(
        &self,
        gateway: &GatewayNode,
        key: &ObjectKey,
    ) -> Result<Option<usize>, StoreError> {
        let began = self.now();
        let mut pieces = match gateway.store.client.get(key, 0..u64::MAX).await {
            Ok(download) => download.chunks,
            Err(StoreError::NotFound(_)) => {
                self.record_read(key, began, ReadOutcome::Absent);
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        let mut bytes = Vec::new();
        while let Some(piece) = pieces.next().await {
            match piece {
                Ok(piece) => bytes.extend_from_slice(&piece),
                Err(error) => {
                    self.record_read(key, began, ReadOutcome::Prefix(bytes));
                    return Err(error);
                }
            }
        }
        let size = bytes.len();
        self.record_read(key, began, ReadOutcome::Whole(bytes));
        Ok(Some(size))
    }

    /// Fails if a block of the current object is on no disk at all.
    ///
    /// A get may fail for many harmless reasons, and the next put would hide the loss. So this
    /// looks at the disks themselves, between two reads that show the object to be current.
    pub async fn check_blocks_exist(
        &self,
        gateway: &GatewayNode,
        key: &ObjectKey,
    ) -> Result<(), SimulationFailure> {
        let Ok(record) = gateway.store.client.get_record(key).await else { return Ok(()) };
        let held = self.cluster.block_names();
        let is_lost = record.block_ids_and_hashes().iter().any(|(id, _)| {
            let name = format!("{}-{}-{}", HEXLOWER.encode(&id.upload.0), id.index, id.length);
            !held.contains(&name)
        });
        let is_same = |again: ObjectRecord| again.version == record.version;
        if is_lost && gateway.store.client.get_record(key).await.is_ok_and(is_same) {
            return Err(SimulationFailure::LostBlock { key: key.to_string() });
        }
        Ok(())
    }

    /// Takes the steps that the S3 front end takes for a multipart upload, each through any node.
    /// If a step fails, the upload is abandoned with its parts in place.
    pub async fn upload_in_parts(&self, key: &ObjectKey, shapes: &[ObjectShape]) {
        let multipart_upload_id = self.cluster.random_below(usize::MAX) as u128;
        let mut parts = Vec::new();
        for (number, &shape) in (1..).zip(shapes) {
            let key = key.part_key(PartId { multipart_upload_id, number });
            parts.push(UploadedPart { key, content: self.new_content(shape) });
        }
        let uploads = parts.iter().map(|part| self.upload_part(part));
        if join_all(uploads).await.contains(&false) {
            return;
        }
        let (parts_read, on_parts_read) = oneshot::channel();
        let interference = async {
            // Most interference comes at the worst moment, just after the completion has read the
            // parts.
            if self.cluster.random_below(3) == 0 {
                self.cluster.sleep_random_millis_below(500).await;
            } else if on_parts_read.await.is_err() {
                return;
            }
            self.maybe_abort_or_resend_part(&parts).await;
        };
        futures::join!(self.complete_multipart_upload(key, &parts, parts_read), interference);
    }

    /// Uploads one part, and tries once more if that fails. Sometimes it first uploads other
    /// content under the same part number, which must never appear in the object.
    async fn upload_part(&self, part: &UploadedPart) -> bool {
        let Some(gateway) = self.cluster.random_gateway() else { return false };
        if self.cluster.random_below(6) == 0
            && !self.put(&gateway, &part.key, ObjectShape::OneBlock).await
        {
            return false;
        }
        if self.put_content(&gateway, &part.key, part.content.clone()).await {
            return true;
        }
        let Some(other) = self.cluster.random_gateway() else { return false };
        self.put_content(&other, &part.key, part.content.clone()).await
    }

    async fn complete_multipart_upload(
        &self,
        key: &ObjectKey,
        parts: &[UploadedPart],
        parts_read: oneshot::Sender<()>,
    ) {
        let Some(gateway) = self.cluster.random_gateway() else { return };
        let content = parts.iter().map(|part| &part.content[..]).collect::<Vec<_>>().concat();
        let mut part_records = Vec::new();
        let completion = async {
            let mut upload = gateway.store.client.begin_upload(key.clone());
            part_records = upload
                .set_content_from_parts(parts.iter().map(|part| part.key.clone()).collect())
                .await?;
            // The receiver has gone if the interference has come already, which is no error.
            parts_read.send(()).ok();
            // In this pause no record of the object names the parts, and their own records may go.
            self.cluster.sleep_random_millis_below(4000).await;
            upload.commit(ObjectMetadata::default()).await
        };
        if !self.run_and_record_write(&gateway, key, Some(content), completion).await {
            return;
        }
        for part in &part_records {
            // The tombstone outranks only the version that was assembled, and may lose to a part
            // that was sent again. So for the oracle even one that is acknowledged is in doubt.
            let began = self.now();
            let is_stored = gateway.store.client.write_tombstone(part).await.is_ok();
            let outcome = WriteOutcome::InDoubt;
            let write = ObservedWrite {
                began_at: began,
                content: None,
                writer_clock_ahead_by: gateway.clock_ahead_by,
                outcome,
            };
            self.history.borrow_mut().record_write(&part.key.to_string(), write);
            if !is_stored {
                return;
            }
        }
    }

    /// Does what another client may do during a completion: abort the upload, or send a part again.
    async fn maybe_abort_or_resend_part(&self, parts: &[UploadedPart]) {
        let Some(gateway) = self.cluster.random_gateway() else { return };
        match self.cluster.random_below(3) {
            0 => {
                join_all(parts.iter().map(|part| self.remove(&gateway, &part.key))).await;
            }
            1 => {
                self.put_content(&gateway, &parts[0].key, parts[0].content.clone()).await;
            }
            _ => {}
        }
    }

    /// Removes the parts that unfinished uploads have left.
    pub async fn abort_all_uploads(&self, gateway: &GatewayNode) -> Result<(), SimulationFailure> {
        let prefix = ObjectKey::new_hidden("parts", &[]).as_bytes().to_vec();
        for part in gateway.store.client.list(prefix, Vec::new()).try_concat().await? {
            if let Err(error) = gateway.store.client.remove(part.key).await {
                return Err(format!("a part cannot be removed: {error}").into());
            }
        }
        Ok(())
    }
}

/// One part of a multipart upload, as its client sent it.
struct UploadedPart {
    key: ObjectKey,
    content: Vec<u8>,
}
