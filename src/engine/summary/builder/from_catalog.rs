//! Keeps the summary of a root current by following the changes to the root's catalog.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::owner_keys::OwnerKeyTracker;
use super::root_keys::RootSummaryKeyTracker;
use super::shared_state::{BuilderContext, RootAssignment};
use crate::base::worker::WorkerStatusHandle;
use crate::engine::catalog::{CatalogEntry, CatalogFollower};
use crate::engine::summary::{CountChange, Summary, SummaryDelta, SummaryFreshness};

/// If the catalog publishes nothing for this long, the builder asks it to confirm that it is current.
const CATALOG_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A fully watched catalog is never older than this when it publishes. An older one relies on scans.
const MAX_WATCHED_CATALOG_AGE: Duration = Duration::from_secs(3);

/// Publishes the root's summary until the builder is stopped, and returns the last one published.
pub fn run_catalog_follow_loop(
    context: &BuilderContext,
    assignment: &RootAssignment,
    mut follower: CatalogFollower,
    status: &WorkerStatusHandle,
) -> Summary {
    let mut last_summary = Summary::default();
    while !context.should_stop(assignment) {
        summarize_while_catalog_available(
            context,
            assignment,
            &mut follower,
            &mut last_summary,
            status,
        );
        status.set_progress("waiting for the catalog");
        context.update_progress_and_notify(assignment, None, Vec::new(), |root| {
            root.freshness = SummaryFreshness::Incomplete;
            root.catalog_revision_or_walk_number = follower.last_seen_revision;
        });
        follower.wait_for_new_revision(CATALOG_POLL_INTERVAL);
    }
    last_summary
}

/// Builds a summary from nothing, and updates it until the catalog becomes unavailable.
fn summarize_while_catalog_available(
    context: &BuilderContext,
    assignment: &RootAssignment,
    follower: &mut CatalogFollower,
    last_summary: &mut Summary,
    status: &WorkerStatusHandle,
) {
    let mut keys = RootSummaryKeyTracker::new(assignment.indexes_xml_elements);
    let mut owners = OwnerKeyTracker::default();
    let mut catalog_time = WallTimeToInstantCache::default();
    let mut last_start = None;
    let mut is_first_pass = true;
    while !context.should_stop(assignment) {
        let busy = status.mark_busy_until_dropped();
        let position = follower.visit_new_changes(|old, new| {
            update_keys_for_entry_change(&mut keys, &mut owners, old, new)
        });
        let Some(position) = position else { return };
        if let Some(start) = &position.root_start_dir {
            let is_same_start = last_start.as_ref().is_some_and(|last| Arc::ptr_eq(last, start));
            if !is_same_start || owners.may_keys_have_changed() {
                keys.replace_root_wide_keys(start, owners.resolve_owners_to_keys(status));
            }
        }
        last_start = position.root_start_dir;

        let (summary, mut delta) = keys.commit();
        if is_first_pass {
            // The counts have started from zero, but the node still has the summary from before.
            delta = SummaryDelta::between(last_summary, &summary);
        }
        let has_changed = !delta.0.is_empty();
        if is_first_pass || has_changed {
            status.set_progress(format_args!("{} keys", summary.set_bit_count()));
        }
        is_first_pass = false;
        *last_summary = summary.clone();

        let current_as_of = catalog_time.convert(position.current_as_of);
        context.update_progress_and_notify(
            assignment,
            has_changed.then_some((summary, delta)),
            keys.paths_not_entered(),
            |root| {
                root.freshness = match current_as_of {
                    Some(time) if time.elapsed() < MAX_WATCHED_CATALOG_AGE => {
                        SummaryFreshness::Current(time)
                    }
                    Some(time) => SummaryFreshness::AsOf(time),
                    None => SummaryFreshness::Incomplete,
                };
                root.catalog_revision_or_walk_number = follower.last_seen_revision;
                root.warning = keys.skipped_xml_warning();
            },
        );
        drop(busy);
        follower.wait_for_new_revision(CATALOG_POLL_INTERVAL);
    }
}

/// Converts a catalog's wall-clock time to a monotonic one. It remembers its last result, so that the
/// same time always gives the same instant, and an unchanged catalog does not look like a change.
#[derive(Default)]
struct WallTimeToInstantCache {
    last_conversion: Option<(SystemTime, Instant)>,
}

impl WallTimeToInstantCache {
    fn convert(&mut self, time: Option<SystemTime>) -> Option<Instant> {
        if self.last_conversion.map(|(last_time, _)| last_time) != time {
            self.last_conversion = time.and_then(|time| {
                let age = time.elapsed().unwrap_or_else(|ahead| ahead.duration());
                Some((time, Instant::now().checked_sub(age)?))
            });
        }
        self.last_conversion.map(|(_, instant)| instant)
    }
}

/// Updates the keys for an entry that has been added, removed or modified.
fn update_keys_for_entry_change(
    keys: &mut RootSummaryKeyTracker,
    owners: &mut OwnerKeyTracker,
    old: Option<CatalogEntry<'_>>,
    new: Option<CatalogEntry<'_>>,
) {
    // Besides its path, an entry's keys depend only on these, so a new size or time changes none.
    let key_inputs = |entry: CatalogEntry<'_>| {
        (entry.kind, entry.is_unreadable_or_not_entered, entry.not_entered_reason)
    };
    let have_keys_changed = old.map(key_inputs) != new.map(key_inputs);
    for (entry, change) in [(new, CountChange::Add), (old, CountChange::Remove)] {
        let Some(entry) = entry else { continue };
        owners.update_owner_entry_count(entry.attributes, change);
        if have_keys_changed {
            keys.update_key_counts_for_entry(entry, change);
        }
    }
    if let Some(entry) = new.or(old) {
        keys.refresh_xml_keys(entry.path, new.map(|new| new.kind));
    }
}
