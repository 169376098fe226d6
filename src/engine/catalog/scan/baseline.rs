//! Uses a catalog that is out of date as the baseline for a sample of the disk.
//!
//! The sampler reads some directories, compares each with what the catalog has for it, and so needs to
//! estimate only how much the catalog's total has changed.

use std::sync::Arc;

use super::block_task::BlockTask;
use super::driver::scan_catalogs;
use super::reader::{BlockPlanEvaluator, SubqueryMatchMasksByDir};
use super::scan_plan::CatalogScanPlan;
use crate::engine::catalog::block::{BlockColumn, CatalogDamaged};
use crate::engine::catalog::decoded_block::{DecodedBlock, intersect_ranges};
use crate::engine::catalog::key::{self, RowRange};
use crate::engine::catalog::view::{CatalogQuery, CatalogView};
use crate::engine::sampling::{self, BaselineDir, SamplingBaseline};
use crate::engine::walk::{FileTree, WalkContext, WalkControl};
use crate::query::{
    Collector, EntryKind, GroupByTable, HardLinkCounting, PartialResult, QueryError,
};

/// Gives the sampler the catalog's totals for single directories.
struct CatalogSamplingBaseline<'a> {
    views: &'a [CatalogView],
    reader: BlockPlanEvaluator<'a>,
    collector: Collector,
}

/// Estimates the answer from the totals in the out-of-date `views`, corrected by a sample of the
/// disk. The views must have the same start directories as `context`. Returns `None` if they would
/// not improve the estimate.
pub fn sample_with_baseline<T: FileTree>(
    views: &[CatalogView],
    context: &Arc<WalkContext<T>>,
    control: &mut WalkControl<'_>,
) -> Result<Option<PartialResult>, QueryError> {
    let plan = &context.plan;
    let Ok(dirs) = list_baseline_dirs(views) else { return Ok(None) };
    if !sampling::is_baseline_useful(plan, &dirs) {
        return Ok(None);
    }
    let query = CatalogQuery { plan, node_name: &context.node_name, restricted_viewer: None };
    let total = match scan_catalogs(views, query, HardLinkCounting::SplitEvenly, control)? {
        Ok(total) if total.is_exact => total,
        _ => return Ok(None),
    };
    let scan_plan = CatalogScanPlan::new(plan, &context.node_name);
    let mut baseline = CatalogSamplingBaseline {
        views,
        reader: BlockPlanEvaluator::new(views, &scan_plan),
        collector: Collector::new(plan.clone(), None),
    };
    sampling::estimate_from_baseline(context, (&dirs, &total.groups), &mut baseline, control)
        .map(Some)
}

/// Lists the start of each view, and every directory beneath it that has entries, with their totals.
fn list_baseline_dirs(views: &[CatalogView]) -> Result<Vec<BaselineDir>, CatalogDamaged> {
    let mut dirs = Vec::new();
    let mut decoded = DecodedBlock::default();
    for (start_index, view) in views.iter().enumerate() {
        let new_dir =
            |relative_path| BaselineDir { start_index, relative_path, entry_count: 0, bytes: 0.0 };
        let mut current = new_dir(Vec::new());
        for range in view.visible_rows(None)?.ranges {
            for block in view.snapshot.blocks_overlapping(&range) {
                let rows = decoded.set_block_and_locate_range(block, &range)?;
                decoded.load_column(BlockColumn::Dirs)?;
                decoded.load_column(BlockColumn::Size)?;
                for (dir, dir_rows) in decoded.dirs_with_row_ranges() {
                    let dir_rows = intersect_ranges(&dir_rows, &rows);
                    if dir_rows.is_empty() {
                        continue;
                    }
                    let relative_path = key::dir_key_to_path(b"", &dir[view.start_dir_key.len()..]);
                    if current.relative_path != relative_path {
                        dirs.push(std::mem::replace(&mut current, new_dir(relative_path)));
                    }
                    let entries = &decoded.attributes[dir_rows];
                    current.entry_count += entries.len() as u64;
                    current.bytes += entries.iter().map(|entry| entry.size as f64).sum::<f64>();
                }
            }
        }
        dirs.push(current);
    }
    Ok(dirs)
}

impl CatalogSamplingBaseline<'_> {
    fn collect_rows_in_range(
        &mut self,
        view_index: usize,
        range: &RowRange,
        is_wanted: fn(EntryKind) -> bool,
    ) -> Result<(), QueryError> {
        let view = &self.views[view_index];
        for block in view.snapshot.blocks_overlapping(range) {
            let task = BlockTask { view_index, key_range: range, block };
            if self.reader.collect_rows_of_kind(task, is_wanted, &mut self.collector).is_err() {
                view.mark_catalog_damaged();
                return Err(QueryError::CatalogDamaged);
            }
        }
        Ok(())
    }
}

impl SamplingBaseline for CatalogSamplingBaseline<'_> {
    /// Adds up the directory's own row and those of its entries that are not directories.
    fn dir_totals(
        &mut self,
        view_index: usize,
        relative_path: &[u8],
    ) -> Result<GroupByTable, QueryError> {
        let view = &self.views[view_index];
        let relative_key = key::path_to_dir_key(relative_path, b"").unwrap_or_default();
        let dir = [&view.start_dir_key[..], &relative_key].concat();
        let is_start = relative_path.is_empty();
        if is_start {
            let no_matches = SubqueryMatchMasksByDir::default();
            self.reader.collect_start_entry(view_index, &no_matches, &mut self.collector);
        }
        let row_of = |dir: &[u8]| RowRange::single_row(key::row_key_of_dir(dir));
        let skipped_rows = view.skipped_dir_keys().map(|skipped| row_of(&skipped)).collect();
        for range in RowRange::direct_children(&dir).subtract(skipped_rows) {
            self.collect_rows_in_range(view_index, &range, |kind| kind != EntryKind::Dir)?;
        }
        if !is_start {
            self.collect_rows_in_range(view_index, &row_of(&dir), |kind| kind == EntryKind::Dir)?;
        }
        Ok(self.collector.take_partial(HardLinkCounting::SplitEvenly).groups)
    }
}
