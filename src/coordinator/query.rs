//! Runs a user's query from start to finish on the node that received it: selects the nodes,
//! decides which of them reads each shared file system, fans the plan out, and completes the node
//! reports.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fan_out::{FanOut, QueryRouter, SharesByNode};
use super::file_systems::query_records;
use super::fingerprints::FingerprintCollector;
use super::network_mounts::assign_readers_to_offered_paths;
use super::node_paths::keep_members_with_paths;
use super::objects::query_all_objects;
use super::reply_sink::ReplySink;
use super::shared_roots::SharedRootAnalysis;
use super::subvolumes::unify_btrfs_subvolumes;
use crate::base::path;
use crate::cluster::hierarchy::{SharedReadAssignment, SubQuery};
use crate::cluster::membership::{Member, NodeDescription, NodeId, Roster};
use crate::coordinator::error::{CoordinatorError, Result};
use crate::engine::executor::QueryShare;
use crate::query::{AnswerStatus, HopOutcome, NodeReport, PartialResult, Pattern, Plan, Source};
use crate::store::Store;

/// Coordinates the queries that this node's users send. The caller must have authorized them.
pub struct QueryCoordinator {
    pub router: Arc<QueryRouter>,
    pub fingerprint_collector: Arc<FingerprintCollector>,
    pub store: Arc<Store>,
}

impl QueryCoordinator {
    /// Runs a plan on the nodes whose names match `node_globs`, or on all nodes if that is empty.
    pub async fn run_query(
        &self,
        mut plan: Arc<Plan>,
        node_globs: &[String],
        sink: ReplySink,
    ) -> Result<PartialResult> {
        let peers = &self.router.peers;
        peers.ensure_not_removed()?;
        let roster = peers.membership.roster();
        let mut members = select_members(&roster, node_globs)?;
        keep_members_with_paths(&mut plan, &roster, &mut members)?;
        if matches!(plan.source, Source::Objects) {
            return query_all_objects(&self.store, peers.local_id, plan, &members, sink).await;
        }
        if plan.source.yields_records() {
            let mut merged =
                query_records(&self.router, plan.clone(), &roster, &members, sink).await?;
            finish_route(&mut merged, &plan);
            return Ok(merged);
        }
        let xml_members;
        if matches!(plan.source, Source::XmlElements(_)) {
            xml_members = with_only_xml_roots(&members, &plan)?;
            members = xml_members.iter().collect();
        }
        let unified_members = unify_btrfs_subvolumes(&members);
        if let Some(unified_members) = &unified_members {
            members = unified_members.iter().collect();
        }
        self.query_files(plan, &roster, &members, sink).await
    }

    async fn query_files(
        &self,
        mut plan: Arc<Plan>,
        roster: &Roster,
        members: &[&Member],
        sink: ReplySink,
    ) -> Result<PartialResult> {
        let local_id = self.router.peers.local_id;
        let started = Instant::now();
        let shared_roots =
            SharedRootAnalysis::detect(&self.fingerprint_collector, members, &plan).await;
        let renamed_members = shared_roots.apply_volume_renames(members);
        if let Some(limit) = plan.budget.timeout {
            let remaining = limit.saturating_sub(started.elapsed()).max(Duration::from_millis(1));
            Arc::make_mut(&mut plan).budget.timeout = Some(remaining);
        }
        let (mut assignment, shares) = SharedReadAssignment::assign(renamed_members.clone(), &plan);
        let shares: SharesByNode =
            shares.into_iter().filter(|(_, share)| *share != QueryShare::ALL).collect();

        // A node that reads a shared file system is called directly, and not through the hierarchy,
        // so that if it fails, another node can take over at once.
        let readers = assignment.nodes_reading_for_others();
        let others = members.iter().map(|member| member.id).filter(|id| !readers.contains(id));
        let routed = SubQuery::initial(local_id, others.collect());
        let fan_out = FanOut::new(&self.router, roster, plan.clone(), sink, 0);
        let fail_over = |failed| assignment.reassign_from_failed(vec![failed]);
        let direct = direct_sub_queries(readers);
        let mut merged =
            fan_out.run(PartialResult::new(&plan), &routed, direct, &shares, fail_over).await?;

        let offered = assign_readers_to_offered_paths(
            &self.fingerprint_collector,
            &mut merged,
            members,
            &plan,
        )
        .await;
        if !offered.is_empty() {
            let none_routed = SubQuery::initial(local_id, Vec::new());
            let direct = direct_sub_queries(offered.keys().copied());
            merged = fan_out.run(merged, &none_routed, direct, &offered, |_| Vec::new()).await?;
        }

        for member in renamed_members {
            add_member_path_coverage(&mut merged, member, &assignment, &plan);
        }
        shared_roots.add_warnings_to(&mut merged.node_reports);
        finish_route(&mut merged, &plan);
        Ok(merged)
    }
}

fn direct_sub_queries(nodes: impl IntoIterator<Item = NodeId>) -> Vec<SubQuery> {
    nodes.into_iter().map(|node| SubQuery::for_recipient_only(node, 1)).collect()
}

/// Adds to the answer what only the coordinator knows about a member: which of its paths another
/// node read in its place or, if it did not answer, which of the queried paths it may have.
fn add_member_path_coverage(
    merged: &mut PartialResult,
    member: &Member,
    assignment: &SharedReadAssignment<'_>,
    plan: &Plan,
) {
    // The path of a root may be private, so only operators learn anything about it.
    let is_operator = plan.unprivileged_caller.is_none();
    let index = merged.node_reports.binary_search_by(|report| report.node_name.cmp(&member.name));
    match index.ok().map(|index| &mut merged.node_reports[index]) {
        Some(report) if report.status == AnswerStatus::Answered => {
            if is_operator {
                report
                    .paths_left_to_other_nodes
                    .extend(assignment.paths_left_to_other_nodes(member));
            } else {
                report.paths_left_to_other_nodes.clear();
            }
        }
        // The node was ruled out by its summary, which also said which paths it has.
        Some(NodeReport { status: AnswerStatus::Skipped, catalog_age: Some(_), .. }) => {}
        _ => {
            for (position, queried) in plan.search_paths_on(&member.name) {
                if !is_operator || member.has_root_overlapping(queried) {
                    merged.found_path_indexes.insert(position);
                }
            }
        }
    }
}

/// Adds the cost of the query's route to the answer, and hides the route from an ordinary user.
fn finish_route(merged: &mut PartialResult, plan: &Plan) {
    record_routing_cost(merged);
    if plan.unprivileged_caller.is_some() {
        merged.fan_out_hops.clear();
    }
}

/// Counts the nodes that were called, and the longest chain of calls, from the answer's route.
fn record_routing_cost(merged: &mut PartialResult) {
    let calls = || merged.fan_out_hops.iter().filter(|hop| hop.outcome == HopOutcome::Asked);
    let called_nodes: HashSet<_> = calls().map(|hop| &hop.to).collect();
    merged.cost.nodes_asked = called_nodes.len() as u32;
    let remote_calls = calls().filter(|hop| hop.from != hop.to);
    merged.cost.longest_forwarding_chain =
        remote_calls.map(|hop| hop.hops_from_coordinator + 1).max().unwrap_or(0);
}

/// Returns copies of the members that have only the roots whose XML documents may be read. Fails if
/// that leaves nothing for the plan to search.
fn with_only_xml_roots(members: &[&Member], plan: &Plan) -> Result<Vec<Member>> {
    let keep_xml_roots = |member: &&Member| {
        let mut description = NodeDescription::clone(&member.description);
        description.roots.retain(|root| root.reads_xml);
        Member { description: description.into(), ..Member::clone(member) }
    };
    let xml_members: Vec<Member> = members.iter().map(keep_xml_roots).collect();
    if xml_members.iter().all(|member| member.description.roots.is_empty()) {
        return Err(CoordinatorError::NoNodeReadsXml);
    }
    // The next error would reveal where the roots are, so only operators get it.
    if plan.unprivileged_caller.is_some() {
        return Ok(xml_members);
    }
    for queried in &plan.search_paths {
        let is_in_any_root = members.iter().any(|member| member.has_root_overlapping(queried));
        let is_in_xml_root = xml_members.iter().any(|member| member.has_root_overlapping(queried));
        if is_in_any_root && !is_in_xml_root {
            return Err(CoordinatorError::NoXmlRootAt(path::as_std_path(queried).into()));
        }
    }
    Ok(xml_members)
}

/// Returns the members whose names match any of the globs, or all members if there are no globs.
fn select_members<'a>(roster: &'a Roster, globs: &[String]) -> Result<Vec<&'a Member>> {
    let matches_name = |pattern: &Pattern, member: &Member| {
        pattern.matches(member.name.as_bytes(), member.name.as_bytes())
    };
    let mut patterns = Vec::new();
    for glob in globs {
        let pattern = Pattern::for_exclude(glob.as_bytes())?;
        if glob.is_empty() || !roster.members().any(|member| matches_name(&pattern, member)) {
            if glob.contains(['*', '?', '[']) {
                return Err(CoordinatorError::NoNodeMatchesGlob(glob.clone()));
            }
            // The glob is a plain name, for which the roster has a more helpful error.
            roster.member_named(glob)?;
        }
        patterns.push(pattern);
    }
    let is_selected = |member: &&Member| {
        patterns.is_empty() || patterns.iter().any(|pattern| matches_name(pattern, member))
    };
    Ok(roster.members().filter(is_selected).collect())
}
