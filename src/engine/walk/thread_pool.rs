//! Threads that share a stack of tasks, under a supervisor that never touches the file system.
//!
//! A crew starts with a thread per core, which is best when everything is cached. While its
//! threads are found asleep in calls it doubles, to keep more reads in flight. Tasks are taken
//! newest first, so a walk goes depth first and the stack stays small.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::watchdog::{Observation, Watch};
use crate::query::{Problem, QueryError};

/// The supervisor looks often at first, to size the crew, and then less so.
const FIRST_LOOK: Duration = Duration::from_millis(2);
const SLOWEST_LOOK: Duration = Duration::from_millis(20);

/// The threads of all crews in the process.
static THREADS: AtomicUsize = AtomicUsize::new(0);

/// Finding this out reads several files, so it is done once.
pub static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(16));

pub static DESCRIPTORS: LazyLock<usize> = LazyLock::new(|| {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.map_or(usize::MAX, |limit| limit as usize)
});

pub trait Job: Send + Sync + Sized + 'static {
    type Task: Send;
    /// What one thread keeps from task to task.
    type Scratch;

    fn scratch(&self) -> Self::Scratch;

    /// Once a call hangs, all tasks in its area are dropped.
    fn area<'a>(&'a self, task: &'a Self::Task) -> &'a [u8];

    fn work(&self, task: Self::Task, scratch: &mut Self::Scratch, hand: &Hand<Self>);

    /// The most threads that are of any use while they wait for the disk.
    fn most_in_flight(&self) -> usize {
        16
    }
}

struct Shared<J: Job> {
    job: Arc<J>,
    stack: Mutex<Stack<J::Task>>,
    has_work: Condvar,
    has_news: Condvar,
    stopped: AtomicBool,
}

struct Stack<T> {
    tasks: Vec<T>,
    /// How many tasks are in hand, not counting those of abandoned threads.
    in_hand: usize,
    hung_areas: Vec<Arc<[u8]>>,
    has_news: bool,
    has_panicked: bool,
}

impl<T> Stack<T> {
    fn is_finished(&self) -> bool {
        self.tasks.is_empty() && self.in_hand == 0
    }
}

impl<J: Job> Shared<J> {
    /// Returns how many tasks now wait.
    fn push(&self, tasks: impl IntoIterator<Item = J::Task>) -> usize {
        let Stack { tasks: waiting, hung_areas, .. } = &mut *self.stack.lock();
        let before = waiting.len();
        waiting.extend(
            tasks
                .into_iter()
                .filter(|task| !hung_areas.iter().any(|area| **area == *self.job.area(task))),
        );
        for _ in before..waiting.len() {
            if !self.has_work.notify_one() {
                break;
            }
        }
        waiting.len()
    }
}

/// A thread's link to its crew.
pub struct Hand<J: Job> {
    shared: Arc<Shared<J>>,
    pub watch: Arc<Watch>,
}

impl<J: Job> Hand<J> {
    pub fn push(&self, tasks: impl IntoIterator<Item = J::Task>) {
        self.shared.push(tasks);
    }

    pub fn is_stopped(&self) -> bool {
        self.shared.stopped.load(Relaxed) || self.watch.abandoned.load(Relaxed)
    }

    /// Ends the supervisor's wait early.
    pub fn wake_supervisor(&self) {
        self.shared.stack.lock().has_news = true;
        self.shared.has_news.notify_one();
    }

    fn run(self) {
        self.watch.attach_to_this_thread();
        let shared = &*self.shared;
        let mut scratch = shared.job.scratch();
        let mut stack = shared.stack.lock();
        while !self.is_stopped() {
            let Some(task) = stack.tasks.pop() else {
                shared.has_work.wait(&mut stack);
                continue;
            };
            stack.in_hand += 1;
            let work = AssertUnwindSafe(|| shared.job.work(task, &mut scratch, &self));
            stack.has_panicked |=
                parking_lot::MutexGuard::unlocked(&mut stack, || catch_unwind(work)).is_err();
            stack.in_hand -= usize::from(!self.watch.abandoned.load(Relaxed));
            if stack.is_finished() {
                shared.has_news.notify_one();
            }
        }
        THREADS.fetch_sub(1, Relaxed);
    }
}

/// The supervisor's end. Dropping it stops the threads, without waiting for them.
pub struct Crew<J: Job> {
    shared: Arc<Shared<J>>,
    threads: Vec<Observation>,
    hung: Vec<Problem>,
    most_in_flight: Option<usize>,
    /// Whether any call has returned since the crew last grew.
    has_moved: bool,
    look_every: Duration,
    next_look: Instant,
}

impl<J: Job> Crew<J> {
    pub fn new(job: Arc<J>) -> Self {
        let stack = Stack {
            tasks: Vec::new(),
            in_hand: 0,
            hung_areas: Vec::new(),
            has_news: false,
            has_panicked: false,
        };
        let shared = Shared {
            job,
            stack: Mutex::new(stack),
            has_work: Condvar::new(),
            has_news: Condvar::new(),
            stopped: AtomicBool::new(false),
        };
        Self {
            shared: Arc::new(shared),
            threads: Vec::new(),
            hung: Vec::new(),
            most_in_flight: None,
            has_moved: false,
            look_every: FIRST_LOOK,
            next_look: Instant::now() + FIRST_LOOK,
        }
    }

    pub fn push(&mut self, tasks: impl IntoIterator<Item = J::Task>) -> Result<(), QueryError> {
        // One thread is enough for a small tree. The first look adds the others.
        if self.shared.push(tasks) > 0 && self.threads.is_empty() {
            self.hire()
                .map_err(|error| QueryError::Failed(format!("cannot start a thread: {error}")))?;
        }
        Ok(())
    }

    fn hire(&mut self) -> std::io::Result<()> {
        let hand = Hand { shared: self.shared.clone(), watch: Arc::default() };
        let observation = Observation::new(hand.watch.clone());
        std::thread::Builder::new().name("walk".into()).spawn(|| hand.run())?;
        THREADS.fetch_add(1, Relaxed);
        self.threads.push(observation);
        Ok(())
    }

    /// Waits a few milliseconds at most, and says whether every task is done.
    pub fn wait(&mut self, deadline: Option<Instant>) -> bool {
        let mut stack = self.shared.stack.lock();
        if !stack.is_finished() && !stack.has_news {
            self.shared.has_news.wait_until(
                &mut stack,
                deadline.map_or(self.next_look, |deadline| deadline.min(self.next_look)),
            );
        }
        stack.has_news = false;
        let (is_finished, has_backlog) = (stack.is_finished(), !stack.tasks.is_empty());
        drop(stack);
        if !is_finished && Instant::now() >= self.next_look {
            self.look(has_backlog);
        }
        is_finished
    }

    fn look(&mut self, has_backlog: bool) {
        let now = Instant::now();
        self.look_every = (self.look_every + self.look_every / 8).min(SLOWEST_LOOK);
        self.next_look = now + self.look_every;
        for thread in &mut self.threads {
            self.has_moved |= thread.update(now);
        }
        if let Some(position) = self.threads.iter().position(Observation::is_hung) {
            self.abandon(position);
        }
        let asleep = self.threads.iter().filter(|thread| thread.is_asleep()).count();
        let size = self.threads.len();
        let wanted = if size < *CORES {
            *CORES
        } else if has_backlog
            && size - asleep < *CORES
            && THREADS.load(Relaxed) < (*DESCRIPTORS / 8).min(256)
        {
            // Threads that are sent after one that is stuck get stuck too, so only a few are.
            let most = *self.most_in_flight.get_or_insert_with(|| self.shared.job.most_in_flight());
            (size + asleep).min(if self.has_moved {
                most.min(*DESCRIPTORS / 8)
            } else {
                *CORES + 2
            })
        } else {
            size
        };
        while self.threads.len() < wanted && self.hire().is_ok() {
            self.has_moved = false;
        }
    }

    /// Gives up on a hung thread, on its area, and on the other threads that are asleep there.
    fn abandon(&mut self, position: usize) {
        let area = self.threads[position].area();
        let mut stack = self.shared.stack.lock();
        let is_lost =
            |thread: &mut Observation| thread.asleep_for().is_some() && thread.area() == area;
        // A thread that is in a call has a task in hand, and needs the lock to put it down.
        for thread in self.threads.extract_if(.., is_lost) {
            thread.watch.abandoned.store(true, Relaxed);
            stack.in_hand -= 1;
            self.hung.push(thread.problem());
            thread.leave_behind();
        }
        let dropped: Vec<J::Task> =
            stack.tasks.extract_if(.., |task| *self.shared.job.area(task) == *area).collect();
        stack.hung_areas.push(area);
        drop(stack);
        self.dispose_of(dropped);
    }

    /// Tasks hold open directories, and even closing one can hang.
    fn dispose_of(&self, tasks: Vec<J::Task>) {
        if !tasks.is_empty() {
            let _detached = std::thread::Builder::new().spawn(move || drop(tasks));
        }
    }

    /// Stops the threads, and names the places where one hung or has slept for `suspicious`.
    pub fn disband(mut self, suspicious: Duration) -> Result<Vec<Problem>, QueryError> {
        if self.shared.stack.lock().has_panicked {
            return Err(QueryError::Failed(
                "a thread of the walk failed, which is a bug in Glance".into(),
            ));
        }
        let slow = self
            .threads
            .iter()
            .filter(|thread| thread.asleep_for().is_some_and(|asleep| asleep >= suspicious));
        self.hung.extend(slow.map(Observation::problem));
        self.hung.sort();
        self.hung.dedup();
        Ok(std::mem::take(&mut self.hung))
    }
}

impl<J: Job> Drop for Crew<J> {
    fn drop(&mut self) {
        let mut stack = self.shared.stack.lock();
        self.shared.stopped.store(true, Relaxed);
        let tasks = std::mem::take(&mut stack.tasks);
        drop(stack);
        self.shared.has_work.notify_all();
        self.dispose_of(tasks);
        self.threads.drain(..).for_each(Observation::leave_behind);
    }
}
