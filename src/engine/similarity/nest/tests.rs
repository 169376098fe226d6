use std::collections::BTreeMap;
use std::ops::ControlFlow;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::distance::for_each_within_bound;
use super::*;
use crate::query::{FEATURE_DIMENSIONS, MaskedFeatures};

type ExpectedFiles = BTreeMap<Vec<u8>, FeatureVector>;

/// In clumps, and often the same.
fn random_point(chance: &mut SmallRng) -> FeatureVector {
    let (clump, spread) = (chance.random_range(-4..4_i8), [1, 30][chance.random_range(0..2)]);
    std::array::from_fn(|at| {
        (clump * 9).wrapping_mul(at as i8 % 5).wrapping_add(chance.random_range(0..spread))
    })
}

fn learn_model(hashing: HashingMethod, count: usize, chance: &mut SmallRng) -> HashModel {
    let mut sample = PointReservoir::default();
    (0..count).for_each(|_| sample.offer(|| random_point(chance)));
    HashModel::learn(sample, hashing)
}

fn search_all(
    index: &NestIndex,
    query: &MaskedFeatures,
    effort: SearchEffort,
) -> Vec<(u32, Vec<u8>)> {
    let mut found = Vec::new();
    let note = |gap, path: &[u8]| (found.push((gap, path.to_vec())), ControlFlow::Continue(())).1;
    index.search(query, effort, usize::MAX, note).unwrap();
    found
}

fn reopen_index(dir: &std::path::Path, truth: &ExpectedFiles) -> NestIndex {
    let mut stored = NestIndex::open(dir).unwrap().unwrap();
    truth.iter().for_each(|(path, point)| stored.keep_file(*point, path).unwrap());
    stored.finish().unwrap()
}

#[track_caller]
fn assert_index_has_exactly(index: &NestIndex, truth: &ExpectedFiles, query: FeatureVector) {
    let query = MaskedFeatures::unmasked(query);
    let all = search_all(index, &query, SearchEffort::AllBuckets);
    assert!(all.is_sorted_by_key(|(gap, _)| *gap));
    assert!(
        all.into_iter()
            .sorted()
            .eq(truth.iter().map(|(path, at)| (query.squared_distance(at), path.clone())).sorted())
    );
    for (path, point) in truth.iter().step_by(40) {
        assert!(
            search_all(index, &MaskedFeatures::unmasked(*point), SearchEffort::Probes(1))
                .contains(&(0, path.clone()))
        );
    }
}

#[test]
fn no_insert_removal_flush_compaction_or_restart_loses_or_brings_back_a_file() {
    for (seed, hashing) in [HashingMethod::Learned, HashingMethod::Learned, HashingMethod::Paper]
        .into_iter()
        .enumerate()
    {
        let (dir, chance) =
            (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(seed as u64));
        let model = learn_model(hashing, [3000, 0, 100][seed], chance);
        let (mut index, mut truth) =
            (NestIndex::create(dir.path(), model).unwrap(), ExpectedFiles::new());
        for step in 0..[4000, 4000, 800][seed] {
            let path =
                format!("/dir{}/file{}", chance.random_range(0..9), chance.random_range(0..90))
                    .into_bytes();
            let old = truth.remove(&path).inspect(|old| index.remove(old, &path).unwrap());
            if chance.random_bool(0.7) {
                let new = old.filter(|_| chance.random()).unwrap_or_else(|| random_point(chance));
                index.insert(new, &path).unwrap();
                truth.insert(path, new);
            }
            match chance.random_range(0..400) {
                0 => index.compact().unwrap(),
                1 => index = reopen_index(dir.path(), &truth),
                2..6 => index.max_table_files = chance.random_range(10..500),
                _ if step % 400 == 399 => {
                    assert_index_has_exactly(&index, &truth, random_point(chance))
                }
                _ => {}
            }
        }
    }
}

#[test]
fn a_table_evicts_up_to_nine_tenths_full_and_an_insert_that_fails_changes_nothing() {
    let chance = &mut SmallRng::seed_from_u64(1);
    let mut table =
        CuckooTable::new(HashFunctions::PStable(PStableHashes::new(10.0, 300)).into(), 1..=2);
    let mut points: Vec<FeatureVector> =
        (0..600).map(|_| std::array::from_fn(|_| chance.random())).collect();

    points.retain(|point| table.insert(*point, b"").is_some());

    assert_eq!((points.len(), table.load_factor()), (540, 0.9));
    assert!(points.iter().all(|point| table.remove(
        &table.functions.candidate_buckets(&table.functions.home_buckets(point).0),
        point,
        b""
    )));

    let mut crowded =
        CuckooTable::new(HashFunctions::PStable(PStableHashes::new(6000.0, 5000)).into(), 1..=1);
    let mut points: Vec<FeatureVector> = (0..1500).map(|_| random_point(chance)).unique().collect();
    let tried = points.len();
    points.retain(|point| crowded.insert(*point, b"").is_some());
    assert!(crowded.eviction_count > 0 && points.len() < tried);
    assert!(points.iter().all(|it| crowded.remove(
        &crowded.functions.candidate_buckets(&crowded.functions.home_buckets(it).0),
        it,
        b""
    )));
}

#[test]
fn a_damaged_segment_is_detected_and_rebuilt_on_restart() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    drop(NestIndex::create(dir.path(), learn_model(HashingMethod::Learned, 600, chance)));
    let truth: ExpectedFiles =
        (0..100).map(|at| (format!("/d{}/f{at}", at % 7).into(), random_point(chance))).collect();
    for _ in 0..40 {
        let index = reopen_index(dir.path(), &truth);
        let file = &index.segments[0].segment.path;
        let mut bytes = std::fs::read(file).unwrap();
        let at = chance.random_range(..bytes.len());
        if chance.random() {
            bytes[at] ^= 1
        } else {
            bytes.truncate(at)
        }
        std::fs::write(file, bytes).unwrap();

        let is_true =
            |_, path: &[u8]| (assert!(truth.contains_key(path)), ControlFlow::Continue(())).1;
        let _may_be_noticed = index.search(
            &MaskedFeatures::unmasked([0; FEATURE_DIMENSIONS]),
            SearchEffort::AllBuckets,
            100,
            is_true,
        );
        assert_index_has_exactly(
            &reopen_index(dir.path(), &truth),
            &truth,
            *truth.values().choose(chance).unwrap(),
        );
    }
}

#[test]
fn many_files_at_one_point_share_a_slot_and_can_all_be_removed() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    let (mut index, same) = (
        NestIndex::create(dir.path(), learn_model(HashingMethod::Learned, 0, chance)).unwrap(),
        random_point(chance),
    );
    let paths = || (0..70_000).map(|at| format!("/{at}/same").into_bytes());
    paths().for_each(|path| index.insert(same, &path).unwrap());
    index.finish_loading().unwrap();

    paths().skip(1).for_each(|path| index.remove(&same, &path).unwrap());

    assert_eq!(
        search_all(&index, &MaskedFeatures::unmasked(same), SearchEffort::Probes(1)),
        [(0, b"/0/same".into())]
    );
}

#[test]
fn files_of_a_new_kind_are_drift_and_more_of_the_same_are_not() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    for shift in [0, 60] {
        let mut index =
            NestIndex::create(dir.path(), learn_model(HashingMethod::Learned, 2000, chance))
                .unwrap();
        (0..1600_u32).for_each(|at| {
            index
                .insert(random_point(chance).map(|it| it.wrapping_add(shift)), &at.to_le_bytes())
                .unwrap()
        });
        assert_eq!(index.has_drifted(), shift > 0);
    }
}

#[test]
fn vectorised_distances_equal_scalar_distances() {
    let chance = &mut SmallRng::seed_from_u64(1);
    let points: Vec<FeatureVector> = (0..100)
        .map(|_| std::array::from_fn(|_| chance.random()))
        .chain([[-128; FEATURE_DIMENSIONS]; 9])
        .collect();
    let query = MaskedFeatures {
        point: [127; FEATURE_DIMENSIONS],
        mask: std::array::from_fn(|at| -i8::from(at % 7 > 0)),
    };
    let mut gaps = Vec::new();
    for_each_within_bound(&query, &points, u32::MAX, |at, gap| (gaps.push((at, gap)), u32::MAX).1);
    assert!(
        gaps.into_iter().eq(points.iter().map(|point| query.squared_distance(point)).enumerate())
    );
}
