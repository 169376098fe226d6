//! Reads the directories that a sampling method picks, in parallel and within the plan's limits,
//! and keeps the exact totals of everything that was read. The method adds its estimate of the
//! rest at the end.

use std::sync::Arc;

use parking_lot::Mutex;

use super::importance::RowImportance;
use super::moments::{CellTotals, TotalsEstimate};
use super::seed::{self, SampleRng};
use super::top_k::SampledScores;
use super::whole_dir_job::{WholeDirJob, WholeDirResult, WholeDirTask};
use crate::engine::walk::{
    DirLocation, FileTree, ThreadCollectors, ThreadPool, WalkContext, WalkControl,
};
use crate::query::{EntryKind, Groups, HardLinkCounting, Partial, Plan, QueryError};

/// The number of directories that are given to the threads before their results are collected.
const MAX_DIRS_PER_BATCH: usize = 1024;

/// The totals of one directory's own entries, and the subdirectories that a sample can go on to.
#[derive(Default)]
pub struct DirContents {
    pub totals: CellTotals,
    /// The subdirectories, sorted by name so that a seed picks the same ones on every run.
    pub subdirs: Vec<Arc<DirLocation>>,
}

/// Reads directories on behalf of a sampling method, and accumulates their exact totals.
pub struct ExactTotals<'a, 'c, T: FileTree> {
    job: Arc<WholeDirJob<T>>,
    pool: ThreadPool<WholeDirJob<T>>,
    control: &'a mut WalkControl<'c>,
    /// The merged results of all the directories read so far.
    partial: Partial,
    scores: SampledScores,
    /// How many more rows a streaming plan can take.
    rows_left: u64,
    /// Whether a limit or the caller has stopped the reading.
    is_cut_off: bool,
}

impl<'a, 'c, T: FileTree> ExactTotals<'a, 'c, T> {
    pub fn new(context: &Arc<WalkContext<T>>, control: &'a mut WalkControl<'c>) -> Self {
        let plan = &context.plan;
        let is_top_list = plan.grouping.is_none() && !plan.is_streaming() && plan.limit.is_some();
        let job = Arc::new(WholeDirJob {
            context: context.clone(),
            importance: is_top_list.then(|| RowImportance::for_plan(plan)),
            exact_collectors: ThreadCollectors::new(plan),
            results: Mutex::default(),
        });
        Self {
            pool: ThreadPool::new(job.clone()),
            job,
            control,
            partial: Partial::new(plan),
            scores: SampledScores::default(),
            rows_left: plan.max_streamed_rows(),
            is_cut_off: false,
        }
    }

    fn is_top_list(&self) -> bool {
        self.job.importance.is_some()
    }

    /// Returns how many more directories `--max-dirs` allows to be read.
    pub fn dirs_left(&self) -> u64 {
        let context = &self.job.context;
        let Some(max_dirs) = context.plan.budget.max_dirs else { return u64::MAX };
        max_dirs.saturating_sub(context.cost().dirs_read)
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.job.context.plan.clone()
    }

    pub fn start_locations(&self) -> Vec<Arc<DirLocation>> {
        self.job.context.starts.iter().map(DirLocation::at_start).collect()
    }

    pub fn new_rng(&self) -> SampleRng {
        seed::node_rng(&self.job.context)
    }

    /// Converts `groups` to a sum and a count for each aggregate of each group, with the groups
    /// numbered as in every [`DirContents`].
    pub fn cell_totals_of(&mut self, groups: &Groups) -> CellTotals {
        CellTotals::from_groups(groups, &mut self.partial.groups)
    }

    /// Reads each of the directories, and returns their contents in the same order. Returns `None`
    /// if a limit or the caller stopped the reading first.
    pub fn read_dirs(
        &mut self,
        locations: &[Arc<DirLocation>],
    ) -> Result<Option<Vec<DirContents>>, QueryError> {
        // A start path that is a file does not count against the limit on directories.
        let is_dir = |location: &DirLocation| location.start.kind == EntryKind::Dir;
        let file_count = locations.iter().filter(|location| !is_dir(location)).count();
        let max_tasks = (self.dirs_left() as usize).saturating_add(file_count);
        let mut tasks = Vec::with_capacity(locations.len());
        for (index, location) in locations.iter().enumerate() {
            tasks.push(WholeDirTask { index, location: location.clone() });
        }
        tasks.sort_by_key(|task| is_dir(&task.location));
        tasks.truncate(max_tasks);

        // Under a limit on `stat` calls, directories are read one at a time, so that the same
        // directory hits the limit on every run.
        let has_stat_limit = self.plan().budget.max_stats.is_some();
        let batch_len = if has_stat_limit { 1 } else { MAX_DIRS_PER_BATCH };
        let mut contents: Vec<_> = locations.iter().map(|_| DirContents::default()).collect();
        for batch in tasks.chunks(batch_len) {
            self.pool.push(batch.iter().rev().cloned())?;
            while !self.pool.wait(self.control.deadline) && !self.control.must_stop() {}
            let mut results = std::mem::take(&mut *self.job.results.lock());
            results.sort_unstable_by_key(|result| result.index);
            for result in results {
                let index = result.index;
                contents[index] = self.add_result(&locations[index], result)?;
            }
            let must_stop = self.control.must_stop() || self.job.context.has_hit_stat_limit();
            if must_stop || self.rows_left == 0 {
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
        if self.is_top_list() {
            self.scores.add_dir(location, top_scores, subdirs.clone());
        }
        streamed_rows.truncate(self.rows_left as usize, plan.outputs.len());
        self.rows_left -= streamed_rows.len() as u64;
        if !streamed_rows.is_empty() {
            (self.control.emit_rows)(streamed_rows);
        }
        Ok(DirContents { totals, subdirs })
    }

    /// Shows a running estimate to the caller, if the plan asks for that, and returns whether to
    /// continue sampling.
    pub fn review_estimate(&mut self, estimate: &TotalsEstimate) -> bool {
        let context = &self.job.context;
        if !context.plan.has_error_target() && !context.plan.budget.wants_progress {
            return true;
        }
        let mut partial = self.partial.clone();
        partial.cost = context.cost();
        estimate.apply_to(&mut partial, &context.plan);
        (self.control.review_estimate)(partial)
    }

    /// Returns everything that was read, with `estimate` for the rest. For a top list, it first
    /// reads the subtrees that the sample has not ruled out.
    pub fn finish(mut self, estimate: Option<&TotalsEstimate>) -> Result<Partial, QueryError> {
        let plan = self.plan();
        let is_exact =
            self.rows_left == 0 || (!self.is_cut_off && self.read_unpruned_subtrees()?);
        let mut partial = self.into_partial()?;
        match estimate {
            _ if is_exact => {}
            Some(estimate) => estimate.apply_to(&mut partial, &plan),
            None => partial.mark_stopped_early(),
        }
        Ok(partial)
    }

    /// Returns the exact answer. Call this only if every directory has been read.
    pub fn finish_exact(mut self) -> Result<Partial, QueryError> {
        if self.plan().hard_link_sum_index().is_some() {
            self.partial = self.job.exact_collectors.take_partial(HardLinkCounting::Once)?;
        }
        self.into_partial()
    }

    /// Reads every subtree that may hold a row of the top list, if the plan asks for one. Returns
    /// whether the whole tree has then been read.
    fn read_unpruned_subtrees(&mut self) -> Result<bool, QueryError> {
        let plan = self.plan();
        let Some(list_len) = plan.rows_wanted() else { return Ok(false) };
        if !self.is_top_list() {
            return Ok(false);
        }
        let scores = std::mem::take(&mut self.scores);
        let mut locations = scores.unpruned_dirs(list_len, plan.budget.sampling.pruning_ratio);
        let is_nothing_pruned = locations.len() == scores.unread_dir_count();
        while !locations.is_empty() {
            let Some(contents) = self.read_dirs(&locations)? else { return Ok(false) };
            locations = contents.into_iter().flat_map(|dir| dir.subdirs).collect();
        }
        Ok(is_nothing_pruned)
    }

    fn into_partial(self) -> Result<Partial, QueryError> {
        let context = &self.job.context;
        let mut partial = self.partial;
        partial.merge(context.finish(self.pool)?, &context.plan)?;
        Ok(partial)
    }
}
