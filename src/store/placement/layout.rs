//! Decides which nodes store the copies of each record and block.
//!
//! Each layout is computed from the one before it. Nodes keep their slots, except for those that
//! they must gain or lose, so a change of weights moves little data.

use std::collections::BTreeMap;
use std::ops::Range;

use super::fitting::{fair_shares, fit_relative_slot_counts};
use super::slot_table::{PlacementHash, SlotAssignments, SlotTable};
use crate::cluster::membership::MAX_REPLICAS;

/// The number of slots in the table that places blocks on nodes. It must be a prime.
const TABLE_SIZE: u32 = 1_048_573;
/// The number of slots that are taken in a new table, which leaves room to grow 230-fold.
const INITIAL_TAKEN_SLOTS: f64 = 4096.0;
/// With fewer taken slots than this, lookups are too slow, and with more the table is too full. In
/// either case all slots are assigned anew.
const ACCEPTABLE_TAKEN_SLOTS: Range<f64> = 32.0..0.9 * TABLE_SIZE as f64;

/// The bytes of a node's id.
type NodeIdBytes = [u8; 32];

/// Maps each record and block to its replicas, for one set of weights and one number of copies.
#[derive(Clone)]
pub struct ReplicaLayout {
    /// The nodes with their weights, sorted by id.
    nodes_with_weights: Vec<(NodeIdBytes, u64)>,
    replica_count: usize,
    /// The positions in `nodes` of those that are heavy enough to store a copy of everything.
    /// Lookups do not need their slots.
    full_copy_node_positions: Vec<u32>,
    slot_assignments: SlotAssignments,
    slot_table: SlotTable,
}

/// A node that stores only some of the blocks, and so needs slots.
struct SlottedNode {
    node_id: NodeIdBytes,
    weight: u64,
    /// The share of all blocks that the node should store.
    target_block_share: f64,
    /// The number of slots that gives it that share, relative to the other nodes.
    relative_slot_count: f64,
}

/// A change to the number of slots of one node.
struct SlotResize {
    owner: u64,
    new_count: f64,
    slot_count_delta: f64,
}

/// Returns the id under which a node owns slots.
fn slot_owner_id(node: &NodeIdBytes) -> u64 {
    xxhash_rust::xxh3::xxh3_64(node)
}

fn total_weight(nodes: &[(NodeIdBytes, u64)]) -> u128 {
    nodes.iter().map(|(_, weight)| u128::from(*weight)).sum()
}

impl Default for ReplicaLayout {
    fn default() -> Self {
        let assignments = SlotAssignments::new(TABLE_SIZE);
        let table = SlotTable::new(&assignments, std::iter::empty());
        Self {
            nodes_with_weights: Vec::new(),
            replica_count: 0,
            full_copy_node_positions: Vec::new(),
            slot_assignments: assignments,
            slot_table: table,
        }
    }
}

impl ReplicaLayout {
    /// Returns the layout after a series of changes. Each change gives the weights of all nodes,
    /// and the number of copies that is wanted.
    pub fn after_changes(
        &self,
        changes: impl Iterator<Item = (BTreeMap<NodeIdBytes, u64>, usize)>,
    ) -> Self {
        let mut next = self.clone();
        for (weights, copies) in changes {
            next.apply_change(&weights, copies);
        }
        let positioned = (0..).zip(&next.nodes_with_weights);
        let slotted =
            positioned.filter(|(position, _)| !next.full_copy_node_positions.contains(position));
        let owners = slotted.map(|(position, (node, _))| (position, slot_owner_id(node)));
        next.slot_table = SlotTable::new(&next.slot_assignments, owners);
        next
    }

    /// Updates everything but the lookup table for new weights and a new number of copies.
    fn apply_change(&mut self, weights: &BTreeMap<NodeIdBytes, u64>, copies: usize) {
        let with_weight = weights.iter().filter(|(_, weight)| **weight > 0);
        let new_nodes = with_weight.map(|(node, weight)| (*node, *weight)).collect();
        let old_nodes = std::mem::replace(&mut self.nodes_with_weights, new_nodes);
        let old_full_copy_nodes: Vec<NodeIdBytes> = self
            .full_copy_node_positions
            .iter()
            .map(|&position| old_nodes[position as usize].0)
            .collect();
        let mut freed_slots = Vec::new();
        for (node, _) in &old_nodes {
            if weights.get(node).is_none_or(|weight| *weight == 0) {
                self.slot_assignments.resize_owner_reusing_freed_slots(
                    slot_owner_id(node),
                    0.0,
                    &mut freed_slots,
                );
            }
        }
        self.replica_count = copies.clamp(1, MAX_REPLICAS).min(self.nodes_with_weights.len());

        let slotted = self.partition_full_copy_and_slotted();
        if slotted.is_empty() {
            self.slot_assignments = SlotAssignments::new(TABLE_SIZE);
            return;
        }
        let total_rate: f64 = slotted.iter().map(|node| node.relative_slot_count).sum();
        let scale = self.slot_scale_minimizing_movement(&slotted, &old_nodes, &old_full_copy_nodes);
        let scale = match scale {
            Some(scale) if self.is_used_slot_count_acceptable(scale * total_rate) => scale,
            _ => {
                self.slot_assignments = SlotAssignments::new(TABLE_SIZE);
                INITIAL_TAKEN_SLOTS / total_rate
            }
        };
        self.resize_slots(&slotted, scale, &mut freed_slots);
    }

    /// Updates which nodes store a copy of everything, and returns the others with their shares.
    fn partition_full_copy_and_slotted(&mut self) -> Vec<SlottedNode> {
        let weights: Vec<u64> = self.nodes_with_weights.iter().map(|(_, weight)| *weight).collect();
        let mut slotted = Vec::new();
        self.full_copy_node_positions.clear();
        for (position, share) in fair_shares(&weights, self.replica_count).into_iter().enumerate() {
            if share >= 1.0 {
                self.full_copy_node_positions.push(position as u32);
            } else {
                let (key, weight) = self.nodes_with_weights[position];
                slotted.push(SlottedNode {
                    node_id: key,
                    weight,
                    target_block_share: share,
                    relative_slot_count: 0.0,
                });
            }
        }
        let shares: Vec<f64> = slotted.iter().map(|node| node.target_block_share).collect();
        let rates = fit_relative_slot_counts(
            &shares,
            self.replica_count - self.full_copy_node_positions.len(),
        );
        for (node, rate) in slotted.iter_mut().zip(rates) {
            node.relative_slot_count = rate;
        }
        slotted
    }

    /// Chooses the factor that turns slot rates into numbers of slots, from the nodes whose weights
    /// have not changed. Returns `None` if there are no such nodes.
    ///
    /// The factor makes most of those nodes give slots to a node that grows, or take slots from one
    /// that shrinks, because blocks must move in that direction anyway.
    fn slot_scale_minimizing_movement(
        &self,
        slotted: &[SlottedNode],
        old_nodes: &[(NodeIdBytes, u64)],
        old_full_copy_nodes: &[NodeIdBytes],
    ) -> Option<f64> {
        let mut scales_with_shares = Vec::new();
        for node in slotted {
            let is_unchanged = old_nodes.binary_search(&(node.node_id, node.weight)).is_ok()
                && !old_full_copy_nodes.contains(&node.node_id);
            let scale = self.slot_assignments.slot_count(slot_owner_id(&node.node_id))
                / node.relative_slot_count;
            if is_unchanged && scale > 0.0 {
                scales_with_shares.push((scale, node.target_block_share));
            }
        }
        let has_cluster_grown = total_weight(&self.nodes_with_weights) > total_weight(old_nodes);
        weighted_quantile(scales_with_shares, if has_cluster_grown { 0.15 } else { 0.95 })
    }

    /// Returns whether the table works well with this many slots in use. Nodes that have come to
    /// store a copy of everything keep their unused slots, and those need room too.
    fn is_used_slot_count_acceptable(&self, used_slots: f64) -> bool {
        let slot_count = |&position: &u32| {
            self.slot_assignments
                .slot_count(slot_owner_id(&self.nodes_with_weights[position as usize].0))
        };
        let unused_slots: f64 = self.full_copy_node_positions.iter().map(slot_count).sum();
        ACCEPTABLE_TAKEN_SLOTS.contains(&used_slots)
            && used_slots + unused_slots < ACCEPTABLE_TAKEN_SLOTS.end
    }

    /// Gives each node its slot rate times `scale` in slots.
    fn resize_slots(&mut self, slotted: &[SlottedNode], scale: f64, freed_slots: &mut Vec<u32>) {
        let mut resizes = Vec::with_capacity(slotted.len());
        for node in slotted {
            let owner = slot_owner_id(&node.node_id);
            let new_count = node.relative_slot_count * scale;
            let growth = new_count - self.slot_assignments.slot_count(owner);
            resizes.push(SlotResize { owner, new_count, slot_count_delta: growth });
        }
        // The nodes that shrink go first, so that those which grow most can take over their slots.
        resizes.sort_by(|left, right| {
            let shrinking_first =
                (left.slot_count_delta > 0.0).cmp(&(right.slot_count_delta > 0.0));
            shrinking_first.then(right.slot_count_delta.total_cmp(&left.slot_count_delta))
        });
        for resize in resizes {
            self.slot_assignments.resize_owner_reusing_freed_slots(
                resize.owner,
                resize.new_count,
                freed_slots,
            );
        }
    }

    /// Returns the nodes with their weights, sorted by id.
    pub fn nodes_with_weights(&self) -> &[(NodeIdBytes, u64)] {
        &self.nodes_with_weights
    }

    /// Returns how many copies each record and block has, which is at most the number of nodes.
    pub fn replica_count(&self) -> usize {
        self.replica_count
    }

    /// Returns the positions in [`Self::nodes_with_weights`] of the replicas of a record or block.
    pub fn replica_positions(&self, hash: PlacementHash) -> impl Iterator<Item = usize> + use<> {
        let mut replicas = [u32::MAX; MAX_REPLICAS];
        let mut found = 0;
        // This adds a node unless it is a replica already, and returns whether there are then
        // enough.
        let mut add_replica = |node: u32| {
            if !replicas[..found].contains(&node) {
                replicas[found] = node;
                found += 1;
            }
            found == self.replica_count
        };
        let has_enough = self.replica_count == 0
            || self.full_copy_node_positions.iter().any(|&node| add_replica(node))
            || self.slot_table.probe_owners_until(hash, &mut add_replica);
        if !has_enough {
            // The block has passed the fractional slots of some very light nodes without stopping.
            for node in 0..self.nodes_with_weights.len() as u32 {
                if add_replica(node) {
                    break;
                }
            }
        }
        replicas.into_iter().take(self.replica_count).map(|node| node as usize)
    }
}

/// Returns the smallest value at or below which `fraction` of the total weight lies. The pairs are
/// each a value and its weight.
fn weighted_quantile(mut pairs: Vec<(f64, f64)>, fraction: f64) -> Option<f64> {
    pairs.sort_by(|(left, _), (right, _)| left.total_cmp(right));
    let mut weight_left = pairs.iter().map(|(_, weight)| weight).sum::<f64>() * fraction;
    for (value, weight) in pairs {
        weight_left -= weight;
        if weight_left <= 0.0 {
            return Some(value);
        }
    }
    None
}
