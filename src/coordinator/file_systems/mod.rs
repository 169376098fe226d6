//! Runs a plan over records about the nodes' disks, and counts each shared file system once.
//!
//! This takes two rounds. In the first, each node says which file systems it has. The coordinator
//! then chooses one node to answer for each of them, and in the second round sends the plan itself,
//! with a list of the file systems that each node is to leave out.

mod assignment;
mod same_machine;

use std::sync::Arc;
use std::time::{Duration, Instant};

use assignment::{ReportedFileSystem, assign_file_systems};

use super::error::Result;
use super::fan_out::{FanOut, QueryRouter, SharesByNode};
use super::reply_sink::ReplySink;
use crate::cluster::hierarchy::SubQuery;
use crate::cluster::membership::{Member, Roster};
use crate::query::{
    Answer, Budget, Column, Expr, FileSystemSelection, HopOutcome, NodeReport, PartialResult, Plan,
    SortKey, Source, shorthand,
};

pub async fn query_records(
    router: &Arc<QueryRouter>,
    plan: Arc<Plan>,
    roster: &Roster,
    members: &[&Member],
    sink: ReplySink,
) -> Result<PartialResult> {
    let query = RecordQuery { router, roster, sink };
    let mut merged = match plan.source.file_system_selection() {
        Some(selection) if members.len() > 1 => {
            query.run_in_two_rounds(plan.clone(), selection, members).await?
        }
        // With `NODE:/path`, the user has said which node is to answer.
        _ if matches!(plan.source, Source::Writers(_)) && plan.path_nodes.is_empty() => {
            let shares = same_machine::shares_of_growing_files(members, router.peers.local_id);
            query.run_round(plan.clone(), members, &shares, PartialResult::new(&plan)).await?
        }
        _ => {
            let empty = PartialResult::new(&plan);
            query.run_round(plan.clone(), members, &SharesByNode::default(), empty).await?
        }
    };
    // A node that did not answer may have any of the paths.
    for report in merged.node_reports.iter().filter(|report| report.is_missing()) {
        let paths = plan.search_paths_on(&report.node_name);
        merged.found_path_indexes.extend(paths.map(|(index, _)| index));
    }
    Ok(merged)
}

/// What the rounds of one query share.
struct RecordQuery<'a> {
    router: &'a QueryRouter,
    roster: &'a Roster,
    sink: ReplySink,
}

impl RecordQuery<'_> {
    async fn run_in_two_rounds(
        &self,
        mut plan: Arc<Plan>,
        selection: FileSystemSelection,
        members: &[&Member],
    ) -> Result<PartialResult> {
        let started = Instant::now();
        let identity_plan = Arc::new(identity_plan(&plan, selection));
        let empty = PartialResult::new(&identity_plan);
        let mut first_round =
            self.run_round(identity_plan.clone(), members, &SharesByNode::default(), empty).await?;

        // A node that missed the first round is not asked again. Waiting for it would double the
        // delay, and its answer could repeat a shared file system.
        let mut merged = PartialResult::new(&plan);
        merged.fan_out_hops = std::mem::take(&mut first_round.fan_out_hops);
        merged.fan_out_hops.retain(|hop| hop.outcome == HopOutcome::Failed);
        let Answer { rows, node_reports, .. } = Answer::new(first_round, &identity_plan)?;
        let mut answering_members = members.to_vec();
        for report in node_reports.into_iter().filter(NodeReport::is_missing) {
            answering_members.retain(|member| member.id.0 != report.public_key);
            merged.add_node_report(report);
        }

        let reported: Vec<_> = rows.iter().filter_map(ReportedFileSystem::from_row).collect();
        let assignment = assign_file_systems(&reported);
        if let Some(limit) = plan.budget.timeout {
            let remaining = limit.saturating_sub(started.elapsed()).max(Duration::from_millis(1));
            Arc::make_mut(&mut plan).budget.timeout = Some(remaining);
        }
        let shares = assignment.shares(&answering_members);
        let mut merged = self.run_round(plan, &answering_members, &shares, merged).await?;
        assignment.add_to_reports(&mut merged.node_reports);
        Ok(merged)
    }

    /// Runs a plan on these members, and merges their answers into `merged`.
    async fn run_round(
        &self,
        plan: Arc<Plan>,
        members: &[&Member],
        shares: &SharesByNode,
        merged: PartialResult,
    ) -> Result<PartialResult> {
        let ids = members.iter().map(|member| member.id).collect();
        let routed = SubQuery::initial(self.router.peers.local_id, ids);
        let fan_out = FanOut::new(self.router, self.roster, plan, self.sink.clone(), 0);
        fan_out.run(merged, &routed, Vec::new(), shares, |_| Vec::new()).await
    }
}

/// Returns the plan of the first round, which asks for the identity of each file system that `plan`
/// covers. It is sorted and wants no estimates, so none of its rows reach the user.
fn identity_plan(plan: &Plan, selection: FileSystemSelection) -> Plan {
    let ascending =
        |column| SortKey { expr: Expr::Column(column), descending: false, nulls_first: false };
    Plan {
        source: Source::FileSystems(selection),
        filter: None,
        subqueries: Vec::new(),
        grouping: None,
        output_columns: shorthand::output_columns(ReportedFileSystem::COLUMNS),
        sort_keys: vec![ascending(Column::Node), ascending(Column::Mount)],
        offset: 0,
        limit: None,
        budget: Budget { timeout: plan.budget.timeout.map(|limit| limit / 2), ..Budget::default() },
        ..plan.clone()
    }
}
