//! Reads directory totals from the disk, in one parallel walk.
//!
//! The threads of the walk add up the entries that are directly in each directory. The supervisor
//! counts the tasks that each directory still waits for, and finishes it when there are none.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::plan::DirectoryTotalsPlan;
use super::rows::{DirectoryRowCollector, FinishedDirectory};
use super::sums::SubtreeTotals;
use crate::engine::walk::{
    DirHandle, DirLocation, DirReader, DirVisit, FileTree, PoolJob, PoolThread, ReadDirStatus,
    StartDir, ThreadPool, WalkContext, WalkControl, may_keep_dir_open,
};
use crate::query::{
    Column, Entry, EntryKind, InodeAttributes, PartialResult, Plan, QueryError, shorthand,
};

/// The supervisor is woken once this many tasks have ended.
const ENDED_TASKS_PER_WAKEUP: usize = 1024;
/// The threads pause while this many ended tasks wait for the supervisor, as they do if the caller
/// is slow to take its rows.
const MAX_WAITING_ENDED_TASKS: usize = 8 * ENDED_TASKS_PER_WAKEUP;

/// Returns the plan for the context of a [`DirectoryTotalsWalk`]. It selects every entry with all
/// its attributes, and has the budget of `plan`.
pub fn plan_for_walk(plan: &Plan) -> Plan {
    use Column::{Allocated, Atime, Ctime, Gid, Inode, Links, Mode, Mtime, Size, Uid};
    let columns = [Size, Allocated, Mtime, Ctime, Atime, Uid, Gid, Mode, Links, Inode];
    Plan { budget: plan.budget.clone(), ..shorthand::all_entries_plan(columns) }
}

/// A walk that passes each directory, with its totals, to a [`DirectoryRowCollector`].
pub struct DirectoryTotalsWalk<T: FileTree> {
    job: Arc<TotalsJob<T>>,
    pool: ThreadPool<TotalsJob<T>>,
}

impl<T: FileTree> DirectoryTotalsWalk<T> {
    /// Prepares a walk, and starts no thread yet. The context's plan must come from [`plan_for_walk`].
    pub fn new(context: WalkContext<T>, totals_plan: Arc<DirectoryTotalsPlan>) -> Self {
        let job = Arc::new(TotalsJob {
            context,
            totals_plan,
            entered_dir_count: AtomicU64::new(0),
            dirs_of_ended_tasks: Mutex::default(),
            supervisor_has_caught_up: Condvar::new(),
        });
        Self { pool: ThreadPool::new(job.clone()), job }
    }

    /// Reads these start directories. Returns false if it stopped before it had finished them all,
    /// because of a limit or because the answer needs no more rows.
    pub fn read_start_dirs(
        &mut self,
        starts: &[Arc<StartDir>],
        rows: &mut DirectoryRowCollector,
        control: &mut WalkControl<'_>,
    ) -> Result<bool, QueryError> {
        if starts.is_empty() {
            return Ok(true);
        }
        let conditions = &self.job.totals_plan.path_conditions;
        self.pool.push_tasks(starts.iter().rev().map(|start| {
            let is_counted =
                conditions.may_be_within_row(&start.display_path, start.depth_below_queried_path);
            let dir = UnfinishedDir::new(DirLocation::at_start(start), None, is_counted);
            TotalsTask::Enter(dir, None)
        }))?;
        loop {
            let is_finished = self.pool.wait_briefly_and_supervise(control.deadline);
            let dirs = std::mem::take(&mut *self.job.dirs_of_ended_tasks.lock());
            self.job.supervisor_has_caught_up.notify_all();
            for dir in dirs {
                count_ended_task(&dir, rows);
            }
            let wants_more_rows = rows.emit_rows_and_check_limits(control)?;
            if is_finished {
                return Ok(!self.job.has_exceeded_read_limit());
            }
            if !wants_more_rows || control.must_stop() {
                return Ok(false);
            }
        }
    }

    /// Stops the walk's threads, and returns a partial with its report and its cost, but no rows.
    pub fn shut_down_and_report(self) -> Result<PartialResult, QueryError> {
        self.job.context.shut_down_pool_and_report(self.pool)
    }
}

/// A directory for which not everything beneath it has been added up yet.
struct UnfinishedDir {
    location: Arc<DirLocation>,
    parent: Option<Arc<UnfinishedDir>>,
    /// Whether this directory, or one above it, may be a row. Otherwise its files need no `stat`.
    is_counted: bool,
    /// The number of its own tasks that have not ended, and of its unfinished subdirectories.
    pending_count: AtomicUsize,
    contents: Mutex<DirContents>,
}

/// What is known so far about an unfinished directory.
#[derive(Default)]
struct DirContents {
    /// The directory's own attributes. There are none if it has vanished or is not entered.
    attributes: Option<InodeAttributes>,
    beneath: SubtreeTotals,
    matched_subqueries_mask: u64,
}

impl UnfinishedDir {
    fn new(location: Arc<DirLocation>, parent: Option<Arc<Self>>, is_counted: bool) -> Arc<Self> {
        let pending_count = AtomicUsize::new(1);
        Arc::new(Self { location, parent, is_counted, pending_count, contents: Mutex::default() })
    }
}

impl Drop for UnfinishedDir {
    // The default drop would recurse as deep as the tree is, and could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut last_owned) = next.and_then(Arc::into_inner) {
            next = last_owned.parent.take();
        }
    }
}

/// Records that one task of a directory has ended, and finishes that directory and those above it
/// if they waited for nothing else.
fn count_ended_task(mut dir: &UnfinishedDir, rows: &mut DirectoryRowCollector) {
    while dir.pending_count.fetch_sub(1, SeqCst) == 1 {
        let DirContents { attributes, mut beneath, matched_subqueries_mask } =
            std::mem::take(&mut *dir.contents.lock());
        if let Some(attributes) = &attributes {
            let finished = FinishedDirectory {
                path: &dir.location.to_display_path(),
                depth: dir.location.depth,
                attributes,
                matched_subqueries_mask,
            };
            match &dir.parent {
                None => rows.add_start_dir(finished, beneath),
                Some(parent) => {
                    let matches = rows.add_subdir(finished, &mut beneath);
                    let mut contents = parent.contents.lock();
                    contents.matched_subqueries_mask |= matches;
                    contents.beneath.merge(beneath);
                    contents.beneath.add_entry(EntryKind::Dir, attributes);
                }
            }
        }
        let Some(parent) = &dir.parent else { return };
        dir = parent;
    }
}

/// The thread pool job of a walk for directory totals.
struct TotalsJob<T> {
    context: WalkContext<T>,
    totals_plan: Arc<DirectoryTotalsPlan>,
    /// The number of directories that threads have tried to enter, which `--max-dirs` limits.
    entered_dir_count: AtomicU64,
    /// The directory of each task that has ended, until the supervisor takes it.
    dirs_of_ended_tasks: Mutex<Vec<Arc<UnfinishedDir>>>,
    supervisor_has_caught_up: Condvar,
}

enum TotalsTask<T: FileTree> {
    /// Opens and reads a directory. The handle is that of its parent, if the parent was kept open.
    Enter(Arc<UnfinishedDir>, Option<Arc<DirHandle<T>>>),
    /// Reads the next batch of a large directory that is already open.
    ReadNextBatch(Arc<UnfinishedDir>, DirVisit<T>),
}

impl<T: FileTree> PoolJob for TotalsJob<T> {
    type Task = TotalsTask<T>;
    type ThreadState = DirReader;

    fn new_thread_state(&self) -> DirReader {
        DirReader::default()
    }

    fn failure_domain<'a>(&'a self, task: &'a TotalsTask<T>) -> &'a [u8] {
        let (TotalsTask::Enter(dir, _) | TotalsTask::ReadNextBatch(dir, _)) = task;
        &dir.location.start_dir.failure_domain
    }

    fn run_task(&self, task: TotalsTask<T>, reader: &mut DirReader, thread: &PoolThread<Self>) {
        let (dir, visit) = match task {
            TotalsTask::Enter(dir, parent) => {
                let earlier_dir_count = self.entered_dir_count.fetch_add(1, SeqCst);
                let max_dirs = self.context.plan.budget.max_dirs_read;
                if max_dirs.is_some_and(|max_dirs| earlier_dir_count >= max_dirs) {
                    return;
                }
                let sink = &mut |row: &Entry<'_>| {
                    dir.contents.lock().attributes = Some(*row.attributes);
                };
                let visit = reader.emit_own_row_and_open(
                    &self.context,
                    &thread.heartbeat,
                    dir.location.clone(),
                    parent,
                    Some(sink),
                );
                (dir, visit)
            }
            TotalsTask::ReadNextBatch(dir, visit) => {
                reader.set_current_dir(&visit.location, &thread.heartbeat);
                (dir, Some(visit))
            }
        };
        if let Some(visit) = visit {
            self.read_dir(&dir, visit, reader, thread);
        }
        // A task that was cut short is never reported, so no directory above it gets a total.
        if !thread.is_stopped() && !self.context.has_hit_stat_limit() {
            self.report_ended_task(dir, thread);
        }
    }

    fn max_io_threads(&self) -> usize {
        self.context.max_io_threads()
    }
}

impl<T: FileTree> TotalsJob<T> {
    /// Returns whether `--max-dirs` or `--max-stats` has kept something from being read.
    fn has_exceeded_read_limit(&self) -> bool {
        let max_dirs = self.context.plan.budget.max_dirs_read;
        self.context.has_hit_stat_limit()
            || max_dirs.is_some_and(|max_dirs| self.entered_dir_count.load(SeqCst) > max_dirs)
    }

    /// Reads a directory until it is done, or until the rest of it has been put on the task stack.
    fn read_dir(
        &self,
        dir: &Arc<UnfinishedDir>,
        mut visit: DirVisit<T>,
        reader: &mut DirReader,
        thread: &PoolThread<Self>,
    ) {
        let context = &self.context;
        while !thread.is_stopped() {
            let has_more =
                reader.read_batch(context, &thread.heartbeat, &visit) == ReadDirStatus::More;
            let should_fork = has_more && may_keep_dir_open();
            let fork = if should_fork { visit.fork_for_another_thread() } else { None };
            let is_last_batch_of_task = !has_more || fork.is_some();
            if let Some(fork) = fork {
                dir.pending_count.fetch_add(1, SeqCst);
                thread.push_tasks([TotalsTask::ReadNextBatch(dir.clone(), fork)]);
            }
            reader.classify_batch(context, &thread.heartbeat, &visit);
            self.queue_subdirs(dir, &visit, reader, thread);
            if dir.is_counted {
                reader.fetch_attributes(context, &thread.heartbeat, &mut visit);
                self.add_fetched_entries(dir, reader);
            }
            if is_last_batch_of_task {
                return;
            }
        }
    }

    /// Adds a task for each subdirectory in the reader's batch that could change the answer.
    fn queue_subdirs(
        &self,
        dir: &Arc<UnfinishedDir>,
        visit: &DirVisit<T>,
        reader: &mut DirReader,
        thread: &PoolThread<Self>,
    ) {
        let conditions = &self.totals_plan.path_conditions;
        let handle = may_keep_dir_open().then_some(&visit.handle);
        let mut tasks = Vec::new();
        for location in reader.subdirs.drain(..).rev() {
            let mut is_counted = dir.is_counted;
            if !is_counted {
                let path = location.to_display_path();
                is_counted = conditions.may_be_row(&path, location.depth);
                if !is_counted && !conditions.may_have_rows_below(&path, location.depth) {
                    continue;
                }
            }
            let subdir = UnfinishedDir::new(location, Some(dir.clone()), is_counted);
            tasks.push(TotalsTask::Enter(subdir, handle.cloned()));
        }
        if !tasks.is_empty() {
            dir.pending_count.fetch_add(tasks.len(), SeqCst);
            thread.push_tasks(tasks);
        }
    }

    /// Adds the entries of the reader's batch that are not directories to the directory's totals.
    fn add_fetched_entries(&self, dir: &UnfinishedDir, reader: &mut DirReader) {
        let mut totals = SubtreeTotals::default();
        let mut matches = 0;
        reader.emit_rows(&self.context, &mut |entry: &Entry<'_>| {
            totals.add_entry(entry.kind, entry.attributes);
            matches |= self.totals_plan.subqueries_matching(entry, !matches);
        });
        let mut contents = dir.contents.lock();
        contents.beneath.merge(totals);
        contents.matched_subqueries_mask |= matches;
    }

    /// Passes the directory of an ended task to the supervisor, and waits first if that is far behind.
    fn report_ended_task(&self, dir: Arc<UnfinishedDir>, thread: &PoolThread<Self>) {
        let mut dirs = self.dirs_of_ended_tasks.lock();
        while dirs.len() >= MAX_WAITING_ENDED_TASKS && !thread.is_stopped() {
            self.supervisor_has_caught_up.wait_for(&mut dirs, Duration::from_millis(100));
        }
        dirs.push(dir);
        if dirs.len() == ENDED_TASKS_PER_WAKEUP {
            thread.wake_supervisor();
        }
    }
}
