//! Reads the directories that a sampling method picks, in parallel and within the plan's limits,
//! and keeps the exact totals of everything that was read. The method adds its estimate of the
//! rest at the end.

use std::sync::Arc;

use parking_lot::Mutex;

use super::importance::RowImportanceScorer;
use super::moments::{GroupAggregateTotals, TotalsEstimate};
use super::seed::{self, SampleRng};
use super::top_k::SampledScores;
use super::whole_dir_job::{NonRecursiveDirReadJob, WholeDirResult, WholeDirTask};
use crate::engine::walk::{
    DirLocation, FileTree, ThreadCollectors, ThreadPool, WalkContext, WalkControl,
};
use crate::query::{EntryKind, GroupByTable, HardLinkCounting, PartialResult, Plan, QueryError};

/// The number of directories that are given to the threads before their results are collected.
const MAX_DIRS_PER_BATCH: usize = 1024;

/// The totals of one directory's own entries, and the subdirectories that a sample can go on to.
#[derive(Default)]
pub struct DirContents {
    pub totals: GroupAggregateTotals,
    /// The subdirectories, sorted by name so that a seed picks the same ones on every run.
    pub subdirs: Vec<Arc<DirLocation>>,
}

/// Reads directories on behalf of a sampling method, and accumulates their exact totals.
pub struct SampledDirReader<'a, 'c, T: FileTree> {
    job: Arc<NonRecursiveDirReadJob<T>>,
    pool: ThreadPool<NonRecursiveDirReadJob<T>>,
    control: &'a mut WalkControl<'c>,
    /// The merged results of all the directories read so far.
    partial: PartialResult,
    top_k_scores: SampledScores,
    /// How many more rows a streaming plan can take.
    streamed_rows_left: u64,
    /// Whether a limit or the caller has stopped the reading.
    is_cut_off: bool,
}

impl<'a, 'c, T: FileTree> SampledDirReader<'a, 'c, T> {
    pub fn new(context: &Arc<WalkContext<T>>, control: &'a mut WalkControl<'c>) -> Self {
        let plan = &context.plan;
        let is_top_list = plan.grouping.is_none() && !plan.is_streaming() && plan.limit.is_some();
        let job = Arc::new(NonRecursiveDirReadJob {
            context: context.clone(),
            top_k_scorer: is_top_list.then(|| RowImportanceScorer::for_plan(plan)),
            hard_link_dedup_collectors: ThreadCollectors::new(plan),
            results: Mutex::default(),
        });
        Self {
            pool: ThreadPool::new(job.clone()),
            job,
            control,
            partial: PartialResult::new(plan),
            top_k_scores: SampledScores::default(),
            streamed_rows_left: plan.max_streamed_rows(),
            is_cut_off: false,
        }
    }

    fn is_top_k_query(&self) -> bool {
        self.job.top_k_scorer.is_some()
    }

    /// Returns how many more directories `--max-dirs` allows to be read.
    pub fn dir_reads_left(&self) -> u64 {
        let context = &self.job.context;
        let Some(max_dirs) = context.plan.budget.max_dirs_read else { return u64::MAX };
        max_dirs.saturating_sub(context.cost().dirs_read)
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.job.context.plan.clone()
    }

    pub fn start_locations(&self) -> Vec<Arc<DirLocation>> {
        self.job.context.start_dirs.iter().map(DirLocation::at_start).collect()
    }

    pub fn new_rng(&self) -> SampleRng {
        seed::node_rng(&self.job.context)
    }

    /// Converts `groups` to a sum and a count for each aggregate of each group, with the groups
    /// numbered as in every [`DirContents`].
    pub fn cell_totals_of(&mut self, groups: &GroupByTable) -> GroupAggregateTotals {
        GroupAggregateTotals::from_groups(groups, &mut self.partial.groups)
    }

    /// Reads each of the directories, and returns their contents in the same order. Returns `None`
    /// if a limit or the caller stopped the reading first.
    pub fn read_dirs(
        &mut self,
        locations: &[Arc<DirLocation>],
    ) -> Result<Option<Vec<DirContents>>, QueryError> {
        // A start path that is a file does not count against the limit on directories.
        let is_dir = |location: &DirLocation| location.start_dir.kind == EntryKind::Dir;
        let file_count = locations.iter().filter(|location| !is_dir(location)).count();
        let max_tasks = (self.dir_reads_left() as usize).saturating_add(file_count);
        let mut tasks = Vec::with_capacity(locations.len());
        for (index, location) in locations.iter().enumerate() {
            tasks.push(WholeDirTask { index, location: location.clone() });
        }
        tasks.sort_by_key(|task| is_dir(&task.location));
        tasks.truncate(max_tasks);

        // Under a limit on `stat` calls, directories are read one at a time, so that the same
        // directory hits the limit on every run.
        let has_stat_limit = self.plan().budget.max_stat_calls.is_some();
        let batch_len = if has_stat_limit { 1 } else { MAX_DIRS_PER_BATCH };
        let mut contents: Vec<_> = locations.iter().map(|_| DirContents::default()).collect();
        for batch in tasks.chunks(batch_len) {
            self.pool.push_tasks(batch.iter().rev().cloned())?;
            while !self.pool.wait_briefly_and_supervise(self.control.deadline)
                && !self.control.must_stop()
            {}
            let mut results = std::mem::take(&mut *self.job.results.lock());
            results.sort_unstable_by_key(|result| result.index);
            for result in results {
                let index = result.index;
                contents[index] = self.add_result(&locations[index], result)?;
            }
            let must_stop = self.control.must_stop() || self.job.context.has_hit_stat_limit();
            if must_stop || self.streamed_rows_left == 0 {
                self.is_cut_off = true;
                return Ok(None);
            }
        }
        self.is_cut_off |= locations.len() > max_tasks;
        Ok((!self.is_cut_off).then_some(contents))
    }

    /// Adds one directory's results to the totals, and passes its streamed rows to the caller.
    fn add_result(
        &mut self,
        location: &Arc<DirLocation>,
        result: WholeDirResult,
    ) -> Result<DirContents, QueryError> {
        let WholeDirResult { partial, mut streamed_rows, subdirs, top_scores, .. } = result;
        let totals = self.cell_totals_of(&partial.groups);
        let plan = &self.job.context.plan;
        self.partial.merge(partial, plan)?;
        if self.is_top_k_query() {
            self.top_k_scores.add_dir(location, top_scores, subdirs.clone());
        }
        streamed_rows.truncate(self.streamed_rows_left as usize, plan.output_columns.len());
        self.streamed_rows_left -= streamed_rows.len() as u64;
        if !streamed_rows.is_empty() {
            (self.control.emit_rows)(streamed_rows);
        }
        Ok(DirContents { totals, subdirs })
    }

    /// Shows a running estimate to the caller, if the plan asks for that, and returns whether to
    /// continue sampling.
    pub fn offer_estimate_to_caller(&mut self, estimate: &TotalsEstimate) -> bool {
        let context = &self.job.context;
        if !context.plan.has_error_target() && !context.plan.budget.wants_running_estimates {
            return true;
        }
        let mut partial = self.partial.clone();
        partial.cost = context.cost();
        estimate.attach_unread_estimates(&mut partial, &context.plan);
        (self.control.on_running_estimate)(partial)
    }

    /// Returns everything that was read, with `estimate` for the rest. For a top list, it first
    /// reads the subtrees that the sample has not ruled out.
    pub fn finish(
        mut self,
        estimate: Option<&TotalsEstimate>,
    ) -> Result<PartialResult, QueryError> {
        let plan = self.plan();
        let is_exact =
            self.streamed_rows_left == 0 || (!self.is_cut_off && self.read_unpruned_subtrees()?);
        let mut partial = self.into_partial()?;
        match estimate {
            _ if is_exact => {}
            Some(estimate) => estimate.attach_unread_estimates(&mut partial, &plan),
            None => partial.mark_stopped_early(),
        }
        Ok(partial)
    }

    /// Returns the exact answer. Call this only if every directory has been read.
    pub fn finish_exact(mut self) -> Result<PartialResult, QueryError> {
        if self.plan().hard_link_sum_index().is_some() {
            self.partial =
                self.job.hard_link_dedup_collectors.take_partial(HardLinkCounting::Once)?;
        }
        self.into_partial()
    }

    /// Reads every subtree that may hold a row of the top list, if the plan asks for one. Returns
    /// whether the whole tree has then been read.
    fn read_unpruned_subtrees(&mut self) -> Result<bool, QueryError> {
        let plan = self.plan();
        let Some(list_len) = plan.limit_plus_offset() else { return Ok(false) };
        if !self.is_top_k_query() {
            return Ok(false);
        }
        let scores = std::mem::take(&mut self.top_k_scores);
        let mut locations =
            scores.unpruned_dirs(list_len, plan.budget.sampling.top_k_pruning_ratio);
        let is_nothing_pruned = locations.len() == scores.unread_dir_count();
        while !locations.is_empty() {
            let Some(contents) = self.read_dirs(&locations)? else { return Ok(false) };
            locations = contents.into_iter().flat_map(|dir| dir.subdirs).collect();
        }
        Ok(is_nothing_pruned)
    }

    fn into_partial(self) -> Result<PartialResult, QueryError> {
        let context = &self.job.context;
        let mut partial = self.partial;
        partial.merge(context.shut_down_pool_and_report(self.pool)?, &context.plan)?;
        Ok(partial)
    }
}
