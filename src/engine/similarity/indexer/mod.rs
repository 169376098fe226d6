//! Keeps a similarity index for each catalog of a node, and answers `glance similar` from them.

mod root_index;
mod search;
mod worker;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use root_index::RootSimilarityIndex;
use search::NearestFileSearch;
use worker::SimilarityIndexer;

use super::nest::HashingMethod;
use crate::base::worker::WorkerRegistry;
use crate::engine::catalog::{CatalogQuery, CatalogSet, CatalogView};
use crate::engine::walk::{QueryingUser, Root};
use crate::query::{PartialResult, Plan};

/// The similarity indexes of all the roots of one node. Dropping this stops their threads.
#[derive(Default)]
pub struct SimilarityIndexers {
    indexes: RwLock<Vec<Arc<RootSimilarityIndex>>>,
    /// The latest thread of each root. If the root is added again, its new thread waits for this one,
    /// because they use the same files.
    indexer_threads_by_root: Mutex<HashMap<Vec<u8>, JoinHandle<()>>>,
    worker_registry: WorkerRegistry,
}

impl SimilarityIndexers {
    /// Creates a set with no roots, whose threads are listed in `workers`.
    pub fn new(workers: WorkerRegistry) -> Self {
        Self {
            indexes: RwLock::default(),
            indexer_threads_by_root: Mutex::default(),
            worker_registry: workers,
        }
    }

    /// Starts to index a root, if it has a catalog. The index is stored in a subdirectory of `dir`.
    pub fn start_indexing_root(
        &self,
        root: &Root,
        catalogs: &Arc<CatalogSet>,
        dir: &Path,
        hashing: HashingMethod,
    ) -> io::Result<()> {
        if catalogs.new_follower(root).is_none() {
            return Ok(());
        }
        let root_index = Arc::new(RootSimilarityIndex::new(root.clone(), catalogs.clone()));
        let mut threads = self.indexer_threads_by_root.lock();
        threads.retain(|_, thread| !thread.is_finished());
        let worker = SimilarityIndexer {
            root_index: root_index.clone(),
            index_dir: dir.join(&blake3::hash(&root.path).to_hex()[..16]),
            hashing_method: hashing,
            previous_indexer_thread: threads.remove(&root.path),
        };
        threads.insert(root.path.clone(), self.worker_registry.spawn_thread("nest", worker)?);
        self.indexes.write().push(root_index);
        Ok(())
    }

    pub fn stop_indexing_root(&self, root: &[u8]) {
        for index in self.indexes.write().extract_if(.., |index| index.root.path == root) {
            index.is_stopping.store(true, Relaxed);
        }
    }

    fn find_index(&self, root: &[u8]) -> Option<Arc<RootSimilarityIndex>> {
        self.indexes.read().iter().find(|index| index.root.path == root).cloned()
    }

    /// Waits for every index to include all that its catalog has, and returns whether they did in time.
    pub fn wait_until_caught_up(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout;
        let indexes = self.indexes.read().clone();
        indexes.iter().all(|index| index.wait_until_caught_up(deadline))
    }

    /// Answers a search for the nearest files from the indexes of the views' roots. Returns `None` if
    /// the plan is no such search, or if an index cannot answer it and the catalogs must be scanned.
    pub fn search_nearest_files(
        &self,
        views: &[CatalogView],
        plan: &Arc<Plan>,
        node: &str,
        viewer: Option<&QueryingUser>,
    ) -> Option<PartialResult> {
        let mut search = NearestFileSearch::new(CatalogQuery {
            plan,
            node_name: node,
            restricted_viewer: viewer,
        })?;
        for view in views {
            let root_index = self.find_index(&view.root().path)?;
            search.collect_nearest_in_catalog_view(view, &root_index)?;
        }
        Some(search.into_partial())
    }
}

impl Drop for SimilarityIndexers {
    fn drop(&mut self) {
        for index in self.indexes.get_mut() {
            index.is_stopping.store(true, Relaxed);
        }
    }
}
