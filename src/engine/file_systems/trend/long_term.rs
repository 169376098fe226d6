//! Estimates the growth per day over the last one to five weeks.
//!
//! A day whose change is an outlier that does not recur each week saw a one-off copy or deletion, and
//! is given the usual change instead. The rate is then the seasonal Sen slope with a season of one
//! week: the median growth between days that are seven days apart. It counts only if Student's t-test
//! tells it from the noise, and if it has held throughout.

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::daily_changes::{DailyChanges, MAX_DAYS};
use super::statistics::{mean, median, quantile, robust_deviation, standard_deviation};
use super::time_series::DAYS_PER_WEEK;

/// The periods that are tried, in days. The shortest one that gives an accurate rate is used, so the
/// forecast follows a change of rate as soon as the noise allows.
const WINDOWS: [usize; 4] = [DAYS_PER_WEEK, 2 * DAYS_PER_WEEK, 3 * DAYS_PER_WEEK, MAX_DAYS];
/// A rate is accurate if its standard error is at most this share of it.
const ACCURATE_RELATIVE_ERROR: f64 = 0.025;
/// A one-off copy affects two daily changes, so this many are needed to outvote it.
const MIN_KNOWN_DAYS: usize = 3;
/// The greatest probability with which noise alone may look like growth.
const SIGNIFICANCE_LEVEL: f64 = 0.0002;
/// A rate below this share of the daily changes' standard deviation is taken for a slight
/// irregularity of a cycle.
const MIN_RATE_PER_DEVIATION: f64 = 0.01;
/// A change is an outlier if it is this many standard deviations from the median.
const OUTLIER_DEVIATIONS: f64 = 3.5;
/// A change within this share of the median is no outlier, however little noise there is.
const MIN_RELATIVE_OUTLIER: f64 = 0.05;
/// Two outliers are alike if neither is more than this many times the other.
const MAX_RECURRENCE_RATIO: f64 = 2.0;

pub fn growth_per_day(changes: &DailyChanges) -> Option<f64> {
    let mut best = None;
    for days in WINDOWS {
        let Some(estimate) = Window::new(changes, days).and_then(|window| window.estimate()) else {
            continue;
        };
        best = Some(estimate.rate);
        if estimate.standard_error <= estimate.rate * ACCURATE_RELATIVE_ERROR {
            break;
        }
    }
    best
}

struct Estimate {
    rate: f64,
    standard_error: f64,
}

/// The daily changes of the last few days or weeks. A day is given by how many days ago it was.
struct Window<'a> {
    /// All changes, including those before the window, which show whether an outlier recurs.
    changes: &'a DailyChanges,
    days: usize,
    median_change: f64,
    /// A change that is further than this from the median is an outlier.
    outlier_distance: f64,
}

impl<'a> Window<'a> {
    fn new(changes: &'a DailyChanges, days: usize) -> Option<Self> {
        let known = changes.known_in_last(days);
        let median_change = median(known.iter().copied())?;
        let noise_distance = robust_deviation(&known)? * OUTLIER_DEVIATIONS;
        Some(Self {
            changes,
            days: days.min(changes.0.len()),
            median_change,
            outlier_distance: noise_distance.max(median_change.abs() * MIN_RELATIVE_OUTLIER),
        })
    }

    fn estimate(&self) -> Option<Estimate> {
        let usual: Vec<f64> = (0..self.days).filter_map(|day| self.usual_change(day)).collect();
        if usual.len() < MIN_KNOWN_DAYS {
            return None;
        }
        let cleaned: Vec<f64> = (0..self.days).map(|day| self.cleaned_change(day)).collect();
        let weekly_rates: Vec<f64> =
            cleaned.windows(DAYS_PER_WEEK.min(self.days)).filter_map(mean).collect();
        let rate = median(weekly_rates.iter().copied())?;

        let noise = self.noise_between_weeks().unwrap_or(Noise::of(&usual)?);
        let standard_error = noise.deviation / (usual.len() as f64).sqrt();
        let is_significant = rate > standard_deviation(&usual)? * MIN_RATE_PER_DEVIATION
            && rate > standard_error * noise.critical_t_value()?;
        let slow_week = quantile(weekly_rates.iter().copied(), 0.2)?;
        let has_held = slow_week.min(weekly_rates[0]) > rate / 2.0 && !self.has_stopped(rate);
        (is_significant && has_held).then_some(Estimate { rate, standard_error })
    }

    /// Returns a day's change, unless it is unknown or a one-off.
    fn usual_change(&self, day: usize) -> Option<f64> {
        self.changes.get(day).filter(|_| !self.is_one_off(day))
    }

    /// Returns a day's change, or in place of a one-off or a gap, what is usual for that weekday.
    fn cleaned_change(&self, day: usize) -> f64 {
        if let Some(change) = self.usual_change(day) {
            return change;
        }
        let same_weekday = self.same_weekday(day).filter(|&other| other < self.days);
        let in_window = median(same_weekday.filter_map(|other| self.usual_change(other)));
        in_window.or_else(|| self.recurring_change(day)).unwrap_or(self.median_change)
    }

    /// Returns what is usual for a weekday before the window, if that weekday stands out.
    fn recurring_change(&self, day: usize) -> Option<f64> {
        let change = median(self.same_weekday(day).filter_map(|other| self.usual_change(other)))?;
        ((change - self.median_change).abs() > self.outlier_distance).then_some(change)
    }

    /// Returns the days in the whole history that are a whole number of weeks from `day`.
    fn same_weekday(&self, day: usize) -> impl Iterator<Item = usize> {
        let all = (day % DAYS_PER_WEEK..self.changes.0.len()).step_by(DAYS_PER_WEEK);
        all.filter(move |&other| other != day)
    }

    fn is_one_off(&self, day: usize) -> bool {
        let Some(change) = self.changes.get(day) else { return false };
        let excess = change - self.median_change;
        if excess.abs() <= self.outlier_distance {
            return false;
        }
        let own_size = self.excess_around(day, excess.signum());
        let mut week_count = 0;
        let mut recurrence_count = 0;
        for other in self.same_weekday(day).filter(|&other| self.is_known_around(other)) {
            let size = self.excess_around(other, excess.signum());
            week_count += 1;
            if size.max(own_size) <= size.min(own_size) * MAX_RECURRENCE_RATIO {
                recurrence_count += 1;
            }
        }
        if week_count == 0 {
            // With no other week to compare, the reading that raises no alarm is taken: a rise is a
            // one-off, and a fall is part of a weekly cycle.
            return excess > 0.0;
        }
        // A tie is settled in the same way.
        if excess > 0.0 {
            recurrence_count * 2 <= week_count
        } else {
            recurrence_count * 2 < week_count
        }
    }

    /// Returns how far a day and its two neighbours exceed the median in one direction. A sudden
    /// change is spread over two days, in shares that depend on its hour.
    fn excess_around(&self, day: usize, direction: f64) -> f64 {
        let changes = (day.saturating_sub(1)..=day + 1).filter_map(|day| self.changes.get(day));
        changes.map(|change| ((change - self.median_change) * direction).max(0.0)).sum()
    }

    fn is_known_around(&self, day: usize) -> bool {
        (day.saturating_sub(1)..=day + 1).all(|day| self.changes.get(day).is_some())
    }

    /// Measures the noise from the differences between days that are a week apart, in which a weekly
    /// cycle cancels out. This takes a window of two weeks.
    fn noise_between_weeks(&self) -> Option<Noise> {
        let difference = |day: usize| {
            let change = self.usual_change(day)? - self.usual_change(day + DAYS_PER_WEEK)?;
            Some(change / std::f64::consts::SQRT_2)
        };
        let days = 0..self.days.saturating_sub(DAYS_PER_WEEK);
        let differences: Vec<f64> = days.filter_map(difference).collect();
        Noise::of(&differences).filter(|noise| noise.sample_count >= DAYS_PER_WEEK - 2)
    }

    /// Returns whether nothing has changed for two days on which growth was to be expected.
    fn has_stopped(&self, rate: f64) -> bool {
        let is_flat =
            |day: usize| self.changes.get(day).is_some_and(|change| change.abs() < rate / 4.0);
        let is_unexpectedly_flat = |day: usize| {
            let week_before = self.changes.get(day + DAYS_PER_WEEK);
            is_flat(day) && week_before.is_none_or(|change| change > rate * 0.75)
        };
        is_unexpectedly_flat(0) && is_unexpectedly_flat(1)
    }
}

/// The standard deviation of the daily changes, and how many values it was measured from.
struct Noise {
    deviation: f64,
    sample_count: usize,
}

impl Noise {
    fn of(values: &[f64]) -> Option<Self> {
        Some(Self { deviation: standard_deviation(values)?, sample_count: values.len() })
    }

    /// Returns how many standard errors a rate must exceed to be significant.
    fn critical_t_value(&self) -> Option<f64> {
        let distribution = StudentsT::new(0.0, 1.0, (self.sample_count - 1) as f64).ok()?;
        Some(distribution.inverse_cdf(1.0 - SIGNIFICANCE_LEVEL))
    }
}
