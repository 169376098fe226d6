//! Estimates the answer to a plan from a random sample of the directory tree, when a limit on time
//! or on reads does not allow a full walk.
//!
//! Every method returns the exact totals of what it read, and for each aggregate an estimate of the
//! unread rest with a confidence interval. All of them rest on the Horvitz-Thompson estimator: a
//! directory or file that had the *inclusion probability* `p` of being read counts `1 / p` times,
//! which makes the estimated total unbiased whatever the probabilities are. The methods differ in
//! how they choose those probabilities:
//!
//! | module | method |
//! | --- | --- |
//! | [`adaptive`] | The default. It samples in rounds, and steers each by what the last ones found. |
//! | [`baseline`] | With an out-of-date catalog, it samples only the changes since that catalog. |
//! | [`breadth_first`] | The paper's `FS_Agg`. It samples the tree level by level. |
//! | [`descent`] | The paper's `FS_Agg_Basic`. It averages random paths from the top to a leaf. |
//! | [`top_k`] | The paper's `FS_TopK`. It prunes the search for a top list with a sample. |
//!
//! The paper is Huang, Zhang, Wang, Das and Szalay, "Just-in-Time Analytics on Large File Systems"
//! (FAST 2011), which describes the system called Glance.

mod adaptive;
mod baseline;
mod breadth_first;
mod descent;
mod exact_totals;
mod importance;
mod moments;
mod seed;
mod top_k;
mod whole_dir_job;

use std::sync::Arc;

pub use baseline::{BaselineDir, SamplingBaseline, estimate_from_baseline, is_baseline_useful};
use exact_totals::SampledDirReader;

use crate::engine::walk::{self, FileTree, WalkContext, WalkControl};
use crate::query::{PartialResult, Plan, QueryError, SamplingMethod};

/// Answers the plan of `context` with the sampling method that it names, or with a full walk if it
/// has no use for an estimate.
pub fn walk_or_sample<T: FileTree>(
    context: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<PartialResult, QueryError> {
    let plan = &context.plan;
    match plan.budget.sampling.method {
        SamplingMethod::Adaptive if needs_estimate(plan) => adaptive::run(context, control),
        SamplingMethod::Adaptive => walk::run_full_walk(context, control),
        SamplingMethod::BreadthFirst => breadth_first::run(SampledDirReader::new(context, control)),
        SamplingMethod::Descent => descent::run(SampledDirReader::new(context, control)),
    }
}

/// Returns whether the plan may be stopped, or shown, before the whole tree has been read.
fn needs_estimate(plan: &Plan) -> bool {
    let budget = &plan.budget;
    if budget.has_dir_or_stat_limit() || plan.has_error_target() {
        return true;
    }
    // Streamed rows need no estimate, and a plain walk finds more of them in the same time.
    !plan.is_streaming() && (budget.timeout.is_some() || budget.wants_running_estimates)
}
