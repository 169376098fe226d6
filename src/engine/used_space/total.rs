//! The space that a set of files takes, which is an estimate if a walk was cut short.

use std::iter::Sum;

use crate::base::units::{count_of, format_size};
use crate::query::AnswerRow;

/// The allocated bytes and the number of regular files beneath some directories.
#[derive(Clone, Copy, Debug, Default)]
pub struct Total {
    pub bytes: u64,
    pub file_count: u64,
    /// The ends of the confidence interval of `bytes`, which both equal it if it is exact. The
    /// upper end is infinite if `bytes` is only what was read.
    pub(super) low_bytes: f64,
    pub(super) high_bytes: f64,
}

impl Total {
    /// The total of directories of which nothing was read.
    pub const UNKNOWN: Self =
        Self { bytes: 0, file_count: 0, low_bytes: 0.0, high_bytes: f64::INFINITY };

    /// Reads a row of `du`, whose cells are a path, its bytes and its files.
    pub fn from_du_row(row: &AnswerRow) -> Self {
        let number = |column: usize| row.cells[column].as_f64().unwrap_or_default();
        let interval = row.confidence_intervals.get(1).and_then(Option::as_ref);
        let (low_bytes, high_bytes) =
            interval.map_or((number(1), number(1)), |interval| interval.bounds());
        Self { bytes: number(1) as u64, file_count: number(2) as u64, low_bytes, high_bytes }
    }

    /// Returns this total with `new` in place of `old`, which are exact totals of one part of it.
    pub fn with_part_replaced(self, old: Self, new: Self) -> Self {
        let change = new.bytes as f64 - old.bytes as f64;
        Self {
            bytes: self.bytes.saturating_add(new.bytes).saturating_sub(old.bytes),
            file_count: self
                .file_count
                .saturating_add(new.file_count)
                .saturating_sub(old.file_count),
            low_bytes: self.low_bytes + change,
            high_bytes: self.high_bytes + change,
        }
    }

    pub fn is_exact(&self) -> bool {
        self.low_bytes == self.high_bytes
    }

    /// Returns a count such as `3 files`, or `about 3000 files` for an estimate.
    pub(super) fn describe_file_count(&self) -> String {
        let count = count_of(self.file_count, "file", "files");
        if self.is_exact() { count } else { format!("about {count}") }
    }

    /// Returns the end of a row's detail that says how uncertain the bytes are. It is empty if they
    /// are exact.
    pub(super) fn describe_uncertainty(&self) -> String {
        let low = format_size(self.low_bytes);
        if self.is_exact() {
            String::new()
        } else if self.high_bytes.is_finite() {
            format!(" (estimated from a sample: {low} to {})", format_size(self.high_bytes))
        } else {
            format!(" (not all of it was read: at least {low})")
        }
    }
}

impl Sum for Total {
    fn sum<I: Iterator<Item = Self>>(totals: I) -> Self {
        totals.fold(Self::default(), |sum, total| Self {
            bytes: sum.bytes.saturating_add(total.bytes),
            file_count: sum.file_count.saturating_add(total.file_count),
            low_bytes: sum.low_bytes + total.low_bytes,
            high_bytes: sum.high_bytes + total.high_bytes,
        })
    }
}
