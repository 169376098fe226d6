//! A machine's disks in memory, which forget at a crash what was not synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::{DiskSpace, OpenFile, StoreFileSystem};

/// Bytes, and their offset.
type UnsyncedWrite = (usize, Vec<u8>);
/// A directory has no content.
type Namespace = BTreeMap<PathBuf, Option<Arc<Vec<u8>>>>;

/// A file that has been opened to be written in place.
struct Inode {
    /// What it held when it was first opened. Its names point to this, and so identify it.
    original: Arc<Vec<u8>>,
    current: Vec<u8>,
    synced: Vec<u8>,
    unsynced_writes: Vec<UnsyncedWrite>,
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
pub enum DiskFault {
    Full,
    Failing,
    Unmounted,
}

pub struct SimulatedMachine {
    /// It changes at each crash.
    pub boot_count: u32,
    /// How many more calls succeed before the power fails.
    pub writes_until_power_cut: Option<u32>,
    pub faults: BTreeMap<PathBuf, DiskFault>,
    /// The bytes that each file system says are free.
    pub free_bytes: u64,
    names: Namespace,
    synced_names: Namespace,
    inodes: Vec<Inode>,
    rng: SmallRng,
}

impl SimulatedMachine {
    pub fn new(seed: u64, dirs: &[&str]) -> Self {
        let names: Namespace = dirs.iter().map(|dir| (dir.into(), None)).collect();
        let (run, fuse, faults, inodes) = Default::default();
        Self {
            boot_count: run,
            writes_until_power_cut: fuse,
            faults,
            free_bytes: 1 << 39,
            synced_names: names.clone(),
            names,
            inodes,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// Any part of what was not synced may have reached the disk.
    pub fn crash(&mut self) {
        (self.boot_count, self.writes_until_power_cut) = (self.boot_count + 1, None);
        self.synced_names.retain(|name, _| self.names.contains_key(name) || self.rng.random());
        self.synced_names
            .extend(self.names.clone().into_iter().filter(|_| self.rng.random_bool(0.3)));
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
            inode.unsynced_writes.retain(|_| self.rng.random());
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

    pub fn block_count(&self) -> usize {
        self.block_names().len()
    }
}

/// The disks as one run of the node has them. After a crash, all its calls fail.
#[derive(Clone)]
pub struct SimulatedFileSystem(pub Arc<Mutex<SimulatedMachine>>, pub u32);

impl std::fmt::Debug for SimulatedFileSystem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.1.fmt(f)
    }
}

impl SimulatedFileSystem {
    pub fn is_alive(&self) -> bool {
        self.0.lock().boot_count == self.1
    }

    fn begin_operation(
        &self,
        path: &Path,
        is_change: bool,
    ) -> io::Result<MutexGuard<'_, SimulatedMachine>> {
        let mut machine = self.0.lock();
        if machine.boot_count == self.1 && is_change {
            match machine.writes_until_power_cut {
                Some(0) => machine.crash(),
                fuse => machine.writes_until_power_cut = fuse.map(|left| left - 1),
            }
        }
        match machine
            .faults
            .iter()
            .find(|(disk, _)| path.starts_with(disk))
            .map(|(_, fault)| *fault)
        {
            _ if machine.boot_count != self.1 => Err(io::Error::other("the power has failed")),
            Some(DiskFault::Failing) => Err(io::Error::other("an input/output error")),
            Some(DiskFault::Unmounted) => Err(ErrorKind::NotFound.into()),
            _ => Ok(machine),
        }
    }

    fn create(&self, path: &Path, content: Option<Vec<u8>>) -> io::Result<()> {
        let mut machine = self.begin_operation(path, true)?;
        path.parent().and_then(|dir| machine.names.get(dir)).ok_or(ErrorKind::NotFound)?;
        if content.is_some() && machine.faults.keys().any(|disk| path.starts_with(disk)) {
            return Err(ErrorKind::StorageFull.into());
        }
        machine.names.insert(path.into(), content.map(Arc::new));
        Ok(())
    }
}

fn children_of<'a>(
    names: &'a Namespace,
    dir: &'a Path,
) -> impl Iterator<Item = (&'a PathBuf, &'a Option<Arc<Vec<u8>>>)> {
    let beneath =
        names.range(dir.to_path_buf()..).take_while(move |(name, _)| name.starts_with(dir));
    beneath.filter(move |(name, _)| name.parent() == Some(dir))
}

impl StoreFileSystem for SimulatedFileSystem {
    fn read(&self, file: &Path, last: Option<usize>) -> io::Result<Vec<u8>> {
        let machine = self.begin_operation(file, false)?;
        let bytes = machine.content(file).ok_or(ErrorKind::NotFound)?;
        Ok(bytes[last.map_or(0, |last| bytes.len().saturating_sub(last))..].to_vec())
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        self.create(file, Some(parts.concat()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.begin_operation(from, true)?;
        to.parent().and_then(|dir| machine.names.get(dir)).ok_or(ErrorKind::NotFound)?;
        let content = machine.names.remove(from).ok_or(ErrorKind::NotFound)?;
        machine.names.insert(to.into(), content);
        Ok(())
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        Ok(self
            .begin_operation(file, true)?
            .names
            .remove(file)
            .map(drop)
            .ok_or(ErrorKind::NotFound)?)
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        self.create(dir, None)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let SimulatedMachine { names, synced_names, .. } = &mut *self.begin_operation(dir, true)?;
        let old: Vec<_> = children_of(synced_names, dir).map(|(name, _)| name.clone()).collect();
        old.iter().for_each(|name| drop(synced_names.remove(name)));
        synced_names
            .extend(children_of(names, dir).map(|(name, content)| (name.clone(), content.clone())));
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let machine = self.begin_operation(dir, false)?;
        Ok(children_of(&machine.names, dir)
            .filter_map(|(name, _)| Some(name.file_name()?.to_str()?.into()))
            .collect())
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        self.begin_operation(dir, false)
            .map(|machine| DiskSpace { total_bytes: 1 << 40, free_bytes: machine.free_bytes })
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        let original = self.begin_operation(file, false)?.names.get(file).cloned().flatten();
        Ok(Arc::new(SimulatedFile {
            run: self.clone(),
            original: original.ok_or(ErrorKind::NotFound)?,
        }))
    }
}

struct SimulatedFile {
    run: SimulatedFileSystem,
    original: Arc<Vec<u8>>,
}

impl SimulatedFile {
    fn with_inode<T>(&self, is_change: bool, work: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        Ok(work(self.run.begin_operation(Path::new(""), is_change)?.inode(&self.original)))
    }
}

impl OpenFile for SimulatedFile {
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
        let named = self.run.begin_operation(path, false)?.names.get(path).cloned().flatten();
        Ok(named.is_some_and(|named| Arc::ptr_eq(&named, &self.original)))
    }
}
