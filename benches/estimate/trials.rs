//! Runs one query with many seeds, and scores the estimates against the exact answer.

use std::fmt;

use glance::testing::{EstimatedValue, SamplingHarness, SamplingTrial};

use crate::measure::median;

pub struct Bench {
    lab: SamplingHarness,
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
    pub worst: f64,
    pub coverage: f64,
    pub open: f64,
    /// The median width of the intervals, divided by the spread of the middle 95% of the estimates.
    pub width: f64,
    pub dirs: f64,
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
        let percent = |share: f64| format!("{:.1}%", 100.0 * share).replace("NaN%", "-");
        let Self { error, worst, coverage, open, width, dirs, stats } = *self;
        let width = if width.is_finite() { format!("{width:.2}") } else { "-".into() };
        let [before, after] = [&[error, worst, coverage, open][..], &[dirs, stats]].map(|shares| {
            shares.iter().map(|share| percent(*share)).collect::<Vec<_>>().join(" | ")
        });
        write!(out, "{before} | {width} | {after}")
    }
}

fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

impl Bench {
    pub fn new(lab: SamplingHarness, seeds: u64) -> Self {
        let count = |table: &str| {
            let sql = format!("SELECT COUNT(*) FROM {table}");
            lab.run_query(&["query", &sql]).unwrap().rows[0][0].value as u64
        };
        Self { files: count("files"), dirs: count("dirs"), lab, seeds }
    }

    pub fn trials(&self, sql: &str, flags: &[String]) -> Vec<SamplingTrial> {
        let trial = |seed: u64| {
            let seed = format!("--seed={seed}");
            let args = ["query", sql, &seed].into_iter().chain(flags.iter().map(String::as_str));
            self.lab.run_query(&args.collect::<Vec<_>>()).unwrap()
        };
        // If `--max-stats` covers the whole tree, the answer is exact and the same for every seed.
        let first = trial(0);
        if first.exact && flags[0].starts_with("--max-stats") {
            return vec![first];
        }
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            let share = |first| (first..self.seeds).step_by(threads).map(trial).collect::<Vec<_>>();
            let shares: Vec<_> =
                (0..threads as u64).map(|first| scope.spawn(move || share(first))).collect();
            shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
        })
    }

    fn score_errors(&self, trials: &[SamplingTrial], errors: Vec<f64>) -> Score {
        let cost = |part: fn(&SamplingTrial) -> u64| {
            median(trials.iter().map(|trial| part(trial) as f64).collect())
        };
        Score {
            worst: quantile(errors.iter().copied(), 0.9),
            error: median(errors),
            coverage: f64::NAN,
            open: f64::NAN,
            width: f64::NAN,
            dirs: cost(|trial| trial.dirs_read) / self.dirs as f64,
            stats: cost(|trial| trial.files_statted) / self.files as f64,
        }
    }

    pub fn score(&self, sql: &str, column: usize, trials: &[SamplingTrial]) -> Score {
        let truth = self.lab.run_query(&["query", sql]).unwrap().rows[0][column].value;
        let figures = || trials.iter().map(|trial| &trial.rows[0][column]);
        let share = |test: &dyn Fn(&&EstimatedValue) -> bool| {
            figures().filter(test).count() as f64 / trials.len() as f64
        };
        let [least, most] =
            [0.025, 0.975].map(|share| quantile(figures().map(|figure| figure.value), share));
        Score {
            coverage: share(&|figure| (figure.low..=figure.high).contains(&truth)),
            open: share(&|figure| figure.high.is_infinite()),
            width: median(figures().map(|figure| figure.high - figure.low).collect())
                / (most - least),
            ..self.score_errors(
                trials,
                figures().map(|figure| (figure.value / truth - 1.0).abs()).collect(),
            )
        }
    }

    /// Scores a top list whose rows are a path and a size. Any file as large as the last one of the
    /// true list counts as found.
    pub fn recall(&self, sql: &str, trials: &[SamplingTrial]) -> Score {
        let truth = self.lab.run_query(&["query", sql]).unwrap().rows;
        let cutoff = truth.last().map_or(0.0, |row| row[1].value);
        let hits =
            |trial: &SamplingTrial| trial.rows.iter().filter(|row| row[1].value >= cutoff).count();
        let missed = trials.iter().map(|trial| 1.0 - hits(trial) as f64 / truth.len() as f64);
        self.score_errors(trials, missed.collect())
    }
}
