//! Summaries and routing: `cargo bench --features lab --bench routing -- DIR [--paper] [--filters]
//! [--fleet] [--large]`. With no flag it does the first three.

pub mod measure;

use std::process::Command;

use glance::testing::workload::BloomPaperWorkload;
use glance::testing::{families, filters};

/// How many paths of the tree each family of hosts draws on.
const PATHS_PER_FAMILY: usize = 3000;

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    if flags.is_empty() || has("--paper") {
        report_paper_workloads();
    }
    for dir in &dirs {
        let listing = Command::new("find")
            .args([dir, "-mindepth", "1", "-xdev", "-printf", "/%P\\0"])
            .output();
        let listing = listing.expect("install find").stdout;
        let mut paths: Vec<Vec<u8>> =
            listing.split(|&byte| byte == 0).filter(|it| !it.is_empty()).map(Vec::from).collect();
        paths.sort();
        println!("{dir}: {} entries", paths.len());
        if flags.is_empty() || has("--filters") {
            report_pruning(&paths);
        }
        if flags.is_empty() || has("--fleet") {
            report_fleet_routing(&paths, &[20, 50, 100, 150, 200]);
        }
        if has("--large") {
            report_fleet_routing(&paths, &[500, 1000]);
        }
    }
}

fn report_paper_workloads() {
    let usual = BloomPaperWorkload::default();
    let show = |what: &str, value: usize, workload: BloomPaperWorkload| {
        let [plain, breadth, depth] = workload.false_positive_rates(0).map(|share| 100.0 * share);
        println!("| {what} {value} | {plain:.1}% | {breadth:.1}% | {depth:.1}% |");
    };
    println!("| false positives | plain | Breadth | Depth |");
    for bits in [30_000, 50_000, 78_000, 96_000, 150_000] {
        show("bits", bits, BloomPaperWorkload { bits, ..usual });
    }
    for elements in [10, 25, 50, 100, 150] {
        show("elements", elements, BloomPaperWorkload { elements, ..usual });
    }
    (2..=6).for_each(|levels| show("levels", levels, BloomPaperWorkload { levels, ..usual }));
    (2..=6).for_each(|query_length| {
        show("query length", query_length, BloomPaperWorkload { query_length, ..usual })
    });
    for percent in [0, 10, 20, 50, 75, 100] {
        show(
            "% misleading",
            percent,
            BloomPaperWorkload { misleading_fraction: percent as f64 / 100.0, ..usual },
        );
    }
}

fn report_pruning(paths: &[Vec<u8>]) {
    println!("| summary of | names | near misses | words | bytes per entry |");
    let kinds = ["a leaf", "a leaf, under a root of 30", "a root of 30"];
    for (kind, pruning) in kinds.into_iter().zip(filters::measure_pruning(paths, 30_000)) {
        let [names, near, words] = pruning.false_positives.map(|share| 100.0 * share);
        println!(
            "| {kind} | {names:.2}% | {near:.2}% | {words:.1}% | {:.2} |",
            pruning.bytes_per_entry
        );
    }
}

fn report_fleet_routing(paths: &[Vec<u8>], sizes: &[usize]) {
    println!(
        "| nodes | by | roots | depth | own family | asked for one | holders | hops to first | hops to all \
         | change | idle leaf | held per entry | mended in |"
    );
    for &hosts in sizes {
        let ways = [
            ("content", false, None),
            ("proximity", true, None),
            ("content, horizon 2", false, Some(2)),
        ];
        for (by, by_proximity, horizon) in
            ways.into_iter().filter(|way| way.2.is_none() || hosts == 50)
        {
            let it =
                families::measure_routing(paths, PATHS_PER_FAMILY, hosts, by_proximity, horizon, 0);
            println!(
                "| {hosts} | {by} | {} | {} | {:.0}% | {:.1}, at most {} | {:.1} | {:.1} | {:.1} | {} B, {:?} \
                 | {:.0} B/s, {} peer | {:.2} B | {:?} |",
                it.roots,
                it.depth,
                100.0 * it.same_family_share,
                it.asked.0,
                it.asked.1,
                it.holders,
                it.hops_to_first,
                it.hops_to_all,
                it.change.0,
                it.change.1,
                it.idle.0,
                it.idle.1,
                it.held_per_entry,
                it.recovery_time,
            );
        }
    }
}
