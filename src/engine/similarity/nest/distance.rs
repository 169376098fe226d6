//! The squared distances from one point to many, with AVX2 where the CPU has it.

use crate::query::{FeatureVector, MaskedFeatures};

/// Shows the position and the gap of each point that is nearer than a bound, which `each` may lower.
pub fn for_each_within_bound(
    from: &MaskedFeatures,
    points: &[FeatureVector],
    mut bound: u32,
    mut each: impl FnMut(usize, u32) -> u32,
) {
    #[cfg(not(target_arch = "x86_64"))]
    let done = 0;
    #[cfg(target_arch = "x86_64")]
    let done = match is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has AVX2.
        true => unsafe { avx2::by_eights(from, points, &mut bound, &mut each) },
        false => 0,
    };
    for (at, point) in points.iter().enumerate().skip(done) {
        let gap = from.squared_distance(point);
        if gap < bound {
            bound = each(at, gap);
        }
    }
}

/// The positions of the nearest few, the nearest first.
pub fn nearest_points(
    from: &MaskedFeatures,
    points: &[FeatureVector],
    count: usize,
) -> Vec<(u32, usize)> {
    let mut best = TopK::new(count);
    for_each_within_bound(from, points, u32::MAX, |at, gap| best.offer(gap, at));
    best.into_sorted()
}

/// The few with the smallest gaps so far.
pub struct TopK<T> {
    count: usize,
    kept: Vec<(u32, T)>,
    pub bound: u32,
}

impl<T> TopK<T> {
    pub fn new(count: usize) -> Self {
        Self { count: count.max(1), kept: Vec::with_capacity(2 * count.min(1024)), bound: u32::MAX }
    }

    /// Returns the gap that later ones must be under.
    pub fn offer(&mut self, gap: u32, item: T) -> u32 {
        self.kept.push((gap, item));
        if self.kept.len() / 2 >= self.count {
            self.bound = self.kept.select_nth_unstable_by_key(self.count - 1, |it| it.0).1.0;
            self.kept.truncate(self.count);
        }
        self.bound
    }

    pub fn into_sorted(mut self) -> Vec<(u32, T)> {
        self.kept.sort_by_key(|it| it.0);
        self.kept.truncate(self.count);
        self.kept
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{FeatureVector, MaskedFeatures};

    #[target_feature(enable = "avx2")]
    fn widen(point: &FeatureVector) -> [__m256i; 3] {
        let [a, b, c]: [__m128i; 3] = bytemuck::cast(*point);
        [_mm256_cvtepi8_epi16(a), _mm256_cvtepi8_epi16(b), _mm256_cvtepi8_epi16(c)]
    }

    #[target_feature(enable = "avx2")]
    fn squares(point: &FeatureVector, from: &[__m256i; 3], mask: &[__m256i; 3]) -> __m256i {
        let (point, mut sum) = (widen(point), _mm256_setzero_si256());
        for at in 0..3 {
            let difference = _mm256_and_si256(_mm256_sub_epi16(point[at], from[at]), mask[at]);
            sum = _mm256_add_epi32(sum, _mm256_madd_epi16(difference, difference));
        }
        sum
    }

    /// Says how many points it has dealt with.
    #[target_feature(enable = "avx2")]
    pub fn by_eights(
        from: &MaskedFeatures,
        points: &[FeatureVector],
        bound: &mut u32,
        each: &mut impl FnMut(usize, u32) -> u32,
    ) -> usize {
        let (mask, from, (eights, _)) =
            (widen(&from.mask), widen(&from.point), points.as_chunks::<8>());
        for (start, eight) in (0..).step_by(8).zip(eights) {
            let pair = |at: usize| {
                _mm256_hadd_epi32(
                    squares(&eight[at], &from, &mask),
                    squares(&eight[at + 1], &from, &mask),
                )
            };
            let (low, high) =
                (_mm256_hadd_epi32(pair(0), pair(2)), _mm256_hadd_epi32(pair(4), pair(6)));
            let gaps = _mm256_add_epi32(
                _mm256_permute2x128_si256::<0x20>(low, high),
                _mm256_permute2x128_si256::<0x31>(low, high),
            );
            let is_near =
                _mm256_cmpgt_epi32(_mm256_set1_epi32((*bound).min(i32::MAX as u32) as i32), gaps);
            let mut near = _mm256_movemask_ps(_mm256_castsi256_ps(is_near));
            while near != 0 {
                let at = near.trailing_zeros() as usize;
                let gap = bytemuck::cast::<_, [u32; 8]>(gaps)[at];
                if gap < *bound {
                    *bound = each(start + at, gap);
                }
                near &= near - 1;
            }
        }
        8 * eights.len()
    }
}
