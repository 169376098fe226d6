//! A machine's disks in memory, which forget at a crash what was not synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::{Medium, OpenFile};

/// Bytes, and their offset.
type Patch = (usize, Vec<u8>);
/// A directory has no content.
type Names = BTreeMap<PathBuf, Option<Arc<Vec<u8>>>>;

/// A file that has been opened to be written in place.
struct Inode {
    /// What it held when it was first opened. Its names point to this, and so identify it.
    original: Arc<Vec<u8>>,
    current: Vec<u8>,
    synced: Vec<u8>,
    unsynced_writes: Vec<Patch>,
}

impl Inode {
    fn sync(&mut self) {
        let length = self.current.len();
        self.synced.resize(length, 0);
        for (at, bytes) in self.unsynced_writes.drain(..) {
            if at + bytes.len() <= length {
                self.synced[at..at + bytes.len()].copy_from_slice(&bytes);
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    Full,
    Failing,
    Unmounted,
}

pub struct Machine {
    /// It changes at each crash.
    pub run: u32,
    /// How many more calls succeed before the power fails.
    pub fuse: Option<u32>,
    pub faults: BTreeMap<PathBuf, Fault>,
    /// The bytes that each file system says are free.
    pub free: u64,
    names: Names,
    synced_names: Names,
    inodes: Vec<Inode>,
    chance: SmallRng,
}

impl Machine {
    pub fn new(seed: u64, dirs: &[&str]) -> Self {
        let names: Names = dirs.iter().map(|dir| (dir.into(), None)).collect();
        let (run, fuse, faults, inodes) = Default::default();
        Self {
            run,
            fuse,
            faults,
            free: 1 << 39,
            synced_names: names.clone(),
            names,
            inodes,
            chance: SmallRng::seed_from_u64(seed),
        }
    }

    /// Any part of what was not synced may have reached the disk.
    pub fn crash(&mut self) {
        (self.run, self.fuse) = (self.run + 1, None);
        self.synced_names.retain(|name, _| self.names.contains_key(name) || self.chance.random());
        self.synced_names
            .extend(self.names.clone().into_iter().filter(|_| self.chance.random_bool(0.3)));
        self.names.clear();
        for (name, content) in &self.synced_names {
            if name
                .parent()
                .is_some_and(|dir| dir == Path::new("/") || self.names.contains_key(dir))
            {
                self.names.insert(name.clone(), content.clone());
            }
        }
        self.synced_names = self.names.clone();
        for inode in &mut self.inodes {
            inode.unsynced_writes.retain(|_| self.chance.random());
            inode.sync();
            inode.current = inode.synced.clone();
        }
    }

    fn inode(&mut self, original: &Arc<Vec<u8>>) -> &mut Inode {
        self.inodes.retain(|inode| Arc::strong_count(&inode.original) > 1);
        let known = self.inodes.iter().position(|inode| Arc::ptr_eq(&inode.original, original));
        let at = known.unwrap_or_else(|| {
            self.inodes.push(Inode {
                original: original.clone(),
                current: original.to_vec(),
                synced: original.to_vec(),
                unsynced_writes: Vec::new(),
            });
            self.inodes.len() - 1
        });
        &mut self.inodes[at]
    }

    /// Returns the bytes of a file, as a read would give them.
    pub fn content(&self, file: &Path) -> Option<&[u8]> {
        let original = self.names.get(file)?.as_ref()?;
        let inode = self.inodes.iter().find(|inode| Arc::ptr_eq(&inode.original, original));
        Some(inode.map_or(original, |inode| &inode.current))
    }

    /// Flips one bit of a file, on the disk and in the cache. The file must have that bit.
    pub fn flip_bit(&mut self, file: &Path, bit: usize) {
        let original = self.names[file].clone().expect("it is a file");
        let inode = self.inode(&original);
        let mask = 1 << (bit % 8);
        inode.current[bit / 8] ^= mask;
        if let Some(byte) = inode.synced.get_mut(bit / 8) {
            *byte ^= mask;
        }
    }

    /// Looks in every directory, even on disks that are failing or unmounted.
    pub fn block_names(&self) -> Vec<String> {
        let names = self.names.keys().filter_map(|path| path.file_name()?.to_str());
        names.filter(|name| name.len() > 32).map(String::from).collect()
    }

    pub fn blocks(&self) -> usize {
        self.block_names().len()
    }
}

/// The disks as one run of the node has them. After a crash, all its calls fail.
#[derive(Clone)]
pub struct Run(pub Arc<Mutex<Machine>>, pub u32);

impl std::fmt::Debug for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.1.fmt(f)
    }
}

impl Run {
    pub fn is_alive(&self) -> bool {
        self.0.lock().run == self.1
    }

    fn enter(&self, path: &Path, is_change: bool) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.0.lock();
        if machine.run == self.1 && is_change {
            match machine.fuse {
                Some(0) => machine.crash(),
                fuse => machine.fuse = fuse.map(|left| left - 1),
            }
        }
        match machine
            .faults
            .iter()
            .find(|(disk, _)| path.starts_with(disk))
            .map(|(_, fault)| *fault)
        {
            _ if machine.run != self.1 => Err(io::Error::other("the power has failed")),
            Some(Fault::Failing) => Err(io::Error::other("an input/output error")),
            Some(Fault::Unmounted) => Err(ErrorKind::NotFound.into()),
            _ => Ok(machine),
        }
    }

    fn create(&self, path: &Path, content: Option<Vec<u8>>) -> io::Result<()> {
        let mut machine = self.enter(path, true)?;
        path.parent().and_then(|dir| machine.names.get(dir)).ok_or(ErrorKind::NotFound)?;
        if content.is_some() && machine.faults.keys().any(|disk| path.starts_with(disk)) {
            return Err(ErrorKind::StorageFull.into());
        }
        machine.names.insert(path.into(), content.map(Arc::new));
        Ok(())
    }
}

fn within<'a>(
    names: &'a Names,
    dir: &'a Path,
) -> impl Iterator<Item = (&'a PathBuf, &'a Option<Arc<Vec<u8>>>)> {
    let beneath =
        names.range(dir.to_path_buf()..).take_while(move |(name, _)| name.starts_with(dir));
    beneath.filter(move |(name, _)| name.parent() == Some(dir))
}

impl Medium for Run {
    fn read(&self, file: &Path, last: Option<usize>) -> io::Result<Vec<u8>> {
        let machine = self.enter(file, false)?;
        let bytes = machine.content(file).ok_or(ErrorKind::NotFound)?;
        Ok(bytes[last.map_or(0, |last| bytes.len().saturating_sub(last))..].to_vec())
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        self.create(file, Some(parts.concat()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.enter(from, true)?;
        to.parent().and_then(|dir| machine.names.get(dir)).ok_or(ErrorKind::NotFound)?;
        let content = machine.names.remove(from).ok_or(ErrorKind::NotFound)?;
        machine.names.insert(to.into(), content);
        Ok(())
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        Ok(self.enter(file, true)?.names.remove(file).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        self.create(dir, None)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let Machine { names, synced_names, .. } = &mut *self.enter(dir, true)?;
        let old: Vec<_> = within(synced_names, dir).map(|(name, _)| name.clone()).collect();
        old.iter().for_each(|name| drop(synced_names.remove(name)));
        synced_names
            .extend(within(names, dir).map(|(name, content)| (name.clone(), content.clone())));
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let machine = self.enter(dir, false)?;
        Ok(within(&machine.names, dir)
            .filter_map(|(name, _)| Some(name.file_name()?.to_str()?.into()))
            .collect())
    }

    fn space(&self, dir: &Path) -> io::Result<(u64, u64)> {
        self.enter(dir, false).map(|machine| (1 << 40, machine.free))
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        let original = self.enter(file, false)?.names.get(file).cloned().flatten();
        Ok(Arc::new(Handle { run: self.clone(), original: original.ok_or(ErrorKind::NotFound)? }))
    }
}

struct Handle {
    run: Run,
    original: Arc<Vec<u8>>,
}

impl Handle {
    fn with_inode<T>(&self, is_change: bool, work: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        Ok(work(self.run.enter(Path::new(""), is_change)?.inode(&self.original)))
    }
}

impl OpenFile for Handle {
    fn length(&self) -> io::Result<u64> {
        self.with_inode(false, |inode| inode.current.len() as u64)
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.with_inode(false, |inode| {
            let bytes = inode.current.get(offset as usize..offset as usize + out.len());
            out.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })?
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.with_inode(true, |inode| {
            inode.current[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            inode.unsynced_writes.push((offset as usize, bytes.into()));
        })
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.with_inode(true, |inode| {
            let missing = (length as usize).saturating_sub(inode.current.len());
            inode.current.truncate(length as usize);
            inode.current.extend_from_slice(&vec![0; missing]);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with_inode(true, Inode::sync)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        let named = self.run.enter(path, false)?.names.get(path).cloned().flatten();
        Ok(named.is_some_and(|named| Arc::ptr_eq(&named, &self.original)))
    }
}
