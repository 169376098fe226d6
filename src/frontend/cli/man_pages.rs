//! Shell completions and man pages, from the same definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::Completeness;
use super::args::ClientArgs;
use crate::daemon::config::DaemonFlags;
use crate::frontend::output::print_line;

pub fn print_completions(shell: Shell, is_for_daemon: bool) -> Result<Completeness> {
    let mut command = if is_for_daemon { DaemonFlags::command() } else { ClientArgs::command() };
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    print_line(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Completeness::Complete)
}

pub fn write_man_pages(dir: &Path) -> Result<Completeness> {
    let write = || {
        std::fs::create_dir_all(dir)?;
        clap_mangen::generate_to(ClientArgs::command(), dir)?;
        clap_mangen::generate_to(DaemonFlags::command(), dir)
    };
    write().with_context(|| format!("cannot write the man pages into {dir:?}"))?;
    Ok(Completeness::Complete)
}

#[test]
fn every_command_and_argument_has_help() {
    fn check(command: &clap::Command) {
        assert!(command.get_about().is_some(), "{command}");
        command
            .get_arguments()
            .for_each(|it| assert!(it.get_help().is_some(), "{command} {}", it.get_id()));
        command.get_subcommands().for_each(check);
    }
    for mut command in [ClientArgs::command(), DaemonFlags::command()] {
        command.build();
        check(&command);
    }
}
