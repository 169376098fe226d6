//! Limits how often a node searches for a better parent, and how often it moves to one.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

const MIN_SEARCH_INTERVAL: Duration = Duration::from_millis(100);
const MAX_SEARCH_INTERVAL: Duration = Duration::from_secs(600);
const MIN_MOVE_INTERVAL: Duration = Duration::from_millis(500);
const MAX_MOVE_INTERVAL: Duration = Duration::from_secs(3600);
/// How often the pause before retrying a failed search may double.
const MAX_RETRY_DOUBLINGS: u32 = 4;

/// Schedules a node's searches for a parent. The more often the node has recently searched or moved,
/// the longer it waits before it does so again, so that the hierarchy comes to rest.
pub struct SearchBackoff {
    pub next_search_at: Option<Instant>,
    /// How many searches in a row have ended without a result.
    pub consecutive_failed_searches: u32,
    pub last_search_at: Instant,
    search_interval: Duration,
    last_parent_change_at: Instant,
    parent_change_interval: Duration,
}

impl SearchBackoff {
    /// Returns a schedule whose first search is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            next_search_at: Some(now),
            consecutive_failed_searches: 0,
            last_search_at: now,
            search_interval: MIN_SEARCH_INTERVAL / 4,
            last_parent_change_at: now,
            parent_change_interval: Duration::ZERO,
        }
    }

    /// Schedules a search for as soon as both intervals allow, unless one is scheduled already.
    pub fn schedule(&mut self, rng: &mut SmallRng, now: Instant) {
        let after_search =
            self.last_search_at + self.search_interval.mul_f32(rng.random_range(0.5..1.0));
        let after_move = self.last_parent_change_at + self.parent_change_interval;
        self.next_search_at.get_or_insert(after_search.max(after_move).max(now));
    }

    /// Schedules a search for `deadline`, unless one is scheduled earlier.
    pub fn schedule_no_later_than(&mut self, deadline: Instant) {
        self.next_search_at = Some(self.next_search_at.map_or(deadline, |due| due.min(deadline)));
    }

    /// Schedules another attempt after a failed search, with a random and growing pause.
    pub fn schedule_retry(&mut self, rng: &mut SmallRng, now: Instant) {
        let pause =
            MIN_SEARCH_INTERVAL * (1 << self.consecutive_failed_searches.min(MAX_RETRY_DOUBLINGS));
        self.next_search_at = Some(now + pause.mul_f32(rng.random_range(0.5..1.5)));
        self.consecutive_failed_searches += 1;
    }

    /// Makes a scheduled search due at once, unless it is the retry of a failed one.
    pub fn make_search_due_now(&mut self, now: Instant) {
        if self.consecutive_failed_searches == 0 && self.next_search_at.is_some() {
            self.schedule_no_later_than(now);
        }
    }

    /// Returns whether a search is due, and if so takes it off the schedule.
    pub fn take_due_search(&mut self, now: Instant) -> bool {
        self.next_search_at.take_if(|due| *due <= now).is_some()
    }

    /// Doubles the interval between searches or, after a long quiet time, resets it.
    pub fn record_search(&mut self, now: Instant) {
        let was_quiet = now - self.last_search_at > 8 * self.search_interval;
        self.search_interval = if was_quiet {
            MIN_SEARCH_INTERVAL
        } else {
            MAX_SEARCH_INTERVAL.min(2 * self.search_interval)
        };
        self.last_search_at = now;
        self.consecutive_failed_searches = 0;
    }

    /// Quadruples the interval between moves or, after a long quiet time, resets it.
    pub fn record_parent_change(&mut self, now: Instant) {
        let was_quiet = now - self.last_parent_change_at > 2 * MAX_MOVE_INTERVAL;
        self.parent_change_interval = if was_quiet {
            MIN_MOVE_INTERVAL
        } else {
            (4 * self.parent_change_interval).clamp(MIN_MOVE_INTERVAL, MAX_MOVE_INTERVAL)
        };
        self.last_parent_change_at = now;
    }
}
