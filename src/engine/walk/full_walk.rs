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
use crate::query::{Collector, Entry, HardLinkCharging, PackedRows, Partial, QueryError};

/// Streamed rows are sent to the caller once they take this many bytes, and otherwise every few
/// milliseconds.
const ROW_BATCH_BYTES: usize = 64 << 10;
/// Once this many bytes of rows are waiting, the threads pause until the caller has taken them.
const MAX_OUTBOX_BYTES: usize = 4 * ROW_BATCH_BYTES;

/// Walks all the start paths of `context`. If the caller or the deadline stops it early, the
/// returned partial is marked as inexact.
pub fn run_full_walk<T: FileTree>(
    survey: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let plan = &survey.plan;
    let walk = Arc::new(WalkJob {
        context: survey.clone(),
        collectors: ThreadCollectors::new(plan),
        outbox: Mutex::default(),
        has_room: Condvar::new(),
    });
    let mut crew = ThreadPool::new(walk.clone());
    crew.push(
        survey.starts.iter().rev().map(|start| WalkTask::Enter(DirLocation::at_start(start), None)),
    )?;
    let mut rows_left = plan.max_streamed_rows();
    let is_whole = loop {
        let is_finished = crew.wait(control.deadline);
        let mut rows = std::mem::take(&mut *walk.outbox.lock());
        walk.has_room.notify_all();
        rows.truncate(rows_left as usize, plan.outputs.len());
        rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (control.emit_rows)(rows);
        }
        walk.collectors.check_memory_limit()?;
        if is_finished || rows_left == 0 {
            break true;
        } else if control.must_stop() {
            break false;
        }
    };
    let mut partial = survey.finish(crew)?;
    partial.merge(walk.collectors.take_partial(HardLinkCharging::Once)?, plan)?;
    if !is_whole {
        partial.mark_stopped_early();
    }
    Ok(partial)
}

/// The thread pool job of a full walk.
struct WalkJob<T> {
    context: Arc<WalkContext<T>>,
    collectors: ThreadCollectors,
    /// The streamed rows that wait for the supervisor to pass them to the caller.
    outbox: Mutex<PackedRows>,
    has_room: Condvar,
}

enum WalkTask<T: FileTree> {
    /// Opens and reads a directory. The handle is that of its parent, if the parent was kept open.
    Enter(Arc<DirLocation>, Option<Arc<DirHandle<T>>>),
    /// Reads the next batch of a large directory that is already open.
    Continue(DirVisit<T>),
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
        let (WalkTask::Enter(place, _) | WalkTask::Continue(DirVisit { location: place, .. })) =
            task;
        &place.start.failure_domain
    }

    fn run_task(&self, task: WalkTask<T>, scratch: &mut WalkThreadState, hand: &PoolThread<Self>) {
        let WalkThreadState { reader, collector } = scratch;
        let visit = match task {
            WalkTask::Enter(place, parent) => {
                let sink = &mut |row: &Entry<'_>| collector.lock().add(row);
                reader.enter(&self.context, &hand.heartbeat, place, parent, Some(sink))
            }
            WalkTask::Continue(visit) => {
                reader.set_current_dir(&visit.location, &hand.heartbeat);
                Some(visit)
            }
        };
        if let Some(visit) = visit {
            self.read(visit, reader, collector, hand);
        }
        self.send_rows(&mut collector.lock().rows, hand);
    }

    fn max_io_threads(&self) -> usize {
        self.context.max_io_threads()
    }
}

impl<T: FileTree> WalkJob<T> {
    fn read(
        &self,
        mut visit: DirVisit<T>,
        reader: &mut DirReader,
        collector: &Mutex<Collector>,
        hand: &PoolThread<Self>,
    ) {
        let (survey, watch) = (&*self.context, &*hand.heartbeat);
        while !hand.is_stopped() {
            let progress = reader.read_batch(survey, watch, &visit);
            // The rest of a large directory goes on the stack beneath this batch's subdirectories.
            // That lets other threads continue it, and keeps the stack short.
            let yields = progress == ReadDirStatus::More && may_keep_dir_open();
            let fork = visit.fork().filter(|_| yields);
            let is_forked = fork.is_some();
            if let Some(fork) = fork {
                hand.push([WalkTask::Continue(fork)]);
            }
            reader.classify_batch(survey, watch, &visit);
            let parent =
                (!reader.subdirs.is_empty() && may_keep_dir_open()).then(|| visit.handle.clone());
            let enter = |place| WalkTask::Enter(place, parent.clone());
            if !reader.subdirs.is_empty() && (is_forked || !yields) {
                hand.push(reader.subdirs.drain(..).rev().map(enter));
            }
            reader.fetch_attributes(survey, watch, &mut visit);
            let mut collector = collector.lock();
            let mut sink = |row: &Entry<'_>| {
                collector.add(row);
                if collector.rows.byte_len() >= ROW_BATCH_BYTES {
                    self.send_rows(&mut collector.rows, hand);
                }
            };
            reader.emit_rows(survey, &mut sink);
            if progress == ReadDirStatus::Done {
                return reader.leave(survey, &visit, &mut sink);
            } else if is_forked {
                return;
            } else if yields {
                return hand.push(
                    [WalkTask::Continue(visit)]
                        .into_iter()
                        .chain(reader.subdirs.drain(..).map(enter)),
                );
            }
        }
    }

    /// Moves `rows` to the outbox, and waits first if the outbox is full.
    fn send_rows(&self, rows: &mut PackedRows, hand: &PoolThread<Self>) {
        if rows.is_empty() {
            return;
        }
        let mut outbox = self.outbox.lock();
        while outbox.byte_len() >= MAX_OUTBOX_BYTES {
            if hand.is_stopped() {
                *rows = PackedRows::default();
                return;
            }
            self.has_room.wait_for(&mut outbox, Duration::from_millis(100));
        }
        let was_short = outbox.byte_len() < ROW_BATCH_BYTES;
        outbox.append(rows);
        if was_short && outbox.byte_len() >= ROW_BATCH_BYTES {
            hand.wake_supervisor();
        }
    }
}
