//! The supervisor of an adaptive sample. It selects what each round reads, hands that to the thread
//! pool, adds the results to the estimator, and decides when to stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use tracing::debug;

use super::du_rows::ImpreciseRows;
use super::estimator::MultiRoundEstimator;
use super::frontier::{Frontier, SelectedDir, UnreadDir};
use super::pending_entries::{STRATUM_OVERHEAD_BYTES, UnfetchedEntries};
use super::read_dirs::VisitedDirTree;
use super::schedule::{RoundPlan, RoundScheduler, WorkCounts};
use super::size_hint::SizeHint;
use super::snapshot::SampleState;
use super::tasks::{ListOptions, ListResult, SamplingJob, SamplingTask};
use crate::engine::sampling::seed::{self, SampleRng};
use crate::engine::walk::{DirLocation, FileTree, ThreadPool, WalkContext, WalkControl};
use crate::query::{
    GroupByTable, HardLinkCounting, PackedRows, PartialResult, QueryError,
    group_keys_missing_error_target,
};

/// Under a time limit, a directory with at most this many entries has them all fetched at once,
/// which is quicker than reopening it later for a few.
const MAX_ENTRIES_TO_STAT_IMMEDIATELY: usize = 24;
/// Once the names that await a `stat` call take this much memory, no more are put aside:
/// directories are sampled, or have all their attributes fetched, instead.
const MAX_UNFETCHED_NAME_BYTES: usize = 256 << 20;
/// Under `--max-dirs` or `--max-stats`, directories are given to the threads this many at a time.
const MAX_DIRS_PER_BATCH: u64 = 1024;
/// With no limit, sampling gives way to reading whole subtrees, at the speed of a plain walk, once
/// the listed names are this fraction of the unlisted ones.
const LISTED_RATIO_BEFORE_FULL_WALK: f64 = 0.04;
/// The shortest time between two running estimates.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(150);
/// A result that takes more memory than this is too costly to copy for a running estimate.
const MAX_RUNNING_ESTIMATE_BYTES: usize = 8 << 20;

/// Samples the tree until a limit or the caller stops it, or until everything has been read.
pub fn run<T: FileTree>(
    context: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let mut sampler = AdaptiveSampler::new(context, control);
    let mut partial = match sampler.run_rounds() {
        Ok(()) | Err(Interruption::RowLimitReached) => {
            sampler.job.collectors.take_partial(HardLinkCounting::Once)?
        }
        Err(Interruption::Stopped) => sampler.partial_with_current_estimate()?,
        Err(Interruption::Failed(error)) => return Err(error),
    };
    let AdaptiveSampler {
        pool, frontier, unfetched_entries: pending, visited_dirs: read_dirs, ..
    } = sampler;
    // Freeing millions of names would use up a good part of a time limit, so another thread does it.
    if frontier.dirs.len() + pending.memory_bytes / STRATUM_OVERHEAD_BYTES > 10_000 {
        let free_memory = move || drop((frontier, pending, read_dirs));
        if let Err(error) = std::thread::Builder::new().spawn(free_memory) {
            debug!(%error, "cannot start a thread, so the sample was freed on this one");
        }
    }
    partial.merge(context.shut_down_pool_and_report(pool)?, &context.plan)?;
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
    visited_dirs: VisitedDirTree,
    unfetched_entries: UnfetchedEntries,
    estimator: MultiRoundEstimator,
    imprecise_rows: ImpreciseRows,
    /// The work done and left, as of the end of the last finished round.
    work_as_of_last_round: WorkCounts,
    /// How many more rows a streaming plan can take.
    streamed_rows_left: u64,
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
            size_hint: SizeHint::UNKNOWN,
            assumed_fraction_of_tree: 1.0,
            is_own_row_emitted: false,
        };
        let frontier = Frontier { dirs: context.start_dirs.iter().map(to_unread_dir).collect() };
        Self {
            pool: ThreadPool::new(job.clone()),
            scheduler: RoundScheduler::new(&plan.budget, control.deadline),
            unfetched_entries: UnfetchedEntries::new(&job.importance),
            estimator: MultiRoundEstimator::new(plan),
            streamed_rows_left: plan.max_streamed_rows(),
            next_progress_at: Instant::now() + PROGRESS_INTERVAL,
            dirs_in_progress: Vec::new(),
            visited_dirs: VisitedDirTree::default(),
            imprecise_rows: ImpreciseRows::default(),
            work_as_of_last_round: WorkCounts::default(),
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
            if self.has_unread_work()
                && (self.control.must_stop() || !self.offer_round_estimate_to_caller()?)
            {
                return Err(Interruption::Stopped);
            }
        }
        if context.has_hit_stat_limit() { Err(Interruption::Stopped) } else { Ok(()) }
    }

    fn has_unread_work(&self) -> bool {
        !self.frontier.dirs.is_empty() || self.unfetched_entries.count > 0
    }

    /// Returns whether the only limit is on `stat` calls, and listing a directory needs none.
    fn is_listing_exempt_from_limits(&self) -> bool {
        let budget = &self.job.context.plan.budget;
        let selector = &self.job.context.selector;
        let subqueries_need_stat =
            selector.all_subqueries_mask() != 0 && !selector.reads_only_names();
        let listing_needs_stat = self.must_check_devices() || subqueries_need_stat;
        budget.has_only_dir_or_stat_limits()
            && budget.max_dirs_read.is_none()
            && !listing_needs_stat
    }

    /// Returns whether each directory costs a `stat` call to check its device, as it does on file
    /// systems with subvolumes.
    fn must_check_devices(&self) -> bool {
        self.job.context.start_dirs.iter().any(|start| !start.are_all_boundaries_mounts)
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
        let round = self.scheduler.plan_round(self.work_as_of_last_round);
        let selected = self.frontier.take_sample_for_round(
            &round,
            &self.visited_dirs,
            &self.imprecise_rows,
            &mut self.rng,
        );
        let mut is_complete = self.list_dirs(selected, Some(&round))?;
        if self.unfetched_entries.count > 0 {
            let fetch_count =
                self.scheduler.fetch_count_for_round(&round, self.current_work_counts());
            is_complete &= fetch_count > 0;
            self.fetch_pending_entries(fetch_count)?;
        }
        is_complete &= !self.job.context.has_hit_stat_limit();
        self.end_round(if is_complete { round.estimate_weight } else { 0.0 });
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
        self.work_as_of_last_round = WorkCounts { unlisted_names, ..self.current_work_counts() };
    }

    /// Returns the work counts in the middle of a round, with the last estimate of unlisted names.
    fn current_work_counts(&self) -> WorkCounts {
        WorkCounts {
            cost: self.job.context.cost(),
            listed_names: self.estimator.listed_name_count(),
            unlisted_names: self.work_as_of_last_round.unlisted_names,
            unfetched_entry_count: self.unfetched_entries.count,
        }
    }

    /// Returns how many more directories the limits allow to be read.
    fn dir_reads_left(&self) -> u64 {
        let cost = self.job.context.cost();
        let dirs_left = self.scheduler.dir_reads_left(cost);
        if self.must_check_devices() {
            dirs_left.min(self.scheduler.stat_calls_left(cost))
        } else {
            dirs_left
        }
    }

    /// Returns whether the limits leave no room for the work that would come next.
    fn is_budget_spent(&self) -> bool {
        if self.unfetched_entries.count > 0 {
            self.scheduler.stat_calls_left(self.work_as_of_last_round.cost) == 0
        } else {
            self.dir_reads_left() == 0
        }
    }

    fn choose_list_options(&self, completion: f64) -> ListOptions {
        let context = &self.job.context;
        let budget = &context.plan.budget;
        let is_time_limited = budget.timeout.is_some() || budget.target_relative_error.is_some();
        let WorkCounts { listed_names, unlisted_names, .. } = self.work_as_of_last_round;
        let has_sampled_enough = listed_names > 10_000.0
            && listed_names > LISTED_RATIO_BEFORE_FULL_WALK * unlisted_names;
        let max_immediate_fetches = if context.selector.all_subqueries_mask() != 0 {
            // An `EXISTS` must be tested on the entries while their directory is being read.
            usize::MAX
        } else if budget.max_stat_calls.is_some() {
            0
        } else if is_time_limited && self.unfetched_entries.memory_bytes < MAX_UNFETCHED_NAME_BYTES
        {
            MAX_ENTRIES_TO_STAT_IMMEDIATELY
        } else {
            usize::MAX
        };
        ListOptions {
            max_entries_to_stat_immediately: max_immediate_fetches,
            may_stat_for_size_hints: budget.max_stat_calls.is_none(),
            has_count_limit: budget.has_dir_or_stat_limit(),
            reads_whole_subtrees: !budget.is_limited() && has_sampled_enough,
            is_time_limited,
            completion_fraction: completion,
        }
    }

    /// Lists the selected directories, and the subdirectories that get selected beneath them.
    /// Returns whether the limits allowed all of that. `round` is `None` when listing the whole tree.
    fn list_dirs(
        &mut self,
        selected: Vec<SelectedDir>,
        round: Option<&RoundPlan>,
    ) -> Result<bool, Interruption> {
        let options =
            self.choose_list_options(round.map_or(1.0, |round| round.completion_fraction));
        let max_batch_len = self.max_dirs_per_batch();
        self.dirs_in_progress.extend(selected.iter().map(|selected| selected.dir.location.clone()));
        let mut stack = selected;
        stack.reverse();
        while !stack.is_empty() {
            let batch_len = self.dir_reads_left().min(max_batch_len) as usize;
            let is_out_of_memory =
                round.is_none() && self.unfetched_entries.memory_bytes > MAX_UNFETCHED_NAME_BYTES;
            if batch_len == 0 || is_out_of_memory || self.job.context.has_hit_stat_limit() {
                self.frontier.dirs.extend(stack.into_iter().rev().map(|selected| selected.dir));
                return Ok(false);
            }
            let batch = stack.split_off(stack.len().saturating_sub(batch_len));
            self.pool.push_tasks(batch.into_iter().map(|selected| SamplingTask::List {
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
        if budget.max_stat_calls.is_some() && context.selector.all_subqueries_mask() != 0 {
            // How many `stat` calls an `EXISTS` needs is known only afterwards. Reading one
            // directory at a time makes the same one hit the limit on every run.
            1
        } else if budget.has_dir_or_stat_limit() {
            MAX_DIRS_PER_BATCH
        } else {
            u64::MAX
        }
    }

    /// Records one listed batch, and returns the selected subdirectories that have yet to be read.
    fn add_list_result(&mut self, result: ListResult) -> Result<Vec<SelectedDir>, Interruption> {
        let SelectedDir { dir, inclusion, .. } = result.listed_dir;
        self.estimator.add_task_totals(&result.totals);
        let dir_index = self.visited_dirs.add(
            dir.id,
            dir.parent_id,
            dir.size_hint.expected_direct_entries.into(),
        );
        self.visited_dirs.add_score(dir_index, result.total_importance_score);
        self.unfetched_entries.add(
            result.unfetched_names,
            &dir.location,
            inclusion,
            dir_index,
            &self.visited_dirs,
        );
        self.frontier.dirs.extend(result.unselected_subdirs);
        self.emit_rows(result.streamed_rows)?;
        Ok(result.selected_subdirs)
    }

    /// Samples about `count` of the pending entries, and fetches their attributes.
    fn fetch_pending_entries(&mut self, count: u64) -> Result<(), Interruption> {
        let sample =
            self.unfetched_entries.take_sample_to_fetch(count, &self.imprecise_rows, &mut self.rng);
        self.estimator.record_min_probability(sample.min_probability);
        let batches = sample.batches.into_iter().enumerate().rev();
        self.pool.push_tasks(batches.map(|(index, batch)| SamplingTask::Fetch { index, batch }))?;
        self.wait_for_tasks()?;
        let mut results = std::mem::take(&mut *self.job.stat_batch_results.lock());
        results.sort_unstable_by_key(|result| result.batch_index);
        for result in results {
            self.estimator.add_task_totals(&result.totals);
            for (stratum, score) in result.entry_strata_and_scores {
                self.unfetched_entries.record_fetched_score(stratum, score, &mut self.visited_dirs);
            }
            self.emit_rows(result.streamed_rows)?;
        }
        Ok(())
    }

    fn emit_rows(&mut self, mut rows: PackedRows) -> Result<(), Interruption> {
        rows.truncate(self.streamed_rows_left as usize, self.job.context.plan.output_columns.len());
        self.streamed_rows_left -= rows.len() as u64;
        if !rows.is_empty() {
            (self.control.emit_rows)(rows);
        }
        if self.streamed_rows_left == 0 { Err(Interruption::RowLimitReached) } else { Ok(()) }
    }

    /// Waits until the threads have run all their tasks. Meanwhile it collects the results that do
    /// not steer later rounds, since the order of those does not matter.
    fn wait_for_tasks(&mut self) -> Result<(), Interruption> {
        while !self.pool.wait_briefly_and_supervise(self.control.deadline) {
            // With a `LIMIT`, rows wait for their fixed order, so that a seed repeats its rows.
            if self.job.context.plan.limit.is_none() {
                self.emit_rows_found_so_far()?;
            }
            self.drain_subtree_totals_into_estimator();
            self.check_memory_limit()?;
            if self.control.must_stop() || !self.report_progress()? {
                return Err(Interruption::Stopped);
            }
        }
        self.drain_subtree_totals_into_estimator();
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

    fn drain_subtree_totals_into_estimator(&mut self) {
        for thread_totals in self.job.whole_subtree_totals_by_thread.lock().iter() {
            let totals = std::mem::take(&mut *thread_totals.lock());
            self.estimator.add_task_totals(&totals);
        }
    }

    fn check_memory_limit(&self) -> Result<(), QueryError> {
        let memory_bytes =
            self.job.collectors.memory_bytes().max(self.estimator.memory_bytes() / 4);
        if memory_bytes > PartialResult::MAX_MEMORY_BYTES {
            Err(QueryError::MemoryLimitExceeded)
        } else {
            Ok(())
        }
    }

    fn partial_with_current_estimate(&self) -> Result<PartialResult, QueryError> {
        let state = SampleState {
            job: &self.job,
            estimator: &self.estimator,
            frontier: &self.frontier,
            dirs_in_progress: &self.dirs_in_progress,
            unfetched_entry_count: self.unfetched_entries.count,
            work_as_of_last_round: self.work_as_of_last_round,
        };
        state.to_partial()
    }

    /// Shows the estimate to the caller between two rounds, and returns whether to continue. With an
    /// error target the caller sees every round's estimate, since it decides when that is met.
    fn offer_round_estimate_to_caller(&mut self) -> Result<bool, QueryError> {
        let plan = self.job.context.plan.clone();
        if plan.budget.target_relative_error.is_none() || plan.grouping.is_none() {
            return self.report_progress();
        }
        let partial = self.partial_with_current_estimate()?;
        if let Some(max_depth) = plan.directory_grouping_depth() {
            let group_keys = group_keys_missing_error_target(&partial, &plan)?;
            let directory_key = |key: &Vec<u8>| GroupByTable::without_further_keys(key).to_vec();
            let keys = group_keys.iter().map(directory_key).collect();
            self.imprecise_rows = ImpreciseRows { max_depth, keys };
        }
        Ok(self.send_estimate(partial))
    }

    /// Sends a running estimate, if the caller wants them and one is due. Returns whether to continue.
    fn report_progress(&mut self) -> Result<bool, QueryError> {
        let plan = &self.job.context.plan;
        let started_at = Instant::now();
        let is_due = plan.budget.wants_running_estimates
            && !plan.has_error_target()
            && started_at >= self.next_progress_at;
        if !is_due || self.job.collectors.memory_bytes() > MAX_RUNNING_ESTIMATE_BYTES {
            return Ok(true);
        }
        let should_continue = self.send_estimate(self.partial_with_current_estimate()?);
        // Running estimates may take at most about 2% of the supervisor's time.
        self.next_progress_at = Instant::now() + PROGRESS_INTERVAL.max(50 * started_at.elapsed());
        Ok(should_continue)
    }

    fn send_estimate(&mut self, mut partial: PartialResult) -> bool {
        partial.cost.merge(self.job.context.cost());
        (self.control.on_running_estimate)(partial)
    }
}
