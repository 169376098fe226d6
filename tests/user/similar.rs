//! Tests `glance similar`, which finds the files whose names and attributes are nearest to a given
//! one.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const WORDS: [&str; 16] = [
    "annual", "budget", "client", "design", "export", "figure", "group", "holiday", "invoice",
    "journal", "kernel", "letter", "meeting", "notes", "offer", "photo",
];

/// Creates `count` files with random names and sizes under `dir`. Returns the paths of a few, to
/// use as queries.
fn create_random_files(tree: &TempTree, dir: &str, count: usize, seed: u64) -> Vec<String> {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut paths = Vec::new();
    for number in 0..count {
        let words: Vec<&str> = WORDS.sample(rng, 3).copied().collect();
        let extension = ["pdf", "txt", "c"][number % 3];
        let name = format!("{dir}/{}/{}{}.{extension}", number % 50, words.join("-"), number / 50);
        tree.write_sparse(&name, 1 << rng.random_range(0..24));
        paths.push(tree.path_of(&name));
    }
    paths.into_iter().step_by(count / 4).collect()
}

fn column(rows: &Value, index: usize) -> Vec<Value> {
    rows.as_array().unwrap().iter().map(|row| row[index].clone()).collect()
}

/// Returns the paths of the segment files of the node's similarity index.
fn segments(setup: &NodeSetup) -> Vec<String> {
    let entries = find(&[setup.state_dir().to_str().unwrap()]).into_iter();
    entries.map(|entry| entry.path).filter(|path| path.ends_with(".segment")).collect()
}

#[test]
fn three_nodes_give_the_neighbours_that_one_scan_gives() {
    let tree = TempTree::new(&[]);
    let queries = [("a", 14_000), ("b", 500), ("c", 500)].map(|(dir, count)| {
        create_random_files(&tree, dir, count, count as u64 + u64::from(dir.as_bytes()[0]))
    });
    let nodes = Node::fleet(["a", "b", "c"].into_iter().map(|dir| tree.path_of(dir)), &[]);

    let mut hits = 0;
    for query in queries.iter().flatten() {
        let truth = column(&tree.rows(&["similar", query]), 2);
        assert_eq!(column(&nodes[2].rows(&["similar", query, "--exact"]), 2), truth);
        let answer = nodes[1].run_json(&["similar", query]).expect_exit(0).json();
        assert_eq!(answer["exact"], json!(false));
        assert_eq!(answer["columns"], json!(["node", "path", "distance"]));
        assert!(!column(&answer["rows"], 1).contains(&json!(query)));
        // A result is a hit if it is at least as near as the tenth true neighbour.
        let distances = column(&answer["rows"], 2);
        hits += distances.iter().filter(|distance| distance.as_f64() <= truth[9].as_f64()).count();
    }
    assert!(hits >= 9 * queries.concat().len(), "{hits}");
}

#[test]
fn copies_and_stored_objects_come_first_and_the_table_says_why() {
    let tree = TempTree::new(&[
        ("a/report.pdf", 1000),
        ("a/Report (1).pdf", 1000),
        ("b/report-final.pdf", 1030),
    ]);
    create_random_files(&tree, "b", 200, 1);
    let nodes = Node::fleet(["a", "b"].into_iter().map(|dir| tree.path_of(dir)), &["--weight=1"]);
    let file = tree.path_of("a/report.pdf");
    nodes[0].run(&["store", "put", &file, "backups/"]).expect_exit(0);

    let copies = json!([
        tree.path_of("a/Report (1).pdf"),
        tree.path_of("b/report-final.pdf"),
        "backups/report.pdf"
    ]);
    assert_eq!(sorted(column(&nodes[1].rows(&["similar", &file, "-n3"]), 1).into()), copies);
    assert_contains_all(
        &nodes[1].run(&["similar", &file]).text(),
        &["named like a copy or version, same type, size within 3%"],
    );
    assert_eq!(
        nodes[0].rows(&["similar", &file, "-n1", "--where", "size > 1000"])[0][1],
        copies[1]
    );
    let by_size = nodes[0].rows(&["similar", "--like", "size=1030", "-n1", &tree.path_of("b")]);
    assert_eq!(by_size[0][2], 0);
    assert_eq!(
        nodes[0].rows(&["similar", "--like", "name=report", "-n1", &tree.path_of("a")]),
        json!([["n00", file, 0]])
    );
}

#[test]
fn the_index_follows_changes_and_survives_restarts_and_damage() {
    let tree = TempTree::new(&[("gone.txt", 1)]);
    create_random_files(&tree, "a", 200, 1);
    let start_and_wait = |setup: NodeSetup| {
        let node = setup.start();
        node.wait_until_up(1);
        node
    };
    let nearest = |node: &Node, name: &str| {
        node.rows(&["similar", "--like", &format!("name={name}"), "-n1"])[0][1].clone()
    };
    let node = start_and_wait(NodeSetup::new("alpha", &[tree.root_path()]));
    tree.write("new.txt", 1);
    eventually("it is found", || (nearest(&node, "new") == tree.path_of("new.txt")).then_some(()));

    let before = segments(&node.setup);
    let stopped = node.kill();
    std::fs::remove_file(tree.path_of("gone.txt")).unwrap();
    let node = start_and_wait(stopped);
    assert!(!before.is_empty());
    assert!(before.iter().all(|segment| segments(&node.setup).contains(segment)));
    assert_ne!(nearest(&node, "gone"), tree.path_of("gone.txt"));

    for segment in segments(&node.setup) {
        std::fs::write(segment, b"").unwrap();
    }
    eventually("it is rebuilt", || {
        // The node notices the damage only when it searches the index. A query that finds the
        // index out of date scans instead, so the query is repeated.
        assert_eq!(nearest(&node, "new"), tree.path_of("new.txt"));
        let has_content = |path: &String| std::fs::metadata(path).is_ok_and(|file| file.len() > 0);
        segments(&node.setup).iter().any(has_content).then_some(())
    });
}

#[test]
fn the_papers_hashing_and_no_catalog_find_a_copy_too() {
    let tree = TempTree::new(&[("report.pdf", 10), ("sub/report.pdf", 10)]);
    create_random_files(&tree, "a", 100, 1);
    for flag in ["--hashing=paper", "--no-catalog"] {
        let nodes = Node::fleet([tree.root_path().into()].into_iter(), &[flag]);
        assert_eq!(
            nodes[0].rows(&["similar", &tree.path_of("report.pdf"), "-n1"])[0][1],
            tree.path_of("sub/report.pdf")
        );
    }
}

#[test]
fn invalid_arguments_get_errors_that_say_what_is_wrong() {
    let tree = TempTree::new(&[("file", 1)]);
    for (args, message) in [
        (&["absent"][..], "No such file"),
        (&["."], "not a regular file"),
        (&["file", "-n0"], "1 or more"),
        (&["--like", "nmae=x"], "did you mean name?"),
        (&["--like", "size=big"], "--like size"),
    ] {
        assert_contains_all(&tree.run(&[&["similar"], args].concat()).expect_error(), &[message]);
    }
}

#[test]
fn another_name_of_the_same_file_is_a_result_and_an_ext_follows_the_name() {
    let tree = TempTree::new(&[("a/report.pdf", 9), ("a/report.docx", 9)]);
    tree.hard_link("a/report.pdf", "b/report.pdf");
    let nearest = |args: &[&str]| tree.rows(&[&["similar", "-n=1"], args].concat())[0][1].take();

    assert_eq!(nearest(&["a/report.pdf"]), tree.path_of("b/report.pdf"));
    assert_eq!(nearest(&["--like=name=report.v2,ext=DOCX"]), tree.path_of("a/report.docx"));
}
