//! Reads, writes and moves the blocks of one node, over all its disks. Each block is assigned to
//! one disk, but is stored on another while that one is full or failing.

mod changes;

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use parking_lot::{Mutex, RwLock};
use tracing::warn;

use super::disk::Disk;
use super::disk_list::{DiskList, DiskRole};
use super::disk_set::{DiskReport, DiskSet, ListedDisk};
use super::error::DiskError;
use super::file_system::StoreFileSystem;
use crate::base::envelope::{self, Stored};
use crate::cluster::membership::NodeId;
use crate::store::model::{BlockId, BlockLabel, ObjectBlock, StoreSettings, UploadId};

/// How many discarded uploads are remembered, so that a resync does not report their blocks as
/// lost.
const MAX_REMEMBERED_DISCARDS: usize = 1024;

/// One copy of a block on this node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlockOnDisk {
    block: BlockId,
    disk_id: u64,
}

impl BlockOnDisk {
    fn new(block: BlockId, disk: &ListedDisk) -> Self {
        Self { block, disk_id: disk.id() }
    }

    /// Returns the range that holds the copies of a block on all disks.
    fn range_over_all_disks(block: BlockId) -> RangeInclusive<Self> {
        Self { block, disk_id: 0 }..=Self { block, disk_id: u64::MAX }
    }
}

/// One shard directory on one disk.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardOnDisk {
    disk_id: u64,
    shard: u8,
}

/// What has happened to a node's disks since they were last checked.
pub struct DiskChanges {
    /// Whether the node may lack copies that it had, and should ask the other nodes for them.
    pub may_lack_copies: bool,
    /// Whether a disk has failed, gone or come back.
    pub has_health_changed: bool,
}

/// The blocks that one node stores. Its methods block while they wait for a disk.
pub struct BlockStore {
    local_node: NodeId,
    file_system: Arc<dyn StoreFileSystem>,
    state_dir: PathBuf,
    settings: StoreSettings,
    disk_set: RwLock<Arc<DiskSet>>,
    /// Lets only one thread change the list of disks at a time.
    disk_list_change_lock: Mutex<()>,
    /// The copies that failed verification. Their files stay until an intact copy replaces them.
    corrupt_copies: Mutex<BTreeSet<BlockOnDisk>>,
    /// Whether a copy was found corrupt, or a disk was given up, since the last check of the disks.
    has_lost_copies_since_check: AtomicBool,
    /// The uploads that were discarded most recently, the latest first.
    recently_discarded_uploads: Mutex<VecDeque<UploadId>>,
}

impl BlockStore {
    /// Loads the list of disks from the state directory, and checks each disk.
    pub fn open(
        local_node: NodeId,
        file_system: Arc<dyn StoreFileSystem>,
        state_dir: PathBuf,
        settings: StoreSettings,
    ) -> Result<Self, DiskError> {
        let path = state_dir.join(DiskList::FILE);
        let mut list: DiskList = match file_system.read(&path, None) {
            Ok(bytes) => envelope::decode_envelope(&bytes, &path)?,
            Err(error) if error.kind() == ErrorKind::NotFound => DiskList::default(),
            Err(error) => return Err(DiskError::ReadList { path, error }),
        };
        // The state directory may have been moved since the list was saved.
        for entry in list.entries.iter_mut().filter(|entry| entry.is_state_dir) {
            entry.path.clone_from(&state_dir);
        }
        let disk_set = DiskSet::new(list, None, local_node, &file_system, &settings);
        Ok(Self {
            local_node,
            file_system,
            state_dir,
            settings,
            disk_set: RwLock::new(Arc::new(disk_set)),
            disk_list_change_lock: Mutex::default(),
            corrupt_copies: Mutex::default(),
            has_lost_copies_since_check: AtomicBool::new(false),
            recently_discarded_uploads: Mutex::default(),
        })
    }

    fn disk_set(&self) -> Arc<DiskSet> {
        self.disk_set.read().clone()
    }

    /// Returns the path and the state of each disk that is mounted.
    pub(in crate::store) fn mounted_disks(&self) -> Vec<(PathBuf, Arc<Disk>)> {
        let path_and_disk = |listed: &ListedDisk| (listed.entry.path.clone(), listed.disk.clone());
        self.disk_set().mounted_disks().map(path_and_disk).collect()
    }

    pub fn has_ever_had_disk(&self) -> bool {
        !self.disk_set().stored_list.entries.is_empty()
    }

    pub fn has_multiple_mounted_disks(&self) -> bool {
        self.disk_set().mounted_disks().count() > 1
    }

    /// Returns whether an operator has removed the disk at `path`, or has begun to drain it.
    pub fn is_disk_removed_or_draining(&self, path: &Path) -> bool {
        let disk_set = self.disk_set();
        let mut entries = disk_set.stored_list.entries.iter();
        entries.any(|entry| entry.path == path && entry.role != DiskRole::InUse)
    }

    pub fn file_system_size(&self, path: &Path) -> Result<u64, DiskError> {
        match self.file_system.space(path) {
            Ok(space) => Ok(space.total_bytes),
            Err(error) => Err(DiskError::MeasureSpace { path: path.into(), error }),
        }
    }

    /// Returns the total capacity of the disks in use, not counting the state directory. Returns
    /// `None` if an operator has never given the node a disk.
    pub fn capacity_excluding_state_dir(&self) -> Option<u64> {
        let disk_set = self.disk_set();
        if disk_set.stored_list.entries.iter().all(|entry| entry.is_state_dir) {
            return None;
        }
        let given = disk_set.stored_list.entries_in_use().filter(|entry| !entry.is_state_dir);
        Some(given.map(|entry| entry.capacity).fold(0, u64::saturating_add))
    }

    /// Returns the total capacity of the disks in use.
    pub fn capacity(&self) -> u64 {
        self.disk_set()
            .stored_list
            .entries_in_use()
            .map(|entry| entry.capacity)
            .fold(0, u64::saturating_add)
    }

    /// Describes each disk. This does not wait for any disk.
    pub fn disk_reports(&self) -> Vec<DiskReport> {
        self.disk_set().disk_reports(self.settings.bandwidth_share_of_disk_weight)
    }

    /// Checks the disks, and returns whether all are healthy and have no blocks.
    pub fn is_known_empty(&self) -> bool {
        self.disk_set().in_use_and_draining_disks().all(ListedDisk::is_known_empty)
    }

    /// Returns the disks on which a block may be, the most likely first. A failing disk is
    /// included, because a read from it may still succeed.
    fn disks_to_search(&self, id: BlockId) -> Vec<ListedDisk> {
        let disk_set = self.disk_set();
        let assigned_id = disk_set.assigned_disk(id).map(ListedDisk::id);
        let mut disks = disk_set.mounted_disks().cloned().collect_vec();
        disks.sort_by_key(|listed| (!listed.disk.is_healthy(), Some(listed.id()) != assigned_id));
        disks
    }

    /// Stores a block on its assigned disk or, if that fails, on the disk with the most room.
    pub fn write(&self, block: &ObjectBlock) -> Result<(), DiskError> {
        let id = block.label.id;
        let disk_set = self.disk_set();
        let mut by_room = disk_set.disks_in_use().collect_vec();
        by_room.sort_by_cached_key(|listed| Reverse(listed.available_bytes()));
        let candidates = disk_set.assigned_disk(id).into_iter().chain(by_room);
        let mut errors = Vec::new();
        for listed in candidates.unique_by(|listed| listed.id()) {
            match listed.write(block) {
                Ok(()) => {
                    self.remove_corrupt_copies(id, listed);
                    return Ok(());
                }
                Err(error) => errors.push(error),
            }
        }
        Err(if errors.is_empty() { DiskError::NoDisk } else { DiskError::AllDisksFailed(errors) })
    }

    /// Deletes the corrupt copies of a block, given the disk that has just got an intact one.
    fn remove_corrupt_copies(&self, id: BlockId, intact_on: &ListedDisk) {
        let corrupt = self.take_corrupt_copy_marks(id);
        for listed in self.disk_set().mounted_disks() {
            if listed.id() != intact_on.id() && corrupt.contains(&BlockOnDisk::new(id, listed)) {
                listed.disk.remove(id);
            }
        }
    }

    fn take_corrupt_copy_marks(&self, id: BlockId) -> Vec<BlockOnDisk> {
        self.corrupt_copies
            .lock()
            .extract_if(BlockOnDisk::range_over_all_disks(id), |_| true)
            .collect()
    }

    /// Reads and verifies the copy of a block on one disk, and records whether that copy is
    /// corrupt.
    fn read_and_track_corruption(&self, listed: &ListedDisk, id: BlockId) -> Option<ObjectBlock> {
        let copy = BlockOnDisk::new(id, listed);
        match listed.disk.read(id) {
            Ok(Some(block)) => {
                self.corrupt_copies.lock().remove(&copy);
                Some(block)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Ok(None) | Err(_) => {
                let is_newly_found = self.corrupt_copies.lock().insert(copy);
                if is_newly_found {
                    let path = &listed.entry.path;
                    warn!("a block on {path:?} is rotten or cannot be read; asking for a new copy");
                    self.has_lost_copies_since_check.store(true, Relaxed);
                }
                None
            }
        }
    }

    /// Returns a block, if some disk has a copy that matches its hash.
    pub fn read(&self, id: BlockId) -> Option<ObjectBlock> {
        self.disks_to_search(id)
            .iter()
            .find_map(|listed| self.read_and_track_corruption(listed, id))
    }

    /// Returns the label of a block, without reading or verifying its bytes.
    pub fn read_label(&self, id: BlockId) -> Option<BlockLabel> {
        self.disks_to_search(id).iter().find_map(|listed| listed.disk.read_label(id))
    }

    /// Returns whether an earlier read has found a corrupt copy of the block, on any disk.
    pub fn has_corrupt_copy(&self, id: BlockId) -> bool {
        self.corrupt_copies.lock().range(BlockOnDisk::range_over_all_disks(id)).next().is_some()
    }

    fn is_corrupt_on(&self, listed: &ListedDisk, id: BlockId) -> bool {
        self.corrupt_copies.lock().contains(&BlockOnDisk::new(id, listed))
    }

    /// Returns the path of a healthy disk that has the block. With `must_verify`, the block is also
    /// read and compared with its hash.
    ///
    /// The writer of the block may not have synced its directory yet. So the directory is added to
    /// `unsynced_shards`, which the caller must pass to [`Self::sync_shards`] before it relies on
    /// the copy.
    pub fn find_disk_holding_block(
        &self,
        id: BlockId,
        must_verify: bool,
        unsynced_shards: &mut BTreeSet<ShardOnDisk>,
    ) -> Option<String> {
        let has_block = |listed: &ListedDisk| {
            if !listed.disk.is_healthy() {
                false
            } else if must_verify {
                self.read_and_track_corruption(listed, id).is_some()
            } else {
                !self.is_corrupt_on(listed, id) && listed.disk.contains(id)
            }
        };
        let listed = self.disks_to_search(id).into_iter().find(has_block)?;
        unsynced_shards
            .insert(ShardOnDisk { disk_id: listed.id(), shard: id.upload.shard_number() });
        Some(listed.entry.path.to_string_lossy().into())
    }

    /// Syncs shard directories, which makes the blocks that [`Self::find_disk_holding_block`] found in them durable.
    pub fn sync_shards(&self, shards: &BTreeSet<ShardOnDisk>) -> Result<(), DiskError> {
        for listed in self.disk_set().mounted_disks() {
            for unsynced in shards.iter().filter(|unsynced| unsynced.disk_id == listed.id()) {
                if let Err(error) = listed.disk.sync_shard(unsynced.shard) {
                    return Err(DiskError::Sync { path: listed.entry.path.clone(), error });
                }
            }
        }
        Ok(())
    }

    /// Deletes a block from every disk that is mounted.
    pub fn remove(&self, id: BlockId) {
        for listed in self.disk_set().mounted_disks() {
            listed.disk.remove(id);
        }
        self.take_corrupt_copy_marks(id);
    }

    pub fn was_recently_discarded(&self, upload: UploadId) -> bool {
        self.recently_discarded_uploads.lock().contains(&upload)
    }

    /// Deletes all blocks of an upload.
    pub fn discard_upload(&self, upload: UploadId) {
        let mut recent_discards = self.recently_discarded_uploads.lock();
        recent_discards.truncate(MAX_REMEMBERED_DISCARDS - 1);
        recent_discards.push_front(upload);
        drop(recent_discards);
        for id in self.list_shard(upload.shard_number()) {
            if id.upload == upload {
                self.remove(id);
            }
        }
    }

    /// Returns the shards that may have blocks on any disk.
    pub fn shards_in_use(&self) -> BTreeSet<u8> {
        self.disk_set().mounted_disks().flat_map(|listed| listed.disk.shards_in_use()).collect()
    }

    /// Returns the blocks of one shard from all disks, sorted and without duplicates.
    pub fn list_shard(&self, shard: u8) -> Vec<BlockId> {
        let disk_set = self.disk_set();
        let ids = disk_set.mounted_disks().flat_map(|listed| listed.disk.list_shard(shard));
        ids.sorted().dedup().collect()
    }

    /// Checks the disks, and returns how many outages they have had, or `None` if one is absent or
    /// failing. If two calls return the same count, all disks were healthy in between.
    pub fn outage_count_if_all_healthy(&self) -> Option<u64> {
        let mut total = 0;
        for listed in self.disk_set().in_use_and_draining_disks() {
            listed.disk.check_health();
            if !listed.disk.is_healthy() {
                return None;
            }
            total += listed.disk.outage_count();
        }
        Some(total)
    }

    /// Moves a block to its assigned disk if that has room, and in any case off a disk that is
    /// being drained. Returns whether the block was moved.
    pub fn move_to_assigned_disk(&self, id: BlockId) -> Result<bool, DiskError> {
        let disk_set = self.disk_set();
        let assigned = disk_set.assigned_disk(id).filter(|listed| listed.disk.is_healthy());
        let mut was_moved = false;
        for source in disk_set.mounted_disks() {
            let is_assigned = assigned.is_some_and(|assigned| assigned.id() == source.id());
            if is_assigned || !source.disk.contains(id) {
                continue;
            }
            let target = assigned.filter(|listed| listed.available_bytes() >= id.length.into());
            if target.is_none() && !source.is_draining() {
                continue;
            }
            if !self.copy_off_disk(id, source, target)? {
                continue;
            }
            if let Some(target) = target {
                self.remove_corrupt_copies(id, target);
            }
            source.disk.remove(id);
            was_moved = true;
        }
        Ok(was_moved)
    }

    /// Copies a block from `source` to `target`, or to any disk in use if there is no target.
    /// Returns whether an intact copy is then on another disk, so that the one on `source` may be
    /// deleted.
    fn copy_off_disk(
        &self,
        id: BlockId,
        source: &ListedDisk,
        target: Option<&ListedDisk>,
    ) -> Result<bool, DiskError> {
        if let Some(block) = self.read_and_track_corruption(source, id) {
            match target {
                Some(target) => target.write(&block)?,
                None => self.write(&block)?,
            }
            return Ok(true);
        }
        if target.is_some_and(|target| self.read_and_track_corruption(target, id).is_some()) {
            return Ok(true);
        }
        if source.is_draining() && self.is_corrupt_on(source, id) {
            return Err(DiskError::CorruptBlockPreventsDrain { path: source.entry.path.clone() });
        }
        Ok(false)
    }

    /// Checks the health of every disk, and returns what has changed since the last call.
    pub fn check_disks(&self) -> DiskChanges {
        let mut has_health_changed = false;
        for listed in self.disk_set().in_use_and_draining_disks() {
            let was_healthy = listed.was_healthy_at_last_check.load(Relaxed);
            // An operation may have marked the disk as failing, even if the check finds it healthy.
            let has_failed_since = was_healthy && !listed.disk.is_healthy();
            listed.disk.check_health();
            let is_healthy = listed.disk.is_healthy();
            listed.was_healthy_at_last_check.store(is_healthy, Relaxed);
            if was_healthy
                && !is_healthy
                && let Some(error) = listed.health_error()
            {
                warn!("{error}");
            }
            has_health_changed |= was_healthy != is_healthy || has_failed_since;
        }
        let has_lost_copies = self.has_lost_copies_since_check.swap(false, Relaxed);
        DiskChanges { may_lack_copies: has_lost_copies || has_health_changed, has_health_changed }
    }
}
