//! Finds growth that began too lately for the long-term estimate, such as that of a runaway log.
//!
//! The last hours must lie close to their Theil-Sen line, and the same hours of the day before and
//! of earlier weeks must not have grown likewise. Growth that has lasted over a day is no daily
//! cycle, and needs no day to compare with.

use super::statistics::{median, quantile, theil_sen_slope};
use super::time_series::{DAY, DAYS_PER_WEEK, HOUR, Point, between, duration, last_period};

/// The periods that are tried, longest first. A copy that is done sooner than the last of them
/// raises no alarm.
const WINDOWS: [i64; 5] = [72 * HOUR, 48 * HOUR, 26 * HOUR, 12 * HOUR, 6 * HOUR];
const WEEK: i64 = DAYS_PER_WEEK as i64 * DAY;
const MIN_POINTS: usize = 12;
/// More points than this are thinned, since the work grows with their square.
const MAX_POINTS: usize = 72;
/// How far a point may lie from the line, as a share of the line's rise over the window.
const MAX_RELATIVE_RESIDUAL: f64 = 0.04;
/// The share of the points that must be that close. The last point always must.
const CLOSE_POINT_SHARE: f64 = 0.95;
/// Growth is new if it is this many times as fast as in each earlier period.
const MIN_RATIO_TO_EARLIER: f64 = 3.0;

pub fn growth_per_day(history: &[Point]) -> Option<f64> {
    let new_steady_slope = |window: i64| {
        let slope = steady_slope(last_period(history, window), window)?;
        is_new(history, window, slope).then_some(slope)
    };
    let slope = WINDOWS.into_iter().find_map(new_steady_slope)?;
    Some(slope * DAY as f64)
}

/// Returns the slope per second of points that fill the window and rise along a straight line.
fn steady_slope(points: &[Point], window: i64) -> Option<f64> {
    let longest_gap = points.windows(2).map(duration).max()?;
    if points.len() < MIN_POINTS || duration(points) < window - HOUR || longest_gap > window / 6 {
        return None;
    }
    let slope = slope_of(points).filter(|&slope| slope > 0.0)?;
    let start = points[0].time;
    let detrended = |point: &Point| point.value - slope * (point.time - start) as f64;
    let intercept = median(points.iter().map(detrended))?;
    let residual = |point: &Point| (detrended(point) - intercept).abs();

    let typical_residual = quantile(points.iter().map(residual), CLOSE_POINT_SHARE)?;
    let largest_allowed = slope * duration(points) as f64 * MAX_RELATIVE_RESIDUAL;
    let is_steady = typical_residual.max(residual(points.last()?)) <= largest_allowed;
    is_steady.then_some(slope)
}

/// Returns whether the slope of the last `window` is too steep to be part of a cycle.
fn is_new(history: &[Point], window: i64, slope: f64) -> bool {
    let Some(end) = history.last().map(|point| point.time) else { return false };
    let slope_earlier_by = |lag: i64| {
        let points = between(history, end - lag - window, end - lag);
        // The typical slope between neighbours is not changed by an emptying within the period.
        let typical = median(points.windows(2).filter_map(theil_sen_slope))?;
        Some(typical.max(slope_of(points)?)).filter(|_| duration(points) >= window.min(DAY) / 2)
    };
    let is_slower = |earlier: f64| earlier * MIN_RATIO_TO_EARLIER < slope;

    let is_no_daily_cycle = window > DAY || slope_earlier_by(DAY).is_some_and(is_slower);
    let weeks = 1..=duration(history) / WEEK;
    let latest_known_week = weeks.into_iter().find_map(|weeks| slope_earlier_by(weeks * WEEK));
    is_no_daily_cycle && latest_known_week.is_none_or(is_slower)
}

fn slope_of(points: &[Point]) -> Option<f64> {
    let step = points.len().div_ceil(MAX_POINTS).max(1);
    theil_sen_slope(&points.iter().copied().step_by(step).collect::<Vec<_>>())
}
