//! Recognises a file system that is emptied again and again, in a cycle that lasts neither a day nor
//! a week. Its growth between two emptyings is real, but will not fill it.

use std::ops::Range;

use super::daily_changes::DailyChanges;
use super::time_series::{DAY, Point, between};

/// If an emptying ends lower than the one before by over this share of its size, then it removed more
/// than had built up. The two were clean-ups, and not turns of a cycle.
const MAX_RELATIVE_DECLINE: f64 = 0.25;

/// Returns whether growth at `rate` per day is only the rising part of such a cycle.
///
/// That takes two emptyings to about the same level. It stops being true once the file system is
/// fuller than it was before any of them.
pub fn is_emptied_repeatedly(history: &[Point], changes: &DailyChanges, rate: f64) -> bool {
    let falls = changes.falls_larger_than(rate);
    let ([latest_fall, previous_fall, ..], [first, .., last]) = (&falls[..], history) else {
        return false;
    };
    // The change of a day compares it with the day before, so a fall may have begun on that one.
    let start_of = |days_ago: &Range<usize>| last.time - (days_ago.end as i64 + 1) * DAY;
    let end_of = |days_ago: &Range<usize>| last.time - days_ago.start as i64 * DAY;
    let latest = between(history, start_of(latest_fall), end_of(latest_fall));
    let previous = between(history, start_of(previous_fall), end_of(previous_fall));
    let removed = highest(latest) - lowest(latest);
    let was_clean_up = lowest(previous) - lowest(latest) > removed * MAX_RELATIVE_DECLINE;

    let middle = first.time.midpoint(last.time);
    let earlier_half = between(history, first.time, middle);
    let later_half = between(history, middle, last.time);
    let is_baseline_rising = lowest(later_half) - lowest(earlier_half) >= rate;

    let earlier_peak = highest(between(history, first.time, end_of(latest_fall)));
    let is_overdue = last.value > earlier_peak + rate;
    !was_clean_up && !is_baseline_rising && !is_overdue
}

fn lowest(points: &[Point]) -> f64 {
    points.iter().map(|point| point.value).fold(f64::MAX, f64::min)
}

fn highest(points: &[Point]) -> f64 {
    points.iter().map(|point| point.value).fold(f64::MIN, f64::max)
}
