//! How much work a query may do, and how it samples when that is not enough.

use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Budget {
    /// Answer by then, with whatever has been read.
    pub timeout: Option<Duration>,
    pub sampling: Sampling,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sampling {
    pub method: Method,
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Reads everything, unless a limit stops it.
    Adaptive,
    /// The paper's FS_Agg.
    BreadthFirst,
    /// The paper's FS_Agg_Basic.
    Descent,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            method: Method::Adaptive,
            seed: 0,
            confidence: 0.95,
            crawled_levels: 4,
            selection: 0.5,
            min_selected: 3,
            descents: 1000,
        }
    }
}

impl Budget {
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);
    pub const MAX_DESCENTS: u32 = 1_000_000;

    pub fn check(&self) -> Result<(), String> {
        let Sampling { confidence, selection, min_selected, descents, .. } = self.sampling;
        if self.timeout.is_some_and(|timeout| timeout > Self::MAX_TIMEOUT) {
            Err("the timeout must be at most a year".into())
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
