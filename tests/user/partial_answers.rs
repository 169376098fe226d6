//! Tests that an answer which lacks some nodes names them, and does not claim to be exact or
//! complete.

use std::io::Read;
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::*;

const SUM_SQL: &str = "SELECT SUM(size) FROM files";

/// Creates trees of 1, 10 and 100 bytes, so that each digit of a sum shows whether one node was
/// counted.
fn trees() -> [TempTree; 3] {
    [1, 10, 100].map(|length| TempTree::new(&[("file", length)]))
}

/// Returns the names of the nodes that have this status in the answer.
fn nodes_with_status<'a>(answer: &'a Value, status: &str) -> Vec<&'a str> {
    let nodes = answer["nodes"].as_array().unwrap().iter().filter(|node| node["status"] == status);
    nodes.map(|node| node["name"].as_str().unwrap()).collect()
}

/// Streams a query through the HTTP API. Returns the running estimates and the final answer.
fn stream_query(node: &Node, query: &[(&str, &str)]) -> (Vec<Value>, Value) {
    let accept = ("accept", "application/x-ndjson");
    let reply = WebClient::of(node).get_with_header("/v1/query", query, accept).expect_status(200);
    let mut lines: Vec<Value> =
        reply.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let answer = lines.pop().unwrap();
    (lines, answer)
}

#[test]
fn a_node_that_misses_the_deadline_is_named_and_the_interval_is_open_above() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    gamma.signal(Signal::STOP);

    // The queries run at the same time, before gamma has been silent for long enough to count as
    // down.
    let [run, growth, by_node] = [&["query", SUM_SQL][..], &["growth"], &["du", "--by=node"]]
        .map(|args| {
            let mut command = alpha.command(args);
            command.args(["--json", "--timeout=2s"]).stdout(Stdio::piped()).stderr(Stdio::piped());
            command.spawn().unwrap()
        })
        .map(|query| CommandOutput::from(query.wait_with_output().unwrap()).expect_exit(1));

    let answer = run.json();
    assert_eq!(nodes_with_status(&answer, "timed-out"), ["gamma"]);
    assert_eq!(answer["exact"], json!(false));
    assert_eq!(answer["complete"], json!(false));
    assert_eq!(answer["intervals"], json!([[[11, null]]]));
    assert_contains_all(&run.stderr, &["2 of 3 nodes", "partial", "Missing: gamma"]);

    // The missing node's growth may be negative, so that interval is open at both ends. With
    // `--by=node`, the missing node does not affect the rows of the other nodes.
    assert_eq!(growth.json()["intervals"][0][1], json!([null, null]));
    assert_eq!(by_node.json()["intervals"][0], json!([null, null, null]));
}

#[test]
fn an_estimate_that_lacks_a_node_has_no_upper_end_and_no_partial_answer_is_called_exact() {
    let trees = trees();
    for number in 0..600 {
        trees[0].write(format!("{}/{number}", number % 200), 5);
    }
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    let sampled = ["query", SUM_SQL, "--live", "--max-stats=300", "--seed=1"];
    assert!(alpha.run_json(&sampled).json()["intervals"][0][0][1].is_number());

    gamma.kill();

    let estimate = alpha.run_json(&sampled).expect_exit(1).json();
    assert!(estimate["intervals"][0][0][0].as_u64().unwrap() <= 3011, "{estimate}");
    assert_eq!(estimate["intervals"][0][0][1], Value::Null);
    let unsampled = alpha.run_json(&["query", SUM_SQL]).expect_exit(1);
    assert_eq!(unsampled.json()["exact"], true);
    assert!(!unsampled.stderr.contains("exact"), "{}", unsampled.stderr);
}

#[test]
fn a_node_that_read_nothing_in_time_has_not_answered() {
    let tree = TempTree::new(&[]);
    for number in 0..300 {
        tree.write(format!("{number}/file"), 1);
    }
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--no-catalog"]).start();

    for micros in (100..4000).step_by(100) {
        let run = node.run_json(&["query", SUM_SQL, &format!("--timeout={micros}us")]);
        if run.status == Some(2) {
            assert_contains_all(&run.stderr, &["no node answered"]);
            continue;
        }
        let answer = run.json();
        let cost = &answer["cost"];
        if cost["dirs_read"] == 0 && cost["files_statted"] == 0 {
            assert_eq!((run.status, &answer["complete"]), (Some(1), &json!(false)), "{answer}");
            assert_eq!(answer["intervals"], json!([[[0, null]]]));
        }
        assert!(answer["exact"] == false || answer["rows"] == json!([[300]]), "{answer}");
    }
}

#[test]
fn a_node_that_stops_before_it_has_an_estimate_is_named() {
    let tree = TempTree::new(&[("a/file", 1), ("b/file", 1)]);
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--no-catalog"]).start();

    let run = node.run_json(&["query", SUM_SQL, "--method=descent", "--max-dirs=1"]).expect_exit(0);

    assert_eq!(run.json()["intervals"], json!([[[0, null]]]));
    assert_contains_all(
        &run.json()["nodes"][0]["warnings"].to_string(),
        &["before it had an estimate"],
    );
    assert_contains_all(&run.stderr, &["Warning: alpha stopped"]);
}

#[test]
fn a_running_estimate_names_every_node_that_has_not_reported_even_behind_a_frozen_relay() {
    let tree = TempTree::new(&[]);
    for host in 0..5 {
        tree.write(format!("{host}/file"), 1);
    }
    let roots = (0..5).map(|host| tree.path_of(&host.to_string()));
    let nodes = Node::fleet(roots, &["--out-degree=2", "--http", "127.0.0.1:0"]);
    nodes[0].signal(Signal::STOP);

    let (estimates, answer) = stream_query(&nodes[4], &[("sql", SUM_SQL), ("live", "true")]);

    assert!(!estimates.is_empty());
    for estimate in &estimates {
        assert_eq!(estimate["nodes"].as_array().unwrap().len(), 5, "{estimate}");
        assert!(nodes_with_status(estimate, "timed-out").contains(&"n00"), "{estimate}");
        assert_eq!(estimate["exact"], json!(false));
        assert_eq!(estimate["complete"], json!(false));
        assert_eq!(estimate["intervals"][0][0][1], Value::Null);
    }
    assert_eq!(nodes_with_status(&answer, "answered"), ["n01", "n02", "n03", "n04"]);
}

#[test]
fn a_running_estimate_includes_the_roots_that_a_catalog_answered() {
    let tree = TempTree::new(&[]);
    tree.write_sparse("catalogued/file", 1 << 40);
    for number in 0..600 {
        tree.write(format!("live/{number}/file"), 1);
    }
    let config = format!(
        "[[root]]\npath = {:?}\n[[root]]\npath = {:?}\nno-catalog = true\n",
        tree.path_of("catalogued"),
        tree.path_of("live")
    );
    std::fs::write(tree.path_of("config"), config).unwrap();
    let setup = NodeSetup::new("alpha", &[]).with(&["--http", "127.0.0.1:0"]);
    let mut command = setup.command();
    command.env("GLANCE_CONFIG", tree.path_of("config"));
    let node = setup.launch(command);
    node.wait_until_up(1);

    let (estimates, answer) = stream_query(&node, &[("sql", SUM_SQL), ("error", "0.0000000001%")]);

    assert!(!estimates.is_empty());
    for estimate in estimates.iter().chain([&answer]) {
        assert!(estimate["rows"][0][0].as_u64().unwrap() >= 1 << 40, "{estimate}");
        assert_eq!(nodes_with_status(estimate, "answered"), ["alpha"]);
    }
}

#[test]
fn the_running_display_names_the_nodes_that_it_does_not_count() {
    let trees = trees();
    let [alpha, _beta, gamma] = Node::cluster(trees.each_ref().map(TempTree::root_path));
    gamma.signal(Signal::STOP);
    let mut command = alpha.command(&["query", SUM_SQL]);
    let mut screen = attach_terminal(&mut command);
    let mut query = command.stdout(Stdio::null()).spawn().unwrap();
    drop(command);

    let mut shown = Vec::new();
    // Reading a terminal fails once its other end has closed.
    screen.read_to_end(&mut shown).unwrap_err();

    assert_eq!(query.wait().unwrap().code(), Some(1));
    assert_contains_all(
        &String::from_utf8_lossy(&shown),
        &["at least 11 B", "Not counted so far: gamma"],
    );
}
