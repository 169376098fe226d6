//! Fits the hash functions of a similarity index to a sample of its files, and stores them.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::hashing::HashFunctions;
use super::k_means::KMeansCells;
use super::radius_tuning::tune_p_stable_hashes;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::query::FeatureVector;

const TARGET_POINTS_PER_CELL: usize = 96;
const TRAINING_POINTS_PER_CELL: usize = 48;
const MAX_CELLS: usize = 16_384;
const P_STABLE_BUCKET_COUNT: u32 = 1 << 16;
const MAX_SAMPLED_POINTS: usize = 400_000;
/// At most this many points are kept out of training, to measure how well the cells fit.
const MAX_HELD_OUT_POINTS: usize = 1000;

/// The kind of hash functions that a similarity index uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub enum HashingMethod {
    /// From this node's own files
    #[default]
    Learned,
    /// Random projections, with the settings of the NEST paper. For comparison only: it misses most
    /// neighbours
    Paper,
}

/// A uniform random sample of bounded size from a stream of points (reservoir sampling).
pub struct PointReservoir {
    points: Vec<FeatureVector>,
    seen_point_count: usize,
    rng: SmallRng,
}

impl Default for PointReservoir {
    fn default() -> Self {
        Self { points: Vec::new(), seen_point_count: 0, rng: SmallRng::seed_from_u64(0) }
    }
}

impl PointReservoir {
    /// Gives the next point of the stream its chance to enter the sample. The point is computed
    /// only if it does.
    pub fn consider_point(&mut self, compute_point: impl FnOnce() -> FeatureVector) {
        self.seen_point_count += 1;
        if self.points.len() < MAX_SAMPLED_POINTS {
            self.points.push(compute_point());
            return;
        }
        let slot = self.rng.random_range(..self.seen_point_count);
        if let Some(replaced) = self.points.get_mut(slot) {
            *replaced = compute_point();
        }
    }
}

/// The hash functions of a similarity index, with statistics of the files that they were fitted to.
#[derive(Serialize, Deserialize)]
pub struct HashModel {
    /// Each segment records this random number, so that it is never read with another model.
    pub id: u64,
    pub hashing_method: HashingMethod,
    pub hash_functions: Arc<HashFunctions>,
    /// The number of files that there were when the model was fitted.
    pub file_count_when_fitted: usize,
    /// The mean squared distance of those files from the centres of their cells.
    pub mean_squared_distance_to_centre: f64,
}

impl FirstVersion for HashModel {}

impl Stored for HashModel {
    const FILE: &str = "model";
    const MAGIC: [u8; 8] = *b"GLNC-NST";
    const REMEDY: &str = "it is made again from the catalog";

    fn is_valid(&self) -> bool {
        let has_valid_functions = match (&*self.hash_functions, self.hashing_method) {
            (HashFunctions::KMeans(cells), HashingMethod::Learned) => cells.is_valid(),
            (HashFunctions::PStable(hashes), HashingMethod::Paper) => hashes.is_valid(),
            _ => false,
        };
        has_valid_functions
            && (1..=P_STABLE_BUCKET_COUNT).contains(&self.hash_functions.bucket_count())
            && self.file_count_when_fitted < 1 << 48
    }
}

impl HashModel {
    pub fn learn(sample: PointReservoir, hashing: HashingMethod) -> Self {
        let PointReservoir { mut points, seen_point_count: offered_count, mut rng } = sample;
        let sampled_count = points.len().max(1);
        points.sort_unstable();
        points.dedup();
        points.shuffle(&mut rng);
        let estimated_distinct_count = offered_count * points.len() / sampled_count;
        let cell_count = (estimated_distinct_count / TARGET_POINTS_PER_CELL).clamp(1, MAX_CELLS);

        let (held_out, training) = points.split_at((points.len() / 20).min(MAX_HELD_OUT_POINTS));
        let functions = match hashing {
            HashingMethod::Learned => {
                let training_count = training.len().min(TRAINING_POINTS_PER_CELL * cell_count);
                HashFunctions::KMeans(KMeansCells::learn(&training[..training_count], cell_count))
            }
            HashingMethod::Paper => {
                HashFunctions::PStable(tune_p_stable_hashes(&points, P_STABLE_BUCKET_COUNT))
            }
        };
        let total_distance: f64 = held_out
            .iter()
            .map(|point| f64::from(functions.home_buckets_and_centre_distance(point).1))
            .sum();
        Self {
            id: rand::random(),
            hashing_method: hashing,
            hash_functions: functions.into(),
            file_count_when_fitted: offered_count,
            mean_squared_distance_to_centre: total_distance / held_out.len().max(1) as f64,
        }
    }
}
