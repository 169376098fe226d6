//! Compares the speed of the object store with that of the disk that it is on. Run it with
//! `cargo bench --features lab --bench store -- DIR [--huge]`.
//!
//! With `--huge` it instead passes a 10 GiB object through three nodes, and prints the peak memory.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Instant;

use measure::{
    command_for_first_installed, median, peak_memory_mib, process_memory_mib, time_command,
    without_stderr,
};
use support::{Node, NodeSetup, TempTree};
use tempfile::TempDir;

const LARGE_OBJECT_MIB: usize = 1024;
const SMALL_OBJECT_COUNT: usize = 4000;
/// Each figure is the median of this many measurements.
const ROUND_COUNT: usize = 5;

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    for dir in &dirs {
        let scratch = TempDir::new_in(dir).unwrap();
        let root = TempTree::new(&[]);
        if flags.iter().any(|flag| flag == "--huge") {
            measure_peak_memory(&scratch, &root);
            continue;
        }
        time_command(&mut dd_copy_with_fsync_command("/dev/urandom", &path_in(&scratch, "source")));
        for node_count in [1, 3] {
            let nodes = start_cluster(&scratch, &root, node_count);
            measure_large_objects(&scratch, &nodes);
            if node_count == 1 {
                measure_small_objects(&scratch, &nodes[0]);
            }
        }
    }
}

fn path_in(scratch: &TempDir, name: &str) -> String {
    scratch.path().join(name).to_str().unwrap().to_string()
}

/// Starts nodes that each have one disk, which is a directory in `scratch`.
fn start_cluster(scratch: &TempDir, root: &TempTree, node_count: usize) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for number in 0..node_count {
        let disk = path_in(scratch, &format!("{node_count}-{number}"));
        std::fs::create_dir(&disk).unwrap();
        let setup =
            NodeSetup::new(&format!("n{number}"), &[root.root_path()]).with(&["--disk", &disk]);
        nodes.push(if number == 0 { setup.start() } else { setup.join(&nodes[0]) });
    }
    nodes[0].wait_until_up(node_count);
    nodes
}

fn measure_peak_memory(scratch: &TempDir, root: &TempTree) {
    let source = path_in(scratch, "huge");
    File::create(&source).unwrap().set_len(10 << 30).unwrap();
    let nodes = start_cluster(scratch, root, 3);
    let put = peak_memory_mib(&nodes[0].command(&["store", "put", &source, "b/huge"]));
    let get = peak_memory_mib(&nodes[0].command(&["store", "get", "b/huge", "/dev/null"]));
    let peaks: Vec<_> =
        nodes.iter().map(|node| process_memory_mib(node.pid(), "VmHWM").round()).collect();
    println!("peak MiB: put {put:.0}, get {get:.0}, nodes {peaks:?}");
}

/// Returns a command that copies as many bytes as the large object has, and syncs them.
fn dd_copy_with_fsync_command(from: &str, to: &str) -> Command {
    let input = format!("if={from}");
    let output = format!("of={to}");
    let count = format!("count={}", LARGE_OBJECT_MIB / 4);
    without_stderr(command_for_first_installed(
        &["dd"],
        &[&input, &output, "bs=4M", &count, "conv=fsync"],
    ))
}

/// Returns the seconds that `dd` takes to make this many copies of the source file at once.
fn time_parallel_copies(scratch: &TempDir, copy_count: usize) -> f64 {
    let source = path_in(scratch, "source");
    let copies: Vec<_> =
        (0..copy_count).map(|number| path_in(scratch, &format!("copy{number}"))).collect();
    let started_at = Instant::now();
    let children: Vec<_> = copies
        .iter()
        .map(|copy| dd_copy_with_fsync_command(&source, copy).spawn().unwrap())
        .collect();
    for mut child in children {
        assert!(child.wait().unwrap().success());
    }
    let seconds = started_at.elapsed().as_secs_f64();
    for copy in copies {
        std::fs::remove_file(copy).unwrap();
    }
    seconds
}

/// Prints the rates at which a large object is put and got, beside those of the disk and the
/// network.
fn measure_large_objects(scratch: &TempDir, nodes: &[Node]) {
    let node_count = nodes.len();
    let node = &nodes[0];
    let source = path_in(scratch, "source");
    let mut dd_times = Vec::new();
    let mut put_times = Vec::new();
    let mut get_times = Vec::new();
    for _ in 0..ROUND_COUNT {
        time_command(&mut Command::new("sync"));
        dd_times.push(time_parallel_copies(scratch, node_count));
        put_times.push(time_command(&mut node.command(&["store", "put", &source, "b/large"])));
        get_times.push(time_command(&mut node.command(&["store", "get", "b/large", "/dev/null"])));
        node.run(&["store", "rm", "b/large"]).expect_exit(0);
        support::eventually("the object's blocks have been deleted", || {
            node.status_column("blocks").iter().all(|blocks| blocks == 0).then_some(())
        });
    }
    let to_rate = |times| LARGE_OBJECT_MIB as f64 / median(times);
    let disk = to_rate(dd_times);
    let put = to_rate(put_times);
    let get = to_rate(get_times);
    println!(
        "{node_count} nodes: put {put:.0} MiB/s, get {get:.0}; {node_count} at once of dd \
         conv=fsync: {disk:.0} each"
    );
    if node_count == 1 {
        println!("  that is {:.0}% of dd", 100.0 * put / disk);
    } else {
        // Two of the three copies cross the network.
        let link =
            glance::testing::link::measure_loopback_mib_per_second(LARGE_OBJECT_MIB << 20) / 2.0;
        println!(
            "  libp2p alone: {link:.0} for two copies; put is {:.0}% of the lesser",
            100.0 * put / disk.min(link)
        );
    }
}

/// Prints the rate at which small objects are put, beside that of a loop that writes and syncs
/// files.
fn measure_small_objects(scratch: &TempDir, node: &Node) {
    let mut loop_times = Vec::new();
    let mut put_times = Vec::new();
    for round in 0..ROUND_COUNT {
        let dir = path_in(scratch, &format!("small{round}"));
        let started_at = Instant::now();
        std::fs::create_dir(&dir).unwrap();
        for number in 0..SMALL_OBJECT_COUNT {
            let mut file = File::create(format!("{dir}/{number}")).unwrap();
            file.write_all(&[7; 4096]).unwrap();
            file.sync_all().unwrap();
        }
        loop_times.push(started_at.elapsed().as_secs_f64());
        let prefix = format!("b/{round}");
        put_times.push(time_command(&mut node.command(&["store", "put", "-r", &dir, &prefix])));
    }
    let loop_rate = SMALL_OBJECT_COUNT as f64 / median(loop_times);
    let put_rate = SMALL_OBJECT_COUNT as f64 / median(put_times);
    println!(
        "  4 KiB puts: {put_rate:.0} a second, {:.1} times a loop that syncs each file",
        put_rate / loop_rate
    );
}
