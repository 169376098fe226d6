//! The 64-bit hash by which the similarity index identifies a file.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::query::FeatureVector;

pub fn point_as_bytes(point: &FeatureVector) -> &[u8] {
    bytemuck::cast_slice(point)
}

/// Hashes a file's path together with its point, so a file that moves to another point gets a new
/// fingerprint.
pub fn file_fingerprint(point: &FeatureVector, path: &[u8]) -> u64 {
    xxh3_64_with_seed(path, xxh3_64(point_as_bytes(point)))
}
