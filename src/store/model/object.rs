//! The record of an object: its key, version and metadata, and either its content or the list of
//! the blocks that hold the content. Writing a record is what makes a put or a removal take effect.

use serde::{Deserialize, Serialize};

use super::block::{BLOCK_BYTES, BlockHash, BlockId, REPAIR_REMEDY, UploadId};
use super::key::{ObjectKey, PartId};
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::store::placement::PlacementHash;

/// An object of at most this size is kept inside its record, and needs no block file.
pub const MAX_INLINE_BYTES: usize = 4 << 10;
/// The number of blocks in an object is limited so that its record fits in one message.
pub const MAX_OBJECT_BLOCKS: usize = 200_000;
pub const MAX_OBJECT_BYTES: u64 = (MAX_OBJECT_BLOCKS * BLOCK_BYTES) as u64;

/// The header in which a tombstone names the upload that it removed. A name that starts with a
/// colon is not a valid HTTP header, so S3 clients can neither set nor see it.
const REMOVED_UPLOAD_HEADER: &str = ":removed";
/// The header that holds the mode and dates of a stored file, which only the client interprets.
const FILE_ATTRIBUTES_HEADER: &str = ":file";

/// Orders the records of one key: the record with the greater version wins. A writer chooses a
/// counter above any that a majority of the replicas stores, even if its own clock is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectVersion {
    pub counter: u64,
    pub upload: UploadId,
}

/// One version of an object, or the tombstone that says that the object was removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectRecord {
    pub key: ObjectKey,
    pub version: ObjectVersion,
    /// When the record was written, in microseconds since 1970 by the writer's clock.
    pub modified: u64,
    pub content: ObjectContent,
    pub metadata: ObjectMetadata,
}

/// The ETag and the HTTP headers that S3 stores with an object.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ObjectMetadata {
    pub etag: Option<String>,
    /// Pairs of a header's name, in lower case, and its value.
    pub headers: Vec<(String, Vec<u8>)>,
}

/// Where the bytes of an object are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ObjectContent {
    /// The record is a tombstone. Tombstones are kept forever, because a replica may return after
    /// any length of time with the version that was removed.
    Deleted,
    /// The object is small enough to be kept in its record.
    Inline(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The bytes are in the blocks of the upload that the record's version names.
    Blocks { size: u64, hashes: Vec<BlockHash> },
    /// The bytes are in the blocks of these parts, one part after another.
    Multipart(Vec<ObjectPart>),
}

/// One part of a multipart object. Its blocks still belong to the upload that stored the part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectPart {
    pub id: PartId,
    pub upload: UploadId,
    pub size: u64,
    pub hashes: Vec<BlockHash>,
}

impl FirstVersion for ObjectRecord {}

impl Stored for ObjectRecord {
    const FILE: &str = "objects";
    const MAGIC: [u8; 8] = *b"GLNC-OBJ";
    const REMEDY: &str = REPAIR_REMEDY;
}

impl ObjectMetadata {
    /// Returns metadata that holds only the encoded mode and dates of a file.
    pub fn from_file_attributes(attributes: Vec<u8>) -> Self {
        Self { etag: None, headers: vec![(FILE_ATTRIBUTES_HEADER.into(), attributes)] }
    }

    /// Adds the file mode and dates that `original` was stored with, if it has any.
    pub fn with_file_attributes_of(mut self, original: &Self) -> Self {
        let attributes = original.headers.iter().filter(|(name, _)| name == FILE_ATTRIBUTES_HEADER);
        self.headers.extend(attributes.cloned());
        self
    }

    /// Returns the encoded mode and dates of the file that the object was stored from.
    pub fn file_attributes(&self) -> Option<&[u8]> {
        self.header(FILE_ATTRIBUTES_HEADER)
    }

    /// Returns the metadata for the tombstone that replaces `removed`. It names the removed upload,
    /// which proves to the garbage collector that the upload's blocks are not needed.
    pub(in crate::store) fn for_tombstone_of(removed: &ObjectRecord) -> Self {
        let mut headers = Vec::new();
        if matches!(removed.content, ObjectContent::Blocks { .. }) {
            headers.push((REMOVED_UPLOAD_HEADER.into(), removed.version.upload.0.into()));
        }
        Self { etag: None, headers }
    }

    fn header(&self, wanted: &str) -> Option<&[u8]> {
        let (_, value) = self.headers.iter().find(|(name, _)| name == wanted)?;
        Some(value)
    }
}

impl ObjectRecord {
    pub fn is_tombstone(&self) -> bool {
        matches!(self.content, ObjectContent::Deleted)
    }

    /// Returns whether this record is the tombstone that removed the given upload.
    pub(in crate::store) fn is_tombstone_of(&self, upload: UploadId) -> bool {
        self.is_tombstone() && self.metadata.header(REMOVED_UPLOAD_HEADER) == Some(&upload.0)
    }

    /// Returns the size of the object in bytes, or `None` if the record is a tombstone.
    pub fn size(&self) -> Option<u64> {
        match &self.content {
            ObjectContent::Deleted => None,
            ObjectContent::Inline(bytes) => Some(bytes.len() as u64),
            ObjectContent::Blocks { size, .. } => Some(*size),
            ObjectContent::Multipart(parts) => {
                Some(parts.iter().map(|part| part.size).fold(0, u64::saturating_add))
            }
        }
    }

    /// Returns the id and the hash of each of the object's blocks, in order.
    pub fn block_ids_and_hashes(&self) -> Vec<(BlockId, BlockHash)> {
        match &self.content {
            ObjectContent::Deleted | ObjectContent::Inline(_) => Vec::new(),
            ObjectContent::Blocks { size, hashes } => {
                self.version.upload.block_ids_and_hashes(*size, hashes).collect()
            }
            ObjectContent::Multipart(parts) => {
                parts.iter().flat_map(ObjectPart::block_ids_and_hashes).collect()
            }
        }
    }

    /// Returns the object's ETag. An object that was not stored through S3 gets one with a dash,
    /// which tells S3 clients that it is not the MD5 hash of the content.
    pub fn etag(&self) -> String {
        match &self.metadata.etag {
            Some(etag) => etag.clone(),
            None => data_encoding::HEXLOWER.encode(&self.version.upload.0) + "-1",
        }
    }
}

impl ObjectPart {
    /// Describes the part that `record` stores. Returns `None` if the record is not a part's, or
    /// has no blocks.
    pub fn from_record(record: &ObjectRecord) -> Option<Self> {
        let ObjectContent::Blocks { size, hashes } = &record.content else { return None };
        let (_, id) = record.key.split_part_key()?;
        Some(Self { id, upload: record.version.upload, size: *size, hashes: hashes.clone() })
    }

    /// Returns the id and the hash of each of the part's blocks, in order.
    pub fn block_ids_and_hashes(&self) -> impl Iterator<Item = (BlockId, BlockHash)> {
        self.upload.block_ids_and_hashes(self.size, &self.hashes)
    }
}

/// What a listing shows of one record.
#[derive(Clone, Serialize, Deserialize)]
pub struct ListedObject {
    pub key: ObjectKey,
    pub version: ObjectVersion,
    /// The size is `None` for a tombstone. Replicas list tombstones to each other, but not to
    /// users.
    pub size: Option<u64>,
    /// When the record was written, in microseconds since 1970.
    pub modified: u64,
    pub etag: String,
}

impl From<ObjectRecord> for ListedObject {
    fn from(record: ObjectRecord) -> Self {
        Self {
            size: record.size(),
            etag: record.etag(),
            key: record.key,
            version: record.version,
            modified: record.modified,
        }
    }
}

/// Consecutive records from one replica's index, in the order of their keys.
#[derive(Default)]
pub struct RecordPage {
    pub records: Vec<ListedObject>,
    /// Whether the replica has further records that match the listing.
    pub has_more: bool,
}

impl RecordPage {
    /// Returns the key after which the next page starts, or `None` if this page is the last.
    pub fn continuation_key(&self) -> Option<&ObjectKey> {
        if !self.has_more {
            return None;
        }
        self.records.last().map(|last| &last.key)
    }
}

/// A record or a block. These are the two things that the store keeps copies of.
#[derive(Clone, Serialize, Deserialize)]
pub enum ReplicatedItem {
    /// A replica counts as storing this record if it has this version or a later one.
    Record(ObjectKey, ObjectVersion),
    Block(BlockId),
}

impl ReplicatedItem {
    /// Returns the hash that decides which nodes store this record or block.
    pub fn placement_hash(&self) -> PlacementHash {
        match self {
            Self::Record(key, _) => key.placement_hash(),
            Self::Block(id) => id.placement_hash(),
        }
    }
}
