//! The entry points of both programs. They parse the command line, run the command, and turn its
//! result into an exit status.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Arg, ArgAction, CommandFactory, Parser};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::args::{ClientArgs, ClientCommand};
use super::completeness::Completeness;
use super::query::CtrlCAction;
use super::{browse, daemon, demo, man_pages, members, query, store};
use crate::cluster::membership::redact_invite_tokens;
use crate::daemon::config::DaemonFlags;
use crate::frontend::output::{StdoutWriteError, print_escaped_to_stderr};
use crate::frontend::request::QueryCommand;

/// The exit status of a command that gave no answer at all.
const FAILURE_STATUS: u8 = 2;
/// The limit on open files that both programs ask for, if the hard limit allows it.
const TARGET_OPEN_FILE_LIMIT: u64 = 1 << 16;

/// Runs `glance`, the client.
pub fn client_main() -> ExitCode {
    run_and_report_errors("glance", parse_client_args(), |args| {
        run_command(args, CtrlCAction::StopAndPrintEstimate)
    })
}

/// Parses the command line of `glance`. Like clap, it returns a request for help as an error.
fn parse_client_args() -> Result<ClientArgs, clap::Error> {
    let words: Vec<OsString> = std::env::args_os().collect();
    let args = ClientArgs::try_parse_from(&words)?;
    // A command that accepts `-h` as GNU `du` does still takes it for help if it stands alone.
    if let (ClientCommand::Query(command), [.., name, flag]) = (&args.command, &words[..])
        && flag == "-h"
        && command.scope_args().paths.is_empty()
        && let Some(name @ ("du" | "df")) = name.to_str()
    {
        let with_short_help = |command: clap::Command| {
            command.arg(
                Arg::new("short_help").long("short-help").hide(true).action(ArgAction::HelpShort),
            )
        };
        let parser = ClientArgs::command().mut_subcommand(name, with_short_help);
        parser.try_get_matches_from(["glance", name, "--short-help"])?;
    }
    Ok(args)
}

/// Runs `glanced`, the node.
pub fn daemon_main() -> ExitCode {
    run_and_report_errors("glanced", DaemonFlags::command().try_get_matches(), daemon::run)
}

/// Returns the plan that `glance` would run for these arguments.
#[cfg(any(test, feature = "lab"))]
pub fn plan_from_args(args: &[&str]) -> Result<crate::query::Plan> {
    match ClientArgs::try_parse_from([&["glance"], args].concat())?.command {
        ClientCommand::Query(command) => command.to_plan(&jiff::ZonedDateTime::now()),
        _ => anyhow::bail!("that is not a query"),
    }
}

fn run_command(args: ClientArgs, on_ctrl_c: CtrlCAction) -> Result<Completeness> {
    let ClientArgs { global, command } = args;
    match command {
        ClientCommand::Query(mut command) => {
            if let QueryCommand::Find(args) = &mut *command {
                args.complete_from_command_line()?;
            }
            query::run(&command, &global, on_ctrl_c)
        }
        ClientCommand::Browse(args) => browse::run(&args, &global),
        ClientCommand::Cluster(command) => members::run(command, &global),
        ClientCommand::Store(command) => store::run_store_command(command, &global),
        ClientCommand::Disk(command) => store::run_disk_command(command, &global),
        ClientCommand::Key(command) => store::run_key_command(command, &global),
        ClientCommand::Completions { shell, daemon } => man_pages::print_completions(shell, daemon),
        ClientCommand::Manuals { dir } => man_pages::write_man_pages(&dir),
        ClientCommand::Demo(args) => {
            demo::run(&args, |example| run_command(example, CtrlCAction::Exit))
        }
    }
}

/// Runs a program on its parsed command line, or prints its help or a usage error.
///
/// Invite tokens are removed from every error, since a mistyped command line may quote one.
fn run_and_report_errors<A>(
    program: &str,
    parsed: Result<A, clap::Error>,
    run: fn(A) -> Result<Completeness>,
) -> ExitCode {
    raise_open_file_limit();
    let result = match parsed {
        Ok(args) => run(args),
        Err(usage_error) if usage_error.use_stderr() => {
            print_escaped_to_stderr(redact_invite_tokens(usage_error.to_string().trim_end()));
            return FAILURE_STATUS.into();
        }
        Err(help) => match help.print() {
            Ok(()) => Ok(Completeness::Complete),
            Err(error) => Err(StdoutWriteError(error).into()),
        },
    };
    match result {
        Ok(completeness) => (completeness as u8).into(),
        Err(error) if error.downcast_ref().is_some_and(StdoutWriteError::is_broken_pipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            print_escaped_to_stderr(redact_invite_tokens(&format!("{program}: {error:#}")));
            FAILURE_STATUS.into()
        }
    }
}

/// Raises the soft limit on open files, because a walk is faster if it can keep directories open.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(TARGET_OPEN_FILE_LIMIT);
    if limit.current.is_some_and(|current| current < wanted) {
        // A failure is harmless, since a walk works within any limit.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}
