//! Turns file system events into the dirty entries of a catalog, for fanotify and inotify alike.

use crate::engine::catalog::dirty_set::DirtySet;
use crate::engine::catalog::key;

/// Collects what a batch of file system events says about a root.
pub struct WatchEventSink<'a> {
    pub dirty_set: &'a mut DirtySet,
    /// The key of the node's state directory. Events in it are ignored, because saving one change to
    /// the catalog would cause the next.
    ignored_state_dir_key: Option<&'a [u8]>,
    /// Whether the root itself, or a directory above it, may have been moved or removed.
    pub root_may_have_moved: bool,
    /// Whether the kernel has removed the watch on the root.
    pub has_lost_root_watch: bool,
}

impl<'a> WatchEventSink<'a> {
    pub fn new(dirty: &'a mut DirtySet, state_dir: Option<&'a [u8]>) -> Self {
        Self {
            dirty_set: dirty,
            ignored_state_dir_key: state_dir,
            root_may_have_moved: false,
            has_lost_root_watch: false,
        }
    }

    /// Marks an entry as dirty. If it was created or removed, its directory has changed too.
    pub(super) fn record_event(
        &mut self,
        dir: &[u8],
        name: &[u8],
        is_created: bool,
        is_removed: bool,
    ) {
        let is_in_state_dir =
            self.ignored_state_dir_key.is_some_and(|state_dir| key::is_within(dir, state_dir));
        if is_in_state_dir || is_catalog_storage_dir(dir) {
            return;
        }
        let is_about_dir_itself = name.is_empty() || name == b".";
        if !is_about_dir_itself {
            self.dirty_set.add((dir, name), is_created);
        }
        if is_about_dir_itself || is_created || is_removed {
            self.dirty_set.add_modified(key::row_key_of_dir(dir));
        }
    }
}

/// Returns whether some node keeps a catalog in the directory. Two nodes that watched each other's
/// catalogs would keep each other writing for ever.
fn is_catalog_storage_dir(dir: &[u8]) -> bool {
    let (parent, name) = key::row_key_of_dir(dir);
    parent.ends_with(b"\0catalog") && name.len() == 16 && name.iter().all(u8::is_ascii_hexdigit)
}
