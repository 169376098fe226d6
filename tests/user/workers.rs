//! `glance status` shows each node's background workers, version and feature level.

use crate::support::*;

/// Returns the row of `status --workers` for one worker of one node, if that worker is listed.
fn worker_row(asked: &Node, node_name: &str, worker_name: &str) -> Option<Value> {
    let rows = asked.rows(&["status", "--workers"]);
    let mut rows = rows.as_array().unwrap().iter();
    rows.find(|row| row[0] == node_name && row[1] == worker_name).cloned()
}

#[test]
fn any_node_lists_the_workers_of_every_node_and_names_one_that_is_down() {
    let tree = TempTree::new(&[("one/file", 1), ("two/file", 1)]);
    let [alpha, beta] = Node::cluster([&tree.path_of("one"), &tree.path_of("two")]);

    let columns = alpha.run_json(&["status", "--workers"]).expect_exit(0).json()["columns"].take();
    let expected = ["node", "worker", "state", "progress", "last_error_time", "last_error"];
    assert_eq!(columns, json!(expected));
    for (node_name, root) in [("alpha", tree.path_of("one")), ("beta", tree.path_of("two"))] {
        let root_workers = ["catalog", "summary", "similarity"].map(|job| format!("{job} {root}"));
        let node_workers = [
            "network driver",
            "hierarchy driver",
            "store resync",
            "store scrub",
            "file system sampler",
        ]
        .map(String::from);
        for worker_name in root_workers.iter().chain(&node_workers) {
            let row = worker_row(&alpha, node_name, worker_name).expect(worker_name);
            assert!(row[2] == "idle" || row[2] == "busy", "{row}");
        }
    }

    beta.stop();

    eventually("beta is shown as down", || {
        let rows = alpha.rows(&["status", "--workers"]);
        let last_row = rows.as_array().unwrap().last().unwrap();
        (*last_row == json!(["beta", null, "down", null, null, null])).then_some(())
    });
}

#[test]
fn a_worker_shows_the_error_that_it_met() {
    let tree = TempTree::new(&[("file", 1)]);
    let setup = NodeSetup::new("alpha", &[tree.root_path()]).start().stop();
    // A file in the place of the directory keeps the similarity index from being stored.
    let index_dir = setup.state_dir().join("nest");
    if index_dir.exists() {
        std::fs::remove_dir_all(&index_dir).unwrap();
    }
    std::fs::write(&index_dir, "").unwrap();

    let node = setup.start();

    let worker_name = format!("similarity {}", tree.root_path());
    let row = eventually("the worker reports an error", || {
        worker_row(&node, "alpha", &worker_name).filter(|row| !row[5].is_null())
    });
    assert_contains_all(row[5].as_str().unwrap(), &["Not a directory"]);
    assert!(row[4].as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{row}");
}

#[test]
fn each_node_publishes_its_version_and_feature_level() {
    let tree = TempTree::new(&[("one/file", 1), ("two/file", 1)]);
    let [alpha, beta] = Node::cluster([&tree.path_of("one"), &tree.path_of("two")]);
    beta.stop();

    // They are in the signed member records, so they are known of a node that is down too.
    assert_eq!(alpha.status_column("version"), [env!("CARGO_PKG_VERSION"); 2]);
    assert_eq!(alpha.status_column("feature_level"), [1, 1]);
}
