//! The buckets that a point may lie in, and those that a query looks at.

use std::sync::Arc;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::k_means::KMeansCells;
use super::p_stable::PStableHashes;
use crate::base::envelope::Stored;
use crate::base::migration::FirstVersion;
use crate::query::{FeatureVector, MaskedFeatures};

/// For learned functions: the paper's d, and the regions in which those are looked for.
const CHOICES: usize = 3;
const FILES_PER_CELL: usize = 96;
const MOST_CELLS: usize = 16_384;
const PAPER_BUCKETS: u32 = 1 << 16;
const MOST_SAMPLED: usize = 400_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub enum HashingMethod {
    /// From this node's own files
    #[default]
    Learned,
    /// Random projections, with the settings of the NEST paper. For comparison only: it misses most
    /// neighbours
    Paper,
}

#[derive(Serialize, Deserialize)]
pub enum HashFunctions {
    KMeans(KMeansCells),
    PStable(PStableHashes),
}

/// Points that are drawn evenly from any number.
pub struct PointReservoir {
    points: Vec<FeatureVector>,
    seen: usize,
    chance: SmallRng,
}

impl Default for PointReservoir {
    fn default() -> Self {
        Self { points: Vec::new(), seen: 0, chance: SmallRng::seed_from_u64(0) }
    }
}

impl PointReservoir {
    pub fn offer(&mut self, point: impl FnOnce() -> FeatureVector) {
        self.seen += 1;
        if self.points.len() < MOST_SAMPLED {
            self.points.push(point());
        } else if let Some(kept) = self.points.get_mut(self.chance.random_range(..self.seen)) {
            *kept = point();
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct HashModel {
    /// Segments name the model that they were made under.
    pub id: u64,
    pub hashing: HashingMethod,
    pub functions: Arc<HashFunctions>,
    /// How many files there were, and how far from their cells they lay on average.
    pub file_count: usize,
    pub mean_distance: f64,
}

impl FirstVersion for HashModel {}

impl Stored for HashModel {
    const FILE: &str = "model";
    const MAGIC: [u8; 8] = *b"GLNC-NST";
    const REMEDY: &str = "it is made again from the catalog";

    fn is_valid(&self) -> bool {
        let has_functions = match &*self.functions {
            HashFunctions::KMeans(cells) => {
                cells.is_valid() && self.hashing == HashingMethod::Learned
            }
            HashFunctions::PStable(stable) => {
                stable.is_valid() && self.hashing == HashingMethod::Paper
            }
        };
        has_functions
            && (1..=PAPER_BUCKETS).contains(&self.functions.bucket_count())
            && self.file_count < 1 << 48
    }
}

impl HashModel {
    pub fn learn(
        PointReservoir { mut points, seen, mut chance }: PointReservoir,
        hashing: HashingMethod,
    ) -> Self {
        let drawn = points.len().max(1);
        points.sort_unstable();
        points.dedup();
        points.shuffle(&mut chance);
        let cells = (seen * points.len() / drawn / FILES_PER_CELL).clamp(1, MOST_CELLS);
        let (tested, learned) = points.split_at(points.len().min(20_000) / 20);
        let functions = match hashing {
            HashingMethod::Learned => HashFunctions::KMeans(KMeansCells::learn(
                &learned[..learned.len().min(48 * cells)],
                cells,
            )),
            HashingMethod::Paper => {
                HashFunctions::PStable(PStableHashes::tuned_on_sample(&points, PAPER_BUCKETS))
            }
        };
        let gap =
            tested.iter().map(|point| f64::from(functions.home_buckets(point).1)).sum::<f64>()
                / tested.len().max(1) as f64;
        Self {
            id: rand::random(),
            hashing,
            functions: functions.into(),
            file_count: seen,
            mean_distance: gap,
        }
    }
}

impl HashFunctions {
    pub fn bucket_count(&self) -> u32 {
        match self {
            Self::KMeans(cells) => cells.cell_count(),
            Self::PStable(stable) => stable.bucket_count,
        }
    }

    /// The buckets that a point hashes to, the best first, and how far it lies from that.
    pub fn home_buckets(&self, point: &FeatureVector) -> (Vec<u32>, u32) {
        match self {
            Self::KMeans(cells) => {
                let near = cells.nearest_cells(&MaskedFeatures::unmasked(*point), CHOICES, CHOICES);
                (
                    near.iter().map(|&(_, cell)| cell).collect(),
                    near.first().map_or(0, |&(gap, _)| gap),
                )
            }
            Self::PStable(it) => (
                it.hashes(point).map(|hash| (hash % u64::from(it.bucket_count)) as u32).collect(),
                0,
            ),
        }
    }

    /// Those, and then the adjacent ones up to the paper's Δ away: all that the point may lie in.
    pub fn candidate_buckets(&self, choices: &[u32]) -> Vec<u32> {
        let (reach, buckets) =
            (if matches!(self, Self::KMeans(_)) { 1 } else { 5 }, i64::from(self.bucket_count()));
        let shifts =
            (0..=2 * reach).map(|step: i64| if step % 2 == 0 { -step / 2 } else { (step + 1) / 2 });
        let shifted = |shift: i64| {
            choices.iter().map(move |&it| (i64::from(it) + shift).rem_euclid(buckets) as u32)
        };
        shifts.flat_map(shifted).collect()
    }

    /// In order. Learned functions also give the so many next best.
    pub fn buckets_to_probe(&self, query: &MaskedFeatures, further: usize) -> Vec<u32> {
        let mut probes = self.candidate_buckets(&self.home_buckets(&query.point).0);
        if let Self::KMeans(cells) = self {
            probes.extend(
                cells
                    .nearest_cells(query, further / 2 + 8, further)
                    .into_iter()
                    .map(|(_, cell)| cell),
            );
        }
        probes.into_iter().sorted_unstable().dedup().collect()
    }
}
