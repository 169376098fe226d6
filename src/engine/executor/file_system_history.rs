//! Runs a plan over the history of this machine's file systems.
//!
//! Only the file systems that are mounted now have rows, so the history follows the same rules as
//! `glance df` about who may see a file system and which node answers for it.

use std::sync::Arc;

use super::file_systems::{list_for_plan, usage_record};
use super::machine::Executor;
use super::share::QueryShare;
use crate::engine::walk::WalkControl;
use crate::query::{Column, PartialResult, Plan, QueryError, Value, run_plan_over_records};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Returns this machine's partial result for `glance df --history` or the table `filesystem_history`.
pub fn run(
    executor: &Executor,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    if executor.roots.is_none() {
        let reason = "the history of the file systems needs a node, which keeps it; start glanced";
        return Err(QueryError::Failed(reason.into()));
    }
    let listing = list_for_plan(executor, plan, share, control)?;
    let records = listing.file_systems.iter().flat_map(|file_system| {
        let samples = executor.file_system_monitor.samples_of(file_system);
        samples.into_iter().map(move |sample| {
            let time = Value::Int(i128::from(sample.time) * NANOS_PER_SECOND);
            usage_record(executor, file_system, &sample.usage).with(Column::Time, time)
        })
    });
    let mut partial = run_plan_over_records(plan, records, control.emit_rows);
    listing.add_to_partial(&mut partial, &executor.node_name);
    partial.check_memory_limit()?;
    Ok(partial)
}
