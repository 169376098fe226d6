//! Builds this node's own row of `glance status` from the state of its indexes, store and workers.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::root_indexes::RootIndexes;
use super::root_watcher::RootRefreshTrigger;
use crate::base::worker::WorkerRegistry;
use crate::coordinator::{LocalStatusSource, SETTLE_TIMEOUT};
use crate::rpc::connections::Peers;
use crate::rpc::{NodeStatus, StatusOptions};
use crate::store::Store;

/// The parts of the node whose state appears in its status.
pub struct LocalStatusReporter {
    pub peers: Peers,
    pub indexes: RootIndexes,
    pub root_refresh: Arc<RootRefreshTrigger>,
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
        let are_roots_settled = !settle || self.root_refresh.refresh_and_wait(SETTLE_TIMEOUT).await;
        let indexes = self.indexes.clone();
        let check_indexes = tokio::task::spawn_blocking(move || {
            let mut health = indexes.catalogs.health(settle.then_some(SETTLE_TIMEOUT));
            // Summaries are built from catalogs, so waiting for them is useful only once the
            // catalogs have no pending work.
            let summary_wait = (settle && health.is_settled).then_some(SETTLE_TIMEOUT);
            let summaries = indexes.summary_builders.health(summary_wait);
            health.is_settled &= summaries.has_caught_up
                && indexes.similarity_indexers.wait_until_current(SETTLE_TIMEOUT);
            health.warnings.extend(summaries.warnings);
            (health, summaries.state.into())
        });
        let (mut health, summary_state) = check_indexes.await.unwrap_or_default();
        let usage = self.store.status.usage();
        health.is_settled &= usage.is_settled && are_roots_settled;
        health.warnings.extend(usage.warnings);
        NodeStatus {
            health,
            summary_state,
            blocks: usage.blocks,
            stored_bytes: usage.bytes,
            resync_state: usage.activity,
            disks: self.store.replica.disks.reports(),
            member_log_digest: self.peers.membership.roster().digest,
            workers: if include_workers { self.workers.list() } else { Vec::new() },
            ..NodeStatus::without_details(self.peers.local_id, None)
        }
    }
}
