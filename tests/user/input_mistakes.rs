//! Tests input that users commonly type or mistype. It must either work, or get a warning or a
//! hint.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use crate::support::*;

const NAMES_SQL: &str = "SELECT name FROM files ORDER BY name";

/// Returns the sorted file names in the rows of a `glance find` answer.
fn names_found(rows: Value) -> Vec<String> {
    let paths = rows.as_array().unwrap().iter().map(|row| row[1].as_str().unwrap());
    let mut names: Vec<String> =
        paths.map(|path| path.rsplit('/').next().unwrap().into()).collect();
    names.sort();
    names
}

#[test]
fn case_is_folded_alike_in_the_walk_the_catalog_and_the_summaries() {
    let beta_tree = TempTree::new(&[("İstanbul.txt", 1), ("Große/Straße.txt", 1), ("MASSSTAB", 1)]);
    let alpha_tree = TempTree::new(&[("other", 1)]);
    let [alpha, _beta] = Node::cluster([alpha_tree.root_path(), beta_tree.root_path()]);

    for (pattern, expected) in [
        ("istanbul", "İstanbul.txt"),
        ("strasse", "Straße.txt"),
        ("grosse/straße.txt", "Straße.txt"),
        ("maßstab", "MASSSTAB"),
    ] {
        assert_eq!(names_found(beta_tree.rows(&["find", pattern])), [expected]);
        assert_eq!(names_found(alpha.rows(&["find", pattern])), [expected]);
        assert_eq!(names_found(alpha.rows(&["find", pattern, "--live"])), [expected]);
    }
    let query = "SELECT name FROM files WHERE name ILIKE 'STRASSE.%'";
    assert_eq!(alpha.rows(&["query", query]), json!([["Straße.txt"]]));
    let absent = alpha.run_json(&["find", "großvater"]).expect_exit(0).json();
    assert_eq!(absent["nodes"][1]["status"], "skipped");
}

/// Creates a home directory that holds a cache, and a symbolic link to that home directory.
fn home_with_cache() -> TempTree {
    let tree = TempTree::new(&[("home [1]/cache/junk", 1), ("home [1]/work/kept", 1)]);
    tree.symlink("home [1]", "link");
    tree
}

#[test]
fn a_local_exclusion_works_however_it_and_the_path_are_spelt() {
    let tree = home_with_cache();
    let through_link = tree.path_of("link/cache");
    let with_dot_dot = tree.path_of("link/work/../cache/");
    let real = tree.path_of(r"home \[1]/cache");
    let with_wildcard = tree.path_of("h*/cache");
    let relative = ["link/cache", "link/work/../cache", "~/cache", "~/c*e"];
    let absolute = [&through_link, &with_dot_dot, &real, &with_wildcard].map(String::as_str);

    for exclusion in relative.into_iter().chain(absolute) {
        for path in [".", "link", "home [1]"] {
            let mut command = glance(&["query", NAMES_SQL, path, "--local", "--json"]);
            command.args(["--exclude", exclusion]).env("HOME", tree.path_of("home [1]"));
            let run = CommandOutput::of(command.current_dir(tree.root_path()));
            assert_eq!(run.stderr, "", "{exclusion} in {path}");
            assert_eq!(run.rows(), json!([["kept"]]), "{exclusion} in {path}");
        }
    }
}

#[test]
fn a_node_s_exclusions_are_resolved_from_the_flag_the_variable_and_the_file() {
    let tree = home_with_cache();
    let home = tree.path_of("home [1]");
    let link = tree.path_of("link");
    std::fs::write(tree.create_parents("etc/tilde.toml"), "exclude = [\"~/cache\"]").unwrap();
    std::fs::write(tree.create_parents("etc/relative.toml"), "exclude = \"../link/cache\"")
        .unwrap();

    for (root, variable, value) in [
        (&link, "GLANCE_CONFIG", tree.path_of("etc/tilde.toml")),
        (&home, "GLANCE_CONFIG", tree.path_of("etc/relative.toml")),
        (&home, "GLANCE_EXCLUDE", format!("*.tmp:{link}/work/../cache")),
    ] {
        let setup = NodeSetup::new("alpha", &[root]);
        let mut command = setup.command();
        command.env(variable, &value).env("HOME", &home);
        let node = setup.launch(command);
        node.wait_until_up(1);

        assert_eq!(node.rows(&["query", NAMES_SQL]), json!([["kept"]]), "{value}");
        assert_eq!(node.rows(&["query", NAMES_SQL, "--live"]), json!([["kept"]]), "{value}");
        assert!(!node.log().contains("--exclude"), "{}", node.log());
    }

    let flags = ["--exclude", &tree.path_of("link/cache"), "--exclude", "/nowhere/cache"];
    let node = NodeSetup::new("alpha", &[&home]).with(&flags).start();
    assert_eq!(node.rows(&["query", NAMES_SQL]), json!([["kept"]]));
    assert_contains_all(&node.log(), &["WARN", "--exclude \"/nowhere/cache\" can match nothing"]);
}

#[test]
fn an_exclusion_that_cannot_do_what_was_meant_gets_a_warning() {
    let tree = home_with_cache();
    tree.symlink("loop", "loop");
    for (exclusion, warning) in [
        ("/cache", "lies in no root or PATH"),
        ("../elsewhere", "lies in no root or PATH"),
        (tree.root_path(), "is or holds a root or PATH"),
        (&tree.path_of("link/cahce"), "No such file"),
        (&tree.path_of("loop/cache"), "loop"),
        (&tree.path_of("link"), "end it with a slash"),
        ("$HOME/cache", "variables are not expanded"),
        ("{junk,kept}", "one exclusion for each"),
        ("cache\u{a0}", "no-break space"),
    ] {
        let run = tree.run(&["query", NAMES_SQL, "--json", "--exclude", exclusion]);
        assert_contains_all(&run.stderr, &["warning: --exclude", warning]);
        assert_eq!(run.rows(), json!([["junk"], ["kept"]]), "{exclusion}");
    }
}

#[test]
fn distant_dates_and_words_for_days_are_understood() {
    let tree = TempTree::new(&[("new", 1), ("old", 1)]);
    tree.set_mtime("old", SystemTime::now() - Duration::from_secs(5 * 86_400));
    let node = NodeSetup::new("alpha", &[tree.root_path()]).start();
    node.wait_until_up(1);

    for (condition, expected) in [
        ("mtime < '9999-12-31'", json!([["new"], ["old"]])),
        ("mtime BETWEEN '0001-01-01' AND '9999-12-31 23:59:59'", json!([["new"], ["old"]])),
        ("mtime >= 'yesterday'", json!([["new"]])),
        ("mtime < '2 days ago'", json!([["old"]])),
        ("mtime < current_date - interval '2 days'", json!([["old"]])),
    ] {
        let query = format!("SELECT name FROM files WHERE {condition} ORDER BY name");
        assert_eq!(node.rows(&["query", &query]), expected, "{condition}");
    }

    tree.write("grown", 5000);
    node.wait_until_up(1);
    for since in ["yesterday", "2 days ago", "last week", "0001-01-01"] {
        let rows = node.rows(&["growth", "--since", since, "--apparent-size", "--by=node"]);
        assert_eq!(rows, json!([["alpha", 5000, 1]]), "{since}");
    }
    assert_contains_all(
        &node.run(&["growth", "--since", "tomorrow"]).expect_error(),
        &["not in the past"],
    );
}

#[test]
fn a_likely_mistake_is_taken_literally_and_gets_a_hint_in_every_format() {
    let tree = TempTree::new(&[("x.jar", 1), ("y.c", 1)]);
    let query = |condition| format!("SELECT name FROM files WHERE {condition}");
    for (args, advice) in [
        (&["find", "jar|y.c"][..], "name ILIKE '%jar%' OR name ILIKE '%y.c%'"),
        (&["find", "*.{jar,c}"], "name ILIKE '%.jar' OR name ILIKE '%.c'"),
        (&["find", r"\.jar$"], "try '*.jar'"),
        (&["find", "*", "--where", "ext = '.jar'"], "write 'jar'"),
        (&["query", &query("ext IN ('JAR')")], "write 'jar'"),
        (&["query", &query("mode = 666")], "write 0666"),
    ] {
        assert_eq!(tree.rows(args), json!([]), "{args:?}");
        for format in [&[][..], &["--json"], &["--csv"]] {
            let run = tree.run(&[args, format].concat()).expect_exit(0);
            assert_contains_all(&run.stderr, &["hint: ", advice]);
            assert!(!run.text().contains("hint"), "{}", run.text());
        }
    }
    assert_contains_all(
        &tree.run(&["query", &query("name GLOB '*.c'")]).expect_error(),
        &["LIKE '%.c'"],
    );
}

#[test]
fn the_condition_that_a_hint_suggests_finds_the_intended_files() {
    let tree = TempTree::new(&[("x.jar", 1), ("y.c", 1), ("z.h", 1), ("jar|c", 1), ("^z", 1)]);

    let hint = tree.run(&["find", "*.{jar,c}"]).stderr;
    let condition = hint.split('"').nth(1).unwrap();

    assert_eq!(names_found(tree.rows(&["find", "*", "--where", condition])), ["x.jar", "y.c"]);
    assert_eq!(names_found(tree.rows(&["find", "jar|c"])), ["jar|c"]);
    assert_eq!(tree.run(&["find", "^z", "--json"]).stderr, "");
}

#[test]
fn a_no_break_space_in_the_config_file_is_named() {
    let tree = TempTree::new(&[]);
    std::fs::write(tree.path_of("glanced.toml"), "# pasted\nweight\u{a0}= 2\n").unwrap();

    let setup = NodeSetup::new("alpha", &[tree.root_path()])
        .with(&["--config", &tree.path_of("glanced.toml")]);

    assert_contains_all(&setup.expect_start_failure(), &["line 2", "no-break space (U+00A0)"]);
}

#[test]
fn top_shows_what_a_sparse_file_takes_and_can_rank_by_it() {
    let tree = TempTree::new(&[("dense", 100_000)]);
    tree.write_sparse("sparse", 1 << 40);
    let allocated = |name| std::fs::metadata(tree.path_of(name)).unwrap().blocks() * 512;

    let by_size = tree.run(&["top", "--json"]).expect_exit(0).json();
    let by_allocated = tree.rows(&["top", "--by", "allocated"]);

    assert_eq!(by_size["columns"], json!(["node", "path", "size", "mtime", "allocated"]));
    assert_eq!(by_size["rows"][0][2], 1_u64 << 40);
    assert_eq!(by_size["rows"][0][4], allocated("sparse"));
    assert_eq!(by_allocated[0][1], tree.path_of("dense"));
    assert_eq!(by_allocated[0][4], allocated("dense"));
    assert_contains_all(&tree.run(&["top"]).text().to_lowercase(), &["allocated", "1.0 tib"]);
}

#[test]
fn a_node_s_exclusions_hold_for_a_path_that_leads_into_its_root_through_a_link() {
    let tree = home_with_cache();
    let flags = ["--exclude", &tree.path_of(r"home \[1]/cache")];
    let node = NodeSetup::new("alpha", &[&tree.path_of("home [1]")]).with(&flags).start();
    node.wait_until_up(1);

    for source in ["--max-age=1h", "--live"] {
        assert_eq!(
            node.rows(&["query", NAMES_SQL, &tree.path_of("link"), source]),
            json!([["kept"]])
        );
        let within = node.run_json(&["query", NAMES_SQL, &tree.path_of("link/cache"), source]);
        assert!(!within.text().contains("junk"), "{}", within.text());
    }
}
