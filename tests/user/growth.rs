//! What grew and what shrank.

use crate::support::*;

const GROWTH: [&str; 4] = ["growth", "--since", "7d", "--apparent-size"];

#[test]
fn growth_names_the_deepest_directories_that_explain_it_across_nodes() {
    let [one, two] =
        [(); 2].map(|()| Files::new(&[("var/log/app/old.log", 5000), ("var/same/file", 900)]));
    let [alpha, _beta] = Node::cluster([one.top(), two.top()]);

    one.write("var/log/app/old.log", 25_000);
    one.write("var/log/app/new.txt", 10_000);
    one.write("var/same/file", 901);
    std::fs::remove_dir_all(two.at("var/log")).unwrap();
    alpha.await_up(2);

    assert_eq!(
        sorted(alpha.rows(&GROWTH)),
        sorted(json!([
            [one.top(), 30_001, 1],
            [one.at("var/log/app"), 30_000, 1],
            [two.top(), -5000, -1],
            [two.at("var/log/app"), -5000, -1]
        ]))
    );
    let by = |key| alpha.rows(&[&GROWTH[..], &["--by", key]].concat());
    assert_eq!(by("ext"), json!([["log", 15_000, -1], ["txt", 10_000, 1], ["", 1, 0]]));
    assert_eq!(by("node"), json!([["alpha", 30_001, 1], ["beta", -5000, -1]]));
    assert_eq!(by("owner")[0][1], 25_001);
    assert_eq!(by("group")[0][1], 25_001);
    assert_eq!(by("age"), json!([["under 1 day", 25_001, 0]]));
    assert_says(
        &alpha.run(&["growth", &one.at("var/same/file")]).exiting(1).stderr,
        &["its parent"],
    );
    let same = one.at("var/same");
    assert_eq!(alpha.rows(&[&GROWTH[..], &[&same]].concat()), json!([[same, 1, 0]]));
}

#[test]
fn growth_counts_from_the_time_asked_or_says_from_when() {
    let tree = Files::new(&[]);
    let began = jiff::Timestamp::now();
    let [node] = Node::cluster([tree.top()]);
    tree.write("early", 100);
    node.await_up(1);
    let between = jiff::Timestamp::now().to_string();
    node.await_up(1);
    tree.write("late", 1);
    node.await_up(1);

    let (whole, part) =
        (node.ask(&GROWTH).json(), node.rows(&["growth", "--apparent-size", "--since", &between]));

    assert_eq!((&whole["rows"][0][1], &part[0][1]), (&json!(101), &json!(1)));
    let since: jiff::Timestamp = whole["nodes"][0]["since"].as_str().unwrap().parse().unwrap();
    assert!(since.duration_since(began).abs().as_secs() < 60);
    assert_says(&node.run(&GROWTH).stderr, &["alpha counts from"]);
}

#[test]
fn history_outlives_a_crash_and_a_lost_catalog() {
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
    assert_eq!(node.rows(&GROWTH), json!([[tree.top(), 23, 2]]));
}

#[test]
fn growth_without_a_history_says_so() {
    let tree = Files::new(&[]);
    let node = Setup::new("alpha", &[tree.top()]).with(&["--no-catalog"]).start();

    assert_says(&node.run(&GROWTH).exiting(1).stderr, &["no history"]);
    assert_says(&tree.run(&GROWTH).refusal(), &["needs a node"]);
    assert_says(&node.run(&["growth", "--since", "-3d"]).refusal(), &["not in the past"]);
}

#[test]
fn a_deleted_directory_has_shrunk_by_its_size() {
    let one = Files::new(&[("kept/file", 1)]);
    let two = Files::new(&[("old/gone/file", 5000), ("old/gone/deep/file", 300), ("other", 1)]);
    let (gone, deep) = (two.at("old/gone"), two.at("old/gone/deep"));
    let on_disk = du(&[&gone]) as i64;
    let [alpha, _beta] = Node::cluster([one.top(), two.top()]);
    std::fs::remove_dir_all(two.at("old")).unwrap();
    alpha.await_up(2);
    let growth = |more: &[&str]| alpha.rows(&[&GROWTH[..], more].concat());

    assert_eq!(growth(&[&gone]), json!([[gone, -5300, -2], [deep, -300, -1]]));
    assert_eq!(alpha.rows(&["growth", &gone])[0][1], -on_disk);
    assert!(growth(&["--depth=2"]).as_array().unwrap().contains(&json!([gone, -5300, -2])));
    for overlapping in [&deep[..], two.top()] {
        assert_eq!(growth(&["--by=node", overlapping, &gone]), json!([["beta", -5300, -2]]));
    }
    assert_says(&alpha.run(&["growth", &two.at("old/never")]).refusal(), &["no node has"]);
}

fn since(holder: &Value) -> jiff::Timestamp {
    holder["since"].as_str().unwrap().parse().unwrap()
}

#[test]
fn when_a_root_is_added_each_counts_from_its_own_start() {
    let tree = Files::new(&[("first/file", 1), ("second/file", 50_000)]);
    let (first, second) = (tree.at("first"), tree.at("second"));
    let [node] = Node::cluster([&first]);
    tree.write("first/early", 100);
    node.await_up(1);
    // The last line gives whole seconds, and names roots apart only if it can tell them apart.
    let later = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(2);
    eventually("two seconds have passed", || (jiff::Timestamp::now() > later).then_some(()));

    let node = node.stop().with(&["--root", &second]).start();
    node.await_up(1);
    tree.write("second/late", 20);
    node.await_up(1);

    let answer = node.ask(&GROWTH).exiting(0).json();
    assert_eq!(answer["rows"], json!([[first, 100, 1], [second, 20, 1]]));
    let report = &answer["nodes"][0];
    let roots = report["roots_since"].as_array().unwrap();
    let since_of = |path: &str| since(roots.iter().find(|root| root["path"] == path).unwrap());
    assert_eq!(since(report), since_of(&first));
    assert!(since_of(&second).duration_since(since_of(&first)).as_secs() >= 2, "{report}");
    let [first, second] = [first, second].map(|root| format!("alpha:{root} counts from"));
    assert_says(&node.run(&GROWTH).stderr, &[&first, &second]);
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

    let total = |path: &[&str]| node.rows(&[&GROWTH[..], path].concat())[0].clone();
    assert_eq!(total(&[]), json!([tree.top(), 123, 3]));
    for path in [tree.at("middle"), tree.at("middle/inner")] {
        assert_eq!(total(&[&path]), json!([path, 120, 2]));
    }
}
