//! This node's own part of a query, run off the network's threads.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::Node;
use super::serve::Outlet;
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
        let mut turn = match plan.budget.timeout {
            Some(timeout) => tokio::time::timeout(timeout / 4, turn).await.ok().flatten(),
            None => turn.await,
        };
        let walk = tokio::task::spawn_blocking(move || {
            // A walk that waits for its reader, perhaps a pager, lets another have its turn.
            let mut emit = |rows| {
                if let Err(TrySendError::Full(rows)) = outlet.rows.try_send(rows) {
                    let had_turn = turn.take().is_some();
                    Handle::current().block_on(async {
                        // It fails only if the caller has gone, which also stops the walk.
                        let _ = outlet.rows.send(rows).await;
                        if had_turn {
                            turn = wait_for_turn(&walks, &stop).await;
                        }
                    });
                }
            };
            let deadline = plan.budget.timeout.map(|timeout| began + timeout);
            let is_stopped = || stop.is_cancelled();
            scope.run(
                &plan,
                &share,
                &mut Control { deadline, is_stopped: &is_stopped, emit: &mut emit },
            )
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
