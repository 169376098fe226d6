//! Computes the exact answer to a plan by reading, in parallel, every directory that may hold a
//! matching row.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::reader::{DirHandle, DirVisit, may_keep_dir_open};
use super::{
    DirLocation, DirReader, FileTree, PoolJob, PoolThread, ReadDirStatus, ThreadCollectors,
    ThreadPool, WalkContext, WalkControl,
};
use crate::query::{Collector, Entry, HardLinkCounting, PackedRows, PartialResult, QueryError};

/// Streamed rows are sent to the caller once they take this many bytes, and otherwise every few
/// milliseconds.
const ROW_BATCH_BYTES: usize = 64 << 10;
/// Once this many bytes of rows are waiting, the threads pause until the caller has taken them.
const MAX_OUTBOX_BYTES: usize = 4 * ROW_BATCH_BYTES;

/// Walks all the start paths of `context`. If the caller or the deadline stops it early, the
/// returned partial is marked as inexact.
pub fn run_full_walk<T: FileTree>(
    context: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let plan = &context.plan;
    let job = Arc::new(WalkJob {
        context: context.clone(),
        collectors: ThreadCollectors::new(plan),
        row_outbox: Mutex::default(),
        outbox_has_room: Condvar::new(),
    });
    let mut pool = ThreadPool::new(job.clone());
    let starts = context.start_dirs.iter().rev().map(DirLocation::at_start);
    pool.push_tasks(starts.map(|location| WalkTask::Enter(location, None)))?;
    let mut rows_left = plan.max_streamed_rows();
    let is_complete = loop {
        let is_finished = pool.wait_briefly_and_supervise(control.deadline);
        let mut rows = std::mem::take(&mut *job.row_outbox.lock());
        job.outbox_has_room.notify_all();
        rows.truncate(rows_left as usize, plan.output_columns.len());
        rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (control.emit_rows)(rows);
        }
        job.collectors.check_memory_limit()?;
        if is_finished || rows_left == 0 {
            break true;
        } else if control.must_stop() {
            break false;
        }
    };
    let mut partial = context.shut_down_pool_and_report(pool)?;
    partial.merge(job.collectors.take_partial(HardLinkCounting::Once)?, plan)?;
    if !is_complete {
        partial.mark_stopped_early();
    }
    Ok(partial)
}

/// The thread pool job of a full walk.
struct WalkJob<T> {
    context: Arc<WalkContext<T>>,
    collectors: ThreadCollectors,
    /// The streamed rows that wait for the supervisor to pass them to the caller.
    row_outbox: Mutex<PackedRows>,
    outbox_has_room: Condvar,
}

enum WalkTask<T: FileTree> {
    /// Opens and reads a directory. The handle is that of its parent, if the parent was kept open.
    Enter(Arc<DirLocation>, Option<Arc<DirHandle<T>>>),
    /// Reads the next batch of a large directory that is already open.
    ReadNextBatch(DirVisit<T>),
}

struct WalkThreadState {
    reader: DirReader,
    collector: Arc<Mutex<Collector>>,
}

impl<T: FileTree> PoolJob for WalkJob<T> {
    type Task = WalkTask<T>;
    type ThreadState = WalkThreadState;

    fn new_thread_state(&self) -> WalkThreadState {
        WalkThreadState { reader: DirReader::default(), collector: self.collectors.add_collector() }
    }

    fn failure_domain<'a>(&'a self, task: &'a WalkTask<T>) -> &'a [u8] {
        let location = match task {
            WalkTask::Enter(location, _) => location,
            WalkTask::ReadNextBatch(visit) => &visit.location,
        };
        &location.start_dir.failure_domain
    }

    fn run_task(&self, task: WalkTask<T>, state: &mut WalkThreadState, thread: &PoolThread<Self>) {
        let WalkThreadState { reader, collector } = state;
        let visit = match task {
            WalkTask::Enter(location, parent) => {
                let sink = &mut |row: &Entry<'_>| collector.lock().add_entry(row);
                reader.emit_own_row_and_open(
                    &self.context,
                    &thread.heartbeat,
                    location,
                    parent,
                    Some(sink),
                )
            }
            WalkTask::ReadNextBatch(visit) => {
                reader.set_current_dir(&visit.location, &thread.heartbeat);
                Some(visit)
            }
        };
        if let Some(visit) = visit {
            self.read_dir(visit, reader, collector, thread);
        }
        self.send_rows(&mut collector.lock().unsent_rows, thread);
    }

    fn max_io_threads(&self) -> usize {
        self.context.max_io_threads()
    }
}

impl<T: FileTree> WalkJob<T> {
    /// Reads a directory until it is done, or until the rest of it has been put on the task stack.
    fn read_dir(
        &self,
        mut visit: DirVisit<T>,
        reader: &mut DirReader,
        collector: &Mutex<Collector>,
        thread: &PoolThread<Self>,
    ) {
        let context = &*self.context;
        let heartbeat = &*thread.heartbeat;
        while !thread.is_stopped() {
            let status = reader.read_batch(context, heartbeat, &visit);
            // The rest of a large directory goes on the stack beneath this batch's subdirectories.
            // That lets other threads continue it, and keeps the stack short.
            let should_requeue = status == ReadDirStatus::More && may_keep_dir_open();
            let fork = if should_requeue { visit.fork_for_another_thread() } else { None };
            let is_forked = fork.is_some();
            if let Some(fork) = fork {
                thread.push_tasks([WalkTask::ReadNextBatch(fork)]);
            }
            reader.classify_batch(context, heartbeat, &visit);
            let has_subdirs = !reader.subdirs.is_empty();
            let parent = (has_subdirs && may_keep_dir_open()).then(|| visit.handle.clone());
            let enter = |location| WalkTask::Enter(location, parent.clone());
            if has_subdirs && (is_forked || !should_requeue) {
                thread.push_tasks(reader.subdirs.drain(..).rev().map(enter));
            }
            reader.fetch_attributes(context, heartbeat, &mut visit);
            let mut collector = collector.lock();
            let mut sink = |row: &Entry<'_>| {
                collector.add_entry(row);
                if collector.unsent_rows.byte_len() >= ROW_BATCH_BYTES {
                    self.send_rows(&mut collector.unsent_rows, thread);
                }
            };
            reader.emit_rows(context, &mut sink);
            if status == ReadDirStatus::Done {
                reader.emit_deferred_dir_row(context, &visit, &mut sink);
                return;
            }
            if is_forked {
                return;
            }
            if should_requeue {
                // A visit that evaluates `EXISTS` cannot be forked, so it is queued only here, after its batch.
                let rest = std::iter::once(WalkTask::ReadNextBatch(visit));
                thread.push_tasks(rest.chain(reader.subdirs.drain(..).map(enter)));
                return;
            }
        }
    }

    /// Moves `rows` to the outbox, and waits first if the outbox is full.
    fn send_rows(&self, rows: &mut PackedRows, thread: &PoolThread<Self>) {
        if rows.is_empty() {
            return;
        }
        let mut outbox = self.row_outbox.lock();
        while outbox.byte_len() >= MAX_OUTBOX_BYTES {
            if thread.is_stopped() {
                *rows = PackedRows::default();
                return;
            }
            self.outbox_has_room.wait_for(&mut outbox, Duration::from_millis(100));
        }
        let was_below_batch_size = outbox.byte_len() < ROW_BATCH_BYTES;
        outbox.append(rows);
        if was_below_batch_size && outbox.byte_len() >= ROW_BATCH_BYTES {
            thread.wake_supervisor();
        }
    }
}
