//! Creates real file systems in image files, and reads which mounts an answer says it did not
//! enter.

use std::process::Command;

use crate::mounts::Mount;
use crate::support::*;

/// Runs a program, asserts that it succeeds, and returns what it printed.
pub fn run(program: &str, args: &[&str]) -> String {
    CommandOutput::of(Command::new(program).args(args)).expect_exit(0).text()
}

/// Makes an empty file system of this type in a sparse file in the tree, and returns the file's
/// path.
pub fn create_image(tree: &TempTree, name: &str, file_system: &str) -> String {
    let minimum_size = match file_system {
        "xfs" => 300 << 20,
        "btrfs" => 128 << 20,
        _ => 8 << 20,
    };
    tree.write_sparse(name, minimum_size);
    run(&format!("mkfs.{file_system}"), &["-q", &tree.path_of(name)]);
    tree.path_of(name)
}

pub fn mount_image(image: &str, point: &str) -> Mount {
    Mount::new(&["-o", "loop", image], point)
}

/// Runs `btrfs subvolume` with these arguments.
pub fn btrfs(args: &[&str]) {
    run("btrfs", &[&["--quiet", "subvolume"], args].concat());
}

/// Returns the sorted paths that the nodes of an answer report as not entered.
pub fn not_entered(answer: &Value) -> Vec<String> {
    let nodes = answer["nodes"].as_array().unwrap();
    let places = nodes.iter().filter_map(|node| node["not_entered"].as_array()).flatten();
    let mut paths: Vec<String> =
        places.map(|place| place["path"].as_str().unwrap().into()).collect();
    paths.sort();
    paths
}

/// Runs a query both from the catalog and live, asserts that the answers agree, and returns the
/// first.
#[track_caller]
pub fn agreed_answer(node: &Node, args: &[&str]) -> Value {
    let from_catalog = node.run_json(args).expect_exit(0).json();
    let live = node.run_json(&[args, &["--live"]].concat()).expect_exit(0).json();
    assert_eq!(sorted(from_catalog["rows"].clone()), sorted(live["rows"].clone()));
    assert_eq!(not_entered(&from_catalog), not_entered(&live));
    from_catalog
}
