//! A view of the file system in which only the entries that `du` has not counted take any space.
//!
//! Excluded entries can lie anywhere in a root, so a walk must pass through the root's directories
//! to find them. This view gives those directories a size of zero and omits their other files. The
//! ordinary walk, with its sampling, then adds up exactly what is left.

use std::collections::hash_map::Entry;
use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::mount_tree::MountTree;
use super::subtrees::{Subtree, Visibility};
use crate::base::path;
use crate::engine::walk::{DirListing, FileTree, ReadDirStatus, StartDir, is_excluded};
use crate::query::{AttributeMask, EntryKind, InodeAttributes, Pattern};

/// Remembers how many names of each hard-linked file have yet to be seen, by its device and inode.
///
/// A file counts when its last name is seen. One that also has a name in a root therefore never
/// counts, which is right, since `du` has counted it there.
#[derive(Default)]
pub struct UnseenHardLinks(Mutex<HashMap<(u64, u64), u32>>);

impl UnseenHardLinks {
    /// Records one name of a file that has several, and returns whether it is the last.
    fn is_last_name(&self, file: &InodeAttributes) -> bool {
        match self.0.lock().entry((file.device, file.inode)) {
            Entry::Vacant(vacant) => _ = vacant.insert(file.hard_link_count - 1),
            Entry::Occupied(mut unseen) if *unseen.get() > 1 => *unseen.get_mut() -= 1,
            Entry::Occupied(last) => {
                last.remove();
                return true;
            }
        }
        false
    }
}

pub struct UncountedTree {
    tree: MountTree,
    /// The subtrees that are walked, by their real paths.
    visibility_by_top: HashMap<Vec<u8>, Visibility>,
    excludes: Vec<Pattern>,
    hard_links: Arc<UnseenHardLinks>,
}

pub struct OpenDir {
    handle: OwnedFd,
    /// The path under which `du` has counted this directory, or `None` if it has not.
    counted_path: Option<Vec<u8>>,
}

impl UncountedTree {
    pub fn new(
        tree: MountTree,
        subtrees: &[Subtree],
        excludes: &[Pattern],
        hard_links: Arc<UnseenHardLinks>,
    ) -> Self {
        let entry = |subtree: &Subtree| (subtree.real_path.clone(), subtree.visibility.clone());
        let visibility_by_top = subtrees.iter().map(entry).collect();
        Self { tree, visibility_by_top, excludes: excludes.to_vec(), hard_links }
    }

    /// Returns the path under which `du` has counted an entry, or `None` if it has not. Without a
    /// `base`, `name` is a real path.
    fn counted_path(&self, base: Option<&OpenDir>, name: &[u8]) -> Option<Vec<u8>> {
        let (shown_top, relative) = match base {
            Some(base) => (base.counted_path.as_ref()?, name),
            None => {
                let depth = path::components(name).count() as u32;
                let mut ancestors = (0..=depth).map(|levels| path::ancestor(name, levels));
                let (top, visibility) = ancestors
                    .find_map(|ancestor| self.visibility_by_top.get_key_value(ancestor))?;
                let Visibility::Counted { shown_path } = visibility else { return None };
                (shown_path, path::strip_ancestor(name, top)?)
            }
        };
        let shown_path = path::join(shown_top, relative);
        (!is_excluded(&self.excludes, &shown_path, shown_top)).then_some(shown_path)
    }
}

impl FileTree for UncountedTree {
    type Dir = OpenDir;

    fn open(&self, base: Option<&OpenDir>, path: &[u8]) -> io::Result<OpenDir> {
        let handle = self.tree.open(base.map(|base| &base.handle), path)?;
        Ok(OpenDir { handle, counted_path: self.counted_path(base, path) })
    }

    fn read(
        &self,
        dir: &OpenDir,
        start: &StartDir,
        listing: &mut DirListing,
    ) -> io::Result<ReadDirStatus> {
        let Some(dir_path) = &dir.counted_path else {
            return self.tree.read(&dir.handle, start, listing);
        };
        let mut all = DirListing::default();
        let status = self.tree.read(&dir.handle, start, &mut all)?;
        let mut shown_path = dir_path.clone();
        for item in all.items() {
            let name = all.name(item);
            shown_path.truncate(dir_path.len());
            path::push(&mut shown_path, name);
            let may_be_dir = item.kind.is_none_or(|kind| kind == EntryKind::Dir);
            let leads_to_match = |pattern: &Pattern| {
                pattern.matches(&shown_path, name)
                    || (may_be_dir && pattern.may_match_below(&shown_path))
            };
            if self.excludes.iter().any(leads_to_match) {
                listing.push(name, item.inode, item.kind);
            }
        }
        Ok(status)
    }

    fn stat(
        &self,
        base: Option<&OpenDir>,
        name: &CStr,
        fields: AttributeMask,
    ) -> io::Result<(EntryKind, InodeAttributes)> {
        let (kind, mut attributes) = self.tree.stat(base.map(|base| &base.handle), name, fields)?;
        let has_other_names = kind != EntryKind::Dir && attributes.hard_link_count > 1;
        let is_counted_elsewhere = self.counted_path(base, name.to_bytes()).is_some()
            || (has_other_names && !self.hard_links.is_last_name(&attributes));
        if is_counted_elsewhere {
            attributes.allocated_bytes = 0;
        }
        if has_other_names {
            attributes.hard_link_count = 1;
        }
        Ok((kind, attributes))
    }

    fn is_read_only_subvolume(&self, parent: &OpenDir, name: &[u8]) -> bool {
        self.tree.is_read_only_subvolume(&parent.handle, name)
    }
}
