//! Adds up the directories of a catalog in the order in which it stores them, and finishes each one
//! as soon as the scan leaves its subtree.

use std::collections::VecDeque;

use super::decode::{DirPart, SubdirRow};
use crate::base::path;
use crate::engine::catalog::view::CatalogView;
use crate::engine::directory_totals::{DirectoryRowCollector, FinishedDirectory, SubtreeTotals};
use crate::query::InodeAttributes;

/// The directories from the start of a view down to the one that the scan has reached.
pub struct DirStack {
    /// The path of the innermost directory, which begins with the paths of all the others.
    path: Vec<u8>,
    innermost: StackedDir,
    /// The directories above the innermost one, beginning with the start.
    ancestors: Vec<StackedDir>,
}

#[derive(Default)]
struct StackedDir {
    path_length: usize,
    depth: u32,
    /// The directory's own attributes. They may be missing if it cannot be a row.
    attributes: Option<InodeAttributes>,
    beneath: SubtreeTotals,
    matched_subqueries_mask: u64,
    /// The subdirectories that the scan has not reached yet, sorted by name.
    unvisited_subdirs: VecDeque<SubdirRow>,
}

impl DirStack {
    pub fn new(view: &CatalogView) -> Self {
        let path = view.start_dir.display_path.clone();
        let start = StackedDir {
            path_length: path.len(),
            depth: view.start_dir.depth_below_queried_path,
            attributes: Some(view.start_dir_row.attributes),
            ..StackedDir::default()
        };
        Self { path, innermost: start, ancestors: Vec::new() }
    }

    /// Moves to the part's directory, finishing all that come before it, and adds the part to it.
    pub fn add_part(&mut self, part: DirPart, rows: &mut DirectoryRowCollector) {
        let relative_path = loop {
            if let Some(relative_path) = path::strip_ancestor(&part.path, &self.path) {
                break relative_path;
            }
            if self.ancestors.is_empty() {
                return;
            }
            self.leave_subdir(rows);
        };
        for name in path::components(relative_path) {
            self.finish_empty_subdirs_before(Some(name), rows);
            let row = self.innermost.unvisited_subdirs.pop_front_if(|row| *row.name == *name);
            self.enter_subdir(name, row.map(|row| row.attributes));
        }
        let dir = &mut self.innermost;
        dir.beneath.merge(part.totals);
        dir.matched_subqueries_mask |= part.matched_subqueries_mask;
        if dir.unvisited_subdirs.is_empty() {
            dir.unvisited_subdirs = part.subdirs.into();
        } else {
            dir.unvisited_subdirs.extend(part.subdirs);
        }
    }

    /// Finishes every directory, once all the parts have been added.
    pub fn finish(mut self, rows: &mut DirectoryRowCollector) {
        while !self.ancestors.is_empty() {
            self.leave_subdir(rows);
        }
        self.finish_empty_subdirs_before(None, rows);
        let start = self.innermost;
        if let Some(attributes) = &start.attributes {
            let finished = FinishedDirectory {
                path: &self.path,
                depth: start.depth,
                attributes,
                matched_subqueries_mask: start.matched_subqueries_mask,
            };
            rows.add_start_dir(finished, start.beneath);
        }
    }

    fn enter_subdir(&mut self, name: &[u8], attributes: Option<InodeAttributes>) {
        path::push(&mut self.path, name);
        let subdir = StackedDir {
            path_length: self.path.len(),
            depth: self.innermost.depth + 1,
            attributes,
            ..StackedDir::default()
        };
        self.ancestors.push(std::mem::replace(&mut self.innermost, subdir));
    }

    /// Finishes the innermost directory, and adds its totals to those of its parent.
    fn leave_subdir(&mut self, rows: &mut DirectoryRowCollector) {
        self.finish_empty_subdirs_before(None, rows);
        let Some(parent) = self.ancestors.pop() else { return };
        let mut subdir = std::mem::replace(&mut self.innermost, parent);
        if let Some(attributes) = &subdir.attributes {
            let finished = FinishedDirectory {
                path: &self.path,
                depth: subdir.depth,
                attributes,
                matched_subqueries_mask: subdir.matched_subqueries_mask,
            };
            self.innermost.matched_subqueries_mask |=
                rows.add_subdir(finished, &mut subdir.beneath);
        }
        self.innermost.beneath.merge(subdir.beneath);
        self.path.truncate(self.innermost.path_length);
    }

    /// Finishes the unvisited subdirectories that sort before `name`, or all of them if there is no
    /// name. The scan has passed their place without finding any entry in them.
    fn finish_empty_subdirs_before(
        &mut self,
        name: Option<&[u8]>,
        rows: &mut DirectoryRowCollector,
    ) {
        let is_passed = |row: &mut SubdirRow| name.is_none_or(|name| *row.name < *name);
        while let Some(row) = self.innermost.unvisited_subdirs.pop_front_if(is_passed) {
            self.enter_subdir(&row.name, Some(row.attributes));
            self.leave_subdir(rows);
        }
    }
}
