//! A thread pool for file system work, which survives system calls that never return.
//!
//! The threads share a stack of tasks. The caller acts as their supervisor and never touches the
//! file system itself, so it can abandon a thread that hangs on a dead mount and still answer.
//!
//! A pool starts with one thread and soon has one per core, which is best when everything is
//! cached. While its threads are found asleep in system calls, it doubles, to keep more reads in
//! flight. Tasks are
//! taken newest first, so a walk goes depth first and the stack stays small.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::debug;

use super::watchdog::{ThreadHeartbeat, ThreadMonitor};
use crate::query::{PathProblem, QueryError};

/// The supervisor polls its threads often at first, to size the pool quickly, and then slows to
/// [`MAX_POLL_INTERVAL`].
const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The number of threads in all the pools of this process.
static TOTAL_THREAD_COUNT: AtomicUsize = AtomicUsize::new(0);

/// The number of cores to use, at most 16. It is cached, since finding it out reads several files.
pub static CORE_COUNT: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(16));

/// The soft limit on open file descriptors of this process (`RLIMIT_NOFILE`).
pub static OPEN_FILE_LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.map_or(usize::MAX, |limit| limit as usize)
});

/// The work that a [`ThreadPool`] runs: the type of its tasks, and how to run one.
pub trait PoolJob: Send + Sync + Sized + 'static {
    type Task: Send;
    /// The buffers and other state that one thread keeps from task to task.
    type ThreadState;

    fn new_thread_state(&self) -> Self::ThreadState;

    /// Returns the root or path that the task belongs to. Once a system call hangs there, all tasks
    /// with the same failure domain are dropped.
    fn failure_domain<'a>(&'a self, task: &'a Self::Task) -> &'a [u8];

    fn run_task(&self, task: Self::Task, state: &mut Self::ThreadState, thread: &PoolThread<Self>);

    /// Returns the maximum number of threads that is useful while they wait for the disk.
    fn max_io_threads(&self) -> usize {
        16
    }
}

/// The state that the supervisor shares with the threads of its pool.
struct PoolState<J: PoolJob> {
    job: Arc<J>,
    stack: Mutex<TaskStack<J::Task>>,
    task_available: Condvar,
    supervisor_wakeup: Condvar,
    stopped: AtomicBool,
}

struct TaskStack<T> {
    tasks: Vec<T>,
    /// The number of tasks that threads are running, not counting abandoned threads.
    running_count: usize,
    hung_failure_domains: Vec<Arc<[u8]>>,
    is_wakeup_requested: bool,
    has_panicked: bool,
}

impl<T> TaskStack<T> {
    fn is_finished(&self) -> bool {
        self.tasks.is_empty() && self.running_count == 0
    }
}

impl<J: PoolJob> PoolState<J> {
    /// Adds the tasks that are not in a hung failure domain, and returns how many tasks are then
    /// waiting.
    fn push(&self, tasks: impl IntoIterator<Item = J::Task>) -> usize {
        let TaskStack { tasks: waiting, hung_failure_domains: hung_domains, .. } =
            &mut *self.stack.lock();
        let before = waiting.len();
        let is_in_hung_domain = |task: &J::Task| {
            hung_domains.iter().any(|domain| **domain == *self.job.failure_domain(task))
        };
        waiting.extend(tasks.into_iter().filter(|task| !is_in_hung_domain(task)));
        for _ in before..waiting.len() {
            if !self.task_available.notify_one() {
                break;
            }
        }
        waiting.len()
    }
}

/// The handle through which a running task adds more tasks, and learns that it should stop.
pub struct PoolThread<J: PoolJob> {
    shared: Arc<PoolState<J>>,
    pub heartbeat: Arc<ThreadHeartbeat>,
}

impl<J: PoolJob> PoolThread<J> {
    pub fn push_tasks(&self, tasks: impl IntoIterator<Item = J::Task>) {
        self.shared.push(tasks);
    }

    /// Returns whether the pool has shut down or has abandoned this thread.
    pub fn is_stopped(&self) -> bool {
        self.shared.stopped.load(Relaxed) || self.heartbeat.abandoned.load(Relaxed)
    }

    /// Makes [`ThreadPool::wait_briefly_and_supervise`] return early, so that the supervisor collects results.
    pub fn wake_supervisor(&self) {
        self.shared.stack.lock().is_wakeup_requested = true;
        self.shared.supervisor_wakeup.notify_one();
    }

    fn run(self) {
        self.heartbeat.attach_to_this_thread();
        let shared = &*self.shared;
        let mut state = shared.job.new_thread_state();
        let mut stack = shared.stack.lock();
        while !self.is_stopped() {
            let Some(task) = stack.tasks.pop() else {
                shared.task_available.wait(&mut stack);
                continue;
            };
            stack.running_count += 1;
            let work = AssertUnwindSafe(|| shared.job.run_task(task, &mut state, &self));
            let result = MutexGuard::unlocked(&mut stack, || catch_unwind(work));
            stack.has_panicked |= result.is_err();
            // The supervisor has already stopped counting the task of a thread that it abandoned.
            if !self.heartbeat.abandoned.load(Relaxed) {
                stack.running_count -= 1;
            }
            if stack.is_finished() {
                shared.supervisor_wakeup.notify_one();
            }
        }
        TOTAL_THREAD_COUNT.fetch_sub(1, Relaxed);
    }
}

/// A pool of threads that run the tasks of one job, as its supervisor sees it. Dropping the pool
/// tells the threads to stop, without waiting for them.
pub struct ThreadPool<J: PoolJob> {
    shared: Arc<PoolState<J>>,
    threads: Vec<ThreadMonitor>,
    hung_paths: Vec<PathProblem>,
    max_io_threads: Option<usize>,
    /// Whether any system call has returned since the pool last grew.
    has_progressed_since_last_growth: bool,
    poll_interval: Duration,
    next_poll: Instant,
}

impl<J: PoolJob> ThreadPool<J> {
    pub fn new(job: Arc<J>) -> Self {
        let stack = TaskStack {
            tasks: Vec::new(),
            running_count: 0,
            hung_failure_domains: Vec::new(),
            is_wakeup_requested: false,
            has_panicked: false,
        };
        let shared = PoolState {
            job,
            stack: Mutex::new(stack),
            task_available: Condvar::new(),
            supervisor_wakeup: Condvar::new(),
            stopped: AtomicBool::new(false),
        };
        Self {
            shared: Arc::new(shared),
            threads: Vec::new(),
            hung_paths: Vec::new(),
            max_io_threads: None,
            has_progressed_since_last_growth: false,
            poll_interval: FIRST_POLL_INTERVAL,
            next_poll: Instant::now() + FIRST_POLL_INTERVAL,
        }
    }

    /// Adds tasks, and starts the first thread if there is none yet.
    pub fn push_tasks(
        &mut self,
        tasks: impl IntoIterator<Item = J::Task>,
    ) -> Result<(), QueryError> {
        // One thread is enough for a small tree. The first poll adds the others.
        if self.shared.push(tasks) > 0 && self.threads.is_empty() {
            self.spawn_thread()
                .map_err(|error| QueryError::CannotStartThread(error.to_string()))?;
        }
        Ok(())
    }

    fn spawn_thread(&mut self) -> std::io::Result<()> {
        let thread = PoolThread { shared: self.shared.clone(), heartbeat: Arc::default() };
        let monitor = ThreadMonitor::new(thread.heartbeat.clone());
        std::thread::Builder::new().name("walk".into()).spawn(|| thread.run())?;
        TOTAL_THREAD_COUNT.fetch_add(1, Relaxed);
        self.threads.push(monitor);
        Ok(())
    }

    /// Waits for a few milliseconds at most, and returns whether every task is done. The caller
    /// must call this in a loop, since it also resizes the pool and detects hung threads.
    pub fn wait_briefly_and_supervise(&mut self, deadline: Option<Instant>) -> bool {
        let mut stack = self.shared.stack.lock();
        if !stack.is_finished() && !stack.is_wakeup_requested {
            let wake_at = deadline.map_or(self.next_poll, |deadline| deadline.min(self.next_poll));
            self.shared.supervisor_wakeup.wait_until(&mut stack, wake_at);
        }
        stack.is_wakeup_requested = false;
        let is_finished = stack.is_finished();
        let has_backlog = !stack.tasks.is_empty();
        drop(stack);
        if !is_finished && Instant::now() >= self.next_poll {
            self.poll_threads(has_backlog);
        }
        is_finished
    }

    /// Supervises the threads until every task is done or the deadline has passed.
    pub fn wait_until_done(&mut self, deadline: Option<Instant>) {
        while !self.wait_briefly_and_supervise(deadline)
            && deadline.is_none_or(|deadline| Instant::now() < deadline)
        {}
    }

    /// Checks each thread, abandons one that hangs, and adds threads if they would help.
    fn poll_threads(&mut self, has_backlog: bool) {
        let now = Instant::now();
        self.poll_interval = (self.poll_interval + self.poll_interval / 8).min(MAX_POLL_INTERVAL);
        self.next_poll = now + self.poll_interval;
        for thread in &mut self.threads {
            self.has_progressed_since_last_growth |= thread.poll_for_progress(now);
        }
        if let Some(index) = self.threads.iter().position(ThreadMonitor::is_hung) {
            self.abandon_hung_thread(index);
        }
        let target_size = self.target_size(has_backlog);
        while self.threads.len() < target_size && self.spawn_thread().is_ok() {
            self.has_progressed_since_last_growth = false;
        }
    }

    /// Returns how many threads the pool should have. It grows beyond one for each core only while
    /// tasks are waiting and sleeping threads leave a core idle.
    fn target_size(&mut self, has_backlog: bool) -> usize {
        let size = self.threads.len();
        if size < *CORE_COUNT {
            return *CORE_COUNT;
        }
        let asleep_count = self.threads.iter().filter(|thread| thread.is_asleep()).count();
        if !has_backlog || size - asleep_count >= *CORE_COUNT {
            return size;
        }
        // Each thread holds a few directories open, so the limit on open files also limits threads.
        let max_by_open_files = *OPEN_FILE_LIMIT / 8;
        if TOTAL_THREAD_COUNT.load(Relaxed) >= max_by_open_files.min(256) {
            return size;
        }
        let max_io_threads =
            *self.max_io_threads.get_or_insert_with(|| self.shared.job.max_io_threads());
        // Threads that are added while one is stuck tend to get stuck too, so only two are added
        // until a call returns.
        let max_size = if self.has_progressed_since_last_growth {
            max_io_threads.min(max_by_open_files)
        } else {
            *CORE_COUNT + 2
        };
        (size + asleep_count).min(max_size)
    }

    /// Abandons a hung thread, the other threads that are asleep under the same root or path (its
    /// failure domain), and all the waiting tasks there.
    fn abandon_hung_thread(&mut self, index: usize) {
        let failure_domain = self.threads[index].failure_domain();
        let mut stack = self.shared.stack.lock();
        let is_stuck_there = |thread: &mut ThreadMonitor| {
            thread.asleep_for().is_some() && thread.failure_domain() == failure_domain
        };
        // A thread in a system call is running a task, and cannot finish it while we hold the lock,
        // so the count stays right.
        for thread in self.threads.extract_if(.., is_stuck_there) {
            thread.heartbeat.abandoned.store(true, Relaxed);
            stack.running_count -= 1;
            self.hung_paths.push(thread.to_problem());
            thread.remember_if_stuck();
        }
        let dropped: Vec<J::Task> = stack
            .tasks
            .extract_if(.., |task| *self.shared.job.failure_domain(task) == *failure_domain)
            .collect();
        stack.hung_failure_domains.push(failure_domain);
        drop(stack);
        self.drop_in_background(dropped);
    }

    /// Drops tasks on a thread of their own. Tasks hold open directories, and even closing one can
    /// hang.
    fn drop_in_background(&self, tasks: Vec<J::Task>) {
        if tasks.is_empty() {
            return;
        }
        if let Err(error) = std::thread::Builder::new().spawn(move || drop(tasks)) {
            debug!(%error, "cannot start a thread, so the tasks were dropped on this one");
        }
    }

    /// Stops the threads, and returns the paths at which one hung or has been asleep for at least
    /// `slow_call_threshold`.
    pub fn shut_down(
        mut self,
        slow_call_threshold: Duration,
    ) -> Result<Vec<PathProblem>, QueryError> {
        if self.shared.stack.lock().has_panicked {
            return Err(QueryError::ThreadPanicked);
        }
        for thread in &self.threads {
            if thread.asleep_for().is_some_and(|asleep| asleep >= slow_call_threshold) {
                self.hung_paths.push(thread.to_problem());
            }
        }
        self.hung_paths.sort();
        self.hung_paths.dedup();
        Ok(std::mem::take(&mut self.hung_paths))
    }
}

impl<J: PoolJob> Drop for ThreadPool<J> {
    fn drop(&mut self) {
        let mut stack = self.shared.stack.lock();
        self.shared.stopped.store(true, Relaxed);
        let tasks = std::mem::take(&mut stack.tasks);
        drop(stack);
        self.shared.task_available.notify_all();
        self.drop_in_background(tasks);
        for thread in self.threads.drain(..) {
            thread.remember_if_stuck();
        }
    }
}
