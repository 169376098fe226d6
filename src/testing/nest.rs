//! Wraps the similarity index for the `nest` benchmark, beside two indexes to compare it with: the
//! single cuckoo table of the NEST paper on nearest-neighbour search, and plain locality-sensitive
//! hashing (LSH).

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::Path;

use itertools::Itertools;

use crate::engine::similarity::nest::{
    CuckooTable, HashFunctions, HashModel, HashingMethod, NestIndex, PStableHashes, PointReservoir,
    SearchEffort, nearest_points, tune_p_stable_hashes,
};
pub use crate::query::FeatureVector;
use crate::query::{InodeAttributes, MaskedFeatures, file_features};

/// A search of a single cuckoo table with learned hash functions reads this many extra cells.
const CUCKOO_EXTRA_CELLS_PROBED: usize = 48;

/// Returns the point in feature space of a file with this name and metadata.
pub fn file_feature_vector(name: &[u8], size: u64, mtime_seconds: i64, uid: u32) -> FeatureVector {
    let mtime = i128::from(mtime_seconds) * 1_000_000_000;
    file_features(name, &InodeAttributes { size, mtime, uid, ..InodeAttributes::default() })
}

pub fn squared_distance(one: &FeatureVector, other: &FeatureVector) -> u32 {
    MaskedFeatures::unmasked(*one).squared_distance(other)
}

/// Returns the squared distances of the `count` nearest points, by comparing the query with every point.
pub fn brute_force_distances(
    query: &FeatureVector,
    points: &[FeatureVector],
    count: usize,
) -> Vec<u32> {
    let nearest = nearest_points(&MaskedFeatures::unmasked(*query), points, count);
    nearest.into_iter().map(|(distance, _)| distance).collect()
}

fn learn_hash_model(points: impl Iterator<Item = FeatureVector>) -> HashModel {
    let mut sample = PointReservoir::default();
    for point in points {
        sample.consider_point(|| point);
    }
    HashModel::learn(sample, HashingMethod::Learned)
}

/// The similarity index that nodes use, built from a list of files.
pub struct NestBenchIndex(NestIndex);

impl NestBenchIndex {
    pub fn build<'a>(
        dir: &Path,
        files: impl Iterator<Item = (FeatureVector, &'a [u8])> + Clone,
    ) -> Self {
        let model = learn_hash_model(files.clone().map(|(point, _)| point));
        let mut index = NestIndex::create(dir, model).expect("the index can be written");
        for (point, path) in files {
            index.insert(point, path).expect("the index can be written");
        }
        index.finish_initial_load().expect("the index can be written");
        Self(index)
    }

    fn search_effort_for_probes(&self, probes: Option<usize>) -> SearchEffort {
        probes.map_or(self.0.default_search_effort(), SearchEffort::ExtraProbedCells)
    }

    /// Returns the squared distance and the path of the `count` nearest files. Without `probes`, it reads
    /// as many buckets as a node would.
    pub fn search(
        &self,
        query: &FeatureVector,
        count: usize,
        probes: Option<usize>,
    ) -> Vec<(u32, Vec<u8>)> {
        let mut found = Vec::new();
        let collect = |distance, path: &[u8]| {
            found.push((distance, path.into()));
            if found.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let query = MaskedFeatures::unmasked(*query);
        self.0
            .search(&query, self.search_effort_for_probes(probes), count, collect)
            .expect("the index can be read");
        found
    }

    /// Returns the squared distances of the `count` nearest distinct points.
    pub fn distinct_point_distances(
        &self,
        query: &FeatureVector,
        count: usize,
        probes: Option<usize>,
    ) -> Vec<u32> {
        let query = MaskedFeatures::unmasked(*query);
        let distances =
            self.0.distinct_point_distances(&query, self.search_effort_for_probes(probes), count);
        distances.expect("the index can be read")
    }
}

/// A single cuckoo table of distinct points, sized for a load factor of 0.9, as in the NEST paper
/// on nearest-neighbour search.
pub struct CuckooBenchTable {
    table: CuckooTable,
    pub load_factor: f64,
    pub evictions_per_insert: f64,
    pub failed_insert_fraction: f64,
}

impl CuckooBenchTable {
    /// Builds a table with learned (k-means) hash functions, or with random projections. The points
    /// must be in random order.
    pub fn build(points: &[FeatureVector], is_learned: bool) -> Self {
        let slot_count = points.len() * 10 / 9;
        let mut table = if is_learned {
            let functions = learn_hash_model(points.iter().copied()).hash_functions;
            let slots_per_bucket = slot_count.div_ceil(functions.bucket_count() as usize);
            CuckooTable::new(functions, slots_per_bucket..=slots_per_bucket)
        } else {
            let hashes = tune_p_stable_hashes(points, slot_count as u32 + 2);
            CuckooTable::new(HashFunctions::PStable(hashes).into(), 1..=1)
        };
        let failed_count =
            points.iter().filter(|point| table.insert(**point, b"").is_none()).count();
        Self {
            load_factor: table.load_factor(),
            evictions_per_insert: table.eviction_count as f64 / points.len() as f64,
            failed_insert_fraction: failed_count as f64 / points.len() as f64,
            table,
        }
    }

    pub fn search(&self, query: &FeatureVector, count: usize) -> Vec<u32> {
        let features = MaskedFeatures::unmasked(*query);
        let buckets =
            self.table.hash_functions.buckets_to_probe(&features, CUCKOO_EXTRA_CELLS_PROBED);
        let candidates = buckets.into_iter().flat_map(|bucket| self.table.bucket_points(bucket));
        brute_force_distances(query, &candidates.copied().collect_vec(), count)
    }
}

/// Locality-sensitive hashing without a cuckoo table. It uses ten random-projection hash functions,
/// and stores every point under all ten, in buckets of unlimited size.
pub struct PlainLsh<'a> {
    points: &'a [FeatureVector],
    hash_functions: PStableHashes,
    point_indexes_by_hash: HashMap<u64, Vec<u32>>,
}

impl<'a> PlainLsh<'a> {
    pub fn build(points: &'a [FeatureVector]) -> Self {
        let functions = tune_p_stable_hashes(points, 1);
        let point_indexes_by_hash = (0..)
            .zip(points)
            .flat_map(|(index, point)| {
                functions.hashes_of_point(point).map(move |hash| (hash, index))
            })
            .into_group_map();
        Self { points, hash_functions: functions, point_indexes_by_hash }
    }

    pub fn search(&self, query: &FeatureVector, count: usize) -> Vec<u32> {
        let buckets = self
            .hash_functions
            .hashes_of_point(query)
            .filter_map(|hash| self.point_indexes_by_hash.get(&hash));
        let indexes = buckets.flatten().sorted_unstable().dedup();
        let candidates = indexes.map(|&index| self.points[index as usize]).collect_vec();
        brute_force_distances(query, &candidates, count)
    }
}
