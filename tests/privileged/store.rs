//! Tests the object store on disks that fill up, fail or hang.

use std::process::{Command, Stdio};

use crate::mounts::{Mount, private_tree};
use crate::support::*;

#[test]
fn on_a_full_disk_writes_fail_clearly_and_reads_restarts_and_removals_work() {
    let tree = private_tree(&[("piece", 1 << 20), ("small", 10)]);
    let _mount = Mount::new(&["-t", "tmpfs", "-o", "size=24m", "tmpfs"], &tree.mkdir("disk"));
    let start = |setup: NodeSetup| {
        let mut command = setup.command();
        command.args(["--state-dir", &tree.path_of("disk/state")]);
        setup.launch(command)
    };
    let node = start(
        NodeSetup::new("alpha", &[&tree.mkdir("root")]).with(&["--disk", &tree.path_of("disk")]),
    );
    let store = |args: &[&str]| {
        CommandOutput::of(
            glance(&["store"]).args(args).args(["--state-dir", &tree.path_of("disk/state")]),
        )
    };

    let refusal = (0..)
        .map(|number| store(&["put", &tree.path_of("piece"), &format!("b/{number}")]))
        .find(|run| run.status != Some(0));
    assert_contains_all(&refusal.unwrap().expect_error(), &["is full"]);
    CommandOutput::of(
        Command::new("dd").args(["if=/dev/zero", &format!("of={}", tree.path_of("disk/filler"))]),
    )
    .expect_exit(1);
    assert_contains_all(
        &store(&["put", &tree.path_of("small"), "b/small"]).expect_error(),
        &["is full"],
    );

    let _node = start(node.kill());
    assert_eq!(store(&["get", "b/3", "-"]).expect_exit(0).stdout.len(), 1 << 20);
    store(&["rm", "-r", "b"]).expect_exit(0);
    eventually("there is room", || {
        (store(&["put", &tree.path_of("piece"), "b/again"]).status == Some(0)).then_some(())
    });
}

#[test]
fn a_disk_that_returns_errors_is_marked_failing_and_its_copies_are_rebuilt() {
    let tree = private_tree(&[]);
    let mount = Mount::fuse(&tree.mkdir("source"), &tree.mkdir("flaky"), &[]);
    let pool = StoreCluster::new(&[1, 1], &[]);
    pool.nodes[&0]
        .run(&["disk", "add", &format!("{},capacity=1GB,bandwidth=100MB", tree.path_of("flaky"))])
        .expect_exit(0);
    pool.put_many(40);
    pool.wait_until_settled();
    assert!(pool.block_files("disks/0").len() < 40);

    mount.signal(rustix::process::Signal::KILL);

    pool.put(0, "b/new", &seeded_bytes(1, 5000)).expect_exit(0);
    eventually("its copies are rebuilt", || {
        (pool.block_files("disks/0").len() == 41).then_some(())
    });
    assert_eq!(pool.nodes[&0].rows(&["disk", "list"])[1][2], "failing");
    assert_contains_all(
        &pool.nodes[&0].run(&["disk", "remove", &tree.path_of("flaky")]).expect_error(),
        &["--force"],
    );
    pool.nodes[&0].run(&["disk", "remove", &tree.path_of("flaky"), "--force"]).expect_exit(0);
}

#[test]
fn dry_runs_of_adding_a_hung_disk_leave_the_node_answering() {
    let tree = private_tree(&[]);
    let mount = Mount::fuse(&tree.mkdir("source"), &tree.mkdir("hung"), &[]);
    let pool = StoreCluster::new(&[1], &[]);
    mount.signal(rustix::process::Signal::STOP);
    // The async runtime has at most one thread for each core, so this many calls could block all of
    // them.
    let calls = std::thread::available_parallelism().unwrap().get().min(32) + 1;
    let dry_run = |_| {
        let mut command =
            pool.any_node().command(&["disk", "add", "--dry-run", &tree.path_of("hung")]);
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    let is_in_statfs = |task: &std::fs::DirEntry| {
        let call = std::fs::read_to_string(task.path().join("syscall")).unwrap_or_default();
        call.starts_with(&format!("{} ", libc::SYS_statfs))
    };

    let clients = Vec::from_iter((0..calls).map(dry_run));

    eventually("each call waits for the disk", || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", pool.any_node().pid())).unwrap();
        (tasks.flatten().filter(is_in_statfs).count() >= calls).then_some(())
    });
    pool.put(0, "b/key", b"content").expect_exit(0);
    mount.signal(rustix::process::Signal::CONT);
    for mut client in clients {
        assert!(client.wait().unwrap().success());
    }
}
