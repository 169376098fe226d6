//! The best rows so far, for `ORDER BY`.

use std::cmp::Ordering;

use super::{Plan, SortKey, Value};

/// Rows laid out as [`Plan::ranked_cells`] says.
#[derive(Clone, Debug, Default)]
pub struct TopRows {
    rows: Vec<Vec<Value<'static>>>,
    /// The position of a row that enough others already precede or equal to fill the answer.
    cutoff: Option<usize>,
    memory_bytes: usize,
}

impl TopRows {
    /// Whether a row with this first sort key could still make the answer.
    pub fn has_room_for(&self, first_key: &Value<'_>, plan: &Plan) -> bool {
        let cutoff = self.cutoff.and_then(|position| self.rows[position].first());
        cutoff.is_none_or(|cutoff| compare_cells(first_key, cutoff, plan.order.first()).is_le())
    }

    pub fn push(&mut self, row: Vec<Value<'static>>, plan: &Plan) {
        self.memory_bytes += row_memory_bytes(&row);
        self.rows.push(row);
        if plan
            .rows_wanted()
            .is_some_and(|wanted| self.rows.len() as u64 >= wanted.saturating_mul(2).max(64))
        {
            self.sort_and_truncate(plan);
        }
    }

    /// Sorts the rows, and drops those that cannot make the answer.
    pub fn sort_and_truncate(&mut self, plan: &Plan) {
        self.rows.sort_unstable_by(|a, b| compare_rows(a, b, &plan.order));
        if let Some(wanted) = plan.rows_wanted().filter(|&wanted| wanted <= self.rows.len() as u64)
        {
            self.rows.truncate(wanted as usize);
            self.cutoff = self.rows.len().checked_sub(1);
            self.memory_bytes = self.rows.iter().map(|row| row_memory_bytes(row)).sum();
        }
    }

    pub fn rows(&self) -> &[Vec<Value<'static>>] {
        &self.rows
    }

    pub fn into_rows(self) -> Vec<Vec<Value<'static>>> {
        self.rows
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}

fn row_memory_bytes(row: &[Value<'_>]) -> usize {
    size_of::<Vec<Value>>() + row.iter().map(Value::memory_bytes).sum::<usize>()
}

/// The cells after the sort keys break ties, so that every node gives the same order.
pub fn compare_rows(a: &[Value<'_>], b: &[Value<'_>], order: &[SortKey]) -> Ordering {
    let mut orders =
        a.iter().zip(b).enumerate().map(|(at, (a, b))| compare_cells(a, b, order.get(at)));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

fn compare_cells(a: &Value<'_>, b: &Value<'_>, key: Option<&SortKey>) -> Ordering {
    let reversed =
        key.is_some_and(
            |key| if a.is_null() || b.is_null() { !key.nulls_first } else { key.descending },
        );
    if reversed { b.total_cmp(a) } else { a.total_cmp(b) }
}
