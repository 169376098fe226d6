//! Turns the entries that one thread selects into its share of the answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::expr::{Subject, binary};
use super::rows::pack;
use super::{
    Entry, Function, Grouping, Groups, HardLinks, Keys, Kind, Op, Partial, Plan, Rows, Tally,
    Total, Value,
};
use crate::base::path;

/// How a file with several names is charged, in a sum that counts each file once.
#[derive(Clone, Copy, PartialEq)]
pub enum Charge {
    /// All to one name, which takes knowing them all.
    Once,
    /// An equal part to each name, since a sample cannot know which it will meet.
    InParts,
}

/// The bytes by which a collector grows before it tells the others.
const STEP: usize = 64 << 10;

/// Shared by all the threads of a query that may come to see everything.
#[derive(Default)]
pub struct Commons {
    links: Mutex<HardLinks>,
    /// The sum of the most that each collector has held.
    bytes: AtomicUsize,
}

impl Commons {
    /// Once this holds, entries are dropped, and the query must fail.
    pub fn is_overfull(&self) -> bool {
        self.bytes.load(Relaxed) > Partial::MAX_FOOTPRINT
    }
}

pub struct Collector {
    plan: Arc<Plan>,
    commons: Option<Arc<Commons>>,
    /// Its share of their bytes.
    told: usize,
    partial: Partial,
    /// What files with several names come to, by each way of charging them.
    once: Groups,
    in_parts: Groups,
    /// Rows of a plan that streams, until they are passed on.
    pub rows: Rows,
    key: Vec<u8>,
    /// The directory and depth of the last entry and its group, if its siblings share that.
    siblings: (Vec<u8>, Option<(u32, usize)>),
}

impl Collector {
    pub fn new(plan: Arc<Plan>, commons: Option<Arc<Commons>>) -> Self {
        Self {
            partial: Partial::new(&plan),
            once: Groups::new(plan.aggregates()),
            in_parts: Groups::new(plan.aggregates()),
            plan,
            commons,
            told: 0,
            rows: Rows::default(),
            key: Vec::new(),
            siblings: Default::default(),
        }
    }

    pub fn add(&mut self, entry: &Entry<'_>) {
        if let Some(commons) = &self.commons {
            let held = self.footprint() + self.rows.byte_len();
            if held > self.told + STEP {
                commons.bytes.fetch_add(held - std::mem::replace(&mut self.told, held), Relaxed);
            }
            if commons.is_overfull() {
                return;
            }
        }
        if let Some(position) = self.find_group(entry) {
            return self.add_to(position, entry, |_, _| {});
        }
        let (plan, subject) = (&*self.plan, Subject::Entry(entry));
        let (cells, ranking) =
            (plan.ranked_cells().map(|expr| expr.eval(subject)), &mut self.partial.ranking);
        match plan.order.first() {
            None => self.rows.push(cells),
            Some(first) if ranking.has_room_for(&first.expr.eval(subject), plan) => {
                ranking.push(cells.map(Value::into_owned).collect(), plan);
            }
            Some(_) => {}
        }
    }

    /// The position of the entry's group, if the plan has groups.
    pub fn find_group(&mut self, entry: &Entry<'_>) -> Option<usize> {
        let keys = &self.plan.grouping.as_ref()?.keys;
        let goes_by_directory = matches!(keys, Keys::Directories { .. }) && entry.kind != Kind::Dir;
        let (dir, known) = &mut self.siblings;
        match *known {
            Some((depth, position))
                if goes_by_directory && depth == entry.depth && dir == entry.dir() =>
            {
                return Some(position);
            }
            _ => self.key.clear(),
        }
        pack_key(keys, entry, &mut self.key);
        let position = self.partial.groups.position(&self.key);
        *known = (goes_by_directory && entry.depth > 0).then(|| {
            entry.dir().clone_into(dir);
            (entry.depth, position)
        });
        Some(position)
    }

    /// Adds the entry to the group that was just found for it, and shows each aggregate's value.
    pub fn add_to(
        &mut self,
        position: usize,
        entry: &Entry<'_>,
        mut show: impl FnMut(usize, &Value<'_>),
    ) {
        let has_other_names = entry.kind != Kind::Dir && entry.attributes.links > 1;
        let tallies = self.partial.groups.tallies_mut(position);
        for (index, (aggregate, tally)) in self.plan.aggregates().iter().zip(tallies).enumerate() {
            let value = aggregate.argument.eval(Subject::Entry(entry));
            if aggregate.function != Function::SumOnce || !has_other_names {
                show(index, &value);
                tally.add(value);
                continue;
            }
            if let (Some(commons), &Value::Int(amount)) = (&self.commons, &value) {
                commons.links.lock().meet(
                    entry.attributes,
                    &self.key,
                    amount as u64,
                    &mut self.once,
                    index,
                );
            }
            let part = binary(Op::Divide, &value, &entry.attributes.links.into());
            show(index, &part);
            let position = self.in_parts.position(&self.key);
            self.in_parts.tallies_mut(position)[index].add(part);
        }
    }

    /// Adds sums and counts that are known already, one for each aggregate, to the entry's group.
    pub fn add_totals(&mut self, entry: &Entry<'_>, totals: impl IntoIterator<Item = (i128, u64)>) {
        let Some(position) = self.find_group(entry) else { return };
        for (tally, (whole, count)) in
            self.partial.groups.tallies_mut(position).iter_mut().zip(totals)
        {
            tally.merge(&Tally::Total(Total { whole, fraction: 0, count }));
        }
    }

    /// How many values each streamed row has.
    pub fn outputs(&self) -> usize {
        self.plan.outputs.len()
    }

    /// The key of the group that was just found.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// How many aggregates each group has.
    pub fn width(&self) -> usize {
        self.plan.aggregates().len()
    }

    pub fn argument<'a>(&'a self, aggregate: usize, entry: &'a Entry<'a>) -> Value<'a> {
        self.plan.aggregates()[aggregate].argument.eval(Subject::Entry(entry))
    }

    /// A copy of what has been collected, as part of a sample.
    pub fn so_far(&self) -> Partial {
        self.complete(self.partial.clone(), &self.in_parts)
    }

    pub fn footprint(&self) -> usize {
        self.partial.footprint()
    }

    /// Hands over what has been collected, and starts afresh.
    pub fn take(&mut self, charge: Charge) -> Partial {
        if let (Some(commons), Some(aggregate)) = (&self.commons, self.plan.charged_once()) {
            std::mem::take(&mut *commons.links.lock()).settle(&mut self.once, aggregate);
        }
        let fresh = Self { told: self.told, ..Self::new(self.plan.clone(), self.commons.clone()) };
        let Self { partial, once, in_parts, rows, .. } = std::mem::replace(self, fresh);
        self.rows = rows;
        self.complete(partial, if charge == Charge::Once { &once } else { &in_parts })
    }

    fn complete(&self, mut partial: Partial, linked: &Groups) -> Partial {
        partial.groups.merge(linked);
        if let Some(Grouping { keys: Keys::Directories { .. }, .. }) = self.plan.grouping {
            partial.groups = partial.groups.rolled_up();
        }
        partial
    }
}

fn pack_key(keys: &Keys, entry: &Entry<'_>, into: &mut Vec<u8>) {
    match keys {
        Keys::Values(keys) => {
            keys.iter().for_each(|key| pack(&key.eval(Subject::Entry(entry)), into))
        }
        Keys::Directories { depth } => {
            // A file has a row of its own only if it is where the query started.
            let deepest =
                if entry.kind == Kind::Dir { entry.depth } else { entry.depth.saturating_sub(1) };
            directory_key(entry.path, entry.depth, deepest.min(*depth), into);
        }
    }
}

/// The key of the directory at `depth` that is or holds the entry at `path`.
pub fn directory_key(path: &[u8], own_depth: u32, depth: u32, into: &mut Vec<u8>) {
    pack(&Value::borrowed(path::ancestor(path, own_depth - depth)), into);
    pack(&depth.into(), into);
}
