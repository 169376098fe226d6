//! Sends searches for a file through the simulated fleet, hop by hop, while everything else goes on.
//!
//! The routing is the shipped code. The fan-out around it is a model of what a real coordinator does.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::network::{FleetEvent, SimulatedFleet};
use super::search_state::{HostResult, QueryStep, QueryVisit, SearchTarget, SimulatedQueryOutcome};
use crate::cluster::hierarchy::{PruningQuery, SkippedNode, SubQuery};
use crate::cluster::membership::NodeId;
use crate::engine::summary::PlanFilter;
use crate::query::{Pattern, shorthand};
use crate::rpc::SILENCE_TIMEOUT;

/// Returns a `find` pattern that matches a path literally.
fn literal_pattern(path: &[u8]) -> Pattern {
    let mut escaped = Vec::new();
    for &byte in path {
        if b"*?[\\".contains(&byte) {
            escaped.push(b'\\');
        }
        escaped.push(byte);
    }
    Pattern::for_find(&escaped).expect("it is escaped")
}

impl SimulatedFleet {
    /// Starts a search for an absolute path at one host, and returns the number of the search.
    pub fn start_search(&mut self, coordinator: usize, path: &[u8]) -> usize {
        let plan = shorthand::find(literal_pattern(path), None);
        let roster = &self.hosts[coordinator].membership.roster;
        let nodes: Vec<NodeId> = roster.members().map(|member| member.id).collect();
        let members = nodes.iter().map(|node| self.host_indexes[node]).collect();

        let query = self.queries.targets.len();
        self.queries.targets.push(SearchTarget {
            path: path.into(),
            filter: PlanFilter::for_plan(&plan),
            plan,
        });
        self.queries
            .outcomes
            .push(SimulatedQueryOutcome { members, ..SimulatedQueryOutcome::default() });
        let visit =
            self.add_visit(query, None, SubQuery::initial(self.hosts[coordinator].id, nodes));
        self.run_visit(visit);
        query
    }

    fn add_visit(&mut self, query: usize, caller: Option<usize>, sub_query: SubQuery) -> usize {
        let host = self.host_indexes[&sub_query.to];
        self.queries.visits.push(QueryVisit {
            query,
            host,
            incarnation: self.hosts[host].incarnation,
            caller,
            sub_query,
            pending_calls: 0,
            results: Vec::new(),
        });
        self.queries.visits.len() - 1
    }

    /// Returns whether the host of a visit has been running ever since the visit was created.
    fn is_visit_alive(&self, visit: usize) -> bool {
        let QueryVisit { host, incarnation, .. } = self.queries.visits[visit];
        self.hosts[host].is_running() && self.hosts[host].incarnation == incarnation
    }

    fn send_sub_query(&mut self, caller: usize, sub_query: SubQuery) {
        let QueryVisit { query, host: from, .. } = self.queries.visits[caller];
        let Some(&to) = self.host_indexes.get(&sub_query.to) else {
            // A peer has named a node that does not exist, so the call fails at once.
            for retry in sub_query.direct_retries(|_| false) {
                self.send_sub_query(caller, retry);
            }
            return;
        };
        self.queries.visits[caller].pending_calls += 1;
        let visit = self.add_visit(query, Some(caller), sub_query);
        self.send_step(from, to, visit, QueryStep::Request { visit });
    }

    /// Sends a request or its results between two hosts. If the message is lost, the visit times out.
    fn send_step(&mut self, from: usize, to: usize, visit: usize, step: QueryStep) {
        let delay = if from == to { Some(Duration::ZERO) } else { self.sample_delay(from, to) };
        match delay {
            Some(delay) => self.events.schedule(delay, FleetEvent::Query(step)),
            None => self.schedule_timeout(visit),
        }
    }

    fn schedule_timeout(&mut self, visit: usize) {
        let step = QueryStep::Return { visit, has_succeeded: false };
        self.events.schedule(SILENCE_TIMEOUT, FleetEvent::Query(step));
    }

    pub(super) fn handle_query_step(&mut self, step: QueryStep) {
        match step {
            QueryStep::Request { visit } if self.is_visit_alive(visit) => self.run_visit(visit),
            QueryStep::Request { visit } => self.finish_visit_if_done(visit),
            QueryStep::Return { visit, has_succeeded } => {
                self.return_to_caller(visit, has_succeeded)
            }
        }
    }

    /// Passes the results of a visit to its caller, which then asks directly any host that they leave out.
    fn return_to_caller(&mut self, visit: usize, has_succeeded: bool) {
        let visit = &mut self.queries.visits[visit];
        let results = if has_succeeded {
            std::mem::take(&mut visit.results)
        } else if visit.sub_query.is_direct() {
            vec![(visit.host, HostResult::Missing)]
        } else {
            Vec::new()
        };
        let accounted_for: BTreeSet<NodeId> =
            results.iter().map(|(host, _)| self.hosts[*host].id).collect();
        let retries = visit.sub_query.direct_retries(|node| accounted_for.contains(&node));
        let caller = visit.caller.expect("it was called");

        self.queries.visits[caller].results.extend(results);
        if self.is_visit_alive(caller) {
            for retry in retries {
                self.send_sub_query(caller, retry);
            }
        }
        self.queries.visits[caller].pending_calls -= 1;
        self.finish_visit_if_done(caller);
    }

    /// Handles a sub-query that has reached its host, by answering it or by routing it onwards.
    fn run_visit(&mut self, visit: usize) {
        let QueryVisit { query, host, caller, ref sub_query, .. } = self.queries.visits[visit];
        let outcome = &mut self.queries.outcomes[query];
        outcome.asked.insert(host);
        let has_crossed_network =
            caller.is_some_and(|caller| self.queries.visits[caller].host != host);
        if has_crossed_network {
            outcome.hops += 1;
            outcome.depth = outcome.depth.max(sub_query.hops);
        }
        if sub_query.is_direct() {
            let has_file = self.hosts[host].entries.contains_key(&self.queries.targets[query].path);
            if has_file {
                outcome.hops_to_first.get_or_insert(outcome.hops);
            }
            self.queries.visits[visit].results.push((host, HostResult::Answered(has_file)));
        } else {
            self.route_visit(visit);
        }
        self.finish_visit_if_done(visit);
    }

    fn route_visit(&mut self, visit: usize) {
        let QueryVisit { query, host, ref sub_query, .. } = self.queries.visits[visit];
        let host = &self.hosts[host];
        let Some(hierarchy) = &host.hierarchy else { return };
        let mut sub_query = sub_query.clone();
        sub_query.nodes.retain(|&node| host.membership.roster.get(node).is_some());
        let target = &self.queries.targets[query];
        let pruning =
            target.filter.as_ref().map(|filter| PruningQuery { plan: &target.plan, filter });
        let now = self.events.now;
        let decision = hierarchy.route(&sub_query, pruning, now);

        for SkippedNode { node, age, .. } in
            decision.skipped.into_iter().flat_map(|subtree| subtree.nodes)
        {
            let skipped_host = self.host_indexes[&node];
            self.assert_skip_was_correct(skipped_host, &target.path, now - age);
            self.queries.visits[visit].results.push((skipped_host, HostResult::Skipped));
        }
        for sub_query in decision.sub_queries {
            self.send_sub_query(visit, sub_query);
        }
    }

    /// Checks the claim that skipping a host makes: that it did not have the file at the time `as_of`.
    fn assert_skip_was_correct(&self, host: usize, path: &[u8], as_of: Instant) {
        let created_at = self.hosts[host].entries.get(path);
        assert!(created_at.is_none_or(|&time| time >= as_of), "n{host} was wrongly ruled out");
    }

    /// Returns the results of a visit to its caller, once all its own sub-queries have returned.
    fn finish_visit_if_done(&mut self, visit: usize) {
        let is_alive = self.is_visit_alive(visit);
        let QueryVisit { query, host, caller, pending_calls, ref results, .. } =
            self.queries.visits[visit];
        if pending_calls > 0 {
            return;
        }
        match caller {
            None => {
                let outcome = &mut self.queries.outcomes[query];
                outcome.results = is_alive.then(|| results.clone());
                outcome.is_over = true;
            }
            Some(caller) if is_alive => {
                let to = self.queries.visits[caller].host;
                self.send_step(host, to, visit, QueryStep::Return { visit, has_succeeded: true });
            }
            Some(_) => self.schedule_timeout(visit),
        }
    }
}
