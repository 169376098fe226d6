//! Prepares a plan that reads directory totals, so that it can be evaluated on one directory at a time.

use std::sync::Arc;

use parking_lot::Mutex;

use super::path_conditions::PathConditions;
use super::sums::EntrySums;
use crate::query::{
    AttributeMask, Column, ComputedValue, Entry, EntryFunction, EntrySelector, Expr, Plan, Value,
};

/// The columns whose totals add up an attribute, each with that attribute.
const SUMMED_ATTRIBUTES: [(Column, AttributeMask); 3] = [
    (Column::TotalSize, AttributeMask::SIZE),
    (Column::TotalAllocated, AttributeMask::ALLOCATED),
    (Column::NewestMtime, AttributeMask::MTIME),
];

/// A plan that reads directory totals, with what the threads that read the tree need to know of it.
pub struct DirectoryTotalsPlan {
    pub node_name: String,
    pub path_conditions: PathConditions,
    /// The attributes that the plan's totals add up.
    pub summed_attributes: AttributeMask,
    /// The attributes that the plan reads from a directory, or from an entry in an `EXISTS`.
    pub evaluated_attributes: AttributeMask,
    /// The plan, in which the columns of totals read `current_totals`.
    pub(super) bound_plan: Arc<Plan>,
    pub(super) selector: EntrySelector,
    /// The totals of the directory on which the plan is being evaluated.
    pub(super) current_totals: Arc<Mutex<EntrySums>>,
}

impl DirectoryTotalsPlan {
    pub fn new(plan: &Plan, node_name: &str) -> Self {
        let current_totals = Arc::<Mutex<EntrySums>>::default();
        let bound_plan = plan.with_exprs_replaced(&|expr| match *expr {
            Expr::Column(column) if column.is_directory_total() => {
                let total = CurrentTotal { column, totals: current_totals.clone() };
                Some(Expr::Computed(ComputedValue(Arc::new(total)), vec![expr.clone()]))
            }
            _ => None,
        });
        let mut summed_attributes = AttributeMask::NONE;
        for (total_column, attribute) in SUMMED_ATTRIBUTES {
            if plan.reads_column_where(|column| column == total_column) {
                summed_attributes = summed_attributes | attribute;
            }
        }
        let selector = EntrySelector::new(&bound_plan, node_name);
        Self {
            node_name: node_name.into(),
            path_conditions: PathConditions::new(plan, node_name),
            summed_attributes,
            evaluated_attributes: selector.required_attributes()
                | selector.required_subquery_attributes(),
            bound_plan: Arc::new(bound_plan),
            selector,
            current_totals,
        }
    }

    /// Returns whether the plan reads a total of bytes, for which hard links must be recognized.
    pub fn sums_bytes(&self) -> bool {
        self.summed_attributes.contains(AttributeMask::SIZE)
            || self.summed_attributes.contains(AttributeMask::ALLOCATED)
    }

    pub fn has_subqueries(&self) -> bool {
        !self.bound_plan.subqueries.is_empty()
    }

    /// Returns the mask of those `EXISTS` subqueries in `among` that an entry matches. Any thread may
    /// call this for an entry that is not a directory, since only directories have totals.
    pub fn subqueries_matching(&self, entry: &Entry<'_>, among: u64) -> u64 {
        match self.selector.subqueries_matching_name(entry, among) {
            0 => 0,
            candidates => self.selector.subqueries_matching_attributes(entry, candidates),
        }
    }
}

/// The value of one column of totals, for the directory on which the plan is being evaluated.
struct CurrentTotal {
    column: Column,
    totals: Arc<Mutex<EntrySums>>,
}

impl EntryFunction for CurrentTotal {
    fn value_for(&self, _: &Entry<'_>) -> Value<'_> {
        let totals = self.totals.lock();
        match self.column {
            Column::TotalSize => Value::Int(totals.apparent_bytes),
            Column::TotalAllocated => Value::Int(totals.allocated_bytes),
            Column::TotalFiles => totals.file_count.into(),
            Column::NewestMtime => Value::Int(totals.newest_mtime),
            _ => Value::Null,
        }
    }
}
