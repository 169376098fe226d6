//! What a node's store reports about itself to other nodes and to the operator.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::cluster::membership::NodeId;

/// The result of a scrub, a resync pass or a whole check on one node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MaintenanceReport {
    /// The number of blocks that were read and compared with their hashes.
    pub checked: u64,
    /// The number of blocks that did not match their hashes, or could not be read.
    pub corrupt: u64,
    /// The number of records and blocks that were copied to other nodes.
    pub copied: u64,
    /// The number of copies that were deleted, because no object needs them or other nodes took
    /// them over.
    pub deleted_copies: u64,
    /// The first thing that could not be done.
    pub error: Option<String>,
    /// Whether a copy failed although the receiving node was up, so that waiting will not help.
    pub is_stalled: bool,
    /// The nodes that did not respond. This is filled in only if nothing else went wrong.
    #[serde(skip)]
    pub unreachable_nodes: BTreeSet<NodeId>,
}

/// How much a node stores, and what its store is doing in the background.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoreUsage {
    /// The number of blocks on the node. An object that is kept in its record counts as one block.
    pub blocks: u64,
    pub bytes: u64,
    /// The total capacity of the disks in use, or `None` if the node has never had a disk.
    pub capacity: Option<u64>,
    /// A description of the data that is being moved. It is empty when there is nothing to move.
    pub activity: String,
    pub warnings: Vec<String>,
    /// Whether the node has no data to move, no layout to propose and no repair hint left to try.
    pub is_settled: bool,
}

/// Where one copy of one block of an object should be, and whether it is there.
#[derive(Clone, Serialize, Deserialize)]
pub struct BlockLocation {
    /// The position of the block in the object, from 0.
    pub block: u32,
    /// The name of the node that should store the copy.
    pub node: String,
    /// The disk that has the copy. It is `None` if the node lacks the copy, or does not respond.
    pub disk: Option<String>,
}
