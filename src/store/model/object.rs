//! Keys, the records of objects, and their blocks.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::cluster::membership::NodeId;
use crate::store::client::parts::ObjectPart;
use crate::store::placement::PlacementHash;

pub const BLOCK_BYTES: usize = 4 << 20;
/// An object of at most this size is kept in its record, and costs no file.
pub const MAX_INLINE_BYTES: usize = 4 << 10;
/// So that a record fits in a message.
pub const MAX_OBJECT_BLOCKS: usize = 200_000;
pub const MAX_OBJECT_BYTES: u64 = (MAX_OBJECT_BLOCKS * BLOCK_BYTES) as u64;

/// `bucket/name`, in any bytes. It never becomes part of a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct ObjectKey(Vec<u8>);

impl ObjectKey {
    const MAX: usize = 1088;
    /// A hidden key may hold a whole one.
    const MAX_HIDDEN: usize = Self::MAX + 64;
    /// All hidden keys come before this, and no other does.
    pub const HIDDEN_KEYS_END: &[u8] = b"\0\xff";

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn placement_hash(&self) -> PlacementHash {
        PlacementHash::of(&self.0)
    }

    /// One that no listing of users' objects shows, and no command line can spell.
    pub fn hidden(kind: &str, pieces: &[&[u8]]) -> Self {
        Self([b"\0", kind.as_bytes(), b"/", &pieces.concat()].concat())
    }
}

impl TryFrom<Vec<u8>> for ObjectKey {
    type Error = String;

    fn try_from(bytes: Vec<u8>) -> Result<Self, String> {
        match memchr::memchr(b'/', &bytes) {
            _ if bytes.len()
                > if bytes.starts_with(&[0]) { Self::MAX_HIDDEN } else { Self::MAX } =>
            {
                Err(format!("a key may have at most {} bytes; shorten it", Self::MAX))
            }
            Some(slash) if slash > 0 && slash + 1 < bytes.len() => Ok(Self(bytes)),
            _ => Err(format!("{} is not a key; write it like bucket/name", Self(bytes))),
        }
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", crate::base::path::as_std_path(&self.0))
    }
}

/// Random, for each put and removal. No two objects share a block, so none needs counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UploadId(pub [u8; 16]);

/// The greater wins. A writer takes one above any that a majority holds, whatever its clock says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectVersion {
    pub counter: u64,
    pub upload: UploadId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectRecord {
    pub key: ObjectKey,
    pub version: ObjectVersion,
    /// By the writer's clock.
    pub modified: u64,
    pub content: ObjectContent,
    pub metadata: ObjectMetadata,
}

/// What S3 keeps beside the content.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ObjectMetadata {
    pub etag: Option<String>,
    /// By their names in lower case.
    pub headers: Vec<(String, Vec<u8>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ObjectContent {
    /// Kept for ever, since a holder may come back after any time with what was deleted.
    Deleted,
    Inline(#[serde(with = "serde_bytes")] Vec<u8>),
    Blocks {
        size: u64,
        hashes: Vec<[u8; 32]>,
    },
    /// The blocks of other uploads, one after another.
    Multipart(Vec<ObjectPart>),
}

impl FirstVersion for ObjectRecord {}

impl Stored for ObjectRecord {
    const FILE: &str = "objects";
    const MAGIC: [u8; 8] = *b"GLNC-OBJ";
    const REMEDY: &str = "`glance store check` mends it from the other holders";
}

/// The header of a tombstone that names the upload which it removed. A name that starts with a colon
/// is no HTTP header, so S3 clients can neither set nor see it.
const REMOVED_UPLOAD: &str = ":removed";
/// The header that holds the mode and dates of a stored file, which only the client interprets.
const FILE_ATTRIBUTES: &str = ":file";

impl ObjectMetadata {
    pub fn from_file_attributes(attributes: Vec<u8>) -> Self {
        Self { etag: None, headers: vec![(FILE_ATTRIBUTES.into(), attributes)] }
    }

    /// Adds the modes and dates that `original` was stored with, if it has any.
    pub fn with_file_attributes_of(mut self, original: &Self) -> Self {
        let attributes = original.headers.iter().filter(|(name, _)| name == FILE_ATTRIBUTES);
        self.headers.extend(attributes.cloned());
        self
    }

    pub fn file_attributes(&self) -> Option<&[u8]> {
        self.header(FILE_ATTRIBUTES)
    }

    /// For the tombstone that replaces `removed`.
    pub fn of_removal(removed: &ObjectRecord) -> Self {
        let has_own_blocks = matches!(removed.content, ObjectContent::Blocks { .. });
        let header = || (REMOVED_UPLOAD.into(), removed.version.upload.0.into());
        Self { etag: None, headers: Vec::from_iter(has_own_blocks.then(header)) }
    }

    fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.iter().find(|(held, _)| held == name).map(|(_, value)| &value[..])
    }
}

impl ObjectRecord {
    pub fn is_removal_of(&self, upload: UploadId) -> bool {
        self.size().is_none() && self.metadata.header(REMOVED_UPLOAD) == Some(&upload.0)
    }

    /// `None` if it is deleted.
    pub fn size(&self) -> Option<u64> {
        match &self.content {
            ObjectContent::Deleted => None,
            ObjectContent::Inline(bytes) => Some(bytes.len() as u64),
            ObjectContent::Blocks { size, .. } => Some(*size),
            ObjectContent::Multipart(parts) => {
                Some(parts.iter().fold(0, |sum, it| it.size.saturating_add(sum)))
            }
        }
    }

    /// In order, each with its hash.
    pub fn blocks(&self) -> Vec<(BlockId, [u8; 32])> {
        match &self.content {
            ObjectContent::Deleted | ObjectContent::Inline(_) => Vec::new(),
            ObjectContent::Blocks { size, hashes } => {
                self.version.upload.blocks(*size, hashes).collect()
            }
            ObjectContent::Multipart(parts) => parts.iter().flat_map(ObjectPart::blocks).collect(),
        }
    }

    /// If S3 gave it none, one with a dash, which tells clients that it is no MD5 of the content.
    pub fn etag(&self) -> String {
        let of_upload = || data_encoding::HEXLOWER.encode(&self.version.upload.0) + "-1";
        self.metadata.etag.clone().unwrap_or_else(of_upload)
    }
}

impl UploadId {
    pub fn blocks(
        self,
        size: u64,
        hashes: &[[u8; 32]],
    ) -> impl Iterator<Item = (BlockId, [u8; 32])> {
        (0..).zip(hashes).map(move |(index, hash)| {
            let length = size
                .saturating_sub(u64::from(index) * BLOCK_BYTES as u64)
                .min(BLOCK_BYTES as u64) as u32;
            (BlockId { upload: self, index, length }, *hash)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BlockId {
    pub upload: UploadId,
    pub index: u32,
    pub length: u32,
}

impl BlockId {
    pub fn placement_hash(self) -> PlacementHash {
        PlacementHash::of(&[&self.upload.0[..], &self.index.to_le_bytes()].concat())
    }
}

/// What is kept with each copy, so that a holder can check it, and find out whether it is needed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockLabel {
    pub id: BlockId,
    pub hash: [u8; 32],
    pub key: ObjectKey,
    pub writer: NodeId,
}

impl FirstVersion for BlockLabel {}

impl Stored for BlockLabel {
    const FILE: &str = "block";
    const MAGIC: [u8; 8] = *b"GLNC-BLK";
    const REMEDY: &str = ObjectRecord::REMEDY;
}

/// Its bytes travel beside the message that it is in.
#[derive(Clone, Serialize, Deserialize)]
pub struct ObjectBlock {
    pub label: BlockLabel,
    #[serde(skip)]
    bytes: Arc<Vec<u8>>,
    #[serde(skip)]
    is_checked: bool,
}

impl ObjectBlock {
    pub fn new(
        key: ObjectKey,
        writer: NodeId,
        upload: UploadId,
        index: u32,
        bytes: Vec<u8>,
    ) -> Self {
        let id = BlockId { upload, index, length: bytes.len() as u32 };
        let label = BlockLabel { id, hash: blake3::hash(&bytes).into(), key, writer };
        Self { label, bytes: bytes.into(), is_checked: true }
    }

    /// From a disk or a peer.
    pub fn unverified(label: BlockLabel, bytes: Vec<u8>) -> Self {
        Self { label, bytes: bytes.into(), is_checked: false }
    }

    pub fn into_verified(self) -> Option<Self> {
        let is_whole = || {
            self.bytes.len() == self.label.id.length as usize
                && blake3::hash(&self.bytes) == self.label.hash
        };
        (self.is_checked || is_whole()).then_some(Self { is_checked: true, ..self })
    }

    pub fn bytes(&self) -> &Arc<Vec<u8>> {
        &self.bytes
    }
}

/// Something of which there are copies.
#[derive(Clone, Serialize, Deserialize)]
pub enum ReplicatedItem {
    /// A later version does as well.
    Record(ObjectKey, ObjectVersion),
    Block(BlockId),
}

impl ReplicatedItem {
    pub fn placement_hash(&self) -> PlacementHash {
        match self {
            Self::Record(key, _) => key.placement_hash(),
            Self::Block(id) => id.placement_hash(),
        }
    }
}
