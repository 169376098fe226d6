//! Tests totals and growth when one root lies within another.

use std::process::Command;

use rustix::process::Signal;

use crate::mounts::{Mount, private_tree};
use crate::support::*;

const MIB: u64 = 1 << 20;

/// Starts a node with 50 MiB in the root `a`, and 60 MiB in the root `a/b` on another file system.
fn start_with_nested_roots(tree: &TempTree) -> (Mount, Node) {
    tree.write_sparse("a/file", 50 * MIB);
    let mount = Mount::tmpfs(&tree.mkdir("a/b"));
    tree.write_sparse("a/b/file", 60 * MIB);
    let node = NodeSetup::new("alpha", &[&tree.path_of("a"), &tree.path_of("a/b")]).start();
    node.wait_until_up(1);
    (mount, node)
}

#[test]
fn the_row_of_a_root_says_that_it_leaves_out_the_roots_within() {
    let tree = private_tree(&[]);
    let (_mount, node) = start_with_nested_roots(&tree);
    let outer = tree.path_of("a");
    let inner = tree.path_of("a/b");

    for source in [&[][..], &["--live"]] {
        let du = [&["du", "--apparent-size"], source].concat();
        let answer = node.run_json(&du).expect_exit(0).json();
        assert_eq!(answer["rows"], json!([[inner, 60 * MIB, 1], [outer, 50 * MIB, 1]]));
        assert_eq!(
            answer["nodes"][0]["nested_roots"],
            json!([{"path": inner, "bytes": 60 * MIB, "files": 1}])
        );
        let table = node.run(&du).expect_exit(0).text();
        assert_contains_all(
            &table,
            &[&format!("{outer}  (leaves out the root within it: {inner})")],
        );
        assert_eq!(table.matches("leaves out").count(), 1);

        let of_path = [&du[..], &[&outer]].concat();
        assert_eq!(node.rows(&of_path)[0], json!([outer, 110 * MIB, 2]));
        assert!(!node.run(&of_path).text().contains("leaves out"));
    }
}

#[test]
fn the_growth_of_a_root_within_another_has_its_own_row() {
    let tree = private_tree(&[]);
    let (_mount, node) = start_with_nested_roots(&tree);
    tree.write("a/new", 10_000);
    tree.write("a/b/new", 1);
    node.wait_until_up(1);

    assert_eq!(
        node.rows(&["growth", "--apparent-size"]),
        json!([[tree.path_of("a"), 10_000, 1], [tree.path_of("a/b"), 1, 1]])
    );
    std::fs::remove_file(tree.path_of("a/b/new")).unwrap();
    node.wait_until_up(1);
    assert_eq!(node.rows(&["growth", "--apparent-size"])[1], json!([tree.path_of("a/b"), 0, 0]));
}

#[test]
fn a_root_that_hangs_past_the_deadline_leaves_the_total_open_above() {
    let tree = private_tree(&[("a/file", 1), ("source/file", 10)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("a/b"), &[]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("a"), &tree.path_of("a/b")]).start();
    node.wait_until_up(1);
    mount.signal(Signal::STOP);

    let sum = ["query", "SELECT SUM(size) FROM files", "--live", "--timeout=2s"];
    let answer = node.run_json(&sum).expect_exit(1).json();

    mount.signal(Signal::CONT);
    assert_eq!(answer["exact"], json!(false));
    assert_eq!(answer["intervals"], json!([[[1, null]]]));
}

#[test]
fn a_deleted_path_has_shrunk_although_another_node_still_has_it() {
    let tree = private_tree(&[("root/data/file", 5000)]);
    let root = tree.path_of("root");
    let data = tree.path_of("root/data");
    let alpha = NodeSetup::new("alpha", &[&root]).start();
    // Beta has a mount table of its own, in which the same path holds other files.
    let start_beta = || {
        let _own_table = private_tree(&[]);
        CommandOutput::of(Command::new("mount").args(["-t", "tmpfs", "tmpfs", &root]))
            .expect_exit(0);
        tree.write("root/data/file", 1);
        NodeSetup::new("beta", &[&root]).join(&alpha)
    };
    let _beta = std::thread::scope(|scope| scope.spawn(start_beta).join().unwrap());
    alpha.wait_until_up(2);

    std::fs::remove_dir_all(&data).unwrap();
    alpha.wait_until_up(2);

    assert_eq!(alpha.rows(&["du", "--apparent-size", &data]), json!([[data, 1, 1]]));
    assert_eq!(alpha.rows(&["growth", "--apparent-size", &data]), json!([[data, -5000, -1]]));
}
