//! Adds up a block for a `du` by type, owner, group or age, without evaluating its keys for each row.
//!
//! Rows that agree in everything that the keys read form a class, and must be in the same group. A
//! block has few classes, so the keys are evaluated for only one row of each.

use std::ops::Range;

use indexmap::IndexMap;

use super::usage::UsageSums;
use crate::engine::catalog::decoded_block::DecodedBlock;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{AttributeMask, Column, Expr, GroupKeys, Op, Plan, Value};

/// What the keys of a `du` plan read from each row.
pub struct GroupedUsagePlan {
    measure: SizeMeasure,
    reads_file_type: bool,
    reads_uid: bool,
    reads_gid: bool,
    /// The times with which the keys compare `mtime`. They use it in no other way.
    mtime_bounds: Vec<i128>,
}

/// The values of a row that the keys read. Those that they do not read are zero.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RowClass {
    file_type_index: u16,
    uid: u32,
    gid: u32,
    exceeded_mtime_bound_count: usize,
}

/// The totals of one class of rows.
pub struct ClassUsage {
    /// The index of a row of the class, for which the keys can be evaluated.
    pub example_row: usize,
    pub sums: UsageSums,
}

impl GroupedUsagePlan {
    /// Returns `None` unless the plan is a `du` whose keys read only what a [`RowClass`] holds.
    pub fn for_plan(plan: &Plan) -> Option<Self> {
        let GroupKeys::Values(keys) = &plan.grouping.as_ref()?.keys else { return None };
        let mut usage_plan = Self {
            measure: shorthand::size_measure_of(plan)?,
            reads_file_type: false,
            reads_uid: false,
            reads_gid: false,
            mtime_bounds: Vec::new(),
        };
        for key in keys {
            usage_plan.record_inputs_of(key)?;
        }
        Some(usage_plan)
    }

    /// Records what an expression reads. Returns `None` if a [`RowClass`] does not hold all of that.
    fn record_inputs_of(&mut self, expr: &Expr) -> Option<()> {
        match expr {
            Expr::Literal(_) | Expr::Column(Column::Node) => {}
            Expr::Column(Column::Ext | Column::Kind) => self.reads_file_type = true,
            Expr::Column(Column::Uid | Column::Owner) => self.reads_uid = true,
            Expr::Column(Column::Gid | Column::Group) => self.reads_gid = true,
            Expr::Call(op, arguments) => match (op, &arguments[..]) {
                (Op::Gt, &[Expr::Column(Column::Mtime), Expr::Literal(Value::Int(bound))]) => {
                    self.mtime_bounds.push(bound);
                }
                _ => arguments.iter().try_for_each(|argument| self.record_inputs_of(argument))?,
            },
            _ => return None,
        }
        Some(())
    }

    /// Returns the attributes that must be decoded before [`Self::sum_by_class`] is called.
    pub fn required_attributes(&self) -> AttributeMask {
        let mut attributes = self.measure.required_attributes();
        if self.reads_uid || self.reads_gid {
            attributes = attributes | AttributeMask::UID | AttributeMask::GID;
        }
        if !self.mtime_bounds.is_empty() {
            attributes = attributes | AttributeMask::MTIME;
        }
        attributes
    }

    /// Adds up the rows of each class. The block must have no hard-linked files.
    pub fn sum_by_class(
        &self,
        block: &DecodedBlock,
        rows: Range<usize>,
    ) -> impl Iterator<Item = ClassUsage> + use<> {
        let mut usage_by_class = IndexMap::with_hasher(foldhash::fast::RandomState::default());
        let mut row = rows.start;
        while row < rows.end {
            // Neighbours are usually in the same class, which then is looked up only once.
            let class = self.class_of(block, row);
            let usage = usage_by_class
                .entry(class)
                .or_insert(ClassUsage { example_row: row, sums: UsageSums::default() });
            while row < rows.end && self.class_of(block, row) == class {
                usage.sums.add_row(block.kind(row), &block.attributes[row], self.measure);
                row += 1;
            }
        }
        usage_by_class.into_values()
    }

    #[inline]
    fn class_of(&self, block: &DecodedBlock, row: usize) -> RowClass {
        let attributes = &block.attributes[row];
        let exceeded_bounds = self.mtime_bounds.iter().filter(|&&bound| attributes.mtime > bound);
        RowClass {
            file_type_index: if self.reads_file_type {
                block.file_type_index_by_row[row]
            } else {
                0
            },
            uid: if self.reads_uid { attributes.uid } else { 0 },
            gid: if self.reads_gid { attributes.gid } else { 0 },
            exceeded_mtime_bound_count: exceeded_bounds.count(),
        }
    }
}
