//! Builds the plans of `glance df`, and of its flags `--why` and `--history`.

use super::shorthand::output_columns;
use super::{Column, Expr, FileSystemSelection, Op, Plan, SortKey, Source, Table, Value};

/// The causes of used space, in the order in which `df --why` lists them. Any other comes last.
const CAUSE_ORDER: [&str; 7] =
    ["files", "deleted-open", "under-mount", "not-covered", "snapshots", "shared", "metadata"];

/// Says which file systems count as being in danger. One that meets either limit does. If there is
/// no limit, all are kept.
#[derive(Clone, Copy, Default)]
pub struct DangerLimits {
    /// The share of the bytes or of the inodes that is used, from 0 to 100.
    pub min_percent: Option<f64>,
    pub max_days_left: Option<f64>,
}

/// Returns the plan of `df`, which lists the fullest file system first.
pub fn df_plan(selection: FileSystemSelection, limits: DangerLimits) -> Plan {
    let compare =
        |op, left, limit: f64| Expr::call(op, [left, Expr::Literal(Value::from_f64(limit))]);
    let mut dangers = Vec::new();
    if let Some(percent) = limits.min_percent {
        dangers.push(compare(Op::Ge, fullness_expr(), percent));
    }
    if let Some(days) = limits.max_days_left {
        dangers.push(compare(Op::Le, Expr::Column(Column::DaysLeft), days));
    }
    Plan {
        filter: (!dangers.is_empty()).then(|| Expr::call(Op::Or, dangers)),
        sort_keys: vec![
            descending(fullness_expr()),
            ascending(Expr::Column(Column::Node)),
            ascending(Expr::Column(Column::Mount)),
        ],
        ..all_columns_plan(Source::FileSystems(selection))
    }
}

/// Returns the plan of `df --history`, which lists the samples of each file system in order.
pub fn history_plan(selection: FileSystemSelection) -> Plan {
    let order = [Column::Node, Column::Mount, Column::Time].map(Expr::Column);
    Plan {
        sort_keys: order.map(ascending).into(),
        ..all_columns_plan(Source::FileSystemHistory(selection))
    }
}

/// Returns the plan of `df --why`, which keeps the causes of each file system together.
pub fn used_space_plan(selection: FileSystemSelection) -> Plan {
    let mut rank_cases = Vec::new();
    for (rank, cause) in (0..).zip(CAUSE_ORDER) {
        rank_cases.push(Expr::call(Op::Eq, [Expr::Column(Column::Cause), Expr::text(cause)]));
        rank_cases.push(Expr::int(rank));
    }
    rank_cases.push(Expr::int(CAUSE_ORDER.len() as i128));
    Plan {
        sort_keys: vec![
            ascending(Expr::Column(Column::Node)),
            ascending(Expr::Column(Column::Mount)),
            ascending(Expr::call(Op::Case, rank_cases)),
            descending(Expr::Column(Column::Bytes)),
        ],
        ..all_columns_plan(Source::UsedSpaceCauses(selection))
    }
}

fn all_columns_plan(source: Source) -> Plan {
    let columns = output_columns(source.wildcard_columns().iter().copied());
    Plan { source, output_columns: columns, ..Plan::scan_of_table(Table::FileSystems) }
}

/// Returns the greater of the percentages of bytes and of inodes. Either may be NULL.
fn fullness_expr() -> Expr {
    let bytes = Expr::Column(Column::Percent);
    let inodes = Expr::Column(Column::InodesPercent);
    let are_inodes_fuller = Expr::call(Op::Gt, [inodes.clone(), bytes.clone()]);
    let otherwise = Expr::call(Op::Coalesce, [bytes, inodes.clone()]);
    Expr::call(Op::Case, [are_inodes_fuller, inodes, otherwise])
}

fn ascending(expr: Expr) -> SortKey {
    SortKey { expr, descending: false, nulls_first: false }
}

fn descending(expr: Expr) -> SortKey {
    SortKey { expr, descending: true, nulls_first: false }
}
