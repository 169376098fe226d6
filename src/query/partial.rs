//! The partial result of a query, from one thread, one node or several. Merging is associative and
//! commutative, so partials can be combined in any order.

use std::collections::BTreeSet;

use super::accounts::AccountLookupError;
use super::ranking::TopRows;
use super::rows::pack_value;
use super::{
    AggregateFunction, AnswerStatus, Groups, IntervalEstimate, NodeReport, Plan, QueryCost,
    RootTotal, RouteHop, UnreadEstimate, Value,
};

/// The reason that a valid query could not be answered.
#[derive(Clone, Debug, thiserror::Error, PartialEq)]
pub enum QueryError {
    #[error(
        "the rows to sort or group take more than {} MiB; add a LIMIT or a condition, or group by less",
        Partial::MAX_MEMORY_BYTES >> 20
    )]
    TooLarge,
    #[error("a sum is too large to hold (over 10^38); divide its terms first")]
    Overflow,
    #[error("on {node}, {error}; ask again when it is back, or use the columns uid and gid")]
    AccountLookup { node: String, error: AccountLookupError },
    #[error("the catalog is damaged, and is being rebuilt; ask again")]
    CatalogDamaged,
    /// The field is the text of the operating system's error, which cannot be cloned.
    #[error("cannot start a thread: {0}")]
    CannotStartThread(String),
    #[error("a thread of the walk failed, which is a bug in Glance")]
    ThreadPanicked,
    /// A failure in a higher layer, such as the object store, whose error types this module cannot name.
    #[error("{0}")]
    Failed(String),
}

/// The result of a query over some of the entries, in a form that can be merged with the results
/// over the others.
#[derive(Clone, Debug)]
pub struct Partial {
    pub groups: Groups,
    pub ranking: TopRows,
    /// False if a sample or a limit left something unread.
    pub exact: bool,
    /// A report from each node that this result covers, sorted by node name.
    pub nodes: Vec<NodeReport>,
    /// The indexes of those of the plan's paths that exist, or may exist, on some node.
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

    /// Records that reading stopped early, with no estimate for the unread entries.
    pub fn mark_stopped_early(&mut self) {
        self.exact = false;
        self.groups.set_all_unread_estimates(std::iter::repeat(UnreadEstimate::UNKNOWN));
    }

    /// Updates `exact` and the confidence intervals to allow for the nodes that did not answer. No
    /// other code decides this, and calling it twice changes nothing.
    ///
    /// A node or a file system that the time limit cut off makes the answer inexact. If the answer
    /// is inexact and lacks a node, its intervals have no upper ends, since that node may store any
    /// amount.
    pub fn account_for_missing_nodes(&mut self, plan: &Plan) {
        let has_time_limit = plan.budget.timeout.is_some();
        let has_late_node = has_time_limit
            && self.nodes.iter().any(|report| report.status == AnswerStatus::TimedOut);
        let has_late_file_system =
            has_time_limit && self.nodes.iter().any(NodeReport::has_hung_file_system);
        if has_late_node || has_late_file_system {
            self.exact = false;
        }
        // When the plan groups by node, a missing node cannot change the rows of the other nodes.
        let rows_lack_a_node =
            self.nodes.iter().any(NodeReport::is_missing) && !plan.groups_by_node();
        if !self.exact && (rows_lack_a_node || has_late_file_system) {
            let mut unknown = Groups::new(plan.aggregates());
            unknown.set_all_unread_estimates(std::iter::repeat(UnreadEstimate::UNKNOWN));
            self.groups.merge(&unknown);
        }
    }

    /// Returns whether the query stopped before it had read any directory, entry or catalog.
    pub fn has_read_nothing(&self) -> bool {
        let has_read_a_catalog = self.nodes.iter().any(|report| report.catalog_age.is_some());
        let has_read_the_disk = self.cost.dirs_read > 0 || self.cost.files_statted > 0;
        !self.exact && !has_read_a_catalog && !has_read_the_disk
    }

    /// Returns whether the figures count only the entries that were read, with no estimate for the
    /// rest.
    pub fn is_only_a_lower_bound(&self) -> bool {
        let unsampled_counts =
            || self.groups.unsampled_group_estimates().iter().map(|unread| unread.count);
        let sampled_counts =
            || self.groups.iter().flat_map(|group| group.unread).map(|unread| unread.count);
        let is_estimate =
            |margin: f64, count: IntervalEstimate| margin.is_finite() && !count.is_certain();
        let has_estimate = sampled_counts().any(|count| is_estimate(count.lower_margin, count))
            || unsampled_counts().any(|count| is_estimate(count.upper_margin, count));
        let mut all_counts = sampled_counts().chain(unsampled_counts());
        !has_estimate && all_counts.any(|count| count.upper_margin.is_infinite())
    }

    /// Adds the total bytes and files under each of `roots` to a node's report, for `du` and
    /// `growth`. The partial must cover only that node.
    pub fn record_root_totals(&mut self, node: &str, roots: &BTreeSet<Vec<u8>>, plan: &Plan) {
        let [_, files_aggregate] = plan.aggregates() else { return };
        let mut report = NodeReport::answered(node);
        for path in roots {
            let mut key = Vec::new();
            pack_value(&Value::borrowed_text(path), &mut key);
            let Some(position) = self.groups.find(&key) else { continue };
            let estimates = self.groups.unread_estimates(&key);
            let unread_bytes = estimates.first().map_or(0.0, |unread| unread.sum.mean.max(0.0));
            let unread_files = estimates.get(1).map_or(0.0, |unread| unread.count.mean.max(0.0));
            let [bytes, files] = self.groups.states_mut(position) else { continue };
            let bytes = bytes.sum_and_count().sum_f64() + unread_bytes;
            let files = match files_aggregate.function {
                AggregateFunction::Count => files.sum_and_count().count as f64 + unread_files,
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

    /// Adds a node's report, and merges it with any earlier report from the same node.
    pub fn add_report(&mut self, report: NodeReport) {
        match self.nodes.binary_search_by(|existing| existing.name.cmp(&report.name)) {
            Ok(position) => self.nodes[position].merge(report),
            Err(position) => self.nodes.insert(position, report),
        }
    }

    /// Merges in the result for a disjoint set of entries. Existing groups keep their indexes.
    pub fn merge(&mut self, mut other: Self, plan: &Plan) -> Result<(), QueryError> {
        if self.groups.len() == 0 {
            std::mem::swap(&mut self.groups, &mut other.groups);
        }
        self.groups.merge(&other.groups);
        for row in other.ranking.into_rows() {
            self.ranking.push(row, plan);
        }
        self.exact &= other.exact;
        for report in other.nodes {
            self.add_report(report);
        }
        self.paths_found.extend(other.paths_found);
        self.route.extend(other.route);
        self.cost.merge(other.cost);
        self.check_size()
    }
}
