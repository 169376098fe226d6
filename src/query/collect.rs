//! Accumulates the entries that one thread selects into that thread's partial result.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::expr::{EvalInput, eval_binary};
use super::rows::pack_value;
use super::{
    AggregateFunction, AggregateState, Entry, EntryKind, GroupByTable, GroupKeys, Grouping,
    HardLinkTracker, Op, PackedRows, PartialResult, Plan, Record, SumAndCount, Value,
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
    total_peak_memory_bytes: AtomicUsize,
}

impl SharedCollectorState {
    /// Returns whether the collectors together exceed the memory limit. From then on they drop
    /// entries, so the query must fail.
    pub fn is_over_memory_limit(&self) -> bool {
        self.total_peak_memory_bytes.load(Relaxed) > PartialResult::MAX_MEMORY_BYTES
    }
}

/// Groups, sorts or buffers the entries that one thread selects, as the plan requires.
pub struct Collector {
    plan: Arc<Plan>,
    shared_state: Option<Arc<SharedCollectorState>>,
    /// The peak memory that this collector has added to the shared total.
    reported_peak_memory_bytes: usize,
    partial_result: PartialResult,
    /// The totals of hard-linked files, with each file counted under one of its names, and with
    /// each split evenly among its names.
    hard_links_counted_once: GroupByTable,
    hard_links_split_evenly: GroupByTable,
    /// The rows of a streaming plan that have not been sent yet.
    pub unsent_rows: PackedRows,
    /// The group key of the most recent entry, with its values serialized end to end.
    last_group_key: Vec<u8>,
    counts_distinct_values: bool,
    /// Whether all the files of one directory are in the same group.
    has_one_group_per_directory: bool,
    sibling_group_cache: SiblingGroupCache,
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
    group_index: Option<usize>,
}

impl Collector {
    pub fn new(plan: Arc<Plan>, shared: Option<Arc<SharedCollectorState>>) -> Self {
        Self {
            partial_result: PartialResult::new(&plan),
            hard_links_counted_once: GroupByTable::new(plan.aggregates()),
            hard_links_split_evenly: GroupByTable::new(plan.aggregates()),
            counts_distinct_values: plan
                .aggregates()
                .iter()
                .any(|aggregate| aggregate.function == AggregateFunction::CountDistinct),
            has_one_group_per_directory: plan.has_one_group_per_directory(),
            plan,
            shared_state: shared,
            reported_peak_memory_bytes: 0,
            unsent_rows: PackedRows::default(),
            last_group_key: Vec::new(),
            sibling_group_cache: SiblingGroupCache::default(),
        }
    }

    /// Adds an entry that passed the plan's filter.
    pub fn add_entry(&mut self, entry: &Entry<'_>) {
        if self.report_memory_and_check_if_over_limit() {
            return;
        }
        if let Some(position) = self.find_or_create_group(entry) {
            return self.add_to_group(position, entry, |_, _| {});
        }
        self.add_ungrouped_row(EvalInput::Entry(entry));
    }

    /// Adds this collector's growth to the total of all threads, and returns whether that total is
    /// over the limit.
    fn report_memory_and_check_if_over_limit(&mut self) -> bool {
        let Some(shared) = &self.shared_state else { return false };
        let used_bytes = self.partial_result_bytes() + self.unsent_rows.byte_len();
        if used_bytes > self.reported_peak_memory_bytes + MEMORY_REPORT_STEP_BYTES {
            let growth = used_bytes - self.reported_peak_memory_bytes;
            shared.total_peak_memory_bytes.fetch_add(growth, Relaxed);
            self.reported_peak_memory_bytes = used_bytes;
        }
        shared.is_over_memory_limit()
    }

    /// Adds a record if it passes the plan's filter.
    pub fn add_record_if_matching(&mut self, record: &Record) {
        let input = EvalInput::Record(record);
        if !self.plan.filter.iter().all(|filter| filter.is_true_for(input)) {
            return;
        }
        let Some(grouping) = &self.plan.grouping else { return self.add_ungrouped_row(input) };
        // A record is in no directory.
        let GroupKeys::Values(keys) = &grouping.keys else { return };
        self.last_group_key.clear();
        for key in keys {
            pack_value(&key.eval(input), &mut self.last_group_key);
        }
        let position = self.partial_result.groups.find_or_insert(&self.last_group_key);
        for (index, aggregate) in grouping.aggregates.iter().enumerate() {
            self.partial_result.groups.add_value(position, index, aggregate.argument.eval(input));
        }
    }

    /// Adds a row to those that are streamed or, if the plan sorts, to the best rows so far.
    fn add_ungrouped_row(&mut self, input: EvalInput<'_>) {
        let plan = &*self.plan;
        let cells = plan.sort_and_output_exprs().map(|expr| expr.eval(input));
        let Some(first_key) = plan.sort_keys.first() else {
            self.unsent_rows.push(cells);
            return;
        };
        if self.partial_result.top_rows.may_include_sort_key(&first_key.expr.eval(input), plan) {
            self.partial_result.top_rows.push(cells.map(Value::into_owned).collect(), plan);
        }
    }

    /// Returns the index of the entry's group, creating the group if needed. Returns `None` if the
    /// plan does not group.
    pub fn find_or_create_group(&mut self, entry: &Entry<'_>) -> Option<usize> {
        let keys = &self.plan.grouping.as_ref()?.keys;
        let shares_group_with_siblings =
            self.has_one_group_per_directory && entry.kind != EntryKind::Dir;
        let cache = &mut self.sibling_group_cache;
        if let Some(position) = cache.group_index
            && shares_group_with_siblings
            && cache.depth == entry.depth_below_query_root
            && cache.dir == entry.parent_dir()
        {
            return Some(position);
        }

        self.last_group_key.clear();
        pack_group_key(keys, entry, &mut self.last_group_key);
        let position = self.partial_result.groups.find_or_insert(&self.last_group_key);
        if shares_group_with_siblings && entry.depth_below_query_root > 0 {
            entry.parent_dir().clone_into(&mut cache.dir);
            cache.depth = entry.depth_below_query_root;
            cache.group_index = Some(position);
        } else {
            cache.group_index = None;
        }
        Some(position)
    }

    /// Adds the entry to the group that [`Self::find_or_create_group`] just returned for it, and passes the
    /// index and value of each aggregate to a callback.
    pub fn add_to_group(
        &mut self,
        position: usize,
        entry: &Entry<'_>,
        mut on_value: impl FnMut(usize, &Value<'_>),
    ) {
        // A set of distinct values can grow although no group is added.
        if self.counts_distinct_values && self.report_memory_and_check_if_over_limit() {
            return;
        }
        let has_other_names = entry.kind != EntryKind::Dir && entry.attributes.hard_link_count > 1;
        for (index, aggregate) in self.plan.aggregates().iter().enumerate() {
            let value = aggregate.argument.eval(EvalInput::Entry(entry));
            if aggregate.function != AggregateFunction::SumCountingHardLinksOnce || !has_other_names
            {
                on_value(index, &value);
                self.partial_result.groups.add_value(position, index, value);
                continue;
            }
            if let (Some(shared), &Value::Int(amount)) = (&self.shared_state, &value) {
                shared.hard_links.lock().record_hard_link(
                    entry.attributes,
                    &self.last_group_key,
                    amount as u64,
                    &mut self.hard_links_counted_once,
                    index,
                );
            }
            let part = eval_binary(Op::Divide, &value, &entry.attributes.hard_link_count.into());
            on_value(index, &part);
            let position = self.hard_links_split_evenly.find_or_insert(&self.last_group_key);
            self.hard_links_split_evenly.aggregate_states_mut(position)[index].add(part);
        }
    }

    /// Adds precomputed totals to the entry's group: one `(sum, count)` for each aggregate.
    pub fn add_precomputed_totals(
        &mut self,
        entry: &Entry<'_>,
        totals: impl IntoIterator<Item = (i128, u64)>,
    ) {
        let Some(position) = self.find_or_create_group(entry) else { return };
        let states = self.partial_result.groups.aggregate_states_mut(position);
        for (state, (whole, count)) in states.iter_mut().zip(totals) {
            state.merge(&AggregateState::Total(SumAndCount {
                sum_integer_part: whole,
                sum_fractional_part: 0,
                count,
            }));
        }
    }

    /// Returns the number of values in each streamed row.
    pub fn output_column_count(&self) -> usize {
        self.plan.output_columns.len()
    }

    /// Returns the serialized key of the group that [`Self::find_or_create_group`] last returned.
    pub fn last_group_key(&self) -> &[u8] {
        &self.last_group_key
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
    pub fn partial_result_so_far(&self) -> PartialResult {
        self.add_hard_links_and_roll_up(self.partial_result.clone(), &self.hard_links_split_evenly)
    }

    pub fn partial_result_bytes(&self) -> usize {
        self.partial_result.memory_bytes()
    }

    /// Returns the partial result and resets the collector. Streamed rows that have not been sent
    /// stay in it.
    pub fn take_partial(&mut self, charging: HardLinkCounting) -> PartialResult {
        if let (Some(shared), Some(aggregate)) =
            (&self.shared_state, self.plan.hard_link_sum_index())
        {
            let hard_links = std::mem::take(&mut *shared.hard_links.lock());
            hard_links.add_pending_files_to_groups(&mut self.hard_links_counted_once, aggregate);
        }
        let fresh = Self {
            reported_peak_memory_bytes: self.reported_peak_memory_bytes,
            ..Self::new(self.plan.clone(), self.shared_state.clone())
        };
        let taken = std::mem::replace(self, fresh);
        self.unsent_rows = taken.unsent_rows;
        let hard_link_totals = match charging {
            HardLinkCounting::Once => &taken.hard_links_counted_once,
            HardLinkCounting::SplitEvenly => &taken.hard_links_split_evenly,
        };
        self.add_hard_links_and_roll_up(taken.partial_result, hard_link_totals)
    }

    /// Adds the totals of hard-linked files, and rolls the totals of directories up into their
    /// ancestors.
    fn add_hard_links_and_roll_up(
        &self,
        mut partial: PartialResult,
        hard_link_totals: &GroupByTable,
    ) -> PartialResult {
        partial.groups.merge(hard_link_totals);
        if let Some(Grouping { keys: GroupKeys::Directories { .. }, .. }) = self.plan.grouping {
            partial.groups = partial.groups.rolled_up_into_ancestor_dirs();
        }
        partial
    }
}

/// Runs a plan over records. Rows that the plan streams go to `emit_rows`, and the others are in the
/// result, which has no node report yet.
pub fn run_plan_over_records(
    plan: &Arc<Plan>,
    records: impl IntoIterator<Item = Record>,
    emit_rows: &mut dyn FnMut(PackedRows),
) -> PartialResult {
    let mut collector = Collector::new(plan.clone(), None);
    for record in records {
        collector.add_record_if_matching(&record);
    }
    let mut rows = std::mem::take(&mut collector.unsent_rows);
    rows.truncate(plan.max_streamed_rows() as usize, plan.output_columns.len());
    if !rows.is_empty() {
        emit_rows(rows);
    }
    collector.take_partial(HardLinkCounting::Once)
}

fn pack_group_key(keys: &GroupKeys, entry: &Entry<'_>, into: &mut Vec<u8>) {
    if let GroupKeys::Directories { depth, .. } = keys {
        let own_depth = entry.depth_below_query_root;
        // A file counts towards its parent directory, unless the query started at the file itself.
        let deepest =
            if entry.kind == EntryKind::Dir { own_depth } else { own_depth.saturating_sub(1) };
        pack_directory_group_key(entry.path, own_depth, deepest.min(*depth), into);
    }
    for key in keys.exprs() {
        pack_value(&key.eval(EvalInput::Entry(entry)), into);
    }
}

/// Serializes the group key of the directory at `depth` that contains, or is, the entry at `path`.
/// `own_depth` is the depth of that entry.
pub fn pack_directory_group_key(path: &[u8], own_depth: u32, depth: u32, into: &mut Vec<u8>) {
    pack_value(&Value::borrowed_text(path::ancestor(path, own_depth - depth)), into);
    pack_value(&depth.into(), into);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{Answer, Column, Expr, sql};

    fn compile(query: &str) -> Plan {
        sql::compile(query, &jiff::ZonedDateTime::now()).unwrap()
    }

    #[test]
    fn totals_roll_up_into_ancestors_within_each_further_key() {
        let mut plan = compile(
            "SELECT path || ' ' || ext || ' ' || COUNT(*) FROM files GROUP BY path, ext ORDER BY 1",
        );
        let further_keys = vec![Expr::Column(Column::Ext)];
        plan.grouping.as_mut().unwrap().keys = GroupKeys::Directories { depth: 1, further_keys };
        let plan = Arc::new(plan);
        let mut collector = Collector::new(plan.clone(), None);

        for path in ["/a/1.c", "/a/2.h", "/a/deep/3.c", "/b/4.c", "/5.h"] {
            collector.add_entry(&Entry::test_file_at(path.as_bytes()));
        }

        let answer = Answer::new(collector.take_partial(HardLinkCounting::Once), &plan).unwrap();
        let cells: Vec<Value> = answer.rows.into_iter().flat_map(|row| row.cells).collect();
        assert_eq!(cells, ["/ c 3", "/ h 2", "/a c 2", "/a h 1", "/b c 1"].map(Value::text));
    }

    #[test]
    fn distinct_values_count_towards_the_memory_limit() {
        let plan = Arc::new(compile("SELECT COUNT(DISTINCT name) FROM files"));
        let shared = Arc::new(SharedCollectorState::default());
        shared.total_peak_memory_bytes.store(PartialResult::MAX_MEMORY_BYTES - 100_000, Relaxed);
        let mut collector = Collector::new(plan.clone(), Some(shared.clone()));

        for number in 0..10_000 {
            collector.add_entry(&Entry::test_file_at(format!("/{number}").as_bytes()));
        }
        let mut merged = GroupByTable::new(plan.aggregates());
        merged.merge(&collector.take_partial(HardLinkCounting::Once).groups);

        assert!(shared.is_over_memory_limit());
        assert!(merged.memory_bytes() > 50_000);
    }
}
