//! Decides when resync passes run: after a change of layout, on request, after a failure, and once
//! an hour together with garbage collection. It also removes a leaving node once that stores
//! nothing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info, warn};

use super::error::MaintenanceError;
use super::resync::{PassKind, ResyncRunner};
use super::ticker::TICK_INTERVAL;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::client::ReplicaCaller;
use crate::store::model::{ClusterView, MaintenanceReport, StoreOperation};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;

/// The worker waits this long after it is woken, so that changes which come together share one
/// pass.
const DEBOUNCE_DELAY: Duration = Duration::from_millis(30);
/// The longest delay before a failed pass is retried, unless the pass itself takes long.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
/// A long pass that keeps failing is retried after at most this many times its own duration.
const MAX_RETRY_DELAY_PASS_DURATIONS: u32 = 20;
const GARBAGE_COLLECTION_INTERVAL: Duration = Duration::from_secs(3600);
/// How long after the node starts its first garbage collection runs.
const FIRST_GARBAGE_COLLECTION_DELAY: Duration = Duration::from_secs(60);

/// When to follow up a resync pass that could not do everything.
struct PassRetry {
    due_at: Instant,
    backoff_delay: Duration,
    /// If this is not empty, another pass is useless until one of these nodes responds.
    unreachable_nodes: BTreeSet<NodeId>,
}

impl PassRetry {
    /// Schedules a retry. The delay doubles with each failure in a row.
    fn schedule(
        previous: Option<&Self>,
        pass_duration: Duration,
        unreachable_nodes: BTreeSet<NodeId>,
    ) -> Self {
        let doubled = previous.map_or(TICK_INTERVAL, |previous| 2 * previous.backoff_delay);
        let delay = if unreachable_nodes.is_empty() {
            let max_delay = MAX_RETRY_DELAY.max(MAX_RETRY_DELAY_PASS_DURATIONS * pass_duration);
            doubled.clamp(pass_duration, max_delay)
        } else {
            // The retry only probes the nodes, which is cheap however long a pass takes.
            doubled.min(MAX_RETRY_DELAY)
        };
        Self { due_at: Instant::now() + delay, backoff_delay: delay, unreachable_nodes }
    }
}

/// The worker that runs this node's resync passes and garbage collections.
pub struct ResyncWorker {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub work_queues: Arc<WorkQueues>,
    pub resync: Arc<ResyncRunner>,
}

impl Worker for ResyncWorker {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "store resync".into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        async move { self.run_forever(&status).await }.boxed()
    }
}

impl ResyncWorker {
    async fn run_forever(&self, status: &WorkerStatusHandle) {
        let schedule = &self.work_queues.resync_schedule;
        let mut retry = None::<PassRetry>;
        let mut next_collection = Instant::now() + FIRST_GARBAGE_COLLECTION_DELAY;
        loop {
            if let Some(retry) = &mut retry {
                self.probe_unreachable_nodes_if_due(retry).await;
            }
            let layout_digest = self.cluster.layouts().layouts_digest;
            let now = Instant::now();
            let next_timer =
                retry.as_ref().map_or(next_collection, |retry| retry.due_at.min(next_collection));
            if !schedule.start_pass_if_due(layout_digest, next_timer <= now) {
                self.wait_for_work(next_timer - now, status).await;
                continue;
            }
            let mut kind = PassKind::ResyncOnly;
            if next_collection <= now {
                kind = PassKind::WithGarbageCollection;
                next_collection = now + GARBAGE_COLLECTION_INTERVAL;
            }
            let mut report = self.run_pass(kind, status).await;
            // If the layouts have changed, the next pass starts at once and the error is out of
            // date.
            if self.cluster.layouts().layouts_digest != layout_digest {
                report.error = None;
            }
            if let Some(error) = &report.error {
                if schedule.state().last_error.is_none() {
                    warn!("{error:?}");
                }
                status.record_error(error);
                let nodes = report.unreachable_nodes;
                retry = Some(PassRetry::schedule(retry.as_ref(), now.elapsed(), nodes));
            } else {
                retry = None;
            }
            schedule.finish_pass(layout_digest, report.error, report.is_stalled);
        }
    }

    /// Runs one pass, and then removes the disks that it has finished draining.
    async fn run_pass(&self, kind: PassKind, status: &WorkerStatusHandle) -> MaintenanceReport {
        let _busy = status.mark_busy_until_dropped();
        let mut report = self.resync.run_pass(kind, status).await;
        let MaintenanceReport { copied, deleted_copies: reclaimed, .. } = report;
        if copied + reclaimed > 0 {
            info!("made {copied} copies on other nodes, and released {reclaimed} here");
        }
        if let Err(error) = self.remove_drained_disks().await {
            report.error.get_or_insert_with(|| error.to_string());
        }
        report
    }

    async fn remove_drained_disks(&self) -> Result<(), MaintenanceError> {
        if !self.replica.block_store.has_ever_had_disk() {
            return Ok(());
        }
        // Holding the barrier ensures that no block is being written to a disk that looks empty.
        let _barrier_guard = self.replica.layout_barrier.write().await;
        Ok(self
            .replica
            .run_blocking(|replica| replica.block_store.remove_drained_disks())
            .await??)
    }

    /// Waits until the worker is woken, or for at most `time_to_next_timer`.
    async fn wait_for_work(&self, time_to_next_timer: Duration, status: &WorkerStatusHandle) {
        if let Err(error) = self.leave_cluster_if_drained().await {
            debug!(%error, "cannot leave the cluster yet; trying again");
            status.record_error(error);
        }
        let longest_wait =
            if self.is_local_node_leaving() { TICK_INTERVAL } else { time_to_next_timer };
        // Running out of time is not an error, since the caller checks the timers either way.
        let _ = timeout(longest_wait, self.work_queues.resync_schedule.wait_for_wakeup()).await;
        sleep(DEBOUNCE_DELAY).await;
    }

    /// If a retry is due and waits for unreachable nodes, requests a pass only if one of them is
    /// back.
    async fn probe_unreachable_nodes_if_due(&self, retry: &mut PassRetry) {
        if retry.due_at > Instant::now() || retry.unreachable_nodes.is_empty() {
            return;
        }
        // Asking a node about an empty list of items costs nothing, and fails for the same reasons
        // as the requests of a pass.
        let layout_digest = Some(self.cluster.layouts().layouts_digest);
        let probe = |node| {
            self.replica_caller.call(node, layout_digest, StoreOperation::Offer(Vec::new())).boxed()
        };
        let nodes = retry.unreachable_nodes.clone();
        if select_ok(nodes.iter().copied().map(probe)).await.is_ok() {
            self.work_queues.resync_schedule.request_pass();
        }
        *retry = PassRetry::schedule(Some(retry), Duration::ZERO, nodes);
    }

    fn is_local_node_leaving(&self) -> bool {
        self.cluster.roster().get(self.cluster.local_node).is_some_and(|member| member.is_leaving)
    }

    /// Returns whether this node is leaving, and the cluster no longer needs it for any layout,
    /// upload or announcement.
    fn is_free_to_leave(&self) -> bool {
        self.is_local_node_leaving()
            && !self.cluster.is_storage_node()
            && !self.replica.has_running_uploads()
            && self.replica.unannounced_damage().is_none()
    }

    /// Signs this node's own removal, if it is leaving and stores nothing any more.
    async fn leave_cluster_if_drained(&self) -> Result<(), MaintenanceError> {
        if !self.is_free_to_leave() {
            return Ok(());
        }
        let is_empty = |replica: &LocalReplica| -> Result<bool, MaintenanceError> {
            Ok(replica.index.is_empty()? && replica.block_store.is_known_empty())
        };
        // The first condition is checked again, since it may have changed while the disks were
        // read.
        if self.replica.run_blocking(is_empty).await?? && self.is_free_to_leave() {
            let removal = MemberChange::Remove { node: self.cluster.local_node };
            self.cluster.sign_member_change(removal).map_err(MaintenanceError::SignMemberChange)?;
        }
        Ok(())
    }
}
