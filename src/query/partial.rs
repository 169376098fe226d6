//! The partial result of a query, from one thread, one node or several. Merging is associative and
//! commutative, so partials can be combined in any order.

use std::collections::{BTreeMap, BTreeSet};

use super::accounts::AccountLookupError;
use super::ranking::TopRows;
use super::rows::PackedValueIter;
use super::{
    AggregateFunction, AnswerStatus, FanOutHop, GroupByTable, IntervalEstimate, NodeReport, Plan,
    QueryCost, RootTotal, UnreadEntriesEstimate, Value,
};

/// The reason that a valid query could not be answered.
#[derive(Clone, Debug, thiserror::Error, PartialEq)]
pub enum QueryError {
    #[error(
        "the rows to sort or group take more than {} MiB; add a LIMIT or a condition, or group by less",
        PartialResult::MAX_MEMORY_BYTES >> 20
    )]
    MemoryLimitExceeded,
    #[error("a sum is too large to hold (over 10^38); divide its terms first")]
    SumOverflow,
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
pub struct PartialResult {
    pub groups: GroupByTable,
    pub top_rows: TopRows,
    /// False if a sample or a limit left something unread.
    pub is_exact: bool,
    /// A report from each node that this result covers, sorted by node name.
    pub node_reports: Vec<NodeReport>,
    /// The indexes of those of the plan's paths that exist, or may exist, on some node.
    pub found_path_indexes: BTreeSet<u32>,
    pub fan_out_hops: Vec<FanOutHop>,
    pub cost: QueryCost,
}

impl PartialResult {
    /// The most memory that a query's groups or unsorted rows may hold.
    pub const MAX_MEMORY_BYTES: usize = 256 << 20;

    pub fn new(plan: &Plan) -> Self {
        Self {
            groups: GroupByTable::new(plan.aggregates()),
            top_rows: TopRows::default(),
            is_exact: true,
            node_reports: Vec::new(),
            found_path_indexes: BTreeSet::new(),
            fan_out_hops: Vec::new(),
            cost: QueryCost::default(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.groups.memory_bytes() + self.top_rows.memory_bytes()
    }

    pub fn check_memory_limit(&self) -> Result<(), QueryError> {
        if self.memory_bytes() > Self::MAX_MEMORY_BYTES {
            Err(QueryError::MemoryLimitExceeded)
        } else {
            Ok(())
        }
    }

    /// Records that reading stopped early, with no estimate for the unread entries.
    pub fn mark_stopped_early(&mut self) {
        self.is_exact = false;
        self.groups.set_all_unread_estimates(std::iter::repeat(UnreadEntriesEstimate::UNKNOWN));
    }

    /// Updates `is_exact` and the confidence intervals to allow for the nodes that did not answer. No
    /// other code decides this, and calling it twice changes nothing.
    ///
    /// A node or a file system that the time limit cut off makes the answer inexact. If the answer
    /// is inexact and lacks a node, its intervals have no upper ends, since that node may store any
    /// amount.
    pub fn widen_intervals_for_missing_nodes(&mut self, plan: &Plan) {
        let has_time_limit = plan.budget.timeout.is_some();
        let has_late_node = has_time_limit
            && self.node_reports.iter().any(|report| report.status == AnswerStatus::TimedOut);
        let has_late_file_system =
            has_time_limit && self.node_reports.iter().any(NodeReport::has_hung_file_system);
        if has_late_node || has_late_file_system {
            self.is_exact = false;
        }
        // When the plan groups by node, a missing node cannot change the rows of the other nodes.
        let rows_lack_a_node =
            self.node_reports.iter().any(NodeReport::is_missing) && !plan.groups_by_node();
        if !self.is_exact && (rows_lack_a_node || has_late_file_system) {
            let mut unknown = GroupByTable::new(plan.aggregates());
            unknown.set_all_unread_estimates(std::iter::repeat(UnreadEntriesEstimate::UNKNOWN));
            self.groups.merge(&unknown);
        }
    }

    /// Returns whether the query stopped before it had read any directory, entry or catalog.
    pub fn has_read_nothing(&self) -> bool {
        let has_read_a_catalog =
            self.node_reports.iter().any(|report| report.catalog_age.is_some());
        let has_read_the_disk = self.cost.dirs_read > 0 || self.cost.files_statted > 0;
        !self.is_exact && !has_read_a_catalog && !has_read_the_disk
    }

    /// Returns whether the figures count only the entries that were read, with no estimate for the
    /// rest.
    pub fn is_only_a_lower_bound(&self) -> bool {
        let unsampled_counts =
            || self.groups.unsampled_group_estimates().iter().map(|unread| unread.count);
        let sampled_counts = || {
            self.groups.iter().flat_map(|group| group.unread_estimates).map(|unread| unread.count)
        };
        let is_estimate =
            |margin: f64, count: IntervalEstimate| margin.is_finite() && !count.has_zero_margins();
        let has_estimate = sampled_counts().any(|count| is_estimate(count.lower_margin, count))
            || unsampled_counts().any(|count| is_estimate(count.upper_margin, count));
        let mut all_counts = sampled_counts().chain(unsampled_counts());
        !has_estimate && all_counts.any(|count| count.upper_margin.is_infinite())
    }

    /// Adds the total bytes and files under each of `roots` to a node's report, for `du` and
    /// `growth`. The partial must cover only that node.
    pub fn record_root_totals(&mut self, node: &str, roots: &BTreeSet<Vec<u8>>, plan: &Plan) {
        let [_, files_aggregate] = plan.aggregates() else { return };
        // A root has one group for each combination of the plan's further keys.
        let mut bytes_and_files_by_root: BTreeMap<&Vec<u8>, (f64, f64)> = BTreeMap::new();
        for group in self.groups.iter() {
            let directory = PackedValueIter(group.key).next().unwrap_or(Value::Null);
            let Some(root) = directory.as_text().and_then(|dir| roots.get(dir)) else { continue };
            let [bytes, files] = group.aggregate_states else { continue };
            let estimates = group.unread_estimates;
            let unread_bytes = estimates.first().map_or(0.0, |unread| unread.sum.mean.max(0.0));
            let unread_files = estimates.get(1).map_or(0.0, |unread| unread.count.mean.max(0.0));
            let (total_bytes, total_files) = bytes_and_files_by_root.entry(root).or_default();
            *total_bytes += bytes.sum_and_count().sum_f64() + unread_bytes;
            *total_files += match files_aggregate.function {
                AggregateFunction::Count => files.sum_and_count().count as f64 + unread_files,
                _ => files.sum_and_count().sum_f64(),
            };
        }
        let mut report = NodeReport::for_answering_node(node);
        for (root, (bytes, files)) in bytes_and_files_by_root {
            report.root_totals.push(RootTotal {
                path: root.clone(),
                bytes: bytes.round() as i64,
                files: files.round() as i64,
            });
        }
        self.add_node_report(report);
    }

    /// Adds a node's report, and merges it with any earlier report from the same node.
    pub fn add_node_report(&mut self, report: NodeReport) {
        match self
            .node_reports
            .binary_search_by(|existing| existing.node_name.cmp(&report.node_name))
        {
            Ok(position) => self.node_reports[position].merge(report),
            Err(position) => self.node_reports.insert(position, report),
        }
    }

    /// Merges in the result for a disjoint set of entries. Existing groups keep their indexes.
    pub fn merge(&mut self, mut other: Self, plan: &Plan) -> Result<(), QueryError> {
        if self.groups.len() == 0 {
            std::mem::swap(&mut self.groups, &mut other.groups);
        }
        self.groups.merge(&other.groups);
        for row in other.top_rows.into_rows() {
            self.top_rows.push(row, plan);
        }
        self.is_exact &= other.is_exact;
        for report in other.node_reports {
            self.add_node_report(report);
        }
        self.found_path_indexes.extend(other.found_path_indexes);
        self.fan_out_hops.extend(other.fan_out_hops);
        self.cost.merge(other.cost);
        self.check_memory_limit()
    }
}
