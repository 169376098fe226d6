//! Decides whether the blocks of a part of a multipart upload may be deleted.
//!
//! Completing a multipart upload writes a record that names the parts' blocks. So for a time two
//! records need those blocks, and a client may abort the upload while another completes it. The
//! blocks of a part are therefore deleted only after three checks, made in this order:
//!
//! 1. The part's own record is gone.
//! 2. No member is writing the object. For a member that is down, its completion marker says so.
//! 3. The object's record does not name the part.
//!
//! A completion begins its upload before it reads the parts. So if it saw the part, it is either
//! still running at the second check, or has written its record by the third.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::try_join_all;
use tracing::debug;

use super::error::MaintenanceError;
use crate::cluster::membership::NodeId;
use crate::store::client::{CompletionMarkers, QuorumError, RecordClient, ReplicaCaller};
use crate::store::model::{
    ClusterView, MAX_OBJECT_BLOCKS, ObjectContent, ObjectKey, ObjectPart, ObjectRecord,
    StoreOperation, StoreResponse, UploadId,
};

/// Runs the checks that must pass before the blocks of a part are deleted.
pub struct PartLivenessChecker {
    pub cluster: Arc<ClusterView>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub record_client: Arc<RecordClient>,
    pub completion_markers: Arc<CompletionMarkers>,
}

/// Returns the uploads of the parts that a record names. Only a multipart object names any.
fn upload_ids_of_parts(record: Option<ObjectRecord>) -> BTreeSet<UploadId> {
    match record.map(|record| record.content) {
        Some(ObjectContent::Multipart(parts)) => parts.iter().map(|part| part.upload).collect(),
        _ => BTreeSet::new(),
    }
}

impl PartLivenessChecker {
    /// Returns those of an object's parts that pass all three checks. A part that cannot be checked
    /// is left to the hourly garbage collection.
    pub async fn unneeded_parts(
        &self,
        object_key: &ObjectKey,
        parts: Vec<ObjectPart>,
    ) -> Result<Vec<ObjectPart>, MaintenanceError> {
        let mut unneeded = Vec::new();
        for part in parts {
            match self.record_client.read_with_write_back(&object_key.part_key(part.id)).await {
                Ok(Some(current)) if current.version.upload != part.upload => unneeded.push(part),
                Ok(_) => {}
                Err(error) => {
                    debug!(%error, "leaving a part of {object_key} to garbage collection")
                }
            }
        }
        let needed = self.referenced_parts_if_no_writer(object_key).await?;
        unneeded.retain(|part| !needed.contains(&part.upload));
        Ok(unneeded)
    }

    /// Returns whether an object needs the blocks of a part whose own record is gone.
    ///
    /// It adds the parts that it finds in the object's record to `parts_in_use`, so that the caller
    /// need not ask about those.
    pub async fn is_needed_by_object(
        &self,
        object_key: &ObjectKey,
        part: UploadId,
        parts_in_use: &mut BTreeSet<UploadId>,
    ) -> Result<bool, MaintenanceError> {
        // The set is only a cache, so it is emptied to bound its memory.
        if parts_in_use.len() > MAX_OBJECT_BLOCKS {
            parts_in_use.clear();
        }
        parts_in_use.extend(upload_ids_of_parts(
            self.record_client.read_with_write_back(object_key).await?,
        ));
        if parts_in_use.contains(&part) {
            return Ok(true);
        }
        Ok(self.referenced_parts_if_no_writer(object_key).await?.contains(&part))
    }

    /// Makes the second and third checks. Of the parts whose own records were gone before this
    /// call, only those that it returns can ever be needed.
    async fn referenced_parts_if_no_writer(
        &self,
        object_key: &ObjectKey,
    ) -> Result<BTreeSet<UploadId>, MaintenanceError> {
        let members = self.cluster.member_ids();
        let checks =
            members.into_iter().map(|member| self.member_may_be_writing_object(member, object_key));
        if try_join_all(checks).await?.contains(&true) {
            return Err(MaintenanceError::ObjectBeingWritten(object_key.clone()));
        }
        // A member that was removed during a completion may have left its record on only one
        // replica.
        let error = match self.record_client.read_from_all_replicas(object_key).await {
            Ok(record) => return Ok(upload_ids_of_parts(record)),
            Err(error) => error,
        };
        // Some replica is down. A majority is enough if no removed member was completing this
        // object.
        for member in self.cluster.layouts().removed_members.clone() {
            if self.completion_markers.is_set(member, object_key).await? {
                return Err(error.into());
            }
        }
        Ok(upload_ids_of_parts(self.record_client.read_with_write_back(object_key).await?))
    }

    /// Asks a member whether it is writing the object. If it does not respond, this looks for the
    /// marker that it stores while completing a multipart upload.
    async fn member_may_be_writing_object(
        &self,
        member: NodeId,
        object_key: &ObjectKey,
    ) -> Result<bool, QuorumError> {
        let query = StoreOperation::IsWritingKey(object_key.clone());
        match self.replica_caller.call(member, None, query).await {
            Ok(StoreResponse::IsOpen(is_writing)) => Ok(is_writing),
            _ => self.completion_markers.is_set(member, object_key).await,
        }
    }
}
