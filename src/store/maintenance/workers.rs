//! The store's periodic jobs, other than the resync. Each is a worker of its own, so that one which
//! waits for a hung disk or a slow peer does not delay the others.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::error::MaintenanceError;
use super::garbage_collection::GarbageCollector;
use super::handler::RequestHandler;
use super::index_repair::IndexRepair;
use super::part_collection::PartCollector;
use super::scrub::Scrubber;
use super::ticker::{TICK_INTERVAL, Ticker};
use crate::base::worker::{Worker, WorkerStatus, WorkerTask};
use crate::cluster::membership::NodeId;
use crate::store::client::CompletionMarkers;
use crate::store::model::{
    BlockId, ClusterView, ObjectKey, ObjectPart, RepairHint, StoreOperation,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;
use crate::store::replica::disks::NewDisk;

/// Puts replace objects in parallel, so discarding one upload at a time could fall behind for good.
const MAX_CONCURRENT_DISCARDS: usize = 8;
const MAX_INDEX_REPAIR_RETRY_DELAY: Duration = Duration::from_secs(30);
/// One of the 256 shards is scrubbed in each interval.
const SCRUB_INTERVAL: Duration = Duration::from_secs(3600);

/// The worker that keeps the layout in line with the roster, and gives a storage node a disk.
pub struct LayoutWorker {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub ticker: Ticker,
}

impl Worker for LayoutWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store layout".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            loop {
                if let Err(error) = self.propose_layout_if_outdated() {
                    debug!(%error, "cannot sign a new layout; trying again");
                    status.record_error(error);
                }
                if self.cluster.is_storage_node() && !self.replica.disks.has_ever_had_disk() {
                    let _busy = status.busy();
                    if let Err(error) = self.replica.add_disk(NewDisk::StateDir).await {
                        debug!(%error, "cannot use the state directory as a disk; writers are told");
                        status.record_error(error);
                    }
                }
                self.ticker.next_tick().await;
            }
        })
    }
}

impl LayoutWorker {
    /// Changes on two sides of a partition can merge into a roster that no node has made a layout
    /// for. Each node then proposes one with a small probability, so that few do so at the same
    /// time.
    fn propose_layout_if_outdated(&self) -> Result<(), MaintenanceError> {
        let layouts = self.cluster.layouts();
        let roster = self.cluster.roster();
        let one_in = roster.members().len() as u128 / 4 + 1;
        let is_outdated = layouts.proposed_change(&roster).is_some();
        if is_outdated && self.cluster.environment.random().is_multiple_of(one_in) {
            self.cluster.propose_layout().map_err(MaintenanceError::Signing)?;
        }
        Ok(())
    }
}

/// The worker that delivers repair hints, and tries each again until it has been acknowledged.
pub struct HintWorker {
    pub cluster: Arc<ClusterView>,
    pub queues: Arc<WorkQueues>,
    pub handler: Arc<RequestHandler>,
    pub ticker: Ticker,
}

impl Worker for HintWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store repair hints".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            let hints = &self.queues.hints;
            loop {
                let pending = hints.pending_for_members(&self.cluster.roster());
                if !pending.is_empty() {
                    let _busy = status.busy();
                    let deliver = |(receiver, hint)| {
                        hints.deliver(receiver, hint, self.send_hint(receiver, hint, &status))
                    };
                    join_all(pending.into_iter().map(deliver)).await;
                    let left = hints.pending_for_members(&self.cluster.roster()).len();
                    status.set_progress(format_args!("{left} hints left to deliver"));
                }
                self.ticker.next_tick_or(hints.wait_for_wakeup()).await;
            }
        })
    }
}

impl HintWorker {
    /// Sends one hint, and returns whether the receiver acknowledged it.
    async fn send_hint(&self, receiver: NodeId, hint: RepairHint, status: &WorkerStatus) -> bool {
        let outcome = self.handler.call_any_node(receiver, StoreOperation::Hint(hint)).await;
        if let Err(error) = &outcome {
            status.record_error(format!("{}: {error}", self.cluster.node_name(receiver)));
        }
        outcome.is_ok()
    }
}

/// The worker that removes the completion markers and the parts that multipart uploads leave
/// behind.
#[derive(Clone)]
pub struct MultipartCleanupWorker {
    pub queues: Arc<WorkQueues>,
    pub completion_markers: Arc<CompletionMarkers>,
    pub parts: Arc<PartCollector>,
    pub garbage: Arc<GarbageCollector>,
    pub ticker: Ticker,
}

impl Worker for MultipartCleanupWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store multipart cleanup".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            let mut checked_parts = 0;
            loop {
                // Each object gets a task of its own, because its checks may wait for a slow
                // member.
                for object_key in self.queues.garbage.take_stale_completion_markers() {
                    let markers = self.completion_markers.clone();
                    tokio::spawn(async move { markers.clear(&object_key).await });
                }
                for (object_key, parts) in self.queues.garbage.take_due_part_checks() {
                    checked_parts += parts.len();
                    status.set_progress(format_args!("{checked_parts} parts checked"));
                    tokio::spawn(self.clone().discard_unneeded(object_key, parts, status.clone()));
                }
                self.ticker.next_tick().await;
            }
        })
    }
}

impl MultipartCleanupWorker {
    async fn discard_unneeded(
        self,
        object_key: ObjectKey,
        parts: Vec<ObjectPart>,
        status: WorkerStatus,
    ) {
        let unneeded = match self.parts.unneeded_parts(&object_key, parts).await {
            Ok(unneeded) => unneeded,
            Err(error) => {
                debug!(%error, "leaving the parts of {object_key} to garbage collection");
                // A write in progress is a normal reason to leave the parts, and is no failure.
                if !matches!(error, MaintenanceError::ObjectBeingWritten(_)) {
                    status.record_error(error);
                }
                return;
            }
        };
        for part in unneeded {
            let blocks: Vec<BlockId> = part.blocks().map(|(id, _)| id).collect();
            self.garbage.discard_on_replicas(&blocks).await;
        }
    }
}

/// The worker that tells replicas to delete the blocks of replaced, removed and abandoned uploads.
/// One such request can wait minutes for a slow disk.
pub struct DiscardWorker {
    pub queues: Arc<WorkQueues>,
    pub garbage: Arc<GarbageCollector>,
    pub ticker: Ticker,
}

impl Worker for DiscardWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store block deletion".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            let garbage = &*self.garbage;
            let mut discarded_uploads = 0;
            loop {
                let uploads = self.queues.garbage.take_due_discards();
                if !uploads.is_empty() {
                    let _busy = status.busy();
                    discarded_uploads += uploads.len();
                    let discard = |blocks: Vec<BlockId>| async move {
                        garbage.discard_on_replicas(&blocks).await;
                    };
                    stream::iter(uploads)
                        .for_each_concurrent(MAX_CONCURRENT_DISCARDS, discard)
                        .await;
                    status.set_progress(format_args!("{discarded_uploads} uploads deleted"));
                }
                self.ticker.next_tick_or(self.queues.garbage.wait_for_discard()).await;
            }
        })
    }
}

/// The worker that checks the health of the disks, and saves the index's count of commits on each,
/// which reveals an index restored from a backup. A check of a hung disk never ends.
pub struct DiskMonitor {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub queues: Arc<WorkQueues>,
    pub ticker: Ticker,
}

impl Worker for DiskMonitor {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store disk monitor".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            let mut is_index_busy = false;
            loop {
                if self.replica.disks.has_ever_had_disk() {
                    self.check_disks(&status).await;
                }
                is_index_busy = self.wait_for_next_check(is_index_busy).await;
            }
        })
    }
}

impl DiskMonitor {
    async fn check_disks(&self, status: &WorkerStatus) {
        let _busy = status.busy();
        let check = |replica: &LocalReplica| {
            let changes = replica.disks.check_disks();
            replica.update_commit_watermarks();
            changes
        };
        let Ok(changes) = self.replica.run_blocking(check).await else { return };
        if changes.may_lack_copies {
            self.queues.hints.request_missing_copies(&self.cluster);
        }
        if changes.has_health_changed {
            self.queues.resync.request_pass();
            for warning in self.replica.disks.reports().into_iter().filter_map(|disk| disk.warning)
            {
                status.record_error(warning);
            }
        }
    }

    /// Waits until the next check is due, and returns whether the index made a commit meanwhile.
    /// The count of commits is saved on the disks at once for the first commit after a quiet time,
    /// and once a second for later ones.
    async fn wait_for_next_check(&self, is_index_busy: bool) -> bool {
        let commit_signal = &self.replica.index.commit_signal;
        if is_index_busy {
            sleep(TICK_INTERVAL).await;
            return commit_signal.notified().now_or_never().is_some();
        }
        tokio::select! {
            biased;
            () = commit_signal.notified() => true,
            () = self.ticker.next_tick() => false,
        }
    }
}

/// The worker that syncs the index's manifest, and notices an index that was deleted while in use.
pub struct IndexMonitor {
    pub replica: Arc<LocalReplica>,
    pub ticker: Ticker,
}

impl Worker for IndexMonitor {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store index monitor".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            loop {
                // A node that stores nothing has no index, and should not wake a thread for one.
                if self.replica.index.exists() {
                    let _busy = status.busy();
                    if let Err(error) = self.check_index().await {
                        debug!(%error, "cannot check the index; trying again");
                        status.record_error(error);
                    }
                }
                self.ticker.next_tick().await;
            }
        })
    }
}

impl IndexMonitor {
    async fn check_index(&self) -> Result<(), MaintenanceError> {
        Ok(self.replica.run_blocking(|replica| replica.index.run_periodic_checks()).await??)
    }
}

/// The worker that announces damage to the index, and repairs the index from the other replicas.
pub struct IndexRepairWorker {
    pub replica: Arc<LocalReplica>,
    pub index_repair: Arc<IndexRepair>,
    pub ticker: Ticker,
}

impl Worker for IndexRepairWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store index repair".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            let mut retry_delay = TICK_INTERVAL;
            let mut next_attempt = Instant::now();
            loop {
                if next_attempt <= Instant::now() || self.replica.unannounced_damage().is_some() {
                    let _busy = status.busy();
                    match self.index_repair.repair_from_replicas().await {
                        Ok(()) => retry_delay = TICK_INTERVAL,
                        Err(error) => {
                            debug!(%error, "cannot repair the index; trying again");
                            status.record_error(error);
                            next_attempt = Instant::now() + retry_delay;
                            retry_delay = (2 * retry_delay).min(MAX_INDEX_REPAIR_RETRY_DELAY);
                        }
                    }
                }
                self.ticker.next_tick().await;
            }
        })
    }
}

/// The worker that scrubs the index and one shard of the blocks every hour.
pub struct ScrubWorker {
    pub cluster: Arc<ClusterView>,
    pub scrubber: Arc<Scrubber>,
}

impl Worker for ScrubWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store scrub".into()
    }

    fn run(self, status: WorkerStatus) -> WorkerTask {
        Box::pin(async move {
            loop {
                sleep(SCRUB_INTERVAL).await;
                let _busy = status.busy();
                // The clock chooses the shard, so that the last shards get their turn even on a
                // node that is often restarted.
                let now_micros = u128::from(self.cluster.environment.now_micros());
                let shard = (now_micros / SCRUB_INTERVAL.as_micros()) as u8;
                status.set_progress(format_args!("shard {shard:02x}"));
                let report = self.scrubber.scrub_shard(shard).await;
                status.set_progress(format_args!(
                    "shard {shard:02x}: {} blocks checked, {} corrupt",
                    report.checked, report.corrupt
                ));
                if let Some(error) = report.error {
                    status.record_error(error);
                }
            }
        })
    }
}
