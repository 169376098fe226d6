//! The similarity index beside its peers:
//! `cargo bench --features lab --bench nest -- DIR [--peers] [--equal]`.
//!
//! `--peers` adds the paper's table, plain LSH and HNSW. `--equal` adds a million equal files.

pub mod measure;

use std::collections::HashMap;
use std::process::Command;
use std::time::Instant;

use glance::testing::nest::{Cuckoo, Nest, PlainLsh, Point, gap, point, scan};
use hnsw_rs::prelude::{Distance, Hnsw};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

const QUERIES: usize = 1000;
/// A query is one of the files, so it is asked for one more than ten and the first is left out.
const K: usize = 11;

struct File<'a> {
    path: &'a [u8],
    size: u64,
    uid: u32,
    point: Point,
}

fn name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap()
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let began = Instant::now();
    (work(), began.elapsed().as_secs_f64())
}

/// Queries with the gaps of their true nearest.
struct Exam(Vec<(Point, Vec<u32>)>);

impl Exam {
    fn new(queries: &[Point], points: &[Point]) -> Self {
        Self(queries.iter().map(|query| (*query, scan(query, points, K))).collect())
    }

    /// Prints and returns the recall and the mean microseconds.
    fn sit(&self, who: &str, mut search: impl FnMut(&Point) -> Vec<u32>) -> (f64, f64) {
        let (mut recall, mut accuracy, mut times) = (0.0, 0.0, Vec::new());
        for (query, truth) in &self.0 {
            let (found, time) = timed(|| search(query));
            let others = &found[usize::from(found.first() == Some(&0))..];
            recall += others.iter().take(K - 1).filter(|&gap| gap <= truth.last().unwrap()).count()
                as f64
                / (K - 1) as f64;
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
    let (flags, dirs) = measure::arguments();
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    let (scratch, chance) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(0));
    for dir in &dirs {
        let listing = Command::new("find")
            .args([dir, "-xdev", "-type", "f", "-printf", "%s %Ts %U %p\\0"])
            .output()
            .unwrap();
        let files: Vec<File> = listing
            .stdout
            .split(|&byte| byte == 0)
            .filter(|it| !it.is_empty())
            .map(parse)
            .collect();
        let points: Vec<Point> = files.iter().map(|file| file.point).collect();
        let mut distinct = points.clone();
        distinct.sort_unstable();
        distinct.dedup();
        distinct.shuffle(chance);
        let (nest, built) =
            timed(|| Nest::build(scratch.path(), files.iter().map(|file| (file.point, file.path))));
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
        let uniform: Vec<Point> = (0..QUERIES).map(|_| *points.choose(chance).unwrap()).collect();
        // The inverse of the distribution of ranks under an exponent of 0.75.
        let rank = |share: f64| {
            (1.0 + share * ((ranked.len() as f64).powf(0.25) - 1.0)).powi(4) as usize - 1
        };
        let zipf: Vec<Point> = (0..QUERIES).map(|_| ranked[rank(chance.random())]).collect();
        let gaps = |query: &Point, probes| {
            nest.search(query, K, probes).into_iter().map(|(gap, _)| gap).collect()
        };
        let (exam, scanned) = timed(|| Exam::new(&uniform, &points));
        let (_, ours) = exam.sit("uniform", |query| gaps(query, None));
        Exam::new(&zipf, &points).sit("Zipf", |query| gaps(query, None));
        let apart = Exam::new(&uniform, &distinct);
        apart.sit("distinct points", |query| nest.distinct(query, K, None));
        let scanned = 1e6 * scanned / QUERIES as f64;
        println!("  the scan in memory: {scanned:.0} µs, {:.0} times as long", scanned / ours);
        for probes in [16, 64, 128] {
            apart.sit(&format!("distinct points, {probes} probes"), |query| {
                nest.distinct(query, K, Some(probes))
            });
        }
        copies(&files, &nest, chance);
        if has("--peers") {
            peers(&distinct, &apart, built);
        }
    }
    if has("--equal") {
        let (same, paths) = (
            point(b"same", 1, 1, 0),
            (0..1_000_000).map(|at| format!("/{at}/same")).collect::<Vec<_>>(),
        );
        let (nest, built) =
            timed(|| Nest::build(scratch.path(), paths.iter().map(|path| (same, path.as_bytes()))));
        let (found, asked) = timed(|| nest.search(&same, 10, None).len());
        println!(
            "a million equal files: built in {built:.1} s, and {found} found in {:.0} µs",
            1e6 * asked
        );
    }
}

fn parse(line: &[u8]) -> File<'_> {
    let mut fields = line.splitn(4, |&byte| byte == b' ');
    let mut number = || str::from_utf8(fields.next().unwrap()).unwrap().parse::<i64>().unwrap();
    let (size, mtime, uid) = (number() as u64, number(), number() as u32);
    let path = fields.next().unwrap();
    File { path, size, uid, point: point(name(path), size, mtime, uid) }
}

fn copies(files: &[File], nest: &Nest, chance: &mut SmallRng) {
    let mut counts = HashMap::<_, usize>::new();
    files.iter().for_each(|file| *counts.entry(name(file.path)).or_default() += 1);
    let unique: Vec<&File> = files.iter().filter(|file| counts[name(file.path)] == 1).collect();
    let forms =
        ["{} (1)", "{}_v2", "{}-final", "Copy of {}", "{}_2026-03-01", "20260301 {}", "upper case"];
    let mut share_found = |form: &str| {
        let is_found = |_: &usize| {
            let original = unique.choose(chance).unwrap();
            let name = String::from_utf8_lossy(name(original.path));
            let (stem, ext) =
                name.split_at(name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len()));
            let copy = if form.contains("{}") {
                form.replace("{}", stem) + ext
            } else {
                name.to_uppercase()
            };
            let size = (original.size as f64 * chance.random_range(0.95..1.05)) as u64;
            let query = point(
                copy.as_bytes(),
                size,
                chance.random_range(1_750_000_000..1_800_000_000),
                original.uid,
            );
            nest.search(&query, 10, None).iter().any(|(_, path)| path == original.path)
        };
        format!(
            "{form} {:.1}%",
            100.0 * (0..QUERIES).filter(is_found).count() as f64 / QUERIES as f64
        )
    };
    println!("  copies that find their original: {}", forms.map(&mut share_found).join(", "));
}

struct Gap;

impl Distance<i8> for Gap {
    fn eval(&self, one: &[i8], other: &[i8]) -> f32 {
        gap(one.try_into().unwrap(), other.try_into().unwrap()) as f32
    }
}

/// Over the distinct points, since equal ones would cut HNSW's graph apart.
fn peers(points: &[Point], exam: &Exam, ours_built: f64) {
    for (who, is_learned) in
        [("the paper's table", false), ("one table with learned functions", true)]
    {
        let table = Cuckoo::build(points, is_learned);
        let [load, evictions, failures] = table.figures;
        println!(
            "  {who}: load {load:.2}, {evictions:.2} evictions for each insert, {failures:.2e} of inserts fail"
        );
        exam.sit(who, |query| table.search(query, K));
    }
    let plain = PlainLsh::build(points);
    exam.sit("plain LSH", |query| plain.search(query, K));
    let (hnsw, built) = timed(|| {
        let hnsw = Hnsw::new(16, points.len(), 16, 100, Gap);
        (0..).zip(points).for_each(|(at, point)| hnsw.insert_slice((point, at)));
        hnsw
    });
    for breadth in [K, 20, 40, 80, 160] {
        exam.sit(&format!("HNSW, ef {breadth}"), |query| {
            hnsw.search(query, K, breadth).iter().map(|it| it.distance as u32).collect()
        });
    }
    println!("  HNSW took {built:.0} s to build, {:.0} times as long", built / ours_built);
}
