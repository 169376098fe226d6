//! One errand of a gathering, from the call to its last word.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::anyhow;
use foldhash::HashMap;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::{Gathering, Shares};
use crate::cluster::hierarchy::{Share, SubQuery};
use crate::cluster::membership::NodeId;
use crate::coordinator::reply_sink::ReplySink;
use crate::query::{AnswerStatus, NodeReport, PackedRows, Partial, Plan};
use crate::rpc::client::{Call, out_of_turn};
use crate::rpc::{RpcChannel, RpcError, RpcReply, RpcRequest, SILENCE_TIMEOUT};

pub const FULL: &str = "the answer was full without it";
/// In a running estimate. It goes with [`AnswerStatus::TimedOut`], which is what the node would be if
/// the query ended now, and which nodes of every version understand.
const NOT_HEARD_YET: &str = "it has not reported yet";
/// Once the answer is full, nodes get this long to say what they read.
const LAST_CALL: Duration = Duration::from_millis(250);
/// If a branch fails after more rows than this, its nodes are missing and are not asked again.
const MOST_REMEMBERED: usize = 4 << 20;

pub enum Failure {
    /// The answer can do without this node, and says so.
    Missing(AnswerStatus, String),
    /// There can be no answer.
    Fatal(anyhow::Error),
}

impl From<RpcError> for Failure {
    fn from(error: RpcError) -> Self {
        let is_silent = matches!(error, RpcError::Silent(_));
        let status = if is_silent { AnswerStatus::TimedOut } else { AnswerStatus::Unreachable };
        Self::Missing(status, error.to_string())
    }
}

/// The rows that a branch gave before it failed, which its nodes will give again: for each hash,
/// how many.
pub type Repeats = Arc<Mutex<HashMap<u64, u32>>>;

pub struct Ended {
    pub errand: SubQuery,
    pub outcome: Result<Partial, Failure>,
    /// `None` if there were too many.
    pub repeats: Option<Repeats>,
    pub has_sent_rows: bool,
}

struct Line<'a> {
    errand: &'a SubQuery,
    post: usize,
    proceed: Arc<Semaphore>,
    repeats: Repeats,
    /// How many rows it has passed on and, for a branch, their hashes.
    sent: Mutex<(usize, Vec<u64>)>,
}

impl Gathering<'_> {
    pub(super) fn run(
        &self,
        errand: SubQuery,
        shares: Shares,
        repeats: Repeats,
    ) -> impl Future<Output = Ended> {
        // Only someone who watches is shown who has yet to report.
        let watched = errand.nodes.iter().filter(|_| self.plan.budget.wants_progress);
        let unheard =
            watched.map(|&node| self.missing(node, AnswerStatus::TimedOut, NOT_HEARD_YET));
        let (post, proceed) = self.board.open(unheard.collect());
        async move {
            let line = Line { errand: &errand, post, proceed, repeats, sent: Mutex::default() };
            let work = async {
                let partial = match errand.to == self.node.id {
                    true => self.ask_self(shares, &line).await?,
                    false => self.ask_peer(shares, &line).await?,
                };
                let mut partial = check(partial, &errand)?;
                if errand.is_direct() {
                    self.note_early_stop(errand.to, &mut partial);
                }
                Ok(partial)
            };
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                failure = self.too_late() => Err(failure),
            };
            self.board.close(post);
            let (count, hashes) = line.sent.into_inner();
            let mut repeats = HashMap::default();
            for &hash in hashes.iter().filter(|_| outcome.is_err()) {
                *repeats.entry(hash).or_default() += 1;
            }
            let repeats =
                (outcome.is_ok() || count == hashes.len()).then(|| Arc::new(repeats.into()));
            Ended { errand, outcome, repeats, has_sent_rows: count > 0 }
        }
    }

    /// Names a node that was stopped too early for its figures to stand for all its files. Its
    /// caller judges this, so that it also holds for nodes of an earlier version.
    fn note_early_stop(&self, node: NodeId, partial: &mut Partial) {
        let is_past_deadline = self.limits.is_some_and(|(stop, _)| Instant::now() >= stop);
        let has_read_nothing = partial.has_read_nothing();
        let has_no_estimate = partial.is_only_a_lower_bound();
        let Some(report) = partial.nodes.first_mut() else { return };
        if self.is_full() {
            return;
        }
        if has_read_nothing && is_past_deadline {
            report.status = AnswerStatus::TimedOut;
            report.reason = Some(NodeReport::READ_NOTHING.into());
        } else if has_read_nothing || has_no_estimate {
            report.add_warning(format!(
                "{} stopped before it had an estimate, so only what it had read is counted.",
                self.name(node)
            ));
        }
    }

    /// Makes the reports in a running estimate speak of the errand's nodes, by our names for them.
    fn attribute(&self, mut estimate: Partial, errand: &SubQuery) -> Partial {
        let has_read_nothing = estimate.has_read_nothing();
        let mut reports = std::mem::take(&mut estimate.nodes);
        if errand.is_direct() {
            if has_read_nothing {
                return estimate;
            }
            // A node of an earlier version sends its estimates without a report.
            let report = reports.pop().unwrap_or_else(|| NodeReport::answered(""));
            reports = vec![NodeReport { key: errand.to.0, ..report }];
        }
        let asked: HashSet<_> = errand.nodes.iter().map(|node| node.0).collect();
        for report in reports.into_iter().filter(|report| asked.contains(&report.key)) {
            estimate.add_report(NodeReport { name: self.name(NodeId(report.key)), ..report });
        }
        estimate
    }

    /// Returns when an errand is no longer worth waiting for.
    async fn too_late(&self) -> Failure {
        let is_full = async {
            self.outlet.stop.cancelled().await;
            if !self.is_full() {
                std::future::pending::<()>().await;
            }
            tokio::time::sleep(LAST_CALL / (self.hops + 1)).await;
        };
        let is_in_time = match self.limits {
            Some((_, deadline)) => tokio::time::timeout_at(deadline, is_full).await.is_ok(),
            None => is_full.map(|()| true).await,
        };
        match is_in_time {
            true => Failure::Missing(AnswerStatus::Skipped, FULL.into()),
            false => Failure::Missing(AnswerStatus::TimedOut, "it did not answer in time".into()),
        }
    }

    /// With the time that is left.
    fn plan_now(&self) -> Arc<Plan> {
        let mut plan = self.plan.clone();
        if let Some((stop, _)) = self.limits {
            let left = stop.saturating_duration_since(Instant::now());
            Arc::make_mut(&mut plan).budget.timeout = Some(left.max(Duration::from_millis(1)));
        }
        plan
    }

    async fn ask_self(&self, mut shares: Shares, line: &Line<'_>) -> Result<Partial, Failure> {
        let (news, mut found) = mpsc::channel(1);
        let outlet = ReplySink {
            updates: news,
            proceed: line.proceed.clone(),
            stop: self.outlet.stop.clone(),
        };
        let relay = async {
            while let Some(news) = found.recv().await {
                self.take(news, line).await;
            }
        };
        let share = shares.remove(&self.node.id).unwrap_or(Share::ALL);
        let (outcome, ()) = tokio::join!(self.node.survey(self.plan_now(), share, outlet), relay);
        outcome.map_err(Failure::Fatal)
    }

    async fn ask_peer(&self, shares: Shares, line: &Line<'_>) -> Result<Partial, Failure> {
        let errand = line.errand;
        let request = || RpcRequest::SubQuery {
            plan: self.plan_now(),
            sub_query: errand.clone(),
            shares: shares.clone(),
        };
        let patience = patience(&self.plan, errand);
        let Call { channel: RpcChannel { mut sender, mut receiver }, first: mut reply, _link } =
            self.node.call(errand.to, request, Some(&self.plan), patience).await?;
        let stop = async {
            // If a request fails, so will the reading, which knows more.
            while let Some(Ok(permit)) =
                self.outlet.stop.run_until_cancelled(line.proceed.acquire()).await
            {
                permit.forget();
                let _ = sender.send_request(RpcRequest::Proceed).await;
            }
            let _ = sender.send_request(RpcRequest::Stop).await;
            std::future::pending().await
        };
        let read = async {
            loop {
                match reply {
                    RpcReply::Heartbeat => {}
                    news @ (RpcReply::Rows(_) | RpcReply::Estimate(_)) => {
                        self.take(news, line).await
                    }
                    RpcReply::Partial(partial) => return Ok(*partial),
                    RpcReply::Failed(reason) => return Err(Failure::Fatal(anyhow!(reason))),
                    RpcReply::Declined(reason) => {
                        return Err(Failure::Missing(AnswerStatus::Unreachable, reason));
                    }
                    _ => return Err(out_of_turn().into()),
                }
                reply = receiver.receive_reply(Some(&self.plan)).await?;
            }
        };
        tokio::select! {
            outcome = read => outcome,
            never = stop => never,
        }
    }

    async fn take(&self, news: RpcReply, line: &Line<'_>) {
        match news {
            RpcReply::Rows(rows) => self.pass_on(rows, line).await,
            RpcReply::Estimate(estimate) => {
                self.board.post(line.post, self.attribute(*estimate, line.errand))
            }
            _ => {}
        }
    }

    async fn pass_on(&self, mut rows: PackedRows, line: &Line<'_>) {
        let width = self.plan.outputs.len();
        if let Some(mut repeats) = Some(line.repeats.lock()).filter(|repeats| !repeats.is_empty()) {
            rows.retain(width, |row| {
                let left = repeats.get_mut(&xxh3_64(row)).filter(|left| **left > 0);
                left.map(|left| *left -= 1).is_none()
            });
        }
        // The errands take turns in one task, so nothing comes between the load and the store.
        let room = self.room.load(Relaxed);
        rows.truncate(room as usize, width);
        self.room.store(room - rows.len() as u64, Relaxed);
        let is_full = rows.len() as u64 == room;
        if !rows.is_empty() {
            line.note(&rows, width);
            // It fails only if the caller has gone, and then this is about to be dropped. Senders
            // are served in order, so once the last rows have gone no errand holds any.
            let _ = self.outlet.updates.send(RpcReply::Rows(rows)).await;
        } else if self.plan.rows_wanted() != Some(0) {
            return;
        }
        if is_full {
            self.outlet.stop.cancel();
        }
    }
}

impl Line<'_> {
    fn note(&self, rows: &PackedRows, width: usize) {
        let (count, hashes) = &mut *self.sent.lock();
        *count += rows.len();
        if !self.errand.is_direct() && *count <= MOST_REMEMBERED {
            hashes.extend(rows.iter_packed(width).map(xxh3_64));
        }
    }
}

/// How long the node on an errand may be silent. Under a time limit, one that passes the plan on is
/// given up early enough for its branch to be asked directly.
pub fn patience(plan: &Plan, errand: &SubQuery) -> Duration {
    let limit = plan.budget.timeout.filter(|_| !errand.is_direct());
    limit.map_or(SILENCE_TIMEOUT, |limit| {
        (limit / 4).clamp(Duration::from_millis(20), SILENCE_TIMEOUT)
    })
}

/// A partial must speak only of the nodes that it was asked about, or some would count twice.
fn check(mut partial: Partial, errand: &SubQuery) -> Result<Partial, Failure> {
    if errand.is_direct() {
        partial.nodes.iter_mut().for_each(|report| report.key = errand.to.0);
    }
    let mut awaited: HashSet<_> = errand.nodes.iter().map(|node| node.0).collect();
    let is_sound = partial.nodes.iter().all(|report| awaited.remove(&report.key));
    match is_sound && (awaited.is_empty() || !errand.is_direct()) {
        true => Ok(partial),
        false => Err(RpcError::Malformed("an answer for other nodes".into()).into()),
    }
}
