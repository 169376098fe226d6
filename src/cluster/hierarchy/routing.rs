//! Where a plan goes next.
//!
//! A query does not trust the hierarchy to reach everyone once. Each node that gets it is charged
//! with a set of nodes, and divides that set: it rules some out, passes some to each neighbour, and
//! asks the rest directly. The parts never overlap, so no change of the hierarchy can make a node
//! count twice, and whoever is left over is asked or named.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::summary_store::{HeldSummary, SummaryOrigin};
use super::{Hierarchy, NodeFreshness, Relation, SummaryScope};
use crate::cluster::membership::NodeId;
use crate::engine::summary::{PlanFilter, PruneReason};
use crate::query::{PathProblem, Plan};

/// What a node is asked to do.
#[derive(Clone, Debug, PartialEq)]
pub struct SubQuery {
    pub to: NodeId,
    /// The nodes that it is to answer for, which need not include itself.
    pub nodes: Vec<NodeId>,
    pub direction: RouteDirection,
    /// How many nodes have passed it on.
    pub hops: u32,
}

/// A plan goes up, across from one root to another at most once, and then only down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteDirection {
    Down,
    Up,
}

/// What of a plan decides who can be ruled out.
#[derive(Clone, Copy)]
pub struct PruningQuery<'a> {
    pub plan: &'a Plan,
    pub filter: &'a PlanFilter,
}

#[derive(Default)]
pub struct RoutingDecision {
    /// One may be to this node itself, for its own files.
    pub sub_queries: Vec<SubQuery>,
    pub skipped: Vec<SkippedSubtree>,
}

pub struct SkippedSubtree {
    /// Whose summary it was.
    pub summary_from: NodeId,
    pub absence: PruneReason,
    pub nodes: Vec<SkippedNode>,
}

pub struct SkippedNode {
    pub node: NodeId,
    /// The age of what is known of it.
    pub age: Duration,
    /// The mounts and snapshots below its roots, of which its summary knows nothing.
    pub not_entered: Arc<[PathProblem]>,
}

impl SubQuery {
    /// Where a query starts.
    pub fn initial(origin: NodeId, charge: Vec<NodeId>) -> Self {
        Self { to: origin, nodes: charge, direction: RouteDirection::Up, hops: 0 }
    }

    pub fn direct(to: NodeId, hops: u32) -> Self {
        Self { to, nodes: vec![to], direction: RouteDirection::Down, hops }
    }

    pub fn is_direct(&self) -> bool {
        self.nodes == [self.to]
    }

    /// Once it has ended, well or badly: those that it has not accounted for are asked directly.
    pub fn direct_retries(&self, is_accounted_for: impl Fn(NodeId) -> bool) -> Vec<Self> {
        let left = self.nodes.iter().filter(|&&node| !self.is_direct() && !is_accounted_for(node));
        left.map(|&node| Self::direct(node, self.hops)).collect()
    }
}

enum NodeRoute {
    Forward(NodeId, RouteDirection),
    /// By the source at this position.
    Skip(usize, SkippedNode),
    Direct,
}

impl Hierarchy {
    pub fn route(
        &self,
        errand: &SubQuery,
        quest: Option<PruningQuery<'_>>,
        now: Instant,
    ) -> RoutingDecision {
        let sources = self.summary_store.held.iter();
        let sources: Vec<_> = sources
            .map(|(&origin, source)| {
                (origin, source, LazyCell::new(move || prove_absence(source, quest?)))
            })
            .collect();
        let upward = self.next_hop_up(errand);
        let fate = |node: NodeId| {
            let (mut skip, mut is_wanted, mut way) = (None, false, None);
            for (at, (origin, source, absence)) in sources.iter().enumerate() {
                let Some(entry) = source.covered_node(node) else { continue };
                if self.incarnations.get(&node).is_some_and(|(run, _)| *run != entry.incarnation) {
                    return NodeRoute::Direct;
                }
                way = match *origin {
                    SummaryOrigin::Neighbour(peer, Relation::Child, _) => Some(peer),
                    SummaryOrigin::Neighbour(peer, Relation::PeerRoot, _)
                        if errand.direction == RouteDirection::Up =>
                    {
                        way.or(Some(peer))
                    }
                    _ => way,
                };
                let age = match entry.freshness {
                    _ if matches!(
                        origin,
                        SummaryOrigin::Neighbour(_, _, SummaryScope::NodeList)
                    ) =>
                    {
                        continue;
                    }
                    NodeFreshness::Unknown => None,
                    NodeFreshness::Current => Some(now - source.as_of),
                    // That nobody has a path is an error, which an old summary must not cause.
                    NodeFreshness::AsOf(_)
                        if quest.is_some_and(|it| {
                            absence
                                .as_ref()
                                .is_some_and(|lack| lack.possible_paths.len() < it.plan.paths.len())
                        }) =>
                    {
                        None
                    }
                    NodeFreshness::AsOf(then) => Some(now - then),
                };
                match age
                    .filter(|&age| self.may_skip(node, age, errand, quest) && absence.is_some())
                {
                    Some(age) => {
                        let skipped = SkippedNode { node, age, not_entered: entry.not_entered };
                        skip = skip.or(Some(NodeRoute::Skip(at, skipped)));
                    }
                    None => is_wanted = true,
                }
            }
            let onward = way.map(|peer| NodeRoute::Forward(peer, RouteDirection::Down));
            let onward = onward.or(upward.map(|peer| NodeRoute::Forward(peer, RouteDirection::Up)));
            let onward = onward.filter(|_| node != self.me).unwrap_or(NodeRoute::Direct);
            skip.filter(|_| !is_wanted).unwrap_or(onward)
        };

        let (mut directions, hops) = (RoutingDecision::default(), errand.hops + 1);
        let (mut passed, mut skipped) =
            (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for &node in &errand.nodes {
            match fate(node) {
                NodeRoute::Forward(peer, leg) => passed.entry((leg, peer)).or_default().push(node),
                NodeRoute::Skip(at, node) => skipped.entry(at).or_default().push(node),
                NodeRoute::Direct => directions.sub_queries.push(SubQuery::direct(node, hops)),
            }
        }
        let errands = passed.into_iter().map(|((leg, to), charge)| SubQuery {
            to,
            nodes: charge,
            direction: leg,
            hops,
        });
        directions.sub_queries.extend(errands);
        directions.skipped.extend(skipped.into_iter().filter_map(|(at, nodes)| {
            let (origin, _, absence) = &sources[at];
            let branch = origin.peer().unwrap_or(self.me);
            Some(SkippedSubtree { summary_from: branch, absence: Option::clone(absence)?, nodes })
        }));
        directions
    }

    /// A root knows of everyone, so the node that is asked goes straight to its own. Under horizons
    /// each node on the way up knows more than the last.
    fn next_hop_up(&self, errand: &SubQuery) -> Option<NodeId> {
        let root =
            self.position.root().filter(|_| errand.hops == 0 && self.settings.horizon.is_none());
        let next = root.or(self.parent().map(|(parent, _)| parent));
        next.filter(|_| errand.direction == RouteDirection::Up && !self.is_root())
    }

    fn may_skip(
        &self,
        node: NodeId,
        age: Duration,
        errand: &SubQuery,
        quest: Option<PruningQuery<'_>>,
    ) -> bool {
        let (Some(PruningQuery { plan, .. }), Some(member)) = (quest, self.roster.get(node)) else {
            return false;
        };
        // A summary knows nothing of the symbolic links outside a node's roots, which may lead in.
        let is_plain =
            || member.description.roots.iter().all(|root| root.path == root.canonical_path);
        // The node that is asked always looks, so that users find at once what they have just made.
        !(node == self.me && errand.hops == 0)
            && plan.budget.max_age.is_none_or(|most| age < most)
            && plan.paths.iter().all(|given| member.has_root_overlapping(given) && is_plain())
    }
}

fn prove_absence(
    source: &HeldSummary,
    PruningQuery { filter: sieve, .. }: PruningQuery<'_>,
) -> Option<PruneReason> {
    let mut absences = source.summaries.iter().map(|summary| sieve.rules_out(summary));
    let first = absences.next()??;
    absences.try_fold(first, |mut all, next| {
        all.possible_paths.extend(next?.possible_paths);
        Some(all)
    })
}
