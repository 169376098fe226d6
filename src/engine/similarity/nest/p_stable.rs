//! The hash functions of the NEST paper on nearest-neighbour search, which project a point on
//! random lines that are drawn from the 2-stable (normal) distribution.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::query::{FEATURE_DIMENSIONS, FeatureVector};

/// The number of locality-sensitive hash functions (d in the NEST paper on nearest-neighbour
/// search).
const HASH_FUNCTION_COUNT: usize = 10;
/// The number of random projections that one hash combines (M in the NEST paper on
/// nearest-neighbour search).
const PROJECTIONS_PER_HASH: usize = 10;
/// Each line that points are projected on is divided into intervals of this width (ω in the NEST
/// paper on nearest-neighbour search).
const QUANTIZATION_INTERVAL_WIDTH: f32 = 0.85;

/// A line on which points are projected.
#[derive(Clone, Serialize, Deserialize)]
struct Projection {
    direction: Vec<f32>,
    offset: f32,
}

impl Projection {
    /// Returns the number of the interval of the line in which the point falls.
    fn quantized_projection_of(&self, point: &[f32; FEATURE_DIMENSIONS]) -> i32 {
        let dot_product: f32 = self.direction.iter().zip(point).map(|(a, b)| a * b).sum();
        ((dot_product + self.offset) / QUANTIZATION_INTERVAL_WIDTH).floor() as i32
    }
}

/// A family of locality-sensitive hash functions that are made of random projections.
#[derive(Clone, Serialize, Deserialize)]
pub struct PStableHashes {
    projections: Vec<Projection>,
    /// Points are divided by this radius before they are projected (R in the NEST paper on
    /// nearest-neighbour search).
    pub scaling_radius: f32,
    pub bucket_count: u32,
}

/// Draws from the standard normal distribution by the Box-Muller transform.
fn random_normal(rng: &mut SmallRng) -> f32 {
    let magnitude = (-2.0 * (1.0 - rng.random::<f32>()).ln()).sqrt();
    let angle = std::f32::consts::TAU * rng.random::<f32>();
    magnitude * angle.cos()
}

impl PStableHashes {
    pub fn new(radius: f32, bucket_count: u32) -> Self {
        let mut rng = SmallRng::seed_from_u64(0);
        let directions: Vec<Vec<f32>> = (0..HASH_FUNCTION_COUNT * PROJECTIONS_PER_HASH)
            .map(|_| (0..FEATURE_DIMENSIONS).map(|_| random_normal(&mut rng)).collect())
            .collect();
        let projections = directions
            .into_iter()
            .map(|direction| Projection {
                direction,
                offset: rng.random::<f32>() * QUANTIZATION_INTERVAL_WIDTH,
            })
            .collect();
        Self { projections, scaling_radius: radius, bucket_count }
    }

    pub fn is_valid(&self) -> bool {
        self.projections.len() == HASH_FUNCTION_COUNT * PROJECTIONS_PER_HASH
    }

    /// Returns the point's hash under each function. One projection is added to the hash of the
    /// others, so that adjacent buckets hold similar points.
    pub fn hashes_of_point(&self, point: &FeatureVector) -> impl Iterator<Item = u64> {
        let point = point.map(|coordinate| f32::from(coordinate) / self.scaling_radius);
        self.projections.chunks(PROJECTIONS_PER_HASH).zip(0..).map(move |(projections, seed)| {
            let intervals: [i32; PROJECTIONS_PER_HASH] =
                std::array::from_fn(|index| projections[index].quantized_projection_of(&point));
            let hash = xxh3_64_with_seed(bytemuck::cast_slice(&intervals[1..]), seed);
            hash.wrapping_add_signed(intervals[0].into())
        })
    }
}
