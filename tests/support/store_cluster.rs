//! Runs a cluster of nodes that store objects, each on a temporary disk directory.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use super::{CommandOutput, Node, NodeSetup, TempTree, find};

/// Returns `length` pseudo-random bytes, which are the same for the same seed.
pub fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// A cluster that stores objects. The node with index N is named `nN`, and has the disk `disks/N`.
pub struct StoreCluster {
    /// The nodes that are running, by index.
    pub nodes: BTreeMap<usize, Node>,
    /// The tree that holds the nodes' disks and the root `root`, which all of them share.
    pub files: TempTree,
}

impl StoreCluster {
    /// Starts one node for each weight, and waits until the cluster has settled.
    pub fn new(weights: &[u32], flags: &[&str]) -> Self {
        let mut pool = Self { nodes: BTreeMap::new(), files: TempTree::new(&[]) };
        for (index, weight) in weights.iter().enumerate() {
            pool.add(index, *weight, flags);
        }
        pool.wait_until_settled();
        pool
    }

    /// Starts a node with one disk, and joins it to the cluster.
    pub fn add(&mut self, index: usize, weight: u32, flags: &[&str]) {
        let root = self.files.mkdir("root");
        let disk = self.files.mkdir(&format!("disks/{index}"));
        let store_flags = [
            "--weight",
            &weight.to_string(),
            "--disk",
            &format!("{disk},capacity=1GB,bandwidth=100MB/s"),
        ];
        let setup = NodeSetup::new(&format!("n{index}"), &[&root]).with(&store_flags).with(flags);
        let node = if self.nodes.is_empty() { setup.start() } else { setup.join(self.any_node()) };
        self.nodes.insert(index, node);
    }

    /// Returns the running node with the highest index, for commands that any node can serve.
    pub fn any_node(&self) -> &Node {
        self.nodes.values().next_back().unwrap()
    }

    /// Runs `status --wait`, which returns once the cluster has finished moving data.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        self.any_node().run(&["status", "--wait"]).expect_exit(0);
    }

    /// Kills a node, and returns the setup that restarts it.
    pub fn kill(&mut self, index: usize) -> NodeSetup {
        self.nodes.remove(&index).unwrap().kill()
    }

    /// Stores an object through the node with index `via`.
    pub fn put(&self, via: usize, key: &str, content: &[u8]) -> CommandOutput {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        self.nodes[&via].run(&["store", "put", file.path().to_str().unwrap(), key])
    }

    /// Reads an object through the node with index `via`, and asserts success.
    #[track_caller]
    pub fn get(&self, via: usize, key: &str) -> Vec<u8> {
        self.nodes[&via].run(&["store", "get", key, "-"]).expect_exit(0).stdout
    }

    /// Stores `count` objects of one block each, with keys that start with `many/`.
    pub fn put_many(&self, count: u64) {
        for number in 0..count {
            let path = self.files.create_parents(format!("many/{number}"));
            std::fs::write(path, seeded_bytes(number, 5000)).unwrap();
        }
        self.any_node()
            .run(&["store", "put", "-r", &self.files.path_of("many"), "many"])
            .expect_exit(0);
    }

    /// Asserts that the objects under `many/` equal the files from which they were stored.
    #[track_caller]
    pub fn assert_is_intact(&self) {
        let out = TempTree::new(&[]);
        self.any_node().run(&["store", "get", "-r", "many", out.root_path()]).expect_exit(0);
        CommandOutput::of(std::process::Command::new("diff").args([
            "-r",
            out.root_path(),
            &self.files.path_of("many"),
        ]))
        .expect_exit(0);
    }

    /// Returns the paths of the block files under `dir`. Only blocks have names of over 32
    /// characters.
    pub fn block_files(&self, dir: &str) -> Vec<PathBuf> {
        let entries = find(&[&self.files.path_of(dir)]).into_iter();
        let blocks = entries.filter(|entry| entry.kind == 'f' && entry.name().len() > 32);
        blocks.map(|entry| entry.path.into()).collect()
    }
}
