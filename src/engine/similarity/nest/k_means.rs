//! Hash functions that are learned from the data: a point's buckets are its nearest k-means cells.
//!
//! Cells lie within regions, so that finding them takes the square root of their number.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::distance::{TopK, for_each_within_bound, nearest_points};
use crate::query::{FEATURE_DIMENSIONS, FeatureVector, MaskedFeatures};

const ROUNDS: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct KMeansCells {
    regions: Vec<i8>,
    /// Region by region, and in each so that neighbours are near.
    centres: Vec<i8>,
    /// Where each region's cells begin, and the last's end.
    starts: Vec<u32>,
}

fn points(flat: &[i8]) -> &[FeatureVector] {
    flat.as_chunks().0
}

fn closest(point: &FeatureVector, centres: &[FeatureVector]) -> usize {
    let mut best = 0;
    for_each_within_bound(&MaskedFeatures::unmasked(*point), centres, u32::MAX, |at, gap| {
        (best = at, gap).1
    });
    best
}

/// Lloyd's algorithm, from points of a sample that is in random order.
fn cluster(sample: &[FeatureVector], count: usize) -> Vec<FeatureVector> {
    let mut centres = sample[..count.min(sample.len())].to_vec();
    for _ in 0..ROUNDS {
        let mut sums = vec![([0_i32; FEATURE_DIMENSIONS], 0); centres.len()];
        for point in sample {
            let (sum, count) = &mut sums[closest(point, &centres)];
            sum.iter_mut().zip(point).for_each(|(sum, &part)| *sum += i32::from(part));
            *count += 1;
        }
        let mean = |(sum, count): ([i32; FEATURE_DIMENSIONS], i32)| {
            sum.map(|sum| (sum as f32 / count as f32).round() as i8)
        };
        centres = sums.into_iter().filter(|(_, count)| *count > 0).map(mean).collect();
    }
    centres
}

impl KMeansCells {
    pub fn learn(sample: &[FeatureVector], cells: usize) -> Self {
        let sample = if sample.is_empty() { &[[0; FEATURE_DIMENSIONS]] } else { sample };
        let count = cells.isqrt().max(1);
        let regions = cluster(&sample[..sample.len().min(256 * count)], count);
        let mut members = vec![Vec::new(); regions.len()];
        sample
            .iter()
            .enumerate()
            .for_each(|(at, point)| members[closest(point, &regions)].push(at as u32));
        let (mut centres, mut starts) = (Vec::<FeatureVector>::new(), vec![0]);
        for (members, region) in members.into_iter().zip(&regions) {
            let own = members.iter().map(|&at| sample[at as usize]).collect_vec();
            let mut left = if own.is_empty() {
                vec![*region]
            } else {
                cluster(&own, (cells * own.len()).div_ceil(sample.len()))
            };
            while !left.is_empty() {
                centres.push(left.swap_remove(closest(centres.last().unwrap_or(region), &left)));
            }
            starts.push(centres.len() as u32);
        }
        Self { regions: regions.into_flattened(), centres: centres.into_flattened(), starts }
    }

    pub fn is_valid(&self) -> bool {
        self.starts.len() == points(&self.regions).len() + 1
            && self.starts.is_sorted_by(|a, b| a < b)
            && (self.starts.first(), self.starts.last()) == (Some(&0), Some(&self.cell_count()))
    }

    pub fn cell_count(&self) -> u32 {
        points(&self.centres).len() as u32
    }

    /// The nearest cells within the nearest regions, each with its gap.
    pub fn nearest_cells(
        &self,
        from: &MaskedFeatures,
        regions: usize,
        cells: usize,
    ) -> Vec<(u32, u32)> {
        let mut best = TopK::new(cells);
        for (_, region) in nearest_points(from, points(&self.regions), regions) {
            let (start, end) = (self.starts[region], self.starts[region + 1]);
            let centres = &points(&self.centres)[start as usize..end as usize];
            for_each_within_bound(from, centres, best.bound, |at, gap| {
                best.offer(gap, start + at as u32)
            });
        }
        best.into_sorted()
    }
}
