//! The records that a node holds, and the writes that it has begun, in one redb file.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition};

use super::batches::Batches;
use super::object::{Content, UploadId, Version};
use super::{Key, Listed, Medium, Record};
use crate::envelope::{self, Stored, StoredError};

type Table = TableDefinition<'static, &'static [u8], &'static [u8]>;

const RECORDS: Table = Table::new("records");
const INTENTS: Table = Table::new("intents");
const TOTALS: Table = Table::new("totals");
/// For the top of the tree. The kernel caches the rest, and can give that memory back.
const CACHE: usize = 256 << 10;
const PAGE: usize = 1000;
/// A file that is given up when the disk is full, so that objects can still be removed.
const BALLAST: (&str, usize) = ("ballast", 1 << 20);

pub enum Edit {
    /// Unless a later version is here.
    Keep(Record),
    /// The same.
    Release(Key, Version),
    Intend(Record),
    Fulfil(UploadId),
}

#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Totals {
    records: u64,
    /// The objects that are kept in their records, and their bytes.
    small: (u64, u64),
}

impl Stored for Totals {
    const FILE: &str = Record::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-IDX";
    const VERSION: u32 = 1;
    const REMEDY: &str = "run `glance node remove` for this node on another, and let it join anew";
}

// An older version would take newer records for damage, so it must refuse their whole file.
const _: () = assert!(Totals::VERSION >= Record::VERSION);

impl Totals {
    fn count(&mut self, record: &Record, sign: i64) {
        let add = |total: &mut u64, amount: usize| {
            *total = total.saturating_add_signed(sign * amount as i64)
        };
        add(&mut self.records, 1);
        if let Content::Inline(bytes) = &record.content {
            add(&mut self.small.0, 1);
            add(&mut self.small.1, bytes.len());
        }
    }
}

pub struct Index {
    medium: Arc<dyn Medium>,
    dir: PathBuf,
    /// `None` before its first use, and after an error.
    database: RwLock<Option<Database>>,
    exists: AtomicBool,
    totals: Mutex<Totals>,
    /// Each is made, or refused with a reason.
    pub edits: Batches<Vec<Edit>, Result<(), String>>,
    pub reads: Batches<Key, Option<Record>>,
    has_met_damage: AtomicBool,
}

/// Looks before the file is opened for writing, which changes it.
fn refuse_if_newer(medium: &dyn Medium, file: &Path) -> Result<(), String> {
    let totals = || {
        let database = medium.closed_database(file)?;
        let table = database.begin_read().ok()?.open_table(TOTALS).ok()?;
        Some(envelope::unseal::<Totals>(table.get(&[][..]).ok()??.value(), file))
    };
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(totals)) {
        Ok(Some(Err(newer @ StoredError::Newer { .. }))) => Err(newer.to_string()),
        _ => Ok(()),
    }
}

impl Index {
    /// A node that has lost its records must not vote as if there had been none.
    pub fn open(medium: Arc<dyn Medium>, dir: PathBuf, must_exist: bool) -> Result<Self, String> {
        let file = dir.join(Record::FILE);
        let exists = medium
            .read(&file, Some(1))
            .map_or_else(|it| it.kind() != std::io::ErrorKind::NotFound, |it| !it.is_empty());
        if must_exist && !exists {
            return Err(format!("{} is missing; {}", file.display(), Totals::REMEDY));
        }
        refuse_if_newer(&*medium, &file)?;
        let (database, totals, edits, reads, has_met_damage) = Default::default();
        let index = Self {
            medium,
            dir,
            database,
            exists: exists.into(),
            totals,
            edits,
            reads,
            has_met_damage,
        };
        let totals =
            index.reading(TOTALS, |table| Ok(table.get(&[][..])?.map(|it| it.value().to_vec())));
        if let Some(bytes) =
            totals.map_err(|reason| format!("{reason}; if that lasts, {}", Totals::REMEDY))?
        {
            *index.totals.lock() =
                envelope::unseal(&bytes, &file).map_err(|error| error.to_string())?;
        }
        Ok(index)
    }

    pub fn create(&self) -> Result<(), String> {
        if self.exists.load(Relaxed) { Ok(()) } else { self.commit(&[]) }
    }

    /// After an error the file is opened again, since redb then refuses all else.
    fn using<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, String> {
        let file = self.dir.join(Record::FILE);
        let attempt = || {
            loop {
                if let Some(database) = &*self.database.read() {
                    return work(database);
                }
                let mut slot = self.database.write();
                if slot.is_none() {
                    *slot = Some(
                        self.medium.database(&file, Database::builder().set_cache_size(CACHE))?,
                    );
                    self.medium.sync_dir(&self.dir)?;
                }
            }
        };
        // On some damage, redb panics.
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(attempt));
        let outcome =
            outcome.map_or(Err("it is damaged".into()), |it| it.map_err(|error| error.to_string()));
        outcome.map_err(|reason| {
            self.database.write().take();
            format!("cannot use {}: {reason}", file.display())
        })
    }

    fn reading<T: Default>(
        &self,
        table: Table,
        read: impl FnOnce(&redb::ReadOnlyTable<&[u8], &[u8]>) -> Result<T, redb::Error>,
    ) -> Result<T, String> {
        if !self.exists.load(Relaxed) {
            return Ok(T::default());
        }
        self.using(|database| match database.begin_read()?.open_table(table) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(T::default()),
            table => read(&table?),
        })
    }

    fn decode(&self, bytes: &[u8]) -> Result<Record, String> {
        envelope::unseal(bytes, &self.dir.join(Record::FILE)).map_err(|error| {
            self.has_met_damage.store(true, Relaxed);
            error.to_string()
        })
    }

    /// Since it was last asked.
    pub fn has_met_damage(&self) -> bool {
        self.has_met_damage.swap(false, Relaxed)
    }

    pub fn get(&self, key: &Key) -> Result<Option<Record>, String> {
        self.get_all([key])?.pop().flatten().transpose()
    }

    /// In one transaction. It gives nothing if there are no records yet.
    fn get_all<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Key>,
    ) -> Result<Vec<Option<Result<Record, String>>>, String> {
        self.reading(RECORDS, |table| {
            let get = |key: &Key| Ok(table.get(key.bytes())?.map(|it| self.decode(it.value())));
            keys.into_iter().map(get).collect()
        })
    }

    /// With whether there is more.
    pub fn page(&self, prefix: &[u8], after: &[u8]) -> Result<(Vec<Listed>, bool), String> {
        let from = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        self.reading(RECORDS, |table| {
            let mut page = Vec::new();
            for entry in table.range((from, Bound::Unbounded))? {
                let (key, value) = entry?;
                if page.len() == PAGE || !key.value().starts_with(prefix) {
                    return Ok((page, key.value().starts_with(prefix)));
                }
                let listed = |it: Record| Listed {
                    size: it.size(),
                    etag: it.etag(),
                    key: it.key,
                    version: it.version,
                    modified: it.modified,
                };
                page.extend(self.decode(value.value()).map(listed));
            }
            Ok((page, false))
        })
    }

    pub fn intents(&self) -> Result<Vec<Record>, String> {
        let each = self.reading(INTENTS, |table| {
            table.iter()?.map(|it| Ok(self.decode(it?.1.value()))).collect()
        });
        each.and_then(|each: Vec<_>| each.into_iter().collect())
    }

    pub fn is_empty(&self) -> Result<bool, String> {
        Ok(self.reading(RECORDS, |table| Ok(table.len()?))? == 0 && self.intents()?.is_empty())
    }

    /// The records, and the count and bytes of the objects that are kept in theirs.
    pub fn totals(&self) -> (u64, (u64, u64)) {
        let Totals { records, small } = *self.totals.lock();
        (records, small)
    }

    pub fn serve_reads(&self) {
        while let Some(batch) = self.reads.next() {
            let mut found = self.get_all(batch.iter().map(|(key, _)| key)).map(Vec::into_iter);
            for (key, waiter) in batch {
                // Each is tried alone after an error, so that a damaged page fails only its own keys.
                let record = match &mut found {
                    Ok(found) => found.next().flatten().transpose(),
                    Err(_) => self.get(&key),
                };
                drop(waiter.send(record));
            }
        }
    }

    pub fn serve_edits(&self) {
        while let Some(batch) = self.edits.next() {
            let is_cramped =
                self.medium.space(&self.dir).is_ok_and(|(_, free)| free < 2 * BALLAST.1 as u64);
            let grows = |edit: &Edit| matches!(edit, Edit::Keep(it) | Edit::Intend(it) if it.size().is_some());
            let (refused, batch): (Vec<_>, Vec<_>) =
                batch.into_iter().partition(|(edits, _)| is_cramped && edits.iter().any(grows));
            for (_, waiter) in refused {
                let _ = waiter.send(Ok(Err(format!("the disk of {} is full", self.dir.display()))));
            }
            let ballast = self.dir.join(BALLAST.0);
            let _there_if_possible = match self.medium.read(&ballast, Some(0)) {
                Ok(_) if is_cramped && !batch.is_empty() => self.medium.remove(&ballast),
                Err(_) if !is_cramped => self.medium.write(&ballast, &[&vec![1; BALLAST.1]]),
                _ => Ok(()),
            };
            let edits: Vec<&Edit> = batch.iter().flat_map(|(edits, _)| edits).collect();
            let outcome = if edits.is_empty() { Ok(()) } else { self.commit(&edits) };
            batch.into_iter().for_each(|(_, waiter)| drop(waiter.send(outcome.clone().map(Ok))));
        }
    }

    fn commit(&self, edits: &[&Edit]) -> Result<(), String> {
        self.using(|database| {
            let writing = database.begin_write()?;
            let [mut records, mut intents, mut kept] = [
                writing.open_table(RECORDS)?,
                writing.open_table(INTENTS)?,
                writing.open_table(TOTALS)?,
            ];
            let totals =
                kept.get(&[][..])?.and_then(|it| envelope::unseal(it.value(), &self.dir).ok());
            let mut totals: Totals = totals.unwrap_or_default();
            for edit in edits {
                let (key, version) = match edit {
                    Edit::Keep(Record { key, version, .. }) | Edit::Release(key, version) => {
                        (key.bytes(), version)
                    }
                    Edit::Intend(record) => {
                        intents.insert(&record.version.upload.0[..], &*envelope::seal(record))?;
                        continue;
                    }
                    Edit::Fulfil(upload) => {
                        intents.remove(&upload.0[..])?;
                        continue;
                    }
                };
                let old: Option<Record> =
                    records.get(key)?.and_then(|it| envelope::unseal(it.value(), &self.dir).ok());
                if old.as_ref().is_some_and(|old| old.version > *version) {
                    continue;
                }
                old.inspect(|old| totals.count(old, -1));
                if let Edit::Keep(record) = edit {
                    totals.count(record, 1);
                    records.insert(key, &*envelope::seal(record))?;
                } else {
                    records.remove(key)?;
                }
            }
            kept.insert(&[][..], &*envelope::seal(&totals))?;
            drop((records, intents, kept));
            writing.commit()?;
            *self.totals.lock() = totals;
            self.exists.store(true, Relaxed);
            Ok(())
        })
    }
}
