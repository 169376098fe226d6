//! Builds temporary directory trees for tests to query.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::TempDir;

use super::{CommandOutput, Value, glance};

/// A temporary directory tree, which is deleted on drop. Its methods take paths relative to its
/// root.
pub struct TempTree(TempDir);

impl TempTree {
    /// Creates a tree with files of these names and lengths. None of the files is sparse.
    pub fn new(files: &[(&str, usize)]) -> Self {
        let temporary = std::env::temp_dir().canonicalize().unwrap();
        let tree = Self(TempDir::with_prefix_in("glance-test-", temporary).unwrap());
        for (name, length) in files {
            tree.write(name, *length);
        }
        tree
    }

    /// Returns the absolute path of the tree's root directory.
    pub fn root_path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    /// Returns the absolute path of `name`, which need not exist.
    pub fn path_of(&self, name: &str) -> String {
        format!("{}/{name}", self.root_path())
    }

    /// Creates the parent directories of `name`, and returns its absolute path.
    pub fn create_parents(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    /// Creates or overwrites a file with `length` bytes of data.
    pub fn write(&self, name: impl AsRef<Path>, length: usize) {
        std::fs::write(self.create_parents(name), vec![b'x'; length]).unwrap();
    }

    /// Creates a sparse file of this length, which takes no space for data.
    pub fn write_sparse(&self, name: impl AsRef<Path>, length: u64) {
        File::create(self.create_parents(name)).unwrap().set_len(length).unwrap();
    }

    /// Creates a directory and its parents, and returns its absolute path.
    pub fn mkdir(&self, name: &str) -> String {
        std::fs::create_dir_all(self.path_of(name)).unwrap();
        self.path_of(name)
    }

    /// Creates `name` as a hard link to the file `existing`.
    pub fn hard_link(&self, existing: &str, name: &str) {
        std::fs::hard_link(self.path_of(existing), self.create_parents(name)).unwrap();
    }

    pub fn symlink(&self, target: &str, name: &str) {
        std::os::unix::fs::symlink(target, self.create_parents(name)).unwrap();
    }

    pub fn set_mtime(&self, name: &str, mtime: SystemTime) {
        File::open(self.path_of(name)).unwrap().set_modified(mtime).unwrap();
    }

    /// Runs `glance --local` in the tree.
    pub fn run(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(glance(args).arg("--local").current_dir(self.root_path()))
    }

    /// Runs `glance --local --json` in the tree, asserts success, and returns the rows.
    #[track_caller]
    pub fn rows(&self, args: &[&str]) -> Value {
        self.run(&[args, &["--json"]].concat()).rows()
    }
}
