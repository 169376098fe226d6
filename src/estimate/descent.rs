//! FS_Agg_Basic: go down from the top to a leaf, choosing each subdirectory uniformly, and weigh
//! what each directory on the way holds by the product of the choices above it. The answer is the
//! mean of many such descents.
//!
//! The descents advance together, a level at a time, so that each directory is read only once.

use std::sync::Arc;

use rand::RngExt;

use super::census::Census;
use super::moments::{Amounts, Draws, Estimate};
use crate::query::{Partial, QueryError, normal_quantile};
use crate::tree::{Place, Tree};

/// The descents that have come to one directory.
struct Party {
    descents: Vec<usize>,
    weight: f64,
}

pub fn run<T: Tree>(mut census: Census<'_, '_, T>) -> Result<Partial, QueryError> {
    let (plan, mut rng) = (census.plan(), census.rng());
    let sampling = &plan.budget.sampling;
    let mut totals = vec![Amounts::default(); sampling.descents as usize];
    // Every descent goes down from every start.
    let everyone = || Party { descents: (0..sampling.descents as usize).collect(), weight: 1.0 };
    let mut level: Vec<(Arc<Place>, Party)> =
        census.starts().into_iter().map(|start| (start, everyone())).collect();
    let mut is_sampled = false;
    while !level.is_empty() {
        let (places, parties): (Vec<_>, Vec<_>) = std::mem::take(&mut level).into_iter().unzip();
        let Some(readings) = census.read(places)? else {
            let mut seen = census.finish()?;
            seen.cut_short();
            return Ok(seen);
        };
        for (reading, Party { descents, weight }) in readings.into_iter().zip(parties) {
            let choices = reading.subdirs.len();
            let mut onward = vec![Vec::new(); choices];
            for descent in descents {
                totals[descent].add(&reading.amounts, weight);
                if choices > 0 {
                    onward[rng.random_range(0..choices)].push(descent);
                }
            }
            is_sampled |= onward.iter().any(Vec::is_empty);
            let chosen = reading
                .subdirs
                .into_iter()
                .zip(onward)
                .filter(|(_, descents)| !descents.is_empty());
            level.extend(chosen.map(|(place, descents)| {
                (place, Party { descents, weight: weight * choices as f64 })
            }));
        }
    }
    let mut seen = census.finish()?;
    if is_sampled {
        let (mut draws, mut estimate) = (Draws::default(), Estimate::default());
        totals.iter().for_each(|total| draws.add(total, 1.0));
        estimate.add_mean(&draws);
        seen.exact = false;
        estimate.apply(&mut seen.groups, normal_quantile(sampling.confidence));
    }
    Ok(seen)
}
