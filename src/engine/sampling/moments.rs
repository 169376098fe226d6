//! Computes means, variances and normal confidence intervals for every aggregate of every group at
//! once. All the sampling methods but the adaptive one build their estimates from these types.
//!
//! A *cell* is one aggregate of one group. Each cell has both a sum and a count, so that `AVG` can
//! be estimated as their ratio.

use std::collections::BTreeMap;

use crate::query::{
    GroupByTable, IntervalEstimate, PartialResult, Plan, UnreadEntriesEstimate,
    z_score_for_confidence,
};

/// Two numbers about one aggregate of one group: one for its sum, at [`SUM`], and one for its
/// count, at [`COUNT`].
pub type SumCountPair = [f64; 2];
/// The index of the sum in a [`SumCountPair`].
pub const SUM: usize = 0;
/// The index of the count in a [`SumCountPair`].
pub const COUNT: usize = 1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct GroupAggregateIndex {
    group: usize,
    aggregate: usize,
}

/// The sum and the count of each cell (one aggregate of one group) that has any rows.
#[derive(Clone, Default)]
pub struct GroupAggregateTotals(BTreeMap<GroupAggregateIndex, SumCountPair>);

impl GroupAggregateTotals {
    /// Copies the totals of `groups`. Each group is identified by its index in `all_groups`, to
    /// which it is added if it is missing.
    pub fn from_groups(groups: &GroupByTable, all_groups: &mut GroupByTable) -> Self {
        let mut totals = BTreeMap::new();
        for group in groups.iter() {
            let group_index = all_groups.find_or_insert(group.key);
            for (aggregate, state) in group.aggregate_states.iter().enumerate() {
                let total = state.sum_and_count();
                let cell = GroupAggregateIndex { group: group_index, aggregate };
                totals.insert(cell, [total.sum_f64(), total.count as f64]);
            }
        }
        Self(totals)
    }

    /// Adds `weight` to both the sum and the count of each cell (one aggregate of one group) that
    /// `other` has rows in.
    pub fn add_constant_where_other_has_rows(&mut self, other: &Self, weight: f64) {
        for cell in other.0.keys() {
            let total = self.0.entry(*cell).or_default();
            total[SUM] += weight;
            total[COUNT] += weight;
        }
    }

    /// Adds the totals of `other`, multiplied by `weight`.
    pub fn add_weighted(&mut self, other: &Self, weight: f64) {
        for (cell, [sum, count]) in &other.0 {
            let total = self.0.entry(*cell).or_default();
            total[SUM] += weight * sum;
            total[COUNT] += weight * count;
        }
    }
}

/// The running sums from which the mean, variance and covariance of one aggregate of one group are
/// computed.
#[derive(Clone, Copy, Default)]
struct MomentSums {
    sum_of_values: SumCountPair,
    sum_of_squares: SumCountPair,
    /// The total, over all the independent estimates, of the estimated sum times the estimated
    /// count.
    sum_of_cross_products: f64,
}

/// Accumulates replicates: independent estimates of the same totals, such as random descents.
#[derive(Default)]
pub struct ReplicateEstimates {
    count: f64,
    moments_by_group_aggregate: BTreeMap<GroupAggregateIndex, MomentSums>,
}

impl ReplicateEstimates {
    /// Adds one replicate, whose estimate is `totals` multiplied by `weight`.
    pub fn add(&mut self, totals: &GroupAggregateTotals, weight: f64) {
        self.count += 1.0;
        for (cell, total) in &totals.0 {
            let moments = self.moments_by_group_aggregate.entry(*cell).or_default();
            let replicate = total.map(|value| value * weight);
            for (index, value) in replicate.into_iter().enumerate() {
                moments.sum_of_values[index] += value;
                moments.sum_of_squares[index] += value * value;
            }
            moments.sum_of_cross_products += replicate[SUM] * replicate[COUNT];
        }
    }

    /// Returns the covariance of the means of two quantities, given the sum of their products and
    /// the sum of each. With the same quantity twice, that is the variance of its mean.
    fn covariance_of_means(&self, products: f64, first_sum: f64, second_sum: f64) -> f64 {
        if self.count < 2.0 {
            // One replicate has no sample variance, so its own square serves as a cautious value.
            return products;
        }
        (products - first_sum * second_sum / self.count) / (self.count * (self.count - 1.0))
    }
}

#[derive(Clone, Copy, Default)]
struct GroupAggregateEstimate {
    total: SumCountPair,
    variance: SumCountPair,
    /// The covariance of the estimated sum and the estimated count.
    covariance: f64,
}

/// An estimate of the totals of every aggregate of every group, with their variances. It is built
/// as a sum of independent parts, so the parts' variances add up too.
#[derive(Default)]
pub struct TotalsEstimate(BTreeMap<GroupAggregateIndex, GroupAggregateEstimate>);

impl TotalsEstimate {
    /// Adds totals that are known exactly, and so have no variance.
    pub fn add_exact(&mut self, totals: &GroupAggregateTotals) {
        for (cell, [sum, count]) in &totals.0 {
            let estimate = self.0.entry(*cell).or_default();
            estimate.total[SUM] += sum;
            estimate.total[COUNT] += count;
        }
    }

    /// Adds the Horvitz-Thompson estimate for a unit that was sampled with this inclusion
    /// probability, independently of all other units.
    pub fn add_sampled_unit(&mut self, totals: &GroupAggregateTotals, probability: f64) {
        for (cell, total) in &totals.0 {
            if *total == [0.0; 2] {
                continue;
            }
            let estimate = self.0.entry(*cell).or_default();
            let [sum, count] = total.map(|value| value / probability);
            estimate.total[SUM] += sum;
            estimate.total[COUNT] += count;
            estimate.variance[SUM] += (1.0 - probability) * sum * sum;
            estimate.variance[COUNT] += (1.0 - probability) * count * count;
            estimate.covariance += (1.0 - probability) * sum * count;
        }
    }

    /// Widens the intervals to allow for changes that the sample missed, since a sample that saw
    /// few changes or none underestimates their variance.
    ///
    /// By the rule of three, if `n` sampled directories show no change, about `3 / n` of the unread
    /// ones may still have changed completely. `unread` holds the old totals of the unread
    /// directories, and `sample_sizes` holds `n` for each cell.
    pub fn widen_for_missed_changes(
        &mut self,
        unread: &GroupAggregateTotals,
        sample_sizes: &GroupAggregateTotals,
    ) {
        for (cell, unread_total) in &unread.0 {
            let estimate = self.0.entry(*cell).or_default();
            let sample_size = sample_sizes.0.get(cell).map_or(0.0, |sizes| sizes[SUM]);
            for (variance, value) in estimate.variance.iter_mut().zip(unread_total) {
                *variance += (3.0 * value / (sample_size + 3.0)).powi(2);
            }
        }
    }

    /// Adds the mean of the replicates, and the variance of that mean.
    pub fn add_mean_of_replicates(&mut self, replicates: &ReplicateEstimates) {
        for (
            cell,
            MomentSums {
                sum_of_values: values,
                sum_of_squares: squares,
                sum_of_cross_products: products,
            },
        ) in &replicates.moments_by_group_aggregate
        {
            let estimate = self.0.entry(*cell).or_default();
            for index in [SUM, COUNT] {
                let variance =
                    replicates.covariance_of_means(squares[index], values[index], values[index]);
                estimate.total[index] += values[index] / replicates.count;
                estimate.variance[index] += variance.max(0.0);
            }
            estimate.covariance +=
                replicates.covariance_of_means(*products, values[SUM], values[COUNT]);
        }
    }

    /// Gives each group of `partial`, which holds what was read, an estimate of the unread rest
    /// with a normal confidence interval. The sample variance says nothing about an aggregate for
    /// which the sample found no rows, so its interval is left unbounded.
    pub fn attach_unread_estimates(&self, partial: &mut PartialResult, plan: &Plan) {
        partial.mark_stopped_early();
        let groups = &mut partial.groups;
        let z_score = z_score_for_confidence(plan.budget.sampling.confidence);
        // A group for a directory or for a node comes from this node alone. The sample has seen
        // those that matter, so it adds no uncertainty to the groups of other nodes.
        if plan.has_one_group_per_directory() || plan.groups_by_node() {
            groups.rule_out_unsampled_groups();
        }
        for (cell, estimate) in &self.0 {
            let read = groups.aggregate_states_mut(cell.group)[cell.aggregate].sum_and_count();
            let estimate_unread = |index: usize, read_total: f64| {
                let mean = estimate.total[index] - read_total;
                let margin = z_score * estimate.variance[index].sqrt();
                if margin > 0.0 {
                    IntervalEstimate { mean, lower_margin: margin, upper_margin: margin }
                } else {
                    IntervalEstimate { mean, ..IntervalEstimate::UNKNOWN }
                }
            };
            groups.estimates_for_unread_entries_mut(cell.group)[cell.aggregate] =
                UnreadEntriesEstimate {
                    sum: estimate_unread(SUM, read.sum_f64()),
                    count: estimate_unread(COUNT, read.count as f64),
                    covariance: z_score * z_score * estimate.covariance,
                };
        }
    }
}
