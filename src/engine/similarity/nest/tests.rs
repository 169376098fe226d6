use std::collections::BTreeMap;
use std::ops::ControlFlow;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::distance::each_gap;
use super::*;
use crate::query::{DIMENSIONS, Likeness};

type Truth = BTreeMap<Vec<u8>, Point>;

/// In clumps, and often the same.
fn point(chance: &mut SmallRng) -> Point {
    let (clump, spread) = (chance.random_range(-4..4_i8), [1, 30][chance.random_range(0..2)]);
    std::array::from_fn(|at| {
        (clump * 9).wrapping_mul(at as i8 % 5).wrapping_add(chance.random_range(0..spread))
    })
}

fn learned(hashing: Hashing, count: usize, chance: &mut SmallRng) -> Model {
    let mut sample = Sample::default();
    (0..count).for_each(|_| sample.offer(|| point(chance)));
    Model::learn(sample, hashing)
}

fn found(index: &Index, query: &Likeness, effort: Effort) -> Vec<(u32, Vec<u8>)> {
    let mut found = Vec::new();
    let note = |gap, path: &[u8]| (found.push((gap, path.to_vec())), ControlFlow::Continue(())).1;
    index.search(query, effort, usize::MAX, note).unwrap();
    found
}

fn restart(dir: &std::path::Path, truth: &Truth) -> Index {
    let mut stored = Index::open(dir).unwrap().unwrap();
    truth.iter().for_each(|(path, point)| stored.keep(*point, path).unwrap());
    stored.finish().unwrap()
}

#[track_caller]
fn assert_holds(index: &Index, truth: &Truth, query: Point) {
    let query = Likeness::whole(query);
    let all = found(index, &query, Effort::Everything);
    assert!(all.is_sorted_by_key(|(gap, _)| *gap));
    assert!(
        all.into_iter()
            .sorted()
            .eq(truth.iter().map(|(path, at)| (query.gap(at), path.clone())).sorted())
    );
    for (path, point) in truth.iter().step_by(40) {
        assert!(
            found(index, &Likeness::whole(*point), Effort::Probes(1)).contains(&(0, path.clone()))
        );
    }
}

#[test]
fn no_insert_removal_flush_compaction_or_restart_loses_or_brings_back_a_file() {
    for (seed, hashing) in
        [Hashing::Learned, Hashing::Learned, Hashing::Paper].into_iter().enumerate()
    {
        let (dir, chance) =
            (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(seed as u64));
        let model = learned(hashing, [3000, 0, 100][seed], chance);
        let (mut index, mut truth) = (Index::create(dir.path(), model).unwrap(), Truth::new());
        for step in 0..[4000, 4000, 800][seed] {
            let path =
                format!("/dir{}/file{}", chance.random_range(0..9), chance.random_range(0..90))
                    .into_bytes();
            let old = truth.remove(&path).inspect(|old| index.remove(old, &path).unwrap());
            if chance.random_bool(0.7) {
                let new = old.filter(|_| chance.random()).unwrap_or_else(|| point(chance));
                index.insert(new, &path).unwrap();
                truth.insert(path, new);
            }
            match chance.random_range(0..400) {
                0 => index.compact().unwrap(),
                1 => index = restart(dir.path(), &truth),
                2..6 => index.table_limit = chance.random_range(10..500),
                _ if step % 400 == 399 => assert_holds(&index, &truth, point(chance)),
                _ => {}
            }
        }
    }
}

#[test]
fn a_table_evicts_up_to_nine_tenths_full_and_an_insert_that_fails_changes_nothing() {
    let chance = &mut SmallRng::seed_from_u64(1);
    let mut table = Table::new(Functions::Stable(Stable::new(10.0, 300)).into(), 1..=2);
    let mut points: Vec<Point> =
        (0..600).map(|_| std::array::from_fn(|_| chance.random())).collect();

    points.retain(|point| table.insert(*point, b"").is_some());

    assert_eq!((points.len(), table.load()), (540, 0.9));
    assert!(points.iter().all(|point| table.remove(
        &table.functions.places(&table.functions.choices(point).0),
        point,
        b""
    )));

    let mut crowded = Table::new(Functions::Stable(Stable::new(6000.0, 5000)).into(), 1..=1);
    let mut points: Vec<Point> = (0..1500).map(|_| point(chance)).unique().collect();
    let tried = points.len();
    points.retain(|point| crowded.insert(*point, b"").is_some());
    assert!(crowded.evictions > 0 && points.len() < tried);
    assert!(points.iter().all(|it| crowded.remove(
        &crowded.functions.places(&crowded.functions.choices(it).0),
        it,
        b""
    )));
}

#[test]
fn damage_is_noticed_and_mended_from_the_truth() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    drop(Index::create(dir.path(), learned(Hashing::Learned, 600, chance)));
    let truth: Truth =
        (0..100).map(|at| (format!("/d{}/f{at}", at % 7).into(), point(chance))).collect();
    for _ in 0..40 {
        let index = restart(dir.path(), &truth);
        let file = &index.tiers[0].segment.path;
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
        let _may_be_noticed =
            index.search(&Likeness::whole([0; DIMENSIONS]), Effort::Everything, 100, is_true);
        assert_holds(&restart(dir.path(), &truth), &truth, *truth.values().choose(chance).unwrap());
    }
}

#[test]
fn many_files_at_one_point_share_a_slot_and_can_all_be_removed() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    let (mut index, same) =
        (Index::create(dir.path(), learned(Hashing::Learned, 0, chance)).unwrap(), point(chance));
    let paths = || (0..70_000).map(|at| format!("/{at}/same").into_bytes());
    paths().for_each(|path| index.insert(same, &path).unwrap());
    index.finish_loading().unwrap();

    paths().skip(1).for_each(|path| index.remove(&same, &path).unwrap());

    assert_eq!(found(&index, &Likeness::whole(same), Effort::Probes(1)), [(0, b"/0/same".into())]);
}

#[test]
fn files_of_a_new_kind_are_drift_and_more_of_the_same_are_not() {
    let (dir, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(1));
    for shift in [0, 60] {
        let mut index = Index::create(dir.path(), learned(Hashing::Learned, 2000, chance)).unwrap();
        (0..1600_u32).for_each(|at| {
            index.insert(point(chance).map(|it| it.wrapping_add(shift)), &at.to_le_bytes()).unwrap()
        });
        assert_eq!(index.has_drifted(), shift > 0);
    }
}

#[test]
fn the_vectorised_gaps_are_the_plain_ones() {
    let chance = &mut SmallRng::seed_from_u64(1);
    let points: Vec<Point> = (0..100)
        .map(|_| std::array::from_fn(|_| chance.random()))
        .chain([[-128; DIMENSIONS]; 9])
        .collect();
    let query = Likeness {
        point: [127; DIMENSIONS],
        mask: std::array::from_fn(|at| -i8::from(at % 7 > 0)),
    };
    let mut gaps = Vec::new();
    each_gap(&query, &points, u32::MAX, |at, gap| (gaps.push((at, gap)), u32::MAX).1);
    assert!(gaps.into_iter().eq(points.iter().map(|point| query.gap(point)).enumerate()));
}
