//! Changes the files under a running node, and checks that its catalog then equals a fresh walk.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, lchown, symlink};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use super::{Node, NodeSetup, TempTree, Value, find, sorted};

const ALL_ENTRIES_QUERY: &str =
    "SELECT path, kind, size, allocated, mtime, ctime, uid, gid, mode, links, inode FROM entries";

/// Makes random changes to the files and directories under two roots.
struct RandomChanges {
    rng: Xoshiro256PlusPlus,
    roots: [String; 2],
    /// The directories as of the last listing. A change to one that has since gone simply fails.
    dirs: Vec<String>,
    files: Vec<String>,
}

impl RandomChanges {
    /// Lists the directories and files that exist under the roots.
    fn list_entries(&mut self) {
        let mut entries = find(&[&self.roots[0], &self.roots[1]]);
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        let paths_of_kind = |kind| {
            entries.iter().filter(move |entry| entry.kind == kind).map(|entry| entry.path.clone())
        };
        self.dirs = paths_of_kind('d').collect();
        self.files = paths_of_kind('f').collect();
    }

    /// Makes 25 random changes.
    fn make_changes(&mut self) {
        for _ in 0..25 {
            // A change fails if an earlier one removed or replaced its path, which is expected.
            let _ = self.change();
        }
    }

    /// Attempts one random change.
    fn change(&mut self) -> io::Result<()> {
        let Self { rng, roots, dirs, files } = self;
        let name = ["a", "a.b", "a-b", "b.TXT", "c", "é", "z z"].choose(rng).unwrap();
        let new_path = format!("{}/{name}{}", dirs.choose(rng).unwrap(), rng.random_range(0..4));
        let dir = dirs.choose(rng).filter(|dir| !roots.contains(dir)).unwrap_or(&new_path).clone();
        let file = files.choose(rng).unwrap_or(&new_path).clone();
        let dir_or_file = if rng.random() { &dir } else { &file };
        match rng.random_range(0..20) {
            0..3 => {
                fs::write(&new_path, vec![1; rng.random_range(0..9000)])?;
                files.push(new_path);
                Ok(())
            }
            3..6 => {
                fs::create_dir(&new_path)?;
                dirs.push(new_path);
                Ok(())
            }
            6..8 => File::options().append(true).open(file)?.write_all(&[2; 3000]),
            8 => fs::set_permissions(
                dir_or_file,
                Permissions::from_mode(0o700 + rng.random_range(0..0o100)),
            ),
            9 => lchown(dir_or_file, Some(rng.random_range(0..3)), Some(rng.random_range(0..3))),
            10..12 => {
                fs::hard_link(file, &new_path)?;
                files.push(new_path);
                Ok(())
            }
            12 => {
                fs::rename(file, &new_path)?;
                files.push(new_path);
                Ok(())
            }
            13..15 => {
                fs::rename(dir, &new_path)?;
                dirs.push(new_path);
                Ok(())
            }
            15 => fs::remove_dir_all(&dir).and_then(|()| fs::write(dir, "was a directory")),
            16 => fs::remove_file(file),
            17 => symlink("nowhere", new_path),
            18 if rng.random() => fs::remove_dir_all(dir),
            // This many files split the catalog's blocks, and a later removal empties those blocks.
            18 => {
                for number in 0..1500 {
                    File::create(format!("{dir}/many{number}"))?;
                }
                Ok(())
            }
            _ => {
                fs::hard_link(file, &new_path)?;
                File::options()
                    .append(true)
                    .open(&new_path)?
                    .write_all(b"through a link that goes again")?;
                fs::remove_file(new_path)
            }
        }
    }
}

/// Returns the number of files that `du` or `growth` reports for the node.
fn file_count(node: &Node, command: &str) -> i64 {
    let rows = node.rows(&[command, "--by", "node"]);
    rows[0][2].as_i64().unwrap_or(0)
}

/// Checks that the catalog equals a live walk after each round of random changes, also across stops
/// and crashes. The node runs with `--watcher` set to `watcher`, and must report that it uses
/// `expected_watcher`.
pub fn check_catalog_under_churn(watcher: &str, expected_watcher: &str) {
    let seed_count = std::env::var("CHURN_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    for seed in 0..seed_count {
        let tree = TempTree::new(&[("one/dir/file", 1), ("two/file", 1)]);
        let rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let roots = [tree.path_of("one"), tree.path_of("two")];
        let mut node =
            NodeSetup::new("alpha", &[&roots[0], &roots[1]]).with(&["--watcher", watcher]).start();
        let mut churn = RandomChanges { rng, roots, dirs: Vec::new(), files: Vec::new() };
        node.wait_until_up(1);
        for round in 0..16 {
            churn.list_entries();
            churn.make_changes();
            if round % 4 >= 2 {
                let setup = if round % 4 == 2 { node.stop() } else { node.kill() };
                churn.make_changes();
                node = setup.start();
                churn.make_changes();
            }
            node.wait_until_up(1);

            let mut answer = node.run_json(&["query", ALL_ENTRIES_QUERY]).expect_exit(0).json();
            let live = sorted(node.rows(&["query", ALL_ENTRIES_QUERY, "--live"]));
            let live = live.as_array().unwrap();
            let catalogued = sorted(answer["rows"].take());
            let catalogued = catalogued.as_array().unwrap();
            let differs = |(catalogued, live): &(&Value, &Value)| catalogued != live;
            assert_eq!(
                catalogued.iter().zip(live).find(differs),
                None,
                "seed {seed}, round {round}"
            );
            assert_eq!(catalogued.len(), live.len(), "seed {seed}, round {round}");
            assert_eq!(answer["nodes"][0]["source"], "catalog");
            assert_eq!(node.rows(&["du"]), node.rows(&["du", "--live"]));
            // The tree started with two files, which are not growth.
            assert_eq!(
                file_count(&node, "growth"),
                file_count(&node, "du") - 2,
                "seed {seed}, round {round}"
            );
        }
        assert_eq!(node.status_column("catalog"), [format!("current by {expected_watcher}")]);
    }
}

/// Creates 100,000 files while the node is frozen, and checks that its catalog gets them all. That
/// is several times as many events as the kernel queues.
pub fn check_catalog_after_burst(watcher: &str) {
    let tree = TempTree::new(&[("0/file", 0), ("1/file", 0), ("2/file", 0), ("3/file", 0)]);
    let node = NodeSetup::new("alpha", &[tree.root_path()]).with(&["--watcher", watcher]).start();
    node.wait_until_up(1);

    node.signal(Signal::STOP);
    for number in 0..100_000 {
        let from = tree.path_of(&format!("{}/file", number % 4));
        let to = tree.path_of(&format!("{}/{number}", number % 4));
        fs::hard_link(from, to).unwrap();
    }
    node.signal(Signal::CONT);

    node.wait_until_up(1);
    assert_eq!(node.status_column("files"), [100_004]);
}
