//! The thread that loads or builds the similarity index of one root, and applies its catalog's changes.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use tracing::{info, warn};

use super::root_index::RootSimilarityIndex;
use crate::base::path;
use crate::base::worker::{Worker, WorkerStatusHandle};
use crate::engine::catalog::{CatalogEntry, CatalogFollower, lower_thread_priority};
use crate::engine::similarity::nest::{
    HashModel, HashingMethod, NestError, NestIndex, PointReservoir,
};
use crate::query::{EntryKind, FeatureVector, file_features};

/// The indexer checks at least this often whether it is to stop, or a search has found damage.
const CATALOG_POLL_INTERVAL: Duration = Duration::from_secs(5);
/// If an index cannot be built, as on a full disk, the indexer tries again after this long.
const BUILD_RETRY_DELAY: Duration = Duration::from_secs(60);

/// The worker that keeps the similarity index of one root current.
pub struct SimilarityIndexer {
    pub root_index: Arc<RootSimilarityIndex>,
    pub index_dir: PathBuf,
    pub hashing_method: HashingMethod,
    /// An earlier indexer of the same root, which must end before this one touches the files.
    pub previous_indexer_thread: Option<JoinHandle<()>>,
}

/// The reason that an indexer has stopped applying changes to an intact index.
#[derive(PartialEq)]
enum IndexingStopReason {
    /// The catalog has become unavailable, or the indexer is stopping.
    Interrupted,
    /// The files have changed so much that the hash functions must be learned again.
    HashFunctionsOutdated,
}

impl Worker for SimilarityIndexer {
    type Run = ();

    fn name(&self) -> String {
        format!("similarity {}", self.root_path().display())
    }

    fn run(mut self, status: WorkerStatusHandle) {
        if self.previous_indexer_thread.take().is_some_and(|thread| thread.join().is_err()) {
            warn!("the last thread of a similarity index ended with a panic");
        }
        lower_thread_priority();
        let mut must_relearn = false;
        while !self.root_index.is_stopping.load(Relaxed) {
            let Some(mut follower) = self.new_catalog_follower() else { return };
            match self.load_or_build_index(
                &mut follower,
                std::mem::take(&mut must_relearn),
                &status,
            ) {
                Ok(Some(index)) => {
                    must_relearn =
                        self.publish_index_and_keep_current(index, &mut follower, &status)
                }
                Ok(None) => {
                    status.set_progress("waiting for the catalog");
                    self.root_index.publish_applied_revision(follower.last_seen_revision);
                    follower.wait_for_new_revision(CATALOG_POLL_INTERVAL);
                }
                Err(error) => self.wait_after_failed_build(&error, &status),
            }
        }
    }
}

impl SimilarityIndexer {
    fn root_path(&self) -> &Path {
        path::as_std_path(&self.root_index.root.path)
    }

    fn new_catalog_follower(&self) -> Option<CatalogFollower> {
        self.root_index.catalogs.new_follower(&self.root_index.root)
    }

    fn wait_after_failed_build(&self, error: &NestError, status: &WorkerStatusHandle) {
        warn!(
            "{:?} has no similarity index, so searches scan its catalog: {error}",
            self.root_path()
        );
        status.record_error(error);
        status.set_progress("waiting to try again");
        // The highest revision keeps anyone from waiting for an index that is not coming.
        self.root_index.publish_applied_revision(u64::MAX);
        std::thread::sleep(BUILD_RETRY_DELAY);
        self.root_index.publish_applied_revision(0);
    }

    /// Returns an index of the catalog's files, which is the stored one if that is usable. Returns
    /// `None` if the catalog is unavailable.
    fn load_or_build_index(
        &self,
        follower: &mut CatalogFollower,
        must_relearn: bool,
        status: &WorkerStatusHandle,
    ) -> Result<Option<NestIndex>, NestError> {
        let _busy = status.mark_busy_until_dropped();
        let stored = NestIndex::open_for_reconciling(&self.index_dir)?;
        let usable =
            stored.filter(|stored| stored.hashing_method() == self.hashing_method && !must_relearn);
        let Some(mut reconciler) = usable else {
            return self.build_index_from_catalog(follower, status);
        };
        status.set_progress("comparing the stored index with the catalog");
        if !for_each_indexable_catalog_file(follower, |file| {
            reconciler.keep_or_insert_file(features_of(file), file.path)
        })? {
            return Ok(None);
        }
        reconciler.finish_removing_unseen_files().map(Some)
    }

    /// Reads the catalog twice: first to learn the hash functions, and then to insert the files.
    fn build_index_from_catalog(
        &self,
        follower: &mut CatalogFollower,
        status: &WorkerStatusHandle,
    ) -> Result<Option<NestIndex>, NestError> {
        status.set_progress("learning the hash functions");
        let Some(mut sampling_follower) = self.new_catalog_follower() else { return Ok(None) };
        let mut sample = PointReservoir::default();
        let has_catalog = for_each_indexable_catalog_file(&mut sampling_follower, |file| {
            sample.consider_point(|| features_of(file));
            Ok(())
        })?;
        if !has_catalog {
            follower.last_seen_revision = sampling_follower.last_seen_revision;
            return Ok(None);
        }
        let model = HashModel::learn(sample, self.hashing_method);

        status.set_progress(format_args!("inserting {} files", model.file_count_when_fitted));
        let mut index = NestIndex::create(&self.index_dir, model)?;
        if !for_each_indexable_catalog_file(follower, |file| {
            index.insert(features_of(file), file.path)
        })? {
            return Ok(None);
        }
        info!("{:?} has a similarity index", self.root_path());
        index.finish_initial_load()?;
        Ok(Some(index))
    }

    /// Makes the index available to queries for as long as it can be kept current. Returns whether
    /// the next index needs new hash functions.
    fn publish_index_and_keep_current(
        &self,
        index: NestIndex,
        follower: &mut CatalogFollower,
        status: &WorkerStatusHandle,
    ) -> bool {
        status.set_progress(format_args!("{} files", index.file_count()));
        *self.root_index.loaded_index.write() = Some(index);
        let result = self.apply_catalog_changes_until_stopped(follower, status);
        *self.root_index.loaded_index.write() = None;
        match result {
            Ok(end) => end == IndexingStopReason::HashFunctionsOutdated,
            Err(error) => {
                warn!("the similarity index of {:?} is being rebuilt: {error}", self.root_path());
                status.record_error(error);
                false
            }
        }
    }

    fn apply_catalog_changes_until_stopped(
        &self,
        follower: &mut CatalogFollower,
        status: &WorkerStatusHandle,
    ) -> Result<IndexingStopReason, NestError> {
        let root_index = &self.root_index;
        while !root_index.is_stopping.load(Relaxed) {
            if root_index.is_damaged.swap(false, Relaxed) {
                return Err(NestError::DamageFoundBySearch);
            }
            if root_index
                .loaded_index
                .read()
                .as_ref()
                .is_some_and(NestIndex::needs_new_hash_functions)
            {
                return Ok(IndexingStopReason::HashFunctionsOutdated);
            }
            root_index.publish_applied_revision(follower.last_seen_revision);
            follower.wait_for_new_revision(CATALOG_POLL_INTERVAL);

            let _busy = status.mark_busy_until_dropped();
            root_index.record_update_start();
            let mut locked_index = root_index.loaded_index.write();
            let Some(index) = locked_index.as_mut() else { break };
            let old_file_count = index.file_count();
            let mut result = Ok(());
            let position = follower.visit_new_changes(|old, new| {
                if result.is_ok() {
                    result = apply_catalog_change(index, old, new);
                }
            });
            result?;
            index.compact()?;
            if position.is_none() {
                break;
            }
            if index.file_count() != old_file_count {
                status.set_progress(format_args!("{} files", index.file_count()));
            }
        }
        Ok(IndexingStopReason::Interrupted)
    }
}

fn is_indexable_file(entry: &CatalogEntry<'_>) -> bool {
    entry.kind == EntryKind::File && !entry.is_unreadable_or_not_entered
}

fn features_of(file: CatalogEntry<'_>) -> FeatureVector {
    file_features(&file.path[path::file_name_offset(file.path)..], file.attributes)
}

/// Updates the index for a catalog entry that has been added, removed or modified.
fn apply_catalog_change(
    index: &mut NestIndex,
    old: Option<CatalogEntry<'_>>,
    new: Option<CatalogEntry<'_>>,
) -> Result<(), NestError> {
    let old = old.filter(is_indexable_file).map(|file| (features_of(file), file.path));
    let new = new.filter(is_indexable_file).map(|file| (features_of(file), file.path));
    if old == new {
        return Ok(());
    }
    if let Some((point, path)) = old {
        index.remove(&point, path)?;
    }
    if let Some((point, path)) = new {
        index.insert(point, path)?;
    }
    Ok(())
}

/// Calls `visit` with every file of the catalog, until it fails. The follower must be new. Returns false
/// if the catalog is unavailable.
fn for_each_indexable_catalog_file(
    follower: &mut CatalogFollower,
    mut visit: impl FnMut(CatalogEntry<'_>) -> Result<(), NestError>,
) -> Result<bool, NestError> {
    let mut result = Ok(());
    let position = follower.visit_new_changes(|_, new| {
        if result.is_ok()
            && let Some(file) = new.filter(is_indexable_file)
        {
            result = visit(file);
        }
    });
    result?;
    Ok(position.is_some())
}
