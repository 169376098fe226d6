//! The tasks that the threads run during a round of adaptive sampling: listing a selected directory
//! and sampling its subdirectories, and fetching the attributes of selected entries.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rand::RngExt;

use super::frontier::{DescentAllocation, DirSelection, SelectedDir, UnreadDir};
use super::pending_entries::{FetchBatch, NamesByFileType};
use super::size_hint::SizeHint;
use super::systematic::SystematicSampler;
use super::task_totals::{EntryPart, TaskTotals};
use crate::engine::sampling::importance::RowImportanceScorer;
use crate::engine::sampling::seed::dir_rng;
use crate::engine::walk::{
    DirHandle, DirLocation, DirReader, DirVisit, FileTree, PoolJob, PoolThread, ReadDirStatus,
    ThreadCollectors, WalkContext, may_keep_dir_open,
};
use crate::query::{
    AttributeMask, Collector, ContributionKnownWithoutStat, Entry, EntryKind, InodeAttributes,
    PackedRows,
};

/// Once this many unread directories have been put aside for later rounds, selected subtrees are
/// read completely, so that memory stays bounded.
const MAX_FRONTIER_DIRS: usize = 150_000;
/// The fraction of a large directory's descents (sampled paths down to a leaf) that each batch of
/// its entries gets. The number of batches is not known in advance, so it is assumed to be eight.
const DESCENT_FRACTION_PER_BATCH: f64 = 0.125;

/// How the directories of one round are read.
#[derive(Clone, Copy)]
pub struct ListOptions {
    /// If a batch has at most this many entries to fetch, they are all fetched at once. Otherwise
    /// they become pending entries, to be sampled.
    pub max_entries_to_stat_immediately: usize,
    /// Whether subdirectories may be passed to `stat`, to get size hints.
    pub may_stat_for_size_hints: bool,
    /// Whether the query has `--max-dirs` or `--max-stats`. If so, selected subdirectories go back
    /// to the supervising thread, which enforces the limit, instead of straight onto the task
    /// stack.
    pub has_count_limit: bool,
    /// Whether selected subtrees are read completely, so that nothing in them needs to be sampled.
    pub reads_whole_subtrees: bool,
    /// Whether the query has a timeout or an error target, which makes time the cost to minimise.
    pub is_time_limited: bool,
    /// How near the sampling is to a limit or to the end of the tree. It rises to 1 in the last
    /// rounds.
    pub completion_fraction: f64,
}

/// One unit of work for a thread of the adaptive sampler.
pub enum SamplingTask<T: FileTree> {
    /// Opens a directory and lists its first batch. `parent` is set if the parent was kept open.
    List { selected: SelectedDir, options: ListOptions, parent: Option<Arc<DirHandle<T>>> },
    /// Lists a later batch of a large directory that is already open.
    ListNextBatch {
        selected: SelectedDir,
        options: ListOptions,
        visit: DirVisit<T>,
        batch_number: u64,
    },
    /// Fetches the attributes of some entries. `index` is the batch's position in its round.
    Fetch { index: usize, batch: FetchBatch },
}

/// What a task found in one batch of a directory.
pub struct ListResult {
    pub listed_dir: SelectedDir,
    batch_number: u64,
    pub totals: TaskTotals,
    /// The sum of the importance scores of the rows that were read completely.
    pub total_importance_score: f64,
    pub streamed_rows: PackedRows,
    /// The entries whose attributes were left for later.
    pub unfetched_names: NamesByFileType,
    /// The subdirectories that were not selected, which are left for later rounds.
    pub unselected_subdirs: Vec<UnreadDir>,
    /// The selected subdirectories that the supervisor has yet to schedule.
    pub selected_subdirs: Vec<SelectedDir>,
}

impl ListResult {
    fn new(selected: SelectedDir, batch_number: u64) -> Self {
        Self {
            listed_dir: selected,
            batch_number,
            totals: TaskTotals::default(),
            total_importance_score: 0.0,
            streamed_rows: PackedRows::default(),
            unfetched_names: NamesByFileType::default(),
            unselected_subdirs: Vec::new(),
            selected_subdirs: Vec::new(),
        }
    }

    /// Returns a key that sorts results in the same order on every run, with parents first.
    pub fn sort_key(&self) -> impl Ord + use<> {
        let dir = &self.listed_dir.dir;
        (dir.location.depth, dir.parent_id, dir.id, self.batch_number)
    }
}

/// What a task found by fetching one [`FetchBatch`].
pub struct StatBatchResult {
    pub batch_index: usize,
    pub totals: TaskTotals,
    pub streamed_rows: PackedRows,
    /// For each entry, the index of its stratum (its file type and directory) and its importance
    /// score. Later rounds predict scores from these.
    pub entry_strata_and_scores: Vec<(usize, f64)>,
}

/// The thread pool job of the adaptive sampler, with the results that the supervisor has yet to take.
pub struct SamplingJob<T> {
    pub context: Arc<WalkContext<T>>,
    pub importance: RowImportanceScorer,
    /// What a name alone reveals of each aggregate, or `None` if it does not tell the row's group.
    pub known_from_name_by_aggregate: Option<Vec<ContributionKnownWithoutStat>>,
    pub collectors: ThreadCollectors,
    pub list_results: Mutex<Vec<ListResult>>,
    pub stat_batch_results: Mutex<Vec<StatBatchResult>>,
    /// For each thread, the totals of the subtrees that it reads completely. Those do not affect
    /// what later rounds select, so they need no separate result for each directory.
    pub whole_subtree_totals_by_thread: Mutex<Vec<Arc<Mutex<TaskTotals>>>>,
    /// The number of unread directories that have ever been put aside for later rounds.
    dirs_ever_deferred_count: AtomicUsize,
}

/// The buffers that one thread of the adaptive sampler keeps from task to task.
pub struct SamplingThreadState<T: FileTree> {
    reader: DirReader,
    collector: Arc<Mutex<Collector>>,
    whole_subtree_totals: Arc<Mutex<TaskTotals>>,
    /// The parent that was last reopened. It is kept open because siblings tend to come in a row.
    last_reopened_parent: Option<(Arc<DirLocation>, Arc<DirHandle<T>>)>,
}

impl<T: FileTree> PoolJob for SamplingJob<T> {
    type Task = SamplingTask<T>;
    type ThreadState = SamplingThreadState<T>;

    fn new_thread_state(&self) -> SamplingThreadState<T> {
        let subtree_totals = Arc::<Mutex<TaskTotals>>::default();
        self.whole_subtree_totals_by_thread.lock().push(subtree_totals.clone());
        SamplingThreadState {
            reader: DirReader::default(),
            collector: self.collectors.add_collector(),
            whole_subtree_totals: subtree_totals,
            last_reopened_parent: None,
        }
    }

    fn failure_domain<'a>(&'a self, task: &'a SamplingTask<T>) -> &'a [u8] {
        let location = match task {
            SamplingTask::List { selected, .. } | SamplingTask::ListNextBatch { selected, .. } => {
                &selected.dir.location
            }
            SamplingTask::Fetch { batch, .. } => &batch.location,
        };
        &location.start_dir.failure_domain
    }

    fn run_task(
        &self,
        task: SamplingTask<T>,
        state: &mut SamplingThreadState<T>,
        thread: &PoolThread<Self>,
    ) {
        match task {
            SamplingTask::List { selected, options, parent } => {
                let mut lister =
                    DirLister::new(self, thread, ListResult::new(selected, 0), options, state);
                if let Some(visit) = lister.open(parent, state) {
                    lister.list_batch(visit, state);
                }
                lister.finish(state);
            }
            SamplingTask::ListNextBatch { selected, options, visit, batch_number } => {
                state.reader.set_current_dir(&visit.location, &thread.heartbeat);
                let result = ListResult::new(selected, batch_number);
                let mut lister = DirLister::new(self, thread, result, options, state);
                lister.list_batch(visit, state);
                lister.finish(state);
            }
            SamplingTask::Fetch { index, batch } => {
                self.fetch_batch_attributes(index, &batch, state, thread)
            }
        }
    }

    fn max_io_threads(&self) -> usize {
        self.context.max_io_threads()
    }
}

impl<T: FileTree> SamplingJob<T> {
    pub fn new(context: Arc<WalkContext<T>>) -> Self {
        let plan = &context.plan;
        Self {
            importance: RowImportanceScorer::for_plan(plan),
            known_from_name_by_aggregate: plan.contributions_known_without_stat(),
            collectors: ThreadCollectors::new(plan),
            list_results: Mutex::default(),
            stat_batch_results: Mutex::default(),
            whole_subtree_totals_by_thread: Mutex::default(),
            dirs_ever_deferred_count: AtomicUsize::new(0),
            context,
        }
    }

    fn fetch_batch_attributes(
        &self,
        index: usize,
        batch: &FetchBatch,
        state: &mut SamplingThreadState<T>,
        thread: &PoolThread<Self>,
    ) {
        let context = &*self.context;
        let heartbeat = &*thread.heartbeat;
        let SamplingThreadState { reader, collector, .. } = state;
        let visit = match reader.reopen(context, heartbeat, batch.location.clone()) {
            Ok(visit) => visit,
            Err(error) => {
                context.report_error_once(&batch.location, &error);
                return;
            }
        };
        let mask = context.selector.required_attributes();
        let known_from_names = self.known_from_name_by_aggregate.as_deref();
        let mut totals = TaskTotals::default();
        let mut scores = Vec::new();
        for (name, entry) in batch.entries().take_while(|_| !thread.is_stopped()) {
            let Some(attributes) =
                reader.stat_entry(context, heartbeat, &visit, name, entry.kind, mask)
            else {
                continue;
            };
            let row = reader.child_row(context, name, entry.kind, &attributes);
            let mut score = 0.0;
            if context.selector.passes_attribute_conditions(&row) {
                totals.add_row(
                    &mut collector.lock(),
                    known_from_names,
                    &row,
                    EntryPart::Attributes,
                    entry.inclusion,
                );
                score = self.importance.score(&row);
            }
            scores.push((entry.stratum, score));
        }
        let streamed_rows = std::mem::take(&mut collector.lock().unsent_rows);
        self.stat_batch_results.lock().push(StatBatchResult {
            batch_index: index,
            totals,
            streamed_rows,
            entry_strata_and_scores: scores,
        });
    }
}

/// Lists one batch of one selected directory, and builds its [`ListResult`].
struct DirLister<'a, T: FileTree> {
    job: &'a SamplingJob<T>,
    thread: &'a PoolThread<SamplingJob<T>>,
    options: ListOptions,
    result: ListResult,
}

impl<'a, T: FileTree> DirLister<'a, T> {
    fn new(
        job: &'a SamplingJob<T>,
        thread: &'a PoolThread<SamplingJob<T>>,
        mut result: ListResult,
        mut options: ListOptions,
        state: &SamplingThreadState<T>,
    ) -> Self {
        let is_frontier_full = || job.dirs_ever_deferred_count.load(Relaxed) > MAX_FRONTIER_DIRS;
        if options.reads_whole_subtrees || (!options.has_count_limit && is_frontier_full()) {
            options.reads_whole_subtrees = true;
            options.max_entries_to_stat_immediately = usize::MAX;
            result.listed_dir.descent_allocation = DescentAllocation::UNLIMITED;
            // Add to the thread's running totals, which `finish` puts back.
            result.totals = std::mem::take(&mut state.whole_subtree_totals.lock());
        }
        Self { job, thread, options, result }
    }

    fn add_row(&mut self, collector: &mut Collector, row: &Entry<'_>, part: EntryPart) {
        let result = &mut self.result;
        if part == EntryPart::Name {
            result.unfetched_names.push(row.name(), row.kind);
        } else if !self.options.reads_whole_subtrees {
            result.total_importance_score += self.job.importance.score(row);
        }
        let known_from_names = self.job.known_from_name_by_aggregate.as_deref();
        result.totals.add_row(collector, known_from_names, row, part, result.listed_dir.inclusion);
    }

    /// Opens the directory, and adds its own row unless that was done when its parent was read.
    fn open(
        &mut self,
        parent: Option<Arc<DirHandle<T>>>,
        state: &mut SamplingThreadState<T>,
    ) -> Option<DirVisit<T>> {
        let context = &*self.job.context;
        let heartbeat = &*self.thread.heartbeat;
        let location = self.result.listed_dir.dir.location.clone();
        let is_own_row_done = self.result.listed_dir.dir.is_own_row_emitted;
        let parent = parent.or_else(|| self.reopen_parent(location.parent()?, state));
        let SamplingThreadState { reader, collector, .. } = state;
        let sink: &mut dyn FnMut(&Entry<'_>) =
            &mut |row| self.add_row(&mut collector.lock(), row, EntryPart::Whole);
        reader.emit_own_row_and_open(
            context,
            heartbeat,
            location,
            parent,
            (!is_own_row_done).then_some(sink),
        )
    }

    fn reopen_parent(
        &self,
        parent: &Arc<DirLocation>,
        state: &mut SamplingThreadState<T>,
    ) -> Option<Arc<DirHandle<T>>> {
        let is_open =
            state.last_reopened_parent.as_ref().is_some_and(|(last, _)| Arc::ptr_eq(last, parent));
        if !is_open {
            // If this fails, `DirReader::enter` tries again and reports the error.
            let visit =
                state.reader.reopen(&self.job.context, &self.thread.heartbeat, parent.clone());
            state.last_reopened_parent = visit.ok().map(|visit| (visit.location, visit.handle));
        }
        state.last_reopened_parent.as_ref().map(|(_, handle)| handle.clone())
    }

    /// Lists one batch of the directory, and leaves any further batch on the task stack.
    fn list_batch(&mut self, mut visit: DirVisit<T>, state: &mut SamplingThreadState<T>) {
        let context = &*self.job.context;
        let heartbeat = &*self.thread.heartbeat;
        let SamplingThreadState { reader, collector, .. } = state;
        let has_more = reader.read_batch(context, heartbeat, &visit) == ReadDirStatus::More;
        // Under a limit on `stat` calls, batches run one after another. If they raced for the last
        // calls, a seed would not repeat its sample.
        let may_fork = has_more && context.plan.budget.max_stat_calls.is_none();
        let fork = if may_fork { visit.fork_for_another_thread() } else { None };
        let is_forked = fork.is_some();
        if let Some(fork) = fork {
            self.push_next_batch(fork);
        }
        self.result
            .totals
            .add_listed_names(reader.batch_name_count(), self.result.listed_dir.inclusion);
        reader.classify_batch(context, heartbeat, &visit);

        if self.options.reads_whole_subtrees {
            let ListResult { listed_dir: selected, selected_subdirs, .. } = &mut self.result;
            selected_subdirs
                .extend(reader.subdirs.drain(..).map(|location| selected.for_subdir(location)));
        } else if !reader.subdirs.is_empty() {
            let subdirs = self.add_subdir_rows_and_hints(&visit, reader, collector);
            self.sample_subdirs(subdirs, has_more);
        }
        if !self.options.has_count_limit {
            self.push_selected_subdirs(&visit);
        }

        let fetches_now = reader.unfetched_count() <= self.options.max_entries_to_stat_immediately;
        if fetches_now {
            reader.fetch_attributes(context, heartbeat, &mut visit);
        }
        let mut collector = collector.lock();
        if !fetches_now {
            reader.emit_unfetched(context, &mut |row| {
                self.add_row(&mut collector, row, EntryPart::Name)
            });
        }
        let mut add_whole_row =
            |row: &Entry<'_>| self.add_row(&mut collector, row, EntryPart::Whole);
        reader.emit_rows(context, &mut add_whole_row);
        if !has_more {
            reader.emit_deferred_dir_row(context, &visit, &mut add_whole_row);
        } else if !is_forked {
            self.push_next_batch(visit);
        }
    }

    fn push_next_batch(&self, visit: DirVisit<T>) {
        self.thread.push_tasks([SamplingTask::ListNextBatch {
            selected: self.result.listed_dir.clone(),
            options: self.options,
            visit,
            batch_number: self.result.batch_number + 1,
        }]);
    }

    fn push_selected_subdirs(&mut self, visit: &DirVisit<T>) {
        if self.result.selected_subdirs.is_empty() {
            return;
        }
        let parent = may_keep_dir_open().then(|| visit.handle.clone());
        let options = self.options;
        let subdirs = std::mem::take(&mut self.result.selected_subdirs).into_iter().rev();
        self.thread.push_tasks(subdirs.map(|selected| SamplingTask::List {
            selected,
            options,
            parent: parent.clone(),
        }));
    }

    /// Adds the subdirectories' own rows, where that is possible without opening them. Returns the
    /// subdirectories that still need to be read, with their size hints.
    fn add_subdir_rows_and_hints(
        &mut self,
        visit: &DirVisit<T>,
        reader: &mut DirReader,
        collector: &Mutex<Collector>,
    ) -> Vec<UnreadDir> {
        let context = &*self.job.context;
        let selector = &context.selector;
        let options = self.options;
        let parent_id = self.result.listed_dir.dir.id;
        let mut id_rng = dir_rng(parent_id, 2 * self.result.batch_number);
        let is_sampled_below =
            self.result.listed_dir.descent_allocation.expected_descents.is_finite();
        let must_check_device = !visit.location.start_dir.are_all_boundaries_mounts;
        // A row with an `EXISTS` depends on the directory's entries, and a directory that may be on
        // another file system has no row until its device has been checked.
        let can_add_own_rows = selector.all_subqueries_mask() == 0
            && (!must_check_device || options.may_stat_for_size_hints);
        let no_attributes = InodeAttributes::default();

        let mut unread_dirs = Vec::new();
        for location in std::mem::take(&mut reader.subdirs) {
            let name = location.name();
            let row = reader.child_row(context, name, EntryKind::Dir, &no_attributes);
            let may_be_row = selector.passes_name_conditions(&row);
            let must_be_read = (may_be_row && !can_add_own_rows)
                || selector.may_select_below(row.path, row.depth_below_query_root);
            let row_needs_attributes = may_be_row && !selector.required_attributes().is_empty();
            let wants_hint = must_be_read && is_sampled_below;
            let wants_stat =
                wants_hint || (can_add_own_rows && (row_needs_attributes || must_check_device));

            let mut attributes = None;
            if options.may_stat_for_size_hints && wants_stat {
                let mask =
                    selector.required_attributes() | AttributeMask::SIZE | AttributeMask::LINKS;
                attributes = reader.stat_entry(
                    context,
                    &self.thread.heartbeat,
                    visit,
                    name,
                    EntryKind::Dir,
                    mask,
                );
                if attributes.is_none() {
                    continue;
                }
            }
            if may_be_row && can_add_own_rows {
                let known = attributes.as_ref().unwrap_or(&no_attributes);
                let row = reader.child_row(context, name, EntryKind::Dir, known);
                if row_needs_attributes && attributes.is_none() {
                    self.add_row(&mut collector.lock(), &row, EntryPart::Name);
                } else if selector.passes_attribute_conditions(&row) {
                    self.add_row(&mut collector.lock(), &row, EntryPart::Whole);
                }
            }
            if must_be_read {
                let hint = match &attributes {
                    Some(attributes) => {
                        SizeHint::from_attributes(attributes, options.is_time_limited)
                    }
                    None => SizeHint::UNKNOWN,
                };
                unread_dirs.push(UnreadDir {
                    location,
                    id: id_rng.random(),
                    parent_id,
                    size_hint: hint,
                    assumed_fraction_of_tree: 0.0,
                    is_own_row_emitted: can_add_own_rows,
                });
            }
        }
        unread_dirs
    }

    /// Selects which subdirectories this round reads, and leaves the others for later rounds.
    fn sample_subdirs(&mut self, subdirs: Vec<UnreadDir>, has_more_batches: bool) {
        let ListResult {
            listed_dir: selected,
            batch_number,
            selected_subdirs,
            unselected_subdirs,
            ..
        } = &mut self.result;
        let is_only_batch = !has_more_batches && *batch_number == 0;
        let fraction = if is_only_batch { 1.0 } else { DESCENT_FRACTION_PER_BATCH };
        let sampler = SystematicSampler::new(&mut dir_rng(selected.dir.id, 2 * *batch_number + 1));
        for selection in
            selected.sample_subdirs(subdirs, fraction, self.options.completion_fraction, sampler)
        {
            match selection {
                DirSelection::Selected(subdir) => selected_subdirs.push(subdir),
                DirSelection::NotSelected(subdir) => unselected_subdirs.push(subdir),
            }
        }
        self.job.dirs_ever_deferred_count.fetch_add(unselected_subdirs.len(), Relaxed);
    }

    /// Hands the result to the supervisor.
    fn finish(mut self, state: &SamplingThreadState<T>) {
        if self.options.reads_whole_subtrees {
            *state.whole_subtree_totals.lock() = self.result.totals;
            return;
        }
        if self.job.context.plan.is_streaming() {
            self.result.streamed_rows = std::mem::take(&mut state.collector.lock().unsent_rows);
        }
        self.job.list_results.lock().push(self.result);
    }
}
