//! Replaces expressions throughout a plan, so that a machine can bind what only it can compute.

use super::{Column, Expr, Plan};

impl Plan {
    /// Returns whether any expression of the plan reads a column that `test` accepts.
    pub fn reads_column_where(&self, test: impl Fn(Column) -> bool) -> bool {
        let is_such_column = |expr: &Expr| matches!(expr, Expr::Column(column) if test(*column));
        self.exprs_including_subqueries().any(|expr| expr.any_subexpr(&is_such_column))
    }

    /// Returns a copy of the plan in which each expression, at any depth, gives way to the one that
    /// `replace` returns for it. A replacement is not searched again.
    pub fn with_exprs_replaced(&self, replace: &impl Fn(&Expr) -> Option<Expr>) -> Self {
        let mut plan = self.clone();
        let mut exprs: Vec<&mut Expr> = Vec::new();
        exprs.extend(&mut plan.filter);
        exprs.extend(plan.subqueries.iter_mut().flat_map(|subquery| &mut subquery.filter));
        exprs.extend(plan.output_columns.iter_mut().map(|output| &mut output.expr));
        exprs.extend(plan.sort_keys.iter_mut().map(|key| &mut key.expr));
        if let Some(grouping) = &mut plan.grouping {
            exprs.extend(grouping.keys.exprs_mut());
            exprs.extend(grouping.aggregates.iter_mut().map(|aggregate| &mut aggregate.argument));
            exprs.extend(&mut grouping.having);
        }
        for expr in exprs {
            replace_within(expr, replace);
        }
        plan
    }
}

fn replace_within(expr: &mut Expr, replace: &impl Fn(&Expr) -> Option<Expr>) {
    if let Some(replacement) = replace(expr) {
        *expr = replacement;
        return;
    }
    for argument in expr.arguments_mut() {
        replace_within(argument, replace);
    }
}
