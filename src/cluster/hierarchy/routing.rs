//! Decides where a query goes next, and which nodes the summaries rule out.
//!
//! A query does not rely on the hierarchy to reach every node exactly once. Each node that receives it
//! is given a set of nodes to answer for, and divides that set: it rules some out, forwards some to each
//! neighbour, and asks the rest directly. The parts never overlap, so no change in the hierarchy can make
//! a node count twice, and a node that is left over is asked directly or named as missing.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::{NodeFreshness, SummaryScope};
use super::neighbour::Relation;
use super::state_machine::Hierarchy;
use super::sub_query::{RouteDirection, SubQuery};
use super::summary_store::{HeldSummary, SummaryOrigin};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{NodePruningFilter, PruneReason};
use crate::query::{PathProblem, Plan};

/// The parts of a query that decide which nodes can be ruled out.
#[derive(Clone, Copy)]
pub struct NodePruningCriteria<'a> {
    pub plan: &'a Plan,
    /// Tests whether a summary may hold anything that the plan selects.
    pub filter: &'a NodePruningFilter,
}

/// How one node divides the nodes of a sub-query. Each of them appears exactly once.
#[derive(Default)]
pub struct RoutingDecision {
    /// The sub-queries to send. One may be to this node itself, for its own files.
    pub sub_queries: Vec<SubQuery>,
    pub skipped_subtrees: Vec<SkippedSubtree>,
}

/// The nodes that one summary has ruled out.
pub struct SkippedSubtree {
    /// The node that published the summary.
    pub summary_publisher: NodeId,
    /// Why the summary cannot hold a match.
    pub prune_reason: PruneReason,
    pub nodes: Vec<SkippedNode>,
}

/// A node that is not asked, because a summary shows that it has no match.
pub struct SkippedNode {
    pub node: NodeId,
    /// The age of the summary's information about the node.
    pub summary_age: Duration,
    /// The mounts and snapshots below the node's root directories, which its summary does not cover.
    pub paths_not_entered: Arc<[PathProblem]>,
}

/// What happens to one node of a sub-query.
enum NodeRoute {
    /// The query is forwarded to this neighbour, which is to answer for the node.
    Forward(NodeId, RouteDirection),
    /// The node is ruled out by the held summary with this index.
    Skip(usize, SkippedNode),
    /// The node is asked directly.
    AskDirectly,
}

/// A held summary, and the result of testing the query against it once some node has needed that.
struct SummaryWithCachedPruneReason<'a> {
    origin: SummaryOrigin,
    held_summary: &'a HeldSummary,
    prune_reason: OnceCell<Option<PruneReason>>,
}

/// Everything that is needed to route the nodes of one sub-query.
struct Router<'a> {
    hierarchy: &'a Hierarchy,
    sub_query: &'a SubQuery,
    pruning_criteria: Option<NodePruningCriteria<'a>>,
    summaries: Vec<SummaryWithCachedPruneReason<'a>>,
    next_hop_up: Option<NodeId>,
    now: Instant,
}

impl Hierarchy {
    /// Divides the nodes of a sub-query among this node's neighbours. Nodes are ruled out only if
    /// `pruning` is given.
    pub fn route_sub_query(
        &self,
        sub_query: &SubQuery,
        pruning: Option<NodePruningCriteria<'_>>,
        now: Instant,
    ) -> RoutingDecision {
        let held = self.summary_store.summaries_by_origin.iter();
        let summaries = held
            .map(|(&origin, held)| SummaryWithCachedPruneReason {
                origin,
                held_summary: held,
                prune_reason: OnceCell::new(),
            })
            .collect();
        let next_hop_up = self.next_hop_up(sub_query);
        Router {
            hierarchy: self,
            sub_query,
            pruning_criteria: pruning,
            summaries,
            next_hop_up,
            now,
        }
        .route_all_nodes()
    }

    /// Returns where to forward the nodes that no held summary covers, if the query may still go
    /// up.
    ///
    /// A root knows of every node, so the coordinator goes straight to its root. With a horizon (a
    /// limit on how many links away a node holds summaries of), each node on the way up knows more
    /// than the last, so the query goes from parent to parent.
    fn next_hop_up(&self, sub_query: &SubQuery) -> Option<NodeId> {
        if sub_query.direction != RouteDirection::Up || self.is_root() {
            return None;
        }
        let parent = self.parent_and_closeness().map(|(parent, _)| parent);
        let may_skip_to_root =
            sub_query.hops_so_far == 0 && self.settings.summary_horizon_hops.is_none();
        if may_skip_to_root { self.position.own_or_any_known_root().or(parent) } else { parent }
    }
}

impl Router<'_> {
    fn route_all_nodes(&self) -> RoutingDecision {
        let hops = self.sub_query.hops_so_far + 1;
        let mut decision = RoutingDecision::default();
        let mut forwarded: BTreeMap<(RouteDirection, NodeId), Vec<NodeId>> = BTreeMap::new();
        let mut skipped_by_summary: BTreeMap<usize, Vec<SkippedNode>> = BTreeMap::new();
        for &node in &self.sub_query.nodes {
            match self.route_node(node) {
                NodeRoute::Forward(peer, direction) => {
                    forwarded.entry((direction, peer)).or_default().push(node)
                }
                NodeRoute::Skip(index, skipped) => {
                    skipped_by_summary.entry(index).or_default().push(skipped)
                }
                NodeRoute::AskDirectly => {
                    decision.sub_queries.push(SubQuery::for_recipient_only(node, hops))
                }
            }
        }
        for ((direction, to), nodes) in forwarded {
            decision.sub_queries.push(SubQuery { to, nodes, direction, hops_so_far: hops });
        }
        for (index, nodes) in skipped_by_summary {
            let summary = &self.summaries[index];
            if let Some(absence) = self.prune_reason_for(summary).cloned() {
                let summary_from =
                    summary.origin.publishing_neighbour().unwrap_or(self.hierarchy.me);
                decision.skipped_subtrees.push(SkippedSubtree {
                    summary_publisher: summary_from,
                    prune_reason: absence,
                    nodes,
                });
            }
        }
        decision
    }

    /// Routes one node. It is skipped only if every summary that covers it rules it out.
    fn route_node(&self, node: NodeId) -> NodeRoute {
        let mut skip = None;
        let mut may_have_match = false;
        let mut next_hop_down = None;
        for (index, summary) in self.summaries.iter().enumerate() {
            let Some(entry) = summary.held_summary.covered_node(node) else { continue };
            let latest = self.hierarchy.latest_incarnations.get(&node);
            if latest.is_some_and(|(incarnation, _)| *incarnation != entry.incarnation) {
                // The node has restarted, so both its summary and its position are out of date.
                return NodeRoute::AskDirectly;
            }
            match summary.origin {
                SummaryOrigin::Neighbour(peer, Relation::Child, _) => next_hop_down = Some(peer),
                SummaryOrigin::Neighbour(peer, Relation::PeerRoot, _)
                    if self.sub_query.direction == RouteDirection::Up =>
                {
                    next_hop_down.get_or_insert(peer);
                }
                _ => {}
            }
            if matches!(summary.origin, SummaryOrigin::Neighbour(_, _, SummaryScope::NodeList)) {
                continue;
            }
            match self.summary_age_if_reliable(summary, entry.freshness) {
                Some(age)
                    if self.query_allows_skipping_node(node, age)
                        && self.prune_reason_for(summary).is_some() =>
                {
                    let skipped = SkippedNode {
                        node,
                        summary_age: age,
                        paths_not_entered: entry.paths_not_entered,
                    };
                    skip.get_or_insert(NodeRoute::Skip(index, skipped));
                }
                _ => may_have_match = true,
            }
        }
        match (skip, next_hop_down, self.next_hop_up) {
            (Some(skip), ..) if !may_have_match => skip,
            _ if node == self.hierarchy.me => NodeRoute::AskDirectly,
            (_, Some(peer), _) => NodeRoute::Forward(peer, RouteDirection::Down),
            (_, None, Some(peer)) => NodeRoute::Forward(peer, RouteDirection::Up),
            (_, None, None) => NodeRoute::AskDirectly,
        }
    }

    /// Returns the age of what a summary knows about a node, or `None` if that must not be relied on.
    fn summary_age_if_reliable(
        &self,
        summary: &SummaryWithCachedPruneReason<'_>,
        freshness: NodeFreshness<Instant>,
    ) -> Option<Duration> {
        match freshness {
            NodeFreshness::Unknown => None,
            NodeFreshness::Current => Some(self.now - summary.held_summary.current_as_of),
            // A query fails if no node has one of its paths, and an old summary must not cause that.
            NodeFreshness::AsOf(_) if self.lacks_a_queried_path(summary) => None,
            NodeFreshness::AsOf(time) => Some(self.now - time),
        }
    }

    fn lacks_a_queried_path(&self, summary: &SummaryWithCachedPruneReason<'_>) -> bool {
        let Some(NodePruningCriteria { plan, .. }) = self.pruning_criteria else { return false };
        self.prune_reason_for(summary).is_some_and(|absence| {
            absence.possibly_existing_path_indexes.len() < plan.search_paths.len()
        })
    }

    /// Returns whether the query allows a node to be ruled out by a summary of this age.
    fn query_allows_skipping_node(&self, node: NodeId, age: Duration) -> bool {
        let Some(NodePruningCriteria { plan, .. }) = self.pruning_criteria else { return false };
        let Some(member) = self.hierarchy.roster.get(node) else { return false };
        // The coordinator always looks at its own files, so that users at once find what they have
        // just created.
        if node == self.hierarchy.me && self.sub_query.hops_so_far == 0 {
            return false;
        }
        // A summary would also speak for the paths that are meant for other nodes.
        if !plan.path_nodes.is_empty() {
            return false;
        }
        // A summary knows nothing of symbolic links outside the node's roots, which may lead into them.
        // It can only speak for a path that is spelt in terms of roots that are not behind such links.
        let are_roots_canonical =
            || member.description.roots.iter().all(|root| root.path == root.canonical_path);
        plan.budget.max_catalog_age.is_none_or(|max_age| age < max_age)
            && plan
                .search_paths
                .iter()
                .all(|path| member.has_root_overlapping(path) && are_roots_canonical())
    }

    /// Returns why a summary cannot hold a match, or `None` if it may hold one.
    fn prune_reason_for<'s>(
        &self,
        summary: &'s SummaryWithCachedPruneReason<'_>,
    ) -> Option<&'s PruneReason> {
        summary
            .prune_reason
            .get_or_init(|| find_prune_reason(summary.held_summary, self.pruning_criteria?.filter))
            .as_ref()
    }
}

/// Returns why none of the summaries from one origin can hold a match, or `None` if one of them may.
fn find_prune_reason(held: &HeldSummary, filter: &NodePruningFilter) -> Option<PruneReason> {
    let (first, rest) = held.summaries.split_first()?;
    let mut absence = filter.rules_out(first)?;
    for summary in rest {
        absence
            .possibly_existing_path_indexes
            .extend(filter.rules_out(summary)?.possibly_existing_path_indexes);
    }
    Some(absence)
}
