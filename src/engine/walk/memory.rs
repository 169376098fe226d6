//! A tree in memory, which can be sampled thousands of times in the time of a few walks.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indexmap::IndexMap;
use itertools::Itertools;

use super::{Disk, Listing, Located, Progress, Start, Tree};
use crate::base::path;
use crate::query::{Attributes, Fields, Kind};

/// What the tree's top is called.
const TOP: &[u8] = b"/top";
/// About as many names as the kernel gives in one call.
const BATCH: usize = 1000;

type Children = IndexMap<Box<[u8]>, Inode, foldhash::fast::RandomState>;

struct Inode {
    kind: Kind,
    attributes: Attributes,
    children: Option<Box<Children>>,
}

/// The top, which holds all else.
#[derive(Clone)]
pub struct Memory(&'static Inode);

pub struct Cursor {
    dir: &'static Inode,
    position: AtomicUsize,
}

impl Inode {
    fn child(&self, name: &[u8]) -> io::Result<&Self> {
        self.children.as_ref().and_then(|all| all.get(name)).ok_or(io::ErrorKind::NotFound.into())
    }

    fn load(
        disk: &Disk,
        base: Option<&<Disk as Tree>::Dir>,
        name: &[u8],
        start: &Start,
    ) -> io::Result<Self> {
        let (kind, attributes) = disk.stat(base, &CString::new(name)?, Fields::ALL)?;
        let mut inode = Self { kind, attributes, children: None };
        if kind == Kind::Dir {
            if attributes.device != start.device {
                return Err(io::ErrorKind::CrossesDevices.into());
            }
            let (dir, mut listing) = (disk.open(base, name)?, Listing::default());
            while disk.read(&dir, start, &mut listing)? == Progress::More {}
            // Not in the disk's order, which changes with whatever else was being written to it.
            let names = listing.items().iter().map(|item| listing.name(item)).sorted();
            let child =
                |name: &[u8]| Some((name.into(), Self::load(disk, Some(&dir), name, start).ok()?));
            inode.children = Some(Box::new(names.filter_map(child).collect()));
        }
        Ok(inode)
    }
}

impl Memory {
    /// Copies what can be read beneath `start`. It stays in memory until the process ends.
    pub fn load(start: &Start) -> io::Result<Self> {
        Ok(Self(Box::leak(Box::new(Inode::load(&Disk::new(), None, &start.real, start)?))))
    }

    pub fn located(&self) -> Located {
        let start =
            Start { kind: self.0.kind, device: self.0.attributes.device, ..Start::plain(TOP) };
        Located { starts: vec![Arc::new(start)], ..Located::default() }
    }

    fn find(&self, base: Option<&Cursor>, name: &[u8]) -> io::Result<&'static Inode> {
        match base {
            Some(base) => base.dir.child(name),
            None => path::components(name).skip(1).try_fold(self.0, Inode::child),
        }
    }
}

impl Tree for Memory {
    type Dir = Cursor;

    fn open(&self, base: Option<&Cursor>, path: &[u8]) -> io::Result<Cursor> {
        Ok(Cursor { dir: self.find(base, path)?, position: AtomicUsize::new(0) })
    }

    fn read(&self, dir: &Cursor, _: &Start, listing: &mut Listing) -> io::Result<Progress> {
        let children = dir.dir.children.as_ref().ok_or(io::ErrorKind::NotADirectory)?;
        let from = dir.position.fetch_add(BATCH, Relaxed).min(children.len());
        for (position, (name, inode)) in (from as u64..).zip(&children[from..]).take(BATCH) {
            listing.push(name, position, Some(inode.kind));
        }
        Ok(if from + BATCH < children.len() { Progress::More } else { Progress::Done })
    }

    fn stat(
        &self,
        base: Option<&Cursor>,
        name: &CStr,
        _: Fields,
    ) -> io::Result<(Kind, Attributes)> {
        self.find(base, name.to_bytes()).map(|inode| (inode.kind, inode.attributes))
    }
}
