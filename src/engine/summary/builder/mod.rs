//! Keeps the summary of each root current, on a thread of its own.
//!
//! Nothing is stored. After a restart a summary is made again, and matches everything meanwhile.

mod from_catalog;
mod from_walk;
mod root_keys;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::{Summary, SummaryDelta, SummaryTrust};
use crate::engine::catalog::{CatalogSet, lower_thread_priority};
use crate::engine::walk::Root;
use crate::query::{PathProblem, Pattern};

/// A follower that has heard nothing from its catalog for this long no longer counts as current.
const STALLED: Duration = Duration::from_secs(4);
/// The most bytes of paths that were not entered which travel with a node's summary. A node with
/// more is never ruled out, so that it can name them itself.
const MAX_NOT_ENTERED_BYTES: usize = 4 << 10;

pub struct SummarySettings {
    pub excludes: Vec<Pattern>,
    /// The time between walks, if it is not to follow from how long one takes.
    pub rescan_interval: Option<Duration>,
}

pub struct RootSummaryEvent {
    /// The position of a root, its summary, and the bits that may differ from its last.
    pub change: Option<(usize, Summary, SummaryDelta)>,
    /// Of all the roots together.
    pub trust: SummaryTrust,
    /// The mounts and snapshots below the roots that no summary covers. An answer names them for
    /// a node that was ruled out.
    pub not_entered: Arc<[PathProblem]>,
}

/// Dropping it stops the threads.
pub struct SummaryBuilders(Arc<Desk>);

struct Desk {
    settings: SummarySettings,
    catalogs: Arc<CatalogSet>,
    state: Mutex<State>,
    has_changed: Condvar,
    tell: Box<dyn Fn(RootSummaryEvent) + Send + Sync>,
}

/// What one thread summarises.
struct Assignment {
    /// The position of its summary among those of this node.
    position: usize,
    root: Root,
    reads_xml: bool,
}

#[derive(Default)]
struct State {
    /// By position. A position is used again once its thread has ended.
    parts: BTreeMap<usize, Part>,
    not_entered: Arc<[PathProblem]>,
    has_too_many_not_entered: bool,
    is_trust_paused: bool,
    is_stopping: bool,
}

#[derive(Default)]
struct Part {
    root: Vec<u8>,
    /// Whether its root has gone, and its thread is to end.
    is_removed: bool,
    trust: SummaryTrust,
    /// The edition of its catalog, or the number of its walks, that it has come to.
    edition: u64,
    /// For a root that is walked: whether that is quick, and the walk that someone waits for.
    is_quick: bool,
    begun: u64,
    awaited: u64,
    trouble: Option<String>,
    not_entered: Vec<PathProblem>,
}

/// How the summaries of a node are doing.
pub struct SummaryHealth {
    pub state: &'static str,
    pub warnings: Vec<String>,
    pub is_settled: bool,
}

impl SummaryBuilders {
    pub fn new(
        settings: SummarySettings,
        catalogs: Arc<CatalogSet>,
        tell: impl Fn(RootSummaryEvent) + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Desk {
            settings,
            catalogs,
            state: Mutex::default(),
            has_changed: Condvar::new(),
            tell: Box::new(tell),
        }))
    }

    /// Until the root has been summarised, the node's summary matches everything.
    pub fn add(&self, root: &Root, reads_xml: bool) -> io::Result<()> {
        let mut state = self.0.state.lock();
        let position = (0..).find(|position| !state.parts.contains_key(position)).unwrap_or(0);
        state.parts.insert(position, Part { root: root.path.clone(), ..Part::default() });
        state.list_not_entered();
        (self.0.tell)(state.news(None));
        drop(state);

        let desk = self.0.clone();
        let follower = desk.catalogs.follow(root);
        let assignment = Assignment { position, root: root.clone(), reads_xml };
        std::thread::Builder::new().name("summary".into()).spawn(move || {
            lower_thread_priority();
            let last = match follower {
                Some(follower) => from_catalog::run(&desk, &assignment, follower),
                None => from_walk::run(&desk, &assignment),
            };
            desk.withdraw(position, &last);
        })?;
        Ok(())
    }

    pub fn remove(&self, root: &[u8]) {
        let mut state = self.0.state.lock();
        for part in state.parts.values_mut().filter(|part| part.root == root) {
            part.is_removed = true;
        }
        state.list_not_entered();
        (self.0.tell)(state.news(None));
        self.0.has_changed.notify_all();
    }

    /// Until the guard is dropped, any news says that the node's summary matches everything.
    pub fn pause_trust(&self) -> TrustPauseGuard {
        self.0.state.lock().is_trust_paused = true;
        TrustPauseGuard(self.0.clone())
    }

    /// Tells the trust as of now, since a thread that is stuck cannot.
    pub fn republish_trust(&self) {
        if let Some(state) = self.0.state.try_lock() {
            (self.0.tell)(state.news(None));
        }
    }

    /// With `patience`, it first waits that long at most for them to have all that the catalogs
    /// have now. A root without one is walked again, if that is quick.
    pub fn health(&self, patience: Option<Duration>) -> SummaryHealth {
        let Desk { catalogs, has_changed, .. } = &*self.0;
        let mut state = self.0.state.lock();
        let mut is_settled = false;
        if let Some(patience) = patience {
            let mut wanted = BTreeMap::new();
            for (&position, part) in &mut state.parts {
                part.awaited = if part.is_quick { part.begun + 1 } else { 1 };
                wanted.insert(position, catalogs.revision(&part.root).unwrap_or(part.awaited));
            }
            has_changed.notify_all();
            let is_behind = |state: &mut State| {
                state.parts.iter().any(|(position, part)| {
                    !part.is_removed && Some(&part.edition) < wanted.get(position)
                })
            };
            is_settled = !has_changed.wait_while_for(&mut state, is_behind, patience).timed_out();
        }
        let troubles = state.current_parts().flat_map(|part| part.trouble.clone()).collect();
        let state = match state.trust() {
            SummaryTrust::Incomplete => "matches everything",
            SummaryTrust::Current(_) => "current",
            SummaryTrust::AsOf(_) => "as of the last scan",
        };
        SummaryHealth { state, warnings: troubles, is_settled }
    }
}

pub struct TrustPauseGuard(Arc<Desk>);

impl Drop for TrustPauseGuard {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_trust_paused = false;
        (self.0.tell)(state.news(None));
    }
}

impl Drop for SummaryBuilders {
    fn drop(&mut self) {
        self.0.state.lock().is_stopping = true;
        self.0.has_changed.notify_all();
    }
}

impl State {
    fn current_parts(&self) -> impl Iterator<Item = &Part> {
        self.parts.values().filter(|part| !part.is_removed)
    }

    fn is_ending(&self, position: usize) -> bool {
        self.is_stopping || self.parts.get(&position).is_none_or(|part| part.is_removed)
    }

    fn trust(&self) -> SummaryTrust {
        if self.has_too_many_not_entered || self.is_trust_paused {
            return SummaryTrust::Incomplete;
        }
        let each = self.current_parts().map(|part| match part.trust {
            SummaryTrust::Current(then) if then.elapsed() > STALLED => SummaryTrust::AsOf(then),
            trust => trust,
        });
        let both = |one, other| match (one, other) {
            (SummaryTrust::Incomplete, _) | (_, SummaryTrust::Incomplete) => {
                SummaryTrust::Incomplete
            }
            (SummaryTrust::Current(one), SummaryTrust::Current(other)) => {
                SummaryTrust::Current(one.min(other))
            }
            (
                SummaryTrust::AsOf(one) | SummaryTrust::Current(one),
                SummaryTrust::AsOf(other) | SummaryTrust::Current(other),
            ) => SummaryTrust::AsOf(one.min(other)),
        };
        each.reduce(both).unwrap_or_default()
    }

    /// Gathers what the roots do not enter, leaving out what is a root itself.
    fn list_not_entered(&mut self) {
        let roots: foldhash::HashSet<&[u8]> =
            self.current_parts().map(|part| &part.root[..]).collect();
        let mut all: Vec<PathProblem> =
            self.current_parts().flat_map(|part| part.not_entered.clone()).collect();
        all.retain(|place| !roots.contains(&place.path[..]));
        all.sort();
        all.dedup();
        let bytes: usize = all.iter().map(|place| place.path.len() + place.reason.len()).sum();
        self.has_too_many_not_entered = bytes > MAX_NOT_ENTERED_BYTES;
        self.not_entered = if self.has_too_many_not_entered { Arc::default() } else { all.into() };
    }

    fn news(&self, change: Option<(usize, Summary, SummaryDelta)>) -> RootSummaryEvent {
        RootSummaryEvent { change, trust: self.trust(), not_entered: self.not_entered.clone() }
    }
}

impl Desk {
    fn is_ending(&self, assignment: &Assignment) -> bool {
        self.state.lock().is_ending(assignment.position)
    }

    /// Under the lock, so that news arrives in order, and before whoever waits for it goes on.
    fn publish(
        &self,
        assignment: &Assignment,
        change: Option<(Summary, SummaryDelta)>,
        not_entered: Vec<PathProblem>,
        update: impl FnOnce(&mut Part),
    ) {
        let mut state = self.state.lock();
        let Some(part) = state.parts.get_mut(&assignment.position) else { return };
        update(part);
        if part.not_entered != not_entered {
            part.not_entered = not_entered;
            state.list_not_entered();
        }
        let change = change.map(|(summary, delta)| (assignment.position, summary, delta));
        (self.tell)(state.news(change));
        self.has_changed.notify_all();
    }

    /// Takes the `last` summary of a root that has gone out of the node's.
    fn withdraw(&self, position: usize, last: &Summary) {
        let empty = Summary::default();
        let delta = SummaryDelta::between(last, &empty);
        let mut state = self.state.lock();
        if !state.is_stopping {
            state.parts.remove(&position);
            (self.tell)(state.news(Some((position, empty, delta))));
        }
    }
}
