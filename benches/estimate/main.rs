//! Measures the error, interval coverage and cost of each sampling method, on an in-memory copy of
//! a tree. Run it with:
//!
//! `cargo bench --features lab --bench estimate -- DIR... [--seeds=N] [--only=WORD,...] [--plot=FILE]`

#[path = "../measure/mod.rs"]
pub mod measure;
mod plot;
mod trials;

use glance::testing::SamplingHarness;
use trials::{AccuracyAndCost, TrialRunner};

const TOP_100_SQL: &str = "SELECT path, size FROM files ORDER BY size DESC LIMIT 100";
/// The queries to measure, with a name for each column. `SUM` and `AVG` share a query, since they
/// would take the same sample separately.
const QUERIES: [(&[&str], &str); 4] = [
    (&["count"], "SELECT COUNT(*) FROM files"),
    (&["sum", "avg"], "SELECT SUM(size), AVG(size) FROM files"),
    (&["filtered"], "SELECT SUM(size) FROM files WHERE ext IN ('c', 'h', 'txt')"),
    (&["top 100"], TOP_100_SQL),
];
const METHODS: [&str; 3] = ["adaptive", "breadth-first", "descent"];

/// One line of the printed table: the score of one method on one query under one limit.
pub struct ScoreTableRow {
    method: &'static str,
    query: &'static str,
    budget_label: String,
    score: AccuracyAndCost,
}

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let flag_value = |name: &str| flags.iter().find_map(|flag| flag.strip_prefix(name));
    let seeds = flag_value("--seeds=").map_or(1000, |seeds| seeds.parse().expect("--seeds=N"));
    let only: Vec<&str> =
        flag_value("--only=").map_or(Vec::new(), |words| words.split(',').collect());
    for dir in dirs {
        let bench = TrialRunner::new(SamplingHarness::load(dir.as_ref()).unwrap(), seeds);
        println!(
            "\n{dir}: {} files, {} directories, {seeds} seeds\n",
            bench.file_count, bench.dir_count
        );
        println!("| method | query | limit | {} |", AccuracyAndCost::HEADINGS.join(" | "));
        println!("|{}", " --- |".repeat(3 + AccuracyAndCost::HEADINGS.len()));
        let lines = measure_and_print_table(&bench, &only);
        if let Some(file) = flag_value("--plot=") {
            std::fs::write(file, plot::render_error_vs_cost_svg(&lines)).unwrap();
        }
    }
}

/// Returns the limits to measure a method under, each as a label and its command-line flags.
fn budget_labels_and_flags(bench: &TrialRunner, method: &str) -> Vec<(String, Vec<String>)> {
    let percent_limit = |unit: &str, flag: &str, total: u64, percent: u64| {
        let count = (total * percent / 100).max(1);
        (format!("{percent}% of {unit}"), vec![format!("{flag}={count}")])
    };
    let mut limits = [2, 10, 30]
        .map(|percent| percent_limit("dirs", "--max-dirs", bench.dir_count, percent))
        .to_vec();
    if method == "adaptive" {
        limits.extend(
            [2, 10, 25]
                .map(|percent| percent_limit("files", "--max-stats", bench.file_count, percent)),
        );
        limits.push(("error 5%".into(), vec!["--error=5%".into()]));
    } else {
        limits.push(("none".into(), Vec::new()));
    }
    limits
}

/// Measures and prints the lines of the table that contain every word in `only`. A word `a/b`
/// matches either `a` or `b`.
fn measure_and_print_table(bench: &TrialRunner, only: &[&str]) -> Vec<ScoreTableRow> {
    let mut lines = Vec::new();
    for method in METHODS {
        for (names, sql) in QUERIES {
            for (limit, mut flags) in budget_labels_and_flags(bench, method) {
                let label = |query: &str| format!("| {method} | {query} | {limit} |");
                let matches =
                    |word: &&str| word.split('/').any(|choice| label(names[0]).contains(choice));
                // A top list has no interval, so an error target does not apply to it.
                let is_applicable = sql != TOP_100_SQL || !limit.starts_with("error");
                if !is_applicable || !only.iter().all(matches) {
                    continue;
                }
                flags.push(format!("--method={method}"));
                let trials = bench.run_trials(sql, &flags);
                for (column, query) in names.iter().enumerate() {
                    let score = match sql {
                        TOP_100_SQL => bench.score_top_list(sql, &trials),
                        _ => bench.score_aggregate(sql, column, &trials),
                    };
                    println!("{} {score} |", label(query));
                    lines.push(ScoreTableRow { method, query, budget_label: limit.clone(), score });
                }
            }
        }
    }
    lines
}
