//! One signed change to the membership.
//!
//! A record is a 64-byte signature and the postcard [`SignedContent`] that it signs. The change
//! inside is tagged and wrapped once more, so that a node can keep and pass on kinds of change
//! that only later versions understand.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{LayoutChange, LayoutId, NodeId, NodeIdentity, Weight};
use crate::engine::walk::{RootProvenance, Volume};
use crate::store::placement::MAX_REPLICAS;

/// Signed along with each record, so that no other signature of a node's can pass for one.
const SIGNATURE_CONTEXT: &[u8] = b"glance member record 1\0";

/// The hash of a record's envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordId(pub [u8; 32]);

/// A hash of the founder's key and a random number, so that a cluster can be founded only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

impl ClusterId {
    pub fn new(founder: NodeId, nonce: u64) -> Self {
        let mut id = [0; 16];
        blake3::Hasher::new()
            .update(&founder.0)
            .update(&nonce.to_le_bytes())
            .finalize_xof()
            .fill(&mut id);
        Self(id)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum MemberChange {
    FoundCluster {
        name: String,
        nonce: u64,
    },
    Admit {
        node: NodeId,
        name: String,
    },
    /// The signer's account of itself.
    Describe(Arc<NodeDescription>),
    SetWeight {
        node: NodeId,
        weight: Weight,
    },
    /// Fixes which of the node's records count: those that this one had seen.
    Remove {
        node: NodeId,
    },
    /// The number of copies of each object.
    SetReplicas(u8),
    /// Its weight is 0, and it is to remove itself once it holds nothing.
    Drain {
        node: NodeId,
    },
    /// The node's index of objects was damaged or lost, so no node may delete a block for lack of a record.
    IndexLost {
        node: NodeId,
        incident: u64,
    },
    /// An operator's decision that the blocks which were kept after these incidents may be deleted.
    Reclaim {
        incidents: Vec<u64>,
    },
    Layout(Arc<LayoutChange>),
    /// All that the node held under these layouts is on a majority of a later one. Signed by another
    /// node, it is an operator's decision to do without.
    HandOver {
        node: NodeId,
        from: Vec<LayoutId>,
    },
    /// What the signer's roots are mounted from and export. It replaces the signer's last such record.
    Provenance(Arc<Vec<RootProvenance>>),
    /// From a later version.
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeDescription {
    pub name: String,
    /// Multiaddresses to dial.
    pub addresses: Vec<String>,
    pub roots: Vec<PublishedRoot>,
    pub excludes: Vec<Vec<u8>>,
    /// Its last `--weight`, or else the capacity of its disks. Only a different one changes its weight again.
    pub configured_weight: Option<Weight>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublishedRoot {
    pub path: Vec<u8>,
    /// Where its symbolic links lead.
    pub canonical_path: Vec<u8>,
    pub volume: Option<Volume>,
    pub reads_xml: bool,
}

#[derive(Debug, thiserror::Error, PartialEq)]
pub enum RecordError {
    #[error("a member record is larger than {} KiB; give the node fewer roots, exclusions or addresses", MemberRecord::MAX_BYTES >> 10)]
    TooLarge,
    #[error("a member record is malformed")]
    Malformed,
    #[error("a member record has a wrong signature")]
    BadSignature,
}

#[derive(Serialize, Deserialize)]
struct SignedContent {
    cluster: ClusterId,
    signer: NodeId,
    parents: Vec<RecordId>,
    kind: u32,
    change: Vec<u8>,
}

/// A record whose signature has been checked.
#[derive(Clone, Debug)]
pub struct MemberRecord {
    pub id: RecordId,
    pub cluster: ClusterId,
    pub signer: NodeId,
    /// The records that the signer had seen and that no other had yet. They imply all the rest.
    pub parents: Vec<RecordId>,
    pub change: MemberChange,
    bytes: Arc<[u8]>,
}

impl MemberRecord {
    pub const MAX_BYTES: usize = 256 << 10;

    pub fn sign(
        identity: &NodeIdentity,
        cluster: ClusterId,
        seen: Vec<RecordId>,
        change: &MemberChange,
    ) -> Result<Self, RecordError> {
        let (kind, change) = match change {
            MemberChange::FoundCluster { name, nonce } => (1, postcard::to_stdvec(&(name, nonce))),
            MemberChange::Admit { node, name } => (2, postcard::to_stdvec(&(node, name))),
            MemberChange::Describe(description) => (3, postcard::to_stdvec(&**description)),
            MemberChange::SetWeight { node, weight } => (4, postcard::to_stdvec(&(node, weight))),
            MemberChange::Remove { node } => (5, postcard::to_stdvec(node)),
            MemberChange::SetReplicas(count) => (6, postcard::to_stdvec(count)),
            MemberChange::Drain { node } => (7, postcard::to_stdvec(node)),
            MemberChange::IndexLost { node, incident } => {
                (20, postcard::to_stdvec(&(node, incident)))
            }
            MemberChange::Reclaim { incidents } => (21, postcard::to_stdvec(incidents)),
            MemberChange::Layout(change) => (8, postcard::to_stdvec(&**change)),
            MemberChange::HandOver { node, from } => (9, postcard::to_stdvec(&(node, from))),
            MemberChange::Provenance(roots) => (10, postcard::to_stdvec(&**roots)),
            MemberChange::Unknown => (u32::MAX, Ok(Vec::new())),
        };
        let envelope = change.and_then(|change| {
            postcard::to_stdvec(&SignedContent {
                cluster,
                signer: identity.id(),
                parents: seen,
                kind,
                change,
            })
        });
        let envelope = envelope.map_err(|_| RecordError::Malformed)?;
        Self::verify(
            &[&identity.sign(&[SIGNATURE_CONTEXT, &envelope].concat())[..], &envelope].concat(),
        )
    }

    pub fn verify(bytes: &[u8]) -> Result<Self, RecordError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(RecordError::TooLarge);
        }
        let (signature, envelope) = bytes.split_first_chunk().ok_or(RecordError::Malformed)?;
        let record = Self::decode_unverified(RecordId(blake3::hash(envelope).into()), bytes)?;
        let is_signed =
            record.signer.has_signed(&[SIGNATURE_CONTEXT, envelope].concat(), signature);
        crate::base::envelope::accept_if_valid(is_signed)
            .then_some(record)
            .ok_or(RecordError::BadSignature)
    }

    /// Takes the signature on trust.
    pub(super) fn decode_unverified(id: RecordId, bytes: &[u8]) -> Result<Self, RecordError> {
        let (_signature, envelope) =
            bytes.split_first_chunk::<64>().ok_or(RecordError::Malformed)?;
        let SignedContent { cluster, signer, parents: seen, kind, change } =
            postcard::from_bytes(envelope).map_err(|_| RecordError::Malformed)?;
        let change =
            match kind {
                1 => postcard::from_bytes(&change)
                    .map(|(name, nonce)| MemberChange::FoundCluster { name, nonce }),
                2 => postcard::from_bytes(&change)
                    .map(|(node, name)| MemberChange::Admit { node, name }),
                3 => postcard::from_bytes(&change)
                    .map(|description| MemberChange::Describe(Arc::new(description))),
                4 => postcard::from_bytes(&change)
                    .map(|(node, weight)| MemberChange::SetWeight { node, weight }),
                5 => postcard::from_bytes(&change).map(|node| MemberChange::Remove { node }),
                6 => postcard::from_bytes(&change).map(MemberChange::SetReplicas),
                7 => postcard::from_bytes(&change).map(|node| MemberChange::Drain { node }),
                20 => postcard::from_bytes(&change)
                    .map(|(node, incident)| MemberChange::IndexLost { node, incident }),
                21 => postcard::from_bytes(&change)
                    .map(|incidents| MemberChange::Reclaim { incidents }),
                8 => postcard::from_bytes(&change)
                    .map(|change| MemberChange::Layout(Arc::new(change))),
                9 => postcard::from_bytes(&change)
                    .map(|(node, from)| MemberChange::HandOver { node, from }),
                10 => postcard::from_bytes(&change)
                    .map(|roots| MemberChange::Provenance(Arc::new(roots))),
                _ => Ok(MemberChange::Unknown),
            };
        let is_count = |copies: u8| (1..=MAX_REPLICAS).contains(&copies.into());
        let is_sound = |change: &MemberChange| match change {
            MemberChange::FoundCluster { name, nonce } => {
                seen.is_empty()
                    && cluster == ClusterId::new(signer, *nonce)
                    && check_node_name(name).is_ok()
            }
            _ if seen.is_empty() => false,
            MemberChange::Admit { name, .. } => check_node_name(name).is_ok(),
            MemberChange::Describe(description) => check_node_name(&description.name).is_ok(),
            MemberChange::SetReplicas(count) => is_count(*count),
            MemberChange::Layout(change) => is_count(change.replicas),
            _ => true,
        };
        let change = change.ok().filter(is_sound).ok_or(RecordError::Malformed)?;
        Ok(Self { id, cluster, signer, parents: seen, change, bytes: bytes.into() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// A name must be safe on a terminal, and must not look like a path or a flag in `node:path`.
pub fn check_node_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    if is_plain && name.len() <= 253 && name.starts_with(char::is_alphanumeric) {
        return Ok(());
    }
    Err(format!(
        "{name:?} cannot be a node's name; use up to 253 letters, digits, dots, dashes and underscores, starting with a letter or digit"
    ))
}
