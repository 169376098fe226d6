//! FS_Agg_Basic: go down from the top to a leaf, choosing each subdirectory uniformly, and weigh
//! what each directory on the way holds by the product of the choices above it. The answer is the
//! mean of many such descents.
//!
//! They go in batches, whose members advance together. A directory is read only once, and a batch
//! that a limit cuts off is left out of the mean.

use std::sync::Arc;

use foldhash::HashMap;
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use super::exact_totals::{Census, Reading};
use super::moments::{Amounts, Draws, Estimate};
use crate::engine::walk::{DirLocation, FileTree};
use crate::query::{Budget, Partial, QueryError};

/// With fewer descents than this, their variance says too little to stop on.
const FEWEST_TO_JUDGE: u32 = 100;

struct Descents<'a, 'c, T: FileTree> {
    census: Census<'a, 'c, T>,
    rng: Xoshiro256PlusPlus,
    starts: Vec<Arc<DirLocation>>,
    /// By the address of the place.
    read: HashMap<usize, Reading>,
}

pub fn run<T: FileTree>(census: Census<'_, '_, T>) -> Result<Partial, QueryError> {
    let (wanted, rng, starts) =
        (census.plan().budget.sampling.descents, census.rng(), census.starts());
    let wanted = if census.plan().has_error_target() { Budget::MAX_DESCENTS } else { wanted };
    let mut descents = Descents { census, rng, starts, read: HashMap::default() };
    let (mut draws, mut made, mut estimate) = (Draws::default(), 0, None);
    while made < wanted {
        let batch = (made / 4).clamp(1, wanted - made);
        let Some(totals) = descents.make(batch as usize)? else { break };
        totals.iter().for_each(|total| draws.add(total, 1.0));
        made += batch;
        let estimate = estimate.insert(Estimate::default());
        estimate.add_mean(&draws);
        let subdirs: usize = descents.read.values().map(|reading| reading.subdirs.len()).sum();
        if descents.read.len() == descents.starts.len() + subdirs {
            return descents.census.finish_exact();
        } else if made >= FEWEST_TO_JUDGE && made < wanted && !descents.census.review(estimate) {
            break;
        }
    }
    descents.census.finish(estimate.as_ref())
}

impl<T: FileTree> Descents<'_, '_, T> {
    /// The total of each of `count` descents, which all go down from every start.
    fn make(&mut self, count: usize) -> Result<Option<Vec<Amounts>>, QueryError> {
        let address = |place: &Arc<DirLocation>| Arc::as_ptr(place).addr();
        let mut totals = vec![Amounts::default(); count];
        let from_the_top =
            |descent| self.starts.iter().map(move |start| (descent, start.clone(), 1.0));
        let mut level: Vec<(usize, Arc<DirLocation>, f64)> =
            (0..count).flat_map(from_the_top).collect();
        while !level.is_empty() {
            let places = level.iter().map(|(_, place, _)| place);
            let is_new = |place: &&Arc<DirLocation>| {
                let is_new = !self.read.contains_key(&address(place));
                self.read.entry(address(place)).or_default();
                is_new
            };
            let new: Vec<Arc<DirLocation>> = places.filter(is_new).cloned().collect();
            let Some(readings) = self.census.read(new.clone())? else { return Ok(None) };
            self.read.extend(new.iter().map(address).zip(readings));
            for (descent, place, weight) in std::mem::take(&mut level) {
                let Reading { amounts, subdirs, .. } = &self.read[&address(&place)];
                totals[descent].add(amounts, weight);
                if !subdirs.is_empty() {
                    let next = subdirs[self.rng.random_range(0..subdirs.len())].clone();
                    level.push((descent, next, weight * subdirs.len() as f64));
                }
            }
        }
        Ok(Some(totals))
    }
}
