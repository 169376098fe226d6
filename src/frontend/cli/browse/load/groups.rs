//! Loads the screens that divide a selection by owner, type, age or node.

use anyhow::{Context, Result};

use super::directories::check_growth_is_known;
use super::job::LoadJob;
use super::plans::totals_plan;
use super::rows::{cut_to_limit, key_of_totals, missing_node_rows, usage_of_totals};
use crate::frontend::cli::browse::listing::{Coverage, Listing, Row, Subject};
use crate::frontend::cli::browse::place::{Filter, Selection};
use crate::query::shorthand::{DuGroupBy, kind_equals_expr};
use crate::query::{Answer, Column, EntryKind, Expr, GroupKeys, Op, Plan, Value};

/// The key under which the entries that are not regular files are totalled by type. No extension
/// can equal it.
const NOT_A_FILE_KEY: &str = "/";

pub fn load_owners(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    let plan = totals_plan(DuGroupBy::Column(Column::Owner), job.options, &job.now);
    load_groups(job, selection, plan, "owner", <[u8]>::to_vec)
}

pub fn load_ages(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    let plan = totals_plan(DuGroupBy::Age, job.options, &job.now);
    load_groups(job, selection, plan, "age", <[u8]>::to_vec)
}

pub fn load_types(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    let mut plan = totals_plan(DuGroupBy::Column(Column::Ext), job.options, &job.now);
    let branches =
        [kind_equals_expr(EntryKind::File), Expr::Column(Column::Ext), Expr::text(NOT_A_FILE_KEY)];
    *group_key_of(&mut plan)? = Expr::call(Op::Case, branches);
    let label_of = |extension: &[u8]| match extension {
        b"" => b"(no extension)".to_vec(),
        _ if extension == NOT_A_FILE_KEY.as_bytes() => b"(directories and links)".to_vec(),
        _ => [b".", extension].concat(),
    };
    load_groups(job, selection, plan, "type", label_of)
}

/// Loads the usage on each node, or the growth if the job's options have a period.
pub fn load_nodes(job: &LoadJob, selection: &Selection) -> Result<Listing> {
    if job.options.growth_period.is_some() {
        check_growth_is_known(job, selection)?;
    }
    let plan = totals_plan(DuGroupBy::Column(Column::Node), job.options, &job.now);
    job.load_listing(plan, selection, &|answer| {
        let mut rows: Vec<Row> = missing_node_rows(&answer.node_reports).collect();
        for answer_row in &answer.rows {
            let name = key_of_totals(answer_row);
            let node = Some(String::from_utf8_lossy(name).into_owned());
            rows.push(Row { node, ..Row::new(name, Subject::Node, usage_of_totals(answer_row)) });
        }
        list_groups(job, selection, answer, rows)
    })
}

fn group_key_of(plan: &mut Plan) -> Result<&mut Expr> {
    let key = match plan.grouping.as_mut().map(|grouping| &mut grouping.keys) {
        Some(GroupKeys::Values(keys)) => keys.first_mut(),
        _ => None,
    };
    key.context("the plan has no key to group by, which is a bug in Glance")
}

/// Loads a row for each value of the plan's key. Opening a row keeps the files with that value.
fn load_groups(
    job: &LoadJob,
    selection: &Selection,
    mut plan: Plan,
    key_name: &str,
    label_of: fn(&[u8]) -> Vec<u8>,
) -> Result<Listing> {
    let key_expr = group_key_of(&mut plan)?.clone();
    job.load_listing(plan, selection, &|answer| {
        let mut rows = Vec::new();
        for answer_row in &answer.rows {
            let key = key_of_totals(answer_row);
            let label = label_of(key);
            let filter = Filter {
                description: [key_name.as_bytes(), b" ", &label].concat(),
                condition: Expr::call(Op::Eq, [key_expr.clone(), Expr::Literal(Value::text(key))]),
            };
            rows.push(Row::new(label, Subject::Group(filter.into()), usage_of_totals(answer_row)));
        }
        list_groups(job, selection, answer, rows)
    })
}

fn list_groups(job: &LoadJob, selection: &Selection, answer: &Answer, rows: Vec<Row>) -> Listing {
    let growth_period = job.options.growth_period;
    let coverage = Coverage { growth_period, ..Coverage::of_answer(answer) };
    let mut listing = Listing::new(rows, Some(selection.clone()), coverage);
    listing.is_cut = cut_to_limit(&mut listing.rows, job.options.order);
    listing
}
