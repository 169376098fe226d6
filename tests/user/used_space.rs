//! Tests `glance df --why` as any user can, on the file system that holds the temporary directory.
//! The tests on file systems of their own are in `tests/privileged`.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

/// Writes a file and deletes it, and returns the handle that keeps it alive.
fn hold_deleted_file(tree: &TempTree, name: &str) -> File {
    tree.write(name, 3 << 20);
    let file = File::open(tree.path_of(name)).unwrap();
    file.sync_all().unwrap();
    std::fs::remove_file(tree.path_of(name)).unwrap();
    file
}

#[test]
fn a_deleted_file_is_listed_with_its_process_unless_it_is_excluded() {
    let tree = TempTree::new(&[("kept", 10_000)]);
    let log = hold_deleted_file(&tree, "app\x1b[2J.log");
    let _excluded = hold_deleted_file(&tree, "cache/excluded-name");
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--exclude=cache"]).start();
    node.wait_until_up(1);
    // The rest of the file system may be huge, and without a limit it is read for some seconds.
    let args = ["df", "--why", "--timeout=1s", tree.root_path()];
    let process = format!("(pid {}", std::process::id());

    let row = eventually("the deleted file is found in time", || {
        let answer = node.run_json(&args).json();
        assert!(!answer.to_string().contains("excluded-name"), "{answer}");
        let is_log = |row: &&Value| row[4].as_str().unwrap().starts_with(&tree.path_of("app\x1b"));
        answer["rows"].as_array().unwrap().iter().find(is_log).cloned()
    });
    let table = eventually("the table shows the deleted file", || {
        Some(node.run(&args).text()).filter(|table| table.contains(&tree.path_of("app")))
    });

    assert_eq!(row[2], "deleted-open");
    assert_eq!(row[3], log.metadata().unwrap().blocks() * 512);
    assert_contains_all(row[4].as_str().unwrap(), &[&process]);
    assert_contains_all(&table, &[" in use\n", r"app\x1b[2J.log, held by", "unexplained"]);
}
