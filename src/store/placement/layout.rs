//! Which nodes hold the copies of a block.
//!
//! Each layout is made from the one before, so that all slots stay where they are but for those
//! that must come or go.

use std::collections::BTreeMap;

use super::fitting::{fair_shares, fit_slot_rates};
use super::slot_table::{PlacementHash, SlotAssignments, SlotTable};

pub const MAX_REPLICAS: usize = 7;
const PRIME: u32 = 1_048_573;
/// The labels of a new table, which leave room to grow 230-fold.
const FIRST_LABELS: f64 = 4096.0;
/// Outside this, a table is too slow or too full, and all are labelled anew.
const LABELS: std::ops::Range<f64> = 32.0..0.9 * PRIME as f64;

type Node = [u8; 32];

#[derive(Clone)]
pub struct ReplicaLayout {
    /// In order, each with its weight.
    nodes: Vec<(Node, u64)>,
    copies: usize,
    /// The positions of those that hold everything, and so need no slots.
    full: Vec<u32>,
    labels: SlotAssignments,
    table: SlotTable,
}

fn owner(node: &Node) -> u64 {
    xxhash_rust::xxh3::xxh3_64(node)
}

impl Default for ReplicaLayout {
    fn default() -> Self {
        let labels = SlotAssignments::new(PRIME);
        let table = SlotTable::new(&labels, std::iter::empty());
        Self { nodes: Vec::new(), copies: 0, full: Vec::new(), labels, table }
    }
}

impl ReplicaLayout {
    /// The layout after several changes, each to these weights and at most so many copies.
    pub fn after_changes(&self, steps: impl Iterator<Item = (BTreeMap<Node, u64>, usize)>) -> Self {
        let mut next = self.clone();
        steps.for_each(|(weights, copies)| next.change(&weights, copies));
        let probed = (0..).zip(&next.nodes).filter(|(at, _)| !next.full.contains(at));
        next.table = SlotTable::new(&next.labels, probed.map(|(at, (node, _))| (at, owner(node))));
        next
    }

    fn change(&mut self, weights: &BTreeMap<Node, u64>, copies: usize) {
        let nodes = weights.iter().filter(|(_, weight)| **weight > 0);
        let old = std::mem::replace(
            &mut self.nodes,
            nodes.map(|(node, weight)| (*node, *weight)).collect(),
        );
        let mut freed = Vec::new();
        for (node, _) in old.iter().filter(|(node, _)| weights.get(node).is_none_or(|it| *it == 0))
        {
            self.labels.resize_reusing(owner(node), 0.0, &mut freed);
        }
        self.copies = copies.clamp(1, MAX_REPLICAS).min(self.nodes.len());
        let shares = fair_shares(
            &self.nodes.iter().map(|(_, weight)| *weight).collect::<Vec<_>>(),
            self.copies,
        );
        let (full, probed): (Vec<_>, Vec<_>) =
            (0..).zip(shares).partition(|(_, share)| *share >= 1.0);
        let was_full: Vec<Node> = self.full.iter().map(|&at| old[at as usize].0).collect();
        self.full = full.iter().map(|(at, _)| *at).collect();
        if probed.is_empty() {
            return self.labels = SlotAssignments::new(PRIME);
        }
        let shares: Vec<f64> = probed.iter().map(|(_, share)| *share).collect();
        let rates = fit_slot_rates(&shares, self.copies - full.len());
        let probed: Vec<_> = probed.iter().map(|(at, _)| &self.nodes[*at as usize]).collect();

        // Only the ratios of the rates are given. Their scale is chosen so that most of the
        // other nodes give slots to one that grows, or take them from one that shrinks: the way that
        // blocks must go in any case.
        let kept = (0..probed.len()).filter(|&at| {
            old.binary_search(probed[at]).is_ok() && !was_full.contains(&probed[at].0)
        });
        let scales =
            kept.map(|at| (self.labels.slot_count(owner(&probed[at].0)) / rates[at], shares[at]));
        let total: f64 = rates.iter().sum();
        let sum = |nodes: &[(Node, u64)]| {
            nodes.iter().map(|(_, weight)| u128::from(*weight)).sum::<u128>()
        };
        let share = if sum(&self.nodes) > sum(&old) { 0.15 } else { 0.95 };
        let scale = quantile(scales.filter(|(scale, _)| *scale > 0.0).collect(), share);
        let idle = self
            .full
            .iter()
            .map(|&at| self.labels.slot_count(owner(&self.nodes[at as usize].0)))
            .sum::<f64>();
        let scale = scale
            .filter(|scale| LABELS.contains(&(scale * total)) && scale * total + idle < LABELS.end);
        if scale.is_none() {
            self.labels = SlotAssignments::new(PRIME);
        }
        let scale = scale.unwrap_or(FIRST_LABELS / total);
        let dues = probed.iter().zip(rates).map(|((node, _), rate)| (owner(node), rate * scale));
        let mut dues: Vec<_> =
            dues.map(|(owner, due)| (due - self.labels.slot_count(owner), owner, due)).collect();
        // Those that shrink first, and then those that grow most.
        dues.sort_by(|a, b| (a.0 > 0.0).cmp(&(b.0 > 0.0)).then(b.0.total_cmp(&a.0)));
        dues.into_iter()
            .for_each(|(_, owner, due)| self.labels.resize_reusing(owner, due, &mut freed));
    }

    pub fn nodes(&self) -> &[(Node, u64)] {
        &self.nodes
    }

    pub fn replica_count(&self) -> usize {
        self.copies
    }

    /// The positions in [`Self::nodes`] of the block's holders.
    pub fn replicas(&self, block: PlacementHash) -> impl Iterator<Item = usize> + use<> {
        let (mut holders, mut count) = ([u32::MAX; MAX_REPLICAS], 0);
        let mut is_enough = |node: u32| {
            if !holders[..count].contains(&node) {
                (holders[count], count) = (node, count + 1);
            }
            count == self.copies
        };
        let mut is_done = self.copies == 0 || self.full.iter().any(|&node| is_enough(node));
        if !is_done {
            self.table.probe(block, |node| {
                is_done = is_enough(node);
                is_done
            });
        }
        // It has passed every slot of some very light nodes.
        let _ = is_done || (0..self.nodes.len() as u32).any(is_enough);
        holders.into_iter().take(self.copies).map(|node| node as usize)
    }
}

/// Of values with weights.
fn quantile(mut values: Vec<(f64, f64)>, share: f64) -> Option<f64> {
    values.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut left = values.iter().map(|(_, weight)| weight).sum::<f64>() * share;
    let middle = values.iter().find(|(_, weight)| {
        left -= weight;
        left <= 0.0
    });
    middle.map(|(value, _)| *value)
}
