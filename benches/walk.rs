//! Compares the speed and memory of the live walk with those of `du`, `diskus` and `fd`.
//!
//! Run it with `cargo bench --bench walk -- DIR [--cold] [--memory]`. Without a directory, it
//! measures the latency of a query over ten nodes.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use measure::{
    PageCacheState, command_for_first_installed, median_seconds_per_command, peak_memory_mib,
    process_memory_mib, without_stderr,
};
use support::{Node, NodeSetup, TempTree, glance};

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let has_flag = |flag: &str| flags.iter().any(|given| given == flag);
    for dir in &dirs {
        println!("{dir}");
        if has_flag("--memory") {
            measure_peak_memory(dir);
        } else if has_flag("--cold") {
            compare_speed_with_other_tools(dir, PageCacheState::Cold, 5);
        } else {
            compare_speed_with_other_tools(dir, PageCacheState::Warm, 11);
        }
    }
    if dirs.is_empty() {
        measure_cluster_latency();
    }
}

fn compare_speed_with_other_tools(dir: &str, cache: PageCacheState, rounds: usize) {
    let show = |task: &str, ours: f64, peers: &[(&str, f64)]| {
        println!("  {task}: {ours:.3} s");
        for (name, theirs) in peers {
            println!("    {:.2} times as fast as {name} ({theirs:.3} s)", theirs / ours);
        }
    };
    let commands = [
        glance(&["du", "--local", dir]),
        command_for_first_installed(&["diskus"], &[dir]),
        command_for_first_installed(&["du"], &["-xs", dir]),
    ];
    let [ours, diskus, du] =
        median_seconds_per_command(commands.map(without_stderr), cache, rounds);
    show("du", ours, &[("diskus", diskus), ("du", du)]);
    for (task, word, regex) in [("find a word", "socket", "socket"), ("find everything", "*", "")] {
        let commands = [
            glance(&["find", "--local", word, dir]),
            command_for_first_installed(&["fd", "fdfind"], &["-u", regex, dir]),
        ];
        let [ours, fd] = median_seconds_per_command(commands.map(without_stderr), cache, rounds);
        show(task, ours, &[("fd -u", fd)]);
    }
}

fn measure_peak_memory(dir: &str) {
    println!(
        "  diskus: {:.1} MiB",
        peak_memory_mib(&command_for_first_installed(&["diskus"], &[dir]))
    );
    println!(
        "  fd -u: {:.1} MiB",
        peak_memory_mib(&command_for_first_installed(&["fd", "fdfind"], &["-u", "", dir]))
    );
    let sum = "SELECT COUNT(*), SUM(size) FROM files";
    for args in [&["query", sum][..], &["du"], &["find", "*"], &["find", "*", "--json"]] {
        let empty = TempTree::new(&[]);
        let asked = NodeSetup::new("asked", &[empty.root_path()]).with(&["--no-catalog"]).start();
        let holder = NodeSetup::new("holder", &[dir]).with(&["--no-catalog"]).join(&asked);
        println!(
            "  {}: {:.1} MiB with --local; in a cluster, client {:.1}, node asked {:.1}, holder {:.1}",
            args.join(" "),
            peak_memory_mib(glance(args).args(["--local", dir])),
            peak_memory_mib(&asked.command(args)),
            process_memory_mib(asked.pid(), "VmHWM"),
            process_memory_mib(holder.pid(), "VmHWM"),
        );
    }
}

fn measure_cluster_latency() {
    let trees = [(); 10].map(|()| TempTree::new(&[("dir/file", 1)]));
    let mut nodes: Vec<Node> = vec![NodeSetup::new("node0", &[trees[0].root_path()]).start()];
    for (number, tree) in trees.iter().enumerate().skip(1) {
        nodes.push(NodeSetup::new(&format!("node{number}"), &[tree.root_path()]).join(&nodes[0]));
    }
    for node in &nodes {
        node.wait_until_up(10);
    }
    let query = nodes[0].command(&["query", "SELECT COUNT(*), SUM(size) FROM files", "--live"]);
    let [ours, floor] = median_seconds_per_command(
        [without_stderr(query), command_for_first_installed(&["du"], &[trees[0].root_path()])],
        PageCacheState::Warm,
        301,
    );
    println!(
        "ten nodes with one file each: {:.1} ms; du on one of those roots: {:.1} ms",
        ours * 1e3,
        floor * 1e3
    );
}
