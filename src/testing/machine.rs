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
type FileIdentityAndInitialContent = Arc<Vec<u8>>;
/// Every path on a machine. The value is `None` for a directory.
type ContentByPath = BTreeMap<PathBuf, Option<FileIdentityAndInitialContent>>;

/// A write to an open file that a power cut may lose.
struct UnsyncedWrite {
    offset: usize,
    bytes: Vec<u8>,
}

/// A file that has been opened to be written in place.
struct Inode {
    /// The content that the file's names point to, by which this inode is found.
    initial_content: FileIdentityAndInitialContent,
    /// The content that reads return.
    current_content: Vec<u8>,
    /// The content that survives any power cut.
    synced_content: Vec<u8>,
    unsynced_writes: Vec<UnsyncedWrite>,
}

impl Inode {
    fn sync(&mut self) {
        let length = self.current_content.len();
        self.synced_content.resize(length, 0);
        for UnsyncedWrite { offset, bytes } in self.unsynced_writes.drain(..) {
            let end = offset + bytes.len();
            if end <= length {
                self.synced_content[offset..end].copy_from_slice(&bytes);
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
    pub crash_count: u32,
    /// How many more operations that change a disk succeed before the power fails.
    pub writes_until_power_cut: Option<u32>,
    /// The fault of each disk that has one, by the disk's mount point.
    pub faults_by_mount_point: BTreeMap<PathBuf, DiskFault>,
    /// The free space that each of the machine's file systems reports.
    pub free_bytes: u64,
    current_namespace: ContentByPath,
    synced_namespace: ContentByPath,
    inodes: Vec<Inode>,
    rng: SmallRng,
}

impl SimulatedMachine {
    /// Creates a machine that has only these empty directories.
    pub fn new(seed: u64, dirs: &[&str]) -> Self {
        let names: ContentByPath = dirs.iter().map(|dir| (dir.into(), None)).collect();
        Self {
            crash_count: 0,
            writes_until_power_cut: None,
            faults_by_mount_point: BTreeMap::new(),
            free_bytes: 1 << 39,
            synced_namespace: names.clone(),
            current_namespace: names,
            inodes: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// Cuts the power. Each change that was not synced may or may not have reached the disk.
    pub fn crash(&mut self) {
        self.crash_count += 1;
        self.writes_until_power_cut = None;
        self.synced_namespace
            .retain(|name, _| self.current_namespace.contains_key(name) || self.rng.random());
        for (name, content) in std::mem::take(&mut self.current_namespace) {
            if self.rng.random_bool(UNSYNCED_NAME_SURVIVAL_RATE) {
                self.synced_namespace.insert(name, content);
            }
        }
        // A name is lost if its directory is. Directories sort before what they contain.
        for (name, content) in &self.synced_namespace {
            let exists =
                |dir: &Path| dir == Path::new("/") || self.current_namespace.contains_key(dir);
            if name.parent().is_some_and(exists) {
                self.current_namespace.insert(name.clone(), content.clone());
            }
        }
        self.synced_namespace = self.current_namespace.clone();
        for inode in &mut self.inodes {
            inode.unsynced_writes.retain(|_| self.rng.random());
            inode.sync();
            inode.current_content = inode.synced_content.clone();
        }
    }

    /// Returns the inode of a file, which is created when the file is first used in place.
    fn get_or_create_inode(&mut self, initial: &FileIdentityAndInitialContent) -> &mut Inode {
        // Inodes that no name and no open file refers to are dropped.
        self.inodes.retain(|inode| Arc::strong_count(&inode.initial_content) > 1);
        let known =
            self.inodes.iter().position(|inode| Arc::ptr_eq(&inode.initial_content, initial));
        let position = known.unwrap_or(self.inodes.len());
        if known.is_none() {
            self.inodes.push(Inode {
                initial_content: initial.clone(),
                current_content: initial.to_vec(),
                synced_content: initial.to_vec(),
                unsynced_writes: Vec::new(),
            });
        }
        &mut self.inodes[position]
    }

    /// Returns the bytes of a file as a read would give them, whatever fault its disk has.
    pub fn file_content_ignoring_faults(&self, file: &Path) -> Option<&[u8]> {
        let initial = self.current_namespace.get(file)?.as_ref()?;
        let inode = self.inodes.iter().find(|inode| Arc::ptr_eq(&inode.initial_content, initial));
        Some(inode.map_or(initial, |inode| &inode.current_content))
    }

    /// Flips one bit of a file, both on the disk and in the cache. The file must have that bit.
    pub fn flip_bit(&mut self, file: &Path, bit: usize) {
        let initial = self.current_namespace[file].clone().expect("the path is a file");
        let inode = self.get_or_create_inode(&initial);
        let mask = 1 << (bit % 8);
        inode.current_content[bit / 8] ^= mask;
        if let Some(byte) = inode.synced_content.get_mut(bit / 8) {
            *byte ^= mask;
        }
    }

    /// Returns the names of all block files, even on disks that are failing or unmounted. Only the
    /// name of a block is longer than the 32 hex digits of an upload's id.
    pub fn block_file_names(&self) -> Vec<String> {
        let names = self.current_namespace.keys().filter_map(|path| path.file_name()?.to_str());
        names.filter(|name| name.len() > 32).map(String::from).collect()
    }

    pub fn block_count(&self) -> usize {
        self.block_file_names().len()
    }

    fn fault_at(&self, path: &Path) -> Option<DiskFault> {
        let (_, fault) =
            self.faults_by_mount_point.iter().find(|(disk, _)| path.starts_with(disk))?;
        Some(*fault)
    }

    fn check_parent_exists(&self, path: &Path) -> io::Result<()> {
        let exists = path.parent().is_some_and(|dir| self.current_namespace.contains_key(dir));
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }
}

/// A machine's disks as its node sees them during one boot, whose number is the second field. After
/// the machine crashes, every operation through this value fails.
#[derive(Clone)]
pub struct SimulatedFileSystem(pub Arc<Mutex<SimulatedMachine>>, pub u32);

/// Whether an operation changes a disk, and so counts towards a scheduled power cut.
#[derive(Clone, Copy, PartialEq)]
enum DiskAccessKind {
    Read,
    Write,
}

impl SimulatedFileSystem {
    /// Returns the machine's disks as they are seen during its current boot.
    pub fn for_current_boot(machine: &Arc<Mutex<SimulatedMachine>>) -> Self {
        Self(machine.clone(), machine.lock().crash_count)
    }

    /// Returns whether the machine has not crashed since this value was made.
    pub fn is_from_current_boot(&self) -> bool {
        self.0.lock().crash_count == self.1
    }

    /// Locks the machine for one operation, after cutting the power or injecting a disk fault if
    /// one is due.
    fn lock_and_inject_faults(
        &self,
        path: &Path,
        access: DiskAccessKind,
    ) -> io::Result<MutexGuard<'_, SimulatedMachine>> {
        let Self(machine, boot) = self;
        let mut machine = machine.lock();
        if machine.crash_count == *boot && access == DiskAccessKind::Write {
            match &mut machine.writes_until_power_cut {
                Some(0) => machine.crash(),
                Some(writes_left) => *writes_left -= 1,
                None => {}
            }
        }
        if machine.crash_count != *boot {
            return Err(io::Error::other("the power has failed"));
        }
        match machine.fault_at(path) {
            Some(DiskFault::Failing) => Err(io::Error::other("an input/output error")),
            Some(DiskFault::Unmounted) => Err(ErrorKind::NotFound.into()),
            Some(DiskFault::Full) | None => Ok(machine),
        }
    }

    /// Creates a file with this content, or a directory if there is none.
    fn create_file_or_dir(&self, path: &Path, content: Option<Vec<u8>>) -> io::Result<()> {
        let mut machine = self.lock_and_inject_faults(path, DiskAccessKind::Write)?;
        machine.check_parent_exists(path)?;
        if content.is_some() && machine.fault_at(path) == Some(DiskFault::Full) {
            return Err(ErrorKind::StorageFull.into());
        }
        machine.current_namespace.insert(path.into(), content.map(Arc::new));
        Ok(())
    }

    fn look_up_file(&self, path: &Path) -> io::Result<Option<FileIdentityAndInitialContent>> {
        let machine = self.lock_and_inject_faults(path, DiskAccessKind::Read)?;
        Ok(machine.current_namespace.get(path).cloned().flatten())
    }
}

fn children_of<'a>(names: &'a ContentByPath, dir: &'a Path) -> impl Iterator<Item = &'a PathBuf> {
    let from_dir = names.range(dir.to_path_buf()..).map(|(name, _)| name);
    let beneath = from_dir.take_while(move |name| name.starts_with(dir));
    beneath.filter(move |name| name.parent() == Some(dir))
}

impl StoreFileSystem for SimulatedFileSystem {
    fn read(&self, file: &Path, tail_bytes: Option<usize>) -> io::Result<Vec<u8>> {
        let machine = self.lock_and_inject_faults(file, DiskAccessKind::Read)?;
        let bytes = machine.file_content_ignoring_faults(file).ok_or(ErrorKind::NotFound)?;
        let start = tail_bytes.map_or(0, |count| bytes.len().saturating_sub(count));
        Ok(bytes[start..].to_vec())
    }

    fn write(&self, file: &Path, parts: &[&[u8]]) -> io::Result<()> {
        self.create_file_or_dir(file, Some(parts.concat()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.lock_and_inject_faults(from, DiskAccessKind::Write)?;
        machine.check_parent_exists(to)?;
        let content = machine.current_namespace.remove(from).ok_or(ErrorKind::NotFound)?;
        machine.current_namespace.insert(to.into(), content);
        Ok(())
    }

    fn remove(&self, file: &Path) -> io::Result<()> {
        let mut machine = self.lock_and_inject_faults(file, DiskAccessKind::Write)?;
        machine.current_namespace.remove(file).ok_or(ErrorKind::NotFound)?;
        Ok(())
    }

    fn make_dir(&self, dir: &Path) -> io::Result<()> {
        self.create_file_or_dir(dir, None)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut machine = self.lock_and_inject_faults(dir, DiskAccessKind::Write)?;
        let SimulatedMachine { current_namespace: names, synced_namespace: synced_names, .. } =
            &mut *machine;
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
        let machine = self.lock_and_inject_faults(dir, DiskAccessKind::Read)?;
        let names = children_of(&machine.current_namespace, dir)
            .filter_map(|path| path.file_name()?.to_str());
        Ok(names.map(String::from).collect())
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        let machine = self.lock_and_inject_faults(dir, DiskAccessKind::Read)?;
        Ok(DiskSpace { total_bytes: 1 << 40, free_bytes: machine.free_bytes })
    }

    fn open(&self, file: &Path) -> io::Result<Arc<dyn OpenFile>> {
        let initial = self.look_up_file(file)?.ok_or(ErrorKind::NotFound)?;
        Ok(Arc::new(SimulatedFile { file_system: self.clone(), initial_content: initial }))
    }
}

/// An open file on a simulated machine. Disk faults do not affect it, but a power cut does.
struct SimulatedFile {
    file_system: SimulatedFileSystem,
    initial_content: FileIdentityAndInitialContent,
}

impl SimulatedFile {
    fn with_inode<T>(
        &self,
        access: DiskAccessKind,
        work: impl FnOnce(&mut Inode) -> T,
    ) -> io::Result<T> {
        let mut machine = self.file_system.lock_and_inject_faults(Path::new(""), access)?;
        Ok(work(machine.get_or_create_inode(&self.initial_content)))
    }
}

impl OpenFile for SimulatedFile {
    fn length(&self) -> io::Result<u64> {
        self.with_inode(DiskAccessKind::Read, |inode| inode.current_content.len() as u64)
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.with_inode(DiskAccessKind::Read, |inode| {
            let bytes = inode.current_content.get(offset as usize..offset as usize + out.len());
            out.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })?
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let offset = offset as usize;
        self.with_inode(DiskAccessKind::Write, |inode| {
            inode.current_content[offset..][..bytes.len()].copy_from_slice(bytes);
            inode.unsynced_writes.push(UnsyncedWrite { offset, bytes: bytes.into() });
        })
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.with_inode(DiskAccessKind::Write, |inode| {
            // Copying a zeroed vector is much faster than `resize` in an unoptimised build.
            let missing = (length as usize).saturating_sub(inode.current_content.len());
            inode.current_content.truncate(length as usize);
            inode.current_content.extend_from_slice(&vec![0; missing]);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with_inode(DiskAccessKind::Write, Inode::sync)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        let named = self.file_system.look_up_file(path)?;
        Ok(named.is_some_and(|named| Arc::ptr_eq(&named, &self.initial_content)))
    }
}
