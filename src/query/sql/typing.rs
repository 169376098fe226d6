//! Type checking for SQL expressions, including the coercion of string literals such as `'10 MiB'`
//! to sizes, times and modes.

use jiff::ZonedDateTime;

use crate::base::times;
use crate::base::units::{self, QuantityParseError};
use crate::query::expr::EvalInput;
use crate::query::{Column, EntryKind, Expr, Op, Value, ValueType, spelling};

/// The reason that an expression does not type-check.
#[derive(Debug, thiserror::Error)]
pub enum TypeError {
    #[error(transparent)]
    InvalidLiteral(#[from] QuantityParseError),
    #[error("'{0}' is not a mode; write it in octal, like '0644'")]
    InvalidMode(String),
    #[error(
        "{} does not go with {}{}",
        .found.name_in_error_messages(),
        .expected.name_in_error_messages(),
        type_mismatch_advice(*.expected, *.found)
    )]
    Mismatch { expected: ValueType, found: ValueType },
    #[error(
        "this arithmetic does not apply to {} and {}{}",
        .left.name_in_error_messages(),
        .right.name_in_error_messages(),
        type_mismatch_advice(*.left, *.right)
    )]
    InvalidArithmetic { left: ValueType, right: ValueType },
    #[error(
        "there is no kind '{typed}'; did you mean '{suggestion}'? The kinds are {}",
        EntryKind::NAMES.join(", ")
    )]
    UnknownKind { typed: String, suggestion: &'static str },
}

/// A compiled expression together with the type of its value.
#[derive(Clone)]
pub struct TypedExpr {
    pub expr: Expr,
    pub value_type: ValueType,
}

impl TypedExpr {
    pub fn literal(value: Value<'static>, value_type: ValueType) -> Self {
        Self { expr: Expr::Literal(value), value_type }
    }

    pub fn boolean(expr: Expr) -> Self {
        Self { expr, value_type: ValueType::Bool }
    }

    /// Builds a call of `op`, and folds it to a constant if all its arguments are literals.
    pub fn call(op: Op, arguments: impl IntoIterator<Item = Self>, value_type: ValueType) -> Self {
        let expr = Expr::Call(op, arguments.into_iter().map(|argument| argument.expr).collect());
        if expr.arguments().iter().all(|argument| matches!(argument, Expr::Literal(_))) {
            return Self::literal(expr.eval(EvalInput::Group(&[])).into_owned(), value_type);
        }
        Self { expr, value_type }
    }

    pub fn negated_if(self, negated: bool) -> Self {
        if negated { Self::call(Op::Not, [self], ValueType::Bool) } else { self }
    }

    pub fn is_percentage(&self) -> bool {
        matches!(self.expr, Expr::Column(Column::Percent | Column::InodesPercent))
    }

    pub fn as_string_literal(&self) -> Option<&str> {
        match &self.expr {
            Expr::Literal(Value::Text(text)) => std::str::from_utf8(text).ok(),
            _ => None,
        }
    }

    /// Parses a string literal as a value of the type `wanted`. Any other expression is left
    /// unchanged.
    pub fn coerce_literal(
        &mut self,
        wanted: ValueType,
        now: &ZonedDateTime,
    ) -> Result<(), TypeError> {
        let Some(text) = self.as_string_literal() else { return Ok(()) };
        let (number, value_type) = match wanted {
            ValueType::Bytes | ValueType::Number => {
                (units::parse_size(text)?.into(), ValueType::Bytes)
            }
            ValueType::Time => (times::parse_time(text, now)?, wanted),
            ValueType::Duration => (units::parse_time_span_nanos(text, now)?, wanted),
            ValueType::Mode => {
                let mode = u16::from_str_radix(text.trim(), 8)
                    .map_err(|_| TypeError::InvalidMode(text.into()))?;
                (mode.into(), wanted)
            }
            ValueType::Null | ValueType::Bool | ValueType::Text => return Ok(()),
        };
        *self = Self::literal(Value::Int(number), value_type);
        Ok(())
    }
}

/// Coerces values to one common type, and returns it. The values are the operands of a comparison,
/// or the alternatives of `CASE` or `coalesce`.
pub fn coerce_to_common_type(
    values: &mut [TypedExpr],
    now: &ZonedDateTime,
) -> Result<ValueType, TypeError> {
    // String literals can be coerced, so the most specific type among the other values wins.
    let fixed_types = values
        .iter()
        .filter(|value| value.as_string_literal().is_none())
        .map(|value| value.value_type);
    let specificity = |value_type: &ValueType| match value_type {
        ValueType::Null => 0,
        ValueType::Bool => 1,
        ValueType::Number => 2,
        _ => 3,
    };
    let mut common = fixed_types.max_by_key(specificity).unwrap_or(ValueType::Null);
    for value in values {
        value.coerce_literal(common, now)?;
        match (common, value.value_type) {
            (ValueType::Null, found) => common = found,
            (_, ValueType::Null) => {}
            (a, b) if a == b || (a.is_numeric() && b.is_numeric()) => {}
            (expected, found) => return Err(TypeError::Mismatch { expected, found }),
        }
    }
    Ok(common)
}

/// Reads literals such as `'90%'` as numbers, if they are compared with a percentage.
pub fn coerce_percentages(values: &mut [TypedExpr]) {
    if !values.iter().any(TypedExpr::is_percentage) {
        return;
    }
    for value in values {
        let digits = value.as_string_literal().map(|text| text.trim_end_matches('%').trim());
        let number = digits.and_then(|digits| digits.parse::<f64>().ok());
        if let Some(number) = number.filter(|number| number.is_finite()) {
            *value = TypedExpr::literal(Value::from_f64(number), ValueType::Number);
        }
    }
}

fn type_mismatch_advice(a: ValueType, b: ValueType) -> &'static str {
    match (a, b) {
        (ValueType::Time, _) | (_, ValueType::Time) => {
            "; write a time like '2026-03-01' or now() - interval '12 hours'"
        }
        (ValueType::Duration, _) | (_, ValueType::Duration) => {
            "; write an interval like interval '12 hours'"
        }
        _ => "; put text in single quotes",
    }
}

/// Rejects a comparison of the column `kind` with a string that is not a kind, since it is
/// certainly a typing mistake.
pub fn check_entry_kind_literals(values: &[TypedExpr]) -> Result<(), TypeError> {
    if !values.iter().any(|value| value.expr == Expr::Column(Column::Kind)) {
        return Ok(());
    }
    for text in values.iter().filter_map(TypedExpr::as_string_literal) {
        if !EntryKind::NAMES.contains(&text) {
            let suggestion = spelling::closest_match(text, EntryKind::NAMES).unwrap_or_default();
            return Err(TypeError::UnknownKind { typed: text.into(), suggestion });
        }
    }
    Ok(())
}

/// Checks the operand types of an arithmetic or bitwise operator, and builds the call.
pub fn build_checked_arithmetic(
    op: Op,
    mut left: TypedExpr,
    mut right: TypedExpr,
    now: &ZonedDateTime,
) -> Result<TypedExpr, TypeError> {
    use ValueType::{Bytes, Duration, Mode, Null, Number, Time};
    // A string that is added to or subtracted from a time is read as an interval if possible, and
    // otherwise as a time.
    match (op, left.value_type) {
        (Op::Add | Op::Subtract, Time) => {
            right.coerce_literal(Duration, now).or_else(|_| right.coerce_literal(Time, now))?
        }
        (_, left_type) => right.coerce_literal(left_type, now)?,
    }
    let wanted_on_left =
        if right.value_type == Duration && op != Op::Multiply { Time } else { right.value_type };
    left.coerce_literal(wanted_on_left, now)?;
    let value_type = match (op, left.value_type, right.value_type) {
        (_, Null, _) | (_, _, Null) => Null,
        (Op::Add | Op::Subtract, Time, Duration) | (Op::Add, Duration, Time) => Time,
        (Op::Subtract, Time, Time)
        | (Op::Add | Op::Subtract | Op::Remainder, Duration, Duration) => Duration,
        (Op::Multiply | Op::Divide, Duration, Number) | (Op::Multiply, Number, Duration) => {
            Duration
        }
        (Op::Divide, Duration, Duration) => Number,
        (_, left, right) if !left.is_numeric() || !right.is_numeric() => {
            return Err(TypeError::InvalidArithmetic { left, right });
        }
        (Op::BitAnd | Op::BitOr, Mode, _) | (Op::BitAnd | Op::BitOr, _, Mode) => Mode,
        (Op::Add | Op::Subtract, Bytes, _)
        | (Op::Add | Op::Subtract, _, Bytes)
        | (Op::Remainder, Bytes, _) => Bytes,
        // `size / links` is still a size, but `size / 1024` is a plain number in a unit that the
        // user chose.
        (Op::Divide, Bytes, Number) if !matches!(right.expr, Expr::Literal(_)) => Bytes,
        _ => Number,
    };
    Ok(TypedExpr::call(op, [left, right], value_type))
}
