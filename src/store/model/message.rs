//! The requests and responses that the stores of two nodes exchange.
//!
//! The released protocol encodes these types with postcard, which goes by position. So new variants
//! must be added at the end, and no field may be added or moved.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::block::{BlockId, ObjectBlock, UploadId};
use super::key::ObjectKey;
use super::object::{ListedObject, ObjectRecord, ReplicatedItem};
use super::reports::{MaintenanceReport, StoreUsage};

/// A request from one node's store to another's.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoreRequest {
    /// The digest of the caller's layouts. If it is given and differs from the receiver's, the
    /// receiver does nothing and responds with [`StoreResponse::LayoutMismatch`].
    pub layout_digest: Option<u64>,
    pub operation: StoreOperation,
}

/// What a [`StoreRequest`] asks the receiving node to do.
#[derive(Clone, Serialize, Deserialize)]
pub enum StoreOperation {
    /// Returns the receiver's record for a key.
    ReadRecord(ObjectKey),
    /// Stores each record durably, unless the receiver has a later version of it.
    WriteRecords(Vec<ObjectRecord>),
    /// Returns the next page of records whose keys have the prefix and sort after `after`.
    List { prefix: Vec<u8>, after: Vec<u8> },
    /// Stores a block durably.
    PutBlock(ObjectBlock),
    /// Returns a block, if the receiver has an intact copy.
    GetBlock(BlockId),
    /// Asks on which disk the receiver durably stores each item. If an item's flag is set, the
    /// receiver must also read the item and verify its hash.
    Offer(Vec<(ReplicatedItem, bool)>),
    /// Deletes the blocks of an upload that no record needs, or can come to need.
    DiscardUpload(UploadId),
    /// Asks whether the receiver may still write a record for this upload.
    IsUploadOpen(UploadId),
    /// Tells the receiver that it, or the sender, may lack some records or blocks.
    Hint(RepairHint),
    /// Makes the receiver read its index and all its blocks, to find corruption.
    Scrub,
    /// Makes the receiver repair its index, collect garbage, and copy what it stores to the
    /// replicas that lack it.
    Repair,
    /// Returns how much the receiver stores, and what it is doing in the background.
    Usage,
    /// Asks whether the receiver may still write a record under this key.
    IsWritingKey(ObjectKey),
    /// Works like `List`, except that a damaged index returns the records that it is sure of
    /// instead of an error.
    ListIntact { prefix: Vec<u8>, after: Vec<u8> },
    /// Makes the receiver use the records that were salvaged from its damaged index.
    TrustIndex,
}

/// A message that starts a repair without waiting for the hourly resync.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RepairHint {
    /// The receiver has missed a write, so it should ask all other nodes for what it lacks.
    YouMissedWrite,
    /// The sender may lack records or blocks, so the receiver should run a resync pass, which sends
    /// it those that it lacks.
    SendMissingCopies,
}

/// The response to a [`StoreRequest`].
#[derive(Serialize, Deserialize)]
pub enum StoreResponse {
    /// The caller and the receiver know different layouts, so nothing was done.
    LayoutMismatch,
    /// The operation failed for the given reason.
    Failed(String),
    Done,
    Record(Option<ObjectRecord>),
    /// A page of a listing, and whether further pages follow.
    Page(Vec<ListedObject>, bool),
    Block(Option<ObjectBlock>),
    /// For each record or block that `Offer` asked about, the disk that stores it, or `None` if the
    /// receiver lacks it.
    Stored(Vec<Option<String>>),
    /// Whether the receiver may still write a record for the upload or key that it was asked about.
    IsOpen(bool),
    Report(MaintenanceReport),
    Usage(StoreUsage),
}

impl StoreOperation {
    /// Returns whether the operation stores a record or a block.
    pub fn is_write(&self) -> bool {
        matches!(self, Self::WriteRecords(_) | Self::PutBlock(_))
    }
}

impl StoreRequest {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

    /// Returns how long to wait for the response. A scrub or a repair has no limit, because it
    /// takes as long as reading the disks does.
    pub fn timeout(&self) -> Duration {
        match self.operation {
            StoreOperation::Scrub | StoreOperation::Repair => Duration::MAX,
            _ => Self::DEFAULT_TIMEOUT,
        }
    }

    /// Returns the bytes of the request's block, if it has one. They are sent after the request.
    pub fn body(&self) -> &[u8] {
        match &self.operation {
            StoreOperation::PutBlock(block) => block.bytes(),
            _ => &[],
        }
    }

    /// Puts the bytes that were received after a request into the request's block.
    pub fn with_body((mut request, body): (Self, Vec<u8>)) -> Self {
        if let StoreOperation::PutBlock(block) = &mut request.operation {
            *block = ObjectBlock::unverified(block.label.clone(), body);
        }
        request
    }
}

impl StoreResponse {
    /// Returns the bytes of the response's block, if it has one. They are sent after the response.
    pub fn body(&self) -> &[u8] {
        match self {
            Self::Block(Some(block)) => block.bytes(),
            _ => &[],
        }
    }

    /// Puts the bytes that were received after a response into the response's block.
    pub fn with_body((mut response, body): (Self, Vec<u8>)) -> Self {
        if let Self::Block(Some(block)) = &mut response {
            *block = ObjectBlock::unverified(block.label.clone(), body);
        }
        response
    }
}
