//! Reports on this node's store for `glance status` and the metrics: how much it holds, what it is
//! moving, and what is wrong. Nothing here waits for a disk or another node.

use std::sync::Arc;

use itertools::Itertools;

use super::garbage_collection::GarbageCollector;
use super::index_repair::describe_damage;
use crate::store::model::{ClusterView, LayoutHistory, StoreUsage};
use crate::store::placement::PlacementHash;
use crate::store::queues::{ResyncState, WorkQueues};
use crate::store::replica::LocalReplica;
use crate::store::replica::disks::DiskReport;

/// The number of made-up blocks from which the fraction of data that must move is estimated.
const BYTES_TO_MOVE_SAMPLE_COUNT: u32 = 20_000;

/// Describes the state of this node's store.
pub struct StoreStatus {
    pub(super) cluster: Arc<ClusterView>,
    pub(super) replica: Arc<LocalReplica>,
    pub(super) work_queues: Arc<WorkQueues>,
    pub(super) garbage_collector: Arc<GarbageCollector>,
}

impl StoreStatus {
    /// Returns how much this node stores, what it is doing in the background, and its warnings.
    pub fn usage(&self) -> StoreUsage {
        let layouts = self.cluster.layouts();
        let roster = self.cluster.roster();
        let disks = self.replica.block_store.disk_reports();
        let totals = self.replica.index.totals();
        let mut warnings = self.disk_and_index_warnings(&disks);
        // The resync's state is read before the hints, because a pass can queue hints before it
        // ends.
        let resync = self.work_queues.resync_schedule.state();
        let were_hints_attempted = self.work_queues.hints.were_all_attempted();
        warnings.extend(resync.last_error.clone());

        let blocks_on_disks: u64 = disks.iter().map(|disk| disk.blocks).sum();
        let bytes_on_disks: u64 = disks.iter().map(|disk| disk.bytes).sum();
        let item_count = blocks_on_disks + totals.record_count;
        let activity = self.describe_activity(&layouts, &resync, item_count, &disks);
        let is_handover_pending = layouts
            .older_live_versions()
            .iter()
            .any(|version| !version.nodes_pending_handover.is_empty());
        let is_settled = activity.is_empty()
            && !resync.is_pass_due_or_running(layouts.layouts_digest)
            && !is_handover_pending
            && layouts.change_needed_for_roster(&roster).is_none()
            && were_hints_attempted;
        let block_store = &self.replica.block_store;
        StoreUsage {
            blocks: blocks_on_disks + totals.inline_object_count,
            bytes: bytes_on_disks + totals.inline_bytes,
            capacity: block_store.has_ever_had_disk().then(|| block_store.capacity()),
            activity,
            warnings,
            is_settled,
        }
    }

    /// Says what data is being moved or waited for. The text is empty if there is none.
    fn describe_activity(
        &self,
        layouts: &LayoutHistory,
        resync: &ResyncState,
        item_count: u64,
        disks: &[DiskReport],
    ) -> String {
        let local_node = self.cluster.local_node;
        let ResyncState { items_visited, copies_made, .. } = resync;
        let total = item_count.max(*items_visited as u64);
        if resync.is_pass_due_or_running(layouts.layouts_digest) && total > 0 {
            return format!("{items_visited} of {total} placed, {copies_made} copies made");
        }
        let pending =
            layouts.older_live_versions().iter().flat_map(|old| &old.nodes_pending_handover);
        let names = pending.unique().map(|node| self.cluster.node_name(*node)).sorted().join(", ");
        if !names.is_empty() && layouts.live_storage_nodes().contains(&local_node) {
            format!("waiting for {names} to hand over")
        } else if self.cluster.roster().get(local_node).is_some_and(|member| member.is_leaving) {
            "leaving".into()
        } else if resync.did_copy_fail_on_reachable_node {
            "stalled".into()
        } else if disks.iter().any(DiskReport::is_draining) {
            "emptying a disk".into()
        } else {
            String::new()
        }
    }

    fn disk_and_index_warnings(&self, disks: &[DiskReport]) -> Vec<String> {
        let index = &self.replica.index;
        let mut warnings: Vec<_> = disks.iter().filter_map(|disk| disk.warning.clone()).collect();
        warnings.extend(self.replica.request_limiter.warning());
        warnings.extend(index.rebuild_error().map(|error| error.to_string()));
        if let Some(damage) =
            self.replica.unresolved_index_damage().or_else(|| index.unrepaired_damage())
        {
            warnings.push(describe_damage(&damage));
        }
        warnings.extend(self.garbage_collector.retained_blocks_warning());
        warnings
    }

    /// Returns how many copies this node knows to be missing, of the data that it stores or has
    /// written.
    pub fn missing_copy_count(&self) -> u64 {
        self.work_queues.hints.missing_copy_count()
    }

    /// Returns why garbage collection is keeping the blocks that have no record, if it is.
    pub fn garbage_collection_pause_reason(&self) -> Option<String> {
        self.garbage_collector.orphan_deletion_pause_reason()
    }

    /// Estimates how many bytes this node has yet to send before it can hand over to the target
    /// layout. The estimate comes from a sample of placements, and the progress of the current
    /// resync pass.
    pub fn estimate_bytes_to_hand_over(&self) -> f64 {
        let local_node = self.cluster.local_node;
        let layouts = self.cluster.layouts();
        let mut previous = layouts.older_live_versions().iter();
        let source = previous.find(|version| version.nodes_pending_handover.contains(&local_node));
        let Some((source, target)) = source.zip(layouts.target_version()) else { return 0.0 };

        let mut samples_here = 0.0_f64;
        let mut copies_to_send = 0.0;
        for sample in 0..BYTES_TO_MOVE_SAMPLE_COUNT {
            let hash = PlacementHash::of(&sample.to_le_bytes());
            let old_replicas = source.replica_nodes(hash);
            if old_replicas.contains(&local_node) {
                let new_replicas = target.replica_nodes(hash);
                let added = new_replicas.iter().filter(|node| !old_replicas.contains(node)).count();
                samples_here += 1.0;
                // The old replicas share the work of making the new copies.
                copies_to_send += added as f64 / old_replicas.len() as f64;
            }
        }
        let StoreUsage { blocks, bytes, .. } = self.usage();
        let resync = self.work_queues.resync_schedule.state();
        let share_done = match resync.last_error {
            Some(_) => 0.0,
            None => resync.items_visited as f64 / blocks.max(1) as f64,
        };
        bytes as f64 * copies_to_send / samples_here.max(1.0) * (1.0 - share_done).max(0.0)
    }
}
