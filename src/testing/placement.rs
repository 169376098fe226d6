//! Repeats the experiments of the BroadScale paper on placing blocks on disks of unequal weights,
//! and measures the same things for replicated layouts: how fair the loads are, how much data a
//! change moves, and how fast a lookup is.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Instant;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::placement::{
    Clustering, DiskPlacement, PlacementHash, ReplicaLayout, SlotAssignments, SlotTable,
    approximate_common_factor, fair_shares,
};

/// The number of slots in the table of the experiment with disks. It must be a prime.
const SLOT_TABLE_SIZE: u32 = 1511;
const REPLICA_COUNT: usize = 3;
const DISKS_ADDED_PER_STEP: usize = 10;

fn block_hashes(block_count: u32) -> impl Iterator<Item = PlacementHash> {
    (0..block_count).map(|block| PlacementHash::of(&block.to_le_bytes()))
}

/// Returns the positions of the `N` nodes that weighted rendezvous hashing chooses for a block.
fn rendezvous_replicas<const N: usize>(weights: &[f64], block: PlacementHash) -> [usize; N] {
    let mut best = [(f64::INFINITY, 0); N];
    for (position, weight) in weights.iter().enumerate() {
        let score = -block.uniform_fraction(position as u64).ln() / weight;
        if score < best[N - 1].0 {
            best[N - 1] = (score, position);
            best.sort_unstable_by(|left, right| left.0.total_cmp(&right.0));
        }
    }
    best.map(|(_, position)| position)
}

/// A function that returns the position of the disk for a block.
type DiskChooserFn = Box<dyn Fn(PlacementHash) -> usize>;

/// One of the ways to place blocks on disks that the experiment compares.
#[derive(Clone, Copy)]
enum PlacementMethod {
    Slots(Clustering),
    /// The method in section 2.1 of the BroadScale paper on block placement. Each disk has one
    /// slot, and accepts a block whose probe reaches it with a probability that depends on its
    /// weight.
    ProbabilisticAcceptance,
    Rendezvous,
}

impl PlacementMethod {
    /// Returns the placement for disks of these weights, and the weight that it gives no slots.
    fn build(self, weights: Vec<f64>) -> (DiskChooserFn, f64) {
        match self {
            Self::Slots(clustering) => {
                let disks = (0..).zip(weights).collect_vec();
                let placement = DiskPlacement::new(&disks, clustering, SLOT_TABLE_SIZE);
                let wasted_weight = placement.wasted_weight;
                (
                    Box::new(move |block| placement.disk_position_for_block(block).unwrap_or(0)),
                    wasted_weight,
                )
            }
            Self::ProbabilisticAcceptance => (build_probabilistic_acceptance_chooser(weights), 0.0),
            Self::Rendezvous => {
                (Box::new(move |block| rendezvous_replicas::<1>(&weights, block)[0]), 0.0)
            }
        }
    }
}

fn build_probabilistic_acceptance_chooser(weights: Vec<f64>) -> DiskChooserFn {
    let total_weight: f64 = weights.iter().sum();
    let disks = 0..weights.len() as u32;
    let mut assignments = SlotAssignments::new(SLOT_TABLE_SIZE);
    for disk in disks.clone() {
        assignments.set_owner_slot_count(disk.into(), 1.0);
    }
    let table = SlotTable::new(&assignments, disks.map(|disk| (disk, disk.into())));
    Box::new(move |block| {
        let mut weight_left = total_weight;
        let mut last_disk = 0;
        table.probe_owners_until(block, |disk| {
            last_disk = disk as usize;
            let is_accepted =
                block.uniform_fraction(disk.into()) * weight_left <= weights[last_disk];
            weight_left -= weights[last_disk];
            is_accepted
        });
        last_disk
    })
}

/// How well one method of placement does as disks are added.
pub struct DiskScalingResult {
    pub method: &'static str,
    /// One entry for each number of disks: 10, 20 and so on up to 100.
    pub steps: Vec<MetricsAtDiskCount>,
}

/// How well a method of placement does with one number of disks.
pub struct MetricsAtDiskCount {
    /// The largest relative difference between a disk's load and the share that its weight calls
    /// for.
    pub max_load_error: f64,
    /// The part of the disks' weights that has no slots.
    pub weight_without_slots: f64,
    /// The fraction of the moved blocks that went from one old disk to another.
    pub redundant_move_fraction: f64,
}

/// Runs the experiment of the BroadScale paper on block placement, in which disks are added ten at
/// a time. Each ten are 1.122 times as fast as the ten before, and each disk is up to half faster
/// or slower than that.
pub fn run_scaling_experiment(block_count: u32) -> Vec<DiskScalingResult> {
    let mut rng = SmallRng::seed_from_u64(0);
    let speeds =
        (0..100).map(|disk| 1.122_f64.powi(disk / 10) * rng.random_range(0.5..1.5)).collect_vec();
    let unit = approximate_common_factor(&speeds[..DISKS_ADDED_PER_STEP], 0.9);
    let weights = speeds.iter().map(|speed| speed / unit + 1e-9).collect_vec();
    let methods = [
        ("plain", PlacementMethod::Slots(Clustering::None)),
        ("filter", PlacementMethod::ProbabilisticAcceptance),
        ("disk clustering, Best Fit", PlacementMethod::Slots(Clustering::BestFit)),
        ("disk clustering, First Fit", PlacementMethod::Slots(Clustering::FirstFit)),
        ("fragment clustering", PlacementMethod::Slots(Clustering::Fragments)),
        ("partial slots", PlacementMethod::Slots(Clustering::Partial)),
        ("rendezvous", PlacementMethod::Rendezvous),
    ];
    let run = |(name, method)| DiskScalingResult {
        method: name,
        steps: measure_scaling(method, &weights, block_count),
    };
    methods.into_iter().map(run).collect()
}

fn measure_scaling(
    method: PlacementMethod,
    weights: &[f64],
    block_count: u32,
) -> Vec<MetricsAtDiskCount> {
    let mut steps = Vec::new();
    let mut old_disks: Vec<usize> = Vec::new();
    for disk_count in (DISKS_ADDED_PER_STEP..=weights.len()).step_by(DISKS_ADDED_PER_STEP) {
        let weights = &weights[..disk_count];
        let (choose_disk, wasted_weight) = method.build(weights.to_vec());
        let new_disks = block_hashes(block_count).map(choose_disk).collect_vec();

        let loads = new_disks.iter().counts();
        let total_weight: f64 = weights.iter().sum();
        let load_error = |disk: usize| {
            let share = *loads.get(&disk).unwrap_or(&0) as f64 / f64::from(block_count);
            (share * total_weight / weights[disk] - 1.0).abs()
        };
        let max_load_error = (0..disk_count).map(load_error).fold(0.0, f64::max);

        let moves = old_disks.iter().zip(&new_disks).filter(|(from, to)| from != to).collect_vec();
        let old_disk_count = disk_count - DISKS_ADDED_PER_STEP;
        let redundant_moves = moves.iter().filter(|(_, to)| **to < old_disk_count).count();
        let redundant_move_share = redundant_moves as f64 / moves.len().max(1) as f64;

        steps.push(MetricsAtDiskCount {
            max_load_error,
            weight_without_slots: wasted_weight,
            redundant_move_fraction: redundant_move_share,
        });
        old_disks = new_disks;
    }
    steps
}

/// The largest relative difference between a node's load and its fair share.
#[derive(Default)]
pub struct MaxLoadImbalance {
    pub max_relative_deviation: f64,
    /// The part of the difference that exceeds three standard deviations, which chance does not
    /// explain.
    pub deviation_beyond_three_sigma: f64,
}

/// The time to find the replicas of one block, in nanoseconds.
pub struct LookupTimes {
    pub replica_layout_nanos: f64,
    pub rendezvous_hashing_nanos: f64,
}

/// A layout with three replicas that has been reached by changing one node's weight at a time.
#[derive(Clone, Default)]
pub struct ReplicaLayoutExperiment {
    weights: Vec<u64>,
    layout: ReplicaLayout,
}

/// Returns an id for a node, whose first bytes are the node's number.
fn node_id_from_number(number: usize) -> [u8; 32] {
    let mut key = [0; 32];
    key[..size_of::<usize>()].copy_from_slice(&number.to_be_bytes());
    key
}

fn node_number_from_id(key: [u8; 32]) -> usize {
    usize::from_be_bytes(std::array::from_fn(|byte| key[byte]))
}

impl ReplicaLayoutExperiment {
    /// Returns the cluster after one node is given this weight. A weight of 0 removes the node.
    pub fn with_weight(&self, node: usize, weight: f64) -> Self {
        let mut weights = self.weights.clone();
        weights.resize(weights.len().max(node + 1), 0);
        weights[node] = (weight * 1e6) as u64;
        let by_key: BTreeMap<_, _> = weights
            .iter()
            .enumerate()
            .map(|(number, weight)| (node_id_from_number(number), *weight))
            .collect();
        Self { layout: self.layout.after_changes([(by_key, REPLICA_COUNT)].into_iter()), weights }
    }

    fn replica_node_numbers(&self, block: PlacementHash) -> impl Iterator<Item = usize> {
        self.layout
            .replica_positions(block)
            .map(|position| node_number_from_id(self.layout.nodes_with_weights()[position].0))
    }

    /// Places blocks, and returns how far the worst node's load is from its fair share.
    pub fn measure_load_imbalance(&self, block_count: u32) -> MaxLoadImbalance {
        let mut loads = vec![0.0; self.weights.len()];
        for node in block_hashes(block_count).flat_map(|block| self.replica_node_numbers(block)) {
            loads[node] += 1.0;
        }
        let mut worst = MaxLoadImbalance::default();
        for (load, share) in loads.into_iter().zip(fair_shares(&self.weights, REPLICA_COUNT)) {
            if share > 0.0 {
                let fair_load = share * f64::from(block_count);
                let difference = (load - fair_load).abs();
                let noise = 3.0 * (fair_load * (1.0 - share)).sqrt();
                worst.max_relative_deviation =
                    worst.max_relative_deviation.max(difference / fair_load);
                worst.deviation_beyond_three_sigma =
                    worst.deviation_beyond_three_sigma.max((difference - noise) / fair_load);
            }
        }
        worst
    }

    /// Returns how many copies must be made to reach `next`, as a multiple of the fewest copies
    /// that would give the nodes the same loads.
    pub fn ratio_of_copies_to_minimum(&self, next: &Self, block_count: u32) -> f64 {
        let mut load_changes = vec![0_i64; next.weights.len()];
        let mut copies_made = 0;
        for block in block_hashes(block_count) {
            let old_replicas = self.replica_node_numbers(block).collect_vec();
            for &node in &old_replicas {
                load_changes[node] -= 1;
            }
            for node in next.replica_node_numbers(block) {
                load_changes[node] += 1;
                copies_made += i32::from(!old_replicas.contains(&node));
            }
        }
        let fewest_copies: i64 = load_changes.into_iter().filter(|&change| change > 0).sum();
        f64::from(copies_made) / fewest_copies as f64
    }

    /// Times lookups in the layout, and by rendezvous hashing with the same weights.
    pub fn measure_lookup_times(&self, block_count: u32) -> LookupTimes {
        let weights = self.weights.iter().map(|&weight| weight as f64).collect_vec();
        let nanoseconds_per_block = |look_up: &dyn Fn(PlacementHash) -> usize| {
            let started_at = Instant::now();
            black_box(block_hashes(block_count).map(look_up).sum::<usize>());
            started_at.elapsed().as_nanos() as f64 / f64::from(block_count)
        };
        LookupTimes {
            replica_layout_nanos: nanoseconds_per_block(&|block| {
                self.layout.replica_positions(block).sum()
            }),
            rendezvous_hashing_nanos: nanoseconds_per_block(&|block| {
                rendezvous_replicas::<REPLICA_COUNT>(&weights, block).iter().sum()
            }),
        }
    }
}
