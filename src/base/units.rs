//! Parses sizes, durations and fractions as people type them, such as `1.5 GiB`, `12 hours` or
//! `5%`.

use std::time::Duration;

use jiff::{Span, Timestamp, ZonedDateTime};

/// The reason that a size, a time or a fraction could not be parsed. Each variant holds the text as it was typed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum QuantityParseError {
    #[error("'{0}' is not a size; write it like '4096', '10 MiB', '10MB' or '1.5g'")]
    InvalidSize(String),
    #[error("'{0}' is not a length of time; write it like '500ms', '2s', '12 hours' or '7d'")]
    InvalidSpan(String),
    #[error("'{0}' is out of range; give a length of time above zero and under 500 years")]
    DurationOutOfRange(String),
    #[error("'{0}' is not a share above 0% and at most 100%; write it like '5%' or '0.05'")]
    InvalidFraction(String),
    #[error(
        "'{0}' is not a time; write it like '2026-03-01', '2026-03-01 14:30', \
         '2026-03-01T14:30:00Z', 'yesterday' or '2 days ago'"
    )]
    InvalidTime(String),
}

/// Splits `1.5 GiB` into its number and its unit.
fn split_number_and_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    let unit = text.trim_start_matches(is_numeric);
    let number = &text[..text.len() - unit.len()];
    (number, unit.trim_start())
}

/// Parses a size in bytes. `MB` is 1000², while `MiB` and a bare `M` are 1024². Letter case is
/// ignored.
pub fn parse_size(text: &str) -> Result<u64, QuantityParseError> {
    let (number, unit) = split_number_and_unit(text);
    let bytes = bytes_per_unit(unit).and_then(|scale| scale_number(number, scale));
    bytes.ok_or_else(|| QuantityParseError::InvalidSize(text.into()))
}

fn bytes_per_unit(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024_u64.pow(power)),
        "b" => Some(1000_u64.pow(power)),
        _ => None,
    }
}

/// Multiplies a decimal number by `scale`, exactly if it is an integer. Returns `None` if the number
/// is malformed or the product does not fit.
fn scale_number(number: &str, scale: u64) -> Option<u64> {
    if let Ok(integer) = number.parse::<u64>() {
        return integer.checked_mul(scale);
    }
    let product = (number.parse::<f64>().ok()? * scale as f64).round();
    (product < u64::MAX as f64).then_some(product as u64)
}

/// Parses a length of time such as `12 hours` or `1h30m`, and returns it in nanoseconds. A day is
/// 24 hours. Months and years are calendar ones, counted back from `now`.
pub fn parse_time_span_nanos(text: &str, now: &ZonedDateTime) -> Result<i128, QuantityParseError> {
    let typed = text.trim().to_lowercase();
    let nanos = parse_days_or_weeks(&typed).or_else(|| parse_calendar_span(&typed, now));
    nanos.ok_or_else(|| QuantityParseError::InvalidSpan(text.into()))
}

/// Parses a span such as `1.5d` into nanoseconds. `jiff` cannot, because it rejects fractions of
/// units longer than an hour.
fn parse_days_or_weeks(text: &str) -> Option<i128> {
    let (number, unit) = split_number_and_unit(text);
    let days_per_unit = match unit {
        "d" | "day" | "days" => 1.0,
        "w" | "week" | "weeks" => 7.0,
        _ => return None,
    };
    let days = number.parse::<f64>().ok()? * days_per_unit;
    Some((days * 86_400e9) as i128)
}

fn parse_calendar_span(text: &str, now: &ZonedDateTime) -> Option<i128> {
    let span: Span = text.parse().ok()?;
    // A fixed offset keeps every day 24 hours long, even across a change to daylight saving time.
    let end = now.with_time_zone(jiff::tz::TimeZone::fixed(now.offset()));
    let start = end.checked_sub(span).ok()?;
    Some(end.duration_since(&start).as_nanos())
}

/// Parses a length of time that must be above zero.
pub fn parse_positive_duration(text: &str) -> Result<Duration, QuantityParseError> {
    let now = Timestamp::now().to_zoned_datetime(jiff::tz::TimeZone::UTC);
    match u64::try_from(parse_time_span_nanos(text, &now)?) {
        Ok(nanos) if nanos > 0 => Ok(Duration::from_nanos(nanos)),
        _ => Err(QuantityParseError::DurationOutOfRange(text.into())),
    }
}

/// Parses a fraction written as `5%` or `0.05`. It must be above 0 and at most 1.
pub fn parse_fraction(text: &str) -> Result<f64, QuantityParseError> {
    let fraction = match split_number_and_unit(text) {
        (number, "%") => number.parse::<f64>().ok().map(|percent| percent / 100.0),
        (number, "") => number.parse().ok(),
        _ => None,
    };
    match fraction {
        Some(fraction) if fraction > 0.0 && fraction <= 1.0 => Ok(fraction),
        _ => Err(QuantityParseError::InvalidFraction(text.into())),
    }
}

/// Formats a number of bytes for a message, as in `1.50 GiB`.
pub fn format_size(bytes: f64) -> String {
    indicatif::HumanBytes(bytes as u64).to_string()
}

/// Returns a count with its noun, such as `1 node` or `2 nodes`.
pub fn count_of(count: u64, singular: &str, plural: &str) -> String {
    format!("{count} {}", if count == 1 { singular } else { plural })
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
        let hours = |text| parse_time_span_nanos(text, &in_tokyo()).unwrap() / 3_600_000_000_000;
        assert_eq!(
            [hours("12 HOURS"), hours("1.5d"), hours("1 month"), hours("1d 2h")],
            [12, 36, 31 * 24, 26]
        );
    }

    #[test]
    fn a_limit_must_be_above_zero() {
        assert_eq!(parse_positive_duration("250ms"), Ok(Duration::from_millis(250)));
        for text in ["0s", "-1s", "soon", "2", ""] {
            assert!(parse_positive_duration(text).is_err(), "{text}");
        }
        assert_eq!([parse_fraction("5%"), parse_fraction("0.05")], [Ok(0.05), Ok(0.05)]);
        for text in ["0%", "-5%", "5", "NaN"] {
            assert!(parse_fraction(text).is_err(), "{text}");
        }
    }
}
