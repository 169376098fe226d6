//! Holds what the plans of one load share, and runs a plan over a selection of files.

use std::sync::Arc;

use anyhow::Result;
use jiff::ZonedDateTime;
use tokio_util::sync::CancellationToken;

use super::plans::restrict_to_selection;
use super::runner::PlanRunner;
use super::tree_cache::TreeCache;
use crate::frontend::cli::browse::listing::Listing;
use crate::frontend::cli::browse::place::Selection;
use crate::frontend::cli::browse::settings::LoadOptions;
use crate::query::{Answer, Plan};

pub struct LoadJob {
    pub runner: Arc<PlanRunner>,
    pub tree_cache: Arc<TreeCache>,
    pub options: LoadOptions,
    pub now: ZonedDateTime,
    pub cancellation: CancellationToken,
    /// Puts a listing on the screen while the load goes on.
    pub show_estimate: Box<dyn Fn(Listing) + Send + Sync>,
}

impl LoadJob {
    /// Runs a plan over the selection, and returns its answer.
    pub fn run(&self, plan: Plan, selection: &Selection) -> Result<Answer> {
        self.run_passing_on_estimates(plan, selection, &|_| {})
    }

    /// Runs a plan over the selection, and shows the listing of each running estimate.
    pub fn run_showing_estimates(
        &self,
        mut plan: Plan,
        selection: &Selection,
        to_listing: &dyn Fn(&Answer) -> Listing,
    ) -> Result<Answer> {
        plan.budget.wants_running_estimates = plan.supports_running_estimates();
        plan.budget.sampling.seed = rand::random();
        let show = |estimate: Answer| (self.show_estimate)(to_listing(&estimate));
        self.run_passing_on_estimates(plan, selection, &show)
    }

    /// Loads a screen that takes one plan, and shows running estimates meanwhile.
    pub fn load_listing(
        &self,
        plan: Plan,
        selection: &Selection,
        to_listing: &dyn Fn(&Answer) -> Listing,
    ) -> Result<Listing> {
        let answer = self.run_showing_estimates(plan, selection, to_listing)?;
        Ok(to_listing(&answer))
    }

    fn run_passing_on_estimates(
        &self,
        mut plan: Plan,
        selection: &Selection,
        on_estimate: &dyn Fn(Answer),
    ) -> Result<Answer> {
        restrict_to_selection(&mut plan, selection)?;
        self.runner.run(plan, &selection.nodes, &self.cancellation, on_estimate)
    }
}
