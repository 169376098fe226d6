//! The object store beside the disk that it is on: `cargo bench --features lab --bench store -- DIR [--huge]`.
//! `--huge` instead passes 10 GiB through three nodes.

pub mod measure;
#[path = "../tests/support/mod.rs"]
pub mod support;

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Instant;

use measure::{
    installed_command, median, peak_memory_mib, process_memory_mib, time_command, without_stderr,
};
use support::{Files, Node, Setup};
use tempfile::TempDir;

const MIB: usize = 1024;
const SMALL: usize = 4000;
const ROUNDS: usize = 5;

fn cluster(dir: &TempDir, root: &Files, count: usize) -> Vec<Node> {
    let mut nodes: Vec<Node> = Vec::new();
    for at in 0..count {
        let disk = dir.path().join(format!("{count}-{at}"));
        std::fs::create_dir(&disk).unwrap();
        let setup =
            Setup::new(&format!("n{at}"), &[root.top()]).with(&["--disk", disk.to_str().unwrap()]);
        nodes.push(if at == 0 { setup.start() } else { setup.join(&nodes[0]) });
    }
    nodes[0].await_up(count);
    nodes
}

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    for dir in &dirs {
        let (dir, root) = (TempDir::new_in(dir).unwrap(), Files::new(&[]));
        let at = |name: &str| dir.path().join(name).to_str().unwrap().to_string();
        if flags.iter().any(|flag| flag == "--huge") {
            File::create(at("huge")).unwrap().set_len(10 << 30).unwrap();
            let nodes = cluster(&dir, &root, 3);
            let put = peak_memory_mib(&nodes[0].command(&["store", "put", &at("huge"), "b/huge"]));
            let get = peak_memory_mib(&nodes[0].command(&["store", "get", "b/huge", "/dev/null"]));
            let peaks: Vec<_> =
                nodes.iter().map(|node| process_memory_mib(node.pid(), "VmHWM").round()).collect();
            println!("peak MiB: put {put:.0}, get {get:.0}, nodes {peaks:?}");
            continue;
        }
        let dd = |from: &str, to: &str| {
            without_stderr(installed_command(
                &["dd"],
                &[
                    &format!("if={from}"),
                    &format!("of={}", at(to)),
                    "bs=4M",
                    &format!("count={}", MIB / 4),
                    "conv=fsync",
                ],
            ))
        };
        time_command(&mut dd("/dev/urandom", "source"));
        let copy = |copies: usize| {
            let began = Instant::now();
            let running: Vec<_> = (0..copies)
                .map(|it| dd(&at("source"), &format!("copy{it}")).spawn().unwrap())
                .collect();
            running.into_iter().for_each(|mut it| assert!(it.wait().unwrap().success()));
            let took = began.elapsed().as_secs_f64();
            (0..copies).for_each(|it| std::fs::remove_file(at(&format!("copy{it}"))).unwrap());
            took
        };
        for count in [1, 3] {
            let nodes = cluster(&dir, &root, count);
            let round = |_| {
                time_command(&mut Command::new("sync"));
                let (disk, began) = (copy(count), Instant::now());
                time_command(&mut nodes[0].command(&["store", "put", &at("source"), "b/large"]));
                let put = began.elapsed().as_secs_f64();
                let get =
                    time_command(&mut nodes[0].command(&["store", "get", "b/large", "/dev/null"]));
                nodes[0].run(&["store", "rm", "b/large"]).exiting(0);
                support::eventually("it has gone", || {
                    nodes[0].status("blocks").iter().all(|it| it == 0).then_some(())
                });
                [disk, put, get]
            };
            let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
            let [disk, put, get] =
                [0, 1, 2].map(|at| MIB as f64 / median(rounds.iter().map(|it| it[at]).collect()));
            println!(
                "{count} nodes: put {put:.0} MiB/s, get {get:.0}; {count} at once of dd conv=fsync: {disk:.0} each"
            );
            if count == 1 {
                println!("  that is {:.0}% of dd", 100.0 * put / disk);
                small(&nodes[0], &at);
            } else {
                // The transport carries two of the copies.
                let link = glance::testing::link::loopback_throughput(MIB << 20) / 2.0;
                println!(
                    "  libp2p alone: {link:.0} for two copies; put is {:.0}% of the lesser",
                    100.0 * put / disk.min(link)
                );
            }
        }
    }
}

fn small(node: &Node, at: &dyn Fn(&str) -> String) {
    let round = |round: usize| {
        let (dir, began) = (at(&format!("small{round}")), Instant::now());
        std::fs::create_dir(&dir).unwrap();
        for file in 0..SMALL {
            let mut file = File::create(format!("{dir}/{file}")).unwrap();
            file.write_all(&[7; 4096]).and_then(|()| file.sync_all()).unwrap();
        }
        [
            began.elapsed().as_secs_f64(),
            time_command(&mut node.command(&["store", "put", "-r", &dir, &format!("b/{round}")])),
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let [looped, ours] =
        [0, 1].map(|at| SMALL as f64 / median(rounds.iter().map(|it| it[at]).collect()));
    println!(
        "  4 KiB puts: {ours:.0} a second, {:.1} times a loop that syncs each file",
        ours / looped
    );
}
