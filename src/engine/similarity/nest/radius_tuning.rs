//! Chooses the radius by which the random-projection hash functions scale points, by trying several
//! on a sample of points.

use super::distance::nearest_points;
use super::hashing::HashFunctions;
use super::p_stable::PStableHashes;
use super::table::CuckooTable;
use crate::query::{FeatureVector, MaskedFeatures};

const MAX_TUNING_POINTS: usize = 10_000;
const MAX_TUNING_QUERIES: usize = 100;
const SMALLEST_RADIUS: f32 = 100.0;

/// Returns hash functions with the radius at which a table of most of the sample best answers
/// searches for the rest. The sample must be in random order.
pub fn tune_p_stable_hashes(sample: &[FeatureVector], bucket_count: u32) -> PStableHashes {
    let sample = &sample[..sample.len().min(MAX_TUNING_POINTS)];
    let (queries, stored) = sample.split_at((sample.len() / 2).min(MAX_TUNING_QUERIES));
    let best_radius = (0..10)
        .map(|step| SMALLEST_RADIUS * 1.4_f32.powi(step))
        .map(|radius| (summed_query_accuracy_at_radius(radius, stored, queries), radius))
        .max_by(|(one, _), (other, _)| one.total_cmp(other))
        .map_or(SMALLEST_RADIUS, |(_, radius)| radius);
    PStableHashes::new(best_radius, bucket_count)
}

/// Adds up the accuracy of each query. As in the NEST paper on nearest-neighbour search, that is
/// the distance of the true nearest point divided by the distance of the nearest point that the
/// table finds.
fn summed_query_accuracy_at_radius(
    radius: f32,
    stored: &[FeatureVector],
    queries: &[FeatureVector],
) -> f32 {
    let hashes = PStableHashes::new(radius, stored.len() as u32 * 10 / 9 + 1);
    let mut table = CuckooTable::new(HashFunctions::PStable(hashes).into(), 1..=1);
    for point in stored {
        // A point that does not fit is left out, which lowers the accuracy of this radius.
        table.insert(*point, b"");
    }
    let accuracy = |query: &FeatureVector| {
        let query = MaskedFeatures::unmasked(*query);
        let buckets = table.hash_functions.buckets_to_probe(&query, 0);
        let candidates = buckets.into_iter().flat_map(|bucket| table.bucket_points(bucket));
        let found = candidates.map(|point| query.squared_distance(point)).min();
        match (found, nearest_points(&query, stored, 1).pop()) {
            (Some(found), Some((best, _))) => ((best as f32 + 1.0) / (found as f32 + 1.0)).sqrt(),
            _ => 0.0,
        }
    };
    queries.iter().map(accuracy).sum()
}
