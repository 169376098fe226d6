//! Merges what a node's catalogs have answered with what the node reads from the disk, so that its
//! running estimates and its answer both cover all of its roots.

use std::collections::BTreeSet;

use crate::base::path;
use crate::engine::walk::LocatedPaths;
use crate::query::{Partial, Plan, QueryError};

/// The partial results that catalogs have given for one plan.
pub struct CatalogPartials<'a> {
    plan: &'a Plan,
    node_name: &'a str,
    /// The paths of the outermost rows, if the plan has a row for each directory.
    outermost_row_paths: BTreeSet<Vec<u8>>,
    partials: Vec<Partial>,
}

impl<'a> CatalogPartials<'a> {
    pub fn new(plan: &'a Plan, node: &'a str, located: &LocatedPaths) -> Self {
        let mut outermost_rows = BTreeSet::new();
        if plan.directory_depth().is_some() {
            for start in &located.starts {
                outermost_rows.insert(path::ancestor(&start.path, start.depth).to_vec());
            }
        }
        Self { plan, node_name: node, outermost_row_paths: outermost_rows, partials: Vec::new() }
    }

    pub fn push(&mut self, partial: Partial) {
        self.partials.push(partial);
    }

    pub fn is_empty(&self) -> bool {
        self.partials.is_empty()
    }

    /// Returns the node's running estimate, given the estimate for what it reads from the disk.
    pub fn merge_into_estimate(&self, live: Partial) -> Result<Partial, QueryError> {
        self.merge(live, self.partials.clone())
    }

    /// Returns the node's answer, given the answer for what it has read from the disk.
    pub fn merge_into_answer(mut self, live: Partial) -> Result<Partial, QueryError> {
        let partials = std::mem::take(&mut self.partials);
        self.merge(live, partials)
    }

    fn merge(&self, mut merged: Partial, partials: Vec<Partial>) -> Result<Partial, QueryError> {
        for partial in partials {
            merged.merge(partial, self.plan)?;
        }
        merged.record_root_totals(self.node_name, &self.outermost_row_paths, self.plan);
        Ok(merged)
    }
}
