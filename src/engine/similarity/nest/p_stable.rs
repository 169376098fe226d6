//! The paper's hash functions: projections on random lines, from the 2-stable distribution.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::distance::nearest_points;
use super::hashing::HashFunctions;
use super::table::CuckooTable;
use crate::query::{FEATURE_DIMENSIONS, FeatureVector, MaskedFeatures};

/// The paper's d, M and ω.
pub const CHOICES: usize = 10;
const PROJECTIONS: usize = 10;
const WIDTH: f32 = 0.85;

#[derive(Clone, Serialize, Deserialize)]
pub struct PStableHashes {
    /// Each a direction and an offset.
    lines: Vec<(Vec<f32>, f32)>,
    /// The paper's R, by which points are divided.
    pub radius: f32,
    pub bucket_count: u32,
}

impl PStableHashes {
    pub fn new(radius: f32, buckets: u32) -> Self {
        let mut chance = SmallRng::seed_from_u64(0);
        let mut normal = || {
            (-2.0 * (1.0 - chance.random::<f32>()).ln()).sqrt()
                * (std::f32::consts::TAU * chance.random::<f32>()).cos()
        };
        let directions: Vec<Vec<f32>> = (0..CHOICES * PROJECTIONS)
            .map(|_| (0..FEATURE_DIMENSIONS).map(|_| normal()).collect())
            .collect();
        let lines = directions.into_iter().map(|it| (it, chance.random::<f32>() * WIDTH)).collect();
        Self { lines, radius, bucket_count: buckets }
    }

    /// Takes the radius at which a table of part of the sample best answers for the rest, by the
    /// paper's measure: the true distance of the nearest over that of the one found.
    pub fn tuned_on_sample(sample: &[FeatureVector], buckets: u32) -> Self {
        let (queries, held) =
            sample[..sample.len().min(10_000)].split_at(sample.len().min(200) / 2);
        let accuracy = |radius: f32| {
            let functions =
                HashFunctions::PStable(Self::new(radius, held.len() as u32 * 10 / 9 + 1));
            let mut table = CuckooTable::new(functions.into(), 1..=1);
            held.iter().for_each(|point| _ = table.insert(*point, b""));
            let measure = |query: &FeatureVector| {
                let query = MaskedFeatures::unmasked(*query);
                let met = table
                    .functions
                    .buckets_to_probe(&query, 0)
                    .into_iter()
                    .flat_map(|bucket| table.bucket(bucket).0);
                let found = met.map(|point| query.squared_distance(point)).min();
                found
                    .zip(nearest_points(&query, held, 1).pop())
                    .map_or(0.0, |(found, (best, _))| {
                        ((best as f32 + 1.0) / (found as f32 + 1.0)).sqrt()
                    })
            };
            queries.iter().map(measure).sum::<f32>()
        };
        let radii =
            (0..10).map(|step| 100.0 * 1.4_f32.powi(step)).map(|radius| (accuracy(radius), radius));
        Self::new(
            radii.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(100.0, |(_, radius)| radius),
            buckets,
        )
    }

    pub fn is_valid(&self) -> bool {
        self.lines.len() == CHOICES * PROJECTIONS
    }

    /// The last projection is added to the hash of the others, so that adjacent buckets are alike.
    pub fn hashes(&self, point: &FeatureVector) -> impl Iterator<Item = u64> {
        let point = point.map(|part| f32::from(part) / self.radius);
        self.lines.chunks(PROJECTIONS).zip(0..).map(move |(lines, table)| {
            let step = |(direction, offset): &(Vec<f32>, f32)| {
                ((direction.iter().zip(&point).map(|(a, b)| a * b).sum::<f32>() + offset) / WIDTH)
                    .floor() as i32
            };
            let steps: [i32; PROJECTIONS] = std::array::from_fn(|at| step(&lines[at]));
            let hash =
                xxhash_rust::xxh3::xxh3_64_with_seed(bytemuck::cast_slice(&steps[1..]), table);
            hash.wrapping_add_signed(steps[0].into())
        })
    }
}
