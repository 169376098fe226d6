//! Tests `glance growth`, which reports the directories that grew or shrank since a given time.

use crate::support::*;

const GROWTH_QUERY: [&str; 4] = ["growth", "--since", "7d", "--apparent-size"];

#[test]
fn growth_names_the_deepest_directories_that_explain_it_across_nodes() {
    let [alpha_tree, beta_tree] =
        [(); 2].map(|()| Files::new(&[("var/log/app/old.log", 5000), ("var/same/file", 900)]));
    let [alpha, _beta] = Node::cluster([alpha_tree.top(), beta_tree.top()]);

    alpha_tree.write("var/log/app/old.log", 25_000);
    alpha_tree.write("var/log/app/new.txt", 10_000);
    alpha_tree.write("var/same/file", 901);
    std::fs::remove_dir_all(beta_tree.at("var/log")).unwrap();
    alpha.await_up(2);

    assert_eq!(
        sorted(alpha.rows(&GROWTH_QUERY)),
        sorted(json!([
            [alpha_tree.top(), 30_001, 1],
            [alpha_tree.at("var/log/app"), 30_000, 1],
            [beta_tree.top(), -5000, -1],
            [beta_tree.at("var/log/app"), -5000, -1]
        ]))
    );
    let by = |key| alpha.rows(&[&GROWTH_QUERY[..], &["--by", key]].concat());
    assert_eq!(by("ext"), json!([["log", 15_000, -1], ["txt", 10_000, 1], ["", 1, 0]]));
    assert_eq!(by("node"), json!([["alpha", 30_001, 1], ["beta", -5000, -1]]));
    assert_eq!(by("owner")[0][1], 25_001);
    assert_eq!(by("group")[0][1], 25_001);
    assert_eq!(by("age"), json!([["under 1 day", 25_001, 0]]));
    assert_says(
        &alpha.run(&["growth", &alpha_tree.at("var/same/file")]).exiting(1).stderr,
        &["its parent"],
    );
    let same = alpha_tree.at("var/same");
    assert_eq!(alpha.rows(&[&GROWTH_QUERY[..], &[&same]].concat()), json!([[same, 1, 0]]));
}

#[test]
fn growth_counts_from_the_time_asked_or_says_from_when() {
    let tree = Files::new(&[]);
    let started = jiff::Timestamp::now();
    let [node] = Node::cluster([tree.top()]);
    tree.write("early", 100);
    node.await_up(1);
    let between = jiff::Timestamp::now().to_string();
    node.await_up(1);
    tree.write("late", 1);
    node.await_up(1);

    let whole = node.ask(&GROWTH_QUERY).json();
    let part = node.rows(&["growth", "--apparent-size", "--since", &between]);

    assert_eq!(whole["rows"][0][1], json!(101));
    assert_eq!(part[0][1], json!(1));
    let since: jiff::Timestamp = whole["nodes"][0]["since"].as_str().unwrap().parse().unwrap();
    assert!(since.duration_since(started).abs().as_secs() < 60);
    assert_says(&node.run(&GROWTH_QUERY).stderr, &["alpha counts from"]);
}

#[test]
fn history_survives_a_crash_and_a_lost_catalog() {
    let tree = Files::new(&[("file", 1000)]);
    let [node] = Node::cluster([tree.top()]);
    tree.write("before", 20);
    node.await_up(1);
    let killed = node.kill();
    for root in std::fs::read_dir(killed.state_dir().join("catalog")).unwrap() {
        std::fs::remove_file(root.unwrap().path().join("entries")).unwrap();
    }
    tree.write("meanwhile", 3);

    let node = killed.start();

    node.await_up(1);
    assert_eq!(node.rows(&GROWTH_QUERY), json!([[tree.top(), 23, 2]]));
}

#[test]
fn growth_without_a_history_says_so() {
    let tree = Files::new(&[]);
    let node = Setup::new("alpha", &[tree.top()]).with(&["--no-catalog"]).start();

    assert_says(&node.run(&GROWTH_QUERY).exiting(1).stderr, &["no history"]);
    assert_says(&tree.run(&GROWTH_QUERY).refusal(), &["needs a node"]);
    assert_says(&node.run(&["growth", "--since", "-3d"]).refusal(), &["not in the past"]);
}

#[test]
fn a_deleted_directory_has_shrunk_by_its_size() {
    let alpha_tree = Files::new(&[("kept/file", 1)]);
    let beta_tree =
        Files::new(&[("old/gone/file", 5000), ("old/gone/deep/file", 300), ("other", 1)]);
    let gone = beta_tree.at("old/gone");
    let deep = beta_tree.at("old/gone/deep");
    let on_disk = du(&[&gone]) as i64;
    let [alpha, _beta] = Node::cluster([alpha_tree.top(), beta_tree.top()]);
    std::fs::remove_dir_all(beta_tree.at("old")).unwrap();
    alpha.await_up(2);
    let growth = |more: &[&str]| alpha.rows(&[&GROWTH_QUERY[..], more].concat());

    assert_eq!(growth(&[&gone]), json!([[gone, -5300, -2], [deep, -300, -1]]));
    assert_eq!(alpha.rows(&["growth", &gone])[0][1], -on_disk);
    assert!(growth(&["--depth=2"]).as_array().unwrap().contains(&json!([gone, -5300, -2])));
    for overlapping in [&deep[..], beta_tree.top()] {
        assert_eq!(growth(&["--by=node", overlapping, &gone]), json!([["beta", -5300, -2]]));
    }
    assert_says(&alpha.run(&["growth", &beta_tree.at("old/never")]).refusal(), &["no node has"]);
}

/// Returns the time from which growth is counted, given the JSON report of a node or of a root.
fn since(report: &Value) -> jiff::Timestamp {
    report["since"].as_str().unwrap().parse().unwrap()
}

#[test]
fn when_a_root_is_added_each_counts_from_its_own_start() {
    let tree = Files::new(&[("first/file", 1), ("second/file", 50_000)]);
    let first = tree.at("first");
    let second = tree.at("second");
    let [node] = Node::cluster([&first]);
    tree.write("first/early", 100);
    node.await_up(1);
    // The status line gives times in whole seconds, and lists roots separately only if their times
    // differ.
    let later = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2);
    eventually("two seconds have passed", || (jiff::Timestamp::now() > later).then_some(()));

    let node = node.stop().with(&["--root", &second]).start();
    node.await_up(1);
    tree.write("second/late", 20);
    node.await_up(1);

    let answer = node.ask(&GROWTH_QUERY).exiting(0).json();
    assert_eq!(answer["rows"], json!([[first, 100, 1], [second, 20, 1]]));
    let report = &answer["nodes"][0];
    let roots = report["roots_since"].as_array().unwrap();
    let since_of = |path: &str| since(roots.iter().find(|root| root["path"] == path).unwrap());
    assert_eq!(since(report), since_of(&first));
    assert!(since_of(&second).duration_since(since_of(&first)).as_secs() >= 2, "{report}");
    let [first, second] = [first, second].map(|root| format!("alpha:{root} counts from"));
    assert_says(&node.run(&GROWTH_QUERY).stderr, &[&first, &second]);
}

#[test]
fn adding_a_root_above_or_within_another_loses_no_history_and_counts_none_twice() {
    let tree = Files::new(&[("middle/inner/file", 1), ("outside", 70_000)]);
    let [node] = Node::cluster([&tree.at("middle")]);
    tree.write("middle/inner/early", 100);
    node.await_up(1);

    let added = ["--root", tree.top(), "--root", &tree.at("middle/inner")];
    let node = node.stop().with(&added).start();
    node.await_up(1);
    tree.write("middle/inner/late", 20);
    tree.write("late", 3);
    node.await_up(1);

    let total = |path: &[&str]| node.rows(&[&GROWTH_QUERY[..], path].concat())[0].clone();
    assert_eq!(total(&[]), json!([tree.top(), 123, 3]));
    for path in [tree.at("middle"), tree.at("middle/inner")] {
        assert_eq!(total(&[&path]), json!([path, 120, 2]));
    }
}
