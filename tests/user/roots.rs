//! Tests roots that are symbolic links, whose targets change while the node runs.

use crate::support::*;

const SUM_QUERY: [&str; 2] = ["query", "SELECT SUM(size) FROM files"];

/// Points a symbolic link at a new target atomically, as a deployment does.
fn repoint(tree: &TempTree, link: &str, target: &str) {
    tree.symlink(target, "next");
    std::fs::rename(tree.path_of("next"), tree.path_of(link)).unwrap();
}

#[test]
fn the_new_target_of_a_root_that_is_a_link_is_catalogued() {
    let tree = TempTree::new(&[("releases/1/old", 1), ("releases/2/new", 10)]);
    tree.symlink("releases/1", "current");
    let [node] = Node::cluster([&tree.path_of("current")]);
    let await_catalog = |bytes: u64| {
        eventually("the catalog has the new target", || {
            let answer = node.run_json(&SUM_QUERY).json();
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
    let tree = TempTree::new(&[("here/file", 1), ("one/app/old", 1), ("two/app/needle", 1)]);
    tree.symlink("one", "current");
    let [alpha, _beta] = Node::cluster([&tree.path_of("here"), &tree.path_of("current/app")]);

    repoint(&tree, "current", "two");

    let found = eventually("the new file is found", || {
        let rows = alpha.rows(&["query", "SELECT path FROM files WHERE name = 'needle'"]);
        (rows != json!([])).then_some(rows)
    });
    assert_eq!(found, json!([[tree.path_of("current/app/needle")]]));
    alpha.wait_until_up(2);
    assert_eq!(alpha.status_column("summary"), ["current", "current"]);
}
