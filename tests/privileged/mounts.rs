//! Creates mounts in a private mount namespace, which only one test and its child processes can
//! see.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::support::*;

/// Moves the calling thread into a new mount namespace, and creates a tree with these files.
pub fn private_tree(files: &[(&str, usize)]) -> TempTree {
    // SAFETY: only the mount namespace is unshared. The file descriptor table stays shared.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.expect("these tests need root");
    CommandOutput::of(Command::new("mount").args(["--make-rprivate", "/"])).expect_exit(0);
    TempTree::new(files)
}

/// Two nodes without catalogs, one of which reads its root through a mount that a test can pause.
pub struct SlowCluster {
    pub tree: TempTree,
    /// The FUSE mount at `slow`. It has far more names than a few calls of `Mount::step` get
    /// through.
    pub mount: Mount,
    /// Alpha has one byte in the root `quick`, and beta has ten bytes in the root `slow`.
    pub nodes: [Node; 2],
}

/// Starts a cluster of one quick node and one slow node.
pub fn start_slow_cluster() -> SlowCluster {
    let tree = private_tree(&[("quick/file", 1), ("source/file", 10), ("empty", 0)]);
    for number in 0..30_000 {
        tree.hard_link("empty", &format!("source/{}/{number}", number % 100));
    }
    let mount = Mount::fuse(&tree.path_of("source"), &tree.mkdir("slow"), &[]);
    let setup = |name, root| NodeSetup::new(name, &[&tree.path_of(root)]).with(&["--no-catalog"]);
    let alpha = setup("alpha", "quick").start();
    let beta = setup("beta", "slow").join(&alpha);
    alpha.wait_until_up(2);
    SlowCluster { tree, mount, nodes: [alpha, beta] }
}

/// A mounted file system, which is unmounted on drop.
pub struct Mount {
    point: String,
    /// The process that serves the mount, if it is a FUSE mount.
    server: Option<Child>,
}

impl Mount {
    pub fn new(args: &[&str], point: &str) -> Self {
        CommandOutput::of(Command::new("mount").args(args).arg(point)).expect_exit(0);
        Self { point: point.into(), server: None }
    }

    pub fn tmpfs(point: &str) -> Self {
        Self::new(&["-t", "tmpfs", "tmpfs"], point)
    }

    /// Mounts `source` at `point` through bindfs. Caching is off, so every access reaches the FUSE
    /// server.
    pub fn fuse(source: &str, point: &str, args: &[&str]) -> Self {
        let device = || std::fs::metadata(point).unwrap().dev();
        let unmounted_device = device();
        let mut bindfs = Command::new("bindfs");
        bindfs.args(["-f", "-o", "attr_timeout=0,entry_timeout=0"]).args(args);
        let server = bindfs.args([source, point]).spawn().expect("these tests need bindfs");
        eventually("bindfs has mounted", || (device() != unmounted_device).then_some(()));
        Self { point: point.into(), server: Some(server) }
    }

    /// Resumes a stopped FUSE server until it has answered `calls` requests or a second has passed,
    /// and stops it again.
    pub fn step(&self, calls: u64) {
        let counts = format!("/proc/{}/io", self.server.as_ref().unwrap().id());
        let replies = || -> u64 {
            let counts = std::fs::read_to_string(&counts).unwrap();
            counts.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
        };
        let enough = replies() + calls;
        self.signal(Signal::CONT);
        let started = std::time::Instant::now();
        while replies() < enough && started.elapsed().as_secs() < 1 {}
        self.signal(Signal::STOP);
    }

    /// Sends a signal to the FUSE server.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.server.as_ref().unwrap()), signal).unwrap();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // A test may have killed the server or unmounted the file system already.
        if let Some(server) = &mut self.server {
            let _ = server.kill();
            let _ = server.wait();
        }
        let _ = Command::new("umount").args(["--lazy", "--no-canonicalize", &self.point]).status();
    }
}
