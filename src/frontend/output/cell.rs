//! Formats one value as text: rounded and with units for people, or in full for programs.

use std::borrow::Cow;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::escape::escape_for_terminal;
use crate::query::{ConfidenceInterval, Value, ValueType};

/// The units in which a table shows sizes.
#[derive(Clone, Copy)]
pub enum SizeUnits {
    Binary,
    Decimal,
    Bytes,
}

/// How a table formats sizes and times.
#[derive(Clone)]
pub struct CellStyle {
    pub size_units: SizeUnits,
    pub time_zone: TimeZone,
}

/// A value as JSON and CSV write it.
pub enum MachineReadableValue<'a> {
    Null,
    /// A number, `true` or `false`, which JSON writes without quotes.
    NumberOrBoolLiteral(String),
    Text(Cow<'a, [u8]>),
}

/// Converts nanoseconds since 1970 to a timestamp, unless they are outside its range.
fn to_timestamp(value: &Value<'_>) -> Option<Timestamp> {
    let nanos = match *value {
        Value::Int(nanos) => nanos,
        ref other => other.as_f64()? as i128,
    };
    if !(Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond()).contains(&nanos) {
        return None;
    }
    Timestamp::from_nanosecond(nanos).ok()
}

/// Converts a value for JSON or CSV. A time becomes RFC 3339 text, and a duration a number of seconds.
/// A time beyond the year 9999 becomes seconds too, since RFC 3339 cannot express it.
pub fn to_machine_readable_value<'a>(
    value: &'a Value<'_>,
    value_type: ValueType,
) -> MachineReadableValue<'a> {
    let as_seconds = || {
        MachineReadableValue::NumberOrBoolLiteral(
            (value.as_f64().unwrap_or_default() / 1e9).to_string(),
        )
    };
    match (value, value_type) {
        (Value::Null, _) => MachineReadableValue::Null,
        (Value::Text(text), _) => MachineReadableValue::Text((**text).into()),
        (_, ValueType::Bool) => {
            MachineReadableValue::NumberOrBoolLiteral((value.as_bool() == Some(true)).to_string())
        }
        (_, ValueType::Time) => match to_timestamp(value) {
            Some(time) => MachineReadableValue::Text(time.to_string().into_bytes().into()),
            None => as_seconds(),
        },
        (_, ValueType::Duration) => as_seconds(),
        (Value::Int(number), _) => MachineReadableValue::NumberOrBoolLiteral(number.to_string()),
        (Value::Float(number), _) => MachineReadableValue::NumberOrBoolLiteral(number.to_string()),
    }
}

impl CellStyle {
    pub fn format_value(&self, value: &Value<'_>, value_type: ValueType) -> String {
        let number = value.as_f64().unwrap_or_default();
        match (value, value_type, self.size_units) {
            (Value::Null, ..) => "-".into(),
            (Value::Text(text), ..) => escape_for_terminal(text),
            (_, ValueType::Bool, _) => (number != 0.0).to_string(),
            (_, ValueType::Bytes, SizeUnits::Binary) => {
                format_size(number, 1024.0, ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"])
            }
            (_, ValueType::Bytes, SizeUnits::Decimal) => {
                format_size(number, 1000.0, ["kB", "MB", "GB", "TB", "PB", "EB"])
            }
            (Value::Int(mode), ValueType::Mode, _) if *mode >= 0 => format!("{mode:04o}"),
            (_, ValueType::Time, _) => match to_timestamp(value) {
                Some(time) => format_time(time, &self.time_zone),
                None => format!("@{:.0}", number / 1e9),
            },
            (_, ValueType::Duration, _) => format_duration(number / 1e9),
            (Value::Int(integer), ..) => integer.to_string(),
            (Value::Float(_), ..) => format_decimal(number),
        }
    }

    /// Formats an estimate together with its confidence interval, such as `≈ 100 ± 11`.
    pub fn format_estimate(
        &self,
        value: &Value<'_>,
        interval: &ConfidenceInterval,
        value_type: ValueType,
    ) -> String {
        let estimate = self.format_value(value, value_type);
        let low = self.format_value(&interval.low, value_type);
        let high = self.format_value(&interval.high, value_type);
        let Some(number) = value.as_f64() else {
            return match (interval.low.is_null(), interval.high.is_null()) {
                (false, _) => format!("at least {low}"),
                (_, false) => format!("at most {high}"),
                _ if value.is_null() => "unknown".into(),
                _ => format!("≈ {estimate}"),
            };
        };
        let (lower_bound, upper_bound) = interval.bounds();
        match (lower_bound.is_finite(), upper_bound.is_finite()) {
            (false, false) => format!("≈ {estimate} (unbounded)"),
            (true, false) if estimate == low => format!("at least {low}"),
            (true, false) => format!("≈ {estimate} (at least {low})"),
            (false, true) if estimate == high => format!("at most {high}"),
            (false, true) => format!("≈ {estimate} (at most {high})"),
            (true, true) => {
                let below = number - lower_bound;
                let above = upper_bound - number;
                let is_nearly_symmetric = below.min(above) >= 0.75 * below.max(above);
                let margin_type =
                    if value_type == ValueType::Time { ValueType::Duration } else { value_type };
                let margin = self.format_value(&Value::from_f64(below.max(above)), margin_type);
                if below == 0.0 {
                    format!("≈ {estimate} (up to {high})")
                } else if is_nearly_symmetric {
                    format!("≈ {estimate} ± {margin}")
                } else {
                    format!("≈ {estimate} ± {margin} ({low} to {high})")
                }
            }
        }
    }
}

/// Formats a size in the largest of `units` that it fills. Each unit is `base` times the one before.
fn format_size(bytes: f64, base: f64, units: [&str; 6]) -> String {
    let mut amount = bytes;
    let mut unit = None;
    for larger_unit in units {
        // An amount that would be rounded to "1024.0" is shown as "1.0" of the next unit.
        if amount.abs() < base - 0.05 {
            break;
        }
        amount /= base;
        unit = Some(larger_unit);
    }
    match unit {
        Some(unit) => format!("{amount:.1} {unit}"),
        None => format!("{bytes:.0} B"),
    }
}

/// Formats a number with two decimal places, or with more if it needs them for six significant digits.
fn format_decimal(number: f64) -> String {
    let places = (5.0 - number.abs().log10().floor()).clamp(2.0, 20.0) as usize;
    format!("{number:.places$}").trim_end_matches('0').trim_end_matches('.').into()
}

pub fn format_time(time: Timestamp, zone: &TimeZone) -> String {
    zone.to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

pub fn format_duration(seconds: f64) -> String {
    match seconds.abs() {
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..60.0 => format!("{seconds:.1} s"),
        ..172_800.0 => format!("{:#}", SignedDuration::from_secs(seconds.round() as i64)),
        _ => format!("{:.1} days", seconds / 86_400.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STYLE: CellStyle = CellStyle { size_units: SizeUnits::Binary, time_zone: TimeZone::UTC };

    #[test]
    fn a_size_that_rounds_up_to_1024_is_shown_in_the_next_unit() {
        let shown = [1023, 1024, (1 << 20) - 1]
            .map(|bytes| STYLE.format_value(&Value::Int(bytes), ValueType::Bytes));
        assert_eq!(shown, ["1023 B", "1.0 KiB", "1.0 MiB"]);
    }

    #[test]
    fn an_estimate_shows_the_shape_of_its_interval() {
        let show = |value, low, high: Option<i128>| {
            let interval = ConfidenceInterval {
                low: Value::Int(low),
                high: high.map_or(Value::Null, Value::Int),
            };
            STYLE.format_estimate(&Value::Int(value), &interval, ValueType::Number)
        };
        assert_eq!(show(100, 90, Some(111)), "≈ 100 ± 11");
        assert_eq!(show(100, 95, Some(150)), "≈ 100 ± 50 (95 to 150)");
        assert_eq!(show(0, 0, Some(120)), "≈ 0 (up to 120)");
        assert_eq!(show(100, 60, None), "≈ 100 (at least 60)");
        assert_eq!(show(60, 60, None), "at least 60");
    }
}
