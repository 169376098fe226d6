//! With an old catalog, only the difference needs to be estimated.
//!
//! Each remembered directory gets a random priority, and they are read in that order (Duffield, Lund
//! and Thorup's priority sampling, 2007). Wherever that stops, the catalog's total plus each difference
//! divided by its chance is unbiased. A new directory is read whole, as part of its parent's difference.

use std::sync::Arc;

use foldhash::HashSet;
use rand::RngExt;

use super::exact_totals::Census;
use super::moments::{Amounts, Estimate};
use crate::base::path;
use crate::engine::walk::{DirLocation, FileTree, WalkContext, WalkControl};
use crate::query::{Groups, Partial, Plan, QueryError};

/// A directory that held something.
pub struct BaselineDir {
    /// The position of its start, and the way down from that, with a slash before each name.
    pub start_index: usize,
    pub relative_path: Vec<u8>,
    pub entries: u64,
    pub bytes: f64,
}

pub trait SamplingBaseline {
    /// What a directory's own row and those of its entries that are not directories came to.
    fn dir_totals(&mut self, start: usize, below: &[u8]) -> Result<Groups, QueryError>;
}

/// Not if the counts would cover the tree, nor if names alone would do better.
pub fn is_baseline_useful(plan: &Plan, dirs: &[BaselineDir]) -> bool {
    let (budget, entries) = (&plan.budget, dirs.iter().map(|dir| dir.entries).sum::<u64>());
    budget.max_dirs.is_some_and(|most| most < dirs.len() as u64)
        || budget
            .max_stats
            .is_some_and(|most| most < entries && !plan.required_attributes().is_empty())
        || !budget.has_count_limit() && entries > 10_000
}

pub fn estimate_from_baseline<T: FileTree>(
    survey: &Arc<WalkContext<T>>,
    (dirs, total): (&[BaselineDir], &Groups),
    memory: &mut dyn SamplingBaseline,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let (mut census, budget) = (Census::new(survey, control), &survey.plan.budget);
    let (starts, mut rng, total) = (census.starts(), census.rng(), census.amounts(total));
    let [entries, bytes] = [|dir: &BaselineDir| dir.entries as f64, |dir: &BaselineDir| dir.bytes]
        .map(|part| dirs.iter().map(part).sum::<f64>().max(1.0) / dirs.len() as f64);
    let weigh = |dir: &BaselineDir| {
        let cost = if budget.max_dirs.is_some() { 1.0 } else { 0.3 + dir.entries as f64 / entries };
        let weight = (1.0 + dir.entries as f64 / entries + 2.0 * dir.bytes / bytes) / cost.sqrt();
        if dir.relative_path.is_empty() { f64::INFINITY } else { weight }
    };
    let mut order: Vec<(f64, f64, &BaselineDir)> =
        dirs.iter().map(|dir| (rng.random::<f64>() / weigh(dir), weigh(dir), dir)).collect();
    order.sort_by(|a, b| a.0.total_cmp(&b.0));
    let known: HashSet<(usize, &[u8])> =
        dirs.iter().map(|dir| (dir.start_index, &dir.relative_path[..])).collect();

    let (mut read, mut estimate) = (Vec::<Difference>::new(), None);
    while read.len() < order.len() {
        let room =
            (census.dirs_left() / 2).min(budget.max_stats.map_or(u64::MAX, |_| 4 * entries as u64));
        let size =
            (read.len() as u64 / 8).max(starts.len() as u64).min(room).clamp(1, 2048) as usize;
        let size = if budget.max_stats.is_some() { size.min(1 + read.len() / 32) } else { size };
        let batch = &order[read.len()..order.len().min(read.len() + size)];
        let place = |dir: &BaselineDir| {
            path::components(&dir.relative_path)
                .fold(starts[dir.start_index].clone(), |place, name| place.child(name))
        };
        let mut differences: Vec<_> = batch
            .iter()
            .map(|&(_, weight, _)| Difference { weight, ..Difference::default() })
            .collect();
        let mut next: Vec<_> = (0..)
            .zip(batch)
            .map(|(at, (.., dir))| (at, dir.relative_path.clone(), place(dir)))
            .collect();
        while !next.is_empty() {
            let places: Vec<Arc<DirLocation>> =
                next.iter().map(|(.., place)| place.clone()).collect();
            let Some(readings) = census.read(places)? else {
                return census.finish(estimate.as_ref());
            };
            for ((at, below, _), reading) in std::mem::take(&mut next).into_iter().zip(readings) {
                let (difference, start) = (&mut differences[at], batch[at].2.start_index);
                let old = census.amounts(&memory.dir_totals(start, &below)?);
                difference.change.add(&reading.amounts, 1.0);
                difference.change.add(&old, -1.0);
                difference.old.add(&old, 1.0);
                let subdirs = reading
                    .subdirs
                    .into_iter()
                    .map(|place| (at, [&below, &b"/"[..], place.name()].concat(), place));
                next.extend(subdirs.filter(|(_, below, _)| !known.contains(&(start, below))));
            }
        }
        read.append(&mut differences);
        if let Some((threshold, ..)) =
            order.get(read.len()).filter(|(threshold, ..)| *threshold > 0.0)
        {
            let estimate = estimate.insert(conclude(&total, &read, *threshold));
            if read.len() >= 100 && !census.review(estimate) {
                return census.finish(Some(estimate));
            }
        }
    }
    census.finish_exact()
}

#[derive(Default)]
struct Difference {
    weight: f64,
    old: Amounts,
    change: Amounts,
}

fn conclude(total: &Amounts, read: &[Difference], threshold: f64) -> Estimate {
    let (mut estimate, mut unread, mut draws) =
        (Estimate::default(), total.clone(), Amounts::default());
    estimate.add_exact(total);
    for Difference { weight, old, change } in read {
        let chance = (weight * threshold).min(1.0);
        estimate.add_drawn(change, chance);
        unread.add(old, -1.0);
        draws.add_presence(old, 1.0 - chance);
    }
    estimate.allow_for_unmet_changes(&unread, &draws);
    estimate
}
