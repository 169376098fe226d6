//! Runs one query with many seeds, and scores the estimates against the exact answer.

use std::fmt;

use glance::testing::{EstimatedValue, SamplingHarness, SamplingTrial};

use crate::measure::median;

/// A tree in memory, and the number of seeds with which each query is run on it.
pub struct Bench {
    harness: SamplingHarness,
    seeds: u64,
    pub files: u64,
    pub dirs: u64,
}

/// The accuracy and cost of one method over many seeds. Every field but `width` is a fraction, and
/// a field that does not apply is NaN.
pub struct Score {
    /// The median relative error or, for a top list, the median fraction of the list that was
    /// missed.
    pub error: f64,
    /// The 90th percentile of the same error.
    pub error_p90: f64,
    /// The fraction of the intervals that contain the true value.
    pub coverage: f64,
    /// The fraction of the intervals that have no upper end.
    pub unbounded: f64,
    /// The median width of the intervals, divided by the spread of the middle 95% of the estimates.
    pub width: f64,
    /// The median fraction of the tree's directories that were read.
    pub dirs: f64,
    /// The median number of `stat` calls, divided by the number of files in the tree.
    pub stats: f64,
}

impl Score {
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

impl fmt::Display for Score {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = |fraction: f64| format!("{:.1}%", 100.0 * fraction).replace("NaN%", "-");
        let width = if self.width.is_finite() { format!("{:.2}", self.width) } else { "-".into() };
        let columns = [
            percent(self.error),
            percent(self.error_p90),
            percent(self.coverage),
            percent(self.unbounded),
            width,
            percent(self.dirs),
            percent(self.stats),
        ];
        write!(out, "{}", columns.join(" | "))
    }
}

fn quantile(values: impl Iterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

impl Bench {
    pub fn new(harness: SamplingHarness, seeds: u64) -> Self {
        let count = |table: &str| {
            let sql = format!("SELECT COUNT(*) FROM {table}");
            harness.run_query(&["query", &sql]).unwrap().rows[0][0].value as u64
        };
        Self { files: count("files"), dirs: count("dirs"), harness, seeds }
    }

    /// Runs a query once with each seed, on all cores.
    pub fn run_trials(&self, sql: &str, flags: &[String]) -> Vec<SamplingTrial> {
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
                let seeds = (first_seed..self.seeds).step_by(threads);
                workers.push(scope.spawn(move || seeds.map(trial).collect::<Vec<_>>()));
            }
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        })
    }

    fn score_errors(&self, trials: &[SamplingTrial], errors: Vec<f64>) -> Score {
        let cost = |part: fn(&SamplingTrial) -> u64| {
            median(trials.iter().map(|trial| part(trial) as f64).collect())
        };
        Score {
            error_p90: quantile(errors.iter().copied(), 0.9),
            error: median(errors),
            coverage: f64::NAN,
            unbounded: f64::NAN,
            width: f64::NAN,
            dirs: cost(|trial| trial.dirs_read) / self.dirs as f64,
            stats: cost(|trial| trial.files_statted) / self.files as f64,
        }
    }

    /// Scores the estimates of one column of a query that has a single row.
    pub fn score_aggregate(&self, sql: &str, column: usize, trials: &[SamplingTrial]) -> Score {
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
        Score {
            coverage: fraction(&|estimate| (estimate.low..=estimate.high).contains(&truth)),
            unbounded: fraction(&|estimate| estimate.high.is_infinite()),
            width: median_width / (most - least),
            ..self.score_errors(trials, errors)
        }
    }

    /// Scores a top list whose rows are a path and a size. Any file as large as the last one of the
    /// true list counts as found.
    pub fn score_top_list(&self, sql: &str, trials: &[SamplingTrial]) -> Score {
        let truth = self.harness.run_query(&["query", sql]).unwrap().rows;
        let cutoff = truth.last().map_or(0.0, |row| row[1].value);
        let hits =
            |trial: &SamplingTrial| trial.rows.iter().filter(|row| row[1].value >= cutoff).count();
        let missed = trials.iter().map(|trial| 1.0 - hits(trial) as f64 / truth.len() as f64);
        self.score_errors(trials, missed.collect())
    }
}
