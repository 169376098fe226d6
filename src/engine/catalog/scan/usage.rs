//! Adds up a block for `du` one directory at a time, without evaluating an expression for each row.

use std::ops::Range;

use crate::engine::catalog::decoded_block::DecodedBlock;
use crate::query::shorthand::SizeMeasure;
use crate::query::{EntryKind, InodeAttributes};

/// The totals that `du` reports for some rows.
#[derive(Default)]
pub struct UsageSums {
    pub bytes: i128,
    pub row_count: u64,
    pub file_count: u64,
}

/// Says which rows of a directory `du` cannot simply add to that directory's totals.
#[derive(Clone, Copy)]
pub struct SeparateRows {
    /// Whether the subdirectories have their own rows in the answer.
    pub subdirs: bool,
    /// Whether the block has hard-linked files, and their link counts have been decoded.
    pub hard_links: bool,
}

impl UsageSums {
    /// Adds up rows that are in one directory, except for the `separate` ones, whose indexes it
    /// appends to `separate_rows`.
    pub fn of_rows(
        block: &DecodedBlock,
        rows: Range<usize>,
        measure: SizeMeasure,
        separate: SeparateRows,
        separate_rows: &mut Vec<usize>,
    ) -> Self {
        let mut sums = Self::default();
        for row in rows {
            let kind = block.kind(row);
            let attributes = &block.attributes[row];
            let is_separate = match kind {
                EntryKind::Dir => separate.subdirs,
                _ => separate.hard_links && attributes.hard_link_count > 1,
            };
            if is_separate {
                separate_rows.push(row);
                continue;
            }
            sums.add_row(kind, attributes, measure);
        }
        sums
    }

    #[inline]
    pub fn add_row(&mut self, kind: EntryKind, attributes: &InodeAttributes, measure: SizeMeasure) {
        self.bytes += i128::from(match measure {
            SizeMeasure::Allocated => attributes.allocated_bytes,
            SizeMeasure::Apparent if kind == EntryKind::Dir => 0,
            SizeMeasure::Apparent => attributes.size,
        });
        self.row_count += 1;
        self.file_count += u64::from(kind == EntryKind::File);
    }

    /// Returns the sum and the count for each of the two aggregates of a `du` plan.
    pub fn sum_and_count_per_aggregate(&self) -> [(i128, u64); 2] {
        [(self.bytes, self.row_count), (self.file_count.into(), self.file_count)]
    }
}
