//! Measures the recall and the speed of the similarity index on the files of real directories.
//!
//! Run it with `cargo bench --features lab --bench nest -- DIR [--peers] [--equal]`. `--peers` also
//! measures the NEST paper's table, plain LSH and HNSW. `--equal` also indexes a million equal files.

pub mod measure;

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use glance::testing::nest::{
    CuckooBenchTable, FeatureVector, NestBenchIndex, PlainLsh, brute_force_distances,
    file_feature_vector, squared_distance,
};
use hnsw_rs::prelude::{Distance, Hnsw};
use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

const QUERY_COUNT: usize = 1000;
/// Each query is one of the indexed files. It therefore asks for eleven neighbours, and the first, which
/// is the file itself, is left out.
const NEIGHBOUR_COUNT: usize = 11;
/// The NEST paper's measure of accuracy is averaged over this many nearest neighbours.
const ACCURACY_NEIGHBOUR_COUNT: usize = 6;

/// A file as `find` has listed it.
struct ListedFile<'a> {
    path: &'a [u8],
    size: u64,
    uid: u32,
    feature_vector: FeatureVector,
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap()
}

/// Runs `work`, and returns its result and the seconds that it took.
fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let began = Instant::now();
    let result = work();
    (result, began.elapsed().as_secs_f64())
}

/// A list of queries, each with the squared distances of its true nearest neighbours.
struct GroundTruth(Vec<(FeatureVector, Vec<u32>)>);

impl GroundTruth {
    fn new(queries: &[FeatureVector], points: &[FeatureVector]) -> Self {
        let with_neighbours =
            |query: &FeatureVector| (*query, brute_force_distances(query, points, NEIGHBOUR_COUNT));
        Self(queries.iter().map(with_neighbours).collect())
    }

    /// Runs every query through `search`, and prints its recall, accuracy and latency. Returns the mean
    /// latency in microseconds.
    fn measure_recall(
        &self,
        label: &str,
        mut search: impl FnMut(&FeatureVector) -> Vec<u32>,
    ) -> f64 {
        let mut recall_sum = 0.0;
        let mut accuracy_sum = 0.0;
        let mut micros = Vec::new();
        for (query, true_distances) in &self.0 {
            let (found, seconds) = timed(|| search(query));
            micros.push(1e6 * seconds);
            let neighbours = found.strip_prefix(&[0]).unwrap_or(&found);

            let furthest = true_distances.last().unwrap();
            let hits = neighbours
                .iter()
                .take(NEIGHBOUR_COUNT - 1)
                .filter(|&distance| distance <= furthest);
            recall_sum += hits.count() as f64 / (NEIGHBOUR_COUNT - 1) as f64;

            let distance_ratio = |(&best, &found): (&u32, &u32)| {
                if found == 0 { 1.0 } else { (f64::from(best) / f64::from(found)).sqrt() }
            };
            let pairs = true_distances[1..].iter().zip(neighbours).take(ACCURACY_NEIGHBOUR_COUNT);
            accuracy_sum +=
                pairs.map(distance_ratio).sum::<f64>() / ACCURACY_NEIGHBOUR_COUNT as f64;
        }
        micros.sort_by(f64::total_cmp);
        let query_count = micros.len() as f64;
        let recall = recall_sum / query_count;
        let accuracy = accuracy_sum / query_count;
        let mean = micros.iter().sum::<f64>() / query_count;
        let p98 = micros[micros.len() * 98 / 100];
        println!(
            "  {label}: recall {recall:.3}, accuracy {accuracy:.3}, {mean:.0} µs, 98% within {p98:.0} µs"
        );
        mean
    }
}

fn main() {
    let (flags, dirs) = measure::parse_flags_and_dirs();
    let has_flag = |flag: &str| flags.iter().any(|given| given == flag);
    let index_dir = tempfile::tempdir().unwrap();
    let rng = &mut SmallRng::seed_from_u64(0);
    for dir in &dirs {
        measure_index_of_directory(dir, index_dir.path(), has_flag("--peers"), rng);
    }
    if has_flag("--equal") {
        measure_index_of_identical_files(index_dir.path());
    }
}

fn measure_index_of_directory(
    dir: &str,
    index_dir: &Path,
    compares_with_others: bool,
    rng: &mut SmallRng,
) {
    let arguments = [dir, "-xdev", "-type", "f", "-printf", "%s %Ts %U %p\\0"];
    let listing = Command::new("find").args(arguments).output().unwrap().stdout;
    let lines = listing.split(|&byte| byte == 0).filter(|line| !line.is_empty());
    let files = lines.map(parse_find_line).collect_vec();
    let points = files.iter().map(|file| file.feature_vector).collect_vec();
    let mut distinct_points = points.iter().copied().sorted_unstable().dedup().collect_vec();
    distinct_points.shuffle(rng);

    let (index, build_seconds) = timed(|| {
        NestBenchIndex::build(index_dir, files.iter().map(|file| (file.feature_vector, file.path)))
    });
    let index_files = std::fs::read_dir(index_dir).unwrap();
    let index_bytes: u64 = index_files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    let bytes_per_file = index_bytes as f64 / files.len() as f64;
    println!(
        "{dir}: {} files at {} points, built in {build_seconds:.2} s, {bytes_per_file:.0} bytes each",
        files.len(),
        distinct_points.len()
    );

    let mut by_popularity = points.clone();
    by_popularity.shuffle(rng);
    let uniform_queries = (0..QUERY_COUNT).map(|_| *points.choose(rng).unwrap()).collect_vec();
    let zipf_queries =
        (0..QUERY_COUNT).map(|_| by_popularity[random_zipf_rank(points.len(), rng)]).collect_vec();
    let search_files = |query: &FeatureVector| {
        let found = index.search(query, NEIGHBOUR_COUNT, None);
        found.into_iter().map(|(distance, _)| distance).collect()
    };
    let (uniform_truth, scan_seconds) = timed(|| GroundTruth::new(&uniform_queries, &points));
    let index_micros = uniform_truth.measure_recall("uniform", search_files);
    GroundTruth::new(&zipf_queries, &points).measure_recall("Zipf", search_files);

    let distinct_truth = GroundTruth::new(&uniform_queries, &distinct_points);
    distinct_truth.measure_recall("distinct points", |query| {
        index.distinct_point_distances(query, NEIGHBOUR_COUNT, None)
    });
    let scan_micros = 1e6 * scan_seconds / QUERY_COUNT as f64;
    println!(
        "  the scan in memory: {scan_micros:.0} µs, {:.0} times as long",
        scan_micros / index_micros
    );
    for probes in [16, 64, 128] {
        distinct_truth.measure_recall(&format!("distinct points, {probes} probes"), |query| {
            index.distinct_point_distances(query, NEIGHBOUR_COUNT, Some(probes))
        });
    }
    measure_copy_detection(&files, &index, rng);
    if compares_with_others {
        compare_with_other_indexes(&distinct_points, &distinct_truth, build_seconds);
    }
}

/// Draws a rank below `count` from Zipf's distribution with an exponent of 0.75, by inverting its
/// cumulative distribution.
fn random_zipf_rank(count: usize, rng: &mut SmallRng) -> usize {
    let quantile: f64 = rng.random();
    (1.0 + quantile * ((count as f64).powf(0.25) - 1.0)).powi(4) as usize - 1
}

fn measure_index_of_identical_files(index_dir: &Path) {
    let point = file_feature_vector(b"same", 1, 1, 0);
    let paths = (0..1_000_000).map(|number| format!("/{number}/same")).collect_vec();
    let (index, build_seconds) = timed(|| {
        NestBenchIndex::build(index_dir, paths.iter().map(|path| (point, path.as_bytes())))
    });
    let (found_count, search_seconds) = timed(|| index.search(&point, 10, None).len());
    println!(
        "a million equal files: built in {build_seconds:.1} s, and {found_count} found in {:.0} µs",
        1e6 * search_seconds
    );
}

fn parse_find_line(line: &[u8]) -> ListedFile<'_> {
    let mut fields = line.splitn(4, |&byte| byte == b' ');
    let mut next_number =
        || str::from_utf8(fields.next().unwrap()).unwrap().parse::<i64>().unwrap();
    let size = next_number() as u64;
    let mtime = next_number();
    let uid = next_number() as u32;
    let path = fields.next().unwrap();
    ListedFile {
        path,
        size,
        uid,
        feature_vector: file_feature_vector(file_name(path), size, mtime, uid),
    }
}

/// Prints how often a renamed copy of a file, with a new date and a slightly different size, has the
/// original among its ten nearest files.
fn measure_copy_detection(files: &[ListedFile], index: &NestBenchIndex, rng: &mut SmallRng) {
    let count_by_name = files.iter().counts_by(|file| file_name(file.path));
    let uniquely_named =
        files.iter().filter(|file| count_by_name[file_name(file.path)] == 1).collect_vec();
    let renamings =
        ["{} (1)", "{}_v2", "{}-final", "Copy of {}", "{}_2026-03-01", "20260301 {}", "upper case"];
    let mut results = Vec::new();
    for renaming in renamings {
        let mut found_count = 0;
        for _ in 0..QUERY_COUNT {
            let original = uniquely_named.choose(rng).unwrap();
            let name =
                apply_name_template(&String::from_utf8_lossy(file_name(original.path)), renaming);
            let size = (original.size as f64 * rng.random_range(0.95..1.05)) as u64;
            let mtime = rng.random_range(1_750_000_000..1_800_000_000);
            let copy = file_feature_vector(name.as_bytes(), size, mtime, original.uid);
            if index.search(&copy, 10, None).iter().any(|(_, path)| path == original.path) {
                found_count += 1;
            }
        }
        results.push(format!(
            "{renaming} {:.1}%",
            100.0 * f64::from(found_count) / QUERY_COUNT as f64
        ));
    }
    println!("  copies that find their original: {}", results.join(", "));
}

/// Puts the stem of a name in place of the `{}` in `template`. Without a `{}`, it converts the name to
/// upper case.
fn apply_name_template(name: &str, template: &str) -> String {
    if !template.contains("{}") {
        return name.to_uppercase();
    }
    let stem_length = name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len());
    let (stem, ext) = name.split_at(stem_length);
    template.replace("{}", stem) + ext
}

struct SquaredDistance;

impl Distance<i8> for SquaredDistance {
    fn eval(&self, one: &[i8], other: &[i8]) -> f32 {
        squared_distance(one.try_into().unwrap(), other.try_into().unwrap()) as f32
    }
}

/// Measures other kinds of index. The points must be distinct, because equal points would split HNSW's
/// graph into pieces.
fn compare_with_other_indexes(
    points: &[FeatureVector],
    truth: &GroundTruth,
    our_build_seconds: f64,
) {
    for (label, is_learned) in
        [("the paper's table", false), ("one table with learned functions", true)]
    {
        let table = CuckooBenchTable::build(points, is_learned);
        println!(
            "  {label}: load {:.2}, {:.2} evictions for each insert, {:.2e} of inserts fail",
            table.load_factor, table.evictions_per_insert, table.failed_insert_fraction
        );
        truth.measure_recall(label, |query| table.search(query, NEIGHBOUR_COUNT));
    }
    let plain_lsh = PlainLsh::build(points);
    truth.measure_recall("plain LSH", |query| plain_lsh.search(query, NEIGHBOUR_COUNT));

    let (hnsw, build_seconds) = timed(|| {
        let hnsw = Hnsw::new(16, points.len(), 16, 100, SquaredDistance);
        for (id, point) in points.iter().enumerate() {
            hnsw.insert_slice((point, id));
        }
        hnsw
    });
    for search_width in [NEIGHBOUR_COUNT, 20, 40, 80, 160] {
        truth.measure_recall(&format!("HNSW, ef {search_width}"), |query| {
            let neighbours = hnsw.search(query, NEIGHBOUR_COUNT, search_width);
            neighbours.iter().map(|neighbour| neighbour.distance as u32).collect()
        });
    }
    println!(
        "  HNSW took {build_seconds:.0} s to build, {:.0} times as long",
        build_seconds / our_build_seconds
    );
}
