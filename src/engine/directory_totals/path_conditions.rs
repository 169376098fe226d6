//! Decides from a directory's path whether a query for directory totals needs to read it.
//!
//! A `WHERE` clause chooses the rows, and never changes their totals. So a directory must be read
//! if it may hold a row, and also if it lies beneath one.

use crate::base::path;
use crate::query::{
    Column, Entry, EntryKind, EntrySelector, Expr, InodeAttributes, Op, Plan, Table,
};

/// The conditions of a plan that the path and the depth of a directory decide.
pub struct PathConditions {
    selector: EntrySelector,
    node_name: String,
}

impl PathConditions {
    pub fn new(plan: &Plan, node_name: &str) -> Self {
        let conditions: Vec<Expr> = plan
            .filter
            .iter()
            .flat_map(Expr::conjuncts)
            .filter(|condition| !condition.any_subexpr(&may_need_more_than_the_path))
            .cloned()
            .collect();
        let filter = (!conditions.is_empty()).then(|| Expr::Call(Op::And, conditions));
        let plan = Plan { filter, ..Plan::scan_of_table(Table::Dirs) };
        Self { selector: EntrySelector::new(&plan, node_name), node_name: node_name.into() }
    }

    /// Returns whether the directory, which is at `depth`, may be a row of the answer.
    pub fn may_be_row(&self, dir: &[u8], depth: u32) -> bool {
        self.selector.passes_name_conditions(&Entry {
            node: &self.node_name,
            path: dir,
            name_offset: path::file_name_offset(dir),
            depth_below_query_root: depth,
            kind: EntryKind::Dir,
            attributes: &InodeAttributes::default(),
            matched_subqueries_mask: 0,
        })
    }

    /// Returns whether the directory, or one above it, may be a row of the answer.
    pub fn may_be_within_row(&self, dir: &[u8], depth: u32) -> bool {
        let mut ancestor = dir;
        for ancestor_depth in (0..=depth).rev() {
            if self.may_be_row(ancestor, ancestor_depth) {
                return true;
            }
            ancestor = path::ancestor(ancestor, 1);
        }
        false
    }

    /// Returns whether any directory beneath this one may be a row of the answer.
    pub fn may_have_rows_below(&self, dir: &[u8], depth: u32) -> bool {
        self.selector.may_select_below(dir, depth)
    }

    /// Returns whether anything beneath the directory could change the answer.
    pub fn may_affect_answer(&self, dir: &[u8], depth: u32) -> bool {
        self.may_have_rows_below(dir, depth) || self.may_be_within_row(dir, depth)
    }
}

/// Returns false only for the kinds of expression that are known to read nothing but the path.
fn may_need_more_than_the_path(expr: &Expr) -> bool {
    use Column::{Depth, Dir, Name, Node, Path};
    !matches!(
        expr,
        Expr::Literal(_)
            | Expr::Column(Node | Path | Dir | Name | Depth)
            | Expr::MatchesGlob(_)
            | Expr::Like(..)
            | Expr::Call(..)
    )
}
