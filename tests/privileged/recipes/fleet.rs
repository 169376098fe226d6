//! Builds the three machines that the recipes describe.
//!
//! Each node runs in a `chroot` of its own, so that it sees only its own disks and users. The disks
//! are sparse ext4 images, and their files are made with `fallocate`, so they take almost no space.

use std::fs::File;
use std::os::unix::fs::{chown, symlink};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use rustix::fs::{FallocateFlags, fallocate};

use crate::disks::run;
use crate::mounts::{Mount, private_tree};
use crate::support::writer::BackgroundProcess;
use crate::support::*;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const ACCOUNTS: &str = "root:x:0:0::/:/bin/sh\n\
    www-data:x:33:33::/:/bin/sh\n\
    postgres:x:105:105::/:/bin/sh\n\
    build:x:1001:1001::/:/bin/sh\n\
    research:x:1002:1002::/:/bin/sh\n";
const WWW_DATA: u32 = 33;
const POSTGRES: u32 = 105;
const BUILD: u32 = 1001;
const RESEARCH: u32 = 1002;
/// The id of an account that has been deleted.
const FORMER_USER: u32 = 1007;

struct Machine {
    name: &'static str,
    site: &'static str,
    /// The size in GiB of the file system at `/`. They differ, so that `df` has only one order.
    system_gibibytes: u64,
    /// The mount point and the size in GiB of each disk. Each is a root of the node.
    disks: &'static [(&'static str, u64)],
}

const MACHINES: [Machine; 3] = [
    Machine { name: "web1", site: "oslo", system_gibibytes: 4, disks: &[("/var", 20)] },
    Machine {
        name: "db1",
        site: "oslo",
        system_gibibytes: 8,
        disks: &[("/srv", 200), ("/var/spool", 1)],
    },
    Machine { name: "files1", site: "lisbon", system_gibibytes: 16, disks: &[("/home", 100)] },
];

/// A file's machine and path, its size, its owner, and the day on which it last changed.
type ExampleFile = (&'static str, u64, u32, &'static str);

const FILES: [ExampleFile; 19] = [
    ("web1/var/log/nginx/access.log", 2 * GIB, WWW_DATA, "2025-06-30"),
    ("web1/var/log/nginx/access.log.1", 12 * GIB, WWW_DATA, "2025-06-29"),
    ("web1/var/log/nginx/error.log", 300 * MIB, WWW_DATA, "2025-06-30"),
    ("web1/var/www/shop/lib/log4j-core-2.14.1.jar", 2 * MIB, WWW_DATA, "2021-03-12"),
    ("web1/var/www/shop/node_modules/sharp/libvips.so", 900 * MIB, WWW_DATA, "2024-11-02"),
    ("web1/var/www/shop/uploads/catalogue.pdf", 40 * MIB, WWW_DATA, "2025-02-17"),
    ("web1/var/crash/core.2291", 1500 * MIB, 0, "2025-05-04"),
    ("db1/srv/postgresql/base/16384", 60 * GIB, POSTGRES, "2025-06-30"),
    ("db1/srv/postgresql/server.log", 700 * MIB, POSTGRES, "2025-06-30"),
    ("db1/srv/dumps/shop-2023-01-31.sql", 18 * GIB, POSTGRES, "2023-01-31"),
    ("db1/srv/dumps/shop-2025-06-01.sql", 31 * GIB, POSTGRES, "2025-06-01"),
    ("db1/srv/tools/log4j-core-2.14.1.jar", 2 * MIB, 0, "2021-03-12"),
    ("files1/home/projects/genome/reads.bam", 24 * GIB, RESEARCH, "2022-09-14"),
    ("files1/home/projects/climate/model.nc", 15 * GIB, RESEARCH, "2022-04-20"),
    ("files1/home/projects/survey/answers.csv", 80 * MIB, FORMER_USER, "2021-08-09"),
    ("files1/home/build/shop/node_modules/sharp/libvips.so", 900 * MIB, BUILD, "2024-11-02"),
    ("files1/home/build/shop/catalogue (old).pdf", 39 * MIB, BUILD, "2025-02-10"),
    ("files1/home/build/core.804", 600 * MIB, BUILD, "2024-07-19"),
    ("files1/home/build/commons-text-1.9.jar", MIB, BUILD, "2020-07-21"),
];
/// The log that is deleted while a process still reads it.
const DELETED_LOG: &str = "web1/var/log/nginx/access.log.1";
const GROWING_LOG: &str = "web1/var/log/nginx/debug.log";
/// The disk of mail has few inodes, and its queue takes nearly all of them.
const SPOOL_INODES: u64 = 1024;
const QUEUED_MESSAGES: u64 = 970;

/// The fields are dropped in this order, so the processes end before their disks are unmounted.
pub struct ExampleFleet {
    pub nodes: Vec<Node>,
    _log_reader: BackgroundProcess,
    _mounts: Vec<Mount>,
    pub tree: TempTree,
}

impl ExampleFleet {
    pub fn start() -> Self {
        let tree = private_tree(&[]);
        let mut mounts = Vec::new();
        for machine in &MACHINES {
            mounts.extend(build_machine(&tree, machine));
        }
        mounts.reverse();
        create_files(&tree);
        let log_reader = delete_log_that_is_being_read(&tree);

        let mut nodes: Vec<Node> = Vec::new();
        for machine in &MACHINES {
            let invite = nodes.first().map(|first| first.invite(&[]));
            nodes.push(start_node(&tree, machine, invite));
        }
        nodes[0].wait_until_up(MACHINES.len());
        // This file is what `glance growth` finds, and it keeps one project from being stale.
        create_file(&tree, "files1/home/projects/climate/runs/run-7.nc", 3 * GIB, RESEARCH);
        nodes[0].wait_until_up(MACHINES.len());
        Self { nodes, _log_reader: log_reader, _mounts: mounts, tree }
    }

    /// Starts a process that appends to a log on web1.
    pub fn start_writer(&mut self) -> BackgroundProcess {
        let log = File::create(self.tree.path_of(GROWING_LOG)).unwrap();
        let script = "while :; do printf '%8000s\\n' request; read -rt 0.01; done";
        let mut shell = Command::new("bash");
        shell.args(["-c", script]).stdout(log);
        BackgroundProcess::start_with_stdin(&mut shell, Stdio::piped())
    }

    pub fn stop_writer(&mut self, writer: BackgroundProcess) {
        drop(writer);
        std::fs::remove_file(self.tree.path_of(GROWING_LOG)).unwrap();
        self.nodes[0].wait_until_up(MACHINES.len());
    }
}

/// Builds a machine's root directory with `glanced` and its libraries, and mounts its disks.
fn build_machine(tree: &TempTree, machine: &Machine) -> Vec<Mount> {
    let top = tree.mkdir(machine.name);
    let in_machine = |path: &str| format!("{}{path}", machine.name);
    let size = format!("size={}g", machine.system_gibibytes);
    let mut mounts = vec![Mount::new(&["-t", "tmpfs", "-o", &size, "tmpfs"], &top)];
    mounts.push(Mount::new(&["-t", "proc", "proc"], &tree.mkdir(&in_machine("/proc"))));

    let program = env!("CARGO_BIN_EXE_glanced");
    std::fs::copy(program, tree.create_parents(in_machine("/glanced"))).unwrap();
    for library in run("ldd", &[program]).split_whitespace().filter(|word| word.starts_with('/')) {
        std::fs::copy(library, tree.create_parents(in_machine(library))).unwrap();
    }
    std::fs::write(tree.create_parents(in_machine("/etc/passwd")), ACCOUNTS).unwrap();

    for (index, &(mount_point, gibibytes)) in machine.disks.iter().enumerate() {
        let image_name = format!("{}-{index}.img", machine.name);
        tree.write_sparse(&image_name, gibibytes * GIB);
        let image = tree.path_of(&image_name);
        let inodes = if mount_point == "/var/spool" { SPOOL_INODES } else { 65_536 };
        let options = ["-qF", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-N"];
        run("mke2fs", &[&options[..], &[&inodes.to_string(), &image]].concat());
        let point = tree.mkdir(&in_machine(mount_point));
        mounts.push(Mount::new(&["-o", "loop,noinit_itable", &image], &point));
        std::fs::remove_dir(format!("{point}/lost+found")).unwrap();
    }
    mounts
}

fn create_file(tree: &TempTree, name: &str, bytes: u64, owner: u32) {
    let path = tree.create_parents(name);
    fallocate(File::create(&path).unwrap(), FallocateFlags::empty(), 0, bytes).unwrap();
    chown(path, Some(owner), Some(owner)).unwrap();
}

fn create_files(tree: &TempTree) {
    let noon_of = |day: &str| -> SystemTime {
        let noon: jiff::Timestamp = format!("{day}T12:00:00Z").parse().unwrap();
        SystemTime::UNIX_EPOCH + Duration::from_secs(noon.as_second() as u64)
    };
    for (name, bytes, owner, day) in FILES {
        create_file(tree, name, bytes, owner);
        tree.set_mtime(name, noon_of(day));
        tree.set_mtime(name.rsplit_once('/').unwrap().0, noon_of(day));
    }
    for number in 0..QUEUED_MESSAGES {
        tree.write(format!("db1/var/spool/postfix/deferred/{number:08X}"), 1);
    }
    tree.symlink("releases/2025-05-30", "web1/var/www/blog");
    tree.symlink("shop", "web1/var/www/default");
    tree.symlink("/home/projects/ocean", "files1/home/build/data");
}

fn delete_log_that_is_being_read(tree: &TempTree) -> BackgroundProcess {
    let path = tree.path_of(DELETED_LOG);
    let mut tail = Command::new("tail");
    tail.args(["-c0", "-f"]).stdout(Stdio::null());
    let reader = BackgroundProcess::start_with_stdin(&mut tail, File::open(&path).unwrap());
    std::fs::remove_file(path).unwrap();
    reader
}

fn start_node(tree: &TempTree, machine: &Machine, invite: Option<String>) -> Node {
    let setup = NodeSetup::new(machine.name, &[]);
    symlink(tree.path_of(&format!("{}/state", machine.name)), setup.state_dir()).unwrap();
    let mut chroot = external_command("chroot", tree);
    chroot.args([&tree.path_of(machine.name), "/glanced", "--state-dir", "/state"]);
    chroot.args(["--listen", "127.0.0.1:0", "--name", machine.name]);
    chroot.args(["--label", &format!("site={}", machine.site)]);
    for (mount_point, _) in machine.disks {
        chroot.args(["--root", mount_point]);
    }
    chroot.args(invite.iter().flat_map(|token| ["--join", token]));
    let mut node = setup.launch(chroot);
    assert!(!node.has_exited(), "{}", node.log());
    node
}
