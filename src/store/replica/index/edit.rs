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
    MarkDamaged(IndexDamage),
    /// Raises the index's count of commits far beyond the count that was found saved on a disk.
    SkipCommits { beyond: u64 },
    /// Makes the index answer again for the keys whose records it may have lost in the damage with
    /// the id `incident`. It does nothing if the index has been damaged again since.
    ClearPossiblyLostKeys {
        incident: u64,
        /// Whether the salvaged records of those keys are put to use, rather than dropped.
        accepts_salvaged_records: bool,
    },
}

impl IndexEdit {
    /// Returns whether the edit stores an object, as opposed to a tombstone or some bookkeeping.
    pub(super) fn stores_object(&self) -> bool {
        matches!(self, Self::StoreRecord(record) | Self::AddIntent(record) if !record.is_tombstone())
    }
}
