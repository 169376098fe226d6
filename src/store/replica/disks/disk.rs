//! The blocks on one disk, and the health of that disk.
//!
//! Each block is a file in one of 256 *shard* directories, and those directories are the only index
//! of the blocks. A file holds the block's bytes, then its label, and then the label's length.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use data_encoding::HEXLOWER;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::file_system::{DiskSpace, StoreFileSystem};
use crate::base::envelope::{self, Stored, StoredFileError};
use crate::base::migration::{FirstVersion, Versioned};
use crate::cluster::membership::NodeId;
use crate::store::model::{BlockId, BlockLabel, ObjectBlock, UploadId};

/// The directory, beneath the path that the operator gave, that holds all of the store's files.
const STORE_DIR: &str = "glance-store";
/// The directory in which a block is written before it is renamed into its shard.
const TEMPORARY_DIR: &str = "drafts";
/// Reading this many bytes from the end of a block's file is enough to get its label.
const MAX_LABEL_BYTES: usize = 2048;

/// The content of the file that identifies a disk. It tells the disk apart from its empty mount
/// point, and from any other disk that is mounted there.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct DiskIdentity {
    pub node: NodeId,
    /// A random number, which also seeds the placement of blocks on the disk.
    pub disk_id: u64,
}

impl FirstVersion for DiskIdentity {}

impl Stored for DiskIdentity {
    const FILE: &str = "disk";
    const MAGIC: [u8; 8] = *b"GLNC-DSK";
    const REMEDY: &str =
        "leave the blocks beside it alone: move that one file aside, and add the disk again";
}

// An older version of Glance would take newer labels for corruption, so it must refuse their whole
// disk.
const _: () = assert!(DiskIdentity::VERSION >= BlockLabel::VERSION);

/// A number of commits that the node's index has durably made. An index that starts with fewer has
/// been restored from a backup.
#[derive(Serialize, Deserialize)]
struct IndexCommitWatermark {
    /// The disk that this was written for. A disk that is given a new id starts without a saved
    /// count of commits.
    disk_id: u64,
    commit_count: u64,
}

impl FirstVersion for IndexCommitWatermark {}

impl Stored for IndexCommitWatermark {
    const FILE: &str = "watermark";
    const MAGIC: [u8; 8] = *b"GLNC-WMK";
    const REMEDY: &str = "it is written again from the index";
}

/// Whether a disk can be used.
#[derive(Clone, Debug, PartialEq)]
pub enum DiskHealth {
    Healthy,
    /// The disk is not mounted, or another disk is mounted in its place.
    Absent,
    /// An operation on the disk failed with this error.
    Failing(String),
}

/// The number of blocks in one shard directory, and their total size.
#[derive(Clone, Copy, Default)]
struct ShardTotals {
    block_count: u64,
    bytes: u64,
}

/// One directory of block files, normally on a file system of its own.
pub struct Disk {
    file_system: Arc<dyn StoreFileSystem>,
    pub identity: DiskIdentity,
    store_dir: PathBuf,
    health: Mutex<DiskHealth>,
    /// Lets only one thread check the disk's health at a time.
    health_check_lock: Mutex<()>,
    /// Files are added to a shard, or removed from it, only while its lock here is held.
    shard_totals: [Mutex<ShardTotals>; 256],
    block_count: AtomicU64,
    stored_bytes: AtomicU64,
    /// The total size of the blocks that are being written at the moment.
    pub bytes_being_written: AtomicU64,
    /// How many times the disk has been found absent or failing.
    outage_count: AtomicU64,
    /// The disk's space when it was last measured, for callers that must not wait for the disk.
    last_measured_space: Mutex<DiskSpace>,
    next_temporary_number: AtomicU64,
}

fn block_file_name(id: BlockId) -> String {
    format!("{}-{}-{}", HEXLOWER.encode(&id.upload.0), id.index, id.length)
}

fn parse_block_file_name(name: &str) -> Option<BlockId> {
    let (upload, rest) = name.split_once('-')?;
    let (index, length) = rest.split_once('-')?;
    let upload = HEXLOWER.decode(upload.as_bytes()).ok()?;
    Some(BlockId {
        upload: UploadId(upload.try_into().ok()?),
        index: index.parse().ok()?,
        length: length.parse().ok()?,
    })
}

fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

impl Disk {
    /// Describes a disk without touching it. It counts as absent until its health has been checked.
    pub fn new(file_system: Arc<dyn StoreFileSystem>, path: &Path, identity: DiskIdentity) -> Self {
        Self {
            file_system,
            identity,
            store_dir: path.join(STORE_DIR),
            health: Mutex::new(DiskHealth::Absent),
            health_check_lock: Mutex::default(),
            shard_totals: std::array::from_fn(|_| Mutex::default()),
            block_count: AtomicU64::default(),
            stored_bytes: AtomicU64::default(),
            bytes_being_written: AtomicU64::default(),
            outage_count: AtomicU64::default(),
            last_measured_space: Mutex::default(),
            next_temporary_number: AtomicU64::default(),
        }
    }

    pub fn health(&self) -> DiskHealth {
        self.health.lock().clone()
    }

    pub fn is_healthy(&self) -> bool {
        *self.health.lock() == DiskHealth::Healthy
    }

    pub fn is_absent(&self) -> bool {
        *self.health.lock() == DiskHealth::Absent
    }

    pub fn block_count(&self) -> u64 {
        self.block_count.load(Relaxed)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }

    pub fn outage_count(&self) -> u64 {
        self.outage_count.load(Relaxed)
    }

    /// Reads the identity of whichever disk is mounted at this path.
    pub fn read_identity(&self) -> io::Result<DiskIdentity> {
        let file = self.store_dir.join(DiskIdentity::FILE);
        let bytes = self.file_system.read(&file, None)?;
        envelope::decode_envelope(&bytes, &file).map_err(io::Error::other)
    }

    fn check_is_mounted(&self) -> io::Result<()> {
        if self.read_identity()? != self.identity {
            return Err(io::Error::other("another disk is mounted in its place"));
        }
        Ok(())
    }

    /// Returns the count of index commits that is saved on this disk, or 0 if its file is missing
    /// or damaged.
    pub fn read_index_commit_count(&self) -> io::Result<u64> {
        let file = self.store_dir.join(IndexCommitWatermark::FILE);
        let bytes = match self.file_system.read(&file, None) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        self.check_is_mounted()?;
        match envelope::decode_envelope::<IndexCommitWatermark>(&bytes, &file) {
            Ok(watermark) if watermark.disk_id == self.identity.disk_id => {
                Ok(watermark.commit_count)
            }
            Err(newer @ StoredFileError::Newer { .. }) => Err(io::Error::other(newer)),
            _ => Ok(0),
        }
    }

    pub fn write_index_commit_count(&self, commits: u64) -> io::Result<()> {
        self.check_is_mounted()?;
        let watermark =
            IndexCommitWatermark { disk_id: self.identity.disk_id, commit_count: commits };
        let bytes = envelope::encode_envelope(&watermark);
        self.file_system.replace_atomically(&self.store_dir, IndexCommitWatermark::FILE, &bytes)
    }

    /// Looks in the shard directories, and returns whether there is any block file.
    pub fn has_any_block(&self) -> io::Result<bool> {
        let shards = match self.list_shard_dirs() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            shards => shards?,
        };
        for shard in shards {
            let names = self.file_system.list(&self.shard_dir(shard))?;
            if names.iter().any(|name| parse_block_file_name(name).is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Creates the store's directories on a new disk, and writes the file that identifies it.
    pub fn initialize(&self) -> io::Result<()> {
        self.file_system.make_dir(&self.store_dir)?;
        self.file_system.make_dir(&self.store_dir.join(TEMPORARY_DIR))?;
        let identity = envelope::encode_envelope(&self.identity);
        self.file_system.replace_atomically(&self.store_dir, DiskIdentity::FILE, &identity)?;
        self.file_system.sync_dir(self.store_dir.parent().unwrap_or(&self.store_dir))
    }

    /// Measures how long the disk takes to write and sync a file of incompressible bytes.
    pub fn time_sample_write(&self, length: usize) -> io::Result<Duration> {
        let file = self.next_temporary_path();
        let mut noise = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let started_at = Instant::now();
        let outcome = self.file_system.write(&file, &[&noise]);
        let elapsed = started_at.elapsed();
        self.remove_temporary_file(&file);
        outcome.map(|()| elapsed)
    }

    /// Finds out whether the disk has gone or come back, and updates its health.
    pub fn check_health(&self) {
        let _only_check = self.health_check_lock.lock();
        let was_healthy = self.is_healthy();
        self.measure_space();
        let is_mounted = match self.read_identity() {
            Ok(identity) => Ok(identity == self.identity),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        };
        let health = match is_mounted {
            Ok(true) if was_healthy => return,
            Ok(true) => self.bring_into_service().map(|()| DiskHealth::Healthy),
            Ok(false) => Ok(DiskHealth::Absent),
            Err(error) => Err(error),
        };
        *self.health.lock() = health.unwrap_or_else(|error| DiskHealth::Failing(error.to_string()));
        if !self.is_healthy() {
            self.outage_count.fetch_add(1, Relaxed);
        }
    }

    /// Prepares a disk that has just appeared: removes unfinished files, tests a write, and counts
    /// its blocks.
    fn bring_into_service(&self) -> io::Result<()> {
        let temporary_dir = self.store_dir.join(TEMPORARY_DIR);
        self.file_system.make_dir(&temporary_dir)?;
        for name in self.file_system.list(&temporary_dir)? {
            self.remove_temporary_file(&temporary_dir.join(name));
        }
        if let Err(error) = self.time_sample_write(1)
            && !is_out_of_space(&error)
        {
            return Err(error);
        }
        let existing_shards = self.list_shard_dirs()?;
        for shard in 0..=u8::MAX {
            if existing_shards.contains(&shard) {
                self.list_shard_and_update_totals(shard)?;
            } else {
                self.set_shard_totals(&mut self.lock_shard(shard), ShardTotals::default());
            }
        }
        Ok(())
    }

    /// Measures the disk's file system. Its total and free bytes are both 0 if that fails.
    pub fn measure_space(&self) -> DiskSpace {
        let space = self.file_system.space(&self.store_dir).unwrap_or_default();
        *self.last_measured_space.lock() = space;
        space
    }

    /// Returns the result of the last [`Self::measure_space`], without touching the disk.
    pub fn last_measured_space(&self) -> DiskSpace {
        *self.last_measured_space.lock()
    }

    fn next_temporary_path(&self) -> PathBuf {
        let number = self.next_temporary_number.fetch_add(1, Relaxed);
        self.store_dir.join(TEMPORARY_DIR).join(number.to_string())
    }

    fn remove_temporary_file(&self, file: &Path) {
        if let Err(error) = self.file_system.remove(file) {
            debug!(%error, ?file, "cannot remove a temporary file; the next start removes it");
        }
    }

    fn shard_dir(&self, shard: u8) -> PathBuf {
        self.store_dir.join(format!("{shard:02x}"))
    }

    fn block_file_path(&self, id: BlockId) -> PathBuf {
        self.shard_dir(id.upload.shard_number()).join(block_file_name(id))
    }

    fn lock_shard(&self, shard: u8) -> parking_lot::MutexGuard<'_, ShardTotals> {
        self.shard_totals[usize::from(shard)].lock()
    }

    /// Replaces the totals of one shard, and changes those of the whole disk by the difference.
    fn set_shard_totals(&self, totals: &mut ShardTotals, new: ShardTotals) {
        self.block_count.fetch_add(new.block_count.wrapping_sub(totals.block_count), Relaxed);
        self.stored_bytes.fetch_add(new.bytes.wrapping_sub(totals.bytes), Relaxed);
        *totals = new;
    }

    /// Passes on the outcome of an operation. Any error other than a missing file or a lack of
    /// space takes the disk out of use until its next health check.
    fn mark_failing_on_error<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if let Err(error) = &outcome
            && error.kind() != ErrorKind::NotFound
            && !is_out_of_space(error)
        {
            *self.health.lock() = DiskHealth::Failing(error.to_string());
            self.outage_count.fetch_add(1, Relaxed);
        }
        outcome
    }

    /// Stores a block durably, in place of any earlier copy on this disk.
    pub fn write(&self, block: &ObjectBlock) -> io::Result<()> {
        let temporary = self.next_temporary_path();
        let outcome = self.mark_failing_on_error(self.write_and_rename(block, &temporary));
        if outcome.is_err() {
            self.remove_temporary_file(&temporary);
        }
        outcome
    }

    fn write_and_rename(&self, block: &ObjectBlock, temporary: &Path) -> io::Result<()> {
        let id = block.label.id;
        let shard = id.upload.shard_number();
        let label = envelope::encode_envelope(&block.label);
        let label_length = (label.len() as u32).to_le_bytes();
        self.file_system.write(temporary, &[block.bytes(), &label, &label_length])?;

        let mut totals = self.lock_shard(shard);
        if totals.block_count == 0 {
            self.file_system.make_dir(&self.shard_dir(shard))?;
            self.file_system.sync_dir(&self.store_dir)?;
        }
        let mut new_totals = *totals;
        if !self.contains(id) {
            new_totals.block_count += 1;
            new_totals.bytes += u64::from(id.length);
        }
        self.file_system.rename(temporary, &self.block_file_path(id))?;
        self.set_shard_totals(&mut totals, new_totals);
        drop(totals);
        self.sync_shard(shard)
    }

    /// Makes the names of the blocks in a shard durable.
    pub fn sync_shard(&self, shard: u8) -> io::Result<()> {
        self.mark_failing_on_error(self.file_system.sync_dir(&self.shard_dir(shard)))
    }

    /// Returns whether the block's file exists, without reading its content.
    pub fn contains(&self, id: BlockId) -> bool {
        self.file_system.read(&self.block_file_path(id), Some(0)).is_ok()
    }

    /// Reads a block and verifies its hash. Returns `None` if the file is there but corrupt.
    pub fn read(&self, id: BlockId) -> io::Result<Option<ObjectBlock>> {
        let mut bytes = self.file_system.read(&self.block_file_path(id), None)?;
        let Some((label, label_offset)) = self.parse_label(id, &bytes) else { return Ok(None) };
        bytes.truncate(label_offset);
        Ok(ObjectBlock::unverified(label, bytes).into_verified())
    }

    /// Reads only the label of a block. Returns `None` if the label is missing or corrupt.
    pub fn read_label(&self, id: BlockId) -> Option<BlockLabel> {
        let tail = self.file_system.read(&self.block_file_path(id), Some(MAX_LABEL_BYTES)).ok()?;
        let (label, _) = self.parse_label(id, &tail)?;
        Some(label)
    }

    /// Decodes the label at the end of a block's file, and returns it with the offset where it
    /// starts.
    fn parse_label(&self, id: BlockId, bytes: &[u8]) -> Option<(BlockLabel, usize)> {
        let (rest, label_length) = bytes.split_last_chunk()?;
        let offset = rest.len().checked_sub(u32::from_le_bytes(*label_length) as usize)?;
        let label: BlockLabel = envelope::decode_envelope(&rest[offset..], &self.store_dir).ok()?;
        (label.id == id).then_some((label, offset))
    }

    pub fn remove(&self, id: BlockId) {
        let mut totals = self.lock_shard(id.upload.shard_number());
        if self.mark_failing_on_error(self.file_system.remove(&self.block_file_path(id))).is_ok() {
            let new_totals = ShardTotals {
                block_count: totals.block_count.saturating_sub(1),
                bytes: totals.bytes.saturating_sub(id.length.into()),
            };
            self.set_shard_totals(&mut totals, new_totals);
        }
    }

    fn list_shard_dirs(&self) -> io::Result<Vec<u8>> {
        let names = self.file_system.list(&self.store_dir)?;
        Ok(names.iter().filter_map(|name| u8::from_str_radix(name, 16).ok()).collect())
    }

    /// Returns the shards that have a directory or in which blocks were counted, some of them
    /// twice.
    pub fn shards_in_use(&self) -> Vec<u8> {
        let with_dir = self.mark_failing_on_error(self.list_shard_dirs()).unwrap_or_default();
        let with_blocks = (0..=u8::MAX).filter(|&shard| self.lock_shard(shard).block_count > 0);
        with_blocks.chain(with_dir).collect()
    }

    /// Returns the blocks in a shard. An empty shard may mean that the disk has gone, so the disk's
    /// health is then checked.
    pub fn list_shard(&self, shard: u8) -> Vec<BlockId> {
        let ids = self
            .mark_failing_on_error(self.list_shard_and_update_totals(shard))
            .unwrap_or_default();
        if ids.is_empty() {
            self.check_health();
        }
        ids
    }

    fn list_shard_and_update_totals(&self, shard: u8) -> io::Result<Vec<BlockId>> {
        let mut totals = self.lock_shard(shard);
        let names = match self.file_system.list(&self.shard_dir(shard)) {
            Ok(names) => names,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // If blocks were counted in this shard, the disk may have gone for a moment.
                if totals.block_count > 0 {
                    self.outage_count.fetch_add(1, Relaxed);
                }
                Vec::new()
            }
            Err(error) => return Err(error),
        };
        let ids = names.iter().filter_map(|name| parse_block_file_name(name));
        let ids: Vec<BlockId> = ids.filter(|id| id.upload.shard_number() == shard).collect();
        let bytes = ids.iter().map(|id| u64::from(id.length)).sum();
        self.set_shard_totals(&mut totals, ShardTotals { block_count: ids.len() as u64, bytes });
        Ok(ids)
    }
}

/// Counts the intact blocks on the disk at `path`, whichever node it belongs to. Returns `None` if
/// `path` is not a disk of the store.
#[cfg(any(test, feature = "lab"))]
pub fn count_intact_blocks(path: &Path) -> Option<usize> {
    let file = path.join(STORE_DIR).join(DiskIdentity::FILE);
    let identity = envelope::decode_envelope(&std::fs::read(&file).ok()?, &file).ok()?;
    let disk = Disk::new(Arc::new(super::file_system::OsFileSystem), path, identity);
    let is_intact = |id: &BlockId| {
        // Both reads are always made, so that a fuzzer reaches both.
        let has_label = disk.read_label(*id).is_some();
        let matches_hash = matches!(disk.read(*id), Ok(Some(_)));
        has_label && matches_hash
    };
    let ids = disk.shards_in_use().into_iter().flat_map(|shard| disk.list_shard(shard));
    Some(ids.filter(is_intact).count())
}
