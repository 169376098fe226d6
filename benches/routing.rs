//! Measures how well summaries rule nodes out, and what routing a query through the hierarchy costs.
//!
//! Run it as `cargo bench --features lab --bench routing -- DIR [FLAG]...`. The paths under `DIR` serve
//! as the files of the simulated hosts. With no flag it does the first three of these:
//!
//! | flag | measures |
//! | --- | --- |
//! | `--paper` | false positives on the synthetic workloads of the paper on multi-level Bloom filters |
//! | `--filters` | false positives and memory of the shipped summaries |
//! | `--fleet` | routing in simulated fleets of 20 to 200 nodes |
//! | `--large` | routing in simulated fleets of 500 and 1,000 nodes |

pub mod measure;

use std::process::Command;

use glance::testing::families::{RoutingExperiment, RoutingMeasurements};
use glance::testing::filters;
use glance::testing::workload::BloomPaperWorkload;

/// How many paths of the tree each family of hosts draws on.
const PATHS_PER_FAMILY: usize = 3000;

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let has_flag = |flag: &str| flags.iter().any(|given| given == flag);
    if flags.is_empty() || has_flag("--paper") {
        report_bloom_paper_false_positives();
    }
    for dir in &dirs {
        let paths = list_paths(dir);
        println!("{dir}: {} entries", paths.len());
        if flags.is_empty() || has_flag("--filters") {
            report_summary_false_positives(&paths);
        }
        if flags.is_empty() || has_flag("--fleet") {
            report_fleet_routing(&paths, &[20, 50, 100, 150, 200]);
        }
        if has_flag("--large") {
            report_fleet_routing(&paths, &[500, 1000]);
        }
    }
}

/// Returns the sorted paths of all entries under `dir`, as if it were the root of the file system.
fn list_paths(dir: &str) -> Vec<Vec<u8>> {
    let output =
        Command::new("find").args([dir, "-mindepth", "1", "-xdev", "-printf", "/%P\\0"]).output();
    let listing = output.expect("install find").stdout;
    let mut paths: Vec<Vec<u8>> =
        listing.split(|&byte| byte == 0).filter(|path| !path.is_empty()).map(Vec::from).collect();
    paths.sort();
    paths
}

fn report_bloom_paper_false_positives() {
    let usual = BloomPaperWorkload::default();
    let show = |what: &str, value: usize, workload: BloomPaperWorkload| {
        let [plain, breadth, depth] = workload.false_positive_rates(0).map(|share| 100.0 * share);
        println!("| {what} {value} | {plain:.1}% | {breadth:.1}% | {depth:.1}% |");
    };
    println!("| false positives | plain | Breadth | Depth |");
    for bits in [30_000, 50_000, 78_000, 96_000, 150_000] {
        show("bits", bits, BloomPaperWorkload { total_filter_bits: bits, ..usual });
    }
    for elements in [10, 25, 50, 100, 150] {
        show("elements", elements, BloomPaperWorkload { elements_per_document: elements, ..usual });
    }
    for levels in 2..=6 {
        show("levels", levels, BloomPaperWorkload { document_depth: levels, ..usual });
    }
    for query_length in 2..=6 {
        show(
            "query length",
            query_length,
            BloomPaperWorkload { names_per_query_path: query_length, ..usual },
        );
    }
    for percent in [0, 10, 20, 50, 75, 100] {
        show(
            "% misleading",
            percent,
            BloomPaperWorkload { cross_path_query_fraction: percent as f64 / 100.0, ..usual },
        );
    }
}

fn report_summary_false_positives(paths: &[Vec<u8>]) {
    println!("| summary of | names | near misses | words | bytes per entry |");
    let kinds = ["a leaf", "a leaf, under a root of 30", "a root of 30"];
    for (kind, pruning) in kinds.into_iter().zip(filters::measure_pruning(paths, 30_000)) {
        let [names, near, words] = pruning.false_positive_rates.map(|share| 100.0 * share);
        println!(
            "| {kind} | {names:.2}% | {near:.2}% | {words:.1}% | {:.2} |",
            pruning.bytes_per_entry
        );
    }
}

fn report_fleet_routing(paths: &[Vec<u8>], host_counts: &[usize]) {
    println!(
        "| nodes | by | roots | depth | own family | asked for one | holders | hops to first | hops to all \
         | change | idle leaf | held per entry | mended in |"
    );
    for &host_count in host_counts {
        let by_content = RoutingExperiment {
            host_count,
            paths_per_family: PATHS_PER_FAMILY,
            attaches_by_proximity: false,
            horizon: None,
            seed: 0,
        };
        let report = |label: &str, experiment: RoutingExperiment| {
            print_routing_row(host_count, label, &experiment.measure(paths));
        };
        report("content", by_content);
        report("proximity", RoutingExperiment { attaches_by_proximity: true, ..by_content });
        if host_count == 50 {
            report("content, horizon 2", RoutingExperiment { horizon: Some(2), ..by_content });
        }
    }
}

fn print_routing_row(host_count: usize, label: &str, measured: &RoutingMeasurements) {
    println!(
        "| {host_count} | {label} | {} | {} | {:.0}% | {:.1}, at most {} | {:.1} | {:.1} | {:.1} | {} B, {:?} \
         | {:.0} B/s, {} peer | {:.2} B | {:?} |",
        measured.hierarchy_root_count,
        measured.hierarchy_depth,
        100.0 * measured.same_family_parent_fraction,
        measured.mean_hosts_asked,
        measured.max_hosts_asked,
        measured.mean_hosts_with_file,
        measured.mean_hops_to_first_match,
        measured.hops_to_all,
        measured.new_file.max_link_bytes,
        measured.new_file.time_until_found,
        measured.idle.bytes_per_second,
        measured.idle.peer_count,
        measured.summary_bytes_per_entry,
        measured.recovery_time,
    );
}
