//! The limits on how much work a query may do, and the options for sampling when it cannot read
//! everything.

use std::time::Duration;

/// The limits on a query's time, work and error. The default has no limits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Budget {
    /// The time after which the query answers with whatever it has read.
    pub timeout: Option<Duration>,
    /// The target relative error. Sampling stops once every confidence interval of the merged
    /// answer is within this fraction of its estimate.
    pub target_relative_error: Option<f64>,
    /// The most directories that each node may read.
    pub max_dirs_read: Option<u64>,
    /// The most entries whose attributes each node may fetch.
    pub max_stat_calls: Option<u64>,
    /// The age above which a catalog is too stale to answer the query.
    pub max_catalog_age: Option<Duration>,
    /// Whether the client wants running estimates while the query is in progress.
    pub wants_running_estimates: bool,
    pub sampling: SamplingOptions,
}

/// How a query samples a directory tree. The symbols in brackets are those of "Just-in-Time
/// Analytics on Large File Systems" (Huang et al., FAST 2011).
#[derive(Clone, Debug, PartialEq)]
pub struct SamplingOptions {
    pub method: SamplingMethod,
    pub seed: u64,
    /// The confidence level: the probability, between 0 and 1, that an interval contains the true
    /// value.
    pub confidence: f64,
    /// How many top levels of the tree breadth-first sampling reads in full (h in Huang et al.,
    /// FAST 2011).
    pub fully_read_top_levels: u32,
    /// The fraction of each directory's subdirectories that breadth-first sampling reads below the
    /// fully read levels (p_sel in Huang et al., FAST 2011).
    pub subdir_sample_fraction: f64,
    /// The fewest subdirectories that breadth-first sampling reads in a directory that has that
    /// many (s_min in Huang et al., FAST 2011).
    pub min_sampled_subdirs: u32,
    /// How many random paths from the root down to a leaf directory the descent method samples.
    pub random_descent_count: u32,
    /// In a top-k search, the factor by which a subtree's best row is assumed to exceed, at most,
    /// the best row sampled in it (γ in Huang et al., FAST 2011).
    pub top_k_pruning_ratio: f64,
}

/// The algorithm that chooses which directories a query samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SamplingMethod {
    /// Keeps sampling until it has read everything, or until a limit stops it.
    Adaptive,
    /// Reads the top levels in full and a random subset of each deeper level (FS_Agg in Huang et
    /// al., FAST 2011).
    BreadthFirst,
    /// Follows many random paths from the root down to a leaf directory (FS_Agg_Basic in Huang et
    /// al., FAST 2011).
    Descent,
}

impl Default for SamplingOptions {
    fn default() -> Self {
        Self {
            method: SamplingMethod::Adaptive,
            seed: 0,
            confidence: 0.95,
            fully_read_top_levels: 4,
            subdir_sample_fraction: 0.5,
            min_sampled_subdirs: 3,
            random_descent_count: 1000,
            top_k_pruning_ratio: 5.0,
        }
    }
}

/// The reason that a query's limits or sampling options are invalid.
#[derive(Debug, thiserror::Error)]
pub enum BudgetError {
    #[error("the timeout must be at most a year")]
    TimeoutTooLong,
    #[error("the error must be above 0% and at most 100%")]
    ErrorTargetOutOfRange,
    #[error(
        "breadth-first cannot stop at an error, since it has no estimate until it ends; \
         use another --method"
    )]
    ErrorTargetWithBreadthFirst,
    #[error("a limit on directories or attributes must be at least 1")]
    ZeroCountLimit,
    #[error("the pruning ratio must be from 1 to 10^12")]
    PruningRatioOutOfRange,
    #[error("the confidence must be above 0% and below 100%")]
    ConfidenceOutOfRange,
    #[error("the selection must be above 0% and at most 100%, and its minimum at least 1")]
    SelectionOutOfRange,
    #[error("the number of descents must be from 1 to {}", Budget::MAX_DESCENTS)]
    DescentsOutOfRange,
}

impl Budget {
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);
    pub const MAX_DESCENTS: u32 = 1_000_000;

    /// Returns whether the number of directories or attributes read is limited. Unless time runs
    /// out first, the answer then depends only on the random seed.
    pub fn has_dir_or_stat_limit(&self) -> bool {
        self.max_dirs_read.is_some() || self.max_stat_calls.is_some()
    }

    pub fn has_only_dir_or_stat_limits(&self) -> bool {
        self.has_dir_or_stat_limit()
            && self.timeout.is_none()
            && self.target_relative_error.is_none()
    }

    pub fn is_limited(&self) -> bool {
        self.has_dir_or_stat_limit()
            || self.timeout.is_some()
            || self.target_relative_error.is_some()
    }

    /// Checks that every limit and sampling option is within its allowed range.
    pub fn validate(&self) -> Result<(), BudgetError> {
        let SamplingOptions {
            confidence,
            subdir_sample_fraction: selection,
            min_sampled_subdirs: min_selected,
            random_descent_count: descents,
            ..
        } = self.sampling;
        if self.timeout.is_some_and(|timeout| timeout > Self::MAX_TIMEOUT) {
            Err(BudgetError::TimeoutTooLong)
        } else if self.target_relative_error.is_some_and(|error| !(error > 0.0 && error <= 1.0)) {
            Err(BudgetError::ErrorTargetOutOfRange)
        } else if self.target_relative_error.is_some()
            && self.sampling.method == SamplingMethod::BreadthFirst
        {
            Err(BudgetError::ErrorTargetWithBreadthFirst)
        } else if self.max_dirs_read == Some(0) || self.max_stat_calls == Some(0) {
            Err(BudgetError::ZeroCountLimit)
        } else if !(1.0..=1e12).contains(&self.sampling.top_k_pruning_ratio) {
            Err(BudgetError::PruningRatioOutOfRange)
        } else if !(confidence > 0.0 && confidence < 1.0) {
            Err(BudgetError::ConfidenceOutOfRange)
        } else if !(selection > 0.0 && selection <= 1.0) || min_selected == 0 {
            Err(BudgetError::SelectionOutOfRange)
        } else if !(1..=Self::MAX_DESCENTS).contains(&descents) {
            Err(BudgetError::DescentsOutOfRange)
        } else {
            Ok(())
        }
    }
}
