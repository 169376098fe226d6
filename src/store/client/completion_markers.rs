//! Lets the parts of multipart uploads be deleted while some members are down.
//!
//! A part may be deleted only if no member is assembling it into an object, and a member that is
//! down cannot be asked. So before a member reads the parts, it stores a *completion marker*: a
//! hidden record whose key names the member and the object. It removes the marker when it is done.
//! If the member does not respond, the garbage collector reads its marker instead.

use std::sync::Arc;

use tracing::debug;

use super::quorum::QuorumError;
use super::records::RecordClient;
use crate::cluster::membership::NodeId;
use crate::store::model::{ObjectContent, ObjectKey, StoreError};
use crate::store::replica::LocalReplica;

/// Sets, clears and reads the markers which say that a node is completing a multipart upload.
pub struct CompletionMarkers {
    local_node: NodeId,
    local_replica: Arc<LocalReplica>,
    record_client: Arc<RecordClient>,
}

fn marker_key(member: NodeId, object_key: &ObjectKey) -> ObjectKey {
    ObjectKey::new_hidden("joins", &[&member.0, object_key.as_bytes()])
}

impl CompletionMarkers {
    pub fn new(local_node: NodeId, replica: Arc<LocalReplica>, records: Arc<RecordClient>) -> Self {
        Self { local_node, local_replica: replica, record_client: records }
    }

    /// Stores the marker which says that this node is completing a multipart upload of an object.
    /// The caller must have begun its upload already.
    pub async fn set(&self, object_key: &ObjectKey) -> Result<(), QuorumError> {
        let key = marker_key(self.local_node, object_key);
        let previous = self.record_client.read_for_overwrite(&key).await?;
        let upload = self.record_client.new_upload_id();
        let content = ObjectContent::Inline(Vec::new());
        let mut marker =
            self.record_client.new_superseding_record(previous.as_ref(), key, upload, content);
        // An earlier completion may be removing its marker at this moment, with a tombstone whose
        // counter is one above that marker's. The new marker must outrank that tombstone.
        marker.version.counter = marker.version.counter.saturating_add(1);
        self.record_client.write(marker).await
    }

    /// Removes this node's multipart completion marker for an object, unless the node is still
    /// writing that object.
    ///
    /// A failure is only logged, because a leftover marker keeps parts only while this node is
    /// down.
    pub async fn clear_unless_still_writing(&self, object_key: &ObjectKey) {
        if let Err(error) = self.try_clear_unless_still_writing(object_key).await {
            debug!(%error, "cannot remove the completion marker of {object_key}");
        }
    }

    async fn try_clear_unless_still_writing(
        &self,
        object_key: &ObjectKey,
    ) -> Result<(), StoreError> {
        let key = marker_key(self.local_node, object_key);
        let Some(marker) = self.record_client.read_unless_tombstone(&key).await? else {
            return Ok(());
        };
        // The marker is read before this check. A completion that begins after the check therefore
        // writes a later marker than the one that was read, which the tombstone cannot outrank.
        if self.local_replica.is_writing_key(object_key).await.map_err(StoreError::failed)? {
            return Ok(());
        }
        let upload = self.record_client.new_upload_id();
        let mut tombstone = self.record_client.new_superseding_record(
            Some(&marker),
            key,
            upload,
            ObjectContent::Deleted,
        );
        tombstone.version.counter = marker.version.counter.saturating_add(1);
        Ok(self.record_client.write(tombstone).await?)
    }

    /// Returns whether a member has stored a marker to say that it is completing a multipart upload
    /// of an object.
    pub async fn is_set(
        &self,
        member: NodeId,
        object_key: &ObjectKey,
    ) -> Result<bool, QuorumError> {
        let marker =
            self.record_client.read_unless_tombstone(&marker_key(member, object_key)).await?;
        Ok(marker.is_some())
    }
}
