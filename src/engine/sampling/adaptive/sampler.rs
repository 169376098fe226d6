//! The supervisor of an adaptive sample. It selects what each round reads, hands that to the thread
//! pool, adds the results to the estimator, and decides when to stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use tracing::debug;

use super::du_rows::ImpreciseRows;
use super::estimator::RoundEstimator;
use super::frontier::{Frontier, SelectedDir, UnreadDir};
use super::pending_entries::{PendingEntries, STRATUM_OVERHEAD_BYTES};
use super::read_dirs::ReadDirTree;
use super::schedule::{RoundPlan, RoundScheduler, WorkCounts};
use super::size_hint::SizeHint;
use super::snapshot::SampleState;
use super::tasks::{ListOptions, ListResult, SamplingJob, SamplingTask};
use crate::engine::sampling::seed::{self, SampleRng};
use crate::engine::walk::{DirLocation, FileTree, ThreadPool, WalkContext, WalkControl};
use crate::query::{HardLinkCounting, PackedRows, Partial, QueryError, imprecise_groups};

/// Under a time limit, a directory with at most this many entries has them all fetched at once,
/// which is quicker than reopening it later for a few.
const MAX_IMMEDIATE_FETCHES: usize = 24;
/// Once the names that await a `stat` call take this much memory, no more are put aside:
/// directories are sampled, or have all their attributes fetched, instead.
const MAX_PENDING_BYTES: usize = 256 << 20;
/// Under `--max-dirs` or `--max-stats`, directories are given to the threads this many at a time.
const MAX_DIRS_PER_BATCH: u64 = 1024;
/// With no limit, sampling gives way to reading whole subtrees, at the speed of a plain walk, once
/// the listed names are this fraction of the unlisted ones.
const SAMPLED_FRACTION_WITHOUT_LIMIT: f64 = 0.04;
/// The shortest time between two running estimates.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(150);
/// A result that takes more memory than this is too costly to copy for a running estimate.
const MAX_PROGRESS_BYTES: usize = 8 << 20;

/// Samples the tree until a limit or the caller stops it, or until everything has been read.
pub fn run<T: FileTree>(
    context: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let mut sampler = AdaptiveSampler::new(context, control);
    let mut partial = match sampler.run_rounds() {
        Ok(()) | Err(Interruption::RowLimitReached) => {
            sampler.job.collectors.take_partial(HardLinkCounting::Once)?
        }
        Err(Interruption::Stopped) => sampler.snapshot()?,
        Err(Interruption::Failed(error)) => return Err(error),
    };
    let AdaptiveSampler { pool, frontier, pending, read_dirs, .. } = sampler;
    // Freeing millions of names would use up a good part of a time limit, so another thread does it.
    if frontier.dirs.len() + pending.memory_bytes / STRATUM_OVERHEAD_BYTES > 10_000 {
        let free_memory = move || drop((frontier, pending, read_dirs));
        if let Err(error) = std::thread::Builder::new().spawn(free_memory) {
            debug!(%error, "cannot start a thread, so the sample was freed on this one");
        }
    }
    partial.merge(context.finish(pool)?, &context.plan)?;
    Ok(partial)
}

struct AdaptiveSampler<'a, 'c, T: FileTree> {
    job: Arc<SamplingJob<T>>,
    pool: ThreadPool<SamplingJob<T>>,
    control: &'a mut WalkControl<'c>,
    rng: SampleRng,
    scheduler: RoundScheduler,
    frontier: Frontier,
    /// The unread directories that the current round has selected and removed from `frontier`.
    dirs_in_progress: Vec<Arc<DirLocation>>,
    read_dirs: ReadDirTree,
    pending: PendingEntries,
    estimator: RoundEstimator,
    imprecise_rows: ImpreciseRows,
    /// The work done and left, as of the end of the last finished round.
    work: WorkCounts,
    /// How many more rows a streaming plan can take.
    rows_left: u64,
    next_progress_at: Instant,
}

/// The reason why sampling ended before the whole tree was read.
enum Interruption {
    /// A limit, the deadline or the caller stopped it, so the answer is an estimate.
    Stopped,
    /// A streaming plan has all the rows that it asked for, so the answer is complete.
    RowLimitReached,
    Failed(QueryError),
}

impl From<QueryError> for Interruption {
    fn from(error: QueryError) -> Self {
        Self::Failed(error)
    }
}

impl<'a, 'c, T: FileTree> AdaptiveSampler<'a, 'c, T> {
    fn new(context: &Arc<WalkContext<T>>, control: &'a mut WalkControl<'c>) -> Self {
        let plan = &context.plan;
        let mut rng = seed::node_rng(context);
        let job = Arc::new(SamplingJob::new(context.clone()));
        let to_unread_dir = |start| UnreadDir {
            location: DirLocation::at_start(start),
            id: rng.random(),
            parent_id: 0,
            hint: SizeHint::UNKNOWN,
            tree_fraction: 1.0,
            is_own_row_emitted: false,
        };
        let frontier = Frontier { dirs: context.starts.iter().map(to_unread_dir).collect() };
        Self {
            pool: ThreadPool::new(job.clone()),
            scheduler: RoundScheduler::new(&plan.budget, control.deadline),
            pending: PendingEntries::new(&job.importance),
            estimator: RoundEstimator::new(plan),
            rows_left: plan.max_streamed_rows(),
            next_progress_at: Instant::now() + PROGRESS_INTERVAL,
            dirs_in_progress: Vec::new(),
            read_dirs: ReadDirTree::default(),
            imprecise_rows: ImpreciseRows::default(),
            work: WorkCounts::default(),
            job,
            control,
            rng,
            frontier,
        }
    }

    /// Runs rounds until everything has been read.
    fn run_rounds(&mut self) -> Result<(), Interruption> {
        let context = self.job.context.clone();
        self.update_work_counts();
        if self.is_listing_exempt_from_limits() {
            self.list_whole_tree()?;
        }
        while self.has_unread_work() {
            let is_round_complete = self.run_round()?;
            if context.has_hit_stat_limit() || (!is_round_complete && self.is_budget_spent()) {
                return Err(Interruption::Stopped);
            }
            if self.has_unread_work() && (self.control.must_stop() || !self.review_estimate()?) {
                return Err(Interruption::Stopped);
            }
        }
        if context.has_hit_stat_limit() { Err(Interruption::Stopped) } else { Ok(()) }
    }

    fn has_unread_work(&self) -> bool {
        !self.frontier.dirs.is_empty() || self.pending.count > 0
    }

    /// Returns whether the only limit is on `stat` calls, and listing a directory needs none.
    fn is_listing_exempt_from_limits(&self) -> bool {
        let budget = &self.job.context.plan.budget;
        let selector = &self.job.context.selector;
        let subqueries_need_stat =
            selector.all_subqueries_mask() != 0 && !selector.reads_only_names();
        let listing_needs_stat = self.must_check_devices() || subqueries_need_stat;
        budget.has_only_count_limits() && budget.max_dirs.is_none() && !listing_needs_stat
    }

    /// Returns whether each directory costs a `stat` call to check its device, as it does on file
    /// systems with subvolumes.
    fn must_check_devices(&self) -> bool {
        self.job.context.starts.iter().any(|start| !start.are_all_boundaries_mounts)
    }

    /// Lists every directory before the first round. A complete list of names is the best possible
    /// sampling frame for the attributes.
    fn list_whole_tree(&mut self) -> Result<(), Interruption> {
        let selected = self.frontier.dirs.drain(..).map(SelectedDir::whole_subtree).collect();
        self.list_dirs(selected, None)?;
        self.end_round(0.0);
        Ok(())
    }

    /// Runs one round, and returns whether the limits allowed all that it selected to be read.
    fn run_round(&mut self) -> Result<bool, Interruption> {
        let round = self.scheduler.plan_round(self.work);
        let selected =
            self.frontier.select(&round, &self.read_dirs, &self.imprecise_rows, &mut self.rng);
        let mut is_complete = self.list_dirs(selected, Some(&round))?;
        if self.pending.count > 0 {
            let fetch_count = self.scheduler.fetch_count(&round, self.current_work_counts());
            is_complete &= fetch_count > 0;
            self.fetch_pending_entries(fetch_count)?;
        }
        is_complete &= !self.job.context.has_hit_stat_limit();
        self.end_round(if is_complete { round.weight } else { 0.0 });
        Ok(is_complete)
    }

    fn end_round(&mut self, weight: f64) {
        self.estimator.end_round(weight);
        self.dirs_in_progress.clear();
        self.update_work_counts();
    }

    fn update_work_counts(&mut self) {
        let by_sample = self.estimator.estimated_name_count() - self.estimator.listed_name_count();
        let by_hints = self.frontier.expected_entries();
        let unlisted_names = if by_hints > 0.0 { by_sample.max(by_hints / 2.0) } else { 0.0 };
        self.work = WorkCounts { unlisted_names, ..self.current_work_counts() };
    }

    /// Returns the work counts in the middle of a round, with the last estimate of unlisted names.
    fn current_work_counts(&self) -> WorkCounts {
        WorkCounts {
            cost: self.job.context.cost(),
            listed_names: self.estimator.listed_name_count(),
            unlisted_names: self.work.unlisted_names,
            pending_entries: self.pending.count,
        }
    }

    /// Returns how many more directories the limits allow to be read.
    fn dirs_left(&self) -> u64 {
        let cost = self.job.context.cost();
        let dirs_left = self.scheduler.dirs_left(cost);
        if self.must_check_devices() {
            dirs_left.min(self.scheduler.stats_left(cost))
        } else {
            dirs_left
        }
    }

    /// Returns whether the limits leave no room for the work that would come next.
    fn is_budget_spent(&self) -> bool {
        if self.pending.count > 0 {
            self.scheduler.stats_left(self.work.cost) == 0
        } else {
            self.dirs_left() == 0
        }
    }

    fn list_options(&self, completion: f64) -> ListOptions {
        let context = &self.job.context;
        let budget = &context.plan.budget;
        let is_time_limited = budget.timeout.is_some() || budget.error.is_some();
        let WorkCounts { listed_names, unlisted_names, .. } = self.work;
        let has_sampled_enough = listed_names > 10_000.0
            && listed_names > SAMPLED_FRACTION_WITHOUT_LIMIT * unlisted_names;
        let max_immediate_fetches = if context.selector.all_subqueries_mask() != 0 {
            // An `EXISTS` must be tested on the entries while their directory is being read.
            usize::MAX
        } else if budget.max_stats.is_some() {
            0
        } else if is_time_limited && self.pending.memory_bytes < MAX_PENDING_BYTES {
            MAX_IMMEDIATE_FETCHES
        } else {
            usize::MAX
        };
        ListOptions {
            max_immediate_fetches,
            may_stat_for_size_hints: budget.max_stats.is_none(),
            has_count_limit: budget.has_count_limit(),
            reads_whole_subtrees: !budget.is_limited() && has_sampled_enough,
            is_time_limited,
            completion,
        }
    }

    /// Lists the selected directories, and the subdirectories that get selected beneath them.
    /// Returns whether the limits allowed all of that. `round` is `None` when listing the whole tree.
    fn list_dirs(
        &mut self,
        selected: Vec<SelectedDir>,
        round: Option<&RoundPlan>,
    ) -> Result<bool, Interruption> {
        let options = self.list_options(round.map_or(1.0, |round| round.completion));
        let max_batch_len = self.max_dirs_per_batch();
        self.dirs_in_progress.extend(selected.iter().map(|selected| selected.dir.location.clone()));
        let mut stack = selected;
        stack.reverse();
        while !stack.is_empty() {
            let batch_len = self.dirs_left().min(max_batch_len) as usize;
            let is_out_of_memory = round.is_none() && self.pending.memory_bytes > MAX_PENDING_BYTES;
            if batch_len == 0 || is_out_of_memory || self.job.context.has_hit_stat_limit() {
                self.frontier.dirs.extend(stack.into_iter().rev().map(|selected| selected.dir));
                return Ok(false);
            }
            let batch = stack.split_off(stack.len().saturating_sub(batch_len));
            self.pool.push(batch.into_iter().map(|selected| SamplingTask::List {
                selected,
                options,
                parent: None,
            }))?;
            self.wait_for_tasks()?;
            let mut results = std::mem::take(&mut *self.job.list_results.lock());
            results.sort_by_cached_key(ListResult::sort_key);
            for result in results {
                let selected_subdirs = self.add_list_result(result)?;
                stack.extend(selected_subdirs.into_iter().rev());
            }
        }
        Ok(true)
    }

    fn max_dirs_per_batch(&self) -> u64 {
        let context = &self.job.context;
        let budget = &context.plan.budget;
        if budget.max_stats.is_some() && context.selector.all_subqueries_mask() != 0 {
            // How many `stat` calls an `EXISTS` needs is known only afterwards. Reading one
            // directory at a time makes the same one hit the limit on every run.
            1
        } else if budget.has_count_limit() {
            MAX_DIRS_PER_BATCH
        } else {
            u64::MAX
        }
    }

    /// Records one listed batch, and returns the selected subdirectories that have yet to be read.
    fn add_list_result(&mut self, result: ListResult) -> Result<Vec<SelectedDir>, Interruption> {
        let SelectedDir { dir, inclusion, .. } = result.selected;
        self.estimator.add_task(&result.totals);
        let dir_index = self.read_dirs.add(dir.id, dir.parent_id, dir.hint.own_entries.into());
        self.read_dirs.add_score(dir_index, result.score);
        self.pending.add(result.pending, &dir.location, inclusion, dir_index, &self.read_dirs);
        self.frontier.dirs.extend(result.unselected_subdirs);
        self.emit_rows(result.streamed_rows)?;
        Ok(result.selected_subdirs)
    }

    /// Samples about `count` of the pending entries, and fetches their attributes.
    fn fetch_pending_entries(&mut self, count: u64) -> Result<(), Interruption> {
        let sample = self.pending.select(count, &self.imprecise_rows, &mut self.rng);
        self.estimator.record_min_probability(sample.min_probability);
        let batches = sample.batches.into_iter().enumerate().rev();
        self.pool.push(batches.map(|(index, batch)| SamplingTask::Fetch { index, batch }))?;
        self.wait_for_tasks()?;
        let mut results = std::mem::take(&mut *self.job.fetch_results.lock());
        results.sort_unstable_by_key(|result| result.index);
        for result in results {
            self.estimator.add_task(&result.totals);
            for (stratum, score) in result.scores {
                self.pending.observe(stratum, score, &mut self.read_dirs);
            }
            self.emit_rows(result.streamed_rows)?;
        }
        Ok(())
    }

    fn emit_rows(&mut self, mut rows: PackedRows) -> Result<(), Interruption> {
        rows.truncate(self.rows_left as usize, self.job.context.plan.outputs.len());
        self.rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (self.control.emit_rows)(rows);
        }
        if self.rows_left == 0 { Err(Interruption::RowLimitReached) } else { Ok(()) }
    }

    /// Waits until the threads have run all their tasks. Meanwhile it collects the results that do
    /// not steer later rounds, since the order of those does not matter.
    fn wait_for_tasks(&mut self) -> Result<(), Interruption> {
        while !self.pool.wait(self.control.deadline) {
            // With a `LIMIT`, rows wait for their fixed order, so that a seed repeats its rows.
            if self.job.context.plan.limit.is_none() {
                self.emit_rows_found_so_far()?;
            }
            self.collect_subtree_totals();
            self.check_memory_limit()?;
            if self.control.must_stop() || !self.report_progress()? {
                return Err(Interruption::Stopped);
            }
        }
        self.collect_subtree_totals();
        self.check_memory_limit()?;
        let is_overdue = |deadline: Instant| Instant::now() > deadline + PROGRESS_INTERVAL;
        if self.control.deadline.is_some_and(is_overdue) {
            return Err(Interruption::Stopped);
        }
        Ok(())
    }

    fn emit_rows_found_so_far(&mut self) -> Result<(), Interruption> {
        // The rows are moved out first, so that a slow caller does not block threads on the lock.
        let mut batches = Vec::new();
        for result in self.job.list_results.lock().iter_mut() {
            if !result.streamed_rows.is_empty() {
                batches.push(std::mem::take(&mut result.streamed_rows));
            }
        }
        batches.into_iter().try_for_each(|rows| self.emit_rows(rows))
    }

    fn collect_subtree_totals(&mut self) {
        for thread_totals in self.job.subtree_totals.lock().iter() {
            let totals = std::mem::take(&mut *thread_totals.lock());
            self.estimator.add_task(&totals);
        }
    }

    fn check_memory_limit(&self) -> Result<(), QueryError> {
        let memory_bytes =
            self.job.collectors.memory_bytes().max(self.estimator.memory_bytes() / 4);
        if memory_bytes > Partial::MAX_MEMORY_BYTES { Err(QueryError::TooLarge) } else { Ok(()) }
    }

    fn snapshot(&self) -> Result<Partial, QueryError> {
        let state = SampleState {
            job: &self.job,
            estimator: &self.estimator,
            frontier: &self.frontier,
            dirs_in_progress: &self.dirs_in_progress,
            pending_count: self.pending.count,
            work: self.work,
        };
        state.to_partial()
    }

    /// Shows the estimate to the caller between two rounds, and returns whether to continue. With an
    /// error target the caller sees every round's estimate, since it decides when that is met.
    fn review_estimate(&mut self) -> Result<bool, QueryError> {
        let plan = self.job.context.plan.clone();
        if plan.budget.error.is_none() || plan.grouping.is_none() {
            return self.report_progress();
        }
        let partial = self.snapshot()?;
        if let Some(max_depth) = plan.directory_depth() {
            let keys = imprecise_groups(&partial, &plan)?.into_iter().collect();
            self.imprecise_rows = ImpreciseRows { max_depth, keys };
        }
        Ok(self.send_estimate(partial))
    }

    /// Sends a running estimate, if the caller wants them and one is due. Returns whether to continue.
    fn report_progress(&mut self) -> Result<bool, QueryError> {
        let plan = &self.job.context.plan;
        let started_at = Instant::now();
        let is_due = plan.budget.wants_progress
            && !plan.has_error_target()
            && started_at >= self.next_progress_at;
        if !is_due || self.job.collectors.memory_bytes() > MAX_PROGRESS_BYTES {
            return Ok(true);
        }
        let should_continue = self.send_estimate(self.snapshot()?);
        // Running estimates may take at most about 2% of the supervisor's time.
        self.next_progress_at = Instant::now() + PROGRESS_INTERVAL.max(50 * started_at.elapsed());
        Ok(should_continue)
    }

    fn send_estimate(&mut self, mut partial: Partial) -> bool {
        partial.cost.merge(self.job.context.cost());
        (self.control.review_estimate)(partial)
    }
}
