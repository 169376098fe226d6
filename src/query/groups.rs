//! The running state of a query's aggregates, such as `SUM` and `MAX`, for each group of rows.

use std::cmp::Ordering;

use indexmap::IndexSet;

use super::rows::{PackedValueIter, pack_value};
use super::{Aggregate, AggregateFunction, DistinctValues, UnreadEntriesEstimate, Value};
use crate::base::path;

/// An exact sum and count of values. The sum is in fixed point, so it does not depend on the order
/// of addition.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SumAndCount {
    /// The integer part of the sum, or [`SumAndCount::OVERFLOW_SENTINEL`] once the sum has overflowed.
    pub sum_integer_part: i128,
    /// The fractional part of the sum, in units of 2⁻⁶⁴.
    pub sum_fractional_part: u64,
    pub count: u64,
}

impl SumAndCount {
    const OVERFLOW_SENTINEL: i128 = i128::MIN;
    const FRACTION_SCALE: f64 = 18_446_744_073_709_551_616.0;

    fn from_value(value: &Value<'_>) -> Self {
        let (whole, fraction) = match *value {
            Value::Null => return Self::default(),
            Value::Text(_) => (0, 0),
            Value::Int(number) => (number, 0),
            Value::Float(number) if number.abs() >= 1e38 => (Self::OVERFLOW_SENTINEL, 0),
            Value::Float(number) => {
                (number.floor() as i128, ((number - number.floor()) * Self::FRACTION_SCALE) as u64)
            }
        };
        Self { sum_integer_part: whole, sum_fractional_part: fraction, count: 1 }
    }

    fn merge(&mut self, other: Self) {
        let (fraction, carry) = self.sum_fractional_part.overflowing_add(other.sum_fractional_part);
        let whole = self
            .sum_integer_part
            .checked_add(other.sum_integer_part)
            .and_then(|whole| whole.checked_add(carry.into()));
        self.sum_integer_part = match whole {
            Some(whole) if !self.has_overflowed() && !other.has_overflowed() => whole,
            _ => Self::OVERFLOW_SENTINEL,
        };
        self.sum_fractional_part = fraction;
        self.count = self.count.saturating_add(other.count);
    }

    pub fn has_overflowed(&self) -> bool {
        self.sum_integer_part == Self::OVERFLOW_SENTINEL
    }

    pub fn sum(&self) -> Value<'static> {
        match self.sum_fractional_part {
            0 => Value::Int(self.sum_integer_part),
            _ => Value::from_f64(self.sum_f64()),
        }
    }

    pub fn sum_f64(&self) -> f64 {
        self.sum_integer_part as f64 + self.sum_fractional_part as f64 / Self::FRACTION_SCALE
    }
}

/// The running state of one aggregate in one group, over the entries that have been read.
#[derive(Clone, Debug, PartialEq)]
pub enum AggregateState {
    Total(SumAndCount),
    Min(Value<'static>),
    Max(Value<'static>),
    Distinct(DistinctValues),
}

impl AggregateState {
    pub fn new(function: AggregateFunction) -> Self {
        match function {
            AggregateFunction::Min => Self::Min(Value::Null),
            AggregateFunction::Max => Self::Max(Value::Null),
            AggregateFunction::CountDistinct => Self::Distinct(DistinctValues::default()),
            _ => Self::Total(SumAndCount::default()),
        }
    }

    pub fn add(&mut self, value: Value<'_>) {
        let (extreme, better) = match self {
            Self::Total(total) => return total.merge(SumAndCount::from_value(&value)),
            Self::Distinct(values) => return values.insert(&value),
            Self::Min(extreme) => (extreme, Ordering::Less),
            Self::Max(extreme) => (extreme, Ordering::Greater),
        };
        if !value.is_null() && (extreme.is_null() || value.total_cmp(extreme) == better) {
            *extreme = value.into_owned();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Total(total), Self::Total(other)) => total.merge(*other),
            (Self::Distinct(values), Self::Distinct(other)) => {
                values.insert_digests(other.digests())
            }
            (this, Self::Min(value) | Self::Max(value)) => this.add(value.as_borrowed()),
            _ => {}
        }
    }

    /// Returns the memory that a set of distinct values has allocated. No other state grows with
    /// the number of rows.
    pub fn distinct_value_bytes(&self) -> usize {
        match self {
            Self::Distinct(values) => values.heap_bytes(),
            _ => 0,
        }
    }

    /// Returns the sum and the count. Both are zero for `MIN`, `MAX` and `COUNT(DISTINCT …)`.
    pub fn sum_and_count(&self) -> SumAndCount {
        match self {
            Self::Total(total) => *total,
            _ => SumAndCount::default(),
        }
    }
}

/// A borrowed view of one group: its key values, serialized end to end, and the state of each of
/// its aggregates.
pub struct GroupRef<'a> {
    pub key: &'a [u8],
    pub aggregate_states: &'a [AggregateState],
    /// For each aggregate, an estimate of what the unread entries add. It is empty if every entry
    /// was read.
    pub unread_estimates: &'a [UnreadEntriesEstimate],
}

/// A hash table from serialized `GROUP BY` keys to the states of the plan's aggregates.
#[derive(Clone, Debug, Default)]
pub struct GroupByTable {
    /// The state of each aggregate in a group that has no rows yet.
    initial_states: Vec<AggregateState>,
    keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
    /// The aggregate states of all groups in one flat list: `initial_states.len()` of them for each
    /// key, in the order of the keys.
    aggregate_states: Vec<AggregateState>,
    /// The estimates for unread entries, laid out like `states`. It is empty if every entry was
    /// read.
    unread_estimates: Vec<UnreadEntriesEstimate>,
    /// The estimate of each aggregate for any group that did not appear in the sample. It is empty
    /// if every entry was read.
    unsampled_group_estimates: Vec<UnreadEntriesEstimate>,
    total_key_bytes: usize,
    /// The memory that all the sets of distinct values have allocated.
    total_distinct_value_bytes: usize,
}

/// Roughly how many bytes the hash table uses for each group, apart from the key itself.
const GROUP_OVERHEAD_BYTES: usize = 48;

impl GroupByTable {
    pub fn new(aggregates: &[Aggregate]) -> Self {
        Self {
            initial_states: aggregates
                .iter()
                .map(|aggregate| AggregateState::new(aggregate.function))
                .collect(),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Returns roughly how much memory the groups use.
    pub fn memory_bytes(&self) -> usize {
        self.total_key_bytes
            + self.total_distinct_value_bytes
            + self.len() * GROUP_OVERHEAD_BYTES
            + size_of_val(&self.aggregate_states[..])
            + size_of_val(&self.unread_estimates[..])
    }

    /// Returns the index of the group with this serialized key, and adds the group if it is new.
    pub fn find_or_insert(&mut self, key: &[u8]) -> usize {
        // The last key is tried first, since the entries of a directory arrive together and mostly
        // share a group. Empty keys skip the comparison, because comparing zero bytes at a dangling
        // address is slow on some processors.
        if let Some(last) = self.keys.last()
            && last.len() == key.len()
            && (key.is_empty() || **last == *key)
        {
            return self.len() - 1;
        }
        if let Some(position) = self.index_of_key(key) {
            return position;
        }
        self.keys.insert(key.into());
        self.total_key_bytes += key.len();
        self.aggregate_states.extend_from_slice(&self.initial_states);
        self.unread_estimates.extend_from_slice(&self.unsampled_group_estimates);
        self.len() - 1
    }

    pub fn index_of_key(&self, key: &[u8]) -> Option<usize> {
        self.keys.get_index_of(key)
    }

    pub fn key_at(&self, position: usize) -> &[u8] {
        &self.keys[position]
    }

    /// Returns the estimates for the unread entries of the group with this key, even if the group
    /// did not appear in the sample. The result is empty if every entry was read.
    pub fn unread_estimates(&self, key: &[u8]) -> &[UnreadEntriesEstimate] {
        match self.index_of_key(key) {
            Some(position) => {
                self.unread_estimates.get(self.state_range_of_group(position)).unwrap_or_default()
            }
            None => &self.unsampled_group_estimates,
        }
    }

    /// Returns the range of `states` and `unread_estimates` that belongs to the group at `position`.
    fn state_range_of_group(&self, position: usize) -> std::ops::Range<usize> {
        let aggregate_count = self.initial_states.len();
        position * aggregate_count..(position + 1) * aggregate_count
    }

    /// Adds a value to one aggregate of the group at `position`.
    #[inline]
    pub fn add_value(&mut self, position: usize, aggregate: usize, value: Value<'_>) {
        let state = &mut self.aggregate_states[position * self.initial_states.len() + aggregate];
        let AggregateState::Distinct(values) = state else { return state.add(value) };
        let bytes_before = values.heap_bytes();
        values.insert(&value);
        self.total_distinct_value_bytes += values.heap_bytes() - bytes_before;
    }

    /// Returns the states of a group. Distinct values must not be added through this, since their
    /// memory would not be counted.
    pub fn aggregate_states_mut(&mut self, position: usize) -> &mut [AggregateState] {
        let range = self.state_range_of_group(position);
        &mut self.aggregate_states[range]
    }

    /// Returns the estimates for a group's unread entries. The slice is empty until
    /// [`Self::set_all_unread_estimates`] has been called.
    pub fn estimates_for_unread_entries_mut(
        &mut self,
        position: usize,
    ) -> &mut [UnreadEntriesEstimate] {
        let range = self.state_range_of_group(position);
        self.unread_estimates.get_mut(range).unwrap_or_default()
    }

    pub fn unsampled_group_estimates(&self) -> &[UnreadEntriesEstimate] {
        &self.unsampled_group_estimates
    }

    /// Records that every group has appeared in the sample, so that the unread entries cannot
    /// belong to a new one.
    pub fn rule_out_unsampled_groups(&mut self) {
        self.unsampled_group_estimates.fill(UnreadEntriesEstimate::default());
    }

    /// Sets the estimates for the unread entries of every group, including groups that have not
    /// appeared yet. It takes one estimate for each aggregate.
    pub fn set_all_unread_estimates(
        &mut self,
        estimates: impl IntoIterator<Item = UnreadEntriesEstimate>,
    ) {
        self.unsampled_group_estimates = estimates
            .into_iter()
            .chain(std::iter::repeat(UnreadEntriesEstimate::UNKNOWN))
            .take(self.initial_states.len())
            .collect();
        self.unread_estimates = self.unsampled_group_estimates.repeat(self.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = GroupRef<'_>> {
        self.keys.iter().enumerate().map(|(position, key)| GroupRef {
            key,
            aggregate_states: &self.aggregate_states[self.state_range_of_group(position)],
            unread_estimates: self
                .unread_estimates
                .get(self.state_range_of_group(position))
                .unwrap_or_default(),
        })
    }

    /// Merges aggregate states into the group with this key, and returns the group's index.
    pub fn merge_states_into_group(&mut self, key: &[u8], states: &[AggregateState]) -> usize {
        let position = self.find_or_insert(key);
        let range = self.state_range_of_group(position);
        for (state, other) in self.aggregate_states[range].iter_mut().zip(states) {
            let bytes_before = state.distinct_value_bytes();
            state.merge(other);
            self.total_distinct_value_bytes += state.distinct_value_bytes() - bytes_before;
        }
        position
    }

    /// Merges in the groups of a disjoint set of entries. If both sets were sampled, the samples
    /// must be independent.
    pub fn merge(&mut self, other: &Self) {
        if self.unsampled_group_estimates.is_empty() && !other.unsampled_group_estimates.is_empty()
        {
            self.set_all_unread_estimates(std::iter::repeat(UnreadEntriesEstimate::default()));
        }
        if !other.unsampled_group_estimates.is_empty() {
            // A group that is absent from the other sample may still have entries among those that
            // it left unread.
            for position in 0..self.len() {
                if !other.keys.contains(&self.keys[position]) {
                    merge_estimates(
                        self.estimates_for_unread_entries_mut(position),
                        &other.unsampled_group_estimates,
                    );
                }
            }
        }
        for group in other.iter() {
            let position = self.merge_states_into_group(group.key, group.aggregate_states);
            merge_estimates(
                self.estimates_for_unread_entries_mut(position),
                group.unread_estimates,
            );
        }
        merge_estimates(&mut self.unsampled_group_estimates, &other.unsampled_group_estimates);
    }

    /// Rolls the totals of directories up into their ancestors, as `du` does.
    ///
    /// Each input group is keyed by a directory, its depth and any further keys, and counts only
    /// the entries that no deeper group counts. Each output group has no depth in its key, and
    /// counts everything beneath the directory that has the same further keys.
    pub fn rolled_up_into_ancestor_dirs(&self) -> Self {
        let mut rolled = Self { initial_states: self.initial_states.clone(), ..Self::default() };
        for group in self.iter() {
            Self::for_each_enclosing_dir_key(group.key, |key| {
                rolled.merge_states_into_group(key, group.aggregate_states);
            });
        }
        rolled
    }

    /// Takes a serialized group key of a directory, its depth and any further keys. Visits the
    /// serialized key of that directory and of each ancestor up to depth 0, with the same further
    /// keys.
    pub fn for_each_enclosing_dir_key(key: &[u8], mut visit: impl FnMut(&[u8])) {
        let mut parts = PackedValueIter(key);
        let (Some(Value::Text(dir)), Some(Value::Int(depth))) = (parts.next(), parts.next()) else {
            return;
        };
        let packed_further_keys = parts.0;
        let mut dir = &*dir;
        let mut key = Vec::with_capacity(key.len());
        for _ in 0..=depth {
            key.clear();
            pack_value(&Value::borrowed_text(dir), &mut key);
            key.extend_from_slice(packed_further_keys);
            visit(&key);
            dir = path::ancestor(dir, 1);
        }
    }

    /// Takes the serialized key of a rolled-up group, and returns the part that holds its directory.
    pub fn without_further_keys(key: &[u8]) -> &[u8] {
        let mut further_keys = PackedValueIter(key);
        further_keys.next();
        &key[..key.len() - further_keys.0.len()]
    }
}

fn merge_estimates(estimates: &mut [UnreadEntriesEstimate], others: &[UnreadEntriesEstimate]) {
    for (estimate, other) in estimates.iter_mut().zip(others) {
        estimate.merge(other);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::query::{Expr, IntervalEstimate};

    fn sampled(key: &[u8], margin: f64, unsampled_margin: f64) -> GroupByTable {
        let estimate = |margin| UnreadEntriesEstimate {
            count: IntervalEstimate { mean: 1.0, lower_margin: 0.0, upper_margin: margin },
            ..UnreadEntriesEstimate::default()
        };
        let mut groups = GroupByTable::new(&[Aggregate {
            function: AggregateFunction::Count,
            argument: Expr::int(1),
        }]);
        groups.set_all_unread_estimates([estimate(unsampled_margin)]);
        let position = groups.find_or_insert(key);
        groups.estimates_for_unread_entries_mut(position)[0] = estimate(margin);
        groups
    }

    #[test]
    fn a_group_that_one_sample_missed_gets_the_uncertainty_of_that_sample() {
        let mut merged = sampled(b"a", 3.0, 5.0);
        merged.merge(&sampled(b"b", 12.0, 4.0));

        let margins: Vec<f64> =
            merged.iter().map(|group| group.unread_estimates[0].count.upper_margin).collect();

        assert_eq!(margins, [5.0, 13.0]);
    }

    fn sum_of<'a>(numbers: impl Iterator<Item = &'a f64>) -> AggregateState {
        let mut state = AggregateState::new(AggregateFunction::Sum);
        for &number in numbers {
            state.add(Value::from_f64(number));
        }
        state
    }

    /// Generates numbers of very different magnitudes, whose floating-point sum would depend on their order.
    fn mixed_magnitudes() -> impl Strategy<Value = Vec<f64>> {
        let number = (-1.0..1.0_f64, -3..16_i32)
            .prop_map(|(mantissa, exponent)| mantissa * 10_f64.powi(exponent));
        proptest::collection::vec(number, 0..500)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(32))]

        #[test]
        fn a_sum_of_fractions_does_not_depend_on_their_order(numbers in mixed_magnitudes()) {
            prop_assert_eq!(sum_of(numbers.iter()), sum_of(numbers.iter().rev()));
        }
    }

    #[test]
    fn a_sum_that_overflows_stays_overflowed() {
        let mut state = AggregateState::new(AggregateFunction::Sum);
        for number in [i128::MAX, 1, 5] {
            state.add(Value::Int(number));
        }
        assert!(state.sum_and_count().has_overflowed());
    }
}
