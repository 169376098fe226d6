//! Upgrades a cluster of the last release, node by node, and uses it at every step.
//!
//! Run it with `tests/upgrade/run`, which first builds that release from git.

#[path = "../support/mod.rs"]
pub mod support;

mod cluster;

use cluster::{NODE_COUNT, UpgradeCluster, Version};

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
