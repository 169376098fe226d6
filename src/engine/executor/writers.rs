//! Runs a plan over the files that are growing on this machine.

use std::sync::Arc;
use std::time::Duration;

use super::changed_files::ChangedFileSearch;
use super::machine::Executor;
use super::share::QueryShare;
use crate::base::path;
use crate::engine::processes::Process;
use crate::engine::walk::{HANG_TIMEOUT, WalkControl};
use crate::engine::writers::{
    GrowingFile, WatchOutcome, WatchRequest, WatchScope, resolve_watched_paths, watch_files,
};
use crate::query::accounts::{self, AccountDatabase};
use crate::query::{
    Column, NodeReport, PartialResult, Plan, QueryError, Record, Value, WritersSource,
    run_plan_over_records,
};

/// The most processes that the column `other_processes` names. It only counts the rest.
const MAX_NAMED_OTHER_PROCESSES: usize = 20;
/// Under a time limit, following one of the plan's paths may take a quarter of it, and at least this.
const MIN_PATH_TIMEOUT: Duration = Duration::from_millis(40);

/// Watches this machine's files for the source's period, and returns the partial result.
pub fn run(
    executor: &Executor,
    source: &WritersSource,
    plan: &Arc<Plan>,
    share: &QueryShare,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    source.validate().map_err(|error| QueryError::Failed(error.to_string()))?;
    let node = &executor.node_name;
    let viewer = executor.viewer_of(plan);
    let viewer = viewer.as_deref();

    let mut scope = scope_without_paths(executor, plan);
    let path_timeout = match plan.budget.timeout {
        Some(limit) => (limit / 4).clamp(MIN_PATH_TIMEOUT, HANG_TIMEOUT),
        None => HANG_TIMEOUT,
    };
    let resolved = resolve_watched_paths(plan.search_paths_on(node), &scope, viewer, path_timeout);
    let has_nothing_to_watch = !plan.search_paths.is_empty() && resolved.paths.is_empty();
    scope.paths = (!plan.search_paths.is_empty()).then_some(resolved.paths);
    let mut report = NodeReport::for_answering_node(node);
    for problem in resolved.problems {
        report.add_unreadable_path(problem);
    }

    let mut records = Vec::new();
    if !has_nothing_to_watch {
        let is_stopped = control.is_stopped;
        let request =
            WatchRequest { period: source.period, viewer, deadline: control.deadline, is_stopped };
        let mut changed_files = ChangedFileSearch::new(executor, plan, &scope, viewer, is_stopped);
        let outcome = watch_files(&request, &mut changed_files);
        add_warnings(&mut report, &outcome, changed_files.is_incomplete);
        for file in outcome.growing_files.iter().filter(|file| is_in_share(file, share)) {
            if let Some(path) = scope.path_to_show(file) {
                records.push(to_record(node, path, file));
            }
        }
    }
    if viewer.is_some() {
        report.add_warning("Only operators see other users' files and processes.".into());
    }

    let mut partial = run_plan_over_records(plan, records, control.emit_rows);
    partial.found_path_indexes.extend(resolved.found_indexes);
    partial.add_node_report(report);
    Ok(partial)
}

fn scope_without_paths<'a>(executor: &'a Executor, plan: &Plan) -> WatchScope<'a> {
    let mut scope = WatchScope {
        paths: None,
        roots: executor.roots(),
        hidden_names: &executor.excludes,
        omitted_files: plan.excluded_globs.clone(),
    };
    // Without a node, the executor's exclusions are those that the user has asked for.
    if executor.roots.is_none() {
        scope.hidden_names = &[];
        scope.omitted_files.extend_from_slice(&executor.excludes);
    }
    scope
}

/// Returns whether this node answers for a file. Nodes that run on one machine divide its files by
/// their roots.
fn is_in_share(file: &GrowingFile, share: &QueryShare) -> bool {
    let (QueryShare::AllBut(parts) | QueryShare::Only(parts)) = share;
    let is_in_a_part =
        |file_path: &Vec<u8>| parts.iter().any(|part| path::is_within(file_path, &part.root_path));
    file.paths.iter().any(is_in_a_part) == matches!(share, QueryShare::Only(_))
}

fn add_warnings(report: &mut NodeReport, outcome: &WatchOutcome, may_lack_closed_files: bool) {
    let node = report.node_name.clone();
    for gap in outcome.gaps.descriptions() {
        report.add_warning(format!("On {node}, {gap}."));
    }
    if let Some(period) = outcome.shortened_period {
        let seconds = period.as_secs_f64();
        report.add_warning(format!("The files were watched for only {seconds:.1} s."));
    } else if may_lack_closed_files {
        report.add_warning(format!(
            "On {node}, files that no process keeps open may be missing; give a narrower PATH."
        ));
    }
}

fn to_record(node: &str, path: Vec<u8>, file: &GrowingFile) -> Record {
    let record = Record::default()
        .with(Column::Node, Value::text(node))
        .with(Column::Path, Value::text(path))
        .with(Column::BytesPerSecond, file.bytes_per_second)
        .with(Column::Allocated, file.status.allocated)
        .with(Column::Deleted, file.status.is_deleted);
    let Some((writer, others)) = file.writers.split_first() else { return record };
    // A user whose name cannot be looked up is shown by number, as `ps` does.
    let user = accounts::name_by_id(AccountDatabase::Users, writer.uid)
        .unwrap_or_else(|_| writer.uid.to_string().into_bytes());
    record
        .with(Column::Pid, writer.pid)
        .with(Column::Command, Value::text(writer.command.clone()))
        .with(Column::User, Value::text(user))
        .with(Column::Container, writer.container.clone().map_or(Value::Null, Value::text))
        .with(Column::OtherProcesses, describe_other_processes(others))
}

/// Returns a list such as `tee (412), sh (409)`, or NULL if there are no processes.
fn describe_other_processes(processes: &[Arc<Process>]) -> Value<'static> {
    if processes.is_empty() {
        return Value::Null;
    }
    let mut descriptions = Vec::new();
    for process in processes.iter().take(MAX_NAMED_OTHER_PROCESSES) {
        descriptions
            .push([&process.command[..], format!(" ({})", process.pid).as_bytes()].concat());
    }
    let unnamed_count = processes.len() - descriptions.len();
    if unnamed_count > 0 {
        descriptions.push(format!("and {unnamed_count} more").into_bytes());
    }
    Value::text(descriptions.join(&b", "[..]))
}
