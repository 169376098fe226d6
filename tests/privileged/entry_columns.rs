//! Tests the columns `mount`, `orphaned` and `broken` with real mounts, owners and permissions.

use std::os::unix::fs::lchown;

use rustix::process::Signal;

use crate::mounts::{Mount, private_tree};
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

const BROKEN_QUERY: &str = "SELECT name, broken FROM entries WHERE kind = 'symlink' ORDER BY 1";
/// A user id that no system gives to an account.
const UNKNOWN_UID: u32 = 2_000_000_123;

#[test]
fn each_entry_names_the_mount_that_it_is_on() {
    let tree = private_tree(&[]);
    let top = tree.mkdir("disk");
    let _disk = Mount::tmpfs(&top);
    tree.write("disk/root/plain", 1);
    tree.write("disk/elsewhere/bound", 1);
    let bind_point = tree.mkdir("disk/root/bind");
    let _bind = Mount::new(&["--bind", &tree.path_of("disk/elsewhere")], &bind_point);
    let inner_point = tree.mkdir("disk/root/inner");
    let _inner = Mount::tmpfs(&inner_point);
    tree.write("disk/root/inner/nested", 1);
    let node = NodeSetup::new("alpha", &[&tree.path_of("disk/root"), &inner_point]).start();
    node.wait_until_up(1);

    let expected = json!([["bound", bind_point], ["nested", inner_point], ["plain", top]]);
    for mode in ["--max-age=1h", "--live"] {
        assert_eq!(
            node.rows(&["query", "SELECT name, mount FROM files ORDER BY 1", mode]),
            expected
        );
    }
}

#[test]
fn a_file_is_orphaned_if_its_owner_has_no_account() {
    let tree = TempTree::new(&[("mine", 1), ("nobody's", 1), ("left behind", 1)]);
    lchown(tree.path_of("nobody's"), Some(NOBODY), None).unwrap();
    lchown(tree.path_of("left behind"), Some(UNKNOWN_UID), None).unwrap();
    let [node] = Node::cluster([tree.root_path()]);

    for mode in ["--max-age=1h", "--live"] {
        let rows = node.rows(&["query", "SELECT name FROM entries WHERE orphaned", mode]);
        assert_eq!(rows, json!([["left behind"]]));
    }
}

#[test]
fn a_link_tells_an_ordinary_user_nothing_about_a_private_directory() {
    let tree = TempTree::new(&[("private/secret", 1), ("open/file", 1)]);
    chmod(tree.root_path(), 0o755);
    chmod(tree.path_of("private"), 0o700);
    tree.symlink("../private/secret", "open/a");
    tree.symlink("../private/absent", "open/b");
    tree.symlink("file", "open/c");
    tree.symlink("absent", "open/d");
    let [node] = Node::cluster([tree.root_path()]);

    let query = ["query", BROKEN_QUERY, &tree.path_of("open")];
    let run = run_json_as(&node, (NOBODY, NOBODY), &query);

    assert_contains_all(&run.stderr, &["Some links could not be read or followed"]);
    assert_eq!(run.rows(), json!([["a", null], ["b", null], ["c", false], ["d", true]]));
    assert_eq!(node.rows(&query), json!([["a", false], ["b", true], ["c", false], ["d", true]]));
}

#[test]
fn links_into_a_hung_mount_are_neither_broken_nor_whole() {
    let tree = private_tree(&[("source/file", 1)]);
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("hung"), &[]);
    for name in ["a", "b", "c"] {
        tree.symlink("../hung/file", &format!("root/{name}"));
    }
    tree.symlink("absent", "root/d");
    let [node] = Node::cluster([&tree.path_of("root")]);
    mount.signal(Signal::STOP);

    let rows = node.rows(&["query", BROKEN_QUERY]);

    mount.signal(Signal::CONT);
    assert_eq!(rows, json!([["a", null], ["b", null], ["c", null], ["d", true]]));
}
