//! The running state of a query's aggregates, for each group.

use std::cmp::Ordering;

use indexmap::IndexSet;

use super::rows::{PackedValues, pack_value};
use super::{Aggregate, AggregateFunction, UnreadEstimate, Value};
use crate::base::path;

/// An exact sum and count. Fixed point makes the sum the same in whatever order it is added up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SumAndCount {
    /// [`SumAndCount::OVERFLOW`] once the sum has left the range.
    pub whole: i128,
    /// In units of 2⁻⁶⁴.
    pub fraction: u64,
    pub count: u64,
}

impl SumAndCount {
    const OVERFLOW: i128 = i128::MIN;
    const FRACTION_SCALE: f64 = 18_446_744_073_709_551_616.0;

    fn from_value(value: &Value<'_>) -> Self {
        let (whole, fraction) = match *value {
            Value::Null => return Self::default(),
            Value::Text(_) => (0, 0),
            Value::Int(number) => (number, 0),
            Value::Float(number) if number.abs() >= 1e38 => (Self::OVERFLOW, 0),
            Value::Float(number) => {
                (number.floor() as i128, ((number - number.floor()) * Self::FRACTION_SCALE) as u64)
            }
        };
        Self { whole, fraction, count: 1 }
    }

    fn merge(&mut self, other: Self) {
        let (fraction, carry) = self.fraction.overflowing_add(other.fraction);
        let whole =
            self.whole.checked_add(other.whole).and_then(|whole| whole.checked_add(carry.into()));
        self.whole = whole
            .filter(|_| !self.has_overflowed() && !other.has_overflowed())
            .unwrap_or(Self::OVERFLOW);
        self.fraction = fraction;
        self.count = self.count.saturating_add(other.count);
    }

    pub fn has_overflowed(&self) -> bool {
        self.whole == Self::OVERFLOW
    }

    pub fn sum(&self) -> Value<'static> {
        match self.fraction {
            0 => Value::Int(self.whole),
            _ => Value::from_f64(self.sum_f64()),
        }
    }

    pub fn sum_f64(&self) -> f64 {
        self.whole as f64 + self.fraction as f64 / Self::FRACTION_SCALE
    }
}

/// What one aggregate has seen.
#[derive(Clone, Debug, PartialEq)]
pub enum AggregateState {
    Total(SumAndCount),
    Min(Value<'static>),
    Max(Value<'static>),
}

impl AggregateState {
    pub fn new(function: AggregateFunction) -> Self {
        match function {
            AggregateFunction::Min => Self::Min(Value::Null),
            AggregateFunction::Max => Self::Max(Value::Null),
            _ => Self::Total(SumAndCount::default()),
        }
    }

    pub fn add(&mut self, value: Value<'_>) {
        let (held, better) = match self {
            Self::Total(total) => return total.merge(SumAndCount::from_value(&value)),
            Self::Min(held) => (held, Ordering::Less),
            Self::Max(held) => (held, Ordering::Greater),
        };
        if !value.is_null() && (held.is_null() || value.total_cmp(held) == better) {
            *held = value.into_owned();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Total(total), Self::Total(other)) => total.merge(*other),
            (this, Self::Min(value) | Self::Max(value)) => this.add(value.as_borrowed()),
            _ => {}
        }
    }

    /// The sum and the count, which are zero for `MIN` and `MAX`.
    pub fn sum_and_count(&self) -> SumAndCount {
        match self {
            Self::Total(total) => *total,
            _ => SumAndCount::default(),
        }
    }
}

/// One group: its packed key, and a tally and perhaps a guess for each aggregate.
pub struct GroupRef<'a> {
    pub key: &'a [u8],
    pub states: &'a [AggregateState],
    /// Empty if nothing was left unread.
    pub unread: &'a [UnreadEstimate],
}

#[derive(Clone, Debug, Default)]
pub struct Groups {
    /// The tallies of a group with no rows.
    initial_states: Vec<AggregateState>,
    keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
    /// One run of `blank.len()` for each key, as in `unseen`, unless that is empty.
    states: Vec<AggregateState>,
    unread: Vec<UnreadEstimate>,
    /// The guess for any group that the sample never met. Empty if nothing was left unread.
    unsampled_group_estimates: Vec<UnreadEstimate>,
    key_bytes: usize,
}

impl Groups {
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

    /// The memory that the groups hold, roughly.
    pub fn memory_bytes(&self) -> usize {
        self.key_bytes
            + self.len() * 48
            + size_of_val(&self.states[..])
            + size_of_val(&self.unread[..])
    }

    /// The position of the group with this packed key, which is added if it is new.
    pub fn find_or_insert(&mut self, key: &[u8]) -> usize {
        // Entries of one directory come together, and mostly share a group.
        // Comparing no bytes at a dangling address is slow on some processors, so that is spared.
        if self
            .keys
            .last()
            .is_some_and(|last| last.len() == key.len() && (key.is_empty() || **last == *key))
        {
            return self.len() - 1;
        }
        self.keys.get_index_of(key).unwrap_or_else(|| {
            self.keys.insert(key.into());
            self.key_bytes += key.len();
            self.states.extend_from_slice(&self.initial_states);
            self.unread.extend_from_slice(&self.unsampled_group_estimates);
            self.len() - 1
        })
    }

    pub fn find(&self, key: &[u8]) -> Option<usize> {
        self.keys.get_index_of(key)
    }

    pub fn key(&self, position: usize) -> &[u8] {
        &self.keys[position]
    }

    /// The guesses for the group with this key, met or not. Empty if nothing was left unread.
    pub fn unread_estimates(&self, key: &[u8]) -> &[UnreadEstimate] {
        let own = |position| self.unread.get(self.aggregate_range(position)).unwrap_or_default();
        self.find(key).map_or(&self.unsampled_group_estimates, own)
    }

    fn aggregate_range(&self, position: usize) -> std::ops::Range<usize> {
        position * self.initial_states.len()..(position + 1) * self.initial_states.len()
    }

    pub fn states_mut(&mut self, position: usize) -> &mut [AggregateState] {
        let run = self.aggregate_range(position);
        &mut self.states[run]
    }

    /// A group's guesses. There are none before [`Self::guess_all`].
    pub fn unread_estimates_mut(&mut self, position: usize) -> &mut [UnreadEstimate] {
        let run = self.aggregate_range(position);
        self.unread.get_mut(run).unwrap_or_default()
    }

    pub fn unsampled_group_estimates(&self) -> &[UnreadEstimate] {
        &self.unsampled_group_estimates
    }

    /// Says that there are no groups but those that were met.
    pub fn rule_out_unsampled_groups(&mut self) {
        self.unsampled_group_estimates.fill(UnreadEstimate::default());
    }

    /// Gives every group, met or not, these guesses: one for each aggregate.
    pub fn set_all_unread_estimates(&mut self, guesses: impl IntoIterator<Item = UnreadEstimate>) {
        self.unsampled_group_estimates = guesses
            .into_iter()
            .chain(std::iter::repeat(UnreadEstimate::UNKNOWN))
            .take(self.initial_states.len())
            .collect();
        self.unread = self.unsampled_group_estimates.repeat(self.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = GroupRef<'_>> {
        self.keys.iter().enumerate().map(|(position, key)| GroupRef {
            key,
            states: &self.states[self.aggregate_range(position)],
            unread: self.unread.get(self.aggregate_range(position)).unwrap_or_default(),
        })
    }

    /// Adds what was seen of one group, and returns its position.
    pub fn add(&mut self, key: &[u8], tallies: &[AggregateState]) -> usize {
        let position = self.find_or_insert(key);
        self.states_mut(position)
            .iter_mut()
            .zip(tallies)
            .for_each(|(mine, theirs)| mine.merge(theirs));
        position
    }

    /// Adds the groups of other entries, sampled independently if at all.
    pub fn merge(&mut self, other: &Self) {
        if self.unsampled_group_estimates.is_empty() && !other.unsampled_group_estimates.is_empty()
        {
            self.set_all_unread_estimates(std::iter::repeat(UnreadEstimate::default()));
        }
        let merge_all = |mine: &mut [UnreadEstimate], theirs: &[UnreadEstimate]| {
            mine.iter_mut().zip(theirs).for_each(|(mine, theirs)| mine.merge(theirs));
        };
        if !other.unsampled_group_estimates.is_empty() {
            // A group that their sample never met may still lie in what they left unread.
            for position in 0..self.len() {
                if !other.keys.contains(&self.keys[position]) {
                    merge_all(
                        self.unread_estimates_mut(position),
                        &other.unsampled_group_estimates,
                    );
                }
            }
        }
        for group in other.iter() {
            let position = self.add(group.key, group.states);
            merge_all(self.unread_estimates_mut(position), group.unread);
        }
        merge_all(&mut self.unsampled_group_estimates, &other.unsampled_group_estimates);
    }

    /// Turns groups keyed by a directory and its depth, each of what no deeper group holds, into
    /// groups keyed by a directory alone, each of everything beneath it.
    pub fn rolled_up(&self) -> Self {
        let mut rolled = Self { initial_states: self.initial_states.clone(), ..Self::default() };
        for group in self.iter() {
            Self::for_each_enclosing_dir_key(group.key, |key| _ = rolled.add(key, group.states));
        }
        rolled
    }

    /// From the key of a directory and its depth, to the keys of it and of each one above it.
    pub fn for_each_enclosing_dir_key(key: &[u8], mut visit: impl FnMut(&[u8])) {
        let mut parts = PackedValues(key);
        let (Some(Value::Text(dir)), Some(Value::Int(depth))) = (parts.next(), parts.next()) else {
            return;
        };
        let (mut dir, mut key) = (&*dir, Vec::with_capacity(key.len()));
        for _ in 0..=depth {
            key.clear();
            pack_value(&Value::borrowed_text(dir), &mut key);
            visit(&key);
            dir = path::ancestor(dir, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{Expr, IntervalEstimate};

    fn sampled(key: &[u8], above: f64, unmet_above: f64) -> Groups {
        let guess = |above| UnreadEstimate {
            count: IntervalEstimate { mean: 1.0, lower_margin: 0.0, upper_margin: above },
            ..UnreadEstimate::default()
        };
        let mut groups = Groups::new(&[Aggregate {
            function: AggregateFunction::Count,
            argument: Expr::int(1),
        }]);
        groups.set_all_unread_estimates([guess(unmet_above)]);
        let position = groups.find_or_insert(key);
        groups.unread_estimates_mut(position)[0] = guess(above);
        groups
    }

    #[test]
    fn a_group_that_one_sample_missed_gets_the_uncertainty_of_that_sample() {
        let mut merged = sampled(b"a", 3.0, 5.0);
        merged.merge(&sampled(b"b", 12.0, 4.0));

        let reaches: Vec<f64> =
            merged.iter().map(|group| group.unread[0].count.upper_margin).collect();

        assert_eq!(reaches, [5.0, 13.0]);
    }

    #[test]
    fn a_sum_of_fractions_does_not_depend_on_their_order() {
        let values: Vec<Value> =
            (1..500).map(|n| Value::from_f64(1e15 / f64::from(n * n * n) - 0.1)).collect();
        let sum = |values: &mut dyn Iterator<Item = &Value>| {
            let mut tally = AggregateState::new(AggregateFunction::Sum);
            values.for_each(|value| tally.add(value.as_borrowed()));
            tally
        };
        assert_eq!(sum(&mut values.iter()), sum(&mut values.iter().rev()));
    }

    #[test]
    fn a_sum_that_overflows_stays_overflowed() {
        let mut tally = AggregateState::new(AggregateFunction::Sum);
        for number in [i128::MAX, 1, 5] {
            tally.add(Value::Int(number));
        }
        assert!(tally.sum_and_count().has_overflowed());
    }
}
