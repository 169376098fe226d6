//! The thread pool job that reads single directories completely, without descending into their
//! subdirectories. The sampling methods that pick whole directories are built on it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::importance::RowImportanceScorer;
use crate::engine::walk::{
    DirLocation, DirReader, FileTree, PoolJob, PoolThread, ReadDirStatus, ThreadCollectors,
    WalkContext,
};
use crate::query::{Collector, Entry, HardLinkCounting, PackedRows, PartialResult};

/// Reads each directory that it is given, and keeps the results of each one separate.
pub struct NonRecursiveDirReadJob<T> {
    pub context: Arc<WalkContext<T>>,
    /// The rule for scoring rows, which is set only if the plan asks for a top list.
    pub top_k_scorer: Option<RowImportanceScorer>,
    /// A second copy of the results, in which a hard-linked file counts once. It becomes the answer
    /// if the sample turns out to cover the whole tree.
    pub hard_link_dedup_collectors: ThreadCollectors,
    /// The results that the supervisor has yet to take, in the order in which they were finished.
    pub results: Mutex<Vec<WholeDirResult>>,
}

/// A request to read one directory.
#[derive(Clone)]
pub struct WholeDirTask {
    /// The caller's number for the directory, which is copied to the result.
    pub index: usize,
    pub location: Arc<DirLocation>,
}

/// What one directory holds, not counting the contents of its subdirectories.
pub struct WholeDirResult {
    pub index: usize,
    pub partial: PartialResult,
    pub streamed_rows: PackedRows,
    /// The subdirectories, sorted by name.
    pub subdirs: Vec<Arc<DirLocation>>,
    /// The highest scores among the directory's rows, if the plan asks for a top list.
    pub top_scores: Vec<f64>,
}

/// The buffers that one thread reuses from directory to directory.
pub struct WholeDirThreadState {
    reader: DirReader,
    collector: Collector,
    /// This thread's part of `hard_link_dedup_collectors`, if the plan counts hard-linked files once.
    hard_link_dedup_collector: Option<Arc<Mutex<Collector>>>,
}

impl<T: FileTree> PoolJob for NonRecursiveDirReadJob<T> {
    type Task = WholeDirTask;
    type ThreadState = WholeDirThreadState;

    fn new_thread_state(&self) -> WholeDirThreadState {
        let plan = &self.context.plan;
        let counts_links_once = plan.hard_link_sum_index().is_some();
        WholeDirThreadState {
            reader: DirReader::default(),
            collector: Collector::new(plan.clone(), None),
            hard_link_dedup_collector: counts_links_once
                .then(|| self.hard_link_dedup_collectors.add_collector()),
        }
    }

    fn failure_domain<'a>(&'a self, task: &'a WholeDirTask) -> &'a [u8] {
        &task.location.start_dir.failure_domain
    }

    fn run_task(
        &self,
        task: WholeDirTask,
        state: &mut WholeDirThreadState,
        thread: &PoolThread<Self>,
    ) {
        let WholeDirThreadState { reader, collector, hard_link_dedup_collector: exact_collector } =
            state;
        let context = &*self.context;
        let heartbeat = &*thread.heartbeat;
        let mut top_scores = Vec::new();
        let sink = &mut |row: &Entry<'_>| {
            if let Some(importance) = &self.top_k_scorer {
                top_scores.push(importance.score(row));
            }
            collector.add_entry(row);
            if let Some(exact_collector) = exact_collector {
                exact_collector.lock().add_entry(row);
            }
        };
        if let Some(mut visit) =
            reader.emit_own_row_and_open(context, heartbeat, task.location, None, Some(sink))
        {
            let mut status = ReadDirStatus::More;
            while status == ReadDirStatus::More && !thread.is_stopped() {
                status = reader.read_batch(context, heartbeat, &visit);
                reader.classify_batch(context, heartbeat, &visit);
                reader.fetch_attributes(context, heartbeat, &mut visit);
                reader.emit_rows(context, sink);
            }
            reader.emit_deferred_dir_row(context, &visit, sink);
        }
        top_scores.sort_unstable_by(|left, right| right.total_cmp(left));
        top_scores.truncate(context.plan.limit_plus_offset().unwrap_or(0) as usize);
        let mut subdirs = std::mem::take(&mut reader.subdirs);
        subdirs.sort_unstable_by(|left, right| left.name().cmp(right.name()));
        self.results.lock().push(WholeDirResult {
            index: task.index,
            partial: collector.take_partial(HardLinkCounting::SplitEvenly),
            streamed_rows: std::mem::take(&mut collector.unsent_rows),
            subdirs,
            top_scores,
        });
    }

    fn max_io_threads(&self) -> usize {
        self.context.max_io_threads()
    }
}
