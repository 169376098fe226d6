//! Tests the filters and the lists of patterns of `glance find`, mostly against GNU `find`.

use std::collections::BTreeSet;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::support::*;

fn sample_tree() -> TempTree {
    let tree = TempTree::new(&[
        ("README", 1000),
        ("readme.md", 1024),
        ("src/main.C", 10_000),
        ("src/util.c", 10_001),
        ("old/backup.tar.gz", 0),
        ("old/core.123", 5),
        ("old/core.x", 5),
        ("conf.d/.gz", 1),
    ]);
    tree.symlink("README", "link.c");
    tree.set_mtime("old/backup.tar.gz", SystemTime::now() - Duration::from_secs(400 * 86_400));
    tree.set_mtime("old/core.123", SystemTime::now() - Duration::from_secs(3 * 86_400));
    std::fs::set_permissions(tree.path_of("README"), PermissionsExt::from_mode(0o755)).unwrap();
    tree
}

fn paths(rows: Value) -> BTreeSet<String> {
    rows.as_array().unwrap().iter().map(|row| row[1].as_str().unwrap().to_owned()).collect()
}

/// Returns the names in the rows, sorted and separated by spaces.
fn names(rows: Value) -> String {
    let paths = paths(rows);
    let names = BTreeSet::from_iter(paths.iter().map(|path| path.rsplit('/').next().unwrap()));
    Vec::from_iter(names).join(" ")
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn each_filter_selects_what_gnu_find_does_from_the_disk_and_from_a_catalog() {
    let tree = sample_tree();
    let [node] = Node::cluster([tree.root_path()]);
    let metadata = std::fs::metadata(tree.root_path()).unwrap();
    let (uid, gid) = (metadata.uid(), metadata.gid());
    let owner = &find(&[tree.root_path()])[0].owner;

    for (flags, gnu_flags) in [
        ("-t f", "-type f"),
        ("-td -tl", "-type d,l"),
        ("-t x", "-type f -perm /111"),
        ("-e c", "-iname ?*.c"),
        ("-e .tar.gz -e D", "-name *.tar.gz -o -name conf.d"),
        ("-e gz", "-name ?*.gz"),
        ("--size +1k", "-type f -size +999c"),
        ("--size +1ki --size -10k", "-type f -size +1023c -size -10001c"),
        ("--size 5b", "-type f -size 5c"),
        ("--changed-within 1d", "-mtime -1"),
        ("--changed-before 1y", "-mtime +365"),
        ("--changed-before 2d --changed-within 3M", "-mtime +2 -mtime -90"),
        ("--changed-within 2001-01-01", "-newermt 2001-01-01"),
        (&format!("--owner {owner}:{gid}"), &format!("-uid {uid} -gid {gid}")),
        (&format!("--owner !{uid}"), &format!("! -uid {uid}")),
        (&format!("--owner :!{}", gid + 1), &format!("! -gid {}", gid + 1)),
        ("-i README", "-iname *readme*"),
        ("-s readme", "-name *readme*"),
        ("-i -s *.c -tf", "-name *.c -type f"),
        (r"--regex ^core\.\d+$", "-name core.123"),
        (r"--regex ^readme|\S\.c$", "-iname readme* -o -iname *.c"),
        (r"--regex -s \.c$", "-name *.c"),
        ("--regex ^README", "-name README*"),
    ] {
        let mut gnu_find = Command::new("find");
        gnu_find.arg(tree.root_path()).args(words(gnu_flags));
        let listed = CommandOutput::of(&mut gnu_find).expect_exit(0).text();
        let expected: BTreeSet<String> = listed.lines().map(String::from).collect();
        let command = [&["find"], &words(flags)[..]].concat();

        assert_eq!(paths(tree.rows(&command)), expected, "{flags}");
        assert_eq!(paths(node.rows(&command)), expected, "{flags}");
    }
}

#[test]
fn with_a_filter_a_path_needs_no_pattern_before_it() {
    let tree = sample_tree();
    let src = tree.path_of("src");

    for args in [&[&src[..]][..], &["./src"], &[".", "src"], &["", "src"]] {
        let rows = tree.rows(&[&["find", "-tf"], args].concat());
        assert_eq!(names(rows), "main.C util.c", "{args:?}");
    }
    assert_eq!(names(tree.rows(&["find", &src])), "src");
}

#[test]
fn details_are_size_owner_and_time() {
    let tree = sample_tree();
    tree.set_mtime("README", SystemTime::UNIX_EPOCH);
    let owner = &find(&[tree.root_path()])[0].owner;
    let path = tree.path_of("README");

    let answer = tree.run(&["find", "README", "-l", "--json"]).json();
    assert_eq!(answer["columns"], json!(["node", "path", "size", "owner", "mtime"]));
    let records = tree.run(&["find", "README", "-l0"]).text();
    assert!(records.ends_with(&format!("\t1000\t{owner}\t1970-01-01T00:00:00Z\t{path}\0")));
    assert_contains_all(&tree.run(&["find", "README", "-l"]).text(), &["1000 B", owner, &path]);
}

#[test]
fn a_file_of_patterns_is_read_however_it_was_saved() {
    let tree = TempTree::new(&[("in/café €.txt", 1), ("in/a.c", 1), ("in/b/x", 1), ("in/bb", 1)]);
    let text = "café €\r\n\r\n  \r\n*.c \r\nb/";
    let utf_16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(to_bytes).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{text}");

    for saved in [
        text.into(),
        text.replace("\r\n", "\n").into_bytes(),
        text.replace("\r\n", "\r").into_bytes(),
        marked.clone().into_bytes(),
        utf_16(&marked, u16::to_le_bytes),
        utf_16(&marked, u16::to_be_bytes),
        utf_16(text, u16::to_le_bytes),
        b"caf\xe9 \x80\n*.c\nb/\n".into(),
    ] {
        std::fs::write(tree.path_of("list"), &saved).unwrap();
        let rows = tree.rows(&["find", "-f", "list", "in"]);
        assert_eq!(names(rows), "a.c b café €.txt", "{}", saved.escape_ascii());
    }
    let mut from_stdin = glance(&["find", "-f", "-", "--local", "--json", &tree.path_of("in")]);
    from_stdin.stdin(std::fs::File::open(tree.path_of("list")).unwrap());
    assert_eq!(names(CommandOutput::of(&mut from_stdin).rows()), "a.c b café €.txt");
}

#[test]
fn thousands_of_patterns_are_answered_in_one_pass_and_each_match_comes_once() {
    let tree = TempTree::new(&[
        ("a/report-17.pdf", 1),
        ("b/x/Report-4999.pdf", 1),
        ("b/report-5000.pdf", 1),
    ]);
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    let globs = (0..5000).map(|number| format!("report-{number}.p?f\n"));
    std::fs::write(tree.path_of("list"), globs.collect::<String>() + "-17\n").unwrap();

    for source in ["--max-age=1h", "--live"] {
        let answer = alpha.run_json(&["find", "-f", &tree.path_of("list"), source]).json();
        assert_eq!(answer["rows"].as_array().unwrap().len(), 2);
        assert!(answer["cost"]["dirs_read"].as_u64().unwrap() <= 3);
        assert_eq!(names(answer["rows"].clone()), "Report-4999.pdf report-17.pdf");
    }
}

#[test]
fn summaries_rule_out_only_the_nodes_that_cannot_match() {
    let tree = TempTree::new(&[("a/other", 1), ("b/Quarterly.tar.GZ", 1)]);
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);
    let absent: String = (0..40).map(|number| format!("absent-{number}.xyz\n")).collect();
    std::fs::write(tree.path_of("absent"), &absent).unwrap();
    std::fs::write(tree.path_of("present"), absent + "quarterly").unwrap();
    let run = |flags: &str| {
        let mut command = alpha.command(&[&["find", "--json"], &words(flags)[..]].concat());
        CommandOutput::of(command.current_dir(tree.root_path())).expect_exit(0).json()
    };

    for flags in
        ["-e tar.gz", "-i QUARTERLY", "-s uarterly", "--regex ^quarx?terly|zzzz", "-f present"]
    {
        assert_eq!(names(run(flags)["rows"].take()), "Quarterly.tar.GZ", "{flags}");
    }
    for flags in ["-e sqlite", "-i MONTHLY", "-s monthly", r"--regex ^monthly\d+", "-f absent"] {
        assert_eq!(run(flags)["nodes"][1]["status"], "skipped", "{flags}");
    }
}

#[test]
fn the_api_takes_the_same_filters_but_reads_no_file() {
    let tree = sample_tree();
    std::fs::write(tree.path_of("list"), "README").unwrap();
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&HTTP_AND_S3_FLAGS).start();
    let web = WebClient::of(&node);
    let found = |query: &[(&str, &str)]| {
        names(web.get("/v1/find", query).expect_status(200).json()["rows"].take())
    };
    let (src, list) = (tree.path_of("src"), tree.path_of("list"));

    assert_eq!(found(&[("path", &src), ("type", "f")]), "main.C util.c");
    assert_eq!(
        found(&[("path", &format!("alpha:{src}")), ("type", "f"), ("exclude", "*.c")]),
        "main.C"
    );
    assert_eq!(found(&[("size", "+1k"), ("size", "-10k"), ("extension", "c")]), "main.C");
    assert_eq!(found(&[("patterns", "^core.x\n^util"), ("regex", "")]), "core.x util.c");
    assert_eq!(found(&[("pattern", &format!("--file={list}"))]), "");
    assert_eq!(found(&[("patterns", "-"), ("type", "f")]), "");
    for name in ["file", "f", "pattern_files"] {
        for value in [&list[..], "-"] {
            let reply = web.get("/v1/find", &[(name, value)]).expect_status(400);
            assert_contains_all(&reply.text, &["no parameter"]);
        }
    }
}

#[test]
fn a_search_that_finds_nothing_through_a_likely_mistake_gets_a_hint() {
    let tree = TempTree::new(&[("Movie [2020].mkv", 1)]);

    for (args, advice) in [
        (&["Movie [2020].mkv"][..], r"'Movie \[2020].mkv'"),
        (&["-e", "mkv,avi"], "-e mkv -e avi"),
        (&["--size", "1G"], "+SIZE"),
        (&["--owner", "no-such-user"], "no account called no-such-user"),
        (&["--regex", "src/.*"], "regexp_like(path"),
    ] {
        let run = tree.run(&[&["find"], args].concat()).expect_exit(0);
        assert_eq!(run.text(), "");
        assert_contains_all(&run.stderr, &[advice]);
    }
    assert_eq!(names(tree.rows(&["find", r"Movie \[2020].mkv"])), "Movie [2020].mkv");
}

#[test]
fn bad_filters_and_lists_are_refused_with_the_fix() {
    let tree = TempTree::new(&[("empty", 0)]);
    let numbers: String = (0..50_001).map(|number| format!("{number}\n")).collect();
    for (name, content) in [("long", &numbers[..]), ("bad", "ok\n[z-a]"), ("binary", "abc\0def")] {
        std::fs::write(tree.path_of(name), content).unwrap();
    }

    for (flags, advice) in [
        ("--first", "give a pattern"),
        ("--size big", "+1G"),
        ("--changed-within soon", "1d"),
        ("--owner a:b:c", "ann:staff"),
        ("-e *.log", "like log"),
        ("--regex *.c", "leave out --regex"),
        ("-f absent", "No such file"),
        ("-f empty", "no patterns"),
        ("-f binary", "NUL"),
        ("-f bad", "in '[z-a]'"),
        ("-f long", "50000 patterns"),
        ("-f /dev/zero", "4 MiB"),
    ] {
        let message = tree.run(&[&["find"], &words(flags)[..]].concat()).expect_error();
        assert_contains_all(&message, &[advice]);
    }
}

#[test]
fn a_path_that_is_taken_as_the_pattern_draws_a_hint() {
    let tree = TempTree::new(&[("dir/file", 1)]);

    let run = tree.run(&["find", "--where", "kind = 'file'", &tree.path_of("dir")]);

    assert_eq!(run.text(), "");
    assert_contains_all(&run.stderr, &["the first argument is the pattern"]);
}
