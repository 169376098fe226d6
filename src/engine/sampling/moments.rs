//! Means and variances of draws, for every aggregate of every group at once.

use std::collections::BTreeMap;

use crate::query::{Groups, IntervalEstimate, Partial, Plan, UnreadEstimate, normal_quantile};

/// A group's position, and an aggregate's.
type Cell = (usize, usize);

/// A sum and a count for each cell that has any rows.
#[derive(Clone, Default)]
pub struct Amounts(BTreeMap<Cell, [f64; 2]>);

impl Amounts {
    /// The tallies of `groups`, by where each group stands in `all`.
    pub fn of(groups: &Groups, all: &mut Groups) -> Self {
        let mut amounts = BTreeMap::new();
        for group in groups.iter() {
            let position = all.find_or_insert(group.key);
            for (aggregate, total) in
                group.states.iter().map(|tally| tally.sum_and_count()).enumerate()
            {
                amounts.insert((position, aggregate), [total.sum_f64(), total.count as f64]);
            }
        }
        Self(amounts)
    }

    /// Adds `weight` to both sides of each cell that `other` has.
    pub fn add_presence(&mut self, other: &Self, weight: f64) {
        for cell in other.0.keys() {
            let held = self.0.entry(*cell).or_default();
            *held = held.map(|held| held + weight);
        }
    }

    pub fn add(&mut self, other: &Self, weight: f64) {
        for (cell, [sum, count]) in &other.0 {
            let held = self.0.entry(*cell).or_default();
            *held = [held[0] + weight * sum, held[1] + weight * count];
        }
    }
}

/// Sums of the powers and the product of a cell's sum and count, over draws.
#[derive(Clone, Copy, Default)]
struct Powers {
    first: [f64; 2],
    second: [f64; 2],
    product: f64,
}

/// Independent draws, each an estimate of the same totals.
#[derive(Default)]
pub struct Draws {
    count: f64,
    cells: BTreeMap<Cell, Powers>,
}

impl Draws {
    pub fn add(&mut self, draw: &Amounts, weight: f64) {
        self.count += 1.0;
        for (cell, amounts) in &draw.0 {
            let (powers, draw) =
                (self.cells.entry(*cell).or_default(), amounts.map(|amount| amount * weight));
            for (side, amount) in draw.into_iter().enumerate() {
                powers.first[side] += amount;
                powers.second[side] += amount * amount;
            }
            powers.product += draw[0] * draw[1];
        }
    }
}

/// An estimate of totals, as a sum of independent parts.
#[derive(Default)]
pub struct Estimate(BTreeMap<Cell, Powers>);

impl Estimate {
    /// Adds totals that were read whole.
    pub fn add_exact(&mut self, amounts: &Amounts) {
        for (cell, [sum, count]) in &amounts.0 {
            let held = &mut self.0.entry(*cell).or_default().first;
            *held = [held[0] + sum, held[1] + count];
        }
    }

    /// Adds amounts that had this chance of being read, independently of any others.
    pub fn add_drawn(&mut self, amounts: &Amounts, chance: f64) {
        for (cell, amounts) in amounts.0.iter().filter(|(_, amounts)| **amounts != [0.0; 2]) {
            let (held, [sum, count]) =
                (self.0.entry(*cell).or_default(), amounts.map(|amount| amount / chance));
            held.first = [held.first[0] + sum, held.first[1] + count];
            held.second[0] += (1.0 - chance) * sum * sum;
            held.second[1] += (1.0 - chance) * count * count;
            held.product += (1.0 - chance) * sum * count;
        }
    }

    /// A sample that met few changes, or none, underrates their variance. By the rule of three, a few
    /// draws' worth of what is unread may have changed beyond recognition.
    pub fn allow_for_unmet_changes(&mut self, unread: &Amounts, draws: &Amounts) {
        for (cell, amounts) in &unread.0 {
            let (held, draws) =
                (self.0.entry(*cell).or_default(), draws.0.get(cell).map_or(0.0, |draws| draws[0]));
            for (variance, amount) in held.second.iter_mut().zip(amounts) {
                *variance += (3.0 * amount / (draws + 3.0)).powi(2);
            }
        }
    }

    /// Adds the mean of the draws, with their sample variance over their number.
    pub fn add_mean(&mut self, draws: &Draws) {
        let n = draws.count;
        // One draw has no sample variance. Its own square is the cautious stand-in.
        let covariance = |both: f64, a: f64, b: f64| {
            if n < 2.0 { both } else { (both - a * b / n) / (n * (n - 1.0)) }
        };
        for (cell, Powers { first, second, product }) in &draws.cells {
            let held = self.0.entry(*cell).or_default();
            for side in 0..2 {
                held.first[side] += first[side] / n;
                held.second[side] += covariance(second[side], first[side], first[side]).max(0.0);
            }
            held.product += covariance(*product, first[0], first[1]);
        }
    }

    /// Gives each group its guess at what was not seen, with a normal interval.
    /// The paper's variance says nothing of a cell that the sample never met, so that is left open.
    pub fn apply(&self, seen: &mut Partial, plan: &Plan) {
        seen.mark_stopped_early();
        let (groups, deviations) =
            (&mut seen.groups, normal_quantile(plan.budget.sampling.confidence));
        // Rows for directories and for nodes are this node's own, and it has met the ones that count.
        if plan.directory_depth().is_some() || plan.groups_by_node() {
            groups.rule_out_unsampled_groups();
        }
        for (&(position, aggregate), Powers { first, second, product }) in &self.0 {
            let seen = groups.states_mut(position)[aggregate].sum_and_count();
            let guess = |side: usize, seen: f64| {
                let reach = deviations * second[side].sqrt();
                if reach > 0.0 {
                    IntervalEstimate {
                        mean: first[side] - seen,
                        lower_margin: reach,
                        upper_margin: reach,
                    }
                } else {
                    IntervalEstimate { mean: first[side] - seen, ..IntervalEstimate::UNKNOWN }
                }
            };
            let (sum, count) = (guess(0, seen.sum_f64()), guess(1, seen.count as f64));
            groups.unread_estimates_mut(position)[aggregate] =
                UnreadEstimate { sum, count, covariance: deviations * deviations * product };
        }
    }
}
