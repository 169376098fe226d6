//! The cuckoo hash table that holds the newest files of a similarity index in memory.
//!
//! A point takes a slot in a bucket that it hashes to, or in an adjacent bucket. If all of those are
//! full, it evicts another point at random. Files at the same point share a slot.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::hashing::HashFunctions;
use crate::query::FeatureVector;

/// An insert that has evicted this many points is assumed to be in an endless loop.
const MAX_EVICTIONS_PER_INSERT: usize = 64;
const MAX_LOAD_FACTOR: f64 = 0.9;

/// The paths of the files that share one slot.
pub type SlotPaths = Vec<Box<[u8]>>;

/// The slots of one bucket. The points are kept apart from the paths so that they can be scanned
/// with vector instructions.
#[derive(Clone, Default)]
struct Bucket {
    points: Vec<FeatureVector>,
    paths: Vec<SlotPaths>,
}

impl Bucket {
    fn exchange_slot_contents(
        &mut self,
        slot: usize,
        point: &mut FeatureVector,
        paths: &mut SlotPaths,
    ) {
        std::mem::swap(&mut self.points[slot], point);
        std::mem::swap(&mut self.paths[slot], paths);
    }
}

pub struct CuckooTable {
    pub hash_functions: Arc<HashFunctions>,
    buckets: Vec<Bucket>,
    /// The capacity of each bucket. It doubles, up to the maximum, when an insert finds no room.
    slots_per_bucket: usize,
    max_slots_per_bucket: usize,
    used_slot_count: usize,
    pub file_count: usize,
    rng: SmallRng,
    pub eviction_count: u64,
}

impl CuckooTable {
    /// Creates a table whose buckets start with the smallest number of slots in `slots_per_bucket`,
    /// and may grow to the largest.
    pub fn new(functions: Arc<HashFunctions>, slots_per_bucket: RangeInclusive<usize>) -> Self {
        Self {
            buckets: vec![Bucket::default(); functions.bucket_count() as usize],
            hash_functions: functions,
            slots_per_bucket: *slots_per_bucket.start(),
            max_slots_per_bucket: *slots_per_bucket.end(),
            used_slot_count: 0,
            file_count: 0,
            rng: SmallRng::seed_from_u64(0),
            eviction_count: 0,
        }
    }

    pub fn load_factor(&self) -> f64 {
        self.used_slot_count as f64 / (self.buckets.len() * self.slots_per_bucket) as f64
    }

    pub fn bucket_points(&self, bucket: u32) -> &[FeatureVector] {
        &self.buckets[bucket as usize].points
    }

    pub fn bucket_paths(&self, bucket: u32) -> &[SlotPaths] {
        &self.buckets[bucket as usize].paths
    }

    /// Returns the bucket and the slot that hold the point, if it is in one of `candidates`.
    fn find_slot(&self, candidates: &[u32], point: &FeatureVector) -> Option<(usize, usize)> {
        candidates.iter().find_map(|&bucket| {
            // Comparing the first eight coordinates rejects most points with one instruction.
            let is_same = |stored: &FeatureVector| stored[..8] == point[..8] && stored == point;
            let slot = self.bucket_points(bucket).iter().position(is_same)?;
            Some((bucket as usize, slot))
        })
    }

    /// Adds a file, and returns the squared distance of its point from the centre of its best
    /// bucket. Returns `None`, with every file where it was, if the table has no room.
    pub fn insert(&mut self, point: FeatureVector, path: &[u8]) -> Option<u32> {
        let (home_buckets, distance) = self.hash_functions.home_buckets_and_centre_distance(&point);
        let candidates = self.hash_functions.with_adjacent_buckets(&home_buckets);
        if let Some((bucket, slot)) = self.find_slot(&candidates, &point) {
            self.buckets[bucket].paths[slot].push(path.into());
        } else {
            while !(self.is_below_max_load()
                && self.place_evicting_if_needed(point, vec![path.into()], candidates.clone()))
            {
                if self.slots_per_bucket >= self.max_slots_per_bucket {
                    return None;
                }
                self.slots_per_bucket = self.max_slots_per_bucket.min(2 * self.slots_per_bucket);
            }
            self.used_slot_count += 1;
        }
        self.file_count += 1;
        Some(distance)
    }

    /// Returns whether one more slot can be used without passing the maximum load factor.
    fn is_below_max_load(&self) -> bool {
        let used = self.used_slot_count;
        self.load_factor() * (used + 1) as f64 <= MAX_LOAD_FACTOR * used as f64
    }

    /// Puts a point in a free slot, evicting others at random to make room. If that does not end,
    /// it undoes the evictions and returns false.
    fn place_evicting_if_needed(
        &mut self,
        mut point: FeatureVector,
        mut paths: SlotPaths,
        mut candidates: Vec<u32>,
    ) -> bool {
        let capacity = self.slots_per_bucket;
        let mut evictions = Vec::<(u32, usize)>::new();
        for _ in 0..MAX_EVICTIONS_PER_INSERT {
            let has_room = |&&bucket: &&u32| self.bucket_points(bucket).len() < capacity;
            if let Some(&bucket) = candidates.iter().find(has_room) {
                self.buckets[bucket as usize].points.push(point);
                self.buckets[bucket as usize].paths.push(paths);
                return true;
            }
            if let Some(&(evicted_from, _)) = evictions.last() {
                candidates.retain(|&bucket| bucket != evicted_from);
            }
            let Some(&bucket) = candidates.choose(&mut self.rng) else { break };
            let slot = self.rng.random_range(..capacity);
            self.buckets[bucket as usize].exchange_slot_contents(slot, &mut point, &mut paths);
            evictions.push((bucket, slot));
            self.eviction_count += 1;
            candidates = self.hash_functions.home_and_adjacent_buckets(&point);
        }
        for (bucket, slot) in evictions.into_iter().rev() {
            self.buckets[bucket as usize].exchange_slot_contents(slot, &mut point, &mut paths);
        }
        false
    }

    /// Removes a file from whichever of the `candidates` buckets holds it, and returns whether one did.
    pub fn remove(&mut self, candidates: &[u32], point: &FeatureVector, path: &[u8]) -> bool {
        let Some((bucket, slot)) = self.find_slot(candidates, point) else { return false };
        let Bucket { points, paths } = &mut self.buckets[bucket];
        let Some(index) = paths[slot].iter().position(|stored| **stored == *path) else {
            return false;
        };
        paths[slot].swap_remove(index);
        self.file_count -= 1;
        if paths[slot].is_empty() {
            points.swap_remove(slot);
            paths.swap_remove(slot);
            self.used_slot_count -= 1;
        }
        true
    }
}
