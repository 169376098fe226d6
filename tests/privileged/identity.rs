//! Tests that shared files are counted once when the sources in the mount table do not tell whether
//! two mounts show the same files.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::mounts::{Mount, private_tree};
use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];
const SUM_BY_NODE_QUERY: [&str; 2] = ["query", "SELECT node, SUM(size) FROM files GROUP BY node"];
/// The mount source of an export that is reached through a local tunnel, whichever server has it.
const TUNNEL_SOURCE: &str = "127.0.0.1:/";
/// The mount source of an export on a named server.
const EXPORT_SOURCE: &str = "filer.example:/export";

/// An rclone mount of a local directory, with any source in the mount table. It unmounts on drop.
pub struct RcloneMount {
    server: Child,
    point: String,
}

impl RcloneMount {
    /// Mounts with rclone's default cache, which keeps each directory listing for five minutes.
    fn caching(tree: &TempTree, from: &str, point: &str, source: &str) -> Self {
        Self::mount(tree, from, point, &["--devname", source])
    }

    /// Mounts the directory `from` at `point` with no cache. The mount table shows `source` as its
    /// source.
    pub fn uncached(tree: &TempTree, from: &str, point: &str, source: &str) -> Self {
        let flags = ["--devname", source, "--dir-cache-time", "0", "--attr-timeout", "0"];
        Self::mount(tree, from, point, &flags)
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.server), signal).unwrap();
    }

    fn mount(tree: &TempTree, from: &str, point: &str, flags: &[&str]) -> Self {
        let point = tree.mkdir(point);
        let device = || std::fs::metadata(&point).unwrap().dev();
        let unmounted_device = device();
        let mut rclone = external_command("rclone", tree);
        rclone.args(["mount", "--quiet", &tree.path_of(from), &point]).args(flags);
        let server = rclone.spawn().expect("this test needs rclone");
        eventually("rclone has mounted", || (device() != unmounted_device).then_some(()));
        Self { server, point }
    }
}

impl Drop for RcloneMount {
    fn drop(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
        CommandOutput::of(Command::new("umount").args([
            "--lazy",
            "--no-canonicalize",
            &self.point,
        ]));
    }
}

/// Runs `glance --local` for the total size of the files under `paths`.
fn local_sum(tree: &TempTree, paths: &[&str]) -> CommandOutput {
    CommandOutput::of(
        glance(&[&SUM_QUERY[..], paths, &["--local", "--json"]].concat())
            .current_dir(tree.root_path()),
    )
}

/// Returns all the warnings of an answer, one on each line.
fn warnings(run: &CommandOutput) -> String {
    let answer = run.json();
    let nodes = answer["nodes"].as_array().unwrap().iter();
    let warnings = nodes.filter_map(|node| node["warnings"].as_array()).flatten();
    warnings.map(|warning| format!("{}\n", warning.as_str().unwrap())).collect()
}

#[track_caller]
fn assert_sum_without_warnings(run: CommandOutput, sum: u64) {
    assert_eq!(warnings(&run), "");
    assert_eq!(run.rows(), json!([[sum]]));
}

/// Starts a node with a boot ID of its own, so that it seems to be on another machine, and joins it
/// to `member`.
fn join_from_another_machine(tree: &TempTree, setup: NodeSetup, member: &Node) -> Node {
    let boot_id = tempfile::NamedTempFile::new_in(tree.root_path()).unwrap();
    std::fs::write(&boot_id, boot_id.path().file_name().unwrap().as_encoded_bytes()).unwrap();
    let _boot = Mount::new(
        &["--bind", boot_id.path().to_str().unwrap()],
        "/proc/sys/kernel/random/boot_id",
    );
    setup.join(member)
}

#[test]
fn different_file_systems_with_one_source_both_count_on_one_node() {
    let tree = private_tree(&[("one/a", 1), ("two/b", 10), ("two/c", 100)]);
    for source in [TUNNEL_SOURCE, "mountpoint-s3", "1:2"] {
        let _mounts = [("one", "x"), ("two", "y"), ("one", "z")]
            .map(|(from, point)| RcloneMount::caching(&tree, from, point, source));

        assert_sum_without_warnings(local_sum(&tree, &["x", "y", "z"]), 111);
        let node =
            NodeSetup::new("alpha", &[&tree.path_of("x"), &tree.path_of("y"), &tree.path_of("z")])
                .start();
        assert_sum_without_warnings(node.run_json(&SUM_QUERY), 111);
    }
}

#[test]
fn different_file_systems_with_one_source_both_count_across_nodes() {
    let tree = private_tree(&[("one/data/a", 1), ("two/data/b", 10), ("two/data/c", 100)]);
    for source in [TUNNEL_SOURCE, EXPORT_SOURCE] {
        let _mounts = [("one", "x"), ("two", "y"), ("two", "z")]
            .map(|(from, point)| RcloneMount::uncached(&tree, from, point, source));
        let nodes =
            Node::cluster([&tree.path_of("x"), &tree.path_of("y"), &tree.path_of("z/data")]);

        for node in &nodes {
            assert_eq!(sorted(node.rows(&SUM_BY_NODE_QUERY)), json!([["alpha", 1], ["beta", 110]]));
        }
        let [alpha, beta, _gamma] = nodes;
        beta.stop();
        assert_eq!(alpha.run_json(&SUM_QUERY).expect_exit(1).json()["rows"], json!([[111]]));
    }
}

#[test]
fn equal_names_are_told_apart_by_their_files_or_by_the_size_of_the_file_system() {
    let tree = private_tree(&[]);
    let sized = |point, size| Mount::new(&["-t", "tmpfs", "-o", size, "tmpfs"], &tree.mkdir(point));
    let _disks = [sized("small", "size=1m"), sized("large", "size=2m"), sized("other", "size=1m")];
    tree.write("small/file", 1);
    tree.write("other/file", 10);
    CommandOutput::of(Command::new("cp").args([
        "-p",
        &tree.path_of("small/file"),
        &tree.path_of("large"),
    ]))
    .expect_exit(0);
    let _mounts = [("small", "x"), ("large", "y"), ("other", "z")]
        .map(|(from, point)| RcloneMount::caching(&tree, from, point, TUNNEL_SOURCE));

    assert_eq!(local_sum(&tree, &["x", "y"]).rows(), json!([[2]]));
    assert_eq!(local_sum(&tree, &["x", "z"]).rows(), json!([[11]]));
    assert_eq!(local_sum(&tree, &["x/file", "z/file"]).rows(), json!([[11]]));
}

#[test]
fn two_mounts_of_the_same_files_count_once_while_those_change() {
    let tree = private_tree(&[("files/steady", 1000)]);
    let _mounts =
        ["x", "y"].map(|point| RcloneMount::uncached(&tree, "files", point, TUNNEL_SOURCE));
    let [alpha, _beta] = Node::cluster([&tree.path_of("x"), &tree.path_of("y")]);
    let members = || std::fs::read(alpha.setup.state_dir().join("members")).unwrap();
    let records_before = members();
    // Each query runs while the files of the previous one are replaced. No file both appears and
    // disappears during one query: one mount alone might list it twice, which earns a warning.
    let replace_files = |generation: usize| {
        for number in 0..20 {
            tree.write(format!("files/{}-{number}", generation + 1), 0);
            let older = tree.path_of(&format!("files/{generation}-{number}"));
            assert!(std::fs::remove_file(older).is_ok() || generation == 0);
            // This spreads the changes over the time that a query takes.
            std::thread::park_timeout(std::time::Duration::from_millis(2));
        }
    };

    let mut runs = Vec::new();
    for generation in 0..20 {
        std::thread::scope(|scope| {
            scope.spawn(|| replace_files(generation));
            runs.push(match generation % 2 {
                0 => local_sum(&tree, &["x", "y"]),
                _ => alpha.run_json(&[&SUM_QUERY[..], &["--live"]].concat()),
            });
        });
    }

    for run in runs {
        assert_sum_without_warnings(run, 1000);
    }
    assert_eq!(members(), records_before);
}

#[test]
fn a_listing_that_one_client_cached_earlier_does_not_split_a_file_system() {
    let tree = private_tree(&[("files/steady", 1000), ("files/old", 0)]);
    let _early = RcloneMount::caching(&tree, "files", "x", "mountpoint-s3");
    assert_eq!(local_sum(&tree, &["x"]).rows(), json!([[1000]]));
    std::fs::remove_file(tree.path_of("files/old")).unwrap();
    tree.write("files/new", 0);
    let _late = RcloneMount::caching(&tree, "files", "y", "mountpoint-s3");

    let run = local_sum(&tree, &["x", "y"]);

    assert_contains_all(
        &warnings(&run),
        &[&tree.path_of("x"), &tree.path_of("y"), "files may be left out"],
    );
    assert_eq!(run.rows(), json!([[1000]]));
}

#[test]
fn a_mount_that_hangs_is_not_waited_for_and_the_answer_says_it_was_not_compared() {
    let tree = private_tree(&[("files/file", 1), ("local/file", 10)]);
    let mounts =
        ["x", "y"].map(|point| RcloneMount::uncached(&tree, "files", point, EXPORT_SOURCE));
    let [alpha, _beta, _gamma] =
        Node::cluster([&tree.path_of("x"), &tree.path_of("y"), &tree.path_of("local")]);
    mounts[1].signal(Signal::STOP);

    let started = Instant::now();
    assert_sum_without_warnings(
        alpha.run_json(&[&SUM_QUERY[..], &[&tree.path_of("local")]].concat()),
        10,
    );
    let limited = alpha.run_json(&[&SUM_QUERY[..], &["--timeout", "2s"]].concat());
    assert!(started.elapsed() < Duration::from_secs(3));
    let unlimited = alpha.run_json(&SUM_QUERY);
    mounts[1].signal(Signal::CONT);

    for run in [limited, unlimited] {
        assert_contains_all(&warnings(&run), &[&tree.path_of("y"), "could not be compared"]);
        assert_eq!(run.rows(), json!([[11]]));
    }
    eventually("they are compared", || {
        warnings(&alpha.run_json(&SUM_QUERY)).is_empty().then_some(())
    });
}

/// Any access would trigger an automount point. A mount that hangs on any access stands in for one.
#[test]
fn a_comparison_touches_no_mount_beneath_and_leaves_nothing_open() {
    let tree = private_tree(&[("files/file", 1), ("other/file", 10)]);
    tree.mkdir("files/below");
    let _mounts =
        ["x", "y"].map(|point| Mount::fuse(&tree.path_of("files"), &tree.mkdir(point), &[]));
    let below = Mount::fuse(&tree.path_of("other"), &tree.path_of("x/below"), &[]);
    let setup = |name, root| NodeSetup::new(name, &[&tree.path_of(root)]).with(&["--no-catalog"]);
    let alpha = setup("alpha", "x").start();
    let _beta = setup("beta", "y").join(&alpha);
    alpha.wait_until_up(2);
    below.signal(Signal::STOP);

    assert_sum_without_warnings(alpha.run_json(&SUM_QUERY), 1);
    CommandOutput::of(Command::new("umount").arg(tree.path_of("y"))).expect_exit(0);
}

/// A FUSE mount can claim any file system type, so this tests every step from the mount table to
/// the answer.
#[test]
fn a_cluster_file_system_counts_once_though_each_machine_has_another_name_for_it() {
    let tree = private_tree(&[("shared/a", 1), ("another/b", 10)]);
    let _mounts = [("shared", "x"), ("shared", "y"), ("another", "z")].map(|(from, point)| {
        Mount::fuse(&tree.path_of(from), &tree.mkdir(point), &["-o", "subtype=gfs2"])
    });
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("x")]).start();
    let _others = [("beta", "y"), ("gamma", "z")].map(|(name, root)| {
        join_from_another_machine(&tree, NodeSetup::new(name, &[&tree.path_of(root)]), &alpha)
    });
    alpha.wait_until_up(3);

    assert_sum_without_warnings(alpha.run_json(&SUM_QUERY), 11);
}

#[test]
fn machines_whose_sources_name_no_server_both_count_and_warn_if_they_look_alike() {
    let tree = private_tree(&[("files/file", 1)]);
    let _mounts = ["x", "y"].map(|point| RcloneMount::uncached(&tree, "files", point, "1:2"));
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("x")]).start();
    let _beta =
        join_from_another_machine(&tree, NodeSetup::new("beta", &[&tree.path_of("y")]), &alpha);
    alpha.wait_until_up(2);

    let run = alpha.run_json(&SUM_QUERY);

    assert_contains_all(&warnings(&run), &["on alpha", "on beta", "counted twice", "shared-as"]);
    assert_eq!(run.rows(), json!([[2]]));
}

#[test]
fn the_file_server_reads_its_export_and_a_client_takes_over_when_it_is_down() {
    let tree = private_tree(&[("export/file", 100)]);
    let _mount = RcloneMount::uncached(&tree, "export", "mnt", EXPORT_SOURCE);
    let config =
        format!("[[root]]\npath = {:?}\nshared-as = {EXPORT_SOURCE:?}\n", tree.path_of("export"));
    std::fs::write(tree.path_of("config"), config).unwrap();
    let client = NodeSetup::new("client", &[&tree.path_of("mnt")]).start();
    let server =
        NodeSetup::new("server", &[]).with(&["--config", &tree.path_of("config")]).join(&client);
    client.wait_until_up(2);

    for node in [&client, &server] {
        let run = node.run_json(&SUM_BY_NODE_QUERY);
        assert_eq!(warnings(&run), "");
        assert_eq!(run.rows(), json!([["server", 100]]));
    }
    server.stop();
    assert_eq!(
        client.run_json(&SUM_BY_NODE_QUERY).expect_exit(1).json()["rows"],
        json!([["client", 100]])
    );
}

#[test]
fn an_export_that_counts_twice_for_lack_of_shared_as_draws_a_warning() {
    let tree = private_tree(&[("srv/export/file", 100), ("unrelated/other", 1)]);
    let export = tree.path_of("srv/export");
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
            RcloneMount::uncached(&tree, "srv/export", "mnt", &format!("filer.example:{mounted}")),
            RcloneMount::uncached(
                &tree,
                "unrelated",
                "elsewhere",
                &format!("another.example:{mounted}"),
            ),
        ];
        let [alpha, _beta, _gamma] =
            Node::cluster([&tree.path_of("elsewhere"), &tree.path_of("mnt"), &tree.path_of("srv")]);
        drop((overlay, layers));

        let run = alpha.run_json(&SUM_QUERY);

        let warned = warnings(&run);
        assert_contains_all(&warned, &[&format!("{export:?} on gamma"), "on beta", "shared-as"]);
        assert_eq!(warned.lines().count(), 1, "{warned}");
        assert_eq!(run.rows(), json!([[201]]));
        assert_sum_without_warnings(alpha.run_json(&[&SUM_QUERY[..], &[&export]].concat()), 100);
    }
}
