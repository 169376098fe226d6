//! Runs a query, here or through a node, and prints its answer.

use std::cell::Cell;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::Completeness;
use super::args::GlobalArgs;
use super::client::{self, NodeCall};
use super::progress::{self, ProgressDisplay};
use crate::cluster::hierarchy::Share;
use crate::daemon::{Scope, config};
use crate::engine::walk::WalkControl;
use crate::frontend::output::{
    self, ColumnHeading, EstimatePreview, Footer, OutputFormat, Printer,
};
use crate::frontend::request::{QueryCommand, similar};
use crate::query::hints::QueryHint;
use crate::query::{
    PackedRows, Partial, Pattern, Plan, Source, ValueType, accounts, meets_error_target, shorthand,
};
use crate::rpc::{RpcReply, RpcRequest};

/// The person at the terminal.
struct Terminal {
    live: ProgressDisplay,
    is_interrupted: Arc<AtomicBool>,
}

/// With `may_interrupt`, the first Ctrl-C settles for the estimate so far.
pub fn run(
    question: &QueryCommand,
    shared: &GlobalArgs,
    may_interrupt: bool,
) -> Result<Completeness> {
    let began = Instant::now();
    let now = now();
    let node = client::find_state_dir(shared).filter(|_| !shared.local);
    let (mut plan, hints) = question.plan_with_hints(&now)?;
    if node.is_none() && plan.paths.is_empty() {
        plan.paths.push(crate::engine::walk::to_absolute_path(Path::new("."))?);
    }
    check_flags_apply(question, &plan, shared, node.is_none())?;
    // These come first, since a pipe that closes early ends the process.
    show_hints(hints.iter().filter(|hint| !hint.is_for_empty_answer));
    let exclusions = local_exclusions(question, &plan)?;
    plan.budget.wants_progress = progress::can_show_progress(&plan);
    let (mut headings, zone) = (ColumnHeading::of(&plan), now.time_zone());
    let (format, mut compared) = (choose_format(question, shared, node.is_none())?, None);
    if let (QueryCommand::Similar { file, like, .. }, OutputFormat::Table { .. }) =
        (question, format)
    {
        compared = Some(similar::reference_file(file.as_deref(), like.as_deref(), &now)?.0);
        plan.outputs.extend(shorthand::output_columns(similar::EXPLANATION_COLUMNS));
        headings.push(ColumnHeading::new("why", ValueType::Text));
    }
    let plan = Arc::new(plan);
    let mut printer = Printer::new(format, headings.clone(), &shared.output, zone)?;
    let mut watcher = Terminal {
        live: ProgressDisplay::new(
            EstimatePreview::new(format, headings, &shared.output, zone),
            began,
        ),
        // Rows that stream have been printed already, so there Ctrl-C just ends the process.
        is_interrupted: if plan.is_streaming() || !may_interrupt {
            Arc::default()
        } else {
            progress::catch_interrupt()?
        },
    };

    printer.rows_to_skip = plan.offset as usize;
    let mut has_streamed = false;
    let mut print = |rows: PackedRows| {
        has_streamed |= !rows.is_empty();
        printer.print_batch(&rows)
    };
    let partial = match &node {
        Some(dir) => query_node(dir, &plan, shared, &mut watcher, &mut print)?,
        None => {
            let cross_mounts = question.scope_args().cross_mounts;
            let scope = Scope {
                cross_mounts,
                ..Scope::local(crate::daemon::config::default_node_name(), exclusions)
            };
            query_locally(&scope, &plan, began, &mut watcher, &mut print)?
        }
    };
    drop(watcher);
    let (mut answer, route) = question.finalize(partial, &plan, node.is_none())?;
    if let Some(traits) = &compared {
        answer.rows.iter_mut().for_each(|row| similar::explain_match(row, traits));
    }
    let summary = Footer {
        is_local: node.is_none(),
        route: route.as_deref(),
        ..Footer::of(&answer, &plan, began, &now)
    };
    printer.finish(&answer.rows, Some(&summary))?;
    if !has_streamed && answer.rows.is_empty() {
        show_hints(hints.iter().filter(|hint| hint.is_for_empty_answer));
    }
    Ok(if answer.is_complete() { Completeness::Complete } else { Completeness::Incomplete })
}

fn show_hints<'a>(hints: impl Iterator<Item = &'a QueryHint>) {
    for hint in hints {
        output::print_message(format!("glance: hint: {}", hint.text));
    }
}

/// Compiles `--exclude`, and prints any warnings about it.
fn local_exclusions(question: &QueryCommand, plan: &Plan) -> Result<Vec<Pattern>> {
    let typed: Vec<_> = question.scope_args().exclude.iter().cloned().map(Into::into).collect();
    let exclusions = config::compile_exclusions(&typed, &plan.paths)?;
    for warning in exclusions.warnings {
        output::print_message(format!("glance: warning: {warning}"));
    }
    Ok(exclusions.patterns)
}

/// Refuses what has no meaning without a node, or with one.
fn check_flags_apply(
    question: &QueryCommand,
    plan: &Plan,
    shared: &GlobalArgs,
    is_local: bool,
) -> Result<()> {
    if !is_local {
        ensure!(
            question.scope_args().exclude.is_empty(),
            "--exclude goes with --local; a node has its own, and a query can say \"path NOT LIKE …\""
        );
        ensure!(
            !question.scope_args().cross_mounts,
            "--cross-mounts goes with --local; to have a node take in the disks below its roots, \
             start glanced with --cross-mounts"
        );
        return Ok(());
    }
    ensure!(shared.node.is_empty(), "--node needs a cluster, and this query is local");
    ensure!(!question.scope_args().explain, "--explain needs a cluster, and this query is local");
    ensure!(
        !matches!(plan.source, Source::Growth(_)),
        "growth needs a node, which keeps the history; start glanced"
    );
    ensure!(plan.source != Source::Objects, "objects are in a cluster's store; start glanced");
    Ok(())
}

fn choose_format(
    question: &QueryCommand,
    shared: &GlobalArgs,
    is_local: bool,
) -> Result<OutputFormat> {
    let chosen = OutputFormat::from_flags(&shared.output)?;
    Ok(match (question, chosen) {
        (QueryCommand::Du { ncdu: true, .. }, _) => {
            ensure!(chosen.is_none(), "--ncdu does not go with --json or --csv");
            OutputFormat::Ncdu { with_node: !is_local }
        }
        (QueryCommand::Find { print0, bare, .. }, Some(chosen)) => {
            ensure!(!print0 && !bare, "--print0 and --bare do not go with --json or --csv");
            chosen
        }
        (&QueryCommand::Find { print0, bare, .. }, None)
            if print0 || bare || is_local || !std::io::stdout().is_terminal() =>
        {
            OutputFormat::Paths { with_node: !bare && !is_local, print0 }
        }
        (_, Some(chosen)) => chosen,
        (QueryCommand::Query { .. }, None) => OutputFormat::Table { path_last: false },
        (_, None) => OutputFormat::Table { path_last: true },
    })
}

fn query_node(
    dir: &Path,
    plan: &Arc<Plan>,
    shared: &GlobalArgs,
    watcher: &mut Terminal,
    print: &mut dyn FnMut(PackedRows) -> Result<()>,
) -> Result<Partial> {
    let mut call =
        NodeCall::new(dir, RpcRequest::Query { plan: plan.clone(), nodes: shared.node.clone() })?;
    if let Some(timeout) = plan.budget.timeout {
        call.set_reply_timeout(timeout + Duration::from_secs(1));
    }
    loop {
        match call.next_reply(Some(plan), &watcher.is_interrupted)? {
            RpcReply::Estimate(estimate) => watcher.live.show(*estimate, plan),
            RpcReply::Heartbeat => output::check_stdout_is_open()?,
            RpcReply::Rows(rows) => print(rows)?,
            RpcReply::Partial(partial) => return Ok(*partial),
            _ => return Err(client::unexpected_reply()),
        }
    }
}

fn query_locally(
    scope: &Scope,
    plan: &Arc<Plan>,
    began: Instant,
    watcher: &mut Terminal,
    print: &mut dyn FnMut(PackedRows) -> Result<()>,
) -> Result<Partial> {
    let (mut printed, has_failed) = (Ok(()), Cell::new(false));
    let mut control = WalkControl {
        deadline: plan.budget.timeout.map(|timeout| began + timeout),
        is_stopped: &|| {
            has_failed.get()
                || watcher.is_interrupted.load(Relaxed)
                || output::check_stdout_is_open().is_err()
        },
        review_estimate: &mut |estimate| {
            let goes_on = !meets_error_target(&estimate, plan);
            watcher.live.show(estimate, plan);
            goes_on
        },
        emit_rows: &mut |rows| {
            if printed.is_ok() {
                printed = print(rows);
                has_failed.set(printed.is_err());
            }
        },
    };
    let partial = accounts::run_checking_lookups(plan, &scope.node, || {
        scope.run(plan, &Share::ALL, &mut control)
    })?;
    printed?;
    output::check_stdout_is_open()?;
    Ok(partial)
}

/// Asked for the system's zone, `jiff` first lists all zones, which is a quarter of a quick query.
fn now() -> ZonedDateTime {
    let file =
        std::env::var_os("TZ").is_none().then(|| std::fs::read("/etc/localtime").ok()).flatten();
    let zone = file.and_then(|file| TimeZone::tzif("localtime", &file).ok());
    Timestamp::now().to_zoned_datetime(zone.unwrap_or_else(TimeZone::system))
}
