//! The tables of the index, and how one transaction changes them.

use std::path::Path;

use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::digest::{Fingerprint, Gaps};
use super::manifest::{Damage, Manifest, Stamp};
use super::{Edit, INTENT_MARKER, Record, Totals};
use crate::base::envelope::{self, Stored};

pub type Table = TableDefinition<'static, &'static [u8], &'static [u8]>;
type OpenTable<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

pub const RECORDS: Table = Table::new("records");
pub const INTENTS: Table = Table::new("intents");
/// Salvaged records that may be old versions. Nothing reads them until an operator trusts them.
const UNCONFIRMED: Table = Table::new("unconfirmed");
/// It holds the totals and the stamp, under the keys below.
pub const TOTALS: Table = Table::new("totals");
pub const TOTALS_KEY: &[u8] = b"";
pub const STAMP_KEY: &[u8] = b"stamp";

/// An intent as it is stored. It is read as a record, which ignores the marker.
#[derive(Serialize, Deserialize)]
struct Intent {
    record: Record,
    marker: u8,
}

impl Stored for Intent {
    const FILE: &str = Record::FILE;
    const MAGIC: [u8; 8] = Record::MAGIC;
    const VERSION: u32 = Record::VERSION;
    const REMEDY: &str = Record::REMEDY;
}

pub fn corrupted(reason: &str) -> redb::Error {
    redb::Error::Corrupted(reason.into())
}

pub fn decode<T: Stored>(bytes: &[u8]) -> Result<T, redb::Error> {
    envelope::unseal(bytes, Path::new(T::FILE)).map_err(|_| corrupted("a value fails its checksum"))
}

pub fn decode_record(key: &[u8], bytes: &[u8]) -> Result<Record, redb::Error> {
    let record: Record = decode(bytes)?;
    if record.key.bytes() != key {
        return Err(corrupted("a record lies under the wrong key"));
    }
    Ok(record)
}

/// What is derived from the whole index, and kept in memory.
#[derive(Clone, Default)]
pub struct Contents {
    pub totals: Totals,
    pub manifest: Manifest,
}

impl Contents {
    pub fn add(&mut self, record: &Record, sealed: &[u8]) {
        self.totals.count(record, 1);
        self.manifest.digest.toggle(Fingerprint::of(record.key.bytes(), sealed));
    }

    fn subtract(&mut self, record: &Record, sealed: &[u8]) {
        self.totals.count(record, -1);
        self.manifest.digest.toggle(Fingerprint::of(record.key.bytes(), sealed));
    }
}

pub struct Writer<'a> {
    transaction: &'a WriteTransaction,
    records: OpenTable<'a>,
    intents: OpenTable<'a>,
    pub contents: Contents,
}

impl<'a> Writer<'a> {
    pub fn new(transaction: &'a WriteTransaction, contents: Contents) -> Result<Self, redb::Error> {
        let records = transaction.open_table(RECORDS)?;
        let intents = transaction.open_table(INTENTS)?;
        Ok(Self { transaction, records, intents, contents })
    }

    pub fn apply(&mut self, edit: &Edit) -> Result<(), redb::Error> {
        match edit {
            Edit::Keep(record) => self.keep(record, &envelope::seal(record))?,
            Edit::Release(key, version) => {
                if self.make_way(key.bytes(), *version)? {
                    self.records.remove(key.bytes())?;
                }
            }
            Edit::Intend(record) => {
                let intent = Intent { record: record.clone(), marker: INTENT_MARKER };
                self.intents.insert(&record.version.upload.0[..], &*envelope::seal(&intent))?;
            }
            Edit::Fulfil(upload) => drop(self.intents.remove(&upload.0[..])?),
            Edit::NoteDamage(damage) => {
                let mut damage = damage.clone();
                if self.gaps().is_some_and(|earlier| !earlier.is_empty()) {
                    damage.gaps = Gaps::everywhere();
                }
                self.contents.manifest.stamp.damage = Some(damage);
            }
            Edit::SkipCommits { beyond } => {
                let commits = &mut self.contents.manifest.stamp.commits;
                *commits = (*commits).max(*beyond).saturating_add(Stamp::SKIP);
            }
            Edit::CloseGaps { incident, trusts_salvage } => {
                self.close_gaps(*incident, *trusts_salvage)?;
            }
        }
        Ok(())
    }

    /// Stores a record, unless a later version is there.
    pub fn keep(&mut self, record: &Record, sealed: &[u8]) -> Result<(), redb::Error> {
        if self.make_way(record.key.bytes(), record.version)? {
            self.records.insert(record.key.bytes(), sealed)?;
            self.contents.add(record, sealed);
        }
        Ok(())
    }

    /// Returns false if the key has a later version. Otherwise it stops counting the key's record,
    /// which the caller must then replace or remove.
    fn make_way(&mut self, key: &[u8], version: super::Version) -> Result<bool, redb::Error> {
        let Some(sealed) = self.records.get(key)? else { return Ok(true) };
        let old = decode_record(key, sealed.value())?;
        if old.version > version {
            return Ok(false);
        }
        self.contents.subtract(&old, sealed.value());
        Ok(true)
    }

    fn gaps(&mut self) -> Option<&mut Gaps> {
        self.contents.manifest.stamp.damage.as_mut().map(|damage| &mut damage.gaps)
    }

    fn close_gaps(&mut self, incident: u64, trusts_salvage: bool) -> Result<(), redb::Error> {
        match &mut self.contents.manifest.stamp.damage {
            Some(damage) if damage.incident == incident && !damage.gaps.is_empty() => {
                damage.gaps = Gaps::default();
            }
            _ => return Ok(()),
        }
        if trusts_salvage {
            for entry in self.transaction.open_table(UNCONFIRMED)?.iter()? {
                let (key, sealed) = entry?;
                self.keep(&decode_record(key.value(), sealed.value())?, sealed.value())?;
            }
        }
        self.transaction.delete_table(UNCONFIRMED)?;
        Ok(())
    }

    /// Ends a salvage. It narrows the gaps as far as it can, and sets aside the records in them.
    pub fn set_aside_unconfirmed(&mut self, mut damage: Damage) -> Result<(), redb::Error> {
        for entry in self.records.iter()? {
            let (key, sealed) = entry?;
            let record = Fingerprint::of(key.value(), sealed.value());
            damage.gaps.narrow(&self.contents.manifest.digest, record);
        }
        let mut unconfirmed = self.transaction.open_table(UNCONFIRMED)?;
        for entry in self.records.extract_if(.., |key, _| damage.gaps.cover(key))? {
            let (key, sealed) = entry?;
            unconfirmed.insert(key.value(), sealed.value())?;
            self.contents.subtract(&decode(sealed.value())?, sealed.value());
        }
        damage.gaps.note_rebuilt(&self.contents.manifest.digest);
        self.contents.manifest.stamp.damage = Some(damage);
        Ok(())
    }

    /// Returns the contents as they will be once the caller has committed the transaction.
    pub fn finish(mut self) -> Result<Contents, redb::Error> {
        let Manifest { stamp, digest } = &mut self.contents.manifest;
        stamp.commits = stamp.commits.saturating_add(1);
        if let Some(damage) = &mut stamp.damage {
            damage.gaps.close_filled(digest);
        }
        let mut table = self.transaction.open_table(TOTALS)?;
        table.insert(STAMP_KEY, &*envelope::seal(stamp))?;
        table.insert(TOTALS_KEY, &*envelope::seal(&self.contents.totals))?;
        Ok(self.contents)
    }
}
