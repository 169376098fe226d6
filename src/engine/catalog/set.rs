//! Starts and stops the catalogs of a node as its roots are added and removed, and gives queries
//! access to them.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{debug, warn};

use super::file::{CATALOG_FILE_NAME, CatalogFile, CatalogLoadError};
use super::follower::CatalogFollower;
use super::history::GrowthHistory;
use super::settings::CatalogSettings;
use super::shared_state::{
    Catalog, CatalogList, CatalogPhase, CatalogState, CatchUpTarget, QUERY_CATCH_UP_TIMEOUT,
};
use super::updater::CatalogUpdater;
use super::view::CatalogView;
use crate::base::path;
use crate::base::worker::WorkerRegistry;
use crate::engine::walk::{Root, StartDir};
use crate::query::Pattern;

/// An updater that is told to stop gets this long to store its last changes.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// The catalogs of all the roots of one node. Dropping the set stops their updater threads.
#[derive(Default)]
pub struct CatalogSet {
    catalogs: Arc<CatalogList>,
    /// The catalogs that have been removed, but whose threads may still write to their files.
    stopping_catalogs: Mutex<Vec<Arc<Catalog>>>,
    workers: WorkerRegistry,
}

/// The combined condition of a node's catalogs, as `glance status` shows it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CatalogHealth {
    /// The number of files in all the catalogs, or `None` if no catalog is ready.
    pub file_count: Option<u64>,
    pub phase_description: String,
    pub warnings: Vec<String>,
    /// Whether the caller waited for the catalogs to become current, and they all did.
    pub has_caught_up: bool,
}

impl CatalogSet {
    /// Creates an empty set, whose updater and rescan threads are listed in `workers`.
    pub fn new(workers: WorkerRegistry) -> Self {
        Self { catalogs: Arc::default(), stopping_catalogs: Mutex::default(), workers }
    }

    fn all_catalogs(&self) -> Vec<Arc<Catalog>> {
        self.catalogs.read().clone()
    }

    fn find_catalog(&self, root: &[u8]) -> Option<Arc<Catalog>> {
        self.catalogs.read().iter().find(|catalog| catalog.root.path == root).cloned()
    }

    /// Returns whether a removed catalog of this root still uses its files. The root must not be added
    /// again until it no longer does.
    pub fn is_catalog_still_stopping(&self, root: &[u8]) -> bool {
        let mut stopping = self.stopping_catalogs.lock();
        stopping.retain(|catalog| catalog.state.lock().phase != CatalogPhase::Stopped);
        stopping.iter().any(|catalog| catalog.root.path == root)
    }

    /// Opens the root's catalog and starts its updater. The catalog answers at once from what it has
    /// stored, and then catches up. Files from a newer Glance are left alone, with no catalog started.
    pub fn open_and_start_catalog(
        &self,
        root: Root,
        settings: &Arc<CatalogSettings>,
    ) -> io::Result<()> {
        let dir = settings.storage_dir.join(&blake3::hash(&root.path).to_hex()[..16]);
        if let Err(error) = DirBuilder::new().recursive(true).mode(0o700).create(&dir) {
            debug!(%error, "cannot make the catalog's directory; each write will report that");
        }
        let mut file =
            CatalogFile::new(dir.join(CATALOG_FILE_NAME), hash_settings(&root, settings));
        let loaded = file.load();
        let root_path = path::as_std_path(&root.path);
        let history = match (GrowthHistory::open(&dir, &root.real_path), &loaded) {
            (None, _) | (_, Err(CatalogLoadError::FromNewerVersion)) => {
                warn!(
                    "{dir:?} is from a newer Glance and is left as it is, so {root_path:?} is read live; upgrade glanced"
                );
                return Ok(());
            }
            (Some(history), _) => history,
        };
        if matches!(loaded, Err(CatalogLoadError::Damaged)) {
            warn!("the catalog of {root_path:?} is damaged, and is being rebuilt");
        }

        let node_catalogs = Arc::downgrade(&self.catalogs);
        let catalog = Catalog::new(root, settings.clone(), loaded.ok(), history, node_catalogs)?;
        let updater = CatalogUpdater::new(catalog.clone(), file, self.workers.clone());
        self.workers.spawn_thread("catalog", updater)?;
        self.catalogs.write().push(catalog);
        Ok(())
    }

    /// Stops the root's catalog. Its files are kept, in case the root is added again.
    pub fn stop_and_remove_catalog(&self, root: &[u8]) {
        let Some(catalog) = self.find_catalog(root) else { return };
        self.catalogs.write().retain(|other| !Arc::ptr_eq(other, &catalog));
        stop_updaters(std::slice::from_ref(&catalog));
        self.stopping_catalogs.lock().push(catalog);
    }

    /// Returns a view of a catalog for each start directory, or `None` where no catalog covers it.
    ///
    /// It first waits briefly for the catalogs to apply the latest changes. With `max_age`, it also has
    /// them read the entries that change without an event again, if those are getting too old.
    pub fn catch_up_and_open_views(
        &self,
        starts: &[Arc<StartDir>],
        max_age: Option<Duration>,
    ) -> Vec<Option<CatalogView>> {
        let covers = |catalog: &Catalog, start: &StartDir| {
            path::is_within(&start.real_path, &catalog.root.real_path)
        };
        let catalogs = self.all_catalogs();
        let deadline = Instant::now() + QUERY_CATCH_UP_TIMEOUT;
        for catalog in &catalogs {
            if !starts.iter().any(|start| covers(catalog, start)) {
                continue;
            }
            if let Some(max_age) = max_age
                && !max_age.is_zero()
            {
                catalog.request_silent_change_check_if_older_than(max_age / 2);
            }
            let phase = catalog.state.lock().phase;
            if matches!(phase, CatalogPhase::Following(_)) {
                catalog.request_catch_up_and_wait(CatchUpTarget::PendingEvents, deadline);
            }
        }
        let view_of = |start: &Arc<StartDir>| {
            let mut covering = catalogs.iter().filter(|catalog| covers(catalog, start));
            covering.find_map(|catalog| CatalogView::new(catalog, start))
        };
        starts.iter().map(view_of).collect()
    }

    /// Returns a new follower of the root's catalog, or `None` if the root has no catalog.
    pub fn new_follower(&self, root: &Root) -> Option<CatalogFollower> {
        self.find_catalog(&root.path).map(CatalogFollower::new)
    }

    /// Returns the current revision of the root's catalog. A follower that has reached this revision
    /// has seen every change that the catalog has published so far.
    pub fn catalog_revision(&self, root: &[u8]) -> Option<u64> {
        self.find_catalog(root).map(|catalog| catalog.state.lock().revision)
    }

    /// Returns whether there is at least one catalog, and every catalog can answer queries.
    pub fn can_all_answer_queries(&self) -> bool {
        let catalogs = self.all_catalogs();
        !catalogs.is_empty()
            && catalogs.iter().all(|catalog| catalog.state.lock().served_snapshot.is_some())
    }

    /// Reports on the catalogs. With a `timeout`, it first waits up to that long for them to be current.
    pub fn health(&self, timeout: Option<Duration>) -> CatalogHealth {
        let catalogs = self.all_catalogs();
        let is_settled = timeout
            .is_some_and(|timeout| wait_until_caught_up(&catalogs, Instant::now() + timeout));
        let mut file_count = None;
        let mut warnings = Vec::new();
        let mut phases = Vec::new();
        for catalog in &catalogs {
            let state = catalog.state.lock();
            if let Some((snapshot, _)) = &state.served_snapshot {
                *file_count.get_or_insert(0) += snapshot.file_count();
            }
            warnings.extend_from_slice(&state.warnings);
            phases.push(describe_phase(catalog, state.phase));
        }
        phases.sort();
        phases.dedup();
        CatalogHealth {
            file_count,
            phase_description: phases.join("; "),
            warnings,
            has_caught_up: is_settled,
        }
    }

    /// Stops every updater, and waits briefly for each to store its last changes.
    pub fn stop(&self) {
        stop_updaters(&self.all_catalogs());
    }
}

impl Drop for CatalogSet {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Hashes the settings that decide what a catalog contains, so that a change to them causes a rebuild.
fn hash_settings(root: &Root, settings: &CatalogSettings) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for part in settings.excludes.iter().map(Pattern::glob_text).chain([&root.real_path[..]]) {
        hasher.update(part).update(b"\0");
    }
    u64::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0])
}

fn describe_phase(catalog: &Catalog, phase: CatalogPhase) -> String {
    let root = catalog.root_path();
    match phase {
        CatalogPhase::Crawling => {
            format!("crawling {root:?}: {} entries", catalog.crawled_entry_count.load(Relaxed))
        }
        CatalogPhase::Checking => format!("checking {root:?}"),
        CatalogPhase::Following(watcher) => format!("current by {watcher}"),
        CatalogPhase::RootMissing | CatalogPhase::Stopped => format!("no directory at {root:?}"),
    }
}

/// Waits for all the catalogs to match the disk, and returns whether they did before the deadline.
fn wait_until_caught_up(catalogs: &[Arc<Catalog>], deadline: Instant) -> bool {
    for catalog in catalogs {
        catalog.request_silent_change_check_if_older_than(Duration::from_millis(1));
        catalog.must_reread_mounts.store(true, Relaxed);
    }
    // Each catalog is asked twice, because one may pass changed hard links on to another.
    let mut two_rounds = catalogs.iter().chain(catalogs);
    two_rounds.all(|catalog| {
        catalog.request_catch_up_and_wait(CatchUpTarget::PendingEventsAndRescans, deadline)
    })
}

fn stop_updaters(catalogs: &[Arc<Catalog>]) {
    let deadline = Instant::now() + STOP_TIMEOUT;
    let mut signalled = Vec::new();
    for catalog in catalogs {
        if !catalog.is_stopping.swap(true, Relaxed) {
            catalog.wake_updater();
            signalled.push(catalog);
        }
    }
    for catalog in signalled {
        let is_running = |state: &mut CatalogState| state.phase != CatalogPhase::Stopped;
        catalog.state_changed_condvar.wait_while_until(
            &mut catalog.state.lock(),
            is_running,
            deadline,
        );
    }
}
