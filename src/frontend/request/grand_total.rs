//! Computes the last row of `du --total`, in which everything that the query read counts once.

use foldhash::HashSet;

use crate::base::path;
use crate::query::{
    Answer, AnswerRow, AnswerStatus, ConfidenceInterval, NodeReport, PartialResult, Plan,
    QueryError, Value,
};

/// What the row has in place of its first key.
const TOTAL_LABEL: &str = "total";

/// A running sum of cells, with the sum of their confidence intervals.
#[derive(Default)]
struct CellSum {
    value: i128,
    low: f64,
    high: f64,
    is_estimate: bool,
}

impl CellSum {
    fn add_exact(&mut self, amount: i128) {
        self.value = self.value.saturating_add(amount);
        self.low += amount as f64;
        self.high += amount as f64;
    }

    /// Adds an estimate whose interval is not known, except that the true amount is not negative.
    fn add_unbounded_estimate(&mut self, amount: i128) {
        self.value = self.value.saturating_add(amount);
        self.high = f64::INFINITY;
        self.is_estimate = true;
    }

    fn add_cell(&mut self, row: &AnswerRow, column: usize) {
        let amount = match &row.cells[column] {
            Value::Int(amount) => *amount,
            other => other.as_f64().unwrap_or_default() as i128,
        };
        let Some(Some(interval)) = row.confidence_intervals.get(column) else {
            return self.add_exact(amount);
        };
        // Adding the ends gives an interval that holds however the rows' errors are correlated.
        let (low, high) = interval.bounds();
        self.value = self.value.saturating_add(amount);
        self.low += low;
        self.high += high;
        self.is_estimate = true;
    }

    fn interval(&self) -> Option<ConfidenceInterval> {
        let end = |end: f64| if end.is_finite() { Value::from_f64(end) } else { Value::Null };
        self.is_estimate.then(|| ConfidenceInterval { low: end(self.low), high: end(self.high) })
    }
}

/// Returns the row of totals for a `du` plan, whatever its threshold and limit leave out.
pub fn grand_total_row(partial: &PartialResult, plan: &Plan) -> Result<AnswerRow, QueryError> {
    let mut plan_for_all_rows = Plan { limit: None, ..plan.clone() };
    if let Some(grouping) = &mut plan_for_all_rows.grouping {
        grouping.having = None;
    }
    let answer = Answer::new(partial.clone(), &plan_for_all_rows)?;
    let key_count = plan.output_columns.len() - plan.aggregates().len();
    let path_column = plan.output_columns.iter().position(|output| output.name == "path");

    let paths: HashSet<&[u8]> =
        answer.rows.iter().filter_map(|row| path_in_row(row, path_column)).collect();
    // At depth 0 each row is a root or a PATH, and leaves out the others.
    let has_subdirectory_rows = has_subdirectory_rows(plan);
    let is_within_another_row =
        |dir: &[u8]| has_subdirectory_rows && dir != b"/" && paths.contains(path::ancestor(dir, 1));
    let mut amount = CellSum::default();
    let mut files = CellSum::default();
    for row in &answer.rows {
        if !path_in_row(row, path_column).is_some_and(is_within_another_row) {
            amount.add_cell(row, key_count);
            files.add_cell(row, key_count + 1);
        }
    }
    // The rows above a root leave it out, whether it is on the same node or on another.
    for root in answer.node_reports.iter().flat_map(|report| &report.root_totals) {
        if !is_within_another_row(&root.path) {
            continue;
        }
        let add =
            if answer.is_exact { CellSum::add_exact } else { CellSum::add_unbounded_estimate };
        add(&mut amount, root.bytes.into());
        add(&mut files, root.files.into());
    }
    if !answer.is_exact && answer.rows.is_empty() {
        amount.add_unbounded_estimate(0);
        files.add_unbounded_estimate(0);
    }

    let mut cells = vec![Value::Null; key_count];
    cells[0] = Value::text(TOTAL_LABEL);
    cells.extend([Value::Int(amount.value), Value::Int(files.value)]);
    let mut confidence_intervals = Vec::new();
    if amount.is_estimate || files.is_estimate {
        confidence_intervals.resize(key_count, None);
        confidence_intervals.extend([amount.interval(), files.interval()]);
    }
    Ok(AnswerRow { cells, confidence_intervals })
}

/// Warns about each node whose roots the total cannot tell from ordinary subdirectories, because the
/// node is of the first release and does not report the total of each root.
pub fn warn_about_nodes_without_root_totals(reports: &mut [NodeReport], plan: &Plan) {
    // Under a PATH or a condition, any node may have no totals simply because it has no rows.
    if !has_subdirectory_rows(plan) || !plan.search_paths.is_empty() || plan.filter.is_some() {
        return;
    }
    for report in reports {
        let has_counted_its_roots =
            report.status == AnswerStatus::Answered && report.paths_left_to_other_nodes.is_empty();
        if has_counted_its_roots && report.root_totals.is_empty() {
            report.add_warning(format!(
                "{} gave no totals for its roots, so the total may lack one that lies within \
                 another root; du -sc counts them all",
                report.node_name
            ));
        }
    }
}

fn has_subdirectory_rows(plan: &Plan) -> bool {
    plan.directory_grouping_depth().is_some_and(|depth| depth > 0)
}

fn path_in_row(row: &AnswerRow, path_column: Option<usize>) -> Option<&[u8]> {
    row.cells[path_column?].as_text()
}
