//! Tests the bias, interval coverage and repeatability of every sampling method, over many seeds,
//! on generated trees in memory.

use std::fs::File;
use std::path::Path;
use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::testing::{EstimatedValue, SampledQueryResult, SamplingHarness};

const METHODS: [&str; 3] = ["--method=adaptive", "--method=breadth-first", "--method=descent"];
const COUNT_SQL: &str = "SELECT COUNT(*) FROM files";
const SUM_SQL: &str = "SELECT SUM(size) FROM files";
const EXISTS_SQL: &str = "SELECT COUNT(*) FROM dirs d WHERE EXISTS
    (SELECT 1 FROM files f WHERE f.dir = d.path AND f.size > 8000)";
const TOP_20_SQL: &str = "SELECT path, size FROM files ORDER BY size DESC LIMIT 20";

fn create_sparse_file(path: impl AsRef<Path>, length: u64) {
    File::create(path).unwrap().set_len(length).unwrap();
}

/// Generates 600 directories and about 6,000 files, whose sizes depend on their directory and
/// extension. `adjust` can change the tree before it is loaded.
fn generate_tree(adjust: impl FnOnce(&Path)) -> SamplingHarness {
    let top = TempDir::new().unwrap();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut dirs = vec![(top.path().to_owned(), 7.0)];
    for number in 1..600 {
        let (parent, parent_log_size) = &dirs[rng.random_range(0..dirs.len().div_ceil(4))];
        let dir = parent.join(format!("d{number}"));
        let log_size = parent_log_size + rng.random_range(-0.7..0.7);
        std::fs::create_dir(&dir).unwrap();
        for file in 0..rng.random_range(0..20) {
            let (ext, log_offset) = [("c", 0.0), ("h", -1.0), ("png", 2.0)][rng.random_range(0..3)];
            let size = f64::exp(log_size + log_offset + rng.random_range(-1.5..1.5));
            create_sparse_file(dir.join(format!("f{file}.{ext}")), size as u64);
        }
        dirs.push((dir, log_size));
    }
    adjust(top.path());
    SamplingHarness::load(top.path()).unwrap()
}

static HARNESS: LazyLock<SamplingHarness> = LazyLock::new(|| generate_tree(|_| {}));

/// Runs one query with each of the seeds from 0 up to `seed_count`.
fn run_trials(
    harness: &SamplingHarness,
    args: &[&str],
    seed_count: u64,
) -> Vec<SampledQueryResult> {
    let trial = |seed| harness.run_query(&[args, &[&format!("--seed={seed}")]].concat()).unwrap();
    (0..seed_count).map(trial).collect()
}

fn exact_value(harness: &SamplingHarness, sql: &str) -> f64 {
    harness.run_query(&["query", sql]).unwrap().rows[0][0].value
}

/// Returns the first cell of the answer for each seed, and checks that no answer is exact.
fn first_cell_estimates(sql: &str, flags: &[&str], seed_count: u64) -> Vec<EstimatedValue> {
    let trials = run_trials(&HARNESS, &[&["query", sql], flags].concat(), seed_count);
    assert!(trials.iter().all(|trial| !trial.exact), "{sql} {flags:?}");
    trials.into_iter().map(|mut trial| trial.rows.remove(0).remove(0)).collect()
}

fn interval_contains(estimate: &EstimatedValue, truth: f64) -> bool {
    (estimate.low..=estimate.high).contains(&truth)
}

#[test]
fn every_method_is_unbiased() {
    for flags in [
        &["--max-dirs=150"][..],
        &["--max-dirs=200", "--max-stats=500"],
        &["--method=breadth-first", "--crawled-levels=2", "--min-selected=1"],
        &["--method=descent", "--descents=60"],
    ] {
        for sql in [COUNT_SQL, SUM_SQL, EXISTS_SQL] {
            let truth = exact_value(&HARNESS, sql);
            let errors: Vec<f64> = first_cell_estimates(sql, flags, 40)
                .iter()
                .map(|estimate| estimate.value / truth - 1.0)
                .collect();
            let mean = errors.iter().sum::<f64>() / 40.0;
            let standard_error =
                errors.iter().map(|error| (error - mean).powi(2)).sum::<f64>().sqrt() / 40.0;
            assert!(
                mean.abs() < 4.0 * standard_error && standard_error < 0.2,
                "{sql} {flags:?}: {mean} ± {standard_error}"
            );
        }
    }
}

#[test]
fn intervals_contain_the_true_value_and_are_bounded() {
    let filtered = "SELECT SUM(size) FROM files WHERE ext = 'c' AND size > 500";
    for limit in ["--max-dirs=300", "--max-stats=600"] {
        for sql in
            [SUM_SQL, "SELECT AVG(size) FROM files", "SELECT SUM(-size) FROM files", filtered]
        {
            let truth = exact_value(&HARNESS, sql);
            let estimates = first_cell_estimates(sql, &[limit], 20);
            let is_good = |estimate: &&EstimatedValue| {
                interval_contains(estimate, truth) && estimate.high.is_finite()
            };
            assert!(estimates.iter().filter(is_good).count() >= 18, "{sql} {limit}: {estimates:?}");
        }
    }
}

#[test]
fn each_group_and_each_row_of_du_has_an_interval_that_contains_its_true_value() {
    let by_ext = ["query", "SELECT ext, SUM(size), COUNT(*) FROM files GROUP BY ext"];
    for query in [
        &by_ext[..],
        &["du", "--apparent-size", "--depth=2"],
        &["du", "--by=age", "--apparent-size"],
    ] {
        let exact = HARNESS.run_query(query).unwrap().rows;
        for limit in ["--max-dirs=250", "--max-stats=1000"] {
            let mut covered_count = 0;
            let mut cell_count = 0;
            for trial in run_trials(&HARNESS, &[query, &[limit]].concat(), 10) {
                for row in trial.rows {
                    let expected = exact
                        .iter()
                        .find(|expected| expected[0].cell_text == row[0].cell_text)
                        .unwrap();
                    for (estimate, expected) in row.iter().zip(expected).skip(1) {
                        // A figure that is presented as exact must be right.
                        assert!(
                            estimate.low < estimate.high || estimate.value == expected.value,
                            "{row:?}"
                        );
                        covered_count += usize::from(interval_contains(estimate, expected.value));
                        cell_count += 1;
                    }
                }
            }
            assert!(
                covered_count * 10 >= cell_count * 9 && cell_count >= 20,
                "{query:?} {limit}: {covered_count} of {cell_count}"
            );
        }
    }
}

#[test]
fn count_limits_are_respected_and_a_seed_repeats_its_answer() {
    for method in METHODS {
        for query in
            [&["query", SUM_SQL][..], &["query", EXISTS_SQL], &["query", TOP_20_SQL], &["du"]]
        {
            for (dirs, stats) in [(1, 9999), (9999, 1), (70, 9999), (9999, 700), (90, 300)] {
                let limits = [format!("--max-dirs={dirs}"), format!("--max-stats={stats}")];
                let args = [query, &[method, "--seed=5", &limits[0], &limits[1]]].concat();
                let first = HARNESS.run_query(&args).unwrap();
                let second = HARNESS.run_query(&args).unwrap();
                assert!(first.dirs_read <= dirs && first.files_statted <= stats, "{args:?}");
                assert!(!first.exact && first.rows == second.rows, "{args:?}");
            }
        }
    }
}

#[test]
fn a_seed_gives_the_same_answer_whatever_order_the_files_were_made_in() {
    let [forwards, backwards] = [0, 511].map(|mask| {
        let top = TempDir::new().unwrap();
        for number in (0..512).map(|number| number ^ mask) {
            let dir = top.path().join(format!("d{}", number % 32));
            std::fs::create_dir_all(&dir).unwrap();
            create_sparse_file(dir.join(format!("f{number}")), number);
        }
        let harness = SamplingHarness::load(top.path()).unwrap();
        ["--max-stats=100", "--max-dirs=10"]
            .map(|limit| harness.run_query(&["query", SUM_SQL, limit, "--seed=1"]).unwrap().rows)
    });

    assert_eq!(forwards, backwards);
}

#[test]
fn a_budget_that_just_covers_the_tree_gives_the_exact_answer_and_reads_nothing_twice() {
    let harness = generate_tree(|top| {
        create_sparse_file(top.join("d1/large"), 70_001);
        std::fs::hard_link(top.join("d1/large"), top.join("link")).unwrap();
    });
    for query in [
        &["query", SUM_SQL][..],
        &["query", EXISTS_SQL],
        &["query", TOP_20_SQL],
        &["du", "--apparent-size"],
    ] {
        let exact = harness.run_query(query).unwrap();
        let dirs = format!("--max-dirs={}", exact.dirs_read);
        let stats = format!("--max-stats={}", exact.files_statted);
        for limits in
            [&[&*dirs][..], &[&stats], &[&dirs, &stats], &["--timeout=1h"], &["--error=0.00001%"]]
        {
            let trial = harness.run_query(&[query, limits].concat()).unwrap();
            assert!(trial.exact && trial.rows == exact.rows, "{query:?} {limits:?}");
            assert_eq!(trial.dirs_read, exact.dirs_read);
        }
    }
}

#[test]
fn a_count_is_exact_from_names_alone_without_any_stat_call() {
    let names = HARNESS.run_query(&["query", COUNT_SQL, "--max-stats=10"]).unwrap();
    let both = HARNESS
        .run_query(&["query", "SELECT COUNT(*), SUM(size) FROM files", "--max-stats=10"])
        .unwrap();

    assert!(names.exact && names.files_statted == 0);
    assert_eq!(both.rows[0][0], names.rows[0][0]);
}

#[test]
fn a_condition_that_no_sampled_row_matches_is_not_reported_as_exactly_zero() {
    for limit in ["--max-dirs=100", "--max-stats=100", "--method=descent"] {
        for aggregate in ["COUNT(*)", "SUM(size)"] {
            let sql = format!("SELECT {aggregate} FROM files WHERE size > '1 TB'");
            let estimate = &first_cell_estimates(&sql, &[limit, "--descents=50"], 1)[0];
            assert!(estimate.low == 0.0 && estimate.high >= 1.0, "{sql} {limit}: {estimate:?}");
        }
    }
}

#[test]
fn a_maximum_is_only_a_lower_bound() {
    let estimate = &first_cell_estimates("SELECT MAX(size) FROM files", &["--max-stats=100"], 1)[0];

    assert_eq!((estimate.low, estimate.high), (estimate.value, f64::INFINITY));
}

#[test]
fn an_error_target_is_met_without_reading_everything() {
    let truth = exact_value(&HARNESS, SUM_SQL);
    let trials = run_trials(&HARNESS, &["query", SUM_SQL, "--error=60%"], 20);
    let count = |test: &dyn Fn(&EstimatedValue) -> bool| {
        trials.iter().filter(|trial| test(&trial.rows[0][0])).count()
    };

    assert_eq!(count(&|estimate| estimate.high <= 1.6 * estimate.value), 20);
    assert!(count(&|estimate| (estimate.value / truth - 1.0).abs() <= 0.6) >= 19);
    assert!(count(&|estimate| estimate.low < estimate.high) >= 15);
}

/// No sample can promise to find such a file. What was read still bounds the total from below.
#[test]
fn a_huge_file_is_found_if_its_name_is_unusual_and_may_be_missed_otherwise() {
    let found = |name: &str| {
        let harness = generate_tree(|top| create_sparse_file(top.join(name), 1 << 40));
        let truth = exact_value(&harness, SUM_SQL);
        let trials = run_trials(&harness, &["query", SUM_SQL, "--max-stats=600"], 20);
        assert!(trials.iter().all(|trial| !trial.exact && trial.rows[0][0].low <= truth));
        trials.iter().filter(|trial| interval_contains(&trial.rows[0][0], truth)).count()
    };

    assert_eq!(found("disk.img"), 20);
    assert!(found("d1/f99.h") < 20);
}

#[test]
fn a_top_list_is_found_from_a_part_of_the_tree() {
    let cutoff = HARNESS.run_query(&["query", TOP_20_SQL]).unwrap().rows[19][1].value;
    let recall = |flags: &[&str], seed_count| {
        let trials = run_trials(&HARNESS, &[&["query", TOP_20_SQL], flags].concat(), seed_count);
        assert!(trials.iter().all(|trial| !trial.exact), "{flags:?}");
        trials.iter().flat_map(|trial| &trial.rows).filter(|row| row[1].value >= cutoff).count()
    };
    let pruned = |ratio| recall(&["--method=descent", "--descents=30", ratio], 5);

    assert!(recall(&["--max-stats=900"], 50) >= 700);
    assert!(pruned("--pruning-ratio=1") < pruned("--pruning-ratio=3"));
    let unpruned =
        ["query", TOP_20_SQL, "--method=descent", "--descents=30", "--pruning-ratio=1e12"];
    assert_eq!(HARNESS.run_query(&unpruned).unwrap().rows[19][1].value, cutoff);
}

#[test]
fn a_sample_shares_a_hard_linked_file_among_its_names() {
    let top = TempDir::new().unwrap();
    for dir in ["a", "b", "unread/below"] {
        std::fs::create_dir_all(top.path().join(dir)).unwrap();
    }
    for number in 0..50 {
        std::fs::create_dir(top.path().join(format!("unread/below/{number}"))).unwrap();
    }
    create_sparse_file(top.path().join("a/file"), 1000);
    std::fs::hard_link(top.path().join("a/file"), top.path().join("b/file")).unwrap();
    let harness = SamplingHarness::load(top.path()).unwrap();

    for flags in
        [["--max-dirs=50", "--method=adaptive"], ["--selection=10%", "--method=breadth-first"]]
    {
        let args =
            [&["du", "--apparent-size", "--crawled-levels=2", "--seed=1"][..], &flags].concat();
        let bytes: Vec<f64> =
            harness.run_query(&args).unwrap().rows.iter().map(|row| row[1].value).collect();
        assert_eq!(bytes[1..3], [500.0, 500.0], "{flags:?}");
    }
}

#[test]
fn directories_that_are_split_by_a_further_key_have_intervals_that_contain_their_totals() {
    let du = ["du", "--apparent-size", "--by=dir,ext"];
    let exact = HARNESS.run_query(&du).unwrap();
    let true_bytes = |row: &[EstimatedValue]| {
        let same_keys = |other: &&Vec<EstimatedValue>| other[..2] == row[..2];
        exact.rows.iter().find(same_keys).expect("the group exists")[2].value
    };
    for flags in [
        &["--max-dirs=300"][..],
        &["--max-stats=1500"],
        &["--method=breadth-first", "--crawled-levels=2"],
        &["--method=descent", "--descents=200"],
    ] {
        let trials = run_trials(&HARNESS, &[&du, flags].concat(), 5);
        let rows: Vec<_> = trials.iter().flat_map(|trial| &trial.rows).collect();
        let covered_count =
            rows.iter().filter(|row| interval_contains(&row[2], true_bytes(row))).count();

        assert!(rows.iter().any(|row| row[2].low < row[2].high && row[2].high.is_finite()));
        assert!(covered_count * 10 >= rows.len() * 8, "{flags:?}: {covered_count}/{}", rows.len());
        for row in rows.iter().filter(|row| row[2].low == row[2].high) {
            assert_eq!(row[2].value, true_bytes(row), "{flags:?}");
        }
    }
}
