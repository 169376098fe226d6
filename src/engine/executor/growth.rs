//! Runs a query for growth, which only the history of a catalog can answer.
//!
//! The query may name a directory that has been deleted. The history of the nearest directory above
//! it still records what it held.

use std::sync::Arc;
use std::time::Duration;

use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::catalog;
use crate::engine::walk::{PathRequest, StartDir, WalkControl};
use crate::query::{EntryKind, GrowthSource, PartialResult, PathProblem, Plan, QueryError};

/// How many levels above a deleted directory are searched for one that still exists.
const MAX_ANCESTOR_LEVELS: usize = 64;

/// Returns this machine's partial result for a `glance growth` query.
pub fn run(
    executor: &Executor,
    source: &GrowthSource,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let mut execution = Execution::resolve_paths_and_open_views(executor, plan, share)?;
    for partial in growth_of_deleted_dirs(&execution, share, source.lookback_period)? {
        execution.catalog_partial_results.push(partial);
    }

    let mut views = execution.views_within_max_age();
    views.retain(|view| view.start_dir.kind == EntryKind::Dir);
    // If a catalog proves to be damaged, the start directories remain and are reported below.
    if let Ok(partial) =
        catalog::query_growth(&views, source.lookback_period, execution.catalog_query())
    {
        execution.accept_catalog_answer(&views, partial);
    }

    // A walk cannot tell what has changed, so each start directory that remains is a problem.
    for start in std::mem::take(&mut execution.located_paths.start_dirs) {
        let reason = match start.kind {
            EntryKind::Dir => "it has no history, since it has no catalog yet or keeps none",
            _ => "only directories have a history; ask about its parent",
        };
        let problem = PathProblem { path: start.display_path.clone(), reason: reason.into() };
        execution.located_paths.problems.insert(problem);
    }
    execution.walk_remaining_and_merge(control)
}

/// One of the plan's paths that no longer exists.
struct DeletedDir<'a> {
    /// The position of the path in the plan.
    path_index: u32,
    /// The nearest directory above it that still exists.
    nearest_existing_ancestor: Arc<StartDir>,
    /// Its path relative to that ancestor.
    path_below_ancestor: &'a [u8],
    real_path: Vec<u8>,
}

/// Returns a partial result for each of the plan's paths that has been deleted but is still in a
/// catalog's growth history.
fn growth_of_deleted_dirs(
    execution: &Execution<'_>,
    share: &QueryShare,
    period: Duration,
) -> Result<Vec<PartialResult>, QueryError> {
    let Execution { executor, plan, .. } = *execution;
    let mut deleted_dirs = find_deleted_dirs(execution, share)?;
    // A path within another one is counted as part of that one, so the outer paths come first.
    deleted_dirs.sort_by_key(|dir| dir.real_path.len());

    // These are the file system and the real path of each directory that is counted already.
    let mut counted: Vec<(u64, &[u8])> = Vec::new();
    for start in &execution.located_paths.start_dirs {
        counted.push((start.file_system_id, &start.real_path));
    }
    let mut partials = Vec::new();
    for dir in &deleted_dirs {
        let views = executor
            .catalogs
            .catch_up_and_open_views(std::slice::from_ref(&dir.nearest_existing_ancestor), None);
        let Some(Some(view)) = views.first() else { continue };
        let growth = view
            .growth_of_deleted_dir(dir.path_below_ancestor, period, execution.catalog_query())
            .map_err(|_| QueryError::CatalogDamaged)?;
        let Some(growth) = growth else { continue };

        let file_system = dir.nearest_existing_ancestor.file_system_id;
        let is_counted = counted.iter().any(|&(outer_file_system, outer_path)| {
            outer_file_system == file_system && path::is_within(&dir.real_path, outer_path)
        });
        let mut partial = if is_counted { PartialResult::new(plan) } else { growth };
        partial.found_path_indexes.insert(dir.path_index);
        partials.push(partial);
        counted.push((file_system, &dir.real_path));
    }
    Ok(partials)
}

/// Returns those of the plan's paths that do not exist, but lie below a directory within a root.
fn find_deleted_dirs<'a>(
    execution: &Execution<'a>,
    share: &QueryShare,
) -> Result<Vec<DeletedDir<'a>>, QueryError> {
    let plan = execution.plan;
    let requests =
        execution.executor.path_requests_per_root(plan, share, execution.viewer.as_ref());
    let mut deleted_dirs = Vec::new();
    for (position, given) in (0..).zip(&plan.search_paths) {
        if execution.located_paths.found_query_path_indexes.contains(&position) {
            continue;
        }
        let own_requests =
            requests.iter().filter(|request| request.query_path_index == Some(position));
        let own_requests = own_requests.cloned().collect();
        if let Some(ancestor) = nearest_existing_ancestor(execution, given, own_requests)? {
            let relative_path =
                path::strip_ancestor(given, &ancestor.display_path).unwrap_or_default();
            let real_path = path::join(&ancestor.real_path, relative_path);
            deleted_dirs.push(DeletedDir {
                path_index: position,
                nearest_existing_ancestor: ancestor,
                path_below_ancestor: relative_path,
                real_path,
            });
        }
    }
    Ok(deleted_dirs)
}

/// Returns the nearest directory above `given` that is within the root of one of its `requests`.
fn nearest_existing_ancestor(
    execution: &Execution<'_>,
    given: &[u8],
    mut requests: Vec<PathRequest>,
) -> Result<Option<Arc<StartDir>>, QueryError> {
    let levels = path::components(given).count().min(MAX_ANCESTOR_LEVELS);
    for level in 1..=levels {
        let ancestor = path::ancestor(given, level as u32);
        // A root beneath this directory does not contain it, and is left alone in case it hangs.
        let is_beneath = |root: &[u8]| root != ancestor && path::is_within(root, ancestor);
        requests.retain(|request| request.root.as_ref().is_none_or(|root| !is_beneath(&root.path)));
        for request in &mut requests {
            request.path = ancestor.to_vec();
        }
        let located =
            execution.executor.locate_start_dirs(&requests, execution.path_resolution_deadline)?;
        let mut starts = located.start_dirs.into_iter();
        let found =
            starts.find(|start| start.display_path == ancestor && start.kind == EntryKind::Dir);
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
