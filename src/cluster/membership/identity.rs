//! A node's secret key, the public key that identifies the node, and the id of its cluster.

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;

/// Identifies a node by its Ed25519 public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub [u8; 32]);

impl NodeId {
    /// Returns whether `signature` is this node's signature of `message`.
    pub fn has_signed(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &Signature::from_bytes(signature)))
            .is_ok()
    }
}

/// Shows only the first four bytes of the key, which is enough to tell nodes apart.
impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&data_encoding::HEXLOWER.encode(&self.0[..4]))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A node's secret Ed25519 key. It does not implement `Debug`, so that it cannot reach a log.
#[derive(Clone, Serialize, Deserialize)]
pub struct NodeSecretKey(pub [u8; 32]);

impl FirstVersion for NodeSecretKey {}

impl Stored for NodeSecretKey {
    const FILE: &str = "identity.key";
    const MAGIC: [u8; 8] = *b"GLNC-KEY";
    const REMEDY: &str = "restore it from a backup, or join again with another --state-dir and --name. Keep this state directory and its disks, which may hold the only copies of stored objects";
}

impl NodeSecretKey {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    pub fn id(&self) -> NodeId {
        NodeId(SigningKey::from_bytes(&self.0).verifying_key().to_bytes())
    }

    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        SigningKey::from_bytes(&self.0).sign(message).to_bytes()
    }
}

/// Identifies a cluster by a hash of its founder's key and a random number. No other node can
/// therefore sign a second founding record for the same cluster.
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
