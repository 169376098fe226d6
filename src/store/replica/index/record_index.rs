//! Serves reads and commits from a node's index of records. When an operation meets damage or an
//! I/O error, this reopens or rebuilds the file.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata};
use tokio::sync::Notify;
use tracing::{debug, warn};

use super::digest::PossiblyLostKeys;
use super::edit::IndexEdit;
use super::error::IndexError;
use super::manifest::{IndexDamage, IndexManifest, ManifestWriter};
use super::recovery::{DamagedIndex, IndexDir, IndexFailure, OpenIndex, ReadOnlyTable, open_table};
use super::tables::{
    INTENTS_TABLE, IndexSummary, IndexTable, IndexWriter, RECORDS_TABLE, corruption_error, decode,
    decode_record,
};
use super::totals::IndexTotals;
use crate::store::model::{ObjectKey, ObjectRecord, RecordPage};
use crate::store::replica::disks::StoreFileSystem;
use crate::store::replica::group_commit::BatchQueue;

/// After a rebuild has failed, operations fail for this long before another rebuild is attempted.
const REBUILD_RETRY_DELAY: Duration = Duration::from_secs(5);
const MAX_RECORDS_PER_PAGE: usize = 1000;
/// This file reserves space. It is deleted when the disk is full, so that objects can still be
/// removed.
const RESERVED_SPACE_FILE: &str = "ballast";
const RESERVED_SPACE_BYTES: usize = 1 << 20;

/// Whether the index's file can be used.
enum FileState {
    /// The file has not been opened yet, or has had an I/O error, after which redb refuses all use.
    Closed,
    Open(OpenIndex),
    Damaged(DamagedIndex),
}

/// The state that changes only when a transaction commits, or the file is opened.
#[derive(Default)]
struct CommittedState {
    /// This is `None` until the index has been opened, unless its manifest could be read before
    /// that.
    contents: Option<IndexSummary>,
    manifest_writer: ManifestWriter,
    /// The highest count of commits that an earlier run of the node can have saved on a disk if
    /// nothing was lost. It is the count when the index was first opened, or when the count last
    /// skipped ahead.
    max_expected_disk_watermark: Option<u64>,
    /// Whether this run has rebuilt the index without a manifest, and so reported all keys as lost.
    was_rebuilt_without_manifest: bool,
}

/// The last attempt to rebuild the index, which failed.
#[derive(Clone)]
struct FailedRebuild {
    failed_at: Instant,
    error: IndexError,
}

/// The records that one node stores. Methods that read or commit block while they wait for the
/// disk.
pub struct RecordIndex {
    dir: IndexDir,
    incident_id_generator: Box<dyn Fn() -> u64 + Send + Sync>,
    file_state: RwLock<FileState>,
    is_file_created: AtomicBool,
    /// This lock is held throughout a commit, and is always taken after `file_state`.
    committed_state: Mutex<CommittedState>,
    // The next three fields are copies from `committed`, for callers that must not wait for the
    // disk.
    commit_count: AtomicU64,
    totals: Mutex<IndexTotals>,
    latest_damage: Mutex<Option<Arc<IndexDamage>>>,
    last_failed_rebuild: Mutex<Option<FailedRebuild>>,
    /// Wakes one waiter after each commit.
    pub commit_signal: Notify,
    /// The edits that wait for [`Self::commit_pending_edits`] to commit them.
    pub pending_edits: BatchQueue<Vec<IndexEdit>, Result<(), IndexError>>,
    /// The keys that wait for [`Self::serve_pending_reads`] to look them up.
    pub pending_reads: BatchQueue<ObjectKey, Result<Option<ObjectRecord>, IndexError>>,
}

impl RecordIndex {
    /// Opens and verifies the index in a state directory, and rebuilds it if it is damaged.
    ///
    /// With `must_exist`, a missing file counts as lost, because a node must not take part in
    /// quorums as if it had never had records. `new_incident_id` must return random numbers.
    pub fn open(
        file_system: Arc<dyn StoreFileSystem>,
        path: PathBuf,
        must_exist: bool,
        new_incident_id: Box<dyn Fn() -> u64 + Send + Sync>,
    ) -> Result<Self, IndexError> {
        let manifest = IndexManifest::load(&*file_system, &path)?;
        let contents =
            manifest.map(|manifest| IndexSummary { manifest, totals: IndexTotals::default() });
        let dir = IndexDir { file_system, path };
        let exists = must_exist || dir.has_index_or_its_remains()?;
        let index = Self {
            dir,
            incident_id_generator: new_incident_id,
            file_state: RwLock::new(FileState::Closed),
            is_file_created: exists.into(),
            committed_state: Mutex::new(CommittedState { contents, ..CommittedState::default() }),
            commit_count: AtomicU64::default(),
            totals: Mutex::default(),
            latest_damage: Mutex::default(),
            last_failed_rebuild: Mutex::default(),
            commit_signal: Notify::new(),
            pending_edits: BatchQueue::default(),
            pending_reads: BatchQueue::default(),
        };
        if exists {
            index.ensure_open()?;
        }
        Ok(index)
    }

    /// Creates the index's file, unless it exists.
    pub fn create_if_absent(&self) -> Result<(), IndexError> {
        if self.exists() { Ok(()) } else { self.ensure_open() }
    }

    /// Returns whether the file has been created. That happens with the first disk or the first
    /// commit.
    pub fn exists(&self) -> bool {
        self.is_file_created.load(Relaxed)
    }

    fn ensure_open(&self) -> Result<(), IndexError> {
        self.with_open_index(|_| Ok(()))
    }

    /// Runs work on the index, which it opens if need be. If the work meets damage, it is run once
    /// more on the rebuilt index.
    fn with_open_index<T>(
        &self,
        work: impl Fn(&OpenIndex) -> Result<T, redb::Error>,
    ) -> Result<T, IndexError> {
        let mut has_met_damage = false;
        loop {
            let state = self.file_state.read();
            let FileState::Open(open) = &*state else {
                drop(state);
                self.open_creating_or_rebuilding(&mut self.file_state.write())?;
                continue;
            };
            let failure = match self.dir.run_detecting_damage(&open.file, || work(open)) {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            let failed_file = open.file.clone();
            drop(state);
            let mut state = self.file_state.write();
            // Another thread may have met the same failure, and have opened the index again
            // already.
            if matches!(&*state, FileState::Open(open) if Arc::ptr_eq(&open.file, &failed_file)) {
                *state = match &failure {
                    IndexFailure::Damaged(damaged) => FileState::Damaged(damaged.clone()),
                    IndexFailure::Unavailable(_) => FileState::Closed,
                };
            }
            match failure {
                IndexFailure::Damaged(_) if !has_met_damage => has_met_damage = true,
                failure => return Err(self.to_error(failure)),
            }
        }
    }

    /// Converts a failure that a rebuild has not cured into the error that callers get.
    fn to_error(&self, failure: IndexFailure) -> IndexError {
        match failure {
            IndexFailure::Unavailable(error) => error,
            IndexFailure::Damaged(DamagedIndex { reason, .. }) => {
                IndexError::DamagedAfterRebuild { path: self.dir.file(), reason }
            }
        }
    }

    /// Leaves the index open, or fails. It creates or rebuilds the file if need be.
    fn open_creating_or_rebuilding(&self, state: &mut FileState) -> Result<(), IndexError> {
        if matches!(state, FileState::Open(_)) {
            return Ok(());
        }
        let mut committed = self.committed_state.lock();
        if !self.exists() {
            self.dir.create()?;
            self.is_file_created.store(true, Relaxed);
        }
        let manifest = committed.contents.as_ref().map(|contents| &contents.manifest);
        let mut opened = match state {
            FileState::Damaged(damaged) => Err(IndexFailure::Damaged(damaged.clone())),
            _ => self.dir.open(manifest),
        };
        let mut was_rebuilt_without_manifest = false;
        if let Err(IndexFailure::Damaged(damaged)) = &opened {
            was_rebuilt_without_manifest = manifest.is_none();
            *state = FileState::Damaged(damaged.clone());
            self.rebuild(damaged, manifest)?;
            *state = FileState::Closed;
            opened = self.dir.open(manifest);
        }
        let (open, contents) = opened.map_err(|failure| self.to_error(failure))?;
        committed.was_rebuilt_without_manifest |= was_rebuilt_without_manifest;
        committed
            .max_expected_disk_watermark
            .get_or_insert(contents.manifest.commit_count_and_damage.commit_count);
        self.update_manifest_and_cached_state(&mut committed, contents);
        *state = FileState::Open(open);
        Ok(())
    }

    fn rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&IndexManifest>,
    ) -> Result<(), IndexError> {
        match self.last_failed_rebuild.lock().clone() {
            Some(last) if last.failed_at.elapsed() < REBUILD_RETRY_DELAY => return Err(last.error),
            Some(_) => {}
            None => {
                let file = self.dir.file();
                warn!("{} is damaged ({}); rebuilding it", file.display(), damaged.reason);
            }
        }
        let outcome = self.dir.rebuild(damaged, manifest, (self.incident_id_generator)());
        let error = outcome.clone().err();
        *self.last_failed_rebuild.lock() =
            error.map(|error| FailedRebuild { failed_at: Instant::now(), error });
        outcome
    }

    /// Updates the manifest and the in-memory copies to what the file durably holds.
    fn update_manifest_and_cached_state(
        &self,
        committed: &mut CommittedState,
        contents: IndexSummary,
    ) {
        self.commit_count.store(contents.manifest.commit_count_and_damage.commit_count, Relaxed);
        *self.totals.lock() = contents.totals;
        *self.latest_damage.lock() =
            contents.manifest.commit_count_and_damage.latest_damage.clone().map(Arc::new);
        committed.manifest_writer.write(&*self.dir.file_system, &self.dir.path, &contents.manifest);
        committed.contents = Some(contents);
    }

    /// Returns a number of commits that no crash can undo.
    pub fn durable_commit_count(&self) -> u64 {
        self.commit_count.load(Relaxed)
    }

    /// Records a loss of records if `watermark`, the count of commits that an earlier run of the
    /// node saved on `disk`, is ahead of the index.
    pub fn mark_damaged_if_behind_watermark(
        &self,
        watermark: u64,
        disk: &Path,
    ) -> Result<(), IndexError> {
        let committed = self.committed_state.lock();
        if committed.max_expected_disk_watermark.is_some_and(|highest| watermark <= highest) {
            return Ok(());
        }
        let is_loss_already_reported = committed.was_rebuilt_without_manifest;
        drop(committed);
        let mut edits = vec![IndexEdit::SkipCommits { beyond: watermark }];
        if !is_loss_already_reported {
            edits.push(IndexEdit::MarkDamaged(IndexDamage {
                incident_id: (self.incident_id_generator)(),
                description: format!(
                    "the index {} is older than the disk {disk:?}, as if it had been restored \
                     from a backup",
                    self.dir.file().display()
                ),
                possibly_lost_keys: PossiblyLostKeys::all_keys(),
            }));
        }
        self.commit(&Vec::from_iter(&edits))?;
        self.committed_state.lock().max_expected_disk_watermark = Some(self.durable_commit_count());
        Ok(())
    }

    /// Returns the latest damage to the index, even if it was repaired long ago.
    pub fn damage(&self) -> Option<Arc<IndexDamage>> {
        self.latest_damage.lock().clone()
    }

    /// Returns the latest damage to the index, if the index may still lack records because of it.
    pub fn unrepaired_damage(&self) -> Option<Arc<IndexDamage>> {
        self.damage().filter(|damage| !damage.possibly_lost_keys.is_empty())
    }

    /// Returns why the index cannot be used, if it is damaged and could not be rebuilt.
    pub fn rebuild_error(&self) -> Option<IndexError> {
        self.last_failed_rebuild.lock().clone().map(|failed| failed.error)
    }

    /// Returns the totals as of the last commit, without waiting for the disk.
    pub fn totals(&self) -> IndexTotals {
        *self.totals.lock()
    }

    /// Syncs the manifest, and rebuilds an index whose file has been deleted or replaced, which
    /// would otherwise go unnoticed until the next start. It should be called every second.
    pub fn sync_manifest_and_check_file(&self) -> Result<(), IndexError> {
        let unsynced_manifest = self.committed_state.lock().manifest_writer.take_file_to_sync();
        if let Some(manifest) = unsynced_manifest
            && let Err(error) = manifest.sync()
        {
            debug!(%error, "cannot sync the index's manifest; it is tried after the next commit");
        }
        if !self.exists() || matches!(*self.file_state.read(), FileState::Closed) {
            return Ok(());
        }
        self.with_open_index(|open| {
            if !open.file.with_file_unless_damaged(|file| file.is_at(&self.dir.file()))? {
                return Err(corruption_error("it was deleted or replaced while in use"));
            }
            Ok(())
        })
    }

    /// Reads the whole file from the disk, and rebuilds it if it is damaged.
    pub fn scrub(&self) -> Result<(), IndexError> {
        self.sync_manifest_and_check_file()?;
        if !self.exists() {
            return Ok(());
        }
        self.with_open_index(|open| Ok(open.file.verify_known_pages()?))
    }

    /// Calls `read` with a table, and the keys whose records the index may lack at that moment. If
    /// the index or the table does not exist yet, it returns the default value instead.
    fn read_table<T: Default>(
        &self,
        table: IndexTable,
        read: impl Fn(&ReadOnlyTable, &PossiblyLostKeys) -> Result<T, redb::Error>,
    ) -> Result<T, IndexError> {
        if !self.exists() {
            return Ok(T::default());
        }
        self.with_open_index(|open| {
            // The possibly lost keys are taken before the transaction begins, because a key leaves
            // that set only after its record has been committed.
            let damage = self.damage();
            let no_gaps = PossiblyLostKeys::default();
            let gaps = damage.as_ref().map_or(&no_gaps, |damage| &damage.possibly_lost_keys);
            match open_table(&open.database.begin_read()?, table)? {
                Some(table) => read(&table, gaps),
                None => Ok(T::default()),
            }
        })
    }

    /// Returns the record that the index has for a key. If damage has affected the key, a later one
    /// may have been lost.
    pub fn get(&self, key: &ObjectKey) -> Result<Option<ObjectRecord>, IndexError> {
        self.read_table(RECORDS_TABLE, |table, _| find_record(table, key))
    }

    /// Returns the next records whose keys have the prefix and sort after `after`, even if damage
    /// may have lost some.
    pub fn list_page_despite_damage(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> Result<RecordPage, IndexError> {
        self.read_table(RECORDS_TABLE, |table, _| read_page(table, prefix, after))
    }

    /// Works like [`Self::list_page_despite_damage`], but fails if the index may lack any record.
    pub fn list_page_if_index_complete(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> Result<RecordPage, IndexError> {
        let (page, has_gaps) = self.read_table(RECORDS_TABLE, |table, gaps| {
            Ok((read_page(table, prefix, after)?, !gaps.is_empty()))
        })?;
        if has_gaps { Err(IndexError::MayLackRecords) } else { Ok(page) }
    }

    /// Returns the records that this node has begun to write, and may not have written to a
    /// majority.
    pub fn intents(&self) -> Result<Vec<ObjectRecord>, IndexError> {
        self.read_table(INTENTS_TABLE, |table, _| {
            let mut intents = Vec::new();
            for entry in table.iter()? {
                let (_, sealed) = entry?;
                intents.push(decode(sealed.value())?);
            }
            Ok(intents)
        })
    }

    /// Returns whether the index has neither records nor write intents.
    pub fn is_empty(&self) -> Result<bool, IndexError> {
        let record_count = self.read_table(RECORDS_TABLE, |table, _| Ok(table.len()?))?;
        Ok(record_count == 0 && self.intents()?.is_empty())
    }

    /// Answers the pending reads, each batch from one transaction, until there are none left. A key
    /// whose record may have been lost to damage gets an error.
    pub fn serve_pending_reads(&self) {
        while let Some(batch) = self.pending_reads.take_batch_or_go_idle() {
            let outcome = self.read_table(RECORDS_TABLE, |table, gaps| {
                let mut responses = Vec::with_capacity(batch.len());
                for read in &batch {
                    if gaps.contains(read.request.as_bytes()) {
                        responses.push(Err(IndexError::MayLackRecords));
                    } else {
                        responses.push(Ok(find_record(table, &read.request)?));
                    }
                }
                Ok(responses)
            });
            let mut responses = outcome.unwrap_or_else(|error| vec![Err(error); batch.len()]);
            // There are no responses at all if the index does not exist yet.
            responses.resize(batch.len(), Ok(None));
            for (read, response) in batch.into_iter().zip(responses) {
                read.respond(response);
            }
        }
    }

    /// Commits the pending edits, each batch in one transaction, until there are none left. While
    /// the disk is nearly full, it refuses edits that store objects.
    pub fn commit_pending_edits(&self) {
        while let Some(mut batch) = self.pending_edits.take_batch_or_go_idle() {
            let space = self.dir.file_system.space(&self.dir.path);
            let is_nearly_full =
                space.is_ok_and(|space| space.free_bytes < 2 * RESERVED_SPACE_BYTES as u64);
            if is_nearly_full {
                let refused = batch
                    .extract_if(.., |queued| queued.request.iter().any(IndexEdit::stores_object));
                for queued in refused {
                    queued.respond(Err(IndexError::DiskFull { dir: self.dir.path.clone() }));
                }
            }
            if let Err(error) = self.update_reserved_space_file(is_nearly_full, !batch.is_empty()) {
                debug!(%error, "cannot write or remove the ballast file; the next commit tries again");
            }
            let edits: Vec<&IndexEdit> = batch.iter().flat_map(|queued| &queued.request).collect();
            let outcome = if edits.is_empty() { Ok(()) } else { self.commit(&edits) };
            for queued in batch {
                queued.respond(outcome.clone());
            }
        }
    }

    /// Removes the file that reserves disk space if a commit needs that space, and writes it again
    /// once there is room.
    fn update_reserved_space_file(
        &self,
        is_nearly_full: bool,
        has_edits: bool,
    ) -> std::io::Result<()> {
        let file_system = &self.dir.file_system;
        let ballast = self.dir.path.join(RESERVED_SPACE_FILE);
        let has_ballast = file_system.read(&ballast, Some(0)).is_ok();
        if has_ballast && is_nearly_full && has_edits {
            file_system.remove(&ballast)?;
        } else if !has_ballast && !is_nearly_full {
            file_system.write(&ballast, &[&vec![1; RESERVED_SPACE_BYTES]])?;
        }
        Ok(())
    }

    /// Applies the edits in one transaction, and returns once that is durable.
    pub fn commit(&self, edits: &[&IndexEdit]) -> Result<(), IndexError> {
        self.with_open_index(|open| {
            let mut committed = self.committed_state.lock();
            let transaction = open.database.begin_write()?;
            let old_contents = committed.contents.clone().unwrap_or_default();
            let mut writer = IndexWriter::new(&transaction, old_contents)?;
            for edit in edits {
                writer.apply(edit)?;
            }
            let contents = writer.write_totals_and_finish()?;
            transaction.commit()?;
            self.update_manifest_and_cached_state(&mut committed, contents);
            self.commit_signal.notify_one();
            Ok(())
        })
    }
}

fn find_record(
    records: &ReadOnlyTable,
    key: &ObjectKey,
) -> Result<Option<ObjectRecord>, redb::Error> {
    let Some(sealed) = records.get(key.as_bytes())? else { return Ok(None) };
    decode_record(key.as_bytes(), sealed.value()).map(Some)
}

fn read_page(
    records: &ReadOnlyTable,
    prefix: &[u8],
    after: &[u8],
) -> Result<RecordPage, redb::Error> {
    let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
    let mut page = RecordPage::default();
    for entry in records.range((start, Bound::Unbounded))? {
        let (key, sealed) = entry?;
        if !key.value().starts_with(prefix) {
            break;
        }
        if page.records.len() == MAX_RECORDS_PER_PAGE {
            page.has_more = true;
            break;
        }
        page.records.push(decode_record(key.value(), sealed.value())?.into());
    }
    Ok(page)
}
