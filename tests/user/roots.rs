//! Tests roots that are symbolic links, whose targets change while the node runs.

use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

/// Points a symbolic link at a new target atomically, as a deployment does.
fn repoint(tree: &Files, link: &str, target: &str) {
    tree.symlink(target, "next");
    std::fs::rename(tree.at("next"), tree.at(link)).unwrap();
}

#[test]
fn the_new_target_of_a_root_that_is_a_link_is_catalogued() {
    let tree = Files::new(&[("releases/1/old", 1), ("releases/2/new", 10)]);
    tree.symlink("releases/1", "current");
    let [node] = Node::cluster([&tree.at("current")]);
    let await_catalog = |bytes: u64| {
        eventually("the catalog has the new target", || {
            let answer = node.ask(&SUM_QUERY).json();
            let is_from_catalog = answer["nodes"][0]["source"] == "catalog";
            (is_from_catalog && answer["rows"] == json!([[bytes]])).then_some(())
        });
    };

    repoint(&tree, "current", "releases/2");

    assert_eq!(node.rows(&SUM_QUERY), json!([[10]]));
    await_catalog(10);
    tree.write("releases/2/later", 100);
    await_catalog(110);
    let growth = node.rows(&["growth", "--since", "1h", "--apparent-size"]);
    assert_eq!(growth[0][1], 109);

    repoint(&tree, "current", "releases/1");
    await_catalog(1);
}

#[test]
fn other_nodes_find_the_files_of_the_new_target() {
    let tree = Files::new(&[("here/file", 1), ("one/app/old", 1), ("two/app/needle", 1)]);
    tree.symlink("one", "current");
    let [alpha, _beta] = Node::cluster([&tree.at("here"), &tree.at("current/app")]);

    repoint(&tree, "current", "two");

    let found = eventually("the new file is found", || {
        let rows = alpha.rows(&["query", "SELECT path FROM files WHERE name = 'needle'"]);
        (rows != json!([])).then_some(rows)
    });
    assert_eq!(found, json!([[tree.at("current/app/needle")]]));
    alpha.await_up(2);
    assert_eq!(alpha.status("summary"), ["current", "current"]);
}
