//! Tests the HTTP API of a node: its routes, tokens, errors and metrics.

use std::os::unix::ffi::OsStrExt;

use crate::support::*;

/// Starts a node that serves HTTP and S3, and waits for its catalog.
fn start_node(tree: &Files) -> Node {
    let node = Setup::new("alpha", &[tree.top()]).with(&FRONTS).start();
    node.await_up(1);
    node
}

#[test]
fn each_route_returns_the_same_answer_as_its_command() {
    let alpha_tree = Files::new(&[("a/report.pdf", 9000), ("b/x.c", 10)]);
    let beta_tree = Files::new(&[("-report (1).pdf", 9001)]);
    let alpha = start_node(&alpha_tree);
    let _beta = Setup::new("beta", &[beta_tree.top()]).with(&["--weight=1"]).join(&alpha);
    alpha.await_up(2);
    let web = Web::of(&alpha);
    let dir = alpha_tree.at("a");
    let file = alpha_tree.at("a/report.pdf");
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
        let served = web.get(&format!("/v1/{route}"), query).having(200).json();
        let printed = alpha.ask(command).json();
        for key in ["columns", "types", "rows", "exact", "complete"] {
            assert_eq!(served[key], printed[key], "{command:?}");
        }
        assert!(route == "growth" || served["rows"] != json!([]), "{command:?}");
    }
    assert_eq!(web.get("/v1/status", &[]).json()["rows"][1][0], "beta");
}

#[test]
fn an_escaped_path_from_an_answer_works_as_a_parameter() {
    let tree = Files::new(&[]);
    tree.write(std::ffi::OsStr::from_bytes(b"caf\xe9 \\x41 &+%/file"), 7);
    let node = start_node(&tree);
    let web = Web::of(&node);

    let found = web.get("/v1/find", &[("pattern", "caf*")]).json();
    let within = web.get("/v1/top", &[("path", found["rows"][0][1].as_str().unwrap())]).having(200);

    assert_eq!(within.json()["rows"][0][2], 7);
}

#[test]
fn without_a_token_only_the_health_and_the_page_are_served() {
    let tree = Files::new(&[("file", 1)]);
    let node = start_node(&tree);
    let web = Web::of(&node);
    let metrics_token = node.run(&["web", "--metrics"]).text();
    let openapi = web.get("/v1/openapi.json", &[]).having(200).json();
    let routes = Vec::from_iter(openapi["paths"].as_object().unwrap().keys().map(String::as_str));
    assert_eq!(routes.len(), 11);

    let all_routes = routes.into_iter().chain(["/v1/other", "/package.json"]);
    for route in all_routes.filter(|route| *route != "/health") {
        let other_kind = if route == "/metrics" { &web.token } else { &metrics_token };
        for token in ["", "glance-web1-", &web.token[..web.token.len() - 1], other_kind] {
            web.with_token(token).get(route, &[("token", &web.token)]).having(401);
        }
    }
    for route in ["/", "/main.js", "/health"] {
        let reply = web.with_token("").get(route, &[]).having(200);
        assert_says(
            reply.headers["content-security-policy"].to_str().unwrap(),
            &["default-src 'none'"],
        );
    }
    let foreign = web.get_with("/v1/du", &[], ("sec-fetch-site", "cross-site")).having(403);
    assert!(!foreign.headers.contains_key("access-control-allow-origin"));
    let unsigned = exchange(&node.served_at("--s3"), "GET / HTTP/1.0\r\n\r\n");
    assert_says(&unsigned, &[" 403 ", "AccessDenied"]);
}

#[test]
fn a_token_survives_a_restart_but_not_expiry_or_revocation() {
    let tree = Files::new(&[]);
    let node = start_node(&tree);
    let token = Web::of(&node).token;
    let metrics_token = node.run(&["web", "--metrics"]).text();
    let short_lived = Web::from_link(&node.run(&["web", "--valid=1ms"]).text());
    eventually("it ends", || (short_lived.get("/v1/du", &[]).status == 401).then_some(()));

    let node = node.stop().start();
    let web = Web::of(&node).with_token(&token);
    web.get("/v1/du", &[]).having(200);
    Web::from_link(&node.run(&["web", "--revoke"]).text()).get("/v1/du", &[]).having(200);
    web.get("/v1/du", &[]).having(401);
    web.with_token(&metrics_token).get("/metrics", &[]).having(200);
    node.run(&["web", "--metrics", "--revoke"]).exiting(0);
    web.with_token(&metrics_token).get("/metrics", &[]).having(401);
}

#[test]
fn bad_requests_and_settings_get_errors_that_say_what_is_wrong() {
    let tree = Files::new(&[]);
    let node = start_node(&tree);
    let web = Web::of(&node);
    let path_with_dot_dot = tree.at("../x");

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
        ("similar", ("file", "/etc/passwd"), "no node that answered has"),
    ] {
        let reply = web.get(&format!("/v1/{route}"), &[query]).having(400);
        assert_says(reply.json()["error"].as_str().unwrap(), &[reason]);
    }
    for flag in ["--http", "--s3"] {
        let long = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(66_000));
        assert_says(&exchange(&node.served_at(flag), &long), &[" 431 "]);
        let second = Setup::new("beta", &[tree.top()]).with(&[flag, &node.served_at(flag)]);
        assert_says(&second.refusal(), &["in use", flag]);
    }
    let without_http = Setup::new("beta", &[tree.top()]).start();
    assert_says(&without_http.run(&["web"]).refusal(), &["--http"]);
    assert_says(
        &without_http.run(&["key", "create", "photos"]).refusal(),
        &["no node stores objects"],
    );
    assert_says(&without_http.run(&["key", "create", "Photos"]).refusal(), &["lower-case"]);
}

#[test]
fn the_metrics_count_each_root_once_and_the_copies_that_a_dead_node_lacks() {
    let mut pool = Pool::new(&[1, 1, 1], &FRONTS);
    pool.files.write("root/file", 100_000);
    let scraper =
        Web::of(&pool.nodes[&0]).with_token(&pool.nodes[&0].run(&["web", "--metrics"]).text());
    let metric_sum = |start_node: &str| {
        let text = scraper.get("/metrics", &[]).having(200).text;
        let lines = text.lines().filter(|line| line.starts_with(start_node));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>()
    };
    pool.settle();
    let total = pool.nodes[&0].rows(&["du", "-d0", "--node=n0"])[0][1].as_f64().unwrap();
    assert_eq!(metric_sum("glance_usage_bytes{"), total);
    assert_eq!(metric_sum("glance_query_duration_seconds_count"), 1.0);
    assert_eq!(metric_sum("glance_store_copies_missing"), 0.0);

    let setup = pool.kill(2);
    pool.put(0, "bucket/key", &noise(0, 10_000)).exiting(0);

    eventually("it is counted", || {
        (metric_sum("glance_store_copies_missing") == 2.0).then_some(())
    });
    assert_eq!(metric_sum("glance_peers{state=\"down\"}"), 1.0);
    let _restarted = setup.start();
    eventually("it is mended", || (metric_sum("glance_store_copies_missing") == 0.0).then_some(()));
}

#[test]
fn the_service_manager_is_told_once_the_node_answers() {
    let tree = Files::new(&[]);
    let manager = std::os::unix::net::UnixDatagram::bind(tree.at("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let setup = Setup::new("alpha", &[tree.top()]);
    let mut command = setup.command();
    command.env("NOTIFY_SOCKET", tree.at("notify"));

    let node = setup.launch(command);

    let mut message = [0; 64];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(message[..length].trim_ascii(), b"READY=1");
    node.run(&["status"]).exiting(0);
}
