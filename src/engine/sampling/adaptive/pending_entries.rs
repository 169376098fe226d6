//! Holds the entries whose names have been listed but whose attributes have not been fetched, and
//! selects which of them each round fetches.
//!
//! This is stratified sampling. The entries of one file type in one directory form a stratum, and
//! share an inclusion probability that is proportional to their predicted score.

use std::ffi::CStr;
use std::sync::Arc;

use indexmap::IndexMap;
use rand::RngExt;

use super::du_rows::ImpreciseRows;
use super::model::ScoreModel;
use super::read_dirs::VisitedDirTree;
use super::systematic::{SampleInclusion, SystematicSampler, UnitKind};
use crate::engine::sampling::importance::RowImportanceScorer;
use crate::engine::sampling::seed::SampleRng;
use crate::engine::walk::DirLocation;
use crate::query::EntryKind;

/// Every entry gets at least this fraction of the mean sampling weight, in case the model is wrong.
const MIN_RELATIVE_WEIGHT: f64 = 0.1;
/// The least fraction of the mean sampling weight that an entry gets in a top-k query. Such a query
/// has no confidence interval to keep valid, so it can favour the likely entries more.
const MIN_RELATIVE_WEIGHT_FOR_TOP_LIST: f64 = 0.01;
/// The maximum number of entries in one [`FetchBatch`], so that threads share a large directory.
const MAX_FETCH_BATCH_LEN: usize = 512;
/// The approximate memory that a stratum (one file type in one directory) uses besides its names.
pub const STRATUM_OVERHEAD_BYTES: usize = 256;

/// A list of names in one buffer, each followed by a NUL byte.
#[derive(Default)]
struct NameList {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl NameList {
    fn push(&mut self, name: &[u8]) {
        self.offsets.push(self.bytes.len() as u32);
        self.bytes.extend_from_slice(name);
        self.bytes.push(0);
    }

    fn len(&self) -> usize {
        self.offsets.len()
    }

    fn name_at(&self, offset: u32) -> &[u8] {
        CStr::from_bytes_until_nul(&self.bytes[offset as usize..]).unwrap_or_default().to_bytes()
    }

    /// Moves a simple random sample of the names to the end of the list, from the index `first` on.
    fn move_sample_to_end(&mut self, first: usize, rng: &mut SampleRng) {
        for index in (first..self.len()).rev() {
            self.offsets.swap(index, rng.random_range(0..=index));
        }
        // Restore the order of the listing, which is by inode and so the fastest to `stat`.
        self.offsets[first..].sort_unstable();
    }
}

/// The unfetched entries of one batch of a directory, grouped by their file type.
#[derive(Default)]
pub struct NamesByFileType(IndexMap<Box<[u8]>, (EntryKind, NameList), foldhash::fast::RandomState>);

impl NamesByFileType {
    pub fn push(&mut self, name: &[u8], kind: EntryKind) {
        // No extension contains a slash, so the labels of other kinds cannot clash with one.
        let label =
            if kind == EntryKind::File { file_type_label(name) } else { &[b'/', kind as u8] };
        let index = match self.0.last() {
            Some((last_label, _)) if **last_label == *label => self.0.len() - 1,
            _ => match self.0.get_index_of(label) {
                Some(index) => index,
                None => self.0.insert_full(label.into(), (kind, NameList::default())).0,
            },
        };
        let (_, names) = &mut self.0[index];
        names.push(name);
    }
}

/// Returns the last extension of a name that is not a number, so that `libc.so.6` has the same type
/// as `libm.so`.
fn file_type_label(name: &[u8]) -> &[u8] {
    // A dot at the start of a name marks a hidden file, and not an extension.
    let name = name.get(1..).unwrap_or_default();
    let Some(first_dot) = memchr::memchr(b'.', name) else { return b"" };
    let mut extensions = name[first_dot + 1..].rsplit(|&byte| byte == b'.');
    extensions.find(|extension| !extension.iter().all(u8::is_ascii_digit)).unwrap_or(b".")
}

/// The unfetched entries of one file type in one directory.
struct Stratum {
    location: Arc<DirLocation>,
    /// The index of the directory in the [`VisitedDirTree`].
    dir_index: u32,
    kind: EntryKind,
    names: NameList,
    /// How likely the directory was to be selected, during the round that listed it. In later
    /// rounds its names are already known, so this is [`SampleInclusion::CERTAIN`].
    dir_inclusion: SampleInclusion,
}

/// Selected entries of one directory, whose attributes one task fetches.
pub struct FetchBatch {
    pub location: Arc<DirLocation>,
    names: NameList,
    entries: Vec<SelectedEntry>,
}

/// An entry that the current round has selected for fetching.
#[derive(Clone, Copy)]
pub struct SelectedEntry {
    pub stratum: usize,
    pub kind: EntryKind,
    pub inclusion: SampleInclusion,
}

impl FetchBatch {
    /// Returns each selected entry with its name.
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], SelectedEntry)> {
        let names = self.names.offsets.iter().map(|&offset| self.names.name_at(offset));
        names.zip(self.entries.iter().copied())
    }
}

/// The entries that one round fetches.
pub struct EntrySample {
    pub batches: Vec<FetchBatch>,
    /// The lowest inclusion probability that any pending entry had, whether selected or not.
    pub min_probability: f64,
}

impl EntrySample {
    fn push(&mut self, location: &Arc<DirLocation>, name: &[u8], entry: SelectedEntry) {
        let has_room = |batch: &FetchBatch| {
            Arc::ptr_eq(&batch.location, location) && batch.entries.len() < MAX_FETCH_BATCH_LEN
        };
        if !self.batches.last().is_some_and(has_room) {
            let location = location.clone();
            self.batches.push(FetchBatch {
                location,
                names: NameList::default(),
                entries: Vec::new(),
            });
        }
        if let Some(batch) = self.batches.last_mut() {
            batch.names.push(name);
            batch.entries.push(entry);
        }
    }
}

/// All the entries that have been listed but not fetched.
pub struct UnfetchedEntries {
    strata: Vec<Stratum>,
    model: ScoreModel,
    /// Whether the query looks for the highest-scoring rows, rather than for a total.
    seeks_top_rows: bool,
    pub count: u64,
    pub memory_bytes: usize,
}

impl UnfetchedEntries {
    pub fn new(importance: &RowImportanceScorer) -> Self {
        Self {
            strata: Vec::new(),
            model: ScoreModel::new(importance.min_significant_score),
            seeks_top_rows: importance.seeks_top_rows,
            count: 0,
            memory_bytes: 0,
        }
    }

    /// Adds a stratum for each file type that was listed in one batch of a directory.
    pub fn add(
        &mut self,
        names_by_type: NamesByFileType,
        location: &Arc<DirLocation>,
        dir_inclusion: SampleInclusion,
        dir_index: u32,
        read_dirs: &VisitedDirTree,
    ) {
        for (label, (kind, mut names)) in names_by_type.0 {
            names.bytes.shrink_to_fit();
            names.offsets.shrink_to_fit();
            self.count += names.len() as u64;
            self.memory_bytes +=
                names.bytes.len() + size_of_val(&names.offsets[..]) + STRATUM_OVERHEAD_BYTES;
            self.model.add_stratum(&label, dir_index, read_dirs);
            let location = location.clone();
            self.strata.push(Stratum { location, dir_index, kind, names, dir_inclusion });
        }
    }

    /// Records the score of a fetched entry, which steers the selection in later rounds.
    pub fn record_fetched_score(
        &mut self,
        stratum: usize,
        score: f64,
        read_dirs: &mut VisitedDirTree,
    ) {
        self.model.observe(stratum, score);
        read_dirs.add_score(self.strata[stratum].dir_index, score);
    }

    /// Removes and returns at most `sample_size` entries, each selected with a probability that is
    /// proportional to its predicted score.
    pub fn take_sample_to_fetch(
        &mut self,
        sample_size: u64,
        imprecise_rows: &ImpreciseRows,
        rng: &mut SampleRng,
    ) -> EntrySample {
        let probabilities = self.selection_probabilities(sample_size, imprecise_rows);
        let mut sampler = SystematicSampler::new(rng);
        let mut sample = EntrySample { batches: Vec::new(), min_probability: 1.0 };
        let mut room = sample_size as usize;
        for (index, (stratum, probability)) in self.strata.iter_mut().zip(probabilities).enumerate()
        {
            let dir_inclusion =
                std::mem::replace(&mut stratum.dir_inclusion, SampleInclusion::CERTAIN);
            let Stratum { location, kind, names, .. } = stratum;
            let stratum_len = names.len();
            if stratum_len == 0 {
                continue;
            }
            sample.min_probability =
                sample.min_probability.min(dir_inclusion.probability * probability);
            let hit_count = if probability < 1.0 {
                sampler.advance_and_count_hits(probability * stratum_len as f64)
            } else {
                stratum_len
            };
            let selected_count = hit_count.min(stratum_len).min(room);
            let first_selected = stratum_len - selected_count;
            names.move_sample_to_end(first_selected, rng);
            for &offset in &names.offsets[first_selected..] {
                let inclusion =
                    sampler.inclusion_for_selected_unit(dir_inclusion, probability, UnitKind::File);
                let entry = SelectedEntry { stratum: index, kind: *kind, inclusion };
                sample.push(location, names.name_at(offset), entry);
            }
            names.offsets.truncate(first_selected);
            room -= selected_count;
            self.count -= selected_count as u64;
        }
        sample
    }

    /// Returns, for each stratum, the probability with which to select each of its entries, such
    /// that about `sample_size` entries are selected in all.
    fn selection_probabilities(
        &self,
        sample_size: u64,
        imprecise_rows: &ImpreciseRows,
    ) -> Vec<f64> {
        if sample_size >= self.count {
            return vec![1.0; self.strata.len()];
        }
        let lens: Vec<f64> = self.strata.iter().map(|stratum| stratum.names.len() as f64).collect();
        let weights = self.per_entry_weight_by_stratum(&lens, imprecise_rows);
        let scale = weight_to_probability_factor(&weights, &lens, sample_size as f64);
        weights.into_iter().map(|weight| (weight * scale).min(1.0)).collect()
    }

    /// Returns, for each stratum, the sampling weight of each of its entries. `lens` holds the
    /// number of entries in each stratum.
    fn per_entry_weight_by_stratum(
        &self,
        lens: &[f64],
        imprecise_rows: &ImpreciseRows,
    ) -> Vec<f64> {
        let mut weights = self.model.predict_rms_scores();
        for (weight, stratum) in weights.iter_mut().zip(&self.strata) {
            // Archives, images and programs tend to lie near the top, and small files deep down.
            *weight /= 1.0 + f64::from(stratum.location.depth);
            if self.seeks_top_rows {
                *weight = weight.powi(2);
            }
        }

        let stratum_weights = weights.iter().zip(lens).map(|(weight, len)| weight * len);
        let locations = self.strata.iter().map(|stratum| &*stratum.location);
        if let Some(factors) = imprecise_rows.weight_factors(locations.zip(stratum_weights)) {
            for (weight, factor) in weights.iter_mut().zip(factors) {
                *weight *= factor;
            }
        }

        let min_relative_weight = if self.seeks_top_rows {
            MIN_RELATIVE_WEIGHT_FOR_TOP_LIST
        } else {
            MIN_RELATIVE_WEIGHT
        };
        let min_weight = min_relative_weight * total_weight(&weights, lens) / self.count as f64;
        for (weight, stratum) in weights.iter_mut().zip(&self.strata) {
            // An entry of an unlikely directory stands for many others, so it weighs more.
            *weight = (*weight + min_weight) / stratum.dir_inclusion.probability;
        }
        weights
    }
}

/// Returns the total weight of all entries, given each stratum's weight per entry and its length.
fn total_weight(weights: &[f64], lens: &[f64]) -> f64 {
    weights.iter().zip(lens).map(|(weight, len)| weight * len).sum()
}

/// Returns the factor that turns weights into probabilities which add up to `sample_size`. No
/// probability can exceed 1, so the factor is raised until the others make up for the capped ones.
fn weight_to_probability_factor(weights: &[f64], lens: &[f64], sample_size: f64) -> f64 {
    let mut scale = sample_size / total_weight(weights, lens);
    for _ in 0..8 {
        let mut capped_count = 0.0;
        let mut uncapped_weight = 0.0;
        for (weight, len) in weights.iter().zip(lens) {
            if weight * scale >= 1.0 {
                capped_count += len;
            } else {
                uncapped_weight += weight * len;
            }
        }
        let raised = (sample_size - capped_count) / uncapped_weight;
        if !(raised.is_finite() && raised > scale) {
            break;
        }
        let has_converged = raised < scale * 1.01;
        scale = raised;
        if has_converged {
            break;
        }
    }
    scale
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_type_is_the_last_extension_that_is_not_a_number() {
        for (name, expected) in
            [("a.tar.gz", "gz"), ("libc.so.6.1", "so"), (".profile", ""), ("log.1", "."), ("a", "")]
        {
            assert_eq!(file_type_label(name.as_bytes()), expected.as_bytes(), "{name}");
        }
    }
}
