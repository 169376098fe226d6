//! Turns the current state of an adaptive sample into a partial: the exact totals of what was read,
//! an estimate of the rest, and a measure of progress. It can be taken in the middle of a round.

use std::sync::Arc;

use foldhash::HashSet;

use super::du_rows;
use super::estimator::{MultiRoundEstimator, UnreadWork};
use super::frontier::Frontier;
use super::schedule::WorkCounts;
use super::tasks::SamplingJob;
use crate::engine::walk::{DirLocation, FileTree};
use crate::query::{GroupByTable, PartialResult, QueryError};

/// A read-only view of the parts of a sample that an estimate is made from.
pub struct SampleState<'a, T> {
    pub job: &'a SamplingJob<T>,
    pub estimator: &'a MultiRoundEstimator,
    pub frontier: &'a Frontier,
    /// The unread directories that the unfinished round has selected and removed from `frontier`.
    pub dirs_in_progress: &'a [Arc<DirLocation>],
    /// The current number of listed entries whose attributes have not been fetched.
    pub unfetched_entry_count: u64,
    /// The work done and left, as of the end of the last finished round.
    pub work_as_of_last_round: WorkCounts,
}

impl<T: FileTree> SampleState<'_, T> {
    /// Returns everything that was read, with an estimate of the rest.
    pub fn to_partial(&self) -> Result<PartialResult, QueryError> {
        let mut partial = self.job.collectors.snapshot()?;
        partial.is_exact = false;
        self.set_progress(&mut partial);
        if self.job.context.plan.grouping.is_some() {
            self.add_estimates(&mut partial);
        }
        Ok(partial)
    }

    /// Sets the progress in entries. An entry that is listed but not fetched counts as half done.
    fn set_progress(&self, partial: &mut PartialResult) {
        let done = self.estimator.listed_name_count() - self.unfetched_entry_count as f64 / 2.0;
        let half_pending = self.work_as_of_last_round.unfetched_entry_count as f64 / 2.0;
        let left = self.work_as_of_last_round.unlisted_names + half_pending;
        let expected = self.work_as_of_last_round.listed_names - half_pending + left;
        partial.cost.sampling_entries_done = done as u64;
        partial.cost.sampling_entries_expected = expected.max(done) as u64;
    }

    fn unread_dirs(&self) -> impl Iterator<Item = &DirLocation> {
        let on_frontier = self.frontier.dirs.iter().map(|dir| &dir.location);
        on_frontier.chain(self.dirs_in_progress).map(Arc::as_ref)
    }

    fn add_estimates(&self, partial: &mut PartialResult) {
        let plan = &self.job.context.plan;
        let known_from_names = self.job.known_from_name_by_aggregate.as_deref();
        // The directory that hit the limit on `stat` calls was read only in part. Which one it was
        // is not recorded, so no row of `du` can then be called exact.
        let has_partly_read_dir = self.job.context.has_hit_stat_limit();
        let has_dirs = has_partly_read_dir || self.unread_dirs().next().is_some();
        let pending_count =
            self.work_as_of_last_round.unfetched_entry_count.max(self.unfetched_entry_count);
        let du_depth = if has_partly_read_dir { None } else { plan.directory_grouping_depth() };

        let incomplete_rows =
            du_depth.map(|depth| du_rows::keys_of_rows_containing(self.unread_dirs(), depth));
        // With further keys, the path of an unread directory does not tell which groups it has.
        let has_further_keys = !plan.further_directory_keys().is_empty();
        if !has_further_keys {
            for key in incomplete_rows.iter().flatten() {
                partial.groups.find_or_insert(key);
            }
        }
        let may_hide_groups = match du_depth {
            Some(depth) if !has_further_keys => self.unread_dirs().any(|dir| dir.depth < depth),
            // A group of this node that its sample has not found will be in no answer at all.
            _ if plan.groups_by_node() => false,
            _ => has_dirs || (pending_count > 0 && known_from_names.is_none()),
        };

        // An unfinished round may have left any row beneath the directories it took half read.
        let has_rows_below =
            |dir: &&Arc<DirLocation>| du_depth.is_some_and(|depth| dir.depth < depth);
        let half_read_subtrees: HashSet<Vec<u8>> = self
            .dirs_in_progress
            .iter()
            .filter(has_rows_below)
            .map(|dir| dir.to_display_path())
            .collect();
        let has_dirs_for_group = |key: &[u8]| match &incomplete_rows {
            Some(rows) => {
                let directory_key = GroupByTable::without_further_keys(key);
                rows.contains(directory_key)
                    || du_rows::is_row_within(directory_key, &half_read_subtrees)
            }
            None => has_dirs,
        };
        let unread = UnreadWork {
            has_unread_dirs_for_group: &has_dirs_for_group,
            may_hold_unseen_groups: may_hide_groups,
            has_dirs,
            unfetched_entry_count: pending_count,
        };
        self.estimator.attach_unread_estimates(&mut partial.groups, plan, known_from_names, unread);
    }
}
