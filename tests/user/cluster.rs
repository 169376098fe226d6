//! Tests that a query across several nodes gives one correct, merged answer.

use std::collections::HashSet;
use std::io::Read;
use std::process::Stdio;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Creates files that system directories lack: documents, programs, and recent changes at known
/// times.
fn synthetic_tree(number: usize) -> TempTree {
    let tree = TempTree::new(&[
        ("docs/a.txt", 100 + number),
        ("docs/b.DOC", 5000),
        ("bin/setup.exe", 777 * number),
        ("old/c.txt", 1),
    ]);
    tree.set_mtime("old/c.txt", SystemTime::now() - 13 * HOUR);
    tree.set_mtime("old", SystemTime::now() - 25 * HOUR);
    tree
}

#[test]
fn three_weighted_nodes_over_real_trees_agree_with_find() {
    let extras = [1, 2, 3].map(synthetic_tree);
    let sources = std::fs::canonicalize(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap();
    let real = ["/usr/bin", "/usr/include", sources.to_str().unwrap()];
    let setup = |index: usize, name, weight| {
        NodeSetup::new(name, &[real[index], extras[index].root_path()]).with(&["--weight", weight])
    };
    let alpha = setup(0, "alpha", "1").start();
    let beta = setup(1, "beta", "2").join(&alpha);
    let gamma = setup(2, "gamma", "4").join(&beta);
    let roots = [&real[..], &extras.each_ref().map(TempTree::root_path)].concat();
    let entries = find(&roots);
    let of_kind = |kind| entries.iter().filter(move |entry| entry.kind == kind);
    let size_of = |files: &[&FindEntry]| files.iter().map(|file| file.size).sum::<u64>();

    let now = UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let documents: Vec<_> =
        of_kind('f').filter(|file| ["txt", "doc"].contains(&&*file.ext())).collect();
    let current_user = &find(&[extras[0].root_path()])[0].owner;
    let programs: Vec<_> =
        of_kind('f').filter(|file| file.ext() == "exe" && file.owner == *current_user).collect();
    let touched: HashSet<_> =
        of_kind('f').filter(|file| file.mtime > now - 12.0 * 3600.0).map(FindEntry::dir).collect();
    let mut largest: Vec<_> = of_kind('f').collect();
    largest.sort_by(|a, b| b.size.cmp(&a.size).then(a.path.cmp(&b.path)));
    let mut recent: Vec<_> =
        of_kind('d').filter(|dir| (now - 86_400.0..=now).contains(&dir.mtime)).collect();
    recent.sort_by(|a, b| b.ctime.total_cmp(&a.ctime).then(a.path.cmp(&b.path)));
    let matching = entries.iter().filter(|entry| entry.name().to_lowercase().contains("set"));
    let matching = sorted(matching.map(|entry| json!(entry.path)).collect());
    let column = |rows: Value, index: usize| -> Value {
        rows.as_array().unwrap().iter().map(|row| row[index].clone()).collect()
    };

    for node in [&alpha, &beta, &gamma] {
        node.wait_until_up(3);
        let query = |sql: &str| node.rows(&["query", sql]);
        assert_eq!(node.status_column("weight"), [1, 2, 4]);
        assert_eq!(query("SELECT COUNT(*) FROM files;"), json!([[largest.len()]]));
        assert_eq!(
            query("SELECT SUM(size) FROM files WHERE ext IN ('txt', 'doc');"),
            json!([[size_of(&documents)]])
        );
        assert_eq!(
            query(&format!(
                "SELECT AVG(size) FROM files WHERE ext = 'exe' AND owner = '{current_user}';"
            ))[0][0]
                .as_f64(),
            Some(size_of(&programs) as f64 / programs.len() as f64)
        );
        assert_eq!(
            query(
                "SELECT COUNT(*) FROM dirs d WHERE EXISTS (SELECT 1 FROM files f
                 WHERE f.dir = d.path AND f.mtime > now() - interval '12 hours');"
            ),
            json!([[touched.len()]])
        );
        assert_eq!(
            query("SELECT path, size FROM files ORDER BY size DESC LIMIT 100;"),
            largest[..100].iter().map(|file| json!([file.path, file.size])).collect::<Value>()
        );
        assert_eq!(
            query(
                "SELECT path FROM dirs WHERE mtime BETWEEN now() - interval '24 hours' AND now()
                 ORDER BY ctime DESC LIMIT 10;"
            ),
            recent.iter().take(10).map(|dir| json!([dir.path])).collect::<Value>()
        );
        let usage = |root: &&str| {
            let files = find(&[root]).iter().filter(|entry| entry.kind == 'f').count();
            json!([root, du(&[root]), files])
        };
        assert_eq!(
            sorted(node.rows(&["du", "--depth", "0"])),
            sorted(roots.iter().map(usage).collect())
        );
        assert_eq!(
            column(node.rows(&["top"]), 2),
            largest[..20].iter().map(|file| file.size).collect::<Value>()
        );
        assert_eq!(sorted(column(node.rows(&["find", "set"]), 1)), matching);
    }
}

#[test]
fn two_hundred_queries_at_once_each_get_their_own_answer() {
    let trees = [(); 3].map(|()| TempTree::new(&[]));
    for length in 0..200 {
        for tree in &trees {
            tree.write_sparse(format!("{}/{length}", length % 7), length);
        }
    }
    let nodes = Node::cluster(trees.each_ref().map(TempTree::root_path));

    let running: Vec<_> = (0..200)
        .map(|bound| {
            let query = format!("SELECT COUNT(*) FROM files WHERE size < {bound}");
            let mut command = nodes[0].command(&["query", &query, "--json", "--live"]);
            command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
        })
        .collect();

    for (bound, child) in running.into_iter().enumerate() {
        assert_eq!(
            CommandOutput::from(child.wait_with_output().unwrap()).rows(),
            json!([[3 * bound]])
        );
    }
}

#[test]
fn nodes_paths_and_limits_narrow_a_query() {
    let trees = [(); 3].map(|()| TempTree::new(&[("a/match", 1), ("b/match", 20)]));
    let [alpha, _beta, _gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    let matches = |flags: &[&str]| {
        alpha.run(&[&["find", "match"], flags].concat()).expect_exit(0).text().lines().count()
    };

    assert_eq!(matches(&[]), 6);
    assert_eq!(matches(&["--node", "[bg]*"]), 4);
    assert_eq!(matches(&[&trees[1].path_of("a")]), 1);
    assert_eq!(matches(&["--where", "size > 10"]), 3);
    assert_eq!(matches(&["--limit", "5"]), 5);
    assert_eq!(matches(&["--first"]), 1);
}

#[test]
fn files_that_several_nodes_see_are_counted_once_even_if_one_is_down() {
    let tree = TempTree::new(&[("outer", 1), ("inner/file", 10)]);
    let [alpha, beta, gamma] =
        Node::cluster([tree.root_path(), tree.root_path(), &tree.path_of("inner")]);
    let sum = ["query", "SELECT SUM(size) FROM files"];

    assert_eq!(gamma.rows(&sum), json!([[11]]));
    let stopped = alpha.stop();
    assert_eq!(gamma.run_json(&sum).expect_exit(1).json()["rows"], json!([[11]]));
    let _alpha = stopped.start();
    beta.kill();
    gamma.wait_until_up(2);
    assert_eq!(gamma.run_json(&sum).expect_exit(1).json()["rows"], json!([[11]]));
}

#[test]
fn shared_files_are_counted_once_however_links_lead_to_them() {
    let tree = TempTree::new(&[("top/a/file", 1)]);
    tree.symlink("top", "alias");
    tree.symlink("a", "top/link");
    let [alpha, _beta] = Node::cluster([&tree.path_of("alias"), &tree.path_of("top/a")]);

    for path in ["", "alias", "alias/a", "alias/link", "top", "top/a", "top/link"] {
        let count = ["query", "SELECT COUNT(*) FROM files", &tree.path_of(path)];
        assert_eq!(alpha.rows(&count), json!([[1]]), "{path}");
    }
}

#[test]
fn find_streams_its_output_and_the_walk_stops_when_the_pipe_closes() {
    let trees = [(); 2].map(|()| TempTree::new(&[("file", 0)]));
    // The paths add up to far more than the pipes and flow-control windows can buffer, so the walk
    // cannot finish before the reader goes away.
    let long_dir = vec!["n".repeat(250); 14].join("/");
    for number in 0..10_000 {
        trees[1].hard_link("file", &format!("{long_dir}/{number}"));
    }
    let [alpha, beta] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    let is_walking = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", beta.pid())).unwrap().flatten();
        let mut names = threads.flat_map(|thread| std::fs::read(thread.path().join("comm")));
        names.any(|name| name == b"walk\n")
    };

    let mut find = alpha.command(&["find", "*", "--live"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut reader = find.stdout.take().unwrap();
    reader.read_exact(&mut vec![0; 100_000]).unwrap();
    assert!(is_walking());
    drop(reader);

    assert!(find.wait().unwrap().success());
    eventually("the peer stops walking", || (!is_walking()).then_some(()));
}

#[test]
fn the_demo_runs_outside_the_checkout_and_leaves_nothing_behind() {
    let tree = TempTree::new(&[("a/one.conf", 10), ("b/two.txt", 20)]);
    let scratch = tree.mkdir("scratch");

    let mut demo = glance(&["demo", "--once", "a", "b"]);
    let run = CommandOutput::of(demo.current_dir(tree.root_path()).env("TMPDIR", &scratch))
        .expect_exit(0);

    assert_contains_all(
        &run.text(),
        &["$ glance df", "unexplained", "$ glance du", "one.conf", "two.txt"],
    );
    assert_contains_all(&run.stderr, &["2 of 2 nodes"]);
    assert_eq!(std::fs::read_dir(scratch).unwrap().count(), 0);
}
