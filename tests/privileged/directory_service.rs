//! Tests queries on owners and groups when the lookup of user and group names fails or hangs.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::mounts::{Mount, private_tree};
use crate::support::*;

/// The user ID of `alice`, and the group ID of `staff`.
const ACCOUNT_ID: u32 = 4242;

/// User and group databases that only this test's processes see, and a tree in which `alice` and
/// `staff` own one file.
struct FakeAccounts {
    _mounts: Vec<Mount>,
    tree: TempTree,
}

impl FakeAccounts {
    fn new() -> Self {
        let tree = private_tree(&[("far/hers", 1), ("far/nobody's", 1), ("near/other", 1)]);
        std::os::unix::fs::chown(tree.path_of("far/hers"), Some(ACCOUNT_ID), Some(ACCOUNT_ID))
            .unwrap();
        std::os::unix::fs::chown(
            tree.path_of("far/nobody's"),
            Some(ACCOUNT_ID + 1),
            Some(ACCOUNT_ID + 1),
        )
        .unwrap();
        let files = [
            ("nsswitch.conf", "passwd: files\ngroup: files\n".to_owned()),
            (
                "passwd",
                format!(
                    "root:x:0:0::/root:/bin/sh\nalice:x:{ACCOUNT_ID}:{ACCOUNT_ID}::/:/bin/sh\n"
                ),
            ),
            ("group", format!("root:x:0:\nstaff:x:{ACCOUNT_ID}:\n")),
        ];
        let mounts = files.map(|(name, content)| {
            std::fs::write(tree.path_of(name), content).unwrap();
            Mount::new(&["--bind", &tree.path_of(name)], &format!("/etc/{name}"))
        });
        UnixListener::bind(tree.path_of("socket")).unwrap();
        mknodat(CWD, tree.path_of("pipe"), FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
        Self { _mounts: mounts.into(), tree }
    }

    /// Makes lookups in `file` fail at once, by mounting a socket over it. A socket cannot be
    /// opened.
    fn fail_lookups(&self, file: &str) -> Mount {
        Mount::new(&["--bind", &self.tree.path_of("socket")], file)
    }

    /// Makes lookups in `file` hang, by mounting a named pipe over it that nothing writes to.
    fn hang_lookups(&self, file: &str) -> Mount {
        Mount::new(&["--bind", &self.tree.path_of("pipe")], file)
    }
}

fn names_where(condition: &str) -> String {
    format!("SELECT name FROM files WHERE {condition}")
}

#[test]
fn a_failed_lookup_is_an_error_that_names_it() {
    let accounts = FakeAccounts::new();
    let tree = &accounts.tree;
    let by_owner = names_where("owner = 'alice'");
    let by_group = names_where("group = 'staff'");
    assert_eq!(tree.rows(&["query", &by_owner, "far"]), json!([["hers"]]));
    assert_eq!(tree.rows(&["query", &names_where("owner = '4243'"), "far"]), json!([["nobody's"]]));

    let outage = accounts.fail_lookups("/etc/passwd");
    for args in [&["query", &by_owner][..], &["du", "--by=owner"]] {
        let refusal = tree.run(&[args, &["far/hers"]].concat()).expect_error();
        assert_contains_all(&refusal, &["directory service", "lookup of user 4242"]);
    }
    assert_eq!(tree.rows(&["query", &by_group, "far"]), json!([["hers"]]));
    assert_eq!(tree.rows(&["query", &names_where("uid = 4242"), "far"]), json!([["hers"]]));
    assert_contains_all(
        &tree.run(&["du", "--exclude=~alice/x"]).expect_error(),
        &["lookup of user \"alice\""],
    );
    drop(outage);

    let _outage = accounts.fail_lookups("/etc/group");
    assert_contains_all(
        &tree.run(&["query", &by_group, "far/hers"]).expect_error(),
        &["lookup of group 4242"],
    );
    let setup = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--operators", "staff"]);
    assert_contains_all(&setup.expect_start_failure(), &["lookup of group \"staff\""]);
}

#[test]
fn a_lookup_that_hangs_times_out() {
    let accounts = FakeAccounts::new();
    let _outage = accounts.hang_lookups("/etc/group");

    let run = accounts.tree.run(&["query", &names_where("group = 'staff'"), "far"]);

    assert_contains_all(&run.expect_error(), &["lookup of group", "no answer within 10 s"]);
}

#[test]
fn a_node_is_not_ruled_out_on_a_failed_lookup_and_does_not_remember_it() {
    let accounts = FakeAccounts::new();
    let outage = accounts.fail_lookups("/etc/passwd");
    let alpha = NodeSetup::new("alpha", &[&accounts.tree.path_of("near")]).start();
    let _beta = NodeSetup::new("beta", &[&accounts.tree.path_of("far")]).join(&alpha);
    alpha.wait_until_up(2);
    let query = ["query", &names_where("owner = 'alice'"), "--node=beta"];

    for source in ["--max-age=1h", "--live"] {
        let refusal = alpha.run(&[&query[..], &[source]].concat()).expect_error();
        assert_contains_all(&refusal, &["on beta", "lookup of user 424"]);
    }

    drop(outage);
    assert_eq!(alpha.rows(&query), json!([["hers"]]));
}

#[test]
fn an_ordinary_user_is_told_where_their_own_name_could_not_be_looked_up() {
    let accounts = FakeAccounts::new();
    let tree = &accounts.tree;
    let alpha = NodeSetup::new("alpha", &[&tree.path_of("near")]).start();
    let start_beta_in_an_outage = || {
        let _own_mount_table = private_tree(&[]);
        // The mount needs no unmounting: it disappears with this mount namespace when beta stops.
        std::mem::forget(accounts.fail_lookups("/etc/passwd"));
        NodeSetup::new("beta", &[&tree.path_of("far")]).join(&alpha)
    };
    let _beta = std::thread::scope(|scope| scope.spawn(start_beta_in_an_outage).join().unwrap());
    alpha.wait_until_up(2);
    // Alice runs a copy of the client, because the build directory may be closed to other users.
    CommandOutput::of(Command::new("cp").args([env!("CARGO_BIN_EXE_glance"), tree.root_path()]))
        .expect_exit(0);
    let state = alpha.setup.state_dir();
    for dir in [state.parent().unwrap(), tree.root_path().as_ref()] {
        std::fs::set_permissions(dir, Permissions::from_mode(0o755)).unwrap();
    }
    let as_alice = || {
        let mut command = Command::new(tree.path_of("glance"));
        CommandOutput::of(
            command
                .env_clear()
                .env("GLANCE_STATE_DIR", &state)
                .uid(ACCOUNT_ID)
                .gid(ACCOUNT_ID)
                .arg("du"),
        )
    };

    assert_contains_all(&as_alice().expect_exit(1).stderr, &["beta", "lookup of user \"alice\""]);

    let _outage = accounts.fail_lookups("/etc/passwd");
    assert_contains_all(&as_alice().stderr, &["open to everyone", "lookup of user 4242"]);
}
