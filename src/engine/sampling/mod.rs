//! Glance: answers from a sample of the directories.
//!
//! From Huang, Zhang, Wang, Das and Szalay, "Just-in-Time Analytics on Large File Systems"
//! (FAST 2011). Every method returns what it saw, exactly, and a guess at the rest.

mod adaptive;
mod breadth_first;
mod descent;
mod exact_totals;
mod guided;
mod interest;
mod moments;
mod top_k;

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

pub use guided::{BaselineDir, SamplingBaseline, estimate_from_baseline, is_baseline_useful};

use super::walk::{self, FileTree, WalkContext, WalkControl};
use crate::query::{Partial, QueryError, SamplingMethod};

/// Runs a survey by the method that its plan names.
pub fn walk_or_sample<T: FileTree>(
    survey: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Partial, QueryError> {
    let (plan, budget) = (&survey.plan, &survey.plan.budget);
    // Rows that stream need no estimate, and a walk finds more of them in the time.
    let is_sampled = budget.has_count_limit()
        || !plan.is_streaming() && (budget.timeout.is_some() || budget.wants_progress)
        || plan.has_error_target();
    match budget.sampling.method {
        SamplingMethod::Adaptive if is_sampled => adaptive::run(survey, control),
        SamplingMethod::Adaptive => walk::run_full_walk(survey, control),
        SamplingMethod::BreadthFirst => {
            breadth_first::run(exact_totals::Census::new(survey, control))
        }
        SamplingMethod::Descent => descent::run(exact_totals::Census::new(survey, control)),
    }
}

/// Each node draws from a stream of its own, so that their samples are independent.
fn dice<T>(survey: &WalkContext<T>) -> Xoshiro256PlusPlus {
    let mut seed = blake3::Hasher::new();
    seed.update(&survey.plan.budget.sampling.seed.to_le_bytes()).update(survey.node.as_bytes());
    Xoshiro256PlusPlus::from_seed(seed.finalize().into())
}
