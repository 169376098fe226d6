//! Notices when a keeper's root, or what is mounted in it, is no longer what it was.

use std::sync::Arc;

use super::{End, Keeper, Wake};
use crate::base::path;
use crate::engine::catalog::refresh::Findings;
use crate::engine::catalog::{Catalog, row};
use crate::engine::walk::{self, MountTable, PathRequest, StartDir};
use crate::query::EntryKind;

/// `None` unless the root is a directory, and the one that the catalog is of.
pub fn find_root(catalog: &Catalog) -> Option<Arc<StartDir>> {
    let request = PathRequest::for_whole_root(&catalog.root);
    let start = walk::locate_start_dirs(&[request], &[], &catalog.settings.excludes, None)
        .ok()?
        .starts
        .pop()?;
    if start.real_path != catalog.root.real_path {
        (catalog.settings.on_root_moved)();
        return None;
    }
    (start.kind == EntryKind::Dir).then_some(start)
}

/// Stands for the mounts on and in a root that is itself a mount point. It touches no disk.
pub fn mount_stamp(catalog: &Catalog) -> Option<u64> {
    MountTable::read().ok()?.hash_of_mounts_under(&catalog.root.path)
}

impl Keeper<'_> {
    /// No event tells that a directory above the root has been replaced, or a link repointed.
    pub(super) fn has_root_been_replaced(&self, wake: Wake) -> bool {
        let root = &self.catalog.root;
        let leads_elsewhere = |real: std::path::PathBuf| real != path::as_std_path(&root.real_path);
        if root.path != root.real_path
            && path::as_std_path(&root.path).canonicalize().is_ok_and(leads_elsewhere)
        {
            return true;
        }
        // The mount table tells of a root that is a mount point. An idle node leaves such a disk
        // alone, since even a short look can make `umount` fail, or keep an automount alive.
        let is_idle = !wake.is_asked && self.doubts.is_empty();
        if is_idle && self.ground.start().is_mount_point {
            return false;
        }
        self.ground.root_identity() != self.root_identity
    }

    /// Reads the mount table again, and doubts each place where a mount has come or gone.
    pub(super) fn follow_mounts(&mut self) -> Result<(), End> {
        let old = self.ground.start();
        // A disk is left alone when others are mounted or unmounted, since it may be the next to go.
        let stamp = mount_stamp(self.catalog);
        let is_unchanged =
            stamp.is_some() && stamp == std::mem::replace(&mut self.mount_stamp, stamp);
        if is_unchanged && !self.ground.watcher.has_lost_mark() {
            return Ok(());
        }
        let new = find_root(self.catalog).ok_or(End::Moved)?;
        let is_same_tree = (new.device, &new.inner_path, &new.bind_mounts)
            == (old.device, &old.inner_path, &old.bind_mounts);
        if !is_same_tree || self.ground.watcher.has_lost_mark() {
            return Err(End::Moved);
        }
        if new == old {
            return Ok(());
        }
        let came = new.skipped_paths().filter(|point| !old.is_skipped(point));
        let went = old.skipped_paths().filter(|point| !new.is_skipped(point));
        for key in came.chain(went).filter_map(|point| row::key_of(&point, &new.path)) {
            self.doubts.add(row::own_row(&key), false);
        }
        *self.ground.start.write() = new;
        Ok(())
    }

    /// Whether a directory with a mount point beneath it has been renamed.
    pub(super) fn has_moved_a_mount(&self, findings: &Findings) -> bool {
        if !findings.has_new_directories() {
            return false;
        }
        let start = self.ground.start();
        let binds = start.bind_mounts.iter().map(|bind| bind.path.clone());
        let points = start.skipped_paths().chain(binds);
        let mut keys = points.filter_map(|point| row::key_of(&point, &start.path));
        keys.any(|key| findings.replaces(&key))
    }
}
