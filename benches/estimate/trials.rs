//! Runs one query with many seeds, and scores the estimates against the exact answer.

use std::fmt;

use glance::testing::{EstimatedValue, SampledQueryResult, SamplingHarness};

use crate::measure::median;

/// A tree in memory, and the number of seeds with which each query is run on it.
pub struct TrialRunner {
    harness: SamplingHarness,
    seed_count: u64,
    pub file_count: u64,
    pub dir_count: u64,
}

/// The accuracy and cost of one method over many seeds. Every field but `width` is a fraction, and
/// a field that does not apply is NaN.
pub struct AccuracyAndCost {
    /// The median relative error or, for a top list, the median fraction of the list that was
    /// missed.
    pub median_relative_error: f64,
    /// The 90th percentile of the same error.
    pub error_p90: f64,
    /// The fraction of the intervals that contain the true value.
    pub interval_coverage: f64,
    /// The fraction of the intervals that have no upper end.
    pub unbounded_interval_fraction: f64,
    /// The median width of the intervals, divided by the spread of the middle 95% of the estimates.
    pub interval_width_to_spread_ratio: f64,
    /// The median fraction of the tree's directories that were read.
    pub dirs_read_fraction: f64,
    /// The median number of `stat` calls, divided by the number of files in the tree.
    pub stat_calls_per_file: f64,
}

impl AccuracyAndCost {
    pub const HEADINGS: [&str; 7] = [
        "median error",
        "90th percentile",
        "coverage",
        "open above",
        "width / spread",
        "dirs read",
        "attributes / files",
    ];
}

impl fmt::Display for AccuracyAndCost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = |fraction: f64| format!("{:.1}%", 100.0 * fraction).replace("NaN%", "-");
        let width = if self.interval_width_to_spread_ratio.is_finite() {
            format!("{:.2}", self.interval_width_to_spread_ratio)
        } else {
            "-".into()
        };
        let columns = [
            percent(self.median_relative_error),
            percent(self.error_p90),
            percent(self.interval_coverage),
            percent(self.unbounded_interval_fraction),
            width,
            percent(self.dirs_read_fraction),
            percent(self.stat_calls_per_file),
        ];
        write!(out, "{}", columns.join(" | "))
    }
}

fn quantile(values: impl Iterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

impl TrialRunner {
    pub fn new(harness: SamplingHarness, seeds: u64) -> Self {
        let count = |table: &str| {
            let sql = format!("SELECT COUNT(*) FROM {table}");
            harness.run_query(&["query", &sql]).unwrap().rows[0][0].value as u64
        };
        Self { file_count: count("files"), dir_count: count("dirs"), harness, seed_count: seeds }
    }

    /// Runs a query once with each seed, on all cores.
    pub fn run_trials(&self, sql: &str, flags: &[String]) -> Vec<SampledQueryResult> {
        let trial = |seed: u64| {
            let seed = format!("--seed={seed}");
            let args = ["query", sql, &seed].into_iter().chain(flags.iter().map(String::as_str));
            self.harness.run_query(&args.collect::<Vec<_>>()).unwrap()
        };
        // If `--max-stats` covers the whole tree, the answer is exact and the same for every seed.
        let first = trial(0);
        if first.exact && flags[0].starts_with("--max-stats") {
            return vec![first];
        }
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            let mut workers = Vec::new();
            for first_seed in 0..threads as u64 {
                let seeds = (first_seed..self.seed_count).step_by(threads);
                workers.push(scope.spawn(move || seeds.map(trial).collect::<Vec<_>>()));
            }
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        })
    }

    fn score_error_and_cost(
        &self,
        trials: &[SampledQueryResult],
        errors: Vec<f64>,
    ) -> AccuracyAndCost {
        let cost = |part: fn(&SampledQueryResult) -> u64| {
            median(trials.iter().map(|trial| part(trial) as f64).collect())
        };
        AccuracyAndCost {
            error_p90: quantile(errors.iter().copied(), 0.9),
            median_relative_error: median(errors),
            interval_coverage: f64::NAN,
            unbounded_interval_fraction: f64::NAN,
            interval_width_to_spread_ratio: f64::NAN,
            dirs_read_fraction: cost(|trial| trial.dirs_read) / self.dir_count as f64,
            stat_calls_per_file: cost(|trial| trial.files_statted) / self.file_count as f64,
        }
    }

    /// Scores the estimates of one column of a query that has a single row.
    pub fn score_aggregate(
        &self,
        sql: &str,
        column: usize,
        trials: &[SampledQueryResult],
    ) -> AccuracyAndCost {
        let truth = self.harness.run_query(&["query", sql]).unwrap().rows[0][column].value;
        let estimates = || trials.iter().map(|trial| &trial.rows[0][column]);
        let fraction = |test: &dyn Fn(&&EstimatedValue) -> bool| {
            estimates().filter(test).count() as f64 / trials.len() as f64
        };
        let [least, most] = [0.025, 0.975]
            .map(|fraction| quantile(estimates().map(|estimate| estimate.value), fraction));
        let median_width =
            median(estimates().map(|estimate| estimate.high - estimate.low).collect());
        let errors = estimates().map(|estimate| (estimate.value / truth - 1.0).abs()).collect();
        AccuracyAndCost {
            interval_coverage: fraction(&|estimate| {
                (estimate.low..=estimate.high).contains(&truth)
            }),
            unbounded_interval_fraction: fraction(&|estimate| estimate.high.is_infinite()),
            interval_width_to_spread_ratio: median_width / (most - least),
            ..self.score_error_and_cost(trials, errors)
        }
    }

    /// Scores a top list whose rows are a path and a size. Any file as large as the last one of the
    /// true list counts as found.
    pub fn score_top_list(&self, sql: &str, trials: &[SampledQueryResult]) -> AccuracyAndCost {
        let truth = self.harness.run_query(&["query", sql]).unwrap().rows;
        let cutoff = truth.last().map_or(0.0, |row| row[1].value);
        let hits = |trial: &SampledQueryResult| {
            trial.rows.iter().filter(|row| row[1].value >= cutoff).count()
        };
        let missed = trials.iter().map(|trial| 1.0 - hits(trial) as f64 / truth.len() as f64);
        self.score_error_and_cost(trials, missed.collect())
    }
}
