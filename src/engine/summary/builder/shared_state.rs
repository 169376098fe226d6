//! The state that the summary builders of a node share, and the events through which they publish it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::engine::summary::{Summary, SummaryDelta, SummaryFreshness};
use crate::engine::walk::Root;
use crate::query::{PathProblem, Pattern};

/// A summary that has not been confirmed by its catalog for this long no longer counts as current.
const BUILDER_STALL_TIMEOUT: Duration = Duration::from_secs(4);
/// At most this many bytes of paths that were not entered are sent with a node's summary. A node with
/// more is never skipped by a query, so that it can list them itself.
const MAX_NOT_ENTERED_PATH_BYTES: usize = 4 << 10;

/// The settings for summarising roots that have no catalog.
pub struct SummarySettings {
    pub excludes: Vec<Pattern>,
    /// The time between walks of a root. By default it is a multiple of how long a walk takes.
    pub rescan_interval: Option<Duration>,
}

/// Tells the rest of the node that the summary of a root may have changed, or how complete and
/// recent the summaries are.
pub struct RootSummaryEvent {
    /// The index of a changed summary among those of the node's roots, the new summary, and the
    /// bits that may differ.
    pub changed_root_summary: Option<(usize, Summary, SummaryDelta)>,
    /// How far the summaries of all the roots together can be relied on.
    pub combined_freshness: SummaryFreshness,
    /// The mounts and snapshots beneath the roots that no summary covers. When a query skips this node,
    /// its answer lists these on the node's behalf.
    pub paths_not_entered: Arc<[PathProblem]>,
}

/// The root that one builder thread summarises.
pub struct RootAssignment {
    /// The index of this root's summary among the summaries of the node.
    pub summary_index: usize,
    pub root: Root,
    pub indexes_xml_elements: bool,
}

/// How far the summary of one root has come.
#[derive(Default)]
pub struct RootProgress {
    pub root_path: Vec<u8>,
    /// Whether the root has been removed, so that its thread is to stop.
    pub is_removed: bool,
    pub freshness: SummaryFreshness,
    /// The catalog revision that the summary includes or, without a catalog, the number of its last walk.
    pub catalog_revision_or_walk_number: u64,
    pub is_quick_to_walk: bool,
    pub last_begun_walk_number: u64,
    /// The number of the walk that a caller is waiting for.
    pub awaited_walk_number: u64,
    pub warning: Option<String>,
    paths_not_entered: Vec<PathProblem>,
}

/// The progress of all the summary builders of a node.
#[derive(Default)]
pub struct BuilderState {
    /// The roots are listed by slot. A slot is reused once the thread of its last root has ended.
    pub progress_by_root_slot: BTreeMap<usize, RootProgress>,
    paths_not_entered: Arc<[PathProblem]>,
    has_too_many_paths_not_entered: bool,
    pub is_forced_incomplete: bool,
    pub is_stopping: bool,
}

impl BuilderState {
    /// Adds a root in the first free slot, and returns that slot.
    pub fn add_root(&mut self, path: &[u8]) -> usize {
        let slot = (0..).find(|slot| !self.progress_by_root_slot.contains_key(slot)).unwrap_or(0);
        self.progress_by_root_slot
            .insert(slot, RootProgress { root_path: path.into(), ..RootProgress::default() });
        self.collect_paths_not_entered();
        slot
    }

    pub fn mark_root_removed(&mut self, path: &[u8]) {
        for root in self.progress_by_root_slot.values_mut().filter(|root| root.root_path == path) {
            root.is_removed = true;
        }
        self.collect_paths_not_entered();
    }

    pub fn active_roots(&self) -> impl Iterator<Item = &RootProgress> {
        self.progress_by_root_slot.values().filter(|root| !root.is_removed)
    }

    pub fn should_stop(&self, slot: usize) -> bool {
        self.is_stopping || self.progress_by_root_slot.get(&slot).is_none_or(|root| root.is_removed)
    }

    /// Returns how complete and recent the node's whole summary is, which is that of the worst
    /// root's.
    pub fn combined_freshness(&self) -> SummaryFreshness {
        if self.has_too_many_paths_not_entered || self.is_forced_incomplete {
            return SummaryFreshness::Incomplete;
        }
        let trust_by_root = self.active_roots().map(|root| match root.freshness {
            SummaryFreshness::Current(time) if time.elapsed() > BUILDER_STALL_TIMEOUT => {
                SummaryFreshness::AsOf(time)
            }
            trust => trust,
        });
        trust_by_root.reduce(SummaryFreshness::least_fresh).unwrap_or_default()
    }

    /// Merges the lists of paths that the roots do not enter, leaving out any that is itself a root.
    fn collect_paths_not_entered(&mut self) {
        let root_paths: foldhash::HashSet<&[u8]> =
            self.active_roots().map(|root| &root.root_path[..]).collect();
        let mut not_entered: Vec<PathProblem> =
            self.active_roots().flat_map(|root| root.paths_not_entered.clone()).collect();
        not_entered.retain(|boundary| !root_paths.contains(&boundary.path[..]));
        not_entered.sort();
        not_entered.dedup();
        let bytes: usize =
            not_entered.iter().map(|boundary| boundary.path.len() + boundary.reason.len()).sum();
        self.has_too_many_paths_not_entered = bytes > MAX_NOT_ENTERED_PATH_BYTES;
        self.paths_not_entered =
            if self.has_too_many_paths_not_entered { Arc::default() } else { not_entered.into() };
    }
}

/// What every summary builder thread of a node holds a reference to.
pub struct BuilderContext {
    pub settings: SummarySettings,
    pub state: Mutex<BuilderState>,
    pub state_changed: Condvar,
    on_event: Box<dyn Fn(RootSummaryEvent) + Send + Sync>,
}

impl BuilderContext {
    pub fn new(
        settings: SummarySettings,
        on_event: Box<dyn Fn(RootSummaryEvent) + Send + Sync>,
    ) -> Self {
        Self { settings, state: Mutex::default(), state_changed: Condvar::new(), on_event }
    }

    pub fn should_stop(&self, assignment: &RootAssignment) -> bool {
        self.state.lock().should_stop(assignment.summary_index)
    }

    /// Sends an event to the node. The caller holds the lock on `state`, so events arrive in order, and
    /// before anyone who waits for the change continues.
    pub fn emit_event(&self, state: &BuilderState, change: Option<(usize, Summary, SummaryDelta)>) {
        let trust = state.combined_freshness();
        (self.on_event)(RootSummaryEvent {
            changed_root_summary: change,
            combined_freshness: trust,
            paths_not_entered: state.paths_not_entered.clone(),
        });
    }

    /// Updates a root's progress, and announces it together with any change to the root's summary.
    pub fn update_progress_and_notify(
        &self,
        assignment: &RootAssignment,
        change: Option<(Summary, SummaryDelta)>,
        not_entered: Vec<PathProblem>,
        update: impl FnOnce(&mut RootProgress),
    ) {
        let mut state = self.state.lock();
        let Some(root) = state.progress_by_root_slot.get_mut(&assignment.summary_index) else {
            return;
        };
        update(root);
        if root.paths_not_entered != not_entered {
            root.paths_not_entered = not_entered;
            state.collect_paths_not_entered();
        }
        self.emit_event(
            &state,
            change.map(|(summary, delta)| (assignment.summary_index, summary, delta)),
        );
        self.state_changed.notify_all();
    }

    /// Takes the last summary of a removed root out of the node's summary, and frees its slot.
    pub fn withdraw_removed_root_summary(&self, slot: usize, last_summary: &Summary) {
        let empty = Summary::default();
        let delta = SummaryDelta::between(last_summary, &empty);
        let mut state = self.state.lock();
        if !state.is_stopping {
            state.progress_by_root_slot.remove(&slot);
            self.emit_event(&state, Some((slot, empty, delta)));
        }
    }
}
