//! Limits the rate at which resyncs and scrubs read and move blocks, so that they leave the disks
//! and the network to users.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// A rate limit that all of one node's background work shares.
pub struct Throttle {
    bytes_per_second: u64,
    /// When the bytes that were admitted so far will have been moved, at the allowed rate.
    next_admission_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, next_admission_at: Mutex::new(Instant::now()) }
    }

    /// Waits until the earlier bytes have had their time, and counts these bytes against the limit.
    pub async fn wait_to_admit_bytes(&self, bytes: u32) {
        let duration = Duration::from_secs_f64(f64::from(bytes) / self.bytes_per_second as f64);
        let start = {
            let mut busy_until = self.next_admission_at.lock();
            let start = Instant::now().max(*busy_until);
            *busy_until = start + duration;
            start
        };
        if start > Instant::now() {
            sleep_until(start).await;
        }
    }
}
