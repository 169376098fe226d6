//! A table with a prime number of slots, some of which are assigned to an *owner*: a node or a
//! disk. Each block visits the slots in its own pseudo-random order, and goes to the first owner
//! that it meets.
//!
//! An owner that grows takes empty slots, which only makes some blocks stop earlier than before. So
//! blocks move to that owner, and never between two others.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

/// The hash of a record's key or a block's id, from which all its placement follows. The paper on
/// the BroadScale placement algorithm calls it the signature X.
#[derive(Clone, Copy)]
pub struct PlacementHash(u128);

impl PlacementHash {
    pub fn of(name: &[u8]) -> Self {
        Self(xxh3_128(name))
    }

    /// Derives a uniform number from 0 up to 1. The numbers for different salts are independent.
    pub fn uniform_fraction(self, salt: u64) -> f64 {
        let random_53_bits = xxh3_64_with_seed(&self.0.to_le_bytes(), salt) >> 11;
        random_53_bits as f64 / (1_u64 << 53) as f64
    }
}

/// One bit for each slot of a table, which is set if the slot has an owner.
#[derive(Clone)]
struct SlotBitmap {
    words: Vec<u64>,
}

impl SlotBitmap {
    fn new(table_size: u32) -> Self {
        Self { words: vec![0; table_size.div_ceil(64) as usize] }
    }

    fn contains(&self, slot: u32) -> bool {
        self.words[slot as usize / 64] >> (slot % 64) & 1 == 1
    }

    fn insert(&mut self, slot: u32) {
        self.words[slot as usize / 64] |= 1 << (slot % 64);
    }

    fn remove(&mut self, slot: u32) {
        self.words[slot as usize / 64] &= !(1 << (slot % 64));
    }
}

/// The slots of one owner.
#[derive(Clone, Default)]
struct OwnedSlots {
    /// How many slots the owner's weight earns. If this has a fraction, the last slot stops only
    /// that fraction of the blocks that meet it.
    fractional_count: f64,
    /// The slots, in the order in which they were taken.
    slots: Vec<u32>,
}

/// Which slots each owner has, in a form that is easy to change. [`SlotTable`] is the form for
/// lookups.
#[derive(Clone)]
pub struct SlotAssignments {
    table_size: u32,
    taken_slots: SlotBitmap,
    by_owner: BTreeMap<u64, OwnedSlots>,
}

impl SlotAssignments {
    /// Creates an empty table. Its size must be a prime, so that every probe sequence visits all
    /// slots.
    pub fn new(table_size: u32) -> Self {
        Self { table_size, taken_slots: SlotBitmap::new(table_size), by_owner: BTreeMap::new() }
    }

    /// Returns how many slots an owner has, which need not be a whole number.
    pub fn slot_count(&self, owner: u64) -> f64 {
        self.by_owner.get(&owner).map_or(0.0, |owned| owned.fractional_count)
    }

    fn taken_slot_count(&self) -> f64 {
        self.by_owner.values().map(|owned| owned.fractional_count.ceil()).sum()
    }

    /// Changes how many slots an owner has. It takes pseudo-random empty slots, as far as there are
    /// any, or gives up those that it took last.
    pub fn set_owner_slot_count(&mut self, owner: u64, count: f64) {
        self.resize_owner_reusing_freed_slots(owner, count, &mut Vec::new());
    }

    /// Works like [`Self::set_owner_slot_count`], but first takes slots from `freed`, and adds those that it
    /// gives up to `freed`. Blocks then move straight from an owner that shrinks to one that grows.
    pub fn resize_owner_reusing_freed_slots(
        &mut self,
        owner: u64,
        mut count: f64,
        freed: &mut Vec<u32>,
    ) {
        let OwnedSlots { fractional_count: old_count, mut slots } =
            self.by_owner.remove(&owner).unwrap_or_default();
        if count > old_count {
            count = count.min(f64::from(self.table_size) - self.taken_slot_count());
        }
        let needed = count.ceil() as usize;
        for slot in slots.drain(needed.min(slots.len())..) {
            self.taken_slots.remove(slot);
            freed.push(slot);
        }
        while slots.len() < needed {
            let slot = match freed.pop() {
                Some(slot) if !self.taken_slots.contains(slot) => slot,
                _ => self.find_empty_slot(owner, slots.len() as u64),
            };
            self.taken_slots.insert(slot);
            slots.push(slot);
        }
        if count > 0.0 {
            self.by_owner.insert(owner, OwnedSlots { fractional_count: count, slots });
        }
    }

    /// Returns the first empty slot in a sequence that depends only on the owner, and on how many
    /// slots it already has.
    fn find_empty_slot(&self, owner: u64, owned_count: u64) -> u32 {
        let hashes =
            (owned_count << 32..).map(|seed| xxh3_64_with_seed(&seed.to_le_bytes(), owner));
        let mut candidates = hashes.map(|hash| (hash % u64::from(self.table_size)) as u32);
        candidates.find(|&slot| !self.taken_slots.contains(slot)).expect("some slot is empty")
    }
}

/// A slot that has an owner.
#[derive(Clone, Copy)]
struct TakenSlot {
    /// The position of the owner in the caller's list of nodes or disks.
    owner_position: u32,
    /// The share of the blocks that stop at this slot when they meet it. It is 1 for a whole slot.
    stop_probability: f32,
}

/// The assignment of slots to owners, in a compact form for fast lookups.
#[derive(Clone)]
pub struct SlotTable {
    table_size: u32,
    taken_bitmap: SlotBitmap,
    /// For each word of `taken`, the number of taken slots in the words before it.
    taken_count_before_word: Vec<u32>,
    /// The taken slots, in the order of their numbers.
    taken_slots: Vec<TakenSlot>,
}

impl SlotTable {
    /// Builds a table with the slots of only the given owners. Each is a pair of the position that
    /// lookups report, and the owner's id in `assignments`.
    pub fn new(assignments: &SlotAssignments, owners: impl Iterator<Item = (u32, u64)>) -> Self {
        let mut taken = SlotBitmap::new(assignments.table_size);
        let mut numbered_slots = Vec::new();
        for (owner_position, owner) in owners {
            let Some(owned) = assignments.by_owner.get(&owner) else { continue };
            for (earlier_slots, &number) in owned.slots.iter().enumerate() {
                let stop_share = (owned.fractional_count - earlier_slots as f64).min(1.0) as f32;
                taken.insert(number);
                numbered_slots
                    .push((number, TakenSlot { owner_position, stop_probability: stop_share }));
            }
        }
        numbered_slots.sort_unstable_by_key(|&(number, _)| number);
        let slots = numbered_slots.into_iter().map(|(_, slot)| slot).collect();

        let mut ranks = Vec::with_capacity(taken.words.len());
        let mut taken_so_far = 0;
        for word in &taken.words {
            ranks.push(taken_so_far);
            taken_so_far += word.count_ones();
        }
        Self {
            table_size: assignments.table_size,
            taken_bitmap: taken,
            taken_count_before_word: ranks,
            taken_slots: slots,
        }
    }

    /// Calls `visit` with the position of each owner that a block meets, until `visit` returns true
    /// or every slot has been probed. Returns whether `visit` ended the search.
    pub fn probe_owners_until(
        &self,
        hash: PlacementHash,
        mut visit: impl FnMut(u32) -> bool,
    ) -> bool {
        let reduce =
            |random: u64, range: u32| ((u128::from(random) * u128::from(range)) >> 64) as u32;
        let mut number = reduce(hash.0 as u64, self.table_size);
        let step = 1 + reduce((hash.0 >> 64) as u64, self.table_size - 1);
        for _ in 0..self.table_size {
            if self.taken_bitmap.contains(number) {
                let TakenSlot { owner_position, stop_probability: stop_share } =
                    self.taken_slot(number);
                let stops_here = stop_share == 1.0
                    || hash.uniform_fraction(number.into()) < f64::from(stop_share);
                if stops_here && visit(owner_position) {
                    return true;
                }
            }
            // This adds the step modulo the table's size, without a division or a branch.
            number += step;
            number = number.min(number.wrapping_sub(self.table_size));
        }
        false
    }

    fn taken_slot(&self, number: u32) -> TakenSlot {
        let word = number as usize / 64;
        let earlier_in_word = self.taken_bitmap.words[word] & ((1 << (number % 64)) - 1);
        self.taken_slots
            [(self.taken_count_before_word[word] + earlier_in_word.count_ones()) as usize]
    }
}
