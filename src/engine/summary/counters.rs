//! A summary with a count behind each bit, so that a key can be taken out again.

use foldhash::HashMap;

use super::{Delta, Edit, FILTERS, Filter, Key, Summary};

/// Keys that repeat are added up in a table of this size before they are sorted.
const TABLE: usize = 100_000;

#[derive(Clone, Copy)]
pub enum Sign {
    Add = 1,
    Remove = -1,
}

pub struct Counters {
    summary: Summary,
    /// As of the last commit.
    committed: Summary,
    table: HashMap<Key, i32>,
    waiting: [Vec<(u32, i32)>; FILTERS],
    /// The filters that have been written since the last commit, to make room.
    is_rewritten: [bool; FILTERS],
}

impl Default for Counters {
    fn default() -> Self {
        let summary = Summary { filters: [(); FILTERS].map(|()| Filter::empty(Filter::MOST_BITS)) };
        let (table, waiting, is_rewritten) = Default::default();
        Self { committed: summary.clone(), summary, table, waiting, is_rewritten }
    }
}

impl Counters {
    /// Only a key that was added may be removed.
    pub fn count(&mut self, key: Key, sign: Sign) {
        *self.table.entry(key).or_default() += sign as i32;
        if self.table.len() < TABLE {
            return;
        }
        self.empty_table();
        for at in 0..FILTERS {
            if self.waiting[at].len() > TABLE.max(self.summary.filters[at].len() / 6) {
                self.write(at, |_, _| {});
                self.is_rewritten[at] = true;
            }
        }
    }

    /// The summary as it is now, and the bits that may differ from the last time.
    pub fn commit(&mut self) -> (Summary, Delta) {
        self.empty_table();
        self.table = HashMap::default();
        let mut edits = Vec::new();
        for at in 0..FILTERS {
            let mut flipped = [Vec::new(), Vec::new()];
            if !self.waiting[at].is_empty() {
                self.write(at, |position, is_set| flipped[usize::from(is_set)].push(position));
            }
            let [went, came] = match std::mem::take(&mut self.is_rewritten[at]) {
                true => [&self.committed, &self.summary].map(|it| it.filters[at].clone()),
                false => flipped.map(|it| Filter::of(Filter::MOST_BITS, it.into_iter())),
            };
            if came.len() + went.len() > 0 {
                edits.push(Edit { filter: at, came, went: Some(went) });
            }
        }
        self.committed = self.summary.clone();
        (self.summary.clone(), Delta(edits))
    }

    fn empty_table(&mut self) {
        for (key, change) in self.table.drain().filter(|&(_, change)| change != 0) {
            self.waiting[usize::from(key.filter)].push((key.hash, change));
        }
    }

    fn write(&mut self, at: usize, mut flip: impl FnMut(u32, bool)) {
        let mut changes = std::mem::take(&mut self.waiting[at]);
        changes.sort_unstable_by_key(|&(position, _)| position);
        changes.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0 };
            next.0 == kept.0
        });
        self.summary.filters[at].edit(&changes, |position, old, change| {
            let new = old.saturating_add_signed(change);
            if (old == 0) != (new == 0) {
                flip(position, new > 0);
            }
            new
        });
    }
}
