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

use super::objects;
use super::reply_sink::ReplySink;
use crate::cluster::hierarchy::Share;
use crate::daemon::Node;
use crate::daemon::callers::PerUserLimit;
use crate::engine::executor::{Scope, suits_a_catalog};
use crate::engine::walk::WalkControl;
use crate::query::{Partial, Plan, QueryError, accounts};
use crate::rpc::RpcReply;

/// More walks than this would only starve the threads that send heartbeats. The rest wait.
const MAX_WALKS: usize = 16;
/// Of those, for all who are not operators, and for each of them.
const USERS_WALKS: usize = 12;
const WALKS_PER_USER: usize = 2;

/// Catalogs are read in a queue of their own, so that no quick answer waits behind walks.
pub struct Turns([Queue; 2]);

struct Queue {
    all: Arc<Semaphore>,
    users: Arc<Semaphore>,
    each: PerUserLimit<Option<Vec<u8>>>,
}

impl Default for Turns {
    fn default() -> Self {
        let [all, users] =
            [MAX_WALKS, USERS_WALKS].map(|permits| move || Arc::new(Semaphore::new(permits)));
        Self([(); 2].map(|()| Queue {
            all: all(),
            users: users(),
            each: PerUserLimit::new(WALKS_PER_USER),
        }))
    }
}

impl Turns {
    /// The semaphores that the plan needs a permit of, in order.
    fn gates(&self, plan: &Plan, scope: &Scope) -> Vec<Arc<Semaphore>> {
        let is_quick = suits_a_catalog(plan)
            && plan.budget.max_age.is_none()
            && scope.catalogs.are_all_served();
        let Queue { all, users, each } = &self.0[usize::from(is_quick)];
        let own = plan
            .caller
            .iter()
            .flat_map(|caller| [each.semaphore_for(caller.name.clone()), users.clone()]);
        own.chain([all.clone()]).collect()
    }
}

impl Node {
    pub async fn survey(
        &self,
        plan: Arc<Plan>,
        share: Share,
        outlet: ReplySink,
    ) -> Result<Partial> {
        let scope = self.scope.lock().clone();
        let walks = self.turns.gates(&plan, &scope);
        let began = Instant::now();
        let stop = outlet.stop.child_token();
        let _stop_if_dropped = stop.clone().drop_guard();
        // A query with a time limit soon jumps the queue, since it will not stay long, if it is an operator's.
        let turn = wait_for_turn(&walks, &stop);
        let turn = match plan.budget.timeout {
            Some(timeout) if plan.caller.is_none() => {
                tokio::time::timeout(timeout / 4, turn).await.ok().flatten()
            }
            _ => turn.await,
        };
        let has_objects = plan.nearest_neighbor_search().is_some()
            && plan.caller.is_none()
            && plan.paths.is_empty()
            && matches!(share, Share::AllBut(_));
        let store = self.store.clone();
        let walk = tokio::task::spawn_blocking(move || {
            // A walk that waits for its caller, perhaps a pager, lets another have its turn.
            let turn = Cell::new(turn);
            let deadline = plan.budget.timeout.map(|timeout| began + timeout);
            let step_aside = |wait: LocalBoxFuture<'_, ()>| {
                let had_turn = turn.take().is_some();
                Handle::current().block_on(async {
                    wait.await;
                    if had_turn && (deadline.is_none() || plan.caller.is_some()) {
                        turn.set(wait_for_turn(&walks, &stop).await);
                    }
                });
            };
            // A send fails only if the caller has gone, which also stops the walk.
            let mut emit = |rows| {
                if let Err(TrySendError::Full(rows)) = outlet.updates.try_send(RpcReply::Rows(rows))
                {
                    step_aside(outlet.updates.send(rows).map(drop).boxed_local());
                }
            };
            let mut review = |estimate| {
                let estimate = RpcReply::Estimate(Box::new(estimate));
                if plan.has_error_target() {
                    step_aside(wait_for_verdict(estimate, &outlet, &stop, deadline).boxed_local());
                } else {
                    let _skipped_if_full = outlet.updates.try_send(estimate);
                }
                !stop.is_cancelled()
            };
            let is_stopped = &|| stop.is_cancelled();
            let mut control = WalkControl {
                deadline,
                is_stopped,
                emit_rows: &mut emit,
                review_estimate: &mut review,
            };
            let mut partial = accounts::run_checking_lookups(&plan, &scope.node, || {
                scope.run(&plan, &share, &mut control)
            })?;
            if has_objects {
                partial.merge(objects::own(&store, &plan, &scope.node)?, &plan)?;
            }
            Ok::<_, QueryError>(partial)
        });
        Ok(walk.await??)
    }
}

async fn wait_for_turn(
    gates: &[Arc<Semaphore>],
    stop: &CancellationToken,
) -> Option<Vec<OwnedSemaphorePermit>> {
    let mut permits = Vec::new();
    for gate in gates {
        permits.push(stop.run_until_cancelled(gate.clone().acquire_owned()).await?.ok()?);
    }
    Some(permits)
}

/// Returns when the caller wants another round or the answer, or the time is up.
async fn wait_for_verdict(
    estimate: RpcReply,
    outlet: &ReplySink,
    stop: &CancellationToken,
    deadline: Option<Instant>,
) {
    let verdict = stop.run_until_cancelled(async {
        let _ = outlet.updates.send(estimate).await;
        outlet.proceed.acquire().await.map(|permit| permit.forget())
    });
    match deadline {
        Some(deadline) => drop(tokio::time::timeout_at(deadline.into(), verdict).await),
        None => _ = verdict.await,
    }
}
