//! Blocks, the pieces of at most 4 MiB into which the content of an object is cut. Each block is
//! placed on its own replicas, and stored there as one file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::key::ObjectKey;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::cluster::membership::NodeId;
use crate::store::placement::PlacementHash;

/// The size of every block of an upload but the last, which may be shorter.
pub const BLOCK_BYTES: usize = 4 << 20;

/// What an operator is told to do about a damaged record or block.
pub(super) const REPAIR_REMEDY: &str = "`glance store check` mends it from the other holders";

/// The BLAKE3 hash of a block's bytes.
pub type BlockHash = [u8; 32];

/// A random id for one put or removal. A block belongs to exactly one upload, so blocks need no
/// reference counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UploadId(pub [u8; 16]);

impl UploadId {
    /// Returns the number of the directory that holds this upload's blocks on every disk.
    pub(in crate::store) fn shard_number(self) -> u8 {
        self.0[0]
    }

    /// Returns the id and the hash of each block, in order, for an upload of `size` bytes.
    pub(super) fn block_ids_and_hashes(
        self,
        size: u64,
        hashes: &[BlockHash],
    ) -> impl Iterator<Item = (BlockId, BlockHash)> {
        (0..).zip(hashes).map(move |(index, hash)| {
            let offset = u64::from(index) * BLOCK_BYTES as u64;
            let length = size.saturating_sub(offset).min(BLOCK_BYTES as u64) as u32;
            (BlockId { upload: self, index, length }, *hash)
        })
    }
}

/// Identifies one block of one upload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BlockId {
    pub upload: UploadId,
    /// The position of the block in its upload, from 0.
    pub index: u32,
    /// The size of the block in bytes.
    pub length: u32,
}

impl BlockId {
    /// Returns the hash that decides which nodes and disks store this block.
    pub fn placement_hash(self) -> PlacementHash {
        PlacementHash::of(&[&self.upload.0[..], &self.index.to_le_bytes()].concat())
    }
}

/// The metadata that is stored with each copy of a block. It lets a replica verify the block, and
/// find out whether any object still needs it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockLabel {
    pub id: BlockId,
    pub hash: BlockHash,
    /// The key under which the block was uploaded.
    pub key: ObjectKey,
    /// The node that ran the upload.
    pub writer_node: NodeId,
}

impl FirstVersion for BlockLabel {}

impl Stored for BlockLabel {
    const FILE: &str = "block";
    const MAGIC: [u8; 8] = *b"GLNC-BLK";
    const REMEDY: &str = REPAIR_REMEDY;
}

/// A block's bytes with its label. Only the label is serialized: the bytes are sent after the
/// message that mentions the block, to avoid copying them.
#[derive(Clone, Serialize, Deserialize)]
pub struct ObjectBlock {
    pub label: BlockLabel,
    #[serde(skip)]
    bytes: Arc<Vec<u8>>,
    /// Whether the bytes are known to match the hash in the label.
    #[serde(skip)]
    is_verified: bool,
}

impl ObjectBlock {
    /// Hashes the bytes, and labels them as block number `index` of an upload.
    pub fn new(
        key: ObjectKey,
        writer: NodeId,
        upload: UploadId,
        index: u32,
        bytes: Vec<u8>,
    ) -> Self {
        let id = BlockId { upload, index, length: bytes.len() as u32 };
        let label = BlockLabel { id, hash: blake3::hash(&bytes).into(), key, writer_node: writer };
        Self { label, bytes: bytes.into(), is_verified: true }
    }

    /// Wraps bytes that came from a disk or a peer, and may not match their label.
    pub fn unverified(label: BlockLabel, bytes: Vec<u8>) -> Self {
        Self { label, bytes: bytes.into(), is_verified: false }
    }

    /// Returns the block if its bytes have the length and the hash that its label gives.
    pub fn into_verified(self) -> Option<Self> {
        let is_intact = self.is_verified || self.matches_label();
        is_intact.then_some(Self { is_verified: true, ..self })
    }

    fn matches_label(&self) -> bool {
        self.bytes.len() == self.label.id.length as usize
            && blake3::hash(&self.bytes) == self.label.hash
    }

    pub fn bytes(&self) -> &Arc<Vec<u8>> {
        &self.bytes
    }
}
