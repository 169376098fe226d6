//! The entries that have been listed and whose attributes wait, and which of them to fetch next.

use std::ffi::CStr;
use std::sync::Arc;

use indexmap::IndexMap;
use rand::RngExt;

use super::frontier::Areas;
use super::model::Model;
use super::rng::{Comb, Dice, Luck, Unit};
use super::rows::Focus;
use crate::engine::sampling::interest::Interest;
use crate::engine::walk::DirLocation;
use crate::query::EntryKind;

/// Whatever the model thinks, every entry keeps this part of the mean chance.
const FLOOR: f64 = 0.1;
/// The most entries in one errand, so that threads share a large directory.
const ERRAND: usize = 512;

/// Names, each with its closing NUL.
#[derive(Default)]
pub struct Names {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl Names {
    fn push(&mut self, name: &[u8]) {
        self.offsets.push(self.bytes.len() as u32);
        self.bytes.extend_from_slice(name);
        self.bytes.push(0);
    }

    fn at(&self, offset: u32) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes[offset as usize..]).unwrap_or_default()
    }
}

/// The entries of one stretch of a directory, by kind and type.
#[derive(Default)]
pub struct Sorted(IndexMap<Box<[u8]>, (EntryKind, Names), foldhash::fast::RandomState>);

impl Sorted {
    pub fn push(&mut self, name: &[u8], kind: EntryKind) {
        let label = if kind == EntryKind::File { label(name) } else { &[b'/', kind as u8] };
        let position = match self.0.last() {
            Some((last, _)) if **last == *label => self.0.len() - 1,
            _ => self
                .0
                .get_index_of(label)
                .unwrap_or_else(|| self.0.insert_full(label.into(), (kind, Names::default())).0),
        };
        self.0[position].1.push(name);
    }
}

/// The extension, looking past numbers, so that `libc.so.6` goes with `libm.so`.
fn label(name: &[u8]) -> &[u8] {
    let parts = name.get(1..).unwrap_or_default();
    let Some(first_dot) = memchr::memchr(b'.', parts) else { return b"" };
    let mut parts = parts[first_dot + 1..].rsplit(|&byte| byte == b'.');
    parts.find(|part| !part.iter().all(u8::is_ascii_digit)).unwrap_or(b".")
}

/// The waiting entries of one type in one directory.
struct Stratum {
    place: Arc<DirLocation>,
    area: u32,
    kind: EntryKind,
    names: Names,
    /// That of its directory in the round when it was listed, and afterwards certain.
    luck: Luck,
}

/// Entries of one directory to fetch.
pub struct Errand {
    pub place: Arc<DirLocation>,
    names: Names,
    picks: Vec<Pick>,
}

#[derive(Clone, Copy)]
pub struct Pick {
    pub stratum: usize,
    pub kind: EntryKind,
    pub luck: Luck,
}

impl Errand {
    pub fn picks(&self) -> impl Iterator<Item = (&CStr, Pick)> {
        let names = self.names.offsets.iter().map(|&offset| self.names.at(offset));
        names.zip(self.picks.iter().copied())
    }
}

pub struct Pool {
    strata: Vec<Stratum>,
    model: Model,
    is_extreme: bool,
    pub len: u64,
    pub footprint: usize,
}

impl Pool {
    pub fn new(interest: &Interest) -> Self {
        let (model, is_extreme) = (Model::new(interest.grain), interest.is_extreme);
        Self { strata: Vec::new(), model, is_extreme, len: 0, footprint: 0 }
    }

    pub fn add(
        &mut self,
        sorted: Sorted,
        place: &Arc<DirLocation>,
        luck: Luck,
        area: u32,
        areas: &Areas,
    ) {
        for (label, (kind, mut names)) in sorted.0 {
            names.bytes.shrink_to_fit();
            names.offsets.shrink_to_fit();
            self.len += names.offsets.len() as u64;
            self.footprint += names.bytes.len() + 4 * names.offsets.len() + 256;
            self.model.add(&label, area, areas);
            self.strata.push(Stratum { place: place.clone(), area, kind, names, luck });
        }
    }

    pub fn learn(&mut self, stratum: usize, interest: f64, areas: &mut Areas) {
        self.model.learn(stratum, interest);
        areas.credit(self.strata[stratum].area, interest);
    }

    /// Takes out at most `wanted` entries, each with a chance in proportion to its likely amount.
    /// Also returns the least chance that any had.
    pub fn draw(&mut self, wanted: u64, focus: &Focus, dice: &mut Dice) -> (Vec<Errand>, f64) {
        let chances = self.chances(wanted, focus);
        let (mut comb, mut errands, mut least) = (Comb::new(dice), Vec::<Errand>::new(), 1.0_f64);
        let mut left = wanted as usize;
        for (index, (stratum, chance)) in self.strata.iter_mut().zip(chances).enumerate() {
            let above = std::mem::replace(&mut stratum.luck, Luck::CERTAIN);
            let Stratum { place, kind, names, .. } = stratum;
            let all = names.offsets.len();
            if all == 0 {
                continue;
            }
            least = least.min(above.chance * chance);
            let count = if chance < 1.0 { comb.teeth(chance * all as f64) } else { all };
            let kept = all - count.min(all).min(left);
            for last in (kept..all).rev() {
                names.offsets.swap(last, dice.random_range(0..=last));
            }
            // Back into the order of the listing, which is that of the inodes.
            names.offsets[kept..].sort_unstable();
            for &offset in &names.offsets[kept..] {
                let has_room =
                    |last: &Errand| Arc::ptr_eq(&last.place, place) && last.picks.len() < ERRAND;
                if !errands.last().is_some_and(has_room) {
                    errands.push(Errand {
                        place: place.clone(),
                        names: Names::default(),
                        picks: vec![],
                    });
                }
                let luck = comb.pick(above, chance, Unit::File);
                if let Some(errand) = errands.last_mut() {
                    errand.names.push(names.at(offset).to_bytes());
                    errand.picks.push(Pick { stratum: index, kind: *kind, luck });
                }
            }
            left -= all - kept;
            self.len -= (all - kept) as u64;
            names.offsets.truncate(kept);
        }
        (errands, least)
    }

    fn chances(&self, wanted: u64, focus: &Focus) -> Vec<f64> {
        if wanted >= self.len {
            return vec![1.0; self.strata.len()];
        }
        let counts: Vec<f64> =
            self.strata.iter().map(|stratum| stratum.names.offsets.len() as f64).collect();
        let total = |scales: &[f64]| -> f64 {
            scales.iter().zip(&counts).map(|(scale, count)| scale * count).sum()
        };
        let mut scales = self.model.scales();
        // Archives, images and programs tend to lie near the top, and the many small files deep down.
        for (scale, stratum) in scales.iter_mut().zip(&self.strata) {
            *scale /= 1.0 + f64::from(stratum.place.depth);
        }
        if self.is_extreme {
            scales.iter_mut().for_each(|scale| *scale = scale.powi(2));
        }
        let weights = scales.iter().zip(&counts).map(|(scale, count)| scale * count);
        let units = self.strata.iter().map(|stratum| &*stratum.place).zip(weights);
        for (factor, scale) in focus.factors(units).into_iter().flatten().zip(&mut scales) {
            *scale *= factor;
        }
        // A top list has no interval to keep honest, and can afford to be greedy.
        let floor = if self.is_extreme { 0.01 } else { FLOOR } * total(&scales) / self.len as f64;
        for (scale, stratum) in scales.iter_mut().zip(&self.strata) {
            *scale = (*scale + floor) / stratum.luck.chance;
        }
        // What is certain cannot take more, so the rest is raised until the picks add up.
        let mut factor = wanted as f64 / total(&scales);
        for _ in 0..8 {
            let (mut certain, mut open) = (0.0, 0.0);
            for (scale, count) in scales.iter().zip(&counts) {
                if scale * factor >= 1.0 { certain += count } else { open += scale * count }
            }
            let raised = (wanted as f64 - certain) / open;
            if !(raised.is_finite() && raised > factor) {
                break;
            }
            let is_settled = raised < factor * 1.01;
            factor = raised;
            if is_settled {
                break;
            }
        }
        scales.into_iter().map(|scale| (scale * factor).min(1.0)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_is_the_last_extension_that_is_no_number() {
        for (name, expected) in
            [("a.tar.gz", "gz"), ("libc.so.6.1", "so"), (".profile", ""), ("log.1", "."), ("a", "")]
        {
            assert_eq!(label(name.as_bytes()), expected.as_bytes(), "{name}");
        }
    }
}
