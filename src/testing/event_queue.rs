//! Simulated time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Events in order of their times, and then of their planning.
pub struct Agenda<E> {
    pub now: Instant,
    events: BTreeMap<(Instant, u64), E>,
    planned: u64,
}

impl<E> Default for Agenda<E> {
    fn default() -> Self {
        Self { now: Instant::now(), events: BTreeMap::new(), planned: 0 }
    }
}

impl<E> Agenda<E> {
    pub fn plan(&mut self, after: Duration, event: E) {
        self.planned += 1;
        self.events.insert((self.now + after, self.planned), event);
    }

    /// Moves on to the next event or, if there is none before, to `end`.
    pub fn next_until(&mut self, end: Instant) -> Option<E> {
        let next = self.events.first_entry().filter(|next| next.key().0 <= end);
        self.now = next.as_ref().map_or(end, |next| next.key().0);
        next.map(|next| next.remove())
    }
}
