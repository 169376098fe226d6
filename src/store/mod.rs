//! A replicated object store for nodes of unequal weight and disks of unequal size. It needs no
//! consensus protocol.
//!
//! An object is an [`ObjectRecord`] and, unless it is small, some blocks. Each record and each
//! block has its own replicas. A write needs a majority of them in every live layout, and a read
//! consults as many.
//!
//! Each part below uses only the parts that follow it.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`maintenance`] | resync, scrub, collect garbage and repair a damaged index, in the background |
//! | [`client`] | put, get, remove and list, by calling quorums of replicas |
//! | [`local_replica`] | keep this node's records and blocks durably, and respond to requests for them |
//! | [`queues`] | hold the work that the client and the replica leave for maintenance |
//! | [`model`] | define objects, messages and layouts |
//! | [`placement`] | decide which nodes and which disk store a block, by the BroadScale method |
//!
//! The network, the clock and the file system are behind [`StoreEnvironment`] and
//! [`StoreFileSystem`], so that a simulator can run all of this code.

mod client;
mod maintenance;
mod model;
pub mod placement;
mod queues;
mod replica;

use std::path::PathBuf;
use std::sync::Arc;

pub use client::{AccessKey, AccessKeyStore, BucketStore, StoreClient};
#[cfg(test)]
pub use maintenance::MaintenanceError;
pub use maintenance::{StoreAdmin, StoreStatus};
pub use model::{
    BLOCK_BYTES, BlockId, BlockLabel, BlockLocation, ClusterView, EnvironmentError, LayoutHistory,
    ListedObject, MAX_OBJECT_BYTES, MaintenanceReport, ObjectBlock, ObjectContent, ObjectKey,
    ObjectMetadata, ObjectPart, ObjectRecord, ObjectVersion, PartId, RepairHint, ReplicatedItem,
    StoreEnvironment, StoreError, StoreOperation, StoreRequest, StoreResponse, StoreSettings,
    StoreUsage, UploadId,
};
pub use replica::disks::{DiskReport, DiskSpec, NewDisk, OpenFile, OsFileSystem, StoreFileSystem};
pub use replica::{LocalReplica, ReplicaError};
#[cfg(any(test, feature = "lab"))]
pub use replica::{
    disks::{BlockStore, DiskSpace, count_intact_blocks},
    index::IndexTotals,
};

use crate::base::worker::{WorkerRegistry, WorkerTask};
use crate::cluster::membership::NodeId;
use maintenance::Maintenance;
use queues::WorkQueues;

/// One node's object store. It builds the parts and holds them; each part does its own work.
pub struct Store {
    pub cluster: Arc<ClusterView>,
    pub local_replica: Arc<LocalReplica>,
    pub client: Arc<StoreClient>,
    pub buckets: BucketStore,
    pub access_keys: AccessKeyStore,
    pub status: Arc<StoreStatus>,
    pub admin: StoreAdmin,
    maintenance: Maintenance,
}

impl Store {
    /// Opens the store whose index and list of disks are in `state_dir`. Nothing runs in the
    /// background until the caller polls [`Self::new_workers_task`].
    pub fn open(
        local_node: NodeId,
        environment: Arc<dyn StoreEnvironment>,
        file_system: Arc<dyn StoreFileSystem>,
        state_dir: PathBuf,
        settings: StoreSettings,
    ) -> Result<Arc<Self>, ReplicaError> {
        let cluster = Arc::new(ClusterView::new(local_node, environment));
        let queues = Arc::new(WorkQueues::default());
        let replica =
            LocalReplica::open(cluster.clone(), queues.clone(), file_system, state_dir, settings)?;
        let replica = Arc::new(replica);
        let client = Arc::new(StoreClient::new(cluster.clone(), replica.clone(), queues.clone()));
        let buckets = BucketStore::new(client.clone());
        let access_keys = AccessKeyStore::new(cluster.clone(), client.clone(), buckets.clone());
        let maintenance = Maintenance::new(&cluster, &replica, &client, &queues, settings);
        let status = maintenance.store_status.clone();
        let admin = maintenance.new_admin();
        Ok(Arc::new(Self {
            cluster,
            local_replica: replica,
            client,
            buckets,
            access_keys,
            status,
            admin,
            maintenance,
        }))
    }

    /// Responds to a request from another node's store.
    pub async fn handle_request(&self, request: StoreRequest) -> StoreResponse {
        self.maintenance.request_handler.handle_request(request).await
    }

    /// Tells the store that the member records have changed, so that it moves data if the layout
    /// has.
    pub fn notify_membership_changed(&self) {
        self.maintenance.wake_resync_worker();
    }

    /// Returns one task that runs all of the store's background workers, and never ends.
    pub fn new_workers_task(&self, registry: &WorkerRegistry) -> WorkerTask {
        self.maintenance.new_workers_task(registry)
    }

    /// Plants a bug for the simulator to catch: copies are deleted before other nodes confirm
    /// theirs.
    #[cfg(test)]
    pub fn plant_early_deletion_bug(&self) {
        self.maintenance.plant_early_deletion_bug();
    }
}
