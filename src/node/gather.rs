//! A query over the cluster: sends the plan out, and merges what comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use super::Node;
use super::interim::Board;
use super::serve::Outlet;
use crate::members::{Member, Roster};
use crate::net::{Channel, NetError, Protocol, Reply, Request, SILENCE};
use crate::overlay::{Errand, Route, Share};
use crate::query::{NodeReport, Partial, Pattern, Plan, Rows, Status};

/// Nodes stop at a query's time limit. Their answers get a twentieth of it and this to arrive.
const GRACE: Duration = Duration::from_millis(25);
/// Once the answer is full, nodes get this long to say what they read.
const LAST_CALL: Duration = Duration::from_millis(250);
/// How long nodes that have done a round wait for a slow one, at most.
const LAG: Duration = Duration::from_millis(500);
const NEWS_EVERY: Duration = Duration::from_millis(100);

enum Failure {
    /// The answer can do without this node, and says so.
    Missing(Status, String),
    /// There can be no answer.
    Fatal(anyhow::Error),
}

impl From<NetError> for Failure {
    fn from(error: NetError) -> Self {
        let is_silent = matches!(error, NetError::Silent(_));
        let status = if is_silent { Status::TimedOut } else { Status::Unreachable };
        Self::Missing(status, error.to_string())
    }
}

/// What the errands of one query share.
struct Gathering<'a> {
    node: &'a Node,
    plan: Arc<Plan>,
    outlet: Outlet,
    deadline: Option<Instant>,
    /// How many more streamed rows the answer can take.
    room: AtomicU64,
    board: Board,
}

/// One errand's place in a gathering.
struct Line {
    post: usize,
    proceed: Arc<Semaphore>,
    has_sent_rows: AtomicBool,
}

impl Node {
    pub(super) async fn gather(
        &self,
        plan: Arc<Plan>,
        globs: &[String],
        outlet: Outlet,
    ) -> Result<Partial> {
        self.check_standing()?;
        let view = self.membership.view();
        let members = select(&view.roster, globs)?;
        let peers = members.iter().filter(|member| member.id != self.id);
        let down: Vec<(&Member, String)> = peers
            .filter_map(|&member| Some((member, self.links.to(member.id).trouble()?)))
            .collect();
        let down_ids = down.iter().map(|(member, _)| member.id).collect();
        let (mut route, errands) = Route::start(members.clone(), down_ids, &plan.paths);

        let mut merged = Partial::new(&plan);
        merged.cost.nodes_asked = errands.len() as u32;
        merged.cost.hops = errands.iter().any(|errand| errand.member.id != self.id).into();
        for (member, reason) in down {
            merged.report(NodeReport::missing(&member.name, Status::Unreachable, reason));
        }
        let gathering = Gathering {
            node: self,
            plan: plan.clone(),
            outlet: Outlet { stop: outlet.stop.child_token(), ..outlet },
            deadline: plan.budget.timeout.map(|limit| Instant::now() + limit + limit / 20 + GRACE),
            room: plan.most_rows_streamed().into(),
            board: Board::default(),
        };
        let mut running: FuturesUnordered<_> =
            errands.into_iter().map(|errand| gathering.run(errand)).collect();
        let (mut next_news, lag) =
            (Instant::now(), plan.budget.timeout.map_or(LAG, |limit| LAG.min(limit / 10)));
        loop {
            let ended = tokio::select! {
                biased;
                ended = running.next() => ended,
                () = gathering.board.has_news.notified() => {
                    gathering.review(&merged, &mut next_news)?;
                    continue;
                }
                () = tokio::time::sleep(lag), if plan.is_judged() && gathering.board.is_held_up() => {
                    gathering.board.stop_waiting();
                    gathering.review(&merged, &mut next_news)?;
                    continue;
                }
            };
            let Some((member, outcome, has_sent_rows)) = ended else { break };
            match outcome {
                Ok(mut partial) => {
                    // A node that lost a race for its name does not know what we call it.
                    partial
                        .nodes
                        .iter_mut()
                        .for_each(|report| report.name.clone_from(&member.name));
                    merged.merge(partial, &plan)?;
                }
                Err(Failure::Fatal(error)) => return Err(error.context(member.name.clone())),
                Err(Failure::Missing(status, reason)) => {
                    merged.report(NodeReport::missing(&member.name, status, reason));
                    // Rows that have gone cannot be taken back, and a stand-in would repeat them.
                    if !has_sent_rows
                        && status != Status::Skipped
                        && gathering.deadline.is_none_or(|end| Instant::now() < end)
                    {
                        let stand_ins = route.fall_back(member.id).into_iter();
                        running.extend(stand_ins.map(|errand| gathering.run(errand)));
                    }
                }
            }
        }
        // Nodes that were stopped because the answer was full have left nothing out.
        merged.exact |= gathering.room.load(Relaxed) == 0;
        for member in members {
            let report = merged.nodes.iter_mut().find(|report| report.name == member.name);
            match report {
                // Roots may have private names, so ordinary users learn nothing of them.
                Some(report) if report.status == Status::Answered => {
                    report.deferred =
                        if plan.caller.is_none() { route.deferred(member) } else { Vec::new() };
                }
                _ if plan.caller.is_some() => merged.paths_found.extend(0..plan.paths.len() as u32),
                _ => merged.paths_found.extend(route.may_have(member)),
            }
        }
        Ok(merged)
    }
}

/// The members that any of the globs names, or all if there is none.
fn select<'a>(roster: &'a Roster, globs: &[String]) -> Result<Vec<&'a Member>> {
    let is_named = |pattern: &Pattern, member: &Member| {
        pattern.matches(member.name.as_bytes(), member.name.as_bytes())
    };
    let mut patterns = Vec::new();
    for glob in globs {
        let pattern = Pattern::exclusion(glob.as_bytes())?;
        if glob.is_empty() || !roster.members().any(|member| is_named(&pattern, member)) {
            ensure!(
                !glob.contains(['*', '?', '[']),
                "no node matches {glob:?}; `glance status` lists them"
            );
            roster.named(glob).map_err(|reason| anyhow!(reason))?;
        }
        patterns.push(pattern);
    }
    let is_wanted = |member: &&Member| {
        patterns.is_empty() || patterns.iter().any(|pattern| is_named(pattern, member))
    };
    Ok(roster.members().filter(is_wanted).collect())
}

impl Gathering<'_> {
    /// Judges the estimates on the board, if that is due, and shows them to whoever watches.
    fn review(&self, ended: &Partial, next_news: &mut Instant) -> Result<()> {
        let is_judged = self.plan.is_judged()
            && self.board.awaits_verdict()
            && !self.outlet.stop.is_cancelled();
        let is_shown = self.plan.budget.is_watched && Instant::now() >= *next_news;
        if (is_judged || is_shown)
            && let Some(merged) = self.board.merged(ended, &self.plan)?
        {
            if is_judged && self.board.judge(&merged, &self.plan) {
                self.outlet.stop.cancel();
            } else if is_shown {
                let _skipped_if_full = self.outlet.news.try_send(Reply::Estimate(merged.into()));
                *next_news = Instant::now() + NEWS_EVERY;
            }
        }
        Ok(())
    }

    /// Also says whether any of the member's rows have been passed on.
    fn run<'m>(
        &self,
        Errand { member, share }: Errand<'m>,
    ) -> impl Future<Output = (&'m Member, Result<Partial, Failure>, bool)> {
        let (post, proceed) = self.board.open();
        async move {
            let line = Line { post, proceed, has_sent_rows: AtomicBool::new(false) };
            let work = async {
                if member.id == self.node.id {
                    self.ask_self(share, &line).await
                } else {
                    self.ask_peer(member, share, &line).await
                }
            };
            let outcome = tokio::select! {
                biased;
                outcome = work => outcome,
                failure = self.too_late() => Err(failure),
            };
            self.board.close(post);
            (member, outcome, line.has_sent_rows.into_inner())
        }
    }

    /// Returns when an errand is no longer worth waiting for.
    async fn too_late(&self) -> Failure {
        let is_full = async {
            self.outlet.stop.cancelled().await;
            if self.room.load(Relaxed) > 0 {
                std::future::pending::<()>().await;
            }
            tokio::time::sleep(LAST_CALL).await;
        };
        let is_in_time = match self.deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, is_full).await.is_ok(),
            None => is_full.map(|()| true).await,
        };
        match is_in_time {
            true => Failure::Missing(Status::Skipped, "the answer was full without it".into()),
            false => Failure::Missing(Status::TimedOut, "it did not answer in time".into()),
        }
    }

    async fn ask_self(&self, share: Share, line: &Line) -> Result<Partial, Failure> {
        let (news, mut found) = mpsc::channel(1);
        let outlet = Outlet { news, proceed: line.proceed.clone(), stop: self.outlet.stop.clone() };
        let relay = async {
            while let Some(news) = found.recv().await {
                self.take(news, line).await;
            }
        };
        let (outcome, ()) = tokio::join!(self.node.survey(self.plan.clone(), share, outlet), relay);
        outcome.map_err(Failure::Fatal)
    }

    async fn ask_peer(
        &self,
        member: &Member,
        share: Share,
        line: &Line,
    ) -> Result<Partial, Failure> {
        let link = self.node.links.to(member.id);
        let _stream = link.query_streams.acquire().await;
        let connection = link
            .connection()
            .await
            .map_err(|reason| Failure::Missing(Status::Unreachable, reason))?;
        let ask = async {
            let mut channel = connection.open(Protocol::Query).await?;
            channel.sender.request(Request::Ask { plan: self.plan.clone(), share }).await?;
            Ok(channel)
        };
        let asked = tokio::time::timeout(SILENCE, ask).await;
        let Channel { mut sender, mut receiver } =
            asked.unwrap_or(Err(NetError::Silent(SILENCE)))?;
        let stop = async {
            // If a request fails, so will the reading, which knows more.
            while let Some(Ok(permit)) =
                self.outlet.stop.run_until_cancelled(line.proceed.acquire()).await
            {
                permit.forget();
                let _ = sender.request(Request::Proceed).await;
            }
            let _ = sender.request(Request::Stop).await;
            std::future::pending().await
        };
        let read = async {
            loop {
                match receiver.reply(Some(&self.plan)).await? {
                    Reply::Heartbeat => {}
                    news @ (Reply::Rows(_) | Reply::Estimate(_)) => self.take(news, line).await,
                    Reply::Partial(partial) => return Ok(*partial),
                    Reply::Failed(reason) => return Err(Failure::Fatal(anyhow!(reason))),
                    Reply::Declined(reason) => {
                        return Err(Failure::Missing(Status::Unreachable, reason));
                    }
                    _ => {
                        return Err(NetError::Malformed("a reply to another request".into()).into());
                    }
                }
            }
        };
        tokio::select! {
            outcome = read => outcome,
            never = stop => never,
        }
    }

    async fn take(&self, news: Reply, line: &Line) {
        match news {
            Reply::Rows(rows) => self.pass_on(rows, line).await,
            Reply::Estimate(estimate) => self.board.post(line.post, *estimate),
            _ => {}
        }
    }

    async fn pass_on(&self, mut rows: Rows, line: &Line) {
        // The errands take turns in one task, so nothing comes between the load and the store.
        let room = self.room.load(Relaxed);
        rows.truncate(room as usize, self.plan.outputs.len());
        self.room.store(room - rows.len() as u64, Relaxed);
        let is_full = rows.len() as u64 == room;
        if !rows.is_empty() {
            line.has_sent_rows.store(true, Relaxed);
            // It fails only if the caller has gone, and then this is about to be dropped. Senders
            // are served in order, so once the last rows have gone no errand holds any.
            let _ = self.outlet.news.send(Reply::Rows(rows)).await;
        } else if self.plan.rows_wanted() != Some(0) {
            return;
        }
        if is_full {
            self.outlet.stop.cancel();
        }
    }
}
