//! Tests how answers are printed: unusual file names, units, time zones and output formats.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, UNIX_EPOCH};

use crate::support::*;

const NAMES_SQL: &str = "SELECT name FROM files ORDER BY name";

#[test]
fn a_latin_1_name_is_counted_found_and_exact_with_print0() {
    let tree = TempTree::new(&[]);
    tree.write(OsStr::from_bytes(b"caf\xe9.txt"), 7);

    assert_eq!(tree.rows(&["query", "SELECT name, size FROM files"]), json!([[r"caf\xe9.txt", 7]]));
    assert_eq!(
        tree.run(&["find", "caf*.txt", "--print0"]).stdout,
        [tree.root_path().as_bytes(), b"/caf\xe9.txt\0"].concat()
    );
}

#[test]
fn control_characters_stay_text_and_stay_in_one_record() {
    let name = "two\nlines\x1b[31m,\"red\"";
    let tree = TempTree::new(&[(name, 0)]);
    let escaped = r#"two\x0alines\x1b[31m,"red""#;

    assert_eq!(tree.run(&["query", NAMES_SQL]).text(), format!("name\n{escaped}\n"));
    assert_eq!(tree.run(&["find", "lines"]).text(), tree.path_of(escaped) + "\n");
    assert_eq!(tree.rows(&["query", NAMES_SQL]), json!([[name]]));
    let csv = tree.run(&["query", NAMES_SQL, "--csv"]).stdout;
    let records: Vec<_> = csv::Reader::from_reader(&csv[..]).records().flatten().collect();
    assert_eq!(records, [vec![escaped]]);
}

#[test]
fn a_name_that_starts_like_a_formula_is_text_in_csv() {
    let tree = TempTree::new(&[("=1+1", 0), ("+a", 0), ("-b", 0), ("@c", 0), ("d=e", 0)]);

    assert_eq!(
        tree.run(&["query", NAMES_SQL, "--csv"]).text(),
        "name\n\\x2ba\n\\x2db\n\\x3d1+1\n\\x40c\nd=e\n"
    );
}

#[test]
fn composed_and_decomposed_accents_are_equal() {
    let tree = TempTree::new(&[("cafe\u{301}.a", 0), ("CAF\u{c9}.b", 0), ("cafe.c", 0)]);

    for pattern in ["caf\u{e9}", "cafe\u{301}", "caf\u{e9}.?"] {
        assert_eq!(tree.run(&["find", pattern]).text().lines().count(), 2, "{pattern}");
    }
}

#[test]
fn sizes_are_understood_as_people_write_them() {
    let tree = TempTree::new(&[]);
    let files = [("decimal", 10_000_000), ("binary", 10 << 20), ("large", 3 << 29)];
    for (name, length) in files {
        tree.write_sparse(name, length);
    }

    for (size, name) in
        [("10M", "binary"), ("10 MB", "decimal"), ("10MiB", "binary"), ("1.5g", "large")]
    {
        let query = format!("SELECT name FROM files WHERE size = '{size}'");
        assert_eq!(tree.rows(&["query", &query]), json!([[name]]), "{size}");
    }
    let largest = |flags: &[&str]| tree.run(&[&["top", "-n", "1"], flags].concat()).text();
    assert_contains_all(&largest(&[]), &["1.5 GiB"]);
    assert_contains_all(&largest(&["--si"]), &["1.6 GB"]);
    assert_contains_all(&largest(&["--bytes"]), &["1610612736"]);
}

#[test]
fn a_date_is_in_the_zone_of_the_caller_on_every_node() {
    let trees = [(); 2].map(|()| TempTree::new(&[("file", 0)]));
    let evening_in_london = UNIX_EPOCH + Duration::from_secs(20 * 3600);
    for tree in &trees {
        tree.set_mtime("file", evening_in_london);
    }
    let [alpha, _beta] = Node::cluster([trees[0].root_path(), trees[1].root_path()]);
    let rows = |zone| {
        let query = "SELECT COUNT(*), MAX(mtime) FROM files WHERE mtime >= '1970-01-02'";
        CommandOutput::of(alpha.command(&["query", query, "--json"]).env("TZ", zone)).rows()
    };

    assert_eq!(rows("JST-9"), json!([[2, "1970-01-01T20:00:00Z"]]));
    assert_eq!(rows("UTC0"), json!([[0, null]]));
}

#[test]
fn a_closed_pipe_is_not_an_error_but_a_full_disk_is() {
    let tree = TempTree::new(&[("file", 0)]);
    for args in [&["find", "*"][..], &["du"], &["top", "--json"], &["du", "--csv"]] {
        let command = || {
            let mut command = glance(args);
            command.args(["--local", tree.root_path()]);
            command
        };
        let (_, closed_pipe) = std::io::pipe().unwrap();
        let full = File::options().write(true).open("/dev/full").unwrap();

        assert_eq!(CommandOutput::of(command().stdout(closed_pipe)).status, Some(0), "{args:?}");
        assert_contains_all(
            &CommandOutput::of(command().stdout(full)).expect_error(),
            &["No space left"],
        );
    }
}

#[test]
fn json_says_who_answered_and_what_it_cost() {
    let tree = TempTree::new(&[("dir/file", 5)]);
    let [node] = Node::cluster([tree.root_path()]);

    let mut answer =
        node.run_json(&["query", "SELECT COUNT(*) AS count FROM files", "--live"]).json();

    assert!(answer["cost"]["millis"].take().is_u64());
    assert!(answer["cost"]["files_statted"].take().is_u64());
    assert_eq!(
        answer,
        json!({
            "columns": ["count"], "types": ["number"], "rows": [[1]], "intervals": null, "exact": true, "complete": true,
            "nodes": [{"name": "alpha", "status": "answered", "source": "live", "age_seconds": 0,
                       "unreadable": 0}],
            "cost": {"dirs_read": 2, "files_statted": null, "nodes_asked": 1, "hops": 0,
                     "millis": null}
        })
    );
}

#[test]
fn a_piped_find_names_the_node_unless_told_not_to() {
    let tree = TempTree::new(&[("needle", 0)]);
    let [node] = Node::cluster([tree.root_path()]);
    let find =
        |flags: &[&str]| node.run(&[&["find", "needle"], flags].concat()).expect_exit(0).text();
    let path = tree.path_of("needle");

    assert_eq!(find(&[]), format!("alpha:{path}\n"));
    assert_eq!(find(&["--print0"]), format!("alpha:{path}\0"));
    assert_eq!(find(&["--bare"]), format!("{path}\n"));
}

#[test]
fn print0_ends_each_row_with_a_nul_and_escapes_nothing() {
    let tree = TempTree::new(&[("two\nlines\t/a", 3)]);
    let dir = tree.path_of("two\nlines\t");

    assert_eq!(tree.run(&["query", "SELECT dir FROM files", "-0"]).text(), format!("{dir}\0"));
    assert_eq!(tree.run(&["du", "-s0", "--apparent-size", &dir]).text(), format!("3\t1\t{dir}\0"));
    assert_contains_all(&tree.run(&["du", "-0", "--csv"]).expect_error(), &["--print0"]);
}

#[test]
fn every_command_with_rows_takes_print0_quiet_and_no_header() {
    let tree = TempTree::new(&[("file", 1)]);
    let [node] = Node::cluster([tree.root_path()]);

    for command in [
        &["du"][..],
        &["top"],
        &["df", "-h", tree.root_path()],
        &["writers", "--for=100ms", tree.root_path()],
        &["find", "file", "-l"],
        &["status"],
        &["disk", "list"],
        &["key", "list"],
        &["store", "ls"],
    ] {
        let run = |flags: &[&str]| node.run(&[command, flags].concat()).expect_exit(0);
        let row_count = node.rows(command).as_array().unwrap().len();

        assert_eq!(run(&["--no-header"]).text().lines().count(), row_count, "{command:?}");
        assert_eq!(run(&["--no-header", "--csv"]).text().lines().count(), row_count, "{command:?}");
        assert_eq!(run(&["-0"]).text().matches('\0').count(), row_count, "{command:?}");
        assert_eq!(run(&["-q"]).stderr, "", "{command:?}");
    }
}

#[test]
fn quiet_drops_the_last_line_but_not_what_is_missing() {
    let trees = [(); 2].map(|()| TempTree::new(&[("file", 1)]));
    let [alpha, beta] = Node::cluster([trees[0].root_path(), trees[1].root_path()]);
    beta.stop();

    let run = alpha.run(&["du", "-q"]).expect_exit(1);

    assert_contains_all(&run.stderr, &["beta"]);
    assert!(!run.stderr.contains("of 2 nodes"), "{}", run.stderr);
}

#[test]
fn quiet_keeps_the_last_line_of_an_answer_that_was_cut_short() {
    let tree = TempTree::new(&[("a/b/c/file", 1)]);

    let run = tree.run(&["find", "file", tree.root_path(), "--max-dirs=1", "-q"]);

    assert_eq!(run.text(), "");
    assert_contains_all(&run.stderr, &["not everything was read"]);
}

#[test]
fn every_printed_path_can_be_pasted_back() {
    let tree = TempTree::new(&[("two\nlines/a", 1), (r"unit\x2dname/b", 2), ("unit-name/c", 3)]);
    tree.write(OsStr::from_bytes(b"caf\xe9/d"), 4);
    let [node] = Node::cluster([tree.root_path()]);
    let table = node.run(&["du", "--apparent-size", "--bytes", "--no-header"]).text();

    assert_eq!(table.lines().count(), 5);
    for line in table.lines() {
        let [bytes, _, path] = line.split_whitespace().collect::<Vec<_>>()[..] else { panic!() };
        let on_node = format!("alpha:{path}");
        assert_eq!(tree.rows(&["du", "--apparent-size", path])[0][1].to_string(), bytes);
        assert_eq!(node.rows(&["du", "--apparent-size", &on_node])[0][1].to_string(), bytes);
    }
    assert_eq!(node.rows(&["top", &tree.path_of(r"unit\x2dname")])[0][2], 2);
}
