//! Tests `glance growth`, which reports the directories that grew or shrank since a given time.

use crate::support::*;

const GROWTH_QUERY: [&str; 4] = ["growth", "--since", "7d", "--apparent-size"];

#[test]
fn growth_names_the_deepest_directories_that_explain_it_across_nodes() {
    let [alpha_tree, beta_tree] =
        [(); 2].map(|()| TempTree::new(&[("var/log/app/old.log", 5000), ("var/same/file", 900)]));
    let [alpha, _beta] = Node::cluster([alpha_tree.root_path(), beta_tree.root_path()]);

    alpha_tree.write("var/log/app/old.log", 25_000);
    alpha_tree.write("var/log/app/new.txt", 10_000);
    alpha_tree.write("var/same/file", 901);
    std::fs::remove_dir_all(beta_tree.path_of("var/log")).unwrap();
    alpha.wait_until_up(2);

    assert_eq!(
        sorted(alpha.rows(&GROWTH_QUERY)),
        sorted(json!([
            [alpha_tree.root_path(), 30_001, 1],
            [alpha_tree.path_of("var/log/app"), 30_000, 1],
            [beta_tree.root_path(), -5000, -1],
            [beta_tree.path_of("var/log/app"), -5000, -1]
        ]))
    );
    let by = |key| alpha.rows(&[&GROWTH_QUERY[..], &["--by", key]].concat());
    assert_eq!(by("ext"), json!([["log", 15_000, -1], ["txt", 10_000, 1], ["", 1, 0]]));
    assert_eq!(by("node"), json!([["alpha", 30_001, 1], ["beta", -5000, -1]]));
    assert_eq!(by("owner")[0][1], 25_001);
    assert_eq!(by("group")[0][1], 25_001);
    assert_eq!(by("age"), json!([["under 1 day", 25_001, 0]]));
    assert_contains_all(
        &alpha.run(&["growth", &alpha_tree.path_of("var/same/file")]).expect_exit(1).stderr,
        &["its parent"],
    );
    let same = alpha_tree.path_of("var/same");
    assert_eq!(alpha.rows(&[&GROWTH_QUERY[..], &[&same]].concat()), json!([[same, 1, 0]]));
}

#[test]
fn growth_counts_from_the_time_asked_or_says_from_when() {
    let tree = TempTree::new(&[]);
    let started = jiff::Timestamp::now();
    let [node] = Node::cluster([tree.root_path()]);
    tree.write("early", 100);
    node.wait_until_up(1);
    let between = jiff::Timestamp::now().to_string();
    node.wait_until_up(1);
    tree.write("late", 1);
    node.wait_until_up(1);

    let whole = node.run_json(&GROWTH_QUERY).json();
    let part = node.rows(&["growth", "--apparent-size", "--since", &between]);

    assert_eq!(whole["rows"][0][1], json!(101));
    assert_eq!(part[0][1], json!(1));
    let since: jiff::Timestamp = whole["nodes"][0]["since"].as_str().unwrap().parse().unwrap();
    assert!(since.duration_since(started).abs().as_secs() < 60);
    assert_contains_all(&node.run(&GROWTH_QUERY).stderr, &["alpha counts from"]);
}

#[test]
fn history_survives_a_crash_and_a_lost_catalog() {
    let tree = TempTree::new(&[("file", 1000)]);
    let [node] = Node::cluster([tree.root_path()]);
    tree.write("before", 20);
    node.wait_until_up(1);
    let killed = node.kill();
    for root in std::fs::read_dir(killed.state_dir().join("catalog")).unwrap() {
        std::fs::remove_file(root.unwrap().path().join("entries")).unwrap();
    }
    tree.write("meanwhile", 3);

    let node = killed.start();

    node.wait_until_up(1);
    assert_eq!(node.rows(&GROWTH_QUERY), json!([[tree.root_path(), 23, 2]]));
}

#[test]
fn growth_without_a_history_says_so() {
    let tree = TempTree::new(&[]);
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--no-catalog"]).start();

    assert_contains_all(&node.run(&GROWTH_QUERY).expect_exit(1).stderr, &["no history"]);
    assert_contains_all(&tree.run(&GROWTH_QUERY).expect_error(), &["needs a node"]);
    assert_contains_all(
        &node.run(&["growth", "--since", "-3d"]).expect_error(),
        &["not in the past"],
    );
}

#[test]
fn a_deleted_directory_has_shrunk_by_its_size() {
    let alpha_tree = TempTree::new(&[("kept/file", 1)]);
    let beta_tree =
        TempTree::new(&[("old/gone/file", 5000), ("old/gone/deep/file", 300), ("other", 1)]);
    let gone = beta_tree.path_of("old/gone");
    let deep = beta_tree.path_of("old/gone/deep");
    let on_disk = du(&[&gone]) as i64;
    let [alpha, _beta] = Node::cluster([alpha_tree.root_path(), beta_tree.root_path()]);
    std::fs::remove_dir_all(beta_tree.path_of("old")).unwrap();
    alpha.wait_until_up(2);
    let growth = |more: &[&str]| alpha.rows(&[&GROWTH_QUERY[..], more].concat());

    assert_eq!(growth(&[&gone]), json!([[gone, -5300, -2], [deep, -300, -1]]));
    assert_eq!(alpha.rows(&["growth", &gone])[0][1], -on_disk);
    assert!(growth(&["--depth=2"]).as_array().unwrap().contains(&json!([gone, -5300, -2])));
    for overlapping in [&deep[..], beta_tree.root_path()] {
        assert_eq!(growth(&["--by=node", overlapping, &gone]), json!([["beta", -5300, -2]]));
    }
    assert_contains_all(
        &alpha.run(&["growth", &beta_tree.path_of("old/never")]).expect_error(),
        &["no node has"],
    );
}

/// Returns the time from which growth is counted, given the JSON report of a node or of a root.
fn since(report: &Value) -> jiff::Timestamp {
    report["since"].as_str().unwrap().parse().unwrap()
}

#[test]
fn when_a_root_is_added_each_counts_from_its_own_start() {
    let tree = TempTree::new(&[("first/file", 1), ("second/file", 50_000)]);
    let first = tree.path_of("first");
    let second = tree.path_of("second");
    let [node] = Node::cluster([&first]);
    tree.write("first/early", 100);
    node.wait_until_up(1);
    // The status line gives times in whole seconds, and lists roots separately only if their times
    // differ.
    let later = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2);
    eventually("two seconds have passed", || (jiff::Timestamp::now() > later).then_some(()));

    let node = node.stop().with(&["--root", &second]).start();
    node.wait_until_up(1);
    tree.write("second/late", 20);
    node.wait_until_up(1);

    let answer = node.run_json(&GROWTH_QUERY).expect_exit(0).json();
    assert_eq!(answer["rows"], json!([[first, 100, 1], [second, 20, 1]]));
    let report = &answer["nodes"][0];
    let roots = report["roots_since"].as_array().unwrap();
    let since_of = |path: &str| since(roots.iter().find(|root| root["path"] == path).unwrap());
    assert_eq!(since(report), since_of(&first));
    assert!(since_of(&second).duration_since(since_of(&first)).as_secs() >= 2, "{report}");
    let [first, second] = [first, second].map(|root| format!("alpha:{root} counts from"));
    assert_contains_all(&node.run(&GROWTH_QUERY).stderr, &[&first, &second]);
}

#[test]
fn adding_a_root_above_or_within_another_loses_no_history_and_counts_none_twice() {
    let tree = TempTree::new(&[("middle/inner/file", 1), ("outside", 70_000)]);
    let [node] = Node::cluster([&tree.path_of("middle")]);
    tree.write("middle/inner/early", 100);
    node.wait_until_up(1);

    let added = ["--root", tree.root_path(), "--root", &tree.path_of("middle/inner")];
    let node = node.stop().with(&added).start();
    node.wait_until_up(1);
    tree.write("middle/inner/late", 20);
    tree.write("late", 3);
    node.wait_until_up(1);

    let total = |path: &[&str]| node.rows(&[&GROWTH_QUERY[..], path].concat())[0].clone();
    assert_eq!(total(&[]), json!([tree.root_path(), 123, 3]));
    for path in [tree.path_of("middle"), tree.path_of("middle/inner")] {
        assert_eq!(total(&[&path]), json!([path, 120, 2]));
    }
}
