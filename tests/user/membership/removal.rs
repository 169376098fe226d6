//! Tests the prompt and the output of `glance node remove`, and how nodes that are down are listed.

use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{Mode, OFlags, open};
use rustix::pty::ptsname;

use crate::support::*;

/// Runs a command on a pseudo-terminal, with `typed` as the user's input. The `stderr` of the
/// result holds what the terminal showed.
fn type_on_terminal(node: &Node, args: &[&str], typed: &str) -> CommandOutput {
    let mut command = node.command(args);
    let mut screen: File = attach_terminal(&mut command);
    let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
    command.stdin(open(ptsname(&screen, Vec::new()).unwrap(), flags, Mode::empty()).unwrap());
    screen.write_all(typed.as_bytes()).unwrap();
    let run = CommandOutput::of(&mut command);
    drop(command);
    let mut shown = Vec::new();
    // Reading a pseudo-terminal fails with EIO once every process has closed its other side.
    let end = screen.read_to_end(&mut shown).unwrap_err();
    assert_eq!(end.raw_os_error(), Some(libc::EIO));
    CommandOutput { stderr: String::from_utf8_lossy(&shown).into(), ..run }
}

#[test]
fn on_a_terminal_a_removal_says_what_follows_and_asks() {
    let tree = TempTree::new(&[]);
    let [alpha, _beta, _gamma] = Node::cluster([tree.root_path(); 3]);
    let remove = |args: &[&str], typed| {
        type_on_terminal(&alpha, &[&["node", "remove"], args].concat(), typed)
    };

    for typed in ["n\n", "\n", "\u{4}", "yes please\n"] {
        let screen = remove(&["beta"], typed).expect_error();
        assert_contains_all(&screen, &["beta would be removed for good", "new invite", "[y/N]"]);
    }
    assert_contains_all(&remove(&["beta", "--force"], "n\n").expect_error(), &["[y/N]"]);
    assert!(!remove(&["nobody"], "y\n").expect_error().contains("[y/N]"));
    assert!(!remove(&["beta", "--dry-run"], "n\n").expect_exit(0).stderr.contains("[y/N]"));
    assert_eq!(alpha.status_column("node"), ["alpha", "beta", "gamma"]);

    remove(&["beta"], "y\n").expect_exit(0);
    assert!(!remove(&["gamma", "--yes"], "n\n").expect_exit(0).stderr.contains("[y/N]"));
    assert_eq!(alpha.status_column("node"), ["alpha"]);
}

fn first_column(rows: &Value) -> Vec<&str> {
    rows.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap()).collect()
}

#[test]
fn a_removal_lists_a_node_that_is_still_draining() {
    let mut pool = StoreCluster::new(&[1, 1, 1, 1], &[]);
    // With two of the four nodes down, the removed node cannot hand over its data.
    pool.kill(1);
    pool.kill(2);

    let run = pool.any_node().run_json(&["node", "remove", "n0", "--force"]);

    assert_contains_all(&run.stderr, &["n0 is being drained"]);
    assert_eq!(first_column(&run.rows()), ["n0", "n1", "n2", "n3"]);
}

#[test]
fn a_removal_does_not_list_a_node_that_has_gone_even_if_it_is_this_one() {
    let tree = TempTree::new(&[]);
    let [alpha, _beta, _gamma] = Node::cluster([tree.root_path(); 3]);

    assert_eq!(first_column(&alpha.rows(&["node", "remove", "gamma"])), ["alpha", "beta"]);
    assert_eq!(first_column(&alpha.rows(&["node", "remove", "alpha"])), ["beta"]);
}

#[test]
fn the_list_of_disks_names_a_node_that_is_down() {
    let mut pool = StoreCluster::new(&[1, 1], &[]);
    pool.kill(0);

    let rows = pool.any_node().rows(&["status", "--disks"]);

    assert_eq!(first_column(&rows), ["n0", "n1"]);
    assert_eq!(rows[0], json!(["n0", null, null, "down", null, null, null, null]));
    assert_eq!(rows[1][1], pool.files.path_of("disks/1"));
    assert_contains_all(&pool.any_node().run(&["status", "--disks"]).text(), &["n0", "down"]);
}
