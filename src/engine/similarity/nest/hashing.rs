//! Maps a point to the buckets in which it may be stored, and a query to the buckets to search.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::k_means::KMeansCells;
use super::p_stable::PStableHashes;
use crate::query::{FeatureVector, MaskedFeatures};

/// A point hashes to this many k-means cells (d in the NEST paper on nearest-neighbour search).
/// They are looked for in the same number of regions, which are groups of nearby cells.
const HOME_CELLS_PER_POINT: usize = 3;

/// The locality-sensitive hash functions of one similarity index.
#[derive(Serialize, Deserialize)]
pub enum HashFunctions {
    KMeans(KMeansCells),
    PStable(PStableHashes),
}

impl HashFunctions {
    pub fn bucket_count(&self) -> u32 {
        match self {
            Self::KMeans(cells) => cells.cell_count(),
            Self::PStable(hashes) => hashes.bucket_count,
        }
    }

    /// Returns the buckets that a point hashes to, best first, and its squared distance from the
    /// centre of the best. Random projections have no centres, so their distance is 0.
    pub fn home_buckets_and_centre_distance(&self, point: &FeatureVector) -> (Vec<u32>, u32) {
        match self {
            Self::KMeans(cells) => {
                let query = MaskedFeatures::unmasked(*point);
                let nearest =
                    cells.nearest_cells(&query, HOME_CELLS_PER_POINT, HOME_CELLS_PER_POINT);
                let buckets = nearest.iter().map(|&(_, cell)| cell).collect();
                let distance = nearest.first().map_or(0, |&(distance, _)| distance);
                (buckets, distance)
            }
            Self::PStable(hashes) => {
                let bucket_of = |hash| (hash % u64::from(hashes.bucket_count)) as u32;
                (hashes.hashes_of_point(point).map(bucket_of).collect(), 0)
            }
        }
    }

    /// Returns the given buckets, followed by those on either side of them in order of distance.
    pub fn with_adjacent_buckets(&self, home_buckets: &[u32]) -> Vec<u32> {
        // This is the furthest that a point may be stored from a bucket that it hashes to (Δ in the
        // NEST paper on nearest-neighbour search).
        let max_offset = if matches!(self, Self::KMeans(_)) { 1 } else { 5 };
        let bucket_count = i64::from(self.bucket_count());
        // The offsets are 0, 1, −1, 2, −2 and so on.
        let offsets = (0..=2 * max_offset)
            .map(|step: i64| if step % 2 == 0 { -step / 2 } else { (step + 1) / 2 });
        let buckets_at = |offset: i64| {
            let shift = move |&home| (i64::from(home) + offset).rem_euclid(bucket_count) as u32;
            home_buckets.iter().map(shift)
        };
        offsets.flat_map(buckets_at).collect()
    }

    /// Returns every bucket in which the point may be stored, best first.
    pub fn home_and_adjacent_buckets(&self, point: &FeatureVector) -> Vec<u32> {
        let (home_buckets, _) = self.home_buckets_and_centre_distance(point);
        self.with_adjacent_buckets(&home_buckets)
    }

    /// Returns the buckets that a search reads, sorted by number. With k-means functions they
    /// include the `extra_cells` cells that are nearest to the query.
    pub fn buckets_to_probe(&self, query: &MaskedFeatures, extra_cells: usize) -> Vec<u32> {
        let mut buckets = self.home_and_adjacent_buckets(&query.feature_vector);
        if let Self::KMeans(cells) = self {
            let nearest = cells.nearest_cells(query, extra_cells / 2 + 8, extra_cells);
            buckets.extend(nearest.into_iter().map(|(_, cell)| cell));
        }
        buckets.into_iter().sorted_unstable().dedup().collect()
    }
}
