//! Keeps the times in the history of the file systems true when the clock is set.
//!
//! The samples of the present run move with the clock, so each keeps its age. Those of earlier runs
//! stay where they are, since a clock is most often wrong just after a boot, and then put right.
//! They move only as far as is needed to keep them in the past.

use super::history::FileSystemHistory;
use crate::base::clock::ClockStep;

/// What one run of a node knows about the times in its history. All are in seconds.
pub struct ClockCorrection {
    /// When this run started. Every sample before that is from an earlier run.
    run_start: i64,
    /// How far the samples of earlier runs have been moved back.
    earlier_runs_moved_back: i64,
}

impl ClockCorrection {
    /// Starts a run at `now`, and moves the history back if it reaches into the future.
    pub fn start(history: &mut FileSystemHistory, now: i64) -> Self {
        let overlap = history.last_time().map_or(0, |last| (last + 1 - now).max(0));
        history.map_times(|time| time - overlap);
        Self { run_start: now, earlier_runs_moved_back: overlap }
    }

    pub fn apply_step(&mut self, history: &mut FileSystemHistory, step: ClockStep) {
        let shift = match step {
            ClockStep::Forward(amount) => amount.as_secs_f64().round() as i64,
            ClockStep::Back(amount) => -(amount.as_secs_f64().round() as i64),
        };
        let run_start = self.run_start;
        let end_of_earlier_runs = history.last_time_before(run_start).unwrap_or(i64::MIN / 2);
        let room_to_move_forward = run_start + shift - 1 - end_of_earlier_runs;
        let earlier_shift = self.earlier_runs_moved_back.min(room_to_move_forward);

        history.map_times(|time| time + if time < run_start { earlier_shift } else { shift });
        self.run_start += shift;
        self.earlier_runs_moved_back -= earlier_shift;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::engine::file_systems::MountedFileSystem;

    /// Returns the times of a sample from an earlier run at 50,000 and of the first of a run that
    /// starts at `start`, after the clock has made a step.
    fn times_after(start: i64, step: ClockStep) -> Vec<i64> {
        let disk = [MountedFileSystem::for_tests("uuid", "/data", 1)];
        let mut history = FileSystemHistory::default();
        history.record(&disk, 50_000);

        let mut correction = ClockCorrection::start(&mut history, start);
        history.record(&disk, start);
        correction.apply_step(&mut history, step);

        history.samples_at(0).iter().map(|sample| sample.time).collect()
    }

    #[test]
    fn a_clock_that_is_put_right_after_a_boot_leaves_every_sample_at_its_true_time() {
        let forward = |seconds| ClockStep::Forward(Duration::from_secs(seconds));
        let back = |seconds| ClockStep::Back(Duration::from_secs(seconds));

        assert_eq!(times_after(0, forward(60_000)), [50_000, 60_000]);
        assert_eq!(times_after(51_000, forward(9_000)), [50_000, 60_000]);
        assert_eq!(times_after(90_000, back(30_000)), [50_000, 60_000]);
    }

    #[test]
    fn a_step_back_past_an_earlier_run_keeps_the_samples_in_order() {
        let step = ClockStep::Back(Duration::from_secs(40_000));

        assert_eq!(times_after(60_000, step), [19_999, 20_000]);
    }
}
