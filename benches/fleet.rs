//! Thirty real nodes on loopback, which share out the directories of a tree:
//! `cargo bench --bench fleet -- DIR`.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::{Duration, Instant};

use measure::{Cache, median, median_times, process_memory_mib, without_stderr};
use rustix::process::Signal;
use support::{Files, Node, Run, Setup, eventually, json};

const NODES: usize = 30;
const IDLE: Duration = Duration::from_secs(20);

fn main() {
    for dir in &measure::flags_and_dirs().1 {
        let scratch = Files::new(&[]);
        let (parts, began) = (parts(dir), Instant::now());
        let mut nodes: Vec<Node> = Vec::new();
        for at in 0..NODES {
            let own = scratch.mkdir(&at.to_string());
            let roots: Vec<&str> =
                parts.iter().skip(at).step_by(NODES).chain([&own]).map(|it| &**it).collect();
            let setup = Setup::new(&format!("n{at:02}"), &roots);
            nodes.push(if at == 0 { setup.start() } else { setup.join(&nodes[0]) });
        }
        nodes[0].run(&["status", "--wait", "10m"]).exiting(0);
        let files: u64 = nodes[0].status("files").iter().flat_map(|it| it.as_u64()).sum();
        println!("{dir}: {files} files on {NODES} nodes, settled in {:.1?}", began.elapsed());
        let commands = [&["find", "absentee"][..], &["du", "--depth=0"]];
        let [pruned, all] = median_times(
            commands.map(|args| without_stderr(nodes[NODES - 1].command(args))),
            Cache::Warm,
            21,
        );
        println!(
            "  an absent word: {:.1} ms; du, which asks all: {:.1} ms",
            1e3 * pruned,
            1e3 * all
        );
        freshness(&nodes, &scratch);
        idle(&nodes);
        mending(&nodes);
    }
}

/// The largest directories three levels down.
fn parts(dir: &str) -> Vec<String> {
    let listing = Run::of(Command::new("du").args(["--inodes", "-x", "--max-depth=3", dir])).text();
    let sizes = listing.lines().filter_map(|line| line.split_once('\t'));
    let sizes = sizes.filter(|(_, path)| path[dir.len()..].matches('/').count() == 3);
    let mut sizes: Vec<(u64, String)> =
        sizes.map(|(count, path)| (count.parse().unwrap(), path.into())).collect();
    sizes.sort();
    sizes.into_iter().rev().take(2 * NODES).map(|(_, path)| path).collect()
}

fn freshness(nodes: &[Node], scratch: &Files) {
    let time = |at: usize| {
        let (name, began) = (format!("newcomer{at}x"), Instant::now());
        scratch.write(format!("{at}/{name}"), 1);
        let asked = &nodes[(7 * at + 3) % NODES];
        eventually("it is found", || (asked.rows(&["find", &name]) != json!([])).then_some(()));
        began.elapsed().as_secs_f64()
    };
    let times: Vec<f64> = (0..NODES).map(time).collect();
    let longest = times.iter().copied().fold(0.0, f64::max);
    println!(
        "  a new file is found from another node in {:.2} s, at most {longest:.2} s",
        median(times)
    );
}

/// What each of a process's connections has sent, as TCP's payload.
fn sent(node: &Node) -> Vec<u64> {
    let listing = Run::of(Command::new("ss").args(["-tinpOH", "state", "established"])).text();
    let own = listing.lines().filter(|line| line.contains(&format!("pid={},", node.pid())));
    let count = |line: &str| {
        line.split_whitespace().find_map(|it| it.strip_prefix("bytes_sent:")?.parse().ok())
    };
    own.filter_map(count).collect()
}

fn idle(nodes: &[Node]) {
    let parents = nodes[0].status("parent");
    let leaf = (0..NODES)
        .rfind(|&at| !parents[at].is_null() && !parents.contains(&json!(format!("n{at:02}"))));
    let watched = [("a leaf", &nodes[leaf.unwrap()]), ("a root", &nodes[0])];
    std::thread::sleep(IDLE);
    let before = watched.map(|(_, node)| sent(node).iter().sum::<u64>());
    std::thread::sleep(IDLE);
    for ((kind, node), before) in watched.into_iter().zip(before) {
        let after = sent(node);
        let rate = (after.iter().sum::<u64>() as f64 - before as f64) / IDLE.as_secs_f64();
        let memory = process_memory_mib(node.pid(), "RssAnon");
        println!(
            "  idle, {kind} sends {rate:.0} B/s on {} connections, in {memory:.0} MiB",
            after.len()
        );
    }
    println!("  there are {} roots", parents.iter().filter(|it| it.is_null()).count());
}

fn mending(nodes: &[Node]) {
    for (signal, fate) in [(Signal::KILL, "killed"), (Signal::STOP, "frozen")] {
        let parent = nodes[0]
            .status("parent")
            .into_iter()
            .rfind(|it| it.is_string() && it != "n00")
            .unwrap();
        let began = Instant::now();
        nodes[parent.as_str().unwrap()[1..].parse::<usize>().unwrap()].signal(signal);
        eventually("it is mended", || (!nodes[0].status("parent").contains(&parent)).then_some(()));
        nodes[0].run(&["status", "--wait"]).exiting(0);
        println!("  after a parent is {fate}, all have settled again in {:.1?}", began.elapsed());
    }
}
