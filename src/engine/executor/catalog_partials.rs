//! Merges what a node's catalogs have answered with what the node reads from the disk, so that its
//! running estimates and its answer both cover all of its roots.

use std::collections::BTreeSet;

use crate::base::path;
use crate::engine::walk::LocatedStartDirs;
use crate::query::{PartialResult, Plan, QueryError};

/// The partial results that catalogs have given for one plan.
pub struct CatalogPartialResults<'a> {
    plan: &'a Plan,
    node_name: &'a str,
    /// The paths of the outermost rows, if the plan has a row for each directory.
    top_level_row_paths: BTreeSet<Vec<u8>>,
    partials: Vec<PartialResult>,
}

impl<'a> CatalogPartialResults<'a> {
    pub fn new(plan: &'a Plan, node: &'a str, located: &LocatedStartDirs) -> Self {
        let mut outermost_rows = BTreeSet::new();
        if plan.directory_grouping_depth().is_some() {
            for start in &located.start_dirs {
                outermost_rows.insert(
                    path::ancestor(&start.display_path, start.depth_below_queried_path).to_vec(),
                );
            }
        }
        Self { plan, node_name: node, top_level_row_paths: outermost_rows, partials: Vec::new() }
    }

    pub fn push(&mut self, partial: PartialResult) {
        self.partials.push(partial);
    }

    pub fn is_empty(&self) -> bool {
        self.partials.is_empty()
    }

    /// Returns the node's running estimate, given the estimate for what it reads from the disk.
    pub fn merge_into_estimate(&self, live: PartialResult) -> Result<PartialResult, QueryError> {
        self.merge(live, self.partials.clone())
    }

    /// Returns the node's answer, given the answer for what it has read from the disk.
    pub fn merge_into_answer(mut self, live: PartialResult) -> Result<PartialResult, QueryError> {
        let partials = std::mem::take(&mut self.partials);
        self.merge(live, partials)
    }

    fn merge(
        &self,
        mut merged: PartialResult,
        partials: Vec<PartialResult>,
    ) -> Result<PartialResult, QueryError> {
        for partial in partials {
            merged.merge(partial, self.plan)?;
        }
        merged.record_root_totals(self.node_name, &self.top_level_row_paths, self.plan);
        Ok(merged)
    }
}
