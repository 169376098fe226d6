//! The values that query expressions compute with, and their SQL types.

use std::borrow::Cow;
use std::cmp::Ordering;

/// The value of one cell. Times and durations are integers in nanoseconds, and booleans are 0 or 1.
/// The column's [`ValueType`] says how to read an integer.
#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Int(i128),
    /// A finite number that is not an integer which `Int` could hold. Build it with
    /// [`Value::from_f64`].
    Float(f64),
    /// Text, held as bytes because a file name need not be UTF-8.
    Text(Cow<'a, [u8]>),
}

/// The SQL type of an expression. It decides what the value may be compared with, and how it is
/// displayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueType {
    Null,
    Bool,
    Number,
    Bytes,
    Mode,
    Time,
    Duration,
    Text,
}

impl ValueType {
    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Number | Self::Bytes | Self::Mode | Self::Bool | Self::Null)
    }

    /// Returns the name of the type as it appears in error messages.
    pub fn name_in_error_messages(self) -> &'static str {
        match self {
            Self::Null => "NULL",
            Self::Bool => "a condition",
            Self::Number => "a number",
            Self::Bytes => "a size",
            Self::Mode => "a mode",
            Self::Time => "a time",
            Self::Duration => "an interval",
            Self::Text => "text",
        }
    }
}

impl<'a> Value<'a> {
    /// Converts a float to its canonical value, so that `1` and `1.0` fall in the same group.
    /// Infinity and NaN become NULL.
    pub fn from_f64(number: f64) -> Self {
        if !number.is_finite() {
            Self::Null
        } else if number.fract() == 0.0 && number.abs() < 1e38 {
            Self::Int(number as i128)
        } else {
            Self::Float(number)
        }
    }

    pub fn text(text: impl Into<Vec<u8>>) -> Self {
        Self::Text(Cow::Owned(text.into()))
    }

    pub fn borrowed_text(text: &'a [u8]) -> Self {
        Self::Text(Cow::Borrowed(text))
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Int(number) => Value::Int(number),
            Self::Float(number) => Value::Float(number),
            Self::Text(text) => Value::text(text),
        }
    }

    /// Returns the same value, borrowing its text instead of copying it.
    pub fn as_borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::borrowed_text(text),
            other => other.clone(),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            // Converting an `i64` takes one instruction, while converting an `i128` calls a library
            // function.
            Self::Int(number) => Some(
                i64::try_from(number)
                    .map_or_else(|_| wide_int_to_f64(number), |narrow| narrow as f64),
            ),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    /// Returns a number without its fractional part.
    pub fn as_whole_number(&self) -> Option<i128> {
        match *self {
            Self::Int(number) => Some(number),
            Self::Float(number) => Some(number as i128),
            _ => None,
        }
    }

    pub fn as_text(&self) -> Option<&[u8]> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Returns the value as a boolean in SQL's three-valued logic, where `None` is unknown.
    pub fn as_bool(&self) -> Option<bool> {
        match *self {
            Self::Int(number) => Some(number != 0),
            Self::Float(_) => Some(true),
            _ => None,
        }
    }

    /// Compares two values in a total order: NULL first, then numbers, then text byte by byte.
    pub fn total_cmp(&self, other: &Value<'_>) -> Ordering {
        match (self, other) {
            (Self::Int(a), Value::Int(b)) => a.cmp(b),
            (Self::Text(a), Value::Text(b)) => a.cmp(b),
            (Self::Float(a), Value::Float(b)) => a.total_cmp(b),
            (Self::Int(a), Value::Float(b)) => (*a as f64).total_cmp(b),
            (Self::Float(a), Value::Int(b)) => a.total_cmp(&(*b as f64)),
            (Self::Null, Value::Null) => Ordering::Equal,
            (Self::Null, _) | (_, Value::Text(_)) => Ordering::Less,
            (_, Value::Null) | (Self::Text(_), _) => Ordering::Greater,
        }
    }

    /// Returns roughly how much memory the value uses.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.as_text().map_or(0, <[u8]>::len)
    }
}

#[cold]
#[inline(never)]
fn wide_int_to_f64(number: i128) -> f64 {
    number as f64
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        Self::Int(truth.into())
    }
}

impl From<u64> for Value<'_> {
    fn from(number: u64) -> Self {
        Self::Int(number.into())
    }
}

impl From<u32> for Value<'_> {
    fn from(number: u32) -> Self {
        Self::Int(number.into())
    }
}

impl From<Option<bool>> for Value<'_> {
    fn from(truth: Option<bool>) -> Self {
        truth.map_or(Self::Null, Self::from)
    }
}
