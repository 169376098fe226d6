//! Runs a plan over the files that are growing on this machine.

use std::sync::Arc;

use super::machine::Executor;
use crate::engine::walk::WalkControl;
use crate::query::{
    NodeReport, PartialResult, Plan, QueryError, WritersSource, run_plan_over_records,
};

pub fn run(
    executor: &Executor,
    _source: &WritersSource,
    plan: &Arc<Plan>,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let mut partial = run_plan_over_records(plan, [], control.emit_rows);
    partial.add_node_report(NodeReport::for_answering_node(&executor.node_name));
    Ok(partial)
}
