//! Opens the index only after verifying all of it, and builds a new one in place of a damaged one.

use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable};

use super::checked_file::CheckedFile;
use super::digest::Gaps;
use super::manifest::{Damage, Manifest, Stamp};
use super::tables::{Contents, INTENTS, RECORDS, STAMP_KEY, TOTALS, TOTALS_KEY, Table, Writer};
use super::tables::{corrupted, decode, decode_record};
use super::{Medium, Record, Totals, last_commit, salvage};
use crate::base::envelope::{self, Stored, StoredError};
use crate::store::OpenFile;

/// For the top of the tree. The kernel caches the rest, and can give that memory back.
const CACHE: usize = 256 << 10;
/// A damaged index is kept under this name, followed by a number.
const KEPT_PREFIX: &str = "objects.damaged.";

pub struct OpenIndex {
    pub database: Database,
    pub file: Arc<CheckedFile>,
}

#[derive(Clone)]
pub struct DamagedIndex {
    /// It is `None` if the file is missing.
    pub file: Option<Arc<dyn OpenFile>>,
    pub reason: String,
}

pub enum IndexError {
    Damaged(DamagedIndex),
    /// The file may be sound, but the disk failed or the file is from a newer version.
    Unavailable(String),
}

/// The state directory, in which the index lies.
pub struct IndexDir {
    pub medium: Arc<dyn Medium>,
    pub path: PathBuf,
}

pub type ReadOnlyTable = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Returns `None` if nothing has been committed yet.
pub fn open_table(
    transaction: &ReadTransaction,
    table: Table,
) -> Result<Option<ReadOnlyTable>, redb::Error> {
    match transaction.open_table(table) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

/// Turns a panic into an error, since redb panics on some damage.
fn without_panic<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(corrupted("it is malformed")))
}

fn builder(checks_integrity: bool) -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE).set_check_integrity_on_open(checks_integrity);
    builder
}

impl IndexDir {
    pub fn file(&self) -> PathBuf {
        self.path.join(Record::FILE)
    }

    fn cannot_use(&self, error: impl std::fmt::Display) -> String {
        format!("cannot use {}: {error}", self.file().display())
    }

    /// Runs work on the file, and tells damage from other failures.
    pub fn attempt<T>(
        &self,
        file: &CheckedFile,
        work: impl FnOnce() -> Result<T, redb::Error>,
    ) -> Result<T, IndexError> {
        without_panic(work).map_err(|error| {
            let reason = match error {
                redb::Error::Corrupted(reason) => reason,
                other => other.to_string(),
            };
            match file.blame(&reason) {
                Some(reason) => {
                    IndexError::Damaged(DamagedIndex { file: Some(file.file.clone()), reason })
                }
                None => IndexError::Unavailable(self.cannot_use(reason)),
            }
        })
    }

    /// Whether there is an index, or a sign that there has been one.
    pub fn has_had_index(&self) -> Result<bool, String> {
        let names = self.medium.list(&self.path).map_err(|error| self.cannot_use(error))?;
        let is_sign = |name: &String| {
            name == Record::FILE || name == Manifest::FILE || name.starts_with(KEPT_PREFIX)
        };
        Ok(names.iter().any(is_sign))
    }

    /// Reads the whole file. `manifest` says what it should hold, if that is known.
    pub fn open(&self, manifest: Option<&Manifest>) -> Result<(OpenIndex, Contents), IndexError> {
        let unavailable = |error: io::Error| IndexError::Unavailable(self.cannot_use(error));
        let damaged =
            |file, reason: &str| IndexError::Damaged(DamagedIndex { file, reason: reason.into() });
        let handle = match self.medium.open(&self.file()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(damaged(None, "it is missing"));
            }
            handle => handle.map_err(unavailable)?,
        };
        // After a failed sync the cache holds pages that the disk lacks, and redb would believe them.
        handle.sync().map_err(unavailable)?;
        handle.drop_cache();
        self.medium.sync_dir(&self.path).map_err(unavailable)?;
        if handle.length().map_err(unavailable)? == 0 {
            return Err(damaged(Some(handle), "it is empty"));
        }

        // Opening a file for writing changes it. One that was closed properly can be read first.
        let file = CheckedFile::new(handle);
        let closed =
            without_panic(|| Ok(builder(true).open_read_only_with_backend(file.backend())?));
        let mut contents = None;
        if let Ok(closed) = closed {
            contents = Some(self.survey(&closed, &file, manifest)?);
        }
        // A power cut can tear the manifest and the last commit together, which is no damage.
        let may_roll_back = manifest.is_some() || Manifest::is_present(&*self.medium, &self.path);
        let database = self.attempt(&file, || {
            let mut builder = builder(contents.is_none());
            if !may_roll_back {
                last_commit::verify_slot(&file)?;
                last_commit::forbid_rollback(&mut builder);
            }
            match builder.create_with_backend(file.backend()) {
                Err(redb::DatabaseError::RepairAborted) => Err(corrupted(last_commit::IS_DAMAGED)),
                database => Ok(database?),
            }
        })?;
        let contents = match contents {
            Some(contents) => contents,
            None => self.survey(&database, &file, manifest)?,
        };
        Ok((OpenIndex { database, file }, contents))
    }

    fn survey(
        &self,
        database: &impl ReadableDatabase,
        file: &CheckedFile,
        manifest: Option<&Manifest>,
    ) -> Result<Contents, IndexError> {
        let read_totals = || {
            let Some(table) = open_table(&database.begin_read()?, TOTALS)? else { return Ok(None) };
            Ok(table.get(TOTALS_KEY)?.map(|sealed| sealed.value().to_vec()))
        };
        let sealed_totals = self.attempt(file, read_totals)?;
        if let Some(sealed) = &sealed_totals
            && let Err(newer @ StoredError::Newer { .. }) =
                envelope::unseal::<Totals>(sealed, &self.file())
        {
            return Err(IndexError::Unavailable(newer.to_string()));
        }
        self.attempt(file, || {
            let contents = read_contents(&database.begin_read()?, manifest.is_none())?;
            let totals: Option<Totals> = sealed_totals.as_deref().map(decode).transpose()?;
            if totals.unwrap_or_default().records > contents.totals.records {
                return Err(corrupted("it has fewer records than it has counted"));
            }
            let commits = contents.manifest.stamp.commits;
            if manifest.is_some_and(|manifest| manifest.stamp.commits > commits) {
                return Err(corrupted("it lacks its latest writes"));
            }
            Ok(contents)
        })
    }

    /// Creates an empty index.
    pub fn create(&self) -> Result<(), String> {
        let create = || {
            let draft = self.write_draft(|_| Ok(()))?;
            Ok(self.install(&draft)?)
        };
        without_panic(create).map_err(|error| self.cannot_use(error))
    }

    /// Builds an index from what can be salvaged, and keeps the damaged file under another name.
    pub fn rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&Manifest>,
        incident: u64,
    ) -> Result<(), String> {
        without_panic(|| self.try_rebuild(damaged, manifest, incident)).map_err(|error| {
            format!(
                "{} is damaged ({}), and cannot be rebuilt: {error}; see that its disk works, \
                 and has room for a second copy of it",
                self.file().display(),
                damaged.reason
            )
        })
    }

    fn try_rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&Manifest>,
        incident: u64,
    ) -> Result<(), redb::Error> {
        let names = self.medium.list(&self.path)?;
        let numbers = names.iter().filter_map(|name| name.strip_prefix(KEPT_PREFIX)?.parse().ok());
        let last_kept: Option<u32> = numbers.max();
        let kept_path = |number: u64| self.path.join(format!("{KEPT_PREFIX}{number}"));
        let is_present = names.iter().any(|name| name == Record::FILE);
        let keep_as = is_present.then(|| kept_path(u64::from(last_kept.unwrap_or(0)) + 1));
        let source = match (&damaged.file, last_kept) {
            (Some(file), _) => Some(file.clone()),
            // A crash may have come between setting a damaged file aside and replacing it.
            (None, Some(number)) => Some(self.medium.open(&kept_path(number.into()))?),
            (None, None) => None,
        };
        let mut description =
            format!("the index {} was damaged ({})", self.file().display(), damaged.reason);
        if let Some(kept) = &keep_as {
            description += &format!(", and the old file is kept as {}", kept.display());
        }

        let draft = self.write_draft(|writer| {
            if let Some(source) = &source {
                salvage::scan(&**source, |record, sealed| writer.keep(&record, sealed))?;
            }
            let mut gaps = Gaps::everywhere();
            writer.contents.manifest.stamp.commits = Stamp::SKIP;
            if let Some(Manifest { stamp, digest }) = manifest {
                let earlier = stamp.damage.clone().map(|damage| damage.gaps).unwrap_or_default();
                gaps = Gaps::between(digest, &earlier, &writer.contents.manifest.digest);
                writer.contents.manifest.stamp.commits = stamp.commits;
            }
            writer.set_aside_unconfirmed(Damage { incident, description, gaps })
        })?;
        if let Some(kept) = &keep_as {
            self.medium.rename(&self.file(), kept)?;
            self.medium.sync_dir(&self.path)?;
        }
        Ok(self.install(&draft)?)
    }

    /// redb refuses a file whose making was cut short, so each is made under another name.
    fn write_draft(
        &self,
        fill: impl FnOnce(&mut Writer) -> Result<(), redb::Error>,
    ) -> Result<PathBuf, redb::Error> {
        let draft = self.file().with_extension("new");
        self.medium.write(&draft, &[])?;
        let file = CheckedFile::new(self.medium.open(&draft)?);
        let database = builder(false).create_with_backend(file.backend())?;
        let transaction = database.begin_write()?;
        let mut writer = Writer::new(&transaction, Contents::default())?;
        fill(&mut writer)?;
        writer.finish()?;
        transaction.commit()?;
        database.close()?;
        Ok(draft)
    }

    fn install(&self, draft: &Path) -> io::Result<()> {
        self.medium.rename(draft, &self.file())?;
        self.medium.sync_dir(&self.path)
    }
}

/// Decodes every value. A version of Glance that kept no manifest may have copied damage into pages
/// with good checksums, so `looks_up_keys` also tests that the tree leads to each record.
fn read_contents(
    transaction: &ReadTransaction,
    looks_up_keys: bool,
) -> Result<Contents, redb::Error> {
    let mut contents = Contents::default();
    if let Some(records) = open_table(transaction, RECORDS)? {
        for entry in records.iter()? {
            let (key, sealed) = entry?;
            contents.add(&decode_record(key.value(), sealed.value())?, sealed.value());
            if looks_up_keys && records.get(key.value())?.is_none() {
                return Err(corrupted("its keys are out of order"));
            }
        }
    }
    if let Some(intents) = open_table(transaction, INTENTS)? {
        for entry in intents.iter()? {
            let (upload, sealed) = entry?;
            if decode::<Record>(sealed.value())?.version.upload.0 != upload.value() {
                return Err(corrupted("an unfinished write lies under the wrong key"));
            }
        }
    }
    if let Some(totals) = open_table(transaction, TOTALS)?
        && let Some(sealed) = totals.get(STAMP_KEY)?
    {
        contents.manifest.stamp = decode(sealed.value())?;
    }
    Ok(contents)
}
