//! The common shape of all background work, and the registry that `glance status --workers` lists.
//!
//! A background job implements [`Worker`] and is started through the node's [`WorkerRegistry`]. It
//! receives a [`WorkerStatusHandle`], through which it reports whether it is busy, how far it has come and
//! what last went wrong. It stays on the list for as long as it runs.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// The longest name, progress or error that is kept, in bytes. Longer text is cut.
const MAX_STATUS_TEXT_BYTES: usize = 1024;

/// The work of an asynchronous [`Worker`], which an async runtime must poll.
pub type WorkerTask = BoxFuture<'static, ()>;

/// A long-running background job.
pub trait Worker: Send + 'static {
    /// This is `()` for a worker that blocks a thread of its own, and [`WorkerTask`] for an
    /// asynchronous one.
    type Run;

    /// Returns the name that operators see, such as `resync` or `catalog /home`.
    fn name(&self) -> String;

    /// Does the work until the worker is told to stop, and reports on it through `status`.
    fn run(self, status: WorkerStatusHandle) -> Self::Run;
}

/// What a worker is doing at this moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WorkerState {
    /// The worker is waiting for a timer or for something to do.
    Idle,
    Busy,
    /// The worker has given up, and its last error says why.
    Failed,
}

impl WorkerState {
    /// Returns the word that `glance status --workers` shows.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Busy => "busy",
            Self::Failed => "failed",
        }
    }
}

/// An error that a worker met, and when it did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkerError {
    pub message: String,
    pub time: SystemTime,
}

/// One worker as `glance status --workers` shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkerReport {
    pub name: String,
    pub state: WorkerState,
    /// How far the work has come, in words for people, such as `1200 of 5000 blocks`.
    pub progress: Option<String>,
    /// The most recent error. It stays after the worker has recovered.
    pub last_error: Option<WorkerError>,
}

/// The handle through which a worker reports on itself.
///
/// Each call takes a lock, so report once for a batch of work and not once for each item.
#[derive(Clone)]
pub struct WorkerStatusHandle(Arc<Mutex<WorkerReport>>);

impl WorkerStatusHandle {
    /// Creates a status that no registry lists, for work that runs outside a node.
    pub fn new_unregistered(name: &str) -> Self {
        let report = WorkerReport {
            name: truncated_status_text(name),
            state: WorkerState::Idle,
            progress: None,
            last_error: None,
        };
        Self(Arc::new(Mutex::new(report)))
    }

    /// Shows the worker as busy until the returned guard is dropped. Guards must not overlap.
    #[must_use]
    pub fn mark_busy_until_dropped(&self) -> BusyGuard {
        self.0.lock().state = WorkerState::Busy;
        BusyGuard(self.clone())
    }

    /// Replaces the description of how far the work has come.
    pub fn set_progress(&self, progress: impl Display) {
        let progress = truncated_status_text(progress);
        self.0.lock().progress = Some(progress);
    }

    /// Records an error after which the worker goes on.
    pub fn record_error(&self, error: impl Display) {
        let error = WorkerError { message: truncated_status_text(error), time: SystemTime::now() };
        self.0.lock().last_error = Some(error);
    }

    /// Records an error after which the worker gives up. It then stays listed, even once it returns.
    pub fn mark_failed(&self, error: impl Display) {
        self.record_error(error);
        self.0.lock().state = WorkerState::Failed;
    }

    fn current_report(&self) -> WorkerReport {
        self.0.lock().clone()
    }

    fn has_failed(&self) -> bool {
        self.0.lock().state == WorkerState::Failed
    }
}

/// Shows a worker as idle again when it is dropped.
pub struct BusyGuard(WorkerStatusHandle);

impl Drop for BusyGuard {
    fn drop(&mut self) {
        let mut report = self.0.0.lock();
        if report.state == WorkerState::Busy {
            report.state = WorkerState::Idle;
        }
    }
}

fn truncated_status_text(text: impl Display) -> String {
    let mut text = format!("{text:#}");
    text.truncate(text.floor_char_boundary(MAX_STATUS_TEXT_BYTES));
    text
}

/// Starts the workers of one node, and lists them. Clones share one list.
#[derive(Clone, Default)]
pub struct WorkerRegistry(Arc<Mutex<RegisteredWorkers>>);

#[derive(Default)]
struct RegisteredWorkers {
    next_id: u64,
    by_id: BTreeMap<u64, WorkerStatusHandle>,
}

impl WorkerRegistry {
    /// Runs a blocking worker on a new thread. `thread_name` is what tools such as `top` show.
    pub fn spawn_thread(
        &self,
        thread_name: &str,
        worker: impl Worker<Run = ()>,
    ) -> io::Result<JoinHandle<()>> {
        let registration = self.register(&worker.name());
        std::thread::Builder::new().name(thread_name.into()).spawn(move || {
            let status = registration.status.clone();
            let outcome = catch_unwind(AssertUnwindSafe(|| worker.run(status)));
            registration.mark_failed_if_panicked(outcome);
        })
    }

    /// Returns the task of an asynchronous worker, for the caller to spawn or await.
    pub fn register_async_worker(&self, worker: impl Worker<Run = WorkerTask>) -> WorkerTask {
        let registration = self.register(&worker.name());
        let task = worker.run(registration.status.clone());
        Box::pin(async move {
            let outcome = AssertUnwindSafe(task).catch_unwind().await;
            registration.mark_failed_if_panicked(outcome);
        })
    }

    /// Returns a report on each worker that is running or has failed, in order of their names.
    pub fn worker_reports(&self) -> Vec<WorkerReport> {
        let mut reports: Vec<_> =
            self.0.lock().by_id.values().map(WorkerStatusHandle::current_report).collect();
        reports.sort_by(|left, right| left.name.cmp(&right.name));
        reports
    }

    /// Adds a worker to the list, in place of any failed worker of the same name.
    fn register(&self, name: &str) -> Registration {
        let status = WorkerStatusHandle::new_unregistered(name);
        let name = status.current_report().name;
        let mut workers = self.0.lock();
        workers
            .by_id
            .retain(|_, other| !(other.has_failed() && other.current_report().name == name));
        let id = workers.next_id;
        workers.next_id += 1;
        workers.by_id.insert(id, status.clone());
        Registration { registry: self.clone(), id, status }
    }
}

/// A worker's entry in the registry. Dropping it removes the entry, unless the worker has failed.
struct Registration {
    registry: WorkerRegistry,
    id: u64,
    status: WorkerStatusHandle,
}

impl Registration {
    /// Marks a worker that has panicked as failed, and then lets the panic continue.
    fn mark_failed_if_panicked(self, outcome: std::thread::Result<()>) {
        if let Err(panic) = outcome {
            self.status.mark_failed(
                "it stopped because of a bug; see the node's log, and restart glanced",
            );
            resume_unwind(panic);
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if !self.status.has_failed() {
            self.registry.0.lock().by_id.remove(&self.id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A worker that runs a closure, and returns whatever the closure does.
    struct ClosureWorker<F>(F);

    impl<R, F: FnOnce(WorkerStatusHandle) -> R + Send + 'static> Worker for ClosureWorker<F> {
        type Run = R;

        fn name(&self) -> String {
            "scrub".into()
        }

        fn run(self, status: WorkerStatusHandle) -> R {
            self.0(status)
        }
    }

    #[test]
    fn a_worker_is_listed_with_what_it_reports_until_its_task_is_dropped() {
        let registry = WorkerRegistry::default();
        let mut task =
            registry.register_async_worker(ClosureWorker(|status: WorkerStatusHandle| {
                async move {
                    let _busy = status.mark_busy_until_dropped();
                    status.set_progress("3 of 4 blocks");
                    status.record_error("a block is corrupt");
                    std::future::pending::<()>().await;
                }
                .boxed()
            }));
        assert_eq!(registry.worker_reports()[0].state, WorkerState::Idle);

        assert_eq!((&mut task).now_or_never(), None);

        let report = registry.worker_reports().remove(0);
        assert_eq!(report.name, "scrub");
        assert_eq!(report.state, WorkerState::Busy);
        assert_eq!(report.progress.unwrap(), "3 of 4 blocks");
        assert_eq!(report.last_error.unwrap().message, "a block is corrupt");
        drop(task);
        assert_eq!(registry.worker_reports(), []);
    }

    #[test]
    fn a_worker_that_panics_stays_listed_until_another_takes_its_name() {
        let registry = WorkerRegistry::default();
        let panicking = ClosureWorker::<fn(WorkerStatusHandle)>(|_| panic!("a planted bug"));

        assert!(registry.spawn_thread("test", panicking).unwrap().join().is_err());
        assert_eq!(registry.worker_reports()[0].state, WorkerState::Failed);

        let returning = ClosureWorker::<fn(WorkerStatusHandle)>(|_| ());
        registry.spawn_thread("test", returning).unwrap().join().unwrap();
        assert_eq!(registry.worker_reports(), []);
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        let status = WorkerStatusHandle::new_unregistered("scrub");

        status.set_progress("€".repeat(MAX_STATUS_TEXT_BYTES));

        assert_eq!(
            status.current_report().progress.unwrap(),
            "€".repeat(MAX_STATUS_TEXT_BYTES / 3)
        );
    }
}
