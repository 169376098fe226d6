//! Keeps a NEST index of each catalog, on a thread of its own, and answers `similar` from them.

use std::collections::HashMap;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};
use tracing::{info, warn};

use super::nest::{HashModel, HashingMethod, NestError, NestIndex, PointReservoir, SearchEffort};
use crate::base::path;
use crate::engine::catalog::{
    CatalogEntry, CatalogFollower, CatalogSet, CatalogView, lower_thread_priority,
};
use crate::engine::walk::{Root, Viewer};
use crate::query::{
    Collector, EntryKind, EvalInput, FeatureVector, HardLinkCharging, NodeReport, Partial, Plan,
    Source, file_features,
};

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// After a failure to write, as on a full disk.
const RETRY: Duration = Duration::from_secs(60);
/// A query waits this long for an index to have its catalog's changes. It scans instead if the
/// index has been behind for longer than `STALE`.
const CATCH_UP: Duration = Duration::from_millis(50);
const STALE: Duration = Duration::from_secs(2);
/// After so many near files that a query does not want, a scan serves it better.
const MOST_REFUSED: usize = 200;

/// Dropping it stops the threads.
#[derive(Default)]
pub struct SimilarityIndexers {
    running: RwLock<Vec<Arc<Shard>>>,
    /// The last thread for each root. The next one waits for it, since they use the same files.
    threads: Mutex<HashMap<Vec<u8>, JoinHandle<()>>>,
}

struct Shard {
    root: Root,
    dir: PathBuf,
    hashing: HashingMethod,
    catalogs: Arc<CatalogSet>,
    /// `None` while it is not ready.
    index: RwLock<Option<NestIndex>>,
    /// The edition of the catalog that it has come to, and since when it is working on a later one.
    progress: Mutex<(u64, Option<Instant>)>,
    has_advanced: Condvar,
    is_damaged: AtomicBool,
    is_stopping: AtomicBool,
}

impl SimilarityIndexers {
    /// Starts an index of the root, if that has a catalog. `dir` holds the indexes of all roots.
    pub fn add(
        &self,
        root: &Root,
        catalogs: &Arc<CatalogSet>,
        dir: &Path,
        hashing: HashingMethod,
    ) -> io::Result<()> {
        if catalogs.follow(root).is_none() {
            return Ok(());
        }
        let shard = Arc::new(Shard {
            root: root.clone(),
            dir: dir.join(&blake3::hash(&root.path).to_hex()[..16]),
            hashing,
            catalogs: catalogs.clone(),
            index: RwLock::default(),
            progress: Mutex::default(),
            has_advanced: Condvar::new(),
            is_damaged: false.into(),
            is_stopping: false.into(),
        });
        let mut threads = self.threads.lock();
        threads.retain(|_, thread| !thread.is_finished());
        let previous = threads.remove(&root.path);
        let worker = shard.clone();
        let thread = std::thread::Builder::new().name("nest".into()).spawn(move || {
            if previous.is_some_and(|previous| previous.join().is_err()) {
                warn!("the last thread of a similarity index ended with a panic");
            }
            worker.run();
        })?;
        threads.insert(root.path.clone(), thread);
        self.running.write().push(shard);
        Ok(())
    }

    pub fn remove(&self, root: &[u8]) {
        for shard in self.running.write().extract_if(.., |shard| shard.root.path == root) {
            shard.is_stopping.store(true, Relaxed);
        }
    }

    fn of(&self, root: &[u8]) -> Option<Arc<Shard>> {
        self.running.read().iter().find(|shard| shard.root.path == root).cloned()
    }

    /// Says whether all have come to have what the catalogs have now.
    pub fn wait_until_current(&self, patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        let running = self.running.read().clone();
        running.iter().all(|shard| shard.catch_up(deadline))
    }

    /// `None` if the plan is no search for the nearest, or a scan must answer it.
    pub fn search(
        &self,
        views: &[CatalogView],
        plan: &Arc<Plan>,
        node: &str,
        viewer: Option<&Viewer>,
    ) -> Option<Partial> {
        let Source::NearestFiles(source) = &plan.source else { return None };
        let (query, wanted) = plan.nearest_neighbor_search()?;
        let (mut collector, mut report, mut is_exact) =
            (Collector::new(plan.clone(), None), NodeReport::answered(node), true);
        for view in views {
            let shard = self.of(&view.root().path)?;
            let is_current = shard.catch_up(Instant::now() + CATCH_UP)
                || shard.progress.lock().1.is_some_and(|it| it.elapsed() < STALE);
            let index = shard
                .index
                .try_read_for(CATCH_UP)
                .filter(|_| is_current && !shard.is_damaged.load(Relaxed))?;
            let (index, mut finder) = (index.as_ref()?, view.entry_lookup(viewer, &mut report)?);
            let effort = if source.is_approximate && query.has_name() {
                index.default_effort()
            } else {
                SearchEffort::AllBuckets
            };
            let (mut taken, mut refused) = (foldhash::HashSet::<Vec<u8>>::default(), 0);
            let mut take = |_, at: &[u8]| {
                let is_taken = !taken.contains(at)
                    && finder.visit_entry(at, node, |entry| {
                        let is_wanted = entry.kind == EntryKind::File
                            && plan.filter.iter().all(|it| it.is_true_for(EvalInput::Entry(entry)));
                        is_wanted.then(|| collector.add(entry)).is_some()
                    });
                taken.extend(is_taken.then(|| at.to_vec()));
                refused += usize::from(!is_taken);
                if taken.len() == wanted || refused > MOST_REFUSED {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            };
            let searched =
                index.search(query, effort, wanted.saturating_add(MOST_REFUSED / 4), &mut take);
            is_exact &= searched.inspect_err(|_| shard.is_damaged.store(true, Relaxed)).ok()?;
            if taken.len() < wanted {
                return None;
            }
        }
        let mut partial = collector.take_partial(HardLinkCharging::Once);
        partial.exact = is_exact;
        partial.add_report(report);
        Some(partial)
    }
}

impl Drop for SimilarityIndexers {
    fn drop(&mut self) {
        for shard in self.running.get_mut() {
            shard.is_stopping.store(true, Relaxed);
        }
    }
}

fn file_at(seen: Option<CatalogEntry<'_>>) -> Option<CatalogEntry<'_>> {
    seen.filter(|seen| seen.kind == EntryKind::File && !seen.is_unread)
}

fn point(seen: CatalogEntry<'_>) -> FeatureVector {
    file_features(&seen.path[path::name_offset(seen.path)..], seen.attributes)
}

/// Shows every file to a new follower. `None` if there is no catalog.
fn each_file(
    follower: &mut CatalogFollower,
    mut each: impl FnMut(CatalogEntry<'_>) -> Result<(), NestError>,
) -> Result<Option<()>, NestError> {
    let mut outcome = Ok(());
    let stand = follower.advance(|_, new| {
        if let Some(file) = file_at(new).filter(|_| outcome.is_ok()) {
            outcome = each(file);
        }
    });
    outcome.map(|()| stand.map(drop))
}

impl Shard {
    fn catch_up(&self, deadline: Instant) -> bool {
        let wanted = self.catalogs.revision(&self.root.path).unwrap_or(0);
        let is_behind = |progress: &mut (u64, _)| progress.0 < wanted;
        !self
            .has_advanced
            .wait_while_until(&mut self.progress.lock(), is_behind, deadline)
            .timed_out()
    }

    fn reach(&self, edition: u64) {
        *self.progress.lock() = (edition, None);
        self.has_advanced.notify_all();
    }

    fn run(&self) {
        lower_thread_priority();
        let (shown, mut must_learn) = (path::as_std_path(&self.root.path), false);
        while !self.is_stopping.load(Relaxed) {
            let Some(mut follower) = self.catalogs.follow(&self.root) else { return };
            let loaded = self.load(&mut follower, std::mem::take(&mut must_learn));
            let has_loaded = loaded.is_ok();
            let outcome = loaded
                .and_then(|index| index.map(|index| self.follow(&mut follower, index)).transpose());
            *self.index.write() = None;
            match outcome {
                Ok(Some(has_drifted)) => must_learn = has_drifted,
                Ok(None) => {
                    self.reach(follower.revision);
                    follower.wait_for_change(LOOK_EVERY);
                }
                Err(reason) if has_loaded => {
                    warn!("the similarity index of {shown:?} is being rebuilt: {reason}")
                }
                Err(reason) => {
                    warn!(
                        "{shown:?} has no similarity index, so searches scan its catalog: {reason}"
                    );
                    self.reach(u64::MAX);
                    std::thread::sleep(RETRY);
                    self.reach(0);
                }
            }
        }
    }

    /// `None` if there is no catalog.
    fn load(
        &self,
        follower: &mut CatalogFollower,
        must_learn: bool,
    ) -> Result<Option<NestIndex>, NestError> {
        let stored = NestIndex::open(&self.dir).map_err(io::Error::other)?;
        if let Some(mut stored) = stored.filter(|it| it.hashing() == self.hashing && !must_learn) {
            let shown = each_file(follower, |file| stored.keep_file(point(file), file.path))?;
            return shown.map(|()| stored.finish()).transpose();
        }
        let (mut sample, Some(mut scout)) =
            (PointReservoir::default(), self.catalogs.follow(&self.root))
        else {
            return Ok(None);
        };
        if each_file(&mut scout, |file| (sample.offer(|| point(file)), Ok(())).1)?.is_none() {
            follower.revision = scout.revision;
            return Ok(None);
        }
        let mut index = NestIndex::create(&self.dir, HashModel::learn(sample, self.hashing))?;
        let shown = each_file(follower, |file| index.insert(point(file), file.path))?;
        info!("{:?} has a similarity index", path::as_std_path(&self.root.path));
        shown.map(|()| index.finish_loading().map(|()| index)).transpose()
    }

    /// Until the catalog is gone or, if it returns true, the data has drifted.
    fn follow(&self, follower: &mut CatalogFollower, index: NestIndex) -> Result<bool, NestError> {
        *self.index.write() = Some(index);
        while !self.is_stopping.load(Relaxed) {
            if self.is_damaged.swap(false, Relaxed) {
                return Err(io::Error::other("a segment is damaged").into());
            } else if self.index.read().as_ref().is_some_and(NestIndex::has_drifted) {
                return Ok(true);
            }
            self.reach(follower.revision);
            follower.wait_for_change(LOOK_EVERY);
            self.progress.lock().1 = Some(Instant::now());
            let (mut slot, mut outcome) = (self.index.write(), Ok(()));
            let Some(index) = slot.as_mut() else { break };
            let stand = follower.advance(|old, new| {
                let [old, new] = [
                    file_at(old).map(|it| (point(it), it.path)),
                    file_at(new).map(|it| (point(it), it.path)),
                ];
                if old != new && outcome.is_ok() {
                    let removed = old.map_or(Ok(()), |(point, at)| index.remove(&point, at));
                    outcome = removed
                        .and_then(|()| new.map_or(Ok(()), |(point, at)| index.insert(point, at)));
                }
            });
            if outcome.and_then(|()| index.compact()).map(|()| stand)?.is_none() {
                break;
            }
        }
        Ok(false)
    }
}
