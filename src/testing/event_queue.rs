//! The clock of a discrete-event simulation: a queue of future events, which time jumps along.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Holds events in order of their times. Events for the same time keep the order in which they were
/// scheduled, so that a simulation is repeatable.
pub struct EventQueue<E> {
    /// The simulated time.
    pub now: Instant,
    events: BTreeMap<(Instant, u64), E>,
    last_sequence_number: u64,
}

impl<E> Default for EventQueue<E> {
    fn default() -> Self {
        Self { now: Instant::now(), events: BTreeMap::new(), last_sequence_number: 0 }
    }
}

impl<E> EventQueue<E> {
    pub fn schedule(&mut self, delay: Duration, event: E) {
        self.last_sequence_number += 1;
        self.events.insert((self.now + delay, self.last_sequence_number), event);
    }

    /// Advances the time to the next event, and returns it. If there is none up to `end`, it advances the
    /// time to `end` instead.
    pub fn advance_to_next_event(&mut self, end: Instant) -> Option<E> {
        let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) else {
            self.now = end;
            return None;
        };
        let ((time, _), event) = next.remove_entry();
        self.now = time;
        Some(event)
    }
}
