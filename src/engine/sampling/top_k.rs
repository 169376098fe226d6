//! FS_TopK: after a sample, read on only in the subtrees whose best sampled row, enlarged by the
//! pruning ratio, reaches a lower bound on the last score of the list.

use std::sync::Arc;

use foldhash::HashMap;

use super::exact_totals::{Census, Reading};
use crate::engine::walk::{DirLocation, FileTree};
use crate::query::QueryError;

/// What a sample has shown of the scores in each directory that it read.
#[derive(Default)]
pub struct Scores(HashMap<usize, Sampled>);

struct Sampled {
    place: Arc<DirLocation>,
    scores: Vec<f64>,
    subdirs: Vec<Arc<DirLocation>>,
    /// The best score in what was read at and beneath it.
    best: f64,
}

fn address(place: &Arc<DirLocation>) -> usize {
    Arc::as_ptr(place).addr()
}

impl Scores {
    pub fn note(&mut self, place: &Arc<DirLocation>, reading: &Reading) {
        let best = reading.scores.iter().copied().fold(0.0, f64::max);
        let (scores, subdirs) = (reading.scores.clone(), reading.subdirs.clone());
        self.0.insert(address(place), Sampled { place: place.clone(), scores, subdirs, best });
        for above in std::iter::successors(place.parent(), |place| place.parent()) {
            match self.0.get_mut(&address(above)) {
                Some(above) if above.best < best => above.best = best,
                _ => break,
            }
        }
    }

    /// The sample's quantile: if it holds a tenth of the directories, its 10th score stands for the
    /// tree's 100th.
    fn lower_bound(&self, wanted: u64) -> f64 {
        let unread = self.unread(f64::NEG_INFINITY).len() as f64;
        let share = self.0.len() as f64 / (self.0.len() as f64 + unread);
        let mut scores: Vec<f64> = self.0.values().flat_map(|dir| &dir.scores).copied().collect();
        scores.sort_unstable_by(|a, b| b.total_cmp(a));
        let rank = (wanted as f64 * share).ceil() as usize;
        scores.get(rank.saturating_sub(1)).copied().unwrap_or(0.0)
    }

    /// The unread subdirectories of the directories whose best is at least this, in a fixed order.
    fn unread(&self, least_best: f64) -> Vec<Arc<DirLocation>> {
        let mut kept: Vec<&Sampled> =
            self.0.values().filter(|dir| dir.best >= least_best).collect();
        kept.sort_by_cached_key(|dir| {
            (std::cmp::Reverse(dir.best.to_bits()), dir.place.real_path())
        });
        let subdirs = kept.into_iter().flat_map(|dir| &dir.subdirs);
        subdirs.filter(|subdir| !self.0.contains_key(&address(subdir))).cloned().collect()
    }

    /// Reads all that is not pruned. Says whether that was everything.
    pub fn crawl<T: FileTree>(&self, census: &mut Census<'_, '_, T>) -> Result<bool, QueryError> {
        let plan = census.plan();
        let Some(wanted) = plan.rows_wanted().filter(|_| census.ranks()) else { return Ok(false) };
        let least_best = self.lower_bound(wanted) / plan.budget.sampling.pruning_ratio;
        let mut places = self.unread(least_best);
        let is_all = places.len() == self.unread(f64::NEG_INFINITY).len();
        while !places.is_empty() {
            let Some(readings) = census.read(places)? else { return Ok(false) };
            places = readings.into_iter().flat_map(|reading| reading.subdirs).collect();
        }
        Ok(is_all)
    }
}
