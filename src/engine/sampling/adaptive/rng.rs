//! Randomness that depends on the seed and the place, and never on which thread got there.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub type Dice = Xoshiro256PlusPlus;

/// The dice for one part of what `key` stands for.
pub fn dice(key: u64, part: u64) -> Dice {
    Dice::seed_from_u64(key ^ part.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Systematic sampling: units lie end to end, each as long as its chance, and a comb with teeth one
/// apart picks them. Each gets exactly its chance, and neighbours share out the picks evenly.
pub struct Comb {
    to_next_tooth: f64,
    next_draw: u64,
}

impl Comb {
    pub fn new(dice: &mut Dice) -> Self {
        Self { to_next_tooth: dice.random(), next_draw: dice.random::<u64>() >> 1 }
    }

    /// How many teeth fall on the next stretch of this length.
    pub fn teeth(&mut self, length: f64) -> usize {
        self.to_next_tooth -= length;
        if self.to_next_tooth >= 0.0 {
            return 0;
        }
        let teeth = (-self.to_next_tooth).ceil();
        self.to_next_tooth += teeth;
        teeth as usize
    }

    /// The luck of a unit that this comb picked with `chance`, from within what had `above`.
    pub fn pick(&mut self, above: Luck, chance: f64, unit: Unit) -> Luck {
        if chance >= 1.0 || above.draw.is_some() {
            return Luck { chance: above.chance * chance, ..above };
        }
        self.next_draw += 1;
        Luck { chance, draw: Some(Draw { number: self.next_draw, unit }) }
    }
}

/// How something came to be read in this round.
#[derive(Clone, Copy)]
pub struct Luck {
    pub chance: f64,
    /// The first step on the way here that was left to chance, if any was.
    pub draw: Option<Draw>,
}

impl Luck {
    pub const CERTAIN: Self = Self { chance: 1.0, draw: None };
}

#[derive(Clone, Copy, PartialEq)]
pub struct Draw {
    /// Neighbours under one comb have consecutive numbers.
    pub number: u64,
    pub unit: Unit,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    /// With whatever is then drawn beneath it.
    Directory,
    File,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comb_gives_each_unit_its_chance_and_takes_as_many_as_they_add_up_to() {
        let chances = [0.1, 0.9, 0.35, 0.05, 0.6];
        let mut hits = [0_usize; 5];
        for seed in 0..10_000 {
            let mut comb = Comb::new(&mut dice(seed, 0));
            let teeth = chances.map(|chance| comb.teeth(chance));
            assert_eq!(teeth.iter().sum::<usize>(), 2);
            hits.iter_mut().zip(teeth).for_each(|(hits, teeth)| *hits += teeth);
        }
        for (hits, chance) in hits.into_iter().zip(chances) {
            assert!((hits as f64 / 10_000.0 - chance).abs() < 0.02);
        }
    }
}
