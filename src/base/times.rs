//! Parses points in time as people type them, such as `2026-03-01` or `2 days ago`.

use jiff::civil::{Date, DateTime, Time, Weekday};
use jiff::{Span, Timestamp, ZonedDateTime};

use super::units::{QuantityParseError, parse_time_span_nanos};

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// The calendar repeats exactly after 400 years, which are 146,097 days.
const FOUR_CENTURIES_NANOS: i128 = 146_097 * 86_400 * NANOS_PER_SECOND;
const WEEKDAYS: [(&str, Weekday); 7] = [
    ("monday", Weekday::Monday),
    ("tuesday", Weekday::Tuesday),
    ("wednesday", Weekday::Wednesday),
    ("thursday", Weekday::Thursday),
    ("friday", Weekday::Friday),
    ("saturday", Weekday::Saturday),
    ("sunday", Weekday::Sunday),
];

/// Parses a time, and returns it in nanoseconds since 1970. A time with no offset is in the time
/// zone of `now`. A day, a month or a year stands for its first instant.
pub fn parse_time(text: &str, now: &ZonedDateTime) -> Result<i128, QuantityParseError> {
    let typed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let words = typed.to_lowercase();
    let time = parse_calendar_time(&typed, now)
        .or_else(|| parse_named_day(&words, now))
        .or_else(|| parse_time_ago(&words, now))
        .or_else(|| parse_unix_time(&words));
    time.ok_or_else(|| QuantityParseError::InvalidTime(text.into()))
}

fn parse_calendar_time(typed: &str, now: &ZonedDateTime) -> Option<i128> {
    let text = to_iso_form(typed);
    // The timestamps of `jiff` stop short of the end of 9999, so that year is parsed as 9599 and
    // shifted.
    match text.strip_prefix("9999") {
        Some(rest) => Some(parse_iso_time(&format!("9599{rest}"), now)? + FOUR_CENTURIES_NANOS),
        None => parse_iso_time(&text, now),
    }
}

/// Rewrites the unambiguous short forms `2026`, `2026-03`, `2026/3/1` and `… UTC` in ISO 8601.
fn to_iso_form(typed: &str) -> String {
    let without_zone = [" UTC", " utc", " GMT"].iter().find_map(|zone| typed.strip_suffix(zone));
    let rest = without_zone.unwrap_or(typed);
    let (date, time) = rest.split_once(' ').unwrap_or((rest, "00:00"));
    let parts: Vec<&str> = date.split(['-', '/', '.']).collect();
    let is_number =
        |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !parts.iter().all(is_number) || parts[0].len() != 4 {
        return without_zone.map_or_else(|| typed.into(), |rest| format!("{rest}Z"));
    }
    let date = match parts[..] {
        // Any other bare number is more likely to be a count of seconds than a year.
        [year] if ("1970"..="2099").contains(&year) => format!("{year}-01-01"),
        [year, month] if !date.contains('.') => format!("{year}-{month:0>2}-01"),
        [year, month, day] => format!("{year}-{month:0>2}-{day:0>2}"),
        _ => return typed.into(),
    };
    let zone = if without_zone.is_some() { "Z" } else { "" };
    format!("{date} {}{zone}", with_two_digit_hour(time))
}

fn with_two_digit_hour(time: &str) -> String {
    if time.find(':') == Some(1) { format!("0{time}") } else { time.into() }
}

fn parse_iso_time(text: &str, now: &ZonedDateTime) -> Option<i128> {
    if let Ok(timestamp) = text.parse::<Timestamp>() {
        return Some(timestamp.as_nanosecond());
    }
    if let Ok(zoned) = text.parse::<ZonedDateTime>() {
        return Some(zoned.timestamp().as_nanosecond());
    }
    local_time_to_nanos(text.parse().ok()?, now)
}

fn local_time_to_nanos(time: DateTime, now: &ZonedDateTime) -> Option<i128> {
    let zoned = time.to_zoned_datetime(now.time_zone().clone()).ok()?;
    Some(zoned.timestamp().as_nanosecond())
}

/// Parses a day such as `yesterday` or `last monday`, optionally followed by a time of day.
fn parse_named_day(words: &str, now: &ZonedDateTime) -> Option<i128> {
    let (day, time) = match words.rsplit_once(' ') {
        Some((day, "noon")) => (day, Time::new(12, 0, 0, 0).ok()?),
        Some((day, time)) if time.contains(':') => (day, with_two_digit_hour(time).parse().ok()?),
        _ => (words, Time::midnight()),
    };
    let date = date_from_name(day.trim_end_matches(" at"), now.date())?;
    local_time_to_nanos(date.to_datetime(time), now)
}

fn date_from_name(name: &str, today: Date) -> Option<Date> {
    let days = match name {
        "today" | "midnight" => 0,
        "yesterday" => -1,
        "tomorrow" => 1,
        _ => {
            let day = name.strip_prefix("last ").unwrap_or(name);
            let (_, weekday) = WEEKDAYS.into_iter().find(|(known, _)| *known == day)?;
            // On a Monday, `monday` is today and `last monday` is a week ago.
            match today.weekday().since(weekday) {
                0 if day != name => -7,
                days_ago => -days_ago,
            }
        }
    };
    today.checked_add(Span::new().try_days(i64::from(days)).ok()?).ok()
}

/// Parses a relative time such as `now`, `2 days ago`, `an hour ago` or `last week`.
fn parse_time_ago(words: &str, now: &ZonedDateTime) -> Option<i128> {
    let length = match words.split_once(' ') {
        None if words == "now" => "0s".into(),
        Some(("last", unit)) => format!("1 {unit}"),
        Some(("a" | "an" | "one", rest)) => format!("1 {}", rest.strip_suffix(" ago")?),
        _ => words.strip_suffix(" ago")?.to_owned(),
    };
    let nanos = parse_time_span_nanos(&length, now).ok().filter(|&nanos| nanos >= 0)?;
    now.timestamp().as_nanosecond().checked_sub(nanos)
}

/// Parses seconds since 1970 in the form `@1700000000`, as GNU `date` does.
fn parse_unix_time(words: &str) -> Option<i128> {
    let seconds: i64 = words.strip_prefix('@')?.parse().ok()?;
    Some(i128::from(seconds) * NANOS_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the current time for these tests, which is noon on a Tuesday in Tokyo.
    fn in_tokyo() -> ZonedDateTime {
        "2026-03-31T12:00:00+09:00[+09:00]".parse().unwrap()
    }

    #[track_caller]
    fn seconds(text: &str) -> i128 {
        parse_time(text, &in_tokyo()).unwrap().div_euclid(NANOS_PER_SECOND)
    }

    #[test]
    fn a_date_with_no_zone_is_in_the_zone_of_the_caller() {
        assert_eq!(seconds("2026-03-01"), seconds("2026-02-28T15:00:00Z"));
        assert_eq!(seconds("2026-03-01 09:30"), seconds("2026-03-01T01:30:00+01:00"));
    }

    /// The expected numbers come from GNU `date +%s`.
    #[test]
    fn the_first_and_last_days_of_the_calendar_are_understood() {
        assert_eq!(seconds("9999-12-31T23:59:59Z"), 253_402_300_799);
        assert_eq!(seconds("9999-12-31 23:59:59.999999-05:00"), 253_402_318_799);
        assert_eq!(seconds("9999-12-31"), 253_402_182_000);
        assert_eq!(seconds("99991231"), 253_402_182_000);
        assert_eq!(seconds("0001-01-01 UTC"), -62_135_596_800);
        assert_eq!(seconds("0001-01-01"), -62_135_629_200);
        assert_eq!(seconds("@1700000000"), 1_700_000_000);
    }

    #[test]
    fn words_and_short_forms_mean_what_they_say() {
        for (typed, meant) in [
            ("now", "2026-03-31T12:00"),
            ("Today", "2026-03-31T00:00"),
            (" yesterday ", "2026-03-30T00:00"),
            ("yesterday 9:30", "2026-03-30T09:30"),
            ("yesterday at noon", "2026-03-30T12:00"),
            ("tomorrow", "2026-04-01T00:00"),
            ("friday", "2026-03-27T00:00"),
            ("tuesday", "2026-03-31T00:00"),
            ("last tuesday", "2026-03-24T00:00"),
            ("2 days ago", "2026-03-29T12:00"),
            ("1h30m ago", "2026-03-31T10:30"),
            ("an hour ago", "2026-03-31T11:00"),
            ("last week", "2026-03-24T12:00"),
            ("1 year ago", "2025-03-31T12:00"),
            ("2026", "2026-01-01T00:00"),
            ("2026-03", "2026-03-01T00:00"),
            ("2026/3/1 9:05", "2026-03-01T09:05"),
            ("2026-03-01 09:05 UTC", "2026-03-01T18:05"),
        ] {
            assert_eq!(seconds(typed), seconds(meant), "{typed}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_refused() {
        for text in ["01/03/2026", "3600", "7d", "ago", "-1d ago", "9999-02-29", "last", "", "@"] {
            assert!(parse_time(text, &in_tokyo()).is_err(), "{text}");
        }
    }
}
