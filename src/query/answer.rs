//! Finishes the last partial: aggregates become values and intervals, then come `HAVING`,
//! `ORDER BY` and `LIMIT`. Whatever shows an answer takes `exact` and `complete` from here.

use std::collections::BTreeSet;

use super::expr::{EvalInput, eval_binary};
use super::groups::GroupRef;
use super::ranking::compare_rows;
use super::rows::PackedValues;
use super::{
    Aggregate, AggregateFunction, AggregateState, Expr, Grouping, Groups, IntervalEstimate,
    NodeReport, Op, Partial, Plan, QueryCost, QueryError, RootTotal, UnreadEstimate, Value,
    ValueType,
};
use crate::base::path;

#[derive(Clone, Debug)]
pub struct Answer {
    /// Empty for a plan that streams: its rows have gone ahead.
    pub rows: Vec<AnswerRow>,
    pub exact: bool,
    pub nodes: Vec<NodeReport>,
    pub cost: QueryCost,
}

#[derive(Clone, Debug)]
pub struct AnswerRow {
    pub cells: Vec<Value<'static>>,
    /// One for each cell that is an estimate. Empty if none is.
    pub intervals: Vec<Option<Interval>>,
}

impl AnswerRow {
    /// Whether any cell is more than what was seen.
    pub fn has_estimate(&self) -> bool {
        let is_bare = |cell: &Value<'_>, Interval { low, high }: &Interval| {
            high.is_null() && low == cell || low.is_null() && high == cell
        };
        let mut cells = self.cells.iter().zip(&self.intervals);
        cells.any(|(cell, interval)| {
            interval.as_ref().is_some_and(|interval| !is_bare(cell, interval))
        })
    }
}

/// Where the true value lies. An end that is NULL is open.
#[derive(Clone, Debug, PartialEq)]
pub struct Interval {
    pub low: Value<'static>,
    pub high: Value<'static>,
}

impl Interval {
    const UNBOUNDED: Self = Self { low: Value::Null, high: Value::Null };

    fn new((low, high): (f64, f64)) -> Self {
        Self { low: Value::from_f64(low), high: Value::from_f64(high) }
    }

    pub fn bounds(&self) -> (f64, f64) {
        (
            self.low.as_f64().unwrap_or(f64::NEG_INFINITY),
            self.high.as_f64().unwrap_or(f64::INFINITY),
        )
    }
}

impl Answer {
    pub fn new(mut partial: Partial, plan: &Plan) -> Result<Self, QueryError> {
        partial.account_for_missing_nodes(plan);
        let mut rows = match &plan.grouping {
            Some(grouping) => {
                let rows = group_rows(&mut partial.groups, grouping, plan)?;
                rows.into_iter().map(|(row, _)| row).collect::<Vec<_>>()
            }
            None => {
                partial.ranking.sort_and_truncate(plan);
                let rows = partial.ranking.into_rows().into_iter();
                rows.map(|cells| AnswerRow { cells, intervals: Vec::new() }).collect()
            }
        };
        rows.truncate(plan.rows_wanted().map_or(usize::MAX, |wanted| wanted as usize));
        rows.drain(..rows.len().min(plan.offset as usize));
        for row in &mut rows {
            row.cells.drain(..plan.order.len());
        }
        Ok(Self { rows, exact: partial.exact, nodes: partial.nodes, cost: partial.cost })
    }

    /// The answer as it stands while the query is still running, which is never exact.
    pub fn running_estimate(estimate: Partial, plan: &Plan) -> Result<Self, QueryError> {
        Self::new(Partial { exact: false, ..estimate }, plan)
    }

    /// Whether every node answered, and read every directory.
    pub fn is_complete(&self) -> bool {
        self.nodes.iter().all(NodeReport::is_complete)
    }

    /// The roots that lie within another root, of any node. The rows above them leave them out.
    pub fn nested_roots(&self) -> BTreeSet<&[u8]> {
        let roots: BTreeSet<&[u8]> = self.root_totals().map(|total| &total.path[..]).collect();
        let is_nested = |root: &&[u8]| {
            let levels = path::components(root).count() as u32;
            (1..=levels).any(|level| roots.contains(path::ancestor(root, level)))
        };
        roots.iter().copied().filter(is_nested).collect()
    }

    pub(super) fn root_totals(&self) -> impl Iterator<Item = &RootTotal> {
        self.nodes.iter().flat_map(|report| &report.root_totals)
    }
}

/// In order, each with the position of its group.
pub(super) fn group_rows(
    groups: &mut Groups,
    grouping: &Grouping,
    plan: &Plan,
) -> Result<Vec<(AnswerRow, usize)>, QueryError> {
    if grouping.keys.width() == 0 {
        groups.find_or_insert(&[]);
    }
    let mut rows = Vec::new();
    for (position, group) in groups.iter().enumerate() {
        let (slots, slot_intervals) = group_slots(&group, grouping, plan)?;
        let subject = EvalInput::Group(&slots);
        if grouping.having.as_ref().is_some_and(|having| !having.is_true_for(subject)) {
            continue;
        }
        let cells =
            plan.sort_and_output_exprs().map(|expr| expr.eval(subject).into_owned()).collect();
        let outputs = plan.outputs.iter().filter(|_| !group.unread.is_empty());
        let intervals = outputs
            .map(|output| propagate_interval(&output.expr, &slots, &slot_intervals))
            .collect();
        rows.push((AnswerRow { cells, intervals }, position));
    }
    rows.sort_unstable_by(|(a, _), (b, _)| compare_rows(&a.cells, &b.cells, &plan.order));
    Ok(rows)
}

type GroupSlots<'a> = (Vec<Value<'a>>, Vec<Option<Interval>>);

fn group_slots<'a>(
    group: &GroupRef<'a>,
    grouping: &Grouping,
    plan: &Plan,
) -> Result<GroupSlots<'a>, QueryError> {
    let mut values: Vec<Value> = PackedValues(group.key).collect();
    let mut intervals = vec![None; values.len()];
    for (index, (aggregate, tally)) in grouping.aggregates.iter().zip(group.states).enumerate() {
        if aggregate.function != AggregateFunction::Count && tally.sum_and_count().has_overflowed()
        {
            return Err(QueryError::Overflow);
        }
        let (value, interval) = match group.unread.get(index) {
            Some(unseen) if *unseen != UnreadEstimate::default() => {
                estimated_value(aggregate, tally, unseen, plan)
            }
            _ => (exact_value(aggregate.function, tally), None),
        };
        values.push(value);
        intervals.push(interval);
    }
    Ok((values, intervals))
}

fn exact_value(function: AggregateFunction, tally: &AggregateState) -> Value<'static> {
    match (function, tally) {
        (_, AggregateState::Min(value) | AggregateState::Max(value)) => value.clone(),
        (AggregateFunction::Count, AggregateState::Total(total)) => total.count.into(),
        (AggregateFunction::Avg, AggregateState::Total(total)) => {
            eval_binary(Op::Divide, &total.sum(), &total.count.into())
        }
        (AggregateFunction::Sum, AggregateState::Total(total)) if total.count == 0 => Value::Null,
        (AggregateFunction::SumOnce, AggregateState::Total(total)) if total.fraction != 0 => {
            Value::from_f64(total.sum_f64().round())
        }
        (_, AggregateState::Total(total)) => total.sum(),
    }
}

fn estimated_value(
    aggregate: &Aggregate,
    tally: &AggregateState,
    unseen: &UnreadEstimate,
    plan: &Plan,
) -> (Value<'static>, Option<Interval>) {
    let total = match tally {
        AggregateState::Min(value) => {
            return (value.clone(), Some(Interval { high: value.clone(), ..Interval::UNBOUNDED }));
        }
        AggregateState::Max(value) => {
            return (value.clone(), Some(Interval { low: value.clone(), ..Interval::UNBOUNDED }));
        }
        AggregateState::Total(total) => total,
    };
    // Growth adds up changes in size, and what was not seen may have shrunk.
    let can_only_grow = plan.growth.is_none() && is_never_negative(&aggregate.argument);
    let floor = if can_only_grow { 0.0 } else { f64::NEG_INFINITY };
    let (seen_sum, seen_count) = (total.sum_f64(), total.count as f64);
    match aggregate.function {
        AggregateFunction::Count => extrapolate(seen_count, &unseen.count, 0.0, true),
        AggregateFunction::Avg => {
            let (sum, count) = (seen_sum + unseen.sum.mean, seen_count + unseen.count.mean);
            let (low, high) =
                if count > 0.0 { unseen.ratio_bounds(sum, count) } else { (floor, f64::INFINITY) };
            (Value::from_f64(sum / count), Some(Interval::new((low.max(floor), high))))
        }
        function => extrapolate(
            seen_sum,
            &unseen.sum,
            floor,
            total.fraction == 0 || function == AggregateFunction::SumOnce,
        ),
    }
}

/// What was seen plus the guess at the rest, which cannot be less than `floor`.
fn extrapolate(
    seen: f64,
    rest: &IntervalEstimate,
    floor: f64,
    whole: bool,
) -> (Value<'static>, Option<Interval>) {
    let value = seen + rest.mean.max(floor);
    let low = seen + (rest.mean - rest.lower_margin).max(floor);
    let high = value + rest.upper_margin;
    let (value, ends) =
        if whole { (value.round(), (low.floor(), high.ceil())) } else { (value, (low, high)) };
    (Value::from_f64(value), (!rest.is_certain()).then(|| Interval::new(ends)))
}

/// Whether more entries can only add to a sum of `expr`.
pub fn is_never_negative(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(value) => value.as_f64().is_none_or(|number| number >= 0.0),
        Expr::Column(column) => column.value_type() != ValueType::Time,
        Expr::Call(Op::Subtract, _) => false,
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

/// Carries the intervals of aggregates through arithmetic on them. `None` means no estimate.
fn propagate_interval(
    expr: &Expr,
    slots: &[Value<'_>],
    known: &[Option<Interval>],
) -> Option<Interval> {
    let parts: Vec<Option<Interval>> =
        expr.arguments().iter().map(|part| propagate_interval(part, slots, known)).collect();
    let ends = |at: usize| match &parts[at] {
        Some(interval) => Some(interval.bounds()),
        None => expr.arguments()[at]
            .eval(EvalInput::Group(slots))
            .as_f64()
            .map(|number| (number, number)),
    };
    let op = match expr {
        Expr::Slot(slot) => return known.get(*slot).cloned().flatten(),
        _ if parts.iter().all(Option::is_none) => return None,
        Expr::Call(Op::Coalesce, _) if parts[1..].iter().all(Option::is_none) => {
            return parts[0].clone();
        }
        Expr::Call(op, arguments) if arguments.len() == 2 => *op,
        _ => return Some(Interval::UNBOUNDED),
    };
    let combined = ends(0).zip(ends(1)).and_then(|((a, b), (c, d))| match op {
        Op::Add => Some((a + c, b + d)),
        Op::Subtract => Some((a - d, b - c)),
        Op::Multiply => Some(min_and_max([a * c, a * d, b * c, b * d])),
        Op::Divide if c > 0.0 || d < 0.0 => Some(min_and_max([a / c, a / d, b / c, b / d])),
        Op::Round if c == d => {
            let round = |end: f64| {
                eval_binary(op, &Value::from_f64(end), &Value::from_f64(c)).as_f64().unwrap_or(end)
            };
            Some((round(a), round(b)))
        }
        _ => None,
    });
    Some(combined.map_or(Interval::UNBOUNDED, Interval::new))
}

fn min_and_max(corners: [f64; 4]) -> (f64, f64) {
    corners
        .into_iter()
        .fold((f64::NAN, f64::NAN), |(low, high), corner| (low.min(corner), high.max(corner)))
}
