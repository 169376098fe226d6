//! Runs a plan over this node's own files, on a blocking thread, and limits how many plans run at
//! the same time.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::objects;
use super::per_user_limit::PerUserLimit;
use super::reply_sink::ReplySink;
use crate::coordinator::error::Result;
use crate::engine::executor::{Executor, QueryShare, can_use_catalog};
use crate::engine::walk::WalkControl;
use crate::query::{
    PackedRows, PartialResult, Plan, QueryError, Source, run_checking_account_lookups,
};
use crate::rpc::RpcReply;
use crate::store::Store;

/// The most queries that read this node's files at once, from each admission queue. More would only
/// starve the threads that send heartbeats, so the rest wait.
const MAX_LOCAL_QUERIES: usize = 16;
/// How many of the running queries may belong to users who are not operators, in total.
const MAX_UNPRIVILEGED_LOCAL_QUERIES: usize = 12;
/// How many of the queries that are reading this node's files may belong to one user who is not an
/// operator.
const MAX_LOCAL_QUERIES_PER_USER: usize = 2;

/// The executor for the node's current roots. It is replaced when the roots change, while a
/// running query keeps the executor that it started with.
pub struct CurrentExecutor(Mutex<Arc<Executor>>);

impl CurrentExecutor {
    pub fn new(executor: Executor) -> Self {
        Self(Mutex::new(Arc::new(executor)))
    }

    pub fn get(&self) -> Arc<Executor> {
        self.0.lock().clone()
    }

    pub fn replace(&self, executor: Executor) {
        *self.0.lock() = Arc::new(executor);
    }
}

/// The concurrency limits for one class of queries.
struct AdmissionQueue {
    total_query_permits: Arc<Semaphore>,
    unprivileged_query_permits: Arc<Semaphore>,
    /// Users are identified by name, since a user's id differs from one machine to another.
    per_user_query_limit: PerUserLimit<Option<Vec<u8>>>,
}

impl AdmissionQueue {
    fn new() -> Self {
        Self {
            total_query_permits: Arc::new(Semaphore::new(MAX_LOCAL_QUERIES)),
            unprivileged_query_permits: Arc::new(Semaphore::new(MAX_UNPRIVILEGED_LOCAL_QUERIES)),
            per_user_query_limit: PerUserLimit::new(MAX_LOCAL_QUERIES_PER_USER),
        }
    }

    /// Returns the semaphores from which the plan needs a permit, in the order of acquisition.
    fn semaphores_for(&self, plan: &Plan) -> Vec<Arc<Semaphore>> {
        let mut semaphores = Vec::new();
        if let Some(caller) = &plan.unprivileged_caller {
            semaphores.push(self.per_user_query_limit.semaphore_for(caller.name.clone()));
            semaphores.push(self.unprivileged_query_permits.clone());
        }
        semaphores.push(self.total_query_permits.clone());
        semaphores
    }
}

/// Runs this node's own part of each query.
pub struct LocalQueryRunner {
    executor: Arc<CurrentExecutor>,
    store: Arc<Store>,
    walk_admission_queue: AdmissionQueue,
    /// Queries that catalogs can answer have their own queue, so that they never wait behind walks.
    catalog_admission_queue: AdmissionQueue,
}

impl LocalQueryRunner {
    pub fn new(executor: Arc<CurrentExecutor>, store: Arc<Store>) -> Self {
        Self {
            executor,
            store,
            walk_admission_queue: AdmissionQueue::new(),
            catalog_admission_queue: AdmissionQueue::new(),
        }
    }

    /// Runs the plan over the part of this node's roots that `share` selects. Dropping the future
    /// stops the query.
    pub async fn run(
        &self,
        plan: Arc<Plan>,
        share: QueryShare,
        sink: ReplySink,
    ) -> Result<PartialResult> {
        let executor = self.executor.get();
        let semaphores = self.admission_queue_for(&plan, &executor).semaphores_for(&plan);
        let deadline = plan.budget.timeout.map(|limit| Instant::now() + limit);
        let stop = sink.stop.child_token();
        let _stop_guard = stop.clone().drop_guard();

        let admission = acquire_permits(&semaphores, &stop);
        let permits = match plan.budget.timeout {
            // An operator's query with a time limit will not run for long, so after a quarter of
            // that limit it starts without permits.
            Some(limit) if plan.unprivileged_caller.is_none() => {
                timeout(limit / 4, admission).await.ok().flatten()
            }
            _ => admission.await,
        };
        let permits = Cell::new(permits);
        let query = LocalQuery {
            plan,
            share_to_read: share,
            sink,
            stop_token: stop,
            deadline,
            admission_semaphores: semaphores,
            held_admission_permits: permits,
        };
        let store = self.store.clone();
        Ok(tokio::task::spawn_blocking(move || query.execute(&executor, &store)).await??)
    }

    fn admission_queue_for(&self, plan: &Plan, executor: &Executor) -> &AdmissionQueue {
        // These sources take seconds, whatever the catalogs hold.
        let is_slow_source = matches!(plan.source, Source::UsedSpaceCauses(_) | Source::Writers(_));
        let needs_only_catalogs = !is_slow_source
            && can_use_catalog(plan)
            && plan.budget.max_catalog_age.is_none()
            && executor.catalogs.can_all_answer_queries();
        if needs_only_catalogs { &self.catalog_admission_queue } else { &self.walk_admission_queue }
    }
}

/// One query that has been admitted. Its methods block, so they must not run on an async thread.
struct LocalQuery {
    plan: Arc<Plan>,
    share_to_read: QueryShare,
    sink: ReplySink,
    /// Cancelled when the caller stops the query, or when the future that awaits it is dropped.
    stop_token: CancellationToken,
    deadline: Option<Instant>,
    admission_semaphores: Vec<Arc<Semaphore>>,
    /// One permit from each of `semaphores`, or `None` while the query holds none.
    held_admission_permits: Cell<Option<Vec<OwnedSemaphorePermit>>>,
}

impl LocalQuery {
    fn execute(&self, executor: &Executor, store: &Store) -> Result<PartialResult, QueryError> {
        let plan = &self.plan;
        let stop = &self.stop_token;
        let mut control = WalkControl {
            deadline: self.deadline,
            is_stopped: &|| stop.is_cancelled(),
            emit_rows: &mut |rows| self.send_rows(rows),
            on_running_estimate: &mut |estimate| self.send_estimate(estimate),
        };
        let mut partial = run_checking_account_lookups(plan, &executor.node_name, || {
            executor.run(plan, &self.share_to_read, &mut control)
        })?;
        if self.includes_stored_objects() {
            partial.merge(
                objects::query_primary_replica_objects(store, plan, &executor.node_name)?,
                plan,
            )?;
        }
        Ok(partial)
    }

    /// Returns whether the query covers stored objects as well as files. Only an operator's search
    /// for similar files does, and only if it is not restricted to certain paths.
    fn includes_stored_objects(&self) -> bool {
        self.plan.nearest_neighbor_target_and_count().is_some()
            && self.plan.unprivileged_caller.is_none()
            && self.plan.search_paths.is_empty()
            && matches!(self.share_to_read, QueryShare::AllBut(_))
    }

    fn send_rows(&self, rows: PackedRows) {
        // Sending fails for good only if the caller has disconnected, which also stops the query.
        if let Err(TrySendError::Full(rows)) = self.sink.updates.try_send(RpcReply::Rows(rows)) {
            self.block_with_permits_released(async {
                let _ = self.sink.updates.send(rows).await;
            });
        }
    }

    /// Sends a running estimate to the caller, and returns whether sampling should continue.
    fn send_estimate(&self, estimate: PartialResult) -> bool {
        let estimate = RpcReply::InterimEstimate(Box::new(estimate));
        if self.plan.has_error_target() {
            self.block_with_permits_released(self.send_estimate_and_await_decision(estimate));
        } else {
            // If the queue is full this estimate is skipped, since a later one supersedes it.
            let _ = self.sink.updates.try_send(estimate);
        }
        !self.stop_token.is_cancelled()
    }

    /// Sends an estimate, and waits until the caller asks for another round of sampling, the caller
    /// stops the query, or the deadline passes.
    async fn send_estimate_and_await_decision(&self, estimate: RpcReply) {
        let decision = self.stop_token.run_until_cancelled(async {
            // Sending fails only if the caller has disconnected, which also ends this wait.
            let _ = self.sink.updates.send(estimate).await;
            if let Ok(permit) = self.sink.sampling_round_permits.acquire().await {
                permit.forget();
            }
        });
        if let Some(deadline) = self.deadline {
            // Reaching the deadline is not an error: the executor sees it too, and finishes.
            let _ = timeout_at(deadline.into(), decision).await;
        } else {
            decision.await;
        }
    }

    /// Blocks on `wait` with the query's permits released, so that a query whose caller is slow,
    /// such as a pager, does not keep others from running.
    fn block_with_permits_released(&self, wait: impl Future<Output = ()>) {
        let had_permits = self.held_admission_permits.take().is_some();
        let may_skip_queue = self.deadline.is_some() && self.plan.unprivileged_caller.is_none();
        Handle::current().block_on(async {
            wait.await;
            if had_permits && !may_skip_queue {
                self.held_admission_permits
                    .set(acquire_permits(&self.admission_semaphores, &self.stop_token).await);
            }
        });
    }
}

/// Acquires one permit from each semaphore, in order. Returns `None` if `stop` is cancelled first.
async fn acquire_permits(
    semaphores: &[Arc<Semaphore>],
    stop: &CancellationToken,
) -> Option<Vec<OwnedSemaphorePermit>> {
    let mut permits = Vec::new();
    for semaphore in semaphores {
        let permit = stop.run_until_cancelled(semaphore.clone().acquire_owned()).await?;
        permits.push(permit.ok()?);
    }
    Some(permits)
}
