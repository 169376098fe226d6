//! Evaluates a query's plan on one block of a catalog, decoding no more columns than the plan needs.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::scan_plan::CatalogScanPlan;
use super::sums::{SizeSums, SizeTotals};
use crate::base::path;
use crate::engine::catalog::block::{BlockColumn, CatalogBlock, CatalogDamaged};
use crate::engine::catalog::decoded_block::{DecodedBlock, intersect_ranges};
use crate::engine::catalog::key::{self, RowKey, RowRange};
use crate::engine::catalog::view::CatalogView;
use crate::query::{AttributeMask, Collector, Entry, EntryKind, InodeAttributes};

/// Maps the index of a view and a directory key to a bit mask of the plan's `EXISTS` subqueries that
/// some entry in that directory matches.
pub type SubqueryMatches = HashMap<(usize, Vec<u8>), u64>;

/// The unit of work in a catalog scan, which is the rows of one block that lie in a range.
#[derive(Clone, Copy)]
pub struct BlockTask<'a> {
    pub view_index: usize,
    pub range: &'a RowRange,
    pub block: &'a Arc<CatalogBlock>,
}

/// One thread's reader of catalog blocks, with buffers that it reuses from block to block.
pub struct BlockReader<'a> {
    views: &'a [CatalogView],
    scan_plan: &'a CatalogScanPlan<'a>,
    decoded: DecodedBlock,
    path: Vec<u8>,
    lower_case_names: Vec<u8>,
    /// The file types of the current block, in the order of the block's dictionary.
    file_types: Vec<FileTypeInfo>,
}

/// What a plan makes of one pair of kind and extension, worked out once for all such rows of a block.
struct FileTypeInfo {
    kind: EntryKind,
    /// A made-up path with this extension, for plans that use nothing else of an entry's path.
    stand_in_path: Vec<u8>,
    /// Whether the plan may select an entry of this type.
    may_be_selected: bool,
    /// The index of the group of such entries once it is known, if the plan groups by file type.
    group: Option<usize>,
}

impl<'a> BlockReader<'a> {
    pub fn new(views: &'a [CatalogView], scan_plan: &'a CatalogScanPlan<'a>) -> Self {
        Self {
            views,
            scan_plan,
            decoded: DecodedBlock::default(),
            path: Vec::new(),
            lower_case_names: Vec::new(),
            file_types: Vec::new(),
        }
    }

    /// Adds the start directory of a view to the collector, if the plan selects it.
    pub fn collect_start_entry(
        &self,
        view_index: usize,
        matches: &SubqueryMatches,
        collector: &mut Collector,
    ) {
        let CatalogView { start, start_key, start_row, .. } = &self.views[view_index];
        let attributes = InodeAttributes { device: start.device, ..start_row.attributes };
        let mut entry =
            self.scan_plan.make_entry(&start.path, start.depth, start_row.kind, &attributes);
        entry.exists_matches = matches.get(&(view_index, start_key.clone())).copied().unwrap_or(0);
        let selector = &self.scan_plan.selector;
        if selector.may_select(&entry) && selector.selects(&entry) {
            collector.add(&entry);
        }
    }

    /// Adds the task's rows that the plan selects to the collector, by the fastest method that applies.
    pub fn collect_block(
        &mut self,
        task: BlockTask<'_>,
        matches: &SubqueryMatches,
        collector: &mut Collector,
    ) -> Result<(), CatalogDamaged> {
        if self.collect_from_header(task, collector) {
            return Ok(());
        }
        let rows = self.decoded.select_rows(task.block, task.range)?;
        let candidates = self.find_rows_with_required_substring()?;
        if candidates.as_ref().is_some_and(Vec::is_empty) {
            return Ok(());
        }
        let scan_plan = self.scan_plan;
        let selector = &scan_plan.selector;
        self.load_columns(task.view_index, selector.required_attributes())?;
        if let Some(size_sums) = &scan_plan.size_sums {
            self.collect_size_sums(size_sums, rows, collector);
            return Ok(());
        }
        if !scan_plan.needs_locations {
            self.collect_without_paths(rows, collector);
            return Ok(());
        }
        let has_subqueries = scan_plan.has_subqueries();
        self.for_each_entry(task.view_index, rows, candidates.as_deref(), |row_key, mut entry| {
            if !selector.may_select(&entry) {
                return;
            }
            if has_subqueries {
                let dir = (task.view_index, key::to_dir_key(row_key));
                entry.exists_matches = matches.get(&dir).copied().unwrap_or(0);
            }
            if selector.selects(&entry) {
                collector.add(&entry);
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
        let rows = self.decoded.select_rows(task.block, task.range)?;
        let selector = &self.scan_plan.selector;
        self.load_columns(task.view_index, selector.required_attributes())?;
        self.for_each_entry(task.view_index, rows, None, |_, entry| {
            if is_wanted(entry.kind) && selector.may_select(&entry) && selector.selects(&entry) {
                collector.add(&entry);
            }
        })
    }

    /// Tests the task's rows against the plan's `EXISTS` subqueries, and records each match under the
    /// row's directory.
    pub fn evaluate_subqueries(
        &mut self,
        task: BlockTask<'_>,
        matches: &Mutex<SubqueryMatches>,
    ) -> Result<(), CatalogDamaged> {
        let rows = self.decoded.select_rows(task.block, task.range)?;
        let selector = &self.scan_plan.selector;
        self.load_columns(task.view_index, selector.subquery_attributes())?;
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
    fn collect_from_header(&mut self, task: BlockTask<'_>, collector: &mut Collector) -> bool {
        let BlockTask { view_index, range, block } = task;
        let view = &self.views[view_index];
        let header = &block.header;
        let Some((answer_depth, measure)) = self.scan_plan.disk_usage else { return false };
        let Some(disk_usage) = header.disk_usage else { return false };
        if block.first_key() < range.start() || range.end() <= block.last_key() {
            return false;
        }
        let (first_dir, _) = block.first_key();
        let (last_dir, _) = block.last_key();
        let levels_below_start = answer_depth.saturating_sub(view.start.depth);
        let answer_key_depth = key::dir_depth(&view.start_key).saturating_add(levels_below_start);
        let answer_dir = key::dir_depth(first_dir)
            .checked_sub(answer_key_depth)
            .and_then(|levels_up| key::self_and_ancestors(first_dir).nth(levels_up as usize));
        if !answer_dir.is_some_and(|answer_dir| key::is_within(last_dir, answer_dir)) {
            return false;
        }

        let depth = view.write_display_path(first_dir, &mut self.path);
        let no_attributes = InodeAttributes::default();
        let entry = self.scan_plan.make_entry(&self.path, depth, EntryKind::Dir, &no_attributes);
        let bytes = (disk_usage[measure as usize], header.row_count.into());
        let files = (header.file_count.into(), header.file_count.into());
        collector.add_totals(&entry, [bytes, files]);
        true
    }

    /// Finds the rows whose names contain the plan's required substring, with one search of all the
    /// block's names. Returns `None` if the plan has no such substring, or a name is not ASCII.
    fn find_rows_with_required_substring(&mut self) -> Result<Option<Vec<usize>>, CatalogDamaged> {
        let Some(searcher) = &self.scan_plan.required_substring else { return Ok(None) };
        let names = self.decoded.load_concatenated_names()?;
        if !names.is_ascii() {
            return Ok(None);
        }
        self.lower_case_names.clear();
        self.lower_case_names.extend(names.iter().map(u8::to_ascii_lowercase));
        let offsets: Vec<usize> = searcher.find_iter(&self.lower_case_names).collect();
        if !offsets.is_empty() {
            self.decoded.load_column(BlockColumn::Names)?;
        }
        let mut rows: Vec<usize> =
            offsets.into_iter().map(|offset| self.decoded.row_at_name_offset(offset)).collect();
        rows.dedup();
        Ok(Some(rows))
    }

    /// Decodes the file types and the wanted attributes of the current block.
    fn load_columns(
        &mut self,
        view_index: usize,
        wanted: AttributeMask,
    ) -> Result<(), CatalogDamaged> {
        let scan_plan = self.scan_plan;
        self.decoded.load_column(BlockColumn::Types)?;
        self.decoded.load_attributes(wanted)?;
        if scan_plan.plan.hard_link_sum_index().is_some() {
            self.decoded.load_devices(&self.views[view_index].start)?;
        }
        let no_attributes = InodeAttributes::default();
        self.file_types.clear();
        self.file_types.extend(self.decoded.types().map(|(kind, ext)| {
            let stand_in_path = [if ext.is_empty() { &b"/x"[..] } else { b"/x." }, ext].concat();
            let may_be_selected = scan_plan.needs_locations || {
                let entry = scan_plan.make_entry(&stand_in_path, 1, kind, &no_attributes);
                scan_plan.selector.may_select(&entry)
            };
            FileTypeInfo { kind, stand_in_path, may_be_selected, group: None }
        }));
        Ok(())
    }

    fn collect_size_sums(
        &self,
        size_sums: &SizeSums,
        rows: Range<usize>,
        collector: &mut Collector,
    ) {
        let mut totals_by_type = vec![SizeTotals::default(); self.file_types.len()];
        size_sums.add_rows(&self.decoded, rows, &mut totals_by_type);
        let no_attributes = InodeAttributes::default();
        for (file_type, totals) in self.file_types.iter().zip(totals_by_type) {
            if file_type.may_be_selected && totals.row_count > 0 {
                let path = &file_type.stand_in_path;
                let entry = self.scan_plan.make_entry(path, 1, file_type.kind, &no_attributes);
                collector.add_totals(&entry, size_sums.to_aggregates(totals));
            }
        }
    }

    /// Evaluates a plan that uses only the extension of a path, without decoding names or directories.
    fn collect_without_paths(&mut self, rows: Range<usize>, collector: &mut Collector) {
        let scan_plan = self.scan_plan;
        let counts_hard_links_once = scan_plan.plan.hard_link_sum_index().is_some();
        let type_indexes = &self.decoded.type_indexes[rows.clone()];
        for (attributes, &type_index) in self.decoded.attributes[rows].iter().zip(type_indexes) {
            let file_type = &mut self.file_types[usize::from(type_index)];
            if !file_type.may_be_selected {
                continue;
            }
            let entry = Entry {
                node: scan_plan.node_name,
                path: &file_type.stand_in_path,
                name_offset: 1,
                depth: 1,
                kind: file_type.kind,
                attributes,
                exists_matches: 0,
            };
            if !scan_plan.selector.selects(&entry) {
                continue;
            }
            // A hard-linked file is recorded with its group's key, so that it is counted only once.
            // The collector computes that key only when it looks the group up, so the cached group
            // cannot be used for such a file.
            let needs_group_key = counts_hard_links_once && attributes.links > 1;
            if scan_plan.groups_by_type && (file_type.group.is_none() || needs_group_key) {
                file_type.group = collector.find_group(&entry);
            }
            match file_type.group {
                Some(group) => collector.add_to_group(group, &entry, |_, _| {}),
                None => collector.add(&entry),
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
        let Self { views, scan_plan, decoded, path, file_types, .. } = self;
        let view = &views[view_index];
        decoded.load_column(BlockColumn::Dirs)?;
        // A directory that has its own row in a `du` answer needs its real name.
        let has_entries_within_depth = |answer_depth: u32| {
            let max_depth = key::dir_depth(&view.start_key).saturating_add(answer_depth);
            decoded.dirs().any(|(dir, _)| key::dir_depth(dir) < max_depth)
        };
        let uses_real_names = scan_plan.needs_names
            || scan_plan.plan.directory_depth().is_some_and(has_entries_within_depth);
        if uses_real_names {
            decoded.load_column(BlockColumn::Names)?;
        }
        let is_candidate =
            |row: &usize| candidates.is_none_or(|rows| rows.binary_search(row).is_ok());
        for (dir, dir_rows) in decoded.dirs() {
            let mut wanted_rows =
                intersect_ranges(&dir_rows, &rows).filter(is_candidate).peekable();
            if wanted_rows.peek().is_none() {
                continue;
            }
            let depth = view.write_display_path(dir, path) + 1;
            let name_offset = path::push(path, b".");
            for row in wanted_rows {
                let file_type = &file_types[usize::from(decoded.type_indexes[row])];
                let name =
                    if uses_real_names { decoded.name(row) } else { &file_type.stand_in_path[1..] };
                path.truncate(name_offset);
                path.extend_from_slice(name);
                let entry = Entry {
                    node: scan_plan.node_name,
                    path,
                    name_offset,
                    depth,
                    kind: file_type.kind,
                    attributes: &decoded.attributes[row],
                    exists_matches: 0,
                };
                visit((dir, name), entry);
            }
        }
        Ok(())
    }
}
