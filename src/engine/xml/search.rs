//! `find --xml`: a search for files by name, whose results are read before they are passed on.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;

use super::{Unusable, named_like_one, read};
use crate::base::path;
use crate::engine::walk::{Control, Viewer};
use crate::query::{Expr, NodeReport, Op, Partial, Plan, Problem, QueryError, Rows};

/// Runs a plan that has `elements`. `find` runs one that has none.
pub fn search(
    plan: &Plan,
    node: &str,
    viewer: Option<&Viewer>,
    control: &mut Control<'_>,
    find: impl FnOnce(&Arc<Plan>, &mut Control<'_>) -> Result<Partial, QueryError>,
) -> Result<Partial, QueryError> {
    let filter =
        Expr::Call(Op::And, [named_like_one()].into_iter().chain(plan.filter.clone()).collect());
    let filter = Some(if plan.filter.is_some() { filter } else { named_like_one() });
    let candidates = Plan { filter, elements: None, offset: 0, limit: None, ..plan.clone() };

    let (mut report, mut is_cut_short) = (NodeReport::answered(node), false);
    let (room, deadline) = (Cell::new(plan.most_rows_streamed()), control.deadline);
    let is_stopped = || room.get() == 0 || (control.is_stopped)();
    let mut emit = |candidates: Rows| {
        let mut rows = Rows::default();
        for (node, path) in candidates.values().tuples() {
            if is_stopped() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                is_cut_short = true;
                break;
            }
            let (at, mut has_match) = (path.as_text().unwrap_or_default(), false);
            let outcome = read(at, viewer, |element| {
                let name = &element[path::name_offset(element)..];
                has_match = has_match || plan.elements.iter().all(|it| it.matches(element, name));
            });
            let problem = |reason| Problem { path: at.into(), reason };
            match outcome {
                Ok(()) if has_match => {
                    rows.push([node, path]);
                    room.set(room.get() - 1);
                }
                Ok(()) | Err(Unusable::Gone) => {}
                Err(Unusable::Malformed(reason)) => report.add_malformed(problem(reason)),
                Err(Unusable::Unreadable(reason)) => report.add_problem(problem(reason)),
            }
        }
        if !rows.is_empty() {
            (control.emit)(rows);
        }
    };
    let mut inner =
        Control { deadline, is_stopped: &is_stopped, emit: &mut emit, review: &mut |_| true };
    let mut partial = find(&Arc::new(candidates), &mut inner)?;
    partial.exact = partial.exact && !is_cut_short || room.get() == 0;
    partial.report(report);
    Ok(partial)
}
