//! Tests that the totals of directories in SQL equal those of GNU `du`, from catalogs and from walks.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const TOTALS: &str = "path, total_allocated, total_size, total_files, newest_mtime";
/// Several of these sort differently as paths and as lists of components.
const DIR_NAMES: [&str; 9] = ["a", "a b", "a-b", "a.b", "a0", "é", "*", "new\nline", "skip"];

/// Fills `top` with random directories, some of them empty, and with files of every kind. One
/// directory gets `crowd_size` further files; a block of a catalog holds about a thousand.
fn add_random_entries(tree: &TempTree, top: &str, seed: u64, crowd_size: u64) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut dirs = vec![top.to_owned()];
    for _ in 0..24 {
        let parent = dirs.choose(&mut rng).unwrap();
        dirs.push(format!("{parent}/{}", DIR_NAMES.choose(&mut rng).unwrap()));
        tree.mkdir(dirs.last().unwrap());
    }
    let mut files: Vec<String> = Vec::new();
    for number in 0..90 {
        let name = format!("{}/{seed}-{number}.e{}", dirs.choose(&mut rng).unwrap(), number % 3);
        match (rng.random_range(0..8), files.choose(&mut rng)) {
            (0..3, Some(existing)) => tree.hard_link(existing, &name),
            (3, _) => tree.symlink("nowhere", &name),
            (kind, _) => {
                if kind == 4 {
                    tree.write_sparse(&name, rng.random_range(0..1 << 32));
                } else {
                    tree.write(&name, rng.random_range(0..20_000));
                }
                let mtime = Duration::from_secs(rng.random_range(1..4_000_000_000));
                tree.set_mtime(&name, UNIX_EPOCH + mtime);
                files.push(name);
            }
        }
    }
    let crowded_dir = dirs.choose(&mut rng).unwrap();
    for number in 0..crowd_size {
        tree.write_sparse(format!("{crowded_dir}/{seed}-many-{number}"), number);
    }
}

/// The four totals of one directory. The time is in seconds.
#[derive(Clone, Debug, PartialEq)]
struct Totals {
    allocated: u64,
    size: u64,
    files: u64,
    newest_mtime: i64,
}

/// Returns the totals of every directory under `top`, without the entries named `excluded_name`.
/// GNU `du` is run on each directory alone. Its apparent size includes the directories' own in some
/// versions, so that and the number of files are added up from what `find` lists.
fn expected_totals(top: &str, excluded_name: &str) -> BTreeMap<String, Totals> {
    let mut entries = find(&[top]);
    entries.retain(|entry| entry.path.split('/').all(|name| name != excluded_name));
    let mut totals = BTreeMap::new();
    for dir in entries.iter().filter(|entry| entry.kind == 'd') {
        let mut du = Command::new("du");
        du.args(["-sxB1", "--time", "--time-style=+%s", "--exclude", excluded_name, &dir.path]);
        let line = CommandOutput::of(&mut du).expect_exit(0).text();
        let fields: Vec<&str> = line.split('\t').collect();
        let prefix = format!("{}/", dir.path);
        let beneath = || entries.iter().filter(|entry| entry.path.starts_with(&prefix));
        let mut inodes = HashSet::new();
        let distinct_files =
            beneath().filter(|entry| entry.kind != 'd' && inodes.insert(entry.inode));
        let dir_totals = Totals {
            allocated: fields[0].parse().unwrap(),
            size: distinct_files.map(|entry| entry.size).sum(),
            files: beneath().filter(|entry| entry.kind == 'f').count() as u64,
            newest_mtime: fields[1].parse().unwrap(),
        };
        totals.insert(dir.path.clone(), dir_totals);
    }
    totals
}

/// Reads rows with the columns in [`TOTALS`].
fn parse_totals(rows: &Value) -> BTreeMap<String, Totals> {
    let mut totals = BTreeMap::new();
    for row in rows.as_array().unwrap() {
        let newest_mtime: jiff::Timestamp = row[4].as_str().unwrap().parse().unwrap();
        let dir_totals = Totals {
            allocated: row[1].as_u64().unwrap(),
            size: row[2].as_u64().unwrap(),
            files: row[3].as_u64().unwrap(),
            newest_mtime: newest_mtime.as_second(),
        };
        let earlier = totals.insert(row[0].as_str().unwrap().to_owned(), dir_totals);
        assert_eq!(earlier, None, "{row} appears twice");
    }
    totals
}

/// Returns a query's rows, after checking that a catalog and a walk give the same ones.
#[track_caller]
fn agreed_rows(node: &Node, args: &[&str]) -> Value {
    let mut answer = node.run_json(args).expect_exit(0).json();
    assert_eq!(answer["nodes"][0]["source"], "catalog", "{args:?}");
    assert_eq!(answer["exact"], true, "{args:?}");
    let rows = sorted(answer["rows"].take());
    assert_eq!(rows, sorted(node.rows(&[args, &["--live"]].concat())), "{args:?}");
    rows
}

fn start_node(roots: &[&str], flags: &[&str]) -> Node {
    let node = NodeSetup::new("alpha", roots).with(flags).start();
    node.wait_until_up(1);
    node
}

#[test]
fn totals_equal_those_of_du_on_several_nodes_and_after_changes() {
    let tree = TempTree::new(&[]);
    add_random_entries(&tree, "one", 1, 1300);
    add_random_entries(&tree, "two", 2, 0);
    tree.write("one/shared", 50_000);
    tree.hard_link("one/shared", "two/shared");
    let roots = [tree.path_of("one"), tree.path_of("two")];
    let [alpha, beta] = Node::cluster([&roots[0], &roots[1]]);
    let query = format!("SELECT {TOTALS} FROM dirs");

    for round in 0..2 {
        let mut expected = expected_totals(&roots[0], "none");
        assert_eq!(parse_totals(&tree.rows(&["query", &query, &roots[0]])), expected);
        expected.extend(expected_totals(&roots[1], "none"));
        assert_eq!(parse_totals(&agreed_rows(&alpha, &["query", &query])), expected);

        if round == 0 {
            let subdir = expected.keys().nth(1).unwrap();
            std::fs::rename(subdir, tree.path_of("one/moved")).unwrap();
            tree.write("one/shared", 70_000);
            tree.hard_link("one/shared", "one/moved/third name");
            add_random_entries(&tree, "two", 3, 0);
            alpha.wait_until_up(2);
            beta.wait_until_up(2);
        }
    }
}

#[test]
fn a_condition_chooses_the_rows_and_does_not_change_their_totals() {
    let tree = TempTree::new(&[("top/a/a/file", 9000), ("top/z/z/z/file", 1)]);
    add_random_entries(&tree, "top/a", 4, 0);
    add_random_entries(&tree, "top/m", 5, 2400);
    let top = tree.path_of("top");
    // The second root lies within the first, and must not be counted twice.
    let node = start_node(&[&top, &tree.path_of("top/a/a")], &[]);
    let all = expected_totals(&top, "none");
    let entries = find(&[&top]);
    let depth = |path: &str| path[top.len()..].matches('/').count();
    let check = |condition: &str, is_selected: &dyn Fn(&str, &Totals) -> bool| {
        let mut expected = all.clone();
        expected.retain(|path, totals| is_selected(path, totals));
        assert!((1..all.len()).contains(&expected.len()), "{condition}");
        let query = format!("SELECT {TOTALS} FROM dirs d WHERE {condition}");
        assert_eq!(parse_totals(&agreed_rows(&node, &["query", &query])), expected, "{condition}");

        // Without `newest_mtime`, the totals can come from the headers of the catalog's blocks.
        let query = format!(
            "SELECT path, total_allocated, total_size, total_files FROM dirs d WHERE {condition}"
        );
        let rows = expected
            .iter()
            .map(|(path, totals)| json!([path, totals.allocated, totals.size, totals.files]));
        assert_eq!(sorted(node.rows(&["query", &query])), sorted(rows.collect()), "{condition}");
    };

    check("depth = 0", &|path, _| depth(path) == 0);
    check("depth = 2", &|path, _| depth(path) == 2);
    check("name = 'a'", &|path, _| path.ends_with("/a"));
    check(&format!("path = '{top}/m'"), &|path, _| path == format!("{top}/m"));
    check(&format!("path LIKE '{top}/z/%'"), &|path, _| path.starts_with(&format!("{top}/z/")));
    check("total_files = 0", &|_, totals| totals.files == 0);
    check("total_size > '1 GiB' OR depth = 1", &|path, totals| {
        totals.size > 1 << 30 || depth(path) == 1
    });
    check(
        "EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND ext = 'e1' AND size > 9000)",
        &|path, _| {
            let mut files = entries.iter().filter(|entry| entry.kind == 'f' && entry.dir() == path);
            files.any(|file| file.ext() == "e1" && file.size > 9000)
        },
    );
    check(
        "depth < 3 AND EXISTS (SELECT 1 FROM dirs c WHERE c.dir = d.path AND c.total_files > 5)",
        &|path, _| {
            let mut large_dirs = all.iter().filter(|(_, totals)| totals.files > 5);
            depth(path) < 3
                && large_dirs.any(|(child, _)| child.rsplit_once('/').unwrap().0 == path)
        },
    );

    let mut sizes: Vec<u64> = all.values().map(|totals| totals.size).collect();
    sizes.sort_unstable_by(|one, other| other.cmp(one));
    let largest = "SELECT total_size FROM dirs ORDER BY total_size DESC LIMIT 5";
    assert_eq!(
        node.rows(&["query", largest]),
        sizes[..5].iter().map(|size| json!([size])).collect::<Value>()
    );
    let sums = "SELECT SUM(total_size), COUNT(*) FROM dirs";
    assert_eq!(
        agreed_rows(&node, &["query", sums]),
        json!([[sizes.iter().sum::<u64>(), sizes.len()]])
    );

    let subdir = tree.path_of("top/m");
    let query = format!("SELECT {TOTALS} FROM dirs");
    let mut expected = all.clone();
    expected.retain(|path, _| path.starts_with(&subdir));
    assert_eq!(parse_totals(&agreed_rows(&node, &["query", &query, &subdir])), expected);
}

#[test]
fn the_shortcuts_through_a_catalog_give_the_answers_of_a_walk() {
    let tree = TempTree::new(&[("top/z/file", 1)]);
    add_random_entries(&tree, "top/a", 7, 0);
    for number in 0..2400 {
        tree.write_sparse(format!("top/m/{}/{number}.e{}", number / 1200, number % 3), number);
    }
    let top = tree.path_of("top");
    let subdir = tree.path_of("top/m");
    let node = start_node(&[&top], &[]);

    for flags in [
        &["--depth=0"][..],
        &["--depth=1"],
        &["--depth=3"],
        &["--depth=1", "--apparent-size", &subdir],
        &["--apparent-size", "--exclude=*7.e1"],
        &["--inodes"],
        &["--by=owner,node"],
        &["--by=ext", "--apparent-size"],
        &["--by=dir,node"],
        &["--by=ext,dir,group", "--depth=2", "--apparent-size"],
        &["--where=ext = 'e1' AND size > 1000", "--apparent-size"],
        &["--where=depth <= 2 AND NOT broken"],
    ] {
        assert_ne!(agreed_rows(&node, &[&["du"], flags].concat()), json!([]), "{flags:?}");
    }
    let entries = find(&[&top]);
    for depth in 0..4 {
        let listing = format!("SELECT path FROM entries WHERE depth = {depth}");
        let paths = entries.iter().filter(|entry| entry.depth == depth);
        let expected = paths.map(|entry| json!([entry.path])).collect();
        assert_eq!(sorted(node.rows(&["query", &listing])), sorted(expected));
    }
}

#[test]
fn excluded_entries_are_in_no_total() {
    let tree = TempTree::new(&[("top/a/skip/b/file", 9000), ("top/z/skip", 5000)]);
    tree.hard_link("top/a/skip/b/file", "top/z/link");
    add_random_entries(&tree, "top", 6, 0);
    let top = tree.path_of("top");
    let expected = expected_totals(&top, "skip");
    let query = format!("SELECT {TOTALS} FROM dirs");

    let node = start_node(&[&top], &["--exclude", "skip"]);
    let node_without_exclusions = start_node(&[&top], &[]);

    assert_eq!(parse_totals(&agreed_rows(&node, &["query", &query])), expected);
    let excluding_query = ["query", &query, &top, "--exclude", "skip"];
    assert_eq!(parse_totals(&agreed_rows(&node_without_exclusions, &excluding_query)), expected);
    assert_eq!(parse_totals(&tree.rows(&excluding_query)), expected);
}

#[test]
fn a_walk_that_is_cut_short_gives_only_whole_totals_and_is_not_exact() {
    let tree = TempTree::new(&[]);
    for number in 0..40 {
        tree.write(format!("{}/{number}/file", number % 8), 100);
    }
    let expected = expected_totals(tree.root_path(), "none");
    let query = format!("SELECT {TOTALS} FROM dirs");

    for limit in ["--max-dirs=30", "--max-stats=60"] {
        let run = tree.run(&["query", &query, limit, "--json"]);

        assert_eq!(run.json()["exact"], false);
        assert_contains_all(&run.stderr, &["not read to the end are left out"]);
        let totals = parse_totals(&run.json()["rows"]);
        assert!((1..expected.len()).contains(&totals.len()), "{limit}");
        for (path, dir_totals) in totals {
            assert_eq!(dir_totals, expected[&path], "{limit}: {path}");
        }
    }
    for budget in ["--max-dirs=49", "--timeout=1m", "--error=5%"] {
        let answer = tree.run(&["query", &query, budget, "--json"]).expect_exit(0).json();
        assert_eq!(answer["exact"], true, "{budget}");
        assert_eq!(parse_totals(&answer["rows"]), expected, "{budget}");
    }
}

#[test]
fn directories_whose_names_are_not_text_have_their_own_totals() {
    let tree = TempTree::new(&[]);
    tree.write(OsStr::from_bytes(b"\xff/file"), 10);
    tree.write(OsStr::from_bytes(b"\xfe/\x01/file"), 200);
    let node = start_node(&[tree.root_path()], &[]);

    let rows = agreed_rows(&node, &["query", "SELECT depth, total_size FROM dirs"]);

    assert_eq!(rows, json!([[0, 210], [1, 10], [1, 200], [2, 200]]));
}

#[test]
fn totals_come_from_the_disk_if_the_catalog_is_damaged() {
    let tree = TempTree::new(&[]);
    for number in 0..3000 {
        tree.write_sparse(format!("{}/{number}", number % 3), 10);
    }
    let node = start_node(&[tree.root_path()], &["--watcher=none", "--rescan=1d"]);
    let mut catalogs = std::fs::read_dir(node.setup.state_dir().join("catalog")).unwrap();
    let catalog_path = catalogs.next().unwrap().unwrap().path().join("entries");
    let catalog = File::options().write(true).open(catalog_path).unwrap();

    catalog.set_len(catalog.metadata().unwrap().len() * 2 / 3).unwrap();

    let largest = "SELECT total_size FROM dirs ORDER BY 1 DESC LIMIT 2";
    assert_eq!(node.rows(&["query", largest]), json!([[30_000], [10_000]]));
}

#[test]
fn growth_splits_a_directory_by_further_keys_and_leaves_out_what_is_excluded() {
    let tree = TempTree::new(&[("a/old.log", 1), ("skip/old", 1)]);
    let node = start_node(&[tree.root_path()], &[]);
    for (name, length) in [("a/new.log", 100), ("a/new.txt", 20), ("skip/new.txt", 3)] {
        tree.write(name, length);
    }
    node.wait_until_up(1);
    let growth = ["growth", "--apparent-size", "--by=dir,ext", "--depth=0"];
    let top = tree.root_path();

    assert_eq!(node.rows(&growth), json!([[top, "log", 100, 1], [top, "txt", 23, 2]]));
    let excluding_growth = [&growth[..], &["--exclude=*.log", "--exclude=skip"]].concat();
    assert_eq!(node.rows(&excluding_growth), json!([[top, "txt", 20, 1]]));
}
