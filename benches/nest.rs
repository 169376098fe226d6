//! The similarity index beside its peers:
//! `cargo bench --features lab --bench nest -- DIR [--peers] [--equal]`.
//!
//! `--peers` adds the paper's table, plain LSH and HNSW. `--equal` adds a million equal files.

pub mod measure;

use std::collections::HashMap;
use std::process::Command;
use std::time::Instant;

use glance::testing::nest::{
    CuckooBenchTable, FeatureVector, NestBenchIndex, PlainLsh, brute_force_distances, file_point,
    squared_distance,
};
use hnsw_rs::prelude::{Distance, Hnsw};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

const QUERY_COUNT: usize = 1000;
/// A query is one of the files, so it is asked for one more than ten and the first is left out.
const NEIGHBOUR_COUNT: usize = 11;

struct ListedFile<'a> {
    path: &'a [u8],
    size: u64,
    uid: u32,
    point: FeatureVector,
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap()
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let began = Instant::now();
    (work(), began.elapsed().as_secs_f64())
}

/// Queries with the gaps of their true nearest.
struct GroundTruth(Vec<(FeatureVector, Vec<u32>)>);

impl GroundTruth {
    fn new(queries: &[FeatureVector], points: &[FeatureVector]) -> Self {
        Self(
            queries
                .iter()
                .map(|query| (*query, brute_force_distances(query, points, NEIGHBOUR_COUNT)))
                .collect(),
        )
    }

    /// Prints and returns the recall and the mean microseconds.
    fn measure_recall(
        &self,
        who: &str,
        mut search: impl FnMut(&FeatureVector) -> Vec<u32>,
    ) -> (f64, f64) {
        let (mut recall, mut accuracy, mut times) = (0.0, 0.0, Vec::new());
        for (query, truth) in &self.0 {
            let (found, time) = timed(|| search(query));
            let others = &found[usize::from(found.first() == Some(&0))..];
            recall += others
                .iter()
                .take(NEIGHBOUR_COUNT - 1)
                .filter(|&gap| gap <= truth.last().unwrap())
                .count() as f64
                / (NEIGHBOUR_COUNT - 1) as f64;
            let ratio = |(best, found): (&u32, &u32)| {
                if *found == 0 { 1.0 } else { (f64::from(*best) / f64::from(*found)).sqrt() }
            };
            accuracy += truth[1..].iter().zip(others).take(6).map(ratio).sum::<f64>() / 6.0;
            times.push(1e6 * time);
        }
        times.sort_by(f64::total_cmp);
        let count = times.len() as f64;
        let (recall, mean) = (recall / count, times.iter().sum::<f64>() / count);
        println!(
            "  {who}: recall {recall:.3}, accuracy {:.3}, {mean:.0} µs, 98% within {:.0} µs",
            accuracy / count,
            times[times.len() * 98 / 100]
        );
        (recall, mean)
    }
}

fn main() {
    let (flags, dirs) = measure::flags_and_dirs();
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    let (scratch, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(0));
    for dir in &dirs {
        let listing = Command::new("find")
            .args([dir, "-xdev", "-type", "f", "-printf", "%s %Ts %U %p\\0"])
            .output()
            .unwrap();
        let files: Vec<ListedFile> = listing
            .stdout
            .split(|&byte| byte == 0)
            .filter(|it| !it.is_empty())
            .map(parse_find_line)
            .collect();
        let points: Vec<FeatureVector> = files.iter().map(|file| file.point).collect();
        let mut distinct = points.clone();
        distinct.sort_unstable();
        distinct.dedup();
        distinct.shuffle(chance);
        let (nest, built) = timed(|| {
            NestBenchIndex::build(scratch.path(), files.iter().map(|file| (file.point, file.path)))
        });
        let bytes: u64 = std::fs::read_dir(&scratch)
            .unwrap()
            .map(|it| it.unwrap().metadata().unwrap().len())
            .sum();
        let each = bytes as f64 / files.len() as f64;
        println!(
            "{dir}: {} files at {} points, built in {built:.2} s, {each:.0} bytes each",
            files.len(),
            distinct.len()
        );

        let mut ranked = points.clone();
        ranked.shuffle(chance);
        let uniform: Vec<FeatureVector> =
            (0..QUERY_COUNT).map(|_| *points.choose(chance).unwrap()).collect();
        // The inverse of the distribution of ranks under an exponent of 0.75.
        let rank = |share: f64| {
            (1.0 + share * ((ranked.len() as f64).powf(0.25) - 1.0)).powi(4) as usize - 1
        };
        let zipf: Vec<FeatureVector> =
            (0..QUERY_COUNT).map(|_| ranked[rank(chance.random())]).collect();
        let gaps = |query: &FeatureVector, probes| {
            nest.search(query, NEIGHBOUR_COUNT, probes).into_iter().map(|(gap, _)| gap).collect()
        };
        let (exam, scanned) = timed(|| GroundTruth::new(&uniform, &points));
        let (_, ours) = exam.measure_recall("uniform", |query| gaps(query, None));
        GroundTruth::new(&zipf, &points).measure_recall("Zipf", |query| gaps(query, None));
        let apart = GroundTruth::new(&uniform, &distinct);
        apart.measure_recall("distinct points", |query| {
            nest.distinct_point_distances(query, NEIGHBOUR_COUNT, None)
        });
        let scanned = 1e6 * scanned / QUERY_COUNT as f64;
        println!("  the scan in memory: {scanned:.0} µs, {:.0} times as long", scanned / ours);
        for probes in [16, 64, 128] {
            apart.measure_recall(&format!("distinct points, {probes} probes"), |query| {
                nest.distinct_point_distances(query, NEIGHBOUR_COUNT, Some(probes))
            });
        }
        measure_copy_detection(&files, &nest, chance);
        if has("--peers") {
            compare_with_other_indexes(&distinct, &apart, built);
        }
    }
    if has("--equal") {
        let (same, paths) = (
            file_point(b"same", 1, 1, 0),
            (0..1_000_000).map(|at| format!("/{at}/same")).collect::<Vec<_>>(),
        );
        let (nest, built) = timed(|| {
            NestBenchIndex::build(scratch.path(), paths.iter().map(|path| (same, path.as_bytes())))
        });
        let (found, asked) = timed(|| nest.search(&same, 10, None).len());
        println!(
            "a million equal files: built in {built:.1} s, and {found} found in {:.0} µs",
            1e6 * asked
        );
    }
}

fn parse_find_line(line: &[u8]) -> ListedFile<'_> {
    let mut fields = line.splitn(4, |&byte| byte == b' ');
    let mut number = || str::from_utf8(fields.next().unwrap()).unwrap().parse::<i64>().unwrap();
    let (size, mtime, uid) = (number() as u64, number(), number() as u32);
    let path = fields.next().unwrap();
    ListedFile { path, size, uid, point: file_point(file_name(path), size, mtime, uid) }
}

fn measure_copy_detection(files: &[ListedFile], nest: &NestBenchIndex, chance: &mut SmallRng) {
    let mut counts = HashMap::<_, usize>::new();
    files.iter().for_each(|file| *counts.entry(file_name(file.path)).or_default() += 1);
    let unique: Vec<&ListedFile> =
        files.iter().filter(|file| counts[file_name(file.path)] == 1).collect();
    let forms =
        ["{} (1)", "{}_v2", "{}-final", "Copy of {}", "{}_2026-03-01", "20260301 {}", "upper case"];
    let mut share_found = |form: &str| {
        let is_found = |_: &usize| {
            let original = unique.choose(chance).unwrap();
            let name = String::from_utf8_lossy(file_name(original.path));
            let (stem, ext) =
                name.split_at(name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len()));
            let copy = if form.contains("{}") {
                form.replace("{}", stem) + ext
            } else {
                name.to_uppercase()
            };
            let size = (original.size as f64 * chance.random_range(0.95..1.05)) as u64;
            let query = file_point(
                copy.as_bytes(),
                size,
                chance.random_range(1_750_000_000..1_800_000_000),
                original.uid,
            );
            nest.search(&query, 10, None).iter().any(|(_, path)| path == original.path)
        };
        format!(
            "{form} {:.1}%",
            100.0 * (0..QUERY_COUNT).filter(is_found).count() as f64 / QUERY_COUNT as f64
        )
    };
    println!("  copies that find their original: {}", forms.map(&mut share_found).join(", "));
}

struct SquaredDistance;

impl Distance<i8> for SquaredDistance {
    fn eval(&self, one: &[i8], other: &[i8]) -> f32 {
        squared_distance(one.try_into().unwrap(), other.try_into().unwrap()) as f32
    }
}

/// Over the distinct points, since equal ones would cut HNSW's graph apart.
fn compare_with_other_indexes(points: &[FeatureVector], exam: &GroundTruth, ours_built: f64) {
    for (who, is_learned) in
        [("the paper's table", false), ("one table with learned functions", true)]
    {
        let table = CuckooBenchTable::build(points, is_learned);
        let load = table.load_factor;
        let evictions = table.evictions_per_insert;
        let failures = table.failed_insert_fraction;
        println!(
            "  {who}: load {load:.2}, {evictions:.2} evictions for each insert, {failures:.2e} of inserts fail"
        );
        exam.measure_recall(who, |query| table.search(query, NEIGHBOUR_COUNT));
    }
    let plain = PlainLsh::build(points);
    exam.measure_recall("plain LSH", |query| plain.search(query, NEIGHBOUR_COUNT));
    let (hnsw, built) = timed(|| {
        let hnsw = Hnsw::new(16, points.len(), 16, 100, SquaredDistance);
        (0..).zip(points).for_each(|(at, point)| hnsw.insert_slice((point, at)));
        hnsw
    });
    for breadth in [NEIGHBOUR_COUNT, 20, 40, 80, 160] {
        exam.measure_recall(&format!("HNSW, ef {breadth}"), |query| {
            hnsw.search(query, NEIGHBOUR_COUNT, breadth)
                .iter()
                .map(|it| it.distance as u32)
                .collect()
        });
    }
    println!("  HNSW took {built:.0} s to build, {:.0} times as long", built / ours_built);
}
