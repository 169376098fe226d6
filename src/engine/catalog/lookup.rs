//! Looks up single entries of a catalog by path, on behalf of a caller who may not see all of them.

use super::decoded_block::DecodedBlock;
use super::key::{self, RowKey, RowRange};
use super::view::CatalogView;
use crate::base::path;
use crate::engine::walk::QueryingUser;
use crate::query::{Entry, NodeReport};

/// Finds entries by path among the rows of a catalog view that one caller may see.
pub struct EntryLookup<'a> {
    view: &'a CatalogView,
    visible_ranges: Vec<RowRange>,
    decoded_block: DecodedBlock,
}

impl CatalogView {
    /// Prepares lookups for a viewer, and adds the view's age and its unreadable paths to `report`.
    /// Returns `None` if the catalog is damaged.
    pub fn new_entry_lookup(
        &self,
        viewer: Option<&QueryingUser>,
        report: &mut NodeReport,
    ) -> Option<EntryLookup<'_>> {
        let visible = self.visible_rows(viewer).ok()?;
        for (problem, _) in visible.unreadable_dirs {
            report.add_unreadable_path(problem);
        }
        for (boundary, _) in visible.dirs_not_entered {
            report.add_skipped_mount(boundary);
        }
        report.add_catalog_age(self.catalog_age);
        let decoded = DecodedBlock::default();
        Some(EntryLookup { view: self, visible_ranges: visible.ranges, decoded_block: decoded })
    }
}

impl EntryLookup<'_> {
    fn is_visible(&self, key: RowKey<'_>) -> bool {
        let index = self.visible_ranges.partition_point(|range| range.end() <= key);
        self.visible_ranges.get(index).is_some_and(|range| range.start() <= key)
    }

    /// Calls `visit` with the entry at a path that begins with the root's configured path. Returns the
    /// result of `visit`, or false if the view has no such entry that the caller may see.
    pub fn visit_entry_if_visible(
        &mut self,
        entry_path: &[u8],
        node: &str,
        visit: impl FnOnce(&Entry<'_>) -> bool,
    ) -> bool {
        let Some(dir_key) = key::path_to_dir_key(entry_path, &self.view.root().path) else {
            return false;
        };
        let row_key = key::row_key_of_dir(&dir_key);
        if !self.is_visible(row_key) {
            return false;
        }
        let Ok(Some(row)) = self.view.snapshot.find_row(row_key, &mut self.decoded_block) else {
            return false;
        };
        let mut display_path = Vec::new();
        let depth = self.view.write_display_path(&row.parent_dir_key, &mut display_path) + 1;
        path::push(&mut display_path, &row.name);
        visit(&Entry {
            node,
            path: &display_path,
            name_offset: display_path.len() - row.name.len(),
            depth_below_query_root: depth,
            kind: row.kind,
            attributes: &row.attributes,
            matched_subqueries_mask: 0,
        })
    }
}
