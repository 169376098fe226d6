//! A resync pass visits every block and record on this node. It copies each to the replicas that
//! lack it, and deletes the local copy if this node is no longer one of the replicas.
//!
//! This one mechanism moves data after a change of layout, catches up a node that was down, and
//! replaces corrupt copies. A pass keeps no state, so one that is interrupted, repeated, or run by
//! two nodes at once has only made some copies early.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, stream};

use super::error::MaintenanceError;
use super::garbage_collection::{GarbageCollectionRun, GarbageCollector};
use super::throttle::Throttle;
use crate::base::worker::WorkerStatusHandle;
use crate::cluster::membership::{MemberChange, NodeId};
use crate::store::client::{QuorumError, RecordClient, ReplicaCaller};
use crate::store::model::{
    BlockId, ClusterView, LayoutHistory, MaintenanceReport, ObjectContent, ReplicatedItem,
    StoreOperation, StoreResponse,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;
use crate::store::replica::index::IndexEdit;

/// The largest number of records or blocks for which one request asks a replica whether it has
/// them.
const MAX_ITEMS_PER_BATCH: usize = 64;
/// Asking which blocks the replicas lack costs a round trip to each, so shards with fewer bytes
/// than this are batched together.
const MIN_BYTES_PER_BATCH: u64 = 1 << 20;
/// How many records or blocks are being sent to a replica at once.
const MAX_COPIES_IN_FLIGHT: usize = 4;
/// The number of bytes that copying one record counts for in the rate limit.
const THROTTLE_COST_BYTES_PER_RECORD: u32 = 4096;

/// Runs resync passes over this node's data, one at a time.
pub struct ResyncRunner {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub record_client: Arc<RecordClient>,
    pub work_queues: Arc<WorkQueues>,
    pub garbage_collector: Arc<GarbageCollector>,
    pub throttle: Arc<Throttle>,
    /// Lets only one pass run at a time.
    pub pass_lock: tokio::sync::Mutex<()>,
    /// Plants a bug for the simulator to catch: copies are deleted before other nodes confirm
    /// theirs.
    #[cfg(test)]
    pub has_planted_early_deletion_bug: std::sync::atomic::AtomicBool,
}

/// Whether a resync pass also collects garbage.
#[derive(Clone, Copy, PartialEq)]
pub enum PassKind {
    ResyncOnly,
    WithGarbageCollection,
}

/// One resync pass in progress.
struct ResyncPass<'a> {
    resync: &'a ResyncRunner,
    worker_status: &'a WorkerStatusHandle,
    /// The layouts under which the pass began. The pass fails if they change.
    layouts_at_start: Arc<LayoutHistory>,
    report: MaintenanceReport,
    /// Whether a majority of the target layout's replicas has confirmed each item so far.
    can_hand_over: bool,
    /// The number of copies that could be neither confirmed nor made.
    missing_copy_count: u64,
    /// The nodes that did not respond when asked which items they have. The pass does not wait for
    /// them again.
    unreachable_nodes: BTreeSet<NodeId>,
    /// Whether something has failed on this node, as opposed to in a call to another.
    has_local_error: bool,
}

/// Proves that this node may delete its copy of an item: it is no longer a replica of the item, and
/// every replica has confirmed that it has an intact copy.
struct HandedOverItem(ReplicatedItem);

/// A write that gives a replica one item, and the bytes that it counts for in the rate limit.
struct PreparedCopyWrite {
    operation: StoreOperation,
    throttle_cost_bytes: u32,
}

impl ResyncRunner {
    /// Runs one pass, after any pass that is already running. It shows its progress in `status`.
    pub async fn run_pass(&self, kind: PassKind, status: &WorkerStatusHandle) -> MaintenanceReport {
        let _only_pass = self.pass_lock.lock().await;
        let layouts = self.cluster.layouts();
        // This waits for the writes that were admitted under older layouts. Whatever is stored on
        // this node afterwards is also written to the replicas of these layouts.
        drop(self.replica.layout_barrier.write().await);
        let mut pass = ResyncPass {
            resync: self,
            worker_status: status,
            layouts_at_start: layouts,
            report: MaintenanceReport::default(),
            can_hand_over: true,
            missing_copy_count: 0,
            unreachable_nodes: BTreeSet::new(),
            has_local_error: false,
        };
        self.work_queues.resync_schedule.reset_progress();
        if let Err(error) = pass.run(kind).await {
            pass.report.error = Some(error.to_string());
        } else if !pass.has_local_error && !pass.report.is_stalled {
            pass.report.unreachable_nodes = pass.unreachable_nodes;
        }
        self.work_queues.hints.reset_missing_copy_count(pass.missing_copy_count);
        pass.report
    }

    /// Finishes the puts that this node had begun to commit when it, or the network, failed.
    async fn finish_interrupted_writes(&self) -> Result<(), MaintenanceError> {
        for record in self.replica.list_write_intents().await? {
            let upload = record.version.upload;
            if self.replica.is_upload_running(upload) {
                continue;
            }
            self.record_client.write(record.clone()).await?;
            self.replica.edit_index(vec![IndexEdit::RemoveIntent(upload)]).await?;
            if matches!(record.content, ObjectContent::Multipart(_)) {
                self.work_queues.garbage.push_stale_completion_marker(record.key);
            }
        }
        Ok(())
    }

    /// Sends one item to a node. Returns false if the item is a block that has been discarded since
    /// it was listed, and so needs no copy.
    async fn push_item_to_node(
        &self,
        node: NodeId,
        layout_digest: u64,
        item: ReplicatedItem,
    ) -> Result<bool, MaintenanceError> {
        let copy = self.replica.run_blocking(|replica| prepare_copy_write(replica, item)).await??;
        let Some(copy) = copy else { return Ok(false) };
        self.throttle.wait_to_admit_bytes(copy.throttle_cost_bytes).await;
        self.replica_caller.call(node, Some(layout_digest), copy.operation).await?;
        self.work_queues.resync_schedule.increment_copies_made();
        Ok(true)
    }
}

/// Reads an item from this node. Returns `None` for a block that was discarded a moment ago.
fn prepare_copy_write(
    replica: &LocalReplica,
    item: ReplicatedItem,
) -> Result<Option<PreparedCopyWrite>, MaintenanceError> {
    match item {
        ReplicatedItem::Record(key, _) => {
            let record = replica.index.get(&key)?.ok_or(MaintenanceError::LocalRecordMissing)?;
            let write = StoreOperation::WriteRecords(vec![record]);
            Ok(Some(PreparedCopyWrite {
                operation: write,
                throttle_cost_bytes: THROTTLE_COST_BYTES_PER_RECORD,
            }))
        }
        ReplicatedItem::Block(id) => match replica.block_store.read(id) {
            Some(block) => Ok(Some(PreparedCopyWrite {
                operation: StoreOperation::PutBlock(block),
                throttle_cost_bytes: id.length,
            })),
            None if replica.block_store.was_recently_discarded(id.upload) => Ok(None),
            None if replica.block_store.has_corrupt_copy(id) => {
                Err(MaintenanceError::LocalBlockCorrupt)
            }
            None => Err(MaintenanceError::LocalBlockMissing),
        },
    }
}

impl ResyncPass<'_> {
    async fn run(&mut self, kind: PassKind) -> Result<(), MaintenanceError> {
        let ResyncRunner { cluster, replica, .. } = self.resync;
        if let Err(error) = self.resync.finish_interrupted_writes().await {
            self.record_local_error(error);
        }
        let latest_incident = || replica.index.damage().map(|damage| damage.incident_id);
        let had_gaps = replica.index.unrepaired_damage().is_some();
        let incident_before = latest_incident();
        let outages_before = replica
            .run_blocking(|replica| replica.block_store.outage_count_if_all_healthy())
            .await?;

        self.push_blocks_and_collect_garbage(kind).await?;
        self.push_all_records_to_replicas().await?;

        let node = cluster.local_node;
        let previous = self.layouts_at_start.older_live_versions().iter();
        let to_hand_over =
            previous.filter(|version| version.nodes_pending_handover.contains(&node));
        let from: Vec<_> = to_hand_over.map(|version| version.id).collect();
        if !self.can_hand_over || from.is_empty() {
            return Ok(());
        }
        // Handing over promises that everything which was on this node has been copied. The pass
        // cannot have seen what was on a disk during an outage, or what a damaged index had lost.
        if outages_before.is_none()
            || replica
                .run_blocking(|replica| replica.block_store.outage_count_if_all_healthy())
                .await?
                != outages_before
        {
            return Err(MaintenanceError::HandoverBlockedByDisk);
        }
        if had_gaps || latest_incident() != incident_before {
            return Err(MaintenanceError::HandoverBlockedByIndex);
        }
        cluster
            .sign_member_change(MemberChange::ConfirmLayoutHandover { node, from })
            .map_err(MaintenanceError::SignMemberChange)
    }

    async fn push_blocks_and_collect_garbage(
        &mut self,
        kind: PassKind,
    ) -> Result<(), MaintenanceError> {
        let ResyncRunner { cluster, replica, garbage_collector: garbage, .. } = self.resync;
        // Nodes start at different shards, so that two of them seldom send the same block.
        let first_shard = cluster.environment.random() as u8;
        let shards = replica.run_blocking(|replica| replica.block_store.shards_in_use()).await?;
        let mut shards = Vec::from_iter(shards);
        shards.sort_by_key(|shard| shard.wrapping_sub(first_shard));

        let collects_garbage = kind == PassKind::WithGarbageCollection;
        let mut collection = GarbageCollectionRun::default();
        let mut batch = Vec::new();
        for shard in shards {
            let mut blocks = replica.list_shard(shard).await;
            if collects_garbage {
                self.report.deleted_copies +=
                    garbage.delete_local_garbage_blocks(&mut blocks, &mut collection).await;
            }
            batch.append(&mut blocks);
            let batch_bytes: u64 = batch.iter().map(|id| u64::from(id.length)).sum();
            if batch.len() >= MAX_ITEMS_PER_BATCH || batch_bytes >= MIN_BYTES_PER_BATCH {
                self.push_blocks_to_replicas(std::mem::take(&mut batch)).await?;
            }
        }
        if collects_garbage {
            garbage.save_retained_totals(collection);
        }
        self.push_blocks_to_replicas(batch).await
    }

    /// Puts the blocks on their replicas, and those that stay on this node on their assigned disks.
    async fn push_blocks_to_replicas(
        &mut self,
        blocks: Vec<BlockId>,
    ) -> Result<(), MaintenanceError> {
        let ResyncRunner { replica, throttle, .. } = self.resync;
        for batch in blocks.chunks(MAX_ITEMS_PER_BATCH) {
            self.push_and_drop_surplus_copies(
                batch.iter().copied().map(ReplicatedItem::Block).collect(),
            )
            .await?;
        }
        for id in blocks {
            if !replica.block_store.has_multiple_mounted_disks() {
                break;
            }
            let move_block =
                move |replica: &LocalReplica| replica.block_store.move_to_assigned_disk(id);
            match replica.run_blocking(move_block).await? {
                Ok(was_moved) => {
                    throttle.wait_to_admit_bytes(if was_moved { id.length } else { 0 }).await
                }
                Err(error) => self.record_local_error(error.into()),
            }
        }
        Ok(())
    }

    async fn push_all_records_to_replicas(&mut self) -> Result<(), MaintenanceError> {
        let mut next_after = Some(Vec::new());
        while let Some(after) = next_after {
            let list =
                move |replica: &LocalReplica| replica.index.list_page_despite_damage(&[], &after);
            let page = self.resync.replica.run_blocking(list).await??;
            next_after = page.continuation_key().map(|key| key.as_bytes().to_vec());
            for batch in page.records.chunks(MAX_ITEMS_PER_BATCH) {
                let mut items = Vec::with_capacity(batch.len());
                for listed in batch {
                    items.push(ReplicatedItem::Record(listed.key.clone(), listed.version));
                }
                self.push_and_drop_surplus_copies(items).await?;
            }
        }
        Ok(())
    }

    /// Puts each item on its replicas in the target layout, and then deletes the local copies of
    /// those items that this node is no longer a replica of.
    async fn push_and_drop_surplus_copies(
        &mut self,
        items: Vec<ReplicatedItem>,
    ) -> Result<(), MaintenanceError> {
        let ResyncRunner { cluster, work_queues: queues, .. } = self.resync;
        self.check_layouts_unchanged()?;
        let layouts = self.layouts_at_start.clone();
        let target = layouts.target_version().filter(|target| target.layout.replica_count() > 0);
        let target = target.ok_or(MaintenanceError::NoTargetNodes)?;

        let is_leaving: Vec<bool> =
            items.iter().map(|item| !cluster.is_local_replica(item.placement_hash())).collect();
        let mut positions_by_node = BTreeMap::<NodeId, Vec<usize>>::new();
        for (position, item) in items.iter().enumerate() {
            for node in target.replica_nodes(item.placement_hash()) {
                if node != cluster.local_node {
                    positions_by_node.entry(node).or_default().push(position);
                }
            }
        }
        let mut missing_copies = vec![0; items.len()];
        for (node, positions) in positions_by_node {
            // A replica must verify its copy of each item that this node is about to delete.
            let to_offer = |&position: &usize| (items[position].clone(), is_leaving[position]);
            let offer = positions.iter().map(to_offer).collect();
            let confirmations = self.copy_missing_items_to(node, offer).await;
            for (position, is_confirmed) in positions.into_iter().zip(confirmations) {
                missing_copies[position] += usize::from(!is_confirmed);
            }
        }
        #[cfg(test)]
        if self.resync.has_planted_early_deletion_bug.load(std::sync::atomic::Ordering::Relaxed) {
            missing_copies.fill(0);
        }
        self.can_hand_over &=
            missing_copies.iter().all(|&missing| target.has_majority_despite_missing(missing));
        self.missing_copy_count += missing_copies.iter().sum::<usize>() as u64;
        let visited = queues.resync_schedule.add_visited_items(items.len());
        let copied = self.report.copied;
        self.worker_status
            .set_progress(format_args!("{visited} records and blocks, {copied} copies made"));

        let mut releasable = Vec::new();
        for (position, item) in items.into_iter().enumerate() {
            if is_leaving[position] && missing_copies[position] == 0 {
                releasable.push(HandedOverItem(item));
            }
        }
        self.delete_local_copies(releasable).await
    }

    /// Asks a node which of these items it has, and sends it those that it lacks. Returns, for each
    /// item, whether the node then stores it or no longer needs it.
    async fn copy_missing_items_to(
        &mut self,
        node: NodeId,
        offer: Vec<(ReplicatedItem, bool)>,
    ) -> Vec<bool> {
        let resync = self.resync;
        let layout_digest = self.layouts_at_start.layouts_digest;
        if self.unreachable_nodes.contains(&node) {
            return vec![false; offer.len()];
        }
        let operation = StoreOperation::Offer(offer.clone());
        let disks = match resync.replica_caller.call(node, Some(layout_digest), operation).await {
            Ok(StoreResponse::Stored(disks)) if disks.len() == offer.len() => disks,
            failure => {
                let error = match failure {
                    Ok(_) => QuorumError::UnexpectedResponse.into(),
                    Err(error) => error.into(),
                };
                self.record_copy_error(node, error);
                self.unreachable_nodes.insert(node);
                return vec![false; offer.len()];
            }
        };
        let mut copies = Vec::new();
        for (position, (item, _)) in offer.into_iter().enumerate() {
            if disks[position].is_none() {
                let copy = resync.push_item_to_node(node, layout_digest, item);
                copies.push(async move { (position, copy.await) });
            }
        }
        let outcomes: Vec<_> =
            stream::iter(copies).buffer_unordered(MAX_COPIES_IN_FLIGHT).collect().await;
        let mut confirmations = vec![true; disks.len()];
        for (position, outcome) in outcomes {
            match outcome {
                Ok(was_copied) => self.report.copied += u64::from(was_copied),
                Err(error) => {
                    confirmations[position] = false;
                    self.report.is_stalled = true;
                    self.record_copy_error(node, error);
                }
            }
        }
        confirmations
    }

    /// Deletes this node's copies of items that their replicas have confirmed.
    ///
    /// The replicas confirm first, so a crash leaves one copy too many, which the next pass
    /// removes. The confirmations hold only under this pass's layouts: under later ones the
    /// replicas may in turn be relying on this node's copy. So requests are held off, and the
    /// layouts are checked again.
    async fn delete_local_copies(
        &mut self,
        items: Vec<HandedOverItem>,
    ) -> Result<(), MaintenanceError> {
        let replica = &self.resync.replica;
        if items.is_empty() {
            return Ok(());
        }
        let _barrier_guard = replica.layout_barrier.write().await;
        self.check_layouts_unchanged()?;
        self.report.deleted_copies += items.len() as u64;
        let mut edits = Vec::new();
        let mut blocks = Vec::new();
        for HandedOverItem(item) in items {
            match item {
                ReplicatedItem::Record(key, version) => {
                    edits.push(IndexEdit::RemoveRecord(key, version));
                }
                ReplicatedItem::Block(id) => blocks.push(id),
            }
        }
        let remove_blocks = move |replica: &LocalReplica| {
            for id in blocks {
                replica.block_store.remove(id);
            }
        };
        replica.run_blocking(remove_blocks).await?;
        if !edits.is_empty() {
            replica.edit_index(edits).await?;
        }
        Ok(())
    }

    fn check_layouts_unchanged(&self) -> Result<(), MaintenanceError> {
        if self.resync.cluster.layouts().layouts_digest != self.layouts_at_start.layouts_digest {
            return Err(MaintenanceError::LayoutChanged);
        }
        Ok(())
    }

    fn record_local_error(&mut self, error: MaintenanceError) {
        self.has_local_error = true;
        self.report.error.get_or_insert_with(|| error.to_string());
    }

    fn record_copy_error(&mut self, node: NodeId, cause: MaintenanceError) {
        let node_name = self.resync.cluster.node_name(node);
        let error = MaintenanceError::CopyFailed { node_name, cause: Box::new(cause) };
        self.report.error.get_or_insert_with(|| error.to_string());
    }
}
