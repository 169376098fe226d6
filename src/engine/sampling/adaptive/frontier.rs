//! Holds the frontier, which is the set of directories that have been seen but not read, and selects
//! which of them each round reads.
//!
//! The size of a round is a number of *descents*: paths from the frontier down to a leaf. The round
//! divides its descents among the frontier's directories by their expected sizes, and each selected
//! directory divides its part among its subdirectories. The expected number of descents through a
//! directory, capped at 1, is its inclusion probability.
//!
//! The constants were fitted together with those of the size hints, for the least error in counts
//! and sums over seven trees of source code, packages and system files. None can bias an estimate.

use std::sync::Arc;

use super::du_rows::ImpreciseRows;
use super::read_dirs::VisitedDirTree;
use super::schedule::RoundPlan;
use super::size_hint::SizeHint;
use super::systematic::{SampleInclusion, SystematicSampler, UnitKind};
use crate::engine::sampling::seed::SampleRng;
use crate::engine::walk::DirLocation;

/// A directory whose inclusion probability would be above this is read for certain.
const CERTAINTY_THRESHOLD: f64 = 0.75;
/// The fraction of a round's sample that is divided among directories by their position in the tree
/// instead of by expected size, because a size hint cannot tell what lies two levels down.
const SAMPLE_FRACTION_BY_TREE_POSITION: f64 = 0.2;
/// The factor by which the number of descents (sampled paths down to a leaf) may grow at each
/// level, where a directory turns out to hold more than its size hint suggested.
const MAX_DESCENT_GROWTH_PER_LEVEL: f64 = 1.2;

/// A directory whose name has been listed, but whose entries have not.
#[derive(Clone)]
pub struct UnreadDir {
    pub location: Arc<DirLocation>,
    /// A random id, which is the same on every run with one seed.
    pub id: u64,
    pub parent_id: u64,
    pub size_hint: SizeHint,
    /// The fraction of the tree that this directory gets if each directory above it is split among
    /// its subdirectories by their hints.
    pub assumed_fraction_of_tree: f32,
    /// Whether the directory's own row was emitted, and its file system checked, when its parent
    /// was read.
    pub is_own_row_emitted: bool,
}

/// A directory that the current round has selected for reading.
#[derive(Clone)]
pub struct SelectedDir {
    pub dir: UnreadDir,
    pub inclusion: SampleInclusion,
    pub descent_allocation: DescentAllocation,
}

/// The part of a round's descents (sampled paths down to a leaf directory) that goes to one
/// directory.
#[derive(Clone, Copy)]
pub struct DescentAllocation {
    /// The expected number of sampled paths that pass through the directory on their way to a leaf.
    pub expected_descents: f64,
    /// The number of descents (sampled paths down to a leaf) that the round gives to each expected
    /// entry in this part of the tree.
    descents_per_entry: f64,
}

impl DescentAllocation {
    /// The allocation under which everything beneath a directory is read.
    pub const UNLIMITED: Self =
        Self { expected_descents: f64::INFINITY, descents_per_entry: f64::INFINITY };
}

/// The result of giving one unread directory its chance to be read.
pub enum DirSelection {
    Selected(SelectedDir),
    NotSelected(UnreadDir),
}

impl UnreadDir {
    /// Selects the directory with the probability that one of its descents reaches it, given that
    /// its parent was selected.
    fn select_at_random(
        self,
        allocation: DescentAllocation,
        parent: SampleInclusion,
        sampler: &mut SystematicSampler,
    ) -> DirSelection {
        let mut probability = allocation.expected_descents / parent.probability;
        if probability > CERTAINTY_THRESHOLD {
            probability = 1.0;
        }
        if probability < 1.0 && sampler.advance_and_count_hits(probability) == 0 {
            return DirSelection::NotSelected(self);
        }
        let inclusion =
            sampler.inclusion_for_selected_unit(parent, probability, UnitKind::Directory);
        let descents = allocation.expected_descents.max(inclusion.probability);
        let allocation = DescentAllocation { expected_descents: descents, ..allocation };
        DirSelection::Selected(SelectedDir { dir: self, inclusion, descent_allocation: allocation })
    }
}

impl SelectedDir {
    /// Selects a directory for certain, together with everything beneath it.
    pub fn whole_subtree(dir: UnreadDir) -> Self {
        Self {
            dir,
            inclusion: SampleInclusion::CERTAIN,
            descent_allocation: DescentAllocation::UNLIMITED,
        }
    }

    /// Extends the selection of a subtree that is being read completely to one of its subdirectories.
    pub fn for_subdir(&self, location: Arc<DirLocation>) -> Self {
        Self { dir: UnreadDir { location, is_own_row_emitted: false, ..self.dir }, ..*self }
    }

    /// Divides `fraction` of this directory's descents among `subdirs` by their size hints, and
    /// samples them.
    pub fn sample_subdirs(
        &self,
        subdirs: Vec<UnreadDir>,
        fraction: f64,
        completion: f64,
        mut sampler: SystematicSampler,
    ) -> impl Iterator<Item = DirSelection> {
        let sizes = subdirs.iter().map(|subdir| subdir.size_hint.expected_subtree_entries());
        let total_size: f64 = sizes.clone().sum();
        let total_sqrt_size: f64 = sizes.map(f64::sqrt).sum();
        let max_per_entry =
            MAX_DESCENT_GROWTH_PER_LEVEL * self.descent_allocation.expected_descents * fraction
                / total_size;
        let descents_per_entry = self.descent_allocation.descents_per_entry.min(max_per_entry);
        subdirs.into_iter().map(move |mut subdir| {
            let size = subdir.size_hint.expected_subtree_entries();
            subdir.assumed_fraction_of_tree = self.dir.assumed_fraction_of_tree
                * (fraction * size.sqrt() / total_sqrt_size) as f32;
            let descents = descents_per_entry
                * size
                * subdir.size_hint.small_leaf_probability_factor(completion);
            let allocation =
                DescentAllocation { expected_descents: descents, ..self.descent_allocation };
            subdir.select_at_random(allocation, self.inclusion, &mut sampler)
        })
    }
}

/// The directories that have been seen but not read. Siblings are next to each other.
#[derive(Default)]
pub struct Frontier {
    pub dirs: Vec<UnreadDir>,
}

/// Two measures of how much of a round's sample should go to one unread directory.
struct SelectionWeights {
    /// The subtree's expected size, adjusted by how much was found near it.
    by_size: f64,
    /// The fraction of the tree that the directory is assumed to hold, judging by its position
    /// alone.
    by_tree_position: f64,
}

impl Frontier {
    /// Returns the expected number of entries in all the unread subtrees.
    pub fn expected_entries(&self) -> f64 {
        self.dirs.iter().map(|dir| dir.size_hint.expected_subtree_entries()).sum()
    }

    /// Divides a round's descents (sampled paths down to a leaf) among the unread directories, and
    /// removes and returns those that are selected.
    pub fn take_sample_for_round(
        &mut self,
        round: &RoundPlan,
        read_dirs: &VisitedDirTree,
        imprecise_rows: &ImpreciseRows,
        rng: &mut SampleRng,
    ) -> Vec<SelectedDir> {
        if self.dirs.is_empty() {
            return Vec::new();
        }
        let weights = self.selection_weights(round.completion_fraction, read_dirs, imprecise_rows);
        let total_by_size: f64 = weights.iter().map(|weight| weight.by_size).sum();
        let total_by_shape: f64 = weights.iter().map(|weight| weight.by_tree_position).sum();
        let total_by_shape = total_by_shape.max(f64::MIN_POSITIVE);

        let mut sampler = SystematicSampler::new(rng);
        let mut selected = Vec::new();
        for (dir, weight) in std::mem::take(&mut self.dirs).into_iter().zip(weights) {
            let fraction = (1.0 - SAMPLE_FRACTION_BY_TREE_POSITION) * weight.by_size
                / total_by_size
                + SAMPLE_FRACTION_BY_TREE_POSITION * weight.by_tree_position / total_by_shape;
            // A start path of the query is always read.
            let min_descents = if dir.location.parent().is_none() { 1.0 } else { 0.0 };
            let descents = (round.descent_or_fetch_count * fraction).max(min_descents);
            let descents_per_entry = descents / dir.size_hint.expected_subtree_entries();
            let allocation = DescentAllocation { expected_descents: descents, descents_per_entry };
            match dir.select_at_random(allocation, SampleInclusion::CERTAIN, &mut sampler) {
                DirSelection::Selected(dir) => selected.push(dir),
                DirSelection::NotSelected(dir) => self.dirs.push(dir),
            }
        }
        selected
    }

    fn selection_weights(
        &self,
        completion: f64,
        read_dirs: &VisitedDirTree,
        imprecise_rows: &ImpreciseRows,
    ) -> Vec<SelectionWeights> {
        let densities = read_dirs.relative_score_densities();
        let mut weights = Vec::with_capacity(self.dirs.len());
        // Siblings are adjacent, so the factor is computed once for each parent.
        let mut parent_id = 0;
        let mut density_factor = 1.0;
        for dir in &self.dirs {
            if dir.parent_id != parent_id {
                parent_id = dir.parent_id;
                let parent = read_dirs.index_of(parent_id);
                let density = parent.map_or(1.0, |parent| densities[parent as usize]);
                density_factor = (0.2 + density).powf(1.2);
            }
            let deferral_factor = dir.size_hint.small_leaf_probability_factor(completion);
            weights.push(SelectionWeights {
                by_size: density_factor
                    * dir.size_hint.expected_subtree_entries()
                    * deferral_factor,
                by_tree_position: f64::from(dir.assumed_fraction_of_tree) * deferral_factor,
            });
        }
        let units =
            self.dirs.iter().zip(&weights).map(|(dir, weight)| (&*dir.location, weight.by_size));
        if let Some(factors) = imprecise_rows.weight_factors(units) {
            for (weight, factor) in weights.iter_mut().zip(factors) {
                weight.by_size *= factor;
            }
        }
        weights
    }
}
