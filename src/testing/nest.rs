//! The similarity index over a list of files, beside the paper's table and plain LSH.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::Path;

use itertools::Itertools;

use crate::engine::similarity::nest::{
    Effort, Functions, Hashing, Index, Model, Sample, Stable, Table, nearest,
};
pub use crate::query::Point;
use crate::query::{Attributes, Likeness, point_of};

pub fn point(name: &[u8], size: u64, mtime_seconds: i64, uid: u32) -> Point {
    point_of(
        name,
        &Attributes {
            size,
            mtime: i128::from(mtime_seconds) * 1_000_000_000,
            uid,
            ..Attributes::default()
        },
    )
}

pub fn gap(one: &Point, other: &Point) -> u32 {
    Likeness::whole(*one).gap(other)
}

/// The gaps of the nearest, by the vectorised scan.
pub fn scan(query: &Point, points: &[Point], count: usize) -> Vec<u32> {
    nearest(&Likeness::whole(*query), points, count).into_iter().map(|(gap, _)| gap).collect()
}

pub struct Nest(Index);

impl Nest {
    pub fn build<'a>(dir: &Path, files: impl Iterator<Item = (Point, &'a [u8])> + Clone) -> Self {
        let mut sample = Sample::default();
        files.clone().for_each(|(point, _)| sample.offer(|| point));
        let mut index =
            Index::create(dir, Model::learn(sample, Hashing::Learned)).expect("it can be written");
        files.for_each(|(point, path)| index.insert(point, path).expect("it can be written"));
        index.finish_loading().expect("it can be written");
        Self(index)
    }

    /// The gaps and paths of the nearest files. Without `probes`, it makes the usual effort.
    pub fn search(
        &self,
        query: &Point,
        count: usize,
        probes: Option<usize>,
    ) -> Vec<(u32, Vec<u8>)> {
        let (effort, mut found) =
            (probes.map_or(self.0.usual_effort(), Effort::Probes), Vec::new());
        let note = |gap, path: &[u8]| {
            found.push((gap, path.into()));
            if found.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        self.0.search(&Likeness::whole(*query), effort, count, note).expect("it can be read");
        found
    }

    /// The gaps of the nearest distinct points.
    pub fn distinct(&self, query: &Point, count: usize, probes: Option<usize>) -> Vec<u32> {
        self.0
            .gaps(
                &Likeness::whole(*query),
                probes.map_or(self.0.usual_effort(), Effort::Probes),
                count,
            )
            .expect("it can be read")
    }
}

/// One cuckoo table of distinct points, at the paper's load.
pub struct Cuckoo {
    table: Table,
    /// The load, the evictions for each insert, and the share of inserts that failed.
    pub figures: [f64; 3],
}

impl Cuckoo {
    /// The points must be in random order.
    pub fn build(points: &[Point], is_learned: bool) -> Self {
        let mut table = if is_learned {
            let mut sample = Sample::default();
            points.iter().for_each(|point| sample.offer(|| *point));
            let functions = Model::learn(sample, Hashing::Learned).functions;
            let depth = (points.len() * 10 / 9).div_ceil(functions.buckets() as usize);
            Table::new(functions, depth..=depth)
        } else {
            Table::new(
                Functions::Stable(Stable::by_sampling(points, points.len() as u32 * 10 / 9 + 2))
                    .into(),
                1..=1,
            )
        };
        let failed = points.iter().filter(|point| table.insert(**point, b"").is_none()).count();
        let each = |count: f64| count / points.len() as f64;
        Self { figures: [table.load(), each(table.evictions as f64), each(failed as f64)], table }
    }

    pub fn search(&self, query: &Point, count: usize) -> Vec<u32> {
        let buckets = self.table.functions.probes(&Likeness::whole(*query), 48);
        scan(
            query,
            &buckets.into_iter().flat_map(|it| self.table.bucket(it).0).copied().collect_vec(),
            count,
        )
    }
}

/// The paper's hash functions, with a list in each bucket and every point in all ten.
pub struct PlainLsh<'a> {
    points: &'a [Point],
    functions: Stable,
    buckets: HashMap<u64, Vec<u32>>,
}

impl<'a> PlainLsh<'a> {
    pub fn build(points: &'a [Point]) -> Self {
        let functions = Stable::by_sampling(points, 1);
        let entries = (0..)
            .zip(points)
            .flat_map(|(at, point)| functions.hashes(point).map(move |hash| (hash, at)));
        Self { points, buckets: entries.into_group_map(), functions }
    }

    pub fn search(&self, query: &Point, count: usize) -> Vec<u32> {
        let met = self.functions.hashes(query).flat_map(|hash| self.buckets.get(&hash)).flatten();
        scan(
            query,
            &met.sorted_unstable().dedup().map(|&at| self.points[at as usize]).collect_vec(),
            count,
        )
    }
}
