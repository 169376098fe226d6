//! Decodes the blocks of a catalog into sums for each directory, with the rows of its subdirectories.

use std::ops::Range;

use crate::base::path;
use crate::engine::catalog::block::{BlockColumn, CatalogDamaged};
use crate::engine::catalog::decoded_block::{DecodedBlock, intersect_ranges};
use crate::engine::catalog::scan::block_task::BlockTask;
use crate::engine::catalog::view::CatalogView;
use crate::engine::directory_totals::{DirectoryTotalsPlan, SubtreeTotals};
use crate::query::{AttributeMask, Entry, EntryKind, InodeAttributes};

/// What one block holds of one directory.
#[derive(Default)]
pub struct DirPart {
    /// The directory's path, as answers show it.
    pub path: Vec<u8>,
    /// The totals of the block's entries that are directly in the directory. If no directory
    /// beneath it can be a row, they may include deeper entries too.
    pub totals: SubtreeTotals,
    /// A bit for each `EXISTS` subquery that an entry other than a subdirectory matches.
    pub matched_subqueries_mask: u64,
    /// The subdirectories, sorted by name. Those that cannot be rows may be left out.
    pub subdirs: Vec<SubdirRow>,
}

pub struct SubdirRow {
    pub name: Box<[u8]>,
    pub attributes: InodeAttributes,
}

/// One thread's decoder, with buffers that it reuses from block to block.
pub struct DirPartDecoder<'a> {
    view: &'a CatalogView,
    totals_plan: &'a DirectoryTotalsPlan,
    block: DecodedBlock,
    /// Whether the link counts, inodes and devices of the current block have been decoded.
    are_hard_links_loaded: bool,
}

impl<'a> DirPartDecoder<'a> {
    pub fn new(view: &'a CatalogView, totals_plan: &'a DirectoryTotalsPlan) -> Self {
        Self { view, totals_plan, block: DecodedBlock::default(), are_hard_links_loaded: false }
    }

    /// Returns the parts of directories that these blocks hold, in the order of the catalog.
    pub fn decode_blocks(
        &mut self,
        tasks: &[BlockTask<'_>],
    ) -> Result<Vec<DirPart>, CatalogDamaged> {
        let mut parts = Vec::new();
        for &task in tasks {
            let mut path = Vec::new();
            let depth = self.view.write_display_path(task.enclosing_dir_key(self.view), &mut path);
            if self.totals_plan.has_subqueries()
                || self.totals_plan.path_conditions.may_have_rows_below(&path, depth)
            {
                self.decode_each_dir(task, &mut parts)?;
            } else {
                let totals = self.sum_whole_block(task)?;
                parts.push(DirPart { path, totals, ..DirPart::default() });
            }
        }
        Ok(parts)
    }

    /// Adds up all the rows of a task, from the block's header if that has what the plan needs.
    fn sum_whole_block(&mut self, task: BlockTask<'_>) -> Result<SubtreeTotals, CatalogDamaged> {
        let header = &task.block.header;
        let summed_attributes = self.totals_plan.summed_attributes;
        if let Some([allocated_bytes, apparent_bytes]) = header.allocated_and_apparent_bytes
            && task.covers_whole_block()
            && !summed_attributes.contains(AttributeMask::MTIME)
        {
            let mut totals = SubtreeTotals::default();
            totals.sums.allocated_bytes = allocated_bytes;
            totals.sums.apparent_bytes = apparent_bytes;
            totals.sums.file_count = header.file_count.into();
            return Ok(totals);
        }
        let rows = self.load_summed_columns(task)?;
        Ok(self.sum_rows(rows))
    }

    /// Decodes the columns that the totals need, and returns the indexes of the task's rows.
    fn load_summed_columns(&mut self, task: BlockTask<'_>) -> Result<Range<usize>, CatalogDamaged> {
        let rows = self.block.set_block_and_locate_range(task.block, task.key_range)?;
        self.block.load_column(BlockColumn::Types)?;
        self.block.load_attributes(self.totals_plan.summed_attributes)?;
        self.are_hard_links_loaded =
            task.block.header.has_hard_linked_files() && self.totals_plan.sums_bytes();
        if self.are_hard_links_loaded {
            self.block.load_attributes(AttributeMask::LINKS | AttributeMask::INODE)?;
            self.block.fill_row_device_numbers(&self.view.start_dir)?;
        }
        Ok(rows)
    }

    fn sum_rows(&self, rows: Range<usize>) -> SubtreeTotals {
        let mut totals = SubtreeTotals::default();
        if self.are_hard_links_loaded {
            for row in rows {
                totals.add_entry(self.block.kind(row), &self.block.attributes[row]);
            }
        } else {
            for row in rows {
                totals.sums.add_entry(self.block.kind(row), &self.block.attributes[row]);
            }
        }
        totals
    }

    /// Appends a part for each directory that has rows in the task.
    fn decode_each_dir(
        &mut self,
        task: BlockTask<'_>,
        parts: &mut Vec<DirPart>,
    ) -> Result<(), CatalogDamaged> {
        let totals_plan = self.totals_plan;
        let rows = self.load_summed_columns(task)?;
        self.block.load_column(BlockColumn::Dirs)?;
        let has_subdirs =
            self.block.distinct_kinds_and_extensions().any(|(kind, _)| kind == EntryKind::Dir);
        if has_subdirs || totals_plan.has_subqueries() {
            self.block.load_column(BlockColumn::Names)?;
            self.block.load_attributes(totals_plan.evaluated_attributes)?;
        }
        for (dir, dir_rows) in self.block.dirs_with_row_ranges() {
            let dir_rows = intersect_ranges(&dir_rows, &rows);
            if dir_rows.is_empty() {
                continue;
            }
            let mut part = DirPart::default();
            part.path.reserve_exact(self.view.start_dir.display_path.len() + dir.len());
            let depth = self.view.write_display_path(dir, &mut part.path);
            if totals_plan.has_subqueries() {
                part.matched_subqueries_mask =
                    self.subqueries_matching_rows(dir_rows.clone(), &part.path, depth + 1);
            }
            part.totals = self.sum_rows(dir_rows.clone());
            for row in dir_rows.filter(|&row| self.block.kind(row) == EntryKind::Dir) {
                let name = self.block.name(row).into();
                part.subdirs.push(SubdirRow { name, attributes: self.block.attributes[row] });
            }
            parts.push(part);
        }
        Ok(())
    }

    /// Returns the mask of the `EXISTS` subqueries that these rows of `dir` match. Subdirectories are
    /// left out, and are tested once they have their totals.
    fn subqueries_matching_rows(&self, rows: Range<usize>, dir: &[u8], depth: u32) -> u64 {
        let mut path = dir.to_vec();
        let name_offset = path::push(&mut path, b".");
        let mut matches = 0;
        for row in rows.filter(|&row| self.block.kind(row) != EntryKind::Dir) {
            path.truncate(name_offset);
            path.extend_from_slice(self.block.name(row));
            let entry = Entry {
                node: &self.totals_plan.node_name,
                path: &path,
                name_offset,
                depth_below_query_root: depth,
                kind: self.block.kind(row),
                attributes: &self.block.attributes[row],
                matched_subqueries_mask: 0,
            };
            matches |= self.totals_plan.subqueries_matching(&entry, !matches);
        }
        matches
    }
}
