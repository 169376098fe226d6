//! The kinds of change that a member record can carry, and their encoding.
//!
//! A change is encoded as a kind number and opaque bytes. A node can therefore keep and pass on
//! kinds that only later versions understand.
//!
//! The bytes are postcard, and records are kept for ever, so the fields of a kind and the types within
//! them can never change. Add a new kind instead. Only a node's description can gain fields.

use std::sync::Arc;

use postcard::{from_bytes, to_stdvec};

use super::description::NodeDescription;
use super::identity::NodeId;
use super::layout::{LayoutChange, LayoutId};
use super::weight::Weight;
use crate::engine::walk::RootProvenance;

/// One change to the cluster's membership or settings.
#[derive(Clone, Debug, PartialEq)]
pub enum MemberChange {
    /// Creates the cluster, with the signer as its first member.
    FoundCluster { name: String, nonce: u64 },
    /// Makes a node a member, under the name that it asked for.
    Admit { node: NodeId, name: String },
    /// Replaces what the signer has published about itself.
    SetNodeDescription(Arc<NodeDescription>),
    /// Sets a node's share of the stored objects.
    SetWeight { node: NodeId, weight: Weight },
    /// Removes a node for good. Of the records that the node has signed, only those that the
    /// signer of the removal had seen stay valid.
    Remove { node: NodeId },
    /// Sets the number of copies of each stored object.
    SetReplicas(u8),
    /// Sets a node's weight to 0, and tells it to remove itself once it stores nothing.
    Drain { node: NodeId },
    /// Reports that a node's index of objects was damaged or lost. From then on, no node may delete
    /// a block merely because no object record refers to it.
    IndexLost { node: NodeId, incident: u64 },
    /// Records an operator's decision that the blocks which were kept after these `IndexLost`
    /// reports may be deleted.
    AllowOrphanBlockDeletion { incidents: Vec<u64> },
    /// Starts a new layout of the object store.
    StartLayout(Arc<LayoutChange>),
    /// Confirms that everything a node stored under these layouts is on a majority of the replicas
    /// of a later one. If another node signs it, an operator has decided not to wait for that.
    ConfirmLayoutHandover { node: NodeId, from: Vec<LayoutId> },
    /// Says where the signer's roots are mounted from, and what it exports. It replaces the
    /// signer's last record of this kind.
    SetRootProvenance(Arc<Vec<RootProvenance>>),
    /// A kind of change from a later version, which is kept and ignored.
    Unknown,
}

/// The number that identifies each kind of change in a record. Never reuse one.
mod kind {
    pub const FOUND_CLUSTER: u32 = 1;
    pub const ADMIT: u32 = 2;
    pub const DESCRIBE: u32 = 3;
    pub const SET_WEIGHT: u32 = 4;
    pub const REMOVE: u32 = 5;
    pub const SET_REPLICAS: u32 = 6;
    pub const DRAIN: u32 = 7;
    pub const LAYOUT: u32 = 8;
    pub const HAND_OVER: u32 = 9;
    pub const PROVENANCE: u32 = 10;
    pub const INDEX_LOST: u32 = 20;
    pub const RECLAIM: u32 = 21;
    pub const UNKNOWN: u32 = u32::MAX;
}

impl MemberChange {
    /// Returns the kind number of the change, and its fields as bytes.
    pub(super) fn encode(&self) -> postcard::Result<(u32, Vec<u8>)> {
        Ok(match self {
            Self::FoundCluster { name, nonce } => (kind::FOUND_CLUSTER, to_stdvec(&(name, nonce))?),
            Self::Admit { node, name } => (kind::ADMIT, to_stdvec(&(node, name))?),
            Self::SetNodeDescription(description) => (kind::DESCRIBE, description.encode()?),
            Self::SetWeight { node, weight } => (kind::SET_WEIGHT, to_stdvec(&(node, weight))?),
            Self::Remove { node } => (kind::REMOVE, to_stdvec(node)?),
            Self::SetReplicas(count) => (kind::SET_REPLICAS, to_stdvec(count)?),
            Self::Drain { node } => (kind::DRAIN, to_stdvec(node)?),
            Self::IndexLost { node, incident } => (kind::INDEX_LOST, to_stdvec(&(node, incident))?),
            Self::AllowOrphanBlockDeletion { incidents } => (kind::RECLAIM, to_stdvec(incidents)?),
            Self::StartLayout(change) => (kind::LAYOUT, to_stdvec(&**change)?),
            Self::ConfirmLayoutHandover { node, from } => {
                (kind::HAND_OVER, to_stdvec(&(node, from))?)
            }
            Self::SetRootProvenance(roots) => (kind::PROVENANCE, to_stdvec(&**roots)?),
            Self::Unknown => (kind::UNKNOWN, Vec::new()),
        })
    }

    pub(super) fn decode(kind: u32, bytes: &[u8]) -> postcard::Result<Self> {
        match kind {
            kind::FOUND_CLUSTER => {
                from_bytes(bytes).map(|(name, nonce)| Self::FoundCluster { name, nonce })
            }
            kind::ADMIT => from_bytes(bytes).map(|(node, name)| Self::Admit { node, name }),
            kind::DESCRIBE => {
                NodeDescription::decode(bytes).map(Arc::new).map(Self::SetNodeDescription)
            }
            kind::SET_WEIGHT => {
                from_bytes(bytes).map(|(node, weight)| Self::SetWeight { node, weight })
            }
            kind::REMOVE => from_bytes(bytes).map(|node| Self::Remove { node }),
            kind::SET_REPLICAS => from_bytes(bytes).map(Self::SetReplicas),
            kind::DRAIN => from_bytes(bytes).map(|node| Self::Drain { node }),
            kind::INDEX_LOST => {
                from_bytes(bytes).map(|(node, incident)| Self::IndexLost { node, incident })
            }
            kind::RECLAIM => {
                from_bytes(bytes).map(|incidents| Self::AllowOrphanBlockDeletion { incidents })
            }
            kind::LAYOUT => from_bytes(bytes).map(Arc::new).map(Self::StartLayout),
            kind::HAND_OVER => {
                from_bytes(bytes).map(|(node, from)| Self::ConfirmLayoutHandover { node, from })
            }
            kind::PROVENANCE => from_bytes(bytes).map(Arc::new).map(Self::SetRootProvenance),
            _ => Ok(Self::Unknown),
        }
    }
}
