//! Joins what a node reads live to what its catalogs have answered, so that its running estimates
//! and its answer both cover all its roots.

use std::collections::BTreeSet;

use crate::base::path;
use crate::engine::walk::LocatedPaths;
use crate::query::{Partial, Plan, QueryError};

pub struct Parts<'a> {
    plan: &'a Plan,
    node: &'a str,
    /// The paths of the outermost rows, if the plan has a row for each directory.
    roots: BTreeSet<Vec<u8>>,
    from_catalogs: Vec<Partial>,
}

impl<'a> Parts<'a> {
    pub fn new(plan: &'a Plan, node: &'a str, located: &LocatedPaths) -> Self {
        let mut roots = BTreeSet::new();
        if plan.directory_depth().is_some() {
            for start in &located.starts {
                roots.insert(path::ancestor(&start.path, start.depth).to_vec());
            }
        }
        Self { plan, node, roots, from_catalogs: Vec::new() }
    }

    pub fn extend(&mut self, from_catalogs: impl IntoIterator<Item = Partial>) {
        self.from_catalogs.extend(from_catalogs);
    }

    /// Returns the node's running estimate, given that of its live roots.
    pub fn estimate(&self, live: Partial) -> Result<Partial, QueryError> {
        self.join(live, self.from_catalogs.clone())
    }

    /// Returns the node's answer, given that of its live roots.
    pub fn finish(mut self, live: Partial) -> Result<Partial, QueryError> {
        let from_catalogs = std::mem::take(&mut self.from_catalogs);
        self.join(live, from_catalogs)
    }

    fn join(&self, mut whole: Partial, others: Vec<Partial>) -> Result<Partial, QueryError> {
        for other in others {
            whole.merge(other, self.plan)?;
        }
        whole.record_root_totals(self.node, &self.roots, self.plan);
        Ok(whole)
    }
}
