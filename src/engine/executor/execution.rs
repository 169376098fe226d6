//! The steps that every source shares when it runs a plan on one machine.
//!
//! An execution first finds the directories at which reading starts. A source then answers for as
//! many of them as it can from the catalogs, and the execution reads the rest from the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog_partials::CatalogPartialResults;
use super::exclusions::exclusions_for_start_dirs;
use super::machine::Executor;
use super::query_exclusions;
use super::share::QueryShare;
use crate::engine::catalog::{self, CatalogQuery, CatalogView};
use crate::engine::sampling;
use crate::engine::walk::{
    LocatedStartDirs, PermissionCheckedTree, QueryingUser, StartDir, WalkContext, WalkControl,
};
use crate::query::{
    AttributeMask, HardLinkCounting, PartialResult, Pattern, Plan, QueryError, SamplingMethod,
};

/// Under a time limit, following the plan's paths may take a quarter of the limit, and at least this.
const MIN_PATH_RESOLUTION_TIMEOUT: Duration = Duration::from_millis(40);

/// Returns whether a catalog could answer the plan. A catalog does not keep `atime`, and a user who
/// asks for breadth-first or random-descent sampling with `--method` wants that method to run.
pub fn can_use_catalog(plan: &Plan) -> bool {
    plan.budget.sampling.method == SamplingMethod::Adaptive
        && !plan
            .exprs_including_subqueries()
            .any(|expr| expr.required_attributes().contains(AttributeMask::ATIME))
}

/// Returns whether one of the views covers this start directory.
fn is_start_covered_by_view(views: &[CatalogView], start: &Arc<StartDir>) -> bool {
    views.iter().any(|view| Arc::ptr_eq(&view.start_dir, start))
}

/// Returns the time at which to give up following the plan's paths, if the plan has a time limit.
fn path_resolution_deadline(plan: &Plan) -> Option<Instant> {
    let timeout = (plan.budget.timeout? / 4).max(MIN_PATH_RESOLUTION_TIMEOUT);
    Some(Instant::now() + timeout)
}

/// Follows those of the plan's paths that `share` assigns to this machine, and returns the
/// directories and files at which reading starts.
pub fn locate_plan_paths(
    executor: &Executor,
    plan: &Plan,
    share: &QueryShare,
) -> Result<LocatedStartDirs, QueryError> {
    let deadline = path_resolution_deadline(plan);
    let viewer = executor.viewer_of(plan);
    let mut requests = executor.path_requests_per_root(plan, share, viewer.as_ref());
    if executor.crosses_local_mounts {
        requests.extend(executor.path_requests_for_submounted_disks(&requests)?);
    }
    let excluded_root_requests = query_exclusions::remove_excluded_roots(plan, &mut requests);
    let mut located = executor.locate_start_dirs(&requests, deadline)?;
    // A path that holds an excluded root exists, even if it holds no other.
    let indexes = excluded_root_requests.iter().filter_map(|request| request.query_path_index);
    located.found_query_path_indexes.extend(indexes);
    query_exclusions::remove_excluded_mounts(plan, &mut located);
    Ok(located)
}

/// One plan that is being run on one machine.
pub struct Execution<'a> {
    pub executor: &'a Executor,
    pub plan: &'a Arc<Plan>,
    /// The user whose permissions limit the answer, or `None` for one who may see everything.
    pub viewer: Option<Arc<QueryingUser>>,
    /// Where the plan's paths lead. A start directory is removed once a catalog has answered for it.
    pub located_paths: LocatedStartDirs,
    /// The time at which to give up following paths.
    pub path_resolution_deadline: Option<Instant>,
    /// What the catalogs have answered so far.
    pub catalog_partial_results: CatalogPartialResults<'a>,
    /// The node's and the plan's exclusions, spelt as they apply beneath the start directories.
    pub excludes: Vec<Pattern>,
    /// For each start directory, the view of the catalog that covers it, if there is one.
    catalog_view_per_start_dir: Vec<Option<CatalogView>>,
}

impl<'a> Execution<'a> {
    /// Finds the start directories of the plan, and the catalogs that cover them.
    pub fn resolve_paths_and_open_views(
        executor: &'a Executor,
        plan: &'a Arc<Plan>,
        share: &QueryShare,
    ) -> Result<Self, QueryError> {
        let locate_deadline = path_resolution_deadline(plan);
        let viewer = executor.viewer_of(plan);
        let mut located = locate_plan_paths(executor, plan, share)?;
        let mut excludes = exclusions_for_start_dirs(
            &executor.excludes,
            executor.roots(),
            &mut located.start_dirs,
        );
        excludes.extend(plan.excluded_globs.iter().cloned());

        let mut views = if can_use_catalog(plan) {
            executor
                .catalogs
                .catch_up_and_open_views(&located.start_dirs, plan.budget.max_catalog_age)
        } else {
            Vec::new()
        };
        let query = CatalogQuery {
            plan,
            node_name: &executor.node_name,
            restricted_viewer: viewer.as_deref(),
        };
        query_exclusions::apply_to_catalog_views(query, &mut views, &mut located)?;
        let catalog_partials = CatalogPartialResults::new(plan, &executor.node_name, &located);
        Ok(Self {
            executor,
            plan,
            viewer,
            located_paths: located,
            path_resolution_deadline: locate_deadline,
            catalog_partial_results: catalog_partials,
            excludes,
            catalog_view_per_start_dir: views,
        })
    }

    /// Returns what a catalog needs to know in order to answer the plan.
    pub fn catalog_query(&self) -> CatalogQuery<'_> {
        CatalogQuery {
            plan: self.plan,
            node_name: &self.executor.node_name,
            restricted_viewer: self.viewer.as_deref(),
        }
    }

    /// Returns the catalog views that are as recent as the plan's `--max-age` requires.
    pub fn views_within_max_age(&self) -> Vec<CatalogView> {
        let max_age = self.plan.budget.max_catalog_age;
        let views = self.catalog_view_per_start_dir.iter().flatten();
        views.filter(|view| max_age.is_none_or(|age| view.is_newer_than(age))).cloned().collect()
    }

    /// Returns the catalog views that are recent enough and may answer in place of a walk.
    pub fn views_usable_instead_of_walk(&self) -> Vec<CatalogView> {
        let mut views = self.views_within_max_age();
        if self.plan.hard_link_sum_index().is_some() {
            // A hard-linked file is counted once only if all its names are met by the same means.
            // So if part of a file system must be walked, all of it is.
            let walked = self
                .located_paths
                .start_dirs
                .iter()
                .filter(|start| !is_start_covered_by_view(&views, start));
            let walked_file_systems: Vec<u64> = walked.map(|start| start.file_system_id).collect();
            views.retain(|view| !walked_file_systems.contains(&view.start_dir.file_system_id));
        }
        views
    }

    /// Answers for the start directories of these views by scanning their catalogs.
    pub fn scan_catalogs(
        &mut self,
        views: &[CatalogView],
        control: &mut WalkControl<'_>,
    ) -> Result<(), QueryError> {
        if views.is_empty() {
            return Ok(());
        }
        let scanned =
            catalog::scan_catalogs(views, self.catalog_query(), HardLinkCounting::Once, control)?;
        // If a catalog proves to be damaged, the start directories remain and are walked instead.
        if let Ok(partial) = scanned {
            self.accept_catalog_answer(views, partial);
        }
        Ok(())
    }

    /// Takes `partial` as the answer for the start directories of these views.
    pub fn accept_catalog_answer(&mut self, views: &[CatalogView], partial: PartialResult) {
        self.located_paths.start_dirs.retain(|start| !is_start_covered_by_view(views, start));
        self.catalog_partial_results.push(partial);
    }

    /// Walks or samples the start directories that no catalog has answered for, and returns the
    /// partial result of the whole machine.
    pub fn walk_remaining_and_merge(
        mut self,
        control: &mut WalkControl<'_>,
    ) -> Result<PartialResult, QueryError> {
        let baseline = self.take_stale_views_for_sampling();
        let tree = PermissionCheckedTree::new(self.viewer);
        let node = &self.executor.node_name;
        let context =
            WalkContext::new(tree, self.plan.clone(), node, self.located_paths, self.excludes);
        let context = Arc::new(context);

        let review_estimate = &mut |mut estimate: PartialResult| {
            estimate.add_node_report(context.report_so_far());
            match self.catalog_partial_results.merge_into_estimate(estimate) {
                Ok(estimate) => (control.on_running_estimate)(estimate),
                // An estimate that is too large is not shown. The answer will fail in the same way.
                Err(_) => true,
            }
        };
        let control = &mut WalkControl {
            on_running_estimate: review_estimate,
            emit_rows: &mut *control.emit_rows,
            ..*control
        };
        let sampled = match baseline {
            Some(views) => catalog::sample_with_baseline(&views, &context, control)?,
            None => None,
        };
        let live = match sampled {
            Some(partial) => partial,
            None => sampling::walk_or_sample(&context, control)?,
        };
        self.catalog_partial_results.merge_into_answer(live)
    }

    /// Returns the context for a walk that reads the start directories with another plan.
    pub fn into_walk_context(self, plan: Arc<Plan>) -> WalkContext<PermissionCheckedTree> {
        let tree = PermissionCheckedTree::new(self.viewer);
        WalkContext::new(tree, plan, &self.executor.node_name, self.located_paths, self.excludes)
    }

    /// Returns the views of the catalogs that were too old to answer, if a sample of the disk can
    /// start from their totals and estimate only what has changed. That takes a catalog for every
    /// start directory.
    fn take_stale_views_for_sampling(&mut self) -> Option<Vec<CatalogView>> {
        let can_use_baseline = self.viewer.is_none()
            && self.catalog_partial_results.is_empty()
            && self.plan.budget.is_limited()
            && self.plan.grouping.is_some()
            && self.plan.subqueries.is_empty()
            && !self.catalog_view_per_start_dir.is_empty();
        if !can_use_baseline {
            return None;
        }
        std::mem::take(&mut self.catalog_view_per_start_dir).into_iter().collect()
    }
}
