//! How much one row matters to a query, so that effort goes where such rows are.

use crate::query::{AggregateFunction, AttributeMask, Entry, EvalInput, Expr, Plan};

const DAY: f64 = 86_400e9;

pub struct Interest {
    measure: Measure,
    /// Whether the query is after the greatest rows, and not their total.
    pub is_extreme: bool,
    /// Amounts below this are much of a muchness.
    pub grain: f64,
}

enum Measure {
    Rows,
    Magnitude(Expr),
    /// The inverse of the distance from a value, in steps.
    Nearness {
        expr: Expr,
        to: f64,
        step: f64,
    },
}

impl Interest {
    pub fn of(plan: &Plan) -> Self {
        let is_time = |expr: &Expr| {
            [AttributeMask::MTIME, AttributeMask::CTIME, AttributeMask::ATIME]
                .iter()
                .any(|&time| expr.required_attributes().contains(time))
        };
        let mut aggregates = plan.aggregates().iter();
        let summed = aggregates.clone().find(|aggregate| {
            matches!(
                aggregate.function,
                AggregateFunction::Sum | AggregateFunction::SumOnce | AggregateFunction::Avg
            ) && !aggregate.argument.required_attributes().is_empty()
                && !is_time(&aggregate.argument)
        });
        let ranked = match (&plan.grouping, plan.order.first()) {
            (None, Some(key)) => Some((&key.expr, key.descending)),
            _ if aggregates.len() > 1 => None,
            _ => aggregates.find_map(|aggregate| match aggregate.function {
                AggregateFunction::Max => Some((&aggregate.argument, true)),
                AggregateFunction::Min => Some((&aggregate.argument, false)),
                _ => None,
            }),
        };
        let near = |expr: &Expr, to, step| Measure::Nearness { expr: expr.clone(), to, step };
        let measure = match (summed, ranked) {
            (Some(aggregate), _) => Measure::Magnitude(aggregate.argument.clone()),
            (_, Some((expr, true))) if is_time(expr) => near(expr, next_midnight(), DAY),
            (_, Some((expr, true))) => Measure::Magnitude(expr.clone()),
            (_, Some((expr, false))) => near(expr, 0.0, if is_time(expr) { DAY } else { 1.0 }),
            _ => Measure::Rows,
        };
        let is_bytes = |fields: AttributeMask| {
            fields.contains(AttributeMask::SIZE) || fields.contains(AttributeMask::ALLOCATED)
        };
        let grain = match &measure {
            Measure::Magnitude(expr) if is_bytes(expr.required_attributes()) => 1024.0,
            Measure::Nearness { .. } => 1e-5,
            _ => 0.1,
        };
        Self { measure, is_extreme: summed.is_none() && ranked.is_some(), grain }
    }

    /// Never negative.
    pub fn score(&self, row: &Entry<'_>) -> f64 {
        let number = |expr: &Expr| expr.eval(EvalInput::Entry(row)).as_f64();
        match &self.measure {
            Measure::Rows => 1.0,
            Measure::Magnitude(expr) => number(expr).map_or(1.0, |number| number.abs().min(1e30)),
            Measure::Nearness { expr, to, step } => number(expr)
                .map_or(0.0, |number| 1.0 / (1.0 + (to - number).max(number - to) / step)),
        }
    }
}

/// Stands for now, and stays put for a day so that a seed repeats its sample.
fn next_midnight() -> f64 {
    (jiff::Timestamp::now().as_nanosecond() as f64 / DAY).ceil() * DAY
}
