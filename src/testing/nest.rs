//! The similarity index over a list of files, beside the paper's table and plain LSH.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::Path;

use itertools::Itertools;

use crate::engine::similarity::nest::{
    CuckooTable, HashFunctions, HashModel, HashingMethod, NestIndex, PStableHashes, PointReservoir,
    SearchEffort, nearest_points,
};
pub use crate::query::FeatureVector;
use crate::query::{InodeAttributes, MaskedFeatures, file_features};

pub fn file_point(name: &[u8], size: u64, mtime_seconds: i64, uid: u32) -> FeatureVector {
    file_features(
        name,
        &InodeAttributes {
            size,
            mtime: i128::from(mtime_seconds) * 1_000_000_000,
            uid,
            ..InodeAttributes::default()
        },
    )
}

pub fn squared_distance(one: &FeatureVector, other: &FeatureVector) -> u32 {
    MaskedFeatures::unmasked(*one).squared_distance(other)
}

/// The gaps of the nearest, by the vectorised scan.
pub fn brute_force_distances(
    query: &FeatureVector,
    points: &[FeatureVector],
    count: usize,
) -> Vec<u32> {
    nearest_points(&MaskedFeatures::unmasked(*query), points, count)
        .into_iter()
        .map(|(gap, _)| gap)
        .collect()
}

pub struct NestBenchIndex(NestIndex);

impl NestBenchIndex {
    pub fn build<'a>(
        dir: &Path,
        files: impl Iterator<Item = (FeatureVector, &'a [u8])> + Clone,
    ) -> Self {
        let mut sample = PointReservoir::default();
        files.clone().for_each(|(point, _)| sample.offer(|| point));
        let mut index = NestIndex::create(dir, HashModel::learn(sample, HashingMethod::Learned))
            .expect("it can be written");
        files.for_each(|(point, path)| index.insert(point, path).expect("it can be written"));
        index.finish_loading().expect("it can be written");
        Self(index)
    }

    /// The gaps and paths of the nearest files. Without `probes`, it makes the usual effort.
    pub fn search(
        &self,
        query: &FeatureVector,
        count: usize,
        probes: Option<usize>,
    ) -> Vec<(u32, Vec<u8>)> {
        let (effort, mut found) =
            (probes.map_or(self.0.default_effort(), SearchEffort::Probes), Vec::new());
        let note = |gap, path: &[u8]| {
            found.push((gap, path.into()));
            if found.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        self.0
            .search(&MaskedFeatures::unmasked(*query), effort, count, note)
            .expect("it can be read");
        found
    }

    /// The gaps of the nearest distinct points.
    pub fn distinct_point_distances(
        &self,
        query: &FeatureVector,
        count: usize,
        probes: Option<usize>,
    ) -> Vec<u32> {
        self.0
            .distinct_point_distances(
                &MaskedFeatures::unmasked(*query),
                probes.map_or(self.0.default_effort(), SearchEffort::Probes),
                count,
            )
            .expect("it can be read")
    }
}

/// One cuckoo table of distinct points, at the paper's load.
pub struct CuckooBenchTable {
    table: CuckooTable,
    /// The load, the evictions for each insert, and the share of inserts that failed.
    pub figures: [f64; 3],
}

impl CuckooBenchTable {
    /// The points must be in random order.
    pub fn build(points: &[FeatureVector], is_learned: bool) -> Self {
        let mut table = if is_learned {
            let mut sample = PointReservoir::default();
            points.iter().for_each(|point| sample.offer(|| *point));
            let functions = HashModel::learn(sample, HashingMethod::Learned).functions;
            let depth = (points.len() * 10 / 9).div_ceil(functions.bucket_count() as usize);
            CuckooTable::new(functions, depth..=depth)
        } else {
            CuckooTable::new(
                HashFunctions::PStable(PStableHashes::tuned_on_sample(
                    points,
                    points.len() as u32 * 10 / 9 + 2,
                ))
                .into(),
                1..=1,
            )
        };
        let failed = points.iter().filter(|point| table.insert(**point, b"").is_none()).count();
        let each = |count: f64| count / points.len() as f64;
        Self {
            figures: [table.load_factor(), each(table.eviction_count as f64), each(failed as f64)],
            table,
        }
    }

    pub fn search(&self, query: &FeatureVector, count: usize) -> Vec<u32> {
        let buckets = self.table.functions.buckets_to_probe(&MaskedFeatures::unmasked(*query), 48);
        brute_force_distances(
            query,
            &buckets.into_iter().flat_map(|it| self.table.bucket(it).0).copied().collect_vec(),
            count,
        )
    }
}

/// The paper's hash functions, with a list in each bucket and every point in all ten.
pub struct PlainLsh<'a> {
    points: &'a [FeatureVector],
    functions: PStableHashes,
    buckets: HashMap<u64, Vec<u32>>,
}

impl<'a> PlainLsh<'a> {
    pub fn build(points: &'a [FeatureVector]) -> Self {
        let functions = PStableHashes::tuned_on_sample(points, 1);
        let entries = (0..)
            .zip(points)
            .flat_map(|(at, point)| functions.hashes(point).map(move |hash| (hash, at)));
        Self { points, buckets: entries.into_group_map(), functions }
    }

    pub fn search(&self, query: &FeatureVector, count: usize) -> Vec<u32> {
        let met = self.functions.hashes(query).flat_map(|hash| self.buckets.get(&hash)).flatten();
        brute_force_distances(
            query,
            &met.sorted_unstable().dedup().map(|&at| self.points[at as usize]).collect_vec(),
            count,
        )
    }
}
