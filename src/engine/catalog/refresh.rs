//! Reads the dirty entries of a catalog from the disk again, and turns the differences into edits.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use super::block::CatalogDamaged;
use super::crawl::Crawl;
use super::decoded_block::DecodedBlock;
use super::dirty_set::DirtySet;
use super::edit::SnapshotEditor;
use super::key::{self, OwnedRowKey, RowKey, RowRange, borrow_key};
use super::open_dir::OpenCatalogDir;
use super::root_dir::WatchedRootDir;
use super::row::{CatalogRow, RowMarker};
use super::snapshot::CatalogSnapshot;
use crate::query::EntryKind;

enum PendingEdit {
    /// Replaces one row, or removes it if there is no new row.
    ReplaceOrRemoveRow(Option<CatalogRow>),
    /// Removes every row beneath a directory, and crawls the directory again if it still exists.
    RecrawlOrRemoveSubtree { exists: bool },
}

/// The edits that make the dirty entries of a snapshot match the disk.
#[derive(Default)]
pub struct PendingEdits {
    edits: BTreeMap<OwnedRowKey, PendingEdit>,
    replaced_subtrees: HashSet<Vec<u8>>,
    /// Whether an entry was created and removed again before it could be read. It may have been a
    /// hard link through which a file was modified.
    pub has_missed_short_lived_entry: bool,
    /// The inodes of the hard-linked files that were dirty under one of their names. Their other
    /// names must be read even if this one is unchanged, because it may have been read more recently.
    pub dirty_hard_linked_inodes: HashSet<u64>,
}

impl PendingEdits {
    /// Reads each dirty entry from the disk, and compares it with its row in the snapshot.
    pub fn from_rereading_dirty_entries(
        dirty: DirtySet,
        snapshot: &CatalogSnapshot,
        root_dir: &WatchedRootDir,
    ) -> Result<Self, CatalogDamaged> {
        let DirtySet {
            may_be_new_by_key: mut entries,
            dirty_inodes: inodes,
            was_any_name_created_twice: has_reused_name,
            ..
        } = dirty;
        let mut dirty_by_inode =
            if inodes.is_empty() { Vec::new() } else { snapshot.find_hard_links(&inodes)? };
        dirty_by_inode.retain(|key| !entries.contains_key(key));
        entries.extend(dirty_by_inode.iter().map(|key| (key.clone(), false)));

        let mut pending = Self { has_missed_short_lived_entry: has_reused_name, ..Self::default() };
        let mut decoded = DecodedBlock::default();
        let mut current_dir_key = None;
        let mut current_dir = None;
        for (key @ (dir_key, name), &may_be_new) in &entries {
            if current_dir_key != Some(dir_key) {
                current_dir_key = Some(dir_key);
                current_dir = pending.open_dir_unless_new_gone_or_to_be_crawled(
                    dir_key,
                    snapshot,
                    root_dir,
                    &mut decoded,
                )?;
                pending.has_missed_short_lived_entry |= may_be_new && current_dir.is_none();
            }
            let Some(dir) = &current_dir else { continue };
            let old = snapshot.find_row(borrow_key(key), &mut decoded)?;
            let new = root_dir.read_row_from_disk(dir, name);
            if let Some(new) = &new
                && new.has_other_hard_links()
                && dirty_by_inode.binary_search(key).is_err()
            {
                pending.dirty_hard_linked_inodes.insert(new.attributes.inode);
            }
            pending.queue_edits_for_row_difference(borrow_key(key), old, new, may_be_new);
        }
        Ok(pending)
    }

    /// Opens the directory of some dirty entries. Returns `None` if the directory is new, gone or
    /// about to be crawled, because then the edit for its own row covers everything in it.
    fn open_dir_unless_new_gone_or_to_be_crawled(
        &self,
        dir_key: &[u8],
        snapshot: &CatalogSnapshot,
        root_dir: &WatchedRootDir,
        decoded: &mut DecodedBlock,
    ) -> Result<Option<OpenCatalogDir>, CatalogDamaged> {
        let row = snapshot.find_row(key::row_key_of_dir(dir_key), decoded)?;
        let is_catalogued = row.is_some_and(|row| row.kind == EntryKind::Dir);
        if !is_catalogued || self.replaces_dir_or_ancestor(dir_key) {
            return Ok(None);
        }
        Ok(root_dir.open_dir(dir_key).ok())
    }

    fn queue_edits_for_row_difference(
        &mut self,
        key @ (dir_key, name): RowKey<'_>,
        old: Option<CatalogRow>,
        new: Option<CatalogRow>,
        may_be_new: bool,
    ) {
        // A row with an empty name records that its directory could not be listed.
        if name.is_empty() {
            return self.queue_subtree_replacement(dir_key.into(), true);
        }
        let is_gone_or_replaced =
            new.as_ref().is_none_or(|new| old.is_some() && new.kind != EntryKind::Dir);
        self.has_missed_short_lived_entry |= may_be_new && is_gone_or_replaced;

        let old_dir = old.as_ref().and_then(dir_identity);
        let new_dir = new.as_ref().and_then(dir_identity);
        if old_dir != new_dir || (may_be_new && new_dir.is_some()) {
            self.queue_subtree_replacement(key::row_key_to_dir_key(key), new_dir.is_some());
        }
        if old != new {
            self.edits.insert(key::to_owned_key(key), PendingEdit::ReplaceOrRemoveRow(new));
        }
    }

    fn queue_subtree_replacement(&mut self, dir: Vec<u8>, exists: bool) {
        self.edits
            .insert((dir.clone(), Vec::new()), PendingEdit::RecrawlOrRemoveSubtree { exists });
        self.replaced_subtrees.insert(dir);
    }

    /// Returns whether the directory, or one above it, is to be removed or crawled again.
    pub fn replaces_dir_or_ancestor(&self, dir: &[u8]) -> bool {
        key::self_and_ancestors(dir).any(|dir| self.replaced_subtrees.contains(dir))
    }

    pub fn replaces_any_subtree(&self) -> bool {
        !self.replaced_subtrees.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.edits.is_empty()
    }

    pub fn apply(
        self,
        editor: &mut SnapshotEditor<'_>,
        root_dir: &Arc<WatchedRootDir>,
    ) -> Result<(), CatalogDamaged> {
        let extra_thread_count = root_dir.extra_crawl_thread_count();
        root_dir.watcher.unwatch_subtrees(&self.replaced_subtrees);
        let mut replaced_until = OwnedRowKey::default();
        for (key, edit) in self.edits {
            if key < replaced_until {
                continue;
            }
            match edit {
                PendingEdit::ReplaceOrRemoveRow(row) => {
                    editor
                        .replace_range(&RowRange::single_row(borrow_key(&key)), row.into_iter())?;
                }
                PendingEdit::RecrawlOrRemoveSubtree { exists } => {
                    let (dir, _) = &key;
                    let range = RowRange::subtree(dir);
                    let crawl = exists.then(|| Crawl::new(root_dir, dir, extra_thread_count));
                    editor.replace_range(&range, crawl.into_iter().flatten())?;
                    replaced_until = range.end;
                }
            }
        }
        Ok(())
    }
}

/// Returns what must stay the same for a directory's catalogued contents to remain valid, or `None`
/// if the row is no directory. That is the inode number and, for a node that does not run as root,
/// the permissions, since they decide what the node can read.
fn dir_identity(row: &CatalogRow) -> Option<(u64, Option<&RowMarker>)> {
    if row.kind != EntryKind::Dir {
        return None;
    }
    let permissions =
        if rustix::process::geteuid().is_root() { None } else { row.marker.as_deref() };
    Some((row.attributes.inode, permissions))
}
