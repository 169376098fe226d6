//! The cuckoo table in memory. A point takes a slot in one of its buckets or in one beside them, and
//! if all are full it evicts another at random. Files at the same point share a slot.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::hashing::HashFunctions;
use crate::query::FeatureVector;

/// After so many evictions an insert counts as looping.
const MAX_LOOP: usize = 64;
const MAX_LOAD: f64 = 0.9;

pub type Paths = Vec<Box<[u8]>>;

#[derive(Clone, Default)]
struct Bucket {
    points: Vec<FeatureVector>,
    paths: Vec<Paths>,
}

pub struct CuckooTable {
    pub functions: Arc<HashFunctions>,
    buckets: Vec<Bucket>,
    /// The slots of each bucket: now, and at the most.
    depths: RangeInclusive<usize>,
    slots: usize,
    pub file_count: usize,
    chance: SmallRng,
    pub eviction_count: u64,
}

impl CuckooTable {
    pub fn new(functions: Arc<HashFunctions>, depths: RangeInclusive<usize>) -> Self {
        let (buckets, chance) = (
            vec![Bucket::default(); functions.bucket_count() as usize],
            SmallRng::seed_from_u64(0),
        );
        Self { functions, buckets, depths, slots: 0, file_count: 0, chance, eviction_count: 0 }
    }

    pub fn load_factor(&self) -> f64 {
        self.slots as f64 / (self.buckets.len() * self.depths.start()) as f64
    }

    pub fn bucket(&self, bucket: u32) -> (&[FeatureVector], &[Paths]) {
        let Bucket { points, paths } = &self.buckets[bucket as usize];
        (points, paths)
    }

    fn find(&self, places: &[u32], point: &FeatureVector) -> Option<(usize, usize)> {
        let position = |&bucket: &u32| {
            let points = &self.buckets[bucket as usize].points;
            Some((
                bucket as usize,
                points.iter().position(|held| held[..8] == point[..8] && held == point)?,
            ))
        };
        places.iter().find_map(position)
    }

    /// Says how far the point lies from its best bucket. If it returns `None` the table is as it was,
    /// and is too full or would loop.
    pub fn insert(&mut self, point: FeatureVector, path: &[u8]) -> Option<u32> {
        let (choices, gap) = self.functions.home_buckets(&point);
        let places = self.functions.candidate_buckets(&choices);
        match self.find(&places, &point) {
            Some((bucket, slot)) => self.buckets[bucket].paths[slot].push(path.into()),
            None => {
                let is_within_load = |table: &Self| {
                    table.load_factor() * (table.slots + 1) as f64 <= MAX_LOAD * table.slots as f64
                };
                while !(is_within_load(self) && self.walk(point, vec![path.into()], places.clone()))
                {
                    let (now, most) = (*self.depths.start(), *self.depths.end());
                    self.depths = (now < most).then_some(most.min(2 * now))?..=most;
                }
                self.slots += 1;
            }
        }
        self.file_count += 1;
        Some(gap)
    }

    /// If the random walk does not end, it is undone.
    fn walk(&mut self, mut point: FeatureVector, mut paths: Paths, mut places: Vec<u32>) -> bool {
        let (mut trail, depth) = (Vec::<(usize, usize)>::new(), *self.depths.start());
        let swap =
            |bucket: &mut Bucket, slot: usize, point: &mut FeatureVector, paths: &mut Paths| {
                std::mem::swap(&mut bucket.points[slot], point);
                std::mem::swap(&mut bucket.paths[slot], paths);
            };
        for _ in 0..MAX_LOOP {
            if let Some(&free) =
                places.iter().find(|&&it| self.buckets[it as usize].points.len() < depth)
            {
                self.buckets[free as usize].points.push(point);
                self.buckets[free as usize].paths.push(paths);
                return true;
            }
            places.retain(|&place| trail.last().is_none_or(|&(last, _)| last != place as usize));
            let Some(&bucket) = places.choose(&mut self.chance) else { break };
            let slot = self.chance.random_range(..depth);
            swap(&mut self.buckets[bucket as usize], slot, &mut point, &mut paths);
            trail.push((bucket as usize, slot));
            self.eviction_count += 1;
            places = self.functions.candidate_buckets(&self.functions.home_buckets(&point).0);
        }
        for (bucket, slot) in trail.into_iter().rev() {
            swap(&mut self.buckets[bucket], slot, &mut point, &mut paths);
        }
        false
    }

    /// Says whether it was there.
    pub fn remove(&mut self, places: &[u32], point: &FeatureVector, path: &[u8]) -> bool {
        let Some((bucket, slot)) = self.find(places, point) else { return false };
        let Bucket { points, paths } = &mut self.buckets[bucket];
        let Some(at) = paths[slot].iter().position(|held| **held == *path) else { return false };
        paths[slot].swap_remove(at);
        self.file_count -= 1;
        if paths[slot].is_empty() {
            drop((points.swap_remove(slot), paths.swap_remove(slot)));
            self.slots -= 1;
        }
        true
    }
}
