//! Upgrades a cluster of the last release, node by node, and uses it at every step.
//!
//! Run it with `tests/upgrade/run`, which first builds that release from git.

#[path = "../support/mod.rs"]
pub mod support;

mod cluster;

use cluster::{NODE_COUNT, UpgradeCluster, Version};
use support::json;

#[test]
fn a_released_cluster_works_at_every_step_of_a_rolling_upgrade() {
    let mut cluster = UpgradeCluster::of_released_nodes();
    cluster.use_every_node();

    for index in 0..NODE_COUNT {
        cluster.restart(index, Version::Current);
        cluster.use_every_node();
    }

    cluster.assert_no_node_has_misread_a_message();
}

#[test]
fn old_and_new_nodes_admit_each_other_and_hand_objects_over() {
    let mut cluster = UpgradeCluster::of_released_nodes();
    cluster.use_every_node();

    cluster.add_node(Version::Current);
    cluster.use_every_node();

    // This node joins through the new one.
    cluster.add_node(Version::Released);
    cluster.use_every_node();

    cluster.assert_no_node_has_misread_a_message();
}

/// A peer that once spoke the newer protocol must not be taken to speak it for ever.
#[test]
fn a_node_can_go_back_to_the_release_among_upgraded_peers() {
    let mut cluster = UpgradeCluster::of_released_nodes();
    for index in 0..NODE_COUNT {
        cluster.restart(index, Version::Current);
    }
    cluster.use_every_node();

    cluster.restart(1, Version::Released);

    cluster.use_store_through_every_node();
    cluster.assert_status_shows_versions();
}

#[test]
fn a_released_node_is_named_as_missing_from_a_query_that_it_cannot_run() {
    let mut cluster = UpgradeCluster::of_released_nodes();
    cluster.restart(0, Version::Current);
    let upgraded = cluster.node(0);

    for args in [
        &["df"][..],
        &["writers", "--for=100ms"],
        &["du", "--exclude=*.pdf"],
        &["du", "--by=dir,ext"],
        &["find", "--regex", "^annual"],
        &["query", "SELECT path, total_size FROM dirs"],
        &["query", "SELECT COUNT(DISTINCT name) FROM files"],
    ] {
        let answer = upgraded.run_json(args).expect_exit(1).json();

        let nodes = answer["nodes"].as_array().unwrap();
        let answered = nodes.iter().filter(|node| node["status"] == "answered");
        let answered_names: Vec<_> = answered.map(|node| &node["name"]).collect();
        assert_eq!(json!(answered_names), json!(["n0"]), "{args:?}: {answer}");
        assert_eq!(nodes.len(), NODE_COUNT);
    }
    // These flags need nothing that the release lacks.
    let found = upgraded.rows(&["find", "-t", "f", "-e", "pdf", "--size", "+1b", "-l"]);
    assert_eq!(found.as_array().unwrap().len(), NODE_COUNT);
}
