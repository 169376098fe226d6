//! One timer for all of the store's periodic work, so that an idle node wakes only once a second
//! for it.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

pub const TICK_INTERVAL: Duration = Duration::from_secs(1);

/// Ticks once a second. All copies of one ticker tick at the same instants.
#[derive(Clone, Copy)]
pub struct Ticker {
    started_at: Instant,
}

impl Ticker {
    pub fn start() -> Self {
        Self { started_at: Instant::now() }
    }

    /// Waits for the next tick, which is at most [`TICK_INTERVAL`] away.
    pub async fn next_tick(self) {
        let whole_seconds = Duration::from_secs(self.started_at.elapsed().as_secs());
        sleep_until(self.started_at + whole_seconds + TICK_INTERVAL).await;
    }

    /// Waits for the next tick, or for `wakeup` if that comes first.
    pub async fn next_tick_or_wakeup(self, wakeup: impl Future<Output = ()>) {
        tokio::select! {
            biased;
            () = wakeup => {}
            () = self.next_tick() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_begins_between_ticks_ends_on_the_next() {
        let ticker = Ticker::start();
        tokio::time::advance(Duration::from_millis(2300)).await;

        ticker.next_tick().await;

        assert_eq!(ticker.started_at.elapsed(), Duration::from_secs(3));
    }
}
