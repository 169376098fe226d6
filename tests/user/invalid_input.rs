//! Tests that invalid or oversized input gets an error message and exit status 2, never a wrong
//! answer.

use std::io::Seek;

use crate::support::*;

#[test]
fn a_mistake_in_sql_is_shown_in_place_with_the_nearest_column() {
    let message = TempTree::new(&[]).run(&["query", "SELECT sizee FROM files"]).expect_error();

    assert_contains_all(&message, &["line 1, column 8", "did you mean size?", "\n         ^"]);
}

#[test]
fn sql_that_is_not_supported_is_refused() {
    let message =
        TempTree::new(&[]).run(&["query", "SELECT SUM(DISTINCT size) FROM files"]).expect_error();

    assert_contains_all(&message, &["not supported"]);
}

#[test]
fn a_path_that_no_node_has_is_an_error() {
    let tree = TempTree::new(&[("a/file", 1), ("b/file", 1), ("outside/file", 1)]);
    tree.symlink("../outside", "a/escape");
    let [alpha, _beta] = Node::cluster([&tree.path_of("a"), &tree.path_of("b")]);

    assert_contains_all(&tree.run(&["du", "absent"]).expect_error(), &["absent: no such file"]);
    for path in ["a/absent", "outside", "a/escape", "a/../outside"].map(|name| tree.path_of(name)) {
        assert_contains_all(
            &alpha.run(&["du", &tree.path_of("b"), &path]).expect_error(),
            &["no node has"],
        );
    }
    assert_eq!(alpha.rows(&["du", &tree.path_of("b")])[0][2], 1);
}

#[test]
fn a_query_past_a_limit_is_refused_with_the_limit() {
    let tree = TempTree::new(&[]);
    let [node] = Node::cluster([tree.root_path()]);
    let mut query = tempfile::tempfile().unwrap();
    let text = format!("SELECT 1 FROM files WHERE {}true", "size = 1 OR ".repeat(40_000));
    std::io::Write::write_all(&mut query, text.as_bytes()).unwrap();
    query.rewind().unwrap();
    let paths = |count, length| (0..count).map(move |number| format!("/{number:0length$}"));

    assert_contains_all(
        &CommandOutput::of(node.command(&["query", "-"]).stdin(query)).expect_error(),
        &["65536"],
    );
    assert_contains_all(
        &CommandOutput::of(node.command(&["du"]).args(paths(1025, 4))).expect_error(),
        &["1024 paths"],
    );
    assert_contains_all(
        &CommandOutput::of(node.command(&["du"]).args(paths(600, 2000))).expect_error(),
        &["1048576"],
    );
    node.run(&["du"]).expect_exit(0);
}

#[test]
fn a_node_that_was_set_up_and_is_not_running_is_an_error() {
    let tree = TempTree::new(&[]);
    let stopped = NodeSetup::new("alpha", &[tree.root_path()]).start().stop();

    let run = CommandOutput::of(glance(&["du"]).env("GLANCE_STATE_DIR", stopped.state_dir()));

    assert_contains_all(&run.expect_error(), &["is not running", "--local"]);
}

#[test]
fn an_unknown_node_is_an_error() {
    let tree = TempTree::new(&[]);
    let [node] = Node::cluster([tree.root_path()]);

    assert_contains_all(&node.run(&["du", "--node", "alfa"]).expect_error(), &["alfa"]);
    assert_contains_all(
        &node.run(&["node", "remove", "alpah"]).expect_error(),
        &["did you mean alpha?"],
    );
}

/// A `prlimit` flag that allows far less memory than any oversized input would take if it were
/// expanded or read whole.
const MEMORY_CAP: &str = "--data=600000000";

#[test]
fn past_each_limit_on_input_the_refusal_comes_within_a_cap_on_memory() {
    let tree = TempTree::new(&[]);
    let capped = |program: &str, args: &[&str]| {
        let mut command = std::process::Command::new("prlimit");
        command.args([MEMORY_CAP, program]).args(args).env("GLANCE_CONFIG", "/dev/null");
        CommandOutput::of(
            command.stdin(std::fs::File::open("/dev/zero").unwrap()).current_dir(tree.root_path()),
        )
    };
    let client =
        |args: &[&str]| capped(env!("CARGO_BIN_EXE_glance"), &[args, &["--local"]].concat());
    let list = |term: &str, separator, count| vec![term; count].join(separator);
    let filtered = |condition: String| format!("SELECT 1 FROM dirs d WHERE {condition}");
    let exists = "EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND size = #)";
    let numbered = |term: &str, count| {
        let terms = (0..count).map(|number: u32| term.replace('#', &number.to_string()));
        Vec::from_iter(terms).join(" OR ")
    };
    // Each level doubles the size of the expression if its `CASE` is expanded.
    let mut doubled = "size".to_string();
    for _ in 0..40 {
        doubled = format!("(CASE {doubled} WHEN 1 THEN 1 WHEN 2 THEN 2 END)");
    }
    for (text, limit) in [
        ("-".into(), "65536"),
        (filtered(list("1", "+", 5000)), "8192"),
        (filtered(format!("{}true{}", "(".repeat(2000), ")".repeat(2000))), "nest"),
        (format!("SELECT {} FROM files", list("size", ",", 257)), "256"),
        (filtered(numbered("name like '%#%'", 257)), "256"),
        (filtered(numbered(exists, 17)), "16"),
        (filtered(format!("{doubled} = 1")), "too"),
    ] {
        assert_contains_all(&client(&["query", &text]).expect_error(), &[limit]);
    }
    assert_contains_all(&client(&["find", &"a".repeat(4097)]).expect_error(), &["4096"]);
    assert_contains_all(&client(&["find", &list("a", "/", 61)]).expect_error(), &["60 components"]);
    let node =
        capped(env!("CARGO_BIN_EXE_glanced"), &["--listen=127.0.0.1:0", "--config=/dev/zero"]);
    assert_contains_all(&node.expect_error(), &["1 MiB"]);

    tree.write_sparse("huge.xml", 1 << 30);
    std::fs::write(tree.path_of("deep.xml"), "<a>".repeat(100_000)).unwrap();
    assert_contains_all(&client(&["find", "--xml", "b"]).expect_exit(1).stderr, &["64 MiB", "256"]);
}

#[test]
fn a_node_under_a_cap_on_memory_refuses_what_is_too_large_and_goes_on() {
    let tree = TempTree::new(&[]);
    let deep = vec!["d".repeat(200); 18].join("/");
    for number in 0..2000 {
        tree.write(format!("{deep}/{number}"), 0);
    }
    let setup = NodeSetup::new("alpha", &[tree.root_path()]).with(&HTTP_AND_S3_FLAGS);
    let plain = setup.command();
    let mut capped = std::process::Command::new("prlimit");
    capped.arg("--data=800000000").arg(plain.get_program()).args(plain.get_args());
    capped.env("GLANCE_CONFIG", "/dev/null");
    let node = setup.launch(capped);
    let two_gigabytes =
        format!("SELECT {} FROM files ORDER BY size", ["upper(path)"; 255].join(","));
    let long_head = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "a".repeat(100_000));
    let socket_path = node.setup.state_dir().join("glanced.sock");
    let mut socket = std::os::unix::net::UnixStream::connect(socket_path).unwrap();

    node.run(&["status", "--wait", "1m"]).expect_exit(0);
    // The queries run twice, to show that each one reuses the memory of those before it.
    for source in [&[][..], &["--live"], &["--live", "--timeout=50s"]].repeat(2) {
        let run = node.run(&[&["query", &two_gigabytes], source].concat());
        assert_contains_all(&run.expect_error(), &["256 MiB"]);
    }
    for flag in ["--http", "--s3"] {
        let response = send_raw_request(&node.address_of(flag), &long_head);
        assert!(response.is_empty() || response.starts_with("HTTP/1.1 431"), "{response}");
    }
    std::io::Write::write_all(&mut socket, &u32::MAX.to_be_bytes()).unwrap();
    let mut reply = Vec::new();
    std::io::Read::read_to_end(&mut socket, &mut reply).unwrap();
    assert_contains_all(&String::from_utf8_lossy(&reply), &["over the limit of 1048576"]);

    assert_eq!(node.rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[2000]]));
}
