//! Sends searches for a file through the simulated fleet, hop by hop, while everything else goes on.
//!
//! The routing is the shipped code. The fan-out around it is a model of what a real coordinator does.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::network::{FleetEvent, SimulatedFleet};
use super::search_state::{
    HostResult, InFlightQueryMessage, SearchTarget, SimulatedQueryOutcome, SubQueryVisit,
};
use crate::cluster::hierarchy::{NodePruningCriteria, SkippedNode, SubQuery};
use crate::cluster::membership::NodeId;
use crate::engine::summary::NodePruningFilter;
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
        let plan = shorthand::find_plan(literal_pattern(path), None);
        let roster = &self.hosts[coordinator].membership.roster;
        let nodes: Vec<NodeId> = roster.members().map(|member| member.id).collect();
        let members = nodes.iter().map(|node| self.host_index_by_id[node]).collect();

        let query = self.queries.search_targets.len();
        self.queries.search_targets.push(SearchTarget {
            path: path.into(),
            filter: NodePruningFilter::for_plan(&plan),
            plan,
        });
        self.queries.outcomes.push(SimulatedQueryOutcome {
            hosts_known_at_start: members,
            ..SimulatedQueryOutcome::default()
        });
        let visit =
            self.add_visit(query, None, SubQuery::initial(self.hosts[coordinator].id, nodes));
        self.run_visit(visit);
        query
    }

    fn add_visit(&mut self, query: usize, caller: Option<usize>, sub_query: SubQuery) -> usize {
        let host = self.host_index_by_id[&sub_query.to];
        self.queries.sub_query_visits.push(SubQueryVisit {
            query_index: query,
            host,
            incarnation: self.hosts[host].incarnation,
            calling_visit_index: caller,
            sub_query,
            pending_sub_query_count: 0,
            results: Vec::new(),
        });
        self.queries.sub_query_visits.len() - 1
    }

    /// Returns whether the host of a visit has been running ever since the visit was created.
    fn is_visit_alive(&self, visit: usize) -> bool {
        let SubQueryVisit { host, incarnation, .. } = self.queries.sub_query_visits[visit];
        self.hosts[host].is_running() && self.hosts[host].incarnation == incarnation
    }

    fn send_sub_query(&mut self, caller: usize, sub_query: SubQuery) {
        let SubQueryVisit { query_index: query, host: from, .. } =
            self.queries.sub_query_visits[caller];
        let Some(&to) = self.host_index_by_id.get(&sub_query.to) else {
            // A peer has named a node that does not exist, so the call fails at once.
            for retry in sub_query.retries_for_unanswered_nodes(|_| false) {
                self.send_sub_query(caller, retry);
            }
            return;
        };
        self.queries.sub_query_visits[caller].pending_sub_query_count += 1;
        let visit = self.add_visit(query, Some(caller), sub_query);
        self.send_query_message(from, to, visit, InFlightQueryMessage::Request { visit });
    }

    /// Sends a request or its results between two hosts. If the message is lost, the visit times out.
    fn send_query_message(
        &mut self,
        from: usize,
        to: usize,
        visit: usize,
        step: InFlightQueryMessage,
    ) {
        let delay =
            if from == to { Some(Duration::ZERO) } else { self.sample_delay_unless_lost(from, to) };
        match delay {
            Some(delay) => self.events.schedule(delay, FleetEvent::Query(step)),
            None => self.schedule_timeout(visit),
        }
    }

    fn schedule_timeout(&mut self, visit: usize) {
        let step = InFlightQueryMessage::Return { visit, has_succeeded: false };
        self.events.schedule(SILENCE_TIMEOUT, FleetEvent::Query(step));
    }

    pub(super) fn handle_query_step(&mut self, step: InFlightQueryMessage) {
        match step {
            InFlightQueryMessage::Request { visit } if self.is_visit_alive(visit) => {
                self.run_visit(visit)
            }
            InFlightQueryMessage::Request { visit } => self.finish_visit_if_done(visit),
            InFlightQueryMessage::Return { visit, has_succeeded } => {
                self.return_visit_results_to_caller(visit, has_succeeded)
            }
        }
    }

    /// Passes the results of a visit to its caller, which then asks directly any host that they leave out.
    fn return_visit_results_to_caller(&mut self, visit: usize, has_succeeded: bool) {
        let visit = &mut self.queries.sub_query_visits[visit];
        let results = if has_succeeded {
            std::mem::take(&mut visit.results)
        } else if visit.sub_query.is_for_recipient_only() {
            vec![(visit.host, HostResult::Missing)]
        } else {
            Vec::new()
        };
        let accounted_for: BTreeSet<NodeId> =
            results.iter().map(|(host, _)| self.hosts[*host].id).collect();
        let retries =
            visit.sub_query.retries_for_unanswered_nodes(|node| accounted_for.contains(&node));
        let caller = visit.calling_visit_index.expect("it was called");

        self.queries.sub_query_visits[caller].results.extend(results);
        if self.is_visit_alive(caller) {
            for retry in retries {
                self.send_sub_query(caller, retry);
            }
        }
        self.queries.sub_query_visits[caller].pending_sub_query_count -= 1;
        self.finish_visit_if_done(caller);
    }

    /// Handles a sub-query that has reached its host, by answering it or by routing it onwards.
    fn run_visit(&mut self, visit: usize) {
        let SubQueryVisit {
            query_index: query,
            host,
            calling_visit_index: caller,
            ref sub_query,
            ..
        } = self.queries.sub_query_visits[visit];
        let outcome = &mut self.queries.outcomes[query];
        outcome.hosts_asked.insert(host);
        let has_crossed_network =
            caller.is_some_and(|caller| self.queries.sub_query_visits[caller].host != host);
        if has_crossed_network {
            outcome.total_hops += 1;
            outcome.longest_hop_chain = outcome.longest_hop_chain.max(sub_query.hops_so_far);
        }
        if sub_query.is_for_recipient_only() {
            let has_file = self.hosts[host]
                .creation_time_by_path
                .contains_key(&self.queries.search_targets[query].path);
            if has_file {
                outcome.hops_to_first_match.get_or_insert(outcome.total_hops);
            }
            self.queries.sub_query_visits[visit]
                .results
                .push((host, HostResult::Answered(has_file)));
        } else {
            self.route_visit(visit);
        }
        self.finish_visit_if_done(visit);
    }

    fn route_visit(&mut self, visit: usize) {
        let SubQueryVisit { query_index: query, host, ref sub_query, .. } =
            self.queries.sub_query_visits[visit];
        let host = &self.hosts[host];
        let Some(hierarchy) = &host.hierarchy else { return };
        let mut sub_query = sub_query.clone();
        sub_query.nodes.retain(|&node| host.membership.roster.get(node).is_some());
        let target = &self.queries.search_targets[query];
        let pruning =
            target.filter.as_ref().map(|filter| NodePruningCriteria { plan: &target.plan, filter });
        let now = self.events.now;
        let decision = hierarchy.route_sub_query(&sub_query, pruning, now);

        for SkippedNode { node, summary_age: age, .. } in
            decision.skipped_subtrees.into_iter().flat_map(|subtree| subtree.nodes)
        {
            let skipped_host = self.host_index_by_id[&node];
            self.assert_skip_was_correct(skipped_host, &target.path, now - age);
            self.queries.sub_query_visits[visit].results.push((skipped_host, HostResult::Skipped));
        }
        for sub_query in decision.sub_queries {
            self.send_sub_query(visit, sub_query);
        }
    }

    /// Checks the claim that skipping a host makes: that it did not have the file at the time `as_of`.
    fn assert_skip_was_correct(&self, host: usize, path: &[u8], as_of: Instant) {
        let created_at = self.hosts[host].creation_time_by_path.get(path);
        assert!(created_at.is_none_or(|&time| time >= as_of), "n{host} was wrongly ruled out");
    }

    /// Returns the results of a visit to its caller, once all its own sub-queries have returned.
    fn finish_visit_if_done(&mut self, visit: usize) {
        let is_alive = self.is_visit_alive(visit);
        let SubQueryVisit {
            query_index: query,
            host,
            calling_visit_index: caller,
            pending_sub_query_count: pending_calls,
            ref results,
            ..
        } = self.queries.sub_query_visits[visit];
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
                let to = self.queries.sub_query_visits[caller].host;
                self.send_query_message(
                    host,
                    to,
                    visit,
                    InFlightQueryMessage::Return { visit, has_succeeded: true },
                );
            }
            Some(_) => self.schedule_timeout(visit),
        }
    }
}
