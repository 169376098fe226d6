//! Estimates an answer from an out-of-date catalog and a sample of what has changed since.
//!
//! This is the difference estimator of survey sampling, with the catalog as a control variate: the
//! answer is the catalog's total, plus each sampled directory's change divided by its inclusion
//! probability. Most directories have not changed, so the variance is far lower than that of
//! sampling the totals themselves.
//!
//! Each directory of the catalog gets a random priority that favours large directories, and they
//! are read in that order (priority sampling; Duffield, Lund and Thorup, 2007). The estimate is
//! unbiased wherever the reading stops. A directory that the catalog lacks is read with everything
//! beneath it, as part of its parent's change.

use std::sync::Arc;

use foldhash::HashSet;
use rand::RngExt;

use super::exact_totals::SampledDirReader;
use super::moments::{GroupAggregateTotals, TotalsEstimate};
use super::seed::SampleRng;
use crate::base::path;
use crate::engine::walk::{DirLocation, FileTree, WalkContext, WalkControl};
use crate::query::{Budget, GroupByTable, PartialResult, Plan, QueryError};

/// With fewer directories read than this, the variance is too unreliable to decide when to stop.
const MIN_DIRS_BEFORE_RUNNING_ESTIMATE: usize = 100;
/// The maximum number of directories to read between two estimates.
const MAX_DIRS_PER_BATCH: u64 = 2048;

/// A start path, or a directory that was not empty, as the catalog recorded it.
pub struct BaselineDir {
    /// The index of the start path that the directory lies beneath.
    pub start_index: usize,
    /// The path from that start path, with a slash before each name. It is empty for the start.
    pub relative_path: Vec<u8>,
    pub entry_count: u64,
    pub bytes: f64,
}

/// An earlier state of the tree, against which the changes in each directory can be measured.
pub trait SamplingBaseline {
    /// Returns the earlier totals of a directory's own row and of its entries that are not
    /// directories.
    fn dir_totals(
        &mut self,
        start_index: usize,
        relative_path: &[u8],
    ) -> Result<GroupByTable, QueryError>;
}

/// Returns whether sampling the changes beats reading the tree afresh. It does not if the plan's
/// limits cover the whole tree, or if the plan needs only names, which `--max-stats` does not limit.
pub fn is_baseline_useful(plan: &Plan, dirs: &[BaselineDir]) -> bool {
    let budget = &plan.budget;
    let entry_count: u64 = dirs.iter().map(|dir| dir.entry_count).sum();
    if !budget.has_dir_or_stat_limit() {
        return entry_count > 10_000;
    }
    let exceeds_dir_limit =
        budget.max_dirs_read.is_some_and(|max_dirs| max_dirs < dirs.len() as u64);
    let exceeds_stat_limit = budget.max_stat_calls.is_some_and(|max_stats| max_stats < entry_count);
    exceeds_dir_limit || (exceeds_stat_limit && !plan.required_attributes().is_empty())
}

/// Samples the changes since `baseline`, the tree as an out-of-date catalog recorded it, and
/// returns what was read with an estimate of the rest. `dirs` lists the catalog's directories, and
/// `baseline_totals` is the catalog's answer to the plan.
pub fn estimate_from_baseline<T: FileTree>(
    context: &Arc<WalkContext<T>>,
    (dirs, baseline_totals): (&[BaselineDir], &GroupByTable),
    baseline: &mut dyn SamplingBaseline,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let budget = &context.plan.budget;
    let mut reader = SampledDirReader::new(context, control);
    let baseline_totals = reader.cell_totals_of(baseline_totals);
    let mean_entries = mean_per_dir(dirs, |dir| dir.entry_count as f64);
    let queue = order_dirs_by_random_priority(dirs, mean_entries, budget, &mut reader.new_rng());
    let mut sampler = ChangeSampler {
        start_locations: reader.start_locations(),
        sampled_dir_reader: reader,
        baseline,
        dirs_in_baseline: dirs
            .iter()
            .map(|dir| (dir.start_index, &dir.relative_path[..]))
            .collect(),
    };

    let mut changes: Vec<DirChange> = Vec::new();
    let mut latest_estimate = None;
    while changes.len() < queue.len() {
        let batch_len = sampler.next_batch_len(changes.len(), mean_entries, budget);
        let batch = &queue[changes.len()..queue.len().min(changes.len() + batch_len)];
        let Some(batch_changes) = sampler.measure_changes(batch)? else {
            return sampler.sampled_dir_reader.finish(latest_estimate.as_ref());
        };
        changes.extend(batch_changes);

        // The key of the first unread directory fixes the inclusion probabilities of those read.
        let threshold = queue.get(changes.len()).map_or(0.0, |next| next.sort_key);
        if threshold > 0.0 {
            let estimate =
                latest_estimate.insert(estimate_totals(&baseline_totals, &changes, threshold));
            if changes.len() >= MIN_DIRS_BEFORE_RUNNING_ESTIMATE
                && !sampler.sampled_dir_reader.offer_estimate_to_caller(estimate)
            {
                return sampler.sampled_dir_reader.finish(Some(estimate));
            }
        }
    }
    sampler.sampled_dir_reader.finish_exact()
}

struct PrioritizedDir<'a> {
    dir: &'a BaselineDir,
    /// The size measure to which the directory's inclusion probability is proportional.
    sampling_weight: f64,
    /// A uniform random number divided by the weight. Directories with low keys are read first.
    sort_key: f64,
}

fn mean_per_dir(dirs: &[BaselineDir], quantity: impl Fn(&BaselineDir) -> f64) -> f64 {
    dirs.iter().map(quantity).sum::<f64>().max(1.0) / dirs.len() as f64
}

/// Returns the directories in the random order in which to read them. Start paths come first.
fn order_dirs_by_random_priority<'a>(
    dirs: &'a [BaselineDir],
    mean_entries: f64,
    budget: &Budget,
    rng: &mut SampleRng,
) -> Vec<PrioritizedDir<'a>> {
    let mean_bytes = mean_per_dir(dirs, |dir| dir.bytes);
    let mut queue = Vec::with_capacity(dirs.len());
    for dir in dirs {
        let relative_entries = dir.entry_count as f64 / mean_entries;
        let read_cost = if budget.max_dirs_read.is_some() { 1.0 } else { 0.3 + relative_entries };
        let weight = if dir.relative_path.is_empty() {
            f64::INFINITY
        } else {
            (1.0 + relative_entries + 2.0 * dir.bytes / mean_bytes) / read_cost.sqrt()
        };
        queue.push(PrioritizedDir {
            dir,
            sampling_weight: weight,
            sort_key: rng.random::<f64>() / weight,
        });
    }
    queue.sort_by(|left, right| left.sort_key.total_cmp(&right.sort_key));
    queue
}

/// How one sampled directory, with any new directories beneath it, differs from what the
/// out-of-date catalog recorded.
#[derive(Default)]
struct DirChange {
    sampling_weight: f64,
    old_totals: GroupAggregateTotals,
    /// The current totals minus the old ones.
    new_minus_old_totals: GroupAggregateTotals,
}

/// Reads directories, and compares them with what the out-of-date catalog recorded.
struct ChangeSampler<'a, 'c, T: FileTree> {
    sampled_dir_reader: SampledDirReader<'a, 'c, T>,
    baseline: &'a mut dyn SamplingBaseline,
    start_locations: Vec<Arc<DirLocation>>,
    /// Each directory that the out-of-date catalog recorded, as the index of its start path and its
    /// path relative to that.
    dirs_in_baseline: HashSet<(usize, &'a [u8])>,
}

/// A directory that must be read to measure one change.
struct QueuedDir {
    /// The index, within the batch, of the sampled directory whose change this belongs to.
    sampled_dir_index_in_batch: usize,
    relative_path: Vec<u8>,
    location: Arc<DirLocation>,
}

impl<T: FileTree> ChangeSampler<'_, '_, T> {
    /// Returns how many directories to read next. Batches grow with the sample, but stay small near
    /// a limit, because a batch that is cut off adds nothing to the estimate.
    fn next_batch_len(&self, read_count: usize, mean_entries: f64, budget: &Budget) -> usize {
        let has_stat_limit = budget.max_stat_calls.is_some();
        let mut len = (read_count as u64 / 8).max(self.start_locations.len() as u64);
        len = len.min(self.sampled_dir_reader.dir_reads_left() / 2);
        if has_stat_limit {
            len = len.min(4 * mean_entries as u64);
            len = len.min(1 + read_count as u64 / 32);
        }
        len.clamp(1, MAX_DIRS_PER_BATCH) as usize
    }

    /// Returns the change in each directory of the batch, or `None` if a limit cut the batch off.
    fn measure_changes(
        &mut self,
        batch: &[PrioritizedDir<'_>],
    ) -> Result<Option<Vec<DirChange>>, QueryError> {
        let mut changes = Vec::new();
        let mut level = Vec::new();
        for (batch_index, PrioritizedDir { dir, sampling_weight: weight, .. }) in
            batch.iter().enumerate()
        {
            changes.push(DirChange { sampling_weight: *weight, ..DirChange::default() });
            let mut location = self.start_locations[dir.start_index].clone();
            for name in path::components(&dir.relative_path) {
                location = location.child(name);
            }
            level.push(QueuedDir {
                sampled_dir_index_in_batch: batch_index,
                relative_path: dir.relative_path.clone(),
                location,
            });
        }
        while !level.is_empty() {
            let locations: Vec<_> = level.iter().map(|queued| queued.location.clone()).collect();
            let Some(contents) = self.sampled_dir_reader.read_dirs(&locations)? else {
                return Ok(None);
            };
            for (queued, contents) in std::mem::take(&mut level).into_iter().zip(contents) {
                let batch_index = queued.sampled_dir_index_in_batch;
                let start_index = batch[batch_index].dir.start_index;
                let old_groups = self.baseline.dir_totals(start_index, &queued.relative_path)?;
                let old_totals = self.sampled_dir_reader.cell_totals_of(&old_groups);
                let change = &mut changes[batch_index];
                change.new_minus_old_totals.add_weighted(&contents.totals, 1.0);
                change.new_minus_old_totals.add_weighted(&old_totals, -1.0);
                change.old_totals.add_weighted(&old_totals, 1.0);
                for location in contents.subdirs {
                    let relative_path =
                        [&queued.relative_path, &b"/"[..], location.name()].concat();
                    if !self.dirs_in_baseline.contains(&(start_index, &relative_path[..])) {
                        level.push(QueuedDir {
                            sampled_dir_index_in_batch: batch_index,
                            relative_path,
                            location,
                        });
                    }
                }
            }
        }
        Ok(Some(changes))
    }
}

/// Applies the difference estimator to the changes measured so far. `threshold` is the sort key of
/// the first directory that was not read.
fn estimate_totals(
    baseline_totals: &GroupAggregateTotals,
    changes: &[DirChange],
    threshold: f64,
) -> TotalsEstimate {
    let mut estimate = TotalsEstimate::default();
    estimate.add_exact(baseline_totals);
    let mut unread_totals = baseline_totals.clone();
    let mut sample_sizes = GroupAggregateTotals::default();
    for DirChange { sampling_weight: weight, old_totals, new_minus_old_totals: difference } in
        changes
    {
        let probability = (weight * threshold).min(1.0);
        estimate.add_sampled_unit(difference, probability);
        unread_totals.add_weighted(old_totals, -1.0);
        sample_sizes.add_constant_where_other_has_rows(old_totals, 1.0 - probability);
    }
    estimate.widen_for_missed_changes(&unread_totals, &sample_sizes);
    estimate
}
