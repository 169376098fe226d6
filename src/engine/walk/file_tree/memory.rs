//! An in-memory copy of a directory tree, for tests and benchmarks. It can be sampled thousands of
//! times in the time of a few real walks.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indexmap::IndexMap;
use itertools::Itertools;

use crate::base::path;
use crate::engine::walk::{
    DirListing, DiskTree, FileTree, LocatedStartDirs, ReadDirStatus, StartDir,
};
use crate::query::{AttributeMask, EntryKind, InodeAttributes};

/// The path of the copy's top directory, whatever directory it was loaded from.
const ROOT_PATH: &[u8] = b"/top";
/// The number of names that one read returns, which is about as many as one `getdents64` call does.
const NAMES_PER_READ: usize = 1000;

type Children = IndexMap<Box<[u8]>, Inode, foldhash::fast::RandomState>;

struct Inode {
    kind: EntryKind,
    attributes: InodeAttributes,
    children: Option<Box<Children>>,
}

/// A [`FileTree`] that is held in memory. It refers to the top directory, which owns all the other
/// entries.
#[derive(Clone)]
pub struct InMemoryTree(&'static Inode);

/// An open directory of an [`InMemoryTree`], with the position of the next entry to list.
pub struct InMemoryDirCursor {
    dir: &'static Inode,
    position: AtomicUsize,
}

impl Inode {
    fn child(&self, name: &[u8]) -> io::Result<&Self> {
        let child = self.children.as_ref().and_then(|children| children.get(name));
        child.ok_or(io::ErrorKind::NotFound.into())
    }

    fn load(
        disk: &DiskTree,
        base: Option<&<DiskTree as FileTree>::Dir>,
        name: &[u8],
        start: &StartDir,
    ) -> io::Result<Self> {
        let (kind, attributes) = disk.stat(base, &CString::new(name)?, AttributeMask::ALL)?;
        let mut inode = Self { kind, attributes, children: None };
        if kind == EntryKind::Dir {
            if attributes.device != start.device {
                return Err(io::ErrorKind::CrossesDevices.into());
            }
            let dir = disk.open(base, name)?;
            let mut listing = DirListing::default();
            while disk.read(&dir, start, &mut listing)? == ReadDirStatus::More {}
            // Sort the names, so that runs are repeatable. The disk's order depends on whatever
            // else was being written to it.
            let names = listing.items().iter().map(|item| listing.name(item)).sorted();
            let child =
                |name: &[u8]| Some((name.into(), Self::load(disk, Some(&dir), name, start).ok()?));
            inode.children = Some(Box::new(names.filter_map(child).collect()));
        }
        Ok(inode)
    }
}

impl InMemoryTree {
    /// Copies everything that can be read beneath `start`. The copy stays in memory until the
    /// process ends.
    pub fn load(start: &StartDir) -> io::Result<Self> {
        let top = Inode::load(&DiskTree::new(), None, &start.real_path, start)?;
        Ok(Self(Box::leak(Box::new(top))))
    }

    /// Returns the top of the tree as the only start path of a query.
    pub fn to_located_paths(&self) -> LocatedStartDirs {
        let start = StartDir {
            kind: self.0.kind,
            device: self.0.attributes.device,
            ..StartDir::without_mounts(ROOT_PATH)
        };
        LocatedStartDirs { start_dirs: vec![Arc::new(start)], ..LocatedStartDirs::default() }
    }

    fn find(&self, base: Option<&InMemoryDirCursor>, name: &[u8]) -> io::Result<&'static Inode> {
        match base {
            Some(base) => base.dir.child(name),
            None => path::components(name).skip(1).try_fold(self.0, Inode::child),
        }
    }
}

impl FileTree for InMemoryTree {
    type Dir = InMemoryDirCursor;

    fn open(&self, base: Option<&InMemoryDirCursor>, path: &[u8]) -> io::Result<InMemoryDirCursor> {
        Ok(InMemoryDirCursor { dir: self.find(base, path)?, position: AtomicUsize::new(0) })
    }

    fn read(
        &self,
        dir: &InMemoryDirCursor,
        _: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        let children = dir.dir.children.as_ref().ok_or(io::ErrorKind::NotADirectory)?;
        let from = dir.position.fetch_add(NAMES_PER_READ, Relaxed).min(children.len());
        for (position, (name, inode)) in (from as u64..).zip(&children[from..]).take(NAMES_PER_READ)
        {
            listing.push(name, position, Some(inode.kind));
        }
        Ok(if from + NAMES_PER_READ < children.len() {
            ReadDirStatus::More
        } else {
            ReadDirStatus::Done
        })
    }

    fn stat(
        &self,
        base: Option<&InMemoryDirCursor>,
        name: &CStr,
        _: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        self.find(base, name.to_bytes()).map(|inode| (inode.kind, inode.attributes))
    }
}
