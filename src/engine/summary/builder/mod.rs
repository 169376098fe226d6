//! Builds the summary of each root of a node, and keeps it current, on one thread for each root.
//!
//! Summaries are not stored. After a restart they are built again, and until then the node's summary
//! matches every query.

mod from_catalog;
mod from_walk;
mod owner_keys;
mod root_keys;
mod shared_state;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use shared_state::{BuilderContext, BuilderState, RootAssignment};
pub use shared_state::{RootSummaryEvent, SummarySettings};

use super::trust::SummaryFreshness;
use crate::base::path;
use crate::base::worker::{Worker, WorkerRegistry, WorkerStatusHandle};
use crate::engine::catalog::{CatalogFollower, CatalogSet, lower_thread_priority};
use crate::engine::walk::Root;

/// The summary builders of all the roots of one node. Dropping this stops their threads.
pub struct SummaryBuilders {
    context: Arc<BuilderContext>,
    catalogs: Arc<CatalogSet>,
    workers: WorkerRegistry,
}

/// The combined condition of a node's summaries, as `glance status` shows it.
pub struct SummaryHealth {
    pub freshness_description: &'static str,
    pub warnings: Vec<String>,
    /// Whether the caller waited for the summaries to catch up, and they all did.
    pub has_caught_up: bool,
}

impl SummaryBuilders {
    /// Creates a set with no roots, whose threads are listed in `workers`. It calls `on_event`,
    /// with a lock held, whenever a summary, or how complete and recent it is, may have changed.
    pub fn new(
        settings: SummarySettings,
        catalogs: Arc<CatalogSet>,
        workers: WorkerRegistry,
        on_event: impl Fn(RootSummaryEvent) + Send + Sync + 'static,
    ) -> Self {
        Self {
            context: Arc::new(BuilderContext::new(settings, Box::new(on_event))),
            catalogs,
            workers,
        }
    }

    /// Starts to summarise a root. Until that is done, the node's summary matches every query.
    pub fn start_summarizing_root(&self, root: &Root, reads_xml: bool) -> io::Result<()> {
        let mut state = self.context.state.lock();
        let slot = state.add_root(&root.path);
        self.context.emit_event(&state, None);
        drop(state);

        let worker = SummaryBuilder {
            context: self.context.clone(),
            assignment: RootAssignment {
                summary_index: slot,
                root: root.clone(),
                indexes_xml_elements: reads_xml,
            },
            follower: self.catalogs.new_follower(root),
        };
        self.workers.spawn_thread("summary", worker)?;
        Ok(())
    }

    pub fn stop_summarizing_root(&self, root: &[u8]) {
        let mut state = self.context.state.lock();
        state.mark_root_removed(root);
        self.context.emit_event(&state, None);
        self.context.state_changed.notify_all();
    }

    /// Makes every event say that the node's summary is incomplete, until the guard is dropped.
    pub fn force_incomplete_while_held(&self) -> ForceIncompleteWhileHeld {
        self.context.state.lock().is_forced_incomplete = true;
        ForceIncompleteWhileHeld(self.context.clone())
    }

    /// Emits an event that says how complete and recent the node's summary is. A builder that is
    /// stuck cannot report that its summary is getting old, so the node calls this on a timer.
    pub fn republish_freshness(&self) {
        if let Some(state) = self.context.state.try_lock() {
            self.context.emit_event(&state, None);
        }
    }

    /// Reports on the summaries. With a `timeout`, it first waits up to that long for them to include
    /// all that the catalogs have. A root without a catalog is walked again, if that is quick.
    pub fn health(&self, timeout: Option<Duration>) -> SummaryHealth {
        let state_changed = &self.context.state_changed;
        let mut state = self.context.state.lock();
        let mut is_settled = false;
        if let Some(timeout) = timeout {
            let mut wanted_revisions = BTreeMap::new();
            for (&slot, root) in &mut state.progress_by_root_slot {
                root.awaited_walk_number =
                    if root.is_quick_to_walk { root.last_begun_walk_number + 1 } else { 1 };
                let wanted = self
                    .catalogs
                    .catalog_revision(&root.root_path)
                    .unwrap_or(root.awaited_walk_number);
                wanted_revisions.insert(slot, wanted);
            }
            state_changed.notify_all();
            let is_behind = |state: &mut BuilderState| {
                state.progress_by_root_slot.iter().any(|(slot, root)| {
                    !root.is_removed
                        && Some(&root.catalog_revision_or_walk_number) < wanted_revisions.get(slot)
                })
            };
            is_settled = !state_changed.wait_while_for(&mut state, is_behind, timeout).timed_out();
        }
        let warnings = state.active_roots().filter_map(|root| root.warning.clone()).collect();
        let state = match state.combined_freshness() {
            SummaryFreshness::Incomplete => "matches everything",
            SummaryFreshness::Current(_) => "current",
            SummaryFreshness::AsOf(_) => "as of the last scan",
        };
        SummaryHealth { freshness_description: state, warnings, has_caught_up: is_settled }
    }
}

impl Drop for SummaryBuilders {
    fn drop(&mut self) {
        self.context.state.lock().is_stopping = true;
        self.context.state_changed.notify_all();
    }
}

/// While it exists, the node's summary is reported as incomplete, so that no query skips the node.
pub struct ForceIncompleteWhileHeld(Arc<BuilderContext>);

impl Drop for ForceIncompleteWhileHeld {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_forced_incomplete = false;
        self.0.emit_event(&state, None);
    }
}

/// The thread that keeps the summary of one root current.
struct SummaryBuilder {
    context: Arc<BuilderContext>,
    assignment: RootAssignment,
    /// This is `None` if the root has no catalog, and is walked instead.
    follower: Option<CatalogFollower>,
}

impl Worker for SummaryBuilder {
    type Run = ();

    fn name(&self) -> String {
        format!("summary {}", path::as_std_path(&self.assignment.root.path).display())
    }

    fn run(self, status: WorkerStatusHandle) {
        lower_thread_priority();
        let Self { context, assignment, follower } = self;
        let last_summary = match follower {
            Some(follower) => {
                from_catalog::run_catalog_follow_loop(&context, &assignment, follower, &status)
            }
            None => from_walk::run_periodic_walk_loop(&context, &assignment, &status),
        };
        context.withdraw_removed_root_summary(assignment.summary_index, &last_summary);
    }
}
