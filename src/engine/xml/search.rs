//! `find --xml`: a search for files by name, whose results are read before they are passed on.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;

use super::{XmlReadError, read_element_paths, xml_extension_condition};
use crate::base::path;
use crate::engine::walk::{Viewer, WalkControl};
use crate::query::{
    Expr, NodeReport, Op, PackedRows, Partial, PathProblem, Pattern, Plan, QueryError, Table,
};

/// Runs a plan that has `elements`. `find` runs one that has none.
pub fn search_xml_files(
    plan: &Plan,
    element_pattern: &Pattern,
    node: &str,
    viewer: Option<&Viewer>,
    control: &mut WalkControl<'_>,
    find: impl FnOnce(&Arc<Plan>, &mut WalkControl<'_>) -> Result<Partial, QueryError>,
) -> Result<Partial, QueryError> {
    let filter = Expr::Call(
        Op::And,
        [xml_extension_condition()].into_iter().chain(plan.filter.clone()).collect(),
    );
    let filter = Some(if plan.filter.is_some() { filter } else { xml_extension_condition() });
    let candidates =
        Plan { filter, source: Table::Files.source(), offset: 0, limit: None, ..plan.clone() };

    let (mut report, mut is_cut_short) = (NodeReport::answered(node), false);
    let (room, deadline) = (Cell::new(plan.max_streamed_rows()), control.deadline);
    let is_stopped = || room.get() == 0 || (control.is_stopped)();
    let mut emit = |candidates: PackedRows| {
        let mut rows = PackedRows::default();
        for (node, path) in candidates.values().tuples() {
            if is_stopped() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                is_cut_short = true;
                break;
            }
            let (at, mut has_match) = (path.as_text().unwrap_or_default(), false);
            let outcome = read_element_paths(at, viewer, |element| {
                let name = &element[path::name_offset(element)..];
                has_match = has_match || element_pattern.matches(element, name);
            });
            let problem = |reason| PathProblem { path: at.into(), reason };
            match outcome {
                Ok(()) if has_match => {
                    rows.push([node, path]);
                    room.set(room.get() - 1);
                }
                Ok(()) | Err(XmlReadError::Gone) => {}
                Err(XmlReadError::Malformed(reason)) => report.add_malformed(problem(reason)),
                Err(XmlReadError::Unreadable(reason)) => report.add_problem(problem(reason)),
            }
        }
        if !rows.is_empty() {
            (control.emit_rows)(rows);
        }
    };
    let mut inner = WalkControl {
        deadline,
        is_stopped: &is_stopped,
        emit_rows: &mut emit,
        review_estimate: &mut |_| true,
    };
    let mut partial = find(&Arc::new(candidates), &mut inner)?;
    partial.exact = partial.exact && !is_cut_short || room.get() == 0;
    partial.add_report(report);
    Ok(partial)
}
