//! Responds to every request from another node's store. It carries out the requests for maintenance
//! itself, and passes those for records and blocks to the local replica.

use std::sync::Arc;

use itertools::Itertools;

use super::error::MaintenanceError;
use super::garbage_collection::GarbageCollector;
use super::index_repair::{IndexRepair, describe_damage};
use super::resync::{PassKind, ResyncRunner};
use super::scrub::Scrubber;
use super::status::StoreStatus;
use crate::base::worker::WorkerStatusHandle;
use crate::cluster::membership::NodeId;
use crate::store::client::{ReplicaCallError, ReplicaCaller};
use crate::store::model::{
    ClusterView, MaintenanceReport, RepairHint, StoreOperation, StoreRequest, StoreResponse,
};
use crate::store::queues::WorkQueues;
use crate::store::replica::LocalReplica;

/// Dispatches each store request to the part of this node that carries it out.
pub struct RequestHandler {
    pub cluster: Arc<ClusterView>,
    pub replica: Arc<LocalReplica>,
    pub replica_caller: Arc<ReplicaCaller>,
    pub work_queues: Arc<WorkQueues>,
    pub index_repair: Arc<IndexRepair>,
    pub scrubber: Arc<Scrubber>,
    pub resync: Arc<ResyncRunner>,
    pub garbage_collector: Arc<GarbageCollector>,
    pub store_status: Arc<StoreStatus>,
}

impl RequestHandler {
    pub async fn handle_request(self: &Arc<Self>, request: StoreRequest) -> StoreResponse {
        let handler = self.clone();
        self.replica.admit_and_run_request(request, |operation| handler.execute(operation)).await
    }

    /// Has a node carry out an operation, whatever layouts it knows. Unlike
    /// [`ReplicaCaller::call`], this also works for a maintenance operation on this node.
    pub async fn call_local_or_remote_node(
        self: &Arc<Self>,
        node: NodeId,
        operation: StoreOperation,
    ) -> Result<StoreResponse, ReplicaCallError> {
        if node != self.cluster.local_node {
            return self.replica_caller.call(node, None, operation).await;
        }
        match self.handle_request(StoreRequest { layout_digest: None, operation }).await {
            StoreResponse::Failed(reason) => Err(ReplicaCallError::Failed(reason)),
            response => Ok(response),
        }
    }

    async fn execute(
        self: Arc<Self>,
        operation: StoreOperation,
    ) -> Result<StoreResponse, MaintenanceError> {
        // The futures of the long operations are boxed, so that they do not enlarge the task that
        // every read and write of a record or block allocates.
        match operation {
            StoreOperation::Hint(RepairHint::YouMissedWrite) => {
                self.work_queues.hints.request_missing_copies(&self.cluster);
                Ok(StoreResponse::Done)
            }
            StoreOperation::Hint(RepairHint::SendMissingCopies) => {
                self.work_queues.resync_schedule.request_pass();
                Ok(StoreResponse::Done)
            }
            StoreOperation::Scrub => {
                Ok(StoreResponse::Report(Box::pin(self.scrubber.scrub_everything()).await))
            }
            StoreOperation::Repair => {
                Ok(StoreResponse::Report(Box::pin(self.repair_index_and_resync()).await))
            }
            StoreOperation::TrustIndex => {
                self.index_repair.accept_salvaged_records().await?;
                Ok(StoreResponse::Done)
            }
            StoreOperation::Usage => Ok(StoreResponse::Usage(self.store_status.usage())),
            replica_operation => Ok(self.replica.execute(replica_operation).await?),
        }
    }

    /// Does this node's part of `glance store check`: it repairs the index, runs a resync pass with
    /// garbage collection, and reports everything that is still wrong.
    async fn repair_index_and_resync(&self) -> MaintenanceReport {
        let repair_outcome = self.index_repair.repair_from_replicas().await;
        let status = WorkerStatusHandle::new_unregistered("store check");
        let mut report = self.resync.run_pass(PassKind::WithGarbageCollection, &status).await;

        let mut problems = Vec::new();
        if let Some(damage) = self.replica.index.unrepaired_damage() {
            problems.push(describe_damage(&damage));
        }
        if let Err(error) = repair_outcome {
            problems.push(format!("it cannot be mended now: {error}"));
        }
        problems.extend(self.garbage_collector.retained_blocks_warning());
        problems.extend(report.error.take());
        report.error = (!problems.is_empty()).then(|| problems.iter().join("; "));
        report
    }
}
