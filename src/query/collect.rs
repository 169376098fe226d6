//! Turns the entries that one thread selects into its share of the answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::expr::{EvalInput, eval_binary};
use super::rows::pack_value;
use super::{
    AggregateFunction, AggregateState, Entry, EntryKind, GroupKeys, Grouping, Groups,
    HardLinkTracker, Op, PackedRows, Partial, Plan, SumAndCount, Value,
};
use crate::base::path;

/// How a file with several names is charged, in a sum that counts each file once.
#[derive(Clone, Copy, PartialEq)]
pub enum HardLinkCharging {
    /// All to one name, which takes knowing them all.
    Once,
    /// An equal part to each name, since a sample cannot know which it will meet.
    SplitEvenly,
}

/// The bytes by which a collector grows before it tells the others.
const MEMORY_REPORT_STEP_BYTES: usize = 64 << 10;

/// Shared by all the threads of a query that may come to see everything.
#[derive(Default)]
pub struct SharedCollectorState {
    hard_links: Mutex<HardLinkTracker>,
    /// The sum of the most that each collector has held.
    reported_bytes: AtomicUsize,
}

impl SharedCollectorState {
    /// Once this holds, entries are dropped, and the query must fail.
    pub fn is_over_memory_limit(&self) -> bool {
        self.reported_bytes.load(Relaxed) > Partial::MAX_MEMORY_BYTES
    }
}

pub struct Collector {
    plan: Arc<Plan>,
    shared: Option<Arc<SharedCollectorState>>,
    /// Its share of their bytes.
    reported_bytes: usize,
    partial: Partial,
    /// What files with several names come to, by each way of charging them.
    links_charged_once: Groups,
    links_split_evenly: Groups,
    /// Rows of a plan that streams, until they are passed on.
    pub rows: PackedRows,
    key: Vec<u8>,
    /// The directory and depth of the last entry and its group, if its siblings share that.
    siblings: (Vec<u8>, Option<(u32, usize)>),
}

impl Collector {
    pub fn new(plan: Arc<Plan>, commons: Option<Arc<SharedCollectorState>>) -> Self {
        Self {
            partial: Partial::new(&plan),
            links_charged_once: Groups::new(plan.aggregates()),
            links_split_evenly: Groups::new(plan.aggregates()),
            plan,
            shared: commons,
            reported_bytes: 0,
            rows: PackedRows::default(),
            key: Vec::new(),
            siblings: Default::default(),
        }
    }

    pub fn add(&mut self, entry: &Entry<'_>) {
        if let Some(commons) = &self.shared {
            let held = self.memory_bytes() + self.rows.byte_len();
            if held > self.reported_bytes + MEMORY_REPORT_STEP_BYTES {
                commons
                    .reported_bytes
                    .fetch_add(held - std::mem::replace(&mut self.reported_bytes, held), Relaxed);
            }
            if commons.is_over_memory_limit() {
                return;
            }
        }
        if let Some(position) = self.find_group(entry) {
            return self.add_to_group(position, entry, |_, _| {});
        }
        let (plan, subject) = (&*self.plan, EvalInput::Entry(entry));
        let (cells, ranking) = (
            plan.sort_and_output_exprs().map(|expr| expr.eval(subject)),
            &mut self.partial.ranking,
        );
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
        let goes_by_directory =
            matches!(keys, GroupKeys::Directories { .. }) && entry.kind != EntryKind::Dir;
        let (dir, known) = &mut self.siblings;
        match *known {
            Some((depth, position))
                if goes_by_directory && depth == entry.depth && dir == entry.dir() =>
            {
                return Some(position);
            }
            _ => self.key.clear(),
        }
        pack_group_key(keys, entry, &mut self.key);
        let position = self.partial.groups.find_or_insert(&self.key);
        *known = (goes_by_directory && entry.depth > 0).then(|| {
            entry.dir().clone_into(dir);
            (entry.depth, position)
        });
        Some(position)
    }

    /// Adds the entry to the group that was just found for it, and shows each aggregate's value.
    pub fn add_to_group(
        &mut self,
        position: usize,
        entry: &Entry<'_>,
        mut show: impl FnMut(usize, &Value<'_>),
    ) {
        let has_other_names = entry.kind != EntryKind::Dir && entry.attributes.links > 1;
        let tallies = self.partial.groups.states_mut(position);
        for (index, (aggregate, tally)) in self.plan.aggregates().iter().zip(tallies).enumerate() {
            let value = aggregate.argument.eval(EvalInput::Entry(entry));
            if aggregate.function != AggregateFunction::SumOnce || !has_other_names {
                show(index, &value);
                tally.add(value);
                continue;
            }
            if let (Some(commons), &Value::Int(amount)) = (&self.shared, &value) {
                commons.hard_links.lock().record_name(
                    entry.attributes,
                    &self.key,
                    amount as u64,
                    &mut self.links_charged_once,
                    index,
                );
            }
            let part = eval_binary(Op::Divide, &value, &entry.attributes.links.into());
            show(index, &part);
            let position = self.links_split_evenly.find_or_insert(&self.key);
            self.links_split_evenly.states_mut(position)[index].add(part);
        }
    }

    /// Adds sums and counts that are known already, one for each aggregate, to the entry's group.
    pub fn add_totals(&mut self, entry: &Entry<'_>, totals: impl IntoIterator<Item = (i128, u64)>) {
        let Some(position) = self.find_group(entry) else { return };
        for (tally, (whole, count)) in
            self.partial.groups.states_mut(position).iter_mut().zip(totals)
        {
            tally.merge(&AggregateState::Total(SumAndCount { whole, fraction: 0, count }));
        }
    }

    /// How many values each streamed row has.
    pub fn output_count(&self) -> usize {
        self.plan.outputs.len()
    }

    /// The key of the group that was just found.
    pub fn group_key(&self) -> &[u8] {
        &self.key
    }

    /// How many aggregates each group has.
    pub fn aggregate_count(&self) -> usize {
        self.plan.aggregates().len()
    }

    pub fn eval_aggregate_argument<'a>(
        &'a self,
        aggregate: usize,
        entry: &'a Entry<'a>,
    ) -> Value<'a> {
        self.plan.aggregates()[aggregate].argument.eval(EvalInput::Entry(entry))
    }

    /// A copy of what has been collected, as part of a sample.
    pub fn snapshot(&self) -> Partial {
        self.finish_partial(self.partial.clone(), &self.links_split_evenly)
    }

    pub fn memory_bytes(&self) -> usize {
        self.partial.memory_bytes()
    }

    /// Hands over what has been collected, and starts afresh.
    pub fn take_partial(&mut self, charge: HardLinkCharging) -> Partial {
        if let (Some(commons), Some(aggregate)) = (&self.shared, self.plan.sum_once_index()) {
            std::mem::take(&mut *commons.hard_links.lock())
                .charge_pending(&mut self.links_charged_once, aggregate);
        }
        let fresh = Self {
            reported_bytes: self.reported_bytes,
            ..Self::new(self.plan.clone(), self.shared.clone())
        };
        let Self { partial, links_charged_once: once, links_split_evenly: in_parts, rows, .. } =
            std::mem::replace(self, fresh);
        self.rows = rows;
        self.finish_partial(
            partial,
            if charge == HardLinkCharging::Once { &once } else { &in_parts },
        )
    }

    fn finish_partial(&self, mut partial: Partial, linked: &Groups) -> Partial {
        partial.groups.merge(linked);
        if let Some(Grouping { keys: GroupKeys::Directories { .. }, .. }) = self.plan.grouping {
            partial.groups = partial.groups.rolled_up();
        }
        partial
    }
}

fn pack_group_key(keys: &GroupKeys, entry: &Entry<'_>, into: &mut Vec<u8>) {
    match keys {
        GroupKeys::Values(keys) => {
            keys.iter().for_each(|key| pack_value(&key.eval(EvalInput::Entry(entry)), into))
        }
        GroupKeys::Directories { depth } => {
            // A file has a row of its own only if it is where the query started.
            let deepest = if entry.kind == EntryKind::Dir {
                entry.depth
            } else {
                entry.depth.saturating_sub(1)
            };
            pack_directory_key(entry.path, entry.depth, deepest.min(*depth), into);
        }
    }
}

/// The key of the directory at `depth` that is or holds the entry at `path`.
pub fn pack_directory_key(path: &[u8], own_depth: u32, depth: u32, into: &mut Vec<u8>) {
    pack_value(&Value::borrowed_text(path::ancestor(path, own_depth - depth)), into);
    pack_value(&depth.into(), into);
}
