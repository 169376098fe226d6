//! The directory that a catalog is of, and reading single rows from it.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::row::{self, Mark, Row};
use super::watch::Watcher;
use crate::base::path;
use crate::engine::walk::{
    CORE_COUNT, DiskTree, FileTree, PosixPermissions, StartDir, boundary_at, has_vanished,
    is_rotational_disk,
};
use crate::query::{AttributeMask, EntryKind, InodeAttributes, Pattern};

pub struct Ground {
    /// It is replaced when something is mounted or unmounted beneath the root.
    pub start: RwLock<Arc<StartDir>>,
    pub excludes: Vec<Pattern>,
    pub watcher: Watcher,
    pub disk: DiskTree,
    /// Directories that changed after their own rows were read, and before they were watched.
    pub late: Mutex<Vec<Arc<[u8]>>>,
}

/// An open directory.
pub struct Dir {
    pub key: Arc<[u8]>,
    pub handle: OwnedFd,
    /// The root and its mounts, as of when this was opened.
    pub start: Arc<StartDir>,
    shown: Vec<u8>,
    real: Vec<u8>,
}

impl Ground {
    pub fn start(&self) -> Arc<StartDir> {
        self.start.read().clone()
    }

    pub fn open(&self, key: &[u8]) -> io::Result<Dir> {
        let start = self.start();
        let [shown, real] = [&start.path, &start.real_path].map(|top| row::path_of(top, key));
        Ok(Dir { key: key.into(), handle: self.disk.open(None, &real)?, start, shown, real })
    }

    /// The entry's row, unless it has gone, is excluded, or is a mount point.
    pub fn look(&self, dir: &Dir, name: &[u8]) -> Option<Row> {
        let fences = dir.start.skipped_names.get(&dir.shown);
        let is_excluded = || {
            let shown = path::join(&dir.shown, name);
            self.excludes.iter().any(|pattern| pattern.matches(&shown, name))
        };
        if fences.is_some_and(|fences| fences.iter().any(|fence| fence == name))
            || !self.excludes.is_empty() && name != b"." && is_excluded()
        {
            return None;
        }
        match self.read_row(dir, name) {
            Ok(row) => Some(row),
            Err(error) if has_vanished(&error) => None,
            Err(error) => Some(Row::failed(&dir.key, name, &error)),
        }
    }

    fn read_row(&self, dir: &Dir, name: &[u8]) -> io::Result<Row> {
        let (kind, attributes) =
            self.disk.stat(Some(&dir.handle), &CString::new(name)?, AttributeMask::ALL)?;
        let mut mark = None;
        if kind == EntryKind::Dir {
            let shown = path::join(&dir.shown, name);
            let boundary = match dir.start.boundary_by_name(&shown) {
                None => boundary_at(&self.disk, &dir.start, &dir.handle, &shown, &attributes)?,
                by_name => by_name,
            };
            if let Some(boundary) = boundary {
                return Ok(Row::gap(&dir.key, name, Mark::NotEntered(boundary)));
            }
            let guard = PosixPermissions::read_at_path(&dir.short_path(name), &attributes);
            mark = (!guard.is_listable_by_all()).then(|| Box::new(Mark::Guarded(guard)));
        } else if attributes.links > 1 && attributes.device != dir.start.device {
            mark = Some(Box::new(Mark::OnDevice(attributes.device)));
        }
        let attributes = InodeAttributes { atime: 0, device: 0, ..attributes };
        Ok(Row { dir: dir.key.clone(), name: name.into(), kind, attributes, mark })
    }

    /// Watches a directory whose own row was read when it had this `ctime`.
    pub fn watch(&self, dir: &Dir, ctime: Option<i128>) {
        if self.watcher.watch(dir) {
            let now = self.disk.stat(Some(&dir.handle), c".", AttributeMask::CTIME);
            if now.is_ok_and(|(_, now)| Some(now.ctime) != ctime) && !dir.key.is_empty() {
                self.late.lock().push(dir.key.clone());
            }
        }
    }

    /// Why events do not tell of every change, if they do not.
    pub fn gap(&self) -> Option<String> {
        let remote = || "changes that other machines make raise no events".into();
        self.watcher.gap().or_else(|| self.start.read().is_remote.then(remote))
    }

    /// How many more threads a crawl is the better for.
    pub fn helpers(&self) -> usize {
        if is_rotational_disk(self.start().device) { 0 } else { CORE_COUNT.min(8) }
    }

    /// The device and inode numbers of the directory that is at the root's real path now.
    pub fn root_identity(&self) -> Option<(u64, u64)> {
        let top = self.open(b"").ok()?;
        let (_, attributes) = self.disk.stat(Some(&top.handle), c".", AttributeMask::INODE).ok()?;
        Some((attributes.device, attributes.inode))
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
