//! Builds the plans for the commands `du`, `growth`, `top`, `find` and `similar`, which are
//! shorthands for common queries.

use std::time::Duration;

use jiff::ZonedDateTime;

use super::{
    Aggregate, AggregateFunction, Column, EntryKind, Expr, GroupKeys, Grouping, GrowthSource,
    MaskedFeatures, NearestFilesSource, Op, OutputColumn, Pattern, Plan, SortKey, Source, Table,
    Value, ValueType, XmlElementsSource,
};

/// What `du` groups its rows by.
#[derive(Clone, Copy, Debug)]
pub enum DuGroupBy {
    Directory { depth: u32 },
    Column(Column),
    Age,
}

/// Which size of a file `du` adds up.
#[derive(Clone, Copy, Debug)]
pub enum SizeMeasure {
    /// The space that is allocated on disk.
    Allocated,
    /// The length of the file. Directories count as zero.
    Apparent,
}

/// The buckets of `du --by age`: the upper bound of each in days, and its label.
const AGE_BUCKETS: [(i128, &str); 5] = [
    (1, "under 1 day"),
    (7, "1 to 7 days"),
    (30, "7 to 30 days"),
    (365, "30 to 365 days"),
    (1826, "1 to 5 years"),
];
const OLDEST_AGE_LABEL: &str = "over 5 years";

impl SizeMeasure {
    fn size_expr(self) -> Expr {
        match self {
            Self::Allocated => Expr::Column(Column::Allocated),
            Self::Apparent => Expr::call(
                Op::Case,
                [kind_equals_expr(EntryKind::Dir), Expr::int(0), Expr::Column(Column::Size)],
            ),
        }
    }
}

/// Returns an expression that is 1 for a regular file and NULL otherwise, so that `COUNT` and `SUM` of it both count files.
fn file_count_expr() -> Expr {
    Expr::call(
        Op::Case,
        [kind_equals_expr(EntryKind::File), Expr::int(1), Expr::Literal(Value::Null)],
    )
}

/// Returns which size the plan adds up, if it is a plan for `du` or `growth`.
pub fn size_measure_of(plan: &Plan) -> Option<SizeMeasure> {
    let [Aggregate { function: AggregateFunction::SumCountingHardLinksOnce, argument }, files] =
        plan.aggregates()
    else {
        return None;
    };
    let is_usage_plan = plan.source.table() == Table::Entries
        && plan.filter.is_none()
        && files.argument == file_count_expr()
        && matches!(files.function, AggregateFunction::Count | AggregateFunction::Sum);
    if !is_usage_plan {
        return None;
    }
    let measures = [SizeMeasure::Allocated, SizeMeasure::Apparent];
    measures.into_iter().find(|measure| measure.size_expr() == *argument)
}

/// Turns a `du` plan into one that reports the change in usage over the last `period`.
pub fn growth_plan(mut usage: Plan, period: Duration) -> Plan {
    // The number of files can fall as well as rise, so it becomes a signed sum instead of a count.
    if let Some(files) = usage.grouping.as_mut().and_then(|grouping| grouping.aggregates.last_mut())
    {
        files.function = AggregateFunction::Sum;
    }
    Plan { source: Source::Growth(GrowthSource { lookback_period: period }), ..usage }
}

/// Returns the plan for `du`, which totals the bytes and files in each group.
pub fn du_plan(by: DuGroupBy, measure: SizeMeasure, now: &ZonedDateTime) -> Plan {
    let (label, keys) = match by {
        DuGroupBy::Directory { depth } => {
            ("path", GroupKeys::Directories { depth, further_keys: Vec::new() })
        }
        DuGroupBy::Column(column) => (column.name(), GroupKeys::Values(vec![Expr::Column(column)])),
        DuGroupBy::Age => ("age", GroupKeys::Values(vec![age_bucket_expr(now)])),
    };
    let aggregates = vec![
        Aggregate {
            function: AggregateFunction::SumCountingHardLinksOnce,
            argument: measure.size_expr(),
        },
        Aggregate { function: AggregateFunction::Count, argument: file_count_expr() },
    ];
    let slot = |name: &str, value_type, slot| OutputColumn {
        name: name.into(),
        value_type,
        expr: Expr::GroupKeyOrAggregate(slot),
    };
    Plan {
        grouping: Some(Grouping { keys, aggregates, having: None }),
        output_columns: vec![
            slot(label, ValueType::Text, 0),
            slot("bytes", ValueType::Bytes, 1),
            slot("files", ValueType::Number, 2),
        ],
        sort_keys: vec![descending_sort_key(Expr::GroupKeyOrAggregate(1))],
        ..Plan::scan_of_table(Table::Entries)
    }
}

/// Returns the plan for `top`: the `count` files with the greatest value in the column `score`.
pub fn top_files_plan(score: Column, count: u64) -> Plan {
    Plan {
        output_columns: output_columns([
            Column::Node,
            Column::Path,
            Column::Size,
            Column::Mtime,
            Column::Allocated,
        ]),
        sort_keys: vec![descending_sort_key(Expr::Column(score))],
        limit: Some(count),
        ..Plan::scan_of_table(Table::Files)
    }
}

/// Returns the plan for `find`, which lists every matching entry. A pattern that ends in `/`
/// matches only directories.
pub fn find_plan(pattern: Pattern, limit: Option<u64>) -> Plan {
    let table = if pattern.glob_text().ends_with(b"/") { Table::Dirs } else { Table::Entries };
    let filter = match pattern.case_folded() {
        Some(folded) => Expr::call(Op::Or, [Expr::MatchesGlob(pattern), Expr::MatchesGlob(folded)]),
        None => Expr::MatchesGlob(pattern),
    };
    Plan {
        filter: Some(filter),
        output_columns: output_columns([Column::Node, Column::Path]),
        limit,
        ..Plan::scan_of_table(table)
    }
}

/// Returns a plan that lists these columns of every entry.
pub fn all_entries_plan(columns: impl IntoIterator<Item = Column>) -> Plan {
    Plan { output_columns: output_columns(columns), ..Plan::scan_of_table(Table::Entries) }
}

/// Returns a plan that lists every XML document with an element whose path matches `elements`.
pub fn find_xml_documents_plan(elements: Pattern, limit: Option<u64>) -> Plan {
    let outputs = output_columns([Column::Node, Column::Path]);
    let source = Source::XmlElements(XmlElementsSource { element_path_pattern: elements });
    Plan { source, output_columns: outputs, limit, ..Plan::scan_of_table(Table::Files) }
}

/// Returns the plan for `similar`: the `count` files whose features are nearest to `to`.
pub fn similar_files_plan(to: MaskedFeatures, count: u64) -> Plan {
    let expr = Expr::SimilarityDistance(to.into());
    let mut outputs = output_columns([Column::Node, Column::Path]);
    outputs.push(OutputColumn {
        name: "distance".into(),
        value_type: ValueType::Number,
        expr: expr.clone(),
    });
    let order = vec![SortKey { expr, descending: false, nulls_first: false }];
    let source = Source::NearestFiles(NearestFilesSource::default());
    Plan {
        source,
        output_columns: outputs,
        sort_keys: order,
        limit: Some(count),
        ..Plan::scan_of_table(Table::Files)
    }
}

/// Returns whether the plan lists unsorted nodes and paths, as those of `find` do.
pub fn is_find_plan(plan: &Plan) -> bool {
    plan.is_streaming() && plan.output_columns == output_columns([Column::Node, Column::Path])
}

/// Returns a `CASE` expression that gives the label of the age bucket of an entry's `mtime`.
fn age_bucket_expr(now: &ZonedDateTime) -> Expr {
    const NANOS_PER_DAY: i128 = 86_400_000_000_000;
    let mut arguments = Vec::new();
    for (days, label) in AGE_BUCKETS {
        let since = now.timestamp().as_nanosecond() - days * NANOS_PER_DAY;
        arguments.push(Expr::call(Op::Gt, [Expr::Column(Column::Mtime), Expr::int(since)]));
        arguments.push(Expr::text(label));
    }
    arguments.push(Expr::text(OLDEST_AGE_LABEL));
    Expr::Call(Op::Case, arguments)
}

fn kind_equals_expr(kind: EntryKind) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(Column::Kind), Expr::text(kind.name())])
}

fn descending_sort_key(expr: Expr) -> SortKey {
    SortKey { expr, descending: true, nulls_first: false }
}

pub fn output_columns(columns: impl IntoIterator<Item = Column>) -> Vec<OutputColumn> {
    let output = |column: Column| OutputColumn {
        name: column.name().into(),
        value_type: column.value_type(),
        expr: Expr::Column(column),
    };
    columns.into_iter().map(output).collect()
}
