//! What `glance status` reports about the cluster and about each of its nodes.

use crate::base::worker::WorkerReport;
use crate::cluster::membership::{NodeId, SoftwareVersion, Weight};
use crate::engine::catalog::CatalogHealth;
use crate::store::DiskReport;

/// How much a request for status asks of each node.
#[derive(Clone, Copy, Default)]
pub struct StatusOptions {
    /// Whether to give catalogs, summaries and the hierarchy a moment to finish their pending work
    /// first.
    pub settle: bool,
    /// Whether each node should list its background workers.
    pub include_workers: bool,
}

/// The status of every member, as one node has collected it.
pub struct ClusterStatus {
    pub members: Vec<MemberStatus>,
    /// Whether every node that is up holds the same member records, and has no work pending.
    pub is_settled: bool,
}

/// What the member log says about a node, together with what the node reports itself.
pub struct MemberStatus {
    pub name: String,
    pub weight: Weight,
    pub addresses: Vec<String>,
    pub root_directories: Vec<Vec<u8>>,
    pub status: NodeStatus,
}

/// The current state of one node or, if it is down, the reason.
#[derive(Clone)]
pub struct NodeStatus {
    pub id: NodeId,
    /// Why the node is down, if it is.
    pub down_reason: Option<String>,
    pub catalog_health: CatalogHealth,
    pub member_log_digest: [u8; 32],
    /// The node's parent in the hierarchy, and how similar the files of the two nodes are, from 0
    /// to 1.
    pub parent_and_closeness: Option<(NodeId, f32)>,
    /// Describes how far the node has got with building its own summary.
    pub summary_state: String,
    /// The memory that the node's own summaries and its copies of others' take.
    pub summary_bytes: u64,
    /// How many blocks of stored objects the node holds.
    pub stored_block_count: u64,
    pub stored_bytes: u64,
    /// Describes the stored data that the node is moving, and is empty if there is none.
    pub resync_progress_text: String,
    pub disks: Vec<DiskReport>,
    /// The version and feature level that the node last published. It is `None` if the status was
    /// collected by a node of an older version (feature level 0), which cannot tell.
    pub software: Option<SoftwareVersion>,
    /// The node's background workers. The list is empty unless the request asked for it, and also
    /// if the node, or one that passed its status on, is of an older version (feature level 0).
    pub workers: Vec<WorkerReport>,
}

impl NodeStatus {
    /// Returns a status that says only whether the node is down.
    pub fn without_details(id: NodeId, down_reason: Option<String>) -> Self {
        Self {
            id,
            down_reason,
            catalog_health: CatalogHealth::default(),
            member_log_digest: [0; 32],
            parent_and_closeness: None,
            summary_state: String::new(),
            summary_bytes: 0,
            stored_block_count: 0,
            stored_bytes: 0,
            resync_progress_text: String::new(),
            disks: Vec::new(),
            software: None,
            workers: Vec::new(),
        }
    }
}
