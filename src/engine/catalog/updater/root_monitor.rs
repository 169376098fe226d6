//! Detects that a catalogued root has been replaced, or that the mounts in it have changed.

use std::sync::Arc;

use crate::base::path;
use crate::engine::catalog::dirty_set::DirtySet;
use crate::engine::catalog::key;
use crate::engine::catalog::refresh::PendingEdits;
use crate::engine::catalog::root_dir::WatchedRootDir;
use crate::engine::catalog::shared_state::Catalog;
use crate::engine::walk::{MountTable, PathRequest, StartDir, locate_start_dirs};
use crate::query::EntryKind;

/// The root is another directory tree than the one being watched, so the updater must start over.
pub struct RootChanged;

/// Looks up the catalog's root. Returns `None` unless its path leads to a directory with the real path
/// that the catalog was made for.
pub fn locate_root(catalog: &Catalog) -> Option<Arc<StartDir>> {
    let request = PathRequest::for_whole_root(&catalog.root);
    let mut located = locate_start_dirs(&[request], &[], &catalog.settings.excludes, None).ok()?;
    let start = located.start_dirs.pop()?;
    if start.real_path != catalog.root.real_path {
        (catalog.settings.on_root_moved)();
        return None;
    }
    (start.kind == EntryKind::Dir).then_some(start)
}

/// Hashes the mounts on and beneath the root, without touching its disk. Returns `None` unless the root
/// is itself a mount point.
pub fn hash_mounts_under_root(catalog: &Catalog) -> Option<u64> {
    MountTable::read().ok()?.hash_of_mounts_under(&catalog.root.path)
}

/// Remembers what a root was when an updater session began, to tell when it has changed.
pub struct RootMonitor<'a> {
    catalog: &'a Catalog,
    root_dir: Arc<WatchedRootDir>,
    initial_device_and_inode: Option<(u64, u64)>,
    /// The result of [`hash_mounts_under_root`] from just before the root was last looked up.
    mounts_hash: Option<u64>,
}

impl<'a> RootMonitor<'a> {
    pub fn new(
        catalog: &'a Catalog,
        root_dir: Arc<WatchedRootDir>,
        mounts_hash: Option<u64>,
    ) -> Self {
        Self {
            catalog,
            initial_device_and_inode: root_dir.read_device_and_inode(),
            root_dir,
            mounts_hash,
        }
    }

    pub fn has_root_inode_changed(&self) -> bool {
        self.root_dir.read_device_and_inode() != self.initial_device_and_inode
    }

    /// Returns whether the root's path leads to another directory. This has to be polled, because no
    /// event reports that a directory above the root was replaced or a symbolic link was changed.
    pub fn has_root_been_replaced(&self, is_idle: bool) -> bool {
        let root = &self.catalog.root;
        if root.path != root.real_path
            && let Ok(real_path) = self.catalog.root_path().canonicalize()
            && real_path != path::as_std_path(&root.real_path)
        {
            return true;
        }
        // The mount table shows changes to a root that is a mount point. An idle node leaves such a
        // disk alone, because even a brief access can make `umount` fail or keep an automount alive.
        if is_idle && self.root_dir.start_dir().is_mount_point {
            return false;
        }
        self.has_root_inode_changed()
    }

    /// Reads the mount table again, and marks each path that has been mounted or unmounted as dirty.
    pub fn reread_mounts(&mut self, dirty: &mut DirtySet) -> Result<(), RootChanged> {
        let old = self.root_dir.start_dir();
        // The root's disk is left alone when only other disks are mounted or unmounted, because it may
        // be the next to be unmounted.
        if let Some(hash) = hash_mounts_under_root(self.catalog) {
            let previous_hash = self.mounts_hash.replace(hash);
            if previous_hash == Some(hash) && !self.root_dir.watcher.has_lost_fanotify_mark() {
                return Ok(());
            }
        }
        let new = locate_root(self.catalog).ok_or(RootChanged)?;
        let is_same_tree = new.device == old.device
            && new.path_in_file_system == old.path_in_file_system
            && new.bind_mounts == old.bind_mounts;
        if !is_same_tree || self.root_dir.watcher.has_lost_fanotify_mark() {
            return Err(RootChanged);
        }
        if new == old {
            return Ok(());
        }
        let mounted = new.skipped_paths().filter(|mount_point| !old.is_skipped(mount_point));
        let unmounted = old.skipped_paths().filter(|mount_point| !new.is_skipped(mount_point));
        for mount_point in mounted.chain(unmounted) {
            if let Some(dir) = key::path_to_dir_key(&mount_point, &new.display_path) {
                dirty.add_modified(key::row_key_of_dir(&dir));
            }
        }
        self.root_dir.replace_start_dir(new);
        Ok(())
    }

    /// Returns whether the edits show that a directory with a mount point beneath it has been renamed.
    pub fn has_mount_point_moved(&self, edits: &PendingEdits) -> bool {
        if !edits.replaces_any_subtree() {
            return false;
        }
        let start = self.root_dir.start_dir();
        let bind_mount_points = start.bind_mounts.iter().map(|bind| bind.mount_point.clone());
        let mount_points = start.skipped_paths().chain(bind_mount_points);
        let mut dirs =
            mount_points.filter_map(|point| key::path_to_dir_key(&point, &start.display_path));
        dirs.any(|dir| edits.replaces_dir_or_ancestor(&dir))
    }
}
