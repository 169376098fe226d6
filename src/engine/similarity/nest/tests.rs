//! Tests the similarity index against a plain map of the files that it should contain.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;

use itertools::Itertools;
use proptest::collection::vec;
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::distance::for_each_point_nearer_than;
use super::*;
use crate::query::{FEATURE_DIMENSIONS, FeatureVector, MaskedFeatures};
use crate::testing::seeded_proptest_config;

type ExpectedFiles = BTreeMap<Vec<u8>, FeatureVector>;

/// Draws a point from one of eight clusters. Half of the points are exactly at a cluster's corner,
/// so many files share a point.
fn clustered_point(rng: &mut SmallRng) -> FeatureVector {
    let cluster = rng.random_range(-4..4_i8);
    let spread = [1, 30][rng.random_range(0..2)];
    std::array::from_fn(|dimension| {
        (cluster * 9).wrapping_mul(dimension as i8 % 5).wrapping_add(rng.random_range(0..spread))
    })
}

fn any_clustered_point() -> impl Strategy<Value = FeatureVector> {
    any::<u64>().prop_map(|seed| clustered_point(&mut SmallRng::seed_from_u64(seed)))
}

fn learn_model(hashing: HashingMethod, sample_size: usize, rng: &mut SmallRng) -> HashModel {
    let mut sample = PointReservoir::default();
    for _ in 0..sample_size {
        sample.consider_point(|| clustered_point(rng));
    }
    HashModel::learn(sample, hashing)
}

fn search_all(
    index: &NestIndex,
    query: &MaskedFeatures,
    effort: SearchEffort,
) -> Vec<(u32, Vec<u8>)> {
    let mut found = Vec::new();
    let collect = |distance, path: &[u8]| {
        found.push((distance, path.to_vec()));
        ControlFlow::Continue(())
    };
    index.search(query, effort, usize::MAX, collect).unwrap();
    found
}

fn reopen_index(dir: &Path, expected: &ExpectedFiles) -> NestIndex {
    let mut reconciler = NestIndex::open_for_reconciling(dir).unwrap().unwrap();
    for (path, point) in expected {
        reconciler.keep_or_insert_file(*point, path).unwrap();
    }
    reconciler.finish_removing_unseen_files().unwrap()
}

#[track_caller]
fn assert_index_has_exactly(index: &NestIndex, expected: &ExpectedFiles, query: FeatureVector) {
    let query = MaskedFeatures::unmasked(query);
    let found = search_all(index, &query, SearchEffort::AllBuckets);
    assert!(found.is_sorted_by_key(|(distance, _)| *distance));
    let by_brute_force =
        expected.iter().map(|(path, point)| (query.squared_distance(point), path.clone()));
    assert!(found.into_iter().sorted().eq(by_brute_force.sorted()));
    for (path, point) in expected.iter().step_by(40) {
        let nearby =
            search_all(index, &MaskedFeatures::unmasked(*point), SearchEffort::ExtraProbedCells(1));
        assert!(nearby.contains(&(0, path.clone())));
    }
}

#[derive(Clone, Debug)]
enum IndexOperation {
    /// Removes the file if it exists, and inserts it at `point`, or at its old point if
    /// `keeps_point` is set.
    Put {
        path: Vec<u8>,
        point: FeatureVector,
        keeps_point: bool,
    },
    Remove {
        path: Vec<u8>,
    },
    Compact,
    Restart,
    SetMaxTableFiles(usize),
}

fn any_operation() -> impl Strategy<Value = IndexOperation> {
    let path = || (0..9, 0..90).prop_map(|(dir, file)| format!("/dir{dir}/file{file}").into());
    prop_oneof![
        280 => (path(), any_clustered_point(), any::<bool>())
            .prop_map(|(path, point, keeps_point)| IndexOperation::Put { path, point, keeps_point }),
        120 => path().prop_map(|path| IndexOperation::Remove { path }),
        1 => Just(IndexOperation::Compact),
        1 => Just(IndexOperation::Restart),
        4 => (10..500_usize).prop_map(IndexOperation::SetMaxTableFiles),
    ]
}

/// Applies the operations to a new index and to a map, and compares the two every 400 steps.
fn check_operations(hashing: HashingMethod, sample_size: usize, operations: Vec<IndexOperation>) {
    let dir = tempfile::tempdir().unwrap();
    let rng = &mut SmallRng::seed_from_u64(0);
    let mut index = NestIndex::create(dir.path(), learn_model(hashing, sample_size, rng)).unwrap();
    let mut expected = ExpectedFiles::new();
    for batch in operations.chunks(400) {
        for operation in batch.iter().cloned() {
            match operation {
                IndexOperation::Put { path, mut point, keeps_point } => {
                    if let Some(old_point) = expected.remove(&path) {
                        index.remove(&old_point, &path).unwrap();
                        if keeps_point {
                            point = old_point;
                        }
                    }
                    index.insert(point, &path).unwrap();
                    expected.insert(path, point);
                }
                IndexOperation::Remove { path } => {
                    if let Some(old_point) = expected.remove(&path) {
                        index.remove(&old_point, &path).unwrap();
                    }
                }
                IndexOperation::Compact => index.compact().unwrap(),
                IndexOperation::Restart => index = reopen_index(dir.path(), &expected),
                IndexOperation::SetMaxTableFiles(count) => index.max_memtable_files = count,
            }
        }
        assert_index_has_exactly(&index, &expected, clustered_point(rng));
    }
}

proptest! {
    #![proptest_config(seeded_proptest_config(1))]

    #[test]
    fn no_operation_loses_or_revives_a_file_with_learned_hashing(
        operations in vec(any_operation(), 3600..4400),
    ) {
        check_operations(HashingMethod::Learned, 3000, operations);
    }

    #[test]
    fn no_operation_loses_or_revives_a_file_with_hashing_learned_from_no_files(
        operations in vec(any_operation(), 3600..4400),
    ) {
        check_operations(HashingMethod::Learned, 0, operations);
    }

    #[test]
    fn no_operation_loses_or_revives_a_file_with_random_projections(
        operations in vec(any_operation(), 700..800),
    ) {
        check_operations(HashingMethod::Paper, 100, operations);
    }
}

fn remove_from_table(table: &mut CuckooTable, point: &FeatureVector) -> bool {
    let buckets = table.hash_functions.home_and_adjacent_buckets(point);
    table.remove(&buckets, point, b"")
}

#[test]
fn a_table_fills_to_nine_tenths_and_a_failed_insert_changes_nothing() {
    let rng = &mut SmallRng::seed_from_u64(1);
    let functions = HashFunctions::PStable(PStableHashes::new(10.0, 300));
    let mut table = CuckooTable::new(functions.into(), 1..=2);
    let mut points: Vec<FeatureVector> =
        (0..600).map(|_| std::array::from_fn(|_| rng.random())).collect();

    points.retain(|point| table.insert(*point, b"").is_some());

    assert_eq!((points.len(), table.load_factor()), (540, 0.9));
    assert!(points.iter().all(|point| remove_from_table(&mut table, point)));

    let functions = HashFunctions::PStable(PStableHashes::new(6000.0, 5000));
    let mut crowded = CuckooTable::new(functions.into(), 1..=1);
    let mut points: Vec<FeatureVector> = (0..1500).map(|_| clustered_point(rng)).unique().collect();
    let attempted_count = points.len();
    points.retain(|point| crowded.insert(*point, b"").is_some());
    assert!(crowded.eviction_count > 0 && points.len() < attempted_count);
    assert!(points.iter().all(|point| remove_from_table(&mut crowded, point)));
}

#[test]
fn a_damaged_segment_is_detected_and_rebuilt_on_restart() {
    let dir = tempfile::tempdir().unwrap();
    let rng = &mut SmallRng::seed_from_u64(1);
    NestIndex::create(dir.path(), learn_model(HashingMethod::Learned, 600, rng)).unwrap();
    let expected: ExpectedFiles = (0..100)
        .map(|number| (format!("/d{}/f{number}", number % 7).into(), clustered_point(rng)))
        .collect();
    let points = expected.values().copied().collect_vec();

    proptest!(seeded_proptest_config(40), |(
        position in any::<prop::sample::Index>(),
        truncates in any::<bool>(),
        query in prop::sample::select(points),
    )| {
        let index = reopen_index(dir.path(), &expected);
        let segment_path = &index.segments[0].segment.path;
        let mut bytes = std::fs::read(segment_path).unwrap();
        let offset = position.index(bytes.len());
        if truncates {
            bytes.truncate(offset);
        } else {
            bytes[offset] ^= 1;
        }
        std::fs::write(segment_path, bytes).unwrap();

        let assert_exists = |_, path: &[u8]| {
            assert!(expected.contains_key(path));
            ControlFlow::Continue(())
        };
        // The search may fail on the damage, but it must never return a path that does not exist.
        let origin = MaskedFeatures::unmasked([0; FEATURE_DIMENSIONS]);
        index.search(&origin, SearchEffort::AllBuckets, 100, assert_exists).ok();
        assert_index_has_exactly(&reopen_index(dir.path(), &expected), &expected, query);
    });
}

#[test]
fn many_files_at_one_point_share_a_slot_and_can_all_be_removed() {
    let dir = tempfile::tempdir().unwrap();
    let rng = &mut SmallRng::seed_from_u64(1);
    let model = learn_model(HashingMethod::Learned, 0, rng);
    let mut index = NestIndex::create(dir.path(), model).unwrap();
    let point = clustered_point(rng);
    let paths = || (0..70_000).map(|number| format!("/{number}/same").into_bytes());
    for path in paths() {
        index.insert(point, &path).unwrap();
    }
    index.finish_initial_load().unwrap();

    for path in paths().skip(1) {
        index.remove(&point, &path).unwrap();
    }

    let found =
        search_all(&index, &MaskedFeatures::unmasked(point), SearchEffort::ExtraProbedCells(1));
    assert_eq!(found, [(0, b"/0/same".into())]);
}

#[test]
fn the_index_needs_new_hash_functions_only_if_new_files_differ_from_those_it_learned_from() {
    let dir = tempfile::tempdir().unwrap();
    let rng = &mut SmallRng::seed_from_u64(1);
    for shift in [0, 60] {
        let model = learn_model(HashingMethod::Learned, 2000, rng);
        let mut index = NestIndex::create(dir.path(), model).unwrap();
        for number in 0..1600_u32 {
            let point = clustered_point(rng).map(|coordinate| coordinate.wrapping_add(shift));
            index.insert(point, &number.to_le_bytes()).unwrap();
        }
        assert_eq!(index.needs_new_hash_functions(), shift > 0);
    }
}

proptest! {
    #![proptest_config(seeded_proptest_config(8))]

    #[test]
    fn vectorised_distances_equal_scalar_distances(mut points in vec(any::<FeatureVector>(), 0..120)) {
        // These points are as far from the query as a point can be, so they would show an overflow.
        points.extend([[-128; FEATURE_DIMENSIONS]; 9]);
        let query = MaskedFeatures {
            feature_vector: [127; FEATURE_DIMENSIONS],
            dimension_mask: std::array::from_fn(|dimension| -i8::from(dimension % 7 > 0)),
        };
        let mut distances = Vec::new();
        for_each_point_nearer_than(&query, &points, u32::MAX, |index, distance| {
            distances.push((index, distance));
            u32::MAX
        });
        let scalar_distances = points.iter().map(|point| query.squared_distance(point)).enumerate();
        prop_assert_eq!(distances, scalar_distances.collect_vec());
    }
}
