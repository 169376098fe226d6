//! The handle through which the parts of a node reach the other members of its cluster.

use std::sync::Arc;

use super::local_membership::LocalMembership;
use super::pool::ConnectionPool;
use crate::cluster::membership::NodeId;
use crate::rpc::RefusalKind;

/// The error of a node that an operator has removed from its cluster.
#[derive(Debug, thiserror::Error)]
#[error(
    "this node has been removed from the cluster; to join again, empty its state directory and \
     start it with a new invite"
)]
pub struct NodeRemoved;

/// The error of a node whose identity is also in use by another running process.
#[derive(Debug, thiserror::Error)]
#[error(
    "another node is running with the same identity, so this state directory is a copy (a clone) \
     of that node's; empty it, and join with an invite"
)]
pub struct NodeCloned;

/// This node's identity, its copy of the membership, and its connections. Clones share their state.
#[derive(Clone)]
pub struct ClusterHandle {
    pub local_id: NodeId,
    /// A random number that tells this process from any other with the same identity, such as
    /// this node before a restart, or a node started from a copy of its state directory.
    pub process_instance_id: u64,
    pub membership: Arc<LocalMembership>,
    pub connection_pool: Arc<ConnectionPool>,
}

impl ClusterHandle {
    pub fn new(membership: LocalMembership) -> Self {
        Self {
            local_id: membership.identity().id(),
            process_instance_id: rand::random(),
            membership: Arc::new(membership),
            connection_pool: Arc::default(),
        }
    }

    /// Returns the low half of `process_instance_id`, by which the hierarchy detects that a node restarted.
    pub fn incarnation(&self) -> u32 {
        self.process_instance_id as u32
    }

    /// Returns the ids of all members but this node.
    pub fn other_member_ids(&self) -> Vec<NodeId> {
        let roster = self.membership.roster();
        roster.members().map(|member| member.id).filter(|&id| id != self.local_id).collect()
    }

    /// Fails if this node has been removed from the cluster. A removed node must not answer
    /// queries, because users would take its own files for those of the whole cluster.
    pub fn ensure_not_removed(&self) -> Result<(), NodeRemoved> {
        let is_removed = self.membership.roster().is_removed(self.local_id)
            || self.connection_pool.is_refused_and_unconnected(RefusalKind::Removed);
        if is_removed { Err(NodeRemoved) } else { Ok(()) }
    }

    /// Fails if the peers refuse this node because another process has the same identity.
    pub fn ensure_not_cloned(&self) -> Result<(), NodeCloned> {
        let is_cloned = self.connection_pool.is_refused_and_unconnected(RefusalKind::Cloned);
        if is_cloned { Err(NodeCloned) } else { Ok(()) }
    }
}
