//! Tests that placement is fair, moves little data, and never changes between versions.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const BLOCK_COUNT: u32 = 20_000;

fn block_hashes() -> impl Iterator<Item = PlacementHash> {
    (0..BLOCK_COUNT).map(|block| PlacementHash::of(&block.to_le_bytes()))
}

/// Returns the layout that follows `layout` when the nodes get these weights, with three copies.
fn layout_after_reweighting(layout: &ReplicaLayout, weights: &[u64]) -> ReplicaLayout {
    let weights: BTreeMap<_, _> =
        (0..).zip(weights).map(|(number, weight)| ([number; 32], *weight)).collect();
    layout.after_changes([(weights, 3)].into_iter())
}

fn replica_numbers(layout: &ReplicaLayout, block: PlacementHash) -> Vec<u8> {
    layout
        .replica_positions(block)
        .map(|position| layout.nodes_with_weights()[position].0[0])
        .collect()
}

#[test]
fn a_share_follows_the_weight_up_to_a_copy_of_everything() {
    assert_eq!(fair_shares(&[1, 1, 2, 2], 3), [0.5, 0.5, 1.0, 1.0]);
    assert_eq!(fair_shares(&[1000, 1, 3, 2, 2], 3), [1.0, 0.25, 0.75, 0.5, 0.5]);
}

#[test]
fn copies_are_on_distinct_nodes_and_loads_are_fair() {
    for weights in [
        &[10, 10, 10, 10, 1][..],
        &[100_000, 1, 20, 30, 40],
        &[100, 100, 100, 1],
        &[1, 2, 3, 4, 5, 6],
    ] {
        let layout = layout_after_reweighting(&ReplicaLayout::default(), weights);
        let mut loads = vec![0.0; weights.len()];
        for block in block_hashes() {
            let replicas: BTreeSet<_> = layout.replica_positions(block).collect();
            assert_eq!(replicas.len(), 3);
            for node in replicas {
                loads[node] += 1.0;
            }
        }
        for (load, share) in loads.into_iter().zip(fair_shares(weights, 3)) {
            let fair_load = share * f64::from(BLOCK_COUNT);
            let standard_deviation = (fair_load * (1.0 - share)).sqrt();
            let tolerance = 0.01 * fair_load + 4.0 * standard_deviation;
            assert!((load - fair_load).abs() <= tolerance, "{weights:?}");
        }
    }
}

#[test]
fn among_equal_nodes_blocks_move_only_to_a_new_node_and_return_when_it_leaves() {
    let before = layout_after_reweighting(&ReplicaLayout::default(), &[5; 6]);
    let grown = layout_after_reweighting(&before, &[5; 7]);
    let after = layout_after_reweighting(&grown, &[5; 6]);

    for block in block_hashes().take(3000) {
        let old = replica_numbers(&before, block);
        assert!(replica_numbers(&grown, block).iter().all(|node| *node == 6 || old.contains(node)));
        assert_eq!(replica_numbers(&after, block), old);
    }
}

/// Nodes of every version must compute the same layout, or they would look for blocks in the wrong
/// places.
#[test]
fn the_layout_is_the_same_everywhere() {
    let first = layout_after_reweighting(&ReplicaLayout::default(), &[3, 1, 4, 1, 5]);
    let layout = layout_after_reweighting(&first, &[3, 1, 4, 0, 5, 9, 2, 6]);
    let replicas: Vec<u8> =
        block_hashes().take(3000).flat_map(|block| replica_numbers(&layout, block)).collect();
    assert_eq!(xxhash_rust::xxh3::xxh3_64(&replicas), 5_823_105_296_029_864_291);
}

#[test]
fn each_disk_clustering_wastes_the_expected_weight_and_loads_the_rest_by_weight() {
    let disks = [(1, 3.5), (2, 2.875), (3, 3.75), (4, 1.25)];
    for (clustering, slots) in [
        (Clustering::None, [3.0, 2.0, 3.0, 1.0]),
        (Clustering::Fragments, [3.5, 2.875, 3.625, 1.0]),
        (Clustering::BestFit, [3.457, 2.840, 3.704, 1.0]),
        (Clustering::Partial, [3.5, 2.875, 3.75, 1.25]),
    ] {
        let placement = DiskPlacement::new(&disks, clustering, 8191);
        let total_slots: f64 = slots.iter().sum();
        let mut loads = [0.0; 4];
        for block in block_hashes() {
            loads[placement.disk_position_for_block(block).unwrap()] +=
                total_slots / f64::from(BLOCK_COUNT);
        }
        assert!((placement.wasted_weight + total_slots - 11.375).abs() < 0.01, "{clustering:?}");
        assert!(
            loads.iter().zip(slots).all(|(load, slots)| (load - slots).abs() < 0.2),
            "{clustering:?} {loads:?}"
        );
    }
    assert_eq!(approximate_common_factor(&[10.0, 20.0, 45.0], 1.0), 5.0);
}
