//! Counts and sums of sizes by type, straight from a block's columns, with no expression evaluated
//! for any row. Most questions about what fills a disk are of this form.

use std::ops::Range;

use crate::engine::catalog::decoded_block::Page;
use crate::query::{AggregateFunction, Column, EntrySelector, Expr, Op, Plan, Value};

pub struct Sums {
    /// The least and the greatest that count.
    sizes: (u64, u64),
    /// For each aggregate, the position in [`Totals`] of what it adds up.
    terms: Vec<usize>,
}

/// The rows, their sizes, and what is allocated to them.
pub type Totals = [i128; 3];

impl Sums {
    /// `None` unless the attributes matter only as these sums, and as bounds on the size.
    pub fn of(plan: &Plan, selector: &EntrySelector) -> Option<Self> {
        let (mut least, mut most) = (0, i128::from(u64::MAX));
        for condition in selector.conditions_on_attributes() {
            let Expr::Call(op, sides) = condition else { return None };
            let &[Expr::Column(Column::Size), Expr::Literal(Value::Int(bound))] = &sides[..] else {
                return None;
            };
            (least, most) = match op {
                Op::Gt => (least.max(bound.saturating_add(1)), most),
                Op::Ge => (least.max(bound), most),
                Op::Lt => (least, most.min(bound.saturating_sub(1))),
                Op::Le => (least, most.min(bound)),
                Op::Eq => (least.max(bound), most.min(bound)),
                _ => return None,
            };
        }
        let terms = plan.aggregates().iter().map(|it| match (it.function, &it.argument) {
            (AggregateFunction::Min | AggregateFunction::Max | AggregateFunction::SumOnce, _) => {
                None
            }
            (_, Expr::Literal(Value::Int(1))) => Some(0),
            (_, Expr::Column(Column::Size)) => Some(1),
            (_, Expr::Column(Column::Allocated)) => Some(2),
            _ => None,
        });
        let sizes = if least <= most { (least as u64, most as u64) } else { (1, 0) };
        Some(Self { sizes, terms: terms.collect::<Option<_>>()? })
    }

    /// `totals` has a place for each of the page's types.
    pub fn add_up(&self, page: &Page, rows: Range<usize>, totals: &mut [Totals]) {
        let mut attributes = page.attributes[rows.clone()].iter();
        for run in page.row_types[rows].chunk_by(|a, b| a == b) {
            let [mut count, mut size, mut allocated] = totals[usize::from(run[0])];
            for row in attributes.by_ref().take(run.len()) {
                // Without a branch, since a bound on the size is as hard to foresee as a coin.
                let counts = u64::from((self.sizes.0 <= row.size) & (row.size <= self.sizes.1));
                count += i128::from(counts);
                size += i128::from(row.size * counts);
                allocated += i128::from(row.allocated * counts);
            }
            totals[usize::from(run[0])] = [count, size, allocated];
        }
    }

    /// The sum and the count for each aggregate.
    pub fn tallies(&self, totals: Totals) -> impl Iterator<Item = (i128, u64)> {
        self.terms.iter().map(move |&term| (totals[term], totals[0] as u64))
    }
}
