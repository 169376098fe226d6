//! A query over the cluster: sends the plan out, and merges what comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Node;
use super::serve::Outlet;
use crate::members::{Member, Roster};
use crate::net::{Channel, NetError, Protocol, Reply, Request, SILENCE};
use crate::overlay::{Errand, Route, Share};
use crate::query::{NodeReport, Partial, Pattern, Plan, Rows, Status};

/// Nodes stop at a query's time limit. Their answers get a twentieth of it and this to arrive.
const GRACE: Duration = Duration::from_millis(25);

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
            room: plan.rows_wanted().filter(|_| plan.streams()).unwrap_or(u64::MAX).into(),
        };
        let mut running: FuturesUnordered<_> =
            errands.into_iter().map(|errand| gathering.run(errand)).collect();
        while let Some((member, outcome, has_sent_rows)) = running.next().await {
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
                    if !has_sent_rows && gathering.deadline.is_none_or(|end| Instant::now() < end) {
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
                Some(report) if report.status == Status::Answered => {
                    report.deferred = route.deferred(member);
                }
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
    /// Also says whether any of the member's rows have been passed on.
    async fn run<'m>(&self, errand: Errand<'m>) -> (&'m Member, Result<Partial, Failure>, bool) {
        let Errand { member, share } = errand;
        let has_sent_rows = AtomicBool::new(false);
        let work = async {
            if member.id == self.node.id {
                self.ask_self(share, &has_sent_rows).await
            } else {
                self.ask_peer(member, share, &has_sent_rows).await
            }
        };
        let outcome = match self.deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, work).await.unwrap_or_else(|_| {
                Err(Failure::Missing(Status::TimedOut, "it did not answer in time".into()))
            }),
            None => work.await,
        };
        (member, outcome, has_sent_rows.into_inner())
    }

    async fn ask_self(&self, share: Share, has_sent_rows: &AtomicBool) -> Result<Partial, Failure> {
        let (rows, mut found) = mpsc::channel(1);
        let outlet = Outlet { rows, stop: self.outlet.stop.clone() };
        let relay = async {
            while let Some(rows) = found.recv().await {
                self.pass_on(rows, has_sent_rows).await;
            }
        };
        let (outcome, ()) = tokio::join!(self.node.survey(self.plan.clone(), share, outlet), relay);
        outcome.map_err(Failure::Fatal)
    }

    async fn ask_peer(
        &self,
        member: &Member,
        share: Share,
        has_sent_rows: &AtomicBool,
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
            self.outlet.stop.cancelled().await;
            // If this fails, so will the reading, which knows more.
            let _ = sender.request(Request::Stop).await;
            std::future::pending().await
        };
        let read = async {
            loop {
                match receiver.reply(Some(&self.plan)).await? {
                    Reply::Heartbeat => {}
                    Reply::Rows(rows) => self.pass_on(rows, has_sent_rows).await,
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

    async fn pass_on(&self, mut rows: Rows, has_sent_rows: &AtomicBool) {
        // The errands take turns in one task, so nothing comes between the load and the store.
        let room = self.room.load(Relaxed);
        rows.truncate(room as usize, self.plan.outputs.len());
        self.room.store(room - rows.len() as u64, Relaxed);
        if rows.len() as u64 == room {
            self.outlet.stop.cancel();
        }
        if !rows.is_empty() {
            has_sent_rows.store(true, Relaxed);
            // It fails only if the caller has gone, and then this is about to be dropped.
            let _ = self.outlet.rows.send(rows).await;
        }
    }
}
