//! Runs a plan over directory entries: from the catalogs where it can, and by a walk elsewhere.

use std::sync::Arc;

use super::execution::Execution;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::WalkControl;
use crate::query::{Partial, Plan, QueryError};

/// Returns this machine's partial result for a plan over directory entries.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let mut execution = Execution::start(executor, plan, share)?;
    let views = execution.usable_views();
    execution.scan_catalogs(&views, control)?;
    execution.finish(control)
}
