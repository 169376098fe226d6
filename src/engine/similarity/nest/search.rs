//! Searches the table and the segments of a similarity index for the files nearest to a query.

use std::ops::ControlFlow;

use super::distance::{TopK, for_each_point_nearer_than};
use super::error::NestError;
use super::index::NestIndex;
use super::segment::{BucketPage, FileListByteRange};
use crate::query::{FeatureVector, MaskedFeatures};

/// How many buckets a search reads, which trades speed against recall.
#[derive(Clone, Copy)]
pub enum SearchEffort {
    /// The search reads the buckets that the query hashes to, and this many of the nearest others.
    ExtraProbedCells(usize),
    /// The search reads every bucket, so its result is exact.
    AllBuckets,
}

/// Where a search has found a point.
enum SlotLocation {
    Table { bucket: u32, slot: usize },
    Segment { segment_index: usize, slot: Box<(FeatureVector, FileListByteRange)> },
}

struct NearestSlots {
    /// Each slot with its squared distance from the query, nearest first.
    slots: Vec<(u32, SlotLocation)>,
    has_read_every_bucket: bool,
}

impl NestIndex {
    /// Returns the effort that finds about 95% of the nearest files. It grows with the number of
    /// buckets, up to the size of index at which the cells themselves begin to grow.
    pub fn default_search_effort(&self) -> SearchEffort {
        let bucket_count = self.hash_model.hash_functions.bucket_count().min(1 << 13) as usize;
        SearchEffort::ExtraProbedCells(32 + bucket_count / 128)
    }

    fn nearest_slots(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        slot_count: usize,
    ) -> Result<NearestSlots, NestError> {
        let functions = &self.hash_model.hash_functions;
        let buckets = match effort {
            SearchEffort::ExtraProbedCells(extra_cells) => {
                functions.buckets_to_probe(query, extra_cells)
            }
            SearchEffort::AllBuckets => (0..functions.bucket_count()).collect(),
        };
        let mut nearest = TopK::new(slot_count);
        let mut page = BucketPage::default();
        for &bucket in &buckets {
            let points = self.memtable.bucket_points(bucket);
            for_each_point_nearer_than(query, points, nearest.distance_bound, |slot, distance| {
                nearest.add_candidate(distance, SlotLocation::Table { bucket, slot })
            });
            for (segment_index, live) in self.segments.iter().enumerate() {
                live.segment.read_bucket(bucket, &mut page)?;
                for_each_point_nearer_than(
                    query,
                    page.points(),
                    nearest.distance_bound,
                    |slot, distance| {
                        let slot = Box::new((page.points()[slot], page.file_list_range(slot)));
                        nearest
                            .add_candidate(distance, SlotLocation::Segment { segment_index, slot })
                    },
                );
            }
        }
        let has_read_every_bucket = buckets.len() == functions.bucket_count() as usize;
        Ok(NearestSlots { slots: nearest.into_sorted(), has_read_every_bucket })
    }

    /// Returns the squared distances of the `point_count` nearest distinct points.
    #[cfg(any(test, feature = "lab"))]
    pub fn distinct_point_distances(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        point_count: usize,
    ) -> Result<Vec<u32>, NestError> {
        use itertools::Itertools;

        // One point may have a slot in the table and in each segment, so extra slots are fetched.
        let slots = self.nearest_slots(query, effort, 2 * point_count)?.slots;
        let distinct = slots.into_iter().unique_by(|(_, location)| match location {
            SlotLocation::Table { bucket, slot } => self.memtable.bucket_points(*bucket)[*slot],
            SlotLocation::Segment { slot, .. } => slot.0,
        });
        Ok(distinct.take(point_count).map(|(distance, _)| distance).collect())
    }

    /// Calls `visit` with the squared distance and the path of each file at the `point_count`
    /// nearest points, nearest first, until it breaks. Returns whether every bucket was read, in
    /// which case the result is exact.
    pub fn search(
        &self,
        query: &MaskedFeatures,
        effort: SearchEffort,
        point_count: usize,
        mut visit: impl FnMut(u32, &[u8]) -> ControlFlow<()>,
    ) -> Result<bool, NestError> {
        let nearest = self.nearest_slots(query, effort, point_count)?;
        for (distance, location) in nearest.slots {
            let flow = match location {
                SlotLocation::Table { bucket, slot } => {
                    let paths = &self.memtable.bucket_paths(bucket)[slot];
                    paths.iter().try_for_each(|path| visit(distance, path))
                }
                SlotLocation::Segment { segment_index, slot } => {
                    let live = &self.segments[segment_index];
                    let (point, file_list) = *slot;
                    live.segment.for_each_file_in_slot(&point, file_list, |path, fingerprint| {
                        if live.tombstones.contains(&fingerprint) {
                            ControlFlow::Continue(())
                        } else {
                            visit(distance, path)
                        }
                    })?
                }
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(nearest.has_read_every_bucket)
    }
}
