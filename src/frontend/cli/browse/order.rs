//! The orders in which the browser can sort its rows.

use std::cmp::Ordering;

use super::listing::{Row, Subject};

#[derive(Clone, Copy, PartialEq)]
pub enum SortColumn {
    Name,
    /// The bytes of a row. For a disk, this is how full it is.
    Size,
    Files,
    Mtime,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Order {
    pub column: SortColumn,
    pub is_descending: bool,
}

impl Order {
    pub const LARGEST_FIRST: Self = Self { column: SortColumn::Size, is_descending: true };

    /// Returns the order after the user has pressed a column's key. A second press reverses it.
    pub fn after_choosing(self, column: SortColumn) -> Self {
        let is_descending =
            if column == self.column { !self.is_descending } else { column != SortColumn::Name };
        Self { column, is_descending }
    }

    /// Compares two rows. Rows that are equal in the sort column are ordered by name.
    pub fn compare(self, a: &Row, b: &Row) -> Ordering {
        let by_name = || (&a.label, &a.node).cmp(&(&b.label, &b.node));
        let ascending = match self.column {
            SortColumn::Name => by_name(),
            SortColumn::Size => compare_figures(size_to_sort_by(a), size_to_sort_by(b)),
            SortColumn::Files => compare_figures(a.usage.files, b.usage.files),
            SortColumn::Mtime => compare_figures(a.usage.mtime, b.usage.mtime),
        };
        let ordering = if self.is_descending { ascending.reverse() } else { ascending };
        ordering.then_with(by_name)
    }
}

fn size_to_sort_by(row: &Row) -> Option<f64> {
    match &row.subject {
        Subject::Disk(disk) => Some(disk.fullness_percent()),
        _ => row.usage.bytes,
    }
}

/// Compares two figures. An unknown figure is less than any other.
fn compare_figures(a: Option<f64>, b: Option<f64>) -> Ordering {
    a.unwrap_or(f64::NEG_INFINITY).total_cmp(&b.unwrap_or(f64::NEG_INFINITY))
}
