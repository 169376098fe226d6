//! Nodes that die, freeze and come back.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

const SUM: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

fn trees() -> [Files; 3] {
    [1, 10, 100].map(|length| Files::new(&[("file", length)]))
}

/// Asks for the sum, which must come on time, without gamma, and say so.
#[track_caller]
fn assert_gamma_is_missed(node: &Node) {
    let began = Instant::now();
    let run = node.ask(&SUM).exiting(1);

    assert!(began.elapsed() < Duration::from_secs(5));
    assert_says(&run.stderr, &["Missing: gamma"]);
    let answer = run.json();
    assert_eq!((&answer["rows"], &answer["complete"]), (&json!([[11]]), &json!(false)));
    assert_ne!(answer["nodes"][2]["status"], "answered");
}

#[test]
fn a_killed_node_is_named_and_rejoins_with_no_token() {
    let trees = trees();
    let [alpha, beta, gamma] = Node::cluster(trees.each_ref().map(Files::top));

    let killed = gamma.kill();
    assert_gamma_is_missed(&alpha);
    beta.await_up(2);
    assert_eq!(beta.ask(&SUM).json()["nodes"][2]["status"], "unreachable");

    let gamma = killed.start();
    for node in [&alpha, &beta, &gamma] {
        node.await_up(3);
        assert_eq!(node.rows(&SUM), json!([[111]]));
    }
}

#[test]
fn a_frozen_node_is_named_and_counts_again_once_it_thaws() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(Files::top));

    gamma.signal(Signal::STOP);
    assert_gamma_is_missed(&alpha);
    gamma.signal(Signal::CONT);

    alpha.await_up(3);
    assert_eq!(alpha.rows(&SUM), json!([[111]]));
}

#[test]
fn a_full_answer_does_without_a_frozen_node_and_an_empty_one_is_none() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(Files::top));
    gamma.signal(Signal::STOP);

    let first = alpha.ask(&["find", "file", "--first"]).exiting(0).json();
    assert_eq!(first["nodes"][2]["status"], "skipped");

    gamma.kill();
    assert_says(&alpha.run(&["du", "--node", "gamma"]).refusal(), &["no node answered", "gamma"]);
}

#[test]
fn a_node_whose_address_changed_is_found_again() {
    let trees = trees();
    let [alpha, beta, gamma] = Node::cluster(trees.each_ref().map(Files::top));

    // Beta is away while gamma moves, and then moves too: each knows only the other's old address.
    let beta = beta.stop();
    let gamma = gamma.stop().with(&["--listen", "127.0.0.2:0"]).start();
    let beta = beta.with(&["--listen", "127.0.0.3:0"]).start();

    for node in [&alpha, &beta, &gamma] {
        node.await_up(3);
        assert_eq!(node.rows(&SUM), json!([[111]]));
    }
}

#[test]
fn a_whole_cluster_restarts() {
    let trees = trees();
    let nodes = Node::cluster(trees.each_ref().map(Files::top));

    let nodes = nodes.map(Node::kill).map(Setup::start);

    nodes[0].await_up(3);
    assert_eq!(nodes[0].rows(&SUM), json!([[111]]));
}

#[test]
fn a_root_that_has_gone_is_named() {
    let tree = Files::new(&[("a/file", 1), ("b/file", 10)]);
    let node = Setup::new("alpha", &[&tree.at("a"), &tree.at("b")]).start();
    std::fs::remove_dir_all(tree.at("b")).unwrap();

    let run = node.ask(&[&SUM[..], &["--live"]].concat()).exiting(1);

    assert_eq!(run.json()["rows"], json!([[1]]));
    assert_says(&run.stderr, &[&tree.at("b")]);
}
