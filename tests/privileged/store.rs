//! Tests the object store on disks that fill up, fail or hang.

use std::process::{Command, Stdio};

use crate::mounts::{Mount, private_tree};
use crate::support::*;

#[test]
fn on_a_full_disk_writes_fail_clearly_and_reads_restarts_and_removals_work() {
    let tree = private_tree(&[("piece", 1 << 20), ("small", 10)]);
    let _mount = Mount::new(&["-t", "tmpfs", "-o", "size=24m", "tmpfs"], &tree.mkdir("disk"));
    let start = |setup: Setup| {
        let mut command = setup.command();
        command.args(["--state-dir", &tree.at("disk/state")]);
        setup.launch(command)
    };
    let node =
        start(NodeSetup::new("alpha", &[&tree.mkdir("root")]).with(&["--disk", &tree.at("disk")]));
    let store = |args: &[&str]| {
        CommandOutput::of(
            glance(&["store"]).args(args).args(["--state-dir", &tree.at("disk/state")]),
        )
    };

    let refusal = (0..)
        .map(|number| store(&["put", &tree.at("piece"), &format!("b/{number}")]))
        .find(|run| run.status != Some(0));
    assert_says(&refusal.unwrap().refusal(), &["is full"]);
    CommandOutput::of(
        Command::new("dd").args(["if=/dev/zero", &format!("of={}", tree.at("disk/filler"))]),
    )
    .exiting(1);
    assert_says(&store(&["put", &tree.at("small"), "b/small"]).refusal(), &["is full"]);

    let _node = start(node.kill());
    assert_eq!(store(&["get", "b/3", "-"]).exiting(0).stdout.len(), 1 << 20);
    store(&["rm", "-r", "b"]).exiting(0);
    eventually("there is room", || {
        (store(&["put", &tree.at("piece"), "b/again"]).status == Some(0)).then_some(())
    });
}

#[test]
fn a_disk_that_returns_errors_is_marked_failing_and_its_copies_are_rebuilt() {
    let tree = private_tree(&[]);
    let mount = Mount::fuse(&tree.mkdir("source"), &tree.mkdir("flaky"), &[]);
    let pool = StoreCluster::new(&[1, 1], &[]);
    pool.nodes[&0]
        .run(&["disk", "add", &format!("{},capacity=1GB,bandwidth=100MB", tree.at("flaky"))])
        .exiting(0);
    pool.fill(40);
    pool.settle();
    assert!(pool.blocks("disks/0").len() < 40);

    mount.signal(rustix::process::Signal::KILL);

    pool.put(0, "b/new", &noise(1, 5000)).exiting(0);
    eventually("its copies are rebuilt", || (pool.blocks("disks/0").len() == 41).then_some(()));
    assert_eq!(pool.nodes[&0].rows(&["disk", "list"])[1][2], "failing");
    assert_says(
        &pool.nodes[&0].run(&["disk", "remove", &tree.at("flaky")]).refusal(),
        &["--force"],
    );
    pool.nodes[&0].run(&["disk", "remove", &tree.at("flaky"), "--force"]).exiting(0);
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
        let mut command = pool.any().command(&["disk", "add", "--dry-run", &tree.at("hung")]);
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    let is_in_statfs = |task: &std::fs::DirEntry| {
        let call = std::fs::read_to_string(task.path().join("syscall")).unwrap_or_default();
        call.starts_with(&format!("{} ", libc::SYS_statfs))
    };

    let clients = Vec::from_iter((0..calls).map(dry_run));

    eventually("each call waits for the disk", || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", pool.any().pid())).unwrap();
        (tasks.flatten().filter(is_in_statfs).count() >= calls).then_some(())
    });
    pool.put(0, "b/key", b"content").exiting(0);
    mount.signal(rustix::process::Signal::CONT);
    for mut client in clients {
        assert!(client.wait().unwrap().success());
    }
}
