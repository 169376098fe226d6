//! Runs `find --xml`, which finds XML files by name and then reads each to see if it has the element.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;

use super::document::{read_element_paths, xml_extension_condition};
use super::error::XmlReadError;
use crate::base::path;
use crate::engine::walk::{QueryingUser, WalkControl};
use crate::query::{
    Expr, NodeReport, Op, PackedRows, PartialResult, PathProblem, Pattern, Plan, QueryError, Table,
};

/// Streams the plan's files that have an element whose path matches `element_pattern`. It calls
/// `find_files` with an ordinary plan to get the candidate files.
pub fn search_xml_files(
    plan: &Plan,
    element_pattern: &Pattern,
    node: &str,
    viewer: Option<&QueryingUser>,
    control: &mut WalkControl<'_>,
    find_files: impl FnOnce(&Arc<Plan>, &mut WalkControl<'_>) -> Result<PartialResult, QueryError>,
) -> Result<PartialResult, QueryError> {
    let mut report = NodeReport::for_answering_node(node);
    let mut has_skipped_candidates = false;
    let rows_left = Cell::new(plan.max_streamed_rows());
    let deadline = control.deadline;
    let is_stopped = || rows_left.get() == 0 || (control.is_stopped)();
    let mut emit_matching_rows = |candidates: PackedRows| {
        let mut rows = PackedRows::default();
        for (node, path) in candidates.values().tuples() {
            if is_stopped() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                has_skipped_candidates = true;
                break;
            }
            let file_path = path.as_text().unwrap_or_default();
            let to_problem = |reason| PathProblem { path: file_path.into(), reason };
            match has_matching_element(file_path, element_pattern, viewer) {
                Ok(true) => {
                    rows.push([node, path]);
                    rows_left.set(rows_left.get() - 1);
                }
                Ok(false) | Err(XmlReadError::Gone) => {}
                Err(XmlReadError::Malformed(reason)) => {
                    report.add_malformed_xml(to_problem(reason))
                }
                Err(XmlReadError::Unreadable(reason)) => {
                    report.add_unreadable_path(to_problem(reason))
                }
            }
        }
        if !rows.is_empty() {
            (control.emit_rows)(rows);
        }
    };
    let mut candidate_control = WalkControl {
        deadline,
        is_stopped: &is_stopped,
        emit_rows: &mut emit_matching_rows,
        on_running_estimate: &mut |_| true,
    };
    let mut partial = find_files(&Arc::new(plan_listing_xml_files(plan)), &mut candidate_control)?;
    // A search that stopped because it had all the rows that were asked for is still exact.
    partial.is_exact = (partial.is_exact && !has_skipped_candidates) || rows_left.get() == 0;
    partial.add_node_report(report);
    Ok(partial)
}

/// Returns a plan for all the XML files that pass the plan's filter. It has no limit, because any number
/// of them may lack the element.
fn plan_listing_xml_files(plan: &Plan) -> Plan {
    let filter = match &plan.filter {
        Some(filter) => Expr::Call(Op::And, vec![xml_extension_condition(), filter.clone()]),
        None => xml_extension_condition(),
    };
    Plan {
        filter: Some(filter),
        source: Table::Files.source(),
        offset: 0,
        limit: None,
        ..plan.clone()
    }
}

fn has_matching_element(
    file_path: &[u8],
    pattern: &Pattern,
    viewer: Option<&QueryingUser>,
) -> Result<bool, XmlReadError> {
    let mut has_match = false;
    read_element_paths(file_path, viewer, |element| {
        let name = &element[path::file_name_offset(element)..];
        has_match = has_match || pattern.matches(element, name);
    })?;
    Ok(has_match)
}
