//! Runs a query command such as `du` or `find`, through a node or directly on this machine's file
//! system, and prints its answer.

use std::cell::Cell;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::client::{self, BlockingNodeCall};
use super::completeness::Completeness;
use super::global_args::GlobalArgs;
use super::progress::{self, ProgressDisplay};
use super::{member_names, pasted_paths};
use crate::daemon::config::{compile_cluster_exclusions, compile_exclusions, default_node_name};
use crate::engine::executor::{Executor, QueryShare};
use crate::engine::walk::{WalkControl, to_absolute_path};
use crate::frontend::output::used_space::UsedSpaceWriter;
use crate::frontend::output::{
    ColumnHeading, Footer, OutputFormat, Printer, RunningEstimateFormatter, check_stdout_is_open,
    df, print_escaped_to_stderr,
};
use crate::frontend::request::search_paths::warning_about_node_in_exclusion;
use crate::frontend::request::{QueryCommand, similar};
use crate::query::hints::QueryHint;
use crate::query::{
    PackedRows, PartialResult, Pattern, Plan, Source, ValueType, meets_error_target,
    run_checking_account_lookups, shorthand,
};
use crate::rpc::{RpcReply, RpcRequest};

/// How much longer than the query's `--timeout` the client waits for a silent node.
const TIMEOUT_GRACE: Duration = Duration::from_secs(1);

/// What the first Ctrl-C does during a query.
#[derive(Clone, Copy, PartialEq)]
pub enum CtrlCAction {
    /// It stops the query, and the estimate so far is printed as the answer.
    StopAndPrintEstimate,
    Exit,
}

/// What a running query shows to the user, and whether the user has interrupted it.
struct ProgressAndInterrupt {
    progress: ProgressDisplay,
    is_interrupted: Arc<AtomicBool>,
}

pub fn run(
    command: &QueryCommand,
    global: &GlobalArgs,
    on_ctrl_c: CtrlCAction,
) -> Result<Completeness> {
    let started_at = Instant::now();
    let now = now_in_local_zone();
    let zone = now.time_zone();
    let state_dir = if global.local { None } else { client::find_state_dir(global) };
    let is_local = state_dir.is_none();

    let members = member_names::fetch_if_paths_may_name_nodes(
        state_dir.as_deref(),
        command.path_arguments(),
    )?;
    let is_member = |name: &str| members.iter().any(|member| member == name);
    let (mut plan, mut hints) = command.to_plan_among_members(&now, &is_member)?;
    hints.extend(member_names::hints_about_unknown_nodes(command.path_arguments(), &members));
    if is_local && plan.search_paths.is_empty() && !plan.source.yields_records() {
        plan.search_paths.push(to_absolute_path(Path::new("."))?);
    }
    reject_inapplicable_flags(command, &plan, global, is_local)?;
    // Hints are printed before any rows, because a pipe that closes early ends the process.
    print_hints(hints.iter().filter(|hint| !hint.is_shown_only_if_no_rows));
    pasted_paths::unescape_absent_paths(&mut plan, state_dir.as_deref(), global)?;
    let executor_exclusions = apply_exclude_flags(command, &mut plan, is_local)?;
    plan.validate()?;
    plan.budget.wants_running_estimates =
        !global.output.quiet && progress::can_show_progress(&plan);

    let mut headings = ColumnHeading::for_plan(&plan);
    let format = choose_format(command, global, is_local)?;
    // A table of similar files gets a last column that says why each one is similar.
    let mut reference = None;
    if let (QueryCommand::Similar { file, like, .. }, OutputFormat::Table { .. }) =
        (command, format)
    {
        reference = Some(
            similar::reference_from_like_or_file(file.as_deref(), like.as_deref(), &now)?.metadata,
        );
        plan.output_columns.extend(shorthand::output_columns(similar::EXPLANATION_COLUMNS));
        headings.push(ColumnHeading::new("why", ValueType::Text));
    }
    let is_df_table = matches!(command, QueryCommand::Df(args) if !args.why && !args.history)
        && matches!(format, OutputFormat::Table { .. });
    if is_df_table {
        headings = df::headings_for_people();
    }
    let plan = Arc::new(plan);
    let mut printer = Printer::new(format, headings.clone(), &global.output, zone)?;
    if matches!((command, format), (QueryCommand::Df(args), OutputFormat::Table { .. }) if args.why)
    {
        printer.replace_row_writer(UsedSpaceWriter::new(&global.output, zone));
    }
    printer.rows_to_skip = plan.offset as usize;
    let preview = RunningEstimateFormatter::new(format, headings, &global.output, zone);
    // A streaming query has already printed what it found, so Ctrl-C can simply end the process.
    let catches_ctrl_c = on_ctrl_c == CtrlCAction::StopAndPrintEstimate && !plan.is_streaming();
    let mut terminal = ProgressAndInterrupt {
        progress: ProgressDisplay::new(preview, started_at),
        is_interrupted: if catches_ctrl_c {
            progress::register_ctrl_c_flag()?
        } else {
            Arc::default()
        },
    };

    let mut has_streamed_rows = false;
    let mut print_rows = |rows: PackedRows| {
        has_streamed_rows |= !rows.is_empty();
        printer.print_batch(&rows)
    };
    let partial = match &state_dir {
        Some(state_dir) => {
            query_cluster_via_local_node(state_dir, &plan, global, &mut terminal, &mut print_rows)?
        }
        None => {
            let cross_mounts = command.scope_args().cross_mounts;
            let executor = Executor {
                crosses_local_mounts: cross_mounts,
                ..Executor::without_node(default_node_name(), executor_exclusions)
            };
            query_locally(&executor, &plan, started_at, &mut terminal, &mut print_rows)?
        }
    };
    // This clears the progress display before the answer is printed.
    drop(terminal);

    let (mut answer, route) = command.build_final_answer(partial, &plan, is_local)?;
    if let Some(reference) = &reference {
        for row in &mut answer.rows {
            similar::add_similarity_explanation_cell(row, reference);
        }
    }
    if is_df_table {
        answer.rows = df::rows_for_people(&answer.rows, &plan);
    }
    let footer = Footer {
        ran_without_daemon: is_local,
        fan_out_hops: route.as_deref(),
        ..Footer::new(&answer, &plan, started_at, &now)
    };
    printer.print_last_rows_and_footer(&answer.rows, Some(&footer))?;
    if !has_streamed_rows && answer.rows.is_empty() {
        print_hints(hints.iter().filter(|hint| hint.is_shown_only_if_no_rows));
    }
    Ok(Completeness::complete_if(answer.is_complete()))
}

fn print_hints<'a>(hints: impl Iterator<Item = &'a QueryHint>) {
    for hint in hints {
        print_escaped_to_stderr(format!("glance: hint: {}", hint.text));
    }
}

/// Compiles the `--exclude` flags, and prints any warnings about them.
///
/// A local query of files treats its paths as roots, so its exclusions are returned for the executor.
/// Any other query carries them in its plan.
fn apply_exclude_flags(
    command: &QueryCommand,
    plan: &mut Plan,
    is_local: bool,
) -> Result<Vec<Pattern>> {
    let globs = &command.scope_args().exclude;
    let given: Vec<_> = globs.iter().cloned().map(Into::into).collect();
    let are_for_executor = is_local && !plan.source.yields_records();
    let mut exclusions = if are_for_executor {
        compile_exclusions(&given, &plan.search_paths)?
    } else {
        compile_cluster_exclusions(&given)?
    };
    if !is_local {
        exclusions.warnings.extend(globs.iter().filter_map(warning_about_node_in_exclusion));
    }
    for warning in exclusions.warnings {
        print_escaped_to_stderr(format!("glance: warning: {warning}"));
    }
    if are_for_executor {
        plan.excluded_globs.clear();
        return Ok(exclusions.patterns);
    }
    plan.excluded_globs = exclusions.patterns;
    Ok(Vec::new())
}

/// Refuses what needs a cluster in a local query, and what only works locally in a cluster query.
fn reject_inapplicable_flags(
    command: &QueryCommand,
    plan: &Plan,
    global: &GlobalArgs,
    is_local: bool,
) -> Result<()> {
    let scope = command.scope_args();
    if is_local {
        ensure!(global.node.is_empty(), "--node needs a cluster, and this query is local");
        ensure!(!scope.explain, "--explain needs a cluster, and this query is local");
        ensure!(
            !matches!(plan.source, Source::Growth(_)),
            "growth needs a node, which keeps the history; start glanced"
        );
        ensure!(plan.source != Source::Objects, "objects are in a cluster's store; start glanced");
    } else {
        ensure!(
            !scope.cross_mounts,
            "--cross-mounts goes with --local; to have a node take in the disks below its roots, \
             start glanced with --cross-mounts"
        );
    }
    Ok(())
}

fn choose_format(
    command: &QueryCommand,
    global: &GlobalArgs,
    is_local: bool,
) -> Result<OutputFormat> {
    let requested = OutputFormat::from_flags(&global.output)?;
    let print0 = global.output.print0;
    Ok(match (command, requested) {
        (QueryCommand::Du(args), _) if args.ncdu => {
            ensure!(requested.is_none(), "--ncdu does not go with --json, --csv or --print0");
            OutputFormat::Ncdu { with_node: !is_local }
        }
        (QueryCommand::Find(args), Some(requested @ (OutputFormat::Json | OutputFormat::Csv))) => {
            ensure!(!args.bare, "--bare does not go with --json or --csv");
            requested
        }
        (QueryCommand::Find(args), _)
            if !args.list_details
                && (print0 || args.bare || is_local || !std::io::stdout().is_terminal()) =>
        {
            OutputFormat::Paths { with_node: !args.bare && !is_local, print0 }
        }
        (QueryCommand::Query { .. }, _) if print0 => {
            OutputFormat::NulTerminated { path_last: false }
        }
        (_, Some(requested)) => requested,
        (QueryCommand::Query { .. }, None) => OutputFormat::Table { path_last: false },
        (_, None) => OutputFormat::Table { path_last: true },
    })
}

/// Sends the plan to the local node, which runs it across the cluster, and returns the merged
/// partial answers of the nodes.
fn query_cluster_via_local_node(
    state_dir: &Path,
    plan: &Arc<Plan>,
    global: &GlobalArgs,
    terminal: &mut ProgressAndInterrupt,
    print_rows: &mut dyn FnMut(PackedRows) -> Result<()>,
) -> Result<PartialResult> {
    let request = RpcRequest::Query { plan: plan.clone(), nodes: global.node.clone() };
    let mut call = BlockingNodeCall::send(state_dir, request)?;
    if let Some(timeout) = plan.budget.timeout {
        call.shorten_reply_timeout(timeout + TIMEOUT_GRACE);
    }
    loop {
        match call.next_reply(Some(plan), &terminal.is_interrupted)? {
            RpcReply::InterimEstimate(estimate) => terminal.progress.show_estimate(*estimate, plan),
            RpcReply::Heartbeat => check_stdout_is_open()?,
            RpcReply::Rows(rows) => print_rows(rows)?,
            RpcReply::FinalPartialAnswer(partial) => return Ok(*partial),
            _ => return Err(client::unexpected_reply_error()),
        }
    }
}

/// Runs the plan in this process, on this machine's file system.
fn query_locally(
    executor: &Executor,
    plan: &Arc<Plan>,
    started_at: Instant,
    terminal: &mut ProgressAndInterrupt,
    print_rows: &mut dyn FnMut(PackedRows) -> Result<()>,
) -> Result<PartialResult> {
    let mut print_result = Ok(());
    let has_print_failed = Cell::new(false);
    let mut control = WalkControl {
        deadline: plan.budget.timeout.map(|timeout| started_at + timeout),
        is_stopped: &|| {
            has_print_failed.get()
                || terminal.is_interrupted.load(Relaxed)
                || check_stdout_is_open().is_err()
        },
        on_running_estimate: &mut |estimate| {
            let should_continue = !meets_error_target(&estimate, plan);
            terminal.progress.show_estimate(estimate, plan);
            should_continue
        },
        emit_rows: &mut |rows| {
            if print_result.is_ok() {
                print_result = print_rows(rows);
                has_print_failed.set(print_result.is_err());
            }
        },
    };
    let partial = run_checking_account_lookups(plan, &executor.node_name, || {
        executor.run(plan, &QueryShare::ALL, &mut control)
    })?;
    print_result?;
    check_stdout_is_open()?;
    Ok(partial)
}

/// Returns the current time in the system's time zone.
///
/// It reads `/etc/localtime` itself, because `jiff` lists all zones to find the system's, and that
/// takes a quarter of the time of a quick query.
fn now_in_local_zone() -> ZonedDateTime {
    let read_local_zone = || {
        if std::env::var_os("TZ").is_some() {
            return None;
        }
        TimeZone::tzif("localtime", &std::fs::read("/etc/localtime").ok()?).ok()
    };
    Timestamp::now().to_zoned_datetime(read_local_zone().unwrap_or_else(TimeZone::system))
}
