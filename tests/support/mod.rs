//! Shared code of the integration tests. It runs the real `glance` and `glanced` binaries, and
//! gets the expected answers from GNU `du` and `find`.

mod churn;
mod node;
mod oracle;
pub mod s3_client;
mod seeded_random;
mod store_cluster;
mod temp_tree;
mod web;
pub mod writer;

use std::ffi::OsStr;
use std::fs::File;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags, open};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

pub use churn::{check_catalog_after_burst, check_catalog_under_churn};
pub use node::{Binaries, Node, NodeSetup};
pub use oracle::{FindEntry, du, find};
pub use seeded_random::SeededRandom;
pub use serde_json::{Value, json};
pub use store_cluster::{StoreCluster, seeded_bytes};
pub use temp_tree::TempTree;
pub use web::{HTTP_AND_S3_FLAGS, WebClient, http_agent, send_raw_request};

/// How long a test waits for a condition. It is long enough for the slowest machine, and only a
/// failing test waits for all of it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Returns a command that ignores the environment and config file of whoever runs the tests.
fn isolated_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("GLANCE_CONFIG", "/dev/null").stdin(Stdio::null());
    command
}

/// Returns a command for a third-party program. The program gets `home` as its home directory, and
/// none of the caller's proxies, credentials or settings.
pub fn external_command(program: &str, home: &TempTree) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", home.root_path());
    command.env("LC_ALL", "C.UTF-8").env("AWS_EC2_METADATA_DISABLED", "true");
    command.current_dir(env!("CARGO_MANIFEST_DIR")).stdin(Stdio::null());
    command
}

/// Returns a command that runs the `glance` client with these arguments.
pub fn glance(args: &[impl AsRef<OsStr>]) -> Command {
    let mut command = isolated_command(env!("CARGO_BIN_EXE_glance"));
    command.args(args);
    command
}

/// Connects the command's standard error to a new pseudo-terminal. Returns the terminal's master
/// side, from which a test reads what a user would see.
pub fn attach_terminal(command: &mut Command) -> File {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&screen).unwrap();
    let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    let terminal = open(ptsname(&screen, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    command.env("TERM", "xterm").stderr(terminal);
    screen.into()
}

/// The exit status and the output of a command that has finished.
#[derive(Debug)]
pub struct CommandOutput {
    /// The exit code, or `None` if a signal killed the process.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for CommandOutput {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self { status: status.code(), stdout, stderr: String::from_utf8_lossy(&stderr).into() }
    }
}

impl CommandOutput {
    /// Runs the command and waits for it to finish.
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}")).into()
    }

    /// Asserts that the command exited with this status.
    #[track_caller]
    pub fn expect_exit(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}\n{}", self.text(), self.stderr);
        self
    }

    /// Asserts that the command exited with status 2 and printed no answer. Returns its error
    /// message.
    #[track_caller]
    pub fn expect_error(self) -> String {
        let run = self.expect_exit(2);
        assert_eq!(run.text(), "");
        run.stderr
    }

    /// Returns the standard output as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Parses the standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Asserts that the command exited with status 0, and returns the rows of its JSON answer.
    #[track_caller]
    pub fn rows(self) -> Value {
        self.expect_exit(0).json()["rows"].take()
    }
}

/// Asserts that `text` contains each of `parts`.
#[track_caller]
pub fn assert_contains_all(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// Calls `attempt` until it returns a value. On a timeout, it panics with a message that names
/// `condition`.
#[track_caller]
pub fn eventually<T>(condition: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(outcome) = attempt() {
            return outcome;
        }
        assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting until {condition}");
        std::thread::park_timeout(Duration::from_millis(20));
    }
}

/// Sorts the rows of an answer, so that their order does not depend on which node or thread found
/// them.
pub fn sorted(rows: Value) -> Value {
    let Value::Array(mut rows) = rows else { panic!("{rows} is not a list") };
    rows.sort_by_cached_key(Value::to_string);
    rows.into()
}
