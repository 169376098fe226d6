//! Computes how many slots each node needs, so that it stores its fair share of replicated blocks.
//!
//! A block goes to the first few distinct nodes that it meets. A large node cannot take two copies
//! of one block, so with slots in plain proportion to weights the small nodes would be overfilled.
//!
//! All nodes must compute the same numbers. So this uses only addition, subtraction, multiplication
//! and division, whose results IEEE 754 fixes, and the order of those operations must not change.

use crate::cluster::membership::MAX_REPLICAS;

/// If no node stores more than this share of the blocks, a first-order formula is accurate enough.
const MAX_SHARE_WITHOUT_ITERATIVE_FITTING: f64 = 0.05;
const MAX_FITTING_ROUNDS: usize = 60;
/// Fitting stops once no node's share is off by more than this relative error.
const FITTING_TOLERANCE: f64 = 1e-4;

/// Returns the share of all blocks that each node should store. Shares are in proportion to
/// weights, except that no node can store more than one copy of every block.
pub fn fair_shares(weights: &[u64], copies: usize) -> Vec<f64> {
    let mut uncapped = weights.to_vec();
    uncapped.sort_unstable();
    let mut copies_left = copies as u128;
    let mut weight_left: u128 = weights.iter().copied().map(u128::from).sum();
    // The heaviest node is capped at a whole copy for as long as its proportional share would reach
    // one.
    while let Some(capped) = uncapped
        .pop_if(|weight| copies_left > 0 && u128::from(*weight) * copies_left >= weight_left)
    {
        copies_left -= 1;
        weight_left -= u128::from(capped);
    }
    let share = |weight: &u64| match uncapped.last() {
        Some(heaviest) if weight <= heaviest => {
            (u128::from(*weight) * copies_left) as f64 / weight_left as f64
        }
        _ => 1.0,
    };
    weights.iter().map(share).collect()
}

/// Returns the relative numbers of slots that give the nodes these shares of the blocks. Each share
/// must be below 1, and together they must add up to `copies`.
pub fn fit_relative_slot_counts(shares: &[f64], copies: usize) -> Vec<f64> {
    let correction = (copies as f64 - 1.0) / (2.0 * copies as f64);
    let mut rates: Vec<f64> =
        shares.iter().map(|share| share * (1.0 + correction * share)).collect();
    let needs_fitting =
        copies > 1 && shares.iter().any(|&share| share > MAX_SHARE_WITHOUT_ITERATIVE_FITTING);
    if !needs_fitting {
        return rates;
    }
    for _ in 0..MAX_FITTING_ROUNDS {
        let actual_shares = shares_from_relative_slot_counts(&rates, copies);
        let mut worst_error: f64 = 0.0;
        for ((wanted, actual), rate) in shares.iter().zip(actual_shares).zip(&mut rates) {
            // The rate is corrected by the ratio of the odds, because a share near 1 hardly
            // responds to its rate. Only part of the correction is applied, so that the fitting
            // does not oscillate.
            let odds_ratio = (wanted / actual) * (1.0 - actual).max(1e-9) / (1.0 - wanted);
            *rate *= (1.0 + 3.0 * odds_ratio) / (3.0 + odds_ratio);
            worst_error = worst_error.max((wanted / actual - 1.0).abs());
        }
        if worst_error < FITTING_TOLERANCE {
            break;
        }
    }
    rates
}

/// The probabilities that a block has met exactly 0, 1, 2 and so on of some set of nodes.
type ProbedNodeCountDistribution = [f64; MAX_REPLICAS];

/// Adds one node to the set that a distribution describes, given the probability that it is not yet
/// met.
fn distribution_with_added_node(
    distribution: &ProbedNodeCountDistribution,
    unmet: f64,
) -> ProbedNodeCountDistribution {
    std::array::from_fn(|count| {
        let if_met = if count > 0 { distribution[count - 1] * (1.0 - unmet) } else { 0.0 };
        distribution[count] * unmet + if_met
    })
}

/// Returns, for each node, the probability that it is among the first `copies` nodes that a block
/// meets.
///
/// A block meets each node after a random time, which is exponential with the node's rate. This
/// integrates over the logarithm of that time, for which even steps are very accurate.
fn shares_from_relative_slot_counts(rates: &[f64], copies: usize) -> Vec<f64> {
    let empty_set: ProbedNodeCountDistribution = std::array::from_fn(|count| f64::from(count == 0));
    let mut time = 1e-4 / rates.iter().sum::<f64>();
    let mut shares = vec![0.0; rates.len()];
    loop {
        let unmet: Vec<f64> = rates.iter().map(|rate| exp_of_negative(rate * time)).collect();
        let mut before_node = Vec::with_capacity(rates.len());
        let mut earlier_nodes = empty_set;
        for &node_unmet in &unmet {
            before_node.push(earlier_nodes);
            earlier_nodes = distribution_with_added_node(&earlier_nodes, node_unmet);
        }
        let mut later_nodes = empty_set;
        for node in (0..rates.len()).rev() {
            // A node gets a copy if it is met at this time, and fewer than `copies` others were met
            // first.
            let with_earlier_met = |count: usize| {
                before_node[node][count] * later_nodes[..copies - count].iter().sum::<f64>()
            };
            let has_copy_left: f64 = (0..copies).map(with_earlier_met).sum();
            shares[node] += rates[node] * time * unmet[node] * has_copy_left;
            later_nodes = distribution_with_added_node(&later_nodes, unmet[node]);
        }
        time *= 1.4;
        let still_searching: f64 = later_nodes[..copies].iter().sum();
        if still_searching < 1e-9 || !time.is_finite() {
            let scale = copies as f64 / shares.iter().sum::<f64>();
            return shares.iter().map(|share| share * scale).collect();
        }
    }
}

/// Approximates e to the power of `-x`. The standard library's `exp` may differ between platforms.
fn exp_of_negative(x: f64) -> f64 {
    // A Taylor series gives the 1024th root of the result, which is then squared ten times.
    let small = x.min(64.0) / 1024.0;
    let root = 1.0 - small * (1.0 - small / 2.0 * (1.0 - small / 3.0));
    (0..10).fold(root, |power, _| power * power)
}
