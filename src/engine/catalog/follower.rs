//! Lets another index follow the changes to a catalog.
//!
//! A follower compares the last snapshot that it saw with the newest. It can therefore be slow, or
//! skip any number of snapshots, and it never holds up the catalog's updater.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use itertools::Itertools;

use super::block::CatalogDamaged;
use super::key::{self, ROOT_ROW_KEY};
use super::row::CatalogRow;
use super::shared_state::{Catalog, CatalogPhase, CatalogState};
use super::snapshot::CatalogSnapshot;
use crate::base::path;
use crate::engine::walk::{StartDir, WalkBoundary};
use crate::query::{EntryKind, InodeAttributes};

/// A reader of the changes to one catalog. Its first call to [`Self::visit_new_changes`] yields every entry.
pub struct CatalogFollower {
    catalog: Arc<Catalog>,
    last_seen_snapshot: CatalogSnapshot,
    /// The revision that the catalog had at the last call to [`Self::visit_new_changes`].
    pub last_seen_revision: u64,
}

/// An entry of a catalog as a follower sees it, with its full path.
#[derive(Clone, Copy)]
pub struct CatalogEntry<'a> {
    pub path: &'a [u8],
    pub kind: EntryKind,
    pub attributes: &'a InodeAttributes,
    /// Whether the path could not be read or is not entered. If so, the kind and the attributes have
    /// no meaning.
    pub is_unreadable_or_not_entered: bool,
    /// The reason why the catalog does not enter this directory, if it does not.
    pub not_entered_reason: Option<WalkBoundary>,
}

impl<'a> CatalogEntry<'a> {
    fn new(path: &'a [u8], row: &'a CatalogRow) -> Self {
        Self {
            path,
            kind: row.kind,
            attributes: &row.attributes,
            is_unreadable_or_not_entered: row.is_placeholder(),
            not_entered_reason: row.not_entered_reason(),
        }
    }
}

/// Describes the version of a catalog that a follower has caught up with.
pub struct FollowerPosition {
    /// The root and the mounts beneath it, once the catalog knows them.
    pub root_start_dir: Option<Arc<StartDir>>,
    /// The follower has seen every change until this time. It is `None` if some may have been missed.
    pub current_as_of: Option<SystemTime>,
}

impl CatalogFollower {
    pub(super) fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog, last_seen_snapshot: CatalogSnapshot::default(), last_seen_revision: 0 }
    }

    /// Waits until the catalog publishes a new revision. After `timeout` it wakes the catalog's
    /// updater, which then publishes one, and waits at most as long again.
    pub fn wait_for_new_revision(&self, timeout: Duration) {
        let changed = &self.catalog.state_changed_condvar;
        let mut state = self.catalog.state.lock();
        let is_unchanged = |state: &mut CatalogState| state.revision == self.last_seen_revision;
        if changed.wait_while_for(&mut state, is_unchanged, timeout).timed_out() {
            self.catalog.wake_updater();
            changed.wait_while_for(&mut state, is_unchanged, timeout);
        }
    }

    /// Calls `on_change` with the old and the new version of each entry that has changed since the
    /// last call. Returns `None` if the catalog is unavailable. The caller must then forget every entry,
    /// because the next call starts from nothing.
    pub fn visit_new_changes(
        &mut self,
        mut on_change: impl FnMut(Option<CatalogEntry<'_>>, Option<CatalogEntry<'_>>),
    ) -> Option<FollowerPosition> {
        let state = self.catalog.state.lock();
        let is_following = matches!(state.phase, CatalogPhase::Following(_));
        let served = state.served_snapshot.clone();
        let start = state.root_start_dir.clone();
        self.last_seen_revision = state.revision;
        drop(state);

        let old = std::mem::take(&mut self.last_seen_snapshot);
        if self.catalog.is_damaged.load(Relaxed) {
            return None;
        }
        let (new, times) = served?;
        let has_changed = !Arc::ptr_eq(&old.blocks, &new.blocks);
        if has_changed && self.visit_differences(&old, &new, &mut on_change).is_err() {
            self.catalog.mark_damaged_for_rebuild();
            return None;
        }
        self.last_seen_snapshot = new;
        Some(FollowerPosition {
            root_start_dir: start,
            current_as_of: is_following.then_some(times.current_as_of),
        })
    }

    fn visit_differences(
        &self,
        old: &CatalogSnapshot,
        new: &CatalogSnapshot,
        on_change: &mut impl FnMut(Option<CatalogEntry<'_>>, Option<CatalogEntry<'_>>),
    ) -> Result<(), CatalogDamaged> {
        let removed_blocks = old.blocks_not_in(new);
        let added_blocks = new.blocks_not_in(old);
        let by_key = |old: &Result<CatalogRow, _>, new: &Result<CatalogRow, _>| match (old, new) {
            (Ok(old), Ok(new)) => old.key().cmp(&new.key()),
            _ => Ordering::Equal,
        };
        let mut path = Vec::new();
        for pair in removed_blocks.rows().merge_join_by(added_blocks.rows(), by_key) {
            let (old_row, new_row) = pair.left_and_right();
            let old_row = old_row.transpose()?;
            let new_row = new_row.transpose()?;
            if old_row != new_row
                && let Some(row) = old_row.as_ref().or(new_row.as_ref())
            {
                self.write_entry_path(row, &mut path);
                let old_entry = old_row.as_ref().map(|row| CatalogEntry::new(&path, row));
                let new_entry = new_row.as_ref().map(|row| CatalogEntry::new(&path, row));
                on_change(old_entry, new_entry);
            }
        }
        Ok(())
    }

    fn write_entry_path(&self, row: &CatalogRow, output: &mut Vec<u8>) {
        key::write_dir_path(&self.catalog.root.path, &row.parent_dir_key, output);
        if row.key() != ROOT_ROW_KEY {
            path::push(output, &row.name);
        }
    }
}
