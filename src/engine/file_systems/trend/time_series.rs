//! The points of a history, and the units in which its time is measured.

/// The length of an hour, in seconds.
pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
pub const DAYS_PER_WEEK: usize = 7;

/// The used bytes or inodes of a file system at one time.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// The time in seconds since 1970.
    pub time: i64,
    pub value: f64,
}

/// Returns the points from `start` to `end`, both included.
pub fn between(points: &[Point], start: i64, end: i64) -> &[Point] {
    let from_start = &points[points.partition_point(|point| point.time < start)..];
    &from_start[..from_start.partition_point(|point| point.time <= end)]
}

/// Returns the points that are at most `period` seconds older than the last.
pub fn last_period(points: &[Point], period: i64) -> &[Point] {
    let Some(last) = points.last() else { return points };
    between(points, last.time - period, last.time)
}

/// Returns the number of seconds from the first point to the last.
pub fn duration(points: &[Point]) -> i64 {
    match points {
        [first, .., last] => last.time - first.time,
        _ => 0,
    }
}
