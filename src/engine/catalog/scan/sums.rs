//! Counts rows and adds up their sizes by file type, straight from the columns of a catalog block.
//!
//! No expression is evaluated for any row. Most questions about what fills a disk have this form.

use std::ops::Range;

use crate::engine::catalog::decoded_block::DecodedBlock;
use crate::query::{AggregateFunction, Column, EntrySelector, Expr, Op, Plan, Value};

/// The value that one aggregate of a plan adds up for each row.
#[derive(Clone, Copy)]
enum SummedValue {
    One,
    Size,
    Allocated,
}

/// The aggregates and the size filter of a plan that only counts rows and adds up sizes.
pub struct SizeSumPlan {
    min_size: u64,
    max_size: u64,
    summed_value_by_aggregate: Vec<SummedValue>,
}

/// The totals of the rows of one file type in a block.
#[derive(Clone, Copy, Default)]
pub struct SizeTotals {
    pub row_count: i128,
    apparent_bytes: i128,
    allocated_bytes: i128,
}

impl SizeSumPlan {
    /// Returns `None` unless the plan uses attributes only to bound the size and to add up sizes.
    pub fn for_plan(plan: &Plan, selector: &EntrySelector) -> Option<Self> {
        let mut min_size = 0;
        let mut max_size = i128::from(u64::MAX);
        for condition in selector.conditions_on_attributes() {
            let Expr::Call(op, sides) = condition else { return None };
            let &[Expr::Column(Column::Size), Expr::Literal(Value::Int(bound))] = &sides[..] else {
                return None;
            };
            match op {
                Op::Gt => min_size = min_size.max(bound.saturating_add(1)),
                Op::Ge => min_size = min_size.max(bound),
                Op::Lt => max_size = max_size.min(bound.saturating_sub(1)),
                Op::Le => max_size = max_size.min(bound),
                Op::Eq => {
                    min_size = min_size.max(bound);
                    max_size = max_size.min(bound);
                }
                _ => return None,
            }
        }
        if min_size > max_size {
            // No size matches. These bounds say the same, and fit in a `u64`.
            min_size = 1;
            max_size = 0;
        }

        let mut aggregates = Vec::new();
        for aggregate in plan.aggregates() {
            use AggregateFunction::{CountDistinct, Max, Min, SumCountingHardLinksOnce};
            aggregates.push(match (aggregate.function, &aggregate.argument) {
                (Min | Max | CountDistinct | SumCountingHardLinksOnce, _) => return None,
                (_, Expr::Literal(Value::Int(1))) => SummedValue::One,
                (_, Expr::Column(Column::Size)) => SummedValue::Size,
                (_, Expr::Column(Column::Allocated)) => SummedValue::Allocated,
                _ => return None,
            });
        }
        Some(Self {
            min_size: min_size as u64,
            max_size: max_size as u64,
            summed_value_by_aggregate: aggregates,
        })
    }

    /// Adds the rows to `totals_by_type`, which has an element for each file type of the block.
    pub fn add_rows_to_type_totals(
        &self,
        block: &DecodedBlock,
        rows: Range<usize>,
        totals_by_type: &mut [SizeTotals],
    ) {
        let mut attributes = block.attributes[rows.clone()].iter();
        for run in block.file_type_index_by_row[rows].chunk_by(|a, b| a == b) {
            let mut totals = totals_by_type[usize::from(run[0])];
            for row in attributes.by_ref().take(run.len()) {
                // This multiplies instead of branching, because the CPU cannot predict a size filter.
                let weight = u64::from((self.min_size <= row.size) & (row.size <= self.max_size));
                totals.row_count += i128::from(weight);
                totals.apparent_bytes += i128::from(row.size * weight);
                totals.allocated_bytes += i128::from(row.allocated_bytes * weight);
            }
            totals_by_type[usize::from(run[0])] = totals;
        }
    }

    /// Returns the sum and the row count for each aggregate of the plan.
    pub fn sum_and_count_per_aggregate(
        &self,
        totals: SizeTotals,
    ) -> impl Iterator<Item = (i128, u64)> {
        self.summed_value_by_aggregate.iter().map(move |summed| {
            let sum = match summed {
                SummedValue::One => totals.row_count,
                SummedValue::Size => totals.apparent_bytes,
                SummedValue::Allocated => totals.allocated_bytes,
            };
            (sum, totals.row_count as u64)
        })
    }
}
