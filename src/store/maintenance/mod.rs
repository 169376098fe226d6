//! The object store's background work, and the operator's commands that run the same work at once.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`resync`], [`resync_worker`] | copy records and blocks to the replicas that lack them |
//! | [`garbage_collection`], [`part_collection`] | delete the blocks that no object needs |
//! | [`scrub`] | read the index and the blocks, to find corruption |
//! | [`index_repair`] | fill the gaps of a damaged index from the other replicas |
//! | [`workers`] | run the periodic jobs other than the resync |
//! | [`handler`] | respond to other nodes' requests for maintenance |
//! | [`admin`], [`status`] | run `glance store check` across the cluster, and report on this node |
//! | [`throttle`], [`ticker`] | limit the rate of background work, and share one timer |

mod admin;
mod error;
mod garbage_collection;
mod handler;
mod index_repair;
mod part_collection;
mod resync;
mod resync_worker;
mod scrub;
mod status;
mod throttle;
mod ticker;
mod workers;

use std::sync::Arc;

use futures::FutureExt;
use futures::future::join_all;

pub use admin::StoreAdmin;
#[cfg(test)]
pub use error::MaintenanceError;
pub use status::StoreStatus;

use crate::base::worker::{WorkerRegistry, WorkerTask};
use crate::store::client::StoreClient;
use crate::store::model::{ClusterView, StoreSettings};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;
use garbage_collection::GarbageCollector;
use handler::RequestHandler;
use index_repair::IndexRepair;
use part_collection::PartCollector;
use resync::Resync;
use resync_worker::ResyncWorker;
use scrub::Scrubber;
use throttle::Throttle;
use ticker::Ticker;
use workers::{
    DiscardWorker, DiskMonitor, HintWorker, IndexMonitor, IndexRepairWorker, LayoutWorker,
    MultipartCleanupWorker, ScrubWorker,
};

/// Builds the parts of one node's maintenance, and starts its workers.
pub struct Maintenance {
    cluster: Arc<ClusterView>,
    replica: Arc<LocalReplica>,
    client: Arc<StoreClient>,
    queues: Arc<WorkQueues>,
    parts: Arc<PartCollector>,
    garbage: Arc<GarbageCollector>,
    index_repair: Arc<IndexRepair>,
    scrubber: Arc<Scrubber>,
    resync: Arc<Resync>,
    pub status: Arc<StoreStatus>,
    pub handler: Arc<RequestHandler>,
}

impl Maintenance {
    pub fn new(
        cluster: &Arc<ClusterView>,
        replica: &Arc<LocalReplica>,
        client: &Arc<StoreClient>,
        queues: &Arc<WorkQueues>,
        settings: StoreSettings,
    ) -> Self {
        let throttle = Arc::new(Throttle::new(settings.background_bytes_per_second));
        let parts = Arc::new(PartCollector {
            cluster: cluster.clone(),
            caller: client.caller.clone(),
            records: client.records.clone(),
            completion_markers: client.markers.clone(),
        });
        let garbage = Arc::new(GarbageCollector {
            cluster: cluster.clone(),
            replica: replica.clone(),
            caller: client.caller.clone(),
            records: client.records.clone(),
            parts: parts.clone(),
            retained: Default::default(),
        });
        let index_repair = Arc::new(IndexRepair {
            cluster: cluster.clone(),
            replica: replica.clone(),
            caller: client.caller.clone(),
            queues: queues.clone(),
        });
        let scrubber = Arc::new(Scrubber {
            replica: replica.clone(),
            index_repair: index_repair.clone(),
            throttle: throttle.clone(),
        });
        let resync = Arc::new(Resync {
            cluster: cluster.clone(),
            replica: replica.clone(),
            caller: client.caller.clone(),
            records: client.records.clone(),
            queues: queues.clone(),
            garbage: garbage.clone(),
            throttle,
            pass_lock: Default::default(),
            #[cfg(test)]
            deletes_before_confirmation: Default::default(),
        });
        let status = Arc::new(StoreStatus {
            cluster: cluster.clone(),
            replica: replica.clone(),
            queues: queues.clone(),
            garbage: garbage.clone(),
        });
        let handler = Arc::new(RequestHandler {
            cluster: cluster.clone(),
            replica: replica.clone(),
            caller: client.caller.clone(),
            queues: queues.clone(),
            index_repair: index_repair.clone(),
            scrubber: scrubber.clone(),
            resync: resync.clone(),
            garbage: garbage.clone(),
            status: status.clone(),
        });
        Self {
            cluster: cluster.clone(),
            replica: replica.clone(),
            client: client.clone(),
            queues: queues.clone(),
            parts,
            garbage,
            index_repair,
            scrubber,
            resync,
            status,
            handler,
        }
    }

    pub fn admin(&self) -> StoreAdmin {
        StoreAdmin {
            cluster: self.cluster.clone(),
            handler: self.handler.clone(),
            index_repair: self.index_repair.clone(),
        }
    }

    pub fn wake_resync_worker(&self) {
        self.queues.resync.wake_worker();
    }

    /// Registers the workers, and returns one task that runs them all. They share that task and one
    /// ticker, so an idle store wakes once a second however many workers it has.
    pub fn run_workers(&self, registry: &WorkerRegistry) -> WorkerTask {
        let Self { cluster, replica, queues, .. } = self;
        // The node may have missed writes while it was down.
        if cluster.is_storage_node() {
            queues.hints.request_missing_copies(cluster);
        }
        let ticker = Ticker::start();
        let tasks = [
            registry.task(ResyncWorker {
                cluster: cluster.clone(),
                replica: replica.clone(),
                caller: self.client.caller.clone(),
                queues: queues.clone(),
                resync: self.resync.clone(),
            }),
            registry.task(LayoutWorker {
                cluster: cluster.clone(),
                replica: replica.clone(),
                ticker,
            }),
            registry.task(HintWorker {
                cluster: cluster.clone(),
                queues: queues.clone(),
                handler: self.handler.clone(),
                ticker,
            }),
            registry.task(MultipartCleanupWorker {
                queues: queues.clone(),
                completion_markers: self.client.markers.clone(),
                parts: self.parts.clone(),
                garbage: self.garbage.clone(),
                ticker,
            }),
            registry.task(DiscardWorker {
                queues: queues.clone(),
                garbage: self.garbage.clone(),
                ticker,
            }),
            registry.task(DiskMonitor {
                cluster: cluster.clone(),
                replica: replica.clone(),
                queues: queues.clone(),
                ticker,
            }),
            registry.task(IndexMonitor { replica: replica.clone(), ticker }),
            registry.task(IndexRepairWorker {
                replica: replica.clone(),
                index_repair: self.index_repair.clone(),
                ticker,
            }),
            registry
                .task(ScrubWorker { cluster: cluster.clone(), scrubber: self.scrubber.clone() }),
        ];
        join_all(tasks).map(drop).boxed()
    }

    #[cfg(test)]
    pub fn plant_early_deletion_bug(&self) {
        self.resync.deletes_before_confirmation.store(true, std::sync::atomic::Ordering::Relaxed);
    }
}
