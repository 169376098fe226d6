//! Hash functions that are learned from the data: a point's buckets are its nearest k-means cells.
//!
//! The cells are grouped into regions, which are k-means clusters too. Finding the nearest of `n`
//! cells therefore takes about `√n` distance computations.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::distance::{TopK, for_each_point_nearer_than, nearest_points};
use crate::query::{FEATURE_DIMENSIONS, FeatureVector, MaskedFeatures};

const LLOYD_ITERATIONS: usize = 8;
const TRAINING_POINTS_PER_REGION: usize = 256;

/// A two-level k-means clustering. Its points are stored flattened, one coordinate after another.
#[derive(Serialize, Deserialize)]
pub struct KMeansCells {
    region_centres: Vec<i8>,
    /// The cells are listed region by region. Within a region, consecutive cells are near each other.
    cell_centres: Vec<i8>,
    /// The number of the first cell of each region, followed by the total number of cells.
    first_cell_of_each_region: Vec<u32>,
}

fn as_points(coordinates: &[i8]) -> &[FeatureVector] {
    coordinates.as_chunks().0
}

fn closest_centre_index(point: &FeatureVector, centres: &[FeatureVector]) -> usize {
    let mut closest = 0;
    for_each_point_nearer_than(
        &MaskedFeatures::unmasked(*point),
        centres,
        u32::MAX,
        |index, distance| {
            closest = index;
            distance
        },
    );
    closest
}

/// Returns at most `cluster_count` centres, found by Lloyd's algorithm. The sample must be in random
/// order, because its first points are the initial centres.
fn find_cluster_centres(sample: &[FeatureVector], cluster_count: usize) -> Vec<FeatureVector> {
    let mut centres = sample[..cluster_count.min(sample.len())].to_vec();
    for _ in 0..LLOYD_ITERATIONS {
        let mut clusters = vec![([0_i32; FEATURE_DIMENSIONS], 0); centres.len()];
        for point in sample {
            let (sums, count) = &mut clusters[closest_centre_index(point, &centres)];
            for (sum, &coordinate) in sums.iter_mut().zip(point) {
                *sum += i32::from(coordinate);
            }
            *count += 1;
        }
        let mean = |(sums, count): ([i32; FEATURE_DIMENSIONS], i32)| {
            sums.map(|sum| (sum as f32 / count as f32).round() as i8)
        };
        centres = clusters.into_iter().filter(|(_, count)| *count > 0).map(mean).collect();
    }
    centres
}

impl KMeansCells {
    /// Clusters a sample, which must be in random order, into about `cell_count` cells.
    pub fn learn(sample: &[FeatureVector], cell_count: usize) -> Self {
        let sample = if sample.is_empty() { &[[0; FEATURE_DIMENSIONS]] } else { sample };
        let region_count = cell_count.isqrt().max(1);
        let training_count = sample.len().min(TRAINING_POINTS_PER_REGION * region_count);
        let regions = find_cluster_centres(&sample[..training_count], region_count);
        let mut members_by_region = vec![Vec::new(); regions.len()];
        for (index, point) in sample.iter().enumerate() {
            members_by_region[closest_centre_index(point, &regions)].push(index as u32);
        }

        let mut cells = Vec::<FeatureVector>::new();
        let mut region_starts = vec![0];
        for (members, region) in members_by_region.into_iter().zip(&regions) {
            let points = members.iter().map(|&index| sample[index as usize]).collect_vec();
            let mut unordered = if points.is_empty() {
                vec![*region]
            } else {
                find_cluster_centres(&points, (cell_count * points.len()).div_ceil(sample.len()))
            };
            // Each cell is followed by the nearest remaining one, so adjacent buckets are similar.
            while !unordered.is_empty() {
                let next = closest_centre_index(cells.last().unwrap_or(region), &unordered);
                cells.push(unordered.swap_remove(next));
            }
            region_starts.push(cells.len() as u32);
        }
        Self {
            region_centres: regions.into_flattened(),
            cell_centres: cells.into_flattened(),
            first_cell_of_each_region: region_starts,
        }
    }

    /// Returns whether the regions divide the cells among them, as they must in a stored model.
    pub fn is_valid(&self) -> bool {
        self.first_cell_of_each_region.len() == as_points(&self.region_centres).len() + 1
            && self.first_cell_of_each_region.is_sorted_by(|start, next| start < next)
            && self.first_cell_of_each_region.first() == Some(&0)
            && self.first_cell_of_each_region.last() == Some(&self.cell_count())
    }

    pub fn cell_count(&self) -> u32 {
        as_points(&self.cell_centres).len() as u32
    }

    /// Returns the squared distance and the number of the `cell_count` nearest cells, looking only
    /// in the `region_count` nearest regions.
    pub fn nearest_cells(
        &self,
        query: &MaskedFeatures,
        region_count: usize,
        cell_count: usize,
    ) -> Vec<(u32, u32)> {
        let mut nearest = TopK::new(cell_count);
        for (_, region) in nearest_points(query, as_points(&self.region_centres), region_count) {
            let start = self.first_cell_of_each_region[region];
            let end = self.first_cell_of_each_region[region + 1];
            let centres = &as_points(&self.cell_centres)[start as usize..end as usize];
            for_each_point_nearer_than(
                query,
                centres,
                nearest.distance_bound,
                |index, distance| nearest.add_candidate(distance, start + index as u32),
            );
        }
        nearest.into_sorted()
    }
}
