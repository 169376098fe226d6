//! Runs a plan that reads the totals of directories, such as `total_size`.

use std::sync::Arc;

use super::entries;
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::WalkControl;
use crate::query::{PartialResult, Plan, QueryError};

pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    entries::run(executor, plan, share, control)
}
