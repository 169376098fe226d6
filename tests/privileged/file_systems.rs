//! Mounts beneath a root, shared between nodes, slow, and hung.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::identity::Rclone;
use crate::mounts::{Mount, private, quick_and_slow};
use crate::support::*;

const SUM: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

#[test]
fn a_directory_that_is_bind_mounted_within_the_root_is_counted_once() {
    let tree = private(&[("root/data/file", 100), ("elsewhere/file", 1)]);
    let bind = |from, to| Mount::new(&["--bind", &tree.at(from)], &tree.mkdir(to));
    let _mounts = [
        bind("root/data", "root/again"),
        bind("root", "root/data/loop"),
        bind("elsewhere", "root/first"),
        bind("elsewhere", "root/second"),
    ];

    assert_eq!(tree.rows(&[&SUM[..], &["root"]].concat()), json!([[101]]));
}

#[test]
fn other_file_systems_are_not_entered() {
    let tree = private(&[("file", 5000)]);
    let _mounts = [
        Mount::tmpfs(&tree.mkdir("tmp")),
        Mount::new(&["-t", "proc", "proc"], &tree.mkdir("proc")),
        Mount::new(&["-t", "sysfs", "sysfs"], &tree.mkdir("sys")),
    ];
    tree.write("tmp/file", 70_000);

    assert_eq!(tree.rows(&["du"]), json!([[tree.top(), du(&[tree.top()]), 1]]));
}

/// A mount that would hang at a touch stands in for an automount point, which a touch sets off.
#[test]
fn a_mount_beneath_the_root_is_not_even_touched() {
    let tree = private(&[("root/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("root/mount"), &[]);
    mount.signal(Signal::STOP);

    assert_eq!(tree.rows(&["du", "--apparent-size", "root"]), json!([[tree.at("root"), 1, 1]]));
}

#[test]
fn two_file_systems_may_use_one_inode_number() {
    let tree = private(&[]);
    let _mounts = ["a", "b"].map(|name| Mount::tmpfs(&tree.mkdir(name)));
    for name in ["a", "b"] {
        tree.write(format!("{name}/file"), 1000);
        tree.link(&format!("{name}/file"), &format!("{name}/link"));
    }
    let inode = |name| find(&[&tree.at(name)])[0].inode;
    assert_eq!(inode("a/file"), inode("b/file"));

    let rows = tree.rows(&["du", "--apparent-size", "--by", "ext", "a", "b"]);

    assert_eq!(rows, json!([["", 2000, 4]]));
}

#[test]
fn a_file_system_that_reports_no_entry_types_gives_the_same_answer() {
    let tree = private(&[("source/a/b/file", 10), ("source/file", 1)]);
    let mut format = Command::new("mke2fs");
    format.args(["-O", "^filetype", "-d", &tree.at("source"), &tree.at("image"), "1M"]);
    Run::of(&mut format).exiting(0);
    let _mount = Mount::new(&["-o", "loop,ro", &tree.at("image")], &tree.mkdir("mount"));

    let rows = tree.rows(&["query", "SELECT COUNT(*), SUM(size) FROM files", "mount"]);

    assert_eq!(rows, json!([[2, 11]]));
}

#[test]
fn an_export_that_every_node_mounts_is_counted_once() {
    let tree = private(&[("export/file", 100)]);
    let points = ["a", "b", "c"].map(|name| tree.mkdir(name));
    let mount = |point| Rclone::uncached(&tree, "export", point, "filer.example:/export");
    let _mounts = ["a", "b", "c"].map(mount);
    let nodes = Node::cluster(points.each_ref().map(String::as_str));

    for (node, point) in nodes.iter().zip(&points) {
        assert_eq!(node.rows(&SUM), json!([[100]]));
        assert_eq!(nodes[0].rows(&[&SUM[..], &[point]].concat()), json!([[100]]));
    }
}

#[test]
fn a_hung_root_is_named_on_time_and_the_node_still_serves_and_stops() {
    let tree = private(&[("healthy/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("hung"), &[]);
    let node = Setup::new("alpha", &[&tree.at("healthy"), &tree.at("hung")]).start();
    mount.signal(Signal::STOP);

    for limit in [&["--timeout", "1s"][..], &[], &[]] {
        let began = Instant::now();
        let run = node.ask(&[&SUM[..], &["--live"], limit].concat()).exiting(1);
        assert!(began.elapsed() < Duration::from_secs(if limit.is_empty() { 6 } else { 2 }));
        assert_eq!(run.json()["rows"], json!([[1]]));
        assert_says(&run.stderr, &[&tree.at("hung"), "not responding"]);
    }
    node.run(&["du", &tree.at("healthy")]).exiting(0);
    node.stop();
}

#[test]
fn a_root_counts_again_once_it_answers() {
    let tree = private(&[("source/file", 10)]);
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("hung"), &[]);
    let node = Setup::new("alpha", &[&tree.at("hung")]).start();
    let live = [&SUM[..], &["--live"]].concat();
    mount.signal(Signal::STOP);
    node.ask(&live).exiting(1);

    mount.signal(Signal::CONT);

    let run =
        eventually("it is read", || Some(node.ask(&live)).filter(|run| run.status == Some(0)));
    assert_eq!(run.rows(), json!([[10]]));
}

#[test]
fn a_node_that_is_busy_with_a_long_scan_is_waited_for() {
    let (_tree, mount, [alpha, _beta]) = quick_and_slow();
    mount.signal(Signal::STOP);

    let mut command = alpha.command(&[&SUM[..], &["--live", "--json"]].concat());
    let mut query = command.stdout(Stdio::piped()).spawn().unwrap();
    // The mount moves only an instant at a time, for well over the time that silence is given.
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(7) && query.try_wait().unwrap().is_none() {
        let pause = Instant::now();
        eventually("a second has passed", || (pause.elapsed().as_secs() >= 1).then_some(()));
        // Enough for every reader to move on, since one that is passed over looks hung.
        mount.step(200);
    }
    let has_waited = query.try_wait().unwrap().is_none();
    mount.signal(Signal::CONT);

    let run = Run::from(query.wait_with_output().unwrap());
    assert!(has_waited, "{}", run.json());
    assert_eq!(run.rows(), json!([[11]]));
}
