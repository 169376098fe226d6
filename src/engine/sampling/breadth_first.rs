//! Samples the tree level by level, as the Glance paper's `FS_Agg` does.
//!
//! It reads the top levels completely. Below them it reads a random fraction of each directory's
//! subdirectories, and weights what each holds by the inverse of its inclusion probability.
//!
//! The paper has no limit on directories. Under `--max-dirs`, a level that would use over a third
//! of the remaining limit is subsampled to that size, and its weights are raised to match.

use std::sync::Arc;

use rand::seq::SliceRandom;

use super::exact_totals::SampledDirReader;
use super::moments::{ReplicateEstimates, TotalsEstimate};
use crate::engine::walk::{DirLocation, FileTree};
use crate::query::{PartialResult, QueryError, SamplingOptions};

#[derive(Clone)]
struct WeightedDir {
    location: Arc<DirLocation>,
    /// The inverse of the directory's inclusion probability.
    inverse_probability: f64,
}

/// Samples the tree breadth first, and returns what was read with an estimate of the rest.
pub fn run<T: FileTree>(
    mut reader: SampledDirReader<'_, '_, T>,
) -> Result<PartialResult, QueryError> {
    let plan = reader.plan();
    let mut rng = reader.new_rng();
    let starts = reader.start_locations().into_iter();
    let mut level: Vec<_> =
        starts.map(|location| WeightedDir { location, inverse_probability: 1.0 }).collect();
    let mut estimate = TotalsEstimate::default();
    let mut levels_read = 0;
    let mut has_skipped_dirs = false;
    while !level.is_empty() {
        let max_level_len = (reader.dir_reads_left() / 3).max(1) as usize;
        if levels_read > 0 && level.len() > max_level_len {
            let weight_factor = level.len() as f64 / max_level_len as f64;
            level = level.partial_shuffle(&mut rng, max_level_len).0.to_vec();
            for dir in &mut level {
                dir.inverse_probability *= weight_factor;
            }
            has_skipped_dirs = true;
        }
        let locations: Vec<_> = level.iter().map(|dir| dir.location.clone()).collect();
        let Some(contents) = reader.read_dirs(&locations)? else { return reader.finish(None) };
        levels_read += 1;

        // As in "Just-in-Time Analytics on Large File Systems" (FAST 2011), each sampled directory
        // counts as an independent estimate of its level.
        let mut replicates = ReplicateEstimates::default();
        let sampled_count = level.iter().filter(|dir| dir.inverse_probability > 1.0).count() as f64;
        let mut next_level = Vec::new();
        for (mut contents, dir) in contents.into_iter().zip(level) {
            if dir.inverse_probability > 1.0 {
                replicates.add(&contents.totals, dir.inverse_probability * sampled_count);
            } else {
                estimate.add_exact(&contents.totals);
            }
            let subdir_count = contents.subdirs.len();
            let sample_size = subdir_sample_size(&plan.budget.sampling, levels_read, subdir_count);
            has_skipped_dirs |= sample_size < subdir_count;
            let weight = dir.inverse_probability * subdir_count as f64 / sample_size as f64;
            let (selected, _) = contents.subdirs.partial_shuffle(&mut rng, sample_size);
            for location in selected {
                next_level
                    .push(WeightedDir { location: location.clone(), inverse_probability: weight });
            }
        }
        estimate.add_mean_of_replicates(&replicates);
        level = next_level;
    }
    if has_skipped_dirs { reader.finish(Some(&estimate)) } else { reader.finish_exact() }
}

/// Returns how many of one directory's subdirectories to read on the next level.
fn subdir_sample_size(options: &SamplingOptions, levels_read: u32, subdir_count: usize) -> usize {
    if levels_read < options.fully_read_top_levels {
        return subdir_count;
    }
    let proportional = (options.subdir_sample_fraction * subdir_count as f64).ceil() as usize;
    proportional.max(options.min_sampled_subdirs as usize).min(subdir_count)
}
