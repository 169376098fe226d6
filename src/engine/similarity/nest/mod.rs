//! NEST: the nearest points to a given one, among millions, from a bounded number of buckets.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`hashing`], [`k_means`], [`p_stable`] | the buckets of a point: learned, or the paper's |
//! | [`table`] | the cuckoo table in memory |
//! | [`segment`], [`counting_bloom`] | its flushed contents on disk, and the filters that spare reads |
//! | [`index`], [`search`] | those tiers as one set, and queries over it |
//! | [`distance`] | distances, vectorised |

mod counting_bloom;
mod distance;
mod hashing;
mod index;
mod k_means;
mod p_stable;
mod search;
mod segment;
mod table;
#[cfg(test)]
mod tests;

#[cfg(any(test, feature = "lab"))]
pub use distance::nearest_points;
#[cfg(any(test, feature = "lab"))]
pub use hashing::HashFunctions;
pub use hashing::{HashModel, HashingMethod, PointReservoir};
pub use index::NestIndex;
#[cfg(any(test, feature = "lab"))]
pub use p_stable::PStableHashes;
pub use search::SearchEffort;
#[cfg(any(test, feature = "lab"))]
pub use table::CuckooTable;

use crate::query::FeatureVector;

/// Something on disk cannot be read, or is not as it was written.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NestError(String);

impl From<std::io::Error> for NestError {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}

fn point_as_bytes(point: &FeatureVector) -> &[u8] {
    bytemuck::cast_slice(point)
}

/// Stands for a file at a point.
fn file_fingerprint(point: &FeatureVector, path: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(path, xxhash_rust::xxh3::xxh3_64(point_as_bytes(point)))
}
