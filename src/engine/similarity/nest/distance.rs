//! Computes the squared distances from one query point to many points, with AVX2 if the CPU has it.

use crate::query::{FeatureVector, MaskedFeatures};

/// Calls `visit` with the index and the squared distance of each point that is nearer than `bound`.
/// `visit` returns the bound for the remaining points.
pub fn for_each_point_nearer_than(
    query: &MaskedFeatures,
    points: &[FeatureVector],
    mut bound: u32,
    mut visit: impl FnMut(usize, u32) -> u32,
) {
    #[cfg(not(target_arch = "x86_64"))]
    let vectorised_count = 0;
    #[cfg(target_arch = "x86_64")]
    let vectorised_count = if is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has AVX2.
        unsafe { avx2::visit_near_points_in_eights(query, points, &mut bound, &mut visit) }
    } else {
        0
    };
    for (index, point) in points.iter().enumerate().skip(vectorised_count) {
        let distance = query.squared_distance(point);
        if distance < bound {
            bound = visit(index, distance);
        }
    }
}

/// Returns the squared distance and the index of the `count` nearest points, nearest first.
pub fn nearest_points(
    query: &MaskedFeatures,
    points: &[FeatureVector],
    count: usize,
) -> Vec<(u32, usize)> {
    let mut nearest = TopK::new(count);
    for_each_point_nearer_than(query, points, u32::MAX, |index, distance| {
        nearest.add_candidate(distance, index)
    });
    nearest.into_sorted()
}

/// Keeps the `k` items with the smallest distances among those that are added to it.
pub struct TopK<T> {
    k: usize,
    /// The list grows to twice `k` before it is trimmed, so that trimming is rare.
    candidates: Vec<(u32, T)>,
    /// An item at this distance or further cannot be among the nearest `k`.
    pub distance_bound: u32,
}

impl<T> TopK<T> {
    pub fn new(k: usize) -> Self {
        Self {
            k: k.max(1),
            candidates: Vec::with_capacity(2 * k.min(1024)),
            distance_bound: u32::MAX,
        }
    }

    /// Adds a candidate, and returns the distance that later candidates must be below.
    pub fn add_candidate(&mut self, distance: u32, item: T) -> u32 {
        self.candidates.push((distance, item));
        if self.candidates.len() / 2 >= self.k {
            let (_, furthest_kept, _) =
                self.candidates.select_nth_unstable_by_key(self.k - 1, |(distance, _)| *distance);
            self.distance_bound = furthest_kept.0;
            self.candidates.truncate(self.k);
        }
        self.distance_bound
    }

    pub fn into_sorted(mut self) -> Vec<(u32, T)> {
        self.candidates.sort_by_key(|(distance, _)| *distance);
        self.candidates.truncate(self.k);
        self.candidates
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use crate::query::{FeatureVector, MaskedFeatures};

    #[target_feature(enable = "avx2")]
    fn widen_to_i16(point: &FeatureVector) -> [__m256i; 3] {
        let [a, b, c]: [__m128i; 3] = bytemuck::cast(*point);
        [_mm256_cvtepi8_epi16(a), _mm256_cvtepi8_epi16(b), _mm256_cvtepi8_epi16(c)]
    }

    /// Returns eight lanes whose sum is the squared distance over the dimensions in `mask`.
    #[target_feature(enable = "avx2")]
    fn squared_differences(
        point: &FeatureVector,
        query: &[__m256i; 3],
        mask: &[__m256i; 3],
    ) -> __m256i {
        let point = widen_to_i16(point);
        let mut sum = _mm256_setzero_si256();
        for part in 0..3 {
            let difference = _mm256_sub_epi16(point[part], query[part]);
            let masked = _mm256_and_si256(difference, mask[part]);
            sum = _mm256_add_epi32(sum, _mm256_madd_epi16(masked, masked));
        }
        sum
    }

    /// Visits the points within the bound, computing eight distances at a time. Returns how many
    /// points it has covered, which leaves fewer than eight for the caller.
    #[target_feature(enable = "avx2")]
    pub fn visit_near_points_in_eights(
        query: &MaskedFeatures,
        points: &[FeatureVector],
        bound: &mut u32,
        visit: &mut impl FnMut(usize, u32) -> u32,
    ) -> usize {
        let mask = widen_to_i16(&query.dimension_mask);
        let query = widen_to_i16(&query.feature_vector);
        let (groups, _) = points.as_chunks::<8>();
        for (start, group) in (0..).step_by(8).zip(groups) {
            let sum_pair = |first: usize| {
                _mm256_hadd_epi32(
                    squared_differences(&group[first], &query, &mask),
                    squared_differences(&group[first + 1], &query, &mask),
                )
            };
            let low = _mm256_hadd_epi32(sum_pair(0), sum_pair(2));
            let high = _mm256_hadd_epi32(sum_pair(4), sum_pair(6));
            let distances = _mm256_add_epi32(
                _mm256_permute2x128_si256::<0x20>(low, high),
                _mm256_permute2x128_si256::<0x31>(low, high),
            );
            let bounds = _mm256_set1_epi32((*bound).min(i32::MAX as u32) as i32);
            let is_near = _mm256_cmpgt_epi32(bounds, distances);
            let mut near_lanes = _mm256_movemask_ps(_mm256_castsi256_ps(is_near));
            while near_lanes != 0 {
                let lane = near_lanes.trailing_zeros() as usize;
                let distance = bytemuck::cast::<_, [u32; 8]>(distances)[lane];
                if distance < *bound {
                    *bound = visit(start + lane, distance);
                }
                near_lanes &= near_lanes - 1;
            }
        }
        8 * groups.len()
    }
}
