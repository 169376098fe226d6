//! The experiments of the BroadScale paper, and the same for replicated layouts.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Instant;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::placement::{
    Clustering, DiskPlacement, PlacementHash, ReplicaLayout, SlotAssignments, SlotTable,
    common_factor, fair_shares,
};

const PRIME: u32 = 1511;
const COPIES: usize = 3;

fn signatures(blocks: u32) -> impl Iterator<Item = PlacementHash> {
    (0..blocks).map(|block| PlacementHash::of(&block.to_le_bytes()))
}

/// The positions of those with the best scores, by weighted rendezvous hashing.
fn rendezvous<const N: usize>(weights: &[f64], block: PlacementHash) -> [usize; N] {
    let mut best = [(f64::INFINITY, 0); N];
    for (at, weight) in weights.iter().enumerate() {
        let time = -block.uniform_fraction(at as u64).ln() / weight;
        if time < best[N - 1].0 {
            best[N - 1] = (time, at);
            best.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        }
    }
    best.map(|(_, at)| at)
}

type Place = Box<dyn Fn(PlacementHash) -> usize>;

/// One slot for each disk, and a draw at each that the block meets: the paper's section 2.1.
fn filter_method(weights: Vec<f64>) -> Place {
    let (mut labels, total) = (SlotAssignments::new(PRIME), weights.iter().sum::<f64>());
    (0..weights.len() as u64).for_each(|disk| labels.resize(disk, 1.0));
    let table = SlotTable::new(&labels, (0..weights.len() as u32).map(|disk| (disk, disk.into())));
    Box::new(move |block| {
        let (mut left, mut last) = (total, 0);
        table.probe(block, |disk| {
            last = disk as usize;
            let stops = block.uniform_fraction(disk.into()) * left <= weights[last];
            left -= weights[last];
            stops
        });
        last
    })
}

pub struct ScalingResult {
    pub method: &'static str,
    /// At each number of disks: the furthest that a load is from its weight's share, the weight that
    /// has no slots, and the share of moves that are from an old disk to another.
    pub steps: Vec<[f64; 3]>,
}

/// Ten disks at a time, each ten 1.122 times as fast as the last and varying by half among them.
pub fn run_scaling_experiment(blocks: u32) -> Vec<ScalingResult> {
    let mut chance = SmallRng::seed_from_u64(0);
    let speeds = (0..100)
        .map(|disk| 1.122_f64.powi(disk / 10) * chance.random_range(0.5..1.5))
        .collect_vec();
    let unit = common_factor(&speeds[..10], 0.9);
    let weights = speeds.iter().map(|speed| speed / unit + 1e-9).collect_vec();
    let methods = [
        ("plain", Some(Clustering::None)),
        ("filter", None),
        ("disk clustering, Best Fit", Some(Clustering::BestFit)),
        ("disk clustering, First Fit", Some(Clustering::FirstFit)),
        ("fragment clustering", Some(Clustering::Fragments)),
        ("partial slots", Some(Clustering::Partial)),
        ("rendezvous", None),
    ];
    let run = |(method, clustering): (&'static str, Option<Clustering>)| {
        let mut before: Vec<usize> = Vec::new();
        let step = |disks: usize| {
            let (own, mut waste) = (weights[..disks].to_vec(), 0.0);
            let place: Place = match clustering {
                Some(clustering) => {
                    let shelf =
                        DiskPlacement::new(&(0..).zip(own).collect_vec(), clustering, PRIME);
                    waste = shelf.wasted_weight;
                    Box::new(move |block| shelf.disk_for(block).unwrap_or(0))
                }
                None if method == "filter" => filter_method(own),
                None => Box::new(move |block| rendezvous::<1>(&own, block)[0]),
            };
            let after = signatures(blocks).map(place).collect_vec();
            let (loads, total) = (after.iter().counts(), weights[..disks].iter().sum::<f64>());
            let off = |disk: usize| {
                (*loads.get(&disk).unwrap_or(&0) as f64 / f64::from(blocks) * total / weights[disk]
                    - 1.0)
                    .abs()
            };
            let moved = before.iter().zip(&after).filter(|(from, to)| from != to).collect_vec();
            let redundant = moved.iter().filter(|(_, to)| **to < disks - 10).count() as f64
                / moved.len().max(1) as f64;
            before = after.clone();
            [(0..disks).map(off).fold(0.0, f64::max), waste, redundant]
        };
        ScalingResult { method, steps: (10..=100).step_by(10).map(step).collect() }
    };
    methods.into_iter().map(run).collect()
}

/// Nodes that have joined one by one.
#[derive(Clone, Default)]
pub struct PlacementCluster {
    weights: Vec<u64>,
    layout: ReplicaLayout,
}

impl PlacementCluster {
    /// A weight of 0 removes the node.
    pub fn with_weight(&self, node: usize, weight: f64) -> Self {
        let mut weights = self.weights.clone();
        weights.resize(weights.len().max(node + 1), 0);
        weights[node] = (weight * 1e6) as u64;
        let key = |at: usize| {
            std::array::from_fn(|byte| at.to_be_bytes().get(byte).copied().unwrap_or(0))
        };
        let keyed: BTreeMap<_, _> =
            weights.iter().enumerate().map(|(at, weight)| (key(at), *weight)).collect();
        Self { layout: self.layout.after_changes([(keyed, COPIES)].into_iter()), weights }
    }

    fn holders(&self, block: PlacementHash) -> impl Iterator<Item = usize> {
        let position = |key: [u8; 32]| usize::from_be_bytes(std::array::from_fn(|at| key[at]));
        self.layout.replicas(block).map(move |at| position(self.layout.nodes()[at].0))
    }

    fn loads(&self, blocks: u32, nodes: usize) -> Vec<f64> {
        let mut loads = vec![0.0; nodes];
        signatures(blocks)
            .flat_map(|block| self.holders(block))
            .for_each(|node| loads[node] += 1.0);
        loads
    }

    /// The furthest that a load is from its fair share, and the same beyond three standard deviations.
    pub fn unfairness(&self, blocks: u32) -> [f64; 2] {
        let pairs = self
            .loads(blocks, self.weights.len())
            .into_iter()
            .zip(fair_shares(&self.weights, COPIES));
        pairs.filter(|(_, share)| *share > 0.0).fold([0.0; 2], |[most, beyond], (load, share)| {
            let (fair, off) = (share * f64::from(blocks), (load - share * f64::from(blocks)).abs());
            [most.max(off / fair), beyond.max((off - 3.0 * (fair * (1.0 - share)).sqrt()) / fair)]
        })
    }

    /// The copies that must be made to reach `next`, against the fewest that give its loads.
    pub fn movement(&self, next: &Self, blocks: u32) -> f64 {
        let (mut gains, mut copies) = (vec![0_i64; next.weights.len()], 0);
        for block in signatures(blocks) {
            let old = self.holders(block).collect_vec();
            old.iter().for_each(|&node| gains[node] -= 1);
            for node in next.holders(block) {
                (gains[node], copies) = (gains[node] + 1, copies + i32::from(!old.contains(&node)));
            }
        }
        f64::from(copies) / gains.into_iter().filter(|&gain| gain > 0).sum::<i64>() as f64
    }

    /// The nanoseconds to place three copies, and the same by rendezvous hashing.
    pub fn speed(&self, blocks: u32) -> [f64; 2] {
        let weights = self.weights.iter().map(|&weight| weight as f64).collect_vec();
        let time = |place: &dyn Fn(PlacementHash) -> usize| {
            let began = Instant::now();
            black_box(signatures(blocks).map(place).sum::<usize>());
            began.elapsed().as_nanos() as f64 / f64::from(blocks)
        };
        [
            time(&|block| self.layout.replicas(block).sum()),
            time(&|block| rendezvous::<COPIES>(&weights, block).iter().sum()),
        ]
    }
}
