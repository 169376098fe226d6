//! One node's part in a distributed query. It splits the nodes that it is responsible for into
//! sub-queries, skips the subtrees whose summaries rule out a match, runs the sub-queries
//! concurrently, retries around failures, and merges the partials that come back.

mod context;
mod progress;
mod sub_query;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

pub use context::SharesByNode;
pub use sub_query::sub_query_reply_timeout;

use super::local_query::LocalQueryRunner;
use super::reply_sink::ReplySink;
use super::shared_hierarchy::SharedHierarchy;
use crate::base::path;
use crate::cluster::hierarchy::{
    NodePruningCriteria, RoutingDecision, SkippedNode, SkippedSubtree, SubQuery,
};
use crate::cluster::membership::{NodeId, Roster};
use crate::coordinator::error::{CoordinatorError, Result};
use crate::engine::executor::QueryShare;
use crate::engine::summary::NodePruningFilter;
use crate::engine::walk::is_excluded;
use crate::query::{
    AnswerStatus, CatalogAge, HopOutcome, NodeReport, PartialResult, Plan, meets_error_target,
};
use crate::rpc::RpcReply;
use crate::rpc::connections::ClusterHandle;
use context::{FanOutContext, FanOutDeadlines, ROW_LIMIT_REASON};
use progress::ProgressTracker;
use sub_query::{FinishedSubQuery, ForwardedRowCountsByHash, SubQueryCall, SubQueryError};

/// The longest that sub-queries which have finished a round of sampling wait for a slower one.
const MAX_STRAGGLER_WAIT: Duration = Duration::from_millis(500);
/// When a sub-query ends and nothing else happens for this long, a progress update is sent.
const QUIET_PROGRESS_DELAY: Duration = Duration::from_millis(500);
const MIN_PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The parts of a node that it needs to run a plan locally and to forward it to other nodes.
pub struct QueryRouter {
    pub peers: ClusterHandle,
    pub hierarchy: Arc<SharedHierarchy>,
    pub local_queries: Arc<LocalQueryRunner>,
}

impl QueryRouter {
    /// Answers a sub-query that a peer has sent, for this node alone or for a set of nodes.
    pub async fn handle_sub_query(
        &self,
        plan: Arc<Plan>,
        sub_query: SubQuery,
        mut shares: SharesByNode,
        sink: ReplySink,
    ) -> Result<PartialResult> {
        if sub_query.is_for_recipient_only() {
            let share = shares.remove(&self.peers.local_id).unwrap_or(QueryShare::ALL);
            return self.local_queries.run(plan, share, sink).await;
        }
        let sub_query = without_unaddressable_nodes(&self.peers, sub_query);
        let roster = self.peers.membership.roster();
        let empty = PartialResult::new(&plan);
        let fan_out = FanOut::new(self, &roster, plan, sink, sub_query.hops_so_far);
        fan_out.run(empty, &sub_query, Vec::new(), &shares, |_| Vec::new()).await
    }
}

/// Removes from a forwarded sub-query the nodes for which this node knows no address. The sender
/// may have newer member records, and calls such nodes itself when the reply leaves them out.
pub fn without_unaddressable_nodes(peers: &ClusterHandle, mut sub_query: SubQuery) -> SubQuery {
    if sub_query.hops_so_far > 0 {
        let roster = peers.membership.roster();
        let has_address =
            |node| roster.get(node).is_some_and(|member| !member.description.addresses.is_empty());
        sub_query.nodes.retain(|&node| node == peers.local_id || has_address(node));
    }
    sub_query
}

/// A sub-query that is about to be started.
struct PendingSubQuery {
    sub_query: SubQuery,
    query_shares_by_node: SharesByNode,
    already_forwarded_rows: ForwardedRowCountsByHash,
}

impl PendingSubQuery {
    /// Pairs a sub-query with the entries of `all_shares` for its nodes, which limit the files that
    /// each reads.
    fn new(
        sub_query: SubQuery,
        all_shares: &SharesByNode,
        duplicates: ForwardedRowCountsByHash,
    ) -> Self {
        let share_of = |node: &NodeId| Some((*node, all_shares.get(node)?.clone()));
        let shares = sub_query.nodes.iter().filter_map(share_of).collect();
        Self { sub_query, query_shares_by_node: shares, already_forwarded_rows: duplicates }
    }
}

/// The scatter and gather of one plan from this node.
pub struct FanOut<'a> {
    context: FanOutContext<'a>,
    hierarchy: &'a SharedHierarchy,
}

impl<'a> FanOut<'a> {
    /// Prepares a fan-out, and starts the clock of the plan's time limit. `hops` is the number of
    /// nodes that have forwarded the plan so far.
    pub fn new(
        router: &'a QueryRouter,
        roster: &'a Roster,
        plan: Arc<Plan>,
        sink: ReplySink,
        hops: u32,
    ) -> Self {
        let context = FanOutContext {
            peers: &router.peers,
            local_queries: &router.local_queries,
            roster,
            sink: ReplySink { stop: sink.stop.child_token(), ..sink },
            hops_from_coordinator: hops,
            deadlines: plan.budget.timeout.map(|limit| FanOutDeadlines::new(limit, hops)),
            rows_until_limit: plan.max_streamed_rows().into(),
            progress: ProgressTracker::default(),
            plan,
        };
        Self { context, hierarchy: &router.hierarchy }
    }

    /// Queries the nodes of `routed` through the hierarchy, and those of `direct` directly, and
    /// merges their answers into `merged`. When a single node fails, `fail_over` returns the other
    /// nodes that can read its files, each with the part that it is to read.
    pub async fn run(
        &self,
        mut merged: PartialResult,
        routed: &SubQuery,
        direct: Vec<SubQuery>,
        shares: &SharesByNode,
        mut fail_over: impl FnMut(NodeId) -> Vec<(NodeId, QueryShare)>,
    ) -> Result<PartialResult> {
        let context = &self.context;
        let FanOutContext { plan, progress, sink, .. } = context;
        let start =
            |PendingSubQuery {
                 sub_query,
                 query_shares_by_node: shares,
                 already_forwarded_rows: duplicates,
             }| { SubQueryCall::new(context, sub_query, duplicates).run(shares) };
        let mut running = FuturesUnordered::new();
        for sub_query in
            self.split_into_pruned_sub_queries(routed, &mut merged).into_iter().chain(direct)
        {
            running.push(start(PendingSubQuery::new(
                sub_query,
                shares,
                ForwardedRowCountsByHash::default(),
            )));
        }
        let straggler_wait = self.straggler_timeout();
        let mut next_progress_at = Instant::now();
        // A forwarding node keeps here the estimate that it has sent to its caller, until the
        // caller decides whether to sample another round.
        let mut submitted: Option<PartialResult> = None;
        let mut has_unsent_progress = false;
        loop {
            tokio::select! {
                biased;
                finished = running.next() => {
                    let Some(finished) = finished else { break };
                    has_unsent_progress = plan.budget.wants_running_estimates && context.is_coordinator();
                    let retries =
                        self.handle_finished_sub_query(finished, &mut merged, shares, &mut fail_over)?;
                    running.extend(retries.into_iter().map(start));
                }
                () = progress.changed.notified() => {
                    self.review_estimates(&merged, &mut next_progress_at, &mut submitted).await?;
                }
                Ok(permit) = sink.sampling_round_permits.acquire(), if submitted.is_some() => {
                    permit.forget();
                    if let Some(estimate) = submitted.take() {
                        progress.start_next_round(&estimate, plan);
                    }
                    progress.changed.notify_one();
                }
                () = sleep(straggler_wait),
                    if plan.has_error_target() && progress.is_waiting_for_stragglers() =>
                {
                    progress.stop_waiting_for_stragglers();
                    progress.changed.notify_one();
                }
                // If the remaining sub-queries send no estimates, nothing else would show the
                // caller the results that have already arrived.
                () = sleep(QUIET_PROGRESS_DELAY), if has_unsent_progress => {
                    self.send_progress_update(progress.merged_estimate(&merged, plan)?);
                    has_unsent_progress = false;
                }
            }
        }
        // An answer that has reached its row limit is exact, although nodes were stopped early.
        merged.is_exact |= context.rows_until_limit.load(Relaxed) == 0;
        if context.is_coordinator() {
            // A client of an earlier version would not do this for itself.
            merged.widen_intervals_for_missing_nodes(plan);
        }
        Ok(merged)
    }

    /// Returns how long to wait for a slow sub-query at the end of a round. The wait shrinks with
    /// each hop, so that a node gives up on its own stragglers before its caller gives up on it.
    fn straggler_timeout(&self) -> Duration {
        let wait = match self.context.plan.budget.timeout {
            Some(limit) => MAX_STRAGGLER_WAIT.min(limit / 10),
            None => MAX_STRAGGLER_WAIT,
        };
        wait / (self.context.hops_from_coordinator + 1)
    }

    /// Splits the nodes of `routed` into the sub-queries to send. The nodes that a summary rules
    /// out are not sent one, and are reported in `merged` as skipped.
    fn split_into_pruned_sub_queries(
        &self,
        routed: &SubQuery,
        merged: &mut PartialResult,
    ) -> Vec<SubQuery> {
        let context = &self.context;
        let plan = &context.plan;
        let is_only_this_node = routed.nodes == [context.peers.local_id];
        let filter = if is_only_this_node { None } else { NodePruningFilter::for_plan(plan) };
        let pruning = filter.as_ref().map(|filter| NodePruningCriteria { plan, filter });
        let RoutingDecision { mut sub_queries, skipped_subtrees: skipped } =
            self.hierarchy.lock().route_sub_query(routed, pruning, Instant::now().into());
        for SkippedSubtree { summary_publisher: summary_from, prune_reason: absence, nodes } in
            skipped
        {
            let reason = format!("its summary has {}", absence.reason);
            let hop =
                context.new_hop_record(summary_from, HopOutcome::Skipped, nodes.len(), &reason);
            merged.fan_out_hops.push(hop);
            merged.found_path_indexes.extend(absence.possibly_existing_path_indexes);
            for skipped in nodes {
                // The summary of a node that is down may be out of date, so it is called after all.
                if context.peers.connection_pool.is_down(skipped.node) {
                    sub_queries
                        .push(SubQuery::for_recipient_only(skipped.node, routed.hops_so_far + 1));
                } else {
                    merged.add_node_report(self.skipped_node_report(skipped, &reason));
                }
            }
        }
        sub_queries
    }

    fn skipped_node_report(&self, skipped: SkippedNode, reason: &str) -> NodeReport {
        let SkippedNode { node, summary_age: age, paths_not_entered: not_entered } = skipped;
        let mut report = self.context.missing_node_report(node, AnswerStatus::Skipped, reason);
        report.catalog_age = Some(CatalogAge { age, time_since_full_scan: age });
        let queried_paths = &self.context.plan.search_paths;
        let excluded_globs = &self.context.plan.excluded_globs;
        for mount in not_entered.iter() {
            let is_reached_from = |top: &[u8]| {
                path::is_within(&mount.path, top) && !is_excluded(excluded_globs, &mount.path, top)
            };
            let is_queried = match &queried_paths[..] {
                [] => is_reached_from(b"/"),
                paths => paths.iter().any(|queried| is_reached_from(queried)),
            };
            if is_queried {
                report.add_skipped_mount(mount.clone());
            }
        }
        report
    }

    /// Merges the result of a sub-query. Returns the sub-queries to start for the nodes that it did
    /// not cover; where no retry is possible, those nodes are reported as missing.
    fn handle_finished_sub_query(
        &self,
        finished: FinishedSubQuery,
        merged: &mut PartialResult,
        shares: &SharesByNode,
        fail_over: &mut impl FnMut(NodeId) -> Vec<(NodeId, QueryShare)>,
    ) -> Result<Vec<PendingSubQuery>> {
        let context = &self.context;
        let FinishedSubQuery {
            sub_query,
            outcome,
            rows_to_drop_on_retry: duplicates,
            has_sent_rows,
        } = finished;
        let target = sub_query.to;
        let may_retry = !context.has_reached_row_limit() && !context.is_past_time_limit();
        let mut reported = HashSet::new();
        let (missing_status, missing_reason) = match outcome {
            Ok(partial) => {
                reported = self.merge_partial(&sub_query, partial, merged)?;
                (AnswerStatus::Skipped, ROW_LIMIT_REASON.to_string())
            }
            Err(SubQueryError::Fatal(error)) => {
                let node_name = context.node_name(target);
                return Err(CoordinatorError::AtNode { node_name, cause: Box::new(error) });
            }
            Err(SubQueryError::NodeMissing { status, reason }) => {
                let is_skipped = status == AnswerStatus::Skipped;
                let kind = if is_skipped { HopOutcome::Skipped } else { HopOutcome::Failed };
                merged.fan_out_hops.push(context.new_hop_record(
                    target,
                    kind,
                    sub_query.nodes.len(),
                    &reason,
                ));
                (status, reason)
            }
        };

        let mut retries = Vec::new();
        if sub_query.is_for_recipient_only() && reported.is_empty() {
            merged.add_node_report(context.missing_node_report(
                target,
                missing_status,
                &missing_reason,
            ));
            // Rows that were sent cannot be taken back, and another node would send them again.
            if may_retry && !has_sent_rows {
                for (node, share) in fail_over(target) {
                    retries.push(PendingSubQuery {
                        sub_query: SubQuery::for_recipient_only(node, sub_query.hops_so_far),
                        query_shares_by_node: [(node, share)].into(),
                        already_forwarded_rows: ForwardedRowCountsByHash::default(),
                    });
                }
            }
        }
        for retry in sub_query.retries_for_unanswered_nodes(|node| reported.contains(&node)) {
            if may_retry && let Some(duplicates) = &duplicates {
                retries.push(PendingSubQuery::new(retry, shares, duplicates.clone()));
            } else if context.has_reached_row_limit() {
                let status = AnswerStatus::Skipped;
                merged.add_node_report(context.missing_node_report(
                    retry.to,
                    status,
                    ROW_LIMIT_REASON,
                ));
            } else {
                let reason = format!("the way to it through {} failed", context.node_name(target));
                // A node that there is no time to retry may well be up, so it counts as timed out.
                let status = if may_retry {
                    missing_status.max(AnswerStatus::TimedOut)
                } else {
                    AnswerStatus::TimedOut
                };
                merged.add_node_report(context.missing_node_report(retry.to, status, &reason));
            }
        }
        Ok(retries)
    }

    /// Merges a sub-query's partial answer into `merged`, and returns the nodes that it reports on.
    fn merge_partial(
        &self,
        sub_query: &SubQuery,
        mut partial: PartialResult,
        merged: &mut PartialResult,
    ) -> Result<HashSet<NodeId>> {
        let context = &self.context;
        // If two nodes claimed the same name, the roster renames one of them. That node may not
        // know its new name yet.
        for report in &mut partial.node_reports {
            report.node_name = context.node_name(NodeId(report.public_key));
        }
        for hop in &mut partial.fan_out_hops {
            hop.hops_from_coordinator = hop.hops_from_coordinator.saturating_add(1);
        }
        let hop =
            context.new_hop_record(sub_query.to, HopOutcome::Asked, sub_query.nodes.len(), "");
        merged.fan_out_hops.push(hop);
        let reported =
            partial.node_reports.iter().map(|report| NodeId(report.public_key)).collect();
        merged.merge(partial, &context.plan)?;
        Ok(reported)
    }

    /// Acts on the latest estimates: sends a progress update if one is due and, at the end of a
    /// round, has the merged estimate checked against the error target. The coordinator checks it
    /// itself. A forwarding node sends it to its caller, and keeps it in `submitted`.
    async fn review_estimates(
        &self,
        finished: &PartialResult,
        next_progress_at: &mut Instant,
        submitted: &mut Option<PartialResult>,
    ) -> Result<()> {
        let FanOutContext { plan, progress, sink, .. } = &self.context;
        let is_coordinator = self.context.is_coordinator();
        let is_decision_due = plan.has_error_target()
            && progress.is_round_complete()
            && submitted.is_none()
            && !sink.stop.is_cancelled();
        // Under an error target, a peer would mistake a progress update for the end of a round of
        // sampling.
        let is_progress_due = plan.budget.wants_running_estimates
            && Instant::now() >= *next_progress_at
            && (is_coordinator || !plan.has_error_target());
        if !(is_decision_due || is_progress_due) || !progress.has_estimates() {
            return Ok(());
        }
        let estimate = progress.merged_estimate(finished, plan)?;
        if is_decision_due {
            if !is_coordinator {
                // Sending fails only if the caller has disconnected, which ends the query.
                let _ = sink.updates.send(RpcReply::InterimEstimate(estimate.clone().into())).await;
                *submitted = Some(estimate);
                return Ok(());
            }
            if meets_error_target(&estimate, plan) {
                sink.stop.cancel();
                return Ok(());
            }
            progress.start_next_round(&estimate, plan);
        }
        if is_progress_due {
            self.send_progress_update(estimate);
            *next_progress_at = Instant::now() + MIN_PROGRESS_INTERVAL;
        }
        Ok(())
    }

    fn send_progress_update(&self, estimate: PartialResult) {
        let estimate = PartialResult { fan_out_hops: Vec::new(), ..estimate };
        // If the queue is full this update is skipped, since a later one supersedes it.
        let _ = self.context.sink.updates.try_send(RpcReply::InterimEstimate(estimate.into()));
    }
}
