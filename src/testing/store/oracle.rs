//! Decides whether what the clients of the store saw is what the documentation promises.
//!
//! Each key is judged alone. Every read must return, byte for byte, what some write of that key
//! sent. The operations must also be linearizable: there must be one order of them in which each
//! read returns the last write before it, and which respects these rules.
//!
//! | operation | where it may be in the order |
//! | --- | --- |
//! | a read, or an acknowledged write | somewhere between its start and its end |
//! | a write that failed, and did not say that it may yet take effect | nowhere |
//! | a write that failed in doubt | nowhere, or once after its start |
//!
//! A write in doubt must also come before every acknowledged write that began after it had failed.
//! The one exception is a wrong clock: see [`KeyHistory::supersedes_in_doubt_write`].
//!
//! The search is Wing and Gong's, with a cache of the states that led nowhere. This file uses
//! nothing of the store, so it cannot share a mistake with it.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use itertools::Itertools;

/// A position in the sequence of all starts and ends of operations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogicalTime(u64);

/// What a client was told about its put or removal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteOutcome {
    Acknowledged,
    /// The write failed, and said that it may yet take effect.
    InDoubt,
    /// The write failed in any other way, so it must never take effect.
    Refused,
}

/// A put or a removal that has ended.
pub struct ObservedWrite {
    pub began_at: LogicalTime,
    /// The content that was put, or `None` for a removal.
    pub content: Option<Vec<u8>>,
    /// How far ahead the clock of the writing node is.
    pub writer_clock_ahead_by: Duration,
    pub outcome: WriteOutcome,
}

/// What a read returned.
pub enum ReadOutcome {
    Absent,
    Whole(Vec<u8>),
    /// The read returned these bytes, and then failed.
    Prefix(Vec<u8>),
}

/// A read whose result no correct store could have returned.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ConsistencyViolation {
    #[error("a read of {key} returned {length} bytes that no write of that key had sent")]
    WrongBytes { key: String, length: usize },
    #[error("{read} of {key} returned what was not current; the operations were:\n{operations}")]
    NotCurrent { key: String, read: String, operations: String },
}

/// Every read and write that the clients made in one run of the simulator.
#[derive(Default)]
pub struct OperationHistory {
    last_logical_time: LogicalTime,
    history_by_key: BTreeMap<String, KeyHistory>,
}

impl OperationHistory {
    /// Returns a moment that is later than all before it. Take one as an operation begins.
    pub fn advance_logical_time(&mut self) -> LogicalTime {
        self.last_logical_time.0 += 1;
        self.last_logical_time
    }

    /// Records a write that has just ended.
    pub fn record_write(&mut self, key: &str, write: ObservedWrite) {
        let ended = self.advance_logical_time();
        self.history_by_key
            .entry(key.into())
            .or_default()
            .writes
            .push(EndedWrite { write, ended_at: ended });
    }

    /// Records a read that has just ended.
    pub fn record_read(&mut self, key: &str, began: LogicalTime, seen: ReadOutcome) {
        let ended = self.advance_logical_time();
        self.history_by_key.entry(key.into()).or_default().reads.push(ObservedRead {
            began_at: began,
            ended_at: ended,
            outcome: seen,
        });
    }

    /// Checks every key. Call this only when no write is running, since a read may have seen that
    /// write.
    pub fn check(&self) -> Result<(), ConsistencyViolation> {
        for (key, history) in &self.history_by_key {
            history.check_read_bytes_were_written(key)?;
        }
        for (key, history) in &self.history_by_key {
            history.check_linearizable(key)?;
        }
        Ok(())
    }
}

struct EndedWrite {
    write: ObservedWrite,
    ended_at: LogicalTime,
}

struct ObservedRead {
    began_at: LogicalTime,
    ended_at: LogicalTime,
    outcome: ReadOutcome,
}

impl ReadOutcome {
    fn agrees_with(&self, content: Option<&[u8]>) -> bool {
        match self {
            Self::Absent => content.is_none(),
            Self::Whole(bytes) => content == Some(bytes),
            Self::Prefix(bytes) => content.is_some_and(|content| content.starts_with(bytes)),
        }
    }
}

/// The writes and the reads of one key, each in the order in which they ended.
#[derive(Default)]
struct KeyHistory {
    writes: Vec<EndedWrite>,
    reads: Vec<ObservedRead>,
}

impl KeyHistory {
    /// Returns the positions of the writes that would explain the read, whatever their times.
    fn sources(&self, read: &ObservedRead) -> Vec<usize> {
        let agrees = |ended: &EndedWrite| read.outcome.agrees_with(ended.write.content.as_deref());
        self.writes.iter().positions(agrees).collect()
    }

    fn check_read_bytes_were_written(&self, key: &str) -> Result<(), ConsistencyViolation> {
        for read in &self.reads {
            if let ReadOutcome::Whole(bytes) | ReadOutcome::Prefix(bytes) = &read.outcome
                && self.sources(read).is_empty()
            {
                return Err(ConsistencyViolation::WrongBytes {
                    key: key.into(),
                    length: bytes.len(),
                });
            }
        }
        Ok(())
    }

    fn check_linearizable(&self, key: &str) -> Result<(), ConsistencyViolation> {
        if LinearizationSearch::is_linearizable(self, &self.reads) {
            return Ok(());
        }
        let is_impossible =
            |last: &usize| !LinearizationSearch::is_linearizable(self, &self.reads[..=*last]);
        let first_bad_read =
            (0..self.reads.len()).find(is_impossible).expect("all reads together fail");
        Err(ConsistencyViolation::NotCurrent {
            key: key.into(),
            read: format!("read {first_bad_read}"),
            operations: self.format_operations(),
        })
    }

    /// Returns whether a write in doubt can no longer take effect once the `later` one has.
    ///
    /// A write's version is its node's clock or, if that is higher, one more than the version that
    /// it replaces. So the write in doubt can still win if its own clock, or that of an earlier
    /// write of the key, is ahead of the later writer's.
    fn supersedes_in_doubt_write(&self, later: &EndedWrite, doubtful: &EndedWrite) -> bool {
        let has_faster_clock = |earlier: &EndedWrite| {
            earlier.write.began_at < doubtful.ended_at
                && earlier.write.writer_clock_ahead_by > later.write.writer_clock_ahead_by
        };
        later.write.outcome == WriteOutcome::Acknowledged
            && doubtful.ended_at < later.write.began_at
            && !self.writes.iter().any(has_faster_clock)
    }

    /// Returns one line for each operation, in the order in which they began.
    fn format_operations(&self) -> String {
        let mut lines = Vec::new();
        for (number, EndedWrite { write, ended_at: ended }) in self.writes.iter().enumerate() {
            let ObservedWrite {
                began_at: began,
                content,
                writer_clock_ahead_by: clock_lead,
                outcome,
            } = write;
            let kind = if content.is_some() { "put" } else { "removal" };
            let what = format!("write {number}, a {kind}: {outcome:?}, clock +{clock_lead:?}");
            lines.push((began.0, format!("{}..{} {what}", began.0, ended.0)));
        }
        for (number, read) in self.reads.iter().enumerate() {
            let what = match read.outcome {
                ReadOutcome::Absent => format!("read {number}: absent"),
                _ => format!("read {number}: the content of write {:?}", self.sources(read)),
            };
            lines.push((
                read.began_at.0,
                format!("{}..{} {what}", read.began_at.0, read.ended_at.0),
            ));
        }
        lines.into_iter().sorted().map(|(_, line)| line).join("\n")
    }
}

/// The beginning of a linear order of one key's operations, which the search tries to complete.
#[derive(Clone, PartialEq, Eq, Hash)]
struct LinearizationPrefix {
    is_write_placed: Vec<bool>,
    is_read_placed: Vec<bool>,
    /// The write that was placed last. It is `None` before the first write, when the key is absent.
    last_placed_write: Option<usize>,
}

/// A depth-first search for an order that explains some of a key's reads.
struct LinearizationSearch<'a> {
    history: &'a KeyHistory,
    reads: &'a [ObservedRead],
    /// For each read, the writes that would explain it.
    matching_writes_by_read: Vec<Vec<usize>>,
    visited_prefixes: HashSet<LinearizationPrefix>,
}

impl<'a> LinearizationSearch<'a> {
    fn is_linearizable(history: &'a KeyHistory, reads: &'a [ObservedRead]) -> bool {
        let sources = reads.iter().map(|read| history.sources(read)).collect();
        let empty = LinearizationPrefix {
            is_write_placed: vec![false; history.writes.len()],
            is_read_placed: vec![false; reads.len()],
            last_placed_write: None,
        };
        Self { history, reads, matching_writes_by_read: sources, visited_prefixes: HashSet::new() }
            .can_complete_linearization(empty)
    }

    fn can_complete_linearization(&mut self, mut order: LinearizationPrefix) -> bool {
        // A read changes nothing, so it is never wrong to place one as soon as it fits.
        while let Some(read) = self.find_placeable_read(&order, order.last_placed_write) {
            order.is_read_placed[read] = true;
        }
        if !order.is_read_placed.contains(&false) {
            return true;
        }
        if !self.visited_prefixes.insert(order.clone()) {
            return false;
        }
        for write in 0..self.history.writes.len() {
            if self.may_place_write(&order, write) {
                let mut longer = order.clone();
                longer.is_write_placed[write] = true;
                longer.last_placed_write = Some(write);
                if self.can_complete_linearization(longer) {
                    return true;
                }
            }
        }
        false
    }

    /// Returns whether every read and acknowledged write that ended before `moment` is in the
    /// order.
    fn are_earlier_operations_placed(
        &self,
        order: &LinearizationPrefix,
        moment: LogicalTime,
    ) -> bool {
        let mut reads = self.reads.iter().zip(&order.is_read_placed);
        let mut writes = self.history.writes.iter().zip(&order.is_write_placed);
        reads.all(|(read, &is_placed)| is_placed || moment < read.ended_at)
            && writes.all(|(EndedWrite { write, ended_at: ended }, &is_placed)| {
                is_placed || moment < *ended || write.outcome != WriteOutcome::Acknowledged
            })
    }

    /// Finds a read that could come next if `last_write` were the last write.
    fn find_placeable_read(
        &self,
        order: &LinearizationPrefix,
        last_write: Option<usize>,
    ) -> Option<usize> {
        (0..self.reads.len()).find(|&read| {
            let agrees = match last_write {
                Some(write) => self.matching_writes_by_read[read].contains(&write),
                None => self.reads[read].outcome.agrees_with(None),
            };
            agrees
                && !order.is_read_placed[read]
                && self.are_earlier_operations_placed(order, self.reads[read].began_at)
        })
    }

    fn may_place_write(&self, order: &LinearizationPrefix, position: usize) -> bool {
        let candidate = &self.history.writes[position];
        if order.is_write_placed[position]
            || !self.are_earlier_operations_placed(order, candidate.write.began_at)
        {
            return false;
        }
        match candidate.write.outcome {
            WriteOutcome::Acknowledged => true,
            WriteOutcome::Refused => false,
            WriteOutcome::InDoubt => {
                let mut writes = self.history.writes.iter().zip(&order.is_write_placed);
                let is_superseded = writes.any(|(later, &is_placed)| {
                    is_placed && self.history.supersedes_in_doubt_write(later, candidate)
                });
                // A write in doubt need not take effect at all, so it is tried only where it
                // explains a read.
                !is_superseded && self.find_placeable_read(order, Some(position)).is_some()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::WriteOutcome::{Acknowledged, InDoubt, Refused};
    use super::*;

    const KEY: &str = "bucket/key";
    const HOUR: Duration = Duration::from_secs(3600);

    /// Each of these methods records an operation that overlaps no other. `None` stands for a
    /// removal, or for a read that found no object.
    impl OperationHistory {
        fn write_with_clock(&mut self, text: Option<&str>, outcome: WriteOutcome, lead: Duration) {
            let began = self.advance_logical_time();
            let content = text.map(Vec::from);
            self.record_write(
                KEY,
                ObservedWrite { began_at: began, content, writer_clock_ahead_by: lead, outcome },
            );
        }

        fn write(&mut self, text: Option<&str>, outcome: WriteOutcome) {
            self.write_with_clock(text, outcome, Duration::ZERO);
        }

        fn read(&mut self, text: Option<&str>) {
            let began = self.advance_logical_time();
            self.record_read(KEY, began, text.map_or(ReadOutcome::Absent, whole));
        }
    }

    fn whole(text: &str) -> ReadOutcome {
        ReadOutcome::Whole(text.into())
    }

    fn acknowledged_put(began: LogicalTime, text: &str) -> ObservedWrite {
        let content = Some(text.into());
        ObservedWrite {
            began_at: began,
            content,
            writer_clock_ahead_by: Duration::ZERO,
            outcome: Acknowledged,
        }
    }

    /// Asserts that the history is sound, and that this one more read makes it unsound.
    #[track_caller]
    fn assert_forbids(mut history: OperationHistory, text: Option<&str>) {
        assert_eq!(history.check(), Ok(()));
        let expected = format!("read {}", history.history_by_key[KEY].reads.len());
        history.read(text);
        match history.check() {
            Err(ConsistencyViolation::NotCurrent { read, .. }) => assert_eq!(read, expected),
            other => panic!("the result is {other:?}"),
        }
    }

    #[test]
    fn a_read_must_give_the_last_acknowledged_write() {
        for stale in [Some("old"), None] {
            let mut history = OperationHistory::default();
            history.read(None);
            history.write(Some("old"), Acknowledged);
            history.write(Some("new"), Acknowledged);
            history.read(Some("new"));
            assert_forbids(history, stale);
        }
    }

    #[test]
    fn a_removed_object_must_not_come_back() {
        let mut history = OperationHistory::default();
        history.write(Some("old"), Acknowledged);
        history.write(None, Acknowledged);
        assert_forbids(history, Some("old"));
    }

    #[test]
    fn wrong_bytes_fail_even_where_the_key_may_be_absent() {
        for wrong in ["abd", "ab", "abcc", ""] {
            let mut history = OperationHistory::default();
            history.write(Some("abc"), Acknowledged);
            history.write(None, InDoubt);
            history.read(Some(wrong));
            let expected =
                ConsistencyViolation::WrongBytes { key: KEY.into(), length: wrong.len() };
            assert_eq!(history.check(), Err(expected));
        }
    }

    #[test]
    fn the_content_of_another_key_is_wrong_bytes() {
        let mut history = OperationHistory::default();
        let began = history.advance_logical_time();
        history.record_write("bucket/other", acknowledged_put(began, "abc"));
        history.read(Some("abc"));
        assert!(matches!(history.check(), Err(ConsistencyViolation::WrongBytes { .. })));
    }

    #[test]
    fn a_read_that_breaks_off_must_be_right_as_far_as_it_got() {
        let check_result = |prefix: &str| {
            let mut history = OperationHistory::default();
            history.write(Some("old"), Acknowledged);
            history.write(Some("new"), Acknowledged);
            let began = history.advance_logical_time();
            history.record_read(KEY, began, ReadOutcome::Prefix(prefix.into()));
            history.check()
        };
        assert_eq!(check_result("ne"), Ok(()));
        assert!(matches!(check_result("nx"), Err(ConsistencyViolation::WrongBytes { .. })));
        assert!(matches!(check_result("ol"), Err(ConsistencyViolation::NotCurrent { .. })));
    }

    #[test]
    fn a_refused_write_must_never_take_effect() {
        for refused in [Some("new"), None] {
            let mut history = OperationHistory::default();
            history.write(Some("old"), Acknowledged);
            history.write(refused, Refused);
            assert_forbids(history, refused);
        }
    }

    #[test]
    fn a_write_in_doubt_may_take_effect_late_but_cannot_be_undone() {
        for doubtful in [Some("new"), None] {
            let mut history = OperationHistory::default();
            history.write(Some("old"), Acknowledged);
            history.write(doubtful, InDoubt);
            history.read(Some("old"));
            history.read(doubtful);
            assert_forbids(history, Some("old"));
        }
    }

    #[test]
    fn with_right_clocks_a_write_in_doubt_never_follows_a_later_write() {
        for doubtful in [Some("doubtful"), None] {
            let mut history = OperationHistory::default();
            history.write(doubtful, InDoubt);
            history.write(Some("later"), Acknowledged);
            assert_forbids(history, doubtful);
        }
    }

    #[test]
    fn a_clock_that_is_ahead_lets_a_write_in_doubt_follow_a_later_write_once() {
        for doubtful in [Some("doubtful"), None] {
            let mut history = OperationHistory::default();
            history.write_with_clock(doubtful, InDoubt, HOUR);
            history.write(Some("later"), Acknowledged);
            history.read(Some("later"));
            history.read(doubtful);
            history.write(Some("last"), Acknowledged);
            assert_forbids(history, doubtful);
        }
    }

    #[test]
    fn a_clock_that_is_no_further_ahead_than_the_later_writers_excuses_nothing() {
        let mut history = OperationHistory::default();
        history.write_with_clock(Some("doubtful"), InDoubt, HOUR);
        history.write_with_clock(Some("later"), Acknowledged, HOUR);
        assert_forbids(history, Some("doubtful"));
    }

    #[test]
    fn a_write_in_doubt_inherits_a_fast_clock_from_earlier_writes_only() {
        let mut history = OperationHistory::default();
        history.write_with_clock(Some("fast"), Acknowledged, HOUR);
        history.write(Some("doubtful"), InDoubt);
        history.write(Some("later"), Acknowledged);
        history.read(Some("doubtful"));
        assert_eq!(history.check(), Ok(()));

        let mut history = OperationHistory::default();
        history.write(Some("doubtful"), InDoubt);
        history.write_with_clock(Some("fast"), InDoubt, HOUR);
        history.write(Some("later"), Acknowledged);
        assert_forbids(history, Some("doubtful"));
    }

    #[test]
    fn a_clock_never_excuses_the_return_of_an_acknowledged_write() {
        let mut history = OperationHistory::default();
        history.write_with_clock(Some("fast"), Acknowledged, HOUR);
        history.write(Some("later"), Acknowledged);
        assert_forbids(history, Some("fast"));
    }

    #[test]
    fn overlapping_writes_may_land_in_either_order_but_in_only_one() {
        for (winner, loser) in [("a", "b"), ("b", "a")] {
            let mut history = OperationHistory::default();
            let began = history.advance_logical_time();
            history.write(Some("a"), Acknowledged);
            history.record_write(KEY, acknowledged_put(began, "b"));
            history.read(Some(winner));
            assert_forbids(history, Some(loser));
        }
    }

    #[test]
    fn reads_during_a_write_may_go_from_old_to_new_but_not_back() {
        let check_result = |reads: [&str; 2]| {
            let mut history = OperationHistory::default();
            history.write(Some("old"), Acknowledged);
            let began = history.advance_logical_time();
            for text in reads {
                history.read(Some(text));
            }
            history.record_write(KEY, acknowledged_put(began, "new"));
            history.check()
        };
        assert_eq!(check_result(["old", "new"]), Ok(()));
        assert!(matches!(
            check_result(["new", "old"]),
            Err(ConsistencyViolation::NotCurrent { .. })
        ));
    }

    #[test]
    fn a_slow_read_may_give_what_was_current_when_it_began() {
        let mut history = OperationHistory::default();
        history.write(Some("old"), Acknowledged);
        let began = history.advance_logical_time();
        history.write(Some("new"), Acknowledged);
        history.read(Some("new"));
        history.record_read(KEY, began, whole("old"));
        assert_eq!(history.check(), Ok(()));
    }

    #[test]
    fn a_read_cannot_give_a_write_that_began_after_it() {
        let mut history = OperationHistory::default();
        history.read(Some("future"));
        history.write(Some("future"), InDoubt);
        assert!(matches!(history.check(), Err(ConsistencyViolation::NotCurrent { .. })));
    }
}
