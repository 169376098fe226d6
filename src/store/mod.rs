//! The object store: weighted nodes, unequal disks, and no consensus.
//!
//! An object is a [`ObjectRecord`] and, unless it is small, some blocks. Each has its own holders. A
//! write needs a majority of them in every layout that is not retired, and a read consults as many.
//!
//! | part | its one job |
//! | --- | --- |
//! | `client::upload`, `client::objects`, `client::listing` | put, get, remove and list, from any node |
//! | `client::parts`, `maintenance::join_marks`, `client::access_keys` | for S3: objects that are joined from parts, and keys and buckets |
//! | `client::quorum`, `client::slow_replicas` | ask the holders, know when enough have answered, and do without the slow |
//! | `model::layouts` | which layouts there are, and which are retired |
//! | `replica::handler`, `replica::limiter`, `model::message` | answer other nodes |
//! | `maintenance::resync`, `maintenance::garbage_collection`, `maintenance::workers` | hand over, repair, release and reclaim |
//! | `maintenance::index_damage` | mend a damaged index, and keep the blocks whose records may be lost |
//! | `replica::watermarks` | notice an index that was restored from a backup |
//! | `replica::index`, `replica::group_commit`, `replica::disks` | keep records and blocks, durably |
//!
//! The network, the clock and the file system are behind [`StoreEnvironment`] and [`StoreFileSystem`], so that a
//! simulator can run all of this.

mod client;
mod maintenance;
mod model;
pub mod placement;
mod replica;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{RwLock, oneshot};

pub use client::access_keys::AccessKey;
pub use client::listing::ListedObject;
pub use client::objects::BlockLocation;
pub use client::parts::PartId;
pub use maintenance::resync::MaintenanceReport;
pub use maintenance::workers::StoreUsage;
pub use model::layouts::{LayoutHistory, LayoutVersion};
#[cfg(any(test, feature = "lab"))]
pub use model::message::StoreOperation;
pub use model::message::{StoreRequest, StoreResponse};
pub use model::object::{BLOCK_BYTES, MAX_OBJECT_BYTES, ObjectKey, ObjectMetadata, ObjectRecord};
#[cfg(any(test, feature = "lab"))]
pub use replica::disks::count_intact_blocks;
pub use replica::disks::{
    BlockStore, DiskReport, DiskSpec, NewDisk, OpenFile, OsFileSystem, StoreFileSystem,
};
#[cfg(any(test, feature = "lab"))]
pub use replica::index::IndexTotals;

use crate::cluster::membership::{MemberChange, MemberLog, NodeId, Roster};
use model::object::UploadId;
use placement::Clustering;
use replica::index::RecordIndex;

pub const NODE_STOPPING_MESSAGE: &str = "the node is stopping";

/// What the store needs of the node around it.
pub trait StoreEnvironment: Send + Sync {
    fn call(&self, peer: NodeId, ask: StoreRequest)
    -> BoxFuture<'_, Result<StoreResponse, String>>;
    /// Leaves this node and the peer with the member records that either had.
    fn sync_membership(&self, peer: NodeId) -> BoxFuture<'_, ()>;
    fn membership(&self) -> (Arc<MemberLog>, Arc<Roster>);
    /// They are on disk before anyone hears of them.
    fn sign(&self, changes: Vec<MemberChange>) -> Result<(), String>;
    /// Runs work that waits for a disk.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
    /// Microseconds since 1970. Nothing is lost if it is wrong.
    fn now_micros(&self) -> u64;
    fn random(&self) -> u128;
}

#[derive(Clone, Copy, Debug)]
pub struct StoreSettings {
    pub clustering: Clustering,
    /// How much of a disk's weight comes from its bandwidth, the rest being from its capacity: β.
    pub bandwidth_share: f64,
    /// For moves, repairs and scrubs, in bytes per second.
    pub background_bytes_per_second: u64,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            clustering: Clustering::default(),
            bandwidth_share: 0.25,
            background_bytes_per_second: 100 << 20,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum StoreError {
    #[error("there is no object {0}; `glance store ls` lists them")]
    NotFound(ObjectKey),
    #[error("{0} was replaced or removed while it was being read; ask again")]
    Changed(ObjectKey),
    #[error("{0}")]
    Failed(String),
}

impl From<String> for StoreError {
    fn from(reason: String) -> Self {
        Self::Failed(reason)
    }
}

pub struct Store {
    me: NodeId,
    world: Arc<dyn StoreEnvironment>,
    settings: StoreSettings,
    index: RecordIndex,
    pub disks: BlockStore,
    layouts: Mutex<Arc<LayoutHistory>>,
    /// Held from checking a caller's layouts to having done what it asked. Whoever takes it for
    /// writing knows that nothing is still being stored under older ones.
    barrier: RwLock<()>,
    /// The uploads that this node is running.
    open: Mutex<BTreeMap<UploadId, ObjectKey>>,
    intakes: replica::limiter::Intakes,
    laggards: client::slow_replicas::Laggards,
    chores: maintenance::workers::Chores,
    watermarks: replica::watermarks::Watermarks,
    /// For showing that the simulator notices.
    #[cfg(test)]
    pub releases_early: std::sync::atomic::AtomicBool,
}

impl Store {
    pub fn open(
        me: NodeId,
        world: Arc<dyn StoreEnvironment>,
        medium: Arc<dyn StoreFileSystem>,
        dir: PathBuf,
        settings: StoreSettings,
    ) -> Result<Arc<Self>, String> {
        let disks = BlockStore::open(me, medium.clone(), dir.clone(), settings)?;
        let random = world.clone();
        let new_incident = Box::new(move || random.random() as u64);
        let index = RecordIndex::open(medium, dir, disks.has_ever_had_disk(), new_incident)?;
        let (layouts, barrier, open, intakes, laggards, chores) = Default::default();
        let store = Self {
            me,
            world,
            settings,
            index,
            disks,
            layouts,
            barrier,
            open,
            intakes,
            laggards,
            chores,
            watermarks: replica::watermarks::Watermarks::default(),
            #[cfg(test)]
            releases_early: false.into(),
        };
        store.compare_watermarks()?;
        Ok(Arc::new(store))
    }

    /// Calls that name their layouts wait until the guard is dropped.
    #[cfg(test)]
    pub async fn block_requests(&self) -> tokio::sync::RwLockWriteGuard<'_, ()> {
        self.barrier.write().await
    }

    /// As the member records now have them.
    pub fn layouts(&self) -> Arc<LayoutHistory> {
        let mut known = self.layouts.lock();
        if let Some(newer) = known.updated_from(&self.world.membership().0) {
            *known = newer.into();
        }
        known.clone()
    }

    /// Signs a layout, if the members' weights and the number of copies call for a new one.
    pub fn propose_layout(&self) -> Result<(), String> {
        let change = self.layouts().proposed_change(&self.world.membership().1);
        change.map_or(Ok(()), |change| self.world.sign(vec![MemberChange::Layout(change.into())]))
    }

    pub async fn add_disk(self: &Arc<Self>, new: NewDisk) -> Result<(), String> {
        let seed = self.world.random() as u64;
        self.on_disk(move |store| {
            store.index.create()?;
            store.disks.add(new, seed, |disk| store.note_unknown_blocks(disk))?;
            store.compare_watermarks()
        })
        .await?;
        self.chores.want_pass();
        Ok(())
    }

    /// Says how many bytes are on it.
    pub async fn remove_disk(
        self: &Arc<Self>,
        path: PathBuf,
        force: bool,
        dry_run: bool,
    ) -> Result<u64, String> {
        let bytes = self.on_disk(move |store| store.disks.drain(&path, force, dry_run)).await?;
        if !dry_run {
            self.chores.want_pass();
        }
        Ok(bytes)
    }

    /// Returns the size of the file system that holds a directory. That may hang, so it is not
    /// asked on the runtime's threads.
    pub async fn file_system_size(self: &Arc<Self>, dir: PathBuf) -> Result<u64, String> {
        self.on_disk(move |store| store.disks.file_system_size(&dir)).await
    }

    /// Goes on to its end even if nobody waits any more.
    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let (store, (done, result)) = (self.clone(), oneshot::channel());
        self.world.spawn_blocking(Box::new(move || drop(done.send(work(&store)))));
        result.await.map_err(|_| NODE_STOPPING_MESSAGE)?
    }

    async fn delete_blocks(
        self: &Arc<Self>,
        delete: impl FnOnce(&BlockStore) + Send + 'static,
    ) -> Result<(), String> {
        let work = |store: &Self| {
            delete(&store.disks);
            Ok(())
        };
        self.on_disk(work).await
    }

    pub fn node_name(&self, node: NodeId) -> String {
        let (_, roster) = self.world.membership();
        roster
            .get(node)
            .map_or_else(|| format!("the removed node {node}"), |member| member.name.clone())
    }
}
