//! Bounds the time that each step of an explanation takes, and each call that might hang.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::base::timed_calls::TimeoutCallRunner;
use crate::engine::walk::{HANG_TIMEOUT, WalkControl};
use crate::query::{Answer, PathProblem};

/// A call gets this long even when the query's time is up, since most return in microseconds.
const MIN_CALL_TIMEOUT: Duration = Duration::from_millis(50);

/// The time that is left for the work on one file system.
#[derive(Clone)]
pub struct TimeLimit {
    pub deadline: Option<Instant>,
    is_cancelled: Arc<AtomicBool>,
    /// Whether a call on the file system has hung. All further steps are then skipped, so that the
    /// query waits for it only once.
    has_hung: Arc<AtomicBool>,
}

impl TimeLimit {
    pub fn new(deadline: Option<Instant>, is_cancelled: Arc<AtomicBool>) -> Self {
        Self { deadline, is_cancelled, has_hung: Arc::default() }
    }

    /// Returns the same limit for a file system that has not been seen to hang.
    pub fn for_another_file_system(&self) -> Self {
        Self::new(self.deadline, self.is_cancelled.clone())
    }

    pub fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Returns a limit of this fraction of the time that is left, or no limit if there is none.
    pub fn fraction(&self, fraction: f64) -> Self {
        let deadline = self.time_left().map(|left| Instant::now() + left.mul_f64(fraction));
        Self { deadline, ..self.clone() }
    }

    /// Returns a limit of this fraction of the time that is left, or of `default` if the query has
    /// no time limit.
    pub(super) fn fraction_or(&self, fraction: f64, default: Duration) -> Self {
        let deadline = self.fraction(fraction).deadline.unwrap_or(Instant::now() + default);
        Self { deadline: Some(deadline), ..self.clone() }
    }

    /// Returns whether the work is to stop for another reason than the deadline.
    pub fn is_interrupted(&self) -> bool {
        self.is_cancelled.load(Relaxed) || self.has_hung()
    }

    pub fn is_over(&self) -> bool {
        self.is_interrupted() || self.time_left() == Some(Duration::ZERO)
    }

    pub fn has_hung(&self) -> bool {
        self.has_hung.load(Relaxed)
    }

    fn record_hang(&self) {
        self.has_hung.store(true, Relaxed);
    }

    /// Takes note if the walk that gave this answer met a call that hung.
    pub fn record_hang_in(&self, answer: &Answer) {
        let mut problems =
            answer.node_reports.iter().flat_map(|report| &report.listed_path_problems);
        if problems.any(|problem| problem.reason == PathProblem::HUNG_FILE_SYSTEM_REASON) {
            self.record_hang();
        }
    }

    /// Runs a walk that streams no rows and shows no estimates, and stops it at this limit.
    pub fn control_walk<T>(&self, walk: impl FnOnce(&mut WalkControl<'_>) -> T) -> T {
        walk(&mut WalkControl {
            deadline: self.deadline,
            is_stopped: &|| self.is_interrupted(),
            emit_rows: &mut |_| {},
            on_running_estimate: &mut |_| true,
        })
    }

    /// Makes a few system calls on another thread, and gives up on them if they hang.
    pub(super) fn call<T: Send + 'static>(
        &self,
        calls: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.has_hung() {
            return Err(timed_out());
        }
        let time_left = self.time_left().unwrap_or(HANG_TIMEOUT);
        let timeout = time_left.clamp(MIN_CALL_TIMEOUT, HANG_TIMEOUT);
        let result = TimeoutCallRunner::default().run(timeout, calls);
        if result.is_err() && timeout == HANG_TIMEOUT {
            self.record_hang();
        }
        result.map_err(|_| timed_out())?
    }

    /// Runs a loop of system calls on another thread. The loop must end once the limit that it is
    /// given is over. If it is stuck in a call at that time, it is abandoned.
    pub(super) fn run_loop<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.is_over() {
            return Err(timed_out());
        }
        let limit = self.clone();
        let timeout = self.time_left().unwrap_or(HANG_TIMEOUT) + MIN_CALL_TIMEOUT;
        TimeoutCallRunner::default().run(timeout, move || work(&limit)).map_err(|_| timed_out())?
    }
}

pub(super) fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the time was up")
}
