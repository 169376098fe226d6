//! Combines the rounds of a sample into one estimate and confidence interval for each aggregate of
//! each group.
//!
//! A round's own estimate is the exact total of all earlier rounds, plus what it read divided by
//! its inclusion probability. That is unbiased however the earlier rounds steered it (Des Raj's
//! estimator, 1956). The rounds' errors are therefore uncorrelated, and any weighted mean of their
//! estimates has a known variance.

use indexmap::IndexMap;

use super::systematic::{SampleInclusion, UnitKind};
use super::task_totals::{Subtotal, TaskTotals};
use crate::engine::sampling::moments::{COUNT, SUM, SumCountPair};
use crate::query::{
    ContributionKnownWithoutStat, GroupByTable, GroupKeys, IntervalEstimate, Plan,
    UnreadEntriesEstimate, is_never_negative, z_score_for_confidence,
};

/// How many times larger than the mean sampled unit an unsampled outlier is assumed to be, for each
/// [`UnitKind`], in a sum and in a count. These values keep the intervals' coverage above 90% on
/// source trees, where one deep directory of generated headers can hold a third of the bytes.
const OUTLIER_FACTORS: [SumCountPair; 2] = [[1800.0, 350.0], [5000.0, 10.0]];

/// The running totals from which one quantity is estimated over the rounds.
#[derive(Clone, Copy, Default)]
struct RoundTotals {
    /// The exact total of what the finished rounds read.
    earlier_rounds_total: f64,
    /// The exact total of what the current round has read.
    this_round_exact_total: f64,
    /// The total of what the current round has read, with each value divided by its inclusion
    /// probability.
    this_round_inverse_probability_total: f64,
    /// The sum of the finished rounds' estimates, each multiplied by the weight of its round.
    weighted_sum_of_estimates: f64,
}

impl RoundTotals {
    fn exact_total(&self) -> f64 {
        self.earlier_rounds_total + self.this_round_exact_total
    }

    fn end_round(&mut self, round_weight: f64) {
        self.weighted_sum_of_estimates +=
            round_weight * (self.earlier_rounds_total + self.this_round_inverse_probability_total);
        self.earlier_rounds_total += self.this_round_exact_total;
        self.this_round_exact_total = 0.0;
        self.this_round_inverse_probability_total = 0.0;
    }
}

/// The randomly selected directories, or files, that added rows to one aggregate of one group.
#[derive(Clone, Copy, Default)]
struct SampledUnits {
    count: f64,
    /// The sum of the units' absolute contributions, each multiplied by the weight of its round.
    weighted_absolute_total: SumCountPair,
}

/// The statistics of one aggregate of one group. Each array has an element for the sum and one for
/// the count, except `units`.
#[derive(Clone, Copy, Default)]
struct GroupAggregateStats {
    sum_and_count_totals: [RoundTotals; 2],
    /// The sum of the rounds' variances, each multiplied by the squared weight of its round.
    variance: SumCountPair,
    /// The covariance of the sum and the count, weighted like `variance`.
    sum_count_covariance: f64,
    /// The largest contribution of one randomly selected directory or file, multiplied by the
    /// weight of its round.
    largest_unit_contribution: SumCountPair,
    /// The sampled units of each [`UnitKind`].
    sampled_units_by_kind: [SampledUnits; 2],
}

impl GroupAggregateStats {
    fn add(&mut self, values: SumCountPair, inclusion: SampleInclusion) {
        for (totals, value) in self.sum_and_count_totals.iter_mut().zip(values) {
            totals.this_round_exact_total += value;
            totals.this_round_inverse_probability_total += value / inclusion.probability;
        }
    }

    /// Adds one primary unit to the variance, given the contribution of the unit selected next.
    /// Systematic sampling spreads its units evenly, so only the differences between neighbours are
    /// noise. This is the successive difference estimator of the variance.
    fn add_unit_to_variance(
        &mut self,
        unit: UnitContribution,
        next_values: SumCountPair,
        round_weight: f64,
    ) {
        let [sum, count] = unit.scaled_sum_and_count;
        let [next_sum, next_count] = next_values;
        let squared_weight = round_weight * round_weight;
        self.variance[SUM] += squared_weight * sum * (sum - next_sum);
        self.variance[COUNT] += squared_weight * count * (count - next_count);
        self.sum_count_covariance +=
            squared_weight * (sum * count - (sum * next_count + count * next_sum) / 2.0);

        let units = &mut self.sampled_units_by_kind[unit.kind as usize];
        units.count += 1.0;
        for (index, magnitude) in [(SUM, sum.abs()), (COUNT, count)] {
            units.weighted_absolute_total[index] += round_weight * magnitude;
            self.largest_unit_contribution[index] =
                self.largest_unit_contribution[index].max(round_weight * magnitude);
        }
    }

    /// Returns how much an outlier that the sample missed might add to the sum or the count, given
    /// the estimated size of the unread rest. `is_kind_unread` says for each [`UnitKind`] whether
    /// any unit of that kind is left.
    fn outlier_allowance(&self, index: usize, unread_size: f64, is_kind_unread: [bool; 2]) -> f64 {
        let kinds = [UnitKind::Directory, UnitKind::File].into_iter();
        let kinds = kinds.filter(|&kind| is_kind_unread[kind as usize]);
        let sampled_total: f64 = kinds
            .clone()
            .map(|kind| self.sampled_units_by_kind[kind as usize].weighted_absolute_total[index])
            .sum();
        let mut allowance = 0.0;
        for kind in kinds {
            let units = self.sampled_units_by_kind[kind as usize];
            if sampled_total == 0.0 {
                allowance += unread_size;
            } else if units.count > 0.0 {
                // The names of all files are known when they are sampled, so a missed file is
                // assumed to double the rest at most.
                let max_ratio = if kind == UnitKind::File { 1.0 } else { f64::INFINITY };
                let ratio = (OUTLIER_FACTORS[kind as usize][index] / units.count).min(max_ratio);
                allowance +=
                    unread_size * (units.weighted_absolute_total[index] / sampled_total * ratio);
            }
        }
        allowance
    }
}

/// What one directory or file that the current round selected at random adds to one aggregate of
/// one group, scaled for computing the variance.
#[derive(Clone, Copy)]
struct UnitContribution {
    kind: UnitKind,
    scaled_sum_and_count: SumCountPair,
}

/// Describes the part of the tree that has yet to be read.
#[derive(Clone, Copy)]
pub struct UnreadWork<'a> {
    /// Returns whether an unread directory may hold rows of the group with this key.
    pub has_unread_dirs_for_group: &'a dyn Fn(&[u8]) -> bool,
    /// Whether there may be groups that the sample has not found.
    pub may_hold_unseen_groups: bool,
    /// Whether any directory is unread.
    pub has_dirs: bool,
    /// The number of listed entries whose attributes have not been fetched.
    pub unfetched_entry_count: u64,
}

/// The sum or the count of one aggregate of one group, and what is known about its unread part.
struct QuantityToEstimate<'a> {
    group_aggregate_stats: &'a GroupAggregateStats,
    /// Either [`SUM`] or [`COUNT`].
    sum_or_count_index: usize,
    /// The exact total over the rows that have been read completely.
    fully_read_rows_total: f64,
    /// Whether an entry's name alone tells what it adds.
    is_known_from_names: bool,
    has_unread_dirs: bool,
    has_pending_entries: bool,
    /// The margins to use if the sample found no rows for this aggregate and group.
    interval_if_no_rows_sampled: IntervalEstimate,
}

/// Accumulates the results of all sampling rounds, and estimates what the unread entries add to
/// each aggregate of each group.
pub struct MultiRoundEstimator {
    /// Maps group keys to indexes. The groups' own totals are not used.
    group_indexes: GroupByTable,
    aggregate_count: usize,
    /// Whether a row also counts towards the groups of the directories above it, as in `du`.
    rolls_up_to_ancestor_dirs: bool,
    /// For each group in turn, the statistics of each aggregate.
    stats_by_group_and_aggregate: Vec<GroupAggregateStats>,
    /// For each group, the number of its entries whose attributes have yet to be fetched. It is
    /// kept only if names tell which group an entry is in.
    unfetched_count_by_group: Vec<i64>,
    /// What each directory or file sampled in the current round contributed, keyed by the index
    /// into `stats_by_group_and_aggregate` and the id of that sampling unit.
    this_round_unit_contributions:
        IndexMap<(usize, u64), UnitContribution, foldhash::fast::RandomState>,
    /// The number of names in the tree, which is estimated like any other total.
    name_count_totals: RoundTotals,
    total_round_weight: f64,
    /// The most rows that one sampled directory or file could have stood for, multiplied by the
    /// weight of its round.
    max_weighted_rows_per_unit: f64,
    /// The most rows that one directory or file sampled in the current round could have stood for.
    round_max_rows_per_unit: f64,
}

impl MultiRoundEstimator {
    pub fn new(plan: &Plan) -> Self {
        let keys = plan.grouping.as_ref().map(|grouping| &grouping.keys);
        Self {
            group_indexes: GroupByTable::default(),
            aggregate_count: plan.aggregates().len(),
            rolls_up_to_ancestor_dirs: matches!(keys, Some(GroupKeys::Directories { .. })),
            stats_by_group_and_aggregate: Vec::new(),
            unfetched_count_by_group: Vec::new(),
            this_round_unit_contributions: IndexMap::default(),
            name_count_totals: RoundTotals::default(),
            total_round_weight: 0.0,
            max_weighted_rows_per_unit: 0.0,
            round_max_rows_per_unit: 0.0,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.group_indexes.memory_bytes()
            + size_of_val(&self.stats_by_group_and_aggregate[..])
            + self.this_round_unit_contributions.len() * 48
    }

    /// Adds what one task of the current round found.
    pub fn add_task_totals(&mut self, totals: &TaskTotals) {
        self.name_count_totals.this_round_exact_total += totals.listed_name_count;
        self.name_count_totals.this_round_inverse_probability_total += totals.weighted_listed_count;
        self.round_max_rows_per_unit =
            self.round_max_rows_per_unit.max(totals.max_rows_represented_by_dir);
        for subtotal in totals.subtotals() {
            if self.rolls_up_to_ancestor_dirs {
                GroupByTable::for_each_enclosing_dir_key(subtotal.group_key, |key| {
                    self.add_to_group(key, &subtotal)
                });
            } else {
                self.add_to_group(subtotal.group_key, &subtotal);
            }
        }
    }

    fn add_to_group(&mut self, key: &[u8], subtotal: &Subtotal<'_>) {
        let group = self.group_indexes.find_or_insert(key);
        let group_count = self.group_indexes.len();
        self.stats_by_group_and_aggregate
            .resize(group_count * self.aggregate_count, GroupAggregateStats::default());
        self.unfetched_count_by_group.resize(group_count, 0);
        self.unfetched_count_by_group[group] += subtotal.unfetched_count_delta;

        let inclusion = subtotal.inclusion;
        for (cell, &values) in (group * self.aggregate_count..).zip(subtotal.sum_count_by_aggregate)
        {
            self.stats_by_group_and_aggregate[cell].add(values, inclusion);
            let Some(unit) = inclusion.primary_sampling_unit else { continue };
            if values == [0.0; 2] {
                continue;
            }
            // A file that was likely to be selected adds little variance (the finite population
            // correction). A likely directory still does, because its contents are sampled too.
            let correction =
                if unit.kind == UnitKind::File { 1.0 - inclusion.probability } else { 1.0 };
            let scale = correction.sqrt() / inclusion.probability;
            let empty = UnitContribution { kind: unit.kind, scaled_sum_and_count: [0.0; 2] };
            let contribution =
                self.this_round_unit_contributions.entry((cell, unit.id)).or_insert(empty);
            contribution.scaled_sum_and_count[SUM] += scale * values[SUM];
            contribution.scaled_sum_and_count[COUNT] += scale * values[COUNT];
        }
    }

    /// Records the lowest inclusion probability of the current round's entries. It bounds how many
    /// rows a condition that the sample never met may still match.
    pub fn record_min_probability(&mut self, probability: f64) {
        self.round_max_rows_per_unit = self.round_max_rows_per_unit.max(1.0 / probability);
    }

    /// Returns the number of names that have been listed so far.
    pub fn listed_name_count(&self) -> f64 {
        self.name_count_totals.exact_total()
    }

    /// Returns the estimated number of names in the whole tree.
    pub fn estimated_name_count(&self) -> f64 {
        (self.name_count_totals.weighted_sum_of_estimates / self.total_round_weight)
            .max(self.listed_name_count())
    }

    /// Ends the current round, and gives its estimate this weight in the mean. A round that was cut
    /// off, or that gave some unit no chance of selection, is biased and must get the weight 0.
    pub fn end_round(&mut self, round_weight: f64) {
        if round_weight > 0.0 {
            for (&(cell, unit_id), &unit) in &self.this_round_unit_contributions {
                let next_unit = self.this_round_unit_contributions.get(&(cell, unit_id + 1));
                let next_values = next_unit.map_or([0.0; 2], |next| next.scaled_sum_and_count);
                self.stats_by_group_and_aggregate[cell].add_unit_to_variance(
                    unit,
                    next_values,
                    round_weight,
                );
            }
        }
        self.this_round_unit_contributions.clear();
        for totals in self
            .stats_by_group_and_aggregate
            .iter_mut()
            .flat_map(|cell| &mut cell.sum_and_count_totals)
        {
            totals.end_round(round_weight);
        }
        self.name_count_totals.end_round(round_weight);
        self.total_round_weight += round_weight;
        let rows_per_unit = std::mem::take(&mut self.round_max_rows_per_unit);
        self.max_weighted_rows_per_unit =
            self.max_weighted_rows_per_unit.max(round_weight * rows_per_unit);
    }

    /// Gives each of `groups`, which hold the rows that were read completely, an estimate of the
    /// rest.
    pub fn attach_unread_estimates(
        &self,
        groups: &mut GroupByTable,
        plan: &Plan,
        known_from_names: Option<&[ContributionKnownWithoutStat]>,
        unread: UnreadWork<'_>,
    ) {
        let confidence = plan.budget.sampling.confidence;
        let z_score = z_score_for_confidence(confidence);
        let unsampled = self.estimate_for_unsampled_cell(confidence, unread);
        for group in self.group_indexes.iter() {
            groups.find_or_insert(group.key);
        }
        let for_unknown_groups = if unread.may_hold_unseen_groups {
            unsampled
        } else {
            UnreadEntriesEstimate::default()
        };
        groups.set_all_unread_estimates(std::iter::repeat(for_unknown_groups));

        for group in 0..groups.len() {
            let key = groups.key_at(group);
            let own_index = self.group_indexes.index_of_key(key);
            let has_unread_dirs = (unread.has_unread_dirs_for_group)(key);
            let has_pending_entries = match (known_from_names, own_index) {
                (Some(_), Some(own_index)) => self.unfetched_count_by_group[own_index] > 0,
                _ => unread.unfetched_entry_count > 0,
            };
            for aggregate in 0..self.aggregate_count {
                let cell = own_index.map(|own_index| {
                    self.stats_by_group_and_aggregate[own_index * self.aggregate_count + aggregate]
                });
                let cell = cell.unwrap_or_default();
                let known = known_from_names
                    .map_or(ContributionKnownWithoutStat::Nothing, |known| known[aggregate]);
                let fetched = groups.aggregate_states_mut(group)[aggregate].sum_and_count();
                let sum_quantity = QuantityToEstimate {
                    group_aggregate_stats: &cell,
                    sum_or_count_index: SUM,
                    fully_read_rows_total: fetched.sum_f64(),
                    is_known_from_names: known == ContributionKnownWithoutStat::Value,
                    has_unread_dirs,
                    has_pending_entries,
                    interval_if_no_rows_sampled: unsampled.sum,
                };
                let count_quantity = QuantityToEstimate {
                    sum_or_count_index: COUNT,
                    fully_read_rows_total: fetched.count as f64,
                    is_known_from_names: known != ContributionKnownWithoutStat::Nothing,
                    interval_if_no_rows_sampled: unsampled.count,
                    ..sum_quantity
                };
                let mut sum = self.estimate_unread_sum_or_count(&sum_quantity, z_score);
                let count = self.estimate_unread_sum_or_count(&count_quantity, z_score);
                // If values can be negative, a missed outlier can lie on either side.
                if !is_never_negative(&plan.aggregates()[aggregate].argument) {
                    sum.lower_margin = sum.upper_margin;
                }
                let correlation =
                    cell.sum_count_covariance / (cell.variance[SUM] * cell.variance[COUNT]).sqrt();
                let covariance =
                    correlation * sum.average_of_margins() * count.average_of_margins();
                let covariance = if covariance.is_finite() { covariance } else { 0.0 };
                groups.estimates_for_unread_entries_mut(group)[aggregate] =
                    UnreadEntriesEstimate { sum, count, covariance };
            }
        }
    }

    /// Returns the estimate for an aggregate of a group in which the sample found no rows. The
    /// statistical rule of three bounds their number, but nothing bounds their sum.
    fn estimate_for_unsampled_cell(
        &self,
        confidence: f64,
        unread: UnreadWork<'_>,
    ) -> UnreadEntriesEstimate {
        let max_missed_units = -((1.0 - confidence) / 2.0).ln();
        let max_rows = max_missed_units * self.max_weighted_rows_per_unit / self.total_round_weight;
        let max_rows = if max_rows > 0.0 { max_rows.max(1.0) } else { f64::INFINITY };
        let upper_margin = if unread.has_dirs {
            max_rows
        } else {
            max_rows.min(unread.unfetched_entry_count as f64)
        };
        let count = IntervalEstimate { mean: 0.0, lower_margin: 0.0, upper_margin };
        UnreadEntriesEstimate { sum: IntervalEstimate::UNKNOWN, count, covariance: 0.0 }
    }

    /// Estimates what the rows that have not been read completely add to a sum or a count.
    fn estimate_unread_sum_or_count(
        &self,
        quantity: &QuantityToEstimate<'_>,
        z_score: f64,
    ) -> IntervalEstimate {
        let QuantityToEstimate {
            is_known_from_names, has_unread_dirs, has_pending_entries, ..
        } = *quantity;
        let listed_total = quantity.group_aggregate_stats.sum_and_count_totals
            [quantity.sum_or_count_index]
            .exact_total();
        let from_names_alone = listed_total - quantity.fully_read_rows_total;
        let is_exact = !has_unread_dirs && (is_known_from_names || !has_pending_entries);
        if is_exact {
            let mean = if has_pending_entries { from_names_alone } else { 0.0 };
            return IntervalEstimate { mean, lower_margin: 0.0, upper_margin: 0.0 };
        }
        if self.total_round_weight == 0.0 {
            let mean = if is_known_from_names { from_names_alone.max(0.0) } else { 0.0 };
            return IntervalEstimate { mean, ..IntervalEstimate::UNKNOWN };
        }
        self.estimate_from_rounds(quantity, z_score)
    }

    /// Returns the weighted mean of the rounds' estimates, with its confidence interval.
    ///
    /// The lower margin is that of a normal interval. A sample that missed the heavy tail also
    /// underestimates its own variance, so the upper margin is wider. It allows for one more unit
    /// like the largest so far, as Fay and Feuer's interval (1997) does, and for an outlier.
    fn estimate_from_rounds(
        &self,
        quantity: &QuantityToEstimate<'_>,
        z_score: f64,
    ) -> IntervalEstimate {
        let QuantityToEstimate { group_aggregate_stats: cell, sum_or_count_index: index, .. } =
            *quantity;
        let totals = &cell.sum_and_count_totals[index];
        let estimate = totals.weighted_sum_of_estimates / self.total_round_weight;
        let mean = estimate - quantity.fully_read_rows_total;
        let largest_unit = cell.largest_unit_contribution[index] / self.total_round_weight;
        if largest_unit == 0.0 {
            return IntervalEstimate { mean, ..quantity.interval_if_no_rows_sampled };
        }
        let standard_error = cell.variance[index].max(0.0).sqrt() / self.total_round_weight;
        let unread_size = (estimate - totals.earlier_rounds_total).abs().max(standard_error);
        let has_unknown_files = quantity.has_pending_entries && !quantity.is_known_from_names;
        let outliers = cell.outlier_allowance(
            index,
            unread_size,
            [quantity.has_unread_dirs, has_unknown_files],
        );
        let upper_margin = z_score * (standard_error + largest_unit + outliers / 2.0);

        let unit_count: f64 = cell.sampled_units_by_kind.iter().map(|units| units.count).sum();
        let is_sample_too_small = unit_count < 10.0
            || standard_error > 0.35 * estimate.abs()
            || upper_margin > 5.0 * estimate.abs();
        IntervalEstimate {
            mean,
            lower_margin: z_score * standard_error,
            upper_margin: if is_sample_too_small { f64::INFINITY } else { upper_margin },
        }
    }
}
