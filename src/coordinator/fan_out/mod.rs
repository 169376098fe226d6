//! One node's part in a query: it passes the plan on to the branches that may answer, and merges
//! what comes back.

mod progress;
mod sub_query;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::reply_sink::ReplySink;
use crate::cluster::hierarchy::{
    PruningQuery, RoutingDecision, Share, SkippedNode, SkippedSubtree, SubQuery,
};
use crate::cluster::membership::{NodeId, Roster};
use crate::daemon::Node;
use crate::engine::summary::PlanFilter;
use crate::query::{
    AnswerStatus, CatalogAge, HopKind, NodeReport, Partial, Plan, RouteHop, meets_error_target,
};
use crate::rpc::RpcReply;
use progress::ProgressTracker;
pub use sub_query::patience;
use sub_query::{Ended, Failure, Repeats};

/// Nodes stop at a query's time limit. Their answers get a twentieth of it and this to arrive.
const GRACE: Duration = Duration::from_millis(25);
/// How long nodes that have done a round wait for a slow one, at most.
const LAG: Duration = Duration::from_millis(500);
const NEWS_EVERY: Duration = Duration::from_millis(100);

pub type Shares = HashMap<NodeId, Share>;

/// What the errands of one query share.
pub struct Gathering<'a> {
    node: &'a Node,
    roster: &'a Roster,
    plan: Arc<Plan>,
    outlet: ReplySink,
    /// How many nodes have passed the plan on before this one.
    hops: u32,
    /// Under a time limit: when others are to stop, and until when their answers are waited for.
    limits: Option<(Instant, Instant)>,
    /// How many more streamed rows the answer can take.
    room: AtomicU64,
    board: ProgressTracker,
}

impl Node {
    pub async fn relay(
        &self,
        plan: Arc<Plan>,
        errand: SubQuery,
        mut shares: Shares,
        outlet: ReplySink,
    ) -> Result<Partial> {
        if errand.is_direct() {
            return self.survey(plan, shares.remove(&self.id).unwrap_or(Share::ALL), outlet).await;
        }
        let errand = self.within_reach(errand);
        let view = self.membership.view();
        let gathering = Gathering::new(self, &view.roster, plan, outlet, errand.hops);
        let nothing = Partial::new(&gathering.plan);
        gathering.gather(nothing, &errand, Vec::new(), &shares, |_| Vec::new()).await
    }

    /// Leaves those that this node has no address for to the caller, who has heard more.
    pub fn within_reach(&self, mut errand: SubQuery) -> SubQuery {
        let view = self.membership.view();
        let is_known =
            |node| view.roster.get(node).is_some_and(|it| !it.description.addresses.is_empty());
        errand.nodes.retain(|&node| errand.hops == 0 || node == self.id || is_known(node));
        errand
    }
}

impl<'a> Gathering<'a> {
    pub fn new(
        node: &'a Node,
        roster: &'a Roster,
        plan: Arc<Plan>,
        outlet: ReplySink,
        hops: u32,
    ) -> Self {
        // A node that passes a plan on must itself answer within the limit.
        let limits = plan.budget.timeout.map(|limit| {
            let stop = Instant::now() + if hops == 0 { limit } else { limit - limit / 20 };
            (stop, stop + limit / 20 + GRACE / (hops + 1))
        });
        let (room, board) = (plan.max_streamed_rows().into(), ProgressTracker::default());
        let outlet = ReplySink { stop: outlet.stop.child_token(), ..outlet };
        Self { node, roster, plan, outlet, hops, limits, room, board }
    }

    /// Answers for the charge of `errand`, and for the nodes of the `direct` ones. If one of those
    /// fails, `stand_in` says who else to ask about what. It adds to what is `merged` already.
    pub async fn gather(
        &self,
        mut merged: Partial,
        errand: &SubQuery,
        direct: Vec<SubQuery>,
        shares: &Shares,
        mut stand_in: impl FnMut(NodeId) -> Vec<(NodeId, Share)>,
    ) -> Result<Partial> {
        let plan = &self.plan;
        let start = |errand: SubQuery, repeats| {
            let shares =
                errand.nodes.iter().filter_map(|node| Some((*node, shares.get(node)?.clone())));
            self.run(errand.clone(), shares.collect(), repeats)
        };
        let errands = self.divide(errand, &mut merged).into_iter().chain(direct);
        let mut running: FuturesUnordered<_> =
            errands.map(|it| start(it, Repeats::default())).collect();
        let lag = plan.budget.timeout.map_or(LAG, |limit| LAG.min(limit / 10)) / (self.hops + 1);
        let (mut next_news, mut submitted, mut has_unshown) = (Instant::now(), None, false);
        loop {
            let ended = tokio::select! {
                biased;
                ended = running.next() => ended,
                () = self.board.has_news.notified() => {
                    self.review(&merged, &mut next_news, &mut submitted).await?;
                    continue;
                }
                Ok(permit) = self.outlet.proceed.acquire(), if submitted.is_some() => {
                    permit.forget();
                    submitted.take().inspect(|estimate| self.board.release(estimate, plan));
                    self.board.has_news.notify_one();
                    continue;
                }
                () = tokio::time::sleep(lag), if plan.has_error_target() && self.board.is_held_up() => {
                    self.board.stop_waiting();
                    self.board.has_news.notify_one();
                    continue;
                }
                // Those that are left send no estimates, so nothing else would show what is known.
                () = tokio::time::sleep(LAG), if has_unshown => {
                    self.show(self.board.merged(&merged, plan)?);
                    has_unshown = false;
                    continue;
                }
            };
            has_unshown = plan.budget.wants_progress && self.hops == 0;
            let Some(Ended { errand, outcome, repeats, has_sent_rows }) = ended else { break };
            let may_ask =
                !self.is_full() && self.limits.is_none_or(|(stop, _)| Instant::now() < stop);
            let (mut heard, mut missed) =
                (HashSet::new(), (AnswerStatus::Skipped, sub_query::FULL.to_string()));
            match outcome {
                Ok(partial) => heard = self.absorb(&errand, partial, &mut merged)?,
                Err(Failure::Fatal(error)) => return Err(error.context(self.name(errand.to))),
                Err(Failure::Missing(status, reason)) => {
                    let kind = if status == AnswerStatus::Skipped {
                        HopKind::Skipped
                    } else {
                        HopKind::Failed
                    };
                    merged.route.push(self.hop(errand.to, kind, errand.nodes.len(), &reason));
                    missed = (status, reason);
                }
            }
            if errand.is_direct() && heard.is_empty() {
                merged.add_report(self.missing(errand.to, missed.0, &missed.1));
                // Rows that have gone cannot be taken back, and a stand-in would repeat them.
                if may_ask && !has_sent_rows {
                    let ask = |(node, share)| {
                        self.run(
                            SubQuery::direct(node, errand.hops),
                            [(node, share)].into(),
                            Repeats::default(),
                        )
                    };
                    running.extend(stand_in(errand.to).into_iter().map(ask));
                }
            }
            for left in errand.direct_retries(|node| heard.contains(&node)) {
                match repeats.as_ref().filter(|_| may_ask) {
                    Some(repeats) => running.push(start(left, repeats.clone())),
                    None if self.is_full() => merged.add_report(self.missing(
                        left.to,
                        AnswerStatus::Skipped,
                        sub_query::FULL,
                    )),
                    None => {
                        let reason =
                            format!("the way to it through {} failed", self.name(errand.to));
                        // With time left it would have been asked again, and may well be up.
                        let status = if may_ask {
                            missed.0.max(AnswerStatus::TimedOut)
                        } else {
                            AnswerStatus::TimedOut
                        };
                        merged.add_report(self.missing(left.to, status, &reason));
                    }
                }
            }
        }
        // Nodes that were stopped because the answer was full have left nothing out.
        merged.exact |= self.room.load(Relaxed) == 0;
        if self.hops == 0 {
            // A client of an earlier version would not do this for itself.
            merged.account_for_missing_nodes(plan);
        }
        Ok(merged)
    }

    /// Notes who is ruled out, and says who is to be asked about the others.
    fn divide(&self, errand: &SubQuery, merged: &mut Partial) -> Vec<SubQuery> {
        let sieve =
            (errand.nodes != [self.node.id]).then(|| PlanFilter::for_plan(&self.plan)).flatten();
        let quest = sieve.as_ref().map(|sieve| PruningQuery { plan: &self.plan, filter: sieve });
        let RoutingDecision { sub_queries: mut errands, skipped: skips } =
            self.node.overlay.read().route(errand, quest, Instant::now().into());
        for SkippedSubtree { summary_from: branch, absence, nodes } in skips {
            let reason = format!("its summary has {}", absence.reason);
            merged.route.push(self.hop(branch, HopKind::Skipped, nodes.len(), &reason));
            merged.paths_found.extend(absence.possible_paths);
            for SkippedNode { node, age, not_entered } in nodes {
                if self.node.links.is_down(node) {
                    errands.push(SubQuery::direct(node, errand.hops + 1));
                    continue;
                }
                let recency = Some(CatalogAge { age, since_scan: age });
                let mut report = NodeReport {
                    catalog_age: recency,
                    ..self.missing(node, AnswerStatus::Skipped, &reason)
                };
                for place in not_entered.iter().filter(|place| self.reaches(&place.path)) {
                    report.add_not_entered(place.clone());
                }
                merged.add_report(report);
            }
        }
        errands
    }

    /// Whether the plan's paths take in this one.
    fn reaches(&self, path: &[u8]) -> bool {
        let paths = &self.plan.paths;
        paths.is_empty() || paths.iter().any(|given| crate::base::path::is_within(path, given))
    }

    /// Says which nodes the partial accounts for.
    fn absorb(
        &self,
        errand: &SubQuery,
        mut partial: Partial,
        merged: &mut Partial,
    ) -> Result<HashSet<NodeId>> {
        // A node that lost a race for its name does not know what we call it.
        for report in &mut partial.nodes {
            report.name = self.name(NodeId(report.key));
        }
        partial.route.iter_mut().for_each(|hop| hop.level = hop.level.saturating_add(1));
        merged.route.push(self.hop(errand.to, HopKind::Asked, errand.nodes.len(), ""));
        let heard = partial.nodes.iter().map(|report| NodeId(report.key)).collect();
        merged.merge(partial, &self.plan)?;
        Ok(heard)
    }

    /// Shows the estimates on the board to whoever watches, and has them judged if that is due: here
    /// if this node was asked, or else by its caller, to whom they are then `submitted`.
    async fn review(
        &self,
        ended: &Partial,
        next_news: &mut Instant,
        submitted: &mut Option<Partial>,
    ) -> Result<()> {
        let (plan, is_relay) = (&self.plan, self.hops > 0);
        let is_judged = plan.has_error_target()
            && self.board.awaits_verdict()
            && submitted.is_none()
            && !self.outlet.stop.is_cancelled();
        let is_shown = plan.budget.wants_progress
            && Instant::now() >= *next_news
            && !(is_relay && plan.has_error_target());
        if !(is_judged || is_shown) || !self.board.has_estimates() {
            return Ok(());
        }
        let merged = self.board.merged(ended, plan)?;
        if is_judged && is_relay {
            let _gone_if_failed =
                self.outlet.updates.send(RpcReply::Estimate(merged.clone().into())).await;
            *submitted = Some(merged);
        } else if is_judged && meets_error_target(&merged, plan) {
            self.outlet.stop.cancel();
        } else {
            if is_judged {
                self.board.release(&merged, plan);
            }
            if is_shown {
                self.show(merged);
                *next_news = Instant::now() + NEWS_EVERY;
            }
        }
        Ok(())
    }

    fn show(&self, estimate: Partial) {
        let estimate = Partial { route: Vec::new(), ..estimate };
        let _skipped_if_full = self.outlet.updates.try_send(RpcReply::Estimate(estimate.into()));
    }

    /// Between peers, rows are only ever stopped because there are enough.
    fn is_full(&self) -> bool {
        let is_told_so = self.hops > 0 && self.plan.is_streaming();
        self.outlet.stop.is_cancelled() && (is_told_so || self.room.load(Relaxed) == 0)
    }

    fn name(&self, node: NodeId) -> String {
        self.roster.get(node).map_or_else(|| node.to_string(), |member| member.name.clone())
    }

    fn missing(&self, node: NodeId, status: AnswerStatus, reason: &str) -> NodeReport {
        NodeReport { key: node.0, ..NodeReport::missing(&self.name(node), status, reason) }
    }

    fn hop(&self, to: NodeId, kind: HopKind, nodes: usize, reason: &str) -> RouteHop {
        let (from, to) = (self.name(self.node.id), self.name(to));
        RouteHop { from, to, kind, nodes: nodes as u32, reason: reason.into(), level: 0 }
    }
}
