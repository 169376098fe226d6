//! Turns the rounds into one estimate and interval for each aggregate of each group.
//!
//! A round's own estimate is all that earlier rounds read, plus what it read weighted by the inverse
//! of its chance. That is unbiased however the earlier rounds steered it (Des Raj, 1956), so the
//! rounds' errors are uncorrelated and any weighted mean of them has a known variance.

use indexmap::IndexMap;

use super::rng::{Luck, Unit};
use super::task_totals::{Amount, Sheet};
use crate::query::{
    GroupKeys, Groups, IntervalEstimate, KnownFromName, Plan, UnreadEstimate, is_never_negative,
    normal_quantile,
};

/// How many times the mean draw one that has not been met may be, for each [`Unit`], in a sum and in
/// a count. These keep the coverage above 90% on source trees, where one deep directory of generated
/// headers can hold a third of the bytes.
const GIANT: [Amount; 2] = [[1800.0, 350.0], [5000.0, 10.0]];

/// One aggregate of one group.
#[derive(Clone, Copy, Default)]
struct Cell {
    /// By the rounds that have ended.
    seen: Amount,
    /// This round's findings as they are, and weighted.
    found: Amount,
    weighted: Amount,
    /// Over the rounds, each times its weight, or the square of that.
    estimates: Amount,
    variance: Amount,
    covariance: f64,
    largest_draw: Amount,
    /// For each [`Unit`]: how many draws met the cell, and what they came to.
    draws: [(f64, Amount); 2],
}

impl Cell {
    fn add(&mut self, amount: Amount, luck: Luck) {
        for (side, amount) in amount.into_iter().enumerate() {
            self.found[side] += amount;
            self.weighted[side] += amount / luck.chance;
        }
    }

    fn close(&mut self, weight: f64) {
        for side in 0..2 {
            self.estimates[side] += weight * (self.seen[side] + self.weighted[side]);
            self.seen[side] += self.found[side];
        }
        (self.found, self.weighted) = Default::default();
    }
}

/// What has yet to be read, as far as a group is concerned.
#[derive(Clone, Copy)]
pub struct Outstanding<'a> {
    /// Whether an unread directory may hold rows of the group with this key.
    pub has_dirs: &'a dyn Fn(&[u8]) -> bool,
    /// Whether there may be groups that no directory read so far has shown.
    pub hides_groups: bool,
    pub has_dirs_at_all: bool,
    /// How many listed entries wait for their attributes.
    pub files: u64,
}

pub struct Ledger {
    /// Only for the positions of their keys.
    groups: Groups,
    width: usize,
    rolls_up: bool,
    cells: Vec<Cell>,
    /// For each group, how many of its entries wait for their attributes, if names tell.
    waiting: Vec<i64>,
    /// This round's weighted amounts, by cell and draw.
    draws: IndexMap<(usize, u64), (Unit, Amount), foldhash::fast::RandomState>,
    entries: Cell,
    weights: f64,
    /// The greatest weight that any draw had, times that of its round.
    longest_odds: f64,
    round_odds: f64,
}

impl Ledger {
    pub fn new(plan: &Plan) -> Self {
        let keys = plan.grouping.as_ref().map(|grouping| &grouping.keys);
        Self {
            groups: Groups::default(),
            width: plan.aggregates().len(),
            rolls_up: matches!(keys, Some(GroupKeys::Directories { .. })),
            cells: Vec::new(),
            waiting: Vec::new(),
            draws: IndexMap::default(),
            entries: Cell::default(),
            weights: 0.0,
            longest_odds: 0.0,
            round_odds: 0.0,
        }
    }

    pub fn footprint(&self) -> usize {
        self.groups.memory_bytes() + size_of_val(&self.cells[..]) + self.draws.len() * 48
    }

    pub fn enter(&mut self, sheet: &Sheet) {
        self.entries.found[0] += sheet.entries[0];
        self.entries.weighted[0] += sheet.entries[1];
        self.round_odds = self.round_odds.max(sheet.odds);
        for (line, key, amounts) in sheet.lines() {
            let rolls_up = self.rolls_up;
            let mut enter = |key: &[u8]| {
                let group = self.groups.find_or_insert(key);
                self.cells.resize(self.groups.len() * self.width, Cell::default());
                self.waiting.resize(self.groups.len(), 0);
                self.waiting[group] += line.waiting;
                for (cell, &amount) in (group * self.width..).zip(amounts) {
                    self.cells[cell].add(amount, line.luck);
                    let Some(draw) = line.luck.draw.filter(|_| amount != [0.0; 2]) else {
                        continue;
                    };
                    // A file that was likely to be drawn is little in doubt. A directory still is, for
                    // what is left to chance beneath it.
                    let doubt = if draw.unit == Unit::File { 1.0 - line.luck.chance } else { 1.0 };
                    let scale = doubt.sqrt() / line.luck.chance;
                    let (_, held) =
                        self.draws.entry((cell, draw.number)).or_insert((draw.unit, [0.0; 2]));
                    *held = [held[0] + scale * amount[0], held[1] + scale * amount[1]];
                }
            };
            if rolls_up { Groups::for_each_enclosing_dir_key(key, enter) } else { enter(key) }
        }
    }

    /// Notes that one row in a draw could have stood for the inverse of `chance` rows.
    pub fn note_odds(&mut self, chance: f64) {
        self.round_odds = self.round_odds.max(1.0 / chance);
    }

    /// The names listed so far, and how many there are thought to be in all.
    pub fn entries(&self) -> (f64, f64) {
        let listed = self.entries.seen[0] + self.entries.found[0];
        (listed, (self.entries.estimates[0] / self.weights).max(listed))
    }

    /// Ends a round. One that was cut off, or left something no chance, must have no weight.
    pub fn close(&mut self, weight: f64) {
        for (&(at, number), &(unit, [sum, count])) in self.draws.iter().filter(|_| weight > 0.0) {
            // A comb spreads its picks evenly, so only differences between neighbours are noise.
            let [next_sum, next_count] =
                self.draws.get(&(at, number + 1)).map_or([0.0; 2], |next| next.1);
            let (cell, squared) = (&mut self.cells[at], weight * weight);
            cell.variance[0] += squared * sum * (sum - next_sum);
            cell.variance[1] += squared * count * (count - next_count);
            cell.covariance +=
                squared * (sum * count - (sum * next_count + count * next_sum) / 2.0);
            cell.largest_draw[0] = cell.largest_draw[0].max(weight * sum.abs());
            cell.largest_draw[1] = cell.largest_draw[1].max(weight * count);
            let (draws, drawn) = &mut cell.draws[unit as usize];
            (*draws, *drawn) =
                (*draws + 1.0, [drawn[0] + weight * sum.abs(), drawn[1] + weight * count]);
        }
        self.draws.clear();
        self.cells.iter_mut().chain([&mut self.entries]).for_each(|cell| cell.close(weight));
        self.weights += weight;
        self.longest_odds = self.longest_odds.max(weight * std::mem::take(&mut self.round_odds));
    }

    /// Gives each of `groups`, which hold all that was fetched, its guess at the rest.
    pub fn guess(
        &self,
        groups: &mut Groups,
        plan: &Plan,
        foresight: Option<&[KnownFromName]>,
        outstanding: Outstanding<'_>,
    ) {
        let deviations = normal_quantile(plan.budget.sampling.confidence);
        let unmet = self.unmet(plan.budget.sampling.confidence, outstanding);
        let hides_groups = outstanding.hides_groups;
        self.groups.iter().for_each(|group| _ = groups.find_or_insert(group.key));
        groups.set_all_unread_estimates(std::iter::repeat(if hides_groups {
            unmet
        } else {
            UnreadEstimate::default()
        }));
        for position in 0..groups.len() {
            let key = groups.key(position);
            let (own, has_dirs) = (self.groups.find(key), (outstanding.has_dirs)(key));
            let has_files = match (foresight, own) {
                (Some(_), Some(own)) => self.waiting[own] > 0,
                _ => outstanding.files > 0,
            };
            for aggregate in 0..self.width {
                let cell = own.map(|own| self.cells[own * self.width + aggregate]);
                let cell = cell.unwrap_or_default();
                let known = foresight.map_or(KnownFromName::Nothing, |known| known[aggregate]);
                let fetched = groups.states_mut(position)[aggregate].sum_and_count();
                let side = |side: usize, fetched: f64, is_known: bool, unmet: IntervalEstimate| {
                    let listed = cell.seen[side] + cell.found[side];
                    let floor = if is_known { (listed - fetched).max(0.0) } else { 0.0 };
                    if !has_dirs && (is_known || !has_files) {
                        let mean = if has_files { listed - fetched } else { 0.0 };
                        IntervalEstimate { mean, lower_margin: 0.0, upper_margin: 0.0 }
                    } else if self.weights == 0.0 {
                        IntervalEstimate { mean: floor, ..IntervalEstimate::UNKNOWN }
                    } else {
                        self.side(
                            &cell,
                            side,
                            fetched,
                            deviations,
                            [has_dirs, has_files && !is_known],
                            unmet,
                        )
                    }
                };
                let mut sum = side(0, fetched.sum_f64(), known == KnownFromName::Value, unmet.sum);
                let count =
                    side(1, fetched.count as f64, known != KnownFromName::Nothing, unmet.count);
                if !is_never_negative(&plan.aggregates()[aggregate].argument) {
                    sum.lower_margin = sum.upper_margin;
                }
                let correlation = cell.covariance / (cell.variance[0] * cell.variance[1]).sqrt();
                let covariance = correlation * sum.mean_margin() * count.mean_margin();
                let covariance = if covariance.is_finite() { covariance } else { 0.0 };
                groups.unread_estimates_mut(position)[aggregate] =
                    UnreadEstimate { sum, count, covariance };
            }
        }
    }

    /// For rows that no draw met: the rule of three for their number, and nothing for their sum.
    fn unmet(&self, confidence: f64, outstanding: Outstanding<'_>) -> UnreadEstimate {
        let most = -((1.0 - confidence) / 2.0).ln() * self.longest_odds / self.weights;
        let most = if most > 0.0 { most.max(1.0) } else { f64::INFINITY };
        let above =
            if outstanding.has_dirs_at_all { most } else { most.min(outstanding.files as f64) };
        let count = IntervalEstimate { mean: 0.0, lower_margin: 0.0, upper_margin: above };
        UnreadEstimate { sum: IntervalEstimate::UNKNOWN, count, covariance: 0.0 }
    }

    /// A sample that missed the heavy tail also underrates its own variance. So the upper end allows
    /// for one more draw like the largest so far, as Fay and Feuer's interval (1997) does, and for
    /// one that is a [`GIANT`].
    fn side(
        &self,
        cell: &Cell,
        side: usize,
        fetched: f64,
        deviations: f64,
        is_left: [bool; 2],
        unmet: IntervalEstimate,
    ) -> IntervalEstimate {
        let estimate = cell.estimates[side] / self.weights;
        let deviation = cell.variance[side].max(0.0).sqrt() / self.weights;
        let largest = cell.largest_draw[side] / self.weights;
        let below = deviations * deviation;
        if largest == 0.0 {
            return IntervalEstimate { mean: estimate - fetched, ..unmet };
        }
        let rest = (estimate - cell.seen[side]).abs().max(deviation);
        let units = || (0..2).filter(|&unit| is_left[unit]).map(|unit| (unit, cell.draws[unit]));
        let drawn: f64 = units().map(|(_, (_, drawn))| drawn[side]).sum();
        let giant = |(unit, (draws, own)): (usize, (f64, Amount))| {
            // Files are drawn with all their names known, so a miss is allowed to double the rest at most.
            let most = if unit == Unit::File as usize { 1.0 } else { f64::INFINITY };
            let part = own[side] / drawn * (GIANT[unit][side] / draws).min(most);
            if drawn > 0.0 { rest * part } else { rest }
        };
        let giants: f64 =
            units().filter(|(_, (draws, _))| *draws > 0.0 || drawn == 0.0).map(giant).sum();
        let above = deviations * (deviation + largest + giants / 2.0);
        let draws = cell.draws[0].0 + cell.draws[1].0;
        let is_thin =
            draws < 10.0 || deviation > 0.35 * estimate.abs() || above > 5.0 * estimate.abs();
        IntervalEstimate {
            mean: estimate - fetched,
            lower_margin: below,
            upper_margin: if is_thin { f64::INFINITY } else { above },
        }
    }
}
