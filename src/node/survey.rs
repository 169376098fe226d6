//! This node's own part of a query, run off the network's threads.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::Node;
use super::serve::Outlet;
use crate::net::Reply;
use crate::overlay::Share;
use crate::query::{Partial, Plan};
use crate::tree::Control;

/// More walks than this would only starve the threads that send heartbeats. The rest wait.
pub const MAX_WALKS: usize = 16;

impl Node {
    pub(super) async fn survey(
        &self,
        plan: Arc<Plan>,
        share: Share,
        outlet: Outlet,
    ) -> Result<Partial> {
        let (scope, walks) = (self.scope.lock().clone(), self.walks.clone());
        let began = Instant::now();
        let stop = outlet.stop.child_token();
        let _stop_if_dropped = stop.clone().drop_guard();
        // A query with a time limit soon jumps the queue, since it will not stay long.
        let turn = wait_for_turn(&walks, &stop);
        let turn = match plan.budget.timeout {
            Some(timeout) => tokio::time::timeout(timeout / 4, turn).await.ok().flatten(),
            None => turn.await,
        };
        let walk = tokio::task::spawn_blocking(move || {
            // A walk that waits for its caller, perhaps a pager, lets another have its turn.
            let turn = Cell::new(turn);
            let deadline = plan.budget.timeout.map(|timeout| began + timeout);
            let step_aside = |wait: LocalBoxFuture<'_, ()>| {
                let had_turn = turn.take().is_some();
                Handle::current().block_on(async {
                    wait.await;
                    if had_turn && deadline.is_none() {
                        turn.set(wait_for_turn(&walks, &stop).await);
                    }
                });
            };
            // A send fails only if the caller has gone, which also stops the walk.
            let mut emit = |rows| {
                if let Err(TrySendError::Full(rows)) = outlet.news.try_send(Reply::Rows(rows)) {
                    step_aside(outlet.news.send(rows).map(drop).boxed_local());
                }
            };
            let mut review = |estimate| {
                let estimate = Reply::Estimate(Box::new(estimate));
                if plan.is_judged() {
                    step_aside(wait_for_verdict(estimate, &outlet, &stop, deadline).boxed_local());
                } else {
                    let _skipped_if_full = outlet.news.try_send(estimate);
                }
                !stop.is_cancelled()
            };
            let is_stopped = &|| stop.is_cancelled();
            let mut control =
                Control { deadline, is_stopped, emit: &mut emit, review: &mut review };
            scope.run(&plan, &share, &mut control)
        });
        Ok(walk.await??)
    }
}

async fn wait_for_turn(
    walks: &Arc<Semaphore>,
    stop: &CancellationToken,
) -> Option<OwnedSemaphorePermit> {
    stop.run_until_cancelled(walks.clone().acquire_owned()).await?.ok()
}

/// Returns when the caller wants another round or the answer, or the time is up.
async fn wait_for_verdict(
    estimate: Reply,
    outlet: &Outlet,
    stop: &CancellationToken,
    deadline: Option<Instant>,
) {
    let verdict = stop.run_until_cancelled(async {
        let _ = outlet.news.send(estimate).await;
        outlet.proceed.acquire().await.map(|permit| permit.forget())
    });
    match deadline {
        Some(deadline) => drop(tokio::time::timeout_at(deadline.into(), verdict).await),
        None => _ = verdict.await,
    }
}
