//! Real file systems in image files, and what answers say about the mounts among them.

use std::process::Command;

use crate::mounts::Mount;
use crate::support::*;

pub fn run(program: &str, args: &[&str]) {
    Run::of(Command::new(program).args(args)).exiting(0);
}

/// Makes an empty file system of this type in a sparse file beside the tree's other files.
pub fn image(tree: &Files, name: &str, file_system: &str) -> String {
    let smallest = match file_system {
        "xfs" => 300 << 20,
        "btrfs" => 128 << 20,
        _ => 8 << 20,
    };
    tree.sparse(name, smallest);
    run(&format!("mkfs.{file_system}"), &["-q", &tree.at(name)]);
    tree.at(name)
}

pub fn mount_image(image: &str, point: &str) -> Mount {
    Mount::new(&["-o", "loop", image], point)
}

pub fn btrfs(args: &[&str]) {
    run("btrfs", &[&["--quiet", "subvolume"], args].concat());
}

/// The paths that the nodes of an answer did not enter, in order.
pub fn not_entered(answer: &Value) -> Vec<String> {
    let nodes = answer["nodes"].as_array().unwrap();
    let places = nodes.iter().filter_map(|node| node["not_entered"].as_array()).flatten();
    let mut paths: Vec<String> =
        places.map(|place| place["path"].as_str().unwrap().into()).collect();
    paths.sort();
    paths
}

/// Asks the catalog and the file system, and returns the answer that they agree on.
#[track_caller]
pub fn agreed_answer(node: &Node, args: &[&str]) -> Value {
    let remembered = node.ask(args).exiting(0).json();
    let live = node.ask(&[args, &["--live"]].concat()).exiting(0).json();
    assert_eq!(sorted(remembered["rows"].clone()), sorted(live["rows"].clone()));
    assert_eq!(not_entered(&remembered), not_entered(&live));
    remembered
}
