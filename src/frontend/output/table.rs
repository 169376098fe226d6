//! Writes rows as a table with aligned columns, for people to read.
//!
//! Rows are printed in batches as they arrive. A later batch may widen a column, but never narrows it.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::cell::CellStyle;
use super::escape::escape_for_terminal;
use super::row_writer::{ColumnHeading, OutputRow, RowWriter, printed_column_order};
use crate::query::ValueType;

/// A cell that is wider than this overflows its column, so that it does not widen every other row.
const MAX_COLUMN_WIDTH: usize = 100;
const SPACES_BETWEEN_COLUMNS: usize = 2;

pub struct TableWriter {
    headings: Vec<ColumnHeading>,
    style: CellStyle,
    /// The indexes of the columns, in the order in which they are printed.
    column_order: Vec<usize>,
    widths: Vec<usize>,
    /// The formatted cells of the current batch, which are measured together before any is printed.
    buffered_formatted_rows: Vec<Vec<String>>,
}

impl TableWriter {
    pub fn new(headings: Vec<ColumnHeading>, style: CellStyle, path_last: bool) -> Self {
        let column_order = printed_column_order(&headings, path_last);
        let header =
            headings.iter().map(|heading| escape_for_terminal(heading.name.as_bytes())).collect();
        let widths = vec![0; headings.len()];
        Self { headings, style, column_order, widths, buffered_formatted_rows: vec![header] }
    }
}

impl RowWriter for TableWriter {
    fn omit_header(&mut self) {
        self.buffered_formatted_rows.clear();
    }

    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        let format_cell = |(column, heading): (usize, &ColumnHeading)| {
            let value = &row.cells[column];
            match row.interval(column) {
                Some(interval) => self.style.format_estimate(value, interval, heading.value_type),
                None => self.style.format_value(value, heading.value_type),
            }
        };
        self.buffered_formatted_rows
            .push(self.headings.iter().enumerate().map(format_cell).collect());
        Ok(())
    }

    fn flush_rows(&mut self, out: &mut dyn Write) -> io::Result<()> {
        for line in &self.buffered_formatted_rows {
            for (width, cell) in self.widths.iter_mut().zip(line) {
                *width = cell.width().clamp(*width, MAX_COLUMN_WIDTH);
            }
        }
        for line in self.buffered_formatted_rows.drain(..) {
            // Padding is only written once a cell follows it, so that no line ends in spaces.
            let mut pending_spaces = 0;
            for &column in &self.column_order {
                let cell = &line[column];
                let padding = self.widths[column].saturating_sub(cell.width());
                let is_left_aligned =
                    matches!(self.headings[column].value_type, ValueType::Text | ValueType::Time);
                if !is_left_aligned {
                    pending_spaces += padding;
                }
                if !cell.is_empty() {
                    write!(out, "{:pending_spaces$}{cell}", "")?;
                    pending_spaces = 0;
                }
                if is_left_aligned {
                    pending_spaces += padding;
                }
                pending_spaces += SPACES_BETWEEN_COLUMNS;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}
