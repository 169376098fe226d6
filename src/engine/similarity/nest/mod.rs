//! An index that finds the nearest points to a query among millions. It follows Hua, Xiao and Liu's
//! paper on NEST, a nearest-neighbour index that combines locality-sensitive and cuckoo hashing.
//!
//! Locality-sensitive hash functions give each point a few buckets, so a search reads a bounded
//! number of them. As in an LSM tree, new points go into a table in memory, which is flushed to
//! immutable segment files that are later merged.
//!
//! | module | its job |
//! | --- | --- |
//! | [`hashing`], [`k_means`], [`p_stable`] | map a point to its buckets |
//! | [`model`], [`radius_tuning`] | fit the hash functions to a sample of the files |
//! | [`table`] | the cuckoo table in memory |
//! | [`segment`], [`counting_bloom`] | flushed tables on disk, and the filters that save reads |
//! | [`index`], [`search`] | the table and the segments as one index, and searches of it |
//! | [`reconcile`] | open a stored index and bring it up to date |
//! | [`distance`] | vectorised distance computation |

mod counting_bloom;
mod distance;
mod error;
mod fingerprint;
mod hashing;
mod index;
mod k_means;
mod model;
mod p_stable;
mod radius_tuning;
mod reconcile;
mod search;
mod segment;
mod table;
#[cfg(test)]
mod tests;

pub use error::NestError;
pub use index::NestIndex;
pub use model::{HashModel, HashingMethod, PointReservoir};
pub use search::SearchEffort;
#[cfg(any(test, feature = "lab"))]
pub use {
    distance::nearest_points, hashing::HashFunctions, p_stable::PStableHashes,
    radius_tuning::tune_p_stable_hashes, table::CuckooTable,
};
