//! BroadScale beside the paper and rendezvous hashing: `cargo bench --features lab --bench placement`.

use glance::testing::placement::{PlacementCluster, run_scaling_experiment};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

fn main() {
    let is_quick = std::env::args().any(|flag| flag == "--quick");
    let blocks = if is_quick { 50_000 } else { 1_000_000 };
    let mut chance = SmallRng::seed_from_u64(0);
    let random: Vec<f64> = (0..100).map(|_| chance.random_range(0.1..10.0)).collect();
    let spread: Vec<f64> = (0..100).map(|_| 10_f64.powf(chance.random_range(-2.0..3.0))).collect();
    println!(
        "| weights | load off | beyond noise | a join | a removal | a doubling | ns | rendezvous |"
    );
    for (name, weights) in [
        ("10, 10, 10, 10, 1", vec![10.0, 10.0, 10.0, 10.0, 1.0]),
        ("1 to 10", (1..=10).map(f64::from).collect()),
        ("100, from 0.1 to 10", random),
        ("100, from 0.01 to 1,000", spread),
        ("300 equal, grown from 3", vec![1.0; 300]),
    ] {
        let cluster = weights
            .iter()
            .enumerate()
            .fold(PlacementCluster::default(), |it, (at, weight)| it.with_weight(at, *weight));
        let some = || weights.iter().enumerate().step_by(weights.len().div_ceil(10));
        let worst = |change: &dyn Fn(usize, f64) -> PlacementCluster| {
            some()
                .map(|(at, weight)| cluster.movement(&change(at, *weight), blocks))
                .fold(0.0, f64::max)
        };
        let ([off, beyond], [ours, theirs]) = (cluster.unfairness(blocks), cluster.speed(blocks));
        println!(
            "| {name} | {:.2}% | {:.2}% | {:.3} | {:.3} | {:.3} | {ours:.0} | {theirs:.0} |",
            100.0 * off,
            100.0 * beyond,
            worst(&|_, weight| cluster.with_weight(weights.len(), weight)),
            worst(&|at, _| cluster.with_weight(at, 0.0)),
            worst(&|at, weight| cluster.with_weight(at, 2.0 * weight)),
        );
    }
    if is_quick {
        return;
    }
    for method in run_scaling_experiment(750_000) {
        println!("{}, at 10 to 100 disks", method.method);
        for (at, (what, scale)) in
            [("load off, %", 100.0), ("wasted weight", 1.0), ("redundant moves, %", 100.0)]
                .into_iter()
                .enumerate()
        {
            let figures: Vec<_> =
                method.steps.iter().map(|step| format!("{:5.1}", scale * step[at])).collect();
            let mean = method.steps[1..].iter().map(|step| scale * step[at]).sum::<f64>() / 9.0;
            println!("  {what:19}{}   mean from 20: {mean:.1}", figures.join(" "));
        }
    }
}
