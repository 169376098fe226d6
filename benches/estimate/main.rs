//! Measures the error, interval coverage and cost of each sampling method, on an in-memory copy of
//! a tree. Run it with:
//!
//! `cargo bench --features lab --bench estimate -- DIR... [--seeds=N] [--only=WORD,...] [--plot=FILE]`

#[path = "../measure/mod.rs"]
pub mod measure;
mod plot;
mod trials;

use glance::testing::SamplingHarness;
use trials::{Bench, Score};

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
pub struct TableLine {
    method: &'static str,
    query: &'static str,
    limit: String,
    score: Score,
}

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    let flag_value = |name: &str| flags.iter().find_map(|flag| flag.strip_prefix(name));
    let seeds = flag_value("--seeds=").map_or(1000, |seeds| seeds.parse().expect("--seeds=N"));
    let only: Vec<&str> =
        flag_value("--only=").map_or(Vec::new(), |words| words.split(',').collect());
    for dir in dirs {
        let bench = Bench::new(SamplingHarness::load(dir.as_ref()).unwrap(), seeds);
        println!("\n{dir}: {} files, {} directories, {seeds} seeds\n", bench.files, bench.dirs);
        println!("| method | query | limit | {} |", Score::HEADINGS.join(" | "));
        println!("|{}", " --- |".repeat(3 + Score::HEADINGS.len()));
        let lines = measure_and_print_table(&bench, &only);
        if let Some(file) = flag_value("--plot=") {
            std::fs::write(file, plot::draw(&lines)).unwrap();
        }
    }
}

/// Returns the limits to measure a method under, each as a label and its command-line flags.
fn limits(bench: &Bench, method: &str) -> Vec<(String, Vec<String>)> {
    let percent_limit = |unit: &str, flag: &str, total: u64, percent: u64| {
        let count = (total * percent / 100).max(1);
        (format!("{percent}% of {unit}"), vec![format!("{flag}={count}")])
    };
    let mut limits = [2, 10, 30]
        .map(|percent| percent_limit("dirs", "--max-dirs", bench.dirs, percent))
        .to_vec();
    if method == "adaptive" {
        limits.extend(
            [2, 10, 25].map(|percent| percent_limit("files", "--max-stats", bench.files, percent)),
        );
        limits.push(("error 5%".into(), vec!["--error=5%".into()]));
    } else {
        limits.push(("none".into(), Vec::new()));
    }
    limits
}

/// Measures and prints the lines of the table that contain every word in `only`. A word `a/b`
/// matches either `a` or `b`.
fn measure_and_print_table(bench: &Bench, only: &[&str]) -> Vec<TableLine> {
    let mut lines = Vec::new();
    for method in METHODS {
        for (names, sql) in QUERIES {
            for (limit, mut flags) in limits(bench, method) {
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
                    lines.push(TableLine { method, query, limit: limit.clone(), score });
                }
            }
        }
    }
    lines
}
