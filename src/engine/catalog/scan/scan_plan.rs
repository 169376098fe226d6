//! Works out, once for a query, which columns of a catalog it needs and which shortcuts it allows.

use std::sync::Arc;

use memchr::memmem::Finder;

use super::block_task::BlockTask;
use super::grouped_usage::GroupedUsagePlan;
use super::sums::SizeSumPlan;
use super::usage::UsageSums;
use crate::base::path;
use crate::engine::catalog::block::CatalogBlock;
use crate::engine::catalog::key;
use crate::engine::catalog::ngram_filter::NgramFilter;
use crate::engine::catalog::view::CatalogView;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{
    Collector, Entry, EntryKind, EntrySelector, Expr, GroupKeys, InodeAttributes, PathDetail, Plan,
};

/// A query's plan, with what a scan of a catalog needs to know about it.
pub struct CatalogScanPlan<'a> {
    pub plan: &'a Arc<Plan>,
    pub node_name: &'a str,
    pub selector: EntrySelector,
    /// The bits that a block's name filter must have if any of its names is to match.
    required_ngram_filter_bits: Vec<usize>,
    /// A searcher for the longest substring that every matching name contains, in lower case.
    pub required_substring_finder: Option<Finder<'static>>,
    pub needs_entry_names: bool,
    /// Whether the plan depends on where an entry is, through its name, directory or depth.
    pub needs_path_or_depth: bool,
    /// Whether an entry's kind and extension alone decide its group.
    pub groups_by_kind_or_extension: bool,
    /// This is set if the plan only adds up sizes by file type.
    pub size_sum_fast_path: Option<SizeSumPlan>,
    /// This is set if the plan is a `du` by type, owner, group or age.
    pub grouped_usage_fast_path: Option<GroupedUsagePlan>,
    /// For a `du` by directory, this is the depth of the deepest rows and the size that is added up.
    pub du_depth_and_measure: Option<(u32, SizeMeasure)>,
}

/// Returns whether the plan needs at least this much of each entry's path.
fn needs_path_detail(plan: &Plan, detail: PathDetail) -> bool {
    plan.exprs_including_subqueries().any(|expr| {
        expr.any_subexpr(&|part| match part {
            Expr::Column(column) => column.required_path_detail() >= detail,
            other => matches!(
                other,
                Expr::MatchesGlob(_) | Expr::Exists(_) | Expr::SimilarityDistance(_)
            ),
        })
    })
}

/// Returns the depth from which everything beneath a directory is in one group, if there is one.
fn depth_of_deepest_group(plan: &Plan) -> Option<u32> {
    match &plan.grouping.as_ref()?.keys {
        GroupKeys::Values(keys) => keys.iter().all(Expr::is_constant_on_one_node).then_some(0),
        GroupKeys::Directories { depth, .. } => {
            plan.has_one_group_per_directory().then_some(*depth)
        }
    }
}

impl<'a> CatalogScanPlan<'a> {
    pub fn new(plan: &'a Arc<Plan>, node: &'a str) -> Self {
        let directory_depth = plan.directory_grouping_depth();
        let needs_locations =
            directory_depth.is_some() || needs_path_detail(plan, PathDetail::Directory);
        let groups_without_attributes = match plan.grouping.as_ref().map(|grouping| &grouping.keys)
        {
            Some(GroupKeys::Values(keys)) => {
                keys.iter().all(|key| key.required_attributes().is_empty())
            }
            _ => false,
        };
        let groups_by_type = groups_without_attributes && !needs_locations;
        let selector = EntrySelector::new(plan, node);
        let substrings = plan.required_name_substrings();
        let longest_substring = substrings.iter().max_by_key(|substring| substring.len());
        Self {
            plan,
            node_name: node,
            size_sum_fast_path: if groups_by_type {
                SizeSumPlan::for_plan(plan, &selector)
            } else {
                None
            },
            selector,
            required_ngram_filter_bits: NgramFilter::bits_required_by_substrings(&substrings),
            required_substring_finder: longest_substring
                .map(|substring| Finder::new(&substring.to_ascii_lowercase()).into_owned()),
            needs_entry_names: needs_path_detail(plan, PathDetail::Name),
            needs_path_or_depth: needs_locations,
            groups_by_kind_or_extension: groups_by_type,
            grouped_usage_fast_path: GroupedUsagePlan::for_plan(plan),
            du_depth_and_measure: depth_of_deepest_group(plan)
                .zip(shorthand::size_measure_of(plan)),
        }
    }

    pub fn has_subqueries(&self) -> bool {
        self.selector.all_subqueries_mask() != 0
    }

    /// Returns whether the block's name filter allows a name that the plan selects.
    pub fn may_match_block(&self, block: &CatalogBlock) -> bool {
        block.header.name_filter.has_all_bits(&self.required_ngram_filter_bits)
    }

    /// Returns whether the plan's conditions on path and depth allow any of the task's rows. `path`
    /// is a buffer for this function to use.
    pub fn may_select_paths_of(
        &self,
        task: BlockTask<'_>,
        view: &CatalogView,
        path: &mut Vec<u8>,
    ) -> bool {
        if self.plan.filter.is_none() {
            return true;
        }
        let enclosing_dir = task.enclosing_dir_key(view);
        let depth = view.write_display_path(enclosing_dir, path);
        // A directory's own entries are stored before all deeper ones. If the block begins after
        // them, its rows are at least one level further down.
        let (first_dir, _) = task.block.first_key();
        let skipped_levels = u32::from(first_dir > enclosing_dir);
        self.selector.may_select_below(path, depth + skipped_levels)
    }

    /// Returns the totals in the block's header, if the whole block falls within one row of a `du`
    /// answer, so that it need not be read.
    pub fn usage_from_header(&self, task: BlockTask<'_>, view: &CatalogView) -> Option<UsageSums> {
        let (answer_depth, measure) = self.du_depth_and_measure?;
        let header = &task.block.header;
        let bytes = header.allocated_and_apparent_bytes?[measure as usize];
        let relative_key = &task.enclosing_dir_key(view)[view.start_dir_key.len()..];
        let depth = view.start_dir.depth_below_queried_path + key::dir_depth(relative_key);
        (depth >= answer_depth && task.covers_whole_block()).then(|| UsageSums {
            bytes,
            row_count: header.row_count.into(),
            file_count: header.file_count.into(),
        })
    }

    /// Adds totals to the row of a `du` answer that counts the directory at `dir`.
    pub fn add_usage_to_dir(
        &self,
        dir: &[u8],
        depth: u32,
        sums: &UsageSums,
        collector: &mut Collector,
    ) {
        let no_attributes = InodeAttributes::default();
        let entry = self.make_entry(dir, depth, EntryKind::Dir, &no_attributes);
        collector.add_precomputed_totals(&entry, sums.sum_and_count_per_aggregate());
    }

    pub fn make_entry<'e>(
        &'e self,
        path: &'e [u8],
        depth: u32,
        kind: EntryKind,
        attributes: &'e InodeAttributes,
    ) -> Entry<'e> {
        let name_offset = path::file_name_offset(path);
        Entry {
            node: self.node_name,
            path,
            name_offset,
            depth_below_query_root: depth,
            kind,
            attributes,
            matched_subqueries_mask: 0,
        }
    }
}
