//! Measures a cluster of thirty real nodes on loopback, which divide the directories of a tree among
//! them: the latency of queries, how soon a new file is found, the cost of an idle node, and how
//! quickly the hierarchy recovers from the loss of a parent.
//!
//! Run it with `cargo bench --bench fleet -- DIR`. It needs `ss`.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::{Duration, Instant};

use measure::{
    PageCacheState, median, median_seconds_per_command, process_memory_mib, without_stderr,
};
use rustix::process::Signal;
use support::{CommandOutput, Node, NodeSetup, TempTree, eventually, json};

const NODE_COUNT: usize = 30;
const SUBTREES_PER_NODE: usize = 2;
/// The subtrees that become the nodes' roots start this many levels below the given directory.
const SUBTREE_DEPTH: usize = 3;
const QUERY_ROUNDS: usize = 21;
const IDLE_PERIOD: Duration = Duration::from_secs(20);

fn main() {
    let (_, dirs) = measure::parse_flags_and_dirs();
    for dir in &dirs {
        let scratch = TempTree::new(&[]);
        let subtrees = largest_subtrees(dir);
        let started = Instant::now();
        let nodes = start_cluster(&subtrees, &scratch);
        let file_count: u64 =
            nodes[0].status_column("files").iter().filter_map(|files| files.as_u64()).sum();
        println!(
            "{dir}: {file_count} files on {NODE_COUNT} nodes, settled in {:.1?}",
            started.elapsed()
        );
        report_query_latency(&nodes);
        report_time_to_find_new_files(&nodes, &scratch);
        report_idle_cost(&nodes);
        report_recovery_time(&nodes);
    }
}

fn node_name(index: usize) -> String {
    format!("n{index:02}")
}

/// Returns the directories at `SUBTREE_DEPTH` that hold the most entries, the largest first.
fn largest_subtrees(dir: &str) -> Vec<String> {
    let max_depth = format!("--max-depth={SUBTREE_DEPTH}");
    let listing =
        CommandOutput::of(Command::new("du").args(["--inodes", "-x", &max_depth, dir])).text();
    let mut subtrees: Vec<(u64, String)> = Vec::new();
    for (entry_count, path) in listing.lines().filter_map(|line| line.split_once('\t')) {
        let depth = path[dir.len()..].matches('/').count();
        if depth == SUBTREE_DEPTH {
            subtrees.push((entry_count.parse().unwrap(), path.into()));
        }
    }
    subtrees.sort();
    let largest_first = subtrees.into_iter().rev().map(|(_, path)| path);
    largest_first.take(SUBTREES_PER_NODE * NODE_COUNT).collect()
}

/// Starts the nodes, and waits until they have settled. The subtrees are dealt out to them in turn.
/// Each node also gets an empty root in `scratch`, named after its index, for new files.
fn start_cluster(subtrees: &[String], scratch: &TempTree) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for index in 0..NODE_COUNT {
        let writable_root = scratch.mkdir(&index.to_string());
        let mut roots: Vec<&str> =
            subtrees.iter().skip(index).step_by(NODE_COUNT).map(String::as_str).collect();
        roots.push(&writable_root);
        let setup = NodeSetup::new(&node_name(index), &roots);
        let node = match nodes.first() {
            Some(founder) => setup.join(founder),
            None => setup.start(),
        };
        nodes.push(node);
    }
    nodes[0].run(&["status", "--wait", "10m"]).expect_exit(0);
    nodes
}

fn report_query_latency(nodes: &[Node]) {
    let asked = &nodes[NODE_COUNT - 1];
    let commands = [asked.command(&["find", "absentee"]), asked.command(&["du", "--depth=0"])];
    let [find_seconds, du_seconds] = median_seconds_per_command(
        commands.map(without_stderr),
        PageCacheState::Warm,
        QUERY_ROUNDS,
    );
    println!(
        "  an absent word: {:.1} ms; du, which asks all: {:.1} ms",
        1e3 * find_seconds,
        1e3 * du_seconds
    );
}

fn report_time_to_find_new_files(nodes: &[Node], scratch: &TempTree) {
    let mut times = Vec::new();
    for index in 0..NODE_COUNT {
        let name = format!("newcomer{index}x");
        // This formula picks a different node for each file, and never the one that holds the file.
        let asked = &nodes[(7 * index + 3) % NODE_COUNT];
        let started = Instant::now();
        scratch.write(format!("{index}/{name}"), 1);
        eventually("the new file is found", || {
            (asked.rows(&["find", &name]) != json!([])).then_some(())
        });
        times.push(started.elapsed().as_secs_f64());
    }
    let longest = times.iter().copied().fold(0.0, f64::max);
    println!(
        "  a new file is found from another node in {:.2} s, at most {longest:.2} s",
        median(times)
    );
}

/// Returns the bytes of TCP payload that a node has sent on each of its open connections.
fn bytes_sent_per_connection(node: &Node) -> Vec<u64> {
    let listing =
        CommandOutput::of(Command::new("ss").args(["-tinpOH", "state", "established"])).text();
    let owner = format!("pid={},", node.pid());
    let parse_bytes_sent = |line: &str| {
        line.split_whitespace().find_map(|field| field.strip_prefix("bytes_sent:")?.parse().ok())
    };
    listing.lines().filter(|line| line.contains(&owner)).filter_map(parse_bytes_sent).collect()
}

fn report_idle_cost(nodes: &[Node]) {
    let parents = nodes[0].status_column("parent");
    let is_leaf =
        |index: usize| !parents[index].is_null() && !parents.contains(&json!(node_name(index)));
    let leaf_index = (0..NODE_COUNT).rfind(|&index| is_leaf(index)).unwrap();
    let watched = [("a leaf", &nodes[leaf_index]), ("a root", &nodes[0])];

    // The first pause lets the connections that earlier queries opened close.
    std::thread::sleep(IDLE_PERIOD);
    let totals_before =
        watched.map(|(_, node)| bytes_sent_per_connection(node).iter().sum::<u64>());
    std::thread::sleep(IDLE_PERIOD);
    for ((role, node), total_before) in watched.into_iter().zip(totals_before) {
        let connections = bytes_sent_per_connection(node);
        let total_after: u64 = connections.iter().sum();
        let rate = (total_after as f64 - total_before as f64) / IDLE_PERIOD.as_secs_f64();
        let memory_mib = process_memory_mib(node.pid(), "RssAnon");
        println!(
            "  idle, {role} sends {rate:.0} B/s on {} connections, in {memory_mib:.0} MiB",
            connections.len()
        );
    }
    println!("  there are {} roots", parents.iter().filter(|parent| parent.is_null()).count());
}

fn report_recovery_time(nodes: &[Node]) {
    let observer = &nodes[0];
    for (signal, failure) in [(Signal::KILL, "killed"), (Signal::STOP, "frozen")] {
        // The victim is any parent except the node that the benchmark asks for the status.
        let parents = observer.status_column("parent");
        let victim = parents.iter().rfind(|name| name.is_string() && **name != node_name(0));
        let victim = victim.unwrap();
        let victim_index = (0..NODE_COUNT).find(|&index| *victim == node_name(index)).unwrap();

        let started = Instant::now();
        nodes[victim_index].signal(signal);
        eventually("its children have new parents", || {
            (!observer.status_column("parent").contains(victim)).then_some(())
        });
        observer.run(&["status", "--wait"]).expect_exit(0);
        println!(
            "  after a parent is {failure}, all have settled again in {:.1?}",
            started.elapsed()
        );
    }
}
