//! Builds the plans for the commands `du`, `growth`, `top`, `find` and `similar`, which are
//! shorthands for common queries.

use std::time::Duration;

use jiff::ZonedDateTime;

use super::{
    Aggregate, AggregateFunction, AttributeMask, Column, EntryKind, Expr, GroupKeys, Grouping,
    GrowthSource, MaskedFeatures, NearestFilesSource, Op, OutputColumn, Pattern, PatternError,
    PatternList, PatternSyntax, Plan, SortKey, Source, Table, Value, ValueType, XmlElementsSource,
};

/// Up to this many globs go into a plan one by one, which nodes of every release understand. More
/// go as one list, which a node indexes.
const MAX_SEPARATE_GLOBS: usize = 32;

/// One of the keys that `du` groups its rows by.
#[derive(Clone, Debug, PartialEq)]
pub enum DuGroupBy {
    Directory {
        depth: u32,
    },
    Column(Column),
    Age,
    /// The value of the node's label with this key.
    Label(String),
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
    /// Returns the attribute that must be fetched for this size.
    pub fn required_attributes(self) -> AttributeMask {
        match self {
            Self::Allocated => AttributeMask::ALLOCATED,
            Self::Apparent => AttributeMask::SIZE,
        }
    }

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

/// Returns the plan for `du`, which totals the bytes and files in each group. Its columns are the
/// keys in the order given, then `bytes` and `files`. At most one key may be a directory.
pub fn du_plan(keys: &[DuGroupBy], measure: SizeMeasure, now: &ZonedDateTime) -> Plan {
    let bytes = OutputColumn {
        name: "bytes".into(),
        value_type: ValueType::Bytes,
        expr: measure.size_expr(),
    };
    usage_plan(keys, bytes, now)
}

/// Returns the plan for `du --inodes`, which has the column `inodes` in place of `bytes`.
pub fn du_inodes_plan(keys: &[DuGroupBy], now: &ZonedDateTime) -> Plan {
    let inodes =
        OutputColumn { name: "inodes".into(), value_type: ValueType::Number, expr: Expr::int(1) };
    usage_plan(keys, inodes, now)
}

/// Returns a plan that sums `amount` in each group, counting a hard-linked file once.
fn usage_plan(keys: &[DuGroupBy], amount: OutputColumn, now: &ZonedDateTime) -> Plan {
    let slot = |name: &str, value_type, slot| OutputColumn {
        name: name.into(),
        value_type,
        expr: Expr::GroupKeyOrAggregate(slot),
    };
    let directory_depth = keys.iter().find_map(|key| match key {
        DuGroupBy::Directory { depth } => Some(*depth),
        _ => None,
    });
    // A directory is always the first value of a group, wherever its column is.
    let first_value_slot = usize::from(directory_depth.is_some());
    let mut value_keys = Vec::new();
    let mut output_columns = Vec::new();
    for key in keys {
        let (name, expr) = match key {
            DuGroupBy::Directory { .. } => {
                output_columns.push(slot("path", ValueType::Text, 0));
                continue;
            }
            DuGroupBy::Column(column) => (column.name().into(), Expr::Column(*column)),
            DuGroupBy::Age => ("age".into(), age_bucket_expr(now)),
            DuGroupBy::Label(label) => {
                (format!("label:{label}"), Expr::call(Op::Label, [Expr::text(label)]))
            }
        };
        output_columns.push(slot(&name, ValueType::Text, first_value_slot + value_keys.len()));
        value_keys.push(expr);
    }
    let amount_slot = first_value_slot + value_keys.len();
    output_columns.push(slot(&amount.name, amount.value_type, amount_slot));
    output_columns.push(slot("files", ValueType::Number, amount_slot + 1));

    let keys = match directory_depth {
        Some(depth) => GroupKeys::Directories { depth, further_keys: value_keys },
        None => GroupKeys::Values(value_keys),
    };
    let aggregates = vec![
        Aggregate { function: AggregateFunction::SumCountingHardLinksOnce, argument: amount.expr },
        Aggregate { function: AggregateFunction::Count, argument: file_count_expr() },
    ];
    Plan {
        grouping: Some(Grouping { keys, aggregates, having: None }),
        output_columns,
        sort_keys: vec![descending_sort_key(Expr::GroupKeyOrAggregate(amount_slot))],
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

/// Returns the plan for a `find` with one pattern that is already compiled.
pub fn find_plan(pattern: Pattern, limit: Option<u64>) -> Plan {
    let table = if pattern.glob_text().ends_with(b"/") { Table::Dirs } else { Table::Entries };
    path_list_plan(table, Some(matches_any_spelling_expr(pattern)), limit)
}

/// Returns the plan for a `find` with any number of patterns. With none, it lists every entry. A
/// glob that ends in `/` matches only directories.
pub fn find_any_plan(list: PatternList, limit: Option<u64>) -> Result<Plan, PatternError> {
    list.check_limits()?;
    let is_for_dirs = |text: &Vec<u8>| list.syntax == PatternSyntax::Glob && text.ends_with(b"/");
    let (for_dirs, for_any_kind): (Vec<_>, Vec<_>) =
        list.texts.iter().cloned().partition(is_for_dirs);
    let matches_any = |texts| matches_any_expr(PatternList { texts, ..list });
    let (table, filter) = match (for_dirs.is_empty(), for_any_kind.is_empty()) {
        (true, true) => (Table::Entries, None),
        (true, false) => (Table::Entries, Some(matches_any(for_any_kind)?)),
        (false, true) => (Table::Dirs, Some(matches_any(for_dirs)?)),
        (false, false) => {
            let is_dir = kind_equals_expr(EntryKind::Dir);
            let is_matching_dir = Expr::call(Op::And, [is_dir, matches_any(for_dirs)?]);
            (Table::Entries, Some(any_of_expr(vec![matches_any(for_any_kind)?, is_matching_dir])))
        }
    };
    Ok(path_list_plan(table, filter, limit))
}

fn path_list_plan(table: Table, filter: Option<Expr>, limit: Option<u64>) -> Plan {
    let output_columns = output_columns([Column::Node, Column::Path]);
    Plan { filter, output_columns, limit, ..Plan::scan_of_table(table) }
}

/// Returns the condition that an entry matches a pattern of the list, which must not be empty.
pub fn matches_any_expr(list: PatternList) -> Result<Expr, PatternError> {
    if list.syntax == PatternSyntax::Glob && list.texts.len() <= MAX_SEPARATE_GLOBS {
        let compile = |text: &Vec<u8>| {
            Pattern::for_find_with_case_rule(text, list.case_rule)
                .map_err(|reason| list.error_in(text, reason))
        };
        let globs = list.texts.iter().map(compile).collect::<Result<Vec<_>, _>>()?;
        // A glob by itself travels as its text, from which a node tells whether case matters.
        if globs.iter().all(Pattern::follows_smart_case) {
            return Ok(any_of_expr(globs.into_iter().map(matches_any_spelling_expr).collect()));
        }
    }
    Ok(Expr::MatchesGlob(Pattern::for_list(list)?))
}

/// Returns the condition that an entry matches the glob, or its case-folded form.
fn matches_any_spelling_expr(pattern: Pattern) -> Expr {
    match pattern.case_folded() {
        Some(folded) => Expr::call(Op::Or, [Expr::MatchesGlob(pattern), Expr::MatchesGlob(folded)]),
        None => Expr::MatchesGlob(pattern),
    }
}

/// Joins one or more conditions with `OR`.
pub fn any_of_expr(conditions: Vec<Expr>) -> Expr {
    match <[Expr; 1]>::try_from(conditions) {
        Ok([only]) => only,
        Err(several) => Expr::Call(Op::Or, several),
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

/// Returns an expression that turns the label of an age bucket into its rank, from the newest.
pub fn age_bucket_rank_expr(bucket: &Expr) -> Expr {
    let mut arguments = Vec::new();
    for (rank, (_, label)) in (0..).zip(AGE_BUCKETS) {
        arguments.push(Expr::call(Op::Eq, [bucket.clone(), Expr::text(label)]));
        arguments.push(Expr::int(rank));
    }
    arguments.push(Expr::int(AGE_BUCKETS.len() as i128));
    Expr::Call(Op::Case, arguments)
}

pub fn kind_equals_expr(kind: EntryKind) -> Expr {
    Expr::call(Op::Eq, [Expr::Column(Column::Kind), Expr::text(kind.name())])
}

pub fn descending_sort_key(expr: Expr) -> SortKey {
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
