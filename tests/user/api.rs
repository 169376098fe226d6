//! Tests the HTTP API of a node: its routes, tokens, errors and metrics.

use std::os::unix::ffi::OsStrExt;

use crate::support::*;

/// Starts a node that serves HTTP and S3, and waits for its catalog.
fn start_node(tree: &TempTree) -> Node {
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&HTTP_AND_S3_FLAGS).start();
    node.wait_until_up(1);
    node
}

#[test]
fn each_route_returns_the_same_answer_as_its_command() {
    let alpha_tree = TempTree::new(&[("a/report.pdf", 9000), ("b/x.c", 10)]);
    let beta_tree = TempTree::new(&[("-report (1).pdf", 9001)]);
    let alpha = start_node(&alpha_tree);
    let _beta = NodeSetup::new("beta", &[beta_tree.root_path()]).with(&["--weight=1"]).join(&alpha);
    alpha.wait_until_up(2);
    let web = WebClient::of(&alpha);
    let dir = alpha_tree.path_of("a");
    let file = alpha_tree.path_of("a/report.pdf");
    let sql = "SELECT name, mtime FROM files ORDER BY name LIMIT 2 OFFSET 1";

    for (route, query, command) in [
        (
            "du",
            &[("depth", "2"), ("apparent-size", "true")][..],
            &["du", "-d2", "--apparent-size"][..],
        ),
        ("du", &[("by", "ext"), ("path", &dir), ("live", "")], &["du", "--by=ext", &dir, "--live"]),
        ("top", &[("limit", "1"), ("node", "al*")], &["top", "-n1", "--node=al*"]),
        (
            "find",
            &[("where", "size > 9"), ("pattern", "-rep")],
            &["find", "--where=size > 9", "*-rep*"],
        ),
        ("query", &[("sql", sql)], &["query", sql]),
        ("growth", &[("since", "1h")], &["growth", "--since=1h"]),
        ("similar", &[("like", "name=x.c")], &["similar", "--like=name=x.c"]),
        ("similar", &[("file", &file), ("on", "alpha")], &["similar", &file]),
        ("disks", &[], &["status", "--disks"]),
    ] {
        let served = web.get(&format!("/v1/{route}"), query).expect_status(200).json();
        let printed = alpha.run_json(command).json();
        for key in ["columns", "types", "rows", "exact", "complete"] {
            assert_eq!(served[key], printed[key], "{command:?}");
        }
        assert!(route == "growth" || served["rows"] != json!([]), "{command:?}");
    }
    assert_eq!(web.get("/v1/status", &[]).json()["rows"][1][0], "beta");
}

#[test]
fn max_rows_lowers_the_limit_of_a_statement_but_never_raises_it() {
    let tree = TempTree::new(&[("a", 1), ("b", 2), ("c", 3), ("d", 4)]);
    let node = start_node(&tree);
    let web = WebClient::of(&node);
    let rows =
        |sql: &str| web.get("/v1/query", &[("sql", sql), ("max-rows", "2")]).json()["rows"].take();

    assert_eq!(rows("SELECT name FROM files ORDER BY size OFFSET 1"), json!([["b"], ["c"]]));
    assert_eq!(rows("SELECT name FROM files ORDER BY size LIMIT 1"), json!([["a"]]));
    assert_eq!(rows("SELECT COUNT(*) FROM files"), json!([[4]]));
    assert_eq!(rows("SELECT kind FROM files"), json!([["file"], ["file"]]));
}

#[test]
fn a_slow_answer_has_heartbeats_only_if_they_are_asked_for() {
    let tree = TempTree::new(&[]);
    let node = start_node(&tree);
    let web = WebClient::of(&node);
    let watch =
        |heartbeat: &str| web.get("/v1/writers", &[("for", "1500ms"), ("heartbeat", heartbeat)]);

    std::thread::scope(|scope| {
        scope.spawn(|| assert!(watch("false").text.starts_with('{')));
        let reply = watch("true").expect_status(200);
        assert!(reply.text.starts_with(' '), "{}", reply.text);
        assert!(reply.json()["rows"].is_array());
    });
}

#[test]
fn an_escaped_path_from_an_answer_works_as_a_parameter() {
    let tree = TempTree::new(&[]);
    tree.write(std::ffi::OsStr::from_bytes(b"caf\xe9 \\x41 &+%/file"), 7);
    let node = start_node(&tree);
    let web = WebClient::of(&node);

    let found = web.get("/v1/find", &[("pattern", "caf*")]).json();
    let within =
        web.get("/v1/top", &[("path", found["rows"][0][1].as_str().unwrap())]).expect_status(200);

    assert_eq!(within.json()["rows"][0][2], 7);
}

#[test]
fn without_a_token_only_the_health_and_the_page_are_served() {
    let tree = TempTree::new(&[("file", 1)]);
    let node = start_node(&tree);
    let web = WebClient::of(&node);
    let metrics_token = node.run(&["web", "--metrics"]).text();
    let openapi = web.get("/v1/openapi.json", &[]).expect_status(200).json();
    let routes = Vec::from_iter(openapi["paths"].as_object().unwrap().keys().map(String::as_str));
    assert_eq!(routes.len(), 13);

    let all_routes = routes.into_iter().chain(["/v1/other", "/package.json"]);
    for route in all_routes.filter(|route| *route != "/health") {
        let other_kind = if route == "/metrics" { &web.token } else { &metrics_token };
        for token in ["", "glance-web1-", &web.token[..web.token.len() - 1], other_kind] {
            web.with_token(token).get(route, &[("token", &web.token)]).expect_status(401);
        }
    }
    for route in ["/", "/main.js", "/health"] {
        let reply = web.with_token("").get(route, &[]).expect_status(200);
        assert_contains_all(
            reply.headers["content-security-policy"].to_str().unwrap(),
            &["default-src 'none'"],
        );
    }
    let foreign =
        web.get_with_header("/v1/du", &[], ("sec-fetch-site", "cross-site")).expect_status(403);
    assert!(!foreign.headers.contains_key("access-control-allow-origin"));
    let unsigned = send_raw_request(&node.address_of("--s3"), "GET / HTTP/1.0\r\n\r\n");
    assert_contains_all(&unsigned, &[" 403 ", "AccessDenied"]);
}

#[test]
fn a_token_survives_a_restart_but_not_expiry_or_revocation() {
    let tree = TempTree::new(&[]);
    let node = start_node(&tree);
    let token = WebClient::of(&node).token;
    let metrics_token = node.run(&["web", "--metrics"]).text();
    let short_lived = WebClient::from_link(&node.run(&["web", "--valid=1ms"]).text());
    eventually("it ends", || (short_lived.get("/v1/du", &[]).status == 401).then_some(()));

    let node = node.stop().start();
    let web = WebClient::of(&node).with_token(&token);
    web.get("/v1/du", &[]).expect_status(200);
    WebClient::from_link(&node.run(&["web", "--revoke"]).text())
        .get("/v1/du", &[])
        .expect_status(200);
    web.get("/v1/du", &[]).expect_status(401);
    web.with_token(&metrics_token).get("/metrics", &[]).expect_status(200);
    node.run(&["web", "--metrics", "--revoke"]).expect_exit(0);
    web.with_token(&metrics_token).get("/metrics", &[]).expect_status(401);
}

#[test]
fn bad_requests_and_settings_get_errors_that_say_what_is_wrong() {
    let tree = TempTree::new(&[]);
    let node = start_node(&tree);
    let web = WebClient::of(&node);
    let path_with_dot_dot = tree.path_of("../x");

    for (route, query, reason) in [
        ("du", ("dept", "1"), "did you mean depth"),
        ("du", ("by", "colour"), "owner"),
        ("du", ("path", "here"), "absolute"),
        ("du", ("path", &*path_with_dot_dot), "absolute"),
        ("du", ("path", "/no/such"), "no node has"),
        ("du", ("live", "1"), "true or false"),
        ("du", ("tz", "Mars"), "Mars"),
        ("find", ("limit", "1"), "pattern"),
        ("query", ("sql", "-"), "SELECT"),
        ("query", ("sql", "SELECT sise FROM files"), "size"),
        ("query", ("max-rows", "-1"), "whole number"),
        ("du", ("heartbeat", "1"), "true or false"),
        ("similar", ("file", tree.root_path()), "is a directory"),
        ("similar", ("file", "/etc/passwd"), "no node that answered has"),
    ] {
        let reply = web.get(&format!("/v1/{route}"), &[query]).expect_status(400);
        assert_contains_all(reply.json()["error"].as_str().unwrap(), &[reason]);
    }
    for flag in ["--http", "--s3"] {
        let long = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(66_000));
        assert_contains_all(&send_raw_request(&node.address_of(flag), &long), &[" 431 "]);
        let second =
            NodeSetup::new("beta", &[tree.root_path()]).with(&[flag, &node.address_of(flag)]);
        assert_contains_all(&second.expect_start_failure(), &["in use", flag]);
    }
    let without_http = NodeSetup::new("beta", &[tree.root_path()]).start();
    assert_contains_all(&without_http.run(&["web"]).expect_error(), &["--http"]);
    assert_contains_all(
        &without_http.run(&["key", "create", "photos"]).expect_error(),
        &["no node stores objects"],
    );
    assert_contains_all(
        &without_http.run(&["key", "create", "Photos"]).expect_error(),
        &["lower-case"],
    );
}

#[test]
fn the_metrics_count_each_root_once_and_the_copies_that_a_dead_node_lacks() {
    let mut pool = StoreCluster::new(&[1, 1, 1], &HTTP_AND_S3_FLAGS);
    pool.files.write("root/file", 100_000);
    let scraper = WebClient::of(&pool.nodes[&0])
        .with_token(&pool.nodes[&0].run(&["web", "--metrics"]).text());
    let metric_sum = |start_node: &str| {
        let text = scraper.get("/metrics", &[]).expect_status(200).text;
        let lines = text.lines().filter(|line| line.starts_with(start_node));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>()
    };
    pool.wait_until_settled();
    let total = pool.nodes[&0].rows(&["du", "-d0", "--node=n0"])[0][1].as_f64().unwrap();
    assert_eq!(metric_sum("glance_usage_bytes{"), total);
    assert_eq!(metric_sum("glance_query_duration_seconds_count"), 1.0);
    assert_eq!(metric_sum("glance_store_copies_missing"), 0.0);

    let setup = pool.kill(2);
    pool.put(0, "bucket/key", &seeded_bytes(0, 10_000)).expect_exit(0);

    eventually("it is counted", || {
        (metric_sum("glance_store_copies_missing") == 2.0).then_some(())
    });
    assert_eq!(metric_sum("glance_peers{state=\"down\"}"), 1.0);
    let _restarted = setup.start();
    eventually("it is mended", || (metric_sum("glance_store_copies_missing") == 0.0).then_some(()));
}

#[test]
fn the_service_manager_is_told_once_the_node_answers() {
    let tree = TempTree::new(&[]);
    let manager = std::os::unix::net::UnixDatagram::bind(tree.path_of("notify")).unwrap();
    manager.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let setup = NodeSetup::new("alpha", &[tree.root_path()]);
    let mut command = setup.command();
    command.env("NOTIFY_SOCKET", tree.path_of("notify"));

    let node = setup.launch(command);

    let mut message = [0; 64];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(message[..length].trim_ascii(), b"READY=1");
    node.run(&["status"]).expect_exit(0);
}
