//! Compiles SQL's `date_trunc`, and puts the rules of the time zone into the plan.

use jiff::tz::TimeZone;
use sqlparser::ast::{self, Spanned};

use super::error::{CompileError, Result};
use super::scalar::ExprCompiler;
use super::typing::TypedExpr;
use crate::query::{
    Expr, LocalTimeFunction, LocalTimeOperation, TimeUnit, UtcOffsets, Value, ValueType, spelling,
};

const USAGE: &str = "date_trunc takes a unit in single quotes, a time, and optionally a time zone, \
                     as in date_trunc('month', mtime)";

impl ExprCompiler<'_> {
    pub fn compile_date_trunc(&mut self, written: &[&ast::Expr]) -> Result<TypedExpr> {
        let (written_unit, written_time, written_zone) = match *written {
            [unit, time] => (unit, time, None),
            [unit, time, zone] => (unit, time, Some(zone)),
            _ => return Err(CompileError::without_position(USAGE)),
        };
        let null = TypedExpr::literal(Value::Null, ValueType::Time);
        let mut time = self.compile_expr(written_time)?;
        let Some(unit_name) = self.compile_constant_text(written_unit, USAGE)? else {
            return Ok(null);
        };
        let unit = parse_unit(&unit_name)
            .map_err(|error| error.with_fallback_position(written_unit.span()))?;
        time.coerce_literal(ValueType::Time, self.now)
            .map_err(|error| CompileError::at_span(written_time.span(), error))?;
        if !matches!(time.value_type, ValueType::Time | ValueType::Null) {
            let found = time.value_type.name_in_error_messages();
            let message = format!("date_trunc applies to a time, but this is {found}");
            return Err(CompileError::at_span(written_time.span(), message));
        }
        let zone = match written_zone {
            None => self.now.time_zone().clone(),
            Some(written_zone) => {
                let Some(name) = self.compile_constant_text(written_zone, USAGE)? else {
                    return Ok(null);
                };
                find_zone(&name)
                    .map_err(|error| error.with_fallback_position(written_zone.span()))?
            }
        };
        self.call_local_time_function(LocalTimeOperation::Truncate(unit), time, &zone)
    }

    /// Builds a call of a function that depends on a time zone, and folds it to a constant if the
    /// time is one.
    pub fn call_local_time_function(
        &mut self,
        operation: LocalTimeOperation,
        time: TypedExpr,
        zone: &TimeZone,
    ) -> Result<TypedExpr> {
        self.costly_exprs.count_local_time_function().map_err(CompileError::without_position)?;
        let function = LocalTimeFunction { operation, zone: UtcOffsets::of_zone(zone).into() };
        let expr = match time.expr {
            Expr::Literal(constant) => Expr::Literal(function.apply(&constant)),
            varying => Expr::LocalTime(Box::new(varying), function),
        };
        let value_type = match operation {
            LocalTimeOperation::Truncate(_) => ValueType::Time,
            LocalTimeOperation::Format => ValueType::Text,
        };
        Ok(TypedExpr { expr, value_type })
    }
}

/// Parses the name of a unit, in the singular or the plural and in any letter case.
fn parse_unit(typed: &str) -> Result<TimeUnit> {
    let lower_case = typed.to_lowercase();
    let singular = match lower_case.as_str() {
        "centuries" => "century",
        "millennia" => "millennium",
        other => other.strip_suffix('s').unwrap_or(other),
    };
    if let Some(&(unit, _)) = TimeUnit::NAMES.iter().find(|(_, name)| *name == singular) {
        return Ok(unit);
    }
    let names = TimeUnit::NAMES.map(|(_, name)| name);
    let suggestion = spelling::closest_match(singular, names).unwrap_or_default();
    Err(CompileError::without_position(format!(
        "there is no unit {typed:?}; did you mean '{suggestion}'? The units are {}",
        names.join(", ")
    )))
}

fn find_zone(name: &str) -> Result<TimeZone> {
    if name.eq_ignore_ascii_case("UTC") {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).map_err(|_| {
        CompileError::without_position(format!(
            "this machine knows no time zone {name:?}; write a name such as 'Europe/Paris' or 'UTC'"
        ))
    })
}
