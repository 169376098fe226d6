//! What a node does after its index was damaged or lost.
//!
//! The node announces the *incident* in the member records. From then on no node deletes a block
//! for lack of a record, until an operator runs `glance store check --reclaim`. If the rebuilt
//! index has *gaps*, which are keys whose records it may lack, the node fills them from the other
//! replicas. Without other replicas the gaps stay until an operator chooses to trust the salvaged
//! records.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::time::sleep;
use tracing::{info, warn};

use super::error::MaintenanceError;
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::client::{QuorumError, ReplicaCaller};
use crate::store::model::{
    ClusterView, LayoutHistory, ListedObject, ObjectKey, RecordPage, StoreOperation, StoreResponse,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;
use crate::store::replica::index::{
    IndexDamage, IndexEdit, IndexError, PossiblyLostKeys, RecordIndex,
};

/// Before lost records are copied back from other replicas, a write that the damaged index
/// acknowledged gets this long to reach them.
const WAIT_FOR_IN_FLIGHT_WRITES: Duration = Duration::from_secs(1);
const MAX_CONCURRENT_RECORD_READS: usize = 16;
const MAX_RECORDS_PER_COMMIT: usize = 64;

/// Announces damage to this node's index, and restores the records that the damage may have lost.
pub struct IndexRepair {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub work_queues: Arc<WorkQueues>,
}

impl IndexRepair {
    /// Signs a member record for the latest damage, unless there is one, and asks for missing
    /// copies.
    pub fn announce_damage(&self) -> Result<(), MaintenanceError> {
        let Some(damage) = self.replica.unannounced_damage() else { return Ok(()) };
        let change =
            MemberChange::IndexLost { node: self.cluster.local_node, incident: damage.incident_id };
        self.cluster.sign_member_change(change).map_err(MaintenanceError::SignMemberChange)?;
        warn!("{}", describe_damage(&damage));
        self.work_queues.hints.request_missing_copies(&self.cluster);
        Ok(())
    }

    /// Announces any damage, and copies the records that may have been lost from the other
    /// replicas.
    pub async fn repair_from_replicas(&self) -> Result<(), MaintenanceError> {
        self.announce_damage()?;
        let Some(damage) = self.replica.index.unrepaired_damage() else { return Ok(()) };
        let layouts = self.cluster.layouts();
        let peers = self.peers_sharing_records(&layouts)?;
        sleep(WAIT_FOR_IN_FLIGHT_WRITES).await;
        // Listing a peer takes long, so no listing begins until all peers are able to give theirs.
        try_join_all(peers.iter().map(|&peer| self.check_index_is_complete(peer))).await?;
        for peer in peers {
            let outcome = self
                .copy_missing_records_from(peer, layouts.layouts_digest, &damage.possibly_lost_keys)
                .await;
            outcome.map_err(|error| self.wrap_error_with_node_name(peer, error))?;
        }
        if self.cluster.layouts().layouts_digest != layouts.layouts_digest {
            return Err(MaintenanceError::LayoutChanged);
        }
        let close_gaps = IndexEdit::ClearPossiblyLostKeys {
            incident: damage.incident_id,
            accepts_salvaged_records: false,
        };
        self.replica.edit_index(vec![close_gaps]).await?;
        info!("the damaged index has been mended from its replicas");
        self.work_queues.resync_schedule.request_pass();
        Ok(())
    }

    /// Makes the index answer for all keys again by using the salvaged records, even though some
    /// may be old versions.
    pub async fn accept_salvaged_records(&self) -> Result<(), MaintenanceError> {
        self.announce_damage()?;
        let Some(damage) = self.replica.index.unrepaired_damage() else { return Ok(()) };
        let close_gaps = IndexEdit::ClearPossiblyLostKeys {
            incident: damage.incident_id,
            accepts_salvaged_records: true,
        };
        self.replica.edit_index(vec![close_gaps]).await?;
        info!("going on with the records that were salvaged from the damaged index");
        self.work_queues.resync_schedule.request_pass();
        Ok(())
    }

    /// Returns the other nodes of the layouts that this node is in. With two or more replicas,
    /// every acknowledged record that was on this node is also on one of them.
    fn peers_sharing_records(
        &self,
        layouts: &LayoutHistory,
    ) -> Result<Vec<NodeId>, MaintenanceError> {
        let local_node = self.cluster.local_node;
        let mut peers = Vec::new();
        for version in
            layouts.live_versions.iter().filter(|version| version.nodes().contains(&local_node))
        {
            if version.layout.replica_count() < 2 {
                return Err(MaintenanceError::NoOtherReplicas);
            }
            peers.extend(version.nodes().filter(|&node| node != local_node));
        }
        Ok(peers.into_iter().unique().collect())
    }

    /// Fails if a node is down, or if its own index may lack records after damage.
    pub async fn check_index_is_complete(&self, node: NodeId) -> Result<(), MaintenanceError> {
        // No key has this prefix, so the listing is empty. An index that may lack records still
        // refuses it.
        let prefix = ObjectKey::HIDDEN_KEYS_UPPER_BOUND.into();
        let empty_listing = StoreOperation::List { prefix, after: Vec::new() };
        match self.replica_caller.call(node, None, empty_listing).await {
            Ok(_) => Ok(()),
            Err(error) => Err(self.wrap_error_with_node_name(node, error.into())),
        }
    }

    fn wrap_error_with_node_name(&self, node: NodeId, cause: MaintenanceError) -> MaintenanceError {
        MaintenanceError::OnNode { node_name: self.cluster.node_name(node), cause: Box::new(cause) }
    }

    /// Lists all of a peer's records, and copies those that this node may have lost and is a
    /// replica of.
    async fn copy_missing_records_from(
        &self,
        peer: NodeId,
        layout_digest: u64,
        gaps: &PossiblyLostKeys,
    ) -> Result<(), MaintenanceError> {
        let mut next_after = Some(Vec::new());
        while let Some(after) = next_after {
            let list = StoreOperation::List { prefix: Vec::new(), after };
            let response = self.replica_caller.call(peer, Some(layout_digest), list).await?;
            let StoreResponse::Page(records, has_more) = response else {
                return Err(QuorumError::UnexpectedResponse.into());
            };
            let page = RecordPage { records, has_more };
            next_after = page.continuation_key().map(|key| key.as_bytes().to_vec());
            let mut candidates = page.records;
            candidates.retain(|listed| {
                gaps.contains(listed.key.as_bytes())
                    && self.cluster.is_local_replica(listed.key.placement_hash())
            });
            let missing_keys = self
                .replica
                .run_blocking(|replica| missing_or_outdated_keys(&replica.index, candidates))
                .await??;
            for keys in missing_keys.chunks(MAX_RECORDS_PER_COMMIT) {
                let edits = stream::iter(keys.to_vec())
                    .map(|key| self.fetch_record_as_edit(peer, layout_digest, key))
                    .buffered(MAX_CONCURRENT_RECORD_READS)
                    .try_collect()
                    .await?;
                self.replica.edit_index(edits).await?;
            }
        }
        Ok(())
    }

    async fn fetch_record_as_edit(
        &self,
        peer: NodeId,
        layout_digest: u64,
        key: ObjectKey,
    ) -> Result<IndexEdit, MaintenanceError> {
        match self
            .replica_caller
            .call(peer, Some(layout_digest), StoreOperation::ReadRecord(key))
            .await?
        {
            StoreResponse::Record(Some(record)) => Ok(IndexEdit::StoreRecord(record)),
            _ => Err(MaintenanceError::RemoteRecordMissing),
        }
    }
}

/// Returns the keys of the listed records that the index lacks, or has in an older version.
fn missing_or_outdated_keys(
    index: &RecordIndex,
    records: Vec<ListedObject>,
) -> Result<Vec<ObjectKey>, IndexError> {
    let mut keys = Vec::new();
    for listed in records {
        if index.get(&listed.key)?.is_none_or(|stored| stored.version < listed.version) {
            keys.push(listed.key);
        }
    }
    Ok(keys)
}

/// Tells the operator what happened to an index, and what follows from it.
pub fn describe_damage(damage: &IndexDamage) -> String {
    let consequence = if damage.possibly_lost_keys.is_empty() {
        "The index is in use again, and blocks with no record are kept until \
         `glance store check --reclaim`"
    } else {
        "Records may be missing until they are mended from replicas. If there are none, \
         `glance store check --trust-index` goes on with the salvaged records, and keeps all blocks"
    };
    format!("{}. {consequence}", damage.description)
}
