//! Owners and groups when the directory service does not answer.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::mounts::{Mount, private};
use crate::support::*;

const ID: u32 = 4242;

/// Accounts that only this test's processes see. `alice` and `staff` own one of two files.
struct Directory {
    _mounts: Vec<Mount>,
    tree: Files,
}

impl Directory {
    fn new() -> Self {
        let tree = private(&[("far/hers", 1), ("far/nobody's", 1), ("near/other", 1)]);
        std::os::unix::fs::chown(tree.at("far/hers"), Some(ID), Some(ID)).unwrap();
        std::os::unix::fs::chown(tree.at("far/nobody's"), Some(ID + 1), Some(ID + 1)).unwrap();
        let files = [
            ("nsswitch.conf", "passwd: files\ngroup: files\n".to_owned()),
            ("passwd", format!("root:x:0:0::/root:/bin/sh\nalice:x:{ID}:{ID}::/:/bin/sh\n")),
            ("group", format!("root:x:0:\nstaff:x:{ID}:\n")),
        ];
        let mounts = files.map(|(name, content)| {
            std::fs::write(tree.at(name), content).unwrap();
            Mount::new(&["--bind", &tree.at(name)], &format!("/etc/{name}"))
        });
        UnixListener::bind(tree.at("socket")).unwrap();
        mknodat(CWD, tree.at("pipe"), FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
        Self { _mounts: mounts.into(), tree }
    }

    /// Lookups in this file fail at once, since a socket cannot be opened.
    fn failing(&self, file: &str) -> Mount {
        Mount::new(&["--bind", &self.tree.at("socket")], file)
    }

    /// Lookups in this file wait for a writer that never comes.
    fn hanging(&self, file: &str) -> Mount {
        Mount::new(&["--bind", &self.tree.at("pipe")], file)
    }
}

fn names_where(condition: &str) -> String {
    format!("SELECT name FROM files WHERE {condition}")
}

#[test]
fn a_failed_lookup_is_an_error_that_names_it() {
    let directory = Directory::new();
    let tree = &directory.tree;
    let (by_owner, by_group) = (names_where("owner = 'alice'"), names_where("group = 'staff'"));
    assert_eq!(tree.rows(&["query", &by_owner, "far"]), json!([["hers"]]));
    assert_eq!(tree.rows(&["query", &names_where("owner = '4243'"), "far"]), json!([["nobody's"]]));

    let outage = directory.failing("/etc/passwd");
    for args in [&["query", &by_owner][..], &["du", "--by=owner"]] {
        let refusal = tree.run(&[args, &["far/hers"]].concat()).refusal();
        assert_says(&refusal, &["directory service", "lookup of user 4242"]);
    }
    assert_eq!(tree.rows(&["query", &by_group, "far"]), json!([["hers"]]));
    assert_eq!(tree.rows(&["query", &names_where("uid = 4242"), "far"]), json!([["hers"]]));
    assert_says(&tree.run(&["du", "--exclude=~alice/x"]).refusal(), &["lookup of user \"alice\""]);
    drop(outage);

    let _outage = directory.failing("/etc/group");
    assert_says(&tree.run(&["query", &by_group, "far/hers"]).refusal(), &["lookup of group 4242"]);
    let setup = Setup::new("alpha", &[tree.top()]).with(&["--operators", "staff"]);
    assert_says(&setup.refusal(), &["lookup of group \"staff\""]);
}

#[test]
fn a_lookup_that_hangs_is_given_up() {
    let directory = Directory::new();
    let _outage = directory.hanging("/etc/group");

    let run = directory.tree.run(&["query", &names_where("group = 'staff'"), "far"]);

    assert_says(&run.refusal(), &["lookup of group", "no answer within 10 s"]);
}

#[test]
fn a_node_is_not_ruled_out_on_a_failed_lookup_and_does_not_remember_it() {
    let directory = Directory::new();
    let outage = directory.failing("/etc/passwd");
    let alpha = Setup::new("alpha", &[&directory.tree.at("near")]).start();
    let _beta = Setup::new("beta", &[&directory.tree.at("far")]).join(&alpha);
    alpha.await_up(2);
    let query = ["query", &names_where("owner = 'alice'"), "--node=beta"];

    for source in ["--max-age=1h", "--live"] {
        let refusal = alpha.run(&[&query[..], &[source]].concat()).refusal();
        assert_says(&refusal, &["on beta", "lookup of user 424"]);
    }

    drop(outage);
    assert_eq!(alpha.rows(&query), json!([["hers"]]));
}

#[test]
fn an_ordinary_user_is_told_where_their_own_name_could_not_be_looked_up() {
    let directory = Directory::new();
    let tree = &directory.tree;
    let alpha = Setup::new("alpha", &[&tree.at("near")]).start();
    let start_beta_in_an_outage = || {
        let _own_mount_table = private(&[]);
        // The mount goes with that table, when beta stops.
        std::mem::forget(directory.failing("/etc/passwd"));
        Setup::new("beta", &[&tree.at("far")]).join(&alpha)
    };
    let _beta = std::thread::scope(|scope| scope.spawn(start_beta_in_an_outage).join().unwrap());
    alpha.await_up(2);
    // The build directory may be closed to other users.
    Run::of(Command::new("cp").args([env!("CARGO_BIN_EXE_glance"), tree.top()])).exiting(0);
    let state = alpha.setup.state_dir();
    for dir in [state.parent().unwrap(), tree.top().as_ref()] {
        std::fs::set_permissions(dir, Permissions::from_mode(0o755)).unwrap();
    }
    let as_alice = || {
        let mut command = Command::new(tree.at("glance"));
        Run::of(command.env_clear().env("GLANCE_STATE_DIR", &state).uid(ID).gid(ID).arg("du"))
    };

    assert_says(&as_alice().exiting(1).stderr, &["beta", "lookup of user \"alice\""]);

    let _outage = directory.failing("/etc/passwd");
    assert_says(&as_alice().stderr, &["open to everyone", "lookup of user 4242"]);
}
