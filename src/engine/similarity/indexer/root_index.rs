//! The similarity index of one root, as its indexer thread shares it with queries.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};

use crate::engine::catalog::CatalogSet;
use crate::engine::similarity::nest::NestIndex;
use crate::engine::walk::Root;

/// How far a similarity index has followed its catalog.
#[derive(Default)]
struct IndexProgress {
    applied_catalog_revision: u64,
    /// When the indexer began to apply a later revision, if it is doing so.
    updating_since: Option<Instant>,
}

pub struct RootSimilarityIndex {
    pub root: Root,
    pub catalogs: Arc<CatalogSet>,
    /// This is `None` while the index is being loaded or rebuilt.
    pub loaded_index: RwLock<Option<NestIndex>>,
    catch_up_progress: Mutex<IndexProgress>,
    revision_changed: Condvar,
    /// A search sets this when it cannot read the index, and the indexer then rebuilds it.
    pub is_damaged: AtomicBool,
    pub is_stopping: AtomicBool,
}

impl RootSimilarityIndex {
    pub fn new(root: Root, catalogs: Arc<CatalogSet>) -> Self {
        Self {
            root,
            catalogs,
            loaded_index: RwLock::default(),
            catch_up_progress: Mutex::default(),
            revision_changed: Condvar::new(),
            is_damaged: false.into(),
            is_stopping: false.into(),
        }
    }

    /// Waits for the index to reach its catalog's present revision, and returns whether it did in time.
    pub fn wait_until_caught_up(&self, deadline: Instant) -> bool {
        let wanted = self.catalogs.catalog_revision(&self.root.path).unwrap_or(0);
        let is_behind = |progress: &mut IndexProgress| progress.applied_catalog_revision < wanted;
        let mut progress = self.catch_up_progress.lock();
        !self.revision_changed.wait_while_until(&mut progress, is_behind, deadline).timed_out()
    }

    /// Returns whether the indexer is applying changes, and began less than `limit` ago.
    pub fn began_updating_within(&self, limit: Duration) -> bool {
        self.catch_up_progress.lock().updating_since.is_some_and(|began| began.elapsed() < limit)
    }

    pub fn record_update_start(&self) {
        self.catch_up_progress.lock().updating_since = Some(Instant::now());
    }

    /// Records that the index has reached a catalog revision, and wakes those who wait for it.
    pub fn publish_applied_revision(&self, revision: u64) {
        *self.catch_up_progress.lock() =
            IndexProgress { applied_catalog_revision: revision, updating_since: None };
        self.revision_changed.notify_all();
    }
}
