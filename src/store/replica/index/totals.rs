//! The counts of what a node's index holds, which are stored in the index with every commit.

use serde::{Deserialize, Serialize};

use crate::base::envelope::Stored;
use crate::base::migration::{FirstVersion, Versioned};
use crate::store::model::{ObjectContent, ObjectRecord};

/// What an operator is told about damage inside the index.
pub const INDEX_REMEDY: &str = "the node rebuilds it, and keeps the damaged file";

/// The number of records in an index, and the number and size of the objects kept inside them. The
/// version of this format also serves as the version of the whole index file.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct IndexTotals {
    pub record_count: u64,
    /// The number of objects that are small enough to be kept in their records.
    pub inline_object_count: u64,
    pub inline_bytes: u64,
}

impl FirstVersion for IndexTotals {}

impl Stored for IndexTotals {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-IDX";
    const REMEDY: &str = INDEX_REMEDY;
}

// An older version of Glance would take newer records for damage, so it must refuse their whole
// file.
const _: () = assert!(IndexTotals::VERSION >= ObjectRecord::VERSION);

impl IndexTotals {
    pub(super) fn add(&mut self, record: &ObjectRecord) {
        self.add_or_subtract_record(record, u64::saturating_add);
    }

    pub(super) fn subtract(&mut self, record: &ObjectRecord) {
        self.add_or_subtract_record(record, u64::saturating_sub);
    }

    fn add_or_subtract_record(&mut self, record: &ObjectRecord, combine: fn(u64, u64) -> u64) {
        self.record_count = combine(self.record_count, 1);
        if let ObjectContent::Inline(bytes) = &record.content {
            self.inline_object_count = combine(self.inline_object_count, 1);
            self.inline_bytes = combine(self.inline_bytes, bytes.len() as u64);
        }
    }
}
