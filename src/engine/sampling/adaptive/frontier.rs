//! The directories that have been seen and not read, and which of them to read next.

use std::sync::Arc;

use foldhash::HashMap;

use super::rng::{Comb, Dice, Luck, Unit};
use super::rows::Focus;
use super::schedule::Step;
use crate::engine::walk::DirLocation;
use crate::query::InodeAttributes;

// These were fitted together, for the least error in counts and sums over seven trees of source code,
// packages and system files. None of them can bias an estimate.

/// A directory whose chance is above this is read for certain.
const NEARLY_CERTAIN: f64 = 0.75;
/// The entries that a subdirectory is taken to add, and that a directory of one block holds.
const PER_SUBDIR: f64 = 70.0;
const PER_BLOCK: f32 = 12.0;
/// Hints cannot tell what lies two levels down, so this part of a round goes by the tree's shape.
const BY_SHAPE: f64 = 0.2;
/// How far descents may multiply on their way down, where a directory turns out to hide more.
const BRANCHING: f64 = 1.2;
/// An area is judged by itself and not by its parent once about this many entries have been read.
const LEAN: f64 = 250.0;

/// What a directory's own size and link count say of it, in entries.
#[derive(Clone, Copy)]
pub struct Hint {
    own: f32,
    /// What its own entries count for in its chance.
    appeal: f32,
    subdirs: f32,
}

impl Hint {
    pub const NONE: Self = Self { own: PER_BLOCK, appeal: PER_BLOCK, subdirs: 1.0 };

    pub fn of(dir: &InodeAttributes, is_against_clock: bool) -> Self {
        // Some file systems give every directory a whole block, and some give it one link.
        let own = if dir.size == 4096 { PER_BLOCK } else { (dir.size as f32 / 32.0).max(2.0) };
        let subdirs = dir.links.checked_sub(2).map_or(Self::NONE.subdirs, |count| count as f32);
        // A large directory counts as one against a limit on directories, but takes longer to read.
        let appeal = if is_against_clock { own.min((own * 4.0 * PER_BLOCK).sqrt()) } else { own };
        Self { own, appeal, subdirs }
    }

    /// How much may lie at and beneath the directory.
    fn bulk(self) -> f64 {
        f64::from(self.appeal) + PER_SUBDIR * f64::from(self.subdirs)
    }

    /// What its chance is multiplied by. Small leaves reveal nothing more, so they can wait for the
    /// last rounds, which count most.
    fn urgency(self, ripeness: f64) -> f64 {
        if self.subdirs == 0.0 && self.own < 100.0 { ripeness } else { 1.0 }
    }
}

/// An unread directory.
#[derive(Clone)]
pub struct Lead {
    pub place: Arc<DirLocation>,
    /// Random, and the same on every run with one seed.
    pub id: u64,
    pub parent_id: u64,
    pub hint: Hint,
    /// Its part of the tree, if each directory above it were split by its children's hints.
    pub share: f32,
    /// Whether its own row and its file system were dealt with when its parent was read.
    pub is_vetted: bool,
}

/// A lead that is being followed.
#[derive(Clone)]
pub struct Ticket {
    pub lead: Lead,
    pub luck: Luck,
    /// How many of the round's descents are expected to pass through it. If infinite, everything
    /// beneath it is read.
    pub descents: f64,
    /// The descents that the round gives to a unit of bulk in these parts.
    pub rate: f64,
}

impl Ticket {
    pub fn whole(lead: Lead) -> Self {
        Self { lead, luck: Luck::CERTAIN, descents: f64::INFINITY, rate: f64::INFINITY }
    }

    /// For a subdirectory of one that is read whole.
    pub fn passed_to(&self, place: Arc<DirLocation>) -> Self {
        Self { lead: Lead { place, is_vetted: false, ..self.lead }, ..*self }
    }

    /// Gives a lead its chance, which is that of at least one of `descents` coming its way.
    fn draw(
        lead: Lead,
        [descents, rate]: [f64; 2],
        above: Luck,
        comb: &mut Comb,
    ) -> Result<Self, Lead> {
        let chance = descents / above.chance;
        let chance = if chance > NEARLY_CERTAIN { 1.0 } else { chance };
        if chance < 1.0 && comb.teeth(chance) == 0 {
            return Err(lead);
        }
        let luck = comb.pick(above, chance, Unit::Directory);
        Ok(Self { lead, luck, descents: descents.max(luck.chance), rate })
    }

    /// Shares `part` of the descents among subdirectories, by their hints. Those that are not drawn
    /// come back as leads.
    pub fn descend(
        &self,
        leads: Vec<Lead>,
        part: f64,
        ripeness: f64,
        mut comb: Comb,
    ) -> impl Iterator<Item = Result<Self, Lead>> {
        let total = |of: fn(f64) -> f64| leads.iter().map(|lead| of(lead.hint.bulk())).sum::<f64>();
        let (bulks, roots) = (total(|bulk| bulk), total(f64::sqrt));
        leads.into_iter().map(move |mut lead| {
            let bulk = lead.hint.bulk();
            lead.share = self.lead.share * (part * bulk.sqrt() / roots) as f32;
            let rate = self.rate.min(BRANCHING * self.descents * part / bulks);
            let descents = rate * bulk * lead.hint.urgency(ripeness);
            Self::draw(lead, [descents, self.rate], self.luck, &mut comb)
        })
    }
}

/// The directories that have been read. A parent comes before its children.
#[derive(Default)]
pub struct Areas {
    by_id: HashMap<u64, u32>,
    pub list: Vec<Area>,
}

pub struct Area {
    pub parent: Option<u32>,
    /// The entries that its hint promised, and the interest of the rows found in it.
    promised: f64,
    interest: f64,
}

impl Areas {
    /// Returns the position of the directory, which may have been read in several stretches.
    pub fn add(&mut self, lead: &Lead, interest: f64) -> u32 {
        let parent = self.by_id.get(&lead.parent_id).copied();
        let position = *self.by_id.entry(lead.id).or_insert_with(|| {
            self.list.push(Area { parent, promised: lead.hint.own.into(), interest: 0.0 });
            self.list.len() as u32 - 1
        });
        self.credit(position, interest);
        position
    }

    pub fn credit(&mut self, position: u32, interest: f64) {
        self.list[position as usize].interest += interest;
    }

    /// For each, the interest per promised entry beneath it, against that of the whole tree. Where
    /// little has been read, it leans on the parent's.
    fn richness(&self) -> Vec<f64> {
        let mut totals: Vec<[f64; 2]> =
            self.list.iter().map(|area| [area.interest, area.promised]).collect();
        let mut all = [0.0; 2];
        for (position, area) in self.list.iter().enumerate().rev() {
            let [interest, promised] = totals[position];
            let above = area.parent.map_or(&mut all, |parent| &mut totals[parent as usize]);
            *above = [above[0] + interest, above[1] + promised];
        }
        let mut richness = Vec::with_capacity(totals.len());
        for (area, [interest, promised]) in self.list.iter().zip(totals) {
            let above = area.parent.map_or(1.0, |parent| richness[parent as usize]);
            let own = if all[0] > 0.0 { interest * all[1] / all[0] } else { promised };
            richness.push((own + LEAN * above) / (promised + LEAN));
        }
        richness
    }
}

#[derive(Default)]
pub struct Frontier {
    pub leads: Vec<Lead>,
}

impl Frontier {
    pub fn bulk(&self) -> f64 {
        self.leads.iter().map(|lead| lead.hint.bulk()).sum()
    }

    /// Shares a round's descents among the leads, and takes out those that are drawn.
    pub fn draw(
        &mut self,
        Step { size: descents, ripeness, .. }: Step,
        areas: &Areas,
        focus: &Focus,
        dice: &mut Dice,
    ) -> Vec<Ticket> {
        if self.leads.is_empty() {
            return Vec::new();
        }
        let richness = areas.richness();
        let mut last = (0, 1.0);
        let mut promise = |lead: &Lead| {
            if last.0 != lead.parent_id {
                let area = areas.by_id.get(&lead.parent_id);
                let richness = area.map_or(1.0, |&area| richness[area as usize]);
                last = (lead.parent_id, (0.2 + richness).powf(1.2));
            }
            [last.1 * lead.hint.bulk(), lead.share.into()]
                .map(|promise| promise * lead.hint.urgency(ripeness))
        };
        let mut promises: Vec<[f64; 2]> = self.leads.iter().map(&mut promise).collect();
        let units = self.leads.iter().zip(&promises).map(|(lead, [bulk, _])| (&*lead.place, *bulk));
        for (factor, [bulk, _]) in focus.factors(units).into_iter().flatten().zip(&mut promises) {
            *bulk *= factor;
        }
        let [bulks, shares] = [0, 1].map(|at| promises.iter().map(|both| both[at]).sum::<f64>());
        let (mut comb, mut tickets) = (Comb::new(dice), Vec::new());
        for (lead, [bulk, share]) in std::mem::take(&mut self.leads).into_iter().zip(promises) {
            let part =
                (1.0 - BY_SHAPE) * bulk / bulks + BY_SHAPE * share / shares.max(f64::MIN_POSITIVE);
            // Where a query starts is always read.
            let least = if lead.place.parent().is_none() { 1.0 } else { 0.0 };
            let given = (descents * part).max(least);
            let rate = given / lead.hint.bulk();
            match Ticket::draw(lead, [given, rate], Luck::CERTAIN, &mut comb) {
                Ok(ticket) => tickets.push(ticket),
                Err(lead) => self.leads.push(lead),
            }
        }
        tickets
    }
}
