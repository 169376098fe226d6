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
        let answer = node.run_json(args).json();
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
        btrfs(&["create", &tree.path_of("root/early")]);
        tree.write("root/plain", 1);
        tree.write("root/early/dir/file", 10);
        let node = NodeSetup::new("alpha", &[&root]).with(&["--watcher", watcher]).start();
        node.wait_until_up(1);
        assert_eq!(agreed_answer(&node, &SUM_QUERY)["rows"], json!([[11]]));

        btrfs(&["create", &tree.path_of("root/early/late")]);
        await_catalog(&node, &["query", "SELECT COUNT(*) FROM dirs"], &json!([[4]]));
        tree.write("root/early/late/file", 100);
        btrfs(&["snapshot", "-r", &tree.path_of("root/early"), &tree.path_of("root/monday")]);
        tree.write("root/plain", 2);

        await_catalog(&node, &SUM_QUERY, &json!([[112]]));
        for args in
            [&SUM_QUERY[..], &["find", "file"], &with_args(&SUM_QUERY, &["--max-dirs", "100"])]
        {
            let answer = agreed_answer(&node, args);
            assert_eq!(not_entered(&answer), [tree.path_of("root/monday")]);
            assert_eq!(answer["complete"], true);
        }
        let growth = node.run_json(&["growth", "--since", "1h", "--apparent-size"]).json();
        assert_eq!(not_entered(&growth), [tree.path_of("root/monday")]);
        assert_eq!(growth["rows"][0][1], 101);
        let both =
            agreed_answer(&node, &with_args(&SUM_QUERY, &[&root, &tree.path_of("root/monday")]));
        assert_eq!(both["rows"], json!([[122]]));
        assert_eq!(not_entered(&both), [""; 0]);
    }
}

#[test]
fn a_subvolume_that_is_made_read_only_becomes_a_named_snapshot() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &root);
    btrfs(&["create", &tree.path_of("root/received")]);
    tree.write("root/received/file", 10);
    tree.write("root/plain", 1);
    let [node] = Node::cluster([&root]);

    run("btrfs", &["property", "set", "-ts", &tree.path_of("root/received"), "ro", "true"]);

    let answer =
        await_catalog(&node, &with_args(&SUM_QUERY, &["--max-age", "500ms"]), &json!([[1]]));
    assert_eq!(not_entered(&answer), [tree.path_of("root/received")]);
}

#[test]
fn hard_links_in_two_subvolumes_may_have_one_inode_number() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &root);
    btrfs(&["create", &tree.path_of("root/a")]);
    tree.write("root/a/file", 1000);
    for name in ["second", "third"] {
        tree.hard_link("root/a/file", &format!("root/a/{name}"));
    }
    btrfs(&["snapshot", &tree.path_of("root/a"), &tree.path_of("root/b")]);
    tree.write("root/b/file", 30);
    let node = NodeSetup::new("alpha", &[&root]).with(&["--exclude", "third"]).start();
    node.wait_until_up(1);

    let answer = agreed_answer(&node, &["du", "--depth", "0", "--apparent-size"]);

    assert_eq!(answer["nodes"][0]["source"], "catalog");
    assert_eq!(answer["rows"], json!([[root, 1030, 4]]));

    btrfs(&["snapshot", &tree.path_of("root/a"), &tree.path_of("root/c")]);
    let export = node.run(&["du", "--ncdu", "--live"]).expect_exit(0).text();
    let numbers = export.split(r#""ino":"#).skip(1).map(|rest| rest.split(',').next());
    assert_eq!(numbers.collect::<HashSet<_>>().len(), 3, "{export}");
}

#[test]
fn a_mounted_subvolume_is_counted_once_and_under_its_mount_point() {
    let tree = private_tree(&[]);
    let disk = create_image(&tree, "image", "btrfs");
    let _pool = mount_image(&disk, &tree.mkdir("pool"));
    btrfs(&["create", &tree.path_of("pool/@home")]);
    tree.write("pool/@home/file", 10);
    let _home = Mount::new(&["--bind", &tree.path_of("pool/@home")], &tree.mkdir("home"));
    let node = NodeSetup::new("alpha", &[&tree.path_of("pool"), &tree.path_of("home")]).start();
    node.wait_until_up(1);

    let answer = agreed_answer(&node, &["query", "SELECT path FROM files"]);

    assert_eq!(answer["rows"], json!([[tree.path_of("home/file")]]));
}

#[test]
fn two_nodes_of_one_machine_count_a_subvolume_once() {
    let tree = private_tree(&[]);
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &tree.mkdir("pool"));
    btrfs(&["create", &tree.path_of("pool/inner")]);
    tree.write("pool/inner/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.path_of("pool"), &tree.path_of("pool/inner")]);

    assert_eq!(agreed_answer(&alpha, &SUM_QUERY)["rows"], json!([[10]]));
}

/// The first release did not catalog subvolumes. To imitate its catalog, the test moves a subvolume
/// into the root while the node is stopped, and gives the catalog file that release's version
/// number.
#[test]
fn subvolumes_that_an_upgrade_finds_are_no_growth() {
    let tree = private_tree(&[]);
    let _disk = mount_image(&create_image(&tree, "image", "btrfs"), &tree.mkdir("pool"));
    btrfs(&["create", &tree.path_of("pool/subvolume")]);
    tree.write("pool/subvolume/dir/file", 1000);
    let [node] = Node::cluster([&tree.mkdir("pool/root")]);
    let setup = node.stop();
    std::fs::rename(tree.path_of("pool/subvolume"), tree.path_of("pool/root/subvolume")).unwrap();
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
        node.wait_until_up(1);
        assert_eq!(node.rows(&SUM_QUERY), json!([[1001]]));
        assert_eq!(node.rows(&["growth", "--since", "1h", "--apparent-size"])[0][1], 1);
        setup = node.stop();
    }
}

#[test]
fn a_mount_below_a_shared_root_that_another_node_reads_is_named_and_works_as_a_path() {
    let tree = private_tree(&[("export/scratch/hidden", 1)]);
    chmod(tree.root_path(), 0o755);
    let _roots =
        ["a", "b"].map(|point| Mount::fuse(&tree.path_of("export"), &tree.mkdir(point), &[]));
    let _scratch = Mount::tmpfs(&tree.path_of("b/scratch"));
    tree.write("b/scratch/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);

    for answer in [
        alpha.run_json(&SUM_QUERY).json(),
        run_json_as(&alpha, (NOBODY, NOBODY), &SUM_QUERY).json(),
    ] {
        assert_eq!(answer["rows"], json!([[1]]));
        assert_eq!(not_entered(&answer), [tree.path_of("b/scratch")]);
    }
    let both = alpha
        .rows(&with_args(&SUM_QUERY, &[&tree.path_of("a/scratch"), &tree.path_of("b/scratch")]));
    assert_eq!(both, json!([[11]]));
}

#[test]
fn a_disk_below_a_root_that_two_nodes_of_one_machine_have_is_counted_once() {
    let tree = private_tree(&[]);
    let _scratch = Mount::tmpfs(&tree.mkdir("root/scratch"));
    tree.write("root/scratch/file", 10);
    let [alpha, _beta] = Node::cluster([&tree.path_of("root"), &tree.path_of("root")]);

    assert_eq!(alpha.rows(&with_args(&SUM_QUERY, &[&tree.path_of("root/scratch")])), json!([[10]]));
}

/// The FUSE server is stopped, so any thread that touches its mount blocks there and can be seen in
/// `/proc`.
#[test]
fn an_idle_node_does_not_touch_a_mounted_root_when_other_mounts_change() {
    let tree = private_tree(&[("source/file", 1), ("outer/file", 1)]);
    let disk = create_image(&tree, "image", "ext4");
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("root"), &[]);
    let setup = NodeSetup::new("alpha", &[&tree.path_of("root"), &tree.path_of("outer")]);
    let node = setup.with(&["--cross-mounts", "--rescan", "1h"]).start();
    node.wait_until_up(1);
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
    let [node] = Node::cluster([&tree.path_of("root")]);
    let _scratch = Mount::tmpfs(&tree.mkdir("root/scratch"));
    let _inner = Mount::tmpfs(&tree.mkdir("root/scratch/inner"));
    let _proc = Mount::new(&["-t", "proc", "proc"], &tree.mkdir("root/proc"));
    tree.write("root/scratch/dir/file", 10);
    let expected = [tree.path_of("root/scratch"), tree.path_of("root/scratch/inner")];

    let answer = agreed_answer(&node, &SUM_QUERY);
    assert_eq!(answer["rows"], json!([[1]]));
    assert_eq!(answer["complete"], json!(true));
    assert_eq!(not_entered(&answer), expected);
    assert_contains_all(
        &node.run(&["du"]).expect_exit(0).stderr,
        &[&expected[0], "--cross-mounts"],
    );
    assert_eq!(not_entered(&tree.run(&["du", "--json", "root"]).json()), expected);

    for path in ["root/scratch", "root/scratch/dir"] {
        assert_eq!(node.rows(&with_args(&SUM_QUERY, &[&tree.path_of(path)])), json!([[10]]));
    }
    let both = node.run_json(&with_args(&SUM_QUERY, &[&tree.path_of("root"), &expected[0]])).json();
    assert_eq!(both["rows"], json!([[11]]));
    assert_eq!(not_entered(&both), [expected[1].clone()]);
    let elsewhere =
        format!("SELECT path FROM files WHERE path LIKE '{}/%'", tree.path_of("root/other"));
    assert_eq!(not_entered(&node.run_json(&["query", &elsewhere]).json()), [""; 0]);
    assert_contains_all(
        &node.run(&["du", &tree.path_of("root/proc")]).expect_error(),
        &["no node has"],
    );
}

#[test]
fn a_path_on_an_export_that_is_mounted_below_several_nodes_roots_is_counted_once() {
    let tree =
        private_tree(&[("export/dir/file", 100), ("other/else", 20), ("a/own", 1), ("b/own", 2)]);
    let mount = |from, point| RcloneMount::uncached(&tree, from, point, "filer.example:/export");
    let _mounts = [mount("export", "a/nas"), mount("export", "b/nas"), mount("export", "c")];
    let _lookalike = mount("other", "b/other");
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    let sum = |paths: &[&str]| {
        let paths: Vec<String> = paths.iter().map(|path| tree.path_of(path)).collect();
        let answer = alpha
            .run_json(&with_args(&SUM_QUERY, &Vec::from_iter(paths.iter().map(String::as_str))));
        assert_eq!(not_entered(&answer.json()), [""; 0]);
        answer.rows()[0][0].clone()
    };

    assert_eq!(sum(&["a/nas", "b/nas"]), 100);
    assert_eq!(sum(&["a/nas/dir", "b/nas"]), 100);
    assert_eq!(sum(&["a", "a/nas"]), 101);
    assert_eq!(sum(&["a/nas", "b/other"]), 120);

    let _gamma = NodeSetup::new("gamma", &[&tree.path_of("c")]).join(&alpha);
    alpha.wait_until_up(3);
    assert_eq!(sum(&["a/nas", "c"]), 100);
    let overlapping = alpha
        .run_json(&with_args(&SUM_QUERY, &[&tree.path_of("a/nas"), &tree.path_of("c/dir")]))
        .expect_exit(1);
    assert_eq!(overlapping.json()["rows"], json!([[100]]));
    assert_contains_all(&overlapping.stderr, &[&tree.path_of("a/nas"), "make it a root"]);
}

#[test]
fn an_ordinary_user_is_not_told_of_a_mount_in_a_private_directory() {
    let tree = private_tree(&[("root/private/file", 1)]);
    let _hidden = Mount::tmpfs(&tree.mkdir("root/private/secret"));
    let _open = Mount::tmpfs(&tree.mkdir("root/open"));
    chmod(tree.root_path(), 0o755);
    chmod(tree.path_of("root/private"), 0o711);
    let [node] = Node::cluster([&tree.path_of("root")]);

    for args in [&SUM_QUERY[..], &with_args(&SUM_QUERY, &["--live"])] {
        let answer = run_json_as(&node, (NOBODY, NOBODY), args);

        assert_eq!(not_entered(&answer.json()), [tree.path_of("root/open")]);
        assert!(!answer.text().contains("secret") && !answer.stderr.contains("secret"));
    }
}

#[test]
fn a_node_that_is_ruled_out_still_has_its_mounts_named() {
    for flags in [&[][..], &["--no-catalog"]] {
        let tree = private_tree(&[("a/file", 1), ("b/file", 1)]);
        let alpha = NodeSetup::new("alpha", &[&tree.path_of("a")]).start();
        let _beta = NodeSetup::new("beta", &[&tree.path_of("b")]).with(flags).join(&alpha);
        let _mount = Mount::tmpfs(&tree.mkdir("b/scratch"));
        tree.write("b/scratch/needle", 1);
        alpha.wait_until_up(2);

        let answer = eventually("beta is ruled out", || {
            let answer = alpha.run_json(&["find", "needle"]).json();
            (answer["nodes"][1]["status"] == "skipped").then_some(answer)
        });

        assert_eq!(not_entered(&answer), [tree.path_of("b/scratch")]);
        let found = alpha.rows(&["find", "needle", &tree.path_of("b/scratch")]);
        assert_eq!(found.as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_hung_mount_that_is_given_as_a_path_does_not_take_its_root_with_it() {
    let tree = private_tree(&[("root/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("root/hung"), &[]);
    let [node] = Node::cluster([&tree.path_of("root")]);
    mount.signal(Signal::STOP);

    let hung = node.run_json(&with_args(&SUM_QUERY, &[&tree.path_of("root/hung")])).expect_exit(1);

    assert_contains_all(&hung.stderr, &["not responding"]);
    assert_eq!(node.rows(&with_args(&SUM_QUERY, &["--live"])), json!([[1]]));
}

/// The kernel mounts tracefs at `tracing` in a debugfs when that directory is first entered.
#[test]
fn a_node_triggers_no_automount_even_for_a_queried_path() {
    let tree = private_tree(&[("root/file", 1)]);
    let _debug = Mount::new(&["-t", "debugfs", "debugfs"], &tree.mkdir("root/debug"));
    let point = tree.path_of("root/debug/tracing");
    let is_mounted =
        || std::fs::read_to_string("/proc/thread-self/mountinfo").unwrap().contains(&point);
    let [node] = Node::cluster([&tree.path_of("root")]);

    node.run_json(&with_args(&SUM_QUERY, &["--live"])).expect_exit(0);
    let asked = node.run_json(&with_args(&SUM_QUERY, &[&format!("{point}/events")]));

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
    node.wait_until_up(1);
    let roots = || node.run_json(&["du", "--depth", "0", "--apparent-size"]).json()["rows"].take();

    for round in 1..=3 {
        run("mount", &["-o", "loop", &disk, "/mnt/disk"]);
        append("/mnt/disk/file", 10);
        let expected = json!([["/", 0, 0], ["/mnt/disk", 10 * round, 1]]);
        eventually("the disk is a root", || (sorted(roots()) == expected).then_some(()));
        node.wait_until_up(1);
        assert_eq!(node.run_json(&SUM_QUERY).json()["nodes"][0]["source"], "catalog");
        assert_contains_all(&node.status_column("roots")[0].to_string(), &["/mnt/disk"]);

        run("umount", &["/mnt/disk"]);

        assert_eq!(roots(), json!([["/", 0, 0]]));
        node.wait_until_up(1);
        assert!(!node.status_column("roots")[0].to_string().contains("/mnt/disk"));
    }
    let growth = node.run_json(&["growth", "--since", "1h"]).expect_exit(0).json();
    assert_eq!(not_entered(&growth), ["/mnt"]);
}

#[test]
fn cross_mounts_takes_in_the_disks_below_a_root_now_and_later() {
    let tree = private_tree(&[("root/file", 1), ("other/file", 0)]);
    let root = tree.path_of("root");
    let _early = mount_image(&create_image(&tree, "early", "ext4"), &tree.mkdir("root/early"));
    tree.write("root/early/file", 10);
    let config = format!("[[root]]\npath = {root:?}\ncross-mounts = true\n");
    std::fs::write(tree.path_of("config.toml"), config).unwrap();
    let asked = NodeSetup::new("asked", &[&tree.path_of("other")]).start();
    let by_file =
        NodeSetup::new("file", &[]).with(&["--config", &tree.path_of("config.toml")]).join(&asked);
    let by_flag = NodeSetup::new("flag", &[&root]).with(&["--cross-mounts"]).start();

    let _late = mount_image(&create_image(&tree, "late", "ext4"), &tree.mkdir("root/early/late"));
    let _memory = Mount::tmpfs(&tree.mkdir("root/memory"));
    tree.write("root/early/late/needle", 100);

    asked.wait_until_up(2);
    by_flag.wait_until_up(1);
    let expected = json!([[root, 111, 3]]);
    for answer in [
        agreed_answer(&by_flag, &["du", "--depth", "0", "--apparent-size"]),
        agreed_answer(&by_file, &["du", "--depth", "0", "--apparent-size", &root]),
        tree.run(&["du", "--depth", "0", "--apparent-size", "--cross-mounts", "--json", "root"])
            .json(),
    ] {
        assert_eq!(answer["rows"], expected);
        assert_eq!(not_entered(&answer), [tree.path_of("root/memory")]);
    }
    assert_eq!(asked.rows(&["find", "needle"]).as_array().unwrap().len(), 1);
    assert_contains_all(
        &by_flag.run(&["du", "--cross-mounts"]).expect_error(),
        &["glanced with --cross-mounts"],
    );
}

#[test]
fn space_that_xfs_preallocated_and_freed_is_seen_within_max_age() {
    let tree = private_tree(&[]);
    let root = tree.mkdir("root");
    let _disk = mount_image(&create_image(&tree, "image", "xfs"), &root);
    let [node] = Node::cluster([&root]);
    let allocated = || std::fs::metadata(tree.path_of("root/log")).unwrap().blocks() * 512;
    for _ in 0..4 {
        append(&tree.path_of("root/log"), 2_000_000);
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
    let _bind = Mount::new(&["--bind", &tree.path_of("elsewhere/log")], &tree.path_of("root/log"));
    let [node] = Node::cluster([&tree.path_of("root")]);

    append(&tree.path_of("elsewhere/log"), 10);
    append(&tree.path_of("root/log"), 100);

    await_catalog(&node, &SUM_QUERY, &json!([[111]]));
}

#[test]
fn the_directories_that_an_overlay_copies_up_are_looked_at_again() {
    let tree = private_tree(&[("lower/a/b/c/file", 1)]);
    let layers = [tree.path_of("lower"), tree.mkdir("upper"), tree.mkdir("work")];
    let options = format!("lowerdir={},upperdir={},workdir={}", layers[0], layers[1], layers[2]);
    let _overlay = Mount::new(&["-t", "overlay", "-o", &options, "overlay"], &tree.mkdir("root"));
    let [node] = Node::cluster([&tree.path_of("root")]);
    let before = sorted(node.rows(&ATTRIBUTES_QUERY));

    append(&tree.path_of("root/a/b/c/file"), 10);

    let live = sorted(node.rows(&with_args(&ATTRIBUTES_QUERY, &["--live"])));
    assert_ne!(live[1], before[1], "the directory two levels above the file has changed");
    await_catalog(&node, &ATTRIBUTES_QUERY, &live);
}

#[test]
fn mounting_and_unmounting_causes_no_full_scan() {
    let tree = private_tree(&[("root/point/hidden", 10), ("root/file", 1)]);
    let [node] = Node::cluster([&tree.path_of("root")]);
    let started = std::time::Instant::now();

    let mount = Mount::tmpfs(&tree.path_of("root/point"));
    node.wait_until_up(1);
    drop(mount);

    let since = started.elapsed().as_secs_f64();
    let answer = await_catalog(&node, &SUM_QUERY, &json!([[11]]));
    let scan_age = answer["nodes"][0]["scan_age_seconds"].as_f64().unwrap();
    assert!(scan_age >= since, "{answer}");
}
