//! A plan about to be run on one machine, and what its threads have to report.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{DirLocation, FileTree, LocatedPaths, PoolJob, StartDir, ThreadPool, disk};
use crate::query::{
    EntrySelector, NodeReport, PackedRows, Partial, PathProblem, Pattern, Plan, QueryCost,
    QueryError,
};

pub struct WalkContext<T> {
    pub tree: T,
    pub plan: Arc<Plan>,
    pub node: String,
    pub selector: EntrySelector,
    pub excludes: Vec<Pattern>,
    pub starts: Vec<Arc<StartDir>>,
    pub(super) dirs_read: AtomicU64,
    pub(super) entries_statted: AtomicU64,
    /// Under a cap on attributes: how many more may be fetched, and whether any were refused.
    stats_left: Option<AtomicU64>,
    hit_stat_limit: AtomicBool,
    report: Mutex<NodeReport>,
    found_positions: Vec<u32>,
}

/// How the caller of a survey hears from it and stops it.
pub struct WalkControl<'a> {
    pub deadline: Option<Instant>,
    /// Once this holds, the survey returns what it has.
    pub is_stopped: &'a dyn Fn() -> bool,
    /// Takes the rows of a plan that streams. The walk waits while this does.
    pub emit_rows: &'a mut dyn FnMut(PackedRows),
    /// Takes estimates on the way, if the plan asks for them, and says whether to go on.
    pub review_estimate: &'a mut dyn FnMut(Partial) -> bool,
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
        located: LocatedPaths,
        excludes: Vec<Pattern>,
    ) -> Self {
        let mut report = NodeReport::answered(node);
        located.problems.into_iter().for_each(|problem| report.add_problem(problem));
        for offer in located.offers {
            if !offer.is_read {
                report.add_problem(offer.to_problem());
            }
            report.offers.push(offer);
        }
        let selector = EntrySelector::new(&plan, node);
        for named in located.not_entered {
            if selector.may_select_at_or_below(&named.problem.path, named.depth) {
                report.add_not_entered(named.problem);
            }
        }
        located.warnings.into_iter().for_each(|warning| report.add_warning(warning));
        Self {
            tree,
            node: node.into(),
            selector,
            stats_left: plan.budget.max_stats.map(AtomicU64::new),
            hit_stat_limit: AtomicBool::new(false),
            plan,
            excludes,
            starts: located.starts,
            dirs_read: AtomicU64::new(0),
            entries_statted: AtomicU64::new(0),
            report: Mutex::new(report),
            found_positions: located.found_positions.into_iter().collect(),
        }
    }

    /// Notes that `path` could not be read, unless it has merely gone or been replaced.
    pub(super) fn report_error(&self, path: &[u8], error: &io::Error) -> bool {
        let vanished = has_vanished(error);
        if !vanished {
            self.report
                .lock()
                .add_problem(PathProblem { path: path.to_vec(), reason: describe_io_error(error) });
        }
        !vanished
    }

    /// Names a directory that is not entered, unless the plan could have no row in it.
    pub(super) fn report_not_entered(&self, place: PathProblem, depth: u32) {
        if self.selector.may_select_at_or_below(&place.path, depth) {
            self.report.lock().add_not_entered(place);
        }
    }

    /// Like [`Self::fail`], for a directory that may well be come back to.
    pub fn report_error_once(&self, place: &DirLocation, error: &io::Error) {
        let mut path = Vec::new();
        place.write_path(&mut path);
        if self.report.lock().problems.iter().all(|problem| problem.path != path) {
            self.report_error(&path, error);
        }
    }

    /// Whether the cap on attributes allows one more to be fetched.
    pub(super) fn try_reserve_stat(&self) -> bool {
        let spend =
            |left: &AtomicU64| left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        let may = self.stats_left.as_ref().is_none_or(|left| spend(left).is_ok());
        if !may {
            self.hit_stat_limit.store(true, Relaxed);
        }
        may
    }

    /// Whether the cap has left some directory read only in part.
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

    /// What the survey has to report of the reading so far.
    pub fn report_so_far(&self) -> NodeReport {
        self.report.lock().clone()
    }

    /// Seeking makes a spinning disk slower with every reader added.
    pub fn max_io_threads(&self) -> usize {
        if self.starts.iter().all(|start| disk::is_rotational_disk(start.device)) {
            2 * self.starts.len()
        } else {
            64
        }
    }

    /// Stops the crew, and returns a partial that says how the reading went.
    pub fn finish<J: PoolJob>(&self, crew: ThreadPool<J>) -> Result<Partial, QueryError> {
        // A call that has taken most of a short time limit is named too.
        let suspicious = self
            .plan
            .budget
            .timeout
            .map_or(Duration::MAX, |timeout| (timeout / 2).max(Duration::from_millis(50)));
        let hung = crew.shut_down(suspicious)?;
        let mut report = self.report.lock().clone();
        hung.into_iter().for_each(|problem| report.add_problem(problem));
        let mut partial = Partial::new(&self.plan);
        partial.add_report(report);
        partial.paths_found.extend(&self.found_positions);
        partial.cost = self.cost();
        Ok(partial)
    }
}

/// Whether an error means only that something has gone, or been replaced.
pub fn has_vanished(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP))
}

/// The system's words for an error, without its number.
pub fn describe_io_error(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
