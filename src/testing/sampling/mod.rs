//! Queries over a tree in memory, for the tests and the benchmark of the estimators.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::engine::sampling;
use crate::engine::walk::{self, InMemoryTree, PathRequest, WalkContext, WalkControl};
use crate::frontend::cli;
use crate::query::{Answer, Value, meets_error_target};

pub struct SamplingHarness(InMemoryTree);

pub struct SamplingTrial {
    pub rows: Vec<Vec<EstimatedValue>>,
    pub exact: bool,
    pub dirs_read: u64,
    pub files_statted: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct EstimatedValue {
    pub text: Vec<u8>,
    pub value: f64,
    /// Both are the value if it is no estimate, and an open end is infinite.
    pub low: f64,
    pub high: f64,
}

impl SamplingHarness {
    pub fn load(dir: &Path) -> Result<Self> {
        let request = PathRequest { path: walk::to_absolute_path(dir)?, ..PathRequest::default() };
        let located = walk::locate_start_dirs(&[request], &[], &[], None)?;
        Ok(Self(InMemoryTree::load(located.starts.first().context("no such directory")?)?))
    }

    /// Takes the arguments of `glance`, without paths.
    pub fn run_query(&self, args: &[&str]) -> Result<SamplingTrial> {
        let plan = Arc::new(cli::plan_from_args(args)?);
        let survey = WalkContext::new(
            self.0.clone(),
            plan.clone(),
            "lab",
            self.0.to_located_paths(),
            Vec::new(),
        );
        let mut control = WalkControl {
            deadline: None,
            is_stopped: &|| false,
            emit_rows: &mut drop,
            review_estimate: &mut |partial| !meets_error_target(&partial, &plan),
        };
        let Answer { rows, exact, cost, .. } =
            Answer::new(sampling::walk_or_sample(&Arc::new(survey), &mut control)?, &plan)?;
        let rows = rows.into_iter().map(|row| {
            let figure = |(at, cell): (usize, &Value<'_>)| {
                let value = cell.as_f64().unwrap_or(0.0);
                let interval = row.intervals.get(at).and_then(Option::as_ref);
                let (low, high) = interval.map_or((value, value), |interval| interval.bounds());
                EstimatedValue { text: cell.as_text().unwrap_or_default().into(), value, low, high }
            };
            row.cells.iter().enumerate().map(figure).collect()
        });
        let (dirs_read, files_statted) = (cost.dirs_read, cost.files_statted);
        Ok(SamplingTrial { rows: rows.collect(), exact, dirs_read, files_statted })
    }
}
