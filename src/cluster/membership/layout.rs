//! How the member records name a layout of the object store.

use serde::{Deserialize, Serialize};

use super::{NodeId, Weight};

/// A hash of the change, so that nodes which make the same one at once make one layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub [u8; 16]);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutChange {
    pub parent: Option<LayoutId>,
    pub replicas: u8,
    /// Those that differ from the parent's.
    pub weights: Vec<(NodeId, Weight)>,
}

impl LayoutChange {
    pub fn id(&self) -> LayoutId {
        let hash = blake3::hash(&postcard::to_stdvec(self).expect("it is plain data"));
        LayoutId(std::array::from_fn(|at| hash.as_bytes()[at]))
    }
}
