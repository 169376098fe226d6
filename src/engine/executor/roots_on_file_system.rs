//! Runs the inner queries of `glance df --why`, which cover the roots on one file system.

use std::sync::Arc;
use std::time::Duration;

use jiff::ZonedDateTime;
use tracing::debug;

use super::entries;
use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::used_space::{CountedFiles, Investigation, TimeLimit, Total};
use crate::engine::walk::StartDir;
use crate::query::shorthand::{self, DuGroupBy, SizeMeasure};
use crate::query::{Answer, Budget, Column, NodeReport, Plan, QueryError};

/// How many of the largest files are checked for reflinks before any others.
const LARGEST_FILE_COUNT: u64 = 2000;

/// Runs inner plans over the roots that lie on one file system.
pub struct RootsOnFileSystem<'a> {
    /// The machine's executor, without the roots on other file systems.
    executor: Executor,
    /// The paths that take the place of roots in a query without a node.
    search_paths: Vec<Vec<u8>>,
    /// The real path of the node's state directory, if that is on this file system.
    state_dir: Option<Vec<u8>>,
    outer_plan: &'a Plan,
    limit: &'a TimeLimit,
}

impl<'a> RootsOnFileSystem<'a> {
    pub fn new(
        executor: &Executor,
        outer_plan: &'a Plan,
        investigation: &'a Investigation<'_>,
    ) -> Self {
        let mut executor = Executor { crosses_local_mounts: false, ..executor.clone() };
        let mut search_paths = Vec::new();
        let is_on_file_system = |real_path: &[u8]| {
            let mount = investigation.mounts.visible_mount_at(real_path);
            mount.is_some_and(|mount| mount.device == investigation.mount.device)
        };
        let state_dir = executor.state_dir.clone().filter(|dir| is_on_file_system(dir));
        if let Some(roots) = &mut executor.roots {
            roots.retain(|root| is_on_file_system(&root.real_path));
        } else if !investigation.mount.is_remote() || !outer_plan.search_paths.is_empty() {
            // Without a node, a network file system is read only if the user has named it.
            let mounts = investigation.visible_mounts();
            search_paths.extend(mounts.iter().map(|mount| mount.mount_point.clone()));
        }
        Self { executor, search_paths, state_dir, outer_plan, limit: &investigation.limit }
    }

    /// Returns `plan` restricted as the outer plan is, and to this limit.
    fn restrict(&self, plan: Plan, limit: &TimeLimit) -> Plan {
        Plan {
            search_paths: self.search_paths.clone(),
            excluded_globs: self.outer_plan.excluded_globs.clone(),
            unprivileged_caller: self.outer_plan.unprivileged_caller.clone(),
            budget: Budget {
                timeout: limit.time_left(),
                max_catalog_age: self.outer_plan.budget.max_catalog_age,
                ..Budget::default()
            },
            ..plan
        }
    }

    /// Runs `du`, and adds the age of the catalogs that it read to `report`.
    pub fn count_files(&self, report: &mut NodeReport) -> Result<CountedFiles, QueryError> {
        if self.limit.has_hung() {
            return Ok(CountedFiles { total: Total::UNKNOWN, ..CountedFiles::default() });
        }
        let limit = self.limit.fraction(0.6);
        let plan = Arc::new(self.restrict(total_per_root_plan(), &limit));
        let mut execution =
            Execution::resolve_paths_and_open_views(&self.executor, &plan, &QueryShare::ALL)?;
        let start_dirs = execution.located_paths.start_dirs.clone();
        let excludes = execution.excludes.clone();
        let partial = limit.control_walk(|control| {
            let views = execution.views_usable_instead_of_walk();
            execution.scan_catalogs(&views, control)?;
            execution.walk_remaining_and_merge(control)
        })?;
        let answer = Answer::new(partial, &plan)?;

        limit.record_hang_in(&answer);
        let reports = &answer.node_reports;
        report.catalog_age = reports.iter().find_map(|inner| inner.catalog_age);
        let mut total = total_of(&answer);
        if report.catalog_age.is_some() {
            total = self.with_state_dir_read_live(total, &start_dirs)?;
        }
        let is_cut_short = limit.has_hung() || (!answer.is_exact && total.is_exact());
        Ok(CountedFiles {
            total: if is_cut_short { [total, Total::UNKNOWN].into_iter().sum() } else { total },
            start_dirs,
            excludes,
            unreadable_dir_count: reports.iter().map(|inner| inner.unreadable_dir_count).sum(),
            catalog_age: report.catalog_age.map(|catalog| catalog.age),
            cost: answer.cost,
        })
    }

    /// Corrects a total from the catalogs for the node's own files, whose changes no catalog follows.
    /// The indexes of a large root take hundreds of megabytes, which would otherwise be unexplained.
    fn with_state_dir_read_live(
        &self,
        total: Total,
        start_dirs: &[Arc<StartDir>],
    ) -> Result<Total, QueryError> {
        let Some(state_dir) = &self.state_dir else { return Ok(total) };
        let shown_path = start_dirs.iter().find_map(|start| {
            let relative = path::strip_ancestor(state_dir, &start.real_path)?;
            Some(path::join(&start.display_path, relative))
        });
        let Some(shown_path) = shown_path else { return Ok(total) };

        let limit = self.limit.fraction(0.2);
        let mut plan = self.restrict(total_per_root_plan(), &limit);
        plan.search_paths = vec![shown_path];
        let in_catalog = total_of(&self.run(plan.clone(), &limit)?);
        plan.budget.max_catalog_age = Some(Duration::ZERO);
        let live = self.run(plan, &limit)?;
        if !live.is_exact || !live.is_complete() {
            return Ok(total);
        }
        Ok(total.with_part_replaced(in_catalog, total_of(&live)))
    }

    fn run(&self, plan: Plan, limit: &TimeLimit) -> Result<Answer, QueryError> {
        let plan = Arc::new(plan);
        let partial = limit.control_walk(|control| {
            entries::run(&self.executor, &plan, &QueryShare::ALL, control)
        })?;
        Answer::new(partial, &plan)
    }

    /// Returns the paths of the largest files, largest first.
    pub fn largest_files(&self) -> Vec<Vec<u8>> {
        let limit = self.limit.fraction(0.3);
        let plan = Plan {
            output_columns: shorthand::output_columns([Column::Path]),
            ..shorthand::top_files_plan(Column::Allocated, LARGEST_FILE_COUNT)
        };
        match self.run(self.restrict(plan, &limit), &limit) {
            Ok(answer) => answer
                .rows
                .iter()
                .filter_map(|row| Some(row.cells[0].as_text()?.to_vec()))
                .collect(),
            Err(error) => {
                debug!(%error, "cannot list the largest files; a walk finds them instead");
                Vec::new()
            }
        }
    }
}

fn total_per_root_plan() -> Plan {
    let by_root = DuGroupBy::Directory { depth: 0 };
    shorthand::du_plan(&[by_root], SizeMeasure::Allocated, &ZonedDateTime::now())
}

fn total_of(answer: &Answer) -> Total {
    answer.rows.iter().map(Total::from_du_row).sum()
}
