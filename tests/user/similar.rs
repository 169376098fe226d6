//! `glance similar`.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const WORDS: [&str; 16] = [
    "annual", "budget", "client", "design", "export", "figure", "group", "holiday", "invoice",
    "journal", "kernel", "letter", "meeting", "notes", "offer", "photo",
];

/// Returns some of the files.
fn fill(tree: &Files, dir: &str, count: usize, seed: u64) -> Vec<String> {
    let chance = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let make = |at: usize| {
        let words: Vec<&str> = WORDS.sample(chance, 3).copied().collect();
        let name = format!(
            "{dir}/{}/{}{}.{}",
            at % 50,
            words.join("-"),
            at / 50,
            ["pdf", "txt", "c"][at % 3]
        );
        tree.sparse(&name, 1 << chance.random_range(0..24));
        tree.at(&name)
    };
    (0..count).map(make).collect::<Vec<_>>().into_iter().step_by(count / 4).collect()
}

fn column(rows: &Value, at: usize) -> Vec<Value> {
    rows.as_array().unwrap().iter().map(|row| row[at].clone()).collect()
}

fn segments(node: &Setup) -> Vec<String> {
    let all = find(&[node.state_dir().to_str().unwrap()]).into_iter();
    all.map(|it| it.path).filter(|path| path.ends_with(".segment")).collect()
}

#[test]
fn three_nodes_give_the_neighbours_that_one_scan_gives() {
    let tree = Files::new(&[]);
    let queries = [("a", 14_000), ("b", 500), ("c", 500)]
        .map(|(dir, count)| fill(&tree, dir, count, count as u64 + u64::from(dir.as_bytes()[0])));
    let nodes = Node::fleet(["a", "b", "c"].into_iter().map(|dir| tree.at(dir)), &[]);

    let mut hits = 0;
    for query in queries.iter().flatten() {
        let truth = column(&tree.rows(&["similar", query]), 2);
        assert_eq!(column(&nodes[2].rows(&["similar", query, "--exact"]), 2), truth);
        let answer = nodes[1].ask(&["similar", query]).exiting(0).json();
        assert_eq!(
            (&answer["exact"], &answer["columns"]),
            (&json!(false), &json!(["node", "path", "distance"]))
        );
        assert!(!column(&answer["rows"], 1).contains(&json!(query)));
        hits +=
            column(&answer["rows"], 2).iter().filter(|it| it.as_f64() <= truth[9].as_f64()).count();
    }
    assert!(hits >= 9 * queries.concat().len(), "{hits}");
}

#[test]
fn copies_and_stored_objects_come_first_and_the_table_says_why() {
    let tree = Files::new(&[
        ("a/report.pdf", 1000),
        ("a/Report (1).pdf", 1000),
        ("b/report-final.pdf", 1030),
    ]);
    fill(&tree, "b", 200, 1);
    let nodes = Node::fleet(["a", "b"].into_iter().map(|dir| tree.at(dir)), &["--weight=1"]);
    let file = tree.at("a/report.pdf");
    nodes[0].run(&["store", "put", &file, "backups/"]).exiting(0);

    let copies =
        json!([tree.at("a/Report (1).pdf"), tree.at("b/report-final.pdf"), "backups/report.pdf"]);
    assert_eq!(sorted(column(&nodes[1].rows(&["similar", &file, "-n3"]), 1).into()), copies);
    assert_says(
        &nodes[1].run(&["similar", &file]).text(),
        &["named like a copy or version, same type, size within 3%"],
    );
    assert_eq!(
        nodes[0].rows(&["similar", &file, "-n1", "--where", "size > 1000"])[0][1],
        copies[1]
    );
    let by_size = nodes[0].rows(&["similar", "--like", "size=1030", "-n1", &tree.at("b")]);
    assert_eq!(by_size[0][2], 0);
    assert_eq!(
        nodes[0].rows(&["similar", "--like", "name=report", "-n1", &tree.at("a")]),
        json!([["n00", file, 0]])
    );
}

#[test]
fn the_index_follows_changes_and_survives_restarts_and_damage() {
    let tree = Files::new(&[("gone.txt", 1)]);
    fill(&tree, "a", 200, 1);
    let settled = |setup: Setup| Some(setup.start()).inspect(|node| node.await_up(1)).unwrap();
    let nearest = |node: &Node, name: &str| {
        node.rows(&["similar", "--like", &format!("name={name}"), "-n1"])[0][1].clone()
    };
    let node = settled(Setup::new("alpha", &[tree.top()]));
    tree.write("new.txt", 1);
    eventually("it is found", || (nearest(&node, "new") == tree.at("new.txt")).then_some(()));

    let (before, stopped) = (segments(&node.setup), node.kill());
    std::fs::remove_file(tree.at("gone.txt")).unwrap();
    let node = settled(stopped);
    assert!(
        before.iter().all(|segment| segments(&node.setup).contains(segment)) && !before.is_empty()
    );
    assert_ne!(nearest(&node, "gone"), tree.at("gone.txt"));

    segments(&node.setup).iter().for_each(|segment| std::fs::write(segment, b"").unwrap());
    eventually("it is rebuilt", || {
        // Only a search of the index meets the damage, and one that finds it behind scans instead.
        assert_eq!(nearest(&node, "new"), tree.at("new.txt"));
        segments(&node.setup)
            .iter()
            .any(|it| std::fs::metadata(it).is_ok_and(|it| it.len() > 0))
            .then_some(())
    });
}

#[test]
fn the_papers_hashing_and_no_catalog_find_a_copy_too() {
    let tree = Files::new(&[("report.pdf", 10), ("sub/report.pdf", 10)]);
    fill(&tree, "a", 100, 1);
    for flag in ["--hashing=paper", "--no-catalog"] {
        let nodes = Node::fleet([tree.top().into()].into_iter(), &[flag]);
        assert_eq!(
            nodes[0].rows(&["similar", &tree.at("report.pdf"), "-n1"])[0][1],
            tree.at("sub/report.pdf")
        );
    }
}

#[test]
fn mistakes_are_named() {
    let tree = Files::new(&[("file", 1)]);
    for (args, said) in [
        (&["absent"][..], "No such file"),
        (&["."], "not a regular file"),
        (&["file", "-n0"], "1 or more"),
        (&["--like", "nmae=x"], "did you mean name?"),
        (&["--like", "size=big"], "--like size"),
    ] {
        assert_says(&tree.run(&[&["similar"], args].concat()).refusal(), &[said]);
    }
}

#[test]
fn another_name_of_the_same_file_is_a_result_and_an_ext_follows_the_name() {
    let tree = Files::new(&[("a/report.pdf", 9), ("a/report.docx", 9)]);
    tree.link("a/report.pdf", "b/report.pdf");
    let nearest = |args: &[&str]| tree.rows(&[&["similar", "-n=1"], args].concat())[0][1].take();

    assert_eq!(nearest(&["a/report.pdf"]), tree.at("b/report.pdf"));
    assert_eq!(nearest(&["--like=name=report.v2,ext=DOCX"]), tree.at("a/report.docx"));
}
