//! Builds the summary of a root that has no catalog, by walking its names again and again at a limited
//! rate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::root_keys::RootSummaryKeyTracker;
use super::shared_state::{BuilderContext, BuilderState, RootAssignment};
use crate::base::worker::WorkerStatusHandle;
use crate::engine::catalog::CatalogEntry;
use crate::engine::summary::{
    CountChange, Summary, SummaryDelta, SummaryFreshness, SummaryKey, SummaryTag,
    for_each_unreadable_dir_key,
};
use crate::engine::walk::{self, PathRequest, PermissionCheckedTree, WalkContext, WalkControl};
use crate::query::{Column, EntryKind, InodeAttributes, PackedRows, Plan, Table, shorthand};

const MAX_NAMES_PER_SECOND: f64 = 100_000.0;
/// The pause after a walk is this many times as long as the walk took.
const PAUSE_TO_WALK_RATIO: u32 = 20;
const MIN_PAUSE_BETWEEN_WALKS: Duration = Duration::from_secs(2);
/// A walk that takes less than this is repeated at once for a caller who waits for current summaries.
const MAX_QUICK_WALK_DURATION: Duration = Duration::from_millis(300);

/// Publishes the root's summary after each walk until the builder is stopped, and returns the last one
/// published.
pub fn run_periodic_walk_loop(
    context: &BuilderContext,
    assignment: &RootAssignment,
    status: &WorkerStatusHandle,
) -> Summary {
    let slot = assignment.summary_index;
    let mut last_summary = Summary::default();
    for walk_number in 1.. {
        let busy = status.mark_busy_until_dropped();
        if let Some(root) = context.state.lock().progress_by_root_slot.get_mut(&slot) {
            root.last_begun_walk_number = walk_number;
        }
        let began = Instant::now();
        let keys = collect_keys_by_walking_root(context, assignment, status);
        let duration = began.elapsed();

        let not_entered =
            keys.as_ref().map(RootSummaryKeyTracker::paths_not_entered).unwrap_or_default();
        let warning = keys.as_ref().and_then(RootSummaryKeyTracker::skipped_xml_warning);
        let mut trust = SummaryFreshness::Incomplete;
        let mut change = None;
        if let Some(mut keys) = keys {
            let (summary, _) = keys.commit();
            change = Some((summary.clone(), SummaryDelta::between(&last_summary, &summary)));
            last_summary = summary;
            trust = SummaryFreshness::AsOf(began);
        } else {
            status.record_error("the walk was incomplete, so the summary matches everything");
        }
        context.update_progress_and_notify(assignment, change, not_entered, |root| {
            root.freshness = trust;
            root.catalog_revision_or_walk_number = walk_number;
            root.warning = warning;
            root.is_quick_to_walk = duration < MAX_QUICK_WALK_DURATION;
        });
        drop(busy);

        let usual_pause = (duration * PAUSE_TO_WALK_RATIO).max(MIN_PAUSE_BETWEEN_WALKS);
        let pause = context.settings.rescan_interval.unwrap_or(usual_pause);
        let may_pause = |state: &mut BuilderState| {
            !state.should_stop(slot)
                && state.progress_by_root_slot[&slot].awaited_walk_number <= walk_number
        };
        context.state_changed.wait_while_for(&mut context.state.lock(), may_pause, pause);
        if context.should_stop(assignment) {
            break;
        }
    }
    last_summary
}

/// Walks the root once and returns its keys. Returns `None` if the walk has missed paths that it cannot
/// list, because such a summary could wrongly rule a query out.
fn collect_keys_by_walking_root(
    context: &BuilderContext,
    assignment: &RootAssignment,
    status: &WorkerStatusHandle,
) -> Option<RootSummaryKeyTracker> {
    let RootAssignment { root, indexes_xml_elements: reads_xml, .. } = assignment;
    let excludes = &context.settings.excludes;
    let request = PathRequest::for_whole_root(root);
    let located = walk::locate_start_dirs(&[request], &[], excludes, None).ok()?;
    let start = located.start_dirs.first()?.clone();
    if start.real_path != root.real_path {
        return None;
    }
    let outputs = shorthand::output_columns([Column::Path, Column::Kind]);
    let plan = Arc::new(Plan { output_columns: outputs, ..Plan::scan_of_table(Table::Entries) });
    let tree = PermissionCheckedTree::new(None);
    let walk_context = Arc::new(WalkContext::new(tree, plan, "", located, excludes.clone()));

    let mut keys = RootSummaryKeyTracker::new(*reads_xml);
    let began = Instant::now();
    let mut name_count = 0;
    let mut add_rows_and_pace = |rows: PackedRows| {
        add_keys_for_walked_rows(&mut keys, &rows);
        name_count += rows.len();
        status.set_progress(format_args!("{name_count} names walked"));
        let min_duration = Duration::from_secs_f64(name_count as f64 / MAX_NAMES_PER_SECOND);
        std::thread::sleep(min_duration.saturating_sub(began.elapsed()));
    };
    let mut control = WalkControl {
        deadline: None,
        is_stopped: &|| context.should_stop(assignment),
        emit_rows: &mut add_rows_and_pace,
        on_running_estimate: &mut |_| true,
    };
    let mut partial = walk::run_full_walk(&walk_context, &mut control).ok()?;

    let report = partial.node_reports.pop()?;
    let lists_every_missed_path = report.unreadable_dir_count
        == report.listed_path_problems.len() as u64
        && report.unlisted_skipped_mount_count == 0;
    if !partial.is_exact || !lists_every_missed_path {
        return None;
    }
    for dir in report.skipped_mounts {
        keys.update_counts_for_unentered_dir(dir, CountChange::Add);
    }
    let mut extra_keys = vec![SummaryKey::tag(SummaryTag::NoAttributes)];
    for problem in &report.listed_path_problems {
        for_each_unreadable_dir_key(&problem.path, &mut |key| extra_keys.push(key));
    }
    keys.replace_root_wide_keys(&start, extra_keys);
    Some(keys)
}

/// Adds the keys for rows that each consist of a path and the name of a kind.
fn add_keys_for_walked_rows(keys: &mut RootSummaryKeyTracker, rows: &PackedRows) {
    for (path, kind_name) in rows.values().tuples() {
        let path = path.as_text().unwrap_or_default();
        let has_that_name = |kind: &EntryKind| kind_name.as_text() == Some(kind.name().as_bytes());
        let kind = EntryKind::ALL.into_iter().find(has_that_name);
        let entry = CatalogEntry {
            path,
            // An unknown kind counts as a symbolic link, which rules out the fewest queries.
            kind: kind.unwrap_or(EntryKind::Symlink),
            attributes: &InodeAttributes::default(),
            is_unreadable_or_not_entered: false,
            not_entered_reason: None,
        };
        keys.update_key_counts_for_entry(entry, CountChange::Add);
        keys.refresh_xml_keys(path, kind);
    }
}
