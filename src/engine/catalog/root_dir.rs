//! Reads single rows of a catalog from the directory tree on disk.

use std::ffi::CString;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::key;
use super::open_dir::OpenCatalogDir;
use super::row::{CatalogRow, RowMarker};
use super::settings::CatalogSettings;
use super::watch::ChangeWatcher;
use crate::base::path;
use crate::engine::walk::{
    CORE_COUNT, DiskTree, FileTree, PosixPermissions, StartDir, boundary_at, has_vanished,
    is_rotational_disk,
};
use crate::query::{AttributeMask, EntryKind, InodeAttributes, Pattern};

const MAX_EXTRA_CRAWL_THREADS: usize = 8;

/// The directory tree that a catalog describes. The updater shares it with the threads that crawl it.
pub struct WatchedRootDir {
    /// This is replaced whenever something is mounted or unmounted beneath the root.
    start_dir: RwLock<Arc<StartDir>>,
    excludes: Vec<Pattern>,
    pub watcher: ChangeWatcher,
    pub disk_tree: DiskTree,
    /// The directories that changed after their own rows were read but before they were watched.
    dirs_changed_before_watch: Mutex<Vec<Arc<[u8]>>>,
}

impl WatchedRootDir {
    /// Starts to watch the root for changes, as far as the settings and the kernel allow.
    pub fn new(start: Arc<StartDir>, settings: &CatalogSettings) -> Self {
        Self {
            watcher: ChangeWatcher::new(settings.watch_mode, &start),
            start_dir: start.into(),
            excludes: settings.excludes.clone(),
            disk_tree: DiskTree::new(),
            dirs_changed_before_watch: Mutex::default(),
        }
    }

    pub fn start_dir(&self) -> Arc<StartDir> {
        self.start_dir.read().clone()
    }

    pub fn replace_start_dir(&self, start: Arc<StartDir>) {
        *self.start_dir.write() = start;
    }

    pub fn open_dir(&self, key: &[u8]) -> io::Result<OpenCatalogDir> {
        let start = self.start_dir();
        let display_path = key::dir_key_to_path(&start.display_path, key);
        let real_path = key::dir_key_to_path(&start.real_path, key);
        let fd = self.disk_tree.open(None, &real_path)?;
        Ok(OpenCatalogDir {
            dir_key: key.into(),
            fd,
            root_start_dir: start,
            display_path,
            real_path,
        })
    }

    /// Reads the row of an entry. Returns `None` if it has vanished, is excluded or is a mount point.
    pub fn read_row_from_disk(&self, dir: &OpenCatalogDir, name: &[u8]) -> Option<CatalogRow> {
        let skipped_names = dir.root_start_dir.skipped_names_by_dir.get(&dir.display_path);
        let is_skipped = skipped_names.is_some_and(|names| names.iter().any(|other| other == name));
        if is_skipped || self.is_excluded(dir, name) {
            return None;
        }
        match self.stat_entry_as_row(dir, name) {
            Ok(row) => Some(row),
            Err(error) if has_vanished(&error) => None,
            Err(error) => Some(CatalogRow::read_failure(&dir.dir_key, name, &error)),
        }
    }

    fn is_excluded(&self, dir: &OpenCatalogDir, name: &[u8]) -> bool {
        if self.excludes.is_empty() || name == b"." {
            return false;
        }
        let display_path = path::join(&dir.display_path, name);
        self.excludes.iter().any(|pattern| pattern.matches(&display_path, name))
    }

    fn stat_entry_as_row(&self, dir: &OpenCatalogDir, name: &[u8]) -> io::Result<CatalogRow> {
        let (kind, attributes) =
            self.disk_tree.stat(Some(&dir.fd), &CString::new(name)?, AttributeMask::ALL)?;
        let mut marker = None;
        if kind == EntryKind::Dir {
            let display_path = path::join(&dir.display_path, name);
            let boundary = match dir.root_start_dir.snapshot_dir_boundary_by_name(&display_path) {
                None => boundary_at(
                    &self.disk_tree,
                    &dir.root_start_dir,
                    &dir.fd,
                    &display_path,
                    &attributes,
                )?,
                by_name => by_name,
            };
            if let Some(boundary) = boundary {
                return Ok(CatalogRow::unread_placeholder(
                    &dir.dir_key,
                    name,
                    RowMarker::NotEntered(boundary),
                ));
            }
            let permissions =
                PosixPermissions::read_at_path(&dir.syscall_safe_entry_path(name), &attributes);
            if !permissions.is_listable_by_all() {
                marker = Some(Box::new(RowMarker::Restricted(permissions)));
            }
        } else if attributes.hard_link_count > 1 && attributes.device != dir.root_start_dir.device {
            marker = Some(Box::new(RowMarker::OnDevice(attributes.device)));
        }
        let attributes = InodeAttributes { atime: 0, device: 0, ..attributes };
        Ok(CatalogRow {
            parent_dir_key: dir.dir_key.clone(),
            name: name.into(),
            kind,
            attributes,
            marker,
        })
    }

    /// Watches a directory for changes. `recorded_ctime` is the `ctime` in the directory's row, which
    /// tells whether the directory has changed since that row was read.
    pub fn watch_dir(&self, dir: &OpenCatalogDir, recorded_ctime: Option<i128>) {
        if !self.watcher.watch_dir_if_inotify(dir) {
            return;
        }
        let current = self.disk_tree.stat(Some(&dir.fd), c".", AttributeMask::CTIME);
        let has_changed = current.is_ok_and(|(_, current)| Some(current.ctime) != recorded_ctime);
        if has_changed && !dir.dir_key.is_empty() {
            self.dirs_changed_before_watch.lock().push(dir.dir_key.clone());
        }
    }

    pub fn take_dirs_changed_before_watch(&self) -> Vec<Arc<[u8]>> {
        std::mem::take(&mut *self.dirs_changed_before_watch.lock())
    }

    /// Returns the reason why some changes raise no event, or `None` if the root is fully watched.
    pub fn missed_events_reason(&self) -> Option<String> {
        if let Some(reason) = self.watcher.missed_events_reason() {
            return Some(reason);
        }
        self.start_dir
            .read()
            .is_remote
            .then(|| "changes that other machines make raise no events".into())
    }

    /// Returns how many extra threads make a crawl faster. A spinning disk gains nothing from them.
    pub fn extra_crawl_thread_count(&self) -> usize {
        if is_rotational_disk(self.start_dir().device) {
            0
        } else {
            CORE_COUNT.min(MAX_EXTRA_CRAWL_THREADS)
        }
    }

    /// Returns the device and inode numbers of the directory that is at the root's real path.
    pub fn read_device_and_inode(&self) -> Option<(u64, u64)> {
        let root = self.open_dir(b"").ok()?;
        let (_, attributes) =
            self.disk_tree.stat(Some(&root.fd), c".", AttributeMask::INODE).ok()?;
        Some((attributes.device, attributes.inode))
    }
}
