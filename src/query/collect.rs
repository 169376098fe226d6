//! Accumulates the entries that one thread selects into that thread's partial result.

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

/// How a hard-linked file is counted in a sum that must count each file only once.
#[derive(Clone, Copy, PartialEq)]
pub enum HardLinkCounting {
    /// The whole amount goes to one of the file's names. This requires seeing all of the names.
    Once,
    /// Each of the file's names gets an equal part of the amount, because a sample cannot know
    /// which of the names it will see.
    SplitEvenly,
}

/// How much a collector's memory may grow before it updates the total that all threads share.
const MEMORY_REPORT_STEP_BYTES: usize = 64 << 10;

/// The state that all collectors of one query share when the query may read every entry: the hard
/// links seen so far, and the memory in use.
#[derive(Default)]
pub struct SharedCollectorState {
    hard_links: Mutex<HardLinkTracker>,
    /// The sum of the peak memory that each collector has reported.
    reported_bytes: AtomicUsize,
}

impl SharedCollectorState {
    /// Returns whether the collectors together exceed the memory limit. From then on they drop
    /// entries, so the query must fail.
    pub fn is_over_memory_limit(&self) -> bool {
        self.reported_bytes.load(Relaxed) > Partial::MAX_MEMORY_BYTES
    }
}

/// Groups, sorts or buffers the entries that one thread selects, as the plan requires.
pub struct Collector {
    plan: Arc<Plan>,
    shared: Option<Arc<SharedCollectorState>>,
    /// The peak memory that this collector has added to the shared total.
    reported_bytes: usize,
    partial: Partial,
    /// The totals of hard-linked files, with each file counted under one of its names, and with
    /// each split evenly among its names.
    hard_links_counted_once: Groups,
    hard_links_split_evenly: Groups,
    /// The rows of a streaming plan that have not been sent yet.
    pub rows: PackedRows,
    /// The group key of the most recent entry, with its values serialized end to end.
    key: Vec<u8>,
    sibling_cache: SiblingGroupCache,
}

/// Remembers the group of the last file when a plan groups by directory, so that the group key is
/// not computed again for each of the file's siblings.
#[derive(Default)]
struct SiblingGroupCache {
    /// The directory that contains the file.
    dir: Vec<u8>,
    /// The depth of the file.
    depth: u32,
    /// The index of the file's group, or `None` if nothing is cached.
    position: Option<usize>,
}

impl Collector {
    pub fn new(plan: Arc<Plan>, shared: Option<Arc<SharedCollectorState>>) -> Self {
        Self {
            partial: Partial::new(&plan),
            hard_links_counted_once: Groups::new(plan.aggregates()),
            hard_links_split_evenly: Groups::new(plan.aggregates()),
            plan,
            shared,
            reported_bytes: 0,
            rows: PackedRows::default(),
            key: Vec::new(),
            sibling_cache: SiblingGroupCache::default(),
        }
    }

    /// Adds an entry that passed the plan's filter.
    pub fn add(&mut self, entry: &Entry<'_>) {
        if let Some(shared) = &self.shared {
            let used_bytes = self.memory_bytes() + self.rows.byte_len();
            if used_bytes > self.reported_bytes + MEMORY_REPORT_STEP_BYTES {
                shared.reported_bytes.fetch_add(used_bytes - self.reported_bytes, Relaxed);
                self.reported_bytes = used_bytes;
            }
            if shared.is_over_memory_limit() {
                return;
            }
        }
        if let Some(position) = self.find_group(entry) {
            return self.add_to_group(position, entry, |_, _| {});
        }
        let plan = &*self.plan;
        let input = EvalInput::Entry(entry);
        let cells = plan.sort_and_output_exprs().map(|expr| expr.eval(input));
        let Some(first_key) = plan.order.first() else {
            self.rows.push(cells);
            return;
        };
        if self.partial.ranking.may_include_sort_key(&first_key.expr.eval(input), plan) {
            self.partial.ranking.push(cells.map(Value::into_owned).collect(), plan);
        }
    }

    /// Returns the index of the entry's group, creating the group if needed. Returns `None` if the
    /// plan does not group.
    pub fn find_group(&mut self, entry: &Entry<'_>) -> Option<usize> {
        let keys = &self.plan.grouping.as_ref()?.keys;
        let shares_group_with_siblings =
            matches!(keys, GroupKeys::Directories { .. }) && entry.kind != EntryKind::Dir;
        let cache = &mut self.sibling_cache;
        if let Some(position) = cache.position
            && shares_group_with_siblings
            && cache.depth == entry.depth
            && cache.dir == entry.dir()
        {
            return Some(position);
        }

        self.key.clear();
        pack_group_key(keys, entry, &mut self.key);
        let position = self.partial.groups.find_or_insert(&self.key);
        if shares_group_with_siblings && entry.depth > 0 {
            entry.dir().clone_into(&mut cache.dir);
            cache.depth = entry.depth;
            cache.position = Some(position);
        } else {
            cache.position = None;
        }
        Some(position)
    }

    /// Adds the entry to the group that [`Self::find_group`] just returned for it, and passes the
    /// index and value of each aggregate to a callback.
    pub fn add_to_group(
        &mut self,
        position: usize,
        entry: &Entry<'_>,
        mut on_value: impl FnMut(usize, &Value<'_>),
    ) {
        let has_other_names = entry.kind != EntryKind::Dir && entry.attributes.links > 1;
        let states = self.partial.groups.states_mut(position);
        for (index, (aggregate, state)) in self.plan.aggregates().iter().zip(states).enumerate() {
            let value = aggregate.argument.eval(EvalInput::Entry(entry));
            if aggregate.function != AggregateFunction::SumOnce || !has_other_names {
                on_value(index, &value);
                state.add(value);
                continue;
            }
            if let (Some(shared), &Value::Int(amount)) = (&self.shared, &value) {
                shared.hard_links.lock().record_name(
                    entry.attributes,
                    &self.key,
                    amount as u64,
                    &mut self.hard_links_counted_once,
                    index,
                );
            }
            let part = eval_binary(Op::Divide, &value, &entry.attributes.links.into());
            on_value(index, &part);
            let position = self.hard_links_split_evenly.find_or_insert(&self.key);
            self.hard_links_split_evenly.states_mut(position)[index].add(part);
        }
    }

    /// Adds precomputed totals to the entry's group: one `(sum, count)` for each aggregate.
    pub fn add_totals(&mut self, entry: &Entry<'_>, totals: impl IntoIterator<Item = (i128, u64)>) {
        let Some(position) = self.find_group(entry) else { return };
        let states = self.partial.groups.states_mut(position);
        for (state, (whole, count)) in states.iter_mut().zip(totals) {
            state.merge(&AggregateState::Total(SumAndCount { whole, fraction: 0, count }));
        }
    }

    /// Returns the number of values in each streamed row.
    pub fn output_count(&self) -> usize {
        self.plan.outputs.len()
    }

    /// Returns the serialized key of the group that [`Self::find_group`] last returned.
    pub fn group_key(&self) -> &[u8] {
        &self.key
    }

    /// Returns the number of aggregates in each group.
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

    /// Returns a copy of the partial result so far, with hard-linked files split evenly among their
    /// names as a sample requires.
    pub fn snapshot(&self) -> Partial {
        self.finish_partial(self.partial.clone(), &self.hard_links_split_evenly)
    }

    pub fn memory_bytes(&self) -> usize {
        self.partial.memory_bytes()
    }

    /// Returns the partial result and resets the collector. Streamed rows that have not been sent
    /// stay in it.
    pub fn take_partial(&mut self, charging: HardLinkCounting) -> Partial {
        if let (Some(shared), Some(aggregate)) = (&self.shared, self.plan.hard_link_sum_index()) {
            let hard_links = std::mem::take(&mut *shared.hard_links.lock());
            hard_links.add_pending_files_to_groups(&mut self.hard_links_counted_once, aggregate);
        }
        let fresh = Self {
            reported_bytes: self.reported_bytes,
            ..Self::new(self.plan.clone(), self.shared.clone())
        };
        let taken = std::mem::replace(self, fresh);
        self.rows = taken.rows;
        let hard_link_totals = match charging {
            HardLinkCounting::Once => &taken.hard_links_counted_once,
            HardLinkCounting::SplitEvenly => &taken.hard_links_split_evenly,
        };
        self.finish_partial(taken.partial, hard_link_totals)
    }

    /// Adds the totals of hard-linked files, and rolls the totals of directories up into their
    /// ancestors.
    fn finish_partial(&self, mut partial: Partial, hard_link_totals: &Groups) -> Partial {
        partial.groups.merge(hard_link_totals);
        if let Some(Grouping { keys: GroupKeys::Directories { .. }, .. }) = self.plan.grouping {
            partial.groups = partial.groups.rolled_up();
        }
        partial
    }
}

fn pack_group_key(keys: &GroupKeys, entry: &Entry<'_>, into: &mut Vec<u8>) {
    match keys {
        GroupKeys::Values(keys) => {
            for key in keys {
                pack_value(&key.eval(EvalInput::Entry(entry)), into);
            }
        }
        GroupKeys::Directories { depth } => {
            // A file counts towards its parent directory, unless the query started at the file
            // itself.
            let deepest = if entry.kind == EntryKind::Dir {
                entry.depth
            } else {
                entry.depth.saturating_sub(1)
            };
            pack_directory_key(entry.path, entry.depth, deepest.min(*depth), into);
        }
    }
}

/// Serializes the group key of the directory at `depth` that contains, or is, the entry at `path`.
/// `own_depth` is the depth of that entry.
pub fn pack_directory_key(path: &[u8], own_depth: u32, depth: u32, into: &mut Vec<u8>) {
    pack_value(&Value::borrowed_text(path::ancestor(path, own_depth - depth)), into);
    pack_value(&depth.into(), into);
}
