//! Keeps the best rows seen so far, for `ORDER BY` with an optional `LIMIT`.

use std::cmp::Ordering;

use super::{Plan, SortKey, Value};

/// The fewest rows that are collected before a sort, so that a small limit does not cause a sort for every few rows.
const MIN_ROWS_BEFORE_SORT: u64 = 64;

/// The candidate rows of a sorted query. Each has the cells that [`Plan::sort_and_output_exprs`]
/// lists.
#[derive(Clone, Debug, Default)]
pub struct TopRows {
    rows: Vec<Vec<Value<'static>>>,
    /// The index of the last row that fits in the answer, as of the last sort. A row that sorts
    /// after it can be dropped.
    cutoff_row_index: Option<usize>,
    memory_bytes: usize,
}

impl TopRows {
    /// Returns whether a row with this first sort key could still be in the answer.
    pub fn may_include_sort_key(&self, first_key: &Value<'_>, plan: &Plan) -> bool {
        let cutoff = self.cutoff_row_index.and_then(|position| self.rows[position].first());
        cutoff.is_none_or(|cutoff| compare_cells(first_key, cutoff, plan.sort_keys.first()).is_le())
    }

    pub fn push(&mut self, row: Vec<Value<'static>>, plan: &Plan) {
        self.memory_bytes += row_memory_bytes(&row);
        self.rows.push(row);
        if let Some(wanted) = plan.limit_plus_offset()
            && self.rows.len() as u64 >= wanted.saturating_mul(2).max(MIN_ROWS_BEFORE_SORT)
        {
            self.sort_and_truncate(plan);
        }
    }

    /// Sorts the rows, and drops those beyond the plan's limit.
    pub fn sort_and_truncate(&mut self, plan: &Plan) {
        self.rows.sort_unstable_by(|a, b| compare_rows(a, b, &plan.sort_keys));
        if let Some(wanted) = plan.limit_plus_offset()
            && wanted <= self.rows.len() as u64
        {
            self.rows.truncate(wanted as usize);
            self.cutoff_row_index = self.rows.len().checked_sub(1);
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

/// Compares two rows by their sort keys. The remaining cells break ties, so that every node
/// produces the same order.
pub fn compare_rows(a: &[Value<'_>], b: &[Value<'_>], order: &[SortKey]) -> Ordering {
    for (index, (a, b)) in a.iter().zip(b).enumerate() {
        let ordering = compare_cells(a, b, order.get(index));
        if ordering.is_ne() {
            return ordering;
        }
    }
    Ordering::Equal
}

fn compare_cells(a: &Value<'_>, b: &Value<'_>, key: Option<&SortKey>) -> Ordering {
    let is_reversed = match key {
        None => false,
        Some(key) if a.is_null() || b.is_null() => !key.nulls_first,
        Some(key) => key.descending,
    };
    if is_reversed { b.total_cmp(a) } else { a.total_cmp(b) }
}
