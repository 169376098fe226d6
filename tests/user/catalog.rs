//! Tests that answers from a node's catalog equal those of a live walk, and that the catalog stays
//! current.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

/// Starts a node that watches the tree with inotify, and waits for its catalog.
fn start_node(tree: &TempTree, flags: &[&str]) -> Node {
    let node = NodeSetup::new("alpha", &[tree.root_path()])
        .with(&["--watcher", "inotify"])
        .with(flags)
        .start();
    node.wait_until_up(1);
    node
}

/// Returns the path of the catalog file of the node's only root.
fn catalog_file(setup: &NodeSetup) -> PathBuf {
    let mut roots = std::fs::read_dir(setup.state_dir().join("catalog")).unwrap();
    roots.next().unwrap().unwrap().path().join("entries")
}

/// Runs a query, and returns where the node got its answer: `catalog` or `live`.
fn answer_source(node: &Node, args: &[&str]) -> Value {
    node.run_json(args).expect_exit(0).json()["nodes"][0]["source"].take()
}

/// Creates a tree of 6,000 files, which is enough for a catalog of many blocks.
fn large_tree() -> TempTree {
    let tree = TempTree::new(&[]);
    for number in 0..6000 {
        let name = format!("{}/{}/Name-{number}.e{}", number % 2, number % 40, number % 3);
        tree.write_sparse(name, number);
    }
    tree
}

#[test]
fn the_catalog_equals_a_fresh_walk_after_random_changes_under_inotify() {
    check_catalog_under_churn("inotify", "inotify");
}

#[test]
fn a_catalog_of_many_blocks_gives_the_live_answer_to_every_kind_of_query() {
    let tree = large_tree();
    tree.hard_link("0/0/Name-40.e1", "1/1/link");
    tree.write("0/2/cafe\u{301}-Menu", 1);
    let node = start_node(&tree, &[]);
    let subdir = tree.path_of("1");
    let file = tree.path_of("1/1/link");
    let nested = "SELECT path FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND size > 5990)";

    for query in [
        &["du"][..],
        &["du", "--depth=0", "--apparent-size"],
        &["du", "--depth=5", "--apparent-size", &subdir],
        &["du", "--by=ext", "--apparent-size"],
        &["du", "--by=owner", &file],
        &["top"],
        &["find", "name-59"],
        &["find", "Name-1?3.e[01]"],
        &["find", "caf\u{e9}-menu"],
        &["find", "menu"],
        &["find", "1/*/*77*"],
        &["query", "SELECT ext, SUM(size), MAX(mtime) FROM files WHERE size > 99 GROUP BY ext"],
        &[
            "query",
            "SELECT dir, depth, COUNT(*) FROM entries WHERE name LIKE '%-12_.%' GROUP BY 1, 2",
        ],
        &["query", nested],
    ] {
        let live = sorted(node.rows(&[query, &["--live"]].concat()));
        assert_ne!(live, json!([]), "{query:?}");
        assert_eq!(sorted(node.rows(query)), live, "{query:?}");
        assert_eq!(answer_source(&node, query), "catalog");
    }
}

#[test]
fn a_query_is_live_if_the_catalog_is_too_old_absent_or_lacks_a_column() {
    let tree = TempTree::new(&[("file", 1)]);
    let node = start_node(&tree, &["--watcher=none", "--rescan=1h"]);
    tree.write("file", 10);

    assert_eq!(node.rows(&[&SUM_QUERY[..], &["--max-age=1h"]].concat()), json!([[1]]));
    assert_eq!(node.rows(&[&SUM_QUERY[..], &["--max-age=1ms"]].concat()), json!([[10]]));
    assert_eq!(answer_source(&node, &["query", "SELECT MAX(atime) FROM files"]), "live");
    assert_eq!(answer_source(&start_node(&tree, &["--no-catalog"]), &SUM_QUERY), "live");
}

#[test]
fn every_ancestor_follows_a_deep_change_and_it_costs_a_small_write() {
    let tree = large_tree();
    let node = start_node(&tree, &[]);
    let length = || catalog_file(&node.setup).metadata().unwrap().len();
    let before = length();
    let usage = ["du", "--depth=2", "--apparent-size"];

    tree.write_sparse("1/7/Name-7.e1", 1 << 30);

    let live = node.rows(&[&usage[..], &["--live"]].concat());
    eventually("it shows", || (node.rows(&usage) == live).then_some(()));
    assert!(length() - before < before / 3, "{before} to {}", length());
}

#[test]
fn a_change_while_stopped_is_noticed_and_until_then_the_age_is_true() {
    let tree = TempTree::new(&[("dir/file", 1)]);
    let stopped = start_node(&tree, &[]).stop();
    File::options().write(true).open(tree.path_of("dir/file")).unwrap().set_len(50).unwrap();
    let changed = std::time::Instant::now();

    let node = stopped.start();

    eventually("it is noticed", || {
        let since = changed.elapsed().as_secs_f64();
        let answer = node.run_json(&SUM_QUERY).json();
        let is_noticed = answer["rows"] == json!([[50]]);
        assert_eq!(answer["nodes"][0]["source"], "catalog");
        assert!(is_noticed || answer["nodes"][0]["age_seconds"].as_f64().unwrap() >= since);
        is_noticed.then_some(())
    });
}

#[test]
fn a_change_that_raises_no_event_is_caught_by_a_rescan() {
    let tree = TempTree::new(&[("root/file", 1)]);
    tree.hard_link("root/file", "outside");
    let node = NodeSetup::new("alpha", &[&tree.path_of("root")])
        .with(&["--watcher=inotify", "--rescan=200ms"])
        .start();
    node.wait_until_up(1);

    tree.write("outside", 9);

    let answer = eventually("it is caught", || {
        let answer = node.run_json(&SUM_QUERY).json();
        (answer["rows"] == json!([[9]])).then_some(answer)
    });
    assert!(answer["nodes"][0]["scan_age_seconds"].is_f64());
}

#[test]
fn a_burst_that_overflows_the_kernel_s_queue_loses_nothing() {
    check_catalog_after_burst("inotify");
}

#[test]
fn an_excluded_directory_is_not_watched_and_a_state_directory_in_the_root_causes_no_writes() {
    let tree = TempTree::new(&[("kept/file", 1), ("skipped/a/b/file", 10)]);
    let setup = NodeSetup::new("alpha", &[tree.root_path()])
        .with(&["--watcher=inotify", "--exclude=skipped"]);
    let mut command = setup.command();
    command.args(["--state-dir", &tree.mkdir("state")]);
    let node = setup.launch(command);
    let run = |args: &[&str]| {
        CommandOutput::of(node.command(args).env("GLANCE_STATE_DIR", tree.path_of("state")))
            .expect_exit(0)
    };
    let state_bytes = || {
        run(&["status", "--wait"]);
        find(&[&tree.path_of("state")]).iter().map(|entry| entry.size).sum::<u64>()
    };

    tree.write("kept/file", 2);

    let settled = state_bytes();
    assert_eq!([state_bytes(), state_bytes()], [settled; 2]);
    let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", node.pid())).unwrap().flatten();
    let watches: String =
        descriptors.flat_map(|descriptor| std::fs::read_to_string(descriptor.path())).collect();
    let skipped = find(&[&tree.path_of("skipped")]);
    assert!(watches.contains("inotify wd:"));
    assert!(skipped.iter().all(|dir| !watches.contains(&format!(" ino:{:x} ", dir.inode))));
}

#[test]
fn a_damaged_or_truncated_catalog_is_rebuilt_and_never_served() {
    let tree = large_tree();
    let queries = [
        &["query", "SELECT path, size, mtime, ctime, links, mode, inode FROM entries ORDER BY 1"][..],
        &["du"],
    ];
    let mut setup = start_node(&tree, &[]).stop();
    for eighth in 0..9 {
        let file = File::options().write(true).open(catalog_file(&setup)).unwrap();
        let offset = file.metadata().unwrap().len() * eighth / 8;
        if eighth % 4 == 0 {
            file.set_len(offset.saturating_sub(1)).unwrap();
        } else {
            file.write_all_at(&[0x55; 9], offset).unwrap();
        }

        let node = setup.start();

        for query in queries {
            assert_eq!(node.rows(query), tree.rows(query), "{eighth}");
        }
        eventually("it is rebuilt", || {
            (answer_source(&node, queries[0]) == "catalog").then_some(())
        });
        node.wait_until_up(1);
        assert_contains_all(&node.log(), &["damaged, and is being rebuilt"]);
        setup = node.stop();
    }
}

#[test]
fn a_root_that_is_replaced_or_whose_parent_is_replaced_is_followed() {
    for (replaced, by) in [("above/root", "other/root"), ("above", "other")] {
        let tree = TempTree::new(&[("above/root/file", 1), ("other/root/file", 20)]);
        let node = NodeSetup::new("alpha", &[&tree.path_of("above/root")])
            .with(&["--watcher=inotify"])
            .start();
        node.wait_until_up(1);

        node.signal(Signal::STOP);
        std::fs::rename(tree.path_of(replaced), tree.path_of("old")).unwrap();
        std::fs::rename(tree.path_of(by), tree.path_of(replaced)).unwrap();
        node.signal(Signal::CONT);

        node.wait_until_up(1);
        assert_eq!(node.rows(&SUM_QUERY), json!([[20]]), "{replaced}");
    }
}

#[test]
fn a_live_sample_with_an_old_catalog_estimates_only_the_difference() {
    let tree = TempTree::new(&[]);
    for number in 0..3000_u64 {
        tree.write_sparse(
            format!("{}/{}/{number}", number % 7, number % 500),
            number.pow(3) % 90_001,
        );
    }
    let node = start_node(&tree, &["--watcher=none", "--rescan=1h"]);
    for number in 0..20 {
        tree.write_sparse(format!("{}/{number}/new/file", number % 7), 30_000);
    }
    let truth = tree.rows(&SUM_QUERY)[0][0].as_f64().unwrap();

    let total_error = |flag: &str| -> f64 {
        let error_with_seed = |seed| {
            let seed = format!("--seed={seed}");
            let answer = node
                .run_json(
                    &[&SUM_QUERY[..], &[flag, "--max-dirs=300", &seed, tree.root_path()]].concat(),
                )
                .json();
            let end =
                |side: usize| answer["intervals"][0][0][side].as_f64().unwrap_or(f64::INFINITY);
            assert!(flag == "--local" || (end(0)..=end(1)).contains(&truth), "{answer}");
            (answer["rows"][0][0].as_f64().unwrap() - truth).abs()
        };
        (0..10).map(error_with_seed).sum()
    };

    assert!(2.0 * total_error("--live") < total_error("--local"));
}

#[test]
fn a_root_that_is_removed_and_made_again_at_once_is_still_watched() {
    let tree = TempTree::new(&[]);
    let node = NodeSetup::new("alpha", &[&tree.mkdir("root")]).with(&["--watcher=inotify"]).start();
    node.wait_until_up(1);

    std::fs::remove_dir(tree.path_of("root")).unwrap();
    tree.mkdir("root");
    node.wait_until_up(1);
    tree.write("root/file", 7);

    let sum = || node.rows(&["query", "SELECT SUM(size) FROM files"]);
    eventually("the change is seen", || (sum() == json!([[7]])).then_some(()));
}

#[test]
fn sums_within_bounds_on_the_size_are_those_of_a_walk() {
    let tree =
        TempTree::new(&[("a.c", 0), ("b.c", 10), ("d/c.h", 11), ("d/d.h", 9), ("d/e", 5000)]);
    let [node] = Node::cluster([tree.root_path()]);
    let conditions =
        ["> 10", ">= 10", "< 10", "<= 10", "= 10", "< 0", "BETWEEN 9 AND 10 AND ext <> 'h'"];

    for (table, condition) in itertools::iproduct!(["files", "entries"], conditions) {
        let sums = "COUNT(*), SUM(size), AVG(allocated)";
        for (key, grouping) in [("", ""), ("ext,", "GROUP BY ext ORDER BY ext")] {
            let text =
                format!("SELECT {key} {sums} FROM {table} WHERE size {condition} {grouping}");
            assert_eq!(node.rows(&["query", &text]), tree.rows(&["query", &text]), "{text}");
        }
    }
}

#[test]
fn rows_that_are_too_many_for_one_message_all_arrive() {
    let tree = TempTree::new(&[("0", 0)]);
    for number in 1..40_000 {
        tree.hard_link("0", &number.to_string());
    }
    let [node] = Node::cluster([tree.root_path()]);

    let wide = format!("SELECT size, '{}' AS x FROM files", "x".repeat(1000));
    let printed = node.run(&["query", &wide, "--csv"]).expect_exit(0).stdout;

    assert_eq!(printed.len(), "size,x\n".len() + 40_000 * 1003);
}
