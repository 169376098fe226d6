//! The trait that each output format implements, and the rows and headings that it is given.

use std::io::{self, Write};

use super::footer::Footer;
use crate::query::{AnswerRow, ConfidenceInterval, Plan, Value, ValueType};

/// The name and the type of one output column.
#[derive(Clone)]
pub struct ColumnHeading {
    pub(super) name: String,
    pub(super) value_type: ValueType,
}

impl ColumnHeading {
    pub fn new(name: &str, value_type: ValueType) -> Self {
        Self { name: name.into(), value_type }
    }

    /// Returns a heading for each output column of the plan.
    pub fn for_plan(plan: &Plan) -> Vec<Self> {
        plan.output_columns
            .iter()
            .map(|output| Self::new(&output.name, output.value_type))
            .collect()
    }

    /// Returns a heading for each pair of a name and a type.
    pub fn for_columns(columns: &[(&str, ValueType)]) -> Vec<Self> {
        columns.iter().map(|(name, value_type)| Self::new(name, *value_type)).collect()
    }
}

/// Returns the indexes of the columns in the order in which they are printed.
pub fn printed_column_order(headings: &[ColumnHeading], path_last: bool) -> Vec<usize> {
    let mut order: Vec<usize> = (0..headings.len()).collect();
    order.sort_by_key(|&column| path_last && headings[column].name == "path");
    order
}

/// One row to print, with a confidence interval for each cell that is an estimate.
#[derive(Clone, Copy)]
pub struct OutputRow<'a> {
    pub cells: &'a [Value<'a>],
    /// This is empty for a row that has no estimates.
    pub confidence_intervals: &'a [Option<ConfidenceInterval>],
}

impl<'a> From<&'a AnswerRow> for OutputRow<'a> {
    fn from(row: &'a AnswerRow) -> Self {
        Self { cells: &row.cells, confidence_intervals: &row.confidence_intervals }
    }
}

impl OutputRow<'_> {
    pub fn interval(&self, column: usize) -> Option<&ConfidenceInterval> {
        self.confidence_intervals.get(column)?.as_ref()
    }
}

/// Writes rows in one output format.
///
/// A writer must not write anything before its first row or its end, so that a query that fails
/// early leaves standard output empty.
pub trait RowWriter: Send {
    /// Leaves out the line of column names, if the format has one. It is called before any row.
    fn omit_header(&mut self) {}

    /// Writes one row, or buffers it until `flush_rows`.
    fn write_row(&mut self, row: OutputRow<'_>, out: &mut dyn Write) -> io::Result<()>;

    /// Writes any buffered rows. The printer calls this after each batch of rows.
    fn flush_rows(&mut self, _out: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }

    /// Writes whatever follows the last row. Only the answer to a query has a footer.
    fn write_end(&mut self, _footer: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        self.flush_rows(out)
    }
}
