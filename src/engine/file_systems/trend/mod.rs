//! Estimates how fast a file system is filling, from the history of its used bytes or inodes.
//!
//! Only what is used is looked at, never the size or the percentage, so resizing changes no slope.
//! Three estimators share the work. Each returns nothing unless its evidence is clear, because a false
//! alarm costs more than a late one.
//!
//! | module | its job |
//! | --- | --- |
//! | [`long_term`] | Finds the growth per day that remains when cycles and one-off changes are removed. |
//! | [`regular_steps`] | Finds growth that comes in equal steps every few days. |
//! | [`short_term`] | Finds growth that has been steady for some hours, and is new. |
//! | [`emptying`] | Recognises growth that is regularly undone, which gets no forecast. |
//! | [`daily_changes`] | Reduces a history to one change per day, which cancels any daily cycle. |
//! | [`statistics`] | Medians, and the Theil-Sen line. |

mod daily_changes;
mod emptying;
mod long_term;
mod regular_steps;
mod short_term;
mod statistics;
#[cfg(test)]
mod tests;
mod time_series;

use daily_changes::DailyChanges;
use emptying::is_emptied_repeatedly;
use time_series::DAY;
pub use time_series::Point;

/// Recent growth replaces the long-term rate only if it is this many times as fast, since the
/// long-term rate is the more accurate.
const MIN_ACCELERATION: f64 = 1.1;

/// Returns by how much the value grows in a day. Returns `None` if it is not growing, or if the
/// history is too short to tell. The points must be in order of time.
pub fn growth_per_day(history: &[Point]) -> Option<f64> {
    let history = time_series::last_period(history, daily_changes::MAX_DAYS as i64 * DAY + DAY);
    let changes = DailyChanges::of(history);
    let long_term =
        regular_steps::growth_per_day(history).or_else(|| long_term::growth_per_day(&changes));
    let short_term = short_term::growth_per_day(history);
    let rate = match (long_term, short_term) {
        (Some(usual), Some(recent)) if recent > usual * MIN_ACCELERATION => recent,
        _ => long_term.or(short_term)?,
    };
    (!is_emptied_repeatedly(history, &changes, rate)).then_some(rate)
}
