//! One beat for all of the store's periodic work, so that an idle node wakes once a second for it.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// The time from one tick to the next.
pub const TICK: Duration = Duration::from_secs(1);

pub struct Ticks {
    first: Instant,
}

impl Default for Ticks {
    fn default() -> Self {
        Self { first: Instant::now() }
    }
}

impl Ticks {
    /// Waits for the next tick, which is at most [`TICK`] away.
    pub async fn next(&self) {
        let passed = self.first.elapsed().as_secs();
        sleep_until(self.first + Duration::from_secs(passed) + TICK).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_begins_between_ticks_ends_on_the_next() {
        let ticks = Ticks::default();
        tokio::time::advance(Duration::from_millis(2300)).await;

        ticks.next().await;

        assert_eq!(ticks.first.elapsed(), Duration::from_secs(3));
    }
}
