//! Tests the flags of `glance du` against GNU `du` and `find`, on one machine and on several.

use std::collections::BTreeMap;
use std::process::Command;

use crate::support::*;

/// Creates a tree with directories of different sizes, a symbolic link, and a file with two names.
fn sample_tree() -> TempTree {
    let tree = TempTree::new(&[
        ("big/a.log", 300_000),
        ("big/deep/b.txt", 100_000),
        ("many/1.txt", 10),
        ("many/2.txt", 10),
        ("many/3.log", 10),
        ("many/4", 10),
        ("small/c.txt", 60_000),
        ("top.log", 5000),
    ]);
    tree.hard_link("big/a.log", "big/deep/same.log");
    tree.symlink("c.txt", "small/link");
    tree
}

/// Runs GNU `du -x` in bytes, and returns the amount that it prints for each path.
fn gnu_du(args: &[&str]) -> BTreeMap<String, u64> {
    let text = CommandOutput::of(Command::new("du").arg("-xB1").args(args)).expect_exit(0).text();
    let parse_line = |line: &str| {
        let (amount, path) = line.split_once('\t').unwrap();
        (path.to_owned(), amount.parse().unwrap())
    };
    text.lines().map(parse_line).collect()
}

/// Returns the second cell of each row by its first.
fn amounts(rows: Value) -> BTreeMap<String, u64> {
    let parse_row = |row: &Value| (row[0].as_str().unwrap().to_owned(), row[1].as_u64().unwrap());
    rows.as_array().unwrap().iter().map(parse_row).collect()
}

fn first_cells(rows: Value) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap().to_owned()).collect()
}

#[test]
fn the_flags_of_gnu_du_give_its_rows_from_the_disk_and_from_a_catalog() {
    let tree = sample_tree();
    let [node] = Node::cluster([tree.root_path()]);
    let (root, many, small) = (tree.root_path(), &tree.path_of("many"), &tree.path_of("small"));
    let exact_threshold = format!("--threshold={}", du(&[small]));

    for args in [
        &["-s", root][..],
        &["-sc", many, small],
        &["-c", "-d1", root],
        &["-d1", "--threshold", "100K", root],
        &["-d1", "-t", "-100K", "-c", root],
        &["-d1", &exact_threshold, root],
        &["--inodes", "-d1", "-c", root],
        &["--inodes", "-d1", "-t5", root],
    ] {
        let command = [&["du"], args].concat();
        assert_eq!(amounts(tree.rows(&command)), gnu_du(args), "{args:?}");
        assert_eq!(amounts(node.rows(&command)), gnu_du(args), "{args:?}");
    }
}

#[test]
fn rows_are_sorted_and_then_limited_but_the_total_is_not() {
    let tree = sample_tree();
    let names = |flags: &[&str]| {
        let paths = first_cells(tree.rows(&[&["du"], flags].concat()));
        paths.join(" ").replace(tree.root_path(), ".")
    };

    assert_eq!(names(&["-n", "3"]), ". ./big ./small");
    assert_eq!(names(&["-n", "2", "--sort", "files"]), ". ./many");
    assert_eq!(names(&["--sort", "name", "-c"]), ". ./big ./many ./small total");
    let by_extension = tree.rows(&["du", "--by", "ext", "-n1", "-c"]);
    assert_eq!(by_extension[0][0], "log");
    assert_eq!(by_extension[1], json!(["total", du(&[tree.root_path()]), 9]));
}

#[test]
fn a_total_counts_a_path_within_another_once() {
    let tree = sample_tree();

    for depth in ["-d0", "-d1", "-d5"] {
        let rows = amounts(tree.rows(&["du", "-c", depth, "big/deep", ".", "big", "big"]));
        assert_eq!(rows["total"], du(&[tree.root_path()]), "{depth}");
    }
}

#[test]
fn limits_and_thresholds_apply_to_the_sums_over_all_nodes() {
    // On each node `.both` is the smaller extension, but in the cluster it is the largest.
    let tree = TempTree::new(&[
        ("a/x.both", 60_000),
        ("a/x.first", 90_000),
        ("b/x.both", 60_000),
        ("b/x.second", 90_000),
    ]);
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    let rows = |flags: &[&str]| alpha.rows(&[&["du", "--apparent-size"], flags].concat());

    assert_eq!(rows(&["--by=ext", "-n1"]), json!([["both", 120_000, 2]]));
    assert_eq!(
        rows(&["--by=ext", "-t100K", "-c"]),
        json!([["both", 120_000, 2], ["total", 300_000, 4]])
    );
    assert_eq!(
        rows(&["--by=ext,node", "--where", "size = 60000", "--sort=name", "-c"]),
        json!([
            ["both", "alpha", 60_000, 1],
            ["both", "beta", 60_000, 1],
            ["total", null, 120_000, 2]
        ])
    );
}

#[test]
fn a_total_includes_a_root_that_lies_within_that_of_another_node() {
    let tree = sample_tree();
    let big = tree.path_of("big");
    let [alpha, _beta] = Node::cluster([tree.root_path(), &big]);
    let by_node = amounts(alpha.rows(&["du", "--by=node"]));

    for flags in [["--by=dir", "-d0"], ["--by=dir", "-d2"], ["--by=dir,ext", "-d2"]] {
        let rows = alpha.rows(&[&["du", "-c"], &flags[..]].concat());
        let total_row = rows.as_array().unwrap().last().unwrap().as_array().unwrap();
        assert_eq!(total_row[total_row.len() - 2], by_node.values().sum::<u64>(), "{flags:?}");
    }
}

#[test]
fn a_directory_is_split_by_further_keys_in_the_order_given() {
    let tree = TempTree::new(&[
        ("a/d/x.log", 1),
        ("a/d/e/y.txt", 20),
        ("a/z.log", 300),
        ("b/w.log", 4000),
    ]);
    let alpha =
        NodeSetup::new("alpha", &[&tree.path_of("a")]).with(&["--label", "rack=r1"]).start();
    let _beta = NodeSetup::new("beta", &[&tree.path_of("b")]).join(&alpha);
    alpha.wait_until_up(2);
    let (a, b, d) = (tree.path_of("a"), tree.path_of("b"), tree.path_of("a/d"));

    for source in ["--max-age=1h", "--live"] {
        let du = |by: &str| {
            alpha.run_json(&["du", "--apparent-size", "-t1", "-c", "--by", by, source]).json()
        };
        let by_extension = du("ext,dir");
        assert_eq!(by_extension["columns"], json!(["ext", "path", "bytes", "files"]));
        assert_eq!(
            by_extension["rows"],
            json!([
                ["log", b, 4000, 1],
                ["log", a, 301, 2],
                ["txt", a, 20, 1],
                ["txt", d, 20, 1],
                ["log", d, 1, 1],
                ["total", null, 4321, 4]
            ])
        );
        assert_eq!(
            du("dir,label:rack,node")["rows"],
            json!([
                [b, null, "beta", 4000, 1],
                [a, "r1", "alpha", 321, 3],
                [d, "r1", "alpha", 21, 2],
                ["total", null, null, 4321, 4]
            ])
        );
    }
}

#[test]
fn growth_is_split_by_several_keys() {
    let tree = TempTree::new(&[("same/old.txt", 5)]);
    let [node] = Node::cluster([tree.root_path()]);
    tree.write("logs/new.log", 700);
    let expected =
        json!([[tree.root_path(), "log", 700, 1], [tree.path_of("logs"), "log", 700, 1]]);

    eventually("the growth shows", || {
        (node.rows(&["growth", "--apparent-size", "--by=dir,ext"]) == expected).then_some(())
    });
    assert_eq!(
        node.rows(&["growth", "--apparent-size", "--by=node,ext"]),
        json!([["alpha", "log", 700, 1]])
    );
}

#[test]
fn a_condition_selects_what_each_directory_counts() {
    let tree = sample_tree();
    let [node] = Node::cluster([tree.root_path()]);
    let mut expected: BTreeMap<String, u64> = BTreeMap::new();
    for entry in find(&[tree.root_path()]).iter().filter(|entry| entry.ext() == "txt") {
        let is_counted = |dir: &&std::path::Path| dir.starts_with(tree.root_path());
        for dir in std::path::Path::new(entry.dir()).ancestors().filter(is_counted) {
            *expected.entry(dir.to_str().unwrap().into()).or_default() += entry.allocated;
        }
    }

    let command = ["du", "-d9", "--where", "ext = 'txt'"];
    assert_eq!(amounts(tree.rows(&command)), expected);
    assert_eq!(amounts(node.rows(&command)), expected);
}

#[test]
fn the_flag_h_is_help_only_by_itself() {
    let tree = sample_tree();
    let help = CommandOutput::of(&mut glance(&["du", "-h"])).expect_exit(0).text();
    assert_contains_all(&help, &["Usage: glance du", "--threshold", "--json"]);

    for (flags, row_count) in
        [(&["-sh"][..], 1), (&["-h", "-d1"], 4), (&["-xsh", "big"], 1), (&["-h", "big"], 2)]
    {
        let table = tree.run(&[&["du"], flags].concat()).expect_exit(0).text();
        assert_eq!(table.lines().count(), 1 + row_count, "{flags:?}");
        assert_contains_all(&table, &["KiB"]);
    }
}

#[test]
fn flags_that_make_no_sense_are_refused_with_the_fix() {
    let tree = TempTree::new(&[]);
    for (flags, advice) in [
        (&["--by", "colour"][..], "label:KEY"),
        (&["--by", "owner,"], "commas"),
        (&["--by", "ext,ext"], "twice"),
        (&["--by", "owner", "-d2"], "add dir"),
        (&["-s", "-d2"], "one or the other"),
        (&["--threshold", "-0"], "-10M"),
        (&["--threshold", "lots"], "10 MiB"),
        (&["--where", "sise > 1"], "did you mean size"),
        (&["--ncdu", "-c"], "--ncdu"),
    ] {
        assert_contains_all(&tree.run(&[&["du"], flags].concat()).expect_error(), &[advice]);
    }
}
