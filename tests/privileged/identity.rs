//! Mounts whose sources do not tell whether they show the same files.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::mounts::{Mount, private};
use crate::support::*;

const SUM: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];
const BY_NODE: [&str; 2] = ["query", "SELECT node, SUM(size) FROM files GROUP BY node"];
const TUNNEL: &str = "127.0.0.1:/";
const EXPORT: &str = "filer.example:/export";

/// An rclone mount of a local directory, with any source in the mount table. It unmounts on drop.
pub struct Rclone {
    server: Child,
    point: String,
}

impl Rclone {
    /// As rclone does by default, this keeps each listing for five minutes.
    fn caching(tree: &Files, from: &str, point: &str, source: &str) -> Self {
        Self::mount(tree, from, point, &["--devname", source])
    }

    pub fn uncached(tree: &Files, from: &str, point: &str, source: &str) -> Self {
        let flags = ["--devname", source, "--dir-cache-time", "0", "--attr-timeout", "0"];
        Self::mount(tree, from, point, &flags)
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.server), signal).unwrap();
    }

    fn mount(tree: &Files, from: &str, point: &str, flags: &[&str]) -> Self {
        let point = tree.mkdir(point);
        let device = || std::fs::metadata(&point).unwrap().dev();
        let beneath = device();
        let mut rclone = tool("rclone", tree);
        rclone.args(["mount", "--quiet", &tree.at(from), &point]).args(flags);
        let server = rclone.spawn().expect("this test needs rclone");
        eventually("rclone has mounted", || (device() != beneath).then_some(()));
        Self { server, point }
    }
}

impl Drop for Rclone {
    fn drop(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
        Run::of(Command::new("umount").args(["--lazy", "--no-canonicalize", &self.point]));
    }
}

fn local_sum(tree: &Files, paths: &[&str]) -> Run {
    Run::of(glance(&[&SUM[..], paths, &["--local", "--json"]].concat()).current_dir(tree.top()))
}

/// All the warnings of an answer, a line each.
fn warnings(run: &Run) -> String {
    let answer = run.json();
    let nodes = answer["nodes"].as_array().unwrap().iter();
    let warnings = nodes.filter_map(|node| node["warnings"].as_array()).flatten();
    warnings.map(|warning| format!("{}\n", warning.as_str().unwrap())).collect()
}

#[track_caller]
fn assert_sum_without_warnings(run: Run, sum: u64) {
    assert_eq!(warnings(&run), "");
    assert_eq!(run.rows(), json!([[sum]]));
}

/// Starts a node and joins it to `member`, as if on another machine.
fn join_from_another_machine(tree: &Files, setup: Setup, member: &Node) -> Node {
    let boot_id = tempfile::NamedTempFile::new_in(tree.top()).unwrap();
    std::fs::write(&boot_id, boot_id.path().file_name().unwrap().as_encoded_bytes()).unwrap();
    let _boot = Mount::new(
        &["--bind", boot_id.path().to_str().unwrap()],
        "/proc/sys/kernel/random/boot_id",
    );
    setup.join(member)
}

#[test]
fn different_file_systems_with_one_source_both_count_on_one_node() {
    let tree = private(&[("one/a", 1), ("two/b", 10), ("two/c", 100)]);
    for source in [TUNNEL, "mountpoint-s3", "1:2"] {
        let _mounts = [("one", "x"), ("two", "y"), ("one", "z")]
            .map(|(from, point)| Rclone::caching(&tree, from, point, source));

        assert_sum_without_warnings(local_sum(&tree, &["x", "y", "z"]), 111);
        let node = Setup::new("alpha", &[&tree.at("x"), &tree.at("y"), &tree.at("z")]).start();
        assert_sum_without_warnings(node.ask(&SUM), 111);
    }
}

#[test]
fn different_file_systems_with_one_source_both_count_across_nodes() {
    let tree = private(&[("one/data/a", 1), ("two/data/b", 10), ("two/data/c", 100)]);
    for source in [TUNNEL, EXPORT] {
        let _mounts = [("one", "x"), ("two", "y"), ("two", "z")]
            .map(|(from, point)| Rclone::uncached(&tree, from, point, source));
        let nodes = Node::cluster([&tree.at("x"), &tree.at("y"), &tree.at("z/data")]);

        for node in &nodes {
            assert_eq!(sorted(node.rows(&BY_NODE)), json!([["alpha", 1], ["beta", 110]]));
        }
        let [alpha, beta, _gamma] = nodes;
        beta.stop();
        assert_eq!(alpha.ask(&SUM).exiting(1).json()["rows"], json!([[111]]));
    }
}

#[test]
fn equal_names_are_told_apart_by_their_files_or_by_the_size_of_the_file_system() {
    let tree = private(&[]);
    let sized = |point, size| Mount::new(&["-t", "tmpfs", "-o", size, "tmpfs"], &tree.mkdir(point));
    let _disks = [sized("small", "size=1m"), sized("large", "size=2m"), sized("other", "size=1m")];
    tree.write("small/file", 1);
    tree.write("other/file", 10);
    Run::of(Command::new("cp").args(["-p", &tree.at("small/file"), &tree.at("large")])).exiting(0);
    let _mounts = [("small", "x"), ("large", "y"), ("other", "z")]
        .map(|(from, point)| Rclone::caching(&tree, from, point, TUNNEL));

    assert_eq!(local_sum(&tree, &["x", "y"]).rows(), json!([[2]]));
    assert_eq!(local_sum(&tree, &["x", "z"]).rows(), json!([[11]]));
    assert_eq!(local_sum(&tree, &["x/file", "z/file"]).rows(), json!([[11]]));
}

#[test]
fn two_mounts_of_the_same_files_count_once_while_those_change() {
    let tree = private(&[("files/steady", 1000)]);
    let _mounts = ["x", "y"].map(|point| Rclone::uncached(&tree, "files", point, TUNNEL));
    let [alpha, _beta] = Node::cluster([&tree.at("x"), &tree.at("y")]);
    let members = || std::fs::read(alpha.setup.state_dir().join("members")).unwrap();
    let records_before = members();
    let is_done = AtomicBool::new(false);

    let runs: Vec<Run> = std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..).take_while(|_| !is_done.load(Relaxed)) {
                tree.write(format!("files/{}", number + 1), 0);
                let older = tree.at(&format!("files/{number}"));
                assert!(std::fs::remove_file(older).is_ok() || number == 0);
                std::thread::yield_now();
            }
        });
        let ask = |_| [local_sum(&tree, &["x", "y"]), alpha.ask(&[&SUM[..], &["--live"]].concat())];
        let runs = (0..10).flat_map(ask).collect();
        is_done.store(true, Relaxed);
        runs
    });

    runs.into_iter().for_each(|run| assert_sum_without_warnings(run, 1000));
    assert_eq!(members(), records_before);
}

#[test]
fn a_listing_that_one_client_cached_earlier_does_not_split_a_file_system() {
    let tree = private(&[("files/steady", 1000), ("files/old", 0)]);
    let _early = Rclone::caching(&tree, "files", "x", "mountpoint-s3");
    assert_eq!(local_sum(&tree, &["x"]).rows(), json!([[1000]]));
    std::fs::remove_file(tree.at("files/old")).unwrap();
    tree.write("files/new", 0);
    let _late = Rclone::caching(&tree, "files", "y", "mountpoint-s3");

    let run = local_sum(&tree, &["x", "y"]);

    assert_says(&warnings(&run), &[&tree.at("x"), &tree.at("y"), "files may be left out"]);
    assert_eq!(run.rows(), json!([[1000]]));
}

#[test]
fn a_mount_that_hangs_is_not_waited_for_and_the_answer_says_it_was_not_compared() {
    let tree = private(&[("files/file", 1), ("local/file", 10)]);
    let mounts = ["x", "y"].map(|point| Rclone::uncached(&tree, "files", point, EXPORT));
    let [alpha, _beta, _gamma] = Node::cluster([&tree.at("x"), &tree.at("y"), &tree.at("local")]);
    mounts[1].signal(Signal::STOP);

    let began = Instant::now();
    assert_sum_without_warnings(alpha.ask(&[&SUM[..], &[&tree.at("local")]].concat()), 10);
    let limited = alpha.ask(&[&SUM[..], &["--timeout", "2s"]].concat());
    assert!(began.elapsed() < Duration::from_secs(3));
    let unlimited = alpha.ask(&SUM);
    mounts[1].signal(Signal::CONT);

    for run in [limited, unlimited] {
        assert_says(&warnings(&run), &[&tree.at("y"), "could not be compared"]);
        assert_eq!(run.rows(), json!([[11]]));
    }
    eventually("they are compared", || warnings(&alpha.ask(&SUM)).is_empty().then_some(()));
}

/// A mount that would hang at a touch stands in for an automount point, which a touch sets off.
#[test]
fn a_comparison_touches_no_mount_beneath_and_leaves_nothing_open() {
    let tree = private(&[("files/file", 1), ("other/file", 10)]);
    tree.mkdir("files/below");
    let _mounts = ["x", "y"].map(|point| Mount::fuse(&tree.at("files"), &tree.mkdir(point), &[]));
    let below = Mount::fuse(&tree.at("other"), &tree.at("x/below"), &[]);
    let setup = |name, root| Setup::new(name, &[&tree.at(root)]).with(&["--no-catalog"]);
    let alpha = setup("alpha", "x").start();
    let _beta = setup("beta", "y").join(&alpha);
    alpha.await_up(2);
    below.signal(Signal::STOP);

    assert_sum_without_warnings(alpha.ask(&SUM), 1);
    Run::of(Command::new("umount").arg(tree.at("y"))).exiting(0);
}

/// FUSE lets a mount claim any type, so this goes the whole way from the mount table to the answer.
#[test]
fn a_cluster_file_system_counts_once_though_each_machine_has_another_name_for_it() {
    let tree = private(&[("shared/a", 1), ("another/b", 10)]);
    let _mounts = [("shared", "x"), ("shared", "y"), ("another", "z")].map(|(from, point)| {
        Mount::fuse(&tree.at(from), &tree.mkdir(point), &["-o", "subtype=gfs2"])
    });
    let alpha = Setup::new("alpha", &[&tree.at("x")]).start();
    let _others = [("beta", "y"), ("gamma", "z")].map(|(name, root)| {
        join_from_another_machine(&tree, Setup::new(name, &[&tree.at(root)]), &alpha)
    });
    alpha.await_up(3);

    assert_sum_without_warnings(alpha.ask(&SUM), 11);
}

#[test]
fn machines_whose_sources_name_no_server_both_count_and_warn_if_they_look_alike() {
    let tree = private(&[("files/file", 1)]);
    let _mounts = ["x", "y"].map(|point| Rclone::uncached(&tree, "files", point, "1:2"));
    let alpha = Setup::new("alpha", &[&tree.at("x")]).start();
    let _beta = join_from_another_machine(&tree, Setup::new("beta", &[&tree.at("y")]), &alpha);
    alpha.await_up(2);

    let run = alpha.ask(&SUM);

    assert_says(&warnings(&run), &["on alpha", "on beta", "counted twice", "shared-as"]);
    assert_eq!(run.rows(), json!([[2]]));
}

#[test]
fn the_server_reads_what_it_shares_and_a_client_stands_in() {
    let tree = private(&[("export/file", 100)]);
    let _mount = Rclone::uncached(&tree, "export", "mnt", EXPORT);
    let config = format!("[[root]]\npath = {:?}\nshared-as = {EXPORT:?}\n", tree.at("export"));
    std::fs::write(tree.at("config"), config).unwrap();
    let client = Setup::new("client", &[&tree.at("mnt")]).start();
    let server = Setup::new("server", &[]).with(&["--config", &tree.at("config")]).join(&client);
    client.await_up(2);

    for node in [&client, &server] {
        let run = node.ask(&BY_NODE);
        assert_eq!(warnings(&run), "");
        assert_eq!(run.rows(), json!([["server", 100]]));
    }
    server.stop();
    assert_eq!(client.ask(&BY_NODE).exiting(1).json()["rows"], json!([["client", 100]]));
}

#[test]
fn an_export_that_counts_twice_for_lack_of_shared_as_draws_a_warning() {
    let tree = private(&[("srv/export/file", 100), ("unrelated/other", 1)]);
    let export = tree.at("srv/export");
    for (file, options, mounted) in [
        ("/etc/exports", "rw", export.as_str()),
        ("/etc/exports.d/home.exports", "rw,fsid=0", "/"),
        ("/var/lib/nfs/etab", "rw,sync,wdelay,hide", export.as_str()),
    ] {
        // The file is written to a layer over the real directory, which only this test sees.
        let layers = Mount::tmpfs(&tree.mkdir("layers"));
        let top = if file.starts_with("/etc") { "/etc" } else { "/var/lib" };
        let upper = tree.mkdir("layers/upper");
        let dirs = format!("lowerdir={top},upperdir={upper},workdir={}", tree.mkdir("layers/work"));
        let overlay = Mount::new(&["-t", "overlay", "-o", &dirs, "overlay"], top);
        std::fs::create_dir_all(std::path::Path::new(file).parent().unwrap()).unwrap();
        std::fs::write(file, format!("{export}\t192.0.2.0/24({options})\n")).unwrap();
        let _mounts = [
            Rclone::uncached(&tree, "srv/export", "mnt", &format!("filer.example:{mounted}")),
            Rclone::uncached(
                &tree,
                "unrelated",
                "elsewhere",
                &format!("another.example:{mounted}"),
            ),
        ];
        let [alpha, _beta, _gamma] =
            Node::cluster([&tree.at("elsewhere"), &tree.at("mnt"), &tree.at("srv")]);
        drop((overlay, layers));

        let run = alpha.ask(&SUM);

        let warned = warnings(&run);
        assert_says(&warned, &[&format!("{export:?} on gamma"), "on beta", "shared-as"]);
        assert_eq!(warned.lines().count(), 1, "{warned}");
        assert_eq!(run.rows(), json!([[201]]));
        assert_sum_without_warnings(alpha.ask(&[&SUM[..], &[&export]].concat()), 100);
    }
}
