//! What one task found, as amounts for each group and draw, on their way to the ledger.

use std::ops::Range;

use super::rng::Luck;
use crate::query::{Collector, Entry, KnownFromName, Value};

/// Entries of one directory fall in few groups, so a line for theirs is looked for this far back.
const LOOK_BACK: usize = 8;

/// A sum, and how many values are in it.
pub type Amount = [f64; 2];

#[derive(Default)]
pub struct Sheet {
    keys: Vec<u8>,
    lines: Vec<Line>,
    /// For each line, one for each aggregate.
    amounts: Vec<Amount>,
    /// The names listed, which tell how large the tree is: as they are, and weighted.
    pub entries: Amount,
    /// The most rows that one directory could have stood for.
    pub odds: f64,
}

pub struct Line {
    key: Range<usize>,
    /// The group's position in the thread's collector.
    position: usize,
    pub luck: Luck,
    /// The change in how many of the group's entries wait for their attributes.
    pub waiting: i64,
}

/// When an entry is met.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// Its name, while its attributes wait.
    Listed,
    /// Its attributes, after that.
    Fetched,
    Both,
}

impl Sheet {
    /// Gives a row to the collector, unless it is only listed, and notes what is news about it.
    /// `foresight` is that of the plan, if names alone tell which group a row is in.
    pub fn add(
        &mut self,
        collector: &mut Collector,
        foresight: Option<&[KnownFromName]>,
        (row, stage): (&Entry<'_>, Stage),
        luck: Luck,
    ) {
        if stage == Stage::Listed && foresight.is_none() {
            return;
        }
        let Some(position) = collector.find_group(row) else { return collector.add(row) };
        let width = collector.aggregate_count();
        let line = self.line(position, collector.group_key(), luck, width);
        let amounts = &mut self.amounts[line * width..];
        let mut note = |aggregate: usize, [sum, count]: Amount| {
            let [held_sum, held_count] = &mut amounts[aggregate];
            (*held_sum, *held_count) = (*held_sum + sum, *held_count + count);
        };
        let amount = |value: &Value<'_>| {
            [value.as_f64().unwrap_or(0.0), if value.is_null() { 0.0 } else { 1.0 }]
        };
        match (stage, foresight) {
            (Stage::Listed, Some(foresight)) => {
                self.lines[line].waiting += 1;
                for (aggregate, known) in foresight.iter().enumerate() {
                    match known {
                        KnownFromName::Value => note(
                            aggregate,
                            amount(&collector.eval_aggregate_argument(aggregate, row)),
                        ),
                        KnownFromName::Count => note(aggregate, [0.0, 1.0]),
                        KnownFromName::Nothing => {}
                    }
                }
            }
            (Stage::Fetched, Some(foresight)) => {
                self.lines[line].waiting -= 1;
                collector.add_to_group(position, row, |aggregate, value| {
                    match foresight[aggregate] {
                        KnownFromName::Value => {}
                        KnownFromName::Count => note(aggregate, [amount(value)[0], 0.0]),
                        KnownFromName::Nothing => note(aggregate, amount(value)),
                    }
                });
            }
            _ => collector
                .add_to_group(position, row, |aggregate, value| note(aggregate, amount(value))),
        }
    }

    pub fn count_entries(&mut self, entries: usize, luck: Luck) {
        let weighted = entries as f64 / luck.chance;
        self.entries = [self.entries[0] + entries as f64, self.entries[1] + weighted];
        self.odds = self.odds.max(weighted.max(1.0 / luck.chance));
    }

    fn line(&mut self, position: usize, key: &[u8], luck: Luck, width: usize) -> usize {
        let is_it = |line: &Line| {
            line.position == position
                && line.luck.chance == luck.chance
                && line.luck.draw == luck.draw
        };
        if let Some(back) = self.lines.iter().rev().take(LOOK_BACK).position(is_it) {
            return self.lines.len() - 1 - back;
        }
        let range = self.keys.len()..self.keys.len() + key.len();
        self.keys.extend_from_slice(key);
        self.lines.push(Line { key: range, position, luck, waiting: 0 });
        self.amounts.resize(self.lines.len() * width, [0.0; 2]);
        self.lines.len() - 1
    }

    /// Each line, with its group's key and its amounts.
    pub fn lines(&self) -> impl Iterator<Item = (&Line, &[u8], &[Amount])> {
        let width = self.amounts.len().checked_div(self.lines.len()).unwrap_or(0);
        self.lines.iter().enumerate().map(move |(at, line)| {
            (line, &self.keys[line.key.clone()], &self.amounts[at * width..][..width])
        })
    }
}
