//! Accumulates what one sampling task found, by group and by sampling unit, until the supervisor
//! adds it to the estimator. Each task has its own totals, so threads do not contend for a lock.

use std::ops::Range;

use super::systematic::SampleInclusion;
use crate::engine::sampling::moments::{COUNT, SUM, SumCountPair};
use crate::query::{Collector, ContributionKnownWithoutStat, Entry, Value};

/// How many of the latest subtotals are searched for a match before a new one is added. The entries
/// of one directory fall in few groups, so a short search finds most matches.
const MAX_SUBTOTALS_SEARCHED: usize = 8;

/// The sums and counts that one task found.
#[derive(Default)]
pub struct TaskTotals {
    /// The group keys of all the subtotals, end to end.
    packed_group_keys: Vec<u8>,
    subtotals: Vec<SubtotalHeader>,
    /// For each subtotal in turn, one pair for each aggregate of the plan.
    sum_counts_by_subtotal: Vec<SumCountPair>,
    /// The number of names that were listed, from which the size of the tree is estimated.
    pub listed_name_count: f64,
    /// The same number, with each name divided by its inclusion probability.
    pub weighted_listed_count: f64,
    /// The largest number of rows that one sampled directory could have stood for.
    pub max_rows_represented_by_dir: f64,
}

struct SubtotalHeader {
    group_key_range: Range<usize>,
    /// The index of the group in the thread's collector.
    group_index: usize,
    inclusion: SampleInclusion,
    unfetched_count_delta: i64,
}

/// The totals of some rows that share a group, an inclusion probability and a sampling unit.
pub struct Subtotal<'a> {
    pub group_key: &'a [u8],
    pub inclusion: SampleInclusion,
    /// The change in the number of the group's entries whose attributes have yet to be fetched.
    pub unfetched_count_delta: i64,
    /// The sum and count of each aggregate.
    pub sum_count_by_aggregate: &'a [SumCountPair],
}

/// Which part of an entry has just been read. Its name and its attributes can be read in different
/// rounds, and each part must be counted once, with the probability of the round that read it.
#[derive(Clone, Copy, PartialEq)]
pub enum EntryPart {
    /// The name was listed, and the attributes are left for later.
    Name,
    /// The attributes were fetched for a name that was listed earlier.
    Attributes,
    /// The name and any attributes that the plan needs were read together.
    Whole,
}

impl TaskTotals {
    /// Adds what the newly read `part` of a row reveals, and gives the row to `collector` if it is
    /// then complete. `known_from_names` says what a name alone reveals of each aggregate. It is
    /// `None` if a name does not even tell which group the row is in.
    pub fn add_row(
        &mut self,
        collector: &mut Collector,
        known_from_names: Option<&[ContributionKnownWithoutStat]>,
        row: &Entry<'_>,
        part: EntryPart,
        inclusion: SampleInclusion,
    ) {
        if part == EntryPart::Name && known_from_names.is_none() {
            return;
        }
        let Some(group_index) = collector.find_or_create_group(row) else {
            collector.add_entry(row);
            return;
        };
        let aggregate_count = collector.aggregate_count();
        let subtotal = self.find_or_add_subtotal(
            group_index,
            collector.last_group_key(),
            inclusion,
            aggregate_count,
        );
        let values = &mut self.sum_counts_by_subtotal[subtotal * aggregate_count..];
        let mut add = |aggregate: usize, [sum, count]: SumCountPair| {
            values[aggregate][SUM] += sum;
            values[aggregate][COUNT] += count;
        };
        match (part, known_from_names) {
            (EntryPart::Name, Some(known_from_names)) => {
                self.subtotals[subtotal].unfetched_count_delta += 1;
                for (aggregate, known) in known_from_names.iter().enumerate() {
                    match known {
                        ContributionKnownWithoutStat::Value => {
                            let value = collector.eval_aggregate_argument(aggregate, row);
                            add(aggregate, to_sum_and_count(&value));
                        }
                        ContributionKnownWithoutStat::Count => add(aggregate, [0.0, 1.0]),
                        ContributionKnownWithoutStat::Nothing => {}
                    }
                }
            }
            (EntryPart::Attributes, Some(known_from_names)) => {
                self.subtotals[subtotal].unfetched_count_delta -= 1;
                collector.add_to_group(group_index, row, |aggregate, value| match known_from_names
                    [aggregate]
                {
                    ContributionKnownWithoutStat::Value => {}
                    ContributionKnownWithoutStat::Count => {
                        add(aggregate, [to_sum_and_count(value)[SUM], 0.0])
                    }
                    ContributionKnownWithoutStat::Nothing => {
                        add(aggregate, to_sum_and_count(value))
                    }
                });
            }
            _ => collector.add_to_group(group_index, row, |aggregate, value| {
                add(aggregate, to_sum_and_count(value));
            }),
        }
    }

    /// Records that `count` names were listed in a directory that was sampled with the probability
    /// in `inclusion`.
    pub fn add_listed_names(&mut self, count: usize, inclusion: SampleInclusion) {
        let weighted_count = count as f64 / inclusion.probability;
        self.listed_name_count += count as f64;
        self.weighted_listed_count += weighted_count;
        let represented_rows = weighted_count.max(1.0 / inclusion.probability);
        self.max_rows_represented_by_dir = self.max_rows_represented_by_dir.max(represented_rows);
    }

    fn find_or_add_subtotal(
        &mut self,
        group_index: usize,
        group_key: &[u8],
        inclusion: SampleInclusion,
        aggregate_count: usize,
    ) -> usize {
        let is_match = |subtotal: &SubtotalHeader| {
            subtotal.group_index == group_index
                && subtotal.inclusion.probability == inclusion.probability
                && subtotal.inclusion.primary_sampling_unit == inclusion.primary_sampling_unit
        };
        let mut latest = self.subtotals.iter().rev().take(MAX_SUBTOTALS_SEARCHED);
        if let Some(distance_from_end) = latest.position(is_match) {
            return self.subtotals.len() - 1 - distance_from_end;
        }
        let key = self.packed_group_keys.len()..self.packed_group_keys.len() + group_key.len();
        self.packed_group_keys.extend_from_slice(group_key);
        self.subtotals.push(SubtotalHeader {
            group_key_range: key,
            group_index,
            inclusion,
            unfetched_count_delta: 0,
        });
        self.sum_counts_by_subtotal.resize(self.subtotals.len() * aggregate_count, [0.0; 2]);
        self.subtotals.len() - 1
    }

    pub fn subtotals(&self) -> impl Iterator<Item = Subtotal<'_>> {
        let aggregate_count =
            self.sum_counts_by_subtotal.len().checked_div(self.subtotals.len()).unwrap_or(0);
        self.subtotals.iter().enumerate().map(move |(index, header)| Subtotal {
            group_key: &self.packed_group_keys[header.group_key_range.clone()],
            inclusion: header.inclusion,
            unfetched_count_delta: header.unfetched_count_delta,
            sum_count_by_aggregate: &self.sum_counts_by_subtotal[index * aggregate_count..]
                [..aggregate_count],
        })
    }
}

/// Returns what one value adds to the sum and the count of an aggregate. A null adds nothing.
fn to_sum_and_count(value: &Value<'_>) -> SumCountPair {
    [value.as_f64().unwrap_or(0.0), if value.is_null() { 0.0 } else { 1.0 }]
}
