//! An in-memory file system for the store's simulator. At a simulated power cut it loses a random
//! part of whatever was not synced, and its disks can be made to fill up, fail or disappear.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::{DiskSpace, OpenFile, StoreFileSystem};

/// The probability that a name which was created, but never synced, survives a power cut.
const UNSYNCED_NAME_SURVIVAL_RATE: f64 = 0.3;

/// The content that a file was created with. The address of the allocation identifies the file.
type InitialContent = Arc<Vec<u8>>;
/// Every path on a machine. The value is `None` for a directory.
type Namespace = BTreeMap<PathBuf, Option<InitialContent>>;

/// A write to an open file that a power cut may lose.
struct UnsyncedWrite {
    offset: usize,
    bytes: Vec<u8>,
}

/// A file that has been opened to be written in place.
struct Inode {
    /// The content that the file's names point to, by which this inode is found.
    initial: InitialContent,
    /// The content that reads return.
    current: Vec<u8>,
    /// The content that survives any power cut.
    synced: Vec<u8>,
    unsynced_writes: Vec<UnsyncedWrite>,
}

impl Inode {
    fn sync(&mut self) {
        let length = self.current.len();
        self.synced.resize(length, 0);
        for UnsyncedWrite { offset, bytes } in self.unsynced_writes.drain(..) {
            let end = offset + bytes.len();
            if end <= length {
                self.synced[offset..end].copy_from_slice(&bytes);
            }
        }
    }
}

/// What is wrong with a simulated disk.
#[derive(Clone, Copy, PartialEq)]
pub enum DiskFault {
    /// No file can be created on the disk.
    Full,
    /// Every operation on the disk fails with an I/O error.
    Failing,
    /// Every path on the disk seems not to exist.
    Unmounted,
}

/// The disks of one simulated machine, which outlast the crashes of its node.
pub struct SimulatedMachine {
    /// The number of times that the machine has crashed.
    pub boot_count: u32,
    /// How many more operations that change a disk succeed before the power fails.
    pub writes_until_power_cut: Option<u32>,
    /// The fault of each disk that has one, by the disk's mount point.
    pub faults: BTreeMap<PathBuf, DiskFault>,
    /// The free space that each of the machine's file systems reports.
    pub free_bytes: u64,
    names: Namespace,
    synced_names: Namespace,
    inodes: Vec<Inode>,
    rng: SmallRng,
}

impl SimulatedMachine {
    /// Creates a machine that has only these empty directories.
    pub fn new(seed: u64, dirs: &[&str]) -> Self {
        let names: Namespace = dirs.iter().map(|dir| (dir.into(), None)).collect();
        Self {
            boot_count: 0,
            writes_until_power_cut: None,
            faults: BTreeMap::new(),
            free_bytes: 1 << 39,
            synced_names: names.clone(),
            names,
            inodes: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// Cuts the power. Each change that was not synced may or may not have reached the disk.
    pub fn crash(&mut self) {
        self.boot_count += 1;
        self.writes_until_power_cut = None;
        self.synced_names.retain(|name, _| self.names.contains_key(name) || self.rng.random());
        for (name, content) in std::mem::take(&mut self.names) {
            if self.rng.random_bool(UNSYNCED_NAME_SURVIVAL_RATE) {
                self.synced_names.insert(name, content);
            }
        }
        // A name is lost if its directory is. Directories sort before what they contain.
        for (name, content) in &self.synced_names {
            let exists = |dir: &Path| dir == Path::new("/") || self.names.contains_key(dir);
            if name.parent().is_some_and(exists) {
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

    /// Returns the inode of a file, which is created when the file is first used in place.
    fn inode(&mut self, initial: &InitialContent) -> &mut Inode {
        // Inodes that no name and no open file refers to are dropped.
        self.inodes.retain(|inode| Arc::strong_count(&inode.initial) > 1);
        let known = self.inodes.iter().position(|inode| Arc::ptr_eq(&inode.initial, initial));
        let position = known.unwrap_or(self.inodes.len());
        if known.is_none() {
            self.inodes.push(Inode {
                initial: initial.clone(),
                current: initial.to_vec(),
                synced: initial.to_vec(),
                unsynced_writes: Vec::new(),
            });
        }
        &mut self.inodes[position]
    }

    /// Returns the bytes of a file as a read would give them, whatever fault its disk has.
    pub fn content(&self, file: &Path) -> Option<&[u8]> {
        let initial = self.names.get(file)?.as_ref()?;
        let inode = self.inodes.iter().find(|inode| Arc::ptr_eq(&inode.initial, initial));
        Some(inode.map_or(initial, |inode| &inode.current))
    }

    /// Flips one bit of a file, both on the disk and in the cache. The file must have that bit.
    pub fn flip_bit(&mut self, file: &Path, bit: usize) {
        let initial = self.names[file].clone().expect("the path is a file");
        let inode = self.inode(&initial);
        let mask = 1 << (bit % 8);
        inode.current[bit / 8] ^= mask;
        if let Some(byte) = inode.synced.get_mut(bit / 8) {
            *byte ^= mask;
        }
    }

    /// Returns the names of all block files, even on disks that are failing or unmounted. Only the
    /// name of a block is longer than the 32 hex digits of an upload's id.
    pub fn block_names(&self) -> Vec<String> {
        let names = self.names.keys().filter_map(|path| path.file_name()?.to_str());
        names.filter(|name| name.len() > 32).map(String::from).collect()
    }

    pub fn block_count(&self) -> usize {
        self.block_names().len()
    }

    fn fault_at(&self, path: &Path) -> Option<DiskFault> {
        let (_, fault) = self.faults.iter().find(|(disk, _)| path.starts_with(disk))?;
        Some(*fault)
    }

    fn check_parent_exists(&self, path: &Path) -> io::Result<()> {
        let exists = path.parent().is_some_and(|dir| self.names.contains_key(dir));
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }
}

/// A machine's disks as its node sees them during one boot, whose number is the second field. After
/// the machine crashes, every operation through this value fails.
#[derive(Clone)]
pub struct SimulatedFileSystem(pub Arc<Mutex<SimulatedMachine>>, pub u32);

/// Whether an operation changes a disk, and so counts towards a scheduled power cut.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

impl SimulatedFileSystem {
    /// Returns the machine's disks as they are seen during its current boot.
    pub fn for_current_boot(machine: &Arc<Mutex<SimulatedMachine>>) -> Self {
        Self(machine.clone(), machine.lock().boot_count)
    }

    /// Returns whether the machine has not crashed since this value was made.
    pub fn is_alive(&self) -> bool {
        self.0.lock().boot_count == self.1
    }

    /// Locks the machine for one operation, after cutting the power or injecting a disk fault if
    /// one is due.
    fn begin_operation(
        &self,
        path: &Path,
        access: Access,
    ) -> io::Result<MutexGuard<'_, SimulatedMachine>> {
        let Self(machine, boot) = self;
        let mut machine = machine.lock();
        if machine.boot_count == *boot && access == Access::Write {
            match &mut machine.writes_until_power_cut {
                Some(0) => machine.crash(),
                Some(writes_left) => *writes_left -= 1,
                None => {}
            }
        }
        if machine.boot_count != *boot {
            return Err(io::Error::other("the power has failed"));
        }
        match machine.fault_at(path) {
            Some(DiskFault::Failing) => Err(io::Error::other("an input/output error")),
            Some(DiskFault::Unmounted) => Err(ErrorKind::NotFound.into()),
            Some(DiskFault::Full) | None => Ok(machine),
        }
    }

    /// Creates a file with this content, or a directory if there is none.
    fn create(&self, path: &Path, content: Option<Vec<u8>>) -> io::Result<()> {
        let mut machine = self.begin_operation(path, Access::Write)?;
        machine.check_parent_exists(path)?;
        if content.is_some() && machine.fault_at(path) == Some(DiskFault::Full) {
            return Err(ErrorKind::StorageFull.into());
        }
        machine.names.insert(path.into(), content.map(Arc::new));
        Ok(())
    }

    fn look_up_file(&self, path: &Path) -> io::Result<Option<InitialContent>> {
        let machine = self.begin_operation(path, Access::Read)?;
        Ok(machine.names.get(path).cloned().flatten())
    }
}

fn children_of<'a>(names: &'a Namespace, dir: &'a Path) -> impl Iterator<Item = &'a PathBuf> {
    let from_dir = names.range(dir.to_path_buf()..).map(|(name, _)| name);
    let beneath = from_dir.take_while(move |name| name.starts_with(dir));
    beneath.filter(move |name| name.parent() == Some(dir))
}

impl StoreFileSystem for SimulatedFileSystem {
    fn read(&self, file: &Path, tail_bytes: Option<usize>) -> io::Result<Vec<u8>> {
        let machine = self.begin_operation(file, Access::Read)?;
        let bytes = machine.content(file).ok_or(ErrorKind::NotFound)?;
        let start = tail_bytes.map_or(0, |count| bytes.len().saturating_sub(count));
        Ok(bytes[start..].to_vec())
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        self.create(file, Some(parts.concat()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.begin_operation(from, Access::Write)?;
        machine.check_parent_exists(to)?;
        let content = machine.names.remove(from).ok_or(ErrorKind::NotFound)?;
        machine.names.insert(to.into(), content);
        Ok(())
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        let mut machine = self.begin_operation(file, Access::Write)?;
        machine.names.remove(file).ok_or(ErrorKind::NotFound)?;
        Ok(())
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        self.create(dir, None)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut machine = self.begin_operation(dir, Access::Write)?;
        let SimulatedMachine { names, synced_names, .. } = &mut *machine;
        let old_children: Vec<_> = children_of(synced_names, dir).cloned().collect();
        for name in old_children {
            synced_names.remove(&name);
        }
        for name in children_of(names, dir) {
            synced_names.insert(name.clone(), names[name].clone());
        }
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let machine = self.begin_operation(dir, Access::Read)?;
        let names = children_of(&machine.names, dir).filter_map(|path| path.file_name()?.to_str());
        Ok(names.map(String::from).collect())
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        let machine = self.begin_operation(dir, Access::Read)?;
        Ok(DiskSpace { total_bytes: 1 << 40, free_bytes: machine.free_bytes })
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        let initial = self.look_up_file(file)?.ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(SimulatedFile { file_system: self.clone(), initial }))
    }
}

/// An open file on a simulated machine. Disk faults do not affect it, but a power cut does.
struct SimulatedFile {
    file_system: SimulatedFileSystem,
    initial: InitialContent,
}

impl SimulatedFile {
    fn with_inode<T>(&self, access: Access, work: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        let mut machine = self.file_system.begin_operation(Path::new(""), access)?;
        Ok(work(machine.inode(&self.initial)))
    }
}

impl OpenFile for SimulatedFile {
    fn length(&self) -> io::Result<u64> {
        self.with_inode(Access::Read, |inode| inode.current.len() as u64)
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.with_inode(Access::Read, |inode| {
            let bytes = inode.current.get(offset as usize..offset as usize + out.len());
            out.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })?
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let offset = offset as usize;
        self.with_inode(Access::Write, |inode| {
            inode.current[offset..][..bytes.len()].copy_from_slice(bytes);
            inode.unsynced_writes.push(UnsyncedWrite { offset, bytes: bytes.into() });
        })
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.with_inode(Access::Write, |inode| {
            // Copying a zeroed vector is much faster than `resize` in an unoptimised build.
            let missing = (length as usize).saturating_sub(inode.current.len());
            inode.current.truncate(length as usize);
            inode.current.extend_from_slice(&vec![0; missing]);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with_inode(Access::Write, Inode::sync)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        let named = self.file_system.look_up_file(path)?;
        Ok(named.is_some_and(|named| Arc::ptr_eq(&named, &self.initial)))
    }
}
