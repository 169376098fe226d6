//! Checks the limits and invariants of a plan that the rest of the program relies on.

use super::budget::BudgetError;
use super::costly_exprs::{CostlyExprCounter, CostlyExprError};
use super::{AggregateFunction, Plan, Source, shorthand};
use crate::base::path;

/// The reason that a plan cannot be run.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error("a query takes at most {} paths; name their parent instead", Plan::MAX_PATHS)]
    TooManyPaths,
    #[error(
        "a query takes at most {} exclusions; join some with wildcards",
        Plan::MAX_EXCLUDED_GLOBS
    )]
    TooManyExclusions,
    #[error("a path is not absolute and normal")]
    PathNotNormalized,
    #[error("a query has from 1 to {} columns, sort keys and aggregates", Plan::MAX_OUTPUTS)]
    ColumnCountOutOfRange,
    #[error("a query has at most {} EXISTS subqueries", Plan::MAX_SUBQUERIES)]
    TooManySubqueries,
    #[error("growth is known only for what du counts")]
    UnsupportedGrowthQuery,
    #[error("only find looks into XML documents")]
    UnsupportedXmlQuery,
    #[error("a plan reads a column that its source does not have")]
    ColumnNotInSchema,
    #[error("only one sum can charge hard links once")]
    SeveralHardLinkSums,
    #[error(transparent)]
    CostlyExprs(#[from] CostlyExprError),
    #[error(transparent)]
    Budget(#[from] BudgetError),
}

impl Plan {
    /// Checks that the plan can be run. Every plan must pass, whether it was compiled here or received from the network.
    pub fn validate(&self) -> Result<(), PlanError> {
        if self.search_paths.len() > Self::MAX_PATHS {
            return Err(PlanError::TooManyPaths);
        }
        if !self.search_paths.iter().all(|query_path| path::is_normalized_absolute(query_path)) {
            return Err(PlanError::PathNotNormalized);
        }
        if self.excluded_globs.len() > Self::MAX_EXCLUDED_GLOBS {
            return Err(PlanError::TooManyExclusions);
        }
        let column_counts =
            [self.output_columns.len(), self.sort_keys.len(), self.aggregates().len()];
        if self.output_columns.is_empty()
            || column_counts.iter().any(|&count| count > Self::MAX_OUTPUTS)
        {
            return Err(PlanError::ColumnCountOutOfRange);
        }
        if self.subqueries.len() > Self::MAX_SUBQUERIES {
            return Err(PlanError::TooManySubqueries);
        }
        if matches!(self.source, Source::Growth(_)) && shorthand::size_measure_of(self).is_none() {
            return Err(PlanError::UnsupportedGrowthQuery);
        }
        if matches!(self.source, Source::XmlElements(_)) && !shorthand::is_find_plan(self) {
            return Err(PlanError::UnsupportedXmlQuery);
        }
        let columns = [self.source.schema(), self.source.internal_columns()].concat();
        if !self.exprs_including_subqueries().all(|expr| expr.reads_only_columns(&columns)) {
            return Err(PlanError::ColumnNotInSchema);
        }
        let hard_link_sums = self
            .aggregates()
            .iter()
            .filter(|aggregate| aggregate.function == AggregateFunction::SumCountingHardLinksOnce);
        if hard_link_sums.count() > 1 {
            return Err(PlanError::SeveralHardLinkSums);
        }
        let mut costly_exprs = CostlyExprCounter::default();
        let having = self.grouping.iter().flat_map(|grouping| &grouping.having);
        for expr in self.exprs_including_subqueries().chain(having) {
            costly_exprs.count_all_in(expr)?;
        }
        Ok(self.budget.validate()?)
    }
}
