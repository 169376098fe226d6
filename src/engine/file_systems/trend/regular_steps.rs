//! Finds growth that comes in equal steps every few days, as that of backups which are never deleted.
//!
//! The long-term estimate would take each step for a one-off copy, unless they come daily or weekly.

use super::statistics::median;
use super::time_series::{DAY, HOUR, Point, duration};

/// A step is a rise, within this time, by more than the average growth of a whole day.
const RISE_WINDOW: i64 = 6 * HOUR;
/// Two steps have only one interval, which cannot show that they are regular.
const MIN_STEP_COUNT: usize = 3;
/// Steps that are closer than this are left to the long-term estimate.
const MIN_INTERVAL: f64 = 1.5 * DAY as f64;
/// The share of their median by which the intervals, and the sizes of the steps, may differ from it.
const INTERVAL_TOLERANCE: f64 = 0.1;
const SIZE_TOLERANCE: f64 = 0.25;
/// The share of each step that must still be there after the next. Otherwise the steps are a cycle.
const MIN_KEPT_SHARE: f64 = 0.5;

/// A sudden rise, from a point before it to a point after it.
struct Step {
    before: Point,
    after: Point,
}

pub fn growth_per_day(history: &[Point]) -> Option<f64> {
    let steps = find_steps(history)?;
    let [first, .., last] = &steps[..] else { return None };
    let sizes: Vec<f64> = steps.iter().map(|step| step.after.value - step.before.value).collect();
    let intervals: Vec<f64> =
        steps.windows(2).map(|pair| (pair[1].after.time - pair[0].after.time) as f64).collect();
    let size = median_if_all_are_close(&sizes, SIZE_TOLERANCE)?;
    let interval = median_if_all_are_close(&intervals, INTERVAL_TOLERANCE)?;

    let mut gains = steps.windows(2).map(|pair| pair[1].after.value - pair[0].after.value);
    let are_steps_kept = gains.all(|gain| gain >= size * MIN_KEPT_SHARE);
    let time_since_last = (history.last()?.time - last.after.time) as f64;
    let has_stopped = time_since_last > interval * (1.0 + INTERVAL_TOLERANCE);
    if steps.len() < MIN_STEP_COUNT || interval < MIN_INTERVAL || !are_steps_kept || has_stopped {
        return None;
    }
    let days = (last.after.time - first.after.time) as f64 / DAY as f64;
    Some((last.after.value - first.after.value) / days)
}

/// Returns the steps that lie wholly within the history, or `None` if it has not grown.
fn find_steps(history: &[Point]) -> Option<Vec<Step>> {
    let [first, .., last] = history else { return None };
    let daily_growth = (last.value - first.value) * DAY as f64 / duration(history) as f64;
    if daily_growth.is_nan() || daily_growth <= 0.0 {
        return None;
    }
    let mut steps: Vec<Step> = Vec::new();
    for &before in history {
        let later = history.partition_point(|point| point.time <= before.time + RISE_WINDOW);
        let after = history[later - 1];
        if after.value - before.value <= daily_growth {
            continue;
        }
        match steps.last_mut() {
            Some(step) if before.time <= step.after.time => step.after = after,
            _ => steps.push(Step { before, after }),
        }
    }
    steps.retain(|step| step.before.time > first.time && step.after.time < last.time);
    Some(steps)
}

/// Returns the median, if no value differs from it by more than this share of it.
fn median_if_all_are_close(values: &[f64], tolerance: f64) -> Option<f64> {
    let centre = median(values.iter().copied())?;
    values.iter().all(|value| (value - centre).abs() <= centre * tolerance).then_some(centre)
}
