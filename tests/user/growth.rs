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
