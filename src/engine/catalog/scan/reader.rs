//! Evaluates a query's plan on one block of a catalog, decoding no more columns than the plan needs.

use std::ops::Range;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::block_task::BlockTask;
use super::grouped_usage::{ClassUsage, GroupedUsagePlan};
use super::scan_plan::CatalogScanPlan;
use super::sums::{SizeSumPlan, SizeTotals};
use super::usage::{SeparateRows, UsageSums};
use crate::base::path;
use crate::engine::catalog::block::{BlockColumn, CatalogDamaged};
use crate::engine::catalog::decoded_block::{DecodedBlock, intersect_ranges};
use crate::engine::catalog::key::{self, RowKey};
use crate::engine::catalog::view::CatalogView;
use crate::query::shorthand::SizeMeasure;
use crate::query::{AttributeMask, Collector, Entry, EntryKind, InodeAttributes};

/// Maps the index of a view and a directory key to a bit mask of the plan's `EXISTS` subqueries that
/// some entry in that directory matches.
pub type SubqueryMatchMasksByDir = HashMap<(usize, Vec<u8>), u64>;

/// One thread's reader of catalog blocks, with buffers that it reuses from block to block.
pub struct BlockPlanEvaluator<'a> {
    views: &'a [CatalogView],
    scan_plan: &'a CatalogScanPlan<'a>,
    decoded_block: DecodedBlock,
    path_buffer: Vec<u8>,
    lower_case_names_buffer: Vec<u8>,
    /// The file types of the current block, in the order of the block's dictionary.
    file_types: Vec<FileTypeInfo>,
}

/// What a plan makes of one pair of kind and extension, worked out once for all such rows of a block.
struct FileTypeInfo {
    kind: EntryKind,
    /// A made-up path with this extension, for plans that use nothing else of an entry's path.
    synthetic_path: Vec<u8>,
    /// Whether the plan may select an entry of this type.
    may_match_query: bool,
    /// The index of the group of such entries once it is known, if the plan groups by file type.
    cached_group_index: Option<usize>,
}

/// Replaces `path` with a made-up path that has this extension.
fn write_synthetic_path(extension: &[u8], path: &mut Vec<u8>) {
    path.clear();
    path.extend_from_slice(if extension.is_empty() { b"/x" } else { b"/x." });
    path.extend_from_slice(extension);
}

impl<'a> BlockPlanEvaluator<'a> {
    pub fn new(views: &'a [CatalogView], scan_plan: &'a CatalogScanPlan<'a>) -> Self {
        Self {
            views,
            scan_plan,
            decoded_block: DecodedBlock::default(),
            path_buffer: Vec::new(),
            lower_case_names_buffer: Vec::new(),
            file_types: Vec::new(),
        }
    }

    /// Adds the start directory of a view to the collector, if the plan selects it.
    pub fn collect_start_entry(
        &self,
        view_index: usize,
        matches: &SubqueryMatchMasksByDir,
        collector: &mut Collector,
    ) {
        let CatalogView {
            start_dir: start,
            start_dir_key: start_key,
            start_dir_row: start_row,
            ..
        } = &self.views[view_index];
        let attributes = InodeAttributes { device: start.device, ..start_row.attributes };
        let mut entry = self.scan_plan.make_entry(
            &start.display_path,
            start.depth_below_queried_path,
            start_row.kind,
            &attributes,
        );
        entry.matched_subqueries_mask =
            matches.get(&(view_index, start_key.clone())).copied().unwrap_or(0);
        let selector = &self.scan_plan.selector;
        if selector.passes_name_conditions(&entry) && selector.passes_attribute_conditions(&entry) {
            collector.add_entry(&entry);
        }
    }

    /// Adds the task's rows that the plan selects to the collector, by the fastest method that applies.
    pub fn collect_matching_rows(
        &mut self,
        task: BlockTask<'_>,
        matches: &SubqueryMatchMasksByDir,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        if self.try_collect_header_totals(task, collector) {
            return Ok(());
        }
        let rows = self.decoded_block.set_block_and_locate_range(task.block, task.key_range)?;
        if let Some((answer_depth, measure)) = self.scan_plan.du_depth_and_measure {
            return self.collect_usage_of_each_dir(task, rows, answer_depth, measure, collector);
        }
        if let Some(usage_plan) = &self.scan_plan.grouped_usage_fast_path
            && !task.block.header.has_hard_linked_files()
        {
            return self.collect_usage_of_each_class(usage_plan, rows, collector);
        }
        let candidates = self.find_rows_with_required_substring()?;
        if candidates.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        let scan_plan = self.scan_plan;
        let selector = &scan_plan.selector;
        self.load_types_and_attributes(task.view_index, selector.required_attributes())?;
        if let Some(size_sums) = &scan_plan.size_sum_fast_path {
            self.collect_size_sums(size_sums, rows, collector);
            return Ok(());
        }
        if !scan_plan.needs_path_or_depth {
            self.collect_without_paths(rows, collector);
            return Ok(());
        }
        let has_subqueries = scan_plan.has_subqueries();
        self.for_each_entry(task.view_index, rows, candidates.as_deref(), |row_key, mut entry| {
            if !selector.passes_name_conditions(&entry) {
                return;
            }
            if has_subqueries {
                let dir = (task.view_index, key::row_key_to_dir_key(row_key));
                entry.matched_subqueries_mask = matches.get(&dir).copied().unwrap_or(0);
            }
            if selector.passes_attribute_conditions(&entry) {
                collector.add_entry(&entry);
            }
        })
    }

    /// Adds the task's rows that are of a wanted kind and that the plan selects. It takes no shortcuts,
    /// so it is meant for a few rows.
    pub fn collect_rows_of_kind(
        &mut self,
        task: BlockTask<'_>,
        is_wanted: impl Fn(EntryKind) -> bool,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        let rows = self.decoded_block.set_block_and_locate_range(task.block, task.key_range)?;
        let selector = &self.scan_plan.selector;
        self.load_types_and_attributes(task.view_index, selector.required_attributes())?;
        self.for_each_entry(task.view_index, rows, None, |_, entry| {
            if is_wanted(entry.kind)
                && selector.passes_name_conditions(&entry)
                && selector.passes_attribute_conditions(&entry)
            {
                collector.add_entry(&entry);
            }
        })
    }

    /// Tests the task's rows against the plan's `EXISTS` subqueries, and records each match under the
    /// row's directory.
    pub fn evaluate_subqueries(
        &mut self,
        task: BlockTask<'_>,
        matches: &Mutex<SubqueryMatchMasksByDir>,
    ) -> Result<(), CatalogDamaged> {
        let rows = self.decoded_block.set_block_and_locate_range(task.block, task.key_range)?;
        let selector = &self.scan_plan.selector;
        self.load_types_and_attributes(task.view_index, selector.required_subquery_attributes())?;
        let mut found: Vec<(Vec<u8>, u64)> = Vec::new();
        self.for_each_entry(task.view_index, rows, None, |(dir, _), entry| {
            let already_matched = match found.last() {
                Some((last_dir, mask)) if last_dir == dir => *mask,
                _ => 0,
            };
            let candidates = selector.subqueries_matching_name(&entry, !already_matched);
            let newly_matched = selector.subqueries_matching_attributes(&entry, candidates);
            if newly_matched != 0 {
                found.push((dir.to_vec(), already_matched | newly_matched));
            }
        })?;
        let mut matches = matches.lock();
        for (dir, mask) in found {
            *matches.entry((task.view_index, dir)).or_default() |= mask;
        }
        Ok(())
    }

    /// Adds the totals in the block's header, if the whole block falls within one row of a `du` answer.
    /// Returns whether it did.
    fn try_collect_header_totals(
        &mut self,
        task: BlockTask<'_>,
        collector: &mut Collector,
    ) -> bool {
        let view = &self.views[task.view_index];
        let Some(sums) = self.scan_plan.usage_from_header(task, view) else { return false };
        let depth = view.write_display_path(task.enclosing_dir_key(view), &mut self.path_buffer);
        self.scan_plan.add_usage_to_dir(&self.path_buffer, depth, &sums, collector);
        true
    }

    /// Adds the rows to a `du` answer one directory at a time. Only hard-linked files, and directories
    /// that have their own row in the answer, are added one by one.
    fn collect_usage_of_each_dir(
        &mut self,
        task: BlockTask<'_>,
        rows: Range<usize>,
        answer_depth: u32,
        measure: SizeMeasure,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        let view = &self.views[task.view_index];
        let has_hard_links = task.block.header.has_hard_linked_files();
        let block = &mut self.decoded_block;
        block.load_column(BlockColumn::Dirs)?;
        block.load_column(BlockColumn::Types)?;
        block.load_attributes(measure.required_attributes())?;
        if has_hard_links {
            block.load_attributes(AttributeMask::LINKS | AttributeMask::INODE)?;
        }
        let mut separate_rows = Vec::new();
        for (dir, dir_rows) in block.dirs_with_row_ranges() {
            let dir_rows = intersect_ranges(&dir_rows, &rows);
            if dir_rows.is_empty() {
                continue;
            }
            let depth = view.write_display_path(dir, &mut self.path_buffer);
            let separate =
                SeparateRows { subdirs: depth < answer_depth, hard_links: has_hard_links };
            let sums = UsageSums::of_rows(block, dir_rows, measure, separate, &mut separate_rows);
            if sums.row_count > 0 {
                self.scan_plan.add_usage_to_dir(&self.path_buffer, depth, &sums, collector);
            }
        }
        if separate_rows.is_empty() {
            return Ok(());
        }
        self.load_types_and_attributes(task.view_index, AttributeMask::NONE)?;
        self.for_each_entry(task.view_index, rows, Some(&separate_rows), |_, entry| {
            collector.add_entry(&entry);
        })
    }

    /// Adds the rows to a `du` answer one class at a time, where all rows of a class share a group.
    fn collect_usage_of_each_class(
        &mut self,
        usage_plan: &GroupedUsagePlan,
        rows: Range<usize>,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        let block = &mut self.decoded_block;
        block.load_column(BlockColumn::Types)?;
        block.load_attributes(usage_plan.required_attributes())?;
        for ClassUsage { example_row, sums } in usage_plan.sum_by_class(block, rows) {
            let path = &mut self.path_buffer;
            write_synthetic_path(block.extension(example_row), path);
            let attributes = &block.attributes[example_row];
            let entry = self.scan_plan.make_entry(path, 1, block.kind(example_row), attributes);
            collector.add_precomputed_totals(&entry, sums.sum_and_count_per_aggregate());
        }
        Ok(())
    }

    /// Finds the rows whose names contain the plan's required substring, with one search of all the
    /// block's names. Returns `None` if the plan has no such substring, or a name is not ASCII.
    fn find_rows_with_required_substring(&mut self) -> Result<Option<Vec<usize>>, CatalogDamaged> {
        let Some(searcher) = &self.scan_plan.required_substring_finder else { return Ok(None) };
        let names = self.decoded_block.load_concatenated_names()?;
        if !names.is_ascii() {
            return Ok(None);
        }
        self.lower_case_names_buffer.clear();
        self.lower_case_names_buffer.extend(names.iter().map(u8::to_ascii_lowercase));
        let offsets: Vec<usize> = searcher.find_iter(&self.lower_case_names_buffer).collect();
        if !offsets.is_empty() {
            self.decoded_block.load_column(BlockColumn::Names)?;
        }
        let mut rows: Vec<usize> = offsets
            .into_iter()
            .map(|offset| self.decoded_block.row_at_name_offset(offset))
            .collect();
        rows.dedup();
        Ok(Some(rows))
    }

    /// Decodes the file types and the wanted attributes of the current block.
    fn load_types_and_attributes(
        &mut self,
        view_index: usize,
        wanted: AttributeMask,
    ) -> Result<(), CatalogDamaged> {
        let scan_plan = self.scan_plan;
        self.decoded_block.load_column(BlockColumn::Types)?;
        self.decoded_block.load_attributes(wanted)?;
        if scan_plan.plan.hard_link_sum_index().is_some() {
            self.decoded_block.fill_row_device_numbers(&self.views[view_index].start_dir)?;
        }
        let no_attributes = InodeAttributes::default();
        self.file_types.clear();
        self.file_types.extend(self.decoded_block.distinct_kinds_and_extensions().map(
            |(kind, ext)| {
                let mut stand_in_path = Vec::new();
                write_synthetic_path(ext, &mut stand_in_path);
                let may_be_selected = scan_plan.needs_path_or_depth || {
                    let entry = scan_plan.make_entry(&stand_in_path, 1, kind, &no_attributes);
                    scan_plan.selector.passes_name_conditions(&entry)
                };
                FileTypeInfo {
                    kind,
                    synthetic_path: stand_in_path,
                    may_match_query: may_be_selected,
                    cached_group_index: None,
                }
            },
        ));
        Ok(())
    }

    fn collect_size_sums(
        &self,
        size_sums: &SizeSumPlan,
        rows: Range<usize>,
        collector: &mut Collector,
    ) {
        let mut totals_by_type = vec![SizeTotals::default(); self.file_types.len()];
        size_sums.add_rows_to_type_totals(&self.decoded_block, rows, &mut totals_by_type);
        let no_attributes = InodeAttributes::default();
        for (file_type, totals) in self.file_types.iter().zip(totals_by_type) {
            if file_type.may_match_query && totals.row_count > 0 {
                let path = &file_type.synthetic_path;
                let entry = self.scan_plan.make_entry(path, 1, file_type.kind, &no_attributes);
                collector
                    .add_precomputed_totals(&entry, size_sums.sum_and_count_per_aggregate(totals));
            }
        }
    }

    /// Evaluates a plan that uses only the extension of a path, without decoding names or directories.
    fn collect_without_paths(&mut self, rows: Range<usize>, collector: &mut Collector) {
        let scan_plan = self.scan_plan;
        let counts_hard_links_once = scan_plan.plan.hard_link_sum_index().is_some();
        let type_indexes = &self.decoded_block.file_type_index_by_row[rows.clone()];
        for (attributes, &type_index) in
            self.decoded_block.attributes[rows].iter().zip(type_indexes)
        {
            let file_type = &mut self.file_types[usize::from(type_index)];
            if !file_type.may_match_query {
                continue;
            }
            let entry = Entry {
                node: scan_plan.node_name,
                path: &file_type.synthetic_path,
                name_offset: 1,
                depth_below_query_root: 1,
                kind: file_type.kind,
                attributes,
                matched_subqueries_mask: 0,
            };
            if !scan_plan.selector.passes_attribute_conditions(&entry) {
                continue;
            }
            // A hard-linked file is recorded with its group's key, so that it is counted only once.
            // The collector computes that key only when it looks the group up, so the cached group
            // cannot be used for such a file.
            let needs_group_key = counts_hard_links_once && attributes.hard_link_count > 1;
            if scan_plan.groups_by_kind_or_extension
                && (file_type.cached_group_index.is_none() || needs_group_key)
            {
                file_type.cached_group_index = collector.find_or_create_group(&entry);
            }
            match file_type.cached_group_index {
                Some(group) => collector.add_to_group(group, &entry, |_, _| {}),
                None => collector.add_entry(&entry),
            }
        }
    }

    /// Calls `visit` with each of the rows as an entry, or with only those that are in the sorted list
    /// `candidates`. If the plan uses no names, each entry gets a made-up name with the right extension.
    fn for_each_entry(
        &mut self,
        view_index: usize,
        rows: Range<usize>,
        candidates: Option<&[usize]>,
        mut visit: impl FnMut(RowKey<'_>, Entry<'_>),
    ) -> Result<(), CatalogDamaged> {
        let Self {
            views, scan_plan, decoded_block: decoded, path_buffer: path, file_types, ..
        } = self;
        let view = &views[view_index];
        decoded.load_column(BlockColumn::Dirs)?;
        // A directory that has its own row in a `du` answer needs its real name.
        let has_entries_within_depth = |answer_depth: u32| {
            let max_depth = key::dir_depth(&view.start_dir_key).saturating_add(answer_depth);
            decoded.dirs_with_row_ranges().any(|(dir, _)| key::dir_depth(dir) < max_depth)
        };
        let uses_real_names = scan_plan.needs_entry_names
            || scan_plan.plan.directory_grouping_depth().is_some_and(has_entries_within_depth);
        if uses_real_names {
            decoded.load_column(BlockColumn::Names)?;
        }
        let is_candidate =
            |row: &usize| candidates.is_none_or(|rows| rows.binary_search(row).is_ok());
        for (dir, dir_rows) in decoded.dirs_with_row_ranges() {
            let mut wanted_rows =
                intersect_ranges(&dir_rows, &rows).filter(is_candidate).peekable();
            if wanted_rows.peek().is_none() {
                continue;
            }
            let depth = view.write_display_path(dir, path) + 1;
            let name_offset = path::push(path, b".");
            for row in wanted_rows {
                let file_type = &file_types[usize::from(decoded.file_type_index_by_row[row])];
                let name = if uses_real_names {
                    decoded.name(row)
                } else {
                    &file_type.synthetic_path[1..]
                };
                path.truncate(name_offset);
                path.extend_from_slice(name);
                let entry = Entry {
                    node: scan_plan.node_name,
                    path,
                    name_offset,
                    depth_below_query_root: depth,
                    kind: file_type.kind,
                    attributes: &decoded.attributes[row],
                    matched_subqueries_mask: 0,
                };
                visit((dir, name), entry);
            }
        }
        Ok(())
    }
}
