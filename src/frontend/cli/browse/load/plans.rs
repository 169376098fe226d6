//! Builds the plans that the browser sends about files. They are those of `du` and `find`, since
//! catalogs have shortcuts for exactly those.

use anyhow::Result;
use jiff::ZonedDateTime;

use crate::base::path;
use crate::engine::executor::escape_glob;
use crate::frontend::cli::browse::listing::MAX_LISTED_ROWS;
use crate::frontend::cli::browse::order::SortColumn;
use crate::frontend::cli::browse::place::Selection;
use crate::frontend::cli::browse::settings::LoadOptions;
use crate::query::shorthand::{self, DuGroupBy};
use crate::query::{
    Aggregate, AggregateFunction, Column, EntryKind, Expr, Op, OutputColumn, Pattern, Plan,
    SortKey, Table, ValueType,
};

/// Returns the plan of `du`, or of `growth` if the options have a period. Its columns are the key,
/// the bytes, the files and, if the options need it, the latest modification time.
pub fn totals_plan(by: DuGroupBy, options: LoadOptions, now: &ZonedDateTime) -> Plan {
    let mut plan = shorthand::du_plan(&[by], options.size_measure(), now);
    if let Some(period) = options.growth_period {
        return shorthand::growth_plan(plan, period);
    }
    if options.needs_mtimes {
        add_aggregate_column(&mut plan, AggregateFunction::Max, Expr::Column(Column::Mtime));
    }
    plan
}

/// Adds an aggregate to a plan that groups by one key, and outputs it as the last column.
pub fn add_aggregate_column(plan: &mut Plan, function: AggregateFunction, argument: Expr) {
    let Some(grouping) = &mut plan.grouping else { return };
    grouping.aggregates.push(Aggregate { function, argument });
    let slot = grouping.aggregates.len();
    plan.output_columns.push(OutputColumn {
        name: format!("aggregate_{slot}"),
        value_type: ValueType::Number,
        expr: Expr::GroupKeyOrAggregate(slot),
    });
}

/// Returns a plan that lists the entries which meet a condition, in the options' order. It asks for
/// one row more than a screen lists, which tells whether the list is cut.
pub fn entries_plan(table: Table, condition: Expr, options: LoadOptions) -> Plan {
    let sort_column = match options.order.column {
        SortColumn::Name => Column::Path,
        SortColumn::Mtime => Column::Mtime,
        SortColumn::Size | SortColumn::Files if options.uses_apparent_size => Column::Size,
        SortColumn::Size | SortColumn::Files => Column::Allocated,
    };
    let sort_key = SortKey {
        expr: Expr::Column(sort_column),
        descending: options.order.is_descending,
        nulls_first: false,
    };
    Plan {
        filter: Some(condition),
        output_columns: shorthand::output_columns(ENTRY_COLUMNS),
        sort_keys: vec![sort_key],
        limit: Some(MAX_LISTED_ROWS as u64 + 1),
        ..Plan::scan_of_table(table)
    }
}

/// The columns of [`entries_plan`]. The owner is a uid, since a name needs a directory service that
/// may be slow or down.
pub const ENTRY_COLUMNS: [Column; 8] = [
    Column::Path,
    Column::Node,
    Column::Kind,
    Column::Size,
    Column::Allocated,
    Column::Mtime,
    Column::Uid,
    Column::Links,
];

/// Returns a plan that lists what lies directly in a directory, apart from its subdirectories. If
/// the path is itself a file, it lists that.
pub fn files_in_directory_plan(options: LoadOptions) -> Plan {
    let is_direct = Expr::call(Op::Le, [Expr::Column(Column::Depth), Expr::int(1)]);
    let condition = Expr::call(Op::And, [is_direct, is_not_a_directory()]);
    entries_plan(Table::Entries, condition, options)
}

pub fn is_not_a_directory() -> Expr {
    Expr::call(Op::Ne, [Expr::Column(Column::Kind), Expr::text(EntryKind::Dir.name())])
}

/// Makes a plan cover only the selection's paths, and only the files that pass its filters.
pub fn restrict_to_selection(plan: &mut Plan, selection: &Selection) -> Result<()> {
    plan.search_paths = selection.paths.clone();
    if !selection.filters.is_empty() {
        let conditions = selection.filters.iter().map(|filter| filter.condition.clone());
        let conditions = plan.filter.take().into_iter().chain(conditions);
        plan.filter = Some(Expr::Call(Op::And, conditions.collect()));
    }
    for other_disk in &selection.other_disk_paths {
        let lies_below = |dir: &Vec<u8>| other_disk != dir && path::is_within(other_disk, dir);
        if selection.paths.iter().any(lies_below) {
            plan.excluded_globs.push(Pattern::for_exclude(&escape_glob(other_disk))?);
        }
    }
    Ok(())
}
