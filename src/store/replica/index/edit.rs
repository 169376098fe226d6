//! The changes that can be committed to a node's index of records.

use super::manifest::IndexDamage;
use crate::store::model::{ObjectKey, ObjectRecord, ObjectVersion, UploadId};

/// One change to the index.
pub enum IndexEdit {
    /// Stores a record, unless the index has a later version of it.
    StoreRecord(ObjectRecord),
    /// Removes the record of a key, unless it is later than the given version.
    RemoveRecord(ObjectKey, ObjectVersion),
    /// Stores a *write intent*: a record that this node is about to write to its replicas. If the
    /// node crashes, it finishes the write after it restarts.
    AddIntent(ObjectRecord),
    /// Removes the write intent of an upload whose record is on a majority of its replicas.
    RemoveIntent(UploadId),
    /// Records a loss of records that was detected outside the index.
    RecordDamage(IndexDamage),
    /// Raises the count of commits far beyond a disk's watermark.
    SkipCommits { beyond: u64 },
    /// Closes the gaps of an incident. It does nothing if there has been another incident since.
    CloseGaps {
        incident: u64,
        /// Whether the salvaged records in the gaps are put to use, rather than dropped.
        trusts_salvage: bool,
    },
}

impl IndexEdit {
    /// Returns whether the edit stores an object, as opposed to a tombstone or some bookkeeping.
    pub(super) fn stores_object(&self) -> bool {
        matches!(self, Self::StoreRecord(record) | Self::AddIntent(record) if !record.is_tombstone())
    }
}
