//! The two programs: each turns a command line into calls on a node, and shows the result.

mod args;
mod client;
mod confirm;
mod daemon;
mod demo;
mod man_pages;
mod members;
mod progress;
mod query;
mod store;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use super::output::{OutputError, say};
use crate::cluster::membership::redact;
use args::{Arguments, Command};

/// The exit status for no answer.
const FAILURE: u8 = 2;

/// How a command that gave an answer ended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Complete = 0,
    SomethingMissing = 1,
}

/// Runs `glance`.
pub fn client_main() -> ExitCode {
    exit("glance", |arguments| run(arguments, true))
}

/// Runs `glanced`.
pub fn daemon_main() -> ExitCode {
    exit("glanced", daemon::run)
}

/// The plan that these arguments of `glance` stand for.
#[cfg(any(test, feature = "lab"))]
pub fn plan(args: &[&str]) -> Result<crate::query::Plan> {
    match Arguments::try_parse_from([&["glance"], args].concat())?.command {
        Command::Question(question) => question.plan(&jiff::ZonedDateTime::now()),
        _ => anyhow::bail!("that is not a query"),
    }
}

fn run(Arguments { shared, command }: Arguments, may_interrupt: bool) -> Result<Outcome> {
    match command {
        Command::Question(question) => query::run(&question, &shared, may_interrupt),
        Command::Cluster(command) => members::run(command, &shared),
        Command::Store(command) => store::run(command, &shared),
        Command::Disk(command) => store::run_disk(command, &shared),
        Command::Key(command) => command.run(&shared),
        Command::Completions { shell, daemon } => man_pages::print_completions(shell, daemon),
        Command::Manuals { dir } => man_pages::write(&dir),
        Command::Demo(demo) => demo::run(&demo),
    }
}

fn exit<A: Parser>(program: &str, run: fn(A) -> Result<Outcome>) -> ExitCode {
    raise_descriptor_limit();
    let outcome = match A::try_parse() {
        Ok(arguments) => run(arguments),
        Err(mistake) if mistake.use_stderr() => {
            say(redact(mistake.to_string().trim_end()));
            return FAILURE.into();
        }
        Err(help) => help.print().map(|()| Outcome::Complete).map_err(|e| OutputError(e).into()),
    };
    match outcome {
        Ok(outcome) => (outcome as u8).into(),
        Err(error) if error.downcast_ref().is_some_and(OutputError::is_reader_gone) => 0.into(),
        Err(error) => {
            say(redact(&format!("{program}: {error:#}")));
            FAILURE.into()
        }
    }
}

/// A walk stays within any limit, but is faster with room to keep directories open.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(1 << 16);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}
