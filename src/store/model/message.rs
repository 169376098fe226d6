//! What the stores of two nodes say to each other. New variants go at the end.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::object::{BlockId, ObjectBlock, ReplicatedItem, UploadId};
use crate::store::{ListedObject, MaintenanceReport, ObjectKey, ObjectRecord, StoreUsage};

#[derive(Clone, Serialize, Deserialize)]
pub struct StoreRequest {
    /// The caller's layouts. If they are given, a holder that knows others does nothing.
    pub layout_digest: Option<u64>,
    pub operation: StoreOperation,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum StoreOperation {
    ReadRecord(ObjectKey),
    WriteRecords(Vec<ObjectRecord>),
    List {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    PutBlock(ObjectBlock),
    GetBlock(BlockId),
    /// On which disk do you hold each, durably? For those marked, read it and check its hash.
    Offer(Vec<(ReplicatedItem, bool)>),
    /// The blocks of an upload that no record can come to need.
    DiscardUpload(UploadId),
    /// May you still write a record for this upload?
    IsUploadOpen(UploadId),
    Hint(RepairHint),
    /// Read every block, or see that all that you hold has its copies.
    Scrub,
    Repair,
    Usage,
    /// May you still write a record under this key?
    IsWritingKey(ObjectKey),
    /// Like `List`, but a damaged index answers with the records that it is sure of.
    ListIntact {
        prefix: Vec<u8>,
        after: Vec<u8>,
    },
    /// Go on with what was salvaged from your damaged index.
    TrustIndex,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RepairHint {
    /// You have missed a write.
    YouMissedWrite,
    /// I may lack something, so offer what you hold.
    SendMissingCopies,
}

#[derive(Serialize, Deserialize)]
pub enum StoreResponse {
    /// The two know different layouts.
    LayoutMismatch,
    Failed(String),
    Done,
    Record(Option<ObjectRecord>),
    /// With whether there is more.
    Page(Vec<ListedObject>, bool),
    Block(Option<ObjectBlock>),
    Stored(Vec<Option<String>>),
    IsOpen(bool),
    Report(MaintenanceReport),
    Usage(StoreUsage),
}

fn body(block: Option<&ObjectBlock>) -> &[u8] {
    block.map_or(&[], |block| block.bytes())
}

fn attach(block: &mut ObjectBlock, body: Vec<u8>) {
    *block = ObjectBlock::unverified(block.label.clone(), body);
}

impl StoreOperation {
    pub fn is_write(&self) -> bool {
        matches!(self, Self::WriteRecords(_) | Self::PutBlock(_))
    }
}

impl StoreRequest {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

    /// How long its answer is waited for. A check takes as long as reading the disks does.
    pub fn timeout(&self) -> Duration {
        if matches!(self.operation, StoreOperation::Scrub | StoreOperation::Repair) {
            Duration::MAX
        } else {
            Self::DEFAULT_TIMEOUT
        }
    }

    /// What travels beside it.
    pub fn body(&self) -> &[u8] {
        body(if let StoreOperation::PutBlock(block) = &self.operation { Some(block) } else { None })
    }

    pub fn with_body((mut ask, body): (Self, Vec<u8>)) -> Self {
        if let StoreOperation::PutBlock(block) = &mut ask.operation {
            attach(block, body);
        }
        ask
    }
}

impl StoreResponse {
    pub fn body(&self) -> &[u8] {
        body(if let Self::Block(block) = self { block.as_ref() } else { None })
    }

    pub fn with_body((mut answer, body): (Self, Vec<u8>)) -> Self {
        if let Self::Block(Some(block)) = &mut answer {
            attach(block, body);
        }
        answer
    }
}
