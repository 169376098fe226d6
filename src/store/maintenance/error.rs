//! The ways in which the object store's background work, or an operator's check, can fail.

use crate::store::client::{QuorumError, ReplicaCallError};
use crate::store::model::{EnvironmentError, NodeStopping, ObjectKey};
use crate::store::replica::ReplicaError;
use crate::store::replica::disks::DiskError;
use crate::store::replica::index::IndexError;

/// Why a resync, a repair, a garbage collection or a check could not finish. The text is shown
/// beside a node's name, so "it" and "here" in a message mean that node.
#[derive(Debug, thiserror::Error)]
pub enum MaintenanceError {
    #[error(transparent)]
    Replica(#[from] ReplicaError),
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    ReplicaCall(#[from] ReplicaCallError),
    #[error(transparent)]
    Quorum(#[from] QuorumError),
    #[error(transparent)]
    Stopping(#[from] NodeStopping),
    /// A member record could not be signed or saved.
    #[error("{0}")]
    SignMemberChange(EnvironmentError),
    #[error("{node_name}: {cause}")]
    OnNode { node_name: String, cause: Box<MaintenanceError> },
    #[error("cannot copy to {node_name}: {cause}")]
    CopyFailed { node_name: String, cause: Box<MaintenanceError> },
    #[error("the layout has changed")]
    LayoutChanged,
    #[error("no node has a weight, so there is nowhere to move to")]
    NoTargetNodes,
    #[error("it cannot hand over what is on a disk that is absent or failing")]
    HandoverBlockedByDisk,
    #[error("it cannot hand over while its index may lack records")]
    HandoverBlockedByIndex,
    #[error("a record here has gone")]
    LocalRecordMissing,
    #[error("a copy here has gone")]
    LocalBlockMissing,
    #[error("a copy here is rotten, or cannot be read")]
    LocalBlockCorrupt,
    #[error("a record there has gone")]
    RemoteRecordMissing,
    #[error("there is one copy of each record")]
    NoOtherReplicas,
    #[error("{0} is being written")]
    ObjectBeingWritten(ObjectKey),
    #[error(
        "nothing was changed, since these nodes are down and may hold the missing records: \
         {node_names}; start them, and run it again"
    )]
    NodesDown { node_names: String },
    #[error(
        "nothing was changed, since an older Glance would delete the blocks that have no record; \
         upgrade {node_names} first, and run it again (a call of this version failed on {failures})"
    )]
    NodesTooOld { node_names: String, failures: String },
}
