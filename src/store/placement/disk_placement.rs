//! Which of a node's disks a block goes to, and what becomes of the fractions of their weights.

use super::slot_table::{PlacementHash, SlotAssignments, SlotTable};

/// A cluster whose fraction is smaller than this takes no more disks: the paper's 1 − ε.
const FULL: f64 = 0.05;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Clustering {
    /// A disk's last slot stops only that fraction of the blocks that meet it
    #[default]
    Partial,
    /// Fractions are pooled into logical disks of one slot each
    Fragments,
    /// A disk joins the cluster whose weight it brings nearest to a whole number
    BestFit,
    /// A disk joins the first cluster whose fraction it reduces
    FirstFit,
    /// Fractions are dropped
    None,
}

pub struct DiskPlacement {
    /// The owners of the slots. Each has parts of disks, by their positions, the newest last.
    clusters: Vec<Vec<(usize, f64)>>,
    seeds: Vec<u64>,
    table: SlotTable,
    /// The weight that got no slots.
    #[cfg(any(test, feature = "lab"))]
    pub wasted_weight: f64,
}

fn weight(cluster: &[(usize, f64)]) -> f64 {
    cluster.iter().map(|(_, weight)| weight).sum()
}

/// The paper's Estimated Common Factor: the largest unit of which whole numbers make up at least
/// the `used` share (α) of the weights.
pub fn common_factor(weights: &[f64], used: f64) -> f64 {
    let total: f64 = weights.iter().sum();
    let wastes_little = |unit: &f64| {
        let kept = weights.iter().map(|weight| (weight / unit + 1e-9).floor() * unit);
        kept.sum::<f64>() >= used * total
    };
    let units =
        weights.iter().flat_map(|weight| (1..=1000).map(move |slots| weight / f64::from(slots)));
    units.filter(wastes_little).reduce(f64::max).unwrap_or(total / 1000.0)
}

impl DiskPlacement {
    /// Takes disks in the order in which they came, each with a seed and its weight in slots.
    pub fn new(disks: &[(u64, f64)], clustering: Clustering, prime: u32) -> Self {
        let (mut labels, mut clusters) =
            (SlotAssignments::new(prime), Vec::<(u64, Vec<(usize, f64)>)>::new());
        let mut pending = Vec::new();
        for (disk, &(seed, own)) in disks.iter().enumerate() {
            let left = |at: usize| (weight(&clusters[at].1) + own).fract();
            let fits = |&at: &usize| {
                let fraction = weight(&clusters[at].1).fract();
                fraction > FULL && left(at) < fraction
            };
            let mut fitting = (0..clusters.len()).filter(fits);
            let chosen = match clustering {
                Clustering::BestFit => fitting.min_by(|&a, &b| left(a).total_cmp(&left(b))),
                Clustering::FirstFit => fitting.next(),
                _ => None,
            };
            clusters.extend(chosen.is_none().then(|| (seed, Vec::new())));
            let at = chosen.unwrap_or(clusters.len() - 1);
            clusters[at].1.push((disk, own));
            let due = weight(&clusters[at].1);
            labels.resize(
                clusters[at].0,
                if clustering == Clustering::Partial { due } else { due.floor() },
            );

            pending.extend((clustering == Clustering::Fragments).then_some((disk, own.fract())));
            let excess = weight(&pending) - 1.0;
            if let Some((_, last)) = pending.last_mut().filter(|_| excess >= 0.0) {
                *last -= excess;
                clusters.push((!seed, std::mem::replace(&mut pending, vec![(disk, excess)])));
                labels.resize(!seed, 1.0);
            }
        }
        Self {
            #[cfg(any(test, feature = "lab"))]
            wasted_weight: disks.iter().map(|(_, weight)| weight).sum::<f64>()
                - clusters.iter().map(|(seed, _)| labels.slot_count(*seed)).sum::<f64>(),
            seeds: disks.iter().map(|(seed, _)| *seed).collect(),
            table: SlotTable::new(&labels, (0..).zip(clusters.iter().map(|(seed, _)| *seed))),
            clusters: clusters.into_iter().map(|(_, disks)| disks).collect(),
        }
    }

    /// `None` if it met no slot.
    pub fn disk_for(&self, block: PlacementHash) -> Option<usize> {
        let mut cluster = None;
        self.table.probe(block, |owner| {
            cluster = self.clusters.get(owner as usize);
            true
        });
        // The paper's filter. With the newest first, a disk that joins takes only from the others.
        let cluster = cluster?;
        let stops = |&at: &usize| {
            let (disk, own) = cluster[at];
            at == 0 || block.uniform_fraction(self.seeds[disk]) < own / weight(&cluster[..=at])
        };
        (0..cluster.len()).rev().find(stops).map(|at| cluster[at].0)
    }
}
