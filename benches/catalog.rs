//! Compares the catalog with GNU `du` and plocate: how long it takes to build, how quickly it
//! answers, and how much disk, memory and idle CPU it needs.
//!
//! Run it with `cargo bench --bench catalog -- DIR [--word=RARE] [--sample]`. `--word` gives the
//! word to search for. `--sample` runs a different measurement: it makes a sparse copy of DIR,
//! changes the copy, and reports how much an outdated catalog improves an estimate.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::{Duration, Instant};

use measure::{
    PageCacheState, command_for_first_installed, median, median_seconds_per_command,
    process_memory_mib, time_command, without_stderr,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use support::{FindEntry, HTTP_AND_S3_FLAGS, Node, NodeSetup, TempTree, WebClient, find};

const GROUPED_QUERY: &str = "SELECT ext, SUM(size) FROM files WHERE size > '4 KiB' GROUP BY ext";
const LARGEST_DIRS_QUERY: &str =
    "SELECT path, total_size FROM dirs ORDER BY total_size DESC LIMIT 20";
const ALL_TOTALS_QUERY: &str = "SELECT path, total_size, total_allocated, total_files, newest_mtime \
    FROM dirs WHERE total_size > '10 MiB' ORDER BY newest_mtime LIMIT 20";
/// A step in `glance browse` runs this listing and a `du` of depth 1.
const LISTING_QUERY: &str =
    "SELECT path, kind, allocated FROM entries WHERE depth = 1 ORDER BY allocated DESC";
const IDLE_PERIOD: Duration = Duration::from_secs(20);
const CRAWL_POLL_INTERVAL: Duration = Duration::from_millis(40);
/// On a tree where GNU `du` takes this long, the commands that read everything are timed only once.
const SLOW_DU_SECONDS: f64 = 8.0;
const CATALOG_QUERY_ROUNDS: usize = 31;
const ESTIMATE_SEED_COUNT: usize = 21;
const CHANGED_DIR_SHARE: f64 = 0.01;

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let word = flags.iter().find_map(|flag| flag.strip_prefix("--word=")).unwrap_or("zswap");
    for dir in &dirs {
        println!("{dir}");
        if flags.iter().any(|flag| flag == "--sample") {
            report_catalog_guided_sampling_error(dir);
        } else {
            report_catalog_costs(dir, word);
        }
    }
}

fn report_catalog_costs(dir: &str, word: &str) {
    let scratch = TempTree::new(&[]);
    let plocate_database = scratch.path_of("plocate.db");
    let gnu_du = || command_for_first_installed(&["du"], &["-xs", dir]);

    // This first run fills the page cache, and shows whether there is time to repeat slow commands.
    let slow_rounds = if time_command(&mut gnu_du()) < SLOW_DU_SECONDS { 3 } else { 1 };
    let gnu_du_seconds = median_seconds_without_warm_up(gnu_du(), slow_rounds);
    let updatedb_seconds = time_updatedb(dir, &plocate_database);
    let node = start_node_and_report_crawl(dir, &scratch, updatedb_seconds);

    let live_query = without_stderr(node.command(&["query", GROUPED_QUERY, "--live"]));
    let live_seconds = median_seconds_without_warm_up(live_query, slow_rounds);
    let commands = [
        node.command(&["du"]),
        node.command(&["query", GROUPED_QUERY]),
        node.command(&["find", word]),
        command_for_first_installed(&["plocate"], &["-b", "-d", &plocate_database, word]),
    ];
    let [du_seconds, grouped_seconds, find_seconds, plocate_seconds] = median_seconds_per_command(
        commands.map(without_stderr),
        PageCacheState::Warm,
        CATALOG_QUERY_ROUNDS,
    );
    print_speedup("du", du_seconds, "GNU du", gnu_du_seconds);
    print_speedup("GROUP BY ext", grouped_seconds, "--live", live_seconds);
    print_speedup("find", find_seconds, "plocate -b", plocate_seconds);

    report_disk_query_speedups(&node, dir, gnu_du_seconds, slow_rounds);
    report_index_sizes(&node, &plocate_database);
    report_similarity_search_speedup(&node, slow_rounds);
    report_idle_cost(&node);
}

/// Returns the median seconds of `rounds` runs of a command, with no warm-up run.
fn median_seconds_without_warm_up(mut command: Command, rounds: usize) -> f64 {
    median((0..rounds).map(|_| time_command(&mut command)).collect())
}

/// Builds plocate's database of everything under `dir`, and returns the seconds that it took.
fn time_updatedb(dir: &str, database: &str) -> f64 {
    let args =
        ["-l", "0", "--prunepaths=", "--prunefs=", "--prunenames=", "-o", database, "-U", dir];
    time_command(&mut command_for_first_installed(&["updatedb.plocate", "updatedb"], &args))
}

/// Starts a node with every feature on, and returns it once its catalog and indexes are ready.
fn start_node_and_report_crawl(dir: &str, scratch: &TempTree, updatedb_seconds: f64) -> Node {
    let started = Instant::now();
    let disk = format!("{},bandwidth=100MB", scratch.mkdir("disk"));
    let node =
        NodeSetup::new("bench", &[dir]).with(&HTTP_AND_S3_FLAGS).with(&["--disk", &disk]).start();
    // The status has no count of files until the first crawl has finished.
    while node.status_column("files")[0].is_null() {
        std::thread::sleep(CRAWL_POLL_INTERVAL);
    }
    let crawl_seconds = started.elapsed().as_secs_f64();
    node.run(&["status", "--wait", "1h"]).expect_exit(0);
    println!(
        "  first crawl: {crawl_seconds:.2} s, {:.2} times as fast as updatedb ({updatedb_seconds:.2} s); all is indexed after {:.1} s",
        updatedb_seconds / crawl_seconds,
        started.elapsed().as_secs_f64()
    );
    node
}

fn print_speedup(task: &str, seconds: f64, baseline: &str, baseline_seconds: f64) {
    println!(
        "  {task}: {:.1} ms, {:.2} times as fast as {baseline} ({:.1} ms)",
        seconds * 1e3,
        baseline_seconds / seconds,
        baseline_seconds * 1e3
    );
}

/// Times the queries for the totals of directories, those behind `browse`, and `df --why`.
fn report_disk_query_speedups(node: &Node, dir: &str, gnu_du_seconds: f64, slow_rounds: usize) {
    let tasks: [(&str, &[&str]); 9] = [
        ("the 20 largest directories", &["query", LARGEST_DIRS_QUERY]),
        ("all four totals", &["query", ALL_TOTALS_QUERY]),
        ("du --depth=1", &["du", "--depth=1", dir]),
        ("a listing", &["query", LISTING_QUERY, dir]),
        ("du --by=node", &["du", "--by=node"]),
        ("du --by=ext", &["du", "--by=ext"]),
        ("du --by=owner", &["du", "--by=owner"]),
        ("du --by=age", &["du", "--by=age"]),
        ("df --why", &["df", "--why", dir]),
    ];
    let commands = tasks.map(|(_, args)| without_stderr(node.command(args)));
    let medians = median_seconds_per_command(commands, PageCacheState::Warm, CATALOG_QUERY_ROUNDS);
    for ((task, _), seconds) in tasks.into_iter().zip(medians) {
        print_speedup(task, seconds, "GNU du", gnu_du_seconds);
    }
    let live_query = without_stderr(node.command(&["query", LARGEST_DIRS_QUERY, "--live"]));
    let live_seconds = median_seconds_without_warm_up(live_query, slow_rounds);
    print_speedup("the 20 largest, with --live", live_seconds, "GNU du", gnu_du_seconds);
}

fn report_index_sizes(node: &Node, plocate_database: &str) {
    let entry_count = node.rows(&["query", "SELECT COUNT(*) FROM entries"])[0][0].as_f64().unwrap();
    let bytes_per_entry = |path: &str| {
        let bytes: u64 = find(&[path]).iter().map(|file| file.size).sum();
        bytes as f64 / entry_count
    };
    let state_dir = node.setup.state_dir();
    println!(
        "  bytes for each of {entry_count} entries: catalog {:.1}, similarity index {:.1}; plocate {:.1}",
        bytes_per_entry(state_dir.join("catalog").to_str().unwrap()),
        bytes_per_entry(state_dir.join("nest").to_str().unwrap()),
        bytes_per_entry(plocate_database)
    );
}

fn report_similarity_search_speedup(node: &Node, rounds: usize) {
    let description = "name=socket.c,size=9KiB";
    let commands = [
        node.command(&["similar", "--like", description]),
        node.command(&["similar", "--like", description, "--exact"]),
    ];
    let [index_seconds, scan_seconds] =
        median_seconds_per_command(commands.map(without_stderr), PageCacheState::Warm, rounds);
    println!(
        "  similar: {:.1} ms, {:.0} times as fast as --exact",
        index_seconds * 1e3,
        scan_seconds / index_seconds
    );
}

fn report_idle_cost(node: &Node) {
    // The store and the HTTP API are each used once, so that the memory they keep is counted.
    node.run(&["store", "put", "/bin/sh", "bucket/object"]).expect_exit(0);
    WebClient::of(node).get("/v1/du", &[]).expect_status(200);
    let cpu_before = cpu_seconds(node);
    std::thread::sleep(IDLE_PERIOD);
    println!(
        "  {}: {:.3}% of a core when idle, {:.0} MiB private, {:.0} MiB resident at the peak",
        node.status_column("catalog")[0],
        100.0 * (cpu_seconds(node) - cpu_before) / IDLE_PERIOD.as_secs_f64(),
        process_memory_mib(node.pid(), "RssAnon"),
        process_memory_mib(node.pid(), "VmHWM"),
    );
}

/// Returns the CPU time that a node has used. It reads the process's CPU clock, because `/proc`
/// counts in hundredths of a second, and an idle node uses only one or two of those.
fn cpu_seconds(node: &Node) -> f64 {
    let mut clock = 0;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: each call writes only through the reference that it is given.
    unsafe {
        assert_eq!(libc::clock_getcpuclockid(node.pid() as _, &mut clock), 0);
        assert_eq!(libc::clock_gettime(clock, &mut time), 0);
    }
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Compares estimates that an outdated catalog guides with estimates that use no catalog.
fn report_catalog_guided_sampling_error(dir: &str) {
    let mut files: Vec<_> = find(&[dir]).into_iter().filter(|entry| entry.kind == 'f').collect();
    files.sort_by(|left, right| (left.dir(), left.name()).cmp(&(right.dir(), right.name())));
    let copy = TempTree::new(&[]);
    for file in &files {
        copy.write_sparse(relative_path(file, dir), file.size);
    }
    // This node neither watches nor rescans, so its catalog misses the changes that follow.
    let node = NodeSetup::new("bench", &[copy.root_path()])
        .with(&["--watcher=none", "--rescan=1d"])
        .start();
    node.run(&["status", "--wait", "1h"]).expect_exit(0);
    change_some_files(&copy, &files, dir);

    let sum_query = ["query", "SELECT SUM(size) FROM files", copy.root_path()];
    let query_with = |flag: &'static str| [&sum_query[..], &[flag]].concat();
    let exact = node.run_json(&query_with("--live")).json();
    let true_sum = exact["rows"][0][0].as_f64().unwrap();
    for (limit_flag, cost_key) in [("--max-dirs", "dirs_read"), ("--max-stats", "files_statted")] {
        let full_cost = exact["cost"][cost_key].as_u64().unwrap();
        let limit = format!("{limit_flag}={}", full_cost / 10);
        let guided = measure_accuracy(&node, &query_with("--live"), &limit, true_sum);
        let unguided = measure_accuracy(&node, &query_with("--local"), &limit, true_sum);
        println!(
            "  {limit}: median error {:.3}%, {:.3} of that with no catalog ({:.2}%); {} of {ESTIMATE_SEED_COUNT} intervals held",
            guided.median_error_percent,
            guided.median_error_percent / unguided.median_error_percent,
            unguided.median_error_percent,
            guided.intervals_covering_truth_count
        );
    }
}

fn relative_path<'a>(file: &'a FindEntry, dir: &str) -> &'a str {
    &file.path[dir.len() + 1..]
}

/// Changes one directory in a hundred of the copy. In such a directory, each file has a chance of
/// one in six to be deleted, the same to double in size, and the same to be duplicated.
fn change_some_files(copy: &TempTree, files_by_dir: &[FindEntry], original_dir: &str) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    for siblings in files_by_dir.chunk_by(|left, right| left.dir() == right.dir()) {
        if !rng.random_bool(CHANGED_DIR_SHARE) {
            continue;
        }
        for file in siblings {
            let path = relative_path(file, original_dir);
            match rng.random_range(0..6) {
                0 => std::fs::remove_file(copy.path_of(path)).unwrap(),
                1 => copy.write_sparse(path, 2 * file.size),
                2 => copy.write_sparse(format!("{path}.twin"), file.size),
                _ => {}
            }
        }
    }
}

/// How close the estimates of one query came to the true value, over many seeds.
struct EstimateAccuracy {
    median_error_percent: f64,
    /// The number of confidence intervals that contained the true value.
    intervals_covering_truth_count: usize,
}

fn measure_accuracy(node: &Node, query: &[&str], limit: &str, true_value: f64) -> EstimateAccuracy {
    let mut errors = Vec::new();
    let mut correct_interval_count = 0;
    for seed in 0..ESTIMATE_SEED_COUNT {
        let seed_flag = format!("--seed={seed}");
        let answer = node.run_json(&[query, &[limit, &seed_flag]].concat()).json();
        let estimate = answer["rows"][0][0].as_f64().unwrap();
        errors.push((estimate / true_value - 1.0).abs());

        let interval = &answer["intervals"][0][0];
        let low = interval[0].as_f64().unwrap_or(f64::INFINITY);
        let high = interval[1].as_f64().unwrap_or(f64::INFINITY);
        if (low..=high).contains(&true_value) {
            correct_interval_count += 1;
        }
    }
    EstimateAccuracy {
        median_error_percent: 100.0 * median(errors),
        intervals_covering_truth_count: correct_interval_count,
    }
}
