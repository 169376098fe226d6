//! Samples the tree by random descents, as the Glance paper's `FS_Agg_Basic` does.
//!
//! A descent goes from the top to a leaf, and picks one subdirectory uniformly at each level. It
//! weights what each directory on the way holds by the product of the numbers of choices above it.
//! Each descent is an unbiased estimate of the totals, and the answer is the mean of many.
//!
//! Descents run in batches, whose members go down one level at a time together. A directory is read
//! only once, and a batch that a limit cuts off is left out of the mean.

use std::collections::hash_map;
use std::sync::Arc;

use foldhash::HashMap;
use rand::RngExt;

use super::exact_totals::{DirContents, SampledDirReader};
use super::moments::{GroupAggregateTotals, ReplicateEstimates, TotalsEstimate};
use super::seed::SampleRng;
use crate::engine::walk::{DirLocation, FileTree};
use crate::query::{Budget, PartialResult, QueryError};

/// With fewer descents than this, the sample variance is too unreliable to decide when to stop.
const MIN_DESCENTS_BEFORE_RUNNING_ESTIMATE: u32 = 100;

struct DescentSampler<'a, 'c, T: FileTree> {
    reader: SampledDirReader<'a, 'c, T>,
    rng: SampleRng,
    starts: Vec<Arc<DirLocation>>,
    /// The directories that have been read, keyed by [`DirLocation::memory_address`].
    contents_of_visited_dirs: HashMap<usize, DirContents>,
}

/// The directory that one descent (a random path down to a leaf) has reached beneath one start
/// path.
struct DescentPosition {
    /// The index of the descent within its batch.
    descent_index: usize,
    location: Arc<DirLocation>,
    /// The inverse of the probability that a descent reaches this directory.
    inverse_probability: f64,
}

/// Samples the tree by random descents, and returns what was read with an estimate of the rest.
pub fn run<T: FileTree>(reader: SampledDirReader<'_, '_, T>) -> Result<PartialResult, QueryError> {
    let plan = reader.plan();
    let max_descents = if plan.has_error_target() {
        Budget::MAX_DESCENTS
    } else {
        plan.budget.sampling.random_descent_count
    };
    let mut sampler = DescentSampler {
        rng: reader.new_rng(),
        starts: reader.start_locations(),
        reader,
        contents_of_visited_dirs: HashMap::default(),
    };
    let mut replicates = ReplicateEstimates::default();
    let mut descent_count = 0;
    let mut latest_estimate = None;
    while descent_count < max_descents {
        let batch_len = (descent_count / 4).clamp(1, max_descents - descent_count);
        let Some(batch) = sampler.run_batch(batch_len as usize)? else { break };
        for totals in &batch {
            replicates.add(totals, 1.0);
        }
        descent_count += batch_len;
        if sampler.has_read_every_dir() {
            return sampler.reader.finish_exact();
        }
        let estimate = latest_estimate.insert(TotalsEstimate::default());
        estimate.add_mean_of_replicates(&replicates);
        let is_review_due =
            (MIN_DESCENTS_BEFORE_RUNNING_ESTIMATE..max_descents).contains(&descent_count);
        if is_review_due && !sampler.reader.offer_estimate_to_caller(estimate) {
            break;
        }
    }
    sampler.reader.finish(latest_estimate.as_ref())
}

impl<T: FileTree> DescentSampler<'_, '_, T> {
    /// Runs `count` descents, each from every start path, and returns the estimate that each gives.
    /// Returns `None` if a limit cut the batch off.
    fn run_batch(&mut self, count: usize) -> Result<Option<Vec<GroupAggregateTotals>>, QueryError> {
        let mut estimates = vec![GroupAggregateTotals::default(); count];
        let mut level = Vec::new();
        for descent in 0..count {
            for start in &self.starts {
                level.push(DescentPosition {
                    descent_index: descent,
                    location: start.clone(),
                    inverse_probability: 1.0,
                });
            }
        }
        while !level.is_empty() {
            if !self.read_new_dirs(&level)? {
                return Ok(None);
            }
            for DescentPosition { descent_index: descent, location, inverse_probability: weight } in
                std::mem::take(&mut level)
            {
                let DirContents { totals, subdirs } =
                    &self.contents_of_visited_dirs[&location.memory_address()];
                estimates[descent].add_weighted(totals, weight);
                if !subdirs.is_empty() {
                    let location = subdirs[self.rng.random_range(0..subdirs.len())].clone();
                    let weight = weight * subdirs.len() as f64;
                    level.push(DescentPosition {
                        descent_index: descent,
                        location,
                        inverse_probability: weight,
                    });
                }
            }
        }
        Ok(Some(estimates))
    }

    /// Reads the directories of `level` that no descent has read before. Returns whether the limits
    /// allowed all of them to be read.
    fn read_new_dirs(&mut self, level: &[DescentPosition]) -> Result<bool, QueryError> {
        let mut new_dirs = Vec::new();
        for DescentPosition { location, .. } in level {
            if let hash_map::Entry::Vacant(slot) =
                self.contents_of_visited_dirs.entry(location.memory_address())
            {
                slot.insert(DirContents::default());
                new_dirs.push(location.clone());
            }
        }
        let Some(contents) = self.reader.read_dirs(&new_dirs)? else { return Ok(false) };
        self.contents_of_visited_dirs
            .extend(new_dirs.iter().map(|location| location.memory_address()).zip(contents));
        Ok(true)
    }

    fn has_read_every_dir(&self) -> bool {
        let subdir_count: usize =
            self.contents_of_visited_dirs.values().map(|dir| dir.subdirs.len()).sum();
        self.contents_of_visited_dirs.len() == self.starts.len() + subdir_count
    }
}
