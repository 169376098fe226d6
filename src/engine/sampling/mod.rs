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

pub use guided::{Memory, Remembered, guided, is_worth_guiding};

use super::walk::{self, Control, Survey, Tree};
use crate::query::{Method, Partial, QueryError};

/// Runs a survey by the method that its plan names.
pub fn run<T: Tree>(
    survey: &Arc<Survey<T>>,
    control: &mut Control<'_>,
) -> Result<Partial, QueryError> {
    let (plan, budget) = (&survey.plan, &survey.plan.budget);
    // Rows that stream need no estimate, and a walk finds more of them in the time.
    let is_sampled = budget.is_counted()
        || !plan.streams() && (budget.timeout.is_some() || budget.is_watched)
        || plan.is_judged();
    match budget.sampling.method {
        Method::Adaptive if is_sampled => adaptive::run(survey, control),
        Method::Adaptive => walk::walk(survey, control),
        Method::BreadthFirst => breadth_first::run(exact_totals::Census::new(survey, control)),
        Method::Descent => descent::run(exact_totals::Census::new(survey, control)),
    }
}

/// Each node draws from a stream of its own, so that their samples are independent.
fn dice<T>(survey: &Survey<T>) -> Xoshiro256PlusPlus {
    let mut seed = blake3::Hasher::new();
    seed.update(&survey.plan.budget.sampling.seed.to_le_bytes()).update(survey.node.as_bytes());
    Xoshiro256PlusPlus::from_seed(seed.finalize().into())
}
