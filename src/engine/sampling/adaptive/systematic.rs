//! Systematic sampling with unequal probabilities, and the record of how likely each sampled
//! directory or file was to be selected.

use rand::RngExt;

use crate::engine::sampling::seed::SampleRng;

/// Selects from a sequence of units, giving each exactly its inclusion probability.
///
/// The units are laid end to end on a line, each as long as its probability. Points are placed one
/// apart from a random offset, and a unit is selected if a point falls on it. Unlike independent
/// coin flips, this fixes the sample size and spreads the sample evenly among neighbours.
pub struct SystematicSampler {
    distance_to_next_point: f64,
    last_unit_id: u64,
}

impl SystematicSampler {
    pub fn new(rng: &mut SampleRng) -> Self {
        Self { distance_to_next_point: rng.random(), last_unit_id: rng.random::<u64>() >> 1 }
    }

    /// Moves past the next `length` of the line, and returns how many points fell on it.
    pub fn advance_and_count_hits(&mut self, length: f64) -> usize {
        self.distance_to_next_point -= length;
        if self.distance_to_next_point >= 0.0 {
            return 0;
        }
        let point_count = (-self.distance_to_next_point).ceil();
        self.distance_to_next_point += point_count;
        point_count as usize
    }

    /// Returns the inclusion of a unit that this sampler has just selected. `probability` is its
    /// probability given that its parent directory, with the inclusion `parent`, was selected.
    pub fn inclusion_for_selected_unit(
        &mut self,
        parent: SampleInclusion,
        probability: f64,
        kind: UnitKind,
    ) -> SampleInclusion {
        if probability >= 1.0 || parent.primary_sampling_unit.is_some() {
            return SampleInclusion { probability: parent.probability * probability, ..parent };
        }
        self.last_unit_id += 1;
        SampleInclusion {
            probability,
            primary_sampling_unit: Some(PrimarySamplingUnit { id: self.last_unit_id, kind }),
        }
    }
}

/// How a directory or file came to be in the sample of the current round.
#[derive(Clone, Copy)]
pub struct SampleInclusion {
    /// The inclusion probability, which is the product of the probabilities on the way down to it.
    pub probability: f64,
    /// The first random selection on the way down to it, or `None` if it was certain to be read.
    pub primary_sampling_unit: Option<PrimarySamplingUnit>,
}

impl SampleInclusion {
    pub const CERTAIN: Self = Self { probability: 1.0, primary_sampling_unit: None };
}

/// A primary sampling unit: a directory or file that was selected at random from a parent that was
/// certain to be read. The variance is estimated from the differences between such units.
#[derive(Clone, Copy, PartialEq)]
pub struct PrimarySamplingUnit {
    /// Units that one [`SystematicSampler`] selects in a row have consecutive ids.
    pub id: u64,
    pub kind: UnitKind,
}

/// Whether a sampling unit is a directory or a single entry.
#[derive(Clone, Copy, PartialEq)]
pub enum UnitKind {
    /// A directory, together with whatever is then sampled beneath it.
    Directory,
    File,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::sampling::seed::dir_rng;

    #[test]
    fn each_unit_is_selected_with_its_probability_and_the_sample_size_is_their_sum() {
        let probabilities = [0.1, 0.9, 0.35, 0.05, 0.6];
        let mut hit_counts = [0_usize; 5];
        for seed in 0..10_000 {
            let mut sampler = SystematicSampler::new(&mut dir_rng(seed, 0));
            let hits = probabilities.map(|probability| sampler.advance_and_count_hits(probability));
            assert_eq!(hits.iter().sum::<usize>(), 2);
            for (hit_count, hit) in hit_counts.iter_mut().zip(hits) {
                *hit_count += hit;
            }
        }
        for (hit_count, probability) in hit_counts.into_iter().zip(probabilities) {
            assert!((hit_count as f64 / 10_000.0 - probability).abs() < 0.02);
        }
    }
}
