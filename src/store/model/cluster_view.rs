//! The cluster as one node's store sees it: its own identity, the members, and the layouts that say
//! which nodes are the replicas of each record and block.

use std::collections::BTreeSet;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::Mutex;

use super::environment::{EnvironmentError, StoreEnvironment};
use super::layouts::LayoutHistory;
use crate::cluster::membership::{MemberChange, NodeId, Roster};
use crate::store::placement::PlacementHash;

/// Answers questions about members and layouts from the node's current member records.
pub struct ClusterView {
    pub local_node: NodeId,
    pub(in crate::store) environment: Arc<dyn StoreEnvironment>,
    /// The layouts as last computed. They are computed again when the member records change.
    cached_layouts: Mutex<Arc<LayoutHistory>>,
}

impl ClusterView {
    pub fn new(local_node: NodeId, environment: Arc<dyn StoreEnvironment>) -> Self {
        Self { local_node, environment, cached_layouts: Mutex::default() }
    }

    /// Returns the layouts that follow from the current member records.
    pub fn layouts(&self) -> Arc<LayoutHistory> {
        let mut cached = self.cached_layouts.lock();
        let (log, _) = self.environment.membership();
        if let Some(updated) = cached.rebuilt_if_log_changed(&log) {
            *cached = Arc::new(updated);
        }
        cached.clone()
    }

    pub fn roster(&self) -> Arc<Roster> {
        let (_, roster) = self.environment.membership();
        roster
    }

    /// Returns all members of the cluster, including those that store nothing.
    pub fn member_ids(&self) -> Vec<NodeId> {
        self.roster().members().map(|member| member.id).collect()
    }

    /// Returns the nodes other than this one that have a weight in any live layout.
    pub fn other_storage_nodes(&self) -> BTreeSet<NodeId> {
        let mut nodes = self.layouts().live_storage_nodes();
        nodes.remove(&self.local_node);
        nodes
    }

    /// Returns whether this node has a weight in any live layout.
    pub fn is_storage_node(&self) -> bool {
        self.layouts().live_storage_nodes().contains(&self.local_node)
    }

    /// Returns the replicas of a record or block in all live layouts, those of the newest first.
    pub fn replica_nodes(&self, hash: PlacementHash) -> Vec<NodeId> {
        let layouts = self.layouts();
        let newest_first = layouts.live_versions.iter().rev();
        newest_first.flat_map(|version| version.replica_nodes(hash)).unique().collect()
    }

    /// Returns whether this node is a replica of a record or block in any live layout.
    pub fn is_local_replica(&self, hash: PlacementHash) -> bool {
        self.layouts()
            .live_versions
            .iter()
            .any(|version| version.replica_nodes(hash).contains(&self.local_node))
    }

    /// Returns the name by which messages refer to a node, even one that is no longer a member.
    pub fn node_name(&self, node: NodeId) -> String {
        match self.roster().get(node) {
            Some(member) => member.name.clone(),
            None => format!("the removed node {node}"),
        }
    }

    /// Signs a new layout, if the members' weights or the number of replicas call for one.
    pub fn sign_new_layout_if_outdated(&self) -> Result<(), EnvironmentError> {
        match self.layouts().change_needed_for_roster(&self.roster()) {
            Some(change) => self.sign_member_change(MemberChange::StartLayout(change.into())),
            None => Ok(()),
        }
    }

    /// Returns the member record which says that a node's index is lost for good. Once it is
    /// signed, garbage collection keeps blocks that have no record.
    pub fn new_index_lost_change(&self, node: NodeId) -> MemberChange {
        MemberChange::IndexLost { node, incident: self.environment.random() as u64 }
    }

    pub(in crate::store) fn sign_member_change(
        &self,
        change: MemberChange,
    ) -> Result<(), EnvironmentError> {
        self.environment.sign_changes(vec![change])
    }
}
