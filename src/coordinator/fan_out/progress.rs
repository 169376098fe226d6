//! Tracks the running estimates of a query's sub-queries, and decides which of them sample further.
//!
//! When a plan has an error target, sampling goes in rounds. Each sub-query sends an estimate and
//! waits. Once all are waiting, the merged estimate is checked against the target, and the
//! sub-queries that contribute most to the error are told to do another round.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::query::{NodeReport, PartialResult, Plan, QueryError, partials_to_keep_sampling};

/// The latest estimate and the state of each sub-query of one fan-out.
#[derive(Default)]
pub struct ProgressTracker {
    sub_queries: Mutex<Vec<SubQueryProgress>>,
    /// Notified when a sub-query sends an estimate or ends, or when there is another reason to look
    /// at the estimates again.
    pub changed: Notify,
}

/// Identifies one sub-query within a [`ProgressTracker`].
#[derive(Clone, Copy)]
pub struct SubQueryProgressIndex(usize);

struct SubQueryProgress {
    latest_estimate: Option<PartialResult>,
    /// The report to show for each of the sub-query's nodes until its estimate covers that node.
    placeholder_reports: Vec<NodeReport>,
    state: SamplingState,
    sampling_round_permits: Arc<Semaphore>,
}

#[derive(PartialEq)]
enum SamplingState {
    Sampling,
    /// The sub-query is still sampling, but so slowly that the others do not wait for it.
    Straggling,
    /// The sub-query has sent an estimate, and waits to hear whether to do another round.
    AwaitingNextRoundDecision,
    Ended,
}

impl ProgressTracker {
    /// Starts to track a sub-query. Each permit that the returned semaphore gets allows the
    /// sub-query another round of sampling.
    pub fn register_sub_query(
        &self,
        placeholder_reports: Vec<NodeReport>,
    ) -> (SubQueryProgressIndex, Arc<Semaphore>) {
        let round_permits = Arc::new(Semaphore::new(0));
        let mut sub_queries = self.sub_queries.lock();
        let slot = SubQueryProgressIndex(sub_queries.len());
        sub_queries.push(SubQueryProgress {
            latest_estimate: None,
            placeholder_reports,
            state: SamplingState::Sampling,
            sampling_round_permits: round_permits.clone(),
        });
        (slot, round_permits)
    }

    pub fn record_estimate(&self, slot: SubQueryProgressIndex, estimate: PartialResult) {
        let progress = &mut self.sub_queries.lock()[slot.0];
        progress.latest_estimate = Some(estimate);
        progress.state = SamplingState::AwaitingNextRoundDecision;
        self.changed.notify_one();
    }

    pub fn mark_ended(&self, slot: SubQueryProgressIndex) {
        let progress = &mut self.sub_queries.lock()[slot.0];
        progress.latest_estimate = None;
        progress.state = SamplingState::Ended;
        self.changed.notify_one();
    }

    pub fn has_estimates(&self) -> bool {
        self.sub_queries.lock().iter().any(|progress| progress.latest_estimate.is_some())
    }

    /// Merges the running estimates with `finished`, the result of the sub-queries that have ended.
    /// The merged estimate names the nodes that have not reported yet.
    pub fn merged_estimate(
        &self,
        finished: &PartialResult,
        plan: &Plan,
    ) -> Result<PartialResult, QueryError> {
        let sub_queries = self.sub_queries.lock();
        let mut merged = finished.clone();
        for progress in sub_queries.iter().filter(|progress| progress.state != SamplingState::Ended)
        {
            let estimate = progress.latest_estimate.clone().unwrap_or_else(|| {
                let mut nothing_read = PartialResult::new(plan);
                nothing_read.mark_stopped_early();
                nothing_read
            });
            let reported: HashSet<_> =
                estimate.node_reports.iter().map(|report| report.public_key).collect();
            merged.merge(estimate, plan)?;
            for placeholder in &progress.placeholder_reports {
                if !reported.contains(&placeholder.public_key) {
                    merged.add_node_report(placeholder.clone());
                }
            }
        }
        Ok(merged)
    }

    /// Returns whether every sub-query, except for stragglers, has finished its round. The error
    /// target is checked only then, so that the same seed gives the same answer.
    pub fn is_round_complete(&self) -> bool {
        self.sub_queries.lock().iter().all(|progress| progress.state != SamplingState::Sampling)
    }

    /// Returns whether one sub-query has finished its round while another is still sampling.
    pub fn is_waiting_for_stragglers(&self) -> bool {
        let sub_queries = self.sub_queries.lock();
        let is_any = |state| sub_queries.iter().any(|progress| progress.state == state);
        is_any(SamplingState::Sampling) && is_any(SamplingState::AwaitingNextRoundDecision)
    }

    /// Completes the current round of sampling without the sub-queries that have not finished it.
    pub fn stop_waiting_for_stragglers(&self) {
        for progress in self.sub_queries.lock().iter_mut() {
            if progress.state == SamplingState::Sampling {
                progress.state = SamplingState::Straggling;
            }
        }
    }

    /// Grants another round to the waiting sub-queries that contribute most to the error of
    /// `merged`.
    pub fn start_next_round(&self, merged: &PartialResult, plan: &Plan) {
        let mut sub_queries = self.sub_queries.lock();
        let estimates: Vec<&PartialResult> =
            sub_queries.iter().flat_map(|progress| &progress.latest_estimate).collect();
        let chosen = partials_to_keep_sampling(merged, &estimates, plan);
        let with_estimates =
            sub_queries.iter_mut().filter(|progress| progress.latest_estimate.is_some());
        for (progress, is_chosen) in with_estimates.zip(chosen) {
            if is_chosen && progress.state == SamplingState::AwaitingNextRoundDecision {
                progress.state = SamplingState::Sampling;
                progress.sampling_round_permits.add_permits(1);
            }
        }
    }
}
