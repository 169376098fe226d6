//! The records that a node holds, and the writes that it has begun, in one redb file.
//!
//! Nothing is answered from a damaged file. The index is rebuilt from the records that are intact,
//! and the keys that it may then have wrong are its *gaps*, about which it refuses to answer.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`tables`] | apply edits |
//! | [`checked_file`] | detect damage while the file is open |
//! | [`recovery`], [`salvage`] | verify the file when it is opened, and rebuild a damaged one |
//! | [`last_commit`] | keep redb from dropping a damaged commit in silence |
//! | [`manifest`], [`digest`] | know what the file should hold, and so where the gaps are |

mod checked_file;
mod digest;
mod last_commit;
mod manifest;
mod recovery;
mod salvage;
mod tables;
#[cfg(test)]
mod tests;

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata};
use tokio::sync::Notify;
use tracing::{debug, warn};

pub use digest::IndexGaps;
pub use manifest::IndexDamage;

use super::group_commit::Batches;
use crate::base::envelope::Stored;
use crate::base::migration::{FirstVersion, Versioned};
use crate::store::model::object::{ObjectContent, ObjectVersion, UploadId};
use crate::store::{ListedObject, ObjectKey, ObjectRecord, StoreFileSystem};
use manifest::{IndexManifest, ManifestWriter};
use recovery::{DamagedIndex, IndexDir, IndexFailure, OpenIndex, ReadOnlyTable};
use tables::{
    INTENTS_TABLE, IndexContents, IndexTable, IndexWriter, RECORDS_TABLE, corrupted, decode,
    decode_record,
};

/// Why a node does not answer about the keys in its gaps.
pub const HAS_GAPS_MESSAGE: &str =
    "its index was damaged and may lack records, as `glance store check` explains";
/// This byte follows the record in a stored intent, so that a salvage can tell the two apart.
const INTENT_MARKER: u8 = 1;
/// After a rebuild has failed, calls fail for this long without another attempt.
const REBUILD_PAUSE: Duration = Duration::from_secs(5);
const PAGE: usize = 1000;
/// A file that is given up when the disk is full, so that objects can still be removed.
const BALLAST: (&str, usize) = ("ballast", 1 << 20);

pub enum IndexEdit {
    /// Unless a later version is here.
    StoreRecord(ObjectRecord),
    /// The same.
    RemoveRecord(ObjectKey, ObjectVersion),
    AddIntent(ObjectRecord),
    RemoveIntent(UploadId),
    /// Records a loss that was found outside the index.
    RecordDamage(IndexDamage),
    /// Raises the count of commits far beyond a disk's watermark.
    SkipCommits {
        beyond: u64,
    },
    /// Does nothing if there has been another incident since.
    CloseGaps {
        incident: u64,
        /// Whether the salvaged records in the gaps are put to use, rather than dropped.
        trusts_salvage: bool,
    },
}

#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct IndexTotals {
    records: u64,
    /// The objects that are kept in their records, and their bytes.
    small: (u64, u64),
}

impl FirstVersion for IndexTotals {}

impl Stored for IndexTotals {
    const FILE: &str = ObjectRecord::FILE;
    const MAGIC: [u8; 8] = *b"GLNC-IDX";
    const REMEDY: &str = "the node rebuilds it, and keeps the damaged file";
}

// An older version would take newer records for damage, so it must refuse their whole file.
const _: () = assert!(IndexTotals::VERSION >= ObjectRecord::VERSION);

impl IndexTotals {
    fn count(&mut self, record: &ObjectRecord, sign: i64) {
        let add = |total: &mut u64, amount: usize| {
            *total = total.saturating_add_signed(sign * amount as i64)
        };
        add(&mut self.records, 1);
        if let ObjectContent::Inline(bytes) = &record.content {
            add(&mut self.small.0, 1);
            add(&mut self.small.1, bytes.len());
        }
    }
}

enum State {
    /// Before the first use, and after an I/O error, since redb then refuses all else.
    Closed,
    Open(OpenIndex),
    Damaged(DamagedIndex),
}

/// What only commits and the opening of the file change.
#[derive(Default)]
struct Committed {
    /// `None` until the index has been opened, unless the manifest's file could be read.
    contents: Option<IndexContents>,
    manifest_writer: ManifestWriter,
    /// The highest watermark that an earlier run of the node can have written without any loss.
    /// It is the count of commits when the index was first opened, or when the count last skipped.
    highest_watermark: Option<u64>,
    /// Whether this run has rebuilt the index without a manifest, and so reported all keys as lost.
    has_lost_count: bool,
}

pub struct RecordIndex {
    dir: IndexDir,
    new_incident: Box<dyn Fn() -> u64 + Send + Sync>,
    state: RwLock<State>,
    exists: AtomicBool,
    /// It is held throughout a commit, and taken after `state`.
    committed: Mutex<Committed>,
    /// These three are copies from `committed`, for callers that must not wait for the disk.
    commits: AtomicU64,
    totals: Mutex<IndexTotals>,
    damage: Mutex<Option<Arc<IndexDamage>>>,
    failed_rebuild: Mutex<Option<(Instant, String)>>,
    pub has_committed: Notify,
    /// Each is made, or refused with a reason.
    pub edits: Batches<Vec<IndexEdit>, Result<(), String>>,
    pub reads: Batches<ObjectKey, Option<ObjectRecord>>,
}

impl RecordIndex {
    /// With `must_exist`, a missing file counts as lost: a node must not vote as if it had never
    /// had records. `new_incident` gives random numbers.
    pub fn open(
        medium: Arc<dyn StoreFileSystem>,
        path: PathBuf,
        must_exist: bool,
        new_incident: Box<dyn Fn() -> u64 + Send + Sync>,
    ) -> Result<Self, String> {
        let manifest = IndexManifest::load(&*medium, &path)?;
        let contents =
            manifest.map(|manifest| IndexContents { manifest, totals: IndexTotals::default() });
        let dir = IndexDir { file_system: medium, path };
        let exists = must_exist || dir.has_had_index()?;
        let index = Self {
            dir,
            new_incident,
            state: RwLock::new(State::Closed),
            exists: exists.into(),
            committed: Mutex::new(Committed { contents, ..Committed::default() }),
            commits: AtomicU64::default(),
            has_committed: Notify::new(),
            totals: Mutex::default(),
            damage: Mutex::default(),
            failed_rebuild: Mutex::default(),
            edits: Batches::default(),
            reads: Batches::default(),
        };
        if exists {
            index.using(|_| Ok(()))?;
        }
        Ok(index)
    }

    pub fn create(&self) -> Result<(), String> {
        if self.exists.load(Relaxed) { Ok(()) } else { self.using(|_| Ok(())) }
    }

    /// If the work meets damage, it is run once more on the rebuilt index.
    fn using<T>(&self, work: impl Fn(&OpenIndex) -> Result<T, redb::Error>) -> Result<T, String> {
        let mut has_met_damage = false;
        loop {
            let state = self.state.read();
            let State::Open(open) = &*state else {
                drop(state);
                self.reopen(&mut self.state.write())?;
                continue;
            };
            let error = match self.dir.run_detecting_damage(&open.file, || work(open)) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let failed_file = open.file.clone();
            drop(state);
            let mut state = self.state.write();
            // Another thread may have met the same error, and have opened the index again.
            if matches!(&*state, State::Open(open) if Arc::ptr_eq(&open.file, &failed_file)) {
                *state = match &error {
                    IndexFailure::Damaged(damaged) => State::Damaged(damaged.clone()),
                    IndexFailure::Unavailable(_) => State::Closed,
                };
            }
            match error {
                IndexFailure::Damaged(_) if !has_met_damage => has_met_damage = true,
                error => return Err(self.explain(error)),
            }
        }
    }

    fn explain(&self, error: IndexFailure) -> String {
        match error {
            IndexFailure::Unavailable(reason) => reason,
            IndexFailure::Damaged(DamagedIndex { reason, .. }) => format!(
                "{} is damaged again ({reason}); see whether its disk is failing",
                self.dir.file().display()
            ),
        }
    }

    /// Leaves the index open, or fails. It creates or rebuilds the file if need be.
    fn reopen(&self, state: &mut State) -> Result<(), String> {
        if matches!(state, State::Open(_)) {
            return Ok(());
        }
        let mut committed = self.committed.lock();
        if !self.exists.load(Relaxed) {
            self.dir.create()?;
            self.exists.store(true, Relaxed);
        }
        let manifest = committed.contents.as_ref().map(|contents| &contents.manifest);
        let mut opened = match state {
            State::Damaged(damaged) => Err(IndexFailure::Damaged(damaged.clone())),
            _ => self.dir.open(manifest),
        };
        let has_lost_count = manifest.is_none() && matches!(opened, Err(IndexFailure::Damaged(_)));
        if let Err(IndexFailure::Damaged(damaged)) = &opened {
            *state = State::Damaged(damaged.clone());
            self.rebuild(damaged, manifest)?;
            *state = State::Closed;
            opened = self.dir.open(manifest);
        }
        let (open, contents) = opened.map_err(|error| self.explain(error))?;
        committed.has_lost_count |= has_lost_count;
        committed.highest_watermark.get_or_insert(contents.manifest.stamp.commits);
        self.publish(&mut committed, contents);
        *state = State::Open(open);
        Ok(())
    }

    fn rebuild(
        &self,
        damaged: &DamagedIndex,
        manifest: Option<&IndexManifest>,
    ) -> Result<(), String> {
        match self.failed_rebuild.lock().clone() {
            Some((failed_at, reason)) if failed_at.elapsed() < REBUILD_PAUSE => return Err(reason),
            Some(_) => {}
            None => {
                let file = self.dir.file();
                warn!("{} is damaged ({}); rebuilding it", file.display(), damaged.reason);
            }
        }
        let outcome = self.dir.rebuild(damaged, manifest, (self.new_incident)());
        *self.failed_rebuild.lock() = outcome.clone().err().map(|reason| (Instant::now(), reason));
        outcome
    }

    /// Makes known what the file now durably holds.
    fn publish(&self, committed: &mut Committed, contents: IndexContents) {
        self.commits.store(contents.manifest.stamp.commits, Relaxed);
        *self.totals.lock() = contents.totals;
        *self.damage.lock() = contents.manifest.stamp.damage.clone().map(Arc::new);
        committed.manifest_writer.write(&*self.dir.file_system, &self.dir.path, &contents.manifest);
        committed.contents = Some(contents);
    }

    /// Returns a number of commits that no crash can undo.
    pub fn durable_commits(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    /// Records a loss if a watermark that an earlier run left on `disk` is ahead of the index.
    pub fn compare_with_watermark(&self, watermark: u64, disk: &Path) -> Result<(), String> {
        let committed = self.committed.lock();
        if committed.highest_watermark.is_some_and(|highest| watermark <= highest) {
            return Ok(());
        }
        let is_reported = committed.has_lost_count;
        drop(committed);
        let mut edits = vec![IndexEdit::SkipCommits { beyond: watermark }];
        if !is_reported {
            edits.push(IndexEdit::RecordDamage(IndexDamage {
                incident: (self.new_incident)(),
                description: format!(
                    "the index {} is older than the disk {disk:?}, as if it had been restored \
                     from a backup",
                    self.dir.file().display()
                ),
                gaps: IndexGaps::everywhere(),
            }));
        }
        self.commit(&Vec::from_iter(&edits))?;
        self.committed.lock().highest_watermark = Some(self.durable_commits());
        Ok(())
    }

    /// The latest damage, however long ago it was mended.
    pub fn damage(&self) -> Option<Arc<IndexDamage>> {
        self.damage.lock().clone()
    }

    /// The latest damage, if it has left gaps that are still open.
    pub fn unmended_damage(&self) -> Option<Arc<IndexDamage>> {
        self.damage().filter(|damage| !damage.gaps.is_empty())
    }

    /// Why the index cannot be used, if it is damaged and could not be rebuilt.
    pub fn rebuild_error(&self) -> Option<String> {
        self.failed_rebuild.lock().clone().map(|(_, reason)| reason)
    }

    /// To be called every second. It syncs the manifest, and rebuilds an index that has been
    /// deleted or replaced, which would otherwise go unnoticed until the next start.
    pub fn maintain(&self) -> Result<(), String> {
        let unsynced = self.committed.lock().manifest_writer.take_unsynced();
        if let Some(Err(error)) = unsynced.map(|manifest| manifest.sync()) {
            debug!(%error, "cannot sync the index's manifest; it is tried after the next commit");
        }
        if !self.exists.load(Relaxed) || matches!(*self.state.read(), State::Closed) {
            return Ok(());
        }
        self.using(|open| match open.file.with_file(|file| file.is_at(&self.dir.file()))? {
            true => Ok(()),
            false => Err(corrupted("it was deleted or replaced while in use")),
        })
    }

    /// Whether the file has been made. That happens with the first commit.
    pub fn exists(&self) -> bool {
        self.exists.load(Relaxed)
    }

    /// Reads the whole file from the disk, and rebuilds it if it is damaged.
    pub fn scrub(&self) -> Result<(), String> {
        self.maintain()?;
        if self.exists.load(Relaxed) { self.using(|open| Ok(open.file.verify()?)) } else { Ok(()) }
    }

    /// Gives `read` the table, and the gaps that it has at that moment.
    fn reading<T: Default>(
        &self,
        table: IndexTable,
        read: impl Fn(&ReadOnlyTable, &IndexGaps) -> Result<T, redb::Error>,
    ) -> Result<T, String> {
        if !self.exists.load(Relaxed) {
            return Ok(T::default());
        }
        self.using(|open| {
            // The gaps are taken first, since they close only after their records are committed.
            let damage = self.damage();
            let no_gaps = IndexGaps::default();
            let gaps = damage.as_ref().map_or(&no_gaps, |damage| &damage.gaps);
            match recovery::open_table(&open.database.begin_read()?, table)? {
                Some(table) => read(&table, gaps),
                None => Ok(T::default()),
            }
        })
    }

    /// Returns the record that is here. In a gap, a later one may have been lost.
    pub fn get(&self, key: &ObjectKey) -> Result<Option<ObjectRecord>, String> {
        self.reading(RECORDS_TABLE, |table, _| find(table, key))
    }

    /// Returns the next records that are here, and whether there are more. Gaps are passed over.
    pub fn list_page(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> Result<(Vec<ListedObject>, bool), String> {
        self.reading(RECORDS_TABLE, |table, _| read_page(table, prefix, after))
    }

    /// Like [`Self::page`], but it fails if any record may be missing.
    pub fn list_complete_page(
        &self,
        prefix: &[u8],
        after: &[u8],
    ) -> Result<(Vec<ListedObject>, bool), String> {
        let (page, has_gaps) = self.reading(RECORDS_TABLE, |table, gaps| {
            Ok((read_page(table, prefix, after)?, !gaps.is_empty()))
        })?;
        if has_gaps { Err(HAS_GAPS_MESSAGE.into()) } else { Ok(page) }
    }

    pub fn intents(&self) -> Result<Vec<ObjectRecord>, String> {
        self.reading(INTENTS_TABLE, |table, _| {
            table.iter()?.map(|entry| decode(entry?.1.value())).collect()
        })
    }

    pub fn is_empty(&self) -> Result<bool, String> {
        Ok(self.reading(RECORDS_TABLE, |table, _| Ok(table.len()?))? == 0
            && self.intents()?.is_empty())
    }

    /// The records, and the count and bytes of the objects that are kept in theirs.
    pub fn totals(&self) -> (u64, (u64, u64)) {
        let IndexTotals { records, small } = *self.totals.lock();
        (records, small)
    }

    /// Answers each batch from one transaction. A key in a gap gets an error.
    pub fn serve_reads(&self) {
        while let Some(batch) = self.reads.next() {
            let answers = self.reading(RECORDS_TABLE, |table, gaps| {
                let answer = |key: &ObjectKey| match gaps.contains(key.as_bytes()) {
                    true => Ok(Err(HAS_GAPS_MESSAGE.to_string())),
                    false => find(table, key).map(Ok),
                };
                batch.iter().map(|(key, _)| answer(key)).collect::<Result<Vec<_>, _>>()
            });
            let mut answers = answers.map(Vec::into_iter);
            for (_, waiter) in batch {
                let answer = match &mut answers {
                    // There are no answers at all if there is no index yet.
                    Ok(answers) => answers.next().unwrap_or(Ok(None)),
                    Err(reason) => Err(reason.clone()),
                };
                drop(waiter.send(answer));
            }
        }
    }

    pub fn serve_edits(&self) {
        let IndexDir { file_system: medium, path: dir } = &self.dir;
        while let Some(batch) = self.edits.next() {
            let is_cramped = medium.space(dir).is_ok_and(|(_, free)| free < 2 * BALLAST.1 as u64);
            let grows = |edit: &IndexEdit| matches!(edit, IndexEdit::StoreRecord(it) | IndexEdit::AddIntent(it) if it.size().is_some());
            let (refused, batch): (Vec<_>, Vec<_>) =
                batch.into_iter().partition(|(edits, _)| is_cramped && edits.iter().any(grows));
            for (_, waiter) in refused {
                let _ = waiter.send(Ok(Err(format!("the disk of {} is full", dir.display()))));
            }
            let ballast = dir.join(BALLAST.0);
            let _there_if_possible = match medium.read(&ballast, Some(0)) {
                Ok(_) if is_cramped && !batch.is_empty() => medium.remove(&ballast),
                Err(_) if !is_cramped => medium.write(&ballast, &[&vec![1; BALLAST.1]]),
                _ => Ok(()),
            };
            let edits: Vec<&IndexEdit> = batch.iter().flat_map(|(edits, _)| edits).collect();
            let outcome = if edits.is_empty() { Ok(()) } else { self.commit(&edits) };
            batch.into_iter().for_each(|(_, waiter)| drop(waiter.send(outcome.clone().map(Ok))));
        }
    }

    pub fn commit(&self, edits: &[&IndexEdit]) -> Result<(), String> {
        self.using(|open| {
            let mut committed = self.committed.lock();
            let transaction = open.database.begin_write()?;
            let mut writer =
                IndexWriter::new(&transaction, committed.contents.clone().unwrap_or_default())?;
            for edit in edits {
                writer.apply(edit)?;
            }
            let contents = writer.finish()?;
            transaction.commit()?;
            self.publish(&mut committed, contents);
            self.has_committed.notify_one();
            Ok(())
        })
    }
}

fn find(records: &ReadOnlyTable, key: &ObjectKey) -> Result<Option<ObjectRecord>, redb::Error> {
    records
        .get(key.as_bytes())?
        .map(|sealed| decode_record(key.as_bytes(), sealed.value()))
        .transpose()
}

fn read_page(
    records: &ReadOnlyTable,
    prefix: &[u8],
    after: &[u8],
) -> Result<(Vec<ListedObject>, bool), redb::Error> {
    let from = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
    let mut page = Vec::new();
    for entry in records.range((from, Bound::Unbounded))? {
        let (key, sealed) = entry?;
        if page.len() == PAGE || !key.value().starts_with(prefix) {
            return Ok((page, key.value().starts_with(prefix)));
        }
        let record = decode_record(key.value(), sealed.value())?;
        page.push(ListedObject {
            size: record.size(),
            etag: record.etag(),
            key: record.key,
            version: record.version,
            modified: record.modified,
        });
    }
    Ok((page, false))
}
