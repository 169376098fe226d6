//! Describes a layout of the object store in a member record.
//!
//! A layout is a set of node weights and a replica count, which together decide where each object
//! is stored. Each layout is recorded as a change to the one before it.

use serde::{Deserialize, Serialize};

use super::identity::NodeId;
use super::weight::Weight;

/// The most copies of each object that a cluster can keep. Records that ask for more are refused.
pub const MAX_REPLICAS: usize = 7;

/// Identifies a layout by the hash of the change that made it. Nodes that propose the same change
/// at the same time therefore create a single layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub [u8; 16]);

/// The difference between a layout of the object store and the one before it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutChange {
    /// The layout that this one follows, or `None` for the cluster's first.
    pub parent: Option<LayoutId>,
    pub replica_count: u8,
    /// The node weights that differ from those in the parent layout.
    pub changed_weights: Vec<(NodeId, Weight)>,
}

impl LayoutChange {
    pub fn id(&self) -> LayoutId {
        let hash = blake3::hash(&postcard::to_stdvec(self).expect("it is plain data"));
        LayoutId(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}
