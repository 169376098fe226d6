//! Compares the store's placement of blocks with the BroadScale paper's results, and with
//! rendezvous hashing. Run it with `cargo bench --features lab --bench placement`.

use glance::testing::placement::{
    MetricsAtDiskCount, ReplicaLayoutExperiment, run_scaling_experiment,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

fn main() {
    let is_quick = std::env::args().any(|flag| flag == "--quick");
    let block_count = if is_quick { 50_000 } else { 1_000_000 };
    let mut rng = SmallRng::seed_from_u64(0);
    let uniform: Vec<f64> = (0..100).map(|_| rng.random_range(0.1..10.0)).collect();
    let log_uniform: Vec<f64> =
        (0..100).map(|_| 10_f64.powf(rng.random_range(-2.0..3.0))).collect();
    println!(
        "| weights | load off | beyond noise | a join | a removal | a doubling | ns | rendezvous |"
    );
    for (name, weights) in [
        ("10, 10, 10, 10, 1", vec![10.0, 10.0, 10.0, 10.0, 1.0]),
        ("1 to 10", (1..=10).map(f64::from).collect()),
        ("100, from 0.1 to 10", uniform),
        ("100, from 0.01 to 1,000", log_uniform),
        ("300 equal, grown from 3", vec![1.0; 300]),
    ] {
        print_layout_row(name, &weights, block_count);
    }
    if is_quick {
        return;
    }
    for result in run_scaling_experiment(750_000) {
        println!("{}, at 10 to 100 disks", result.method);
        print_scaling_row("load off, %", &result.steps, |step| 100.0 * step.max_load_error);
        print_scaling_row("wasted weight", &result.steps, |step| step.weight_without_slots);
        print_scaling_row("redundant moves, %", &result.steps, |step| {
            100.0 * step.redundant_move_fraction
        });
    }
}

/// Grows a cluster to these weights, and prints its fairness, the data that changes move, and its
/// speed.
fn print_layout_row(name: &str, weights: &[f64], block_count: u32) {
    let mut cluster = ReplicaLayoutExperiment::default();
    for (node, weight) in weights.iter().enumerate() {
        cluster = cluster.with_weight(node, *weight);
    }
    // Each kind of change is tried on up to ten of the nodes, and the worst result is shown.
    let worst_movement = |change: &dyn Fn(usize, f64) -> ReplicaLayoutExperiment| {
        let sampled = weights.iter().enumerate().step_by(weights.len().div_ceil(10));
        let changed = sampled.map(|(node, weight)| change(node, *weight));
        changed
            .map(|next| cluster.ratio_of_copies_to_minimum(&next, block_count))
            .fold(0.0, f64::max)
    };
    let load_error = cluster.measure_load_imbalance(block_count);
    let lookup_times = cluster.measure_lookup_times(block_count);
    println!(
        "| {name} | {:.2}% | {:.2}% | {:.3} | {:.3} | {:.3} | {:.0} | {:.0} |",
        100.0 * load_error.max_relative_deviation,
        100.0 * load_error.deviation_beyond_three_sigma,
        worst_movement(&|_, weight| cluster.with_weight(weights.len(), weight)),
        worst_movement(&|node, _| cluster.with_weight(node, 0.0)),
        worst_movement(&|node, weight| cluster.with_weight(node, 2.0 * weight)),
        lookup_times.replica_layout_nanos,
        lookup_times.rendezvous_hashing_nanos,
    );
}

/// Prints one figure for each number of disks, and its mean over all but the first.
fn print_scaling_row(
    name: &str,
    steps: &[MetricsAtDiskCount],
    figure: fn(&MetricsAtDiskCount) -> f64,
) {
    let figures: Vec<_> = steps.iter().map(|step| format!("{:5.1}", figure(step))).collect();
    let later_steps = &steps[1..];
    let mean = later_steps.iter().map(figure).sum::<f64>() / later_steps.len() as f64;
    println!("  {name:19}{}   mean from 20: {mean:.1}", figures.join(" "));
}
