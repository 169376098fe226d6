//! Tests that `glance df --why` finds each cause of the used space on real file systems. The right
//! values come from `df`, from `du`, and from the files that a test wrote.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;

use crate::disks::{btrfs, mount_image, run};
use crate::mounts::{Mount, private_tree};
use crate::support::writer::BackgroundProcess;
use crate::support::*;
use crate::users::{NOBODY, chmod, run_json_as};

const MIB: usize = 1 << 20;

/// A file system in an image, mounted at `disk` in a temporary tree.
struct Disk {
    point: String,
    _mount: Mount,
    tree: TempTree,
}

impl Disk {
    fn new(file_system: &str, mebibytes: u64) -> Self {
        let tree = private_tree(&[]);
        chmod(tree.root_path(), 0o755);
        tree.write_sparse("image", mebibytes << 20);
        run(&format!("mkfs.{file_system}"), &["-q", &tree.path_of("image")]);
        let point = tree.mkdir("disk");
        Self { _mount: mount_image(&tree.path_of("image"), &point), point, tree }
    }

    fn path_of(&self, name: &str) -> String {
        format!("{}/{name}", self.point)
    }

    /// Writes a file, and returns the space that it takes.
    fn write(&self, name: &str, length: usize) -> i64 {
        self.tree.write(format!("disk/{name}"), length);
        std::fs::metadata(self.path_of(name)).unwrap().blocks() as i64 * 512
    }

    fn reflink(&self, original: &str, copy: &str) {
        run("cp", &["-r", "--reflink=always", &self.path_of(original), &self.path_of(copy)]);
    }

    fn sync(&self) {
        run("sync", &["--file-system", &self.point]);
    }

    /// Returns one of the figures of GNU `df`, in bytes.
    fn df(&self, column: &str) -> i64 {
        let args = ["-B1", &format!("--output={column}"), &self.point];
        let text = run("df", &args);
        text.lines().last().unwrap().trim().parse().unwrap()
    }

    /// Returns what GNU `du` counts for a directory of the disk.
    fn du(&self, name: &str) -> i64 {
        let args = ["-sxB1", &self.path_of(name)];
        let text = run("du", &args);
        text.split('\t').next().unwrap().parse().unwrap()
    }

    fn why_locally(&self, flags: &[&str]) -> Causes {
        self.causes(self.tree.rows(&[&["df", "--why", &self.point], flags].concat()))
    }

    fn why_on(&self, node: &Node) -> Causes {
        node.wait_until_up(1);
        self.causes(node.rows(&["df", "--why", &self.point]))
    }

    /// Asserts that the rows add up to what `df` calls used.
    fn causes(&self, rows: Value) -> Causes {
        let rows = rows.as_array().unwrap().clone();
        let sum: i64 = rows.iter().map(|row| row[3].as_i64().unwrap()).sum();
        assert_eq!(sum, self.df("used"), "{rows:#?}");
        Causes { rows, tolerance: self.df("size") / 1000 }
    }
}

/// The answer for one file system.
struct Causes {
    rows: Vec<Value>,
    /// A thousandth of the file system's size.
    tolerance: i64,
}

impl Causes {
    fn rows_of(&self, cause: &str) -> impl Iterator<Item = &Value> {
        self.rows.iter().filter(move |row| row[2] == cause)
    }

    fn details(&self, cause: &str) -> String {
        self.rows_of(cause).map(|row| row[4].as_str().unwrap()).collect::<Vec<_>>().join("\n")
    }

    #[track_caller]
    fn assert_near(&self, expected: &[(&str, i64)]) {
        for &(cause, bytes) in expected {
            let found: i64 = self.rows_of(cause).map(|row| row[3].as_i64().unwrap()).sum();
            let rows = &self.rows;
            assert!((found - bytes).abs() <= self.tolerance, "{cause} is not {bytes}: {rows:#?}");
        }
    }

    #[track_caller]
    fn assert_never_mentions(&self, word: &str) {
        let text = json!(self.rows).to_string();
        assert!(!text.contains(word), "{word} is in {text}");
    }
}

/// Starts a process of this user that holds the file open until it is dropped.
fn hold_open(path: &str, uid: u32) -> BackgroundProcess {
    let mut sleep = Command::new("sleep");
    sleep.arg("600").uid(uid).gid(uid);
    BackgroundProcess::start_with_stdin(&mut sleep, File::open(path).unwrap())
}

/// Returns the words with which an answer names a process that [`hold_open`] started.
fn describe_holder(holder: &BackgroundProcess) -> String {
    format!("sleep (pid {}", holder.pid())
}

fn check_every_cause_at_once(disk: &Disk) {
    disk.write("root/plain", 6 * MIB);
    for number in 0..500 {
        disk.write(&format!("root/small/{number}"), 100);
    }
    let excluded = disk.write("root/deep/cache/secret", 2 * MIB);
    let outside = disk.write("outside/file", 3 * MIB);
    disk.tree.hard_link("disk/root/plain", "disk/outside/link");
    let hidden = disk.write("root/point/deep/file", 4 * MIB);
    // Two mounts on one point hide one directory, and a mount on an empty one hides nothing.
    let _lower_mount = Mount::tmpfs(&disk.path_of("root/point"));
    let _upper_mount = Mount::tmpfs(&disk.path_of("root/point"));
    let _mount_on_empty_dir = Mount::tmpfs(&disk.tree.mkdir("disk/root/empty"));
    let _bind_mount = Mount::new(&["--bind", &disk.path_of("outside")], &disk.tree.mkdir("bind"));
    let log = disk.path_of("root/app.log");
    let deleted = disk.write("root/app.log", 5 * MIB);
    let holders = [hold_open(&log, 0), hold_open(&log, NOBODY)];
    std::fs::remove_file(&log).unwrap();
    let mount_table = || std::fs::read("/proc/thread-self/mountinfo").unwrap();
    let mounts_before = mount_table();

    // Nothing has been synced, so XFS starts with far more in use than the files take.
    let local = disk.why_locally(&[]);
    let node = NodeSetup::new("alpha", &[&disk.path_of("root")]).with(&["--exclude=cache"]).start();
    let from_node = disk.why_on(&node);

    local.assert_near(&[("files", disk.du("")), ("not-covered", 0)]);
    from_node
        .assert_near(&[("files", disk.du("root") - excluded), ("not-covered", outside + excluded)]);
    for causes in [&local, &from_node] {
        causes.assert_near(&[
            ("deleted-open", deleted),
            ("under-mount", hidden),
            ("unexplained", 0),
        ]);
        let [first, second] = holders.each_ref().map(describe_holder);
        assert_contains_all(&causes.details("deleted-open"), &[&log, &first, &second]);
        let expected = format!("1 file hidden under the mount at {}", disk.path_of("root/point"));
        assert_eq!(causes.details("under-mount"), expected);
    }
    from_node.assert_never_mentions("secret");
    assert_eq!(mount_table(), mounts_before);
}

#[test]
fn every_cause_is_found_on_ext4() {
    check_every_cause_at_once(&Disk::new("ext4", 64));
}

#[test]
fn every_cause_is_found_on_xfs() {
    check_every_cause_at_once(&Disk::new("xfs", 300));
}

#[test]
fn reflinks_on_xfs_count_once_wherever_the_copies_are() {
    let disk = Disk::new("xfs", 300);
    let large = disk.write("large", 4 * MIB);
    let small: i64 = (0..300).map(|number| disk.write(&format!("small/{number}"), 4096)).sum();
    disk.tree.mkdir("disk/point");
    disk.reflink("large", "copy");
    disk.reflink("large", "point/copy");
    disk.reflink("small", "copies");
    let _covering_mount = Mount::tmpfs(&disk.path_of("point"));
    disk.sync();

    let causes = disk.why_locally(&[]);

    causes.assert_near(&[("shared", -2 * large - small), ("unexplained", 0)]);
}

#[test]
fn snapshots_reflinks_and_compression_on_btrfs_are_told_apart() {
    let disk = Disk::new("btrfs", 256);
    btrfs(&["create", &disk.path_of("live")]);
    let only_in_snapshot = disk.write("live/old", 6 * MIB);
    let kept = disk.write("live/kept", 4 * MIB);
    btrfs(&["snapshot", "-r", &disk.path_of("live"), &disk.path_of("snapshot")]);
    std::fs::remove_file(disk.path_of("live/old")).unwrap();
    disk.reflink("live/kept", "live/copy");
    disk.sync();
    let before = disk.why_locally(&[]);
    let used_before = disk.df("used");
    run("mount", &["-o", "remount,compress-force", &disk.point]);
    let compressed = disk.write("live/text", 8 * MIB);
    disk.sync();
    let saved_by_compression = compressed - (disk.df("used") - used_before);

    let after = disk.why_locally(&[]);

    before.assert_near(&[("files", 2 * kept), ("shared", -kept)]);
    after.assert_near(&[("shared", -kept - saved_by_compression)]);
    for causes in [before, after] {
        causes.assert_near(&[("snapshots", only_in_snapshot), ("unexplained", 0)]);
    }
}

#[test]
fn the_files_of_the_node_itself_are_counted_although_its_catalog_does_not_follow_them() {
    let disk = Disk::new("ext4", 64);
    let setup = NodeSetup::new("alpha", &[&disk.point]);
    std::os::unix::fs::symlink(disk.tree.mkdir("disk/state"), setup.state_dir()).unwrap();
    let node = setup.start();
    node.wait_until_up(1);
    disk.write("state/large", 8 * MIB);

    let rows = node.rows(&["df", "--why", &disk.point]);

    // The node may be writing its own files, so the sum is not compared with `df`.
    let causes = Causes { rows: rows.as_array().unwrap().clone(), tolerance: MIB as i64 };
    causes.assert_near(&[("files", disk.du("")), ("unexplained", 0)]);
}

#[test]
fn a_catalog_that_is_out_of_date_is_named_as_the_reason_for_the_remainder() {
    let disk = Disk::new("ext4", 64);
    let node = NodeSetup::new("alpha", &[&disk.point]).with(&["--watcher=none"]).start();
    node.wait_until_up(1);
    let unnoticed = disk.write("new", 8 * MIB);

    let causes = eventually("the catalog counts as old", || {
        let causes = disk.causes(node.rows(&["df", "--why", "--max-age=1h", &disk.point]));
        causes.details("unexplained").contains("may be out of date").then_some(causes)
    });
    let live = disk.causes(node.rows(&["df", "--why", "--live", &disk.point]));

    causes.assert_near(&[("unexplained", unnoticed)]);
    let advice = causes.rows_of("unexplained").next().unwrap()[5].as_str().unwrap();
    assert_contains_all(advice, &["`--live`"]);
    live.assert_near(&[("files", unnoticed), ("unexplained", 0)]);
}

#[test]
fn a_node_without_rights_names_what_it_could_not_check() {
    let disk = Disk::new("ext4", 64);
    let hidden = disk.write("point/file", 4 * MIB);
    let _covering_mount = Mount::tmpfs(&disk.path_of("point"));
    let deleted = disk.write("log", 2 * MIB);
    let _holder = hold_open(&disk.path_of("log"), NOBODY);
    std::fs::remove_file(disk.path_of("log")).unwrap();

    let mut setpriv = Command::new("setpriv");
    setpriv.args(["--bounding-set=-all,+dac_read_search", env!("CARGO_BIN_EXE_glance")]);
    setpriv.args(["df", "--why", "--local", "--json", &disk.point]);
    let causes = disk.causes(CommandOutput::of(&mut setpriv).rows());

    causes.assert_near(&[("unexplained", hidden + deleted)]);
    let reasons = ["under-mount", "CAP_SYS_ADMIN", "deleted-open", "CAP_SYS_PTRACE"];
    assert_contains_all(&causes.details("unexplained"), &reasons);
}

#[test]
fn an_ordinary_user_learns_nothing_of_the_files_and_processes_of_others() {
    let disk = Disk::new("ext4", 64);
    let public = disk.write("root/public", MIB);
    let mut private = disk.write("root/secret/file", 2 * MIB) + disk.write("secret/file", 3 * MIB);
    chmod(disk.path_of("root/secret"), 0o700);
    chmod(disk.path_of("secret"), 0o700);
    private += disk.write("root/point/secret", 4 * MIB) + disk.write("root/secret.log", 5 * MIB);
    let _covering_mount = Mount::tmpfs(&disk.path_of("root/point"));
    let own = disk.write("root/own.log", 6 * MIB);
    let holders = [("root/secret.log", 0), ("root/own.log", NOBODY), ("root/own.log", 0)]
        .map(|(name, uid)| hold_open(&disk.path_of(name), uid));
    for name in ["root/secret.log", "root/own.log"] {
        std::fs::remove_file(disk.path_of(name)).unwrap();
    }
    let node = NodeSetup::new("alpha", &[&disk.path_of("root")]).start();
    node.wait_until_up(1);

    let causes =
        disk.causes(run_json_as(&node, (NOBODY, NOBODY), &["df", "--why", &disk.point]).rows());

    causes.assert_near(&[("files", public), ("deleted-open", own), ("unexplained", private)]);
    assert_contains_all(&causes.details("deleted-open"), &[&describe_holder(&holders[1])]);
    for word in ["secret", &describe_holder(&holders[0]), &describe_holder(&holders[2])] {
        causes.assert_never_mentions(word);
    }
}

#[test]
fn files_under_a_mount_that_hangs_are_found_without_touching_it() {
    let disk = Disk::new("ext4", 64);
    let hidden = disk.write("point/file", 4 * MIB);
    // Some versions of FUSE refuse a mount point that is not empty, but a bind mount does not.
    let server = Mount::fuse(&disk.tree.mkdir("source"), &disk.tree.mkdir("remote"), &[]);
    let _covering_mount =
        Mount::new(&["--bind", &disk.tree.path_of("remote")], &disk.path_of("point"));
    server.signal(Signal::STOP);

    let causes = disk.why_locally(&[]);

    server.signal(Signal::CONT);
    causes.assert_near(&[("under-mount", hidden), ("unexplained", 0)]);
}

#[test]
fn a_remote_file_system_that_is_in_no_root_is_not_read() {
    let tree = private_tree(&[("source/file", 1), ("root/file", 1)]);
    let _remote = Mount::fuse(&tree.path_of("source"), &tree.mkdir("remote"), &[]);
    let node = NodeSetup::new("alpha", &[&tree.path_of("root")]).start();

    let answer = node.run_json(&["df", "--why", &tree.path_of("remote")]).expect_exit(0).json();

    let rows = answer["rows"].as_array().unwrap();
    let not_covered = rows.iter().find(|row| row[2] == "not-covered").unwrap();
    assert_contains_all(not_covered[4].as_str().unwrap(), &["is in no root and was not read"]);
    assert_eq!(answer["cost"]["dirs_read"], 0, "{answer}");
}
