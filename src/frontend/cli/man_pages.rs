//! Generates shell completions and man pages from the same clap definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::args::ClientArgs;
use super::completeness::Completeness;
use crate::daemon::config::DaemonFlags;
use crate::frontend::output::print_line_to_stdout;

pub fn print_completions(shell: Shell, is_for_daemon: bool) -> Result<Completeness> {
    let mut command = if is_for_daemon { DaemonFlags::command() } else { ClientArgs::command() };
    let program = command.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, program, &mut script);
    print_line_to_stdout(String::from_utf8_lossy(&script).trim_end())?;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_has_help(command: &clap::Command) {
        assert!(command.get_about().is_some(), "{command}");
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{command} {}", argument.get_id());
        }
        command.get_subcommands().for_each(assert_has_help);
    }

    #[test]
    fn every_command_and_argument_has_help() {
        for mut command in [ClientArgs::command(), DaemonFlags::command()] {
            command.build();
            assert_has_help(&command);
        }
    }

    #[test]
    fn flags_that_only_reproduce_a_paper_are_in_the_long_help_only() {
        let mut client = ClientArgs::command();
        client.build();
        let du = client.find_subcommand("du").unwrap().clone();
        let daemon_flags = ["--hashing", "--clustering", "--attach", "--horizon"];
        for (mut command, flags) in
            [(du, &["--method"][..]), (DaemonFlags::command(), &daemon_flags)]
        {
            for flag in flags {
                assert!(!command.render_help().to_string().contains(flag), "{flag}");
                assert!(command.render_long_help().to_string().contains(flag), "{flag}");
            }
        }
    }
}
