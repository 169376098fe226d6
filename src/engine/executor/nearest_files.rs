//! Runs a search for similar files: from the similarity indexes if they are ready, and otherwise by
//! scanning the catalogs or walking the disk.

use std::sync::Arc;

use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::{KERNEL_BOOT_ID, Root, WalkControl};
use crate::query::{Expr, NearestFilesSource, Op, PartialResult, Plan, QueryError, ReferenceFile};

/// Returns this machine's partial result for a search for similar files.
pub fn run(
    executor: &Executor,
    source: &NearestFilesSource,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let plan = match &source.reference_file {
        Some(file) if may_have_reference_file(executor, file) => {
            Arc::new(plan_without_reference_file(plan, file))
        }
        _ => plan.clone(),
    };
    let mut execution = Execution::resolve_paths_and_open_views(executor, &plan, share)?;
    let views = execution.views_usable_instead_of_walk();
    if !views.is_empty() {
        let viewer = execution.viewer.as_deref();
        match executor.similarity_indexers.search_nearest_files(
            &views,
            &plan,
            &executor.node_name,
            viewer,
        ) {
            Some(partial) => execution.accept_catalog_answer(&views, partial),
            None => execution.scan_catalogs(&views, control)?,
        }
    }
    execution.walk_remaining_and_merge(control)
}

/// Returns whether the reference file could be among this machine's files. It could if it was seen
/// on this machine, or if one of the roots is on another machine's file system.
fn may_have_reference_file(executor: &Executor, file: &ReferenceFile) -> bool {
    let is_remote = |root: &Root| {
        root.volume.as_ref().is_some_and(|volume| !volume.file_system.contains(&*KERNEL_BOOT_ID))
    };
    file.running_kernel_id == *KERNEL_BOOT_ID || executor.roots().iter().any(is_remote)
}

/// Returns the plan with one more condition, which leaves the reference file out of the results.
fn plan_without_reference_file(plan: &Plan, file: &ReferenceFile) -> Plan {
    let is_another_file = Expr::call(Op::Not, [file.identifying_condition.clone()]);
    let filter = match plan.filter.clone() {
        Some(filter) => Expr::call(Op::And, [filter, is_another_file]),
        None => is_another_file,
    };
    Plan { filter: Some(filter), ..plan.clone() }
}
