//! A temporary tree.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::TempDir;

use super::{Run, Value, glance};

pub struct Files(TempDir);

impl Files {
    /// A tree with files of these lengths, all written out.
    pub fn new(files: &[(&str, usize)]) -> Self {
        let temporary = std::env::temp_dir().canonicalize().unwrap();
        let tree = Self(TempDir::with_prefix_in("glance-test-", temporary).unwrap());
        files.iter().for_each(|(name, length)| tree.write(name, *length));
        tree
    }

    pub fn top(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn at(&self, name: &str) -> String {
        format!("{}/{name}", self.top())
    }

    /// The path of something that is about to be made, whose parent now exists.
    pub fn prepare(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, name: impl AsRef<Path>, length: usize) {
        std::fs::write(self.prepare(name), vec![b'x'; length]).unwrap();
    }

    pub fn sparse(&self, name: impl AsRef<Path>, length: u64) {
        File::create(self.prepare(name)).unwrap().set_len(length).unwrap();
    }

    pub fn mkdir(&self, name: &str) -> String {
        std::fs::create_dir_all(self.at(name)).unwrap();
        self.at(name)
    }

    pub fn link(&self, existing: &str, name: &str) {
        std::fs::hard_link(self.at(existing), self.prepare(name)).unwrap();
    }

    pub fn symlink(&self, target: &str, name: &str) {
        std::os::unix::fs::symlink(target, self.prepare(name)).unwrap();
    }

    pub fn touch(&self, name: &str, mtime: SystemTime) {
        File::open(self.at(name)).unwrap().set_modified(mtime).unwrap();
    }

    /// Runs `glance --local` in the tree.
    pub fn run(&self, args: &[&str]) -> Run {
        Run::of(glance(args).arg("--local").current_dir(self.top()))
    }

    #[track_caller]
    pub fn rows(&self, args: &[&str]) -> Value {
        self.run(&[args, &["--json"]].concat()).rows()
    }
}
