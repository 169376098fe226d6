//! Drives the real binaries, and asks GNU `du` and `find` for the right answers.

mod churn;
mod files;
mod node;
mod oracle;
mod pool;
pub mod s3_client;
mod web;

use std::ffi::OsStr;
use std::fs::File;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags, open};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

pub use churn::{burst, churn};
pub use files::Files;
pub use node::{Binaries, Node, Setup};
pub use oracle::{Found, du, find};
pub use pool::{Pool, noise};
pub use serde_json::{Value, json};
pub use web::{FRONTS, Web, agent, exchange};

/// Long enough for the slowest machine. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A command that no setting of the person who runs the tests can reach.
fn isolated(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("GLANCE_CONFIG", "/dev/null").stdin(Stdio::null());
    command
}

/// Another program, with none of the caller's proxies, credentials or settings.
pub fn tool(program: &str, home: &Files) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", home.top());
    command.env("LC_ALL", "C.UTF-8").env("AWS_EC2_METADATA_DISABLED", "true");
    command.current_dir(env!("CARGO_MANIFEST_DIR")).stdin(Stdio::null());
    command
}

pub fn glance(args: &[impl AsRef<OsStr>]) -> Command {
    let mut command = isolated(env!("CARGO_BIN_EXE_glance"));
    command.args(args);
    command
}

/// Gives the command a terminal as its standard error, and returns the screen's end of that.
pub fn on_terminal(command: &mut Command) -> File {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&screen).unwrap();
    let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    let terminal = open(ptsname(&screen, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    command.env("TERM", "xterm").stderr(terminal);
    screen.into()
}

/// What a finished command left behind.
#[derive(Debug)]
pub struct Run {
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self { status: status.code(), stdout, stderr: String::from_utf8_lossy(&stderr).into() }
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}")).into()
    }

    #[track_caller]
    pub fn exiting(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}\n{}", self.text(), self.stderr);
        self
    }

    /// The message of a command that gave no answer.
    #[track_caller]
    pub fn refusal(self) -> String {
        let run = self.exiting(2);
        assert_eq!(run.text(), "");
        run.stderr
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// The rows of a complete answer.
    #[track_caller]
    pub fn rows(self) -> Value {
        self.exiting(0).json()["rows"].take()
    }
}

/// Asserts that `text` holds each of `parts`.
#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// Polls until `attempt` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::park_timeout(Duration::from_millis(20));
    }
}

/// Rows in an order that does not depend on who found them.
pub fn sorted(rows: Value) -> Value {
    let Value::Array(mut rows) = rows else { panic!("{rows} is not a list") };
    rows.sort_by_cached_key(Value::to_string);
    rows.into()
}
