//! What another user can read and ask.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;

const NOBODY: u32 = 65_534;

fn chmod(path: impl AsRef<std::path::Path>, mode: u32) {
    std::fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Runs a copy of `glance`, since the build directory may be closed to other users.
fn as_nobody(args: &[&str]) -> Run {
    let bin = Files::new(&[]);
    chmod(bin.top(), 0o755);
    Run::of(Command::new("cp").args([env!("CARGO_BIN_EXE_glance"), bin.top()])).exiting(0);
    Run::of(Command::new(bin.at("glance")).env_clear().uid(NOBODY).gid(NOBODY).args(args))
}

#[test]
fn a_directory_that_cannot_be_read_is_named_and_the_rest_is_answered() {
    let tree = Files::new(&[("open/file", 1), ("closed/file", 10), ("listed/file", 100)]);
    for (dir, mode) in [("", 0o755), ("open", 0o755), ("closed", 0o700), ("listed", 0o744)] {
        chmod(tree.at(dir), mode);
    }

    let sum = "SELECT SUM(size) FROM files";
    let run = as_nobody(&["query", sum, "--local", "--json", tree.top()]).exiting(1);

    assert_eq!(run.json()["rows"], json!([[1]]));
    assert_eq!(run.json()["nodes"][0]["unreadable"], 2);
    assert_says(&run.stderr, &[&tree.at("closed"), &tree.at("listed"), "Permission denied"]);
}

#[test]
fn the_socket_admits_only_its_owner_and_root() {
    let tree = Files::new(&[("file", 1)]);
    let [node] = Node::cluster([tree.top()]);
    let state = node.setup.state_dir();
    let invite = || as_nobody(&["invite", "--state-dir", state.to_str().unwrap()]).refusal();

    assert_says(&invite(), &["only root"]);
    // The node checks for itself, should the modes be loosened.
    for path in [state.parent().unwrap(), &state, &state.join("glanced.sock")] {
        chmod(path, 0o777);
    }
    assert_says(&invite(), &["only root"]);
}
