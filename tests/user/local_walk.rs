//! Tests how `glance --local` walks a tree and counts its files, against GNU `du` and `find`.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::fs::{Mode, OFlags, mkdirat, open, openat};

use crate::support::*;

const MIB: usize = 1 << 20;

/// Returns the total bytes that `glance du` reports for the tree, given these extra arguments.
fn total_bytes(tree: &TempTree, args: &[&str]) -> u64 {
    let rows = tree.rows(&[&["du", "--depth", "0"], args].concat());
    rows.as_array().unwrap().iter().map(|row| row[1].as_u64().unwrap()).sum()
}

#[test]
fn du_equals_gnu_du_and_apparent_size_equals_the_sum_from_find() {
    let total_bytes = |flags: &[&str]| {
        let args = [&["du", "/usr", "--depth", "0", "--local", "--json"], flags].concat();
        CommandOutput::of(&mut glance(&args)).json()["rows"][0][1].take()
    };
    let files = find(&["/usr"]).into_iter().filter(|entry| entry.kind != 'd');
    let sizes: HashMap<u64, u64> = files.map(|file| (file.inode, file.size)).collect();

    assert_eq!(total_bytes(&[]), du(&["/usr"]));
    assert_eq!(total_bytes(&["--apparent-size"]), sizes.values().sum::<u64>());
}

#[test]
fn each_row_of_du_is_what_gnu_du_says_of_that_directory() {
    let tree = TempTree::new(&[("a/b/c/deep", 90_000), ("a/x", 20_000), ("d/y", 50_000), ("z", 1)]);
    let row = |dir: &str, files| json!([dir, du(&[dir]), files]);

    assert_eq!(
        tree.rows(&["du", "--depth", "2"]),
        json!([
            row(tree.root_path(), 4),
            row(&tree.path_of("a"), 2),
            row(&tree.path_of("a/b"), 1),
            row(&tree.path_of("d"), 1)
        ])
    );
}

#[test]
fn a_hard_linked_file_is_charged_once_and_always_to_the_same_path() {
    let tree = TempTree::new(&[("m/file", MIB)]);
    for name in ["z/file", "b/file", "b-b/file"] {
        tree.hard_link("m/file", name);
    }

    assert_eq!(total_bytes(&tree, &["m", "z"]), du(&[&tree.path_of("m"), &tree.path_of("z")]));
    assert_eq!(total_bytes(&tree, &["m", "z", "--apparent-size"]), MIB as u64);
    for paths in [["m", "z", "b", "b-b"], ["b-b", "b", "z", "m"], ["z", "b-b", "m", "b"]] {
        let rows = tree.rows(&[&["du", "--apparent-size"], &paths[..]].concat());
        assert_eq!(rows[0], json!([tree.path_of("b"), MIB, 1]));
        assert_eq!(rows[1][1], 0);
    }
    assert_eq!(
        tree.rows(&["query", "SELECT SUM(size), SUM(size / links) FROM files"]),
        json!([[4 * MIB, MIB]])
    );
}

#[test]
fn paths_that_overlap_are_counted_once() {
    let tree = TempTree::new(&[("a/b/file", 10)]);
    tree.symlink("a/b", "alias");

    let count = ["query", "SELECT COUNT(*) FROM files", "a/b", "a", "./a/", "alias", "a/b/file"];

    assert_eq!(tree.rows(&count), json!([[1]]));
}

#[test]
fn a_sparse_file_has_its_length_as_size_and_its_blocks_as_usage() {
    let tree = TempTree::new(&[]);
    tree.write_sparse("image", 1 << 30);
    let image = std::fs::File::options().write(true).open(tree.path_of("image")).unwrap();
    image.write_all_at(&[1; 4096], 0).unwrap();
    image.sync_all().unwrap();
    let blocks = du(&[&tree.path_of("image")]);

    assert!(blocks < MIB as u64);
    assert_eq!(
        tree.rows(&["query", "SELECT size, allocated FROM files"]),
        json!([[1 << 30, blocks]])
    );
    assert_eq!(total_bytes(&tree, &[]), du(&[tree.root_path()]));
}

#[test]
fn empty_directories_count_their_own_blocks() {
    let tree = TempTree::new(&[]);
    for dir in ["a/b/c", "d", "e/f"] {
        tree.mkdir(dir);
    }

    assert_eq!(total_bytes(&tree, &[]), du(&[tree.root_path()]));
    assert_eq!(total_bytes(&tree, &["--apparent-size"]), 0);
}

#[test]
fn a_symbolic_link_is_an_entry_and_is_followed_only_as_a_path() {
    let tree = TempTree::new(&[("dir/file", 1)]);
    tree.symlink("..", "dir/up");
    tree.symlink("nowhere", "dir/dangling");
    tree.symlink("dir", "alias");
    let list = "SELECT path, kind FROM entries WHERE depth > 0 ORDER BY path";

    assert_eq!(tree.rows(&["query", "SELECT COUNT(*) FROM entries"]), json!([[6]]));
    assert_eq!(
        tree.rows(&["query", list, "alias"]),
        json!([
            [tree.path_of("alias/dangling"), "symlink"],
            [tree.path_of("alias/file"), "file"],
            [tree.path_of("alias/up"), "symlink"]
        ])
    );
}

#[test]
fn a_tree_far_deeper_than_the_longest_path_is_read_with_few_descriptors() {
    let tree = TempTree::new(&[]);
    let mut dir = open(tree.root_path(), OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..600 {
        for name in ["sibling", "a-rather-long-name"] {
            mkdirat(&dir, name, Mode::RWXU).unwrap();
        }
        dir = openat(&dir, "a-rather-long-name", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 32 && exec "$@""#, "sh", env!("CARGO_BIN_EXE_glance")]);
    limited.args(["du", "--depth", "0", "--local", "--json", tree.root_path()]);

    assert_eq!(CommandOutput::of(&mut limited).rows()[0][1], du(&[tree.root_path()]));
}

#[test]
fn a_wide_directory_of_directories_is_read_whole() {
    let tree = TempTree::new(&[]);
    for number in 0..9000 {
        tree.mkdir(&number.to_string());
    }

    assert_eq!(tree.rows(&["query", "SELECT COUNT(*) FROM dirs"]), json!([[9001]]));
}

#[test]
fn what_is_excluded_is_neither_counted_nor_entered() {
    let tree = TempTree::new(&[("keep/a", 1), ("keep/.git/b", 1), ("c.tmp", 1)]);

    let args = ["query", "SELECT name FROM files", "--exclude", ".git", "--exclude", "*.tmp"];
    let answer = tree.run(&[&args[..], &["--json"]].concat()).json();

    assert_eq!(answer["rows"], json!([["a"]]));
    assert_eq!(answer["cost"]["dirs_read"], 2);
}

#[test]
fn du_groups_by_each_key() {
    let tree = TempTree::new(&[("a.TXT", 100), ("b.txt", 20), ("old.c", 3)]);
    tree.set_mtime("old.c", std::time::UNIX_EPOCH);
    let by = |key| tree.rows(&["du", "--apparent-size", "--by", key]);

    assert_eq!(by("ext"), json!([["txt", 120, 2], ["c", 3, 1], ["", 0, 0]]));
    assert_eq!(by("age"), json!([["under 1 day", 120, 2], ["over 5 years", 3, 1]]));
    assert_eq!(by("owner"), json!([[find(&[tree.root_path()])[0].owner, 123, 3]]));
    let group =
        CommandOutput::of(Command::new("stat").args(["--printf=%G", tree.root_path()])).text();
    assert_eq!(by("group"), json!([[group, 123, 3]]));
}

#[test]
fn top_by_mtime_lists_the_newest_first() {
    let tree = TempTree::new(&[("oldest", 300), ("newest", 20), ("between", 1)]);
    for (name, seconds) in [("oldest", 1), ("between", 2), ("newest", 3)] {
        tree.set_mtime(name, std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds));
    }

    let rows = tree.rows(&["top", "--by", "mtime", "-n", "2"]);

    let paths = Vec::from_iter(rows.as_array().unwrap().iter().map(|row| row[1].clone()));
    assert_eq!(paths, ["newest", "between"].map(|name| tree.path_of(name)));
}

#[test]
fn patterns_match_as_documented() {
    let names = ["net/socket.c", "subnet/socket.c", "net/a/b/Kconfig", "Kconfig", ".Socket"];
    let tree = TempTree::new(&names.map(|name| (name, 0)));
    let anchored = tree.path_of("*/socket.c");

    for (pattern, expected) in [
        ("socket", &[".Socket", "net/socket.c", "subnet/socket.c"][..]),
        ("Socket", &[".Socket"]),
        ("net/socket.c", &["net/socket.c"]),
        ("net/**/Kconfig", &["net/a/b/Kconfig"]),
        ("*net", &["net", "subnet"]),
        (&anchored, &["net/socket.c", "subnet/socket.c"]),
        ("absent", &[]),
    ] {
        let text = tree.run(&["find", pattern]).expect_exit(0).text();
        let mut found: Vec<&str> =
            text.lines().map(|line| &line[tree.root_path().len() + 1..]).collect();
        found.sort();
        assert_eq!(found, expected, "{pattern}");
    }
}
