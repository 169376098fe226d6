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

use super::output::{OutputError, print_message};
use crate::cluster::membership::redact_invite_tokens;
use args::{ClientArgs, ClientCommand};

/// The exit status for no answer.
const FAILURE_STATUS: u8 = 2;

/// How a command that gave an answer ended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Completeness {
    Complete = 0,
    Incomplete = 1,
}

/// Runs `glance`.
pub fn client_main() -> ExitCode {
    parse_and_run("glance", |arguments| run(arguments, true))
}

/// Runs `glanced`.
pub fn daemon_main() -> ExitCode {
    parse_and_run("glanced", daemon::run)
}

/// The plan that these arguments of `glance` stand for.
#[cfg(any(test, feature = "lab"))]
pub fn plan_from_args(args: &[&str]) -> Result<crate::query::Plan> {
    match ClientArgs::try_parse_from([&["glance"], args].concat())?.command {
        ClientCommand::Question(question) => question.plan(&jiff::ZonedDateTime::now()),
        _ => anyhow::bail!("that is not a query"),
    }
}

fn run(
    ClientArgs { global: shared, command }: ClientArgs,
    may_interrupt: bool,
) -> Result<Completeness> {
    match command {
        ClientCommand::Question(question) => query::run(&question, &shared, may_interrupt),
        ClientCommand::Cluster(command) => members::run(command, &shared),
        ClientCommand::Store(command) => store::run(command, &shared),
        ClientCommand::Disk(command) => store::run_disk(command, &shared),
        ClientCommand::Key(command) => command.run(&shared),
        ClientCommand::Completions { shell, daemon } => man_pages::print_completions(shell, daemon),
        ClientCommand::Manuals { dir } => man_pages::write_man_pages(&dir),
        ClientCommand::Demo(demo) => demo::run(&demo),
    }
}

fn parse_and_run<A: Parser>(program: &str, run: fn(A) -> Result<Completeness>) -> ExitCode {
    raise_descriptor_limit();
    let outcome = match A::try_parse() {
        Ok(arguments) => run(arguments),
        Err(mistake) if mistake.use_stderr() => {
            print_message(redact_invite_tokens(mistake.to_string().trim_end()));
            return FAILURE_STATUS.into();
        }
        Err(help) => {
            help.print().map(|()| Completeness::Complete).map_err(|e| OutputError(e).into())
        }
    };
    match outcome {
        Ok(outcome) => (outcome as u8).into(),
        Err(error) if error.downcast_ref().is_some_and(OutputError::is_reader_gone) => 0.into(),
        Err(error) => {
            print_message(redact_invite_tokens(&format!("{program}: {error:#}")));
            FAILURE_STATUS.into()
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
