//! Queries over a tree in memory, for the tests and the benchmark of the estimators.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::engine::sampling;
use crate::engine::walk::{self, Control, Memory, Request, Survey};
use crate::frontend::cli;
use crate::query::{Answer, Value, is_tight};

pub struct Lab(Memory);

pub struct Trial {
    pub rows: Vec<Vec<Figure>>,
    pub exact: bool,
    pub dirs_read: u64,
    pub files_statted: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    pub text: Vec<u8>,
    pub value: f64,
    /// Both are the value if it is no estimate, and an open end is infinite.
    pub low: f64,
    pub high: f64,
}

impl Lab {
    pub fn load(dir: &Path) -> Result<Self> {
        let request = Request { path: walk::absolute(dir)?, ..Request::default() };
        let located = walk::locate(&[request], &[], &[], None)?;
        Ok(Self(Memory::load(located.starts.first().context("no such directory")?)?))
    }

    /// Takes the arguments of `glance`, without paths.
    pub fn ask(&self, args: &[&str]) -> Result<Trial> {
        let plan = Arc::new(cli::plan(args)?);
        let survey = Survey::new(self.0.clone(), plan.clone(), "lab", self.0.located(), Vec::new());
        let mut control = Control {
            deadline: None,
            is_stopped: &|| false,
            emit: &mut drop,
            review: &mut |partial| !is_tight(&partial, &plan),
        };
        let Answer { rows, exact, cost, .. } =
            Answer::new(sampling::run(&Arc::new(survey), &mut control)?, &plan)?;
        let rows = rows.into_iter().map(|row| {
            let figure = |(at, cell): (usize, &Value<'_>)| {
                let value = cell.as_f64().unwrap_or(0.0);
                let interval = row.intervals.get(at).and_then(Option::as_ref);
                let (low, high) = interval.map_or((value, value), |interval| interval.ends());
                Figure { text: cell.as_text().unwrap_or_default().into(), value, low, high }
            };
            row.cells.iter().enumerate().map(figure).collect()
        });
        let (dirs_read, files_statted) = (cost.dirs_read, cost.files_statted);
        Ok(Trial { rows: rows.collect(), exact, dirs_read, files_statted })
    }
}
