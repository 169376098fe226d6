//! Which types go together, and what a quoted literal means beside a size or a time.

use jiff::ZonedDateTime;

use crate::base::units;
use crate::query::expr::Subject;
use crate::query::{Column, Expr, Kind, Op, Type, Value, spelling};

#[derive(Clone)]
pub struct Typed {
    pub expr: Expr,
    pub value_type: Type,
}

impl Typed {
    pub fn literal(value: Value<'static>, value_type: Type) -> Self {
        Self { expr: Expr::Literal(value), value_type }
    }

    /// A call, worked out now if its arguments are known.
    pub fn call(op: Op, arguments: impl IntoIterator<Item = Self>, value_type: Type) -> Self {
        let expr = Expr::Call(op, arguments.into_iter().map(|argument| argument.expr).collect());
        if expr.arguments().iter().all(|argument| matches!(argument, Expr::Literal(_))) {
            return Self::literal(expr.eval(Subject::Group(&[])).into_owned(), value_type);
        }
        Self { expr, value_type }
    }

    pub fn negated_if(self, negated: bool) -> Self {
        if negated { Self::call(Op::Not, [self], Type::Bool) } else { self }
    }

    pub fn quoted(&self) -> Option<&str> {
        match &self.expr {
            Expr::Literal(Value::Text(text)) => std::str::from_utf8(text).ok(),
            _ => None,
        }
    }

    /// Reads a quoted literal as a value of the type that it meets.
    pub fn read_as(&mut self, wanted: Type, now: &ZonedDateTime) -> Result<(), String> {
        let Some(text) = self.quoted() else { return Ok(()) };
        let (number, value_type) = match wanted {
            Type::Bytes | Type::Number => (units::parse_size(text)?.into(), Type::Bytes),
            Type::Time => (units::parse_time(text, now)?, wanted),
            Type::Duration => (units::parse_span(text, now)?, wanted),
            Type::Mode => {
                let mode = u16::from_str_radix(text.trim(), 8);
                (
                    mode.map_err(|_| {
                        format!("'{text}' is not a mode; write it in octal, like '0644'")
                    })?
                    .into(),
                    wanted,
                )
            }
            Type::Null | Type::Bool | Type::Text => return Ok(()),
        };
        *self = Self::literal(Value::Int(number), value_type);
        Ok(())
    }
}

/// Brings values that are compared, or are each other's alternatives, to one type.
pub fn unify(values: &mut [Typed], now: &ZonedDateTime) -> Result<Type, String> {
    let fixed =
        values.iter().filter(|value| value.quoted().is_none()).map(|value| value.value_type);
    let rank = |value_type: &Type| match value_type {
        Type::Null => 0,
        Type::Bool => 1,
        Type::Number => 2,
        _ => 3,
    };
    let mut common = fixed.max_by_key(rank).unwrap_or(Type::Null);
    for value in values {
        value.read_as(common, now)?;
        match (common, value.value_type) {
            (Type::Null, found) => common = found,
            (_, Type::Null) => {}
            (a, b) if a == b || (a.is_numeric() && b.is_numeric()) => {}
            (a, b) => {
                return Err(format!("{} does not go with {}{}", b.noun(), a.noun(), hint(a, b)));
            }
        }
    }
    Ok(common)
}

fn hint(a: Type, b: Type) -> &'static str {
    match (a, b) {
        (Type::Time, _) | (_, Type::Time) => {
            "; write a time like '2026-03-01' or now() - interval '12 hours'"
        }
        (Type::Duration, _) | (_, Type::Duration) => "; write an interval like interval '12 hours'",
        _ => "; put text in single quotes",
    }
}

/// Refuses a comparison that could never hold, where the user surely meant one that can.
pub fn check_spelling(values: &[Typed]) -> Result<(), String> {
    let compares = |column| values.iter().any(|value| value.expr == Expr::Column(column));
    for text in values.iter().filter_map(Typed::quoted) {
        if compares(Column::Kind) && !Kind::NAMES.contains(&text) {
            let nearest = spelling::nearest(text, Kind::NAMES).unwrap_or_default();
            return Err(format!(
                "there is no kind '{text}'; did you mean '{nearest}'? The kinds are {}",
                Kind::NAMES.join(", ")
            ));
        }
    }
    Ok(())
}

pub fn arithmetic(
    op: Op,
    mut left: Typed,
    mut right: Typed,
    now: &ZonedDateTime,
) -> Result<Typed, String> {
    use Type::{Bytes, Duration, Mode, Null, Number, Time};
    // Beside a time, a quoted literal is an interval to add, or else a time to subtract.
    match (op, left.value_type) {
        (Op::Add | Op::Subtract, Time) => {
            right.read_as(Duration, now).or_else(|_| right.read_as(Time, now))?
        }
        (_, beside) => right.read_as(beside, now)?,
    }
    left.read_as(
        if right.value_type == Duration && op != Op::Multiply { Time } else { right.value_type },
        now,
    )?;
    let value_type = match (op, left.value_type, right.value_type) {
        (_, Null, _) | (_, _, Null) => Null,
        (Op::Add | Op::Subtract, Time, Duration) | (Op::Add, Duration, Time) => Time,
        (Op::Subtract, Time, Time)
        | (Op::Add | Op::Subtract | Op::Remainder, Duration, Duration) => Duration,
        (Op::Multiply | Op::Divide, Duration, Number) | (Op::Multiply, Number, Duration) => {
            Duration
        }
        (Op::Divide, Duration, Duration) => Number,
        (_, a, b) if !a.is_numeric() || !b.is_numeric() => {
            return Err(format!(
                "this arithmetic does not apply to {} and {}{}",
                a.noun(),
                b.noun(),
                hint(a, b)
            ));
        }
        (Op::BitAnd | Op::BitOr, Mode, _) | (Op::BitAnd | Op::BitOr, _, Mode) => Mode,
        (Op::Add | Op::Subtract, Bytes, _)
        | (Op::Add | Op::Subtract, _, Bytes)
        | (Op::Remainder, Bytes, _) => Bytes,
        // `size / links` is still a size. `size / 1024` is in a unit of the user's own.
        (Op::Divide, Bytes, Number) if !matches!(right.expr, Expr::Literal(_)) => Bytes,
        _ => Number,
    };
    Ok(Typed::call(op, [left, right], value_type))
}
