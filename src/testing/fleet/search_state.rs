//! The progress and the outcomes of the searches that run in the simulated fleet.

use std::collections::BTreeSet;

use itertools::Itertools;

use crate::cluster::hierarchy::SubQuery;
use crate::engine::summary::NodePruningFilter;
use crate::query::Plan;

/// What the answer to a search says about one host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostResult {
    /// The host was asked. The value is whether it has the file.
    Answered(bool),
    /// A summary ruled the host out.
    Skipped,
    /// The host could not be reached.
    Missing,
}

/// The answer to one simulated search, and what it cost.
#[derive(Default)]
pub struct SimulatedQueryOutcome {
    /// The members that the coordinating host knew of when the search began.
    pub hosts_known_at_start: Vec<usize>,
    /// The result for each host. It is `None` while the search runs, and if its coordinator has crashed.
    pub results: Option<Vec<(usize, HostResult)>>,
    /// The hosts that received the query, whether to answer it or to forward it.
    pub hosts_asked: BTreeSet<usize>,
    /// How many times the query was sent from one host to another.
    pub total_hops: usize,
    /// How many of those hops had been made when the query first reached a host that has the file.
    pub hops_to_first_match: Option<usize>,
    /// The longest chain of hops from the coordinator.
    pub longest_hop_chain: u32,
    pub(super) is_over: bool,
}

impl SimulatedQueryOutcome {
    /// Returns the hosts that have this result, in ascending order.
    pub fn hosts_with(&self, wanted: HostResult) -> Vec<usize> {
        let matching = self.results.iter().flatten().filter(|(_, result)| *result == wanted);
        matching.map(|(host, _)| *host).sorted_unstable().collect()
    }
}

/// All the searches that have been started. A search is identified by its index in the first two lists.
#[derive(Default)]
pub(super) struct SimulatedQueries {
    pub search_targets: Vec<SearchTarget>,
    pub outcomes: Vec<SimulatedQueryOutcome>,
    pub sub_query_visits: Vec<SubQueryVisit>,
}

/// The file that a search looks for.
pub(super) struct SearchTarget {
    pub path: Vec<u8>,
    pub plan: Plan,
    pub filter: Option<NodePruningFilter>,
}

/// One host's handling of one sub-query of a search.
pub(super) struct SubQueryVisit {
    pub query_index: usize,
    pub host: usize,
    /// The host's incarnation when the sub-query was sent. The visit dies if the host restarts.
    pub incarnation: u32,
    /// The visit that sent the sub-query, or `None` at the coordinator.
    pub calling_visit_index: Option<usize>,
    pub sub_query: SubQuery,
    /// How many sub-queries this visit has sent that have not yet returned.
    pub pending_sub_query_count: usize,
    pub results: Vec<(usize, HostResult)>,
}

/// A message of a search that is on its way between two hosts.
pub(super) enum InFlightQueryMessage {
    /// The sub-query of this visit reaches its host.
    Request { visit: usize },
    /// The caller gets the results of this visit or, if it has not succeeded, times out.
    Return { visit: usize, has_succeeded: bool },
}
