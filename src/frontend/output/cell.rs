//! One value as text: rounded for people, or whole for programs.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::escape_for_terminal;
use crate::query::{Interval, Value, ValueType};

#[derive(Clone, Copy)]
pub enum SizeUnits {
    Binary,
    Decimal,
    Bytes,
}

#[derive(Clone)]
pub struct CellStyle {
    pub sizes: SizeUnits,
    pub zone: TimeZone,
}

/// A value for a program, in JSON's terms.
pub enum MachineValue<'a> {
    Null,
    /// A number, `true` or `false`.
    Bare(String),
    Text(std::borrow::Cow<'a, [u8]>),
}

fn to_timestamp(value: &Value<'_>) -> Option<Timestamp> {
    let nanos = match *value {
        Value::Int(nanos) => nanos,
        ref other => other.as_f64()? as i128,
    };
    let range = Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond();
    range.contains(&nanos).then(|| Timestamp::from_nanosecond(nanos).ok())?
}

/// Durations are seconds. So is a time beyond the year 9999, which RFC 3339 cannot write.
pub fn to_machine_value<'a>(value: &'a Value<'_>, value_type: ValueType) -> MachineValue<'a> {
    let seconds = || MachineValue::Bare((value.as_f64().unwrap_or_default() / 1e9).to_string());
    match (value, value_type) {
        (Value::Null, _) => MachineValue::Null,
        (Value::Text(text), _) => MachineValue::Text((**text).into()),
        (_, ValueType::Bool) => MachineValue::Bare((value.as_bool() == Some(true)).to_string()),
        (_, ValueType::Time) => to_timestamp(value)
            .map_or_else(seconds, |time| MachineValue::Text(time.to_string().into_bytes().into())),
        (_, ValueType::Duration) => seconds(),
        (Value::Int(number), _) => MachineValue::Bare(number.to_string()),
        (Value::Float(number), _) => MachineValue::Bare(number.to_string()),
    }
}

impl CellStyle {
    pub fn format_value(&self, value: &Value<'_>, value_type: ValueType) -> String {
        let number = value.as_f64().unwrap_or_default();
        match (value, value_type, self.sizes) {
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
                Some(time) => self.zone.to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string(),
                None => format!("@{:.0}", number / 1e9),
            },
            (_, ValueType::Duration, _) => format_duration(number / 1e9),
            (Value::Int(whole), ..) => whole.to_string(),
            (Value::Float(_), ..) => format_decimal(number),
        }
    }

    /// An estimate, with how far off it may be.
    pub fn format_estimate(
        &self,
        value: &Value<'_>,
        interval: &Interval,
        value_type: ValueType,
    ) -> String {
        let show = |value: &Value<'_>| self.format_value(value, value_type);
        let (guess, low, high) = (show(value), show(&interval.low), show(&interval.high));
        let (Some(middle), (least, most)) = (value.as_f64(), interval.bounds()) else {
            return match (interval.low.is_null(), interval.high.is_null()) {
                (false, _) => format!("at least {low}"),
                (_, false) => format!("at most {high}"),
                _ if value.is_null() => "unknown".into(),
                _ => format!("≈ {guess}"),
            };
        };
        let (below, above) = (middle - least, most - middle);
        match (least.is_finite(), most.is_finite()) {
            (false, false) => format!("≈ {guess} (unbounded)"),
            (true, false) if guess == low => format!("at least {low}"),
            (true, false) => format!("≈ {guess} (at least {low})"),
            (false, true) if guess == high => format!("at most {high}"),
            (false, true) => format!("≈ {guess} (at most {high})"),
            (true, true) => {
                let margin_type =
                    if value_type == ValueType::Time { ValueType::Duration } else { value_type };
                let margin = self.format_value(&Value::from_f64(below.max(above)), margin_type);
                if below == 0.0 {
                    format!("≈ {guess} (up to {high})")
                } else if below.min(above) >= 0.75 * below.max(above) {
                    format!("≈ {guess} ± {margin}")
                } else {
                    format!("≈ {guess} ± {margin} ({low} to {high})")
                }
            }
        }
    }
}

fn format_size(bytes: f64, step: f64, units: [&str; 6]) -> String {
    let (mut amount, mut unit) = (bytes, None);
    for larger in units {
        if amount.abs() < step - 0.05 {
            break;
        }
        (amount, unit) = (amount / step, Some(larger));
    }
    unit.map_or_else(|| format!("{bytes:.0} B"), |unit| format!("{amount:.1} {unit}"))
}

/// Two decimals, or as many as six digits need in a small number.
fn format_decimal(number: f64) -> String {
    let places = (5.0 - number.abs().log10().floor()).clamp(2.0, 20.0) as usize;
    format!("{number:.places$}").trim_end_matches('0').trim_end_matches('.').into()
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

    const STYLE: CellStyle = CellStyle { sizes: SizeUnits::Binary, zone: TimeZone::UTC };

    #[test]
    fn a_size_never_rounds_up_to_a_whole_step() {
        let shown = [1023, 1024, (1 << 20) - 1]
            .map(|bytes| STYLE.format_value(&Value::Int(bytes), ValueType::Bytes));
        assert_eq!(shown, ["1023 B", "1.0 KiB", "1.0 MiB"]);
    }

    #[test]
    fn an_estimate_shows_the_shape_of_its_interval() {
        let show = |value, low, high: Option<i128>| {
            let interval =
                Interval { low: Value::Int(low), high: high.map_or(Value::Null, Value::Int) };
            STYLE.format_estimate(&Value::Int(value), &interval, ValueType::Number)
        };
        assert_eq!(show(100, 90, Some(111)), "≈ 100 ± 11");
        assert_eq!(show(100, 95, Some(150)), "≈ 100 ± 50 (95 to 150)");
        assert_eq!(show(0, 0, Some(120)), "≈ 0 (up to 120)");
        assert_eq!(show(100, 60, None), "≈ 100 (at least 60)");
        assert_eq!(show(60, 60, None), "at least 60");
    }
}
