//! Sends one operation to all replicas of a record or block, and returns as soon as enough of them
//! have responded in every live layout.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use itertools::Itertools;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::caller::{ReplicaCallError, ReplicaCaller};
use super::slow_replicas::StragglerCallBacklogs;
use crate::cluster::membership::NodeId;
use crate::store::model::{
    ClusterView, LayoutHistory, LayoutVersion, NodeStopping, StoreError, StoreOperation,
    StoreResponse,
};
use crate::store::placement::PlacementHash;
use crate::store::queues::WorkQueues;

/// How many times a quorum call starts over because the layouts changed while it ran.
const MAX_LAYOUT_RESTARTS: usize = 50;

/// The outcome of the call to one replica.
type ReplicaOutcome = (NodeId, Result<StoreResponse, ReplicaCallError>);

/// Why an operation was not carried out by enough replicas.
#[derive(Debug, thiserror::Error)]
pub enum QuorumError {
    #[error("no node stores objects; start one with --disk, or run `glance disk add`")]
    NoStorageNodes,
    #[error("the layout keeps changing; try again")]
    LayoutKeepsChanging,
    /// It holds the name and the error of each replica that failed.
    #[error("no majority of the holders can take part ({}); see `glance status`", list_failures(.0))]
    NoQuorum(Vec<(String, ReplicaCallError)>),
    #[error("a reply was not understood; are all nodes the same version?")]
    UnexpectedResponse,
    #[error(transparent)]
    Stopping(#[from] NodeStopping),
}

fn list_failures(failures: &[(String, ReplicaCallError)]) -> String {
    failures.iter().map(|(name, error)| format!("{name}: {error}")).join("; ")
}

impl From<QuorumError> for StoreError {
    fn from(error: QuorumError) -> Self {
        Self::failed(error)
    }
}

/// Which nodes an operation is sent to, and how many of them must respond.
#[derive(Clone, Copy)]
pub enum Quorum {
    /// A majority of the replicas of one record or block must respond.
    Majority(PlacementHash),
    /// All replicas of one record or block must respond.
    AllReplicas(PlacementHash),
    /// All storage nodes are called, and a majority of the replicas of every possible key must
    /// respond.
    MajorityOfEveryKey,
}

/// The nodes whose responses count towards a quorum, in each live layout.
pub struct QuorumMembers {
    nodes_by_layout: Vec<(LayoutVersion, Vec<NodeId>)>,
    needs_all_replicas: bool,
}

impl QuorumMembers {
    fn new(layouts: &LayoutHistory, quorum: Quorum) -> Self {
        let nodes_in = |version: &LayoutVersion| match quorum {
            Quorum::Majority(hash) | Quorum::AllReplicas(hash) => version.replica_nodes(hash),
            Quorum::MajorityOfEveryKey => version.nodes().collect(),
        };
        let by_layout =
            layouts.live_versions.iter().map(|version| (version.clone(), nodes_in(version)));
        Self {
            nodes_by_layout: by_layout.collect(),
            needs_all_replicas: matches!(quorum, Quorum::AllReplicas(_)),
        }
    }

    fn nodes(&self) -> BTreeSet<NodeId> {
        self.nodes_by_layout.iter().flat_map(|(_, nodes)| nodes).copied().collect()
    }

    /// Returns whether the nodes for which `is_counted` is true form a quorum in every live layout.
    pub fn has_quorum(&self, is_counted: impl Fn(&NodeId) -> bool) -> bool {
        self.nodes_by_layout.iter().all(|(version, nodes)| {
            let missing = nodes.iter().filter(|node| !is_counted(node)).count();
            if self.needs_all_replicas {
                missing == 0
            } else {
                version.has_majority_despite_missing(missing)
            }
        })
    }
}

/// The responses that completed a quorum, and the nodes that could have been part of it.
pub struct QuorumResponses {
    pub by_node: BTreeMap<NodeId, StoreResponse>,
    pub eligible_members: QuorumMembers,
}

/// Runs operations on quorums of replicas.
pub struct QuorumCaller {
    cluster: Arc<ClusterView>,
    caller: Arc<ReplicaCaller>,
    work_queues: Arc<WorkQueues>,
    replica_backlogs: StragglerCallBacklogs,
}

impl QuorumCaller {
    pub fn new(
        cluster: Arc<ClusterView>,
        caller: Arc<ReplicaCaller>,
        queues: Arc<WorkQueues>,
    ) -> Self {
        Self {
            cluster,
            caller,
            work_queues: queues,
            replica_backlogs: StragglerCallBacklogs::default(),
        }
    }

    /// Sends the operation to the quorum's nodes, and returns once enough have responded. The calls
    /// to the others continue in the background, unless those replicas are too far behind.
    pub async fn call(
        self: &Arc<Self>,
        quorum: Quorum,
        operation: StoreOperation,
    ) -> Result<QuorumResponses, QuorumError> {
        for _ in 0..MAX_LAYOUT_RESTARTS {
            let layouts = self.cluster.layouts();
            let outcome = self.call_once_with_layouts(&layouts, quorum, &operation).await;
            if outcome.is_ok() || self.cluster.layouts().layouts_digest == layouts.layouts_digest {
                return outcome;
            }
        }
        Err(QuorumError::LayoutKeepsChanging)
    }

    async fn call_once_with_layouts(
        self: &Arc<Self>,
        layouts: &LayoutHistory,
        quorum: Quorum,
        operation: &StoreOperation,
    ) -> Result<QuorumResponses, QuorumError> {
        let can_store =
            layouts.target_version().is_some_and(|target| target.layout.replica_count() > 0);
        if operation.is_write() && !can_store {
            return Err(QuorumError::NoStorageNodes);
        }
        let members = QuorumMembers::new(layouts, quorum);
        let (sender, mut outcomes) = mpsc::unbounded_channel();
        let decided = CancellationToken::new();
        let decide_on_drop = decided.clone().drop_guard();
        for node in members.nodes() {
            tokio::spawn(self.clone().call_replica(
                node,
                layouts.layouts_digest,
                operation.clone(),
                sender.clone(),
                decided.clone(),
            ));
        }
        drop(sender);
        let by_node = self.wait_for_quorum(&members, &mut outcomes).await;
        drop(decide_on_drop);
        // The channel closes once every unfinished call has a slot in its replica's backlog.
        // Waiting for that slows writers to the pace of a replica that is slow but working.
        while outcomes.recv().await.is_some() {}
        Ok(QuorumResponses { by_node: by_node?, eligible_members: members })
    }

    /// Calls one replica, and queues a repair hint if it misses a write. This keeps `sender` until
    /// the replica has responded, or the call has a slot in the replica's backlog.
    async fn call_replica(
        self: Arc<Self>,
        node: NodeId,
        layout_digest: u64,
        operation: StoreOperation,
        sender: mpsc::UnboundedSender<ReplicaOutcome>,
        decided: CancellationToken,
    ) {
        let mut sender = Some(sender);
        let backlog_stalls = async {
            decided.cancelled().await;
            let slot = self.replica_backlogs.reserve_slot(node, &operation).await;
            sender = None;
            match slot {
                Ok(_slot) => std::future::pending().await,
                Err(stalled) => stalled,
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.caller.call(node, Some(layout_digest), operation.clone()) => outcome,
            stalled = backlog_stalls => {
                if stalled.is_first_refusal {
                    let name = self.cluster.node_name(node);
                    warn!("{name} is far behind, so writes go on without it");
                }
                Err(ReplicaCallError::TooFarBehind)
            }
        };
        if outcome.is_ok() {
            self.replica_backlogs.record_response(node, &operation);
        } else if operation.is_write() {
            self.work_queues.hints.record_missed_write(node);
        }
        if let Some(sender) = sender {
            // The caller may have stopped waiting, which is not an error.
            let _ = sender.send((node, outcome));
        }
    }

    /// Collects outcomes until a quorum has responded, or so many nodes have failed that none can.
    async fn wait_for_quorum(
        &self,
        members: &QuorumMembers,
        outcomes: &mut mpsc::UnboundedReceiver<ReplicaOutcome>,
    ) -> Result<BTreeMap<NodeId, StoreResponse>, QuorumError> {
        let mut responses = BTreeMap::new();
        let mut failures = BTreeMap::new();
        while !members.has_quorum(|node| responses.contains_key(node)) {
            let (node, outcome) = outcomes.recv().await.ok_or(NodeStopping)?;
            match outcome {
                Ok(response) => {
                    responses.insert(node, response);
                }
                Err(error) => {
                    failures.insert(node, error);
                }
            }
            if !members.has_quorum(|node| !failures.contains_key(node)) {
                let with_name = |(node, error)| (self.cluster.node_name(node), error);
                return Err(QuorumError::NoQuorum(failures.into_iter().map(with_name).collect()));
            }
        }
        Ok(responses)
    }
}
