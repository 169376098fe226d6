//! Tests sampled queries from the command line: their limits, estimates and intervals, on one node
//! and on several.

use crate::support::*;

const SUM_SQL: &str = "SELECT SUM(size) FROM files";

/// Creates 2,400 hard links in 600 directories. They link to eight files whose sizes go up in steps
/// of `unit`.
fn linked_tree(unit: u64) -> TempTree {
    let tree = TempTree::new(&[]);
    for step in 0..8 {
        tree.write_sparse(format!("seed{step}"), unit * (4 + step));
    }
    for number in 0..2400_u64 {
        let dir = number % 600;
        tree.hard_link(
            &format!("seed{}", number * number / 7 % 8),
            &format!("{}/{dir}/{number}", dir % 5),
        );
    }
    tree
}

/// Asserts that the confidence interval of one cell of the answer contains the true value.
fn assert_interval_contains(answer: &Value, row: usize, column: usize, truth: &Value) {
    let [low, high] = [0, 1].map(|end| answer["intervals"][row][column][end].as_f64().unwrap());
    assert!((low..=high).contains(&truth.as_f64().unwrap()), "{truth} is not in {answer}");
}

#[test]
fn a_limit_that_is_zero_negative_or_malformed_is_refused() {
    let tree = TempTree::new(&[]);
    for flag in ["--timeout", "--error", "--max-dirs", "--max-stats", "--confidence"] {
        for value in ["0", "0%", "0s", "-1", "-5%", "-2s", "lots", "", "nan", "1e999"] {
            assert_contains_all(&tree.run(&["du", flag, value]).expect_error(), &[flag]);
        }
    }
}

#[test]
fn the_output_says_whether_an_answer_is_exact_estimated_or_partial() {
    let tree = linked_tree(1000);
    let run = |args: &[&str]| tree.run(&[args, &["--seed", "1"]].concat()).expect_exit(0);

    let sum = run(&["query", "SELECT SUM(size), MAX(size) FROM files", "--max-stats", "500"]);
    assert_contains_all(&sum.text(), &["≈", "±", "at least"]);
    assert_contains_all(&sum.stderr, &["estimated with 95% confidence"]);
    assert_contains_all(&run(&["top", "--max-stats", "500"]).stderr, &["partial"]);
    assert_contains_all(&run(&["find", "1", "--max-dirs", "50"]).stderr, &["partial"]);
    assert_contains_all(&run(&["du", "--max-dirs", "606"]).stderr, &["exact"]);
}

#[test]
fn a_higher_confidence_widens_the_interval_at_both_ends() {
    let tree = linked_tree(1000);
    let interval = |level| {
        let args =
            ["query", SUM_SQL, "--max-stats=500", "--seed=1", "--json", "--confidence", level];
        let answer = tree.run(&args).json();
        [0, 1].map(|end| answer["intervals"][0][0][end].as_f64().unwrap())
    };

    let narrow = interval("80%");
    let wide = interval("99%");

    assert!(wide[0] < narrow[0] && narrow[1] < wide[1], "{narrow:?} and {wide:?}");
}

#[test]
fn the_papers_methods_run_on_a_node_and_claim_no_confidence() {
    let tree = linked_tree(1000);
    let [alpha] = Node::cluster([tree.root_path()]);
    for method in ["--method=breadth-first", "--method=descent"] {
        let run = alpha
            .run(&["query", SUM_SQL, method, "--max-dirs=200", "--seed=1", "--live"])
            .expect_exit(0);

        assert_contains_all(&run.text(), &["≈"]);
        assert_contains_all(&run.stderr, &["intervals often miss"]);
        assert!(!run.stderr.contains("confidence"), "{}", run.stderr);
    }
}

#[test]
fn a_value_with_no_interval_is_exact_whenever_the_timeout_strikes() {
    let tree = linked_tree(1000);
    let usage = ["du", "--depth=2", "--json"];
    let exact = tree.run(&usage).rows();
    for micros in (500..20_000).step_by(500) {
        let answer = tree.run(&[&usage[..], &[&format!("--timeout={micros}us")]].concat()).json();
        for (index, row) in answer["rows"].as_array().unwrap().iter().enumerate() {
            let exact_row =
                exact.as_array().unwrap().iter().find(|exact_row| exact_row[0] == row[0]).unwrap();
            assert!(
                row[2] == exact_row[2] || !answer["intervals"][index][2].is_null(),
                "{row} is not {exact_row}"
            );
        }
    }
}

#[test]
fn a_frozen_node_does_not_keep_the_others_from_sampling_on() {
    let trees = [1000, 3000].map(linked_tree);
    let [alpha, beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    beta.signal(rustix::process::Signal::STOP);

    let answer = alpha
        .run_json(&["query", SUM_SQL, "--live", "--error=1%", "--timeout=2500ms"])
        .expect_exit(1)
        .json();

    assert!(answer["cost"]["dirs_read"].as_u64().unwrap() > 300, "{answer}");
}

#[test]
fn a_seed_gives_the_same_answer_on_any_number_of_cores() {
    let tree = linked_tree(1000);
    for limit in ["--max-dirs=200", "--max-stats=700"] {
        let args =
            ["du", "--apparent-size", "--seed=3", "--local", "--json", limit, tree.root_path()];
        let answer = || {
            let mut answer = CommandOutput::of(&mut glance(&args)).json();
            answer["cost"]["millis"].take();
            answer
        };
        let on_one_core = || {
            let mut one = rustix::thread::CpuSet::new();
            one.set(rustix::thread::sched_getcpu());
            rustix::thread::sched_setaffinity(None, &one).unwrap();
            answer()
        };

        assert_eq!(std::thread::scope(|scope| scope.spawn(on_one_core).join().unwrap()), answer());
    }
}

#[test]
fn nodes_sample_on_their_own_and_the_merged_intervals_hold() {
    let trees = [1000, 3000].map(linked_tree);
    let [alpha, _beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));

    for query in [&["query", SUM_SQL][..], &["du", "--depth=0", "--apparent-size"]] {
        let exact = alpha.rows(query);
        let answer =
            alpha.run_json(&[query, &["--live", "--max-stats=900", "--seed=1"]].concat()).json();

        assert_eq!(answer["exact"], json!(false));
        assert_eq!(answer["cost"]["files_statted"], json!(1800));
        for (index, row) in exact.as_array().unwrap().iter().enumerate() {
            let column = row.as_array().unwrap().len() / 2;
            assert_interval_contains(&answer, index, column, &row[column]);
        }
    }
}

#[test]
fn the_error_target_applies_to_the_merged_answer_so_a_small_node_samples_little() {
    let trees = [1_000_000, 1].map(linked_tree);
    let [_large, small] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    let estimate_on = |nodes| {
        small
            .run_json(&["query", SUM_SQL, "--live", "--error=10%", "--seed=1", "--node", nodes])
            .json()
    };
    let dirs_read = |answer: &Value| answer["cost"]["dirs_read"].as_u64().unwrap();

    let both = estimate_on("*");
    let large_alone = estimate_on("alpha");
    let small_alone = estimate_on("beta");

    assert_eq!(both["exact"], false);
    assert_interval_contains(&both, 0, 0, &small.rows(&["query", SUM_SQL])[0][0]);
    let small_part = dirs_read(&both) - dirs_read(&large_alone);
    assert!(2 * small_part < dirs_read(&small_alone), "{both} {large_alone} {small_alone}");
}
