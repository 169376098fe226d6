//! Builds this node's own row of `glance status` from the state of its indexes, store and workers.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::root_indexes::RootIndexes;
use super::root_watcher::RootRefreshTrigger;
use crate::base::worker::WorkerRegistry;
use crate::coordinator::{LocalStatusSource, SETTLE_TIMEOUT};
use crate::rpc::connections::ClusterHandle;
use crate::rpc::{NodeStatus, StatusOptions};
use crate::store::Store;

/// The parts of the node whose state appears in its status.
pub struct LocalStatusReporter {
    pub peers: ClusterHandle,
    pub indexes: RootIndexes,
    pub root_refresh_trigger: Arc<RootRefreshTrigger>,
    pub store: Arc<Store>,
    pub workers: WorkerRegistry,
}

impl LocalStatusSource for LocalStatusReporter {
    fn local_status(&self, options: StatusOptions) -> BoxFuture<'_, NodeStatus> {
        Box::pin(self.build_status(options))
    }
}

impl LocalStatusReporter {
    async fn build_status(&self, options: StatusOptions) -> NodeStatus {
        let StatusOptions { settle, include_workers } = options;
        let are_roots_settled =
            !settle || self.root_refresh_trigger.refresh_and_wait(SETTLE_TIMEOUT).await;
        let indexes = self.indexes.clone();
        let check_indexes = tokio::task::spawn_blocking(move || {
            let mut health = indexes.catalogs.health(settle.then_some(SETTLE_TIMEOUT));
            // Summaries are built from catalogs, so waiting for them is useful only once the
            // catalogs have no pending work.
            let summary_wait = (settle && health.has_caught_up).then_some(SETTLE_TIMEOUT);
            let summaries = indexes.summary_builders.health(summary_wait);
            health.has_caught_up &= summaries.has_caught_up
                && indexes.similarity_indexers.wait_until_caught_up(SETTLE_TIMEOUT);
            health.warnings.extend(summaries.warnings);
            (health, summaries.freshness_description.into())
        });
        let (mut health, summary_state) = check_indexes.await.unwrap_or_default();
        let usage = self.store.status.usage();
        health.has_caught_up &= usage.is_settled && are_roots_settled;
        health.warnings.extend(usage.warnings);
        NodeStatus {
            catalog_health: health,
            summary_state,
            stored_block_count: usage.blocks,
            stored_bytes: usage.bytes,
            resync_progress_text: usage.activity,
            disks: self.store.local_replica.block_store.disk_reports(),
            member_log_digest: self.peers.membership.roster().member_log_digest,
            workers: if include_workers { self.workers.worker_reports() } else { Vec::new() },
            ..NodeStatus::without_details(self.peers.local_id, None)
        }
    }
}
