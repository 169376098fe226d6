//! Detects threads that are stuck in a file system call, and tells them from threads that are
//! merely busy.
//!
//! A call into a dead mount cannot be interrupted. The stuck thread is abandoned and remembered, so
//! that later queries skip that root or path at once, instead of each losing another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::query::PathProblem;

/// How long one system call may sleep before its file system counts as hung.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(4);
/// The reason that an answer gives for a path at which a system call hung.
pub const NOT_RESPONDING: &str = PathProblem::HUNG_FILE_SYSTEM_REASON;

/// The threads that were still asleep in a system call when their query ended.
static STUCK_THREADS: Mutex<Vec<ThreadMonitor>> = Mutex::new(Vec::new());

/// Shows the supervisor which path one thread is working on, and whether its system calls return.
/// It is aligned so that two threads' counters never share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct ThreadHeartbeat {
    /// Increases before and after each system call, so it is odd during a call.
    syscall_entry_exit_counter: AtomicU64,
    thread_id: AtomicI32,
    location: Mutex<ThreadLocation>,
    /// Whether the supervisor has given up on this thread, which then exits once its call returns.
    pub abandoned: AtomicBool,
}

/// The path that a thread is working on, and its failure domain: the root or path that the query
/// gives up on if the thread hangs.
#[derive(Default)]
struct ThreadLocation {
    failure_domain: Arc<[u8]>,
    path: Vec<u8>,
}

impl ThreadHeartbeat {
    pub fn attach_to_this_thread(&self) {
        self.thread_id.store(rustix::thread::gettid().as_raw_pid(), Relaxed);
    }

    /// Records the path that the thread is about to work on, to be reported if it hangs.
    pub fn set_location(&self, failure_domain: &Arc<[u8]>, path: &[u8]) {
        let mut location = self.location.lock();
        if !Arc::ptr_eq(&location.failure_domain, failure_domain) {
            location.failure_domain = failure_domain.clone();
        }
        path.clone_into(&mut location.path);
    }

    /// Runs a system call that might never return, so that the supervisor can tell if it hangs.
    pub fn run_monitored_syscall<R>(&self, call: impl FnOnce() -> R) -> R {
        let call_counter = self.syscall_entry_exit_counter.load(Relaxed);
        self.syscall_entry_exit_counter.store(call_counter + 1, Relaxed);
        let result = call();
        self.syscall_entry_exit_counter.store(call_counter + 2, Relaxed);
        result
    }

    /// Returns whether the kernel shows the thread as asleep, rather than running or waiting for a
    /// core.
    fn is_asleep(&self) -> bool {
        let stat_path = format!("/proc/self/task/{}/stat", self.thread_id.load(Relaxed));
        let Ok(stat) = std::fs::read(stat_path) else { return true };
        // The state is the letter after the thread's name, which is in parentheses.
        let state = memchr::memrchr(b')', &stat).and_then(|name_end| stat.get(name_end + 2));
        state != Some(&b'R')
    }
}

/// The supervisor's record of what it last saw of one thread.
pub struct ThreadMonitor {
    pub heartbeat: Arc<ThreadHeartbeat>,
    last_call_counter: u64,
    /// When the thread was first seen asleep in its current system call.
    asleep_since: Option<Instant>,
}

impl ThreadMonitor {
    pub fn new(heartbeat: Arc<ThreadHeartbeat>) -> Self {
        Self { heartbeat, last_call_counter: 0, asleep_since: None }
    }

    /// Checks the thread again, and returns whether it has made progress since the last check.
    pub fn poll_for_progress(&mut self, now: Instant) -> bool {
        let call_counter = self.heartbeat.syscall_entry_exit_counter.load(Relaxed);
        let has_progressed = call_counter != self.last_call_counter;
        self.last_call_counter = call_counter;
        let is_in_call = call_counter % 2 == 1;
        if !is_in_call || !self.heartbeat.is_asleep() {
            self.asleep_since = None;
        } else if has_progressed || self.asleep_since.is_none() {
            self.asleep_since = Some(now);
        }
        has_progressed
    }

    /// Returns whether the thread was asleep in a system call at the last check.
    pub fn is_asleep(&self) -> bool {
        self.asleep_since.is_some()
    }

    /// Returns how long the thread has been asleep in its current system call, if it is in one.
    pub fn asleep_for(&self) -> Option<Duration> {
        let asleep_since = self.asleep_since?;
        let is_in_same_call =
            self.heartbeat.syscall_entry_exit_counter.load(Relaxed) == self.last_call_counter;
        is_in_same_call.then(|| asleep_since.elapsed())
    }

    pub fn is_hung(&self) -> bool {
        self.asleep_for().is_some_and(|asleep| asleep >= HANG_TIMEOUT)
    }

    pub fn failure_domain(&self) -> Arc<[u8]> {
        self.heartbeat.location.lock().failure_domain.clone()
    }

    pub fn to_problem(&self) -> PathProblem {
        PathProblem {
            path: self.heartbeat.location.lock().path.clone(),
            reason: NOT_RESPONDING.into(),
        }
    }

    /// Adds the thread to [`STUCK_THREADS`] if it is asleep in a system call. It stays there until
    /// that call returns.
    pub fn remember_if_stuck(self) {
        if self.asleep_for().is_some() {
            STUCK_THREADS.lock().push(self);
        }
    }
}

/// Returns whether a thread of an earlier query is still stuck in a system call under this root or
/// path.
pub fn is_failure_domain_hung(failure_domain: &[u8]) -> bool {
    let mut threads = STUCK_THREADS.lock();
    threads.retain(|thread| thread.asleep_for().is_some());
    threads.iter().any(|thread| thread.is_hung() && *thread.failure_domain() == *failure_domain)
}
