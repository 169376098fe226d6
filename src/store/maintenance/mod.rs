//! The object store's background work, and the operator's commands that run the same work at once.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`resync`], [`resync_worker`] | copy records and blocks to the replicas that lack them |
//! | [`garbage_collection`], [`part_collection`] | delete the blocks that no object needs |
//! | [`scrub`] | read the index and the blocks, to find corruption |
//! | [`index_repair`] | fill the gaps of a damaged index from the other replicas |
//! | [`workers`] | run the periodic jobs other than the resync |
//! | [`request_handler`] | respond to other nodes' requests for maintenance |
//! | [`new_admin`], [`store_status`] | run `glance store check` across the cluster, and report on this node |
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
use part_collection::PartLivenessChecker;
use resync::ResyncRunner;
use resync_worker::ResyncWorker;
use scrub::Scrubber;
use throttle::Throttle;
use ticker::Ticker;
use workers::{
    BlockDiscardWorker, DiskMonitor, HintWorker, IndexMonitor, IndexRepairWorker, LayoutWorker,
    MultipartCleanupWorker, ScrubWorker,
};

/// Builds the parts of one node's maintenance, and starts its workers.
pub struct Maintenance {
    cluster: Arc<ClusterView>,
    replica: Arc<LocalReplica>,
    client: Arc<StoreClient>,
    work_queues: Arc<WorkQueues>,
    part_checker: Arc<PartLivenessChecker>,
    garbage_collector: Arc<GarbageCollector>,
    index_repair: Arc<IndexRepair>,
    scrubber: Arc<Scrubber>,
    resync: Arc<ResyncRunner>,
    pub store_status: Arc<StoreStatus>,
    pub request_handler: Arc<RequestHandler>,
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
        let parts = Arc::new(PartLivenessChecker {
            cluster: cluster.clone(),
            replica_caller: client.replica_caller.clone(),
            record_client: client.record_client.clone(),
            completion_markers: client.completion_markers.clone(),
        });
        let garbage = Arc::new(GarbageCollector {
            cluster: cluster.clone(),
            replica: replica.clone(),
            replica_caller: client.replica_caller.clone(),
            record_client: client.record_client.clone(),
            part_checker: parts.clone(),
            retained_in_last_run: Default::default(),
        });
        let index_repair = Arc::new(IndexRepair {
            cluster: cluster.clone(),
            replica: replica.clone(),
            replica_caller: client.replica_caller.clone(),
            work_queues: queues.clone(),
        });
        let scrubber = Arc::new(Scrubber {
            replica: replica.clone(),
            index_repair: index_repair.clone(),
            throttle: throttle.clone(),
        });
        let resync = Arc::new(ResyncRunner {
            cluster: cluster.clone(),
            replica: replica.clone(),
            replica_caller: client.replica_caller.clone(),
            record_client: client.record_client.clone(),
            work_queues: queues.clone(),
            garbage_collector: garbage.clone(),
            throttle,
            pass_lock: Default::default(),
            #[cfg(test)]
            has_planted_early_deletion_bug: Default::default(),
        });
        let status = Arc::new(StoreStatus {
            cluster: cluster.clone(),
            replica: replica.clone(),
            work_queues: queues.clone(),
            garbage_collector: garbage.clone(),
        });
        let handler = Arc::new(RequestHandler {
            cluster: cluster.clone(),
            replica: replica.clone(),
            replica_caller: client.replica_caller.clone(),
            work_queues: queues.clone(),
            index_repair: index_repair.clone(),
            scrubber: scrubber.clone(),
            resync: resync.clone(),
            garbage_collector: garbage.clone(),
            store_status: status.clone(),
        });
        Self {
            cluster: cluster.clone(),
            replica: replica.clone(),
            client: client.clone(),
            work_queues: queues.clone(),
            part_checker: parts,
            garbage_collector: garbage,
            index_repair,
            scrubber,
            resync,
            store_status: status,
            request_handler: handler,
        }
    }

    pub fn new_admin(&self) -> StoreAdmin {
        StoreAdmin {
            cluster: self.cluster.clone(),
            request_handler: self.request_handler.clone(),
            index_repair: self.index_repair.clone(),
        }
    }

    pub fn wake_resync_worker(&self) {
        self.work_queues.resync_schedule.wake_worker();
    }

    /// Registers the workers, and returns one task that runs them all. They share that task and one
    /// ticker, so an idle store wakes once a second however many workers it has.
    pub fn new_workers_task(&self, registry: &WorkerRegistry) -> WorkerTask {
        let Self { cluster, replica, work_queues: queues, .. } = self;
        // The node may have missed writes while it was down.
        if cluster.is_storage_node() {
            queues.hints.request_missing_copies(cluster);
        }
        let ticker = Ticker::start();
        let tasks = [
            registry.register_async_worker(ResyncWorker {
                cluster: cluster.clone(),
                replica: replica.clone(),
                replica_caller: self.client.replica_caller.clone(),
                work_queues: queues.clone(),
                resync: self.resync.clone(),
            }),
            registry.register_async_worker(LayoutWorker {
                cluster: cluster.clone(),
                replica: replica.clone(),
                ticker,
            }),
            registry.register_async_worker(HintWorker {
                cluster: cluster.clone(),
                work_queues: queues.clone(),
                request_handler: self.request_handler.clone(),
                ticker,
            }),
            registry.register_async_worker(MultipartCleanupWorker {
                work_queues: queues.clone(),
                completion_markers: self.client.completion_markers.clone(),
                part_checker: self.part_checker.clone(),
                garbage_collector: self.garbage_collector.clone(),
                ticker,
            }),
            registry.register_async_worker(BlockDiscardWorker {
                work_queues: queues.clone(),
                garbage_collector: self.garbage_collector.clone(),
                ticker,
            }),
            registry.register_async_worker(DiskMonitor {
                cluster: cluster.clone(),
                replica: replica.clone(),
                work_queues: queues.clone(),
                ticker,
            }),
            registry.register_async_worker(IndexMonitor { replica: replica.clone(), ticker }),
            registry.register_async_worker(IndexRepairWorker {
                replica: replica.clone(),
                index_repair: self.index_repair.clone(),
                ticker,
            }),
            registry.register_async_worker(ScrubWorker {
                cluster: cluster.clone(),
                scrubber: self.scrubber.clone(),
            }),
        ];
        join_all(tasks).map(drop).boxed()
    }

    #[cfg(test)]
    pub fn plant_early_deletion_bug(&self) {
        self.resync
            .has_planted_early_deletion_bug
            .store(true, std::sync::atomic::Ordering::Relaxed);
    }
}
