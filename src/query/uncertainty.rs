//! Estimates, with confidence intervals, of what the entries that a sample did not read add to an
//! aggregate.
//!
//! An aggregate is the exact amount that was read plus an estimate for the rest. The estimate has
//! separate lower and upper margins, because file sizes are skewed and so the intervals are
//! asymmetric. Independent estimates merge by adding the squares of their margins on each side (the
//! method of variance estimates recovery), which is associative.

use statrs::distribution::{ContinuousCDF, Normal};

/// Returns the half-width, in standard deviations, of a two-sided normal interval at the given
/// confidence level.
pub fn z_score_for_confidence(confidence: f64) -> f64 {
    Normal::standard().inverse_cdf(0.5 + confidence / 2.0)
}

/// An estimated amount with an asymmetric confidence interval.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct IntervalEstimate {
    pub mean: f64,
    /// How far the confidence interval extends below the mean, at the plan's confidence level. It
    /// is infinite if there is no bound.
    pub lower_margin: f64,
    /// How far the confidence interval extends above the mean.
    pub upper_margin: f64,
}

impl IntervalEstimate {
    /// The estimate of an amount about which nothing is known.
    pub const UNKNOWN: Self =
        Self { mean: 0.0, lower_margin: f64::INFINITY, upper_margin: f64::INFINITY };

    pub fn has_zero_margins(&self) -> bool {
        self.lower_margin == 0.0 && self.upper_margin == 0.0
    }

    pub fn merge(&mut self, other: &Self) {
        self.mean += other.mean;
        self.lower_margin = self.lower_margin.hypot(other.lower_margin);
        self.upper_margin = self.upper_margin.hypot(other.upper_margin);
    }

    /// Returns the average of the lower and upper margins.
    pub fn average_of_margins(&self) -> f64 {
        self.lower_margin.midpoint(self.upper_margin)
    }
}

/// An estimate of what the unread entries add to one aggregate of one group.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UnreadEntriesEstimate {
    pub sum: IntervalEstimate,
    pub count: IntervalEstimate,
    /// The covariance of the sum and the count, on the scale of a squared margin. The interval of
    /// `AVG` needs it.
    pub covariance: f64,
}

impl UnreadEntriesEstimate {
    pub const UNKNOWN: Self =
        Self { sum: IntervalEstimate::UNKNOWN, count: IntervalEstimate::UNKNOWN, covariance: 0.0 };

    pub fn merge(&mut self, other: &Self) {
        self.sum.merge(&other.sum);
        self.count.merge(&other.count);
        self.covariance += other.covariance;
    }

    /// Returns the confidence interval of `sum / count`, given the estimated totals. By Fieller's
    /// theorem, it is the set of ratios `r` for which the interval of `sum - r × count` contains
    /// zero.
    pub fn average_confidence_bounds(&self, sum: f64, count: f64) -> (f64, f64) {
        let correlation =
            self.covariance / (self.sum.average_of_margins() * self.count.average_of_margins());
        let correlation = if correlation.is_finite() { correlation.clamp(-1.0, 1.0) } else { 0.0 };
        // The ends are the roots of a·r² - 2b·r + c = 0. `side` is -1 for the lower root and 1 for the upper.
        let root = |sum_margin: f64, count_margin: f64, side: f64| {
            let a = count * count - count_margin * count_margin;
            let b = sum * count - correlation * sum_margin * count_margin;
            let c = sum * sum - sum_margin * sum_margin;
            // The lower root is written in a form that is also valid when `a` is zero or negative,
            // so that only the upper end is then unbounded.
            let discriminant = (b * b - a * c).max(0.0).sqrt();
            let bound = if side < 0.0 { c / (b + discriminant) } else { (b + discriminant) / a };
            if bound.is_finite() && (a > 0.0 || (side < 0.0 && c > 0.0)) {
                bound
            } else {
                side * f64::INFINITY
            }
        };
        let ratio = sum / count;
        let low = root(self.sum.lower_margin, self.count.upper_margin, -1.0);
        let high = root(self.sum.upper_margin, self.count.lower_margin, 1.0);
        (low.min(ratio), high.max(ratio))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asymmetric_estimates_merge_each_margin_separately() {
        let mut estimate = IntervalEstimate { mean: 10.0, lower_margin: 3.0, upper_margin: 5.0 };
        estimate.merge(&IntervalEstimate { mean: 1.0, lower_margin: 4.0, upper_margin: 12.0 });
        assert_eq!(
            estimate,
            IntervalEstimate { mean: 11.0, lower_margin: 5.0, upper_margin: 13.0 }
        );

        estimate.merge(&IntervalEstimate {
            mean: 0.0,
            lower_margin: 0.0,
            upper_margin: f64::INFINITY,
        });
        assert_eq!(
            estimate,
            IntervalEstimate { mean: 11.0, lower_margin: 5.0, upper_margin: f64::INFINITY }
        );
    }

    #[test]
    fn a_ratio_over_a_certain_count_has_the_interval_of_its_sum() {
        let unread = UnreadEntriesEstimate {
            sum: IntervalEstimate { mean: 0.0, lower_margin: 100.0, upper_margin: 300.0 },
            ..UnreadEntriesEstimate::default()
        };
        assert_eq!(unread.average_confidence_bounds(1000.0, 10.0), (90.0, 130.0));
    }

    #[test]
    fn a_sum_that_moves_with_its_count_leaves_the_ratio_certain() {
        let estimate =
            |margin| IntervalEstimate { mean: 0.0, lower_margin: margin, upper_margin: margin };
        let unread =
            UnreadEntriesEstimate { sum: estimate(200.0), count: estimate(2.0), covariance: 400.0 };
        assert_eq!(unread.average_confidence_bounds(1000.0, 10.0), (100.0, 100.0));
    }
}
