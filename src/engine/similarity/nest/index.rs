//! One similarity index, which is a table in memory and a list of segment files.
//!
//! Neither the table nor the removals are saved. The catalog is the record of which files exist, and
//! after a restart the segments are reconciled with it.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};
use tracing::debug;

use super::counting_bloom::CountingBloomFilter;
use super::error::NestError;
use super::fingerprint::file_fingerprint;
use super::model::{HashModel, HashingMethod};
use super::segment::{Segment, SegmentInput, write_segment};
use super::table::CuckooTable;
use crate::base::envelope;
use crate::query::FeatureVector;

const MAX_MEMTABLE_FILES: usize = 32_768;
/// A segment is rewritten at once when more than this many of its files, and more than a sixteenth
/// of them, have been removed.
const MAX_TOMBSTONES_PER_SEGMENT: usize = 100_000;
const MAX_CACHED_FILTER_BYTES: usize = 4 << 20;
/// During a bulk load, this many segments of similar size may accumulate before they are merged.
const MAX_UNMERGED_SEGMENTS: usize = 32;

/// A segment file, together with the removals from it that are known only in memory.
pub struct SegmentWithTombstones {
    pub segment: Segment,
    /// The fingerprints of the files that have been removed since the segment was written.
    pub tombstones: HashSet<u64>,
    /// The Bloom filters of the buckets that recent removals have looked at.
    bloom_filters_by_bucket: HashMap<u32, Option<CountingBloomFilter>>,
    cached_bloom_filter_bytes: usize,
}

impl SegmentWithTombstones {
    fn new(segment: Segment) -> Self {
        Self {
            segment,
            tombstones: HashSet::default(),
            bloom_filters_by_bucket: HashMap::default(),
            cached_bloom_filter_bytes: 0,
        }
    }

    /// Returns whether the Bloom filter of any of the buckets may contain the fingerprint.
    fn may_contain(&mut self, buckets: &[u32], fingerprint: u64) -> Result<bool, NestError> {
        for &bucket in buckets {
            if self
                .cached_bloom_filter(bucket)?
                .is_some_and(|filter| filter.may_contain(fingerprint))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn cached_bloom_filter(
        &mut self,
        bucket: u32,
    ) -> Result<Option<&CountingBloomFilter>, NestError> {
        if !self.bloom_filters_by_bucket.contains_key(&bucket) {
            if self.cached_bloom_filter_bytes > MAX_CACHED_FILTER_BYTES {
                self.bloom_filters_by_bucket = HashMap::default();
                self.cached_bloom_filter_bytes = 0;
            }
            let filter = self.segment.read_bloom_filter(bucket)?;
            self.cached_bloom_filter_bytes +=
                64 + filter.as_ref().map_or(0, |filter| filter.0.len());
            self.bloom_filters_by_bucket.insert(bucket, filter);
        }
        Ok(self.bloom_filters_by_bucket[&bucket].as_ref())
    }

    fn has_too_many_tombstones(&self) -> bool {
        self.tombstones.len() > MAX_TOMBSTONES_PER_SEGMENT.max(self.segment.file_count / 16)
    }
}

/// The nearest-neighbour index of the files under one root.
pub struct NestIndex {
    dir: PathBuf,
    pub hash_model: HashModel,
    pub(super) memtable: CuckooTable,
    /// A Bloom filter of the files in the table, which are the most likely to change again.
    memtable_bloom_filter: CountingBloomFilter,
    pub(super) segments: Vec<SegmentWithTombstones>,
    /// The table is flushed to a segment when it holds this many files.
    pub max_memtable_files: usize,
    pub(super) file_count: usize,
    /// The number of files that have been inserted since the initial load.
    insert_count_since_load: usize,
    /// The sum of the squared distances of those files from the centres of their cells.
    squared_centre_distances_since_load: f64,
}

fn new_memtable(model: &HashModel) -> CuckooTable {
    let slots_per_bucket = match model.hashing_method {
        HashingMethod::Learned => 64..=1024,
        HashingMethod::Paper => 1..=1,
    };
    CuckooTable::new(model.hash_functions.clone(), slots_per_bucket)
}

impl NestIndex {
    pub(super) fn new(dir: &Path, model: HashModel, segments: Vec<Segment>) -> Self {
        Self {
            dir: dir.into(),
            memtable: new_memtable(&model),
            hash_model: model,
            memtable_bloom_filter: CountingBloomFilter::with_capacity(MAX_MEMTABLE_FILES),
            segments: segments.into_iter().map(SegmentWithTombstones::new).collect(),
            max_memtable_files: MAX_MEMTABLE_FILES,
            file_count: 0,
            insert_count_since_load: 0,
            squared_centre_distances_since_load: 0.0,
        }
    }

    /// Creates an empty index, and deletes whatever was in `dir`.
    pub fn create(dir: &Path, model: HashModel) -> Result<Self, NestError> {
        if let Err(error) = std::fs::remove_dir_all(dir) {
            debug!(%error, ?dir, "no earlier similarity index was removed; there may be none");
        }
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        envelope::save(dir, &model)?;
        Ok(Self::new(dir, model, Vec::new()))
    }

    pub fn file_count(&self) -> usize {
        self.file_count
    }

    /// Adds a file, which must not be in the index already.
    pub fn insert(&mut self, point: FeatureVector, path: &[u8]) -> Result<(), NestError> {
        let has_room = self.memtable.file_count < self.max_memtable_files;
        let inserted = if has_room { self.memtable.insert(point, path) } else { None };
        let distance = match inserted {
            Some(distance) => distance,
            None => {
                self.flush()?;
                self.memtable.insert(point, path).ok_or(NestError::TableFull)?
            }
        };
        self.memtable_bloom_filter.adjust_item_counters(file_fingerprint(&point, path), 1);
        self.file_count += 1;
        self.insert_count_since_load += 1;
        self.squared_centre_distances_since_load += f64::from(distance);
        Ok(())
    }

    /// Removes a file without reading any bucket from disk. Each segment whose Bloom filters may
    /// contain the file gets a tombstone for it.
    pub fn remove(&mut self, point: &FeatureVector, path: &[u8]) -> Result<(), NestError> {
        let fingerprint = file_fingerprint(point, path);
        let buckets = self.hash_model.hash_functions.home_and_adjacent_buckets(point);
        self.file_count = self.file_count.saturating_sub(1);
        if self.memtable_bloom_filter.may_contain(fingerprint)
            && self.memtable.remove(&buckets, point, path)
        {
            self.memtable_bloom_filter.adjust_item_counters(fingerprint, -1);
            return Ok(());
        }
        for live in &mut self.segments {
            if live.may_contain(&buckets, fingerprint)? {
                live.tombstones.insert(fingerprint);
            }
        }
        match self.segments.iter().position(SegmentWithTombstones::has_too_many_tombstones) {
            Some(first) => self.merge_segments_from(first),
            None => Ok(()),
        }
    }

    fn write_new_segment(
        &self,
        inputs: &mut [SegmentInput<'_>],
    ) -> Result<SegmentWithTombstones, NestError> {
        let path = self.dir.join(format!("{:016x}.segment", rand::random::<u64>()));
        let bucket_count = self.hash_model.hash_functions.bucket_count();
        write_segment(&path, self.hash_model.id, bucket_count, inputs)
            .map(SegmentWithTombstones::new)
    }

    /// Writes the table out as a segment, and merges the newest segments if too many have piled up.
    pub fn flush(&mut self) -> Result<(), NestError> {
        if self.memtable.file_count > 0 {
            let segment = self.write_new_segment(&mut [SegmentInput::Table(&self.memtable)])?;
            self.segments.push(segment);
            self.memtable = new_memtable(&self.hash_model);
            self.memtable_bloom_filter = CountingBloomFilter::with_capacity(MAX_MEMTABLE_FILES);
        }
        let Some(first) = self.segments.len().checked_sub(MAX_UNMERGED_SEGMENTS) else {
            return Ok(());
        };
        let newest = &self.segments[first..];
        let are_of_similar_size =
            2 * newest[0].segment.file_count < file_count_including_tombstoned(newest);
        if are_of_similar_size { self.merge_segments_from(first) } else { Ok(()) }
    }

    /// Merges the segment at index `first` and all later ones into one. A crash may leave both the
    /// new file and the old ones, so opening an index checks for duplicates.
    fn merge_segments_from(&mut self, first: usize) -> Result<(), NestError> {
        let mut inputs = Vec::new();
        for live in &self.segments[first..] {
            let reader = Box::new(live.segment.reader()?);
            inputs.push(SegmentInput::Segment { reader, tombstones: &live.tombstones });
        }
        let merged = self.write_new_segment(&mut inputs)?;
        for replaced in self.segments.splice(first.., [merged]) {
            std::fs::remove_file(replaced.segment.path)?;
        }
        Ok(())
    }

    /// Merges segments so that each is over four times as large as all later ones together, and has
    /// tombstones for at most a quarter of its files.
    pub fn compact(&mut self) -> Result<(), NestError> {
        let needs_merge = |&index: &usize| {
            let SegmentWithTombstones { segment, tombstones, .. } = &self.segments[index];
            let later = &self.segments[index + 1..];
            tombstones.len() > segment.file_count / 4
                || (!later.is_empty()
                    && segment.file_count <= 4 * file_count_including_tombstoned(later))
        };
        match (0..self.segments.len()).find(needs_merge) {
            Some(first) => self.merge_segments_from(first),
            None => Ok(()),
        }
    }

    /// Flushes and compacts the index after its initial load. Only files that are inserted after
    /// this call are used to judge whether the hash functions still fit new files.
    pub fn finish_initial_load(&mut self) -> Result<(), NestError> {
        self.insert_count_since_load = 0;
        self.squared_centre_distances_since_load = 0.0;
        self.flush()?;
        self.compact()
    }

    /// Returns whether the hash functions should be learned again, because the number or the kind
    /// of the files has changed a lot since they were fitted.
    pub fn needs_new_hash_functions(&self) -> bool {
        let model = &self.hash_model;
        let new_files_fit_badly = self.insert_count_since_load
            > model.file_count_when_fitted / 4 + 1000
            && self.squared_centre_distances_since_load / self.insert_count_since_load as f64
                > 1.5 * model.mean_squared_distance_to_centre;
        let has_grown = self.file_count > 2 * model.file_count_when_fitted + 2000;
        let has_shrunk = 4 * self.file_count + 2000 < model.file_count_when_fitted;
        model.hashing_method == HashingMethod::Learned
            && (new_files_fit_badly || has_grown || has_shrunk)
    }
}

fn file_count_including_tombstoned(segments: &[SegmentWithTombstones]) -> usize {
    segments.iter().map(|live| live.segment.file_count).sum()
}
