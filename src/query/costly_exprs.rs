//! Limits the expressions of a plan that take much memory or time to prepare: regular expressions,
//! and functions that carry a time zone.

use super::{Expr, LocalTimeFunction, RegexPattern};

/// The reason that a plan has too many costly expressions.
#[derive(Debug, thiserror::Error)]
pub enum CostlyExprError {
    #[error(
        "a query has at most {} regular expressions; join some of them with |",
        RegexPattern::MAX_PER_PLAN
    )]
    TooManyRegexes,
    #[error(
        "a query calls date_trunc, or joins a time with ||, at most {} times; shorten it",
        LocalTimeFunction::MAX_PER_PLAN
    )]
    TooManyLocalTimeFunctions,
}

/// Counts the costly expressions of one plan. Whoever builds a plan counts each before preparing
/// it, so that a plan with too many is refused quickly.
#[derive(Clone, Copy, Default)]
pub struct CostlyExprCounter {
    regex_count: usize,
    local_time_function_count: usize,
}

impl CostlyExprCounter {
    pub fn count_regex(&mut self) -> Result<(), CostlyExprError> {
        self.regex_count += 1;
        if self.regex_count > RegexPattern::MAX_PER_PLAN {
            return Err(CostlyExprError::TooManyRegexes);
        }
        Ok(())
    }

    pub fn count_local_time_function(&mut self) -> Result<(), CostlyExprError> {
        self.local_time_function_count += 1;
        if self.local_time_function_count > LocalTimeFunction::MAX_PER_PLAN {
            return Err(CostlyExprError::TooManyLocalTimeFunctions);
        }
        Ok(())
    }

    /// Counts every costly expression within `expr`.
    pub fn count_all_in(&mut self, expr: &Expr) -> Result<(), CostlyExprError> {
        match expr {
            Expr::MatchesRegex(..) => self.count_regex()?,
            Expr::LocalTime(..) => self.count_local_time_function()?,
            _ => {}
        }
        expr.arguments().iter().try_for_each(|argument| self.count_all_in(argument))
    }
}
