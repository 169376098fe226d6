//! Opens the index only after verifying all of it, and builds a new index in place of a damaged
//! one.

use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable};

use super::checked_file::PageChecksummedFile;
use super::digest::PossiblyLostKeys;
use super::error::IndexError;
use super::manifest::{CommitCountAndDamage, IndexDamage, IndexManifest};
use super::tables::{
    COMMIT_COUNT_AND_DAMAGE_KEY, INTENTS_TABLE, IndexSummary, IndexTable, IndexWriter,
    RECORDS_TABLE, TOTALS_KEY, TOTALS_TABLE,
};
use super::tables::{corruption_error, decode, decode_record};
use super::totals::IndexTotals;
use super::{last_commit, salvage};
use crate::base::envelope::{self, Stored, StoredFileError};
use crate::store::model::ObjectRecord;
use crate::store::replica::disks::{OpenFile, StoreFileSystem};

/// redb's cache only needs to hold the top of its B-tree. The kernel caches the other pages, and
/// can give that memory back when it is needed.
const CACHE_BYTES: usize = 256 << 10;
/// A damaged index is kept under this name, followed by a number.
const DAMAGED_FILE_PREFIX: &str = "objects.damaged.";

/// An index that has been verified, and is ready for transactions.
pub struct OpenIndex {
    pub database: Database,
    pub file: Arc<PageChecksummedFile>,
}

/// An index that must be rebuilt before it can be used.
#[derive(Clone)]
pub struct DamagedIndex {
    /// The file from which records can be salvaged, or `None` if the file is missing.
    pub salvageable_file: Option<Arc<dyn OpenFile>>,
    pub reason: String,
}

/// A failure of the index, classified by whether a rebuild can cure it.
pub enum IndexFailure {
    Damaged(DamagedIndex),
    /// The file may be intact, but the disk failed or the file is from a newer version of Glance.
    Unavailable(IndexError),
}

/// The directory that holds the index, which is the node's state directory.
pub struct IndexDir {
    pub file_system: Arc<dyn StoreFileSystem>,
    pub path: PathBuf,
}

pub type ReadOnlyTable = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// Opens a table for reading. Returns `None` if no commit has created the table yet.
pub fn open_table(
    transaction: &ReadTransaction,
    table: IndexTable,
) -> Result<Option<ReadOnlyTable>, redb::Error> {
    match transaction.open_table(table) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

/// Runs the work and turns a panic into an error, because redb panics on some kinds of damage.
fn catch_redb_panic<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(corruption_error("it is malformed")))
}

fn database_builder(checks_integrity: bool) -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(checks_integrity);
    builder
}

impl IndexDir {
    /// Returns the path of the index's file.
    pub fn file(&self) -> PathBuf {
        self.path.join(ObjectRecord::FILE)
    }

    fn unavailable_error(&self, cause: impl std::fmt::Display) -> IndexError {
        IndexError::Unavailable { path: self.file(), reason: cause.to_string() }
    }

    /// Runs work on the index's file, and classifies any failure as damage or as a failure of the
    /// disk.
    pub fn run_detecting_damage<T>(
        &self,
        file: &PageChecksummedFile,
        work: impl FnOnce() -> Result<T, redb::Error>,
    ) -> Result<T, IndexFailure> {
        catch_redb_panic(work).map_err(|error| {
            let reason = match error {
                redb::Error::Corrupted(reason) => reason,
                other => other.to_string(),
            };
            match file.mark_damaged_unless_io_error(&reason) {
                Some(reason) => IndexFailure::Damaged(DamagedIndex {
                    salvageable_file: Some(file.raw_file.clone()),
                    reason,
                }),
                None => IndexFailure::Unavailable(self.unavailable_error(reason)),
            }
        })
    }

    /// Returns whether the directory has an index, a manifest, or a damaged index that was set
    /// aside.
    pub fn has_index_or_its_remains(&self) -> Result<bool, IndexError> {
        let names =
            self.file_system.list(&self.path).map_err(|error| self.unavailable_error(error))?;
        let is_index_file = |name: &String| {
            name == ObjectRecord::FILE
                || name == IndexManifest::FILE
                || name.starts_with(DAMAGED_FILE_PREFIX)
        };
        Ok(names.iter().any(is_index_file))
    }

    /// Opens the index after reading and verifying the whole file. `manifest` says what the file
    /// should hold, if that is known.
    pub fn open(
        &self,
        manifest: Option<&IndexManifest>,
    ) -> Result<(OpenIndex, IndexSummary), IndexFailure> {
        let unavailable =
            |error: io::Error| IndexFailure::Unavailable(self.unavailable_error(error));
        let damaged = |file, reason: &str| {
            IndexFailure::Damaged(DamagedIndex { salvageable_file: file, reason: reason.into() })
        };
        let handle = match self.file_system.open(&self.file()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(damaged(None, "it is missing"));
            }
            handle => handle.map_err(unavailable)?,
        };
        // After a failed sync the page cache holds pages that the disk lacks, and redb would trust
        // them.
        handle.sync().map_err(unavailable)?;
        handle.drop_cache();
        self.file_system.sync_dir(&self.path).map_err(unavailable)?;
        if handle.length().map_err(unavailable)? == 0 {
            return Err(damaged(Some(handle), "it is empty"));
        }

        // Opening a file for writing changes it. So a file that was closed cleanly is first
        // verified read-only, which keeps it untouched for a salvage if it is damaged.
        let file = PageChecksummedFile::new(handle);
        let read_only = catch_redb_panic(|| {
            Ok(database_builder(true).open_read_only_with_backend(file.redb_backend())?)
        });
        let mut contents = None;
        if let Ok(read_only) = read_only {
            contents = Some(self.verify_contents(&read_only, &file, manifest)?);
        }
        // A power cut can tear both the manifest and the last commit, and that does not count as
        // damage.
        let may_roll_back = manifest.is_some()
            || IndexManifest::file_starts_with_magic(&*self.file_system, &self.path);
        let database = self.run_detecting_damage(&file, || {
            let mut builder = database_builder(contents.is_none());
            if !may_roll_back {
                last_commit::verify_commit_slot_checksum(&file)?;
                last_commit::forbid_rollback(&mut builder);
            }
            match builder.create_with_backend(file.redb_backend()) {
                Err(redb::DatabaseError::RepairAborted) => {
                    Err(corruption_error(last_commit::DAMAGED_COMMIT_MESSAGE))
                }
                database => Ok(database?),
            }
        })?;
        let contents = match contents {
            Some(contents) => contents,
            None => self.verify_contents(&database, &file, manifest)?,
        };
        Ok((OpenIndex { database, file }, contents))
    }

    /// Decodes every record, and checks that the index is not behind its own totals or its
    /// manifest.
    fn verify_contents(
        &self,
        database: &impl ReadableDatabase,
        file: &PageChecksummedFile,
        manifest: Option<&IndexManifest>,
    ) -> Result<IndexSummary, IndexFailure> {
        let read_totals = || {
            let Some(table) = open_table(&database.begin_read()?, TOTALS_TABLE)? else {
                return Ok(None);
            };
            Ok(table.get(TOTALS_KEY)?.map(|sealed| sealed.value().to_vec()))
        };
        let sealed_totals = self.run_detecting_damage(file, read_totals)?;
        if let Some(sealed) = &sealed_totals
            && let Err(newer @ StoredFileError::Newer { .. }) =
                envelope::decode_envelope::<IndexTotals>(sealed, &self.file())
        {
            return Err(IndexFailure::Unavailable(IndexError::NewerFormat(Arc::new(newer))));
        }
        self.run_detecting_damage(file, || {
            let contents =
                verify_and_summarize_tables(&database.begin_read()?, manifest.is_none())?;
            let totals: Option<IndexTotals> = sealed_totals.as_deref().map(decode).transpose()?;
            if totals.unwrap_or_default().record_count > contents.totals.record_count {
                return Err(corruption_error("it has fewer records than it has counted"));
            }
            let commits = contents.manifest.commit_count_and_damage.commit_count;
            if manifest
                .is_some_and(|manifest| manifest.commit_count_and_damage.commit_count > commits)
            {
                return Err(corruption_error("it lacks its latest writes"));
            }
            Ok(contents)
        })
    }

    /// Creates an empty index.
    pub fn create(&self) -> Result<(), IndexError> {
        let create = || {
            let temporary = self.write_temporary_index(|_| Ok(()))?;
            Ok(self.rename_into_place(&temporary)?)
        };
        catch_redb_panic(create).map_err(|error| self.unavailable_error(error))
    }

    /// Builds an index from what can be salvaged, and keeps the damaged file under another name.
    pub fn rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&IndexManifest>,
        incident: u64,
    ) -> Result<(), IndexError> {
        let outcome = catch_redb_panic(|| self.try_rebuild(damaged, manifest, incident));
        outcome.map_err(|cause| IndexError::RebuildFailed {
            path: self.file(),
            damage: damaged.reason.clone(),
            cause: Arc::new(cause),
        })
    }

    fn try_rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&IndexManifest>,
        incident: u64,
    ) -> Result<(), redb::Error> {
        let names = self.file_system.list(&self.path)?;
        let numbers =
            names.iter().filter_map(|name| name.strip_prefix(DAMAGED_FILE_PREFIX)?.parse().ok());
        let last_kept: Option<u32> = numbers.max();
        let kept_path = |number: u64| self.path.join(format!("{DAMAGED_FILE_PREFIX}{number}"));
        let is_present = names.iter().any(|name| name == ObjectRecord::FILE);
        let keep_as = is_present.then(|| kept_path(u64::from(last_kept.unwrap_or(0)) + 1));
        let source = match (&damaged.salvageable_file, last_kept) {
            (Some(file), _) => Some(file.clone()),
            // The node may have crashed after it set the damaged file aside, and before it replaced
            // it.
            (None, Some(number)) => Some(self.file_system.open(&kept_path(number.into()))?),
            (None, None) => None,
        };
        let mut description =
            format!("the index {} was damaged ({})", self.file().display(), damaged.reason);
        if let Some(kept) = &keep_as {
            description += &format!(", and the old file is kept as {}", kept.display());
        }

        let temporary = self.write_temporary_index(|writer| {
            if let Some(source) = &source {
                salvage::scan_for_records(&**source, |record, sealed| {
                    writer.store_record_unless_superseded(&record, sealed)
                })?;
            }
            let salvaged = &mut writer.summary.manifest;
            let gaps = match manifest {
                Some(IndexManifest { commit_count_and_damage: stamp, records_digest: digest }) => {
                    salvaged.commit_count_and_damage.commit_count = stamp.commit_count;
                    let earlier_gaps = stamp
                        .latest_damage
                        .clone()
                        .map(|damage| damage.possibly_lost_keys)
                        .unwrap_or_default();
                    PossiblyLostKeys::from_digest_difference(
                        digest,
                        &earlier_gaps,
                        &salvaged.records_digest,
                    )
                }
                None => {
                    salvaged.commit_count_and_damage.commit_count =
                        CommitCountAndDamage::COMMIT_COUNT_JUMP_AFTER_LOSS;
                    PossiblyLostKeys::all_keys()
                }
            };
            writer.set_aside_unconfirmed_records(IndexDamage {
                incident_id: incident,
                description,
                possibly_lost_keys: gaps,
            })
        })?;
        if let Some(kept) = &keep_as {
            self.file_system.rename(&self.file(), kept)?;
            self.file_system.sync_dir(&self.path)?;
        }
        Ok(self.rename_into_place(&temporary)?)
    }

    /// Writes a new index under a temporary name, and returns its path. The name is temporary
    /// because redb refuses to open a file whose creation was interrupted.
    fn write_temporary_index(
        &self,
        fill: impl FnOnce(&mut IndexWriter) -> Result<(), redb::Error>,
    ) -> Result<PathBuf, redb::Error> {
        let temporary = self.file().with_extension("new");
        self.file_system.write(&temporary, &[])?;
        let file = PageChecksummedFile::new(self.file_system.open(&temporary)?);
        let database = database_builder(false).create_with_backend(file.redb_backend())?;
        let transaction = database.begin_write()?;
        let mut writer = IndexWriter::new(&transaction, IndexSummary::default())?;
        fill(&mut writer)?;
        writer.write_totals_and_finish()?;
        transaction.commit()?;
        database.close()?;
        Ok(temporary)
    }

    /// Durably renames a temporary index to the index's real name.
    fn rename_into_place(&self, temporary: &Path) -> io::Result<()> {
        self.file_system.rename(temporary, &self.file())?;
        self.file_system.sync_dir(&self.path)
    }
}

/// Decodes every value in the index, and computes its totals and digest.
///
/// With `looks_up_keys` it also tests that the B-tree leads to each record, because a version of
/// Glance that kept no manifest may have copied damage into pages with good checksums.
fn verify_and_summarize_tables(
    transaction: &ReadTransaction,
    looks_up_keys: bool,
) -> Result<IndexSummary, redb::Error> {
    let mut contents = IndexSummary::default();
    if let Some(records) = open_table(transaction, RECORDS_TABLE)? {
        for entry in records.iter()? {
            let (key, sealed) = entry?;
            contents.count_record(&decode_record(key.value(), sealed.value())?, sealed.value());
            if looks_up_keys && records.get(key.value())?.is_none() {
                return Err(corruption_error("its keys are out of order"));
            }
        }
    }
    if let Some(intents) = open_table(transaction, INTENTS_TABLE)? {
        for entry in intents.iter()? {
            let (upload, sealed) = entry?;
            if decode::<ObjectRecord>(sealed.value())?.version.upload.0 != upload.value() {
                return Err(corruption_error("an unfinished write lies under the wrong key"));
            }
        }
    }
    if let Some(totals) = open_table(transaction, TOTALS_TABLE)?
        && let Some(sealed) = totals.get(COMMIT_COUNT_AND_DAMAGE_KEY)?
    {
        contents.manifest.commit_count_and_damage = decode(sealed.value())?;
    }
    Ok(contents)
}
