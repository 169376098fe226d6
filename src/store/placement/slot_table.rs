//! A prime number of slots, some of which carry a label, and each block's way through them.
//!
//! A new label takes an empty slot, so it only cuts some ways short. Blocks then move to it, and
//! never between two others.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

/// All that placement knows of a block: the paper's X.
#[derive(Clone, Copy)]
pub struct PlacementHash(u128);

impl PlacementHash {
    pub fn of(name: &[u8]) -> Self {
        Self(xxh3_128(name))
    }

    /// From 0 up to 1, and independent for each `salt`.
    pub fn uniform_fraction(self, salt: u64) -> f64 {
        (xxh3_64_with_seed(&self.0.to_le_bytes(), salt) >> 11) as f64 / (1_u64 << 53) as f64
    }
}

/// Which slots each owner has.
#[derive(Clone)]
pub struct SlotAssignments {
    prime: u32,
    taken: Vec<u64>,
    /// With how many it is due. The last of its slots may count only in part.
    owned: BTreeMap<u64, (f64, Vec<u32>)>,
}

fn is_set(bits: &[u64], slot: u32) -> bool {
    bits[slot as usize / 64] >> (slot % 64) & 1 == 1
}

impl SlotAssignments {
    pub fn new(prime: u32) -> Self {
        Self { prime, taken: vec![0; prime.div_ceil(64) as usize], owned: BTreeMap::new() }
    }

    pub fn slot_count(&self, owner: u64) -> f64 {
        self.owned.get(&owner).map_or(0.0, |(due, _)| *due)
    }

    pub fn taken_slot_count(&self) -> f64 {
        self.owned.values().map(|(due, _)| due.ceil()).sum()
    }

    /// Takes random empty slots, or gives up those taken last. It gets no more than are empty.
    pub fn resize(&mut self, owner: u64, due: f64) {
        self.resize_reusing(owner, due, &mut Vec::new());
    }

    /// The same, but it takes slots that others have just `freed` first, and adds its own to those.
    pub fn resize_reusing(&mut self, owner: u64, due: f64, freed: &mut Vec<u32>) {
        let (old, mut slots) = self.owned.remove(&owner).unwrap_or_default();
        let due =
            if due > old { due.min(f64::from(self.prime) - self.taken_slot_count()) } else { due };
        for slot in slots.drain((due.ceil() as usize).min(slots.len())..) {
            self.taken[slot as usize / 64] ^= 1 << (slot % 64);
            freed.push(slot);
        }
        for label in slots.len() as u64..due.ceil() as u64 {
            let tries = (label << 32..).map(|at| xxh3_64_with_seed(&at.to_le_bytes(), owner));
            let tries = tries.map(|hash| (hash % u64::from(self.prime)) as u32);
            let mut tries = freed.pop().into_iter().chain(tries);
            let slot = tries.find(|&slot| !is_set(&self.taken, slot)).expect("one is empty");
            self.taken[slot as usize / 64] ^= 1 << (slot % 64);
            slots.push(slot);
        }
        if due > 0.0 {
            self.owned.insert(owner, (due, slots));
        }
    }
}

/// The labels, laid out for lookups.
#[derive(Clone)]
pub struct SlotTable {
    prime: u32,
    taken: Vec<u64>,
    /// For each word of `taken`, how many labels come before it.
    ranks: Vec<u32>,
    /// In order of their slots: the owner's position, and the share of blocks that stop there.
    labels: Vec<(u32, f32)>,
}

impl SlotTable {
    /// It has the labels of these owners alone.
    pub fn new(all: &SlotAssignments, owners: impl Iterator<Item = (u32, u64)>) -> Self {
        let (mut labels, mut taken) = (Vec::new(), vec![0_u64; all.taken.len()]);
        for (position, owner) in owners {
            let Some((due, slots)) = all.owned.get(&owner) else { continue };
            let share = |at: usize| (due - at as f64).min(1.0) as f32;
            labels.extend(slots.iter().enumerate().map(|(at, &slot)| (slot, position, share(at))));
        }
        labels.sort_unstable_by_key(|&(slot, ..)| slot);
        labels.iter().for_each(|&(slot, ..)| taken[slot as usize / 64] |= 1 << (slot % 64));
        let ranks = taken
            .iter()
            .scan(0, |sum, word| Some(std::mem::replace(sum, *sum + word.count_ones())));
        let labels = labels.into_iter().map(|(_, position, share)| (position, share)).collect();
        Self { prime: all.prime, ranks: ranks.collect(), taken, labels }
    }

    /// Shows the owners that a block meets, until `is_enough`. Says how many slots it looked at.
    pub fn probe(&self, block: PlacementHash, mut is_enough: impl FnMut(u32) -> bool) -> u32 {
        let scale =
            |random: u64, range: u32| ((u128::from(random) * u128::from(range)) >> 64) as u32;
        let mut slot = scale(block.0 as u64, self.prime);
        let step = 1 + scale((block.0 >> 64) as u64, self.prime - 1);
        for probes in 1..=self.prime {
            if is_set(&self.taken, slot) {
                let before = self.taken[slot as usize / 64] & ((1 << (slot % 64)) - 1);
                let (owner, share) =
                    self.labels[(self.ranks[slot as usize / 64] + before.count_ones()) as usize];
                if (share == 1.0 || block.uniform_fraction(slot.into()) < f64::from(share))
                    && is_enough(owner)
                {
                    return probes;
                }
            }
            slot += step;
            slot = slot.min(slot.wrapping_sub(self.prime));
        }
        self.prime
    }
}
