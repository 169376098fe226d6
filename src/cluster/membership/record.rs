//! Signs and verifies member records, each of which holds one change to the membership.
//!
//! A record is a 64-byte Ed25519 signature, followed by the [`SignedContent`] in postcard.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::change::MemberChange;
use super::identity::{ClusterId, NodeId, NodeSecretKey};
use super::layout::MAX_REPLICAS;
use super::node_name::validate_node_name;
use crate::base::envelope;

/// A prefix that is signed with each record, so that no other signature made with a node's key can
/// pass for a record's.
const SIGNATURE_CONTEXT: &[u8] = b"glance member record 1\0";
const SIGNATURE_BYTES: usize = 64;

/// Identifies a member record by the hash of its signed content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordId(pub [u8; 32]);

/// Why a member record cannot be signed or accepted.
#[derive(Debug, thiserror::Error, PartialEq)]
pub enum RecordError {
    #[error("a member record is larger than {} KiB; give the node fewer roots, exclusions or addresses", MemberRecord::MAX_BYTES >> 10)]
    TooLarge,
    #[error("a member record is malformed")]
    Malformed,
    #[error("a member record has a wrong signature")]
    BadSignature,
}

/// The part of a record that its signature covers.
#[derive(Serialize, Deserialize)]
struct SignedContent {
    cluster: ClusterId,
    signer: NodeId,
    parents: Vec<RecordId>,
    change_kind: u32,
    change: Vec<u8>,
}

/// A signed change to the membership, whose signature has been verified.
#[derive(Clone, Debug)]
pub struct MemberRecord {
    pub id: RecordId,
    pub cluster: ClusterId,
    pub signer: NodeId,
    /// The newest records in the signer's log when it signed this one. As with the parents of a Git
    /// commit, they imply all earlier records.
    pub parents: Vec<RecordId>,
    pub change: MemberChange,
    signed_bytes: Arc<[u8]>,
}

impl MemberRecord {
    pub const MAX_BYTES: usize = 256 << 10;

    /// Signs a change. It fails if other nodes would refuse the resulting record.
    pub fn sign(
        identity: &NodeSecretKey,
        cluster: ClusterId,
        parents: Vec<RecordId>,
        change: &MemberChange,
    ) -> Result<Self, RecordError> {
        let (kind, change) = change.encode().map_err(|_| RecordError::Malformed)?;
        let content =
            SignedContent { cluster, signer: identity.id(), parents, change_kind: kind, change };
        let content = postcard::to_stdvec(&content).map_err(|_| RecordError::Malformed)?;
        let signature = identity.sign(&[SIGNATURE_CONTEXT, &content].concat());
        Self::verify(&[&signature[..], &content].concat())
    }

    /// Decodes a record and checks its signature.
    pub fn verify(bytes: &[u8]) -> Result<Self, RecordError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(RecordError::TooLarge);
        }
        let (signature, content) = bytes.split_first_chunk().ok_or(RecordError::Malformed)?;
        let record = Self::decode_unverified(RecordId(blake3::hash(content).into()), bytes)?;
        let is_signed = record.signer.has_signed(&[SIGNATURE_CONTEXT, content].concat(), signature);
        if envelope::accept_if_valid(is_signed) {
            Ok(record)
        } else {
            Err(RecordError::BadSignature)
        }
    }

    /// Decodes a record without checking its signature, for bytes that were verified before.
    pub(super) fn decode_unverified(id: RecordId, bytes: &[u8]) -> Result<Self, RecordError> {
        let content = bytes.get(SIGNATURE_BYTES..).ok_or(RecordError::Malformed)?;
        let SignedContent { cluster, signer, parents, change_kind: kind, change } =
            postcard::from_bytes(content).map_err(|_| RecordError::Malformed)?;
        let change = MemberChange::decode(kind, &change).map_err(|_| RecordError::Malformed)?;
        let record = Self { id, cluster, signer, parents, change, signed_bytes: bytes.into() };
        if record.is_well_formed() { Ok(record) } else { Err(RecordError::Malformed) }
    }

    /// Checks the rules that need no other record: only the founding record has no parents, and
    /// names and replica counts are valid.
    fn is_well_formed(&self) -> bool {
        let is_replica_count = |count: u8| (1..=MAX_REPLICAS).contains(&count.into());
        match &self.change {
            MemberChange::FoundCluster { name, nonce } => {
                self.parents.is_empty()
                    && self.cluster == ClusterId::new(self.signer, *nonce)
                    && validate_node_name(name).is_ok()
            }
            _ if self.parents.is_empty() => false,
            MemberChange::Admit { name, .. } => validate_node_name(name).is_ok(),
            MemberChange::SetNodeDescription(description) => {
                validate_node_name(&description.name).is_ok()
            }
            MemberChange::SetReplicas(count) => is_replica_count(*count),
            MemberChange::StartLayout(change) => is_replica_count(change.replica_count),
            _ => true,
        }
    }

    /// Returns the node that this record admits, if it is an admission.
    pub(super) fn admitted_node(&self) -> Option<NodeId> {
        match self.change {
            MemberChange::Admit { node, .. } => Some(node),
            _ => None,
        }
    }

    /// Returns the record as it is stored and sent, with its signature.
    pub fn signed_bytes(&self) -> &[u8] {
        &self.signed_bytes
    }
}
