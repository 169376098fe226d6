//! Random changes under a node, after which its catalog must equal a fresh walk.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, lchown, symlink};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use super::{Files, Node, Setup, Value, find, sorted};

const EVERYTHING: &str =
    "SELECT path, kind, size, allocated, mtime, ctime, uid, gid, mode, links, inode FROM entries";

struct Churn {
    rng: Xoshiro256PlusPlus,
    roots: [String; 2],
    /// What there was when last looked at. A change to something that has gone since just fails.
    dirs: Vec<String>,
    files: Vec<String>,
}

impl Churn {
    fn look(&mut self) {
        let mut entries = find(&[&self.roots[0], &self.roots[1]]);
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        let of = |kind| {
            entries.iter().filter(move |entry| entry.kind == kind).map(|entry| entry.path.clone())
        };
        (self.dirs, self.files) = (of('d').collect(), of('f').collect());
    }

    fn change(&mut self) -> io::Result<()> {
        let Self { rng, roots, dirs, files } = self;
        let name = ["a", "a.b", "a-b", "b.TXT", "c", "é", "z z"].choose(rng).unwrap();
        let new = format!("{}/{name}{}", dirs.choose(rng).unwrap(), rng.random_range(0..4));
        let dir = dirs.choose(rng).filter(|dir| !roots.contains(dir)).unwrap_or(&new).clone();
        let file = files.choose(rng).unwrap_or(&new).clone();
        let either = if rng.random() { &dir } else { &file };
        match rng.random_range(0..20) {
            0..3 => fs::write(&new, vec![1; rng.random_range(0..9000)]).map(|()| files.push(new)),
            3..6 => fs::create_dir(&new).map(|()| dirs.push(new)),
            6..8 => File::options().append(true).open(file)?.write_all(&[2; 3000]),
            8 => fs::set_permissions(
                either,
                Permissions::from_mode(0o700 + rng.random_range(0..0o100)),
            ),
            9 => lchown(either, Some(rng.random_range(0..3)), Some(rng.random_range(0..3))),
            10..12 => fs::hard_link(file, &new).map(|()| files.push(new)),
            12 => fs::rename(file, &new).map(|()| files.push(new)),
            13..15 => fs::rename(dir, &new).map(|()| dirs.push(new)),
            15 => fs::remove_dir_all(&dir).and_then(|()| fs::write(dir, "was a directory")),
            16 => fs::remove_file(file),
            17 => symlink("nowhere", new),
            18 if rng.random() => fs::remove_dir_all(dir),
            // Enough to split blocks, and later to empty them.
            18 => (0..1500)
                .try_for_each(|number| File::create(format!("{dir}/many{number}")).map(drop)),
            _ => {
                fs::hard_link(file, &new)?;
                File::options()
                    .append(true)
                    .open(&new)?
                    .write_all(b"through a link that goes again")?;
                fs::remove_file(new)
            }
        }
    }
}

fn files(node: &Node, command: &str) -> i64 {
    let rows = node.rows(&[command, "--by", "node"]);
    rows[0][2].as_i64().unwrap_or(0)
}

/// `watcher` is what the node may use, and `expected` what it must then be using.
pub fn churn(watcher: &str, expected: &str) {
    for seed in 0..std::env::var("CHURN_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        let tree = Files::new(&[("one/dir/file", 1), ("two/file", 1)]);
        let (rng, roots) =
            (Xoshiro256PlusPlus::seed_from_u64(seed), [tree.at("one"), tree.at("two")]);
        let mut node =
            Setup::new("alpha", &[&roots[0], &roots[1]]).with(&["--watcher", watcher]).start();
        let mut churn = Churn { rng, roots, dirs: Vec::new(), files: Vec::new() };
        node.await_up(1);
        for round in 0..16 {
            churn.look();
            let mut some_changes = || (0..25).for_each(|_| drop(churn.change()));
            some_changes();
            if round % 4 >= 2 {
                let setup = if round % 4 == 2 { node.stop() } else { node.kill() };
                some_changes();
                node = setup.start();
                some_changes();
            }
            node.await_up(1);

            let mut answer = node.ask(&["query", EVERYTHING]).exiting(0).json();
            let live = sorted(node.rows(&["query", EVERYTHING, "--live"]));
            let (held, live) = (sorted(answer["rows"].take()), live.as_array().unwrap());
            let held = held.as_array().unwrap();
            let differs = |(held, live): &(&Value, &Value)| held != live;
            assert_eq!(held.iter().zip(live).find(differs), None, "seed {seed}, round {round}");
            assert_eq!(held.len(), live.len(), "seed {seed}, round {round}");
            assert_eq!(answer["nodes"][0]["source"], "catalog");
            assert_eq!(node.rows(&["du"]), node.rows(&["du", "--live"]));
            assert_eq!(
                files(&node, "growth"),
                files(&node, "du") - 2,
                "seed {seed}, round {round}"
            );
        }
        assert_eq!(node.status("catalog"), [format!("current by {expected}")]);
    }
}

/// 100,000 files appear while the node is frozen, which is several times what the kernel queues.
pub fn burst(watcher: &str) {
    let tree = Files::new(&[("0/file", 0), ("1/file", 0), ("2/file", 0), ("3/file", 0)]);
    let node = Setup::new("alpha", &[tree.top()]).with(&["--watcher", watcher]).start();
    node.await_up(1);

    node.signal(Signal::STOP);
    for number in 0..100_000 {
        let [from, to] = [&"file" as &dyn Display, &number]
            .map(|name| tree.at(&format!("{}/{name}", number % 4)));
        fs::hard_link(from, to).unwrap();
    }
    node.signal(Signal::CONT);

    node.await_up(1);
    assert_eq!(node.status("files"), [100_004]);
}
