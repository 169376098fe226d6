//! Runs a plan over the causes of the used space on this machine's file systems.
//!
//! The file systems are explained side by side, so that a slow one does not hold up the others. For
//! each, an inner `du` plan counts the files in its roots, from the catalogs where there are any.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::file_systems;
use super::machine::Executor;
use super::roots_on_file_system::RootsOnFileSystem;
use super::share::QueryShare;
use crate::engine::file_systems::{FileSystemListing, MountedFileSystem};
use crate::engine::processes::{FileSelection, OpenFileScan, scan_open_files};
use crate::engine::used_space::{self, Explanation, Investigation, TimeLimit};
use crate::engine::walk::WalkControl;
use crate::query::{
    Column, NodeReport, PartialResult, PathProblem, Plan, QueryError, Record, Value,
    run_plan_over_records,
};

/// The most file systems that are explained at the same time.
const MAX_THREADS: usize = 8;
/// How often the waiting thread checks whether the query has been stopped.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Returns this machine's partial result for `glance df --why` or the table `used_space`.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let listing = file_systems::list_for_plan(executor, plan, share, control)?;
    let is_cancelled = Arc::new(AtomicBool::new(false));
    // A tenth of the time is kept for putting the answer together.
    let limit = TimeLimit::new(control.deadline, is_cancelled.clone()).fraction(0.9);
    let scan_limit = limit.fraction(0.3);
    let must_stop_scan = || scan_limit.is_over() || (control.is_stopped)();
    let deleted_files = if listing.file_systems.is_empty() {
        OpenFileScan::default()
    } else {
        scan_open_files(
            FileSelection::Deleted,
            executor.viewer_of(plan).as_deref(),
            &must_stop_scan,
        )
    };
    let query = UsedSpaceQuery { executor, plan, listing: &listing, deleted_files, limit };
    let explained = query.explain_all(control.is_stopped, &is_cancelled)?;

    let records = explained.iter().flat_map(|one| one.records(&executor.node_name));
    let mut partial = run_plan_over_records(plan, records, control.emit_rows);
    listing.add_to_partial(&mut partial, &executor.node_name);
    for ExplainedFileSystem { explanation, report, .. } in explained {
        partial.is_exact &= explanation.is_exact;
        partial.cost.merge(explanation.cost);
        partial.add_node_report(report);
    }
    Ok(partial)
}

/// What the explanations of all the file systems share.
struct UsedSpaceQuery<'a> {
    executor: &'a Executor,
    plan: &'a Plan,
    listing: &'a FileSystemListing,
    deleted_files: OpenFileScan,
    limit: TimeLimit,
}

struct ExplainedFileSystem {
    mount_point: Vec<u8>,
    explanation: Explanation,
    /// The age of the catalogs that were read, and whether the file system hung.
    report: NodeReport,
}

impl ExplainedFileSystem {
    fn records(&self, node_name: &str) -> impl Iterator<Item = Record> {
        self.explanation.rows.iter().map(move |row| {
            Record::default()
                .with(Column::Node, Value::text(node_name))
                .with(Column::Mount, Value::text(self.mount_point.as_slice()))
                .with(Column::Cause, Value::text(row.cause.name()))
                .with(Column::Bytes, Value::Int(row.bytes))
                .with(Column::Detail, Value::text(row.detail.as_slice()))
                .with(Column::Advice, row.advice.as_deref().map_or(Value::Null, Value::text))
        })
    }
}

impl UsedSpaceQuery<'_> {
    /// Explains every file system on a few threads. Once `is_stopped` returns true, this sets
    /// `is_cancelled`, and the threads finish with what they have.
    fn explain_all(
        &self,
        is_stopped: &dyn Fn() -> bool,
        is_cancelled: &AtomicBool,
    ) -> Result<Vec<ExplainedFileSystem>, QueryError> {
        let waiting = Mutex::new(self.listing.file_systems.iter());
        let take_next = || waiting.lock().next();
        std::thread::scope(|scope| {
            let (sender, results) = mpsc::channel();
            let mut threads = Vec::new();
            for _ in 0..self.listing.file_systems.len().min(MAX_THREADS) {
                let sender = sender.clone();
                let work = move || {
                    while let Some(file_system) = take_next() {
                        if sender.send(self.explain(file_system)).is_err() {
                            // The query has failed, so nobody needs the others.
                            break;
                        }
                    }
                };
                let spawned =
                    std::thread::Builder::new().name("why".into()).spawn_scoped(scope, work);
                threads.push(
                    spawned.map_err(|error| QueryError::CannotStartThread(error.to_string()))?,
                );
            }
            drop(sender);

            let mut explained = Vec::new();
            loop {
                is_cancelled.store(is_stopped(), Relaxed);
                match results.recv_timeout(STOP_POLL_INTERVAL) {
                    Ok(result) => explained.push(result),
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(mpsc::RecvTimeoutError::Disconnected) => break,
                }
            }
            for thread in threads {
                thread.join().map_err(|_| QueryError::ThreadPanicked)?;
            }
            explained.into_iter().collect()
        })
    }

    fn explain(&self, file_system: &MountedFileSystem) -> Result<ExplainedFileSystem, QueryError> {
        let investigation = Investigation {
            mounts: &self.listing.mount_table,
            mount: &file_system.mount,
            size_bytes: file_system.usage.size,
            used_bytes: file_system.usage.used,
            deleted_files: &self.deleted_files,
            viewer: self.executor.viewer_of(self.plan),
            has_roots: self.executor.roots.is_some(),
            limit: self.limit.for_another_file_system(),
        };
        let roots = RootsOnFileSystem::new(self.executor, self.plan, &investigation);
        let mut report = NodeReport::for_answering_node(&self.executor.node_name);
        let count_files = || roots.count_files(&mut report);
        let explanation =
            used_space::explain(&investigation, count_files, &|| roots.largest_files())?;

        let mount_point = file_system.mount.mount_point.clone();
        if investigation.limit.has_hung() {
            let reason = PathProblem::HUNG_FILE_SYSTEM_REASON.into();
            report.add_unreadable_path(PathProblem { path: mount_point.clone(), reason });
        }
        Ok(ExplainedFileSystem { mount_point, explanation, report })
    }
}
