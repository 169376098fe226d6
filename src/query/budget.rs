//! How much work a query may do, and how it samples when that is not enough.

use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Budget {
    /// Answer by then, with whatever has been read.
    pub timeout: Option<Duration>,
    /// Stop once every interval of the merged answer is within this share of its estimate.
    pub error: Option<f64>,
    /// On each node.
    pub max_dirs: Option<u64>,
    pub max_stats: Option<u64>,
    /// A catalog that is older than this is not answered from.
    pub max_age: Option<Duration>,
    /// Whether someone wants to see estimates on the way.
    pub wants_progress: bool,
    pub sampling: SamplingOptions,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SamplingOptions {
    pub method: SamplingMethod,
    pub seed: u64,
    /// How often an interval should hold the truth, between 0 and 1.
    pub confidence: f64,
    /// The levels that breadth-first reads whole (the paper's h).
    pub crawled_levels: u32,
    /// The share of each directory's subdirectories that breadth-first reads below those (p_sel).
    pub selection: f64,
    /// The fewest subdirectories that it reads in a directory that has that many (s_min).
    pub min_selected: u32,
    /// How many random descents to make.
    pub descents: u32,
    /// By how much a subtree's best row may exceed the best that was sampled in it (γ).
    pub pruning_ratio: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SamplingMethod {
    /// Reads everything, unless a limit stops it.
    Adaptive,
    /// The paper's FS_Agg.
    BreadthFirst,
    /// The paper's FS_Agg_Basic.
    Descent,
}

impl Default for SamplingOptions {
    fn default() -> Self {
        Self {
            method: SamplingMethod::Adaptive,
            seed: 0,
            confidence: 0.95,
            crawled_levels: 4,
            selection: 0.5,
            min_selected: 3,
            descents: 1000,
            pruning_ratio: 5.0,
        }
    }
}

impl Budget {
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);
    pub const MAX_DESCENTS: u32 = 1_000_000;

    /// Whether a count is to be kept. The answer then depends on the seed alone, if time allows.
    pub fn has_count_limit(&self) -> bool {
        self.max_dirs.is_some() || self.max_stats.is_some()
    }

    pub fn has_only_count_limits(&self) -> bool {
        self.has_count_limit() && self.timeout.is_none() && self.error.is_none()
    }

    pub fn is_limited(&self) -> bool {
        self.has_count_limit() || self.timeout.is_some() || self.error.is_some()
    }

    pub fn validate(&self) -> Result<(), String> {
        let SamplingOptions { confidence, selection, min_selected, descents, .. } = self.sampling;
        if self.timeout.is_some_and(|timeout| timeout > Self::MAX_TIMEOUT) {
            Err("the timeout must be at most a year".into())
        } else if self.error.is_some_and(|error| !(error > 0.0 && error <= 1.0)) {
            Err("the error must be above 0% and at most 100%".into())
        } else if self.error.is_some() && self.sampling.method == SamplingMethod::BreadthFirst {
            Err("breadth-first cannot stop at an error, since it has no estimate until it ends; \
                 use another --method"
                .into())
        } else if self.max_dirs == Some(0) || self.max_stats == Some(0) {
            Err("a limit on directories or attributes must be at least 1".into())
        } else if !(1.0..=1e12).contains(&self.sampling.pruning_ratio) {
            Err("the pruning ratio must be from 1 to 10^12".into())
        } else if !(confidence > 0.0 && confidence < 1.0) {
            Err("the confidence must be above 0% and below 100%".into())
        } else if !(selection > 0.0 && selection <= 1.0) || min_selected == 0 {
            Err("the selection must be above 0% and at most 100%, and its minimum at least 1"
                .into())
        } else if !(1..=Self::MAX_DESCENTS).contains(&descents) {
            Err(format!("the number of descents must be from 1 to {}", Self::MAX_DESCENTS))
        } else {
            Ok(())
        }
    }
}
