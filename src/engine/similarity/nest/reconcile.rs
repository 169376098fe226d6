//! Opens a stored similarity index, and brings it up to date with the files that exist.

use std::cmp::Reverse;
use std::path::Path;

use foldhash::HashMap;
use itertools::Itertools;
use tracing::{debug, warn};

use super::error::NestError;
use super::fingerprint::file_fingerprint;
use super::index::{NestIndex, SegmentWithTombstones};
use super::model::{HashModel, HashingMethod};
use super::segment::Segment;
use crate::base::envelope::{self, StoredFileError};
use crate::query::FeatureVector;

/// Which of the stored copies of one file get a tombstone.
#[derive(Clone, Copy, PartialEq)]
enum CopiesToRemove {
    All,
    AllButFirst,
}

/// A similarity index as it was stored. The caller passes it every file that exists, and then
/// finishes it to get an index of exactly those files.
pub struct IndexReconciler {
    index: NestIndex,
    /// The fingerprints of the files in the segments, sorted.
    stored_fingerprints: Vec<u64>,
    /// For each of those fingerprints, whether the caller has said that the file exists.
    exists_by_fingerprint_index: Vec<bool>,
}

impl NestIndex {
    /// Opens the index in `dir`, and deletes its damaged segments. Returns `None` if there is no
    /// usable index, and fails only if the index is from a newer version.
    pub fn open_for_reconciling(dir: &Path) -> Result<Option<IndexReconciler>, StoredFileError> {
        let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
        let segment_paths = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some())
            .collect_vec();
        for path in &segment_paths {
            Segment::reject_newer_version(path)?;
        }
        let model: HashModel = match envelope::load(dir) {
            Ok(Some(model)) => model,
            Err(newer @ StoredFileError::Newer { .. }) => return Err(newer),
            _ => return Ok(None),
        };

        let mut segments = Vec::new();
        let mut fingerprints = Vec::new();
        for path in segment_paths {
            let count_before = fingerprints.len();
            match open_segment_collecting_fingerprints(&path, model.id, &mut fingerprints) {
                Ok(segment) => segments.push(segment),
                Err(error) => {
                    fingerprints.truncate(count_before);
                    discard_segment(&path, &error);
                }
            }
        }
        segments.sort_by_key(|segment| Reverse(segment.file_count));
        fingerprints.sort_unstable();

        // A file is stored twice if it was removed and added again, or if a merge was interrupted.
        let duplicates = fingerprints
            .array_windows()
            .filter(|[one, next]| one == next)
            .map(|[fingerprint, _]| (*fingerprint, CopiesToRemove::AllButFirst))
            .collect();
        fingerprints.dedup();
        let mut index = Self::new(dir, model, segments);
        if let Err(error) = add_tombstones(&mut index.segments, duplicates) {
            debug!(%error, ?dir, "cannot read the similarity index, so it is rebuilt");
            return Ok(None);
        }
        let is_kept = vec![false; fingerprints.len()];
        Ok(Some(IndexReconciler {
            index,
            stored_fingerprints: fingerprints,
            exists_by_fingerprint_index: is_kept,
        }))
    }
}

impl IndexReconciler {
    pub fn hashing_method(&self) -> HashingMethod {
        self.index.hash_model.hashing_method
    }

    #[cfg(any(test, feature = "lab"))]
    pub fn into_unreconciled(self) -> NestIndex {
        self.index
    }

    /// Records that a file exists, and inserts it unless the index has it already.
    pub fn keep_or_insert_file(
        &mut self,
        point: FeatureVector,
        path: &[u8],
    ) -> Result<(), NestError> {
        match self.stored_fingerprints.binary_search(&file_fingerprint(&point, path)) {
            Ok(position) => {
                self.exists_by_fingerprint_index[position] = true;
                self.index.file_count += 1;
                Ok(())
            }
            Err(_) => self.index.insert(point, path),
        }
    }

    /// Removes the stored files that were not passed to [`Self::keep_or_insert_file`], and returns the index.
    pub fn finish_removing_unseen_files(self) -> Result<NestIndex, NestError> {
        let Self { mut index, stored_fingerprints, exists_by_fingerprint_index: is_kept } = self;
        let removals = stored_fingerprints
            .into_iter()
            .zip(is_kept)
            .filter(|(_, is_kept)| !is_kept)
            .map(|(fingerprint, _)| (fingerprint, CopiesToRemove::All))
            .collect();
        add_tombstones(&mut index.segments, removals)?;
        index.finish_initial_load()?;
        Ok(index)
    }
}

/// Opens a segment, and appends the fingerprint of each of its files to `fingerprints`.
fn open_segment_collecting_fingerprints(
    path: &Path,
    model_id: u64,
    fingerprints: &mut Vec<u64>,
) -> Result<Segment, NestError> {
    let segment = Segment::open(path, model_id)?;
    fingerprints.reserve_exact(segment.file_count);
    segment.for_each_fingerprint(|fingerprint| fingerprints.push(fingerprint))?;
    Ok(segment)
}

/// Deletes a segment that cannot be read, or a temporary file that a crash has left.
fn discard_segment(path: &Path, reason: &NestError) {
    if path.extension().is_some_and(|extension| extension == "segment") {
        warn!("part of the similarity index is being rebuilt, in {path:?}: {reason}");
    }
    if let Err(error) = std::fs::remove_file(path) {
        debug!(%error, ?path, "cannot delete an unreadable segment; the next start retries");
    }
}

fn add_tombstones(
    segments: &mut [SegmentWithTombstones],
    mut removals: HashMap<u64, CopiesToRemove>,
) -> Result<(), NestError> {
    if removals.is_empty() {
        return Ok(());
    }
    for SegmentWithTombstones { segment, tombstones, .. } in segments {
        segment.for_each_fingerprint(|fingerprint| {
            let Some(copies) = removals.get_mut(&fingerprint) else { return };
            if *copies == CopiesToRemove::All {
                tombstones.insert(fingerprint);
            }
            *copies = CopiesToRemove::All;
        })?;
    }
    Ok(())
}
