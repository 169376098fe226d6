//! The directory that a catalog is of, and reading single rows from it.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;

use super::row::{self, Mark, Row};
use super::watch::Watcher;
use crate::query::{Attributes, Fields, Kind, Pattern, path};
use crate::tree::{CORES, Disk, Guard, Start, Tree, has_vanished, is_spinning};

pub struct Ground {
    pub start: Arc<Start>,
    pub excludes: Vec<Pattern>,
    pub watcher: Watcher,
    pub disk: Disk,
    /// Directories that changed after their own rows were read, and before they were watched.
    pub late: Mutex<Vec<Arc<[u8]>>>,
}

/// An open directory.
pub struct Dir {
    pub key: Arc<[u8]>,
    pub handle: OwnedFd,
    shown: Vec<u8>,
    real: Vec<u8>,
}

impl Ground {
    pub fn open(&self, key: &[u8]) -> io::Result<Dir> {
        let [shown, real] = [&self.start.path, &self.start.real].map(|top| row::path_of(top, key));
        Ok(Dir { key: key.into(), handle: self.disk.open(None, &real)?, shown, real })
    }

    /// The entry's row, unless it has gone, is excluded, or is another file system.
    pub fn look(&self, dir: &Dir, name: &[u8]) -> Option<Row> {
        let fences = self.start.fences.get(&dir.shown);
        let is_excluded = || {
            let shown = path::join(&dir.shown, name);
            self.excludes.iter().any(|pattern| pattern.matches(&shown, name))
        };
        if fences.is_some_and(|fences| fences.iter().any(|fence| fence == name))
            || !self.excludes.is_empty() && name != b"." && is_excluded()
        {
            return None;
        }
        let (kind, attributes) =
            match self.disk.stat(Some(&dir.handle), &CString::new(name).ok()?, Fields::ALL) {
                Ok(found) => found,
                Err(error) => {
                    return (!has_vanished(&error)).then(|| Row::failed(&dir.key, name, &error));
                }
            };
        if kind == Kind::Dir && attributes.device != self.start.device {
            return None;
        }
        let guard = (kind == Kind::Dir).then(|| Guard::at(&dir.short_path(name), &attributes));
        let mark =
            guard.filter(|guard| !guard.is_open()).map(|guard| Box::new(Mark::Guarded(guard)));
        let attributes = Attributes { atime: 0, device: 0, ..attributes };
        Some(Row { dir: dir.key.clone(), name: name.into(), kind, attributes, mark })
    }

    /// Watches a directory whose own row was read when it had this `ctime`.
    pub fn watch(&self, dir: &Dir, ctime: Option<i128>) {
        if self.watcher.watch(dir) {
            let now = self.disk.stat(Some(&dir.handle), c".", Fields::CTIME);
            if now.is_ok_and(|(_, now)| Some(now.ctime) != ctime) && !dir.key.is_empty() {
                self.late.lock().push(dir.key.clone());
            }
        }
    }

    /// Why events do not tell of every change, if they do not.
    pub fn gap(&self) -> Option<String> {
        let remote = || "changes that other machines make raise no events".into();
        self.watcher.gap().or_else(|| self.start.is_remote.then(remote))
    }

    /// How many more threads a crawl is the better for.
    pub fn helpers(&self) -> usize {
        if is_spinning(self.start.device) { 0 } else { CORES.min(8) }
    }

    pub fn root_row(&self) -> Option<Row> {
        let (dir, name) = row::own_row(b"");
        self.look(&self.open(dir).ok()?, name)
    }
}

impl Dir {
    /// A path to an entry that the kernel will take, however deep it is.
    pub fn short_path(&self, name: &[u8]) -> Vec<u8> {
        match self.real.len() {
            ..3000 => path::join(&self.real, name),
            _ => path::join(format!("/proc/self/fd/{}", self.handle.as_raw_fd()).as_bytes(), name),
        }
    }
}
