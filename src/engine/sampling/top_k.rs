//! Prunes the search for a top list, such as the 100 largest files, as the Glance paper's `FS_TopK`
//! does.
//!
//! A sample of the tree gives a lower bound on the score of the list's last row. A subtree is then
//! read only if its best sampled score, multiplied by the pruning ratio, reaches that bound.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use crate::engine::walk::DirLocation;

/// The scores that a sample found in each directory that it read, keyed by
/// [`DirLocation::memory_address`].
#[derive(Default)]
pub struct SampledScores(HashMap<usize, SampledDir>);

struct SampledDir {
    location: Arc<DirLocation>,
    top_scores: Vec<f64>,
    subdirs: Vec<Arc<DirLocation>>,
    /// The highest score that the sample found in this directory or beneath it.
    best_score_in_subtree: f64,
}

impl SampledScores {
    /// Records the highest scores of a directory that the sample has read.
    pub fn add_dir(
        &mut self,
        location: &Arc<DirLocation>,
        top_scores: Vec<f64>,
        subdirs: Vec<Arc<DirLocation>>,
    ) {
        let best = top_scores.iter().copied().fold(0.0, f64::max);
        let dir = SampledDir {
            location: location.clone(),
            top_scores,
            subdirs,
            best_score_in_subtree: best,
        };
        self.0.insert(location.memory_address(), dir);
        for ancestor in std::iter::successors(location.parent(), |location| location.parent()) {
            match self.0.get_mut(&ancestor.memory_address()) {
                Some(ancestor) if ancestor.best_score_in_subtree < best => {
                    ancestor.best_score_in_subtree = best
                }
                _ => break,
            }
        }
    }

    /// Returns the unread directories that may still hold one of the top `list_len` rows.
    pub fn unpruned_dirs(&self, list_len: u64, pruning_ratio: f64) -> Vec<Arc<DirLocation>> {
        self.unread_subdirs_of_promising_dirs(
            self.estimate_kth_score_lower_bound(list_len) / pruning_ratio,
        )
    }

    /// Returns the number of directories that the sample has listed but not read.
    pub fn unread_dir_count(&self) -> usize {
        self.unread_subdirs_of_promising_dirs(f64::NEG_INFINITY).len()
    }

    /// Estimates a lower bound on the last score of the list from the sample's quantile. If the
    /// sample holds a tenth of the directories, its 10th score stands for the tree's 100th.
    fn estimate_kth_score_lower_bound(&self, list_len: u64) -> f64 {
        let read_count = self.0.len() as f64;
        let sampled_fraction = read_count / (read_count + self.unread_dir_count() as f64);
        let mut scores: Vec<f64> =
            self.0.values().flat_map(|dir| &dir.top_scores).copied().collect();
        scores.sort_unstable_by(|left, right| right.total_cmp(left));
        let rank = (list_len as f64 * sampled_fraction).ceil() as usize;
        scores.get(rank.saturating_sub(1)).copied().unwrap_or(0.0)
    }

    /// Returns the unread subdirectories of each directory whose subtree reached `min_score`. The
    /// most promising come first, in an order that is the same on every run.
    fn unread_subdirs_of_promising_dirs(&self, min_score: f64) -> Vec<Arc<DirLocation>> {
        let mut parents: Vec<&SampledDir> =
            self.0.values().filter(|dir| dir.best_score_in_subtree >= min_score).collect();
        parents.sort_by_cached_key(|dir| {
            (Reverse(dir.best_score_in_subtree.to_bits()), dir.location.real_path())
        });
        let subdirs = parents.into_iter().flat_map(|dir| &dir.subdirs);
        subdirs.filter(|subdir| !self.0.contains_key(&subdir.memory_address())).cloned().collect()
    }
}
