//! The part of a catalog that lies beneath one start directory of a query, and the part of that which
//! the query's caller may see.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use foldhash::HashSet;

use super::block::{BlockColumn, CatalogDamaged};
use super::decoded_block::DecodedBlock;
use super::key::{self, ROOT_ROW_KEY, RowKey, RowRange};
use super::rechecks::LastSilentChangeCheck;
use super::row::{CatalogRow, RowMarker};
use super::shared_state::Catalog;
use super::snapshot::CatalogSnapshot;
use crate::engine::walk::{QueryingUser, Root, StartDir, describe_io_error};
use crate::query::{CatalogAge, EntryKind, PathProblem, Plan};

/// A plan to run over catalogs, with the context that it runs in.
#[derive(Clone, Copy)]
pub struct CatalogQuery<'a> {
    pub plan: &'a Arc<Plan>,
    /// The name of this node, which the answer's rows carry.
    pub node_name: &'a str,
    /// The user whose permissions limit the answer. Without one, everything is visible.
    pub restricted_viewer: Option<&'a QueryingUser>,
}

/// A snapshot of a catalog, limited to one start directory of a query.
#[derive(Clone)]
pub struct CatalogView {
    pub start_dir: Arc<StartDir>,
    pub catalog_age: CatalogAge,
    /// The time since the catalog last read the entries that can change without an event.
    time_since_silent_change_check: Duration,
    pub(super) catalog: Arc<Catalog>,
    pub(super) snapshot: CatalogSnapshot,
    /// The catalog's key for the start directory.
    pub(super) start_dir_key: Vec<u8>,
    pub(super) start_dir_row: CatalogRow,
}

/// The rows of a catalog view that a caller may see, and the paths that are left out of them.
#[derive(Default)]
pub struct VisibleRows {
    /// The ranges are sorted, and contain no placeholder rows.
    pub ranges: Vec<RowRange>,
    /// The keys of the directories that the caller may not list.
    pub forbidden_dirs: HashSet<Vec<u8>>,
    /// The directories that could not be read or that the caller may not list, each with its depth.
    pub unreadable_dirs: Vec<(PathProblem, u32)>,
    /// The directories that the catalog does not enter, each with its depth.
    pub dirs_not_entered: Vec<(PathProblem, u32)>,
}

impl CatalogView {
    /// Creates a view of the catalog at `start`. Returns `None` if the catalog is not ready, does not
    /// have the start, or has it as another kind of entry than the one that is on disk.
    pub(super) fn new(catalog: &Arc<Catalog>, start: &Arc<StartDir>) -> Option<Self> {
        let state = catalog.state.lock();
        let served = state.served_snapshot.clone();
        let catalogued_start = state.root_start_dir.clone();
        let recheck_status = state.last_silent_change_check;
        drop(state);
        if let Some(catalogued) = catalogued_start
            && !catalogued.reaches_all_files_of(start)
        {
            // On the same file system, this means that the catalog's list of mounts is out of date.
            if catalogued.file_system_id == start.file_system_id {
                catalog.must_reread_mounts.store(true, Relaxed);
            }
            return None;
        }
        if catalog.is_damaged.load(Relaxed) {
            return None;
        }
        let (snapshot, times) = served?;
        let start_key = key::path_to_dir_key(&start.real_path, &catalog.root.real_path)?;
        let found =
            snapshot.find_row(key::row_key_of_dir(&start_key), &mut DecodedBlock::default());
        let Ok(start_row) = found else {
            catalog.mark_damaged_for_rebuild();
            return None;
        };
        let start_row = start_row.filter(|row| row.kind == start.kind && !row.is_placeholder())?;

        // If the clock was set back, the age is unknown, and the catalog must not pass for fresh.
        let age_of = |time: SystemTime| time.elapsed().unwrap_or_else(|ahead| ahead.duration());
        let recency = CatalogAge {
            age: age_of(times.current_as_of),
            time_since_full_scan: age_of(times.last_scan_began),
        };
        let since_recheck = match recheck_status {
            LastSilentChangeCheck::NotNeeded => Duration::ZERO,
            LastSilentChangeCheck::CheckedAt(time) => {
                time.elapsed().min(recency.time_since_full_scan)
            }
            LastSilentChangeCheck::LeftToFullScans => recency.time_since_full_scan,
        };
        Some(Self {
            start_dir: start.clone(),
            catalog_age: recency,
            time_since_silent_change_check: since_recheck,
            catalog: catalog.clone(),
            snapshot,
            start_dir_key: start_key,
            start_dir_row: start_row,
        })
    }

    pub fn root(&self) -> &Root {
        &self.catalog.root
    }

    pub fn is_newer_than(&self, max_age: Duration) -> bool {
        self.catalog_age.age.max(self.time_since_silent_change_check) < max_age
    }

    pub fn mark_catalog_damaged(&self) {
        self.catalog.mark_damaged_for_rebuild();
    }

    /// Replaces the contents of `output` with the path that answers show for the directory with this
    /// key, and returns the directory's depth in the query.
    pub(super) fn write_display_path(&self, dir: &[u8], output: &mut Vec<u8>) -> u32 {
        let relative_key = dir.get(self.start_dir_key.len()..).unwrap_or_default();
        key::write_dir_path(&self.start_dir.display_path, relative_key, output);
        self.start_dir.depth_below_queried_path + key::dir_depth(relative_key)
    }

    /// Returns the directory keys of the entries that a walk from this start would skip, such as mount
    /// points and other starts of the same query.
    pub(super) fn skipped_dir_keys(&self) -> impl Iterator<Item = Vec<u8>> {
        self.start_dir.skipped_names_by_dir.iter().flat_map(|(dir_path, names)| {
            let relative_key =
                key::path_to_dir_key(dir_path, &self.start_dir.display_path).unwrap_or_default();
            let dir = [&self.start_dir_key[..], &relative_key].concat();
            names.iter().map(move |name| key::row_key_to_dir_key((&dir, name)))
        })
    }

    /// Works out which rows beneath the start directory the viewer may see. It reads only the
    /// blocks whose headers say that they have placeholder rows or, if there is a viewer,
    /// directories that not everyone may list.
    pub(super) fn visible_rows(
        &self,
        viewer: Option<&QueryingUser>,
    ) -> Result<VisibleRows, CatalogDamaged> {
        if self.start_dir_row.kind != EntryKind::Dir {
            return Ok(VisibleRows::default());
        }
        let mut builder = VisibleRowsBuilder::new(self, viewer);
        if let Some(marker) = &self.start_dir_row.marker {
            builder.hide_rows_for_marker(self.start_dir_row.key(), marker);
        }
        let subtree = RowRange::subtree(&self.start_dir_key);
        let mut decoded = DecodedBlock::default();
        for block in self.snapshot.blocks_overlapping(&subtree) {
            let header = &block.header;
            if header.has_placeholder_rows
                || (header.has_permission_restricted_dirs && viewer.is_some())
            {
                let rows = decoded.set_block_and_locate_range(block, &subtree)?;
                decoded.load_keys()?;
                decoded.load_column(BlockColumn::Markers)?;
                for (row, marker) in &decoded.row_markers {
                    if rows.contains(&(*row as usize)) {
                        builder.hide_rows_for_marker(decoded.key(*row as usize), marker);
                    }
                }
            }
        }
        Ok(VisibleRows { ranges: subtree.subtract(builder.hidden_ranges), ..builder.visible_rows })
    }
}

/// Collects the rows that must be left out of a view. It is given, in key order, the rows that are
/// marked as restricted, unreadable or not entered.
struct VisibleRowsBuilder<'a> {
    view: &'a CatalogView,
    viewer: Option<&'a QueryingUser>,
    skipped_dirs: HashSet<Vec<u8>>,
    hidden_ranges: Vec<RowRange>,
    visible_rows: VisibleRows,
}

impl<'a> VisibleRowsBuilder<'a> {
    fn new(view: &'a CatalogView, viewer: Option<&'a QueryingUser>) -> Self {
        let skipped_dirs: HashSet<Vec<u8>> = view.skipped_dir_keys().collect();
        let mut hidden_ranges = vec![RowRange::single_row(ROOT_ROW_KEY)];
        for dir in &skipped_dirs {
            hidden_ranges.push(RowRange::single_row(key::row_key_of_dir(dir)));
            hidden_ranges.push(RowRange::subtree(dir));
        }
        Self { view, viewer, skipped_dirs, hidden_ranges, visible_rows: VisibleRows::default() }
    }

    /// Returns whether the directory is at or beneath one that is skipped or forbidden to the viewer.
    fn is_forbidden_or_skipped(&self, dir: &[u8]) -> bool {
        key::self_and_ancestors(dir).any(|dir| {
            self.visible_rows.forbidden_dirs.contains(dir) || self.skipped_dirs.contains(dir)
        })
    }

    fn hide_rows_for_marker(&mut self, row_key @ (parent, _): RowKey<'_>, marker: &RowMarker) {
        match marker {
            RowMarker::Restricted(permissions) => {
                if self.viewer.is_none_or(|viewer| viewer.may_list(permissions)) {
                    return;
                }
                let dir = key::row_key_to_dir_key(row_key);
                if !self.is_forbidden_or_skipped(&dir) {
                    self.add_unreadable_dir(&dir, libc::EACCES);
                    self.hidden_ranges.push(RowRange::subtree(&dir));
                    self.visible_rows.forbidden_dirs.insert(dir);
                }
            }
            RowMarker::ReadFailed(errno) => {
                if !self.is_forbidden_or_skipped(parent) {
                    self.add_unreadable_dir(parent, *errno);
                    self.hidden_ranges.push(RowRange::single_row(row_key));
                }
            }
            RowMarker::NotEntered(boundary) => {
                self.hidden_ranges.push(RowRange::single_row(row_key));
                let dir = key::row_key_to_dir_key(row_key);
                if !self.is_forbidden_or_skipped(&dir) {
                    let mut path = Vec::new();
                    let depth = self.view.write_display_path(&dir, &mut path);
                    self.visible_rows.dirs_not_entered.push((boundary.to_problem(&path), depth));
                }
            }
            RowMarker::OnDevice(_) => {}
        }
    }

    /// Reports a directory as unreadable. Consecutive failures in one directory are reported once.
    fn add_unreadable_dir(&mut self, dir: &[u8], errno: i32) {
        let mut path = Vec::new();
        let depth = self.view.write_display_path(dir, &mut path);
        if self.visible_rows.unreadable_dirs.last().is_none_or(|(last, _)| last.path != path) {
            let reason = describe_io_error(&io::Error::from_raw_os_error(errno));
            self.visible_rows.unreadable_dirs.push((PathProblem { path, reason }, depth));
        }
    }
}
