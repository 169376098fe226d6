//! Searches that travel through the simulated fleet, hop by hop, while all else goes on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{FleetEvent, SimulatedFleet};
use crate::cluster::hierarchy::{PruningQuery, RoutingDecision, SkippedNode, SubQuery};
use crate::cluster::membership::NodeId;
use crate::engine::summary::PlanFilter;
use crate::query::{Pattern, Plan, shorthand};
use crate::rpc::SILENCE_TIMEOUT;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostResult {
    /// With whether it has the file.
    Answered(bool),
    Skipped,
    Missing,
}

#[derive(Default)]
pub struct SimulatedQueryOutcome {
    /// The members that the host which was asked knew of.
    pub members: Vec<usize>,
    /// `None` while it runs, and if that host has crashed.
    pub results: Option<Vec<(usize, HostResult)>>,
    pub asked: BTreeSet<usize>,
    /// How often the plan crossed a link: in all, and until it came to the first host with the file.
    pub hops: usize,
    pub hops_to_first: Option<usize>,
    /// The longest chain of those.
    pub depth: u32,
    is_over: bool,
}

#[derive(Default)]
pub struct SimulatedQueries {
    all: Vec<(Arc<SearchTarget>, SimulatedQueryOutcome)>,
    visits: Vec<Visit>,
}

struct SearchTarget {
    path: Vec<u8>,
    plan: Plan,
    filter: Option<PlanFilter>,
}

/// One host's part in one query.
struct Visit {
    query: usize,
    host: usize,
    run: u32,
    /// The visit that asked for it.
    caller: Option<usize>,
    sub_query: SubQuery,
    pending_calls: usize,
    results: Vec<(usize, HostResult)>,
}

pub enum QueryStep {
    Request(usize),
    /// The visit has ended, and its caller learns whether well.
    Return(usize, bool),
}

impl SimulatedFleet {
    /// Starts a search for an absolute path.
    pub fn start_search(&mut self, origin: usize, path: &[u8]) -> usize {
        let literal =
            |&byte: &u8| [b'\\', byte].into_iter().skip(usize::from(!b"*?[\\".contains(&byte)));
        let pattern = Pattern::for_find(&path.iter().flat_map(literal).collect::<Vec<_>>());
        let plan = shorthand::find(pattern.expect("it is escaped"), None);
        let charge: Vec<NodeId> =
            self.hosts[origin].membership.roster.members().map(|it| it.id).collect();
        let members = charge.iter().map(|node| self.host_indexes[node]).collect();
        let wanted = SearchTarget { path: path.into(), filter: PlanFilter::for_plan(&plan), plan };
        self.queries.all.push((
            wanted.into(),
            SimulatedQueryOutcome { members, ..SimulatedQueryOutcome::default() },
        ));
        let query = self.queries.all.len() - 1;
        let visit = self.add_visit(query, None, SubQuery::initial(self.hosts[origin].id, charge));
        self.run_visit(visit);
        query
    }

    /// Waits for it to end.
    pub fn wait_for_outcome(&mut self, query: usize) -> SimulatedQueryOutcome {
        let ended =
            self.run_until(100 * SILENCE_TIMEOUT, |fleet| fleet.queries.all[query].1.is_over);
        ended.expect("every query ends");
        std::mem::take(&mut self.queries.all[query].1)
    }

    #[cfg(test)]
    pub fn find(&mut self, origin: usize, path: &[u8]) -> SimulatedQueryOutcome {
        let query = self.start_search(origin, path);
        self.wait_for_outcome(query)
    }

    fn add_visit(&mut self, query: usize, caller: Option<usize>, errand: SubQuery) -> usize {
        let (host, awaited, fates) = (self.host_indexes[&errand.to], 0, Vec::new());
        let run = self.hosts[host].incarnation;
        self.queries.visits.push(Visit {
            query,
            host,
            run,
            caller,
            sub_query: errand,
            pending_calls: awaited,
            results: fates,
        });
        self.queries.visits.len() - 1
    }

    fn is_alive(&self, visit: usize) -> bool {
        let Visit { host, run, .. } = self.queries.visits[visit];
        self.hosts[host].hierarchy.is_some() && self.hosts[host].incarnation == run
    }

    fn call(&mut self, caller: usize, errand: SubQuery) {
        let Visit { query, host: from, .. } = self.queries.visits[caller];
        if !self.host_indexes.contains_key(&errand.to) {
            // A peer has named a node that does not exist, so the call fails at once.
            return errand
                .direct_retries(|_| false)
                .into_iter()
                .for_each(|it| self.call(caller, it));
        }
        self.queries.visits[caller].pending_calls += 1;
        let visit = self.add_visit(query, Some(caller), errand);
        self.send_step(from, self.queries.visits[visit].host, visit, QueryStep::Request(visit));
    }

    fn send_step(&mut self, from: usize, to: usize, visit: usize, step: QueryStep) {
        match if from == to { Some(Duration::ZERO) } else { self.sample_delay(from, to) } {
            Some(delay) => self.events.schedule(delay, FleetEvent::Query(step)),
            None => self
                .events
                .schedule(SILENCE_TIMEOUT, FleetEvent::Query(QueryStep::Return(visit, false))),
        }
    }

    pub(super) fn handle_query_step(&mut self, step: QueryStep) {
        match step {
            QueryStep::Request(visit) if self.is_alive(visit) => self.run_visit(visit),
            QueryStep::Request(visit) => self.finish_visit_if_done(visit),
            QueryStep::Return(visit, is_well) => {
                let Visit { caller, sub_query: errand, results: fates, host, .. } =
                    &mut self.queries.visits[visit];
                let mut fates = if is_well { std::mem::take(fates) } else { Vec::new() };
                fates.extend(
                    (!is_well && errand.is_direct()).then_some((*host, HostResult::Missing)),
                );
                let heard: BTreeSet<NodeId> =
                    fates.iter().map(|(at, _)| self.hosts[*at].id).collect();
                let (left, caller) = (
                    errand.direct_retries(|node| heard.contains(&node)),
                    caller.expect("it was called"),
                );
                self.queries.visits[caller].results.extend(fates);
                if self.is_alive(caller) {
                    left.into_iter().for_each(|errand| self.call(caller, errand));
                }
                self.queries.visits[caller].pending_calls -= 1;
                self.finish_visit_if_done(caller);
            }
        }
    }

    fn run_visit(&mut self, visit: usize) {
        let Visit { query, host: at, caller, sub_query: ref errand, .. } =
            self.queries.visits[visit];
        let is_hop = caller.is_some_and(|caller| self.queries.visits[caller].host != at);
        let (mut errand, (wanted, outcome)) = (errand.clone(), &mut self.queries.all[query]);
        let (wanted, host, now) = (wanted.clone(), &self.hosts[at], self.events.now);
        outcome.asked.insert(at);
        outcome.hops += usize::from(is_hop);
        outcome.depth = outcome.depth.max(if is_hop { errand.hops } else { 0 });
        if errand.is_direct() {
            let has_it = host.entries.contains_key(&wanted.path);
            outcome.hops_to_first = outcome.hops_to_first.or(has_it.then_some(outcome.hops));
            self.queries.visits[visit].results.push((at, HostResult::Answered(has_it)));
        } else if let Some(overlay) = &host.hierarchy {
            errand.nodes.retain(|&node| host.membership.roster.get(node).is_some());
            let quest = wanted
                .filter
                .as_ref()
                .map(|sieve| PruningQuery { plan: &wanted.plan, filter: sieve });
            let RoutingDecision { sub_queries: errands, skipped: skips } =
                overlay.route(&errand, quest, now);
            for SkippedNode { node, age, .. } in skips.into_iter().flat_map(|skip| skip.nodes) {
                self.assert_skip_was_correct(self.host_indexes[&node], &wanted.path, now - age);
                self.queries.visits[visit]
                    .results
                    .push((self.host_indexes[&node], HostResult::Skipped));
            }
            errands.into_iter().for_each(|errand| self.call(visit, errand));
        }
        self.finish_visit_if_done(visit);
    }

    /// An answer says that, as of some time, a host did not have the file.
    fn assert_skip_was_correct(&self, at: usize, path: &[u8], as_of: Instant) {
        let since = self.hosts[at].entries.get(path);
        assert!(since.is_none_or(|&since| since >= as_of), "n{at} was wrongly ruled out");
    }

    fn finish_visit_if_done(&mut self, visit: usize) {
        let is_alive = self.is_alive(visit);
        let Visit { query, host, caller, pending_calls: 0, results: ref fates, .. } =
            self.queries.visits[visit]
        else {
            return;
        };
        match caller.map(|caller| self.queries.visits[caller].host) {
            None => {
                let outcome = &mut self.queries.all[query].1;
                (outcome.results, outcome.is_over) = (is_alive.then(|| fates.clone()), true);
            }
            Some(to) if is_alive => self.send_step(host, to, visit, QueryStep::Return(visit, true)),
            Some(_) => self
                .events
                .schedule(SILENCE_TIMEOUT, FleetEvent::Query(QueryStep::Return(visit, false))),
        }
    }
}

impl SimulatedQueryOutcome {
    /// The hosts that met this fate, in order.
    pub fn hosts_with(&self, fate: HostResult) -> Vec<usize> {
        let fates = self.results.iter().flatten().filter(|(_, met)| *met == fate);
        let mut hosts: Vec<usize> = fates.map(|(at, _)| *at).collect();
        hosts.sort_unstable();
        hosts
    }
}
