//! Holds what the threads of one walk share ([`WalkContext`]), and the callbacks through which the
//! caller receives results and stops the walk ([`WalkControl`]).

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::io_errors::{describe_io_error, has_vanished};
use super::{
    DirLocation, FileTree, LocatedStartDirs, PoolJob, StartDir, ThreadPool, is_rotational_disk,
};
use crate::query::{
    EntrySelector, NodeReport, PackedRows, PartialResult, PathProblem, Pattern, Plan, QueryCost,
    QueryError,
};

/// Everything that is needed to run one plan over this machine's directories, with the counters and
/// the problem report that its threads fill in.
pub struct WalkContext<T> {
    pub tree: T,
    pub plan: Arc<Plan>,
    pub node_name: String,
    pub selector: EntrySelector,
    pub excludes: Vec<Pattern>,
    pub start_dirs: Vec<Arc<StartDir>>,
    pub(super) dirs_read: AtomicU64,
    pub(super) entries_statted: AtomicU64,
    /// How many more `stat` calls `--max-stats` allows, or `None` if there is no limit.
    stat_calls_left: Option<AtomicU64>,
    /// Whether the limit on `stat` calls has refused any.
    hit_stat_limit: AtomicBool,
    report: Mutex<NodeReport>,
    found_query_path_indexes: Vec<u32>,
}

/// The deadline and callbacks through which a caller stops a walk and receives its results on the
/// way.
pub struct WalkControl<'a> {
    pub deadline: Option<Instant>,
    /// Once this returns true, the walk stops and returns what it has found.
    pub is_stopped: &'a dyn Fn() -> bool,
    /// Receives each batch of rows, if the plan streams its rows. The walk slows down if this
    /// blocks.
    pub emit_rows: &'a mut dyn FnMut(PackedRows),
    /// Receives each running estimate, if the plan asks for them, and returns whether to continue.
    pub on_running_estimate: &'a mut dyn FnMut(PartialResult) -> bool,
}

impl WalkControl<'_> {
    pub fn must_stop(&self) -> bool {
        (self.is_stopped)() || self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

impl<T: FileTree> WalkContext<T> {
    pub fn new(
        tree: T,
        plan: Arc<Plan>,
        node: &str,
        located: LocatedStartDirs,
        excludes: Vec<Pattern>,
    ) -> Self {
        let mut report = NodeReport::for_answering_node(node);
        for problem in located.problems {
            report.add_unreadable_path(problem);
        }
        for offer in located.submount_read_offers {
            if !offer.is_already_read {
                report.add_unreadable_path(offer.to_unassigned_path_problem());
            }
            report.shared_mount_read_offers.push(offer);
        }
        let selector = EntrySelector::new(&plan, node);
        for mount in located.unentered_mounts {
            if selector.may_select_at_or_below(&mount.problem.path, mount.depth_below_queried_path)
            {
                report.add_skipped_mount(mount.problem);
            }
        }
        for warning in located.warnings {
            report.add_warning(warning);
        }
        Self {
            tree,
            node_name: node.into(),
            selector,
            stat_calls_left: plan.budget.max_stat_calls.map(AtomicU64::new),
            hit_stat_limit: AtomicBool::new(false),
            plan,
            excludes,
            start_dirs: located.start_dirs,
            dirs_read: AtomicU64::new(0),
            entries_statted: AtomicU64::new(0),
            report: Mutex::new(report),
            found_query_path_indexes: located.found_query_path_indexes.into_iter().collect(),
        }
    }

    /// Reports that `path` could not be read, unless it has merely been deleted or replaced.
    pub(super) fn report_error(&self, path: &[u8], error: &io::Error) {
        if !has_vanished(error) {
            let problem = PathProblem { path: path.to_vec(), reason: describe_io_error(error) };
            self.report.lock().add_unreadable_path(problem);
        }
    }

    /// Reports a directory that is not entered, unless it could hold no row that the plan selects.
    pub(super) fn report_not_entered(&self, problem: PathProblem, depth: u32) {
        if self.selector.may_select_at_or_below(&problem.path, depth) {
            self.report.lock().add_skipped_mount(problem);
        }
    }

    /// Reports an error like [`Self::report_error`], unless the directory is already in the report.
    /// Sampling can visit one directory many times.
    pub fn report_error_once(&self, location: &DirLocation, error: &io::Error) {
        let path = location.to_display_path();
        if self.report.lock().listed_path_problems.iter().all(|problem| problem.path != path) {
            self.report_error(&path, error);
        }
    }

    /// Counts one `stat` call against the limit, and returns whether the limit allows it.
    pub(super) fn try_reserve_stat(&self) -> bool {
        let Some(stats_left) = &self.stat_calls_left else { return true };
        let is_allowed =
            stats_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        if !is_allowed {
            self.hit_stat_limit.store(true, Relaxed);
        }
        is_allowed
    }

    /// Returns whether the limit on `stat` calls has left some directory only partly read.
    pub fn has_hit_stat_limit(&self) -> bool {
        self.hit_stat_limit.load(Relaxed)
    }

    pub fn cost(&self) -> QueryCost {
        QueryCost {
            dirs_read: self.dirs_read.load(Relaxed),
            files_statted: self.entries_statted.load(Relaxed),
            ..QueryCost::default()
        }
    }

    /// Returns a copy of the problems and warnings that have been reported so far.
    pub fn report_so_far(&self) -> NodeReport {
        self.report.lock().clone()
    }

    /// Returns the maximum number of threads that should read at once. It is low for spinning
    /// disks, where each added reader causes more seeks.
    pub fn max_io_threads(&self) -> usize {
        if self.start_dirs.iter().all(|start| is_rotational_disk(start.device)) {
            2 * self.start_dirs.len()
        } else {
            64
        }
    }

    /// Shuts the thread pool down, and returns a partial with the walk's report and cost but no
    /// rows.
    pub fn shut_down_pool_and_report<J: PoolJob>(
        &self,
        pool: ThreadPool<J>,
    ) -> Result<PartialResult, QueryError> {
        // Besides hung calls, report any call that has used up most of a short time limit.
        let slow_call_threshold = match self.plan.budget.timeout {
            Some(timeout) => (timeout / 2).max(Duration::from_millis(50)),
            None => Duration::MAX,
        };
        let hung_paths = pool.shut_down(slow_call_threshold)?;
        let mut report = self.report.lock().clone();
        for problem in hung_paths {
            report.add_unreadable_path(problem);
        }
        let mut partial = PartialResult::new(&self.plan);
        partial.add_node_report(report);
        partial.found_path_indexes.extend(&self.found_query_path_indexes);
        partial.cost = self.cost();
        Ok(partial)
    }
}
