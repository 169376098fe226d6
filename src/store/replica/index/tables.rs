//! The redb tables of the index, and how one transaction changes them.

use std::path::Path;

use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::digest::{PossiblyLostKeys, RecordFingerprint};
use super::edit::IndexEdit;
use super::manifest::{CommitCountAndDamage, IndexDamage, IndexManifest};
use super::totals::IndexTotals;
use crate::base::envelope::{self, Stored};
use crate::base::migration::{FirstVersion, Versioned};
use crate::store::model::{ObjectRecord, ObjectVersion};

/// Every table of the index maps bytes to a value in a checksummed envelope.
pub type IndexTable = TableDefinition<'static, &'static [u8], &'static [u8]>;
type WritableTable<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

/// The records, by their keys.
pub const RECORDS_TABLE: IndexTable = IndexTable::new("records");
/// The records that this node has begun to write to their replicas, by their upload ids.
pub const INTENTS_TABLE: IndexTable = IndexTable::new("intents");
/// The records salvaged from a damaged index that may be old versions. Nothing reads them until an
/// operator accepts them with `glance store check --trust-index`.
const UNCONFIRMED_SALVAGE_TABLE: IndexTable = IndexTable::new("unconfirmed");
/// This table holds the index's totals under [`TOTALS_KEY`], and its commit stamp under
/// [`COMMIT_COUNT_AND_DAMAGE_KEY`].
pub const TOTALS_TABLE: IndexTable = IndexTable::new("totals");
pub const TOTALS_KEY: &[u8] = b"";
pub const COMMIT_COUNT_AND_DAMAGE_KEY: &[u8] = b"stamp";

/// This byte follows the record in a stored write intent, so that a salvage can tell the two apart.
pub const WRITE_INTENT_MARKER_BYTE: u8 = 1;

/// A write intent as it is stored. It is read back as a plain record, which ignores the marker.
#[derive(Serialize, Deserialize)]
struct WriteIntent {
    record: ObjectRecord,
    marker: u8,
}

impl FirstVersion for WriteIntent {}

impl Stored for WriteIntent {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = ObjectRecord::MAGIC;
    const REMEDY: &str = ObjectRecord::REMEDY;
}

// A write intent is decoded as a record, so the two formats must get each new version together.
const _: () = assert!(WriteIntent::VERSION == ObjectRecord::VERSION);

/// Returns the error which says that the index is damaged, and so makes it be rebuilt.
pub fn corruption_error(reason: &str) -> redb::Error {
    redb::Error::Corrupted(reason.into())
}

/// Verifies and decodes a value from one of the index's tables.
pub fn decode<T: Stored>(bytes: &[u8]) -> Result<T, redb::Error> {
    envelope::decode_envelope(bytes, Path::new(T::FILE))
        .map_err(|_| corruption_error("a value fails its checksum"))
}

/// Verifies and decodes a record, and checks that it is stored under its own key.
pub fn decode_record(key: &[u8], bytes: &[u8]) -> Result<ObjectRecord, redb::Error> {
    let record: ObjectRecord = decode(bytes)?;
    if record.key.as_bytes() != key {
        return Err(corruption_error("a record lies under the wrong key"));
    }
    Ok(record)
}

/// The totals and the manifest, which are derived from the whole index and kept in memory.
#[derive(Clone, Default)]
pub struct IndexSummary {
    pub totals: IndexTotals,
    pub manifest: IndexManifest,
}

impl IndexSummary {
    /// Counts a record, given its stored bytes, in the totals and the digest.
    pub fn count_record(&mut self, record: &ObjectRecord, sealed: &[u8]) {
        self.totals.add(record);
        self.manifest
            .records_digest
            .add_or_remove_record(RecordFingerprint::of(record.key.as_bytes(), sealed));
    }

    fn uncount_record(&mut self, record: &ObjectRecord, sealed: &[u8]) {
        self.totals.subtract(record);
        self.manifest
            .records_digest
            .add_or_remove_record(RecordFingerprint::of(record.key.as_bytes(), sealed));
    }
}

/// Applies edits in one write transaction, and keeps the totals and the manifest in step with them.
pub struct IndexWriter<'a> {
    transaction: &'a WriteTransaction,
    records_table: WritableTable<'a>,
    intents_table: WritableTable<'a>,
    pub summary: IndexSummary,
}

impl<'a> IndexWriter<'a> {
    pub fn new(
        transaction: &'a WriteTransaction,
        contents: IndexSummary,
    ) -> Result<Self, redb::Error> {
        let records = transaction.open_table(RECORDS_TABLE)?;
        let intents = transaction.open_table(INTENTS_TABLE)?;
        Ok(Self { transaction, records_table: records, intents_table: intents, summary: contents })
    }

    pub fn apply(&mut self, edit: &IndexEdit) -> Result<(), redb::Error> {
        match edit {
            IndexEdit::StoreRecord(record) => {
                self.store_record_unless_superseded(record, &envelope::encode_envelope(record))?
            }
            IndexEdit::RemoveRecord(key, version) => {
                if self.uncount_stored_record_unless_newer(key.as_bytes(), *version)? {
                    self.records_table.remove(key.as_bytes())?;
                }
            }
            IndexEdit::AddIntent(record) => {
                let intent =
                    WriteIntent { record: record.clone(), marker: WRITE_INTENT_MARKER_BYTE };
                self.intents_table
                    .insert(&record.version.upload.0[..], &*envelope::encode_envelope(&intent))?;
            }
            IndexEdit::RemoveIntent(upload) => {
                self.intents_table.remove(&upload.0[..])?;
            }
            IndexEdit::MarkDamaged(damage) => {
                let mut damage = damage.clone();
                // Only the latest damage is kept, so its possibly lost keys must include those of
                // any earlier damage that is not yet repaired.
                if self.possibly_lost_keys_mut().is_some_and(|earlier| !earlier.is_empty()) {
                    damage.possibly_lost_keys = PossiblyLostKeys::all_keys();
                }
                self.summary.manifest.commit_count_and_damage.latest_damage = Some(damage);
            }
            IndexEdit::SkipCommits { beyond } => {
                let commits = &mut self.summary.manifest.commit_count_and_damage.commit_count;
                *commits = (*commits)
                    .max(*beyond)
                    .saturating_add(CommitCountAndDamage::COMMIT_COUNT_JUMP_AFTER_LOSS);
            }
            IndexEdit::ClearPossiblyLostKeys {
                incident,
                accepts_salvaged_records: trusts_salvage,
            } => {
                self.clear_possibly_lost_keys(*incident, *trusts_salvage)?;
            }
        }
        Ok(())
    }

    /// Stores a record, unless the index has a later version of it.
    pub fn store_record_unless_superseded(
        &mut self,
        record: &ObjectRecord,
        sealed: &[u8],
    ) -> Result<(), redb::Error> {
        if self.uncount_stored_record_unless_newer(record.key.as_bytes(), record.version)? {
            self.records_table.insert(record.key.as_bytes(), sealed)?;
            self.summary.count_record(record, sealed);
        }
        Ok(())
    }

    /// Returns false if the index has a later version of the key. Otherwise it takes the key's
    /// record out of the totals and the digest, and the caller must then replace or remove that
    /// record.
    fn uncount_stored_record_unless_newer(
        &mut self,
        key: &[u8],
        version: ObjectVersion,
    ) -> Result<bool, redb::Error> {
        let Some(sealed) = self.records_table.get(key)? else { return Ok(true) };
        let old = decode_record(key, sealed.value())?;
        if old.version > version {
            return Ok(false);
        }
        self.summary.uncount_record(&old, sealed.value());
        Ok(true)
    }

    fn possibly_lost_keys_mut(&mut self) -> Option<&mut PossiblyLostKeys> {
        self.summary
            .manifest
            .commit_count_and_damage
            .latest_damage
            .as_mut()
            .map(|damage| &mut damage.possibly_lost_keys)
    }

    fn clear_possibly_lost_keys(
        &mut self,
        incident: u64,
        trusts_salvage: bool,
    ) -> Result<(), redb::Error> {
        match &mut self.summary.manifest.commit_count_and_damage.latest_damage {
            Some(damage)
                if damage.incident_id == incident && !damage.possibly_lost_keys.is_empty() =>
            {
                damage.possibly_lost_keys = PossiblyLostKeys::default();
            }
            _ => return Ok(()),
        }
        if trusts_salvage {
            for entry in self.transaction.open_table(UNCONFIRMED_SALVAGE_TABLE)?.iter()? {
                let (key, sealed) = entry?;
                self.store_record_unless_superseded(
                    &decode_record(key.value(), sealed.value())?,
                    sealed.value(),
                )?;
            }
        }
        self.transaction.delete_table(UNCONFIRMED_SALVAGE_TABLE)?;
        Ok(())
    }

    /// Finishes a salvage. It narrows the set of possibly lost keys as far as it can, and moves
    /// their records to the table of unconfirmed records, because they may be old versions.
    pub fn set_aside_unconfirmed_records(
        &mut self,
        mut damage: IndexDamage,
    ) -> Result<(), redb::Error> {
        for entry in self.records_table.iter()? {
            let (key, sealed) = entry?;
            let record = RecordFingerprint::of(key.value(), sealed.value());
            damage
                .possibly_lost_keys
                .narrow_bucket_to_one_key(&self.summary.manifest.records_digest, record);
        }
        let mut unconfirmed = self.transaction.open_table(UNCONFIRMED_SALVAGE_TABLE)?;
        for entry in
            self.records_table.extract_if(.., |key, _| damage.possibly_lost_keys.contains(key))?
        {
            let (key, sealed) = entry?;
            unconfirmed.insert(key.value(), sealed.value())?;
            self.summary.uncount_record(&decode(sealed.value())?, sealed.value());
        }
        damage.possibly_lost_keys.record_rebuilt_digest(&self.summary.manifest.records_digest);
        self.summary.manifest.commit_count_and_damage.latest_damage = Some(damage);
        Ok(())
    }

    /// Writes the totals and the commit stamp, and returns the contents that the index will have
    /// once the caller has committed the transaction.
    pub fn write_totals_and_finish(mut self) -> Result<IndexSummary, redb::Error> {
        let IndexManifest { commit_count_and_damage: stamp, records_digest: digest } =
            &mut self.summary.manifest;
        stamp.commit_count = stamp.commit_count.saturating_add(1);
        if let Some(damage) = &mut stamp.latest_damage {
            damage.possibly_lost_keys.remove_restored_buckets(digest);
        }
        let mut table = self.transaction.open_table(TOTALS_TABLE)?;
        table.insert(COMMIT_COUNT_AND_DAMAGE_KEY, &*envelope::encode_envelope(stamp))?;
        table.insert(TOTALS_KEY, &*envelope::encode_envelope(&self.summary.totals))?;
        Ok(self.summary)
    }
}
