//! Finds the files that have changed recently, by running a plan over their `ctime`.
//!
//! `glance writers` needs this for files that no process keeps open, such as a log to which a shell
//! loop appends. A catalog answers at once. Without one, the plan walks for as long as it may.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tracing::debug;

use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::walk::{MountTable, QueryingUser, WalkControl};
use crate::engine::writers::{ChangedFileSource, WatchScope};
use crate::query::{
    Answer, Budget, Column, Expr, Op, PathProblem, Plan, QueryError, Table, Value, shorthand,
};

/// The most files that one search returns. Those that changed last are kept.
const MAX_CHANGED_FILES: u64 = 5_000;
/// A catalog that is older than this is not following events, so the disk is read instead.
const MAX_CATALOG_AGE: Duration = Duration::from_secs(2);

/// The paths to search, and the executor that can read them.
struct SearchArea {
    executor: Executor,
    paths: Vec<Vec<u8>>,
}

/// Searches the local disks that one query for growing files covers.
pub struct ChangedFileSearch<'a> {
    areas: Vec<SearchArea>,
    /// The plan of each search, apart from its paths, its time limit and its condition on `ctime`.
    template: Plan,
    is_stopped: &'a dyn Fn() -> bool,
    /// Whether the latest search may have missed files.
    pub is_incomplete: bool,
}

impl<'a> ChangedFileSearch<'a> {
    pub fn new(
        executor: &Executor,
        plan: &Plan,
        scope: &WatchScope<'_>,
        viewer: Option<&QueryingUser>,
        is_stopped: &'a dyn Fn() -> bool,
    ) -> Self {
        let is_own_file = viewer.map(|viewer| {
            let uid = viewer.uid.map_or(Value::Null, Value::from);
            Expr::call(Op::Eq, [Expr::Column(Column::Uid), Expr::Literal(uid)])
        });
        let template = Plan {
            filter: is_own_file,
            output_columns: shorthand::output_columns([Column::Path]),
            sort_keys: shorthand::top_files_plan(Column::Ctime, MAX_CHANGED_FILES).sort_keys,
            limit: Some(MAX_CHANGED_FILES),
            excluded_globs: plan.excluded_globs.clone(),
            budget: Budget { max_catalog_age: plan.budget.max_catalog_age, ..Budget::default() },
            unprivileged_caller: plan.unprivileged_caller.clone(),
            ..Plan::scan_of_table(Table::Files)
        };
        let areas = search_areas(executor, scope, viewer);
        Self { areas, template, is_stopped, is_incomplete: false }
    }

    fn search(
        &self,
        area: &SearchArea,
        since: SystemTime,
        deadline: Instant,
    ) -> Result<Answer, QueryError> {
        let since = since.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let since = Expr::Literal(Value::Int(since.as_nanos() as i128));
        let has_changed = Expr::call(Op::Ge, [Expr::Column(Column::Ctime), since]);
        let mut plan = self.template.clone();
        plan.search_paths = area.paths.clone();
        plan.filter = Some(match plan.filter.take() {
            Some(is_own_file) => Expr::call(Op::And, [is_own_file, has_changed]),
            None => has_changed,
        });
        plan.budget.timeout = Some(deadline.saturating_duration_since(Instant::now()));
        let plan = Arc::new(plan);
        let mut control = WalkControl {
            deadline: Some(deadline),
            is_stopped: self.is_stopped,
            emit_rows: &mut drop,
            on_running_estimate: &mut |_estimate| true,
        };
        Answer::new(area.executor.run(&plan, &QueryShare::ALL, &mut control)?, &plan)
    }
}

impl ChangedFileSource for ChangedFileSearch<'_> {
    fn paths_changed_since(&mut self, time: SystemTime, deadline: Instant) -> Vec<Vec<u8>> {
        let mut paths = Vec::new();
        self.is_incomplete = false;
        for area in &self.areas {
            let answer = match self.search(area, time, deadline) {
                Ok(answer) => answer,
                Err(error) => {
                    debug!(%error, "cannot search for changed files; the answer says so");
                    self.is_incomplete = true;
                    continue;
                }
            };
            let reports = &answer.node_reports;
            let mut catalog_ages = reports.iter().filter_map(|report| report.catalog_age);
            let is_stale = catalog_ages.any(|catalog| catalog.age > MAX_CATALOG_AGE);
            if is_stale {
                self.template.budget.max_catalog_age.get_or_insert(MAX_CATALOG_AGE);
            }
            let mut problems = reports.iter().flat_map(|report| &report.listed_path_problems);
            self.is_incomplete |= !answer.is_exact
                || is_stale
                || answer.rows.len() as u64 == MAX_CHANGED_FILES
                || problems.any(|problem| problem.reason == PathProblem::HUNG_FILE_SYSTEM_REASON);
            let found = answer.rows.iter().filter_map(|row| row.cells.first()?.as_text());
            paths.extend(found.map(Vec::from));
        }
        paths
    }
}

/// Returns where to search: in the roots, and for an operator also under paths outside them.
/// Network mounts are left out, since a change there may come from any machine.
fn search_areas(
    executor: &Executor,
    scope: &WatchScope<'_>,
    viewer: Option<&QueryingUser>,
) -> Vec<SearchArea> {
    let mounts = MountTable::read().unwrap_or_default();
    let is_local = |real_path: &[u8]| {
        mounts.visible_mount_at(real_path).is_none_or(|mount| !mount.is_remote())
    };
    let local_roots: Vec<_> =
        executor.roots().iter().filter(|root| is_local(&root.real_path)).cloned().collect();

    let mut paths_in_roots = Vec::new();
    let mut other_paths = Vec::new();
    for watched in scope.paths.iter().flatten().filter(|watched| is_local(&watched.real_path)) {
        let overlaps_a_root = local_roots.iter().any(|root| {
            path::is_within(&watched.real_path, &root.real_path)
                || path::is_within(&root.real_path, &watched.real_path)
        });
        let paths = if overlaps_a_root { &mut paths_in_roots } else { &mut other_paths };
        paths.push(watched.given.clone());
    }

    let mut areas = Vec::new();
    if !local_roots.is_empty() && (scope.paths.is_none() || !paths_in_roots.is_empty()) {
        let executor = Executor { roots: Some(local_roots), ..executor.clone() };
        areas.push(SearchArea { executor, paths: paths_in_roots });
    }
    if viewer.is_none() && !other_paths.is_empty() {
        let executor = Executor { roots: None, ..executor.clone() };
        areas.push(SearchArea { executor, paths: other_paths });
    }
    areas
}
