//! Scores how much one row matters to a query, so that sampling can favour the places where such
//! rows are. For `SUM(size)`, for example, a file's score is its size.

use crate::query::{AggregateFunction, AttributeMask, Entry, EvalInput, Expr, Plan};

const NANOS_PER_DAY: f64 = 86_400e9;

/// The rule by which the rows of one plan are scored.
pub struct RowImportanceScorer {
    scoring_rule: ScoringRule,
    /// Whether the query looks for the highest-scoring rows, rather than for a total.
    pub seeks_top_rows: bool,
    /// The scale below which differences between scores do not matter, such as 1 KiB for sizes.
    pub min_significant_score: f64,
}

enum ScoringRule {
    /// Every row scores 1, as for `COUNT(*)`.
    Uniform,
    /// A row scores the absolute value of the expression.
    Magnitude(Expr),
    /// A row scores 1 if the expression equals `target`, and less for each `step` of distance.
    NearnessToTarget { expr: Expr, target: f64, step: f64 },
}

/// The expression by which a plan ranks rows, through `ORDER BY`, `MAX` or `MIN`.
struct Ranking<'a> {
    expr: &'a Expr,
    is_descending: bool,
}

impl RowImportanceScorer {
    pub fn for_plan(plan: &Plan) -> Self {
        let summed = summed_expr(plan);
        let ranking = Ranking::of_plan(plan);
        let seeks_extremes = summed.is_none() && ranking.is_some();
        let measure = match (summed, ranking) {
            (Some(expr), _) => ScoringRule::Magnitude(expr.clone()),
            (None, Some(ranking)) => ranking.to_scoring_rule(),
            (None, None) => ScoringRule::Uniform,
        };
        let score_unit = match &measure {
            ScoringRule::Magnitude(expr) if depends_on_size(expr) => 1024.0,
            ScoringRule::NearnessToTarget { .. } => 1e-5,
            _ => 0.1,
        };
        Self {
            scoring_rule: measure,
            seeks_top_rows: seeks_extremes,
            min_significant_score: score_unit,
        }
    }

    /// Returns the row's score, which is never negative.
    pub fn score(&self, row: &Entry<'_>) -> f64 {
        let evaluate = |expr: &Expr| expr.eval(EvalInput::Entry(row)).as_f64();
        match &self.scoring_rule {
            ScoringRule::Uniform => 1.0,
            ScoringRule::Magnitude(expr) => {
                evaluate(expr).map_or(1.0, |value| value.abs().min(1e30))
            }
            ScoringRule::NearnessToTarget { expr, target, step } => {
                let Some(value) = evaluate(expr) else { return 0.0 };
                1.0 / (1.0 + (target - value).abs() / step)
            }
        }
    }
}

impl<'a> Ranking<'a> {
    fn of_plan(plan: &'a Plan) -> Option<Self> {
        if plan.grouping.is_none()
            && let Some(key) = plan.sort_keys.first()
        {
            return Some(Self { expr: &key.expr, is_descending: key.descending });
        }
        let [aggregate] = plan.aggregates() else { return None };
        let is_descending = match aggregate.function {
            AggregateFunction::Max => true,
            AggregateFunction::Min => false,
            _ => return None,
        };
        Some(Self { expr: &aggregate.argument, is_descending })
    }

    fn to_scoring_rule(&self) -> ScoringRule {
        let expr = self.expr.clone();
        match (self.is_descending, depends_on_time(&expr)) {
            (true, true) => {
                ScoringRule::NearnessToTarget { expr, target: next_midnight(), step: NANOS_PER_DAY }
            }
            (true, false) => ScoringRule::Magnitude(expr),
            (false, true) => {
                ScoringRule::NearnessToTarget { expr, target: 0.0, step: NANOS_PER_DAY }
            }
            (false, false) => ScoringRule::NearnessToTarget { expr, target: 0.0, step: 1.0 },
        }
    }
}

/// Returns the argument of the plan's first sum or average over an attribute other than a time.
fn summed_expr(plan: &Plan) -> Option<&Expr> {
    use AggregateFunction::{Avg, Sum, SumCountingHardLinksOnce};

    let summed = plan.aggregates().iter().find(|aggregate| {
        matches!(aggregate.function, Sum | SumCountingHardLinksOnce | Avg)
            && !aggregate.argument.required_attributes().is_empty()
            && !depends_on_time(&aggregate.argument)
    });
    summed.map(|aggregate| &aggregate.argument)
}

fn depends_on_time(expr: &Expr) -> bool {
    let times = [AttributeMask::MTIME, AttributeMask::CTIME, AttributeMask::ATIME];
    times.iter().any(|&time| expr.required_attributes().contains(time))
}

fn depends_on_size(expr: &Expr) -> bool {
    let attributes = expr.required_attributes();
    attributes.contains(AttributeMask::SIZE) || attributes.contains(AttributeMask::ALLOCATED)
}

/// Returns the next midnight UTC in nanoseconds. It stands in for the current time, and stays the
/// same for a day so that a seed repeats its sample.
fn next_midnight() -> f64 {
    (jiff::Timestamp::now().as_nanosecond() as f64 / NANOS_PER_DAY).ceil() * NANOS_PER_DAY
}
