//! Runs one sub-query of a fan-out, on this node or on a peer. It forwards rows and estimates as
//! they arrive, and validates the partial answer with which the sub-query ends.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use xxhash_rust::xxh3::xxh3_64;

use super::context::{FanOutContext, ROW_LIMIT_REASON, SharesByNode};
use super::progress::SubQueryProgressIndex;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::NodeId;
use crate::coordinator::error::CoordinatorError;
use crate::coordinator::reply_sink::ReplySink;
use crate::engine::executor::QueryShare;
use crate::query::{AnswerStatus, NodeReport, PackedRows, PartialResult, Plan};
use crate::rpc::client::{start_call, unexpected_reply_error};
use crate::rpc::{MessageSender, RpcChannel, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT};

/// The reason that a running estimate gives for a node that has sent nothing yet. Its status is
/// [`AnswerStatus::TimedOut`], which would be true if the query ended at that moment, and which
/// nodes of every version understand.
const NOT_REPORTED_REASON: &str = "it has not reported yet";
/// Once the row limit is reached, nodes get this long to report how much they read.
const FINAL_REPORT_TIMEOUT: Duration = Duration::from_millis(250);
/// The most row hashes that are kept for one subtree. If the subtree fails after sending more rows,
/// a retry could not be deduplicated, so its nodes are reported as missing instead.
const MAX_DEDUP_ROW_HASHES: usize = 4 << 20;

/// The reason why a sub-query returned no partial answer.
pub enum SubQueryError {
    /// The query continues without the sub-query's node, and reports it as missing.
    NodeMissing { status: AnswerStatus, reason: String },
    /// The whole query fails.
    Fatal(CoordinatorError),
}

impl From<RpcError> for SubQueryError {
    fn from(error: RpcError) -> Self {
        let status = match error {
            RpcError::Silent(_) => AnswerStatus::TimedOut,
            _ => AnswerStatus::Unreachable,
        };
        Self::NodeMissing { status, reason: error.to_string() }
    }
}

/// The rows that a subtree sent before it failed, as a count for each row hash. Its nodes send
/// those rows again when they are retried, and the copies must be dropped.
pub type ForwardedRowCountsByHash = Arc<Mutex<HashMap<u64, u32>>>;

/// The outcome of a sub-query, with what is needed to retry its nodes.
pub struct FinishedSubQuery {
    pub sub_query: SubQuery,
    pub outcome: Result<PartialResult, SubQueryError>,
    /// The rows that a retry must drop, or `None` if too many were sent for a retry to be possible.
    pub rows_to_drop_on_retry: Option<ForwardedRowCountsByHash>,
    pub has_sent_rows: bool,
}

/// The rows that one sub-query has forwarded to the caller.
#[derive(Default)]
struct ForwardedRows {
    count: usize,
    /// Hashes are kept only for a sub-query to a subtree, since one to a single node is not
    /// retried.
    hashes: Vec<u64>,
}

impl ForwardedRows {
    /// Returns the rows that a retry would repeat, or `None` if they were not all hashed.
    fn into_counts_by_hash(self) -> Option<ForwardedRowCountsByHash> {
        if self.count != self.hashes.len() {
            return None;
        }
        let mut counts = HashMap::default();
        for hash in self.hashes {
            *counts.entry(hash).or_default() += 1;
        }
        Some(Arc::new(Mutex::new(counts)))
    }
}

/// A sub-query that is in progress.
pub struct SubQueryCall<'a> {
    context: &'a FanOutContext<'a>,
    sub_query: SubQuery,
    progress_slot: SubQueryProgressIndex,
    sampling_round_permits: Arc<Semaphore>,
    /// If this call is a retry, these are the rows that the failed call had already forwarded.
    rows_forwarded_before_retry: ForwardedRowCountsByHash,
    forwarded_rows: Mutex<ForwardedRows>,
}

impl<'a> SubQueryCall<'a> {
    /// Registers a sub-query with the progress tracker. Nothing is sent until [`Self::run`].
    pub fn new(
        context: &'a FanOutContext<'a>,
        sub_query: SubQuery,
        duplicates: ForwardedRowCountsByHash,
    ) -> Self {
        let mut placeholders = Vec::new();
        // Only a caller that displays progress is told which nodes have yet to report.
        if context.plan.budget.wants_running_estimates {
            placeholders.extend(sub_query.nodes.iter().map(|&node| {
                context.missing_node_report(node, AnswerStatus::TimedOut, NOT_REPORTED_REASON)
            }));
        }
        let (progress_slot, round_permits) = context.progress.register_sub_query(placeholders);
        let forwarded = Mutex::default();
        Self {
            context,
            sub_query,
            progress_slot,
            sampling_round_permits: round_permits,
            rows_forwarded_before_retry: duplicates,
            forwarded_rows: forwarded,
        }
    }

    pub async fn run(self, shares: SharesByNode) -> FinishedSubQuery {
        let outcome = tokio::select! {
            biased;
            outcome = self.fetch_partial(shares) => outcome,
            error = self.wait_until_abandoned() => Err(error),
        };
        self.context.progress.mark_ended(self.progress_slot);
        let forwarded = self.forwarded_rows.into_inner();
        let has_sent_rows = forwarded.count > 0;
        let duplicates = match outcome {
            Ok(_) => Some(ForwardedRowCountsByHash::default()),
            Err(_) => forwarded.into_counts_by_hash(),
        };
        FinishedSubQuery {
            sub_query: self.sub_query,
            outcome,
            rows_to_drop_on_retry: duplicates,
            has_sent_rows,
        }
    }

    async fn fetch_partial(&self, shares: SharesByNode) -> Result<PartialResult, SubQueryError> {
        let mut partial = if self.sub_query.to == self.context.peers.local_id {
            self.run_locally(shares).await?
        } else {
            self.run_on_peer(shares).await?
        };
        validate_node_reports(&mut partial, &self.sub_query)?;
        if self.sub_query.is_for_recipient_only() {
            self.flag_if_stopped_too_early(&mut partial);
        }
        Ok(partial)
    }

    /// Waits until the sub-query's answer is overdue or no longer needed, and returns the reason.
    async fn wait_until_abandoned(&self) -> SubQueryError {
        let context = self.context;
        let no_longer_needed = async {
            context.sink.stop.cancelled().await;
            if !context.has_reached_row_limit() {
                std::future::pending::<()>().await;
            }
            tokio::time::sleep(FINAL_REPORT_TIMEOUT / (context.hops_from_coordinator + 1)).await;
        };
        if let Some(deadlines) = context.deadlines {
            if tokio::time::timeout_at(deadlines.stop_waiting_at, no_longer_needed).await.is_err() {
                let reason = "it did not answer in time".into();
                return SubQueryError::NodeMissing { status: AnswerStatus::TimedOut, reason };
            }
        } else {
            no_longer_needed.await;
        }
        let reason = ROW_LIMIT_REASON.into();
        SubQueryError::NodeMissing { status: AnswerStatus::Skipped, reason }
    }

    async fn run_locally(&self, mut shares: SharesByNode) -> Result<PartialResult, SubQueryError> {
        let context = self.context;
        let (updates, mut received_updates) = mpsc::channel(1);
        let sink = ReplySink {
            updates,
            sampling_round_permits: self.sampling_round_permits.clone(),
            stop: context.sink.stop.clone(),
        };
        let handle_updates = async {
            while let Some(update) = received_updates.recv().await {
                self.handle_rows_or_estimate(update).await;
            }
        };
        let share = shares.remove(&context.peers.local_id).unwrap_or(QueryShare::ALL);
        let query = context.local_queries.run(context.plan_with_remaining_time(), share, sink);
        let (outcome, ()) = tokio::join!(query, handle_updates);
        outcome.map_err(SubQueryError::Fatal)
    }

    async fn run_on_peer(&self, shares: SharesByNode) -> Result<PartialResult, SubQueryError> {
        let Self { context, sub_query, .. } = self;
        let plan = Some(&*context.plan);
        let request = || RpcRequest::SubQuery {
            plan: context.plan_with_remaining_time(),
            sub_query: sub_query.clone(),
            shares: shares.clone(),
        };
        let reply_timeout = sub_query_reply_timeout(&context.plan, sub_query);
        let (mut call, mut reply) =
            start_call(context.peers, sub_query.to, request, plan, reply_timeout).await?;
        let RpcChannel { sender, receiver } = &mut call.channel;
        let send_requests = async {
            self.send_control_requests(sender).await;
            std::future::pending().await
        };
        let read_replies = async {
            loop {
                match reply {
                    RpcReply::Heartbeat => {}
                    update @ (RpcReply::Rows(_) | RpcReply::InterimEstimate(_)) => {
                        self.handle_rows_or_estimate(update).await;
                    }
                    RpcReply::FinalPartialAnswer(partial) => return Ok(*partial),
                    RpcReply::Failed(reason) => {
                        return Err(SubQueryError::Fatal(CoordinatorError::ReportedByPeer(reason)));
                    }
                    RpcReply::DeclinedByThisNode(reason) => {
                        let status = AnswerStatus::Unreachable;
                        return Err(SubQueryError::NodeMissing { status, reason });
                    }
                    _ => return Err(unexpected_reply_error().into()),
                }
                reply = receiver.receive_reply(plan).await?;
            }
        };
        tokio::select! {
            outcome = read_replies => outcome,
            never = send_requests => never,
        }
    }

    /// Sends the peer a `Proceed` for each round of sampling that it is granted, and finally a
    /// `Stop`. Errors are ignored, because reading from a broken stream fails too, and with a
    /// better reason.
    async fn send_control_requests(&self, sender: &mut MessageSender) {
        let stop = &self.context.sink.stop;
        while let Some(Ok(permit)) =
            stop.run_until_cancelled(self.sampling_round_permits.acquire()).await
        {
            permit.forget();
            let _ = sender.send_request(RpcRequest::ContinueSampling).await;
        }
        let _ = sender.send_request(RpcRequest::StopAndAnswerNow).await;
    }

    async fn handle_rows_or_estimate(&self, update: RpcReply) {
        match update {
            RpcReply::Rows(rows) => self.forward_rows(rows).await,
            RpcReply::InterimEstimate(estimate) => {
                let estimate = self.normalize_estimate_reports(*estimate);
                self.context.progress.record_estimate(self.progress_slot, estimate);
            }
            _ => {}
        }
    }

    /// Sends rows to the caller, up to the plan's row limit, and stops the query at that limit.
    async fn forward_rows(&self, mut rows: PackedRows) {
        let context = self.context;
        let column_count = context.plan.output_columns.len();
        self.drop_already_forwarded_rows(&mut rows, column_count);
        // All sub-queries are polled by one task, so none runs between this load and the store.
        let remaining_rows = context.rows_until_limit.load(Relaxed);
        rows.truncate(remaining_rows as usize, column_count);
        context.rows_until_limit.store(remaining_rows - rows.len() as u64, Relaxed);
        let reaches_limit = rows.len() as u64 == remaining_rows;
        if !rows.is_empty() {
            self.record_forwarded_rows(&rows, column_count);
            // Sending fails only if the caller has disconnected, and this future is then dropped.
            // The channel serves senders in order, so once the last rows are sent, no other
            // sub-query still has rows to send, and the query can be stopped.
            let _ = context.sink.updates.send(RpcReply::Rows(rows)).await;
        } else if context.plan.limit_plus_offset() != Some(0) {
            return;
        }
        if reaches_limit {
            context.sink.stop.cancel();
        }
    }

    fn drop_already_forwarded_rows(&self, rows: &mut PackedRows, column_count: usize) {
        let mut duplicates = self.rows_forwarded_before_retry.lock();
        if duplicates.is_empty() {
            return;
        }
        rows.retain(column_count, |row| match duplicates.get_mut(&xxh3_64(row)) {
            Some(count) if *count > 0 => {
                *count -= 1;
                false
            }
            _ => true,
        });
    }

    fn record_forwarded_rows(&self, rows: &PackedRows, column_count: usize) {
        let mut forwarded = self.forwarded_rows.lock();
        forwarded.count += rows.len();
        if !self.sub_query.is_for_recipient_only() && forwarded.count <= MAX_DEDUP_ROW_HASHES {
            forwarded.hashes.extend(rows.iter_packed(column_count).map(xxh3_64));
        }
    }

    /// Marks the report of a node that stopped too early for its figures to represent all its
    /// files. The calling node does this, so that it also applies to nodes of an earlier version.
    fn flag_if_stopped_too_early(&self, partial: &mut PartialResult) {
        if self.context.has_reached_row_limit() {
            return;
        }
        let has_read_nothing = partial.has_read_nothing();
        let has_no_estimate = partial.is_only_a_lower_bound();
        let Some(report) = partial.node_reports.first_mut() else { return };
        if has_read_nothing && self.context.is_past_time_limit() {
            report.status = AnswerStatus::TimedOut;
            report.no_answer_reason = Some(NodeReport::TIMED_OUT_BEFORE_READING_REASON.into());
        } else if has_read_nothing || has_no_estimate {
            report.add_warning(format!(
                "{} stopped before it had an estimate, so only what it had read is counted.",
                self.context.node_name(self.sub_query.to)
            ));
        }
    }

    /// Keeps only the reports in a running estimate that are about the sub-query's nodes, and gives
    /// them the names that this node uses for those nodes.
    fn normalize_estimate_reports(&self, mut estimate: PartialResult) -> PartialResult {
        let has_read_nothing = estimate.has_read_nothing();
        let mut reports = std::mem::take(&mut estimate.node_reports);
        if self.sub_query.is_for_recipient_only() {
            if has_read_nothing {
                return estimate;
            }
            // A node of an earlier version sends its estimates without a report.
            let report = reports.pop().unwrap_or_else(|| NodeReport::for_answering_node(""));
            reports = vec![NodeReport { public_key: self.sub_query.to.0, ..report }];
        }
        let expected: HashSet<_> = self.sub_query.nodes.iter().map(|node| node.0).collect();
        for report in reports.into_iter().filter(|report| expected.contains(&report.public_key)) {
            let name = self.context.node_name(NodeId(report.public_key));
            estimate.add_node_report(NodeReport { node_name: name, ..report });
        }
        estimate
    }
}

/// Returns how long the target of a sub-query may send nothing. Under a time limit, a node that
/// forwards the plan is given up on early enough for its subtree to be called directly.
pub fn sub_query_reply_timeout(plan: &Plan, sub_query: &SubQuery) -> Duration {
    match plan.budget.timeout {
        Some(limit) if !sub_query.is_for_recipient_only() => {
            (limit / 4).clamp(Duration::from_millis(20), SILENCE_TIMEOUT)
        }
        _ => SILENCE_TIMEOUT,
    }
}

/// Checks that a partial answer reports only on the sub-query's nodes, and on each at most once,
/// since otherwise some files would be counted twice. A single node's report is labelled with its
/// id.
fn validate_node_reports(
    partial: &mut PartialResult,
    sub_query: &SubQuery,
) -> Result<(), RpcError> {
    if sub_query.is_for_recipient_only() {
        for report in &mut partial.node_reports {
            report.public_key = sub_query.to.0;
        }
    }
    let mut unreported: HashSet<_> = sub_query.nodes.iter().map(|node| node.0).collect();
    let are_all_expected =
        partial.node_reports.iter().all(|report| unreported.remove(&report.public_key));
    let lacks_own_report = sub_query.is_for_recipient_only() && !unreported.is_empty();
    if !are_all_expected || lacks_own_report {
        return Err(RpcError::Malformed("an answer for other nodes".into()));
    }
    Ok(())
}
