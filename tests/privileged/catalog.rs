//! Tests the catalog where that needs root: with fanotify, at the kernel's limits, on a full disk
//! and across mounts.

use std::process::Command;

use crate::mounts::{Mount, private_tree};
use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

#[test]
fn the_catalog_equals_a_fresh_walk_after_random_changes_under_fanotify() {
    check_catalog_under_churn("auto", "fanotify");
}

#[test]
fn the_catalog_equals_a_fresh_walk_after_changes_of_owner_under_inotify() {
    check_catalog_under_churn("inotify", "inotify");
}

#[test]
fn a_burst_that_overflows_fanotify_s_queue_loses_nothing() {
    check_catalog_after_burst("auto");
}

#[test]
fn a_change_deeper_than_path_max_causes_no_full_scan_inside_or_outside_the_root() {
    let tree = TempTree::new(&[("root/file", 1), ("outside/file", 1)]);
    let [node] = Node::cluster([&tree.path_of("root")]);
    let started = std::time::Instant::now();

    for (top, expected) in [("outside", 1), ("root", 4), ("root", 7)] {
        let script = r#"for _ in $(seq 45); do mkdir -p "$1" && cd "$1"; done; printf abc >> file"#;
        let mut deep = Command::new("bash");
        CommandOutput::of(
            deep.args(["-c", script, "bash", &"d".repeat(100)]).current_dir(tree.path_of(top)),
        )
        .expect_exit(0);
        node.wait_until_up(1);

        let since = started.elapsed().as_secs_f64();
        let answer = node.run_json(&SUM_QUERY).json();
        assert_eq!(answer["rows"], json!([[expected]]));
        assert!(answer["nodes"][0]["scan_age_seconds"].as_f64().unwrap() >= since);
    }
}

#[test]
fn past_the_limit_on_watches_the_rest_is_rescanned_and_status_says_so() {
    let tree = TempTree::new(&[("a/file", 1), ("b/file", 1), ("c/d/file", 1)]);
    let setup = NodeSetup::new("alpha", &[tree.root_path()]);
    let plain = setup.command();
    let mut limited = Command::new("unshare");
    let script = r#"echo 2 > /proc/sys/user/max_inotify_watches && exec "$@""#;
    limited.args(["--map-root-user", "sh", "-c", script, "sh"]).arg(plain.get_program());
    limited.args(plain.get_args()).env("GLANCE_CONFIG", "/dev/null");
    let node = setup.launch(limited);
    node.wait_until_up(1);

    tree.write("c/d/file", 50);

    assert_contains_all(
        node.status_column("trouble")[0].as_str().unwrap(),
        &["3 directories", "fs.inotify.max_user_watches"],
    );
    eventually("it is rescanned", || (node.rows(&SUM_QUERY) == json!([[52]])).then_some(()));
}

#[test]
fn on_a_full_state_disk_the_node_answers_says_why_and_recovers() {
    let tree = private_tree(&[("root/file", 1)]);
    let setup = NodeSetup::new("alpha", &[&tree.path_of("root")]);
    let state = setup.state_dir();
    std::fs::create_dir(&state).unwrap();
    let _mount = Mount::new(&["-t", "tmpfs", "-o", "size=1m", "tmpfs"], state.to_str().unwrap());
    let node = setup.start();
    node.wait_until_up(1);
    std::fs::write(state.join("filler"), vec![1; 2 << 20]).unwrap_err();

    for number in 0..3000 {
        tree.write(format!("root/{number}"), 1);
    }
    node.wait_until_up(1);

    let answer = node.run_json(&SUM_QUERY).json();
    assert_eq!(answer["rows"], json!([[3001]]));
    assert_eq!(answer["nodes"][0]["source"], json!("catalog"));
    assert_contains_all(node.status_column("trouble")[0].as_str().unwrap(), &["No space left"]);
    let node = node.stop().start();
    node.wait_until_up(1);
    assert_eq!(node.rows(&SUM_QUERY), json!([[3001]]));
    std::fs::remove_file(state.join("filler")).unwrap();
    let is_saved = |warnings: &Value| !warnings.to_string().contains("cannot save the catalog");
    eventually("it is saved", || is_saved(&node.status_column("trouble")[0]).then_some(()));
}

#[test]
fn a_mount_that_comes_and_goes_hides_and_shows_what_is_beneath_it() {
    let tree = private_tree(&[("file", 1), ("point/hidden", 10)]);
    let mount = Mount::tmpfs(&tree.path_of("point"));
    tree.write("point/other", 100);
    let [node] = Node::cluster([tree.root_path()]);
    assert_eq!(node.rows(&SUM_QUERY), json!([[1]]));

    drop(mount);
    node.wait_until_up(1);
    assert_eq!(node.rows(&SUM_QUERY), json!([[11]]));

    let _mount = Mount::tmpfs(&tree.path_of("point"));
    assert_eq!(node.rows(&SUM_QUERY), json!([[1]]));
}

#[test]
fn a_watched_file_system_can_be_unmounted_and_is_watched_again_when_it_is_back() {
    for watcher in ["auto", "inotify"] {
        let tree = private_tree(&[]);
        tree.write_sparse("image", 8 << 20);
        let run = |program, args: &[&str]| {
            CommandOutput::of(Command::new(program).args(args)).expect_exit(0)
        };
        run("mke2fs", &["-q", &tree.path_of("image")]);
        let image = tree.path_of("image");
        let point = tree.mkdir("point");
        let _mount = Mount::new(&["-o", "loop", &image], &point);
        let node = NodeSetup::new("alpha", &[&point]).with(&["--watcher", watcher]).start();
        node.wait_until_up(1);

        eventually("it is unmounted", || {
            Command::new("umount").arg(&point).status().unwrap().success().then_some(())
        });
        run("mount", &["-o", "loop", &image, &point]);
        node.wait_until_up(1);
        tree.write("point/file", 7);

        eventually("the change is seen", || (node.rows(&SUM_QUERY) == json!([[7]])).then_some(()));
    }
}
