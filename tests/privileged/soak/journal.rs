//! The state that the soak test's threads share: the list of members, the log of operations, and
//! the violations found.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IteratorRandom;

use crate::support::*;

/// The pause between two operations of a client.
const CLIENT_PAUSE: Duration = Duration::from_millis(100);
/// The test stops early once it has found this many violations.
const MAX_VIOLATIONS: usize = 10;

/// Records every operation and fault of the soak test, and tells the clients when to stop.
pub struct Journal {
    started: Instant,
    file: Mutex<File>,
    /// The state directory of each member, by name. A client reaches a node through the socket
    /// there.
    pub state_dir_by_member: Mutex<BTreeMap<String, PathBuf>>,
    /// The number of recorded events of each kind.
    pub event_counts_by_kind: Mutex<BTreeMap<String, u64>>,
    pub violations: Mutex<Vec<String>>,
    should_clients_stop: AtomicBool,
}

impl Journal {
    pub fn new(path: &str) -> Self {
        Self {
            started: Instant::now(),
            file: File::create(path).unwrap().into(),
            state_dir_by_member: Mutex::default(),
            event_counts_by_kind: Mutex::default(),
            violations: Mutex::default(),
            should_clients_stop: AtomicBool::new(false),
        }
    }

    /// Returns the seconds since the test started.
    pub fn elapsed_seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Appends an event to the log file, and counts it.
    pub fn record_event(&self, kind: &str, details: Value) {
        *self.event_counts_by_kind.lock().entry(kind.into()).or_default() += 1;
        let line = format!(
            "{}\n",
            json!({"at": self.elapsed_seconds(), "kind": kind, "details": details})
        );
        self.file.lock().write_all(line.as_bytes()).unwrap();
    }

    pub fn total_event_count(&self) -> u64 {
        self.event_counts_by_kind.lock().values().sum()
    }

    pub fn event_count_of_kind(&self, kind: &str) -> u64 {
        self.event_counts_by_kind.lock().get(kind).copied().unwrap_or(0)
    }

    /// Records a violation if the result of a check is an error.
    pub fn record_violation_if_failed(&self, result: Result<(), String>) {
        if let Err(violation) = result {
            self.record_event("violation", json!(violation));
            self.violations.lock().push(format!("at {:.1} s: {violation}", self.elapsed_seconds()));
        }
    }

    /// Runs `glance` against a random member. Returns that member's name and the command's output.
    pub fn run_on_random_member(
        &self,
        rng: &mut Xoshiro256PlusPlus,
        args: &[&str],
    ) -> (String, CommandOutput) {
        let (name, state_dir) =
            self.state_dir_by_member.lock().clone().into_iter().choose(rng).unwrap();
        let run = CommandOutput::of(glance(args).env("GLANCE_STATE_DIR", state_dir));
        let has_normal_status = matches!(run.status, Some(0..=2));
        self.record_violation_if_failed(if has_normal_status {
            Ok(())
        } else {
            Err(format!("{args:?}: {}", run.stderr))
        });
        (name, run)
    }

    /// Pauses briefly to pace the caller, and then returns whether the test is still running.
    pub fn pause_and_check_still_running(&self) -> bool {
        std::thread::park_timeout(CLIENT_PAUSE);
        !self.should_clients_stop.load(Relaxed) && self.violations.lock().len() < MAX_VIOLATIONS
    }
}

/// A guard that stops the clients on drop, so that a failed assertion does not leave them running.
pub struct StopClientsOnDrop<'a>(pub &'a Journal);

impl Drop for StopClientsOnDrop<'_> {
    fn drop(&mut self) {
        self.0.should_clients_stop.store(true, Relaxed);
    }
}
