//! Runs queries over an in-memory copy of a directory tree, for the tests and the benchmark of the
//! sampling methods.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::engine::sampling;
use crate::engine::walk::{self, InMemoryTree, PathRequest, WalkContext, WalkControl};
use crate::frontend::cli;
use crate::query::{Answer, meets_error_target};

/// An in-memory tree that answers queries with the same walk and sampling code as a node.
pub struct SamplingHarness(InMemoryTree);

/// The answer to one run of a query, and what it cost.
pub struct SampledQueryResult {
    pub rows: Vec<Vec<EstimatedValue>>,
    pub exact: bool,
    pub dirs_read: u64,
    pub files_statted: u64,
}

/// One cell of an answer, with its confidence interval.
#[derive(Clone, Debug, PartialEq)]
pub struct EstimatedValue {
    pub cell_text: Vec<u8>,
    pub value: f64,
    /// The lower end of the interval. Both ends equal `value` if the cell is exact.
    pub low: f64,
    /// The upper end of the interval, which is infinite if the sample gives no upper bound.
    pub high: f64,
}

impl SamplingHarness {
    /// Copies the tree beneath `dir` into memory.
    pub fn load(dir: &Path) -> Result<Self> {
        let request = PathRequest { path: walk::to_absolute_path(dir)?, ..PathRequest::default() };
        let located = walk::locate_start_dirs(&[request], &[], &[], None)?;
        let start = located.start_dirs.first().context("no such directory")?;
        Ok(Self(InMemoryTree::load(start)?))
    }

    /// Runs the query that these command-line arguments describe. They must not include a path.
    pub fn run_query(&self, args: &[&str]) -> Result<SampledQueryResult> {
        let plan = Arc::new(cli::plan_from_args(args)?);
        let located = self.0.to_located_paths();
        let context = WalkContext::new(self.0.clone(), plan.clone(), "lab", located, Vec::new());
        let mut control = WalkControl {
            deadline: None,
            is_stopped: &|| false,
            emit_rows: &mut drop,
            on_running_estimate: &mut |partial| !meets_error_target(&partial, &plan),
        };
        let partial = sampling::walk_or_sample(&Arc::new(context), &mut control)?;
        let answer = Answer::new(partial, &plan)?;

        let mut rows = Vec::new();
        for row in &answer.rows {
            let mut values = Vec::new();
            for (column, cell) in row.cells.iter().enumerate() {
                let text = cell.as_text().unwrap_or_default().into();
                let value = cell.as_f64().unwrap_or(0.0);
                let interval = row.confidence_intervals.get(column).and_then(Option::as_ref);
                let (low, high) = interval.map_or((value, value), |interval| interval.bounds());
                values.push(EstimatedValue { cell_text: text, value, low, high });
            }
            rows.push(values);
        }
        Ok(SampledQueryResult {
            rows,
            exact: answer.is_exact,
            dirs_read: answer.cost.dirs_read,
            files_statted: answer.cost.files_statted,
        })
    }
}
