//! Evaluates a plan on each directory whose totals are known, and collects the rows of the answer.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::plan::DirectoryTotalsPlan;
use super::sums::SubtreeTotals;
use crate::base::path;
use crate::engine::walk::WalkControl;
use crate::query::{
    Collector, Entry, EntryKind, HardLinkCounting, InodeAttributes, NodeReport, PartialResult,
    QueryError, SharedCollectorState,
};

/// A directory beneath which everything has been added up.
pub struct FinishedDirectory<'a> {
    pub path: &'a [u8],
    pub depth: u32,
    pub attributes: &'a InodeAttributes,
    /// A bit for each `EXISTS` subquery that an entry of the directory matches.
    pub matched_subqueries_mask: u64,
}

/// A finished start directory that lies below the queried path, such as a disk that is mounted
/// within a root. As in `glance du`, it counts towards the directories above it.
struct NestedStartDir {
    depth: u32,
    /// The totals of the directory itself and of everything beneath it.
    totals: SubtreeTotals,
}

/// Builds one node's partial result from directories that arrive after all those beneath them.
pub struct DirectoryRowCollector {
    pub totals_plan: Arc<DirectoryTotalsPlan>,
    pub report: NodeReport,
    collector: Collector,
    memory_use: Arc<SharedCollectorState>,
    rows_until_limit: u64,
    /// The nested start directories that no directory above them has counted yet, by path.
    nested_start_dirs: BTreeMap<Vec<u8>, NestedStartDir>,
}

impl DirectoryRowCollector {
    pub fn new(totals_plan: Arc<DirectoryTotalsPlan>) -> Self {
        let memory_use = Arc::<SharedCollectorState>::default();
        Self {
            report: NodeReport::for_answering_node(&totals_plan.node_name),
            collector: Collector::new(totals_plan.bound_plan.clone(), Some(memory_use.clone())),
            memory_use,
            rows_until_limit: totals_plan.bound_plan.max_streamed_rows(),
            nested_start_dirs: BTreeMap::new(),
            totals_plan,
        }
    }

    /// Adds a directory at which reading started. Deeper start directories must be added first.
    pub fn add_start_dir(&mut self, dir: FinishedDirectory<'_>, mut beneath: SubtreeTotals) {
        let FinishedDirectory { path, depth, attributes, .. } = dir;
        self.add_subdir(dir, &mut beneath);
        if depth > 0 {
            beneath.add_entry(EntryKind::Dir, attributes);
            self.nested_start_dirs.insert(path.to_vec(), NestedStartDir { depth, totals: beneath });
        }
    }

    /// Adds a directory, given the totals of the entries beneath it, to which this adds any nested
    /// start directories. Returns the mask of the `EXISTS` subqueries that the directory matches.
    pub fn add_subdir(&mut self, dir: FinishedDirectory<'_>, beneath: &mut SubtreeTotals) -> u64 {
        if !self.nested_start_dirs.is_empty() {
            self.take_nested_start_dirs(&dir, beneath);
        }
        let mut totals = beneath.sums;
        totals.add_entry(EntryKind::Dir, dir.attributes);
        let totals_plan = &*self.totals_plan;
        *totals_plan.current_totals.lock() = totals;
        let entry = Entry {
            node: &totals_plan.node_name,
            path: dir.path,
            name_offset: path::file_name_offset(dir.path),
            depth_below_query_root: dir.depth,
            kind: EntryKind::Dir,
            attributes: dir.attributes,
            matched_subqueries_mask: dir.matched_subqueries_mask,
        };
        let selector = &totals_plan.selector;
        if selector.passes_name_conditions(&entry) && selector.passes_attribute_conditions(&entry) {
            self.collector.add_entry(&entry);
        }
        totals_plan.subqueries_matching(&entry, u64::MAX)
    }

    /// Moves the totals of the nested start directories beneath `dir` into `beneath`.
    fn take_nested_start_dirs(&mut self, dir: &FinishedDirectory<'_>, beneath: &mut SubtreeTotals) {
        let queried_path = path::ancestor(dir.path, dir.depth);
        // No byte sorts between '/' and '0', so this range has every path beneath the directory.
        let prefix = dir.path.strip_suffix(b"/").unwrap_or(dir.path);
        let paths_beneath = [prefix, b"/"].concat()..[prefix, b"0"].concat();
        let is_under_same_queried_path = |nested_path: &Vec<u8>, nested: &mut NestedStartDir| {
            path::ancestor(nested_path, nested.depth) == queried_path
        };
        for (_, nested) in
            self.nested_start_dirs.extract_if(paths_beneath, is_under_same_queried_path)
        {
            beneath.merge(nested.totals);
        }
    }

    /// Passes the rows that a streaming plan has found so far to the caller, and returns whether the
    /// answer needs more. It fails once the groups or the sorted rows take too much memory.
    pub fn emit_rows_and_check_limits(
        &mut self,
        control: &mut WalkControl<'_>,
    ) -> Result<bool, QueryError> {
        if self.memory_use.is_over_memory_limit() {
            return Err(QueryError::MemoryLimitExceeded);
        }
        let mut rows = std::mem::take(&mut self.collector.unsent_rows);
        rows.truncate(self.rows_until_limit as usize, self.collector.output_column_count());
        self.rows_until_limit -= rows.len() as u64;
        if !rows.is_empty() {
            (control.emit_rows)(rows);
        }
        Ok(self.rows_until_limit > 0)
    }

    /// Returns the partial result. Unless `has_read_everything` is set or the plan's `LIMIT` has been
    /// reached, it is marked as inexact.
    pub fn into_partial(mut self, has_read_everything: bool) -> PartialResult {
        let mut partial = self.collector.take_partial(HardLinkCounting::Once);
        if !has_read_everything && self.rows_until_limit > 0 {
            partial.mark_stopped_early();
            self.report.add_warning(format!(
                "{} stopped early. The directories that it had not read to the end are left out, \
                 and they may be the largest, since their totals cannot be estimated.",
                self.totals_plan.node_name
            ));
        }
        partial.add_node_report(self.report);
        partial
    }
}
