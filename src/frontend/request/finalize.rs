//! Turns the merged partial answers of all nodes into a query's final answer, or into the error
//! that says why it has none.

use anyhow::{Result, bail};
use itertools::Itertools;

use super::args::QueryCommand;
use super::grand_total::{grand_total_row, warn_about_nodes_without_root_totals};
use super::search_paths::search_path_as_given;
use crate::frontend::output::escape_for_terminal;
use crate::query::{Answer, FanOutHop, NodeReport, PartialResult, Plan, Source};

impl QueryCommand {
    /// Returns the answer, and the route that the query took if `--explain` asked for it.
    pub fn build_final_answer(
        &self,
        mut partial: PartialResult,
        plan: &Plan,
        is_local: bool,
    ) -> Result<(Answer, Option<Vec<FanOutHop>>)> {
        check_any_node_answered(&partial)?;
        check_paths_were_found(plan, &partial, is_local)?;
        let route = self.scope_args().explain.then(|| std::mem::take(&mut partial.fan_out_hops));
        let total = match self {
            Self::Du(args) if args.total => {
                warn_about_nodes_without_root_totals(&mut partial.node_reports, plan);
                Some(grand_total_row(&partial, plan)?)
            }
            _ => None,
        };
        let mut answer = Answer::new(partial, plan)?;
        answer.rows.extend(total);
        if let Self::Growth(args) = self {
            args.retain_rows_to_show(&mut answer);
        }
        Ok((answer, route))
    }
}

/// Fails if no node answered, because a total of zero would hide that.
pub fn check_any_node_answered(partial: &PartialResult) -> Result<()> {
    // A node that read nothing before the deadline did answer, and "at least 0" is not misleading.
    let has_answered = |report: &NodeReport| {
        !report.is_missing()
            || report.no_answer_reason.as_deref()
                == Some(NodeReport::TIMED_OUT_BEFORE_READING_REASON)
    };
    if partial.node_reports.iter().any(has_answered) {
        return Ok(());
    }
    let mut reasons = partial.node_reports.iter().map(
        |NodeReport { node_name: name, no_answer_reason: reason, .. }| {
            format!(
                "{name}: {}",
                escape_for_terminal(reason.as_deref().unwrap_or_default().as_bytes())
            )
        },
    );
    bail!("no node answered; {}", reasons.join("; "))
}

/// Fails if no node has one of the query's paths. That is probably a typing mistake, which a total of
/// zero would hide.
pub fn check_paths_were_found(plan: &Plan, partial: &PartialResult, is_local: bool) -> Result<()> {
    let is_on_missing_node = |index: &u32| {
        let named_node = plan.path_nodes.get(index);
        let mut reports = partial.node_reports.iter();
        reports.any(|report| Some(&report.node_name) == named_node && report.is_missing())
    };
    // A path on a node that did not answer may well exist, and the answer names that node as missing.
    let not_found = (0..plan.search_paths.len() as u32)
        .find(|index| !partial.found_path_indexes.contains(index) && !is_on_missing_node(index));
    let Some(index) = not_found else { return Ok(()) };
    let path = escape_for_terminal(&search_path_as_given(plan, index));
    if is_local {
        bail!("{path}: no such file or directory");
    }
    if plan.source.yields_records() {
        bail!("no node has {path}");
    }
    if let Some(node) = plan.path_nodes.get(&index) {
        bail!(
            "{path}: {node} has no such path within its roots, which `glance status` shows operators"
        );
    }
    if matches!(plan.source, Source::Growth(_)) {
        bail!(
            "no node has {path} now, or remembers it in that period; try a longer --since, or ask \
             about its parent"
        );
    }
    bail!(
        "no node has {path} within its roots, which `glance status` shows operators; a root does not \
         include what is excluded, nor the kernel's own file systems such as /proc"
    )
}
