//! FS_Agg: read the top levels whole, then, level by level, a random share of each directory's
//! subdirectories, and weigh what each holds by the inverse of its chance of being read.
//!
//! The paper has no limit on directories. Under one, a level that would take over a third of what
//! is left is thinned at random to that, and weighted up to match.

use rand::seq::SliceRandom;

use super::exact_totals::Census;
use super::moments::{Draws, Estimate};
use crate::engine::walk::FileTree;
use crate::query::{Partial, QueryError};

pub fn run<T: FileTree>(mut census: Census<'_, '_, T>) -> Result<Partial, QueryError> {
    let (plan, mut rng) = (census.plan(), census.rng());
    let sampling = &plan.budget.sampling;
    let mut next: Vec<_> = census.starts().into_iter().map(|start| (start, 1.0)).collect();
    let (mut estimate, mut level, mut is_sampled) = (Estimate::default(), 0, false);
    while !next.is_empty() {
        let room = (census.dirs_left() / 3).max(1) as usize;
        if level > 0 && next.len() > room {
            let thinning = next.len() as f64 / room as f64;
            next = next.partial_shuffle(&mut rng, room).0.to_vec();
            next.iter_mut().for_each(|(_, weight)| *weight *= thinning);
            is_sampled = true;
        }
        let (places, weights): (Vec<_>, Vec<f64>) = std::mem::take(&mut next).into_iter().unzip();
        let Some(readings) = census.read(places)? else { return census.finish(None) };
        level += 1;
        // As in the paper, each sampled directory is taken as an independent estimate of its level.
        let mut draws = Draws::default();
        let sampled = weights.iter().filter(|&&weight| weight > 1.0).count() as f64;
        for (mut reading, weight) in readings.into_iter().zip(weights) {
            if weight > 1.0 {
                draws.add(&reading.amounts, weight * sampled);
            } else {
                estimate.add_exact(&reading.amounts);
            }
            let all = reading.subdirs.len();
            let share = ((sampling.selection * all as f64).ceil() as usize)
                .max(sampling.min_selected as usize);
            let selected = if level < sampling.crawled_levels { all } else { share.min(all) };
            is_sampled |= selected < all;
            let chosen = reading.subdirs.partial_shuffle(&mut rng, selected).0.iter().cloned();
            next.extend(chosen.map(|place| (place, weight * all as f64 / selected as f64)));
        }
        estimate.add_mean(&draws);
    }
    if is_sampled { census.finish(Some(&estimate)) } else { census.finish_exact() }
}
