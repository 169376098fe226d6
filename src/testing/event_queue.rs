//! Simulated time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Events in order of their times, and then of their planning.
pub struct EventQueue<E> {
    pub now: Instant,
    events: BTreeMap<(Instant, u64), E>,
    scheduled_count: u64,
}

impl<E> Default for EventQueue<E> {
    fn default() -> Self {
        Self { now: Instant::now(), events: BTreeMap::new(), scheduled_count: 0 }
    }
}

impl<E> EventQueue<E> {
    pub fn schedule(&mut self, after: Duration, event: E) {
        self.scheduled_count += 1;
        self.events.insert((self.now + after, self.scheduled_count), event);
    }

    /// Moves on to the next event or, if there is none before, to `end`.
    pub fn pop_until(&mut self, end: Instant) -> Option<E> {
        let next = self.events.first_entry().filter(|next| next.key().0 <= end);
        self.now = next.as_ref().map_or(end, |next| next.key().0);
        next.map(|next| next.remove())
    }
}
