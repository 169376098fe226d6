//! Builds random trees of mounts, bind mounts, subvolumes and roots, and changes them under a
//! running node. Every file must be counted once, or lie under a path that the answer reports as
//! not entered.
//!
//! `MOUNT_SEEDS=0..50 cargo test --test privileged random_mounts` makes a longer run.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::process::Command;

use rand::prelude::*;

use crate::disks::{agreed_answer, create_image, mount_image, not_entered};
use crate::mounts::private_tree;
use crate::support::*;

const FILES_QUERY: [&str; 2] = ["query", "SELECT path, size FROM files"];
const CHANGES_BEFORE_START: usize = 25;
const ROUNDS: usize = 6;
const CHANGES_PER_ROUND: usize = 5;

/// A directory tree that is changed at random, by mounts among other things.
struct MountTree {
    tree: TempTree,
    top: String,
    rng: StdRng,
    /// Images that have not been mounted yet.
    spare_disks: Vec<String>,
    names_used: usize,
    /// The commands that were run and their exit statuses, which are printed if the test fails.
    history: Vec<String>,
}

/// A device number and an inode number. The tree has no hard links, so each pair is one file.
type FileId = (u64, u64);

/// Runs a program, and returns the lines that it prints.
fn lines_of(program: &str, args: &[&str]) -> Vec<String> {
    // The exit status is ignored: `find` fails at a loop of bind mounts, but still lists every
    // file.
    CommandOutput::of(Command::new(program).args(args)).text().lines().map(String::from).collect()
}

impl MountTree {
    /// Returns a random entry of this `find -type`, or the top directory if there is none.
    fn pick(&mut self, kind: &str) -> String {
        let mut found = lines_of("find", &[&self.top, "-mindepth", "1", "-type", kind]);
        found.sort();
        found.choose(&mut self.rng).cloned().unwrap_or_else(|| self.top.clone())
    }

    /// Returns an unused path in a random directory.
    fn new_name(&mut self) -> String {
        self.names_used += 1;
        let dir = if self.rng.random_bool(0.2) { self.top.clone() } else { self.pick("d") };
        format!("{dir}/n{}", self.names_used)
    }

    fn pick_mount_point(&mut self) -> String {
        let table = std::fs::read_to_string("/proc/thread-self/mountinfo").unwrap();
        let points = table.lines().filter_map(|line| line.split(' ').nth(4));
        let beneath = points.filter(|point| point.starts_with(&format!("{}/", self.top)));
        beneath.choose(&mut self.rng).map_or_else(|| self.tree.path_of("nothing"), String::from)
    }

    /// Attempts one random change. Many cannot work at the chosen path, such as a subvolume on
    /// tmpfs, and simply fail.
    fn change(&mut self, roots: &[String]) {
        let dir = self.pick("d");
        let new = self.new_name();
        let fill = |dir: &str| format!("mkdir -p {dir}/d && echo {new} > {dir}/f{}", new.len());
        let holds_a_root = |dir: &str| roots.iter().any(|root| Path::new(root).starts_with(dir));
        let script = match self.rng.random_range(0..13) {
            0 | 1 => fill(&new),
            2 => format!("echo more >> {}", self.pick("f")),
            3 if !holds_a_root(&dir) => format!("mount -t tmpfs tmpfs {dir} && {}", fill(&dir)),
            4 => match self.spare_disks.pop() {
                Some(disk) => {
                    format!("mkdir {new} && mount -o loop {disk} {new} && {}", fill(&new))
                }
                None => fill(&new),
            },
            5 => format!("mkdir {new} && mount --bind {dir} {new}"),
            6 if !holds_a_root(&dir) => format!("mount --bind {} {dir}", self.pick("d")),
            7 => format!("touch {new} && mount --bind {} {new}", self.pick("f")),
            8 => format!("btrfs subvolume create {new} && {}", fill(&new)),
            9 => {
                let flag = ["", "-r"].choose(&mut self.rng).unwrap();
                let mut subvolumes = lines_of("find", &[&self.top, "-type", "d", "-inum", "256"]);
                subvolumes.sort();
                let source = subvolumes.choose(&mut self.rng).unwrap_or(&dir);
                format!("btrfs subvolume snapshot {flag} {source} {new}")
            }
            10 => match self.pick_mount_point() {
                point if holds_a_root(&point) => fill(&new),
                point => format!("umount --lazy {point}"),
            },
            // Through a bind mount, `mv` could rename a root under another name.
            11 if roots.iter().all(|root| !root.contains(dir.rsplit('/').next().unwrap())) => {
                let name = new.rsplit('/').next().unwrap();
                format!("mv -T {dir} {dir}-{name}")
            }
            _ => format!("mkdir {new} && btrfs subvolume create {new}/s && {}", fill(&new)),
        };
        let status = CommandOutput::of(Command::new("sh").args(["-c", &script])).status;
        self.history.push(format!("{script} # {status:?}"));
    }
}

impl Drop for MountTree {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history.join("\n"));
        }
    }
}

/// Checks that each file that `find` lists under `tops` is counted once, or lies under a path that
/// the answer names. Returns how many files are of each of those two kinds.
fn check_coverage(answer: &Value, tops: &[String]) -> (usize, usize) {
    let mut names: HashMap<FileId, Vec<String>> = HashMap::new();
    for top in tops {
        for line in lines_of("find", &[top, "-type", "f", "-printf", "%D %i %p\\n"]) {
            let fields: Vec<&str> = line.splitn(3, ' ').collect();
            let identity = (fields[0].parse().unwrap(), fields[1].parse().unwrap());
            names.entry(identity).or_default().push(fields[2].into());
        }
    }
    let mut counted = HashSet::new();
    for row in answer["rows"].as_array().unwrap() {
        use std::os::unix::fs::MetadataExt;
        let path = row[0].as_str().unwrap();
        let file = std::fs::metadata(path).unwrap_or_else(|error| panic!("{path}: {error}"));
        assert_eq!(row[1], file.len(), "{path}");
        assert!(counted.insert((file.dev(), file.ino())), "{path} is counted twice");
    }
    let named = not_entered(answer);
    let is_named = |path: &String| named.iter().any(|above| Path::new(path).starts_with(above));
    names.retain(|identity, _| !counted.contains(identity));
    for paths in names.values() {
        assert!(paths.iter().any(is_named), "{paths:?} is neither counted nor under {named:?}");
    }
    (counted.len(), names.len())
}

/// Runs the test with one seed. Returns how many files were counted in all, and how many were under
/// a path that was not entered.
fn try_seed(seed: u64) -> (usize, usize) {
    let tree = private_tree(&[]);
    let top = tree.mkdir("top");
    let base = if seed % 3 == 2 { "ext4" } else { "btrfs" };
    let _base = mount_image(&create_image(&tree, "base", base), &top);
    let spare_disks =
        vec![create_image(&tree, "first", "ext4"), create_image(&tree, "second", "btrfs")];
    let rng = StdRng::seed_from_u64(seed);
    let mut mounts = MountTree { tree, top, rng, spare_disks, names_used: 0, history: Vec::new() };
    std::fs::create_dir_all(format!("{}/first/second", mounts.top)).unwrap();
    for _ in 0..CHANGES_BEFORE_START {
        mounts.change(&[mounts.top.clone()]);
    }

    let mut roots = vec![mounts.pick("d"), mounts.pick("d")];
    if mounts.rng.random_bool(0.7) {
        roots.push(mounts.top.clone());
    }
    let watcher = ["auto", "inotify"][seed as usize % 2];
    let cross_mounts = format!("--cross-mounts={}", seed % 4 >= 2);
    mounts.history.push(format!("# seed {seed}: {roots:?} {watcher} {cross_mounts}"));
    let root_args: Vec<&str> = roots.iter().map(String::as_str).collect();
    let node =
        NodeSetup::new("alpha", &root_args).with(&["--watcher", watcher, &cross_mounts]).start();

    let mut totals = (0, 0);
    for _ in 0..ROUNDS {
        node.wait_until_up(1);
        let (counted, named) = check_coverage(&agreed_answer(&node, &FILES_QUERY), &roots);
        totals = (totals.0 + counted, totals.1 + named);
        let mut dirs = lines_of("find", &[roots.choose(&mut mounts.rng).unwrap(), "-type", "d"]);
        dirs.sort();
        let part = dirs.choose(&mut mounts.rng).unwrap();
        mounts.history.push(format!("# asked about {part}"));
        check_coverage(
            &agreed_answer(&node, &[&FILES_QUERY[..], &[part]].concat()),
            std::slice::from_ref(part),
        );

        for _ in 0..CHANGES_PER_ROUND {
            mounts.change(&roots);
        }
        // A live answer must be right at once, before the node has followed the changes.
        check_coverage(
            &node.run_json(&[&FILES_QUERY[..], &["--live"]].concat()).expect_exit(0).json(),
            &roots,
        );
    }
    totals
}

#[test]
fn each_file_is_counted_once_or_lies_under_a_path_that_the_answer_names() {
    let seeds = std::env::var("MOUNT_SEEDS").unwrap_or_else(|_| "0..6".into());
    let (first, end) = seeds.split_once("..").expect("write MOUNT_SEEDS like 0..50");

    let totals: Vec<_> = (first.parse().unwrap()..end.parse().unwrap()).map(try_seed).collect();

    assert!(totals.iter().any(|(counted, named)| *counted > 0 && *named > 0), "{totals:?}");
}
