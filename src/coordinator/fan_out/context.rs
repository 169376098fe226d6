//! The state that all the sub-queries of one fan-out share: the plan, the deadlines, the row limit
//! and the connection to the caller.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::progress::ProgressTracker;
use crate::cluster::membership::{NodeId, Roster};
use crate::coordinator::local_query::LocalQueryRunner;
use crate::coordinator::reply_sink::ReplySink;
use crate::engine::executor::QueryShare;
use crate::query::{AnswerStatus, FanOutHop, HopOutcome, NodeReport, Plan};
use crate::rpc::connections::ClusterHandle;

/// Nodes stop reading at a query's time limit. Their answers are then awaited for a twentieth of
/// the limit, plus this.
const ANSWER_GRACE_PERIOD: Duration = Duration::from_millis(25);
/// The reason that is reported for a node which was left out because the row limit was reached.
pub const ROW_LIMIT_REASON: &str = "the answer was full without it";

/// For each node that must leave some of its files for another node to count, the parts of the
/// query that it is to read.
pub type SharesByNode = HashMap<NodeId, QueryShare>;

/// The deadlines of a fan-out whose plan has a time limit.
#[derive(Clone, Copy)]
pub struct FanOutDeadlines {
    /// When the sub-queries must stop reading.
    pub stop_reading_at: Instant,
    /// When this node gives up on the sub-queries that have not answered.
    pub stop_waiting_at: Instant,
}

impl FanOutDeadlines {
    pub fn new(time_limit: Duration, hops: u32) -> Self {
        let margin = time_limit / 20;
        // A node that forwards a plan must itself answer within the limit, so it stops others
        // sooner.
        let reading_time = if hops == 0 { time_limit } else { time_limit - margin };
        let stop_reading = Instant::now() + reading_time;
        let stop_waiting = stop_reading + margin + ANSWER_GRACE_PERIOD / (hops + 1);
        Self { stop_reading_at: stop_reading, stop_waiting_at: stop_waiting }
    }
}

/// The state of one fan-out that each of its sub-queries reads or updates.
pub struct FanOutContext<'a> {
    pub peers: &'a ClusterHandle,
    pub local_queries: &'a LocalQueryRunner,
    /// The members at the start of the query. Its reports use their names.
    pub roster: &'a Roster,
    pub plan: Arc<Plan>,
    pub sink: ReplySink,
    /// How many nodes forwarded the plan before it reached this one. It is 0 on the coordinator.
    pub hops_from_coordinator: u32,
    pub deadlines: Option<FanOutDeadlines>,
    /// How many more rows may be streamed to the caller before the plan's limit is reached.
    pub rows_until_limit: AtomicU64,
    pub progress: ProgressTracker,
}

impl FanOutContext<'_> {
    /// Returns whether this node received the query from a user, and not from a peer.
    pub fn is_coordinator(&self) -> bool {
        self.hops_from_coordinator == 0
    }

    pub fn is_past_time_limit(&self) -> bool {
        self.deadlines.is_some_and(|deadlines| Instant::now() >= deadlines.stop_reading_at)
    }

    /// Returns whether the query was stopped because the answer has all the rows that it may have.
    pub fn has_reached_row_limit(&self) -> bool {
        // A peer stops a query that streams rows only when it has enough of them.
        let is_stop_from_peer = !self.is_coordinator() && self.plan.is_streaming();
        self.sink.stop.is_cancelled()
            && (is_stop_from_peer || self.rows_until_limit.load(Relaxed) == 0)
    }

    /// Returns the plan to send to a sub-query, with its time limit reduced to the time that is
    /// left.
    pub fn plan_with_remaining_time(&self) -> Arc<Plan> {
        let mut plan = self.plan.clone();
        if let Some(deadlines) = self.deadlines {
            let remaining = deadlines.stop_reading_at.saturating_duration_since(Instant::now());
            Arc::make_mut(&mut plan).budget.timeout = Some(remaining.max(Duration::from_millis(1)));
        }
        plan
    }

    pub fn node_name(&self, node: NodeId) -> String {
        self.roster.get(node).map_or_else(|| node.to_string(), |member| member.name.clone())
    }

    /// Builds the report for a node whose files are not in the answer.
    pub fn missing_node_report(
        &self,
        node: NodeId,
        status: AnswerStatus,
        reason: &str,
    ) -> NodeReport {
        NodeReport {
            public_key: node.0,
            ..NodeReport::for_node_without_answer(&self.node_name(node), status, reason)
        }
    }

    /// Builds the entry of the query's route for a step from this node to a subtree.
    pub fn new_hop_record(
        &self,
        to: NodeId,
        kind: HopOutcome,
        node_count: usize,
        reason: &str,
    ) -> FanOutHop {
        FanOutHop {
            from: self.node_name(self.peers.local_id),
            to: self.node_name(to),
            outcome: kind,
            branch_node_count: node_count as u32,
            skip_or_failure_reason: reason.into(),
            hops_from_coordinator: 0,
        }
    }
}
