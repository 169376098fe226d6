//! Sends a request to one node's store, and retries it if the two nodes know different layouts.

use std::sync::Arc;

use crate::cluster::membership::NodeId;
use crate::store::model::{
    ClusterView, EnvironmentError, StoreOperation, StoreRequest, StoreResponse,
};
use crate::store::replica::LocalReplica;

/// How many times a request is sent to a node that keeps responding with a layout mismatch.
const MAX_ATTEMPTS: usize = 3;

/// Why one node did not carry out a request. The text is shown after that node's name, so "it" in a
/// message means that node.
#[derive(Debug, thiserror::Error)]
pub enum ReplicaCallError {
    #[error("it has gone")]
    NodeRemoved,
    #[error("{0}")]
    Unreachable(EnvironmentError),
    /// The node responded that the operation failed, for this reason.
    #[error("{0}")]
    Failed(String),
    #[error("it knows other layouts")]
    LayoutMismatch,
    #[error("it is far behind")]
    TooFarBehind,
}

/// Calls the store of any node. A call to this node goes straight to its replica, so maintenance
/// operations for this node must be given to the maintenance handler instead.
pub struct ReplicaCaller {
    cluster: Arc<ClusterView>,
    local_replica: Arc<LocalReplica>,
}

impl ReplicaCaller {
    pub fn new(cluster: Arc<ClusterView>, replica: Arc<LocalReplica>) -> Self {
        Self { cluster, local_replica: replica }
    }

    /// Has a node carry out an operation. If `layout_digest` is given, the call fails unless both
    /// nodes have those layouts, if need be after exchanging their member records.
    pub async fn call(
        &self,
        node: NodeId,
        layout_digest: Option<u64>,
        operation: StoreOperation,
    ) -> Result<StoreResponse, ReplicaCallError> {
        for _ in 0..MAX_ATTEMPTS {
            let request = StoreRequest { layout_digest, operation: operation.clone() };
            match self.send_once(node, request).await? {
                StoreResponse::Failed(reason) => return Err(ReplicaCallError::Failed(reason)),
                StoreResponse::LayoutMismatch => {}
                response => return Ok(response),
            }
            if node != self.cluster.local_node {
                self.cluster.environment.sync_membership(node).await;
            }
            if layout_digest != Some(self.cluster.layouts().layouts_digest) {
                break;
            }
        }
        Err(ReplicaCallError::LayoutMismatch)
    }

    async fn send_once(
        &self,
        node: NodeId,
        request: StoreRequest,
    ) -> Result<StoreResponse, ReplicaCallError> {
        if node == self.cluster.local_node {
            return Ok(self.local_replica.handle_request(request).await);
        }
        if self.cluster.roster().is_removed(node) {
            return Err(ReplicaCallError::NodeRemoved);
        }
        let response = self.cluster.environment.call_peer(node, request).await;
        response.map_err(ReplicaCallError::Unreachable)
    }
}
