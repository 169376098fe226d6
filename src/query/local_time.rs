//! The SQL functions whose result depends on a time zone: `date_trunc`, and the text of a time.
//!
//! They give PostgreSQL's results, and accept any time that a file system can store, however far it
//! lies from the present.

use std::sync::Arc;

use jiff::civil::Date;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::Value;
use super::utc_offsets::{DAYS_PER_400_YEARS, SECONDS_PER_DAY, UtcOffsets};

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// The day from which days are counted. It was a Thursday.
const UNIX_EPOCH_DATE: Date = Date::constant(1970, 1, 1);
const DAYS_FROM_MONDAY_TO_THURSDAY: i128 = 3;

/// A unit to whose start `date_trunc` rounds a time down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeUnit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    /// A week, which starts on Monday.
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    /// A century, which starts in a year such as 2001.
    Century,
    Millennium,
}

impl TimeUnit {
    /// Every unit, with its name in SQL and on the wire.
    pub const NAMES: [(Self, &str); 13] = [
        (Self::Microsecond, "microsecond"),
        (Self::Millisecond, "millisecond"),
        (Self::Second, "second"),
        (Self::Minute, "minute"),
        (Self::Hour, "hour"),
        (Self::Day, "day"),
        (Self::Week, "week"),
        (Self::Month, "month"),
        (Self::Quarter, "quarter"),
        (Self::Year, "year"),
        (Self::Decade, "decade"),
        (Self::Century, "century"),
        (Self::Millennium, "millennium"),
    ];

    /// Returns the length of a unit that is shorter than a day, in nanoseconds.
    fn fixed_length_nanos(self) -> Option<i128> {
        match self {
            Self::Microsecond => Some(1_000),
            Self::Millisecond => Some(1_000_000),
            Self::Second => Some(NANOS_PER_SECOND),
            Self::Minute => Some(60 * NANOS_PER_SECOND),
            Self::Hour => Some(3_600 * NANOS_PER_SECOND),
            _ => None,
        }
    }

    /// Returns the first day of the unit that contains `day`. Days count from 1970.
    fn first_day(self, day: i128) -> Option<i128> {
        let CalendarMonth { year, month } = CalendarMonth::containing_day(day)?;
        let january_of = |year| CalendarMonth { year, month: 1 };
        let first_month = match self {
            Self::Week => return Some(day - (day + DAYS_FROM_MONDAY_TO_THURSDAY).rem_euclid(7)),
            Self::Month => CalendarMonth { year, month },
            Self::Quarter => CalendarMonth { year, month: month - (month - 1) % 3 },
            Self::Year => january_of(year),
            Self::Decade => january_of(year - year.rem_euclid(10)),
            Self::Century => january_of(year - (year - 1).rem_euclid(100)),
            Self::Millennium => january_of(year - (year - 1).rem_euclid(1000)),
            _ => return Some(day),
        };
        first_month.first_day()
    }
}

/// A month of any year. `jiff` stops at the year 9999, so dates are shifted into its range by
/// multiples of 400 years.
struct CalendarMonth {
    year: i128,
    month: i8,
}

impl CalendarMonth {
    fn containing_day(day: i128) -> Option<Self> {
        let cycles = day.div_euclid(DAYS_PER_400_YEARS);
        let day_in_cycle = day.rem_euclid(DAYS_PER_400_YEARS) as i64;
        let date =
            UNIX_EPOCH_DATE.checked_add(SignedDuration::from_hours(24 * day_in_cycle)).ok()?;
        Some(Self { year: i128::from(date.year()) + 400 * cycles, month: date.month() })
    }

    fn first_day(&self) -> Option<i128> {
        let cycles = self.year.div_euclid(400);
        let date = Date::new(self.year.rem_euclid(400) as i16, self.month, 1).ok()?;
        let shifted_day = date.duration_since(UNIX_EPOCH_DATE).as_hours() / 24;
        Some(i128::from(shifted_day) + DAYS_PER_400_YEARS * cycles)
    }
}

/// What a [`LocalTimeFunction`] does with a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LocalTimeOperation {
    Truncate(TimeUnit),
    /// Writes the time as text, such as `2026-03-01 14:30:00+01`.
    Format,
}

/// A function of one time, together with the time zone in which it is computed.
#[derive(Clone, Debug, PartialEq)]
pub struct LocalTimeFunction {
    pub operation: LocalTimeOperation,
    pub zone: Arc<UtcOffsets>,
}

impl LocalTimeFunction {
    /// The most of these functions in one plan. Each takes up to 10 KB on the wire for its zone.
    pub const MAX_PER_PLAN: usize = 32;

    pub fn apply(&self, time: &Value<'_>) -> Value<'static> {
        let Some(nanos) = time.as_whole_number() else { return Value::Null };
        let result = match self.operation {
            LocalTimeOperation::Truncate(unit) => self.truncate(nanos, unit).map(Value::Int),
            LocalTimeOperation::Format => self.format(nanos).map(Value::text),
        };
        result.unwrap_or(Value::Null)
    }

    fn truncate(&self, nanos: i128, unit: TimeUnit) -> Option<i128> {
        let seconds = nanos.div_euclid(NANOS_PER_SECOND);
        let offset = self.zone.at_instant(seconds);
        // A short unit keeps the time's own offset, so an hour that the clock repeats is two hours.
        if let Some(length) = unit.fixed_length_nanos() {
            let local_nanos = nanos.checked_add(offset * NANOS_PER_SECOND)?;
            return nanos.checked_sub(local_nanos.rem_euclid(length));
        }
        let local_day = (seconds + offset).div_euclid(SECONDS_PER_DAY);
        let local_midnight = unit.first_day(local_day)? * SECONDS_PER_DAY;
        let start = local_midnight - self.zone.at_local_time(local_midnight);
        start.checked_mul(NANOS_PER_SECOND)
    }

    /// Returns the text of a time, or `None` if its year has more than four digits.
    fn format(&self, nanos: i128) -> Option<String> {
        let seconds = nanos.div_euclid(NANOS_PER_SECOND);
        let offset = Offset::from_seconds(self.zone.at_instant(seconds).try_into().ok()?).ok()?;
        let whole_second = Timestamp::from_second(seconds.try_into().ok()?).ok()?;
        let clock = offset.to_datetime(whole_second).strftime("%Y-%m-%d %H:%M:%S");
        let fraction = format!(".{:09}", nanos.rem_euclid(NANOS_PER_SECOND));
        let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
        Some(format!("{clock}{fraction}{offset}"))
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn apply(operation: LocalTimeOperation, nanos: i128) -> Value<'static> {
        let zone = TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap();
        let function = LocalTimeFunction { operation, zone: UtcOffsets::of_zone(&zone).into() };
        function.apply(&Value::Int(nanos))
    }

    #[test]
    fn the_most_distant_times_of_a_file_are_truncated_too() {
        let thousand_years = 1000 * 366 * SECONDS_PER_DAY * NANOS_PER_SECOND;
        for seconds in [i64::MIN, -1, i64::MAX] {
            let nanos = i128::from(seconds) * NANOS_PER_SECOND;
            for (unit, name) in TimeUnit::NAMES {
                let truncate = |nanos| apply(LocalTimeOperation::Truncate(unit), nanos);
                let start = truncate(nanos).as_whole_number().unwrap();

                assert!((0..thousand_years).contains(&(nanos - start)), "{name} of {seconds}");
                assert_eq!(truncate(start), Value::Int(start), "{name} of {seconds}");
            }
        }
    }

    #[test]
    fn a_result_that_cannot_be_held_is_null() {
        assert_eq!(apply(LocalTimeOperation::Truncate(TimeUnit::Year), i128::MIN), Value::Null);
        assert_eq!(apply(LocalTimeOperation::Format, i128::MAX), Value::Null);
    }
}
