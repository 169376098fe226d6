//! Runs a plan over the causes of the used space on this machine's file systems.

use std::sync::Arc;

use super::machine::Executor;
use crate::engine::walk::WalkControl;
use crate::query::{
    FileSystemSelection, NodeReport, PartialResult, Plan, QueryError, run_plan_over_records,
};

pub fn run(
    executor: &Executor,
    _selection: FileSystemSelection,
    plan: &Arc<Plan>,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let mut partial = run_plan_over_records(plan, [], control.emit_rows);
    partial.add_node_report(NodeReport::for_answering_node(&executor.node_name));
    Ok(partial)
}
