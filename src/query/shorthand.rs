//! `du`, `growth`, `top` and `find`, as short ways to write a plan.

use std::time::Duration;

use jiff::ZonedDateTime;

use super::{
    Aggregate, Column, Expr, Function, Grouping, Keys, Kind, Likeness, Op, Output, Pattern, Plan,
    SortKey, Table, Type, Value,
};

/// What the rows of `du` are.
#[derive(Clone, Copy, Debug)]
pub enum UsageBy {
    Directory { depth: u32 },
    Column(Column),
    Age,
}

#[derive(Clone, Copy, Debug)]
pub enum Measure {
    /// Blocks on disk.
    Allocated,
    /// Lengths, without those of directories.
    Apparent,
}

/// The upper end of each age in days, and its label.
const AGES: [(i128, &str); 5] = [
    (1, "under 1 day"),
    (7, "1 to 7 days"),
    (30, "7 to 30 days"),
    (365, "30 to 365 days"),
    (1826, "1 to 5 years"),
];
const OLDEST: &str = "over 5 years";

impl Measure {
    fn amount(self) -> Expr {
        match self {
            Self::Allocated => Expr::Column(Column::Allocated),
            Self::Apparent => {
                Expr::call(Op::Case, [is_kind(Kind::Dir), Expr::int(0), Expr::Column(Column::Size)])
            }
        }
    }
}

fn one_for_a_file() -> Expr {
    Expr::call(Op::Case, [is_kind(Kind::File), Expr::int(1), Expr::Literal(Value::Null)])
}

/// What the plan adds up, if it is one of `du` or `growth`.
pub fn measure_of(plan: &Plan) -> Option<Measure> {
    let [Aggregate { function: Function::SumOnce, argument }, files] = plan.aggregates() else {
        return None;
    };
    let is_plain = plan.table == Table::Entries
        && plan.filter.is_none()
        && files.argument == one_for_a_file()
        && matches!(files.function, Function::Count | Function::Sum);
    [Measure::Allocated, Measure::Apparent]
        .into_iter()
        .find(|measure| is_plain && measure.amount() == *argument)
}

/// The same as differences, over the last `period`.
pub fn growth(mut usage: Plan, period: Duration) -> Plan {
    if let Some(files) = usage.grouping.as_mut().and_then(|grouping| grouping.aggregates.last_mut())
    {
        files.function = Function::Sum;
    }
    Plan { growth: Some(period), ..usage }
}

pub fn usage(by: UsageBy, measure: Measure, now: &ZonedDateTime) -> Plan {
    let (label, keys) = match by {
        UsageBy::Directory { depth } => ("path", Keys::Directories { depth }),
        UsageBy::Column(column) => (column.name(), Keys::Values(vec![Expr::Column(column)])),
        UsageBy::Age => ("age", Keys::Values(vec![age(now)])),
    };
    let aggregates = vec![
        Aggregate { function: Function::SumOnce, argument: measure.amount() },
        Aggregate { function: Function::Count, argument: one_for_a_file() },
    ];
    let slot = |name: &str, value_type, slot| Output {
        name: name.into(),
        value_type,
        expr: Expr::Slot(slot),
    };
    Plan {
        grouping: Some(Grouping { keys, aggregates, having: None }),
        outputs: vec![
            slot(label, Type::Text, 0),
            slot("bytes", Type::Bytes, 1),
            slot("files", Type::Number, 2),
        ],
        order: vec![descending(Expr::Slot(1))],
        ..Plan::over(Table::Entries)
    }
}

/// The `count` files with the greatest `score`.
pub fn top(score: Column, count: u64) -> Plan {
    Plan {
        outputs: columns([
            Column::Node,
            Column::Path,
            Column::Size,
            Column::Mtime,
            Column::Allocated,
        ]),
        order: vec![descending(Expr::Column(score))],
        limit: Some(count),
        ..Plan::over(Table::Files)
    }
}

/// Every entry that matches. A pattern that ends in `/` matches only directories.
pub fn find(pattern: Pattern, limit: Option<u64>) -> Plan {
    let table = if pattern.source().ends_with(b"/") { Table::Dirs } else { Table::Entries };
    let filter = match pattern.case_folded() {
        Some(folded) => Expr::call(Op::Or, [Expr::Matches(pattern), Expr::Matches(folded)]),
        None => Expr::Matches(pattern),
    };
    Plan {
        filter: Some(filter),
        outputs: columns([Column::Node, Column::Path]),
        limit,
        ..Plan::over(table)
    }
}

pub fn everything(wanted: impl IntoIterator<Item = Column>) -> Plan {
    Plan { outputs: columns(wanted), ..Plan::over(Table::Entries) }
}

/// Every XML document with an element at such a path.
pub fn find_documents(elements: Pattern, limit: Option<u64>) -> Plan {
    let outputs = columns([Column::Node, Column::Path]);
    Plan { elements: Some(elements), outputs, limit, ..Plan::over(Table::Files) }
}

/// The `count` files that are most like something.
pub fn similar(to: Likeness, count: u64) -> Plan {
    let expr = Expr::Distance(to.into());
    let mut outputs = columns([Column::Node, Column::Path]);
    outputs.push(Output { name: "distance".into(), value_type: Type::Number, expr: expr.clone() });
    let order = vec![SortKey { expr, descending: false, nulls_first: false }];
    Plan { outputs, order, limit: Some(count), ..Plan::over(Table::Files) }
}

pub fn is_find(plan: &Plan) -> bool {
    plan.streams() && plan.outputs == columns([Column::Node, Column::Path])
}

fn age(now: &ZonedDateTime) -> Expr {
    let branches = AGES.iter().flat_map(|&(days, label)| {
        let since = now.timestamp().as_nanosecond() - days * 86_400_000_000_000;
        [Expr::call(Op::Gt, [Expr::Column(Column::Mtime), Expr::int(since)]), Expr::text(label)]
    });
    Expr::Call(Op::Case, branches.chain([Expr::text(OLDEST)]).collect())
}

fn is_kind(kind: Kind) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(Column::Kind), Expr::text(kind.name())])
}

fn descending(expr: Expr) -> SortKey {
    SortKey { expr, descending: true, nulls_first: false }
}

pub fn columns(columns: impl IntoIterator<Item = Column>) -> Vec<Output> {
    let output = |column: Column| Output {
        name: column.name().into(),
        value_type: column.value_type(),
        expr: Expr::Column(column),
    };
    columns.into_iter().map(output).collect()
}
