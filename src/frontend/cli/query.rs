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

use super::Outcome;
use super::args::Shared;
use super::client::{self, Call};
use super::progress::{self, Live};
use crate::cluster::hierarchy::Share;
use crate::daemon::{Scope, config};
use crate::engine::walk::Control;
use crate::frontend::output::{self, Footer, Format, Heading, Preview, Printer};
use crate::frontend::request::{Question, similar};
use crate::query::hints::Hint;
use crate::query::{Partial, Pattern, Plan, Rows, Table, Type, accounts, is_tight, shorthand};
use crate::rpc::{Reply, Request};

/// The person at the terminal.
struct Watcher {
    live: Live,
    is_interrupted: Arc<AtomicBool>,
}

/// With `may_interrupt`, the first Ctrl-C settles for the estimate so far.
pub fn run(question: &Question, shared: &Shared, may_interrupt: bool) -> Result<Outcome> {
    let began = Instant::now();
    let now = now();
    let node = client::find_node(shared).filter(|_| !shared.local);
    let (mut plan, hints) = question.plan_with_hints(&now)?;
    if node.is_none() && plan.paths.is_empty() {
        plan.paths.push(crate::engine::walk::absolute(Path::new("."))?);
    }
    check_reach(question, &plan, shared, node.is_none())?;
    // These come first, since a pipe that closes early ends the process.
    show_hints(hints.iter().filter(|hint| !hint.is_for_empty_answer));
    let exclusions = local_exclusions(question, &plan)?;
    plan.budget.is_watched = progress::is_possible(&plan);
    let (mut headings, zone) = (Heading::of(&plan), now.time_zone());
    let (format, mut compared) = (format(question, shared, node.is_none())?, None);
    if let (Question::Similar { file, like, .. }, Format::Table { .. }) = (question, format) {
        compared = Some(similar::subject(file.as_deref(), like.as_deref(), &now)?.0);
        plan.outputs.extend(shorthand::columns(similar::EVIDENCE));
        headings.push(Heading::new("why", Type::Text));
    }
    let plan = Arc::new(plan);
    let mut printer = Printer::new(format, headings.clone(), &shared.looks, zone)?;
    let mut watcher = Watcher {
        live: Live::new(Preview::new(format, headings, &shared.looks, zone), began),
        // Rows that stream have been printed already, so there Ctrl-C just ends the process.
        is_interrupted: if plan.streams() || !may_interrupt {
            Arc::default()
        } else {
            progress::catch_interrupt()?
        },
    };

    printer.to_skip = plan.offset as usize;
    let mut has_streamed = false;
    let mut print = |rows: Rows| {
        has_streamed |= !rows.is_empty();
        printer.stream(&rows)
    };
    let partial = match &node {
        Some(dir) => ask_node(dir, &plan, shared, &mut watcher, &mut print)?,
        None => {
            let cross_mounts = question.reach().cross_mounts;
            let scope = Scope { cross_mounts, ..Scope::local(exclusions) };
            read_here(&scope, &plan, began, &mut watcher, &mut print)?
        }
    };
    drop(watcher);
    let (mut answer, route) = question.conclude(partial, &plan, node.is_none())?;
    if let Some(traits) = &compared {
        answer.rows.iter_mut().for_each(|row| similar::explain(row, traits));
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
    Ok(if answer.is_complete() { Outcome::Complete } else { Outcome::SomethingMissing })
}

fn show_hints<'a>(hints: impl Iterator<Item = &'a Hint>) {
    for hint in hints {
        output::say(format!("glance: hint: {}", hint.text));
    }
}

/// Compiles `--exclude`, and prints any warnings about it.
fn local_exclusions(question: &Question, plan: &Plan) -> Result<Vec<Pattern>> {
    let typed: Vec<_> = question.reach().exclude.iter().cloned().map(Into::into).collect();
    let exclusions = config::exclusions(&typed, &plan.paths)?;
    for warning in exclusions.warnings {
        output::say(format!("glance: warning: {warning}"));
    }
    Ok(exclusions.patterns)
}

/// Refuses what has no meaning without a node, or with one.
fn check_reach(question: &Question, plan: &Plan, shared: &Shared, is_local: bool) -> Result<()> {
    if !is_local {
        ensure!(
            question.reach().exclude.is_empty(),
            "--exclude goes with --local; a node has its own, and a query can say \"path NOT LIKE …\""
        );
        ensure!(
            !question.reach().cross_mounts,
            "--cross-mounts goes with --local; to have a node take in the disks below its roots, \
             start glanced with --cross-mounts"
        );
        return Ok(());
    }
    ensure!(shared.node.is_empty(), "--node needs a cluster, and this query is local");
    ensure!(!question.reach().explain, "--explain needs a cluster, and this query is local");
    ensure!(plan.growth.is_none(), "growth needs a node, which keeps the history; start glanced");
    ensure!(plan.table != Table::Objects, "objects are in a cluster's store; start glanced");
    Ok(())
}

fn format(question: &Question, shared: &Shared, is_local: bool) -> Result<Format> {
    let chosen = Format::chosen(&shared.looks)?;
    Ok(match (question, chosen) {
        (Question::Du { ncdu: true, .. }, _) => {
            ensure!(chosen.is_none(), "--ncdu does not go with --json or --csv");
            Format::Ncdu { with_node: !is_local }
        }
        (Question::Find { print0, bare, .. }, Some(chosen)) => {
            ensure!(!print0 && !bare, "--print0 and --bare do not go with --json or --csv");
            chosen
        }
        (&Question::Find { print0, bare, .. }, None)
            if print0 || bare || is_local || !std::io::stdout().is_terminal() =>
        {
            Format::Paths { with_node: !bare && !is_local, print0 }
        }
        (_, Some(chosen)) => chosen,
        (Question::Query { .. }, None) => Format::Table { path_last: false },
        (_, None) => Format::Table { path_last: true },
    })
}

fn ask_node(
    dir: &Path,
    plan: &Arc<Plan>,
    shared: &Shared,
    watcher: &mut Watcher,
    print: &mut dyn FnMut(Rows) -> Result<()>,
) -> Result<Partial> {
    let mut call =
        Call::new(dir, Request::Query { plan: plan.clone(), nodes: shared.node.clone() })?;
    if let Some(timeout) = plan.budget.timeout {
        call.set_patience(timeout + Duration::from_secs(1));
    }
    loop {
        match call.next(Some(plan), &watcher.is_interrupted)? {
            Reply::Estimate(estimate) => watcher.live.show(*estimate, plan),
            Reply::Heartbeat => output::check_reader()?,
            Reply::Rows(rows) => print(rows)?,
            Reply::Partial(partial) => return Ok(*partial),
            _ => return Err(client::unexpected()),
        }
    }
}

fn read_here(
    scope: &Scope,
    plan: &Arc<Plan>,
    began: Instant,
    watcher: &mut Watcher,
    print: &mut dyn FnMut(Rows) -> Result<()>,
) -> Result<Partial> {
    let (mut printed, has_failed) = (Ok(()), Cell::new(false));
    let mut control = Control {
        deadline: plan.budget.timeout.map(|timeout| began + timeout),
        is_stopped: &|| {
            has_failed.get()
                || watcher.is_interrupted.load(Relaxed)
                || output::check_reader().is_err()
        },
        review: &mut |estimate| {
            let goes_on = !is_tight(&estimate, plan);
            watcher.live.show(estimate, plan);
            goes_on
        },
        emit: &mut |rows| {
            if printed.is_ok() {
                printed = print(rows);
                has_failed.set(printed.is_err());
            }
        },
    };
    let partial =
        accounts::checked(plan, &scope.node, || scope.run(plan, &Share::ALL, &mut control))?;
    printed?;
    output::check_reader()?;
    Ok(partial)
}

/// Asked for the system's zone, `jiff` first lists all zones, which is a quarter of a quick query.
fn now() -> ZonedDateTime {
    let file =
        std::env::var_os("TZ").is_none().then(|| std::fs::read("/etc/localtime").ok()).flatten();
    let zone = file.and_then(|file| TimeZone::tzif("localtime", &file).ok());
    Timestamp::now().to_zoned_datetime(zone.unwrap_or_else(TimeZone::system))
}
