//! Part of an answer. Partials merge to the same result in any order and any bracketing.

use std::collections::BTreeSet;

use super::ranking::TopRows;
use super::rows::pack_value;
use super::{
    AggregateFunction, AnswerStatus, Groups, IntervalEstimate, NodeReport, Plan, QueryCost,
    RootTotal, RouteHop, UnreadEstimate, Value,
};

#[derive(Clone, Debug, thiserror::Error, PartialEq)]
pub enum QueryError {
    #[error(
        "the rows to sort or group take more than {} MiB; add a LIMIT or a condition, or group by less",
        Partial::MAX_MEMORY_BYTES >> 20
    )]
    TooLarge,
    #[error("a sum is too large to hold (over 10^38); divide its terms first")]
    Overflow,
    #[error("{0}")]
    Failed(String),
}

#[derive(Clone, Debug)]
pub struct Partial {
    pub groups: Groups,
    pub ranking: TopRows,
    /// False if a sample or a limit left something unread.
    pub exact: bool,
    /// In order of their names.
    pub nodes: Vec<NodeReport>,
    /// The positions of the plan's paths that exist, or may, on some node.
    pub paths_found: BTreeSet<u32>,
    pub route: Vec<RouteHop>,
    pub cost: QueryCost,
}

impl Partial {
    /// The most memory that a query's groups or unsorted rows may hold.
    pub const MAX_MEMORY_BYTES: usize = 256 << 20;

    pub fn new(plan: &Plan) -> Self {
        Self {
            groups: Groups::new(plan.aggregates()),
            ranking: TopRows::default(),
            exact: true,
            nodes: Vec::new(),
            paths_found: BTreeSet::new(),
            route: Vec::new(),
            cost: QueryCost::default(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.groups.memory_bytes() + self.ranking.memory_bytes()
    }

    pub fn check_size(&self) -> Result<(), QueryError> {
        if self.memory_bytes() > Self::MAX_MEMORY_BYTES {
            Err(QueryError::TooLarge)
        } else {
            Ok(())
        }
    }

    /// Says that reading stopped early, and that nothing is known of the rest.
    pub fn mark_stopped_early(&mut self) {
        self.exact = false;
        self.groups.set_all_unread_estimates(std::iter::repeat(UnreadEstimate::UNKNOWN));
    }

    /// Makes `exact` and the intervals agree with what the nodes reported. This is the one place
    /// where that is decided, and doing it twice changes nothing.
    ///
    /// A node or a file system that the time limit cut off makes the answer inexact. An answer that
    /// is inexact and lacks a node has no upper ends, since that node may hold any amount.
    pub fn account_for_missing_nodes(&mut self, plan: &Plan) {
        let has_time_limit = plan.budget.timeout.is_some();
        let has_late_node = has_time_limit
            && self.nodes.iter().any(|report| report.status == AnswerStatus::TimedOut);
        let has_late_file_system =
            has_time_limit && self.nodes.iter().any(NodeReport::has_hung_file_system);
        if has_late_node || has_late_file_system {
            self.exact = false;
        }
        // Where each row is of one node, a missing node adds nothing to the rows of the others.
        let rows_lack_a_node =
            self.nodes.iter().any(NodeReport::is_missing) && !plan.groups_by_node();
        if !self.exact && (rows_lack_a_node || has_late_file_system) {
            let mut unknown = Groups::new(plan.aggregates());
            unknown.set_all_unread_estimates(std::iter::repeat(UnreadEstimate::UNKNOWN));
            self.groups.merge(&unknown);
        }
    }

    /// Whether reading stopped before a directory, an entry or a catalog had been looked at.
    pub fn has_read_nothing(&self) -> bool {
        let has_read_a_catalog = self.nodes.iter().any(|report| report.catalog_age.is_some());
        let has_read_the_disk = self.cost.dirs_read > 0 || self.cost.files_statted > 0;
        !self.exact && !has_read_a_catalog && !has_read_the_disk
    }

    /// Whether the figures are only what was read, with no estimate of the rest.
    pub fn is_only_a_lower_bound(&self) -> bool {
        let unmet = || self.groups.unsampled_group_estimates().iter().map(|unseen| unseen.count);
        let met = || self.groups.iter().flat_map(|group| group.unread).map(|unseen| unseen.count);
        let is_estimate =
            |reach: f64, guess: IntervalEstimate| reach.is_finite() && !guess.is_certain();
        let has_estimate = met().any(|guess| is_estimate(guess.lower_margin, guess))
            || unmet().any(|guess| is_estimate(guess.upper_margin, guess));
        !has_estimate && met().chain(unmet()).any(|guess| guess.upper_margin.is_infinite())
    }

    /// Notes, in the partial of one node, what each of its outermost rows of `du` or `growth` holds.
    pub fn record_root_totals(&mut self, node: &str, roots: &BTreeSet<Vec<u8>>, plan: &Plan) {
        let [_, files_aggregate] = plan.aggregates() else { return };
        let mut report = NodeReport::answered(node);
        for path in roots {
            let mut key = Vec::new();
            pack_value(&Value::borrowed_text(path), &mut key);
            let Some(position) = self.groups.find(&key) else { continue };
            let unseen = self.groups.unread_estimates(&key).to_vec();
            let unseen = |aggregate: usize| unseen.get(aggregate).copied().unwrap_or_default();
            let [bytes, files] = self.groups.states_mut(position) else { continue };
            let bytes = bytes.sum_and_count().sum_f64() + unseen(0).sum.mean.max(0.0);
            let files = match files_aggregate.function {
                AggregateFunction::Count => {
                    files.sum_and_count().count as f64 + unseen(1).count.mean.max(0.0)
                }
                _ => files.sum_and_count().sum_f64(),
            };
            report.root_totals.push(RootTotal {
                path: path.clone(),
                bytes: bytes.round() as i64,
                files: files.round() as i64,
            });
        }
        self.add_report(report);
    }

    pub fn add_report(&mut self, report: NodeReport) {
        match self.nodes.binary_search_by(|held| held.name.cmp(&report.name)) {
            Ok(position) => self.nodes[position].merge(report),
            Err(position) => self.nodes.insert(position, report),
        }
    }

    /// Groups that are already here keep their positions.
    pub fn merge(&mut self, mut other: Self, plan: &Plan) -> Result<(), QueryError> {
        if self.groups.len() == 0 {
            std::mem::swap(&mut self.groups, &mut other.groups);
        }
        self.groups.merge(&other.groups);
        other.ranking.into_rows().into_iter().for_each(|row| self.ranking.push(row, plan));
        self.exact &= other.exact;
        other.nodes.into_iter().for_each(|report| self.add_report(report));
        self.paths_found.extend(other.paths_found);
        self.route.extend(other.route);
        self.cost.merge(other.cost);
        self.check_size()
    }
}
