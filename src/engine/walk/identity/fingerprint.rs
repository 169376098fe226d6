//! Takes fingerprints of directories. A fingerprint is a small sample of a directory's entries,
//! with facts about its file system, which shows whether two mounts hold the same files.
//!
//! A fingerprint holds only hashes of names. In a large directory it keeps the entries with the
//! lowest hashes, so two mounts choose the same entries in whatever order they list them.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{
    self, AtFlags, Dir, FileType, Statx, StatxAttributes, StatxFlags, StatxTimestamp,
};
use rustix::io::Errno;
use tracing::debug;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::path;
use crate::engine::walk::mounts::table::{Mount, MountTable};
use crate::engine::walk::watchdog::{self, ThreadHeartbeat};
use crate::engine::walk::{
    DiskTree, FileTree, KERNEL_BOOT_ID, PoolJob, PoolThread, ThreadPool, Volume,
};

/// How long to wait for the fingerprint of a mount that does not answer.
pub const FINGERPRINT_TIMEOUT: Duration = Duration::from_secs(3);
/// On a slow mount, a fingerprint stops after this time and keeps what it has read.
const READ_TIME_LIMIT: Duration = Duration::from_secs(1);
/// The maximum number of names that a fingerprint lists in one directory.
const MAX_NAMES_READ_PER_DIR: usize = 4096;
/// The maximum number of entries that a fingerprint keeps of one directory.
const MAX_ENTRIES_KEPT: usize = 64;
/// A fingerprint reads subdirectories until it has seen this many files, or has read
/// [`MAX_DIRECTORIES`].
const TARGET_FILE_COUNT: usize = 16;
/// The maximum number of directories in one fingerprint.
const MAX_DIRECTORIES: usize = 16;
/// Names that fingerprints ignore. Not every client sees these directories, and entering one may
/// mount a snapshot.
///
/// This is more than the walk's own rule, `StartDir::snapshot_dir_boundary_by_name`, skips. The two mounts being
/// compared may be of different types, so the names are ignored on every file system.
const SNAPSHOT_DIRECTORIES: [&[u8]; 4] = [b".zfs", b".snap", b".snapshot", b".snapshots"];
/// File system types whose inode numbers are the same on every machine. Most FUSE programs invent
/// theirs.
const TYPES_WITH_CLUSTER_WIDE_INODES: [&str; 7] =
    ["nfs", "nfs4", "ceph", "lustre", "gpfs", "gfs2", "ocfs2"];
/// File system types whose `f_fsid` comes from a UUID on the disk. For other types it can differ
/// between clients.
const TYPES_WITH_SHARED_FSID: [&str; 2] = ["gfs2", "ocfs2"];

/// A sample of one directory's contents as seen through one mount, with the ids and size of its
/// file system.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DirFingerprint {
    /// The boot id of the running kernel, followed by the mount's device number.
    pub boot_id_and_device: String,
    /// The file system type, as the mount table spells it.
    pub file_system_type: String,
    /// The directory of the export that is mounted. A server may report a quota on that directory
    /// as the file system's size.
    pub export_dir: Vec<u8>,
    /// The size of the file system in bytes. Like `fsid` and `inode`, it is 0 if it is unknown.
    pub file_system_bytes: u64,
    pub fsid: u64,
    pub inode: u64,
    /// The directories that were listed, keyed by the hash of their path. The top directory has the
    /// key 0.
    pub listings_by_path_hash: BTreeMap<u64, ListedDirectory>,
}

/// The sampled entries of one directory in a fingerprint.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ListedDirectory {
    /// The sample includes every entry whose hash is below this value, so such an entry does not
    /// exist if it is not listed.
    pub complete_below_hash: u64,
    /// The sampled entries, keyed by the hash of their path.
    pub entries: BTreeMap<u64, ListedEntry>,
}

/// The attributes of one entry in a fingerprint. Times are in nanoseconds since 1970. Every field
/// is zero if the entry could not be read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ListedEntry {
    pub is_file: bool,
    pub size: u64,
    pub mtime: i64,
    pub ctime: i64,
}

/// A directory to take a fingerprint of.
#[derive(Clone)]
pub struct FingerprintTarget {
    /// The root or path that the query gives up on if a system call hangs.
    pub failure_domain: Vec<u8>,
    /// The directory to start from, with its symbolic links resolved.
    pub real_path: Vec<u8>,
    /// The path of the target relative to `real_path`. A target that a walk would not enter counts
    /// as an empty directory.
    pub relative_path: Vec<u8>,
}

/// Takes a fingerprint of each target. It returns by the deadline, with `None` for each target that
/// could not be read by then.
pub fn take_fingerprints(
    targets: Vec<FingerprintTarget>,
    deadline: Instant,
) -> Vec<Option<DirFingerprint>> {
    let fingerprints = Mutex::new(vec![None; targets.len()]);
    let mounts = MountTable::read().unwrap_or_default();
    let job = Arc::new(FingerprintJob { targets, mounts, fingerprints });
    let mut pool = ThreadPool::new(job.clone());
    let tasks = (0..job.targets.len())
        .filter(|&task| !watchdog::is_failure_domain_hung(job.failure_domain(&task)));
    match pool.push_tasks(tasks) {
        Ok(()) => pool.wait_until_done(Some(deadline)),
        Err(error) => debug!(%error, "cannot take fingerprints"),
    }
    std::mem::take(&mut *job.fingerprints.lock())
}

/// The thread pool job that takes fingerprints. A task is an index into `targets`.
struct FingerprintJob {
    targets: Vec<FingerprintTarget>,
    mounts: MountTable,
    fingerprints: Mutex<Vec<Option<DirFingerprint>>>,
}

impl PoolJob for FingerprintJob {
    type Task = usize;
    type ThreadState = ();

    fn new_thread_state(&self) {}

    fn failure_domain<'a>(&'a self, task: &'a usize) -> &'a [u8] {
        &self.targets[*task].failure_domain
    }

    fn run_task(&self, task: usize, (): &mut (), thread: &PoolThread<Self>) {
        let target = &self.targets[task];
        let Some(mount) = self.mounts.mount_containing(&target.real_path, None) else { return };
        if mount.is_automount_point() {
            return;
        }
        thread.heartbeat.set_location(&target.failure_domain.as_slice().into(), &target.real_path);
        let reader = FingerprintReader {
            mounts: &self.mounts,
            mount,
            heartbeat: &thread.heartbeat,
            deadline: Instant::now() + READ_TIME_LIMIT,
            files_seen: 0,
            listings_by_path_hash: BTreeMap::new(),
        };
        match reader.read(target) {
            Ok(fingerprint) => {
                if let Some(slot) = self.fingerprints.lock().get_mut(task) {
                    *slot = Some(fingerprint);
                }
            }
            Err(error) => {
                debug!(%error, "no fingerprint of {:?}", path::as_std_path(&target.real_path))
            }
        }
    }
}

/// The state of taking one fingerprint.
struct FingerprintReader<'a> {
    mounts: &'a MountTable,
    mount: &'a Mount,
    heartbeat: &'a ThreadHeartbeat,
    deadline: Instant,
    files_seen: usize,
    listings_by_path_hash: BTreeMap<u64, ListedDirectory>,
}

impl FingerprintReader<'_> {
    fn read(mut self, target: &FingerprintTarget) -> io::Result<DirFingerprint> {
        let file_system_type = self.mount.file_system_type.as_str();
        let mut fingerprint = DirFingerprint {
            boot_id_and_device: format!("{} {}", *KERNEL_BOOT_ID, self.mount.device),
            file_system_type: file_system_type.into(),
            export_dir: Volume::from_mount(Some(self.mount), &self.mount.mount_point, 0).inner_path,
            ..DirFingerprint::default()
        };
        let Some(dir) = self.open(target)? else {
            let empty = ListedDirectory { complete_below_hash: u64::MAX, entries: BTreeMap::new() };
            fingerprint.listings_by_path_hash.insert(0, empty);
            return Ok(fingerprint);
        };
        // Some FUSE programs cannot report their size, so a failure here leaves the size unknown.
        if let Ok(usage) = self.heartbeat.run_monitored_syscall(|| fs::fstatvfs(&dir)) {
            fingerprint.file_system_bytes = usage.f_blocks.saturating_mul(usage.f_frsize);
            fingerprint.fsid =
                if TYPES_WITH_SHARED_FSID.contains(&file_system_type) { usage.f_fsid } else { 0 };
        }
        // This `stat` also makes an NFS client drop its cached listing of the directory, if that is
        // out of date.
        let inode = self.stat_bypassing_cache(&dir, c"")?.stx_ino;
        fingerprint.inode =
            if TYPES_WITH_CLUSTER_WIDE_INODES.contains(&file_system_type) { inode } else { 0 };
        self.add_listings_recursively(
            &dir,
            &path::join(&target.real_path, &target.relative_path),
            0,
        )?;
        Ok(DirFingerprint { listings_by_path_hash: self.listings_by_path_hash, ..fingerprint })
    }

    /// Opens the target directory, or returns `None` if a walk from `target.real_path` would not
    /// reach it.
    fn open(&self, target: &FingerprintTarget) -> io::Result<Option<OwnedFd>> {
        let mut dir = self
            .heartbeat
            .run_monitored_syscall(|| DiskTree::new().open(None, &target.real_path))?;
        let mut real_path = target.real_path.clone();
        for name in path::components(&target.relative_path) {
            path::push(&mut real_path, name);
            if self.is_mount_point(&real_path) || SNAPSHOT_DIRECTORIES.contains(&name) {
                return Ok(None);
            }
            match self.stat_bypassing_cache(&dir, &CString::new(name)?) {
                Ok(statx) if is_plain_directory(&statx) => {}
                Ok(_) | Err(Errno::NOENT) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
            dir =
                self.heartbeat.run_monitored_syscall(|| DiskTree::new().open(Some(&dir), name))?;
        }
        Ok(Some(dir))
    }

    /// Adds the directory whose path has this hash to the fingerprint, and then its subdirectories
    /// if more files are needed.
    fn add_listings_recursively(
        &mut self,
        dir: &OwnedFd,
        real_path: &[u8],
        hash: u64,
    ) -> io::Result<()> {
        let (names, complete_below) = self.read_lowest_hashed_names(dir, hash)?;
        let mut listed =
            ListedDirectory { complete_below_hash: complete_below, entries: BTreeMap::new() };
        let mut subdirectories = Vec::new();
        for (hash, name) in names {
            let real_path = path::join(real_path, name.to_bytes());
            let is_late = self.is_past_deadline() && !listed.entries.is_empty();
            if is_late || self.is_mount_point(&real_path) {
                listed.entries.insert(hash, ListedEntry::default());
                continue;
            }
            let entry = match self.stat_bypassing_cache(dir, &name) {
                Ok(statx) => {
                    if is_plain_directory(&statx) {
                        subdirectories.push((hash, name));
                    }
                    ListedEntry::from_statx(&statx)
                }
                Err(Errno::NOENT) => continue,
                Err(_) => ListedEntry::default(),
            };
            self.files_seen += usize::from(entry.is_file);
            listed.entries.insert(hash, entry);
        }
        self.listings_by_path_hash.insert(hash, listed);

        for (hash, name) in subdirectories {
            let has_enough = self.files_seen >= TARGET_FILE_COUNT
                || self.listings_by_path_hash.len() >= MAX_DIRECTORIES;
            if has_enough || self.is_past_deadline() {
                break;
            }
            let real_path = path::join(real_path, name.to_bytes());
            let opened = self
                .heartbeat
                .run_monitored_syscall(|| DiskTree::new().open(Some(dir), name.to_bytes()));
            if let Err(error) =
                opened.and_then(|child| self.add_listings_recursively(&child, &real_path, hash))
            {
                debug!(%error, "a fingerprint leaves out {:?}", path::as_std_path(&real_path));
            }
        }
        Ok(())
    }

    /// Returns the names with the lowest hashes, and the hash below which no name is missing.
    fn read_lowest_hashed_names(
        &self,
        dir: &OwnedFd,
        seed: u64,
    ) -> io::Result<(BTreeMap<u64, CString>, u64)> {
        let mut entries = Dir::new(dir.try_clone()?)?;
        let mut names = BTreeMap::new();
        let mut complete_below = u64::MAX;
        for _ in 0..MAX_NAMES_READ_PER_DIR {
            let Some(entry) =
                self.heartbeat.run_monitored_syscall(|| entries.next()).transpose()?
            else {
                return Ok((names, complete_below));
            };
            let name = entry.file_name().to_bytes();
            if name != b"." && name != b".." && !SNAPSHOT_DIRECTORIES.contains(&name) {
                names.insert(xxh3_64_with_seed(name, seed), entry.file_name().to_owned());
            }
            if names.len() > MAX_ENTRIES_KEPT
                && let Some((dropped, _)) = names.pop_last()
            {
                complete_below = complete_below.min(dropped);
            }
            if names.len() == MAX_ENTRIES_KEPT && self.is_past_deadline() {
                break;
            }
        }
        // The directory was not read to its end, so no entry is known to be absent.
        Ok((names, 0))
    }

    /// Reads an entry's attributes from the server, bypassing the kernel's cache, which may be a
    /// minute old.
    fn stat_bypassing_cache(&self, dir: &OwnedFd, name: &CStr) -> rustix::io::Result<Statx> {
        let flags = AtFlags::SYMLINK_NOFOLLOW
            | AtFlags::NO_AUTOMOUNT
            | AtFlags::EMPTY_PATH
            | AtFlags::STATX_FORCE_SYNC;
        self.heartbeat
            .run_monitored_syscall(|| fs::statx(dir.as_fd(), name, flags, StatxFlags::BASIC_STATS))
    }

    fn is_mount_point(&self, real_path: &[u8]) -> bool {
        self.mounts.mount_containing(real_path, None).is_none_or(|mount| mount.id != self.mount.id)
    }

    fn is_past_deadline(&self) -> bool {
        Instant::now() >= self.deadline
    }
}

/// Returns whether the entry is a directory that can be entered without triggering a mount.
fn is_plain_directory(statx: &Statx) -> bool {
    FileType::from_raw_mode(statx.stx_mode.into()) == FileType::Directory
        && !statx.stx_attributes.contains(StatxAttributes::AUTOMOUNT)
}

impl ListedEntry {
    fn from_statx(statx: &Statx) -> Self {
        let nanoseconds = |time: StatxTimestamp| {
            time.tv_sec.saturating_mul(1_000_000_000).saturating_add(time.tv_nsec.into())
        };
        Self {
            is_file: FileType::from_raw_mode(statx.stx_mode.into()) == FileType::RegularFile,
            size: statx.stx_size,
            mtime: nanoseconds(statx.stx_mtime),
            ctime: nanoseconds(statx.stx_ctime),
        }
    }
}
