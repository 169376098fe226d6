//! Reduces a history to the change from each day to the next. The same hours of the two days are
//! compared, so a daily cycle of any shape cancels out.

use std::ops::Range;

use super::statistics::interquartile_mean;
use super::time_series::{HOUR, Point};

/// How many daily changes the forecast looks at.
pub const MAX_DAYS: usize = 35;
const HOURS_PER_DAY: usize = 24;

/// The change on each day, with the last 24 hours first. It is `None` for a day that shares no hour
/// with the day before, because the node was not running.
pub struct DailyChanges(pub Vec<Option<f64>>);

impl DailyChanges {
    pub fn of(history: &[Point]) -> Self {
        let hourly = hourly_values(history);
        let days: Vec<&[Option<f64>]> = hourly.chunks_exact(HOURS_PER_DAY).collect();
        let mut changes: Vec<_> = days.windows(2).map(|pair| change(pair[1], pair[0])).collect();
        while changes.last() == Some(&None) {
            changes.pop();
        }
        Self(changes)
    }

    /// Returns the change of the day that was this many days ago, if it is known.
    pub fn get(&self, days_ago: usize) -> Option<f64> {
        *self.0.get(days_ago)?
    }

    /// Returns the changes that are known among those of the last `days`.
    pub fn known_in_last(&self, days: usize) -> Vec<f64> {
        self.0.iter().take(days).flatten().copied().collect()
    }

    /// Returns the runs of days on each of which the value fell by more than `amount`, with the latest
    /// first. A day is given by how many days ago it was.
    pub fn falls_larger_than(&self, amount: f64) -> Vec<Range<usize>> {
        let is_fall = |day: &usize| self.get(*day).is_some_and(|change| change < -amount);
        let mut runs: Vec<Range<usize>> = Vec::new();
        for day in (0..self.0.len()).filter(is_fall) {
            match runs.last_mut() {
                Some(run) if run.end == day => run.end += 1,
                _ => runs.push(day..day + 1),
            }
        }
        runs
    }
}

/// Returns the first value in each hour of the clock, with the latest hour first.
fn hourly_values(history: &[Point]) -> Vec<Option<f64>> {
    let mut values = vec![None; (MAX_DAYS + 1) * HOURS_PER_DAY];
    let Some(last) = history.last() else { return values };
    for point in history {
        let hours_ago = last.time.div_euclid(HOUR) - point.time.div_euclid(HOUR);
        if let Some(value) = values.get_mut(hours_ago as usize) {
            value.get_or_insert(point.value);
        }
    }
    values
}

/// Returns the change in the typical level between two days, over the hours that both have. The
/// interquartile mean ignores a burst of a few hours.
fn change(earlier: &[Option<f64>], later: &[Option<f64>]) -> Option<f64> {
    let in_both = earlier.iter().zip(later).filter_map(|(before, after)| before.zip(*after));
    let (before, after): (Vec<f64>, Vec<f64>) = in_both.unzip();
    Some(interquartile_mean(after)? - interquartile_mean(before)?)
}
