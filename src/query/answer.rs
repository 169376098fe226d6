//! Turns the fully merged partial result of a query into its final answer.
//!
//! Aggregates become values with confidence intervals, and then `HAVING`, `ORDER BY` and `LIMIT`
//! are applied. Every output format reads from [`Answer`] whether the result is exact and complete.

use std::collections::BTreeSet;

use super::expr::{EvalInput, eval_binary};
use super::groups::GroupRef;
use super::ranking::compare_rows;
use super::rows::PackedValueIter;
use super::{
    Aggregate, AggregateFunction, AggregateState, Column, Expr, GroupByTable, Grouping,
    IntervalEstimate, NodeReport, Op, PartialResult, Plan, QueryCost, QueryError, RootTotal,
    Source, UnreadEntriesEstimate, Value, ValueType,
};
use crate::base::path;

/// The final result of a query: its rows, the nodes that contributed, and what it cost.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The result rows. This is empty for a streaming plan, whose rows were sent as they were
    /// found.
    pub rows: Vec<AnswerRow>,
    /// False if sampling or a limit left some entries unread.
    pub is_exact: bool,
    pub node_reports: Vec<NodeReport>,
    pub cost: QueryCost,
}

/// One row of a query's result, with the confidence intervals of its estimated cells.
#[derive(Clone, Debug)]
pub struct AnswerRow {
    pub cells: Vec<Value<'static>>,
    /// The confidence interval of each cell, or `None` for an exact cell. The list is empty if
    /// every cell is exact.
    pub confidence_intervals: Vec<Option<ConfidenceInterval>>,
}

impl AnswerRow {
    /// Returns whether any cell is extrapolated from a sample. A cell that is only a bound from the
    /// entries that were read does not count.
    pub fn has_estimate(&self) -> bool {
        let is_only_a_bound =
            |cell: &Value<'_>, ConfidenceInterval { low, high }: &ConfidenceInterval| {
                (high.is_null() && low == cell) || (low.is_null() && high == cell)
            };
        let mut cells = self.cells.iter().zip(&self.confidence_intervals);
        cells.any(|(cell, interval)| {
            interval.as_ref().is_some_and(|interval| !is_only_a_bound(cell, interval))
        })
    }
}

/// A confidence interval for the true value of a cell. An end that is NULL is unbounded.
#[derive(Clone, Debug, PartialEq)]
pub struct ConfidenceInterval {
    pub low: Value<'static>,
    pub high: Value<'static>,
}

impl ConfidenceInterval {
    const UNBOUNDED: Self = Self { low: Value::Null, high: Value::Null };

    fn new((low, high): (f64, f64)) -> Self {
        Self { low: Value::from_f64(low), high: Value::from_f64(high) }
    }

    /// Returns the low and high ends as floats, with infinity for an unbounded end.
    pub fn bounds(&self) -> (f64, f64) {
        let low = self.low.as_f64().unwrap_or(f64::NEG_INFINITY);
        let high = self.high.as_f64().unwrap_or(f64::INFINITY);
        (low, high)
    }
}

impl Answer {
    /// Builds the final answer from the partial result into which all others have been merged.
    pub fn new(mut partial: PartialResult, plan: &Plan) -> Result<Self, QueryError> {
        partial.widen_intervals_for_missing_nodes(plan);
        let mut rows = match &plan.grouping {
            Some(grouping) => {
                let rows = sorted_rows_from_groups(&mut partial.groups, grouping, plan)?;
                rows.into_iter().map(|(row, _)| row).collect::<Vec<_>>()
            }
            None => {
                partial.top_rows.sort_and_truncate(plan);
                let rows = partial.top_rows.into_rows().into_iter();
                rows.map(|cells| AnswerRow { cells, confidence_intervals: Vec::new() }).collect()
            }
        };
        rows.truncate(plan.limit_plus_offset().map_or(usize::MAX, |wanted| wanted as usize));
        rows.drain(..rows.len().min(plan.offset as usize));
        // The cells that come before the outputs were needed only for sorting.
        for row in &mut rows {
            row.cells.drain(..plan.sort_keys.len());
        }
        Ok(Self {
            rows,
            is_exact: partial.is_exact,
            node_reports: partial.node_reports,
            cost: partial.cost,
        })
    }

    /// Builds the answer to show while the query is still running. It is never marked as exact.
    pub fn running_estimate(estimate: PartialResult, plan: &Plan) -> Result<Self, QueryError> {
        Self::new(PartialResult { is_exact: false, ..estimate }, plan)
    }

    /// Returns whether every node that was needed answered, and could read every directory.
    pub fn is_complete(&self) -> bool {
        self.node_reports.iter().all(NodeReport::is_complete)
    }

    /// Returns the roots that lie inside another root, on any node. The totals of the enclosing
    /// directories do not include these roots.
    pub fn nested_roots(&self) -> BTreeSet<&[u8]> {
        let roots: BTreeSet<&[u8]> = self.root_totals().map(|total| &total.path[..]).collect();
        let is_nested = |root: &&[u8]| {
            let levels = path::components(root).count() as u32;
            (1..=levels).any(|level| roots.contains(path::ancestor(root, level)))
        };
        roots.iter().copied().filter(is_nested).collect()
    }

    pub(super) fn root_totals(&self) -> impl Iterator<Item = &RootTotal> {
        self.node_reports.iter().flat_map(|report| &report.root_totals)
    }
}

/// Returns the result rows of a grouped plan in sorted order, each with the index of its group.
pub(super) fn sorted_rows_from_groups(
    groups: &mut GroupByTable,
    grouping: &Grouping,
    plan: &Plan,
) -> Result<Vec<(AnswerRow, usize)>, QueryError> {
    if grouping.keys.key_column_count() == 0 {
        // Aggregates without GROUP BY give one row, even if no entry matched.
        groups.find_or_insert(&[]);
    }
    let mut rows = Vec::new();
    for (position, group) in groups.iter().enumerate() {
        let (slots, slot_intervals) = group_values_and_intervals(&group, grouping, plan)?;
        let input = EvalInput::Group(&slots);
        if grouping.having.as_ref().is_some_and(|having| !having.is_true_for(input)) {
            continue;
        }
        let cells =
            plan.sort_and_output_exprs().map(|expr| expr.eval(input).into_owned()).collect();
        let mut intervals = Vec::new();
        if !group.unread_estimates.is_empty() {
            for output in &plan.output_columns {
                intervals.push(propagate_interval(&output.expr, &slots, &slot_intervals));
            }
        }
        rows.push((AnswerRow { cells, confidence_intervals: intervals }, position));
    }
    rows.sort_unstable_by(|(a, _), (b, _)| compare_rows(&a.cells, &b.cells, &plan.sort_keys));
    Ok(rows)
}

/// The values of a group's keys and aggregates, and the confidence interval of each.
type GroupValuesAndIntervals<'a> = (Vec<Value<'a>>, Vec<Option<ConfidenceInterval>>);

fn group_values_and_intervals<'a>(
    group: &GroupRef<'a>,
    grouping: &Grouping,
    plan: &Plan,
) -> Result<GroupValuesAndIntervals<'a>, QueryError> {
    let mut values: Vec<Value> = PackedValueIter(group.key).collect();
    let mut intervals = vec![None; values.len()];
    for (index, (aggregate, state)) in
        grouping.aggregates.iter().zip(group.aggregate_states).enumerate()
    {
        if aggregate.function != AggregateFunction::Count && state.sum_and_count().has_overflowed()
        {
            return Err(QueryError::SumOverflow);
        }
        let (value, interval) = match group.unread_estimates.get(index) {
            Some(unread) if *unread != UnreadEntriesEstimate::default() => {
                estimated_aggregate_value(aggregate, state, unread, plan)
            }
            _ => (exact_aggregate_value(aggregate.function, state), None),
        };
        values.push(value);
        intervals.push(interval);
    }
    Ok((values, intervals))
}

/// Returns the value of an aggregate when no entry was left unread.
fn exact_aggregate_value(function: AggregateFunction, state: &AggregateState) -> Value<'static> {
    match (function, state) {
        (_, AggregateState::Min(value) | AggregateState::Max(value)) => value.clone(),
        (_, AggregateState::Distinct(values)) => values.count().into(),
        (AggregateFunction::Count, AggregateState::Total(total)) => total.count.into(),
        (AggregateFunction::Avg, AggregateState::Total(total)) => {
            eval_binary(Op::Divide, &total.sum(), &total.count.into())
        }
        (AggregateFunction::Sum, AggregateState::Total(total)) if total.count == 0 => Value::Null,
        (AggregateFunction::SumCountingHardLinksOnce, AggregateState::Total(total))
            if total.sum_fractional_part != 0 =>
        {
            Value::from_f64(total.sum_f64().round())
        }
        (_, AggregateState::Total(total)) => total.sum(),
    }
}

/// Returns the estimated value of an aggregate and its confidence interval, when some entries were
/// left unread.
fn estimated_aggregate_value(
    aggregate: &Aggregate,
    state: &AggregateState,
    unread: &UnreadEntriesEstimate,
    plan: &Plan,
) -> (Value<'static>, Option<ConfidenceInterval>) {
    let total = match state {
        AggregateState::Min(value) => {
            return (
                value.clone(),
                Some(ConfidenceInterval { high: value.clone(), ..ConfidenceInterval::UNBOUNDED }),
            );
        }
        AggregateState::Max(value) => {
            return (
                value.clone(),
                Some(ConfidenceInterval { low: value.clone(), ..ConfidenceInterval::UNBOUNDED }),
            );
        }
        // No sample can tell how many new values the unread entries hold, so this is a lower bound.
        AggregateState::Distinct(values) => {
            let seen = Value::from(values.count());
            return (
                seen.clone(),
                Some(ConfidenceInterval { low: seen, ..ConfidenceInterval::UNBOUNDED }),
            );
        }
        AggregateState::Total(total) => total,
    };
    // A growth query sums changes in size, and unread files may have shrunk.
    let can_only_grow =
        !matches!(plan.source, Source::Growth(_)) && is_never_negative(&aggregate.argument);
    let floor = if can_only_grow { 0.0 } else { f64::NEG_INFINITY };
    let seen_sum = total.sum_f64();
    let seen_count = total.count as f64;
    match aggregate.function {
        AggregateFunction::Count => add_unread_estimate(seen_count, &unread.count, 0.0, true),
        AggregateFunction::Avg => {
            let sum = seen_sum + unread.sum.mean;
            let count = seen_count + unread.count.mean;
            let (low, high) = if count > 0.0 {
                unread.average_confidence_bounds(sum, count)
            } else {
                (floor, f64::INFINITY)
            };
            (Value::from_f64(sum / count), Some(ConfidenceInterval::new((low.max(floor), high))))
        }
        function => {
            let is_integer = total.sum_fractional_part == 0
                || function == AggregateFunction::SumCountingHardLinksOnce;
            add_unread_estimate(seen_sum, &unread.sum, floor, is_integer)
        }
    }
}

/// Adds the estimate for the unread entries to the amount that was read. The unread entries are
/// taken to contribute at least `floor`.
fn add_unread_estimate(
    seen: f64,
    unread: &IntervalEstimate,
    floor: f64,
    is_integer: bool,
) -> (Value<'static>, Option<ConfidenceInterval>) {
    let mut value = seen + unread.mean.max(floor);
    let mut low = seen + (unread.mean - unread.lower_margin).max(floor);
    let mut high = value + unread.upper_margin;
    if is_integer {
        value = value.round();
        low = low.floor();
        high = high.ceil();
    }
    let interval = (!unread.has_zero_margins()).then(|| ConfidenceInterval::new((low, high)));
    (Value::from_f64(value), interval)
}

/// Returns whether `expr` is never negative, so that reading more entries can only increase its
/// sum.
pub fn is_never_negative(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(value) => value.as_f64().is_none_or(|number| number >= 0.0),
        Expr::Column(Column::Bytes | Column::BytesPerDay) => false,
        Expr::Column(column) => column.value_type() != ValueType::Time,
        Expr::Call(Op::Subtract, _) | Expr::LocalTime(..) => false,
        Expr::Call(Op::Case, parts) => {
            parts.chunks(2).filter_map(<[Expr]>::last).all(is_never_negative)
        }
        Expr::Call(
            Op::Add
            | Op::Multiply
            | Op::Divide
            | Op::Remainder
            | Op::Coalesce
            | Op::Round
            | Op::BitAnd
            | Op::BitOr,
            parts,
        ) => parts.iter().all(is_never_negative),
        _ => true,
    }
}

/// Computes the confidence interval of an expression from those of the aggregates in it, by
/// interval arithmetic. Returns `None` if the expression is exact.
fn propagate_interval(
    expr: &Expr,
    slots: &[Value<'_>],
    slot_intervals: &[Option<ConfidenceInterval>],
) -> Option<ConfidenceInterval> {
    let arguments = expr.arguments();
    let intervals: Vec<Option<ConfidenceInterval>> = arguments
        .iter()
        .map(|argument| propagate_interval(argument, slots, slot_intervals))
        .collect();
    let op = match expr {
        Expr::GroupKeyOrAggregate(slot) => return slot_intervals.get(*slot).cloned().flatten(),
        _ if intervals.iter().all(Option::is_none) => return None,
        Expr::Call(Op::Coalesce, _) if intervals[1..].iter().all(Option::is_none) => {
            return intervals[0].clone();
        }
        Expr::Call(op, _) if arguments.len() == 2 => *op,
        _ => return Some(ConfidenceInterval::UNBOUNDED),
    };
    let argument_bounds = |index: usize| match &intervals[index] {
        Some(interval) => Some(interval.bounds()),
        None => {
            let exact = arguments[index].eval(EvalInput::Group(slots)).as_f64()?;
            Some((exact, exact))
        }
    };
    let (Some(left), Some(right)) = (argument_bounds(0), argument_bounds(1)) else {
        return Some(ConfidenceInterval::UNBOUNDED);
    };
    Some(
        apply_interval_arithmetic(op, left, right)
            .map_or(ConfidenceInterval::UNBOUNDED, ConfidenceInterval::new),
    )
}

/// Returns the bounds of `x op y`, for `x` from `a` to `b` and `y` from `c` to `d`. Returns `None`
/// if they are not known.
fn apply_interval_arithmetic(op: Op, (a, b): (f64, f64), (c, d): (f64, f64)) -> Option<(f64, f64)> {
    match op {
        Op::Add => Some((a + c, b + d)),
        Op::Subtract => Some((a - d, b - c)),
        Op::Multiply => Some(min_and_max([a * c, a * d, b * c, b * d])),
        Op::Divide if c > 0.0 || d < 0.0 => Some(min_and_max([a / c, a / d, b / c, b / d])),
        Op::Round if c == d => {
            let decimals = Value::from_f64(c);
            let round = |end: f64| {
                eval_binary(op, &Value::from_f64(end), &decimals).as_f64().unwrap_or(end)
            };
            Some((round(a), round(b)))
        }
        _ => None,
    }
}

/// Returns the least and the greatest of the numbers, ignoring any that is NaN.
fn min_and_max(numbers: [f64; 4]) -> (f64, f64) {
    let min = numbers.into_iter().fold(f64::NAN, f64::min);
    let max = numbers.into_iter().fold(f64::NAN, f64::max);
    (min, max)
}
