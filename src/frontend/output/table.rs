//! A table for people. Rows that come later can only widen its columns.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::cell::Style;
use super::{Heading, Layout, Row, shown};
use crate::query::Type;

/// One long cell does not push every row's later columns further than this.
const WIDEST: usize = 100;

pub struct Table {
    headings: Vec<Heading>,
    style: Style,
    /// The positions of the columns, from left to right.
    order: Vec<usize>,
    widths: Vec<usize>,
    /// Lines that wait to be measured together.
    lines: Vec<Vec<String>>,
}

impl Table {
    pub fn new(headings: Vec<Heading>, style: Style, path_last: bool) -> Self {
        let mut order: Vec<usize> = (0..headings.len()).collect();
        order.sort_by_key(|&at| path_last && headings[at].name == "path");
        let header = headings.iter().map(|heading| shown(heading.name.as_bytes())).collect();
        Self { widths: vec![0; headings.len()], headings, style, order, lines: vec![header] }
    }
}

impl Layout for Table {
    fn row(&mut self, row: Row<'_>, _: &mut dyn Write) -> io::Result<()> {
        let cell = |(at, heading): (usize, &Heading)| match row.interval(at) {
            Some(interval) => self.style.estimate(&row.cells[at], interval, heading.value_type),
            None => self.style.value(&row.cells[at], heading.value_type),
        };
        self.lines.push(self.headings.iter().enumerate().map(cell).collect());
        Ok(())
    }

    fn pause(&mut self, out: &mut dyn Write) -> io::Result<()> {
        for line in &self.lines {
            for (width, cell) in self.widths.iter_mut().zip(line) {
                *width = cell.width().clamp(*width, WIDEST);
            }
        }
        for line in self.lines.drain(..) {
            // Spaces are owed until something follows them, so that no line ends in padding.
            let mut owed = 0;
            for &at in &self.order {
                let padding = self.widths[at].saturating_sub(line[at].width());
                let is_left = matches!(self.headings[at].value_type, Type::Text | Type::Time);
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
