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
use super::part_collection::PartLivenessChecker;
use super::scrub::Scrubber;
use super::ticker::{TICK_INTERVAL, Ticker};
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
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

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            loop {
                if let Err(error) = self.propose_layout_if_outdated() {
                    debug!(%error, "cannot sign a new layout; trying again");
                    status.record_error(error);
                }
                if self.cluster.is_storage_node() && !self.replica.block_store.has_ever_had_disk() {
                    let _busy = status.mark_busy_until_dropped();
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
        let is_outdated = layouts.change_needed_for_roster(&roster).is_some();
        if is_outdated && self.cluster.environment.random().is_multiple_of(one_in) {
            self.cluster
                .sign_new_layout_if_outdated()
                .map_err(MaintenanceError::SignMemberChange)?;
        }
        Ok(())
    }
}

/// The worker that delivers repair hints, and tries each again until it has been acknowledged.
pub struct HintWorker {
    pub cluster: Arc<ClusterView>,
    pub work_queues: Arc<WorkQueues>,
    pub request_handler: Arc<RequestHandler>,
    pub ticker: Ticker,
}

impl Worker for HintWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store repair hints".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            let hints = &self.work_queues.hints;
            loop {
                let pending = hints.prune_and_list_pending(&self.cluster.roster());
                if !pending.is_empty() {
                    let _busy = status.mark_busy_until_dropped();
                    let deliver = |(receiver, hint)| {
                        hints.deliver_and_dequeue_if_acknowledged(
                            receiver,
                            hint,
                            self.send_hint(receiver, hint, &status),
                        )
                    };
                    join_all(pending.into_iter().map(deliver)).await;
                    let left = hints.prune_and_list_pending(&self.cluster.roster()).len();
                    status.set_progress(format_args!("{left} hints left to deliver"));
                }
                self.ticker.next_tick_or_wakeup(hints.wait_for_wakeup()).await;
            }
        })
    }
}

impl HintWorker {
    /// Sends one hint, and returns whether the receiver acknowledged it.
    async fn send_hint(
        &self,
        receiver: NodeId,
        hint: RepairHint,
        status: &WorkerStatusHandle,
    ) -> bool {
        let outcome = self
            .request_handler
            .call_local_or_remote_node(receiver, StoreOperation::Hint(hint))
            .await;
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
    pub work_queues: Arc<WorkQueues>,
    pub completion_markers: Arc<CompletionMarkers>,
    pub part_checker: Arc<PartLivenessChecker>,
    pub garbage_collector: Arc<GarbageCollector>,
    pub ticker: Ticker,
}

impl Worker for MultipartCleanupWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store multipart cleanup".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            let mut checked_parts = 0;
            loop {
                // Each object gets a task of its own, because its checks may wait for a slow
                // member.
                for object_key in self.work_queues.garbage.take_stale_completion_markers() {
                    let markers = self.completion_markers.clone();
                    tokio::spawn(
                        async move { markers.clear_unless_still_writing(&object_key).await },
                    );
                }
                for (object_key, parts) in self.work_queues.garbage.take_due_part_checks() {
                    checked_parts += parts.len();
                    status.set_progress(format_args!("{checked_parts} parts checked"));
                    tokio::spawn(self.clone().discard_unneeded_parts(
                        object_key,
                        parts,
                        status.clone(),
                    ));
                }
                self.ticker.next_tick().await;
            }
        })
    }
}

impl MultipartCleanupWorker {
    async fn discard_unneeded_parts(
        self,
        object_key: ObjectKey,
        parts: Vec<ObjectPart>,
        status: WorkerStatusHandle,
    ) {
        let unneeded = match self.part_checker.unneeded_parts(&object_key, parts).await {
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
            let blocks: Vec<BlockId> = part.block_ids_and_hashes().map(|(id, _)| id).collect();
            self.garbage_collector.discard_on_replicas(&blocks).await;
        }
    }
}

/// The worker that tells replicas to delete the blocks of replaced, removed and abandoned uploads.
/// One such request can wait minutes for a slow disk.
pub struct BlockDiscardWorker {
    pub work_queues: Arc<WorkQueues>,
    pub garbage_collector: Arc<GarbageCollector>,
    pub ticker: Ticker,
}

impl Worker for BlockDiscardWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store block deletion".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            let garbage = &*self.garbage_collector;
            let mut discarded_uploads = 0;
            loop {
                let uploads = self.work_queues.garbage.take_due_discards();
                if !uploads.is_empty() {
                    let _busy = status.mark_busy_until_dropped();
                    discarded_uploads += uploads.len();
                    let discard = |blocks: Vec<BlockId>| async move {
                        garbage.discard_on_replicas(&blocks).await;
                    };
                    stream::iter(uploads)
                        .for_each_concurrent(MAX_CONCURRENT_DISCARDS, discard)
                        .await;
                    status.set_progress(format_args!("{discarded_uploads} uploads deleted"));
                }
                self.ticker
                    .next_tick_or_wakeup(self.work_queues.garbage.wait_until_discard_queued())
                    .await;
            }
        })
    }
}

/// The worker that checks the health of the disks, and saves the index's count of commits on each,
/// which reveals an index restored from a backup. A check of a hung disk never ends.
pub struct DiskMonitor {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub work_queues: Arc<WorkQueues>,
    pub ticker: Ticker,
}

impl Worker for DiskMonitor {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store disk monitor".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            let mut is_index_busy = false;
            loop {
                if self.replica.block_store.has_ever_had_disk() {
                    self.check_disks_and_update_watermarks(&status).await;
                }
                is_index_busy = self.wait_for_tick_or_commit(is_index_busy).await;
            }
        })
    }
}

impl DiskMonitor {
    async fn check_disks_and_update_watermarks(&self, status: &WorkerStatusHandle) {
        let _busy = status.mark_busy_until_dropped();
        let check = |replica: &LocalReplica| {
            let changes = replica.block_store.check_disks();
            replica.update_commit_watermarks();
            changes
        };
        let Ok(changes) = self.replica.run_blocking(check).await else { return };
        if changes.may_lack_copies {
            self.work_queues.hints.request_missing_copies(&self.cluster);
        }
        if changes.has_health_changed {
            self.work_queues.resync_schedule.request_pass();
            for warning in
                self.replica.block_store.disk_reports().into_iter().filter_map(|disk| disk.warning)
            {
                status.record_error(warning);
            }
        }
    }

    /// Waits until the next check is due, and returns whether the index made a commit meanwhile.
    /// The count of commits is saved on the disks at once for the first commit after a quiet time,
    /// and once a second for later ones.
    async fn wait_for_tick_or_commit(&self, is_index_busy: bool) -> bool {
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

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            loop {
                // A node that stores nothing has no index, and should not wake a thread for one.
                if self.replica.index.exists() {
                    let _busy = status.mark_busy_until_dropped();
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
        Ok(self
            .replica
            .run_blocking(|replica| replica.index.sync_manifest_and_check_file())
            .await??)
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

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            let mut retry_delay = TICK_INTERVAL;
            let mut next_attempt = Instant::now();
            loop {
                if next_attempt <= Instant::now() || self.replica.unannounced_damage().is_some() {
                    let _busy = status.mark_busy_until_dropped();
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

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(async move {
            loop {
                sleep(SCRUB_INTERVAL).await;
                let _busy = status.mark_busy_until_dropped();
                // The clock chooses the shard, so that the last shards get their turn even on a
                // node that is often restarted.
                let now_micros = u128::from(self.cluster.environment.now_micros());
                let shard = (now_micros / SCRUB_INTERVAL.as_micros()) as u8;
                status.set_progress(format_args!("shard {shard:02x}"));
                let report = self.scrubber.scrub_index_and_shard_throttled(shard).await;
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
