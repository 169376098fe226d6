//! Notices when the wall clock is set, by comparing it with the time since boot.

use std::time::{Duration, SystemTime};

/// The two clocks may differ by this much between readings without a step.
const TOLERANCE: Duration = Duration::from_secs(1);

/// Both clocks at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub wall: SystemTime,
    /// It is never set, and goes on while the machine is suspended.
    pub since_boot: Duration,
}

impl Reading {
    pub fn now() -> Self {
        loop {
            let reading = Self { since_boot: since_boot(), wall: SystemTime::now() };
            // If the thread was held up between the two, that would look like a step.
            if since_boot().saturating_sub(reading.since_boot) < TOLERANCE / 10 {
                return reading;
            }
        }
    }
}

fn since_boot() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`. It cannot fail, since Linux always has this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// How the wall clock was set.
#[derive(Clone, Copy)]
pub enum Step {
    Back(Duration),
    Forward(Duration),
}

impl Step {
    /// Returns what a time from before the step is by the clock after it.
    pub fn apply(self, time: SystemTime) -> SystemTime {
        // Times before 1970 cannot be stored.
        match self {
            Self::Back(length) => {
                time.checked_sub(length).unwrap_or(time).max(SystemTime::UNIX_EPOCH)
            }
            Self::Forward(length) => time.checked_add(length).unwrap_or(time),
        }
    }
}

pub struct Clock {
    read: fn() -> Reading,
    last: Reading,
    /// The latest step, and what the clock would have shown without it when it was noticed.
    last_step: Option<(Step, SystemTime)>,
}

impl Clock {
    pub fn new(read: fn() -> Reading) -> Self {
        Self { read, last: read(), last_step: None }
    }

    /// The wall clock's time at the last [`Self::advance`].
    pub fn now(&self) -> SystemTime {
        self.last.wall
    }

    /// Reads the clocks, and returns the step that the wall clock has made since the last reading.
    pub fn advance(&mut self) -> Option<Step> {
        let reading = (self.read)();
        let expected = self.last.wall + reading.since_boot.saturating_sub(self.last.since_boot);
        self.last = reading;
        let step = match reading.wall.duration_since(expected) {
            Ok(ahead) if ahead > TOLERANCE => Step::Forward(ahead),
            Err(behind) if behind.duration() > TOLERANCE => Step::Back(behind.duration()),
            _ => return None,
        };
        self.last_step = Some((step, expected));
        Some(step)
    }

    /// Returns a time in the past by today's clock, though it may have been read before the last step.
    pub fn correct(&self, time: SystemTime) -> SystemTime {
        let corrected = match self.last_step {
            Some((step @ Step::Back(_), _)) if time > self.now() => step.apply(time),
            Some((step @ Step::Forward(_), unstepped)) if time <= unstepped => step.apply(time),
            _ => time,
        };
        corrected.min(self.now())
    }
}
