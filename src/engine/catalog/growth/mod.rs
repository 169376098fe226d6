//! Answers `glance growth` by adding up the changes in the growth histories of catalogs.

mod directory;
mod sources;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashSet;

use directory::GrowthQueryDir;
use sources::{SubtreeHistorySource, choose_history_sources};

use super::block::CatalogDamaged;
use super::history::{HistoryEpoch, UsageDelta, UsageSumKey};
use super::key;
use super::view::{CatalogQuery, CatalogView};
use crate::base::path;
use crate::engine::walk::is_excluded;
use crate::query::shorthand::{self, SizeMeasure};
use crate::query::{
    Collector, Entry, EntryKind, HardLinkCounting, InodeAttributes, NodeReport, PartialResult,
};

/// Stands for a file's name without its extension. Only a wildcard is likely to match it.
const UNKNOWN_FILE_STEM: &[u8] = b"\x01";

/// Adds up what has changed beneath the views during the last `period`. The history groups changes
/// into spans of time (epochs), and one that straddles the start of the period counts in full.
pub fn query_growth(
    views: &[CatalogView],
    period: Duration,
    query: CatalogQuery<'_>,
) -> Result<PartialResult, CatalogDamaged> {
    let mut totals = GrowthAccumulator::new(period, query);
    for view in views {
        let visible = view
            .visible_rows(query.restricted_viewer)
            .inspect_err(|_| view.mark_catalog_damaged())?;
        for (boundary, _) in visible.dirs_not_entered {
            totals.report.add_skipped_mount(boundary);
        }
        for (problem, _) in visible.unreadable_dirs {
            totals.report.add_unreadable_path(problem);
        }
        totals
            .add_growth_of_dir(&GrowthQueryDir::for_view_start_dir(view, visible.forbidden_dirs))?;
    }
    Ok(totals.into_partial())
}

impl CatalogView {
    /// Returns the growth of a deleted directory that was at `relative_path` beneath this view. Returns
    /// `None` if the history of the period has no trace of it that the viewer may see.
    pub fn growth_of_deleted_dir(
        &self,
        relative_path: &[u8],
        period: Duration,
        query: CatalogQuery<'_>,
    ) -> Result<Option<PartialResult>, CatalogDamaged> {
        let mut totals = GrowthAccumulator::new(period, query);
        let visible = self
            .visible_rows(query.restricted_viewer)
            .inspect_err(|_| self.mark_catalog_damaged())?;
        totals.add_growth_of_dir(&GrowthQueryDir::for_deleted_dir(
            self,
            relative_path,
            visible.forbidden_dirs,
        ))?;
        Ok(totals.has_changes.then(|| totals.into_partial()))
    }
}

/// The changes that one node has added up so far for a growth query.
struct GrowthAccumulator<'a> {
    query: CatalogQuery<'a>,
    lookback_period: Duration,
    measure: SizeMeasure,
    collector: Collector,
    report: NodeReport,
    has_changes: bool,
}

impl<'a> GrowthAccumulator<'a> {
    fn new(period: Duration, query: CatalogQuery<'a>) -> Self {
        Self {
            query,
            lookback_period: period,
            measure: shorthand::size_measure_of(query.plan).unwrap_or(SizeMeasure::Allocated),
            collector: Collector::new(query.plan.clone(), None),
            report: NodeReport::for_answering_node(query.node_name),
            has_changes: false,
        }
    }

    fn add_growth_of_dir(&mut self, directory: &GrowthQueryDir<'_>) -> Result<(), CatalogDamaged> {
        self.report.add_catalog_age(directory.view.catalog_age);
        if self.query.plan.directory_grouping_depth().is_some() {
            // The directory gets a row in the answer even if nothing in it has changed.
            self.add_delta_as_synthetic_file(
                directory,
                b"",
                b"",
                &InodeAttributes::default(),
                UsageDelta::default(),
            );
        }
        let sources = choose_history_sources(directory, self.lookback_period)?;
        for (index, source) in sources.iter().enumerate() {
            let covered_period =
                self.add_changes_from_history(directory, source, &sources[index + 1..]);
            let subtree_path =
                key::dir_key_to_path(&directory.display_path, &source.subtree_relative_key);
            self.report.add_growth_period(subtree_path, covered_period);
        }
        Ok(())
    }

    /// Adds the changes in the history of `source`, except in subtrees that one of `inner_sources`
    /// covers. Returns how far back the added changes go.
    fn add_changes_from_history(
        &mut self,
        directory: &GrowthQueryDir<'_>,
        source: &SubtreeHistorySource,
        inner_sources: &[SubtreeHistorySource],
    ) -> Duration {
        let viewer = self.query.restricted_viewer;
        let mut history = source.catalog.history.lock();
        let now = history.now();
        let period_start = now.checked_sub(self.lookback_period).unwrap_or(UNIX_EPOCH);
        let epochs = || history.journal.epochs.iter().filter(|epoch| epoch.end_time > period_start);

        let mut once_forbidden_dirs: HashSet<&[u8]> = HashSet::default();
        for (dir, (group, _)) in epochs().flat_map(|epoch| epoch.usage_changes.usage_sums()) {
            if let UsageSumKey::Permissions(permissions) = group
                && viewer.is_some_and(|viewer| !viewer.may_list(permissions))
            {
                once_forbidden_dirs.insert(dir);
            }
        }
        let was_root_reachable = |epoch: &&HistoryEpoch| {
            let mut ancestors = epoch.root_ancestor_permissions.iter();
            viewer.is_none_or(|viewer| ancestors.all(|permissions| viewer.may_search(permissions)))
        };
        // Only changes that the caller may see extend the period, or its length would reveal the others.
        let mut covered_since = period_start.max(history.journal.complete_since.unwrap_or(now));
        for epoch in epochs().filter(was_root_reachable) {
            for (dir, (group, delta)) in epoch.usage_changes.usage_sums() {
                let UsageSumKey::Entries { uid, gid, ext } = group else { continue };
                let Some(relative_key) = source.to_relative_key(dir) else { continue };
                if directory.is_subdir_forbidden_or_skipped(&relative_key)
                    || key::self_and_ancestors(dir).any(|dir| once_forbidden_dirs.contains(dir))
                    || self.is_excluded_by_plan(directory, &relative_key, ext)
                    || inner_sources
                        .iter()
                        .any(|inner| key::is_within(&relative_key, &inner.subtree_relative_key))
                {
                    continue;
                }
                let mtime = nanoseconds_since_1970(epoch.end_time);
                let attributes =
                    InodeAttributes { uid: *uid, gid: *gid, mtime, ..InodeAttributes::default() };
                self.add_delta_as_synthetic_file(
                    directory,
                    &relative_key,
                    ext,
                    &attributes,
                    *delta,
                );
                self.has_changes = true;
                covered_since = covered_since.min(epoch.start_time);
            }
        }
        now.duration_since(covered_since).unwrap_or_default()
    }

    /// Returns whether the plan's `--exclude` leaves out the files with this extension in the
    /// subdirectory with `relative_key`. The history has no names of files, so of the patterns for
    /// files only those such as `*.log` can match.
    fn is_excluded_by_plan(
        &self,
        directory: &GrowthQueryDir<'_>,
        relative_key: &[u8],
        ext: &[u8],
    ) -> bool {
        let excludes = &self.query.plan.excluded_globs;
        if excludes.is_empty() {
            return false;
        }
        let mut file_path = key::dir_key_to_path(&directory.display_path, relative_key);
        let dot: &[u8] = if ext.is_empty() { b"" } else { b"." };
        path::push(&mut file_path, &[UNKNOWN_FILE_STEM, dot, ext].concat());
        is_excluded(excludes, &file_path, &directory.display_path)
    }

    /// Adds a change as if it were one file with the given extension and attributes, in the
    /// subdirectory with `relative_key`. The plan can then group it like any other entry.
    fn add_delta_as_synthetic_file(
        &mut self,
        directory: &GrowthQueryDir<'_>,
        relative_key: &[u8],
        ext: &[u8],
        attributes: &InodeAttributes,
        delta: UsageDelta,
    ) {
        let mut file_path = key::dir_key_to_path(&directory.display_path, relative_key);
        let name_offset = path::push(&mut file_path, &[b"x.", ext].concat());
        let entry = Entry {
            node: self.query.node_name,
            path: &file_path,
            name_offset,
            depth_below_query_root: directory.depth_below_query_path
                + key::dir_depth(relative_key)
                + 1,
            kind: EntryKind::File,
            attributes,
            matched_subqueries_mask: 0,
        };
        let is_allocated = matches!(self.measure, SizeMeasure::Allocated);
        let bytes = if is_allocated { delta.allocated_bytes } else { delta.apparent_bytes };
        self.collector
            .add_precomputed_totals(&entry, [(bytes.into(), 1), (delta.file_count.into(), 1)]);
    }

    fn into_partial(mut self) -> PartialResult {
        let mut partial = self.collector.take_partial(HardLinkCounting::SplitEvenly);
        partial.add_node_report(self.report);
        partial
    }
}

fn nanoseconds_since_1970(time: SystemTime) -> i128 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128
}
