//! Detects when the wall clock is set, by comparing it with the time since boot.

use std::time::{Duration, SystemTime};

/// If the two clocks drift apart by more than this between readings, the wall clock has been set.
const MAX_CLOCK_DRIFT: Duration = Duration::from_secs(1);

/// The wall clock and the boot clock, read at the same moment.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub wall: SystemTime,
    /// The boot clock cannot be set, and keeps running while the machine is suspended.
    pub since_boot: Duration,
}

impl ClockReading {
    pub fn now() -> Self {
        loop {
            let reading = Self { since_boot: time_since_boot(), wall: SystemTime::now() };
            // If the thread was delayed between the two clocks, that would look like a step.
            if time_since_boot().saturating_sub(reading.since_boot) < MAX_CLOCK_DRIFT / 10 {
                return reading;
            }
        }
    }
}

fn time_since_boot() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`. It cannot fail, since Linux always has this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The direction and the amount by which the wall clock was set.
#[derive(Clone, Copy, Debug)]
pub enum ClockStep {
    Back(Duration),
    Forward(Duration),
}

impl ClockStep {
    /// Converts a time on the clock before this step to the same moment on the clock after it.
    pub fn shift_time(self, time: SystemTime) -> SystemTime {
        match self {
            // The result stops at 1970, because earlier times cannot be stored.
            Self::Back(amount) => {
                time.checked_sub(amount).unwrap_or(time).max(SystemTime::UNIX_EPOCH)
            }
            Self::Forward(amount) => time.checked_add(amount).unwrap_or(time),
        }
    }
}

/// A wall clock that notices when it has been set.
pub struct StepDetectingClock {
    read_clocks: fn() -> ClockReading,
    last_reading: ClockReading,
    /// The latest step, and the time that the clock would have shown without it when it was noticed.
    last_step: Option<(ClockStep, SystemTime)>,
}

impl StepDetectingClock {
    pub fn new(read_clocks: fn() -> ClockReading) -> Self {
        Self { read_clocks, last_reading: read_clocks(), last_step: None }
    }

    /// Returns the wall clock's time as of the last call to [`Self::read_and_detect_step`].
    pub fn last_read_wall_time(&self) -> SystemTime {
        self.last_reading.wall
    }

    /// Reads the clocks, and returns the step that the wall clock has made since the last reading.
    pub fn read_and_detect_step(&mut self) -> Option<ClockStep> {
        let reading = (self.read_clocks)();
        let elapsed = reading.since_boot.saturating_sub(self.last_reading.since_boot);
        let expected = self.last_reading.wall + elapsed;
        self.last_reading = reading;
        let step = match reading.wall.duration_since(expected) {
            Ok(ahead) if ahead > MAX_CLOCK_DRIFT => ClockStep::Forward(ahead),
            Err(behind) if behind.duration() > MAX_CLOCK_DRIFT => {
                ClockStep::Back(behind.duration())
            }
            _ => return None,
        };
        self.last_step = Some((step, expected));
        Some(step)
    }

    /// Converts a past time, which may have been read before the last step, to the current clock.
    pub fn adjust_past_time_for_step(&self, time: SystemTime) -> SystemTime {
        let adjusted = match self.last_step {
            Some((step @ ClockStep::Back(_), _)) if time > self.last_read_wall_time() => {
                step.shift_time(time)
            }
            Some((step @ ClockStep::Forward(_), unstepped)) if time <= unstepped => {
                step.shift_time(time)
            }
            _ => time,
        };
        adjusted.min(self.last_read_wall_time())
    }
}
