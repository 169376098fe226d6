//! A table for people. Rows that come later can only widen its columns.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::cell::CellStyle;
use super::{ColumnHeading, OutputRow, RowWriter, escape_for_terminal};
use crate::query::ValueType;

/// One long cell does not push every row's later columns further than this.
const MAX_COLUMN_WIDTH: usize = 100;

pub struct TableWriter {
    headings: Vec<ColumnHeading>,
    style: CellStyle,
    /// The positions of the columns, from left to right.
    order: Vec<usize>,
    widths: Vec<usize>,
    /// Lines that wait to be measured together.
    lines: Vec<Vec<String>>,
}

impl TableWriter {
    pub fn new(headings: Vec<ColumnHeading>, style: CellStyle, path_last: bool) -> Self {
        let mut order: Vec<usize> = (0..headings.len()).collect();
        order.sort_by_key(|&at| path_last && headings[at].name == "path");
        let header =
            headings.iter().map(|heading| escape_for_terminal(heading.name.as_bytes())).collect();
        Self { widths: vec![0; headings.len()], headings, style, order, lines: vec![header] }
    }
}

impl RowWriter for TableWriter {
    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        let cell = |(at, heading): (usize, &ColumnHeading)| match row.interval(at) {
            Some(interval) => {
                self.style.format_estimate(&row.cells[at], interval, heading.value_type)
            }
            None => self.style.format_value(&row.cells[at], heading.value_type),
        };
        self.lines.push(self.headings.iter().enumerate().map(cell).collect());
        Ok(())
    }

    fn flush_rows(&mut self, out: &mut dyn Write) -> io::Result<()> {
        for line in &self.lines {
            for (width, cell) in self.widths.iter_mut().zip(line) {
                *width = cell.width().clamp(*width, MAX_COLUMN_WIDTH);
            }
        }
        for line in self.lines.drain(..) {
            // Spaces are owed until something follows them, so that no line ends in padding.
            let mut owed = 0;
            for &at in &self.order {
                let padding = self.widths[at].saturating_sub(line[at].width());
                let is_left =
                    matches!(self.headings[at].value_type, ValueType::Text | ValueType::Time);
                owed += if is_left { 0 } else { padding };
                if !line[at].is_empty() {
                    write!(out, "{:1$}{2}", "", std::mem::take(&mut owed), line[at])?;
                }
                owed += if is_left { padding + 2 } else { 2 };
            }
            writeln!(out)?;
        }
        Ok(())
    }
}
