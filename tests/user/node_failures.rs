//! Tests queries while nodes are killed, frozen, restarted and moved to new addresses.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

/// Creates trees of 1, 10 and 100 bytes, so that each digit of a sum shows whether one node was
/// counted.
fn trees() -> [TempTree; 3] {
    [1, 10, 100].map(|length| TempTree::new(&[("file", length)]))
}

/// Asserts that a query for the total size returns on time, leaves out the node gamma, and says so.
#[track_caller]
fn assert_gamma_is_reported_missing(node: &Node) {
    let started = Instant::now();
    let run = node.run_json(&SUM_QUERY).expect_exit(1);

    assert!(started.elapsed() < Duration::from_secs(5));
    assert_contains_all(&run.stderr, &["Missing: gamma"]);
    let answer = run.json();
    assert_eq!(answer["rows"], json!([[11]]));
    assert_eq!(answer["complete"], json!(false));
    assert_ne!(answer["nodes"][2]["status"], "answered");
}

#[test]
fn a_killed_node_is_reported_missing_and_rejoins_with_no_token() {
    let trees = trees();
    let [alpha, beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    let killed = gamma.kill();
    assert_gamma_is_reported_missing(&alpha);
    beta.wait_until_up(2);
    assert_eq!(beta.run_json(&SUM_QUERY).json()["nodes"][2]["status"], "unreachable");

    let gamma = killed.start();
    for node in [&alpha, &beta, &gamma] {
        node.wait_until_up(3);
        assert_eq!(node.rows(&SUM_QUERY), json!([[111]]));
    }
}

#[test]
fn a_frozen_node_is_reported_missing_and_counts_again_once_it_resumes() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    gamma.signal(Signal::STOP);
    assert_gamma_is_reported_missing(&alpha);
    gamma.signal(Signal::CONT);

    alpha.wait_until_up(3);
    assert_eq!(alpha.rows(&SUM_QUERY), json!([[111]]));
}

#[test]
fn a_satisfied_limit_skips_a_frozen_node_and_a_query_that_no_node_answers_fails() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    gamma.signal(Signal::STOP);

    let first = alpha.run_json(&["find", "file", "--first"]).expect_exit(0).json();
    assert_eq!(first["nodes"][2]["status"], "skipped");

    gamma.kill();
    assert_contains_all(
        &alpha.run(&["du", "--node", "gamma"]).expect_error(),
        &["no node answered", "gamma"],
    );
}

#[test]
fn a_node_whose_address_changed_is_found_again() {
    let trees = trees();
    let [alpha, beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    // Beta is stopped while gamma changes its address, and then changes its own. Each of the two
    // therefore knows only the other's old address.
    let beta = beta.stop();
    let gamma = gamma.stop().with(&["--listen", "127.0.0.2:0"]).start();
    let beta = beta.with(&["--listen", "127.0.0.3:0"]).start();

    for node in [&alpha, &beta, &gamma] {
        node.wait_until_up(3);
        assert_eq!(node.rows(&SUM_QUERY), json!([[111]]));
    }
}

#[test]
fn a_whole_cluster_restarts() {
    let trees = trees();
    let nodes = Node::cluster(trees.each_ref().map(TempTree::root_path));

    let nodes = nodes.map(Node::kill).map(NodeSetup::start);

    nodes[0].wait_until_up(3);
    assert_eq!(nodes[0].rows(&SUM_QUERY), json!([[111]]));
}

#[test]
fn a_deleted_root_is_reported() {
    let tree = TempTree::new(&[("a/file", 1), ("b/file", 10)]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("a"), &tree.path_of("b")]).start();
    std::fs::remove_dir_all(tree.path_of("b")).unwrap();

    let run = node.run_json(&[&SUM_QUERY[..], &["--live"]].concat()).expect_exit(1);

    assert_eq!(run.json()["rows"], json!([[1]]));
    assert_contains_all(&run.stderr, &[&tree.path_of("b")]);
}
