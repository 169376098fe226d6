//! Tests that across mounts and subvolumes every file is counted, is excluded, or lies under a path
//! that the answer reports as not entered.

use std::collections::HashSet;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::disks::{agreed_answer, btrfs, create_image, mount_image, not_entered, run};
use crate::identity::RcloneMount;
use crate::mounts::{Mount, private_tree};
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];
const ATTRIBUTES_QUERY: [&str; 2] =
    ["query", "SELECT path, size, allocated, links, ctime FROM entries"];

/// Returns the arguments of `command`, followed by `more`.
fn with_args<'a>(command: &[&'a str], more: &[&'a str]) -> Vec<&'a str> {
    [command, more].concat()
}

fn append(path: &str, length: usize) {
    let mut file = std::fs::File::options().append(true).create(true).open(path).unwrap();
    file.write_all(&vec![b'x'; length]).unwrap();
}

/// Waits until the catalog gives these rows, without a `status --wait` to prompt it. Returns the
/// answer.
#[track_caller]
fn await_catalog(node: &Node, args: &[&str], rows: &Value) -> Value {
    eventually(&format!("the catalog gives {rows}"), || {
        let answer = node.ask(args).json();
        let is_from_catalog = answer["nodes"][0]["source"] == "catalog";
        (is_from_catalog && sorted(answer["rows"].clone()) == *rows).then_some(answer)
    })
}

#[test]
fn subvolumes_are_counted_and_watched_and_read_only_snapshots_are_named() {
    for watcher in ["auto", "inotify"] {
        let tree = private_tree(&[]);
        let root = tree.mkdir("root");
        let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &root);
        btrfs(&["create", &tree.at("root/early")]);
        tree.write("root/plain", 1);
        tree.write("root/early/dir/file", 10);
        let node = NodeSetup::new("alpha", &[&root]).with(&["--watcher", watcher]).start();
        node.await_up(1);
        assert_eq!(agreed_answer(&node, &SUM_QUERY)["rows"], json!([[11]]));

        btrfs(&["create", &tree.at("root/early/late")]);
        await_catalog(&node, &["query", "SELECT COUNT(*) FROM dirs"], &json!([[4]]));
        tree.write("root/early/late/file", 100);
        btrfs(&["snapshot", "-r", &tree.at("root/early"), &tree.at("root/monday")]);
        tree.write("root/plain", 2);

        await_catalog(&node, &SUM_QUERY, &json!([[112]]));
        for args in
            [&SUM_QUERY[..], &["find", "file"], &with_args(&SUM_QUERY, &["--max-dirs", "100"])]
        {
            let answer = agreed_answer(&node, args);
            assert_eq!(not_entered(&answer), [tree.at("root/monday")]);
            assert_eq!(answer["complete"], true);
        }
        let growth = node.ask(&["growth", "--since", "1h", "--apparent-size"]).json();
        assert_eq!(not_entered(&growth), [tree.at("root/monday")]);
        assert_eq!(growth["rows"][0][1], 101);
        let both = agreed_answer(&node, &with_args(&SUM_QUERY, &[&root, &tree.at("root/monday")]));
        assert_eq!(both["rows"], json!([[122]]));
        assert_eq!(not_entered(&both), [""; 0]);
    }
}

#[test]
fn a_subvolume_that_is_made_read_only_becomes_a_named_snapshot() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &root);
    btrfs(&["create", &tree.at("root/received")]);
    tree.write("root/received/file", 10);
    tree.write("root/plain", 1);
    let [node] = Node::cluster([&root]);

    run("btrfs", &["property", "set", "-ts", &tree.at("root/received"), "ro", "true"]);

    let answer =
        await_catalog(&node, &with_args(&SUM_QUERY, &["--max-age", "500ms"]), &json!([[1]]));
    assert_eq!(not_entered(&answer), [tree.at("root/received")]);
}

#[test]
fn hard_links_in_two_subvolumes_may_have_one_inode_number() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &root);
    btrfs(&["create", &tree.at("root/a")]);
    tree.write("root/a/file", 1000);
    for name in ["second", "third"] {
        tree.link("root/a/file", &format!("root/a/{name}"));
    }
    btrfs(&["snapshot", &tree.at("root/a"), &tree.at("root/b")]);
    tree.write("root/b/file", 30);
    let node = NodeSetup::new("alpha", &[&root]).with(&["--exclude", "third"]).start();
    node.await_up(1);

    let answer = agreed_answer(&node, &["du", "--depth", "0", "--apparent-size"]);

    assert_eq!(answer["nodes"][0]["source"], "catalog");
    assert_eq!(answer["rows"], json!([[root, 1030, 4]]));

    btrfs(&["snapshot", &tree.at("root/a"), &tree.at("root/c")]);
    let export = node.run(&["du", "--ncdu", "--live"]).exiting(0).text();
    let numbers = export.split(r#""ino":"#).skip(1).map(|rest| rest.split(',').next());
    assert_eq!(numbers.collect::<HashSet<_>>().len(), 3, "{export}");
}

#[test]
fn a_mounted_subvolume_is_counted_once_and_under_its_mount_point() {
    let tree = private_tree(&[]);
    let disk = create_image(&tree, "image", "btrfs");
    let _pool = mount_image(&disk, &tree.mkdir("pool"));
    btrfs(&["create", &tree.at("pool/@home")]);
    tree.write("pool/@home/file", 10);
    let _home = Mount::new(&["--bind", &tree.at("pool/@home")], &tree.mkdir("home"));
    let node = NodeSetup::new("alpha", &[&tree.at("pool"), &tree.at("home")]).start();
    node.await_up(1);

    let answer = agreed_answer(&node, &["query", "SELECT path FROM files"]);

    assert_eq!(answer["rows"], json!([[tree.at("home/file")]]));
}

#[test]
fn two_nodes_of_one_machine_count_a_subvolume_once() {
    let tree = private_tree(&[]);
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &tree.mkdir("pool"));
    btrfs(&["create", &tree.at("pool/inner")]);
    tree.write("pool/inner/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.at("pool"), &tree.at("pool/inner")]);

    assert_eq!(agreed_answer(&alpha, &SUM_QUERY)["rows"], json!([[10]]));
}

/// The first release did not catalog subvolumes. To imitate its catalog, the test moves a subvolume
/// into the root while the node is stopped, and gives the catalog file that release's version
/// number.
#[test]
fn subvolumes_that_an_upgrade_finds_are_no_growth() {
    let tree = private_tree(&[]);
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &tree.mkdir("pool"));
    btrfs(&["create", &tree.at("pool/subvolume")]);
    tree.write("pool/subvolume/dir/file", 1000);
    let [node] = Node::cluster([&tree.mkdir("pool/root")]);
    let setup = node.stop();
    std::fs::rename(tree.at("pool/subvolume"), tree.at("pool/root/subvolume")).unwrap();
    tree.write("pool/root/new", 1);
    let stored = find(&[setup.state_dir().to_str().unwrap()]);
    let catalog = &stored.iter().find(|file| file.name() == "entries").unwrap().path;
    let mut bytes = std::fs::read(catalog).unwrap();
    bytes[8] = 1;
    let checksum = crc32fast::hash(&bytes[..44]);
    bytes[44..48].copy_from_slice(&checksum.to_le_bytes());
    std::fs::write(catalog, bytes).unwrap();

    let mut setup = setup;
    for _ in 0..2 {
        let node = setup.start();
        node.await_up(1);
        assert_eq!(node.rows(&SUM_QUERY), json!([[1001]]));
        assert_eq!(node.rows(&["growth", "--since", "1h", "--apparent-size"])[0][1], 1);
        setup = node.stop();
    }
}

#[test]
fn a_mount_below_a_shared_root_that_another_node_reads_is_named_and_works_as_a_path() {
    let tree = private_tree(&[("export/scratch/hidden", 1)]);
    chmod(tree.top(), 0o755);
    let _roots = ["a", "b"].map(|point| Mount::fuse(&tree.at("export"), &tree.mkdir(point), &[]));
    let _scratch = Mount::tmpfs(&tree.at("b/scratch"));
    tree.write("b/scratch/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.at("a"), &tree.at("b")]);

    for answer in
        [alpha.ask(&SUM_QUERY).json(), run_json_as(&alpha, (NOBODY, NOBODY), &SUM_QUERY).json()]
    {
        assert_eq!(answer["rows"], json!([[1]]));
        assert_eq!(not_entered(&answer), [tree.at("b/scratch")]);
    }
    let both = alpha.rows(&with_args(&SUM_QUERY, &[&tree.at("a/scratch"), &tree.at("b/scratch")]));
    assert_eq!(both, json!([[11]]));
}

#[test]
fn a_disk_below_a_root_that_two_nodes_of_one_machine_have_is_counted_once() {
    let tree = private_tree(&[]);
    let _scratch = Mount::tmpfs(&tree.mkdir("root/scratch"));
    tree.write("root/scratch/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.at("root"), &tree.at("root")]);

    assert_eq!(alpha.rows(&with_args(&SUM_QUERY, &[&tree.at("root/scratch")])), json!([[10]]));
}

/// The FUSE server is stopped, so any thread that touches its mount blocks there and can be seen in
/// `/proc`.
#[test]
fn an_idle_node_does_not_touch_a_mounted_root_when_other_mounts_change() {
    let tree = private_tree(&[("source/file", 1), ("outer/file", 1)]);
    let disk = create_image(&tree, "image", "ext4");
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("root"), &[]);
    let setup = NodeSetup::new("alpha", &[&tree.at("root"), &tree.at("outer")]);
    let node = setup.with(&["--cross-mounts", "--rescan", "1h"]).start();
    node.await_up(1);
    mount.signal(Signal::STOP);

    let _other = mount_image(&disk, &tree.mkdir("outer/disk"));
    eventually("the disk is catalogued", || {
        node.log().contains("disk\" is catalogued").then_some(())
    });

    let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
    for thread in threads {
        let waits_in = std::fs::read_to_string(thread.unwrap().path().join("wchan"));
        let waits_in = waits_in.unwrap_or_default();
        assert!(!waits_in.contains("request_wait_answer") && !waits_in.contains("fuse"));
    }
    mount.signal(Signal::CONT);
}

#[test]
fn a_mount_below_a_root_is_named_and_works_as_a_path() {
    let tree = private_tree(&[("root/file", 1)]);
    let [node] = Node::cluster([&tree.at("root")]);
    let _scratch = Mount::tmpfs(&tree.mkdir("root/scratch"));
    let _inner = Mount::tmpfs(&tree.mkdir("root/scratch/inner"));
    let _proc = Mount::new(&["-t", "proc", "proc"], &tree.mkdir("root/proc"));
    tree.write("root/scratch/dir/file", 10);
    let expected = [tree.at("root/scratch"), tree.at("root/scratch/inner")];

    let answer = agreed_answer(&node, &SUM_QUERY);
    assert_eq!(answer["rows"], json!([[1]]));
    assert_eq!(answer["complete"], json!(true));
    assert_eq!(not_entered(&answer), expected);
    assert_says(&node.run(&["du"]).exiting(0).stderr, &[&expected[0], "--cross-mounts"]);
    assert_eq!(not_entered(&tree.run(&["du", "--json", "root"]).json()), expected);

    for path in ["root/scratch", "root/scratch/dir"] {
        assert_eq!(node.rows(&with_args(&SUM_QUERY, &[&tree.at(path)])), json!([[10]]));
    }
    let both = node.ask(&with_args(&SUM_QUERY, &[&tree.at("root"), &expected[0]])).json();
    assert_eq!(both["rows"], json!([[11]]));
    assert_eq!(not_entered(&both), [expected[1].clone()]);
    let elsewhere = format!("SELECT path FROM files WHERE path LIKE '{}/%'", tree.at("root/other"));
    assert_eq!(not_entered(&node.ask(&["query", &elsewhere]).json()), [""; 0]);
    assert_says(&node.run(&["du", &tree.at("root/proc")]).refusal(), &["no node has"]);
}

#[test]
fn a_path_on_an_export_that_is_mounted_below_several_nodes_roots_is_counted_once() {
    let tree =
        private_tree(&[("export/dir/file", 100), ("other/else", 20), ("a/own", 1), ("b/own", 2)]);
    let mount = |from, point| RcloneMount::uncached(&tree, from, point, "filer.example:/export");
    let _mounts = [mount("export", "a/nas"), mount("export", "b/nas"), mount("export", "c")];
    let _lookalike = mount("other", "b/other");
    let [alpha, _beta] = Node::cluster([&tree.at("a"), &tree.at("b")]);
    let sum = |paths: &[&str]| {
        let paths: Vec<String> = paths.iter().map(|path| tree.at(path)).collect();
        let answer =
            alpha.ask(&with_args(&SUM_QUERY, &Vec::from_iter(paths.iter().map(String::as_str))));
        assert_eq!(not_entered(&answer.json()), [""; 0]);
        answer.rows()[0][0].clone()
    };

    assert_eq!(sum(&["a/nas", "b/nas"]), 100);
    assert_eq!(sum(&["a/nas/dir", "b/nas"]), 100);
    assert_eq!(sum(&["a", "a/nas"]), 101);
    assert_eq!(sum(&["a/nas", "b/other"]), 120);

    let _gamma = NodeSetup::new("gamma", &[&tree.at("c")]).join(&alpha);
    alpha.await_up(3);
    assert_eq!(sum(&["a/nas", "c"]), 100);
    let overlapping =
        alpha.ask(&with_args(&SUM_QUERY, &[&tree.at("a/nas"), &tree.at("c/dir")])).exiting(1);
    assert_eq!(overlapping.json()["rows"], json!([[100]]));
    assert_says(&overlapping.stderr, &[&tree.at("a/nas"), "make it a root"]);
}

#[test]
fn an_ordinary_user_is_not_told_of_a_mount_in_a_private_directory() {
    let tree = private_tree(&[("root/private/file", 1)]);
    let _hidden = Mount::tmpfs(&tree.mkdir("root/private/secret"));
    let _open = Mount::tmpfs(&tree.mkdir("root/open"));
    chmod(tree.top(), 0o755);
    chmod(tree.at("root/private"), 0o711);
    let [node] = Node::cluster([&tree.at("root")]);

    for args in [&SUM_QUERY[..], &with_args(&SUM_QUERY, &["--live"])] {
        let answer = run_json_as(&node, (NOBODY, NOBODY), args);

        assert_eq!(not_entered(&answer.json()), [tree.at("root/open")]);
        assert!(!answer.text().contains("secret") && !answer.stderr.contains("secret"));
    }
}

#[test]
fn a_node_that_is_ruled_out_still_has_its_mounts_named() {
    for flags in [&[][..], &["--no-catalog"]] {
        let tree = private_tree(&[("a/file", 1), ("b/file", 1)]);
        let alpha = NodeSetup::new("alpha", &[&tree.at("a")]).start();
        let _beta = NodeSetup::new("beta", &[&tree.at("b")]).with(flags).join(&alpha);
        let _mount = Mount::tmpfs(&tree.mkdir("b/scratch"));
        tree.write("b/scratch/needle", 1);
        alpha.await_up(2);

        let answer = eventually("beta is ruled out", || {
            let answer = alpha.ask(&["find", "needle"]).json();
            (answer["nodes"][1]["status"] == "skipped").then_some(answer)
        });

        assert_eq!(not_entered(&answer), [tree.at("b/scratch")]);
        let found = alpha.rows(&["find", "needle", &tree.at("b/scratch")]);
        assert_eq!(found.as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_hung_mount_that_is_given_as_a_path_does_not_take_its_root_with_it() {
    let tree = private_tree(&[("root/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("root/hung"), &[]);
    let [node] = Node::cluster([&tree.at("root")]);
    mount.signal(Signal::STOP);

    let hung = node.ask(&with_args(&SUM_QUERY, &[&tree.at("root/hung")])).exiting(1);

    assert_says(&hung.stderr, &["not responding"]);
    assert_eq!(node.rows(&with_args(&SUM_QUERY, &["--live"])), json!([[1]]));
}

/// The kernel mounts tracefs at `tracing` in a debugfs when that directory is first entered.
#[test]
fn a_node_triggers_no_automount_even_for_a_queried_path() {
    let tree = private_tree(&[("root/file", 1)]);
    let _debug = Mount::new(&["-t", "debugfs", "debugfs"], &tree.mkdir("root/debug"));
    let point = tree.at("root/debug/tracing");
    let is_mounted =
        || std::fs::read_to_string("/proc/thread-self/mountinfo").unwrap().contains(&point);
    let [node] = Node::cluster([&tree.at("root")]);

    node.ask(&with_args(&SUM_QUERY, &["--live"])).exiting(0);
    let asked = node.ask(&with_args(&SUM_QUERY, &[&format!("{point}/events")]));

    assert!(!is_mounted());
    // A kernel that is built without this automount has nothing at that path.
    if std::fs::read_dir(&point).is_ok() && is_mounted() {
        assert_eq!(not_entered(&asked.json()), [point]);
    }
}

#[test]
fn with_default_roots_a_disk_is_a_root_while_it_is_mounted() {
    let tree = private_tree(&[]);
    let disk = create_image(&tree, "image", "ext4");
    let _top = Mount::tmpfs("/mnt");
    std::fs::create_dir("/mnt/disk").unwrap();
    let mut setup = NodeSetup::new("alpha", &[]).with(&["--system"]);
    for entry in std::fs::read_dir("/").unwrap() {
        let path = entry.unwrap().path().display().to_string();
        if path != "/mnt" {
            setup = setup.with(&["--exclude", &path]);
        }
    }
    let node = setup.start();
    node.await_up(1);
    let roots = || node.ask(&["du", "--depth", "0", "--apparent-size"]).json()["rows"].take();

    for round in 1..=3 {
        run("mount", &["-o", "loop", &disk, "/mnt/disk"]);
        append("/mnt/disk/file", 10);
        let expected = json!([["/", 0, 0], ["/mnt/disk", 10 * round, 1]]);
        eventually("the disk is a root", || (sorted(roots()) == expected).then_some(()));
        node.await_up(1);
        assert_eq!(node.ask(&SUM_QUERY).json()["nodes"][0]["source"], "catalog");
        assert_says(&node.status("roots")[0].to_string(), &["/mnt/disk"]);

        run("umount", &["/mnt/disk"]);

        assert_eq!(roots(), json!([["/", 0, 0]]));
        node.await_up(1);
        assert!(!node.status("roots")[0].to_string().contains("/mnt/disk"));
    }
    let growth = node.ask(&["growth", "--since", "1h"]).exiting(0).json();
    assert_eq!(not_entered(&growth), ["/mnt"]);
}

#[test]
fn cross_mounts_takes_in_the_disks_below_a_root_now_and_later() {
    let tree = private_tree(&[("root/file", 1), ("other/file", 0)]);
    let root = tree.at("root");
    let _early = mount_image(&create_image(&tree, "early", "ext4"), &tree.mkdir("root/early"));
    tree.write("root/early/file", 10);
    let config = format!("[[root]]\npath = {root:?}\ncross-mounts = true\n");
    std::fs::write(tree.at("config.toml"), config).unwrap();
    let asked = NodeSetup::new("asked", &[&tree.at("other")]).start();
    let by_file =
        NodeSetup::new("file", &[]).with(&["--config", &tree.at("config.toml")]).join(&asked);
    let by_flag = NodeSetup::new("flag", &[&root]).with(&["--cross-mounts"]).start();

    let _late = mount_image(&create_image(&tree, "late", "ext4"), &tree.mkdir("root/early/late"));
    let _memory = Mount::tmpfs(&tree.mkdir("root/memory"));
    tree.write("root/early/late/needle", 100);

    asked.await_up(2);
    by_flag.await_up(1);
    let expected = json!([[root, 111, 3]]);
    for answer in [
        agreed_answer(&by_flag, &["du", "--depth", "0", "--apparent-size"]),
        agreed_answer(&by_file, &["du", "--depth", "0", "--apparent-size", &root]),
        tree.run(&["du", "--depth", "0", "--apparent-size", "--cross-mounts", "--json", "root"])
            .json(),
    ] {
        assert_eq!(answer["rows"], expected);
        assert_eq!(not_entered(&answer), [tree.at("root/memory")]);
    }
    assert_eq!(asked.rows(&["find", "needle"]).as_array().unwrap().len(), 1);
    assert_says(
        &by_flag.run(&["du", "--cross-mounts"]).refusal(),
        &["glanced with --cross-mounts"],
    );
}

#[test]
fn space_that_xfs_preallocated_and_freed_is_seen_within_max_age() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "xfs"), &root);
    let [node] = Node::cluster([&root]);
    let allocated = || std::fs::metadata(tree.at("root/log")).unwrap().blocks() * 512;
    for _ in 0..4 {
        append(&tree.at("root/log"), 2_000_000);
    }
    let query = ["query", "SELECT allocated FROM files"];
    let preallocated = allocated();
    await_catalog(&node, &query, &json!([[preallocated]]));

    run("xfs_spaceman", &["-c", "prealloc -s", &root]);

    assert!(allocated() < preallocated);
    await_catalog(&node, &with_args(&query, &["--max-age", "500ms"]), &json!([[allocated()]]));
}

#[test]
fn a_file_that_is_bind_mounted_into_a_root_is_seen_to_grow() {
    let tree = private_tree(&[("root/log", 0), ("elsewhere/log", 1)]);
    let _bind = Mount::new(&["--bind", &tree.at("elsewhere/log")], &tree.at("root/log"));
    let [node] = Node::cluster([&tree.at("root")]);

    append(&tree.at("elsewhere/log"), 10);
    append(&tree.at("root/log"), 100);

    await_catalog(&node, &SUM_QUERY, &json!([[111]]));
}

#[test]
fn the_directories_that_an_overlay_copies_up_are_looked_at_again() {
    let tree = private_tree(&[("lower/a/b/c/file", 1)]);
    let layers = [tree.at("lower"), tree.mkdir("upper"), tree.mkdir("work")];
    let options = format!("lowerdir={},upperdir={},workdir={}", layers[0], layers[1], layers[2]);
    let _overlay = Mount::new(&["-t", "overlay", "-o", &options, "overlay"], &tree.mkdir("root"));
    let [node] = Node::cluster([&tree.at("root")]);
    let before = sorted(node.rows(&ATTRIBUTES_QUERY));

    append(&tree.at("root/a/b/c/file"), 10);

    let live = sorted(node.rows(&with_args(&ATTRIBUTES_QUERY, &["--live"])));
    assert_ne!(live[1], before[1], "the directory two levels above the file has changed");
    await_catalog(&node, &ATTRIBUTES_QUERY, &live);
}

#[test]
fn mounting_and_unmounting_causes_no_full_scan() {
    let tree = private_tree(&[("root/point/hidden", 10), ("root/file", 1)]);
    let [node] = Node::cluster([&tree.at("root")]);
    let started = std::time::Instant::now();

    let mount = Mount::tmpfs(&tree.at("root/point"));
    node.await_up(1);
    drop(mount);

    let since = started.elapsed().as_secs_f64();
    let answer = await_catalog(&node, &SUM_QUERY, &json!([[11]]));
    let scan_age = answer["nodes"][0]["scan_age_seconds"].as_f64().unwrap();
    assert!(scan_age >= since, "{answer}");
}
