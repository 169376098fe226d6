//! Tests the hierarchy that real nodes form, and which nodes a query visits or skips.

use std::io::Read;
use std::process::Stdio;

use crate::support::*;

/// Creates one directory for each of `count` hosts. The hosts fall into `families` groups, and
/// those of one group have most file names in common.
fn host_trees(count: usize, families: usize) -> TempTree {
    let tree = TempTree::new(&[]);
    for host in 0..count {
        let family = host % families;
        for file in (0..30).filter(|file| !(file + host).is_multiple_of(7)) {
            tree.write(format!("{host}/kind{family}/file{family}-{file}.ext{family}"), 1);
        }
        tree.write(format!("{host}/own{host}.txt"), 10);
    }
    tree
}

/// Starts `count` nodes, each with the directory of one host as its root.
fn fleet(tree: &TempTree, count: usize, flags: &[&str]) -> Vec<Node> {
    Node::fleet((0..count).map(|host| tree.path_of(&host.to_string())), flags)
}

/// Returns the names of the nodes that have this status in the answer.
fn nodes_with_status(answer: &Value, status: &str) -> Vec<String> {
    let nodes = answer["nodes"].as_array().unwrap().iter().filter(|node| node["status"] == status);
    nodes.map(|node| node["name"].as_str().unwrap().into()).collect()
}

fn sorted_paths(rows: Value) -> Value {
    sorted(rows.as_array().unwrap().iter().map(|row| row[1].clone()).collect())
}

#[track_caller]
fn assert_agrees_with_gnu_find(node: &Node, tree: &TempTree) {
    for glob in ["own3.tx?", "*.ext1", "file0-2*", "*absent*"] {
        let found = CommandOutput::of(std::process::Command::new("find").args([
            tree.root_path(),
            "-name",
            glob,
        ]));
        assert_eq!(
            sorted_paths(node.rows(&["find", glob])),
            sorted(found.text().lines().collect())
        );
    }
}

#[test]
fn thirty_nodes_group_by_similar_content_and_agree_with_gnu_find() {
    let tree = host_trees(30, 3);
    let nodes = fleet(&tree, 30, &[]);

    let parents = nodes[0].status_column("parent");
    let status_text = nodes[7].run(&["status"]).text();
    let links =
        parents.iter().enumerate().filter_map(|(host, parent)| Some((host, parent.as_str()?)));
    let same_family =
        links.filter(|(host, parent)| parent[1..].parse::<usize>().unwrap() % 3 == host % 3);
    assert!(same_family.count() >= 24, "{status_text}");
    assert_contains_all(&status_text, &["similarity", "├─ n", "└─ n"]);
    for host in [0, 17, 29] {
        assert_agrees_with_gnu_find(&nodes[host], &tree);
    }
    let files = find(&[tree.root_path()]).iter().filter(|entry| entry.kind == 'f').count();
    assert_eq!(nodes[29].rows(&["query", "SELECT COUNT(*) FROM files"]), json!([[files]]));
    let estimate = ["query", "SELECT SUM(size) FROM files", "--live", "--error=1%"];
    assert_eq!(
        nodes_with_status(&nodes[29].run_json(&estimate).expect_exit(0).json(), "answered").len(),
        30
    );

    let answer = nodes[29].run_json(&["find", "own27.txt", "--explain"]).expect_exit(0).json();
    assert_eq!(nodes_with_status(&answer, "answered"), ["n27", "n29"]);
    assert!(answer["cost"]["nodes_asked"].as_u64() <= Some(6), "{answer}");
    assert!(answer["nodes"][1]["age_seconds"].is_number() && answer["route"][0]["from"] == "n29");
    let explained = nodes[29].run(&["find", "own27.txt", "--explain"]).stderr;
    assert_contains_all(&explained, &[" nodes) skipped: its summary has no name \"*own27.txt*\""]);
}

#[test]
fn extensions_owners_and_paths_rule_nodes_out_unless_the_query_is_live() {
    let tree = host_trees(3, 3);
    let nodes = fleet(&tree, 3, &[]);
    let skipped = |args: &[&str]| {
        nodes_with_status(&nodes[0].run_json(args).expect_exit(0).json(), "skipped")
    };

    assert_eq!(skipped(&["query", "SELECT COUNT(*) FROM files WHERE ext = 'ext1'"]), ["n02"]);
    assert_eq!(
        skipped(&["query", "SELECT path FROM files WHERE owner = 'no-one'"]),
        ["n01", "n02"]
    );
    assert_eq!(skipped(&["find", "kind2/*"]), ["n01"]);
    assert_eq!(skipped(&["find", "kind2/*", "--live"]), [""; 0]);
}

#[test]
fn summaries_follow_new_files_renames_and_restarts() {
    let tree = host_trees(4, 2);
    let mut nodes = fleet(&tree, 4, &[]);
    let is_found = |node: &Node, word| node.rows(&["find", word]) != json!([]);

    tree.write("3/zebra", 1);
    eventually("it is found", || is_found(&nodes[2], "zebra").then_some(()));
    std::fs::rename(tree.path_of("3/zebra"), tree.path_of("3/okapi")).unwrap();
    eventually("its old name rules the node out", || {
        let answer = nodes[2].run_json(&["find", "zebra"]).json();
        (answer["nodes"][3]["status"] == "skipped" && is_found(&nodes[2], "okapi")).then_some(())
    });

    let setup = nodes.pop().unwrap().kill();
    tree.write("3/quagga", 1);
    let _restarted = setup.start();
    for node in &nodes {
        let answer = node.run_json(&["find", "quagga"]).expect_exit(0).json();
        let has_answered = answer["nodes"][3]["status"] == "answered";
        assert!(has_answered, "{answer}");
        eventually("it is found", || is_found(node, "quagga").then_some(()));
    }
}

#[test]
fn a_branch_is_still_reached_when_its_parent_dies_during_a_query() {
    let tree = host_trees(7, 1);
    for file in 0..7 * 1500 {
        tree.write(format!("{}/{:0200}.big", file % 7, file / 7), 0);
    }
    let mut nodes = fleet(&tree, 7, &["--out-degree=2"]);
    let parents = nodes[0].status_column("parent");
    let victim = (1..7).find(|host| parents.contains(&json!(format!("n0{host}")))).unwrap();
    let wide = format!("SELECT node, path{} FROM files WHERE ext = 'big'", ", name".repeat(30));

    // Nothing reads the rest of the output yet, so the query stalls part of the way through.
    let mut command = nodes[0].command(&["query", &wide, "--csv"]);
    let mut client = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut start = vec![0; 8 << 20];
    client.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
    nodes.remove(victim).kill();
    let run = CommandOutput::from(client.wait_with_output().unwrap()).expect_exit(1);

    assert_contains_all(&run.stderr, &[&format!("Missing: n0{victim}.")]);
    let text = String::from_utf8([start, run.stdout].concat()).unwrap();
    let rows: Vec<_> =
        text.lines().skip(1).filter(|row| !row.starts_with(&format!("n0{victim}"))).collect();
    assert_eq!(rows.len(), 6 * 1500);
    assert_eq!(rows.iter().collect::<std::collections::HashSet<_>>().len(), rows.len());
    nodes[0].wait_until_up(6);
    assert!(!nodes[0].status_column("parent").contains(&json!(format!("n0{victim}"))));
}

#[test]
fn with_a_timeout_a_frozen_top_node_does_not_hide_the_nodes_below_it() {
    let tree = host_trees(5, 1);
    let nodes = fleet(&tree, 5, &[]);
    nodes[0].signal(rustix::process::Signal::STOP);

    let answer = nodes[4].run_json(&["du", "--timeout=2.9s"]).expect_exit(1).json();

    assert_eq!(nodes_with_status(&answer, "answered"), ["n01", "n02", "n03", "n04"]);
}

#[test]
fn answers_are_complete_with_proximity_attachment_a_horizon_or_no_catalog() {
    let tree = host_trees(6, 2);
    for flag in ["--attach=proximity", "--horizon=1", "--horizon=2", "--no-catalog"] {
        let nodes = fleet(&tree, 6, &["--out-degree=2", flag]);
        assert_agrees_with_gnu_find(&nodes[5], &tree);
        assert!(
            !nodes_with_status(&nodes[5].run_json(&["find", "absent"]).json(), "skipped")
                .is_empty()
        );
    }
}

#[test]
fn xml_documents_are_found_by_their_elements_in_roots_that_opt_in() {
    let tree = TempTree::new(&[]);
    let text = "\u{feff}<d:device xmlns:d='urn:x'><built-in><camera/></built-in></d:device>";
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for (name, content) in [
        ("0/printer.xml", &b"<device><printer/></device>"[..]),
        ("1/wide.xml", &wide),
        ("1/plain.XML", b"<shop><device><camera/></device></shop>"),
        ("1/inverted.xml", b"<camera><device/></camera>"),
        ("1/broken.xml", b"<device><camera></device>"),
        ("2/other.xml", b"<shop/>"),
        ("closed/secret.xml", b"<device><camera/></device>"),
    ] {
        std::fs::write(tree.create_parents(name), content).unwrap();
    }
    let nodes = fleet(&tree, 3, &["--xml"]);
    let closed = NodeSetup::new("other", &[&tree.path_of("closed")]).join(&nodes[0]);
    closed.wait_until_up(4);

    let run = nodes[0].run_json(&["find", "--xml", "device/**/camera"]).expect_exit(0);

    assert_contains_all(&run.stderr, &["broken.xml", "not well-formed"]);
    assert_eq!(nodes_with_status(&run.json(), "skipped"), ["n02", "other"]);
    assert_eq!(
        sorted_paths(run.rows()),
        json!([tree.path_of("1/plain.XML"), tree.path_of("1/wide.xml")])
    );
    let refusal = closed.run(&["find", "--xml", "camera", "--node=other"]).expect_error();
    assert_contains_all(&refusal, &["start glanced with --xml"]);
    assert_eq!(
        tree.rows(&["find", "--xml", "/device/camera"])[0][1],
        tree.path_of("closed/secret.xml")
    );
}
