//! Parses sizes, durations and fractions as people type them, such as `1.5 GiB`, `12 hours` or
//! `5%`.

use std::time::Duration;

use jiff::{Span, Timestamp, ZonedDateTime};

pub use super::times::parse_time;

/// Splits `1.5 GiB` into its number and its unit.
fn split_number(text: &str) -> (&str, &str) {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    (number, unit.trim_start())
}

/// Parses a size in bytes. `MB` is 1000², while `MiB` and a bare `M` are 1024². Letter case is
/// ignored.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = split_number(text);
    let unit = unit.to_ascii_lowercase();
    let scale = match unit.as_str() {
        "" | "b" | "byte" | "bytes" => Some(1_u64),
        unit => "kmgtpe".chars().zip(1..).find_map(|(prefix, power)| {
            match unit.strip_prefix(prefix)? {
                "" | "i" | "ib" => Some(1024_u64.pow(power)),
                "b" => Some(1000_u64.pow(power)),
                _ => None,
            }
        }),
    };
    let bytes = scale.and_then(|scale| match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(scale),
        Err(_) => {
            let bytes = (number.parse::<f64>().ok()? * scale as f64).round();
            (bytes < u64::MAX as f64).then_some(bytes as u64)
        }
    });
    bytes.ok_or_else(|| {
        format!("'{text}' is not a size; write it like '4096', '10 MiB', '10MB' or '1.5g'")
    })
}

/// Parses a length of time such as `12 hours` or `1h30m`, and returns it in nanoseconds. A day is
/// 24 hours. Months and years are calendar ones, counted back from `now`.
pub fn parse_span(text: &str, now: &ZonedDateTime) -> Result<i128, String> {
    let typed = text.trim().to_lowercase();
    let (number, unit) = split_number(&typed);
    // `jiff` rejects fractions of units longer than an hour, so days and weeks are handled here.
    let days = match unit {
        "d" | "day" | "days" => Some(1.0),
        "w" | "week" | "weeks" => Some(7.0),
        _ => None,
    };
    let by_days = || Some((number.parse::<f64>().ok()? * days? * 86_400e9) as i128);
    let by_calendar = || {
        let span: Span = typed.parse().ok()?;
        let from = now.with_time_zone(jiff::tz::TimeZone::fixed(now.offset()));
        Some(from.duration_since(&from.checked_sub(span).ok()?).as_nanos())
    };
    by_days().or_else(by_calendar).ok_or_else(|| {
        format!("'{text}' is not a length of time; write it like '500ms', '2s', '12 hours' or '7d'")
    })
}

/// Parses a length of time that must be above zero.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match u64::try_from(parse_span(
        text,
        &Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC),
    )?) {
        Ok(nanos) if nanos > 0 => Ok(Duration::from_nanos(nanos)),
        _ => Err(format!(
            "'{text}' is out of range; give a length of time above zero and under 500 years"
        )),
    }
}

/// Parses a fraction written as `5%` or `0.05`. It must be above 0 and at most 1.
pub fn parse_fraction(text: &str) -> Result<f64, String> {
    let share = match split_number(text) {
        (number, "%") => number.parse::<f64>().ok().map(|percent| percent / 100.0),
        (number, "") => number.parse().ok(),
        _ => None,
    };
    share.filter(|&share| share > 0.0 && share <= 1.0).ok_or_else(|| {
        format!("'{text}' is not a share above 0% and at most 100%; write it like '5%' or '0.05'")
    })
}

/// Formats a number of bytes for a message, as in `1.50 GiB`.
pub fn format_size(bytes: f64) -> String {
    indicatif::HumanBytes(bytes as u64).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_tokyo() -> ZonedDateTime {
        "2026-03-31T12:00:00+09:00[+09:00]".parse().unwrap()
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("10M", 10 << 20),
            ("10 MB", 10_000_000),
            ("10MiB", 10 << 20),
            ("1.5g", 3 << 29),
            (" 4096 ", 4096),
            ("2 kb", 2000),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "10 MX", "1,5G", "1.2.3", "99999 EiB", "1e9"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn spans_count_back_from_now() {
        let hours = |text| parse_span(text, &in_tokyo()).unwrap() / 3_600_000_000_000;
        assert_eq!(
            [hours("12 HOURS"), hours("1.5d"), hours("1 month"), hours("1d 2h")],
            [12, 36, 31 * 24, 26]
        );
    }

    #[test]
    fn a_limit_must_be_above_zero() {
        assert_eq!(parse_duration("250ms"), Ok(Duration::from_millis(250)));
        for text in ["0s", "-1s", "soon", "2", ""] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert_eq!([parse_fraction("5%"), parse_fraction("0.05")], [Ok(0.05), Ok(0.05)]);
        for text in ["0%", "-5%", "5", "NaN"] {
            assert!(parse_fraction(text).is_err(), "{text}");
        }
    }
}
