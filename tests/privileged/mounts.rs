//! Mounts that only one test and its children can see.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::support::*;

/// A tree on a thread that now has a mount table of its own.
pub fn private(files: &[(&str, usize)]) -> Files {
    // SAFETY: the table of descriptors stays shared.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.expect("these tests need root");
    Run::of(Command::new("mount").args(["--make-rprivate", "/"])).exiting(0);
    Files::new(files)
}

/// Two nodes with no catalogs. Alpha has one byte at `quick`. Beta has ten at `slow`, on a FUSE mount
/// among far more names than a few of its steps get through.
pub fn quick_and_slow() -> (Files, Mount, [Node; 2]) {
    let tree = private(&[("quick/file", 1), ("source/file", 10), ("empty", 0)]);
    (0..30_000).for_each(|number| tree.link("empty", &format!("source/{}/{number}", number % 100)));
    let mount = Mount::fuse(&tree.at("source"), &tree.mkdir("slow"), &[]);
    let setup = |name, root| Setup::new(name, &[&tree.at(root)]).with(&["--no-catalog"]);
    let alpha = setup("alpha", "quick").start();
    let beta = setup("beta", "slow").join(&alpha);
    alpha.await_up(2);
    (tree, mount, [alpha, beta])
}

/// Dropping it unmounts it.
pub struct Mount {
    point: String,
    server: Option<Child>,
}

impl Mount {
    pub fn new(args: &[&str], point: &str) -> Self {
        Run::of(Command::new("mount").args(args).arg(point)).exiting(0);
        Self { point: point.into(), server: None }
    }

    pub fn tmpfs(point: &str) -> Self {
        Self::new(&["-t", "tmpfs", "tmpfs"], point)
    }

    /// Shows `source` at `point` through a FUSE process, which is asked about everything.
    pub fn fuse(source: &str, point: &str, args: &[&str]) -> Self {
        let device = || std::fs::metadata(point).unwrap().dev();
        let beneath = device();
        let mut bindfs = Command::new("bindfs");
        bindfs.args(["-f", "-o", "attr_timeout=0,entry_timeout=0"]).args(args);
        let server = bindfs.args([source, point]).spawn().expect("these tests need bindfs");
        eventually("bindfs has mounted", || (device() != beneath).then_some(()));
        Self { point: point.into(), server: Some(server) }
    }

    /// Lets a stopped server answer at least so many calls.
    pub fn step(&self, calls: u64) {
        let counts = format!("/proc/{}/io", self.server.as_ref().unwrap().id());
        let replies = || -> u64 {
            let counts = std::fs::read_to_string(&counts).unwrap();
            counts.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
        };
        let enough = replies() + calls;
        self.signal(Signal::CONT);
        let began = std::time::Instant::now();
        while replies() < enough && began.elapsed().as_secs() < 1 {}
        self.signal(Signal::STOP);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.server.as_ref().unwrap()), signal).unwrap();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            let _ = server.kill();
            let _ = server.wait();
        }
        let _ = Command::new("umount").args(["--lazy", "--no-canonicalize", &self.point]).status();
    }
}
