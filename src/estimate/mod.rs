//! Glance: answers from a sample of the directories.
//!
//! From Huang, Zhang, Wang, Das and Szalay, "Just-in-Time Analytics on Large File Systems"
//! (FAST 2011). Every method returns what it saw, exactly, and a guess at the rest.

mod breadth_first;
mod census;
mod descent;
mod moments;

use std::sync::Arc;

use crate::query::{Method, Partial, QueryError};
use crate::tree::{self, Control, Survey, Tree};

/// Runs a survey by the method that its plan names.
pub fn run<T: Tree>(
    survey: &Arc<Survey<T>>,
    control: &mut Control<'_>,
) -> Result<Partial, QueryError> {
    match survey.plan.budget.sampling.method {
        Method::Adaptive => tree::walk(survey, control),
        Method::BreadthFirst => breadth_first::run(census::Census::new(survey, control)),
        Method::Descent => descent::run(census::Census::new(survey, control)),
    }
}
