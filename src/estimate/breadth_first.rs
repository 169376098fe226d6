//! FS_Agg: read the top levels whole, then, level by level, a random share of each directory's
//! subdirectories, and weigh what each holds by the inverse of its chance of being read.

use rand::seq::SliceRandom;

use super::census::Census;
use super::moments::{Draws, Estimate};
use crate::query::{Partial, QueryError, normal_quantile};
use crate::tree::Tree;

pub fn run<T: Tree>(mut census: Census<'_, '_, T>) -> Result<Partial, QueryError> {
    let (plan, mut rng) = (census.plan(), census.rng());
    let sampling = &plan.budget.sampling;
    let (mut places, mut estimate) = (census.starts(), Estimate::default());
    let mut weights = vec![1.0; places.len()];
    let (mut level, mut is_sampled) = (0, false);
    while !places.is_empty() {
        let Some(readings) = census.read(std::mem::take(&mut places))? else {
            let mut seen = census.finish()?;
            seen.cut_short();
            return Ok(seen);
        };
        level += 1;
        // As in the paper, each sampled directory is taken as an independent estimate of its level.
        let mut draws = Draws::default();
        let sampled = weights.iter().filter(|&&weight| weight > 1.0).count() as f64;
        for (mut reading, weight) in readings.into_iter().zip(std::mem::take(&mut weights)) {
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
            places.extend_from_slice(reading.subdirs.partial_shuffle(&mut rng, selected).0);
            weights.resize(places.len(), weight * all as f64 / selected as f64);
        }
        estimate.add_mean(&draws);
    }
    let mut seen = census.finish()?;
    if is_sampled {
        seen.exact = false;
        estimate.apply(&mut seen.groups, normal_quantile(sampling.confidence));
    }
    Ok(seen)
}
