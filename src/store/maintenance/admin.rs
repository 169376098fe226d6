//! The operator's commands that involve the stores of all nodes: `glance store check`, and its
//! options `--trust-index` and `--reclaim`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use itertools::Itertools;
use tracing::debug;

use super::error::MaintenanceError;
use super::handler::RequestHandler;
use super::index_repair::IndexRepair;
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::client::ReplicaCallError;
use crate::store::model::{
    ClusterView, MaintenanceReport, ObjectKey, StoreOperation, StoreResponse, StoreUsage,
};

/// Runs maintenance on every storage node, on behalf of an operator.
pub struct StoreAdmin {
    pub(super) cluster: Arc<ClusterView>,
    pub(super) request_handler: Arc<RequestHandler>,
    pub(super) index_repair: Arc<IndexRepair>,
}

impl StoreAdmin {
    /// Sends an operation to the nodes at once, and returns the outcome on each.
    async fn call_all(
        &self,
        nodes: &BTreeSet<NodeId>,
        operation: StoreOperation,
    ) -> Vec<(NodeId, Result<StoreResponse, ReplicaCallError>)> {
        let call = |node| self.request_handler.call_local_or_remote_node(node, operation.clone());
        let outcomes = join_all(nodes.iter().copied().map(call)).await;
        nodes.iter().copied().zip(outcomes).collect()
    }

    /// Asks the nodes how much they store. Nodes that do not respond are left out of the result.
    pub async fn fetch_usages(&self, nodes: BTreeSet<NodeId>) -> BTreeMap<NodeId, StoreUsage> {
        let mut usages = BTreeMap::new();
        for (node, outcome) in self.call_all(&nodes, StoreOperation::Usage).await {
            if let Ok(StoreResponse::Usage(usage)) = outcome {
                usages.insert(node, usage);
            }
        }
        usages
    }

    /// Has every storage node verify all its data, and then repair what the others lack.
    pub async fn scrub_and_repair_all_nodes(&self) -> BTreeMap<NodeId, MaintenanceReport> {
        let nodes = self.cluster.layouts().live_storage_nodes();
        let mut reports = BTreeMap::new();
        self.run_and_merge_reports(&nodes, StoreOperation::Scrub, &mut reports).await;
        // The scrubs may have found index damage, which all nodes must know of before they collect
        // garbage.
        self.spread_index_damage_reports().await;
        self.run_and_merge_reports(&nodes, StoreOperation::Repair, &mut reports).await;
        // A replica whose own copy was corrupt could not pass it on until another had replaced it.
        if reports.values().any(|report| report.error.is_some()) {
            self.run_and_merge_reports(&nodes, StoreOperation::Repair, &mut reports).await;
        }
        reports
    }

    /// Runs one operation on all nodes. Its counts are added to `reports`, and its errors replace
    /// those of earlier rounds.
    async fn run_and_merge_reports(
        &self,
        nodes: &BTreeSet<NodeId>,
        operation: StoreOperation,
        reports: &mut BTreeMap<NodeId, MaintenanceReport>,
    ) {
        for (node, outcome) in self.call_all(nodes, operation).await {
            let total = reports.entry(node).or_default();
            match outcome {
                Ok(StoreResponse::Report(round)) => {
                    *total = MaintenanceReport {
                        checked: total.checked + round.checked,
                        corrupt: total.corrupt + round.corrupt,
                        copied: total.copied + round.copied,
                        deleted_copies: total.deleted_copies + round.deleted_copies,
                        ..round
                    };
                }
                Ok(_) => total.error = None,
                Err(error) => total.error = Some(error.to_string()),
            }
        }
    }

    /// Has each node whose index cannot be repaired use its salvaged records, and returns the ids
    /// of the unresolved reports of index damage. It deletes nothing that a plain check would keep.
    pub async fn accept_salvaged_records(&self) -> Result<Vec<u64>, MaintenanceError> {
        let nodes = self.storage_nodes_if_all_are_up().await?;
        self.check_nodes_understand_damage_reports(&nodes).await?;
        self.accept_salvaged_records_on_nodes(&nodes).await
    }

    /// Accepts the records salvaged from damaged indexes, and marks the damage as resolved, so that
    /// garbage collection again deletes blocks that have no record.
    pub async fn resume_garbage_collection(&self) -> Result<(), MaintenanceError> {
        let nodes = self.storage_nodes_if_all_are_up().await?;
        let incidents = self.accept_salvaged_records_on_nodes(&nodes).await?;
        if !incidents.is_empty() {
            let change = MemberChange::AllowOrphanBlockDeletion { incidents };
            self.cluster.sign_member_change(change).map_err(MaintenanceError::SignMemberChange)?;
            self.spread_index_damage_reports().await;
        }
        Ok(())
    }

    async fn storage_nodes_if_all_are_up(&self) -> Result<BTreeSet<NodeId>, MaintenanceError> {
        let roster = self.cluster.roster();
        let mut nodes = self.cluster.layouts().live_storage_nodes();
        nodes.retain(|node| !roster.is_removed(*node));
        let usages = self.fetch_usages(nodes.clone()).await;
        let down = nodes.iter().filter(|node| !usages.contains_key(node));
        let node_names = down.map(|node| self.cluster.node_name(*node)).join(", ");
        if !node_names.is_empty() {
            return Err(MaintenanceError::NodesDown { node_names });
        }
        Ok(nodes)
    }

    /// Fails if any node is too old to understand reports of index damage, because it would delete
    /// the blocks of the lost records as soon as the damaged index answered for their keys again.
    /// Such a node cannot decode `ListIntact` either, which is how it is recognised.
    async fn check_nodes_understand_damage_reports(
        &self,
        nodes: &BTreeSet<NodeId>,
    ) -> Result<(), MaintenanceError> {
        let prefix = ObjectKey::HIDDEN_KEYS_UPPER_BOUND.into();
        let empty_listing = StoreOperation::ListIntact { prefix, after: Vec::new() };
        let mut errors_by_name = BTreeMap::new();
        for (node, outcome) in self.call_all(nodes, empty_listing).await {
            if let Err(error) = outcome {
                errors_by_name.insert(self.cluster.node_name(node), error);
            }
        }
        if errors_by_name.is_empty() {
            return Ok(());
        }
        let node_names = errors_by_name.keys().join(", ");
        let failures =
            errors_by_name.iter().map(|(name, error)| format!("{name}: {error}")).join("; ");
        Err(MaintenanceError::NodesTooOld { node_names, failures })
    }

    async fn accept_salvaged_records_on_nodes(
        &self,
        nodes: &BTreeSet<NodeId>,
    ) -> Result<Vec<u64>, MaintenanceError> {
        self.call_all_logging_errors(nodes, StoreOperation::Repair).await;
        self.spread_index_damage_reports().await;
        let incidents = self
            .cluster
            .layouts()
            .unresolved_index_damage()
            .map(|(incident, _)| incident)
            .collect();
        self.call_all_logging_errors(nodes, StoreOperation::TrustIndex).await;
        try_join_all(nodes.iter().map(|&node| self.index_repair.check_index_is_complete(node)))
            .await?;
        Ok(incidents)
    }

    async fn call_all_logging_errors(&self, nodes: &BTreeSet<NodeId>, operation: StoreOperation) {
        for (_, outcome) in self.call_all(nodes, operation).await {
            if let Err(error) = outcome {
                debug!(%error, "a node did not take part; whether it has gaps is asked next");
            }
        }
    }

    /// Exchanges member records until each storage node that is up knows every report of index
    /// damage that any of them knew. If the first round teaches this node of one, a second round
    /// passes it on.
    async fn spread_index_damage_reports(&self) {
        let known_before = self.cluster.layouts().node_by_index_damage_incident.len();
        self.sync_membership_with_storage_nodes().await;
        if self.cluster.layouts().node_by_index_damage_incident.len() != known_before {
            self.sync_membership_with_storage_nodes().await;
        }
    }

    async fn sync_membership_with_storage_nodes(&self) {
        let peers = self.cluster.other_storage_nodes().into_iter();
        join_all(peers.map(|peer| self.cluster.environment.sync_membership(peer))).await;
    }
}
