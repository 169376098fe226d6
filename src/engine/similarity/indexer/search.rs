//! Answers a search for the nearest files from similarity indexes.
//!
//! An index only suggests paths. Each is looked up in the catalog, which supplies its attributes and
//! decides whether the caller may see it.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::root_index::RootSimilarityIndex;
use crate::engine::catalog::{CatalogQuery, CatalogView};
use crate::engine::similarity::nest::SearchEffort;
use crate::query::{
    Collector, Entry, EntryKind, EvalInput, HardLinkCounting, MaskedFeatures, NodeReport,
    PartialResult, Plan, Source,
};

/// A query waits at most this long for an index to apply its catalog's latest changes.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(50);
/// If an index has been behind its catalog for longer than this, queries scan the catalog instead.
const MAX_INDEX_LAG: Duration = Duration::from_secs(2);
/// Once a query's filter has rejected this many of the nearest files, a scan serves the query better.
const MAX_REJECTED_FILES_BEFORE_SCAN: usize = 200;

/// One node's search for the files nearest to a query, over the indexes of its roots.
pub struct NearestFileSearch<'a> {
    query: CatalogQuery<'a>,
    target_features: &'a MaskedFeatures,
    wanted_file_count: usize,
    may_approximate: bool,
    collector: Collector,
    report: NodeReport,
    is_exact: bool,
}

impl<'a> NearestFileSearch<'a> {
    /// Returns `None` if the plan is not a search for the nearest files.
    pub fn new(query: CatalogQuery<'a>) -> Option<Self> {
        let Source::NearestFiles(source) = &query.plan.source else { return None };
        let (features, wanted_count) = query.plan.nearest_neighbor_target_and_count()?;
        Some(Self {
            query,
            target_features: features,
            wanted_file_count: wanted_count,
            // Buckets depend mostly on names, so a query without a name must read every bucket.
            may_approximate: source.allows_approximate_search && features.uses_name_dimensions(),
            collector: Collector::new(query.plan.clone(), None),
            report: NodeReport::for_answering_node(query.node_name),
            is_exact: true,
        })
    }

    /// Adds the nearest files of one view. Returns `None` if the index is not ready, is out of date or
    /// damaged, or has too few files that the query accepts.
    pub fn collect_nearest_in_catalog_view(
        &mut self,
        view: &CatalogView,
        root_index: &RootSimilarityIndex,
    ) -> Option<()> {
        let CatalogQuery { plan, node_name: node, restricted_viewer: viewer } = self.query;
        let is_recent = root_index.wait_until_caught_up(Instant::now() + CATCH_UP_TIMEOUT)
            || root_index.began_updating_within(MAX_INDEX_LAG);
        let index = root_index.loaded_index.try_read_for(CATCH_UP_TIMEOUT)?;
        if !is_recent || root_index.is_damaged.load(Relaxed) {
            return None;
        }
        let index = index.as_ref()?;
        let mut lookup = view.new_entry_lookup(viewer, &mut self.report)?;
        let effort = if self.may_approximate {
            index.default_search_effort()
        } else {
            SearchEffort::AllBuckets
        };

        let mut accepted = HashSet::<Vec<u8>>::default();
        let mut rejected_count = 0;
        let consider_path = |_, path: &[u8]| {
            let collect = |entry: &Entry<'_>| collect_if_selected(plan, entry, &mut self.collector);
            if !accepted.contains(path) && lookup.visit_entry_if_visible(path, node, collect) {
                accepted.insert(path.to_vec());
            } else {
                rejected_count += 1;
            }
            if accepted.len() == self.wanted_file_count
                || rejected_count > MAX_REJECTED_FILES_BEFORE_SCAN
            {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        let point_count = self.wanted_file_count.saturating_add(MAX_REJECTED_FILES_BEFORE_SCAN / 4);
        let Ok(is_exact) = index.search(self.target_features, effort, point_count, consider_path)
        else {
            root_index.is_damaged.store(true, Relaxed);
            return None;
        };
        self.is_exact &= is_exact;
        (accepted.len() >= self.wanted_file_count).then_some(())
    }

    pub fn into_partial(mut self) -> PartialResult {
        let mut partial = self.collector.take_partial(HardLinkCounting::Once);
        partial.is_exact = self.is_exact;
        partial.add_node_report(self.report);
        partial
    }
}

/// Adds the entry to the collector if it is a file that passes the plan's filter, and returns whether
/// it is.
fn collect_if_selected(plan: &Plan, entry: &Entry<'_>, collector: &mut Collector) -> bool {
    let is_selected = entry.kind == EntryKind::File
        && plan.filter.as_ref().is_none_or(|filter| filter.is_true_for(EvalInput::Entry(entry)));
    if is_selected {
        collector.add_entry(entry);
    }
    is_selected
}
