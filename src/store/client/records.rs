//! Reads and writes the record of one key on a quorum of its replicas.
//!
//! A read that finds the newest record on too few replicas writes it back before returning it. That
//! makes each key linearizable without any consensus protocol.

use std::sync::Arc;

use super::quorum::{Quorum, QuorumCaller, QuorumError};
use crate::cluster::membership::NodeId;
use crate::store::model::{
    ClusterView, ObjectContent, ObjectKey, ObjectMetadata, ObjectRecord, ObjectVersion, StoreError,
    StoreOperation, StoreResponse, UploadId,
};

/// Reads and writes records, including tombstones, by quorum.
pub struct RecordClient {
    cluster: Arc<ClusterView>,
    quorum_caller: Arc<QuorumCaller>,
}

/// The record with the highest version among the responses of a quorum.
struct NewestRecord {
    record: Option<ObjectRecord>,
    /// Whether a quorum of the replicas already stores that version.
    is_on_quorum: bool,
}

impl RecordClient {
    pub fn new(cluster: Arc<ClusterView>, quorum: Arc<QuorumCaller>) -> Self {
        Self { cluster, quorum_caller: quorum }
    }

    /// Returns a random id for a put or a removal.
    pub fn new_upload_id(&self) -> UploadId {
        UploadId(self.cluster.environment.random().to_le_bytes())
    }

    /// Builds a record whose version is above that of `previous`, and at least the current time.
    pub fn new_superseding_record(
        &self,
        previous: Option<&ObjectRecord>,
        key: ObjectKey,
        upload: UploadId,
        content: ObjectContent,
    ) -> ObjectRecord {
        let modified = self.cluster.environment.now_micros();
        let min_counter = previous.map_or(0, |previous| previous.version.counter.saturating_add(1));
        let version = ObjectVersion { counter: min_counter.max(modified), upload };
        ObjectRecord { key, version, modified, content, metadata: ObjectMetadata::default() }
    }

    /// Stores a record on a majority of its replicas. After an error it may still be on some of
    /// them.
    pub async fn write(&self, record: ObjectRecord) -> Result<(), QuorumError> {
        let quorum = Quorum::Majority(record.key.placement_hash());
        self.quorum_caller.call(quorum, StoreOperation::WriteRecords(vec![record])).await?;
        Ok(())
    }

    /// Returns the newest record on a majority of the replicas, for a writer that is about to
    /// replace it. Unlike [`Self::read_with_write_back`], it does not write that record back.
    pub async fn read_for_overwrite(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, QuorumError> {
        Ok(self.find_newest(Quorum::Majority(key.placement_hash()), key).await?.record)
    }

    /// Returns the newest record on a majority of the replicas, which may be a tombstone. The
    /// record is then stored on a majority, so no later read can return an older one.
    pub async fn read_with_write_back(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, QuorumError> {
        self.read_quorum_and_write_back(Quorum::Majority(key.placement_hash()), key).await
    }

    /// Works like [`Self::read_with_write_back`], but needs a response from every replica. It therefore also finds
    /// a record that a failed writer left on only one of them.
    pub async fn read_from_all_replicas(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, QuorumError> {
        self.read_quorum_and_write_back(Quorum::AllReplicas(key.placement_hash()), key).await
    }

    /// Works like [`Self::read_with_write_back`], but returns `None` in place of a tombstone.
    pub async fn read_unless_tombstone(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, QuorumError> {
        Ok(self.read_with_write_back(key).await?.filter(|record| !record.is_tombstone()))
    }

    /// Returns the record of an object, or [`StoreError::NotFound`] if it is absent or removed.
    pub async fn read_or_not_found_error(
        &self,
        key: &ObjectKey,
    ) -> Result<ObjectRecord, StoreError> {
        self.read_unless_tombstone(key).await?.ok_or_else(|| StoreError::NotFound(key.clone()))
    }

    async fn read_quorum_and_write_back(
        &self,
        quorum: Quorum,
        key: &ObjectKey,
    ) -> Result<Option<ObjectRecord>, QuorumError> {
        let newest = self.find_newest(quorum, key).await?;
        if let Some(record) = &newest.record
            && !newest.is_on_quorum
        {
            self.write(record.clone()).await?;
        }
        Ok(newest.record)
    }

    async fn find_newest(
        &self,
        quorum: Quorum,
        key: &ObjectKey,
    ) -> Result<NewestRecord, QuorumError> {
        let responses =
            self.quorum_caller.call(quorum, StoreOperation::ReadRecord(key.clone())).await?;
        let record_on = |node: &NodeId| match responses.by_node.get(node) {
            Some(StoreResponse::Record(record)) => record.as_ref(),
            _ => None,
        };
        let records = responses.by_node.keys().filter_map(record_on);
        let newest = records.max_by_key(|record| record.version);
        let newest_version = newest.map(|record| record.version);
        let has_newest =
            |node: &NodeId| record_on(node).map(|record| record.version) == newest_version;
        let is_on_quorum = responses.eligible_members.has_quorum(has_newest);
        Ok(NewestRecord { record: newest.cloned(), is_on_quorum })
    }
}
