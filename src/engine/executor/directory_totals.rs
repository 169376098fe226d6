//! Runs a plan that reads the totals of directories, such as `total_size`: from the catalogs where it
//! can, and by a walk elsewhere.

use std::cmp::Reverse;
use std::sync::Arc;

use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::catalog::{self, CatalogView};
use crate::engine::directory_totals::{
    DirectoryRowCollector, DirectoryTotalsPlan, DirectoryTotalsWalk, plan_for_walk,
};
use crate::engine::walk::{FileTree, QueryingUser, StartDir, WalkControl};
use crate::query::{EntryKind, PartialResult, Plan, QueryError};

/// Returns this machine's partial result for a plan that reads the totals of directories.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let execution = Execution::resolve_paths_and_open_views(executor, plan, share)?;
    let views = execution.views_within_max_age();
    let mut has_emitted_rows = false;
    let first_control = &mut WalkControl {
        deadline: control.deadline,
        is_stopped: control.is_stopped,
        emit_rows: &mut |rows| {
            has_emitted_rows = true;
            (control.emit_rows)(rows);
        },
        on_running_estimate: &mut *control.on_running_estimate,
    };
    match run_with_views(execution, &views, first_control) {
        Err(QueryError::CatalogDamaged) if !has_emitted_rows => {
            let execution = Execution::resolve_paths_and_open_views(executor, plan, share)?;
            run_with_views(execution, &[], control)
        }
        result => result,
    }
}

/// Reads the start directories that `views` cover from their catalogs, and walks the others.
fn run_with_views(
    mut execution: Execution<'_>,
    views: &[CatalogView],
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let plan = execution.plan;
    let viewer = execution.viewer.clone();
    let totals_plan = Arc::new(DirectoryTotalsPlan::new(plan, &execution.executor.node_name));
    let located = &mut execution.located_paths;
    located.unentered_mounts.retain(|mount| {
        let conditions = &totals_plan.path_conditions;
        conditions.may_affect_answer(&mount.problem.path, mount.depth_below_queried_path)
    });
    let mut starts = located.start_dirs.clone();
    starts.retain(|start| start.kind == EntryKind::Dir);

    let context = execution.into_walk_context(Arc::new(plan_for_walk(plan)));
    let mut walk = DirectoryTotalsWalk::new(context, totals_plan.clone());
    let mut rows = DirectoryRowCollector::new(totals_plan);
    let has_read_everything =
        read_start_dirs(starts, views, viewer.as_deref(), &mut walk, &mut rows, control)?;

    let mut partial = walk.shut_down_and_report()?;
    partial.merge(rows.into_partial(has_read_everything), plan)?;
    Ok(partial)
}

/// Reads the start directories, and returns false if it stopped before the end. The deepest are read
/// first, because their totals count towards the directories above them.
fn read_start_dirs<T: FileTree>(
    mut starts: Vec<Arc<StartDir>>,
    views: &[CatalogView],
    viewer: Option<&QueryingUser>,
    walk: &mut DirectoryTotalsWalk<T>,
    rows: &mut DirectoryRowCollector,
    control: &mut WalkControl<'_>,
) -> Result<bool, QueryError> {
    starts.sort_by_key(|start| Reverse(start.depth_below_queried_path));
    let same_depth = |one: &Arc<StartDir>, other: &Arc<StartDir>| {
        one.depth_below_queried_path == other.depth_below_queried_path
    };
    for level in starts.chunk_by(same_depth) {
        let mut walked_starts = Vec::new();
        for start in level {
            let Some(view) = views.iter().find(|view| Arc::ptr_eq(&view.start_dir, start)) else {
                walked_starts.push(start.clone());
                continue;
            };
            if !catalog::scan_directory_totals(view, viewer, rows, control)? {
                return Ok(false);
            }
        }
        if !walk.read_start_dirs(&walked_starts, rows, control)? {
            return Ok(false);
        }
    }
    Ok(true)
}
