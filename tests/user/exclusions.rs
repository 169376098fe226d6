//! Tests `--exclude` on queries to a cluster, whose catalogs hold the excluded entries.

use std::process::Command;

use crate::support::*;

fn two_nodes() -> (TempTree, [Node; 2]) {
    let tree = TempTree::new(&[
        ("a/src/main.c", 5_000),
        ("a/src/main.o", 50_000),
        ("a/src/cache/deep/cache/big", 500_000),
        ("b/cache/big", 90_000),
        ("b/docs/guide.txt", 9_000),
        ("b/docs/old/main.o", 20_000),
    ]);
    tree.hard_link("b/cache/big", "b/docs/big");
    let nodes = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    (tree, nodes)
}

/// Returns the bytes that GNU `du` counts under `path` with these `--exclude` flags.
fn du_excluding(flags: &[String], path: &str) -> u64 {
    let text = CommandOutput::of(Command::new("du").arg("-xsB1").args(flags).arg(path)).text();
    text.split('\t').next().unwrap().parse().unwrap()
}

#[test]
fn totals_leave_out_what_du_leaves_out_from_catalogs_and_live() {
    let (tree, [alpha, _beta]) = two_nodes();
    let old = tree.path_of("b/docs/old");

    for globs in
        [vec!["cache"], vec!["*.o"], vec!["cache", "*.o", "*.txt"], vec![&old], vec!["absent"]]
    {
        let flags = Vec::from_iter(globs.iter().map(|glob| format!("--exclude={glob}")));
        let bytes = |root: &str| du_excluding(&flags, &tree.path_of(root));
        let expected = json!([["alpha", bytes("a")], ["beta", bytes("b")]]);
        for (mode, source) in [("--max-age=1h", "catalog"), ("--live", "live")] {
            let mut command = alpha.command(&["du", "--by=node", "--json", mode]);
            let answer = CommandOutput::of(command.args(&flags)).expect_exit(0).json();

            let rows = answer["rows"].as_array().unwrap().iter().map(|row| json!([row[0], row[1]]));
            assert_eq!(sorted(rows.collect()), expected, "{globs:?} {mode}");
            assert_eq!(answer["nodes"][0]["source"], source);
        }
    }
}

#[test]
fn every_kind_of_query_leaves_out_what_is_excluded() {
    let (tree, [alpha, _beta]) = two_nodes();
    let with_objects = "SELECT name FROM dirs d WHERE EXISTS \
        (SELECT 1 FROM files f WHERE f.dir = d.path AND f.ext = 'o')";

    for query in [
        &["find", "main"][..],
        &["top"],
        &["similar", "--like=name=main.o"],
        &["du", "--depth=9"],
        &["query", with_objects],
    ] {
        let all = alpha.rows(query).to_string();
        let rest = alpha.rows(&[query, &["--exclude=old"]].concat()).to_string();
        assert!(all.contains("old"), "{query:?}: {all}");
        assert!(!rest.replace(tree.root_path(), "").contains("old"), "{query:?}: {rest}");
    }
}

#[test]
fn a_root_can_be_excluded_but_the_queried_path_itself_is_not() {
    let (tree, [alpha, _beta]) = two_nodes();
    let count =
        |args: &[&str]| alpha.rows(&[&["query", "SELECT COUNT(*) FROM files"], args].concat());

    assert_eq!(count(&["--exclude", &tree.path_of("b")]), json!([[3]]));
    assert_eq!(count(&["--exclude", "b", tree.root_path()]), json!([[3]]));
    assert_eq!(count(&["--exclude", "cache", &tree.path_of("b/cache")]), json!([[1]]));
}

#[test]
fn growth_leaves_out_excluded_directories_and_extensions() {
    let (tree, [alpha, _beta]) = two_nodes();
    tree.write("a/src/new.c", 1);
    tree.write("a/src/new.o", 10);
    std::fs::remove_dir_all(tree.path_of("a/src/cache")).unwrap();
    alpha.wait_until_up(2);

    let flags = ["--exclude=cache", "--exclude=*.o", "--apparent-size", "--by=node"];
    let run = alpha.run_json(&[&["growth"][..], &flags].concat());

    assert_contains_all(&run.stderr, &["files only by their extension"]);
    assert_eq!(run.rows(), json!([["alpha", 1, 1]]));
}
