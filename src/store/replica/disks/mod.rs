//! The blocks that a node holds, over all its disks.

mod disk;
mod disk_set;
mod file_system;
mod spec;

use std::collections::{BTreeSet, VecDeque};
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use parking_lot::{Mutex, RwLock};
use tracing::warn;

#[cfg(any(test, feature = "lab"))]
pub use disk::count_intact_blocks;
pub use disk_set::DiskReport;
pub use file_system::{OpenFile, OsFileSystem, StoreFileSystem};
pub use spec::{DiskSpec, NewDisk};

use crate::cluster::membership::NodeId;
use crate::store::StoreSettings;
use crate::store::model::object::{BlockId, BlockLabel, ObjectBlock, UploadId};
use disk_set::{Bay, Rack};

const DISCARDS_REMEMBERED: usize = 1024;

pub struct BlockStore {
    me: NodeId,
    medium: Arc<dyn StoreFileSystem>,
    /// The state directory.
    dir: std::path::PathBuf,
    settings: StoreSettings,
    rack: RwLock<Arc<Rack>>,
    /// Held while the list of disks changes.
    changing: Mutex<()>,
    /// Copies that failed their check, each with its disk's seed. They stay until they are replaced.
    rotten: Mutex<BTreeSet<(BlockId, u64)>>,
    has_lost: AtomicBool,
    /// The latest first.
    discarded: Mutex<VecDeque<UploadId>>,
}

impl BlockStore {
    fn rack(&self) -> Arc<Rack> {
        self.rack.read().clone()
    }

    /// Returns the disks that are not absent, each with its path.
    pub fn present(&self) -> Vec<(std::path::PathBuf, Arc<disk::Disk>)> {
        self.rack().present().map(|bay| (bay.entry.path.clone(), bay.disk.clone())).collect()
    }

    /// The disks on which a block may be, the likeliest first. A failing one is still worth a read.
    fn places(&self, id: BlockId) -> Vec<Bay> {
        let rack = self.rack();
        let (home, mut bays) =
            (rack.home(id).map(|bay| bay.seed()), rack.present().cloned().collect_vec());
        bays.sort_by_key(|bay| (!bay.disk.is_sound(), Some(bay.seed()) != home));
        bays
    }

    /// To its own disk or, failing that, to the one with most room.
    pub fn write(&self, block: &ObjectBlock) -> Result<(), String> {
        let (id, rack, mut reasons) = (block.label.id, self.rack(), Vec::new());
        let mut others = rack.in_use().collect_vec();
        others.sort_by_cached_key(|bay| std::cmp::Reverse(bay.room()));
        for bay in rack.home(id).into_iter().chain(others).unique_by(|bay| bay.seed()) {
            match bay.write(block) {
                Ok(()) => {
                    self.drop_rotten(id, bay.seed());
                    return Ok(());
                }
                Err(reason) => reasons.push(reason),
            }
        }
        Err(if reasons.is_empty() { "it has no disk".into() } else { reasons.join(", ") })
    }

    fn drop_rotten(&self, id: BlockId, renewed_on: u64) {
        let rotten =
            self.rotten.lock().extract_if((id, 0)..=(id, u64::MAX), |_| true).collect_vec();
        for bay in self.rack().present().filter(|bay| bay.seed() != renewed_on) {
            if rotten.contains(&(id, bay.seed())) {
                bay.disk.remove(id);
            }
        }
    }

    fn read_on(&self, bay: &Bay, id: BlockId) -> Option<ObjectBlock> {
        match bay.disk.read(id, true) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Ok(Some(block)) => {
                self.rotten.lock().remove(&(id, bay.seed()));
                Some(block)
            }
            _ => {
                if self.rotten.lock().insert((id, bay.seed())) {
                    warn!(
                        "a block on {:?} is rotten or cannot be read; asking for a new copy",
                        bay.entry.path
                    );
                    self.has_lost.store(true, Relaxed);
                }
                None
            }
        }
    }

    /// Only a copy that matches its hash.
    pub fn read(&self, id: BlockId) -> Option<ObjectBlock> {
        self.places(id).iter().find_map(|bay| self.read_on(bay, id))
    }

    pub fn is_rotten(&self, id: BlockId) -> bool {
        self.rotten.lock().range((id, 0)..=(id, u64::MAX)).next().is_some()
    }

    fn is_rotten_on(&self, bay: &Bay, id: BlockId) -> bool {
        self.rotten.lock().contains(&(id, bay.seed()))
    }

    pub fn label(&self, id: BlockId) -> Option<BlockLabel> {
        self.places(id).iter().find_map(|bay| Some(bay.disk.read(id, false).ok()??.label))
    }

    /// The disk that holds it. Its writer may not have synced its name yet, so its directory is added
    /// to those that are `unsynced`.
    pub fn confirm(
        &self,
        id: BlockId,
        must_check: bool,
        unsynced: &mut BTreeSet<(u64, u8)>,
    ) -> Option<String> {
        let holds = |bay: &Bay| match must_check {
            _ if !bay.disk.is_sound() => false,
            true => self.read_on(bay, id).is_some(),
            false => !self.is_rotten_on(bay, id) && bay.disk.has(id),
        };
        let bay = self.places(id).into_iter().find(holds)?;
        unsynced.insert((bay.seed(), id.upload.0[0]));
        Some(bay.entry.path.to_string_lossy().into())
    }

    /// Makes the names that were confirmed durable.
    pub fn sync(&self, shards: &BTreeSet<(u64, u8)>) -> Result<(), String> {
        for bay in self.rack().present() {
            for (_, shard) in shards.iter().filter(|(seed, _)| *seed == bay.seed()) {
                bay.disk.sync(*shard).map_err(|error| format!("{:?}: {error}", bay.entry.path))?;
            }
        }
        Ok(())
    }

    pub fn remove(&self, id: BlockId) {
        self.rack().present().for_each(|bay| bay.disk.remove(id));
        self.rotten.lock().extract_if((id, 0)..=(id, u64::MAX), |_| true).for_each(drop);
    }

    pub fn has_lately_discarded(&self, upload: UploadId) -> bool {
        self.discarded.lock().contains(&upload)
    }

    pub fn discard(&self, upload: UploadId) {
        let mut discarded = self.discarded.lock();
        discarded.truncate(DISCARDS_REMEMBERED - 1);
        discarded.push_front(upload);
        drop(discarded);
        self.list(upload.0[0])
            .into_iter()
            .filter(|id| id.upload == upload)
            .for_each(|id| self.remove(id));
    }

    pub fn shards(&self) -> BTreeSet<u8> {
        self.rack().present().flat_map(|bay| bay.disk.shards()).collect()
    }

    /// In order.
    pub fn list(&self, shard: u8) -> Vec<BlockId> {
        self.rack().present().flat_map(|bay| bay.disk.list(shard)).sorted().dedup().collect()
    }

    /// `None` while a disk is absent or failing. It changes if one has been meanwhile.
    pub fn outages(&self) -> Option<u64> {
        let count = |bay: &Bay| {
            bay.disk.look();
            bay.disk.is_sound().then(|| bay.disk.outages.load(Relaxed))
        };
        self.rack().listed().map(count).sum()
    }

    pub fn has_several(&self) -> bool {
        self.rack().present().count() > 1
    }

    /// Moves a block to its own disk, if that can take it, and off one that is being emptied. Says
    /// whether it was copied.
    pub fn settle(&self, id: BlockId) -> Result<bool, String> {
        let (rack, mut was_copied) = (self.rack(), false);
        let home = rack.home(id).filter(|home| home.disk.is_sound());
        for bay in
            rack.present().filter(|bay| Some(bay.seed()) != home.map(Bay::seed) && bay.disk.has(id))
        {
            let home = home.filter(|home| home.room() >= id.length.into());
            if home.is_none() && !bay.is_draining() {
                continue;
            }
            match (self.read_on(bay, id), home) {
                (Some(block), Some(home)) => home.write(&block)?,
                (Some(block), None) => self.write(&block)?,
                (None, _) if home.is_some_and(|home| self.read_on(home, id).is_some()) => {}
                (None, _) if bay.is_draining() && self.is_rotten_on(bay, id) => {
                    let path = &bay.entry.path;
                    return Err(format!(
                        "a block on {path:?} is rotten; `glance disk remove --force` gives it up"
                    ));
                }
                (None, _) => continue,
            }
            home.inspect(|home| self.drop_rotten(id, home.seed()));
            bay.disk.remove(id);
            was_copied = true;
        }
        Ok(was_copied)
    }

    /// Says whether copies have been lost since the last look, and whether a disk has come or gone.
    pub fn look(&self) -> (bool, bool) {
        let mut has_changed = false;
        for bay in self.rack().listed() {
            let was_sound = bay.was_sound.load(Relaxed);
            let has_failed = !bay.disk.is_sound();
            bay.disk.look();
            let is_sound = bay.disk.is_sound();
            bay.was_sound.store(is_sound, Relaxed);
            if let Some(trouble) = bay.trouble().filter(|_| was_sound && !is_sound) {
                warn!("{trouble}");
            }
            has_changed |= was_sound != is_sound || was_sound && has_failed;
        }
        (self.has_lost.swap(false, Relaxed) || has_changed, has_changed)
    }
}
