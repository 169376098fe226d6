//! The catalogs of one node, which come and go with its roots.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tracing::debug;

use super::block::CatalogDamaged;
use super::{
    Catalog, CatalogFollower, CatalogSettings, CatalogView, LAST_CHANGES, Phase, State, updater,
};
use crate::base::path;
use crate::engine::walk::{Root, StartDir};

/// How long a keeper gets to store its last changes.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) type Members = RwLock<Vec<Arc<Catalog>>>;

/// Dropping it stops their threads.
#[derive(Default)]
pub struct CatalogSet {
    members: Arc<Members>,
    /// Those that were removed, and whose threads may still write to their files.
    stopping: Mutex<Vec<Arc<Catalog>>>,
}

/// How a node's catalogs are doing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CatalogHealth {
    /// Unknown without a catalog.
    pub file_count: Option<u64>,
    pub state: String,
    pub warnings: Vec<String>,
    pub is_settled: bool,
}

impl CatalogSet {
    fn all(&self) -> Vec<Arc<Catalog>> {
        self.members.read().clone()
    }

    fn of(&self, root: &[u8]) -> Option<Arc<Catalog>> {
        self.members.read().iter().find(|catalog| catalog.root.path == root).cloned()
    }

    /// Whether the root's files are still in use by a catalog that was removed. Until they are
    /// free, the root must not be added again.
    pub fn is_stopping(&self, root: &[u8]) -> bool {
        let mut stopping = self.stopping.lock();
        stopping.retain(|catalog| catalog.state.lock().phase != Phase::Stopped);
        stopping.iter().any(|catalog| catalog.root.path == root)
    }

    /// The root's catalog answers at once from what it had stored, and then becomes current.
    pub fn add(&self, root: Root, settings: &Arc<CatalogSettings>) -> io::Result<()> {
        let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&settings.dir);
        if let Err(error) = made {
            debug!(%error, "cannot make the catalogs' directory; each write will report that");
        }
        let Some((catalog, log)) = Catalog::open(root, settings)? else { return Ok(()) };
        catalog.siblings.get_or_init(|| Arc::downgrade(&self.members));
        let kept = catalog.clone();
        std::thread::Builder::new().name("catalog".into()).spawn(move || {
            updater::run(&kept, log);
            kept.publish(|state| state.phase = Phase::Stopped);
        })?;
        self.members.write().push(catalog);
        Ok(())
    }

    /// The catalog's files stay, in case the root comes back.
    pub fn remove(&self, root: &[u8]) {
        let Some(catalog) = self.of(root) else { return };
        self.members.write().retain(|member| !Arc::ptr_eq(member, &catalog));
        stop_all(std::slice::from_ref(&catalog));
        self.stopping.lock().push(catalog);
    }

    /// What a catalog has of each start, with the changes until now unless those are many.
    /// With `max_age`, entries that change with no event are first looked at again if need be.
    pub fn views(
        &self,
        starts: &[Arc<StartDir>],
        max_age: Option<Duration>,
    ) -> Vec<Option<CatalogView>> {
        let holds = |catalog: &Catalog, start: &StartDir| {
            path::is_within(&start.real_path, &catalog.root.real_path)
        };
        let all = self.all();
        let deadline = Instant::now() + LAST_CHANGES;
        for catalog in all.iter().filter(|catalog| starts.iter().any(|start| holds(catalog, start)))
        {
            if let Some(max_age) = max_age.filter(|max_age| !max_age.is_zero()) {
                catalog.recheck_if_older_than(max_age / 2);
            }
            let phase = catalog.state.lock().phase;
            if matches!(phase, Phase::Following(_)) {
                catalog.catch_up(deadline, false);
            }
        }
        let view = |start: &Arc<StartDir>| {
            let mut holding = all.iter().filter(|catalog| holds(catalog, start));
            holding.find_map(|catalog| {
                CatalogView::new(catalog, start)
                    .inspect_err(|CatalogDamaged| catalog.report_damage())
                    .ok()?
            })
        };
        starts.iter().map(view).collect()
    }

    /// `None` if the root has no catalog.
    pub fn follow(&self, root: &Root) -> Option<CatalogFollower> {
        self.of(&root.path).map(CatalogFollower::new)
    }

    /// A follower of the root's catalog that has come to this edition has seen all until now.
    pub fn revision(&self, root: &[u8]) -> Option<u64> {
        self.of(root).map(|catalog| catalog.state.lock().edition)
    }

    pub fn are_all_served(&self) -> bool {
        let all = self.all();
        !all.is_empty() && all.iter().all(|catalog| catalog.state.lock().served.is_some())
    }

    /// With a `timeout`, it first waits at most that long for the catalogs to be current.
    pub fn health(&self, timeout: Option<Duration>) -> CatalogHealth {
        let all = self.all();
        let is_settled = timeout.is_some_and(|timeout| settle(&all, Instant::now() + timeout));
        let mut health = CatalogHealth { is_settled, ..CatalogHealth::default() };
        let mut states = Vec::new();
        for catalog in &all {
            let state = catalog.state.lock();
            let files = state.served.as_ref().map(|(snapshot, _)| snapshot.files());
            health.file_count = health.file_count.into_iter().chain(files).reduce(|a, b| a + b);
            health.warnings.extend_from_slice(&state.troubles);
            states.push(match state.phase {
                Phase::Crawling => format!(
                    "crawling {:?}: {} entries",
                    catalog.shown(),
                    catalog.progress.load(Relaxed)
                ),
                Phase::Checking => format!("checking {:?}", catalog.shown()),
                Phase::Following(watcher) => format!("current by {watcher}"),
                Phase::Rootless | Phase::Stopped => {
                    format!("no directory at {:?}", catalog.shown())
                }
            });
        }
        states.sort();
        states.dedup();
        CatalogHealth { state: states.join("; "), ..health }
    }

    /// Lets each store its last changes, unless it is stuck.
    pub fn stop(&self) {
        stop_all(&self.all());
    }
}

impl Drop for CatalogSet {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Says whether all became current in time.
fn settle(catalogs: &[Arc<Catalog>], deadline: Instant) -> bool {
    for catalog in catalogs {
        catalog.recheck_if_older_than(Duration::from_millis(1));
        catalog.are_mounts_in_doubt.store(true, Relaxed);
    }
    // Twice, since one may pass changed hard links on to another.
    catalogs.iter().chain(catalogs).all(|catalog| catalog.catch_up(deadline, true))
}

fn stop_all(catalogs: &[Arc<Catalog>]) {
    let deadline = Instant::now() + STOP_TIMEOUT;
    let mut told = Vec::new();
    for catalog in catalogs {
        if !catalog.is_stopping.swap(true, Relaxed) {
            catalog.ring();
            told.push(catalog);
        }
    }
    for catalog in told {
        let is_running = |state: &mut State| state.phase != Phase::Stopped;
        catalog.has_answered.wait_while_until(&mut catalog.state.lock(), is_running, deadline);
    }
}
