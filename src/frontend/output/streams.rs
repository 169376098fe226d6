//! Writes single lines to standard output and standard error, and detects a closed pipe.

use std::io::{self, Write};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::escape::{escape_for_terminal, is_unsafe_on_terminal};
use crate::engine::walk::describe_io_error;

/// A failure to write to standard output.
#[derive(Debug, thiserror::Error)]
#[error("cannot write the output: {}", describe_io_error(.0))]
pub struct StdoutWriteError(pub io::Error);

impl StdoutWriteError {
    /// Returns whether the reader closed the pipe. `head` does that routinely, so it is not a failure.
    pub fn is_broken_pipe(&self) -> bool {
        self.0.kind() == io::ErrorKind::BrokenPipe
    }
}

/// Fails if standard output is a pipe that nobody reads any more. It does not write to the pipe.
pub fn check_stdout_is_open() -> Result<(), StdoutWriteError> {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    match poll(&mut watched, Some(&Timespec::default())) {
        Ok(_) if watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) => {
            Err(StdoutWriteError(io::ErrorKind::BrokenPipe.into()))
        }
        _ => Ok(()),
    }
}

/// Writes a line to standard output.
pub fn print_line_to_stdout(line: &str) -> Result<(), StdoutWriteError> {
    writeln!(io::stdout(), "{line}").map_err(StdoutWriteError)
}

/// Writes a message to standard error. Control characters other than newlines are escaped, so that
/// a file name or a peer's text in the message cannot control the terminal.
pub fn print_escaped_to_stderr(message: impl AsRef<str>) {
    let mut text = String::new();
    for character in message.as_ref().chars() {
        if character != '\n' && is_unsafe_on_terminal(character) {
            text += &escape_for_terminal(character.to_string().as_bytes());
        } else {
            text.push(character);
        }
    }
    text.push('\n');
    // If standard error cannot be written, there is nowhere left to report that.
    let _ = io::stderr().write_all(text.as_bytes());
}
