//! Tests the bias, interval coverage and repeatability of every sampling method, over many seeds,
//! on generated trees in memory.

use std::fs::File;
use std::path::Path;
use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::testing::{EstimatedValue, SamplingHarness, SamplingTrial};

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
    let (top, mut rng) = (TempDir::new().unwrap(), Xoshiro256PlusPlus::seed_from_u64(1));
    let mut dirs = vec![(top.path().to_owned(), 7.0)];
    for number in 1..600 {
        let (parent, scale) = &dirs[rng.random_range(0..dirs.len().div_ceil(4))];
        let (dir, scale) = (parent.join(format!("d{number}")), scale + rng.random_range(-0.7..0.7));
        std::fs::create_dir(&dir).unwrap();
        for file in 0..rng.random_range(0..20) {
            let (ext, more) = [("c", 0.0), ("h", -1.0), ("png", 2.0)][rng.random_range(0..3)];
            let size = f64::exp(scale + more + rng.random_range(-1.5..1.5));
            create_sparse_file(dir.join(format!("f{file}.{ext}")), size as u64);
        }
        dirs.push((dir, scale));
    }
    adjust(top.path());
    SamplingHarness::load(top.path()).unwrap()
}

static HARNESS: LazyLock<SamplingHarness> = LazyLock::new(|| generate_tree(|_| {}));

fn run_trials(lab: &SamplingHarness, args: &[&str], seeds: u64) -> Vec<SamplingTrial> {
    let trial = |seed| lab.run_query(&[args, &[&format!("--seed={seed}")]].concat()).unwrap();
    (0..seeds).map(trial).collect()
}

fn exact_value(lab: &SamplingHarness, sql: &str) -> f64 {
    lab.run_query(&["query", sql]).unwrap().rows[0][0].value
}

fn first_cell_estimates(sql: &str, flags: &[&str], seeds: u64) -> Vec<EstimatedValue> {
    let trials = run_trials(&HARNESS, &[&["query", sql], flags].concat(), seeds);
    assert!(trials.iter().all(|trial| !trial.exact), "{sql} {flags:?}");
    trials.into_iter().map(|mut trial| trial.rows.remove(0).remove(0)).collect()
}

fn interval_contains(figure: &EstimatedValue, truth: f64) -> bool {
    (figure.low..=figure.high).contains(&truth)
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
                .map(|figure| figure.value / truth - 1.0)
                .collect();
            let mean = errors.iter().sum::<f64>() / 40.0;
            let noise =
                errors.iter().map(|error| (error - mean).powi(2)).sum::<f64>().sqrt() / 40.0;
            assert!(mean.abs() < 4.0 * noise && noise < 0.2, "{sql} {flags:?}: {mean} ± {noise}");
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
            let (truth, figures) =
                (exact_value(&HARNESS, sql), first_cell_estimates(sql, &[limit], 20));
            let is_good = |figure: &&EstimatedValue| {
                interval_contains(figure, truth) && figure.high.is_finite()
            };
            assert!(figures.iter().filter(is_good).count() >= 18, "{sql} {limit}: {figures:?}");
        }
    }
}

#[test]
fn each_group_and_each_row_of_du_has_an_interval_that_holds() {
    let by_ext = ["query", "SELECT ext, SUM(size), COUNT(*) FROM files GROUP BY ext"];
    for question in [
        &by_ext[..],
        &["du", "--apparent-size", "--depth=2"],
        &["du", "--by=age", "--apparent-size"],
    ] {
        let exact = HARNESS.run_query(question).unwrap().rows;
        for limit in ["--max-dirs=250", "--max-stats=1000"] {
            let (mut held, mut all) = (0, 0);
            for trial in run_trials(&HARNESS, &[question, &[limit]].concat(), 10) {
                for row in trial.rows {
                    let right = exact.iter().find(|right| right[0].text == row[0].text).unwrap();
                    for (figure, right) in row.iter().zip(right).skip(1) {
                        // A figure that is presented as exact must be right.
                        assert!(figure.low < figure.high || figure.value == right.value, "{row:?}");
                        (held, all) =
                            (held + usize::from(interval_contains(figure, right.value)), all + 1);
                    }
                }
            }
            assert!(held * 10 >= all * 9 && all >= 20, "{question:?} {limit}: {held} of {all}");
        }
    }
}

#[test]
fn count_limits_are_respected_and_a_seed_repeats_its_answer() {
    for method in METHODS {
        for question in
            [&["query", SUM_SQL][..], &["query", EXISTS_SQL], &["query", TOP_20_SQL], &["du"]]
        {
            for (dirs, stats) in [(1, 9999), (9999, 1), (70, 9999), (9999, 700), (90, 300)] {
                let limits = [format!("--max-dirs={dirs}"), format!("--max-stats={stats}")];
                let args = [question, &[method, "--seed=5", &limits[0], &limits[1]]].concat();
                let [first, second] = [(); 2].map(|()| HARNESS.run_query(&args).unwrap());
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
        let lab = SamplingHarness::load(top.path()).unwrap();
        ["--max-stats=100", "--max-dirs=10"]
            .map(|limit| lab.run_query(&["query", SUM_SQL, limit, "--seed=1"]).unwrap().rows)
    });

    assert_eq!(forwards, backwards);
}

#[test]
fn a_budget_that_just_covers_the_tree_gives_the_exact_answer_and_reads_nothing_twice() {
    let lab = generate_tree(|top| {
        create_sparse_file(top.join("d1/large"), 70_001);
        std::fs::hard_link(top.join("d1/large"), top.join("link")).unwrap();
    });
    for question in [
        &["query", SUM_SQL][..],
        &["query", EXISTS_SQL],
        &["query", TOP_20_SQL],
        &["du", "--apparent-size"],
    ] {
        let exact = lab.run_query(question).unwrap();
        let dirs = format!("--max-dirs={}", exact.dirs_read);
        let stats = format!("--max-stats={}", exact.files_statted);
        for limits in
            [&[&*dirs][..], &[&stats], &[&dirs, &stats], &["--timeout=1h"], &["--error=0.00001%"]]
        {
            let trial = lab.run_query(&[question, limits].concat()).unwrap();
            assert!(trial.exact && trial.rows == exact.rows, "{question:?} {limits:?}");
            assert_eq!(trial.dirs_read, exact.dirs_read);
        }
    }
}

#[test]
fn names_alone_make_counts_exact_and_take_no_attributes() {
    let names = HARNESS.run_query(&["query", COUNT_SQL, "--max-stats=10"]).unwrap();
    let both = HARNESS
        .run_query(&["query", "SELECT COUNT(*), SUM(size) FROM files", "--max-stats=10"])
        .unwrap();

    assert!(names.exact && names.files_statted == 0);
    assert_eq!(both.rows[0][0], names.rows[0][0]);
}

#[test]
fn a_condition_that_the_sample_never_met_is_not_called_zero() {
    for limit in ["--max-dirs=100", "--max-stats=100", "--method=descent"] {
        for aggregate in ["COUNT(*)", "SUM(size)"] {
            let sql = format!("SELECT {aggregate} FROM files WHERE size > '1 TB'");
            let figure = &first_cell_estimates(&sql, &[limit, "--descents=50"], 1)[0];
            assert!(figure.low == 0.0 && figure.high >= 1.0, "{sql} {limit}: {figure:?}");
        }
    }
}

#[test]
fn a_maximum_is_only_a_lower_bound() {
    let figure = &first_cell_estimates("SELECT MAX(size) FROM files", &["--max-stats=100"], 1)[0];

    assert_eq!((figure.low, figure.high), (figure.value, f64::INFINITY));
}

#[test]
fn an_error_target_is_met_without_reading_everything() {
    let (truth, trials) = (
        exact_value(&HARNESS, SUM_SQL),
        run_trials(&HARNESS, &["query", SUM_SQL, "--error=60%"], 20),
    );
    let count = |test: &dyn Fn(&EstimatedValue) -> bool| {
        trials.iter().filter(|trial| test(&trial.rows[0][0])).count()
    };

    assert_eq!(count(&|figure| figure.high <= 1.6 * figure.value), 20);
    assert!(count(&|figure| (figure.value / truth - 1.0).abs() <= 0.6) >= 19);
    assert!(count(&|figure| figure.low < figure.high) >= 15);
}

/// No sample can promise to find such a file. What was read still bounds the total from below.
#[test]
fn one_file_with_nearly_all_the_bytes_is_found_if_it_stands_out_and_else_may_be_missed() {
    let found = |name: &str| {
        let lab = generate_tree(|top| create_sparse_file(top.join(name), 1 << 40));
        let truth = exact_value(&lab, SUM_SQL);
        let trials = run_trials(&lab, &["query", SUM_SQL, "--max-stats=600"], 20);
        assert!(trials.iter().all(|trial| !trial.exact && trial.rows[0][0].low <= truth));
        trials.iter().filter(|trial| interval_contains(&trial.rows[0][0], truth)).count()
    };

    assert_eq!(found("disk.img"), 20);
    assert!(found("d1/f99.h") < 20);
}

#[test]
fn a_top_list_is_found_from_a_part_of_the_tree() {
    let cutoff = HARNESS.run_query(&["query", TOP_20_SQL]).unwrap().rows[19][1].value;
    let recall = |flags: &[&str], seeds| {
        let trials = run_trials(&HARNESS, &[&["query", TOP_20_SQL], flags].concat(), seeds);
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
    (0..50).for_each(|number| {
        std::fs::create_dir(top.path().join(format!("unread/below/{number}"))).unwrap()
    });
    create_sparse_file(top.path().join("a/file"), 1000);
    std::fs::hard_link(top.path().join("a/file"), top.path().join("b/file")).unwrap();
    let lab = SamplingHarness::load(top.path()).unwrap();

    for flags in
        [["--max-dirs=50", "--method=adaptive"], ["--selection=10%", "--method=breadth-first"]]
    {
        let args =
            [&["du", "--apparent-size", "--crawled-levels=2", "--seed=1"][..], &flags].concat();
        let bytes: Vec<f64> =
            lab.run_query(&args).unwrap().rows.iter().map(|row| row[1].value).collect();
        assert_eq!(bytes[1..3], [500.0, 500.0], "{flags:?}");
    }
}
