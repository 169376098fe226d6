//! The running state of a query's aggregates, for each group.

use std::cmp::Ordering;

use indexmap::IndexSet;

use super::rows::{Unpack, pack};
use super::{Aggregate, Function, Unseen, Value};
use crate::base::path;

/// An exact sum and count. Fixed point makes the sum the same in whatever order it is added up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Total {
    /// [`Total::OVERFLOW`] once the sum has left the range.
    pub whole: i128,
    /// In units of 2⁻⁶⁴.
    pub fraction: u64,
    pub count: u64,
}

impl Total {
    const OVERFLOW: i128 = i128::MIN;
    const FRACTION: f64 = 18_446_744_073_709_551_616.0;

    fn of(value: &Value<'_>) -> Self {
        let (whole, fraction) = match *value {
            Value::Null => return Self::default(),
            Value::Text(_) => (0, 0),
            Value::Int(number) => (number, 0),
            Value::Float(number) if number.abs() >= 1e38 => (Self::OVERFLOW, 0),
            Value::Float(number) => {
                (number.floor() as i128, ((number - number.floor()) * Self::FRACTION) as u64)
            }
        };
        Self { whole, fraction, count: 1 }
    }

    fn merge(&mut self, other: Self) {
        let (fraction, carry) = self.fraction.overflowing_add(other.fraction);
        let whole =
            self.whole.checked_add(other.whole).and_then(|whole| whole.checked_add(carry.into()));
        self.whole =
            whole.filter(|_| !self.overflowed() && !other.overflowed()).unwrap_or(Self::OVERFLOW);
        self.fraction = fraction;
        self.count = self.count.saturating_add(other.count);
    }

    pub fn overflowed(&self) -> bool {
        self.whole == Self::OVERFLOW
    }

    pub fn sum(&self) -> Value<'static> {
        match self.fraction {
            0 => Value::Int(self.whole),
            _ => Value::real(self.sum_f64()),
        }
    }

    pub fn sum_f64(&self) -> f64 {
        self.whole as f64 + self.fraction as f64 / Self::FRACTION
    }
}

/// What one aggregate has seen.
#[derive(Clone, Debug, PartialEq)]
pub enum Tally {
    Total(Total),
    Least(Value<'static>),
    Greatest(Value<'static>),
}

impl Tally {
    pub fn new(function: Function) -> Self {
        match function {
            Function::Min => Self::Least(Value::Null),
            Function::Max => Self::Greatest(Value::Null),
            _ => Self::Total(Total::default()),
        }
    }

    pub fn add(&mut self, value: Value<'_>) {
        let (held, better) = match self {
            Self::Total(total) => return total.merge(Total::of(&value)),
            Self::Least(held) => (held, Ordering::Less),
            Self::Greatest(held) => (held, Ordering::Greater),
        };
        if !value.is_null() && (held.is_null() || value.order(held) == better) {
            *held = value.into_owned();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Total(total), Self::Total(other)) => total.merge(*other),
            (this, Self::Least(value) | Self::Greatest(value)) => this.add(value.view()),
            _ => {}
        }
    }

    /// The sum and the count, which are zero for `MIN` and `MAX`.
    pub fn total(&self) -> Total {
        match self {
            Self::Total(total) => *total,
            _ => Total::default(),
        }
    }
}

/// One group: its packed key, and a tally and perhaps a guess for each aggregate.
pub struct Group<'a> {
    pub key: &'a [u8],
    pub tallies: &'a [Tally],
    /// Empty if nothing was left unread.
    pub unseen: &'a [Unseen],
}

#[derive(Clone, Debug, Default)]
pub struct Groups {
    /// The tallies of a group with no rows.
    blank: Vec<Tally>,
    keys: IndexSet<Box<[u8]>, foldhash::fast::RandomState>,
    /// One run of `blank.len()` for each key, as in `unseen`, unless that is empty.
    tallies: Vec<Tally>,
    unseen: Vec<Unseen>,
    /// The guess for any group that the sample never met. Empty if nothing was left unread.
    unmet: Vec<Unseen>,
    key_bytes: usize,
}

impl Groups {
    pub fn new(aggregates: &[Aggregate]) -> Self {
        Self {
            blank: aggregates.iter().map(|aggregate| Tally::new(aggregate.function)).collect(),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// The memory that the groups hold, roughly.
    pub fn footprint(&self) -> usize {
        self.key_bytes
            + self.len() * 48
            + size_of_val(&self.tallies[..])
            + size_of_val(&self.unseen[..])
    }

    /// The position of the group with this packed key, which is added if it is new.
    pub fn position(&mut self, key: &[u8]) -> usize {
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
            self.tallies.extend_from_slice(&self.blank);
            self.unseen.extend_from_slice(&self.unmet);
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
    pub fn unseen(&self, key: &[u8]) -> &[Unseen] {
        let own = |position| self.unseen.get(self.run(position)).unwrap_or_default();
        self.find(key).map_or(&self.unmet, own)
    }

    fn run(&self, position: usize) -> std::ops::Range<usize> {
        position * self.blank.len()..(position + 1) * self.blank.len()
    }

    pub fn tallies_mut(&mut self, position: usize) -> &mut [Tally] {
        let run = self.run(position);
        &mut self.tallies[run]
    }

    /// A group's guesses. There are none before [`Self::guess_all`].
    pub fn unseen_mut(&mut self, position: usize) -> &mut [Unseen] {
        let run = self.run(position);
        self.unseen.get_mut(run).unwrap_or_default()
    }

    pub fn unmet(&self) -> &[Unseen] {
        &self.unmet
    }

    /// Says that there are no groups but those that were met.
    pub fn rule_out_unmet(&mut self) {
        self.unmet.fill(Unseen::default());
    }

    /// Gives every group, met or not, these guesses: one for each aggregate.
    pub fn guess_all(&mut self, guesses: impl IntoIterator<Item = Unseen>) {
        self.unmet = guesses
            .into_iter()
            .chain(std::iter::repeat(Unseen::OPEN))
            .take(self.blank.len())
            .collect();
        self.unseen = self.unmet.repeat(self.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = Group<'_>> {
        self.keys.iter().enumerate().map(|(position, key)| Group {
            key,
            tallies: &self.tallies[self.run(position)],
            unseen: self.unseen.get(self.run(position)).unwrap_or_default(),
        })
    }

    /// Adds what was seen of one group, and returns its position.
    pub fn add(&mut self, key: &[u8], tallies: &[Tally]) -> usize {
        let position = self.position(key);
        self.tallies_mut(position)
            .iter_mut()
            .zip(tallies)
            .for_each(|(mine, theirs)| mine.merge(theirs));
        position
    }

    /// Adds the groups of other entries, sampled independently if at all.
    pub fn merge(&mut self, other: &Self) {
        if self.unmet.is_empty() && !other.unmet.is_empty() {
            self.guess_all(std::iter::repeat(Unseen::default()));
        }
        let merge_all = |mine: &mut [Unseen], theirs: &[Unseen]| {
            mine.iter_mut().zip(theirs).for_each(|(mine, theirs)| mine.merge(theirs));
        };
        if !other.unmet.is_empty() {
            // A group that their sample never met may still lie in what they left unread.
            for position in 0..self.len() {
                if !other.keys.contains(&self.keys[position]) {
                    merge_all(self.unseen_mut(position), &other.unmet);
                }
            }
        }
        for group in other.iter() {
            let position = self.add(group.key, group.tallies);
            merge_all(self.unseen_mut(position), group.unseen);
        }
        merge_all(&mut self.unmet, &other.unmet);
    }

    /// Turns groups keyed by a directory and its depth, each of what no deeper group holds, into
    /// groups keyed by a directory alone, each of everything beneath it.
    pub fn rolled_up(&self) -> Self {
        let mut rolled = Self { blank: self.blank.clone(), ..Self::default() };
        for group in self.iter() {
            Self::for_each_enclosing(group.key, |key| _ = rolled.add(key, group.tallies));
        }
        rolled
    }

    /// From the key of a directory and its depth, to the keys of it and of each one above it.
    pub fn for_each_enclosing(key: &[u8], mut visit: impl FnMut(&[u8])) {
        let mut parts = Unpack(key);
        let (Some(Value::Text(dir)), Some(Value::Int(depth))) = (parts.next(), parts.next()) else {
            return;
        };
        let (mut dir, mut key) = (&*dir, Vec::with_capacity(key.len()));
        for _ in 0..=depth {
            key.clear();
            pack(&Value::borrowed(dir), &mut key);
            visit(&key);
            dir = path::ancestor(dir, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{Expr, Guess};

    fn sampled(key: &[u8], above: f64, unmet_above: f64) -> Groups {
        let guess =
            |above| Unseen { count: Guess { mean: 1.0, below: 0.0, above }, ..Unseen::default() };
        let mut groups =
            Groups::new(&[Aggregate { function: Function::Count, argument: Expr::int(1) }]);
        groups.guess_all([guess(unmet_above)]);
        let position = groups.position(key);
        groups.unseen_mut(position)[0] = guess(above);
        groups
    }

    #[test]
    fn a_group_that_one_sample_missed_carries_that_sample_s_doubt() {
        let mut merged = sampled(b"a", 3.0, 5.0);
        merged.merge(&sampled(b"b", 12.0, 4.0));

        let reaches: Vec<f64> = merged.iter().map(|group| group.unseen[0].count.above).collect();

        assert_eq!(reaches, [5.0, 13.0]);
    }

    #[test]
    fn a_sum_of_fractions_does_not_depend_on_their_order() {
        let values: Vec<Value> =
            (1..500).map(|n| Value::real(1e15 / f64::from(n * n * n) - 0.1)).collect();
        let sum = |values: &mut dyn Iterator<Item = &Value>| {
            let mut tally = Tally::new(Function::Sum);
            values.for_each(|value| tally.add(value.view()));
            tally
        };
        assert_eq!(sum(&mut values.iter()), sum(&mut values.iter().rev()));
    }

    #[test]
    fn a_sum_that_overflows_stays_overflowed() {
        let mut tally = Tally::new(Function::Sum);
        for number in [i128::MAX, 1, 5] {
            tally.add(Value::Int(number));
        }
        assert!(tally.total().overflowed());
    }
}
