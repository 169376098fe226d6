//! Starts processes that keep writing to files, and reads the answer of `glance writers`.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use super::Value;

/// A shell loop that writes 1,000 bytes to its standard output about fifty times a second. Its
/// child `sleep` does not inherit that descriptor.
pub const WRITE_LOOP: &str = "while :; do printf %01000d 0; (exec sleep 0.02 >&-); done";

/// A process that is killed, with its children, on drop.
pub struct BackgroundProcess(Child);

impl BackgroundProcess {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with_stdin(command, Stdio::null())
    }

    pub fn start_with_stdin(command: &mut Command, stdin: impl Into<Stdio>) -> Self {
        Self(command.stdin(stdin).process_group(0).spawn().unwrap())
    }

    /// Runs a shell script, in which `$1` is `argument`.
    pub fn script(script: &str, argument: &str) -> Self {
        Self::start(Command::new("sh").args(["-c", script, "sh", argument]))
    }

    /// Starts a process that keeps `file` open and appends to it.
    pub fn writing_to(file: File) -> Self {
        Self::start(Command::new("sh").args(["-c", WRITE_LOOP]).stdout(file))
    }

    /// Starts a process that keeps `file` open and never writes.
    pub fn holding(file: File) -> Self {
        Self::start(Command::new("sleep").arg("600").stdout(file))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for BackgroundProcess {
    fn drop(&mut self) {
        // The process may have exited already.
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

/// Returns the rows of an answer as objects, whose keys are the names of the columns.
pub fn rows_by_column_name(answer: &Value) -> Vec<Value> {
    let names = answer["columns"].as_array().unwrap();
    let to_object = |row: &Value| {
        let names = names.iter().map(|name| name.as_str().unwrap().to_owned());
        Value::Object(names.zip(row.as_array().unwrap().iter().cloned()).collect())
    };
    answer["rows"].as_array().unwrap().iter().map(to_object).collect()
}

/// Returns the row whose `path` is this, and asserts that there is no second one.
#[track_caller]
pub fn row_with_path<'a>(rows: &'a [Value], path: &str) -> Option<&'a Value> {
    let mut matching = rows.iter().filter(|row| row["path"] == path);
    let row = matching.next();
    assert_eq!(matching.next(), None, "{path} is listed twice");
    row
}
