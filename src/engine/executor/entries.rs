//! Runs a plan over directory entries: from the catalogs where it can, and by a walk elsewhere.

use std::sync::Arc;

use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::WalkControl;
use crate::query::{PartialResult, Plan, QueryError};

/// Returns this machine's partial result for a plan over directory entries.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let mut execution = Execution::resolve_paths_and_open_views(executor, plan, share)?;
    let views = execution.views_usable_instead_of_walk();
    execution.scan_catalogs(&views, control)?;
    execution.walk_remaining_and_merge(control)
}
