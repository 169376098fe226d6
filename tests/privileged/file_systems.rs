//! Tests queries over mounts that lie beneath a root, are shared between nodes, are slow, or hang.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::identity::RcloneMount;
use crate::mounts::{Mount, SlowCluster, private_tree, start_slow_cluster};
use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

#[test]
fn a_directory_that_is_bind_mounted_within_the_root_is_counted_once() {
    let tree = private_tree(&[("root/data/file", 100), ("elsewhere/file", 1)]);
    let bind = |from, to| Mount::new(&["--bind", &tree.path_of(from)], &tree.mkdir(to));
    let _mounts = [
        bind("root/data", "root/again"),
        bind("root", "root/data/loop"),
        bind("elsewhere", "root/first"),
        bind("elsewhere", "root/second"),
    ];

    assert_eq!(tree.rows(&[&SUM_QUERY[..], &["root"]].concat()), json!([[101]]));
}

#[test]
fn other_file_systems_are_not_entered() {
    let tree = private_tree(&[("file", 5000)]);
    let _mounts = [
        Mount::tmpfs(&tree.mkdir("tmp")),
        Mount::new(&["-t", "proc", "proc"], &tree.mkdir("proc")),
        Mount::new(&["-t", "sysfs", "sysfs"], &tree.mkdir("sys")),
    ];
    tree.write("tmp/file", 70_000);

    assert_eq!(tree.rows(&["du"]), json!([[tree.root_path(), du(&[tree.root_path()]), 1]]));
}

/// Any access would trigger an automount point. A mount that hangs on any access stands in for one.
#[test]
fn a_mount_beneath_the_root_is_not_even_touched() {
    let tree = private_tree(&[("root/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("root/mount"), &[]);
    mount.signal(Signal::STOP);

    assert_eq!(
        tree.rows(&["du", "--apparent-size", "root"]),
        json!([[tree.path_of("root"), 1, 1]])
    );
}

#[test]
fn two_file_systems_may_use_one_inode_number() {
    let tree = private_tree(&[]);
    let _mounts = ["a", "b"].map(|name| Mount::tmpfs(&tree.mkdir(name)));
    for name in ["a", "b"] {
        tree.write(format!("{name}/file"), 1000);
        tree.hard_link(&format!("{name}/file"), &format!("{name}/link"));
    }
    let inode = |name| find(&[&tree.path_of(name)])[0].inode;
    assert_eq!(inode("a/file"), inode("b/file"));

    let rows = tree.rows(&["du", "--apparent-size", "--by", "ext", "a", "b"]);

    assert_eq!(rows, json!([["", 2000, 4]]));
}

#[test]
fn a_file_system_that_reports_no_entry_types_gives_the_same_answer() {
    let tree = private_tree(&[("source/a/b/file", 10), ("source/file", 1)]);
    let mut format = Command::new("mke2fs");
    format.args(["-O", "^filetype", "-d", &tree.path_of("source"), &tree.path_of("image"), "1M"]);
    CommandOutput::of(&mut format).expect_exit(0);
    let _mount = Mount::new(&["-o", "loop,ro", &tree.path_of("image")], &tree.mkdir("mount"));

    let rows = tree.rows(&["query", "SELECT COUNT(*), SUM(size) FROM files", "mount"]);

    assert_eq!(rows, json!([[2, 11]]));
}

#[test]
fn an_export_that_every_node_mounts_is_counted_once() {
    let tree = private_tree(&[("export/file", 100)]);
    let points = ["a", "b", "c"].map(|name| tree.mkdir(name));
    let mount = |point| RcloneMount::uncached(&tree, "export", point, "filer.example:/export");
    let _mounts = ["a", "b", "c"].map(mount);
    let nodes = Node::cluster(points.each_ref().map(String::as_str));

    for (node, point) in nodes.iter().zip(&points) {
        assert_eq!(node.rows(&SUM_QUERY), json!([[100]]));
        assert_eq!(nodes[0].rows(&[&SUM_QUERY[..], &[point]].concat()), json!([[100]]));
    }
}

#[test]
fn a_hung_root_is_reported_on_time_and_the_node_still_serves_and_stops() {
    let tree = private_tree(&[("healthy/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("hung"), &[]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("healthy"), &tree.path_of("hung")]).start();
    mount.signal(Signal::STOP);

    for limit in [&["--timeout", "1s"][..], &[], &[]] {
        let started = Instant::now();
        let run = node.run_json(&[&SUM_QUERY[..], &["--live"], limit].concat()).expect_exit(1);
        assert!(started.elapsed() < Duration::from_secs(if limit.is_empty() { 6 } else { 2 }));
        assert_eq!(run.json()["rows"], json!([[1]]));
        assert_contains_all(&run.stderr, &[&tree.path_of("hung"), "not responding"]);
    }
    node.run(&["du", &tree.path_of("healthy")]).expect_exit(0);
    node.stop();
}

#[test]
fn a_root_counts_again_once_it_answers() {
    let tree = private_tree(&[("source/file", 10)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("hung"), &[]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("hung")]).start();
    let live = [&SUM_QUERY[..], &["--live"]].concat();
    mount.signal(Signal::STOP);
    node.run_json(&live).expect_exit(1);

    mount.signal(Signal::CONT);

    let run =
        eventually("it is read", || Some(node.run_json(&live)).filter(|run| run.status == Some(0)));
    assert_eq!(run.rows(), json!([[10]]));
}

#[test]
fn a_node_that_is_busy_with_a_long_scan_is_waited_for() {
    let SlowCluster { tree: _tree, mount, nodes: [alpha, _beta] } = start_slow_cluster();
    mount.signal(Signal::STOP);

    let mut command = alpha.command(&[&SUM_QUERY[..], &["--live", "--json"]].concat());
    let mut query = command.stdout(Stdio::piped()).spawn().unwrap();
    // The mount advances only in short bursts, for much longer than the timeout for a silent node.
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(7) && query.try_wait().unwrap().is_none() {
        let pause = Instant::now();
        eventually("a second has passed", || (pause.elapsed().as_secs() >= 1).then_some(()));
        // Each burst must let every reader thread advance, because one that does not looks hung.
        mount.step(200);
    }
    let has_waited = query.try_wait().unwrap().is_none();
    mount.signal(Signal::CONT);

    let run = CommandOutput::from(query.wait_with_output().unwrap());
    assert!(has_waited, "{}", run.json());
    assert_eq!(run.rows(), json!([[11]]));
}
