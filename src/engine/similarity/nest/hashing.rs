//! The buckets that a point may lie in, and those that a query looks at.

use std::sync::Arc;

use itertools::Itertools;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::k_means::Cells;
use super::p_stable::Stable;
use crate::base::envelope::Stored;
use crate::query::{Likeness, Point};

/// For learned functions: the paper's d, and the regions in which those are looked for.
const CHOICES: usize = 3;
const FILES_PER_CELL: usize = 96;
const MOST_CELLS: usize = 16_384;
const PAPER_BUCKETS: u32 = 1 << 16;
const MOST_SAMPLED: usize = 400_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Hashing {
    /// From this node's own files
    #[default]
    Learned,
    /// Random projections, with the settings of the NEST paper. For comparison only: it misses most
    /// neighbours
    Paper,
}

#[derive(Serialize, Deserialize)]
pub enum Functions {
    Cells(Cells),
    Stable(Stable),
}

/// Points that are drawn evenly from any number.
pub struct Sample {
    points: Vec<Point>,
    seen: usize,
    chance: SmallRng,
}

impl Default for Sample {
    fn default() -> Self {
        Self { points: Vec::new(), seen: 0, chance: SmallRng::seed_from_u64(0) }
    }
}

impl Sample {
    pub fn offer(&mut self, point: impl FnOnce() -> Point) {
        self.seen += 1;
        if self.points.len() < MOST_SAMPLED {
            self.points.push(point());
        } else if let Some(kept) = self.points.get_mut(self.chance.random_range(..self.seen)) {
            *kept = point();
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Model {
    /// Segments name the model that they were made under.
    pub id: u64,
    pub hashing: Hashing,
    pub functions: Arc<Functions>,
    /// How many files there were, and how far from their cells they lay on average.
    pub files: usize,
    pub gap: f64,
}

impl Stored for Model {
    const FILE: &str = "model";
    const MAGIC: [u8; 8] = *b"GLNC-NST";
    const VERSION: u32 = 1;
    const REMEDY: &str = "it is made again from the catalog";

    fn is_sound(&self) -> bool {
        let has_functions = match &*self.functions {
            Functions::Cells(cells) => cells.is_sound() && self.hashing == Hashing::Learned,
            Functions::Stable(stable) => stable.is_sound() && self.hashing == Hashing::Paper,
        };
        has_functions
            && (1..=PAPER_BUCKETS).contains(&self.functions.buckets())
            && self.files < 1 << 48
    }
}

impl Model {
    pub fn learn(Sample { mut points, seen, mut chance }: Sample, hashing: Hashing) -> Self {
        let drawn = points.len().max(1);
        points.sort_unstable();
        points.dedup();
        points.shuffle(&mut chance);
        let cells = (seen * points.len() / drawn / FILES_PER_CELL).clamp(1, MOST_CELLS);
        let (tested, learned) = points.split_at(points.len().min(20_000) / 20);
        let functions = match hashing {
            Hashing::Learned => {
                Functions::Cells(Cells::learn(&learned[..learned.len().min(48 * cells)], cells))
            }
            Hashing::Paper => Functions::Stable(Stable::by_sampling(&points, PAPER_BUCKETS)),
        };
        let gap = tested.iter().map(|point| f64::from(functions.choices(point).1)).sum::<f64>()
            / tested.len().max(1) as f64;
        Self { id: rand::random(), hashing, functions: functions.into(), files: seen, gap }
    }
}

impl Functions {
    pub fn buckets(&self) -> u32 {
        match self {
            Self::Cells(cells) => cells.len(),
            Self::Stable(stable) => stable.buckets,
        }
    }

    /// The buckets that a point hashes to, the best first, and how far it lies from that.
    pub fn choices(&self, point: &Point) -> (Vec<u32>, u32) {
        match self {
            Self::Cells(cells) => {
                let near = cells.near(&Likeness::whole(*point), CHOICES, CHOICES);
                (
                    near.iter().map(|&(_, cell)| cell).collect(),
                    near.first().map_or(0, |&(gap, _)| gap),
                )
            }
            Self::Stable(it) => {
                (it.hashes(point).map(|hash| (hash % u64::from(it.buckets)) as u32).collect(), 0)
            }
        }
    }

    /// Those, and then the adjacent ones up to the paper's Δ away: all that the point may lie in.
    pub fn places(&self, choices: &[u32]) -> Vec<u32> {
        let (reach, buckets) =
            (if matches!(self, Self::Cells(_)) { 1 } else { 5 }, i64::from(self.buckets()));
        let shifts =
            (0..=2 * reach).map(|step: i64| if step % 2 == 0 { -step / 2 } else { (step + 1) / 2 });
        let shifted = |shift: i64| {
            choices.iter().map(move |&it| (i64::from(it) + shift).rem_euclid(buckets) as u32)
        };
        shifts.flat_map(shifted).collect()
    }

    /// In order. Learned functions also give the so many next best.
    pub fn probes(&self, query: &Likeness, further: usize) -> Vec<u32> {
        let mut probes = self.places(&self.choices(&query.point).0);
        if let Self::Cells(cells) = self {
            probes.extend(
                cells.near(query, further / 2 + 8, further).into_iter().map(|(_, cell)| cell),
            );
        }
        probes.into_iter().sorted_unstable().dedup().collect()
    }
}
